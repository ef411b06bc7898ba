"""The exact Hessian of a smooth penalty, negative part included, as a product with a vector."""

from collections.abc import Callable

import numpy as np

from mmops.arrays import Array
from mmops.operators.base import LinearMap
from mmops.penalties.evaluators import SmoothEvaluator
from mmops.penalties.smooth.measured import MeasuredEvaluator
from mmops.penalties.smooth.separable import TINY_SQUARE, SeparableEvaluator

# The relative step at which a central difference's truncation and rounding balance.
DIFFERENCE_STEP = 1e-6


@np.errstate(all="ignore")
def hessian_product(function: SmoothEvaluator, t: Array) -> Callable[[Array], Array]:
    """d ↦ ∇²Φ(t) d. For a penalty with no formula it is the gradient's central difference along d."""
    t = t.copy()
    if (constant := function.hessian()) is not None:
        weights, middle = constant
        return lambda image: weights * (middle.forward(image) if isinstance(middle, LinearMap) else image)
    if not isinstance(function, SeparableEvaluator):
        return lambda image: _differenced(function, t, image)
    radii = function._argument(t)
    parts = function._evaluate(("second", "ratio") if function.radial else ("second",), radii)
    along, across = (function._weighted(parts[k]) for k in (0, -1))
    diagonal = function._over_entries(across)
    if not function.radial:
        return lambda image: diagonal * image
    extra = np.where(radii**2 > TINY_SQUARE, (along - across) / radii**2, 0.0)
    return lambda image: (
        diagonal * image + t * function._over_entries(extra * function._over_groups((image * t.conj()).real))
    )


def _differenced(function: SmoothEvaluator, t: Array, image: Array) -> Array:
    ahead, behind = np.zeros_like(t), np.zeros_like(t)
    if not image.any():
        return ahead
    rounding = function.eps if isinstance(function, MeasuredEvaluator) else 0.0
    step = max(DIFFERENCE_STEP, rounding ** (1 / 3)) * (np.abs(t).max() or 1.0) / np.abs(image).max()
    function.gradient(t + step * image, ahead)
    function.gradient(t - step * image, behind)
    return np.asarray((ahead - behind) / (2 * step))
