"""The preimages of bounds and kinks under ``scale * x + shift``, rounded so that the bounds still hold."""

from typing import Any

import numpy as np

from mmops.arrays import Array, length
from mmops.penalties.prox.profiles import Values
from mmops.penalties.prox.table import compact, every, some, varies


def is_identity(scale: Values, shift: Values) -> bool:
    return every(scale == 1) and every(shift == 0)


def in_dtype(values: Values, dtype: np.dtype[Any]) -> Values:
    with np.errstate(over="ignore"):
        return np.asarray(values).astype(dtype, copy=False)


def centre_of(scale: Values, shift: Values, dtype: np.dtype[Any]) -> Values:
    """The x at which the argument vanishes: exactly so in floating point, if a neighbour of −shift/scale does it."""
    if every(shift == 0):
        return 0.0
    centre = np.asarray(-shift / scale).astype(dtype)
    if dtype.kind != "c" and not every(abs(scale) == 1):
        scale, shift = in_dtype(scale, dtype), in_dtype(shift, dtype)
        for side in in_dtype([-np.inf, np.inf], dtype):
            neighbour = np.nextafter(centre, side)
            centre = np.where((scale * centre + shift != 0) & (scale * neighbour + shift == 0), neighbour, centre)
    return compact(centre)


def pull_back(lower: Values, upper: Values, scale: Values, shift: Values) -> tuple[Values, Values]:
    """The interval of x on which lower ≤ scale x + shift ≤ upper, to double precision. No scale is zero."""
    if is_identity(scale, shift):
        return lower, upper
    ends = [np.subtract(bound, shift, dtype=float) / scale for bound in (lower, upper)]
    return np.minimum(*ends), np.maximum(*ends)


def inward(lower: Values, upper: Values, scale: Values, shift: Values, dtype: np.dtype[Any]) -> tuple[Values, Values]:
    """Like `pull_back`, with ends in ``dtype`` that meet the bounds whether judged in it or in double precision.

    An interval too narrow to hold such a number shrinks to the nearest one.
    """
    if dtype == np.float64 and is_identity(scale, shift):
        return lower, upper
    exact = pull_back(lower, upper, scale, shift)
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    rounded_scale, rounded_shift, limits = in_dtype(scale, dtype), in_dtype(shift, dtype), np.finfo(dtype)

    def outside(x: Array, direction: float) -> Values:
        images = (rounded_scale * x + rounded_shift).astype(float), scale * x.astype(float) + shift
        rising = direction * scale > 0
        return np.where(rising, np.minimum(*images) < lower, np.maximum(*images) > upper) & np.isfinite(x)

    ends = []
    with np.errstate(over="ignore", invalid="ignore"):
        for end, direction in zip(exact, (1.0, -1.0), strict=True):
            x = in_dtype(end, dtype)
            # Beside a large shift, one ulp of x does not show in the argument.
            gap = limits.eps * np.abs(shift / scale) / 4
            while some(bad := outside(x, direction)):
                following = np.nextafter(x, dtype.type(direction * np.inf))
                jump = in_dtype(x + direction * gap, dtype)
                x = np.where(bad, direction * np.maximum(direction * following, direction * jump), x)
                gap = 2 * gap
            ends.append(x)
    return uncrossed(ends[0], ends[1], exact[0], exact[1], dtype)


def uncrossed(lower: Values, upper: Values, low: Values, high: Values, dtype: np.dtype[Any]) -> tuple[Values, Values]:
    """Where rounded bounds have crossed, put both at the number nearest the middle of [low, high]."""
    crossed = lower > upper
    if some(crossed):
        with np.errstate(invalid="ignore"):
            middle = in_dtype(np.add(low, high) / 2, dtype)
        lower, upper = np.where(crossed, middle, lower), np.where(crossed, middle, upper)
    return (lower if varies(lower) else float(lower)), (upper if varies(upper) else float(upper))


def within_rounding(point: Array, other: Array, size: Values, dtype: np.dtype[Any]) -> bool:
    """Whether two points differ by no more than a few roundings of numbers of this ``size``, in norm."""
    return bool(length(point - other) <= 8 * np.finfo(dtype).eps * length(np.asarray(size, float)))
