"""The predicted decrease of a primal-dual step, from the affine minorant of the objective that the step gives."""

from collections.abc import Callable
from typing import NamedTuple


class Lengths(NamedTuple):
    """Those of the primal point, the minorant's slope and the dual point, in the method's metric M."""

    primal: float
    slope: float
    dual: float


def predicted_decrease(
    value: float, level: float, size: float, lengths: Lengths, squared_slope: Callable[[float], float], eps: float
) -> float:
    """gap² / size + ‖slope‖² / 2, where gap = value − level, in a multiple c M for which ‖x‖² = size / 2.

    ``level`` is the minorant's value. ``squared_slope`` takes c, and adds the smooth terms' curvature to c M.
    """
    primal, slope, dual = lengths
    if size == 0:
        return slope**2 / 2
    gap = max(value - level - 4 * eps * (size + primal * dual), 0.0)
    if slope <= 4 * eps * (primal + dual):
        return gap**2 / size
    # Over this distance, subgradients of the duals' size could change the whole value.
    radius = max(primal, abs(value) / (dual + slope))
    return gap**2 / size + squared_slope(size / 2 / radius**2 if radius else 1.0) / 2
