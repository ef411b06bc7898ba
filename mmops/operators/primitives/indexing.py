"""Gather and scatter: indexing, and its adjoint."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mmops.arrays import Array, Weights, is_complex, real_dtype
from mmops.evidence import Fact
from mmops.operators.base import LinearMap, Selection, Spectrum
from mmops.operators.primitives.entrywise import identity, zero


class Places:
    """A nonempty index into an array of ``size`` entries, stored as a slice if it increases in equal steps."""

    def __init__(self, index: Array, size: int) -> None:
        self.count, self.size = index.size, size
        steps = np.diff(index)
        least, most = (int(steps.min()), int(steps.max())) if steps.size else (1, 1)
        self.rising = least > 0
        self.key: slice | Array = index
        if self.rising and least == most:
            self.key = slice(int(index[0]), int(index[-1]) + 1, least)
        self.contiguous = least == most == 1

    @property
    def index(self) -> Array:
        return np.arange(*self.key.indices(self.size)) if isinstance(self.key, slice) else self.key

    @cached_property
    def copies(self) -> tuple[int, int, int] | None:
        """(before, size, after), if the index broadcasts the whole array along a new first or last axis."""
        times, rest = divmod(self.count, self.size)
        if times < 2 or rest or isinstance(self.key, slice):
            return None
        grid = (times, self.size, 1) if self.key[1] else (1, self.size, times)
        return grid if (self.key.reshape(grid) == np.arange(self.size)[:, None]).all() else None

    @cached_property
    def repeats(self) -> tuple[int, int]:
        """The fewest and the most times that a position occurs."""
        if self.copies is not None:
            return (self.count // self.size,) * 2
        if self.rising:
            return int(self.count == self.size), 1
        counts = np.bincount(self.index, minlength=self.size)
        return int(counts.min()), int(counts.max())

    @property
    def distinct(self) -> bool:
        return self.repeats[1] == 1

    def read(self, x: Array, out: Array, add: bool) -> None:
        if add:
            out += x[self.key]
        elif isinstance(self.key, slice):
            out[...] = x[self.key]
        elif self.copies is not None and out.flags.c_contiguous:
            out.reshape(self.copies)[...] = x[:, None]
        else:
            x.take(self.key, out=out, mode="clip")  # The default mode would buffer the output.

    def write(self, y: Array, out: Array, add: bool) -> None:
        if self.copies is not None and y.ndim:
            grid = y.reshape(self.copies)
            total = grid[:, :, 0].sum(0) if self.copies[0] > 1 else np.einsum("ijk->j", grid)
            out[...] = out + total if add else total
            return
        if not add and self.repeats != (1, 1):
            out.fill(0)
        if not add and self.distinct:
            out[self.key] = y
        elif isinstance(self.key, slice):
            out[self.key] += y
        else:
            np.add.at(out, self.key, y)

    def totals(self, weights: Weights, dtype: DTypeLike) -> Weights:
        """The sum of the weights at each position: Sᵀw, for the gather S."""
        if np.ndim(weights) == 0 and self.repeats[0] == self.repeats[1]:
            return weights * self.repeats[1]
        out = np.empty(self.size, real_dtype(dtype))
        self.write(np.asarray(weights, out.dtype), out, False)
        return out


class Move(LinearMap):
    """The base of `Gather` and `Scatter`. ``circulant`` is the spectrum, if the map is a periodic shift."""

    def __init__(self, rows: int, columns: int, places: Places, dtype: DTypeLike) -> None:
        super().__init__(rows, columns, dtype, dtype)
        self.places = places
        self.circulant: Spectrum | None = None

    @property
    def cost(self) -> float:
        return 600 + 0.2 * self.places.size + self.places.count * (0.4 if self.places.contiguous else 1.5)

    def norm(self) -> Fact[float]:
        return Fact(self.places.repeats[1] ** 0.5)

    def nonnegative(self) -> Fact[bool] | None:
        return None if is_complex(self.input_dtype) else Fact(True)

    def magnitude(self) -> Fact[LinearMap]:
        return Fact(type(self)(self.rows, self.columns, self.places, real_dtype(self.input_dtype)))

    def spectrum(self) -> Spectrum | None:
        return self.circulant

    def _uniform_count(self) -> Fact[float] | None:
        """The c for which SᵀS = c I, where S is the gather: every position occurs c times."""
        least, most = self.places.repeats
        return Fact(float(most)) if least == most else None


class Gather(Move):
    """x -> x[index]."""

    def apply(self, x: Array, out: Array, add: bool) -> None:
        self.places.read(x, out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        self.places.write(y, out, add)

    def describe(self) -> str:
        return "slice" if isinstance(self.places.key, slice) else "gather"

    def least_gain(self) -> Fact[float] | None:
        return Fact(self.places.repeats[0] ** 0.5) if self.places.repeats[0] else None

    def gram_scale(self) -> Fact[float] | None:
        return self._uniform_count()

    def cogram_scale(self) -> Fact[float] | None:
        return Fact(1.0) if self.places.distinct else None

    def diagonal_gram(self, weights: Weights) -> Weights:
        return self.places.totals(weights, self.input_dtype)

    def majorant(self, weights: Weights) -> Fact[Weights]:
        return Fact(self.diagonal_gram(weights), origin="exact")

    def gram_diagonal(self, weights: Weights) -> Weights:
        return self.diagonal_gram(weights)

    def selection(self) -> Selection | None:
        return Selection(self.places.index) if self.places.distinct else None


class Scatter(Move):
    """The adjoint of a gather: entries are added into an array of zeros."""

    def apply(self, x: Array, out: Array, add: bool) -> None:
        self.places.write(x, out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        self.places.read(y, out, add)

    def describe(self) -> str:
        return "zero padding" if self.places.distinct else "summation"

    def gram_scale(self) -> Fact[float] | None:
        return Fact(1.0) if self.places.distinct else None

    def cogram_scale(self) -> Fact[float] | None:
        return self._uniform_count()

    def gram_diagonal(self, weights: Weights) -> Weights:
        return np.asarray(weights)[self.places.key] if np.ndim(weights) else weights

    def diagonal_gram(self, weights: Weights) -> Weights | None:
        return self.gram_diagonal(weights) if self.places.distinct else None

    def majorant(self, weights: Weights) -> Fact[Weights]:
        if self.places.distinct:
            return Fact(self.gram_diagonal(weights), origin="exact")
        return Fact(self.gram_diagonal(weights * self.places.totals(1.0, self.input_dtype)), origin="Jensen's bound")

    def selection(self) -> Selection | None:
        if self.places.repeats != (1, 1):
            return None
        inverse = np.empty(self.rows, np.intp)
        inverse[self.places.key] = np.arange(self.columns)
        return Selection(inverse)


def gather(index: ArrayLike, columns: int, dtype: DTypeLike) -> LinearMap:
    """x -> x[index]. Indices may repeat, and negative ones count from the end."""
    positions = np.array(index, np.intp).ravel()
    if not positions.size:
        return zero(0, columns, dtype, dtype)
    least = positions.min()
    if least < -columns or positions.max() >= columns:
        raise IndexError(f"an index lies outside an array of {columns} entries")
    if least < 0:
        positions %= columns
    places = Places(positions, columns)
    if places.contiguous and places.count == columns:
        return identity(columns, dtype)
    return Gather(places.count, columns, places, dtype)
