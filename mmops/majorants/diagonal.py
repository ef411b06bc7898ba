"""Diagonal curvatures of the smooth terms in one block."""

import weakref

import numpy as np

from mmops.arrays import Array, Weights, as_real, inner, real_dtype
from mmops.evidence import Evidence, Fact
from mmops.majorants.block import Block
from mmops.majorants.point import TermState
from mmops.operators.base import LinearMap
from mmops.operators.facts.estimates import estimate_norm

# The share of the majorant kept in a local curvature, which holds it away from zero.
LOCAL = 1e-3

# These cost applications of an operator, so they last as long as its lowered form does.
_unit_majorants: weakref.WeakKeyDictionary[LinearMap, Fact[Weights] | None] = weakref.WeakKeyDictionary()
_norms: weakref.WeakKeyDictionary[LinearMap, dict[int, float]] = weakref.WeakKeyDictionary()
_unit_diagonals: weakref.WeakKeyDictionary[LinearMap, Weights] = weakref.WeakKeyDictionary()


def term_majorant(linear: LinearMap, curvature: Weights, steps: int) -> Fact[Weights]:
    """A diagonal above AᴴWA, or an estimate of one from ``steps`` power steps where the structure gives none."""
    if np.ndim(curvature):
        if (bound := linear.majorant(curvature)) is not None:
            return bound
    else:
        if linear not in _unit_majorants:
            _unit_majorants[linear] = linear.majorant(1.0)
        if (bound := _unit_majorants[linear]) is not None:
            return Fact(float(curvature) * bound.value, bound.evidence, bound.origin)
    norm = _estimated_norm(linear, steps)
    return Fact(float(np.max(curvature)) * norm**2, Evidence.ESTIMATED, "norm by power iteration, checked at each step")


def majorant(block: Block, blend: float = 1.0, steps: int = 20) -> Weights:
    """A positive diagonal metric at the current point. With ``blend=1`` it majorises."""
    total: Weights = 0.0
    for state, linear in zip(block.terms, block.maps, strict=True):
        total = total + term_majorant(linear, state.function.curvature(state.argument, blend), steps).value
    return positive(total, block)


def lipschitz(block: Block) -> float:
    """A Lipschitz constant of the block's gradient, good wherever curvature peaks here or at zero."""
    total = 0.0
    for state, linear in zip(block.terms, block.maps, strict=True):
        peak = _peak_curvature(state)
        bound = float(np.max(term_majorant(linear, peak, 30).value))
        norm = linear.norm()
        total += bound if norm is None else min(bound, peak * norm.value**2)
    return (block.team.max(total) if block.scattered else block.team.total(total)) or 1.0


def hessian_diagonal(block: Block, blend: float) -> Weights:
    """About the diagonal of the curvature matrix, entry by entry: a preconditioner and no bound."""
    total: Weights = 0.0
    for state, linear in zip(block.terms, block.maps, strict=True):
        curvature = state.function.curvature(state.argument, blend)
        known = linear.gram_diagonal(curvature) if np.ndim(curvature) else None
        total = total + (float(np.mean(curvature)) * _unit_diagonal(linear) if known is None else known)
    return positive(total, block)


def extent(block: Block) -> tuple[float, float]:
    """Sizes in the units of twice the objective: that of ``x`` under the mean curvature, and that of the data."""
    squares: Array | None = None
    unknowns = data = 0.0
    for state, linear in zip(block.terms, block.maps, strict=True):
        curvature = float(np.mean(state.function.curvature(state.argument, LOCAL)))
        # Rounding in an entry reaches the gradient through that entry's own curvature, so not from an outlier.
        local = state.function.curvature(state.argument, 0.0)
        offset = state.term.form.offset
        diagonal = _unit_diagonal(linear)
        if isinstance(diagonal, np.ndarray):
            squares = np.abs(block.x).astype(float) ** 2 if squares is None else squares
            unknowns += curvature * float(np.einsum("i,i", diagonal, squares))
        else:
            unknowns += curvature * diagonal * _squared_norm(block.x)
        data += _weighted_squares(state.argument, local)
        if block.prox is not None and not block.prox.entrywise:
            # Such a prox spreads each entry's rounding over all, those that no term feels included.
            data += curvature * float(np.median(diagonal)) * _squared_norm(block.x)
        if offset is not None:
            data += _weighted_squares(np.broadcast_to(offset, linear.rows), local)
    unknowns, data = block.team.sum(np.array([unknowns, data])).tolist()
    return unknowns, data


def positive(metric: Weights, block: Block) -> Weights:
    """Lift zero curvature to a floor that is relative to the rest, so that it scales with the model."""
    dtype, metric = real_dtype(block.dtype), block.pooled(metric)
    top = block.team.max(float(np.max(metric)))
    if not np.isfinite(top):
        raise block.blame()
    if top <= 0:
        return 1.0
    if not isinstance(metric, np.ndarray) or metric.ndim == 0:
        return top
    floor = max(top * float(np.finfo(dtype).eps) ** 1.5, float(np.finfo(dtype).tiny) * 1e4)
    least = float(metric.min())
    if least == top:
        return top
    if least < floor:
        metric = np.where(metric > floor, metric, top * 1e-6)
    return metric.astype(dtype, copy=False)


def per_coordinate(weights: Weights, block: Block) -> Weights:
    """Weights for the real and imaginary parts alike."""
    return np.repeat(weights, 2) if isinstance(weights, np.ndarray) and block.dtype.kind == "c" else weights


def _weighted_squares(array: Array, weights: Weights) -> float:
    if not isinstance(weights, np.ndarray):
        return weights * _squared_norm(np.ascontiguousarray(array))
    sizes = np.abs(array) if array.dtype.kind == "c" else array
    return float(np.einsum("i,i,i", weights, sizes, sizes, dtype=float))


def _squared_norm(array: Array) -> float:
    return inner(array, array)


def _peak_curvature(state: TermState) -> float:
    peak = float(np.max(state.function.curvature(state.argument)))
    if state.function.traits.quadratic or np.isfinite(state.function.traits.domain_floor):
        return peak
    return float(np.nanmax([peak, np.max(state.function.curvature(np.zeros_like(state.argument)))]))


def _estimated_norm(linear: LinearMap, steps: int) -> float:
    known = _norms.setdefault(linear, {})
    if steps not in known:
        known[steps] = estimate_norm(linear, steps=steps)
    return known[steps]


def _unit_diagonal(linear: LinearMap) -> Weights:
    """The diagonal of AᴴA, or its mean from one random probe."""
    if (diagonal := _unit_diagonals.get(linear)) is None:
        if (diagonal := linear.gram_diagonal(1.0)) is None:
            probe = np.empty(linear.columns, linear.input_dtype)
            as_real(probe)[:] = np.random.default_rng(0).standard_normal(as_real(probe).size)
            diagonal = _squared_norm(linear.forward(probe)) / _squared_norm(probe)
        _unit_diagonals[linear] = diagonal
    return diagonal
