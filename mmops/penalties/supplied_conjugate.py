"""The conjugate that a user's class gives through its optional methods ``conjugate`` and ``dual_bounds``."""

from typing import Any

import numpy as np

from mmops.arrays import Array, Weights, as_array
from mmops.errors import ModelError
from mmops.penalties.base import Layout, Penalty, interval_of, optional_method
from mmops.penalties.dual_domains import DualDomain, Intervals, largest_scale, rounding


class SuppliedConjugate(DualDomain):
    """(w f)*(u) = w f*(u / w) for the term's weight w, and the set on which it is finite."""

    def __init__(self, penalty: Any, layout: Layout) -> None:
        self.penalty, self.shape, self.weight = penalty, layout.shape, float(layout.weight)
        self.box: Intervals | None = None
        if layout.dtype.kind != "c" and (bounds := optional_method(penalty, "dual_bounds")):
            ends = interval_of(bounds(), layout.shape, f"{penalty.registered_name}.dual_bounds")
            self.box = Intervals(*ends).weighted(self.weight)

    def __call__(self, u: Array) -> float:
        point = u if self.box is None else self.box.inside(u)
        if point is None:
            return np.inf
        value = self._value(point)
        # Dividing by the weight may round a point of the boundary to one outside.
        return self._value(point * np.float64(1 - rounding(u))) if value == np.inf else value

    def scale(self, u: Array) -> float:
        limit = 1.0 if self.box is None else self.box.scale(u)
        if limit == 0 or self(limit * u) < np.inf:
            return limit
        return largest_scale(lambda point: self(point) < np.inf, u)

    def project(self, u: Array) -> None:
        if self.box is not None:
            self.box.project(u)

    def bounds(self) -> tuple[Weights, Weights] | None:
        return None if self.box is None else self.box.bounds()

    @np.errstate(all="ignore")
    def _value(self, u: Array) -> float:
        what = f"The conjugate of {self.penalty.registered_name}"
        point = np.divide(u, self.weight, dtype=np.result_type(u, float)).reshape(self.shape)
        total = as_array(self.penalty.conjugate(point), what)
        if total.size != 1 or total.dtype.kind == "c" or total == -np.inf:
            raise ModelError(f"{what} must be one real number or +inf, the total over all entries, but it is {total}.")
        return np.inf if np.isnan(total) else self.weight * float(total.item())


def supplied_conjugate(penalty: Penalty, layout: Layout) -> SuppliedConjugate | None:
    """None unless the class gives a conjugate. It is a total, so it cannot serve ``axis=`` or ``weights=``."""
    plain = layout.weight > 0 and layout.axis is None and layout.weights is None
    return SuppliedConjugate(penalty, layout) if plain and optional_method(penalty, "conjugate") else None
