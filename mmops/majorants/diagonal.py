"""Diagonal curvatures of the smooth terms in one block."""

import weakref

import numpy as np

from mmops.arrays import Array, Weights, as_real, inner, real_dtype
from mmops.evidence import Evidence, Fact
from mmops.majorants.local import LocalModel
from mmops.majorants.terms import TermState
from mmops.operators.base import LinearMap
from mmops.operators.facts.estimates import estimate_norm

# These cost applications of an operator, so they last as long as its lowered form does.
_unit_majorants: weakref.WeakKeyDictionary[LinearMap, Fact[Weights] | None] = weakref.WeakKeyDictionary()
_norms: weakref.WeakKeyDictionary[LinearMap, dict[int, float]] = weakref.WeakKeyDictionary()
_unit_diagonals: weakref.WeakKeyDictionary[LinearMap, Weights] = weakref.WeakKeyDictionary()


def term_majorant(linear: LinearMap, curvature: Weights, steps: int) -> Fact[Weights]:
    """A diagonal above LᴴWL, or an estimate of one from ``steps`` Lanczos steps where the structure gives none."""
    if np.ndim(curvature):
        if (bound := linear.majorant(curvature)) is not None:
            return bound
    else:
        if linear not in _unit_majorants:
            _unit_majorants[linear] = linear.majorant(1.0)
        if (bound := _unit_majorants[linear]) is not None:
            return Fact(float(curvature) * bound.value, bound.evidence, bound.origin)
    if steps not in (norms := _norms.setdefault(linear, {})):
        norms[steps] = estimate_norm(linear, steps=steps)
    origin = "norm by Lanczos steps, checked at each step"
    return Fact(float(np.max(curvature)) * norms[steps] ** 2, Evidence.ESTIMATED, origin)


def majorant_sum(local: LocalModel, majorant_weight: float, steps: int) -> Weights:
    """This process's sum of the terms' diagonal bounds. With a weight of one it majorises."""
    pairs = zip(local.terms, local.maps, strict=True)
    return sum((term_majorant(linear, state.curvature(majorant_weight), steps).value for state, linear in pairs), 0.0)


def majorant(local: LocalModel, majorant_weight: float = 1.0, steps: int = 20) -> Weights:
    """A positive diagonal metric at the current point."""
    return positive(majorant_sum(local, majorant_weight, steps), local)


def lipschitz(local: LocalModel) -> float:
    """A Lipschitz constant of the block's gradient, good wherever curvature peaks here or at zero."""
    total = 0.0
    for state, linear in zip(local.terms, local.maps, strict=True):
        peak, norm = _peak_curvature(state), linear.norm()
        bound = float(np.max(term_majorant(linear, peak, 30).value))
        total += bound if norm is None else min(bound, peak * norm.value**2)
    return (local.comm.max(total) if local.block.scattered else local.comm.total(total)) or 1.0


def hessian_diagonal(local: LocalModel, majorant_weight: float) -> Weights:
    """About the diagonal of Σ LᴴWL: a preconditioner, and no bound."""
    return positive(bare_diagonal(local, majorant_weight), local)


def bare_diagonal(local: LocalModel, majorant_weight: float) -> Weights:
    """The same, for this process alone and with its smallest entries as they are."""
    total: Weights = 0.0
    for state, linear in zip(local.terms, local.maps, strict=True):
        total = total + weighted_diagonal(linear, state.curvature(majorant_weight))
    return total


def weighted_diagonal(linear: LinearMap, weights: Weights) -> Weights:
    """The diagonal of LᴴWL, or that for the mean weight."""
    known = linear.gram_diagonal(weights) if np.ndim(weights) else None
    return float(np.mean(weights)) * unit_diagonal(linear) if known is None else known


def unit_diagonal(linear: LinearMap) -> Weights:
    """The diagonal of LᴴL, or its mean from one random probe."""
    if (diagonal := _unit_diagonals.get(linear)) is None:
        if (diagonal := linear.gram_diagonal(1.0)) is None:
            vector = np.empty(linear.columns, linear.input_dtype)
            as_real(vector)[:] = np.random.default_rng(0).standard_normal(as_real(vector).size)
            image = linear.forward(vector)
            diagonal = inner(image, image) / inner(vector, vector)
        _unit_diagonals[linear] = diagonal
    return diagonal


def note_unit_diagonal(linear: LinearMap, diagonal: Array) -> None:
    """Spare `unit_diagonal` a pass over a matrix whose columns a step has measured."""
    _unit_diagonals.setdefault(linear, diagonal.astype(real_dtype(linear.input_dtype), copy=False))


def positive(metric: Weights, local: LocalModel) -> Weights:
    """Lift zero curvature to a floor that is relative to the rest, so that it scales with the model."""
    limits, metric = np.finfo(real_dtype(local.dtype)), local.block.averaged(metric)
    top = local.comm.max(float(np.max(metric)))
    if not np.isfinite(top):
        raise local.breakdown()
    if top <= 0 or not isinstance(metric, np.ndarray) or (least := float(metric.min())) == top or not metric.ndim:
        return top if top > 0 else 1.0
    floor = max(top * float(limits.eps) ** 1.5, float(limits.tiny) * 1e4)
    if least < floor:
        metric = np.where(metric > floor, metric, top * 1e-6)
    return metric.astype(limits.dtype, copy=False)


def _peak_curvature(state: TermState) -> float:
    peak = float(np.max(state.curvature()))
    if state.traits.quadratic or np.isfinite(state.traits.domain_floor):
        return peak
    return float(np.nanmax([peak, np.max(state.function.curvature(np.zeros_like(state.argument)))]))
