"""The steps of a block whose columns are stored: coordinate descent, HALS and alternating least squares."""

import math

import numpy as np
import scipy.sparse

from mmops import tuning
from mmops.errors import Obstacle
from mmops.kernels import background
from mmops.kernels.communicator import Communicator
from mmops.majorants.gram import GramModel
from mmops.majorants.local import LocalModel
from mmops.majorants.stored import StoredFit, stored_fit
from mmops.operators.base import Explicit
from mmops.penalties.derived import scalar_kernel
from mmops.penalties.evaluators import ProxEvaluator
from mmops.planning.choice import Choice, Request
from mmops.schemes.coordinates.descent import CoordinateDescent
from mmops.schemes.coordinates.hals import AlternatingLeastSquares, Hals, column_proxes, compiled_sweep_cost
from mmops.tuning import CALL_NS, LARGEST_DENSE


def coordinate_descent(request: Request) -> Choice:
    local = request.local
    if local.composite:
        raise Obstacle(f"{local.composite[0].label} couples the entries")
    if local.dtype.kind == "c":
        raise Obstacle("it needs real entries")
    if local.prox is not None and not local.prox.entrywise:
        raise Obstacle("it needs nonsmooth terms that act on each entry alone")
    fit, stored = _stored(local)
    if stored.before * stored.after > 1:
        return _hals(fit, stored, request.kind is not None)
    return _column_sweeps(fit, stored, request.options.compiled, request.kind is not None)


def alternating_least_squares(request: Request) -> Choice:
    """Exact solves of many small problems that share a matrix."""
    local = request.local
    if request.nonsmooth or not (local.quadratic and local.block.is_whole):
        raise Obstacle("the block is not one whole variable under quadratic terms")
    fit, stored = _stored(local)
    if stored.before * stored.after == 1:
        raise Obstacle("the matrix acts on one vector only")
    model = _gram_model(fit, stored)
    apart = model.stacked or np.ndim(model.ridge) > 0
    solves = model.count * (1000 + model.width**2 * (8 + 0.05 * model.width)) if apart else 0.4 * model.width**3
    cost = _gram_cost(model, stored) + solves
    if cost > (30 if local.cofactors else 100) * local.step_cost:
        raise Obstacle("forming and solving with the Gram matrix costs more than iterating")
    shared = "a Gram matrix each" if apart else "one Gram matrix"
    description = f"exact solve: {model.count:,} systems of {model.width} unknowns with {shared}"
    return Choice(
        "least squares" if request.only else "alternating least squares",
        AlternatingLeastSquares(model),
        description,
        cost,
    )


def _stored(local: LocalModel) -> tuple[StoredFit, Explicit]:
    if type(local.comm) is not Communicator:
        raise Obstacle("the columns are spread over several processes")
    return stored_fit(local)


def _entries(stored: Explicit) -> int:
    return int(stored.matrix.nnz if scipy.sparse.issparse(stored.matrix) else stored.matrix.size)


def _column_sweeps(fit: StoredFit, stored: Explicit, compiled: bool | None, forced: bool) -> Choice:
    local = fit.local
    if local.maps[fit.number].output_dtype.kind == "c":
        raise Obstacle("the matrix or the data are complex")
    if (scalar := scalar_kernel(local.prox)) is None:
        raise Obstacle("the prox has no compiled form")
    if compiled is not None and not compiled:
        raise Obstacle("it needs compiled loops")
    if not forced:
        if not local.compiled and _entries(stored) < tuning.SMALLEST_COMPILED_MATRIX:
            raise Obstacle("the problem is too small to repay compiling it")
        if local.cofactors:
            raise Obstacle("the columns change on every visit")
        # Bounds alone tend to leave most entries free, and then only the Gram matrix gives sweeps an edge.
        large = scipy.sparse.issparse(stored.matrix) and local.size > LARGEST_DENSE
        if (local.prox is None or local.prox.is_box) and (large or not local.quadratic):
            raise Obstacle("no penalty keeps the working set small")
    if not background.available():
        raise Obstacle("it needs compiled loops, and numba does not work here")
    description = "coordinate descent on a working set of stored columns, with momentum and active-set Newton steps"
    checked = ["a sweep with momentum, or a Newton step, does not raise the objective, or is dropped"]
    if not local.quadratic:
        checked.append("sweeps under the local Hessian lower the objective, or the majorant takes its place")
    step = CoordinateDescent(fit, stored.matrix, scalar)
    return Choice("coordinate descent", step, description, 3 * local.step_cost, False, tuple(checked))


def _gram_model(fit: StoredFit, stored: Explicit) -> GramModel:
    local, (rows, width) = fit.local, stored.matrix.shape
    if not (local.quadratic and local.block.is_whole):
        raise Obstacle("a Gram matrix serves only a quadratic block that is one whole variable")
    if width > LARGEST_DENSE:
        raise Obstacle(f"a Gram matrix is limited to {LARGEST_DENSE} columns")
    model = GramModel(fit, stored)
    if model.stacked and max(model.count, rows) * width**2 > max(tuning.LARGEST_GRAM_STACK, 4 * model.count * rows):
        raise Obstacle("the weights call for more Gram matrices than memory should hold")
    return model


def _gram_cost(model: GramModel, stored: Explicit) -> float:
    """Roughly the nanoseconds of the Gram matrices and the product with the data."""
    rows = stored.matrix.shape[0]
    gram = model.width**2 * (rows * (2 + 0.03 * model.count) if model.stacked else 2)
    gram += 0.03 * model.width * _entries(stored)
    return float(model.local.maps[model.fit.number].cost + gram + 5 * model.local.size + 30 * CALL_NS)


def _hals(fit: StoredFit, stored: Explicit, forced: bool) -> Choice:
    local, model = fit.local, _gram_model(fit, stored)
    columns: list[ProxEvaluator | None] | None = None
    if local.compiled and not model.stacked and scalar_kernel(local.prox) is not None:
        sweep = compiled_sweep_cost(model)
    else:
        sweep = model.width * (4 * CALL_NS + model.count * (5 + model.width * (1.0 if model.stacked else 0.2)))
    forming = _gram_cost(model, stored)
    # Alone, nothing accelerates the sweeps but Newton steps, which are dear on many or dependent columns.
    if not (forced or local.cofactors) and model.width > min(stored.matrix.shape[0], 128 if local.compiled else 32):
        raise Obstacle("the matrix has too many columns for sweeps to beat FISTA")
    if not forced and (sweep > 8 * local.step_cost or forming > (20 if local.cofactors else 200) * local.step_cost):
        raise Obstacle("the Gram matrix and its sweeps cost more than several gradient steps")
    in_numpy = not local.compiled or model.stacked or scalar_kernel(local.prox) is None
    if in_numpy and (columns := column_proxes(model)) is None:
        raise Obstacle("the prox cannot be taken on part of the entries")
    # Sweep for about as long as it costs to visit both factors and to renew their Gram matrices.
    most = min(1 + math.ceil(2 * forming / sweep), tuning.MOST_SWEEPS) if local.cofactors else tuning.MOST_SWEEPS_ALONE
    description = (
        f"HALS: up to {most} coordinate sweeps on {model.count:,} problems of {model.width} unknowns, by Gram matrix"
    )
    return Choice("HALS", Hals(model, most, columns), description, forming + most * sweep / 2)
