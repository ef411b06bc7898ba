"""Convolution of a known signal, as a map of the kernel."""

import math
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import DTypeLike

from mmops.arrays import Array, Shape, Weights, is_complex, real_dtype
from mmops.evidence import Fact
from mmops.kernels.filters import combine_windows, correlate_windows
from mmops.kernels.threads import scipy_workers, spread
from mmops.operators.base import LinearMap, Spectrum
from mmops.operators.primitives.convolution import check_convolution
from mmops.operators.primitives.filtering import SEGMENT, TAP_COST, transform_cost
from mmops.operators.primitives.numerics import coefficient_dtype, product_dtype, real_gram, rounding, store

# The most entries of the explicit matrix that are held at once while its Gram matrix is summed.
_BLOCK = 1 << 17


def kernel_convolution(
    signal: Array, kernel_shape: Shape, boundary: str, input_dtype: DTypeLike, compiled: bool
) -> "KernelConvolution":
    """The map from a kernel h to out[i] = Σₖ h[k] signal[i + h.shape // 2 − k]."""
    periodic = check_convolution(signal.shape, kernel_shape, boundary)
    return KernelConvolution(signal, tuple(int(k) for k in kernel_shape), periodic, input_dtype, compiled)


class KernelConvolution(LinearMap):
    """The matrix whose columns are shifted windows of a signal."""

    def __init__(
        self, signal: Array, kernel_shape: Shape, periodic: bool, input_dtype: DTypeLike, compiled: bool
    ) -> None:
        super().__init__(signal.size, math.prod(kernel_shape), input_dtype, product_dtype(input_dtype, signal.dtype))
        # A copy, since the tables are built later and a solver may by then have moved the signal.
        self.signal = np.array(signal, coefficient_dtype(input_dtype, signal.dtype), order="C")
        self.kernel_shape, self.periodic, self.compiled = kernel_shape, periodic, compiled
        self.real = not is_complex(self.output_dtype)
        self.axes = tuple(axis for axis, k in enumerate(kernel_shape) if k > 1) or (0,)
        self.grid = tuple(
            n if periodic or k == 1 else scipy.fft.next_fast_len(n + k // 2, real=True)
            for n, k in zip(signal.shape, kernel_shape, strict=True)
        )
        # Trailing batch axes join the last filtered one in a contiguous line.
        self.length = math.prod(signal.shape[self.axes[-1] :])
        by_windows = 4000 + self.rows * (4 + self.columns) * (1.3 * TAP_COST * self.signal.itemsize + 2 / self.length)
        by_transform = 2.3 * transform_cost(self.grid, self.axes, self.real)
        self.direct = compiled and self.real and by_windows < by_transform
        self._cost = by_windows if self.direct else by_transform

    def _pad(self, margins: list[tuple[int, int]]) -> Array:
        if self.periodic:
            return np.pad(self.signal, margins, "wrap")
        sides = list(zip(self.signal.shape, margins, strict=True))
        padded = np.zeros([before + n + after for n, (before, after) in sides], self.signal.dtype)
        padded[tuple(slice(before, before + n) for n, (before, _) in sides)] = self.signal
        return padded

    @cached_property
    def _padded(self) -> Array:
        return self._pad([(k - 1 - k // 2, k // 2) for k in self.kernel_shape])

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array]:
        padded = self._padded
        starts = np.arange(0, self.length, SEGMENT)
        lines = _flat_corner(self.signal.shape[: self.axes[-1]], padded.shape)
        pieces = np.empty((lines.size, starts.size, 3), np.intp)
        pieces[..., 0] = np.arange(0, self.rows, self.length)[:, None] + starts
        pieces[..., 1] = lines[:, None] + starts
        pieces[..., 2] = np.minimum(SEGMENT, self.length - starts)
        offsets = np.zeros(-(-self.columns // 4) * 4, np.intp)
        offsets[: self.columns] = _flat_corner(self.kernel_shape, padded.shape)
        return padded.ravel(), pieces.reshape(-1, 3), offsets

    def _transform(self, array: Array) -> Array:
        transform = scipy.fft.rfftn if self.real else scipy.fft.fftn
        return transform(array, [self.grid[a] for a in self.axes], self.axes, workers=scipy_workers(self._cost / 4))

    def _invert(self, spectrum: Array) -> Array:
        transform = scipy.fft.irfftn if self.real else scipy.fft.ifftn
        return transform(spectrum, [self.grid[a] for a in self.axes], self.axes, workers=scipy_workers(self._cost / 4))

    @cached_property
    def _transformed(self) -> Array:
        return self._transform(self.signal)

    @cached_property
    def _tap_positions(self) -> tuple[Array, ...]:
        """Where each tap lies on the transform's grid."""
        return np.ix_(*((np.arange(k) - k // 2) % n for k, n in zip(self.kernel_shape, self.grid, strict=True)))

    def apply(self, x: Array, out: Array, add: bool) -> None:
        if self.direct:
            arguments = (*self._tables, x[::-1].copy(), out, add)
            if spread(combine_windows, len(self._tables[1]), self._cost, *arguments, wait=False):
                return
        spaced = np.zeros([n if axis in self.axes else 1 for axis, n in enumerate(self.grid)], x.dtype)
        np.add.at(spaced, self._tap_positions, x.reshape(self.kernel_shape))
        image = self._invert(self._transformed * self._transform(spaced))
        store(image[tuple(map(slice, self.signal.shape))], out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        if self.direct and (
            sums := spread(correlate_windows, len(self._tables[1]), self._cost, *self._tables, y, wait=False)
        ):
            store(sum(sums[1:], sums[0])[self.columns - 1 :: -1], out, add)
            return
        spectrum = self._transform(y.reshape(self.signal.shape)) * self._transformed.conj()
        if batch := tuple(axis for axis in range(spectrum.ndim) if axis not in self.axes):
            spectrum = spectrum.sum(batch, keepdims=True)
        store(self._invert(spectrum)[self._tap_positions], out, add)

    def describe(self) -> str:
        return f"{'direct' if self.direct else 'FFT'}{' periodic' if self.periodic else ''} convolution of a signal"

    @property
    def cost(self) -> float:
        return self._cost

    def _with_signal(self, signal: Array, kernel_shape: Shape, input_dtype: DTypeLike) -> "KernelConvolution":
        return KernelConvolution(signal, kernel_shape, self.periodic, input_dtype, self.compiled)

    @cached_property
    def _autocorrelation(self) -> Array:
        """r(l) = Σᵢ conj(z[i − l]) z[i], in double precision, at every difference l between two taps."""
        lags = tuple(2 * k - 1 for k in self.kernel_shape)
        wide = self._with_signal(self.signal, lags, complex if is_complex(self.signal.dtype) else float)
        return wide.adjoint(wide.signal.ravel()).reshape(lags)

    @cached_property
    def _norm(self) -> Fact[float]:
        if self._circulant:
            return Fact(float(np.abs(self._response).max()) * (1 + rounding(float)), origin="the signal's spectrum")
        # Gershgorin's bound for the convolution with no rows cut off, whose Gram matrix is r(a − b).
        bound = math.sqrt(np.abs(self._autocorrelation).sum() * (1 + rounding(float) * self.columns))
        return Fact(bound, origin="the signal's autocorrelation")

    def norm(self) -> Fact[float]:
        return self._norm

    def least_gain(self) -> Fact[float] | None:
        if not self._circulant:
            return None
        gain = float(np.abs(self._response).min()) - rounding(self.input_dtype) * self._norm.value
        return Fact(gain, origin="the signal's spectrum") if gain > 0 else None

    def nonnegative(self) -> Fact[bool] | None:
        return Fact(True, origin="a nonnegative signal") if self.real and self.signal.min() >= 0 else None

    def magnitude(self) -> Fact[LinearMap]:
        moduli = self._with_signal(np.abs(self.signal), self.kernel_shape, real_dtype(self.input_dtype))
        return Fact(moduli, origin="the signal's moduli")

    def gram_diagonal(self, weights: Weights) -> Weights:
        squares = np.abs(self.signal) ** 2
        if np.ndim(weights) == 0:
            return float(weights) * float(squares.sum(dtype=float))
        summed = self._with_signal(squares, self.kernel_shape, squares.dtype)
        return np.maximum(summed.adjoint(np.ascontiguousarray(weights, squares.dtype)), 0)

    @property
    def _circulant(self) -> bool:
        return self.periodic and self.kernel_shape == self.signal.shape

    @cached_property
    def _response(self) -> Array:
        return scipy.fft.fftn(np.fft.ifftshift(self.signal).astype(complex))

    def spectrum(self) -> Spectrum | None:
        return Spectrum(self.kernel_shape, self._response, True) if self._circulant else None

    @property
    def _rows_cut_off(self) -> int:
        """The number of rows of the full convolution that fall outside the signal."""
        full = math.prod(n + k - 1 for n, k in zip(self.signal.shape, self.kernel_shape, strict=True))
        return 0 if self.periodic else full - self.rows

    def dense_gram(self, weights: Weights) -> Array:
        if np.ndim(weights) or self._rows_cut_off >= self.rows:
            roots = np.sqrt(np.broadcast_to(weights, self.rows), dtype=float).reshape(self.signal.shape)
            return real_gram(_window_gram(self._padded, self.kernel_shape, roots), self.input_dtype)
        lags = self._autocorrelation
        places = _flat_corner(self.kernel_shape, lags.shape)
        gram = lags.ravel()[places[:, None] - places + lags.size // 2]
        if not self.periodic:
            # The rows cut off lie in two slabs for each axis.
            region = self._pad([(k - 1, k - 1) for k in self.kernel_shape])
            for axis, (n, k) in enumerate(zip(self.signal.shape, self.kernel_shape, strict=True)):
                lead, first = (slice(None),) * axis, k // 2
                for slab in (region[(*lead, slice(first + k - 1))], region[(*lead, slice(first + n, None))]):
                    if slab.shape[axis] >= k:
                        gram -= _window_gram(slab, self.kernel_shape, None)
                region = region[(*lead, slice(first, first + n + k - 1))]
        return real_gram(float(weights) * gram, self.input_dtype)

    @property
    def dense_gram_cost(self) -> float:
        applications = 2 ** len(self.axes) if self.direct else 2
        explicit_rows = min(self._rows_cut_off, self.rows)
        return (
            1e5
            + applications * self._cost
            + self.columns * (explicit_rows * (2 + self.columns / 40) + 8 * self.columns)
        )


def _flat_corner(corner: Shape, shape: Shape) -> Array:
    """The flat positions, in an array of ``shape``, of the indices below ``corner`` on its leading axes."""
    positions = np.zeros(1, np.intp)
    for axis, count in enumerate(corner):
        positions = (positions[:, None] + np.arange(count) * math.prod(shape[axis + 1 :])).ravel()
    return positions


def _window_gram(padded: Array, kernel_shape: Shape, roots: Array | None) -> Array:
    """The Gram matrix of the reversed windows of ``padded``, each scaled by its entry of ``roots``."""
    columns, dtype = math.prod(kernel_shape), np.result_type(padded, float)
    gram = np.zeros((columns, columns), dtype)
    pending = [(sliding_window_view(padded, kernel_shape), roots)]
    while pending:
        windows, scales = pending.pop()
        grid = windows.shape[: padded.ndim]
        if math.prod(grid) > max(_BLOCK // columns, columns):
            axis = next(axis for axis, n in enumerate(grid) if n > 1)
            for part in (slice(grid[axis] // 2), slice(grid[axis] // 2, None)):
                index = (*(slice(None),) * axis, part)
                pending.append((windows[index], None if scales is None else scales[index]))
            continue
        shifted = np.moveaxis(windows, range(padded.ndim), range(padded.ndim, 2 * padded.ndim))
        block = np.multiply(shifted, 1.0 if scales is None else scales, dtype=dtype, order="C").reshape(columns, -1)
        gram += block.conj() @ block.T
    return gram[::-1, ::-1]
