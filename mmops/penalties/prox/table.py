"""The coefficients of a sum of scalar penalties and bounds, and its arithmetic in NumPy."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmops.arrays import Array
from mmops.kernels.prox_loops import Pattern
from mmops.penalties.dual_domains import Intervals, pairing
from mmops.penalties.prox.profiles import L0, L1, POWER, PROFILES, ROOT, Profile, Values


def varies(values: Values) -> bool:
    return isinstance(values, np.ndarray) and values.ndim > 0


def take(values: Values, index: Array | slice) -> Values:
    return values[index] if varies(values) else values


def every(mask: Values) -> bool:
    """`np.all`, without its overhead on a single truth value."""
    return bool(mask.all() if varies(mask) else mask)


def some(mask: Values) -> bool:
    return bool(mask.any() if varies(mask) else mask)


def compact(values: Values) -> Values:
    """A Python number if all entries are equal, else a contiguous array."""
    if not varies(values):
        return values.item() if isinstance(values, np.ndarray | np.generic) else values
    if values.size and values[0] == values[-1] and (values == values[0]).all():
        return values[0].item()
    return np.ascontiguousarray(values)


@dataclass(frozen=True, eq=False)
class Table:
    """Σⱼ weightⱼ φ(|xⱼ − centreⱼ|; aⱼ, bⱼ) for lower ≤ x ≤ upper, where φ is the profile of code ``kind``.

    Each column is a Python number or a flat array. The centre and the bounds are exact in the dtype of x.
    """

    kind: Values = 0
    weight: Values = 0.0
    centre: Values = 0.0
    a: Values = 0.0
    b: Values = 0.0
    lower: Values = -np.inf
    upper: Values = np.inf

    def columns(self) -> dict[str, Values]:
        return {name: getattr(self, name) for name in _DEFAULTS}

    def take(self, index: Array | slice) -> "Table":
        return Table(**{name: take(column, index) for name, column in self.columns().items()}).compacted()

    def compacted(self) -> "Table":
        """The same function with as few arrays as possible."""
        columns, weighted = self.columns(), self.weight > 0
        if not some(weighted):
            return Table(lower=compact(self.lower), upper=compact(self.upper))
        if not every(weighted):
            # Where the weight is zero these do not matter, so let them agree with the rest.
            for name in ("kind", "centre", "a", "b"):
                if varies(column := columns[name]):
                    columns[name] = np.where(weighted, column, column[weighted.argmax()])
            if some(columns["centre"] != 0):
                columns["centre"] = np.where(weighted, columns["centre"], 0)
        return Table(**{name: compact(column) for name, column in columns.items()})

    @cached_property
    def codes(self) -> tuple[int, ...]:
        if varies(self.kind):
            return tuple(np.flatnonzero(np.bincount(self.kind)).tolist())
        return (self.kind,) if self.kind else ()

    @cached_property
    def pattern(self) -> Pattern:
        arrays = frozenset(name for name, column in self.columns().items() if varies(column))
        passed = tuple(
            name
            for name, column in self.columns().items()
            if name in arrays or (name != "kind" and column != _DEFAULTS[name])
        )
        return Pattern(tuple((code, PROFILES[code].name) for code in self.codes), passed, arrays)

    @cached_property
    def arguments(self) -> tuple[Values, ...]:
        return tuple(getattr(self, name) for name in self.pattern.passed)

    @cached_property
    def bounded(self) -> bool:
        return some(self.lower > -np.inf) or some(self.upper < np.inf)

    @property
    def convex(self) -> bool:
        return all(PROFILES[code].convex for code in self.codes)

    @property
    def sums_distances(self) -> bool:
        """Whether the function is Σ weight |x|."""
        return self.codes == (L1,) and not self.bounded and every(self.centre == 0)

    @property
    def curved(self) -> bool:
        return POWER in self.codes or ROOT in self.codes

    @property
    def cost(self) -> float:
        """Nanoseconds for the compiled prox of one entry."""
        return max((PROFILES[code].cost for code in self.codes), default=0.4)

    def coercive_entries(self) -> Values:
        grows = self._by_kind(lambda profile: profile.coercive) if self.codes else False
        return (grows & (self.weight > 0)) | ((self.lower > -np.inf) & (self.upper < np.inf))

    def degree(self) -> float | None:
        cone = every((self.lower == 0) | (self.lower == -np.inf)) and every((self.upper == 0) | (self.upper == np.inf))
        if not cone or some(self.centre != 0) or len(self.codes) > 1:
            return None
        if self.curved:
            return None if varies(self.a) else float(self.a)
        return {0: 0.0, L0: 0.0, L1: 1.0}.get(self.kind)

    def names(self) -> list[str]:
        return list(dict.fromkeys("power" if code == ROOT else PROFILES[code].name for code in self.codes))

    def values(self, r: Array) -> Values:
        """The weighted profile at each distance. It is zero where the weight is, even if r is NaN."""
        values = r if self.codes == (L1,) else self._by_kind(lambda profile: profile.value(r, self.a, self.b))
        return self.weight * (np.where(self.weight > 0, values, 0) if varies(self.weight) else values)

    def total(self, r: Array) -> float:
        if not self.codes:
            return 0.0
        return float(self.values(r.astype(float, copy=False)).sum())

    def slopes(self, r: Array) -> tuple[Array, Values]:
        """The weighted φ′(r), taken as zero at the kink, and the positive part of its elasticity r φ″/φ′."""
        slope = self._by_kind(lambda profile: self.weight * profile.slope(r, self.a, self.b))
        elasticity = (
            np.where((self.kind == POWER) | (self.kind == ROOT), np.maximum(self.a - 1, 0), 0) if self.curved else 0
        )
        return np.where((r > 0) & (self.weight > 0), slope, 0), elasticity

    def clip(self, x: Values) -> Values:
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.bounded else x

    def prox(self, v: Array, step: Values, centre: Values) -> Array:
        """The prox of real entries about ``centre``, which is zero when they are distances."""
        if not self.codes:
            return np.asarray(self.clip(v))
        v, t = v.astype(float, copy=False), np.multiply(step, self.weight, dtype=float)
        offset = v - centre
        if self.codes == (L1,):
            return np.asarray(self.clip(np.where(np.abs(offset) <= t, centre, v - np.copysign(t, offset))))
        distance = self._by_kind(lambda profile: profile.stationary(np.abs(offset), t, self.a, self.b))
        inner = self.clip(np.where(t > 0, centre + np.copysign(distance, offset), v))
        if self.convex:
            return np.asarray(inner)
        # Every local minimiser over the box is v, the stationary point or the kink, moved into the box.
        best = self.clip(v)
        least = step * self.values(np.abs(best - centre)) + (best - v) ** 2 / 2
        for candidate in (inner, self.clip(np.broadcast_to(centre, v.shape).astype(float))):
            cost = step * self.values(np.abs(candidate - centre)) + (candidate - v) ** 2 / 2
            best, least = np.where((cost <= least) & (t > 0), candidate, best), np.minimum(cost, least)
        return np.asarray(best)

    def shrink(self, r: Array, step: Values) -> tuple[Array, float]:
        """The factors by which the prox scales offsets of length ``r``, and the value there."""
        new = self.prox(r, step, 0.0)
        return np.divide(new, r, out=np.ones_like(new), where=new != r), self.total(new)

    def radial_face(self, r: Array) -> tuple[Array, Array, Array]:
        """For offsets of length ``r``: which are off the kink, weight · φ′(r)/r, and a bound on the curvature."""
        slope, elasticity = self.slopes(r)
        ratio = slope / np.where(r > 0, r, 1)
        return (r > 0) | (self.weight == 0), ratio, ratio * np.maximum(elasticity, 1)

    @cached_property
    def dual_intervals(self) -> Intervals:
        """The range of the subgradients of a convex table, which is the domain of its conjugate."""
        steepest = np.where(self._superlinear, np.inf, self.weight)
        lower, upper = np.where(self.lower > -np.inf, np.inf, steepest), np.where(self.upper < np.inf, np.inf, steepest)
        return Intervals(-lower[()], upper[()])

    @property
    def _superlinear(self) -> Values:
        return (self.kind == POWER) & (self.a > 1) & (self.weight > 0)

    def conjugate(self, u: Array, centre: Values) -> float:
        """Σ u x − f(x) at its maximiser x, for a convex table about ``centre`` and real u in `dual_intervals`."""
        if not (self.curved or self.bounded):
            return pairing(u, centre)
        if not self.curved and every(centre == 0) and every(self.lower <= 0) and every(self.upper >= 0):
            # Only the slope in excess of the weight moves x, and then as far as the bound.
            ends = (1, self.upper), (-1, -self.lower)
            sides = [(sign, end) for sign, end in ends if some((end > 0) & (end < np.inf))]
            parts = (pairing(_excess(sign * u, self.weight), np.where(end < np.inf, end, 0)) for sign, end in sides)
            return sum(parts, 0.0)
        with np.errstate(all="ignore"):
            slope = np.abs(u)
            distance = np.where(slope > self.weight, np.inf, 0.0)
            if self.curved:
                stationary = (slope / (self.weight * self.a)) ** np.divide(1, self.a - 1)
                distance = np.where(self._superlinear, stationary, distance)
            x = self.clip(centre + np.copysign(distance, u))
            total = float(np.sum(u * x)) - (self.total(np.abs(x - centre)) if self.codes else 0.0)
        return total if np.isfinite(total) else np.inf

    def _by_kind(self, compute: Callable[[Profile], Values]) -> Values:
        # Branches that are not taken may divide by zero.
        with np.errstate(all="ignore"):
            result = compute(PROFILES[self.codes[0]])
            for code in self.codes[1:]:
                result = np.where(self.kind == code, compute(PROFILES[code]), result)
        return result


def _excess(slopes: Array, weight: Values) -> Array:
    """max(slopes − weight, 0), in place."""
    slopes -= weight
    return np.asarray(np.maximum(slopes, 0, out=slopes))


_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Table)}
