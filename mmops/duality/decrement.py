"""The Newton decrement by conjugate gradients, which see the long valleys that a short step hides."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmops.arrays import Array
from mmops.duality.lagrangian import Lagrangian
from mmops.duality.tangents import Tangents
from mmops.kernels.fused import add_scaled, squared_distance
from mmops.majorants.terms import accounted
from mmops.tuning import FULL_PROBE_STEPS, MOST_PROBE_STEPS


@dataclass(frozen=True)
class Decrement:
    """A move d, and the decrease ½ dᴴH d that the quadratic model predicts for it.

    ``solved`` says that only rounding is left of the residual. ``least_curvature`` is the least that a direction
    met, relative to the diagonal's.
    """

    move: Array
    decrease: float
    solved: bool
    least_curvature: float


def newton_decrement(
    lagrangian: Lagrangian,
    tangents: Tangents,
    steps: int,
    memory: int,
    enough: float = math.inf,
    preconditioner: Callable[[Array], Array] | None = None,
) -> Decrement:
    """Up to ``steps`` steps on H d = −r, where H = Σ LᴴWL + ∇²R. They end early once the decrease passes ``enough``.

    Each direction is made conjugate to ``memory`` earlier ones, the last and the first, lest rounding undo that.
    The residual of ``tangents`` is overwritten.
    """
    local, residual, compiled = lagrangian.local, tangents.residual, lagrangian.local.compiled
    move, decrease, least, solved = np.zeros_like(residual), tangents.decrease, 1.0, False
    earlier: list[tuple[Array, Array | None, Array, float]] = []
    taken = 0
    while True:
        direction, own = (preconditioner(residual).copy(), None) if preconditioner else tangents.direction(residual)
        for old, old_own, product, curvature in earlier * (1 + (least < 1e-6 or memory > 2)):
            add_scaled(direction, direction, share := -local.dot(direction, product) / curvature, old, compiled)
            own = own if own is None or old_own is None else own + share * old_own
        slope = local.dot(residual, direction)
        squares = local.comm.total(squared_distance(direction, None, lagrangian.diagonal, compiled))
        solved = not (squares and abs(slope) > 4 * lagrangian.noise * math.sqrt(squares))
        if solved and preconditioner:
            preconditioner = None  # It may have dropped the very direction that matters, as rounding.
            continue
        if solved or (taken := taken + 1) > steps:
            break
        product, curvature = _curved(lagrangian, direction)
        curvature += 0.0 if own is None else max(local.dot(direction, own), 0.0)
        if local.cofactors and not curvature > math.sqrt(local.eps) * squares:
            break  # A factor's columns are nearly dependent, and the valley closes as soon as the other factor moves.
        if not curvature > (16 * local.eps) ** 2 * squares:
            # The line has no curvature, so it is followed as far as x is large.
            reach = local.comm.total(squared_distance(local.x, None, lagrangian.diagonal, compiled))
            return Decrement(move, decrease + abs(slope) * math.sqrt(reach / squares), False, 0.0)
        add_scaled(move, move, -slope / curvature, direction, compiled)
        if curvature < 1e-3 * least * squares:
            # The steps so far only removed a few steep directions, as uncentred columns have.
            steps, memory = max(steps, min(taken + MOST_PROBE_STEPS, FULL_PROBE_STEPS)), max(memory, MOST_PROBE_STEPS)
        decrease, least = decrease + slope * slope / curvature / 2, min(least, curvature / squares)
        # A probe that the clock cut short would pass for a small decrement.
        if decrease > enough or (taken > FULL_PROBE_STEPS and local.point.out_of_time()):
            break
        product = tangents.along(product if own is None else product + own)
        add_scaled(residual, residual, -slope / curvature, product, compiled)
        earlier = [*earlier[: memory - 1], (direction, own, product, curvature)]
    return Decrement(move, decrease, solved, least)


def _curved(lagrangian: Lagrangian, p: Array) -> tuple[Array, float]:
    """H p, and ⟨p, H p⟩ from the images, since the product would lose twice the digits. One image is held at a time."""
    local, product, curvature = lagrangian.local, np.zeros_like(p), 0.0
    for summand in lagrangian.summands:
        image = lagrangian.image(summand, p)
        if summand.middle is None:
            curvature += local.comm.total(squared_distance(image, None, summand.weights, local.compiled))
            image *= summand.weights
        else:
            curvature += local.dot(image, image := summand.weighted(image))
        accounted(local.point.seconds, summand.label, "operator", summand.linear.apply_adjoint, image, product, True)
        del image
    local.block.average(product)
    return product, curvature
