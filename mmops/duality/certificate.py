"""The duality gap at a dual point that has been made feasible.

If Σ Lₖᴴuₖ + w = 0, the value exceeds the minimum by at most Σ [fₖ(tₖ) + fₖ*(uₖ) − ⟨uₖ, tₖ⟩] + R(x) + R*(w) − ⟨w, x⟩.
Each bracket is a Fenchel–Young gap, and none is negative.
"""

import math
from typing import NamedTuple

import numpy as np

from mmops.arrays import Array, Weights, inner
from mmops.duality.decrement import Decrement
from mmops.duality.lagrangian import Lagrangian, Summand
from mmops.evidence import Evidence
from mmops.kernels.fused import squared_distance
from mmops.penalties.evaluators import Conjugable


class Bound(NamedTuple):
    """An upper bound on the value minus the minimum, and the weakest evidence that it rests on."""

    gap: float = math.inf
    evidence: Evidence = Evidence.PROVEN


def duality_gap(lagrangian: Lagrangian, newton: Decrement | None = None) -> Bound:
    """The least bound that the terms' own duals give, or those after a Newton move: u + W L d."""
    if (convexity := lagrangian.convexity) is None or convexity == Evidence.ESTIMATED:
        return Bound()
    summands, gradient = lagrangian.summands, lagrangian.gradient
    duals, least = [summand.dual for summand in summands], 1.0
    if newton is not None:
        duals = [_moved(lagrangian, summand, summand.dual, newton.move, summand.weights) for summand in summands]
        gradient, least = lagrangian.adjoint(summands, duals), newton.least_curvature
    found = _by_scaling(lagrangian, duals, -gradient, least if newton and newton.solved else 0.0)
    gap, evidence = min(found, _by_correction(lagrangian, duals, gradient))
    return Bound(gap, min(evidence, convexity))


def gap_to_infima(lagrangian: Lagrangian) -> Bound:
    """The bound from zero duals: no term can fall below its own infimum."""
    if (convexity := lagrangian.convexity) is None or convexity == Evidence.ESTIMATED:
        return Bound()
    zeros = [np.zeros_like(summand.dual) for summand in lagrangian.summands]
    gap, evidence = _by_scaling(lagrangian, zeros, np.zeros_like(lagrangian.gradient), 0.0)
    return Bound(gap, min(evidence, convexity))


def complementarity(lagrangian: Lagrangian) -> float:
    """The Fenchel–Young gaps of the nonsmooth terms behind operators, as far as their conjugates are known."""
    nonsmooth = [summand for summand in lagrangian.summands if not summand.smooth]
    gaps = (_fenchel_young(summand.function, summand.value, summand.argument(), summand.dual) for summand in nonsmooth)
    return lagrangian.local.comm.total(sum(gap for gap in gaps if gap < math.inf))


def _by_correction(lagrangian: Lagrangian, duals: list[Array], gradient: Array) -> Bound:
    """Let the terms whose LᴴWL is diagonal take up the residual. For quadratics this is the strong-convexity bound."""
    local, summands = lagrangian.local, lagrangian.summands
    found = {k: pair for k, summand in enumerate(summands) if (pair := _diagonal_curvature(lagrangian, summand))}
    if not found:
        return Bound()
    diagonal = local.block.averaged(sum(own for _, own in found.values()))
    curved = np.greater(diagonal, 0)
    metric = diagonal if curved.all() else np.where(curved, diagonal, lagrangian.diagonal)
    z, w, at_z = lagrangian.prox_step(gradient, local.conformed(metric))
    move = (-(gradient + w) * (curved / metric)).astype(local.dtype, copy=False)
    duals = [_moved(lagrangian, summands[k], u, move, found[k][0]) if k in found else u for k, u in enumerate(duals)]
    if local.comm.all(curved.all()):
        # R*(w) = ⟨w, z⟩ − R(z) needs no formula.
        return _by_scaling(lagrangian, duals, w, 0.0, local.prox_value() - at_z - inner(w, local.x - z))
    return _by_scaling(lagrangian, duals, np.where(curved, w, -gradient), 0.0)


def _by_scaling(
    lagrangian: Lagrangian, duals: list[Array], w: Array, least_curvature: float, prox_gap: float | None = None
) -> Bound:
    """The gap at s (u, w), for the largest s ≤ 1 that lies in every conjugate's domain.

    No scale brings a point into a cone or a subspace. With ``least_curvature`` above zero, a distance from those that
    is only rounding in double precision is forgiven, at the cost of what it could gain against that curvature.
    """
    local, comm, prox, allowance = lagrangian.local, lagrangian.local.comm, lagrangian.local.prox, 0.0
    if least_curvature and local.eps < 1e-10:
        nearest = w.copy() if prox else np.zeros_like(w)
        if prox:
            prox.project_dual(nearest)
        distance = math.sqrt(comm.total(squared_distance(w, nearest, 1 / lagrangian.diagonal, local.compiled)))
        if distance <= 32 * lagrangian.noise:
            allowance = abs(local.dot(w - nearest, local.x)) + (distance + lagrangian.noise) ** 2 / least_curvature
            w = nearest
    pairs = list(zip(lagrangian.summands, duals, strict=True))
    scales = [1.0 if summand.smooth and u is summand.dual else summand.function.dual_scale(u) for summand, u in pairs]
    scales.append(1.0 if prox_gap is not None else prox.dual_scale(w) if prox else float(not w.any()))
    if not (scale := -comm.max(-min(scales))) > 0:
        return Bound()
    gap, evidence = 0.0, prox.evidence if prox else Evidence.PROVEN
    for summand, u in pairs:
        # The gap at a gradient is zero, whatever the conjugate is.
        if not (scale == 1 and summand.smooth and u is summand.dual):
            gap += _fenchel_young(summand.function, summand.value, summand.argument(), u if scale == 1 else scale * u)
            evidence = min(evidence, summand.function.conjugate_evidence)
    if scale == 1 and prox_gap is not None:
        gap += prox_gap
    elif prox:
        gap += _fenchel_young(prox, local.prox_value(), local.x, scale * w)
        evidence = min(evidence, prox.conjugate_evidence)
    gap = comm.total(gap) + allowance
    return Bound(max(gap, 0.0), evidence) if gap < math.inf else Bound()


def _fenchel_young(function: Conjugable, value: float, t: Array, u: Array) -> float:
    """f(t) + f*(u) − ⟨u, t⟩, raised by the rounding of that difference. Infinite if f* is unknown."""
    if (conjugate := function.conjugate(u)) is None:
        return math.inf
    pairing, eps = inner(u, t), float(np.finfo(u.dtype).eps)
    return value + conjugate - pairing + 2 * eps * (abs(value) + abs(conjugate) + abs(pairing))


def _diagonal_curvature(lagrangian: Lagrangian, summand: Summand) -> tuple[Weights, Weights] | None:
    """A W like the term's own for which LᴴWL is diagonal, and that diagonal."""
    comm = lagrangian.local.comm
    for weights in (summand.weights, float(np.mean(summand.weights))) if summand.middle is None else ():
        diagonal = summand.linear.diagonal_gram(weights)
        if comm.all(diagonal is not None) and diagonal is not None:
            return (weights, diagonal) if comm.any(np.any(diagonal)) else None
    return None


def _moved(lagrangian: Lagrangian, summand: Summand, dual: Array, move: Array, weights: Weights) -> Array:
    """u + W L d."""
    image = lagrangian.image(summand, move)
    change = summand.weighted(image) if weights is summand.weights else weights * image
    return np.asarray(dual + change, dual.dtype)
