"""Fourier and cosine transforms."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from mmops.arrays import Array, Shape, Weights, complex_dtype, is_complex
from mmops.errors import ModelError
from mmops.evidence import Fact
from mmops.kernels.threads import scipy_workers
from mmops.operators.base import FourierLayout, LinearMap
from mmops.operators.primitives.filtering import transform_cost
from mmops.operators.primitives.numerics import store

# SciPy's names for a scaling of the transform, and for the same scaling of its inverse.
_SCALINGS = {"ortho": ("ortho", "ortho"), "none": ("backward", "forward"), "1/n": ("forward", "backward")}


def fourier(
    shape: Shape,
    axes: Sequence[int],
    lengths: Sequence[int],
    *,
    norm: str,
    real: bool,
    ifftshift_before: Sequence[bool],
    fftshift_after: Sequence[bool],
    input_dtype: DTypeLike,
) -> "Fourier":
    """pylops's ``FFT``, ``FFT2D`` and ``FFTND``, always with the true adjoint."""
    if norm not in _SCALINGS:
        raise ModelError(f"A Fourier transform's norm must be 'ortho', 'none' or '1/n', not {norm!r}.")
    if real and is_complex(input_dtype):
        raise ModelError("A Fourier transform with real=True needs a real input; take .real first.")
    return Fourier(shape, axes, lengths, norm, real, ifftshift_before, fftshift_after, input_dtype)


def cosine(shape: Shape, axes: Sequence[int] | None, kind: int, input_dtype: DTypeLike) -> "Cosine":
    """pylops's ``DCT``: the orthogonal cosine transform of type ``kind``."""
    return Cosine(shape, range(len(shape)) if axes is None else axes, kind, input_dtype)


