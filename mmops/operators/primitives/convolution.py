"""Convolution with a known kernel, and the bounds that follow from the kernel."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from mmops.arrays import Array, Shape, Weights, is_complex, real_dtype
from mmops.errors import ModelError
from mmops.evidence import Fact
from mmops.operators.base import LinearMap, Spectrum
from mmops.operators.primitives.filtering import Algorithm, Filter, cheapest_algorithm
from mmops.operators.primitives.numerics import coefficient_dtype, product_dtype, rounding, store


def convolution(shape: Shape, kernel: Array, boundary: str, input_dtype: DTypeLike, compiled: bool) -> "Convolution":
    """The map out[i] = Σₖ kernel[k] x[i + kernel.shape // 2 − k], with x zero or periodic beyond its ends."""
    periodic = check_convolution(shape, kernel.shape, boundary)
    shape = tuple(int(n) for n in shape)
    taps, origin = kernel.astype(coefficient_dtype(input_dtype, kernel.dtype)), [k // 2 for k in kernel.shape]
    for axis, n in enumerate(shape):
        taps, origin[axis] = _shorten(taps, axis, origin[axis], n, periodic)
    dtype = product_dtype(input_dtype, kernel.dtype)
    return Convolution(Filter(shape, taps, tuple(origin), periodic, dtype), input_dtype, compiled)


def check_convolution(shape: Shape, kernel_shape: Shape, boundary: str) -> bool:
    """Refuse a convolution that makes no sense, and say whether it is periodic."""
    if boundary not in ("zero", "periodic"):
        raise ModelError(f"A convolution's boundary must be 'zero' or 'periodic', not {boundary!r}.")
    if len(kernel_shape) != len(shape) or min((*shape, *kernel_shape), default=0) < 1:
        raise ModelError(
            f"A kernel of shape {kernel_shape} cannot filter an array of shape {shape}. Neither may be empty, and "
            "they need the same number of axes: give the kernel length 1 along the axes to leave alone."
        )
    return boundary == "periodic"


def _shorten(taps: Array, axis: int, origin: int, length: int, periodic: bool) -> tuple[Array, int]:
    """Along one axis, fold or drop the taps that reach past the signal, and drop zeros at the ends."""
    taps = taps.swapaxes(0, axis)
    if periodic and len(taps) > length:
        folded = np.zeros((length, *taps.shape[1:]), taps.dtype)
        np.add.at(folded, (np.arange(len(taps)) - origin + length // 2) % length, taps)
        taps, origin = folded, length // 2
    used = np.flatnonzero(taps.reshape(len(taps), -1).any(axis=1))
    used = used[np.abs(used - origin) < length]
    first, last = (int(used[0]), int(used[-1])) if used.size else (origin, origin)
    return taps[first : last + 1].swapaxes(0, axis), origin - first


class Convolution(LinearMap):
    """A convolution, applied by the algorithm with the lowest modelled cost."""

    def __init__(self, filter: Filter, input_dtype: DTypeLike, compiled: bool) -> None:
        size = math.prod(filter.shape)
        super().__init__(size, size, input_dtype, filter.dtype)
        self.filter, self.shape, self.compiled = filter, filter.shape, compiled

    @cached_property
    def algorithm(self) -> Algorithm:
        return cheapest_algorithm(self.filter, self.compiled)

    @cached_property
    def adjoint_algorithm(self) -> Algorithm:
        return cheapest_algorithm(self.filter.adjoint(), self.compiled)

    def apply(self, x: Array, out: Array, add: bool) -> None:
        self.algorithm.run(x.astype(self.output_dtype, copy=False), out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        if self.input_dtype == self.output_dtype:
            self.adjoint_algorithm.run(y, out, add)
        else:
            image = np.empty_like(y)
            self.adjoint_algorithm.run(y, image, False)
            store(image, out, add)

    def describe(self) -> str:
        size = "×".join(map(str, self.filter.taps.shape)) + ("-tap" if len(self.shape) == 1 else "")
        return f"{self.algorithm.name} {size}{' periodic' if self.filter.periodic else ''} convolution"

    @property
    def cost(self) -> float:
        return self.algorithm.cost

    def _with_real_taps(self, taps: Array) -> "Convolution":
        dtype, filter = real_dtype(self.input_dtype), self.filter
        return Convolution(Filter(self.shape, taps, filter.origin, filter.periodic, dtype), dtype, self.compiled)

    @cached_property
    def _l1_norm(self) -> float:
        return float(np.abs(self.filter.taps).sum(dtype=float))

    @cached_property
    def _norm(self) -> Fact[float]:
        filter, taps = self.filter, self.filter.taps
        if not is_complex(taps.dtype) and (taps.min() >= 0 or taps.max() <= 0):
            return Fact(self._l1_norm, origin="the sum of the kernel")
        # A trigonometric polynomial with k terms exceeds its largest value on m even points by a factor of
        # at most 1 / cos(π (k − 1) / 2m), so a short kernel needs no transform at the signal's size.
        grid, excess = list(filter.circulant_grid()), 1.0
        for axis in filter.axes:
            points = 2 ** math.ceil(math.log2(taps.shape[axis] * (32 if len(filter.axes) == 1 else 8)))
            if points < grid[axis]:
                grid[axis], excess = points, excess / math.cos(math.pi * (taps.shape[axis] - 1) / (2 * points))
        peak = float(np.abs(filter.response(tuple(grid), half=not is_complex(taps.dtype))).max())
        bound = min(peak * excess + rounding(float) * self._l1_norm, self._l1_norm)
        return Fact(bound, origin="the kernel's frequency response")

    def norm(self) -> Fact[float]:
        return self._norm

    def least_gain(self) -> Fact[float] | None:
        if not self._circulant:
            return None
        gain = float(np.abs(self._response).min()) - rounding(self.input_dtype) * self._l1_norm
        return Fact(gain, origin="the kernel's frequency response") if gain > 0 else None

    def gram_scale(self) -> Fact[float] | None:
        return Fact(self._l1_norm**2, origin="a single tap") if self._circulant and self.filter.taps.size == 1 else None

    def cogram_scale(self) -> Fact[float] | None:
        return self.gram_scale() if self.input_dtype == self.output_dtype else None

    def nonnegative(self) -> Fact[bool] | None:
        if is_complex(self.output_dtype) or self.filter.taps.min() < 0:
            return None
        return Fact(True, origin="a nonnegative kernel")

    @cached_property
    def _moduli(self) -> "Convolution":
        return self._with_real_taps(np.abs(self.filter.taps))

    @cached_property
    def _squares(self) -> "Convolution":
        return self._with_real_taps(np.abs(self.filter.taps) ** 2)

    def magnitude(self) -> Fact[LinearMap]:
        return Fact(self if self.nonnegative() else self._moduli, origin="the kernel's moduli")

    def majorant(self, weights: Weights) -> Fact[Weights] | None:
        if np.ndim(weights) == 0:
            return Fact(float(weights) * self._norm.value**2, origin=self._norm.origin)
        return super().majorant(weights)

    def gram_diagonal(self, weights: Weights) -> Weights:
        if np.ndim(weights) == 0:
            return float(weights) * float(np.square(np.abs(self.filter.taps), dtype=float).sum())
        return np.maximum(self._squares.adjoint(np.ascontiguousarray(weights, self._squares.output_dtype)), 0)

    @property
    def _circulant(self) -> bool:
        return self.filter.periodic or not self.filter.axes

    @cached_property
    def _response(self) -> Array:
        return self.filter.response(self.shape) if self.filter.periodic else self._wrapped().response(self.shape)

    def _wrapped(self) -> Filter:
        """The filter with its taps folded onto the signal's grid."""
        taps, origin = self.filter.taps, list(self.filter.origin)
        for axis, n in enumerate(self.shape):
            if taps.shape[axis] > n:
                taps, origin[axis] = _shorten(taps, axis, origin[axis], n, periodic=True)
        return self.filter.with_taps(taps, tuple(origin))

    def spectrum(self) -> Spectrum:
        return Spectrum(self.shape, self._response, self._circulant)
