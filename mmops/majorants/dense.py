"""A small block's curvature as a dense matrix."""

import weakref

import numpy as np

from mmops.arrays import Array, Weights, as_real, real_dtype
from mmops.majorants.coupled import coupled_cost, coupled_gram, is_coupled
from mmops.majorants.local import LocalModel
from mmops.majorants.terms import TermState
from mmops.operators.base import LinearMap
from mmops.tuning import CALL_NS, LARGEST_DENSE

_matrices: weakref.WeakKeyDictionary[LinearMap, Array] = weakref.WeakKeyDictionary()


def dense_obstacle(local: LocalModel) -> str | None:
    if local.block.scattered:
        return "a dense step needs the whole block in one process"
    if real_size(local) > LARGEST_DENSE:
        return f"a dense step is limited to {LARGEST_DENSE} real unknowns, and the block has {real_size(local):,}"
    return None


def real_size(local: LocalModel) -> int:
    return as_real(local.x).size


def dense_cost(local: LocalModel) -> float:
    """Roughly the nanoseconds that it takes to form and factor the matrix."""
    costs = [_forming_cost(local, state, linear) for state, linear in zip(local.terms, local.maps, strict=True)]
    forming = local.comm.max(sum(cost + 4 * CALL_NS for cost in costs))
    return forming + 10 * CALL_NS + 0.02 * real_size(local) ** 3 + 5 * real_size(local) ** 2


def _forming_cost(local: LocalModel, state: TermState, linear: LinearMap) -> float:
    if is_coupled(local, state, linear):
        return coupled_cost(local, state, linear)
    return 0.05 * linear.rows * linear.columns**2 if _is_kept(local, linear) else linear.dense_gram_cost


def dense_curvature(local: LocalModel, majorant_weight: float) -> Array:
    """Σ LᴴWL on the block's real coordinates, in double precision."""
    total = np.zeros((real_size(local),) * 2)
    for state, linear in zip(local.terms, local.maps, strict=True):
        weight, middle = state.function.hessian() or (None, None)
        if isinstance(middle, LinearMap):
            unit = np.zeros(linear.columns, linear.input_dtype)
            for i, row in enumerate(total):
                as_real(unit)[i] = 1
                row += weight * as_real(linear.adjoint(middle.forward(linear.forward(unit))))
                as_real(unit)[i] = 0
        elif is_coupled(local, state, linear):
            total += coupled_gram(local, state, linear, majorant_weight)
        elif _is_kept(local, linear):
            rows, curvature = _written_out(linear), state.curvature(majorant_weight)
            paired = np.ndim(curvature) and linear.output_dtype.kind == "c"
            total += (rows * (np.repeat(curvature, 2) if paired else curvature)) @ rows.T
        else:
            total += _gram(local, linear, state.curvature(majorant_weight))
    if local.block.distributed:
        local.comm.average(total.reshape(-1))
    return total


def _gram(local: LocalModel, linear: LinearMap, weights: Weights) -> Array:
    """LᴴWL. Along a path, that of a quadratic block is formed once and rescaled."""
    path = local.point.model.path
    if path is None or not local.quadratic or local.cofactors or not (scale := float(np.max(weights))) > 0:
        return linear.dense_gram(weights)
    key, shape = ("gram", id(linear)), weights / scale
    known = path.derived.get(key) or path.inherited.get(key)
    if known is None or not np.allclose(known[1], shape, 4 * local.eps, 0):
        known = linear, shape, linear.dense_gram(shape)
    path.derived[key] = known
    return np.asarray(scale * known[2])


def _is_kept(local: LocalModel, linear: LinearMap) -> bool:
    """Whether to write a tiny map out once, because its Gram matrix will be wanted at every step."""
    tiny = linear.columns <= 128 and linear.rows * linear.columns <= 1 << 15
    slow = linear.dense_gram_cost > 10 * CALL_NS
    return tiny and slow and not (local.quadratic or local.cofactors or linear.opaque)


def _written_out(linear: LinearMap) -> Array:
    """The image of each real coordinate, as a row."""
    if linear not in _matrices:
        units = np.eye(
            linear.columns * (2 if linear.input_dtype.kind == "c" else 1), dtype=real_dtype(linear.input_dtype)
        )
        _matrices[linear] = np.array([as_real(linear.forward(unit.view(linear.input_dtype))) for unit in units], float)
    return _matrices[linear]
