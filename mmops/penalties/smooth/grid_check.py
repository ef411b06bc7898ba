"""Examine a formula on a wide grid, for the facts that SymPy could not decide."""

import functools
from typing import Any

import numpy as np

from mmops.arrays import Array
from mmops.penalties.smooth.derivation import Derivation

POINTS_PER_DECADE = 60
# The grid reaches this many decades beyond the fields' magnitudes, and beyond one.
MARGIN = 8
ROUNDING = 1e-7


class GridCheck:
    """φ, φ′ and φ″ on a logarithmic grid, computed on demand.

    Arrays have a row for each sampled entry of the fields, and a column for each argument.
    """

    def __init__(self, derivation: Derivation, fields: tuple[Any, ...]) -> None:
        self.derivation, self.all_fields = derivation, fields
        self.bounded = "edge" in derivation.program.outputs

    @functools.cached_property
    def fields(self) -> list[Array]:
        """The fields at the entries where one of them is extreme, and at four evenly spaced ones."""
        arrays = [field for field in self.all_fields if field.ndim]
        chosen = {int(pick(part)) for a in arrays for part in (a, np.abs(a)) for pick in (np.argmin, np.argmax)}
        rows = sorted(chosen.union(np.linspace(0, arrays[0].size - 1, 4).astype(int))) if arrays else [0]
        return [(f[rows] if f.ndim else np.full(len(rows), f)).astype(float)[:, None] for f in self.all_fields]

    @functools.cached_property
    def grid(self) -> Array:
        sizes = np.abs(np.concatenate([[1.0], *(field.ravel() for field in self.fields)]))
        reach = min(np.abs(np.log10(sizes[(sizes > 0) & (sizes < np.inf)])).max(), 30) + MARGIN
        half = np.logspace(-reach, reach, int(2 * reach * POINTS_PER_DECADE))
        if self.bounded:
            edge = self.derivation.evaluate(("edge",), None, self.fields)[0]
            return np.atleast_2d(edge + half[half > 1e-9 * np.max(np.abs(edge))])
        return np.concatenate([[] if self.derivation.even else -half[::-1], [0.0], half])[None]

    def _on(self, name: str, grid: Array) -> Array:
        values = self.derivation.evaluate((name,), grid, self.fields)[0]
        return np.broadcast_to(values, np.broadcast_shapes(np.shape(values), grid.shape))

    @functools.cached_property
    def value(self) -> Array:
        return self._on("value", self.grid)

    @functools.cached_property
    def slope(self) -> Array:
        if self.derivation.even:
            with np.errstate(all="ignore"):
                return np.asarray(self._on("ratio", self.grid) * self.grid)
        return self._on("slope", self.grid)

    @functools.cached_property
    def second(self) -> Array:
        return self._on("second", self.grid)

    @property
    def finite_value(self) -> bool:
        return bool(np.isfinite(self.value).all())

    @property
    def finite(self) -> bool:
        return self.finite_value and bool(np.isfinite(self.slope).all())

    @property
    def smooth(self) -> bool:
        """Whether value and slope change between neighbours by no more than their derivatives allow."""
        widths = np.diff(self.grid)
        for curve, rate in ((self.value, self.slope), (self.slope, self.second)):
            with np.errstate(all="ignore"):
                steepest = np.fmax(np.abs(rate[:, 1:]), np.abs(rate[:, :-1]))
                typical = np.abs(curve[:, np.abs(self.grid[0]) <= 1]).max(initial=0.0)
                if (np.abs(np.diff(curve)) > 4 * steepest * widths + 1e-3 * (np.abs(curve[:, 1:]) + typical)).any():
                    return False
        return True

    @property
    def convex(self) -> bool | None:
        second = np.nan_to_num(self.second)
        if (second < -ROUNDING * np.abs(second).max(axis=1, keepdims=True)).any():
            return False
        return True if np.isfinite(self.second).mean() > 0.99 else None

    def _growth(self) -> Array:
        """At each far end: 1 if the value still rises, −1 if it still falls, 0 if it has levelled off."""
        step, value = POINTS_PER_DECADE, self.value
        ends = [value[:, [-1, -1 - step, -1 - 2 * step]]]
        if not self.derivation.even and not self.bounded:
            ends.append(value[:, [0, step, 2 * step]])
        last, middle, first = np.concatenate(ends).T
        with np.errstate(all="ignore"):
            moving = np.abs(last - middle) > np.maximum(0.8 * np.abs(middle - first), ROUNDING * np.abs(last))
            return np.where(np.isfinite(last), np.sign(last - middle) * moving, np.sign(last))

    @property
    def coercive(self) -> bool | None:
        growth = self._growth()
        return None if np.isnan(growth).any() else bool((growth > 0).all())

    @property
    def nonnegative(self) -> bool | None:
        growth = self._growth()
        if (growth < 0).any():
            return False
        return None if np.isnan(growth).any() or (self.bounded and not self.convex) else True

    def majorant(self) -> tuple[str, str | float, str] | None:
        """The first rule that the grid does not refute, its curvature, and that in words."""
        if self.bounded:
            return ("bounded domain", "secant", "the secant curvature above t₀") if _falls(self.second) else None
        if self.derivation.even:
            ratio = self._on("ratio", self.grid)
            if _falls(ratio) and (ratio[:, 0] <= ratio[:, 1] + 1e-3 * np.abs(ratio[:, 1])).all():
                return "half-quadratic", "ratio", "φ′(t)/t"
        bound = self._largest_second()
        return None if bound is None else ("descent lemma", bound, f"sup φ″ ≈ {bound:.3g}")

    def _largest_second(self) -> float | None:
        # An overflow inside φ″ gives NaN where its true value is negligible.
        second = np.where(np.isnan(self.second), -np.inf, self.second)
        sizes, largest = np.abs(self.grid[0]), second.max()
        inner = (sizes < sizes.max() / 100) & (sizes > 100 * sizes[sizes > 0].min())
        if not np.isfinite(largest) or largest > 1.1 * max(second[:, inner].max(), 0.0):
            return None
        peak = int(second.max(axis=0).argmax())
        around = self.grid[0, max(peak - 1, 0)], self.grid[0, min(peak + 1, sizes.size - 1)]
        closer = np.nan_to_num(self._on("second", np.linspace(*around, 200)[None]), nan=-np.inf)
        return 1.02 * float(max(largest, closer.max(), 0.0))


def _falls(values: Array) -> bool:
    if not np.isfinite(values).all():
        return False
    lowest = np.minimum.accumulate(values, axis=1)
    return bool((values <= lowest + ROUNDING * np.abs(lowest) + 1e-14 * np.abs(values[:, -1:] - values[:, :1])).all())
