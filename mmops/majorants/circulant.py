"""A block's curvature as a circulant matrix, which the FFT inverts."""

import math

import numpy as np
import scipy.fft

from mmops.arrays import Array, is_complex, real_dtype
from mmops.kernels.threads import scipy_workers
from mmops.majorants.block import Block
from mmops.operators.base import Spectrum
from mmops.operators.facts.probing import probed_spectrum

# A smaller grid is nearly all edge.
SMALLEST_PROBED = 256


def block_spectrum(block: Block, blend: float, probing: bool = True) -> Spectrum | None:
    """The spectrum of Σ AᴴWA with each W replaced by its mean, if the operators share one grid."""
    if block.distributed:
        return None
    shape, exact = None, block.quadratic
    total: Array = np.zeros(())
    for state, linear in zip(block.terms, block.maps, strict=True):
        curvature = state.function.curvature(state.argument, blend)
        hessian = state.function.hessian()
        exact = exact and np.ptp(curvature) == 0 and hessian is not None and hessian[1] is None
        found = linear.gram_spectrum()
        if found is None and probing and linear.opaque and block.is_whole and not block.partners:
            found = probed_spectrum(linear, block.pieces[0].variable.shape) if block.size >= SMALLEST_PROBED else None
        if found is None or (found.values.size > 1 and shape not in (None, found.shape)):
            return None
        shape, exact = found.shape if found.values.size > 1 else shape, exact and found.exact
        total = total + np.mean(curvature) * found.values.squeeze(0 if found.values.shape == (1,) else ())
    if shape is None:
        return None
    total = total.reshape((1,) * (len(shape) - total.ndim) + total.shape)
    spectrum = Spectrum(shape, total, bool(exact))
    return spectrum if is_complex(block.dtype) else spectrum.real_part()


def transform_cost(size: int) -> float:
    """Roughly the nanoseconds of a real FFT and its inverse."""
    return 30_000 + 0.5 * size * math.log2(size + 1)


class CirculantInverse:
    """Multiplies by ``gains``, given on the whole frequency grid."""

    def __init__(self, block: Block, shape: tuple[int, ...], gains: Array) -> None:
        self.shape, self.complex = shape, is_complex(block.dtype)
        self.axes = [axis for axis, length in enumerate(gains.shape) if length > 1] or [len(shape) - 1]
        if not self.complex:
            gains = gains.take(range(gains.shape[self.axes[-1]] // 2 + 1), self.axes[-1])
        self.gains = gains.astype(real_dtype(block.dtype))
        self.workers = scipy_workers(transform_cost(block.size) / 4)

    def __call__(self, gradient: Array) -> Array:
        forward, inverse = (scipy.fft.fftn, scipy.fft.ifftn) if self.complex else (scipy.fft.rfftn, scipy.fft.irfftn)
        frequencies = forward(gradient.reshape(self.shape), axes=self.axes, workers=self.workers)
        frequencies *= self.gains
        lengths = [self.shape[axis] for axis in self.axes]
        result: Array = inverse(frequencies, lengths, self.axes, workers=self.workers, overwrite_x=True)
        return result.reshape(-1)
