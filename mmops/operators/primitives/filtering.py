"""Algorithms for a convolution (direct, separable, low-rank and FFT), and the choice of the cheapest."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.fft

from mmops.arrays import Array, Shape, as_real, complex_dtype, is_complex, real_dtype
from mmops.kernels.filters import filter_rows
from mmops.kernels.threads import Each, ranges, run_parts, scipy_workers
from mmops.operators.primitives.numerics import aligned_empty, rounding, store

# The entries of a row that are filtered at a time, so that the scratch lines stay in the L1 cache.
SEGMENT = 1024
# Nanoseconds for one tap on one byte of output.
TAP_COST = 0.005


@dataclass(frozen=True)
class Filter:
    """The map out[i] = Σₖ taps[k] x[i + origin − k] on arrays of one shape and dtype."""

    shape: Shape
    taps: Array
    origin: Shape
    periodic: bool
    dtype: np.dtype[Any]

    @property
    def axes(self) -> Shape:
        """The axes along which the filter mixes or shifts entries."""
        return tuple(axis for axis, k in enumerate(self.taps.shape) if k > 1 or self.origin[axis] != 0)

    def with_taps(self, taps: Array, origin: Shape | None = None) -> "Filter":
        return Filter(self.shape, taps, self.origin if origin is None else origin, self.periodic, self.dtype)

    def adjoint(self) -> "Filter":
        origin = tuple(k - 1 - o for k, o in zip(self.taps.shape, self.origin, strict=True))
        return self.with_taps(np.flip(self.taps).conj(), origin)

    def circulant_grid(self) -> Shape:
        """The padded grid of a circulant embedding of the filter."""
        if self.periodic:
            return self.shape
        sizes = enumerate(zip(self.shape, self.taps.shape, self.origin, strict=True))
        return tuple(
            scipy.fft.next_fast_len(n + max(o, k - 1 - o), real=True) if axis in self.axes else n
            for axis, (n, k, o) in sizes
        )

    def response(self, grid: Shape, half: bool = False) -> Array:
        """The filter's transform on a grid no smaller than it; with ``half``, as ``rfftn`` lays it out."""
        values = self.taps.astype(complex if is_complex(self.taps.dtype) else float)
        # One axis at a time, so that all but the last transform act on a thin array.
        for axis in reversed(self.axes):
            spaced = np.zeros((*values.shape[:axis], grid[axis], *values.shape[axis + 1 :]), values.dtype)
            spaced[(slice(None),) * axis + ((np.arange(values.shape[axis]) - self.origin[axis]) % grid[axis],)] = values
            transform = scipy.fft.rfft if half and axis == self.axes[-1] else scipy.fft.fft
            values = transform(spaced, axis=axis, overwrite_x=True)
        return values


class Algorithm(Protocol):
    name: str
    cost: float

    def run(self, x: Array, out: Array, add: bool) -> None: ...


def transform_cost(grid: Shape, axes: Shape, real: bool) -> float:
    """Roughly the nanoseconds of one FFT. Lengths with large prime factors take several times longer."""
    passes = sum(math.log2(grid[a]) * (1 if scipy.fft.next_fast_len(grid[a]) == grid[a] else 3) for a in axes)
    return 8000 + math.prod(grid) * (1 + passes) * (0.23 if real else 0.5)


class FFTFilter:
    """Multiplication by a cached spectrum."""

    name = "FFT"

    def __init__(self, filter: Filter) -> None:
        self.filter, self.real, self.grid = filter, not is_complex(filter.dtype), filter.circulant_grid()
        self.cost = 2.3 * transform_cost(self.grid, filter.axes, self.real)

    @cached_property
    def _response(self) -> Array:
        return self.filter.response(self.grid, self.real).astype(complex_dtype(self.filter.dtype), copy=False)

    def run(self, x: Array, out: Array, add: bool) -> None:
        shape, axes = self.filter.shape, self.filter.axes
        forward, inverse = (scipy.fft.rfftn, scipy.fft.irfftn) if self.real else (scipy.fft.fftn, scipy.fft.ifftn)
        lengths, workers = [self.grid[axis] for axis in axes], scipy_workers(self.cost / 4)
        spectrum = forward(x.reshape(shape), lengths, axes, workers=workers)
        spectrum *= self._response
        store(inverse(spectrum, lengths, axes, overwrite_x=True, workers=workers)[tuple(map(slice, shape))], out, add)


