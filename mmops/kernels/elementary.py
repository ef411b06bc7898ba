"""Logarithms and exponentials of doubles that vectorise.

A call into the C library stops a loop from vectorising. These are plain arithmetic and selections, accurate to
about two units in the last place, with the usual answers for zero, infinity, NaN and subnormal numbers.
"""

import math

import numpy as np

from mmops.kernels.jit import inlined

# log 2 in two parts. The first has trailing zero bits, so its product with an exponent is exact.
LOG2_HIGH = 0.6931471803691238
LOG2_LOW = 1.9082149292705877e-10
LOG2_INVERSE = 1 / math.log(2)
# Adding this rounds a double to an integer, which it leaves in the low bits.
ROUNDER = 1.5 * 2.0**52
ROUNDER_BITS = int(np.float64(ROUNDER).view(np.int64))
ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@inlined
def power_of_two(n: int) -> float:
    return np.int64((n + 1023) << 52).view(np.float64)


@inlined
def reduced_expm1(x: float) -> tuple[float, int]:
    """Return exp(r) − 1 and n, where x = r + n log 2 and |r| ≤ ½ log 2."""
    shifted = x * LOG2_INVERSE + ROUNDER
    n = shifted - ROUNDER
    r = (x - n * LOG2_HIGH) - n * LOG2_LOW
    s = r * r
    even = 1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))))
    odd = 1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800 + s * (1 / 6227020800)))))
    return r + s * (even + r * odd), int(np.float64(shifted).view(np.int64)) - ROUNDER_BITS


@inlined
def exp(x: float) -> float:
    x = 710.0 if x > 710.0 else x
    x = -746.0 if x < -746.0 else x
    rest, n = reduced_expm1(x)
    # Two factors reach the subnormal and infinite results, which one cannot.
    return (1.0 + rest) * power_of_two(n >> 1) * power_of_two(n - (n >> 1))


@inlined
def expm1(x: float) -> float:
    x = 710.0 if x > 710.0 else x
    x = -50.0 if x < -50.0 else x
    rest, n = reduced_expm1(x)
    half = power_of_two(n >> 1)
    return (half * rest + (half - power_of_two((n >> 1) - n))) * power_of_two(n - (n >> 1))


@inlined
def log(x: float) -> float:
    subnormal = x < 2.0**-1022
    bits = np.float64(x * 2.0**54 if subnormal else x).view(np.int64)
    # x = (1 + f) 2ⁿ with 1 + f between √½ and √2, and log(1 + f) = 2 atanh(s).
    n = (bits - ROOT_HALF_BITS) >> 52
    f = np.int64(bits - (n << 52)).view(np.float64) - 1.0
    exponent = np.int64(n + ROUNDER_BITS).view(np.float64) - (ROUNDER + 54.0 if subnormal else ROUNDER)
    s = f / (2.0 + f)
    z = s * s
    w = z * z
    odd = 2 / 3 + w * (2 / 7 + w * (2 / 11 + w * (2 / 15 + w * (2 / 19))))
    even = 2 / 5 + w * (2 / 9 + w * (2 / 13 + w * (2 / 17 + w * (2 / 21))))
    result: float = exponent * LOG2_HIGH + (f - (s * (f - z * (odd + z * even)) - exponent * LOG2_LOW))
    result = result if x < np.inf else x
    result = -np.inf if x == 0.0 else result
    return float(np.nan if x < 0.0 else result)


@inlined
def log1p(x: float) -> float:
    rounded = 1.0 + x
    correction = (x - (rounded - 1.0)) / rounded
    return float(log(rounded) + (correction if abs(correction) < 1.0 else 0.0))
