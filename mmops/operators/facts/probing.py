"""Estimate a circulant approximation of AᴴA from an opaque operator's impulse response."""

import weakref

import numpy as np
import scipy.fft

from mmops.arrays import Shape, as_real
from mmops.operators.base import LinearMap, Spectrum
from mmops.operators.facts.sampling import uneven_sampling

# The largest relative error of the circulant on white noise. It allows for boundary effects.
MISFIT = 0.4

_found: weakref.WeakKeyDictionary[LinearMap, dict[Shape, Spectrum | None]] = weakref.WeakKeyDictionary()


def probed_spectrum(linear: LinearMap, shape: Shape) -> Spectrum | None:
    """An estimate of the spectrum of AᴴA on a grid, from its impulse response. This applies A and Aᴴ twice."""
    if (sampling := uneven_sampling(linear, shape)) and sampling.spectrum:
        return sampling.spectrum
    if not linear.opaque:
        return None
    known = _found.setdefault(linear, {})
    if shape not in known:
        known[shape] = _probe(linear, shape)
    return known[shape]


def _probe(linear: LinearMap, shape: Shape) -> Spectrum | None:
    point = np.zeros(shape, linear.input_dtype)
    point[tuple(length // 2 for length in shape)] = 1
    response = linear.adjoint(linear.forward(point.ravel())).reshape(shape)
    values = np.abs(scipy.fft.fftn(scipy.fft.ifftshift(response))).astype(float)
    if not 0 < values.max() < np.inf:
        return None
    noise = np.empty(linear.columns, linear.input_dtype)
    as_real(noise)[:] = np.random.default_rng(0).standard_normal(as_real(noise).size)
    true = linear.adjoint(linear.forward(noise)).reshape(shape) / values.max()
    predicted = scipy.fft.ifftn(values / values.max() * scipy.fft.fftn(noise.reshape(shape)))
    return Spectrum(shape, values, False) if np.linalg.norm(true - predicted) <= MISFIT * np.linalg.norm(true) else None
