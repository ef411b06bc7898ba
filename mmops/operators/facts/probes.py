"""Reproducible random test vectors (probes), and the dot test."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from mmops.arrays import Array, as_real, inner, length

# A prime, so that a long probe's period shares no factor with the sides of a grid.
_PERIOD = 65_521
_STREAM_GAP = 17_389


@functools.cache
def _pool() -> Array:
    """Entries ±u with u uniform on [½, 1½], so that none is small enough to hide an error in its row or column."""
    values = np.random.default_rng(0).uniform(-1, 1, _PERIOD)
    return values + np.copysign(0.5, values)


def probe(size: int, dtype: DTypeLike, stream: int = 0) -> Array:
    """A new array, the same on every call. Different streams are independent."""
    result, pool = np.empty(size, dtype), _pool()
    flat, start = as_real(result), stream * _STREAM_GAP % _PERIOD
    while flat.size:
        piece = pool[start : start + flat.size]
        flat[: piece.size] = piece
        flat, start = flat[piece.size :], 0
    return result


def adjoint_mismatch(
    x: Array, image: Array, y: Array, back: Array, total: Callable[[Array], Array] = np.asarray
) -> float:
    """The dot test: |Re⟨Ax, y⟩ − Re⟨x, Aᴴy⟩| / (‖Ax‖‖y‖/√m + ‖Aᴴy‖‖x‖/√n), for ``image`` = Ax and ``back`` = Aᴴy.

    The divisor is the size of a product of random vectors; whole norms would hide a fault in a few rows.
    ``total`` sums the numerator and the divisor over the processes that share the vectors.
    """
    size = length(image) * length(y) / math.sqrt(y.size or 1) + length(back) * length(x) / math.sqrt(x.size or 1)
    gap, size = total(np.array([inner(image, y) - inner(x, back), size]))
    return abs(float(gap)) / float(size) if size != 0 else 0.0
