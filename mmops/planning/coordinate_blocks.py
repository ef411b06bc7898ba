"""Choose coordinate sweeps, or solves with a Gram matrix, for a block whose columns are stored."""

import math

import numpy as np
import scipy.sparse

from mmops.kernels.team import Team
from mmops.majorants.block import CALL_NS, Block
from mmops.majorants.gram import GramModel
from mmops.majorants.stored import StoredFit, stored_fit
from mmops.operators.base import Explicit
from mmops.penalties.derived import scalar_kernel
from mmops.penalties.evaluators import ProxEvaluator
from mmops.planning.choice import Choice
from mmops.planning.options import Options
from mmops.schemes.coordinates.coordinate import CoordinateSweeps
from mmops.schemes.coordinates.gram import GramSolve, GramSweeps, compiled_sweep_cost
from mmops.schemes.coordinates.working_set import LARGEST_GRAM

# A matrix with this many entries repays compiled sweeps, however short its sides.
SMALLEST_COMPILED_MATRIX = 1 << 17
# The Gram matrices of a weighted block may hold this many entries, or a few times the data's.
LARGEST_STACK = 1 << 24
# The most sweeps of a visit to a Gram block: beside partners that move, and alone.
MOST_SWEEPS, MOST_SWEEPS_ALONE = 20, 30


def coordinate_choice(block: Block, options: Options, rejected: list[str], forced: bool = False) -> Choice | str:
    """Coordinate sweeps, or the reason against them."""
    if block.dtype.kind == "c":
        return "they need real entries"
    if block.prox is not None and not block.prox.entrywise:
        return "they need nonsmooth terms that act on each entry alone"
    if isinstance(found := _stored(block), str):
        return found
    fit, stored = found
    if stored.before * stored.after > 1:
        return _gram_sweeps(fit, stored, rejected, forced)
    return _column_sweeps(fit, stored, options, rejected, forced)


def gram_exact_choice(block: Block) -> Choice | str:
    """Exact solves of many small problems that share a matrix, or the reason against them."""
    if block.prox is not None or block.composite:
        return "the block is not smooth"
    if not block.quadratic:
        return "the block is not quadratic"
    if not block.is_whole:
        return "the block is not one whole variable"
    if isinstance(found := _stored(block), str):
        return found
    fit, stored = found
    if stored.before * stored.after == 1:
        return "the matrix acts on one vector only"
    if isinstance(model := _gram_model(fit, stored), str):
        return model
    apart = model.stacked or np.ndim(model.ridge) > 0
    solves = model.count * (1000 + model.width**2 * (8 + 0.05 * model.width)) if apart else 0.4 * model.width**3
    cost = _renewal_cost(model, stored) + solves
    if cost > (30 if block.partners else 100) * block.step_cost:
        return "forming and solving with the Gram matrix costs more than iterating"
    shared = "a Gram matrix each" if apart else "one Gram matrix"
    description = f"exact solve: {model.count:,} systems of {model.width} unknowns with {shared}"
    return Choice("exact", GramSolve(model), description, cost)


def _stored(block: Block) -> tuple[StoredFit, Explicit] | str:
    return stored_fit(block) if type(block.team) is Team else "the columns are spread over several processes"


def _entries(stored: Explicit) -> int:
    return int(stored.matrix.nnz if scipy.sparse.issparse(stored.matrix) else stored.matrix.size)


