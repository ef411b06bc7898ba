"""Evaluate a sum of one formula over entries or groups in NumPy, in double precision."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array, Weights, as_real, real_dtype
from mmops.penalties.base import Layout
from mmops.penalties.dual_domains import Balls, DualDomain, Intervals, squares
from mmops.penalties.evaluators import SmoothTraits
from mmops.penalties.numeric_conjugate import taken
from mmops.penalties.smooth.conjugates import ScalarConjugate, derived_conjugate
from mmops.penalties.smooth.derivation import Derivation
from mmops.penalties.smooth.program import array_function
from mmops.penalties.smooth.subspace import ArrayEvaluator, projected, stacked

# A group whose squared norm is below this has no direction.
TINY_SQUARE = 1e-290
# A conjugate takes several passes, so it runs on batches that stay in the cache.
BATCH = 1 << 14


class SeparableEvaluator(ArrayEvaluator):
    """The argument is viewed as (before, members, after), and a group runs along the middle axis."""

    # Makes a built-in formula's conjugate from its fields. Without it the conjugate is derived.
    closed_form: Callable[[list[Any]], ScalarConjugate | None] | None = None

    def __init__(
        self, derivation: Derivation, fields: list[Any], layout: Layout, traits: SmoothTraits, majorant: str | float
    ) -> None:
        self.derivation, self.fields, self.traits, self.majorant = derivation, fields, traits, majorant
        self.weight, self.weights, self.dtype = float(layout.weight), layout.weights, np.dtype(layout.dtype)
        shape, axis = layout.shape, layout.axis
        self.size = math.prod(shape)
        self.grid = (1, 1, self.size)
        if axis is not None and shape[axis] > 1:
            self.grid = (math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
        self.groups = self.grid[0] * self.grid[2]
        self.radial = self.grid[1] > 1 or self.dtype.kind == "c"
        # The gradient is the ratio times t for an even formula, and the slope otherwise.
        self.first = "ratio" if derivation.even else "slope"
        self.cost = 5000 + 6 * self.size * derivation.program.cost
        if traits.convex:
            self.conjugate_evidence = traits.convex.evidence

    def _evaluate(self, names: tuple[str, ...], x: Any) -> tuple[Any, ...]:
        floor = -np.inf if self.floor is None else np.asarray(self.floor, float)
        fields = [field.astype(float, copy=False) if field.ndim else field for field in self.fields]
        return array_function(self.derivation.program, names, self.derivation.even)(x, floor, *fields)

    def _argument(self, t: Array) -> Array:
        if not self.radial:
            return t.astype(float, copy=False)
        return np.sqrt(self._over_groups(squares(t)))

    def _over_groups(self, entries: Array) -> Array:
        if self.grid[1] == 1:
            return entries
        lead = entries.shape[:-1]
        return np.asarray(entries.reshape(*lead, *self.grid).sum(axis=-2).reshape(*lead, self.groups))

    def _over_entries(self, groups: Any) -> Any:
        if self.grid[1] == 1 or np.ndim(groups) == 0:
            return groups
        return np.broadcast_to(groups.reshape(self.grid[0], 1, self.grid[2]), self.grid).ravel()

    def _weighted(self, values: Any) -> Any:
        if self.weights is not None and np.ndim(values) == 0 and np.isfinite(values):
            return np.multiply(self.weights, self.weight * values, dtype=float)
        if self.weights is not None:
            values = np.where(self.weights > 0, np.multiply(self.weights, values, dtype=float), 0.0)
        if self.weight == 1:
            return values
        return self.weight * values if self.weight else np.zeros_like(values)

    def _total(self, values: Any) -> float:
        values = self._weighted(values)
        return float(values.sum() if np.shape(values) == (self.groups,) else self.groups * values)

    def _gradient(self, t: Array, first: Any) -> Any:
        first = self._over_entries(self._weighted(first))
        if not self.derivation.even:
            return first
        if self.weights is None:
            return first * t
        return np.where(first == 0, 0.0, first * t)

    def _eigenvalues(self, x: Any, majorant_weight: float) -> tuple[Any, Any]:
        """The weighted curvature along a group, and across it."""
        upper: Any = 0.0
        if majorant_weight > 0:
            named = isinstance(self.majorant, str)
            upper = np.maximum(self._evaluate((str(self.majorant),), x)[0], 0.0) if named else self.majorant
        if majorant_weight >= 1 or self.traits.quadratic:
            upper = self._weighted(upper if majorant_weight > 0 else self._evaluate(("second",), x)[0])
            return upper, upper
        local = self._evaluate(("second", "ratio") if self.radial else ("second",), x)
        mixed = [self._weighted(majorant_weight * upper + (1 - majorant_weight) * np.fmax(part, 0.0)) for part in local]
        return mixed[0], mixed[-1]

    @np.errstate(all="ignore")
    def value(self, t: Array) -> float:
        return self._total(self._evaluate(("value",), self._argument(t))[0])

    @np.errstate(all="ignore")
    def entries(self, t: Array) -> Array:
        """Each group's share of the value."""
        return np.broadcast_to(self._weighted(self._evaluate(("value",), self._argument(t))[0]), self.groups)

    @np.errstate(all="ignore")
    def gradient(self, t: Array, out: Array) -> float:
        value, first = self._evaluate(("value", self.first), self._argument(t))
        total = self._total(value)
        out[...] = self._gradient(t, first)
        return total

    @np.errstate(all="ignore")
    def curvature(self, t: Array, majorant_weight: float = 1.0) -> Weights:
        along, across = self._eigenvalues(
            None if self._is_constant(majorant_weight) else self._argument(t), majorant_weight
        )
        return self._as_weights(along if along is across else np.maximum(along, across))

    def _is_constant(self, majorant_weight: float) -> bool:
        if self.traits.quadratic or majorant_weight < 1:
            return self.traits.quadratic
        return not isinstance(self.majorant, str) or self.majorant in self.derivation.program.constant_outputs

    def _as_weights(self, groups: Any) -> Weights:
        if np.ndim(groups) == 0:
            return float(groups)
        return np.array(self._over_entries(groups), real_dtype(self.dtype))

    @np.errstate(all="ignore")
    def along(self, t: Array, images: Sequence[Array], steps: Array, majorant_weight: float) -> tuple[Array, Array]:
        point, rows = stacked(t, images, steps)
        x = self._argument(point)
        gradient = self._gradient(point, self._evaluate((self.first,), x)[0])
        if np.ndim(gradient) == 0:
            gradient = np.full(point.size, gradient)
        along, across = self._eigenvalues(x, majorant_weight)
        slopes, gram = projected(rows, gradient, self._over_entries(across))
        if along is not across:
            radii = self._over_groups((rows * point.conj()).real)
            extra = np.where(x * x > TINY_SQUARE, (along - across) / (x * x), 0.0)
            radii = np.where(extra == 0, 0.0, radii)
            gram += (radii * extra) @ as_real(radii).T
        return slopes, gram

    @np.errstate(all="ignore")
    def hessian(self) -> tuple[Weights, object] | None:
        return (self._as_weights(self._eigenvalues(None, 1.0)[0]), None) if self.traits.quadratic else None

    @functools.cached_property
    def _scalar_conjugate(self) -> ScalarConjugate | None:
        if not (self.traits.convex and self.traits.convex.value):
            return None
        fields = [field.astype(float, copy=False) for field in self.fields]
        known = self.closed_form(fields) if self.closed_form else None
        return known or derived_conjugate(self.derivation, fields, self.traits.quadratic)

    @functools.cached_property
    def _dual_weights(self) -> Any:
        return self.weight if self.weights is None else np.multiply(self.weight, self.weights, dtype=float)

    @functools.cached_property
    def _slopes(self) -> Intervals | Balls | None:
        if self._scalar_conjugate is None:
            return None
        unit = self._scalar_conjugate.domain
        if self.derivation.even:
            unit = Intervals(-unit.upper, unit.upper, unit.is_open)
        intervals = unit.weighted(self._dual_weights)
        return Balls(intervals, self.grid) if self.radial else intervals

    @property
    def dual_domain(self) -> DualDomain:
        return self.supplied or self._slopes or DualDomain()

    @np.errstate(all="ignore")
    def conjugate(self, u: Array) -> float | None:
        """Σ w φ*(u / w), where for a group or a complex entry u stands for its norm."""
        if self.supplied is not None:
            return self.supplied(u)
        scalar = self._scalar_conjugate
        if scalar is None or self._slopes is None:
            return None
        if (slopes := self._slopes.inside(u)) is None:
            return np.inf
        total, whole = 0.0, (slopes, self._dual_weights, scalar.domain.lower, scalar.domain.upper)
        for start in range(0, slopes.size, BATCH):
            s, weights, lower, upper = taken(whole, part := slice(start, start + BATCH))
            s = s / np.where(weights > 0, weights, 1.0)
            if self.derivation.even:
                np.abs(s, out=s)
            values = scalar(np.clip(s, lower, upper, out=s), part)
            if np.ndim(weights) or not weights:
                total += float(np.where(weights > 0, weights * values, 0.0).sum())
            else:
                total += weights * float(values.sum())
        return np.inf if np.isnan(total) else total
