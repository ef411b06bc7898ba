"""A block's curvature as a circulant matrix, which the FFT inverts."""

import math

import numpy as np
import scipy.fft

from mmops.arrays import Array, is_complex
from mmops.majorants.local import LocalModel
from mmops.operators.base import Spectrum
from mmops.operators.facts.probing import probed_spectrum
from mmops.tuning import SMALLEST_PROBED_GRID


def block_spectrum(local: LocalModel, majorant_weight: float, probing: bool = True) -> Spectrum | None:
    """The spectrum of Σ LᴴWL with each W replaced by its mean, if the operators share one grid."""
    if local.block.distributed:
        return None
    probing = probing and local.block.is_whole and not local.cofactors and local.size >= SMALLEST_PROBED_GRID
    shape, exact = None, local.quadratic
    total: Array = np.zeros(())
    for state, linear in zip(local.terms, local.maps, strict=True):
        curvature = state.curvature(majorant_weight)
        hessian = state.function.hessian()
        exact = exact and np.ptp(curvature) == 0 and hessian is not None and hessian[1] is None
        found = linear.gram_spectrum()
        if found is None and probing:
            found = probed_spectrum(linear, local.block.pieces[0].variable.shape)
        if found is None or (found.values.size > 1 and shape not in (None, found.shape)):
            return None
        shape, exact = found.shape if found.values.size > 1 else shape, exact and found.exact
        total = total + np.mean(curvature) * found.values.squeeze(0 if found.values.shape == (1,) else ())
    if shape is None:
        return None
    total = total.reshape((1,) * (len(shape) - total.ndim) + total.shape)
    spectrum = Spectrum(shape, total, bool(exact))
    return spectrum if is_complex(local.dtype) else spectrum.real_part()


def cosine_spectrum(local: LocalModel, spectrum: Spectrum) -> Array | None:
    """The eigenvalues in the DCT-II basis of the same filter with reflecting edges, where those fit better.

    That needs a quadratic with no periodic term, and a filter that is symmetric along each axis.
    """
    if spectrum.exact or not local.quadratic or local.cofactors or local.opaque:
        return None
    if any((own := linear.gram_spectrum()) and own.exact and np.ptp(own.values) for linear in local.maps):
        return None
    return reflected_spectrum(spectrum.values.real)


def reflected_spectrum(values: Array) -> Array | None:
    """A circulant's eigenvalues as those of its filter in the DCT-II basis, if that is symmetric along each axis."""
    for axis in range(values.ndim):
        if np.abs(values - np.roll(np.flip(values, axis), 1, axis)).max() > 1e-5 * values.max():
            return None
    for axis, length in enumerate(values.shape):
        # The DCT's frequencies are the first half of those of a grid twice as long.
        taps = scipy.fft.ifft(values, axis=axis).real.take(range(length // 2 + 1), axis)
        counts = np.where(2 * np.arange(length // 2 + 1) % length, 2.0, 1.0)
        taps = np.moveaxis(np.moveaxis(taps, axis, -1) * counts, -1, axis)
        values = scipy.fft.rfft(taps, 2 * length, axis).real.take(range(length), axis)
    return np.asarray(np.maximum(values, 0))


def transform_cost(size: int) -> float:
    """Roughly the nanoseconds of a real FFT and its inverse."""
    return 30_000 + 0.5 * size * math.log2(size + 1)
