"""Bound the conjugate of a convex function of one variable from above, by a bracketed root search."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mmops.arrays import Array
from mmops.penalties.dual_domains import Intervals

# The distances at which the slope is read to find its range. Their squares do not overflow.
DISTANCES = (1.0, 30.0, 1e3, 1e6, 1e12, 1e30, 1e50, 1e100)
# From this many entries on, φ′ is tabulated at these distances to start Newton's method.
FEWEST_TABULATED = 2000
_NODES = np.geomspace(1e-10, 1e10, 1500)
# The relative width of a bracket around Newton's point. The bound's slack goes with its square.
BRACKET = 3e-7
# The bound is valid after any step. Past the first count, every other step bisects, in case Newton's method crawls.
NEWTON_STEPS, MOST_STEPS = 12, 160
TOLERANCE = 1e-12
_ROUNDING = 4 * float(np.finfo(float).eps)


class NumericConjugate:
    """φ*(s) = sup s x − φ(x) over ``lower ≤ x ≤ upper``, entry by entry.

    ``curve(x, *fields)`` gives φ, a subgradient and φ″. The fields, ends and ``kinks`` are numbers or flat arrays.
    If φ′(a) ≤ s ≤ φ′(b), the maximiser lies in [a, b], so by convexity φ*(s) ≤ s a − φ(a) + (s − φ′(a))(b − a),
    and likewise from b.
    """

    def __init__(
        self, curve: Callable[..., Sequence[Any]], fields: Sequence[Any], lower: Any, upper: Any, kinks: Sequence[Any]
    ) -> None:
        self.curve, self.fields, self.lower, self.upper, self.kinks = curve, fields, lower, upper, kinks

    @cached_property
    def domain(self) -> Intervals:
        return Intervals(self._ends[0][2], self._ends[1][2])

    @cached_property
    def _ends(self) -> list[tuple[Any, Any, Any]]:
        return [self._end(-1, self.lower), self._end(1, self.upper)]

    @np.errstate(all="ignore")
    def _end(self, side: int, limit: Any) -> tuple[Any, Any, Any]:
        """On one side: the end of the first bracket, the slope there, and the end of the conjugate's domain."""
        closed = np.isfinite(limit)
        point: Any = limit
        steepest: Any = np.where(closed, np.inf, -np.inf)
        growing: Any = False
        for distance in () if np.all(closed) else DISTANCES:
            x = np.clip(0.0, self.lower, self.upper) + side * distance
            value, slope, _ = self.curve(x, *self.fields)
            known = np.isfinite(value) & np.isfinite(slope)
            growing = np.where(known, (steepest > 0) & (side * slope > 1e3 * steepest), growing)
            steeper = known & (side * slope > steepest)
            point, steepest = np.where(steeper, x, point), np.where(steeper, side * slope, steepest)
        return point, side * steepest, side * np.where(growing, np.inf, steepest)[()]

    @cached_property
    def _table(self) -> tuple[Array, Array] | None:
        """φ′ and its arguments, in increasing order. None if the entries have different functions."""
        if any(map(np.ndim, (*self.fields, self.lower, self.upper))):
            return None
        x = np.clip(0.0, self.lower, self.upper) + np.r_[-_NODES[::-1], 0.0, _NODES]
        x = np.unique(np.r_[x, self.lower + _NODES])
        x = x[np.isfinite(x) & (x >= self.lower) & (x <= self.upper)]
        slopes = np.broadcast_to(self.curve(x, *self.fields)[1], x.shape)
        known = np.isfinite(slopes)
        return (np.maximum.accumulate(slopes[known]), x[known]) if known.any() else None

    @np.errstate(all="ignore")
    def __call__(self, s: Array, part: slice) -> Array:
        (a, least, _), (b, most, _) = (taken(end, part) for end in self._ends)
        table = self._table if s.size >= FEWEST_TABULATED else None
        bounds = np.full(s.size, np.nan) if table is None else self._from_table(s, *table)
        if (rest := np.flatnonzero(~np.isfinite(bounds))).size:
            fields, kinks = taken(self.fields, part), taken(self.kinks, part)
            low, high = taken((a, b), rest)
            bounds[rest] = self._search(s[rest], low, high, taken(fields, rest), taken(kinks, rest))
        return np.where((s >= least) & (s <= most), bounds, np.inf)

    def _from_table(self, s: Array, slopes: Array, nodes: Array) -> Array:
        """The bound from a narrow bracket around one Newton step from the table, or NaN where it is not tight."""
        x = np.interp(s, slopes, nodes)
        _, slope, second = self.curve(x, *self.fields)
        x += (s - slope) / second
        width = BRACKET * np.minimum(np.abs(x), x - self.lower)
        a, b = np.clip(x - width, self.lower, self.upper), np.clip(x + width, self.lower, self.upper)
        value, slope, _ = self.curve(a, *self.fields)
        slack, size = (s - slope) * (b - a), np.abs(s * a) + np.abs(value)
        tight = (slope <= s) & (s <= self.curve(b, *self.fields)[1]) & (slack <= TOLERANCE * size)
        return np.where(tight, s * a - value + slack + _ROUNDING * size, np.nan)

    def _search(self, s: Array, a: Any, b: Any, fields: list[Any], kinks: list[Any]) -> Array:
        result, index = np.empty(s.size), np.arange(s.size)
        # For each end: its place, s x − φ(x) there, and |s − φ′(x)|. Then the best bounds from above and below.
        state = [np.full(s.size, first) for first in (a, np.inf, np.inf, b, np.inf, np.inf, np.inf, -np.inf)]
        # A maximiser often sits at a kink, which bisection would take long to pin down.
        trials = [kink + side * (np.abs(kink) * _ROUNDING + 1e-150) for kink in kinks for side in (0, -1, 1)]
        x: Any = 0.0
        for count in range(-len(trials), MOST_STEPS):
            a, at_a, miss_a, b, at_b, miss_b, above, below = state
            x = np.clip(trials[count] if count < 0 else x, a, b)
            value, slope, second = self.curve(x, *fields)
            miss, reached = s - slope, s * x - value
            known, noise = np.isfinite(reached) & np.isfinite(miss), _ROUNDING * (np.abs(s * x) + np.abs(value))
            miss = np.where(np.abs(miss) <= _ROUNDING * np.abs(s), 0.0, miss)
            # Of several maximisers, look for the one nearest zero: it has the least rounding.
            rising = (miss > 0) | ((miss == 0) & (x < 0))
            for end, chosen in (((a, at_a, miss_a), known & rising), ((b, at_b, miss_b), known & ~rising)):
                for old, new in zip(end, (x, reached + noise, np.abs(miss)), strict=True):
                    np.copyto(old, new, where=chosen)
            np.fmin(above, np.fmin(at_a + miss_a * (b - a), at_b + miss_b * (b - a)), out=above)
            np.fmax(below, np.where(known, reached - noise, -np.inf), out=below)
            result[index] = above
            if count < 0:
                continue
            done = np.isfinite(below) & (above - below <= TOLERANCE * np.abs(below))
            going = ~(done | (b - a <= 4 * _ROUNDING * np.abs(x) + 1e-140))
            if not going.any():
                break
            x = _next_point(x, miss / second, a, b, newton=count < NEWTON_STEPS or count % 2 == 0)
            if not going.all():
                (s, x, index, *state), fields = taken((s, x, index, *state), going), taken(fields, going)
        return result


def _next_point(x: Array, step: Array, a: Array, b: Array, newton: bool) -> Array:
    # Newton's method may converge from one side, so its last step overshoots to close the bracket.
    small = np.abs(step) <= 1e-7 * np.abs(x)
    point = x + np.where(small, np.sign(step) * np.maximum(2 * np.abs(step), _ROUNDING * np.abs(x)), step)
    refused = ~((point > a) & (point < b) & newton)
    a, b = a[refused], b[refused]
    wide = b - a > np.minimum(np.abs(a), np.abs(b))
    point[refused] = np.where(wide, np.sinh((np.arcsinh(a) + np.arcsinh(b)) / 2), (a + b) / 2)
    return np.asarray(point)


def taken(values: Sequence[Any], part: Array | slice) -> list[Any]:
    """That part of each array. A single number stands for all entries."""
    return [value[part] if np.ndim(value) else value for value in values]