class NumPyFilter:
    """One ``np.convolve`` over the flattened, padded array for each row of the taps."""

    name = "direct"

    def __init__(self, filter: Filter) -> None:
        self.filter = filter
        self.padded = tuple(n + k - 1 for n, k in zip(filter.shape, filter.taps.shape, strict=True))
        width = filter.taps.shape[-1]
        per_entry = 1 + 0.2 * width if width < 12 and not is_complex(filter.dtype) else 8 + 0.1 * width
        self.cost = 5000 + filter.taps.size // width * (3000 + per_entry * math.prod(self.padded))

    @cached_property
    def _sources(self) -> list[Array]:
        """For each axis, where the padded entries come from. Index n stands for a zero."""
        filter, sources = self.filter, []
        for n, k, origin in zip(filter.shape, filter.taps.shape, filter.origin, strict=True):
            index = np.arange(n + k - 1) + (origin - k + 1)
            sources.append(index % n if filter.periodic else np.where((index >= 0) & (index < n), index, n))
        return sources

    def run(self, x: Array, out: Array, add: bool) -> None:
        shape, taps = self.filter.shape, self.filter.taps
        corner = tuple(map(slice, shape))
        padded = np.zeros([n + 1 for n in shape], x.dtype)
        padded[corner] = x.reshape(shape)
        for axis, source in enumerate(self._sources):
            padded = padded.take(source, axis)
        strides = [math.prod(self.padded[axis + 1 :]) for axis in range(len(shape))]
        span = 1 + sum((n - 1) * stride for n, stride in zip(shape, strides, strict=True))
        flat, total = padded.ravel(), np.zeros(padded.size, x.dtype)
        for row in np.ndindex(taps.shape[:-1]):
            at = sum((k - 1 - i) * stride for k, i, stride in zip(taps.shape, row, strides, strict=False))
            total[:span] += np.convolve(flat[at : at + span + taps.shape[-1] - 1], taps[row], "valid")
        store(total.reshape(self.padded)[corner], out, add)


