"""The shapes of entrywise combinations, and the flat positions that an index picks."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array, Shape
from mmops.errors import ModelError


def broadcast_shape(operands: Sequence[Any], verb: str) -> Shape:
    """The shape of an entrywise combination. An operand that varies may grow only to the size of another operand."""
    largest = max(operands, key=lambda operand: (operand.size, operand.ndim))
    # pylops mixes flat and shaped arrays, so a flat one fits any shape of its size.
    shapes = [e.shape for e in operands if e is largest or e.size != largest.size or min(e.ndim, largest.ndim) > 1]
    if len(set(shapes)) == 1:
        return shapes[0]

    def refusal() -> str:
        return f"Cannot {verb} " + " and ".join(f"{operand!r} of shape {operand.shape}" for operand in operands)

    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ModelError(f"{refusal()}.") from None
    if math.prod(shape) > largest.size and (grown := [operand for operand in operands if operand._varies]):
        raise ModelError(
            f"{refusal()}: that would enlarge both {grown[0]!r} and the other. "
            f"If it is meant, write .broadcast_to({shape})."
        )
    return shape


def axis_of(axis: Any, e: Any, what: str) -> int:
    """One axis of ``e``, counted from the front."""
    if not isinstance(axis, numbers.Integral) or not -e.ndim <= int(axis) < e.ndim:
        raise ModelError(f"{what}: axis={axis!r} is not an axis of an expression of shape {e.shape}.")
    return int(axis) % int(e.ndim)


def axes_of(axes: Any, e: Any, what: str) -> Shape:
    """One axis or several, in order. None stands for all."""
    given = range(e.ndim) if axes is None else axes if np.iterable(axes) else [axes]
    found = sorted(axis_of(axis, e, what) for axis in given)
    if len(set(found)) < len(found):
        raise ModelError(f"{what}: {axes!r} names an axis twice.")
    return tuple(found)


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
