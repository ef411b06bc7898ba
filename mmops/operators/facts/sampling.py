"""Recognise Fourier samples off the grid, with or without coil maps, and find their density by probing.

A point δ has samples a = A δ of one modulus in each coil. As AᴴA is Toeplitz, up to the coils' smooth weights,
A Aᴴ a is then a times the density of the samples about each: the weights of Ong, Uecker and Lustig, "Accelerating
non-Cartesian MRI reconstruction convergence using k-space preconditioning", with no need for the trajectory.
"""

import functools
import math
import weakref
from dataclasses import dataclass

import numpy as np
import scipy.fft

from mmops.arrays import Array, Shape, is_complex
from mmops.operators import build
from mmops.operators.base import LinearMap, Spectrum, Wrapper
from mmops.operators.primitives.blocks import Blocks
from mmops.operators.primitives.products import Product
from mmops.tuning import LEAST_DENSITY_SPREAD, SMALLEST_PROBED_GRID


@dataclass(frozen=True)
class Sampling:
    """Estimates, good for preconditioning only. ``spectrum`` is that of a circulant near AᴴA, if A acts on a grid."""

    density: Array
    spectrum: Spectrum | None


_found: weakref.WeakKeyDictionary[LinearMap, dict[Shape, Sampling | None]] = weakref.WeakKeyDictionary()


def uneven_sampling(linear: LinearMap, shape: Shape) -> Sampling | None:
    """None unless the map takes Fourier samples of very uneven density. It is applied three times, or once if not."""
    if not is_complex(linear.output_dtype) or linear.columns < SMALLEST_PROBED_GRID or not _may_interpolate(linear):
        return None
    known = _found.setdefault(linear, {})
    if shape not in known:
        known[shape] = _probe(linear, shape) or _behind_synthesis(linear)
    return known[shape]


def _may_interpolate(linear: LinearMap) -> bool:
    """Only an opaque operator or a stored matrix can leave the grid."""
    if isinstance(linear, Product | Blocks):
        return any(map(_may_interpolate, linear.factors if isinstance(linear, Product) else linear.parts))
    if isinstance(linear, Wrapper):
        return _may_interpolate(linear.inner)
    return linear.opaque or linear.explicit() is not None


def _behind_synthesis(linear: LinearMap) -> Sampling | None:
    """A S has the same density as A if S Sᴴ = c I, as for wavelets."""
    if not isinstance(linear, Product) or not (scale := linear.factors[-1].cogram_scale()):
        return None
    rest = functools.reduce(build.compose, linear.factors[:-1])
    found = uneven_sampling(rest, (rest.columns,))
    return found and Sampling(scale.value * found.density, None)


def _probe(linear: LinearMap, shape: Shape) -> Sampling | None:
    side = math.isqrt(linear.columns)
    grid = (side, side) if len(shape) == 1 and side * side == linear.columns else shape
    point = np.zeros(grid, linear.input_dtype)
    point[tuple(length // 2 for length in grid)] = 1
    samples = linear.forward(point.ravel())
    if len(grid) > 2 and np.count_nonzero(samples) < samples.size / 2:  # A stack of slices or frames.
        point[..., grid[-2] // 2, grid[-1] // 2] = 1
        samples = linear.forward(point.ravel())
    moduli = np.abs(samples)
    seen = moduli > 1e-3 * moduli.max()
    # Coils may vary slowest or fastest along the rows, so some short lag stays within one.
    lags = range(1, min(65, moduli.size // 2))
    head = moduli[:8192]
    if seen.mean() < 0.5 or not any(np.abs(head[k:] - head[:-k]).sum() < 0.05 * head.sum() for k in lags):
        return None
    response = linear.adjoint(samples)
    ratios = linear.forward(response)[seen] / samples[seen]
    sizes = np.abs(ratios).astype(float)
    least, typical, most = np.quantile(sizes, [0.1, 0.5, 0.999])
    if not (least > 0 and most > LEAST_DENSITY_SPREAD * typical and ratios.real.sum(dtype=float) > 0.7 * sizes.sum()):
        return None
    density = np.full(linear.rows, most)
    density[seen] = np.maximum(sizes, least)
    return Sampling(density, _circulant(response.reshape(grid)) if np.count_nonzero(point) == 1 else None)


def _circulant(response: Array) -> Spectrum:
    """Fejér's window keeps the spectrum of the Toeplitz matrix's central lags positive, and smooths its gaps."""
    for axis, length in enumerate(response.shape):
        window = 1 - np.abs(np.arange(length) - length // 2) / (length / 2)
        response = response * window.reshape(-1, *[1] * (response.ndim - 1 - axis))
    return Spectrum(response.shape, np.abs(scipy.fft.fftn(scipy.fft.ifftshift(response))).astype(float), False)
