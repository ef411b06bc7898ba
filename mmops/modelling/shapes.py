"""The shapes of entrywise combinations, and the flat positions that an index picks."""

import math
from typing import Any

import numpy as np

from mmops.arrays import Array, Shape
from mmops.errors import ModelError


def broadcast_shape(left: Any, right: Any, verb: str) -> Shape:
    """The shape of an entrywise combination of two expressions. Only a constant may be broadcast."""
    shapes: tuple[Shape, Shape] = left.shape, right.shape
    if left.shape == right.shape or (left.size == right.size and min(left.ndim, right.ndim) <= 1):
        return max(shapes, key=len)
    refusal = f"Cannot {verb} {{!r}} of shape {left.shape} and {{!r}} of shape {right.shape}"
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ModelError(refusal.format(left, right) + ".") from None
    for side in (left, right):
        if side._varies and side.size != math.prod(shape):
            raise ModelError(
                f"{refusal.format(left, right)}: that would enlarge {side!r}. "
                f"If it is meant, write .broadcast_to({shape})."
            )
    return shape


def flat_positions(shape: Shape, key: Any) -> Array:
    """``np.arange(size).reshape(shape)[key]``, without forming the whole array: many terms may index one variable."""
    if len(shape) == 1 and isinstance(key, slice):
        return np.arange(*key.indices(shape[0]))
    found = np.zeros(np.broadcast_to(False, shape)[key].shape, np.intp)
    if len(shape) == 1 and not isinstance(key, tuple) and (index := np.asarray(key)).dtype.kind in "iu":
        return np.asarray(index.astype(np.intp) % shape[0])
    for length, coordinate in zip(shape, np.indices(shape, sparse=True), strict=True):
        found *= length
        found += np.broadcast_to(coordinate, shape)[key]
    return found
