"""Stencils between stacks of bands on one grid, and their layout for a `RowPass`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mmops.arrays import Array, Shape, real_dtype

# Trailing axes are joined into rows of the first length, so that a loop over a row vectorises. The first axis, which
# threads share, is joined too only below the second.
_WIDE, _NARROWEST = 24, 8


class Tap(NamedTuple):
    """``out[row][p] += coefficient[p] * x[column][p + shift]`` at each point p of the grid.

    The coefficient is real, broadcasts to the grid, and is zero wherever p + shift lies outside it.
    """

    row: int
    column: int
    shift: Shape
    coefficient: Array

    def transposed(self) -> "Tap":
        back = tuple(-step for step in self.shift)
        return Tap(self.column, self.row, back, shifted(self.coefficient, back))


def shifted(values: Array, shift: Shape) -> Array:
    """``values[p + shift]``, which wraps around at the edges."""
    for axis, step in enumerate(shift):
        if step and values.shape[axis] > 1:
            values = np.roll(values, -step, axis)
    return values


class Layout:
    """Collects the operands of formulas on a grid, each as an array that broadcasts to (rows, width)."""

    def __init__(self, grid: Shape, dtype: np.dtype[Any], taps: Sequence[Tap]) -> None:
        self.grid, self.size, self.dtype, self.real = grid, math.prod(grid), dtype, real_dtype(dtype)
        wide = (k for k in range(1, len(grid)) if math.prod(grid[k:]) >= (_WIDE if k > 1 else _NARROWEST))
        self._split = max(wide, default=0)
        self.shape = math.prod(grid[: self._split]), math.prod(grid[self._split :])
        self.operands: dict[str, Any] = {}
        self._coefficients: dict[tuple[Shape, bytes], str] = {}
        self._margin = 64 * (max((abs(self._offset(tap.shift)) for tap in taps), default=0) // 64 + 1)
        # A tap that leaves its row along the row's own axes has a zero coefficient there.
        steps = [_flat(tap.shift[: self._split], grid[: self._split]) for tap in taps]
        self.reach = -min([0, *steps]), max([0, *steps])
        self._padded: dict[str, Array] = {}

    def new(self, name: str, bands: int) -> Array:
        """A flat stack of zeros that stencils may read. Its bands become the operands name0, name1 and so on."""
        buffer = np.zeros(bands * self.size + 2 * self._margin + 64, self.dtype)
        self._padded[name] = buffer[-buffer.ctypes.data % 64 // buffer.itemsize :]
        array = self._padded[name][self._margin :][: bands * self.size]
        self.operands |= self.banded(name, array, bands)
        return array

    def banded(self, name: str, values: Any, bands: int) -> dict[str, Any]:
        """The operands for the bands of a flat stack, which they share memory with, or for a number."""
        if not np.ndim(values):
            return {f"{name}{band}": values for band in range(bands)}
        return {f"{name}{band}": own for band, own in enumerate(values.reshape(bands, *self.shape))}

    def compact(self, values: Any) -> Any:
        """A constant operand for a number, or an array that broadcasts to the grid or is flat."""
        if isinstance(values, float):
            return self.real.type(values)
        values = np.asarray(values)
        values = values.astype(self.dtype if values.dtype.kind == "c" else self.real, copy=False)
        if values.size == 1 or (values.flat[0] == values.flat[-1] and (values == values.flat[0]).all()):
            return values.flat[0]
        if values.size == self.size:
            return np.ascontiguousarray(values).reshape(self.shape)
        parts = slice(self._split), slice(self._split, None)
        shapes = [self.grid[part] if math.prod(values.shape[part]) > 1 else values.shape[part] for part in parts]
        return np.broadcast_to(values, shapes[0] + shapes[1]).reshape([math.prod(shape) for shape in shapes]).copy()

    def formula(self, taps: Sequence[Tap], source: str) -> str:
        """The sum of the taps, which read the stack of that name."""
        factors: dict[str, str] = {}
        for tap in taps:
            start, read = self._margin + tap.column * self.size + self._offset(tap.shift), f"{source}{tap.column}"
            if any(tap.shift):
                read += "_" + "_".join(map(str, tap.shift)).replace("-", "m")
                self.operands[read] = self._padded[source][start : start + self.size].reshape(self.shape)
            negative = tap.coefficient.max() <= 0
            name = self._named(self.compact(0.0 - tap.coefficient if negative else tap.coefficient))
            factors[name] = factors.get(name, "") + f" {'-' if negative else '+'} {read}"
        return " + ".join(f"{name} * ({reads.removeprefix(' +').strip()})" for name, reads in factors.items()) or "0"

    def _named(self, coefficient: Any) -> str:
        key = np.shape(coefficient), coefficient.tobytes()
        name = self._coefficients.setdefault(key, f"a{len(self._coefficients)}")
        self.operands.setdefault(name, coefficient)
        return name

    def _offset(self, shift: Shape) -> int:
        return _flat(shift, self.grid)


def _flat(shift: Shape, grid: Shape) -> int:
    return sum(step * math.prod(grid[axis + 1 :]) for axis, step in enumerate(shift))