class RowFilter:
    """A compiled loop for real taps, written as Σᵣ uᵣ ⊗ vᵣ with uᵣ acting across rows and vᵣ along them.

    The direct form has a term for each row of the taps, and a low-rank form as many terms as its rank.
    """

    def __init__(self, filter: Filter) -> None:
        self.filter = filter
        shape, taps = filter.shape, filter.taps
        channels = 2 if is_complex(filter.dtype) else 1
        self.axis = max(filter.axes, default=0)
        self.step = channels * math.prod(shape[self.axis + 1 :])
        self.length = self.step * shape[self.axis]
        if self.step > 32:  # The trailing batch axes make a row of their own, which needs no margins.
            self.axis, self.length = self.axis + 1, self.step
        matrix = taps.reshape(math.prod(taps.shape[: self.axis]), -1)
        used = matrix.any(axis=1)
        # Where the rows of the taps are neighbours in the array too, each copied row serves them all.
        self.rolling = self.axis > 0 and len(matrix) == taps.shape[self.axis - 1] > 1
        copies = 2 if self.rolling else int(used.sum())
        self.name, self.cost = "direct", self._cost(copies, copies, int(np.count_nonzero(matrix)))
        self.across: Array | None = None
        self.along = matrix
        if matrix.shape[1] == 1:
            self.across, self.along = matrix.T, np.ones((1, 1), taps.dtype)
            self.cost = self._cost(1, int(used.sum()), 1)
        elif len(matrix) > 1 and (factors := low_rank(matrix, min(matrix.shape) // 2)):
            rank = len(factors[0])
            cost = self._cost(rank, factors[0].size, factors[1].size)
            if cost < self.cost:
                self.name, self.cost = "separable" if rank == 1 else f"rank-{rank}", cost
                self.across, self.along = factors

    def _cost(self, terms: int, across: int, along: int) -> float:
        entries = math.prod(self.filter.shape) * (2 if is_complex(self.filter.dtype) else 1)
        taps = (6 + 2 * terms + across + along) * TAP_COST * self.filter.taps.itemsize
        # The ends of rows are done an entry at a time.
        ends = 20 + 15 * terms + 3 * across + 0.5 * (across + along) * (self.length % 8)
        return float(4000 + entries * taps + entries / self.length * ends)

    @cached_property
    def _tables(self) -> tuple[int, int, tuple[Any, ...]]:
        filter, axis, width = self.filter, self.axis, self.along.shape[1]
        grid = np.array(filter.shape[:axis], np.intp)
        if self.across is None:
            row = np.flatnonzero(self.along.any(axis=1) | self.rolling)[::-1]
            along, row_weights, terms = self.along[row], np.ones(row.size), np.arange(row.size + 1)
        else:
            term, row = np.nonzero(self.across)
            along, row_weights = self.along, self.across[term, row]
            terms = np.searchsorted(term, np.arange(len(along) + 1))
        shifts = np.empty((row.size, axis), np.intp)
        for a in reversed(range(axis)):
            row, index = np.divmod(row, filter.taps.shape[a])
            shifts[:, a] = (filter.origin[a] - index) % grid[a] if filter.periodic else filter.origin[a] - index
        lead = ((filter.origin[axis] if axis < len(filter.shape) else 0) - width + 1) * self.step
        # Whole cache lines on either side keep the scratch lines aligned and spare them scalar tails.
        slack = lead % 16
        halo = -(-(slack + (width - 1) * self.step) // 16) * 16
        segment = min(SEGMENT, self.length)
        pitch = -(-(segment + halo) // 16) * 16
        along = along[:, ::-1]
        line, tap = np.nonzero(along)
        offsets = line * pitch + slack + tap * self.step
        dtype, spare = real_dtype(filter.dtype), 2 * len(along) if self.across is None and self.rolling else 0
        layout = (filter.periodic, grid, self.length, segment, lead - slack, halo, pitch, spare, terms, shifts.ravel())
        weights = (row_weights.astype(dtype), offsets, along[line, tap].astype(dtype))
        items = math.prod(filter.shape[:axis]) * -(-self.length // segment)
        return items, -(-row_weights.size // 16) * 16 + (len(along) + spare) * pitch, (*layout, *weights)

    def run(self, x: Array, out: Array, add: bool) -> None:
        count, size, tables = self._tables
        starts, stops = ranges(count, self.cost)
        scratch = Each(aligned_empty(size, real_dtype(x.dtype)) for _ in starts)
        if not run_parts(filter_rows, starts, stops, as_real(x), as_real(out), add, *tables, scratch, wait=False):
            self._in_numpy.run(x, out, add)

    @cached_property
    def _in_numpy(self) -> Algorithm:
        return cheapest_algorithm(self.filter, False)


class SeparableFilter:
    """Two filters along different axes, one after the other."""

    name = "separable"

    def __init__(self, first: Algorithm, second: Algorithm) -> None:
        self.first, self.second, self.cost = first, second, first.cost + second.cost

    def run(self, x: Array, out: Array, add: bool) -> None:
        between = np.empty_like(x)
        self.first.run(x, between, False)
        self.second.run(between, out, add)


class ComplexFilter:
    """Complex taps as two real filters."""

    def __init__(self, filter: Filter) -> None:
        self.real, self.imaginary = (RowFilter(filter.with_taps(part)) for part in (filter.taps.real, filter.taps.imag))
        self.name, self.cost = "direct", self.real.cost + self.imaginary.cost + 2 * math.prod(filter.shape)

    def run(self, x: Array, out: Array, add: bool) -> None:
        self.real.run(x, out, add)
        self.imaginary.run(1j * x, out, True)


def low_rank(matrix: Array, most: int) -> tuple[Array, Array] | None:
    """Factors with ``matrix`` = leftᵀ right to rounding, if at most ``most`` rows each will do.

    Elimination with full pivoting stops at the rank, and keeps the factors of a nonnegative matrix of
    rank one nonnegative.
    """
    rest = matrix.astype(complex if is_complex(matrix.dtype) else float)
    allowed = rounding(matrix.dtype) / 4 * np.abs(rest).sum()
    left, right = [], []
    for _ in range(most if allowed > 0 else 0):
        i, j = divmod(int(np.abs(rest).argmax()), rest.shape[1])
        left.append(rest[:, j] / rest[i, j])
        right.append(rest[i])
        rest = rest - left[-1][:, None] * right[-1]
        if np.abs(rest).sum() <= allowed:
            return np.array(left, matrix.dtype), np.array(right, matrix.dtype)
    return None


def cheapest_algorithm(filter: Filter, compiled: bool) -> Algorithm:
    axes, taps = filter.axes, filter.taps
    algorithms: list[Algorithm] = [
        (ComplexFilter if is_complex(taps.dtype) else RowFilter)(filter) if compiled else NumPyFilter(filter)
    ]
    if axes:
        algorithms.append(FFTFilter(filter))
    if len(axes) > (2 if compiled else 1) and (factors := low_rank(taps.reshape(taps.shape[axes[0]], -1), 1)):
        here = np.arange(taps.ndim) == axes[0]
        parts = (
            filter.with_taps(factor.reshape(np.where(own, taps.shape, 1)), tuple((own * filter.origin).tolist()))
            for factor, own in zip(factors, (here, ~here), strict=True)
        )
        algorithms.append(SeparableFilter(*(cheapest_algorithm(part, compiled) for part in parts)))
    return min(algorithms, key=lambda algorithm: algorithm.cost)
