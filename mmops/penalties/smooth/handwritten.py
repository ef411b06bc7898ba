"""Evaluate a penalty whose class gives value, gradient and curvature in NumPy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array, Weights, as_array, flat_over, inner, real_dtype
from mmops.errors import ModelError
from mmops.penalties.base import Layout, optional_method
from mmops.penalties.evaluators import SmoothTraits
from mmops.penalties.smooth.fields import name_of
from mmops.penalties.smooth.subspace import ArrayEvaluator, projected, stacked


class HandwrittenEvaluator(ArrayEvaluator):
    def __init__(self, penalty: Any, layout: Layout, traits: SmoothTraits) -> None:
        self.penalty, self.traits = penalty, traits
        self.shape, self.dtype, self.weight = layout.shape, np.dtype(layout.dtype), float(layout.weight)
        self.has_local_curvature = optional_method(penalty, "local_curvature") is not None
        self.cost = 10_000 + 10.0 * math.prod(layout.shape)

    def probe(self) -> None:
        """Raise `ModelError` if central differences of the value contradict the gradient."""
        sizes = np.random.default_rng(0).uniform(0.2, 3, math.prod(self.shape)).astype(self.dtype)
        for t in (sizes, -sizes):
            gradient = np.empty_like(t)
            value, slope = self.gradient(t, gradient), inner(gradient, t)
            allowed = 1e-3 * np.abs(gradient * t).sum() + 1e-8 * abs(value)
            slopes = [(self.value((1 + h) * t) - self.value((1 - h) * t)) / (2 * h) for h in (1e-3, 1e-6)]
            if np.isfinite(value) and all(abs(estimate - slope) > allowed for estimate in slopes):
                raise ModelError(
                    f"{name_of(self.penalty)} overrides only one of value and gradient, and the one that it inherits "
                    "belongs to another function. Define value, gradient and curvature, or a new formula."
                )

    def _call(self, method: str, t: Array) -> Array:
        # A copy, so that a method which works in place cannot damage the iterate.
        answer = getattr(self.penalty, method)(t.reshape(self.shape).astype(self.dtype))
        what = f"The result of {name_of(self.penalty)}.{method}"
        array = as_array(answer, what)
        if array.dtype.kind == "c" and not (method == "gradient" and self.dtype.kind == "c"):
            if (np.abs(array.imag) > 1e-6 * np.abs(array.real)).any():
                raise ModelError(f"{what} is complex, but it must be real.")
            array = array.real
        return array if method == "value" else flat_over(array, self.shape, what)

    @np.errstate(all="ignore")
    def value(self, t: Array) -> float:
        return self.weight * float(self._call("value", t).sum(dtype=float))

    @np.errstate(all="ignore")
    def gradient(self, t: Array, out: Array) -> float:
        value = self.value(t)
        np.multiply(self._call("gradient", t), self.weight, out=out)
        return value

    @np.errstate(all="ignore")
    def curvature(self, t: Array, majorant_weight: float = 1.0) -> Weights:
        if not self.has_local_curvature:
            majorant_weight = 1.0
        shares = (("curvature", majorant_weight), ("local_curvature", 1 - majorant_weight))
        total = self.weight * sum(share * np.maximum(self._call(method, t), 0) for method, share in shares if share > 0)
        return float(total) if np.ndim(total) == 0 else np.asarray(total, real_dtype(self.dtype))

    @np.errstate(all="ignore")
    def along(self, t: Array, images: Sequence[Array], steps: Array, majorant_weight: float) -> tuple[Array, Array]:
        point, rows = stacked(t, images, steps)
        gradient = np.multiply(self._call("gradient", point), self.weight, out=np.empty_like(point))
        return projected(rows, gradient, self.curvature(point, majorant_weight))
