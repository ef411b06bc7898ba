"""The sets on which convex conjugates are finite."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array, Weights, inner

# A point this many units of rounding beyond a bound counts as on it: scaling and weighting it each cost one or two.
FORGIVEN_ROUNDINGS = 8


def rounding(u: Array) -> float:
    """The relative distance beyond a bound that is forgiven in the precision of ``u``."""
    return FORGIVEN_ROUNDINGS * float(np.finfo(u.dtype).eps)


def squares(x: Array) -> Array:
    """The squared moduli, in double precision."""
    result = np.square(x.real, dtype=float)
    if x.dtype.kind == "c":
        result += np.square(x.imag, dtype=float)
    return np.asarray(result)


def pairing(u: Array, point: Any) -> float:
    """Re⟨u, point⟩ in double precision, where ``point`` may be one number for all entries."""
    if np.ndim(point):
        return inner(u, np.asarray(point, complex if u.dtype.kind == "c" else float))
    return float((np.conj(point) * u.sum(dtype=np.result_type(u, float))).real) if point else 0.0


class DualDomain:
    """The whole space, and the base of the other domains."""

    def scale(self, u: Array) -> float:
        """The largest s in [0, 1] that puts s u inside, or 0 if there is none."""
        return 1.0

    def project(self, u: Array) -> None:
        """Move ``u`` in place to the nearest point of the closure."""

    def bounds(self) -> tuple[Weights, Weights] | None:
        """The bounds on each entry, if the domain is a product of real intervals."""
        return None


@dataclass(frozen=True, eq=False)
class Intervals(DualDomain):
    """lower ≤ u ≤ upper, entry by entry. Where ``is_open`` holds, the ends themselves are outside."""

    lower: Any = -np.inf
    upper: Any = np.inf
    is_open: Any = False

    @property
    def is_everything(self) -> bool:
        return bool(np.all(self.lower == -np.inf) and np.all(self.upper == np.inf))

    def weighted(self, weight: Any) -> "Intervals":
        """The domain of (weight · f)*, which is {0} where the weight is zero."""
        with np.errstate(invalid="ignore"):
            lower, upper = (np.where(weight > 0, weight * end, 0.0)[()] for end in (self.lower, self.upper))
        return Intervals(lower, upper, self.is_open)

    def inside(self, u: Array, margin: float | None = None) -> Array | None:
        """``u`` in double precision with its rounding clipped off, or None if it lies outside. Do not write to it."""
        if self.is_everything:
            return u.astype(float, copy=False)
        extremes = self._extremes(u)
        if self._holds(extremes, 0.0):
            return u.astype(float, copy=False)
        if not self._holds(extremes, rounding(u) if margin is None else margin):
            return None
        return np.asarray(np.clip(u, self.lower, self.upper, dtype=float))

    def scale(self, u: Array, margin: float | None = None) -> float:
        if self.is_everything:
            return 1.0
        margin, u = rounding(u) if margin is None else margin, self._extremes(u)
        inset = np.where(self.is_open, -margin, 0.0)
        if self._holds(u, np.where(self.is_open, -margin / 2, margin)):
            return 1.0
        scale, (lower, upper) = 1.0, self._widened(inset)
        for end, beyond in ((lower, u < lower), (upper, u > upper)):
            with np.errstate(divide="ignore"):
                scale = float(np.min(np.broadcast_to(end, u.shape)[beyond] / u[beyond], initial=scale))
        # Scaling cannot help an entry that lies between zero and its interval.
        return scale if scale > 0 and self._holds(np.multiply(u, scale, dtype=float), margin / 2) else 0.0

    def project(self, u: Array) -> None:
        if not self.is_everything:
            np.clip(u, self.lower, self.upper, out=u)

    def bounds(self) -> tuple[Weights, Weights]:
        lower, upper = (end if np.ndim(end) else float(end) for end in (self.lower, self.upper))
        return lower, upper

    def _extremes(self, u: Array) -> Array:
        """The entries that decide whether ``u`` lies inside: the least and the largest, if all share one interval."""
        shared = u.size and not any(map(np.ndim, (self.lower, self.upper, self.is_open)))
        return np.array([u.min(), u.max()], float) if shared else u

    def _widened(self, margin: Any) -> tuple[Any, Any]:
        if not np.any(margin):
            return self.lower, self.upper
        return self.lower * (1 - margin * np.sign(self.lower)), self.upper * (1 + margin * np.sign(self.upper))

    def _holds(self, u: Array, margin: Any) -> bool:
        lower, upper = self._widened(margin)
        return bool((u >= lower).all() and (u <= upper).all())


@dataclass(frozen=True, eq=False)
class Balls(DualDomain):
    """The Euclidean norm of each group lies within ``radii``. Groups run along the middle axis of ``shape``."""

    radii: Intervals
    shape: tuple[int, int, int]

    def inside(self, u: Array) -> Array | None:
        """The groups' norms with their rounding clipped off, or None if one is too large."""
        return self.radii.inside(self._norms(u), self._margin(u))

    def scale(self, u: Array) -> float:
        return 1.0 if self.radii.is_everything else self.radii.scale(self._norms(u), self._margin(u))

    def project(self, u: Array) -> None:
        if not self.radii.is_everything:
            norms = self._norms(u)
            factor = np.divide(self.radii.upper, norms, out=np.ones_like(norms), where=norms > self.radii.upper)
            u.reshape(self.shape)[...] *= factor.reshape(self.shape[0], 1, self.shape[2])

    def _norms(self, u: Array) -> Array:
        total = squares(u) if self.shape[1] == 1 else squares(u).reshape(self.shape).sum(1).ravel()
        return np.asarray(np.sqrt(total, out=total))

    def _margin(self, u: Array) -> float:
        return rounding(u) + float(self.shape[1] ** 0.5 * np.finfo(float).eps)


def largest_scale(is_inside: Callable[[Array], bool], u: Array, guess: float = 0.0) -> float:
    """By bisection, the largest s in [0, 1] for which s u lies in a convex set that holds 0 or ``guess * u``."""
    if is_inside(u):
        return 1.0
    low, high = guess if guess > 0 and is_inside(guess * u) else 0.0, 1.0
    while high - low > rounding(u) * high and high > np.finfo(float).eps:
        middle = (low + high) / 2
        low, high = (middle, high) if is_inside(middle * u) else (low, middle)
    return low