def _column_sweeps(
    fit: StoredFit, stored: Explicit, options: Options, rejected: list[str], forced: bool
) -> Choice | str:
    block = fit.block
    if block.maps[fit.number].output_dtype.kind == "c":
        return "the matrix or the data are complex"
    if (scalar := scalar_kernel(block.prox)) is None:
        return "the prox has no compiled form"
    if options.compiled is not None and not options.compiled:
        return "they need compiled loops"
    if not forced:
        if not block.compiled and _entries(stored) < SMALLEST_COMPILED_MATRIX:
            return "the problem is too small to repay compiling them"
        if block.partners:
            return "the columns change on every visit"
        # Bounds alone tend to leave most entries free, and then only the Gram matrix gives sweeps an edge.
        large = scipy.sparse.issparse(stored.matrix) and block.size > LARGEST_GRAM
        if (block.prox is None or block.prox.is_box) and (large or not block.quadratic):
            return "no penalty keeps the working set small"
    description = "coordinate sweeps on a working set of stored columns; inertia; Newton steps on the free entries"
    checked = ["a sweep with inertia, or a Newton step, does not raise the objective, or is dropped"]
    if not block.quadratic:
        checked.append("sweeps under the local Hessian lower the objective, or the majorant takes its place")
    update = CoordinateSweeps(fit, stored, scalar)
    return Choice("coordinate", update, description, 3 * block.step_cost, False, tuple(rejected), tuple(checked))


def _gram_model(fit: StoredFit, stored: Explicit) -> GramModel | str:
    block, (rows, width) = fit.block, stored.matrix.shape
    if not (block.quadratic and block.is_whole):
        return "a Gram matrix serves only a quadratic block that is one whole variable"
    if width > LARGEST_GRAM:
        return f"a Gram matrix is limited to {LARGEST_GRAM} columns"
    model = GramModel(fit, stored)
    if model.stacked and max(model.count, rows) * width**2 > max(LARGEST_STACK, 4 * model.count * rows):
        return "the weights call for more Gram matrices than memory should hold"
    return model


def _renewal_cost(model: GramModel, stored: Explicit) -> float:
    """Roughly the nanoseconds of the Gram matrices and the product with the data."""
    rows = stored.matrix.shape[0]
    gram = model.width**2 * (rows * (2 + 0.03 * model.count) if model.stacked else 2) + 0.03 * model.width * _entries(
        stored
    )
    return float(model.block.maps[model.fit.number].cost + gram + 5 * model.block.size + 30 * CALL_NS)


def _gram_sweeps(fit: StoredFit, stored: Explicit, rejected: list[str], forced: bool) -> Choice | str:
    block = fit.block
    if isinstance(model := _gram_model(fit, stored), str):
        return model
    columns: list[ProxEvaluator | None] | None = None
    if block.compiled and not model.stacked and scalar_kernel(block.prox) is not None:
        sweep = compiled_sweep_cost(model)
    else:
        sweep = model.width * (4 * CALL_NS + model.count * (5 + model.width * (1.0 if model.stacked else 0.2)))
    renewal = _renewal_cost(model, stored)
    # Alone, nothing accelerates the sweeps but Newton steps, which are dear on many or dependent columns.
    if not (forced or block.partners) and model.width > min(stored.matrix.shape[0], 128 if block.compiled else 32):
        return "the matrix has too many columns for sweeps to beat prox steps with inertia"
    if not forced and (sweep > 8 * block.step_cost or renewal > (20 if block.partners else 200) * block.step_cost):
        return "the Gram matrix and its sweeps cost more than several gradient steps"
    if not block.compiled or model.stacked or scalar_kernel(block.prox) is None:
        places = model.rows(np.arange(block.size)).T.copy()
        columns = [block.prox and block.prox.restrict(index) for index in places]
        if block.prox is not None and None in columns:
            return "the prox cannot be taken on part of the entries"
    # Sweep for about as long as it costs to visit both factors and to renew their Gram matrices.
    most = min(1 + math.ceil(2 * renewal / sweep), MOST_SWEEPS) if block.partners else MOST_SWEEPS_ALONE
    description = (
        f"up to {most} coordinate sweeps on {model.count:,} problems of {model.width} unknowns, by Gram matrix"
    )
    update = GramSweeps(model, most, columns)
    return Choice("coordinate", update, description, renewal + most * sweep / 2, False, tuple(rejected))