class Fourier(LinearMap):
    """A shift, padding or truncation to ``lengths``, a transform along ``axes``, and another shift.

    With ``real``, the last of the axes keeps its nonnegative frequencies, and those that stand for a
    pair are scaled by √2. ``gain`` is the factor by which the transform itself scales squared norms.
    """

    def __init__(
        self,
        shape: Shape,
        axes: Sequence[int],
        lengths: Sequence[int],
        scaling: str,
        real: bool,
        ifftshift_before: Sequence[bool],
        fftshift_after: Sequence[bool],
        input_dtype: DTypeLike,
    ) -> None:
        self.shape, self.lengths = tuple(int(n) for n in shape), tuple(int(n) for n in lengths)
        self.axes, self.scaling, self.real = tuple(int(axis) % len(shape) for axis in axes), scaling, bool(real)
        self.ifftshift_before = tuple(map(bool, ifftshift_before))
        self.fftshift_after = tuple(map(bool, fftshift_after))
        self._before = [axis for axis, flag in zip(self.axes, self.ifftshift_before, strict=True) if flag]
        self._after = [axis for axis, flag in zip(self.axes, self.fftshift_after, strict=True) if flag]
        resized = dict(zip(self.axes, self.lengths, strict=True))
        self.grid = tuple(resized.get(axis, n) for axis, n in enumerate(self.shape))
        last = self.axes[-1]
        self.output_shape = tuple(n // 2 + 1 if real and axis == last else n for axis, n in enumerate(self.grid))
        self._paired = (*(slice(None),) * last, slice(1, (self.lengths[-1] + 1) // 2))
        self._kept = tuple(map(slice, map(min, self.shape, self.grid)))
        self._truncates = any(m < n for m, n in zip(self.grid, self.shape, strict=True))
        self._pads = any(m > n for m, n in zip(self.grid, self.shape, strict=True))
        self.gain = float(math.prod(self.lengths)) ** {"ortho": 0, "none": 1, "1/n": -1}[scaling]
        if self.grid == self.shape:
            shifted = tuple(self._after), tuple(self._before)
            self.fourier_layout = FourierLayout(self.shape, self.axes, *shifted, self.real, self.gain)
        self._cost = 1.15 * transform_cost(self.grid, self.axes, self.real)
        super().__init__(math.prod(self.output_shape), math.prod(self.shape), input_dtype, complex_dtype(input_dtype))

    def _transform(self, function: Callable[..., Array], x: Array, scaling: str) -> Array:
        # The entries of a column compete for the same cache sets when rows are a round number of bytes
        # apart. Working in a copy with slightly longer rows then saves a third of the time.
        crowded = is_complex(x.dtype) and min(self.axes) < x.ndim - 1 and x.shape[-1] * x.itemsize % 1024 == 0
        if crowded:
            roomy = np.empty((*x.shape[:-1], x.shape[-1] + 64 // x.itemsize), x.dtype)[..., : x.shape[-1]]
            roomy[...] = x
            x = roomy
        return function(x, self.lengths, self.axes, scaling, overwrite_x=crowded, workers=scipy_workers(self._cost / 2))

    def apply(self, x: Array, out: Array, add: bool) -> None:
        x = x.reshape(self.shape)
        if self._before:
            x = scipy.fft.ifftshift(x, self._before)
        y = self._transform(scipy.fft.rfftn if self.real else scipy.fft.fftn, x, _SCALINGS[self.scaling][0])
        if self.real:
            y[self._paired] *= math.sqrt(2)
        store(scipy.fft.fftshift(y, self._after) if self._after else y, out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        y = y.reshape(self.output_shape)
        if self._after:
            y = scipy.fft.ifftshift(y, self._after)
        if self.real:
            y = y.copy()
            y[self._paired] *= math.sqrt(0.5)
        x = self._transform(scipy.fft.irfftn if self.real else scipy.fft.ifftn, y, _SCALINGS[self.scaling][1])
        x = x[self._kept]
        if self._truncates:
            x = np.pad(x, [(0, n - m) for n, m in zip(self.shape, x.shape, strict=True)])
        store(scipy.fft.fftshift(x, self._before) if self._before else x, out, add)

    def describe(self) -> str:
        return f"{'real ' if self.real else ''}{len(self.axes)}-D FFT"

    @property
    def cost(self) -> float:
        return self._cost

    def norm(self) -> Fact[float]:
        return Fact(math.sqrt(self.gain), origin="Parseval's identity")

    def gram_scale(self) -> Fact[float] | None:
        return None if self._truncates else Fact(self.gain, origin="Parseval's identity")

    def cogram_scale(self) -> Fact[float] | None:
        return None if self._pads or not is_complex(self.input_dtype) else Fact(self.gain, origin="Parseval's identity")

    def gram_diagonal(self, weights: Weights) -> Weights:
        return self.gain * float(np.mean(weights))


class Cosine(LinearMap):
    """An orthogonal discrete cosine transform."""

    def __init__(self, shape: Shape, axes: Sequence[int], kind: int, input_dtype: DTypeLike) -> None:
        super().__init__(math.prod(shape), math.prod(shape), input_dtype, input_dtype)
        self.shape, self.axes, self.kind = tuple(shape), tuple(int(axis) % len(shape) for axis in axes), kind
        self._cost = 1.3 * transform_cost(self.shape, self.axes, not is_complex(input_dtype))

    def apply(self, x: Array, out: Array, add: bool) -> None:
        workers = scipy_workers(self._cost / 2)
        store(scipy.fft.dctn(x.reshape(self.shape), self.kind, None, self.axes, "ortho", workers=workers), out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        workers = scipy_workers(self._cost / 2)
        store(scipy.fft.idctn(y.reshape(self.shape), self.kind, None, self.axes, "ortho", workers=workers), out, add)

    def describe(self) -> str:
        return f"{len(self.axes)}-D cosine transform"

    @property
    def cost(self) -> float:
        return self._cost

    def norm(self) -> Fact[float]:
        return Fact(1.0, origin="an orthogonal transform")

    def gram_scale(self) -> Fact[float]:
        return self.norm()

    def cogram_scale(self) -> Fact[float]:
        return self.norm()
