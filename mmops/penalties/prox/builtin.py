"""What the built-in nonsmooth penalties share."""

from typing import Any

import numpy as np

from mmops.arrays import Array, Weights, as_array, as_finite, flat_over
from mmops.errors import ModelError
from mmops.penalties.base import Layout, owner_of
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox.base import ProxPenalty
from mmops.penalties.prox.table import compact, every


class BuiltIn(ProxPenalty):
    """A penalty that has its own evaluator, from which the public `value` and `prox` follow."""

    def value(self, x: Array) -> float:
        x = as_array(x, "x")
        return self._on(x).value(x.ravel())

    def prox(self, v: Array, step: Weights) -> Array:
        v, steps = as_array(v, "v"), as_finite(step, "The step")
        if steps.dtype.kind == "c" or not every(steps > 0):
            raise ModelError("The step must be real and positive.")
        step = compact(flat_over(steps, v.shape, "The step"))
        evaluator, out = self._on(v), np.empty(v.size, v.dtype)
        if not every(evaluator.conform(1 / step) == 1 / step):
            raise ModelError(f"The prox of {self.registered_name} needs one step for all entries; pass a number.")
        evaluator.prox(v.ravel(), step, out)
        return out.reshape(v.shape)

    def _native(self, layout: Layout) -> ProxEvaluator:
        """The evaluator of the built-in function, whatever a subclass overrides. The layout has been admitted."""
        raise NotImplementedError

    def _on(self, array: Array) -> ProxEvaluator:
        resolved, layout = self._resolved(), Layout(array.shape, array.dtype)
        resolved._admit(layout)
        return resolved._native(layout)

    def _unstructured(self, layout: Layout) -> ProxEvaluator:
        overridden = any(owner_of(self, method) is not BuiltIn for method in self._definitions)
        return super()._unstructured(layout) if overridden else self._native(layout)

    def _field(self, name: str) -> Array:
        """A field as a real array."""
        values = as_array(getattr(self, name), f"{name} of {self.registered_name}")
        if values.dtype.kind == "c":
            raise ModelError(f"{name} of {self.registered_name} must be real, but it is complex.")
        return values.astype(float, copy=False)

    def _require_above(self, name: str, floor: float, *, or_equal: bool = False, single: bool = False) -> None:
        values = self._field(name)
        if single and values.size != 1:
            raise ModelError(f"{name} of {self.registered_name} must be one number, but has shape {values.shape}.")
        good = (values >= floor if or_equal else values > floor) & (values < np.inf)
        if not every(good):
            rule = f"finite and {'at least' if or_equal else 'above'} {floor:g}"
            raise ModelError(f"{name} of {self.registered_name} must be {rule}, but it is {values[~good].flat[0]:g}.")

    def _column(self, name: str, shape: tuple[int, ...]) -> Any:
        """A field with one number for each entry of ``shape``, or one for all. It shares no memory with the field."""
        return compact(flat_over(self._field(name), shape, f"{name} of {self.registered_name}").copy())
