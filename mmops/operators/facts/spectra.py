"""Arithmetic on the spectra of circulant matrices."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from mmops.arrays import Array, is_complex
from mmops.operators.base import FourierLayout, LinearMap, Spectrum
from mmops.operators.facts.bounds import every


def constant(value: complex | Array, size: int) -> Spectrum:
    """The spectrum of a multiple of the identity."""
    return Spectrum((size,), np.reshape(value, 1), True)


def merge(spectra: Iterable[Spectrum | None], rule: Callable[[Array, Array], Array]) -> Spectrum | None:
    """Add or multiply spectra, if all are known and lie on one grid."""
    known = every(spectra)
    if not known:
        return None
    grids = {found.shape for found in known if found.values.size > 1}
    if len(grids) > 1:
        return None
    shape = grids.pop() if grids else max((found.shape for found in known), key=len)
    values = None
    for found in known:
        own = found.values if found.values.size > 1 else found.values.reshape((1,) * len(shape))
        values = own if values is None else rule(values, own)
    return Spectrum(shape, np.asarray(values), all(found.exact for found in known))


def of_multiplier(layout: FourierLayout, multiplier: Array) -> Spectrum:
    """The spectrum of Fᴴ Diag(multiplier) F."""
    last, length = layout.axes[-1], layout.shape[layout.axes[-1]]
    shape = tuple(n // 2 + 1 if layout.half and axis == last else n for axis, n in enumerate(layout.shape))
    values, exact = multiplier.reshape(shape), True
    if others := tuple(axis for axis in range(len(shape)) if axis not in layout.axes):
        first = values[tuple(slice(1) if axis in others else slice(None) for axis in range(len(shape)))]
        exact = bool((values == first).all())
        values = first if exact else values.mean(others, keepdims=True)
    if layout.centred:
        values = np.fft.ifftshift(values, layout.centred)
    values = values * layout.scale
    if not layout.half:
        return Spectrum(layout.shape, values, exact)
    # Each frequency strictly inside the half spectrum also stands for its mirror image.
    np.moveaxis(values, last, 0)[1 : (length + 1) // 2] *= 2
    padding = [(0, length - n if axis == last else 0) for axis, n in enumerate(values.shape)]
    return Spectrum(layout.shape, np.pad(values, padding), exact).real_part()


def weighted_gram(linear: LinearMap, weights: float | Array) -> Spectrum | None:
    """The spectrum of AᴴWA: exact after a Fourier transform, and otherwise that for the mean weight."""
    if not np.size(weights):
        return None
    if linear.fourier_layout and np.ndim(weights):
        gram = of_multiplier(linear.fourier_layout, np.asarray(weights))
        return gram if is_complex(linear.input_dtype) else gram.real_part()
    found = linear.gram_spectrum()
    if found is None or math.prod(found.shape) != linear.columns:
        return None
    return Spectrum(found.shape, found.values * float(np.mean(weights)), found.exact and bool(np.ptp(weights) == 0))
