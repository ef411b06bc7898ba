"""A block's curvature as a circulant matrix, which the FFT inverts."""

import math

import numpy as np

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


def transform_cost(size: int) -> float:
    """Roughly the nanoseconds of a real FFT and its inverse."""
    return 30_000 + 0.5 * size * math.log2(size + 1)
