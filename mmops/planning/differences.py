"""The null space of difference operators: the few directions that a smoothness prior leaves free."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from mmops.arrays import Array, Shape
from mmops.evidence import Evidence, Fact
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.operators.facts.probes import probe

# The farthest that a stencil of LᴴL may reach, which admits fourth differences.
REACH = 4
# The frequencies on each axis at which a stencil's symbol is read.
FREQUENCIES = 12
# A basis may have this many vectors, and this many entries in all unless it is a single vector.
MOST_VECTORS, MOST_ENTRIES = 64, 2**24


def null_basis(maps: Sequence[LinearMap], shape: Shape, eps: float) -> Fact[Array] | None:
    """Rows of unit length whose span holds every x that all the maps send to zero, or None if none are found.

    Opaque maps are tried last, with up to four applications each.
    """
    for linear in maps:
        if (found := _piecewise_constants(linear)) is not None:
            return found
    grids = (gram.shape for linear in maps if len(shape) == 1 and (gram := linear.gram_spectrum()))
    shape = max((shape, *(grid for grid in grids if math.prod(grid) == math.prod(shape))), key=len)
    known = [linear for linear in maps if not linear.opaque]
    found = _polynomials(known, shape, eps)
    return _polynomials(maps, shape, eps) if found is None and len(known) < len(maps) else found


def _fits(count: int, size: int) -> bool:
    return count == 1 or (count <= MOST_VECTORS and count * size <= MOST_ENTRIES)


def _piecewise_constants(linear: LinearMap) -> Fact[Array] | None:
    """First differences along the edges of a graph vanish just where x is constant on each connected component."""
    *outer, inner = build.factors_of(linear)
    size, stored = inner.columns, inner.explicit()
    if getattr(inner.unwrapped, "forward_differences", False):
        count, labels = 1, np.zeros(size, int)
    elif stored is not None and scipy.sparse.issparse(stored.matrix) and stored.matrix.shape[1] == size:
        matrix = scipy.sparse.csr_array(stored.matrix)
        first = matrix.indptr[:-1][np.diff(matrix.indptr) == 2]
        first = first[(matrix.data[first] == -matrix.data[first + 1]) & (matrix.data[first] != 0)]
        edges = np.ones(first.size), (matrix.indices[first], matrix.indices[first + 1])
        count, labels = scipy.sparse.csgraph.connected_components(scipy.sparse.coo_array(edges, (size, size)), False)
    else:
        return None
    gains = [factor.least_gain() for factor in outer]
    if not (all(gains) and _fits(count, size)):
        return None
    basis = (labels == np.arange(count)[:, None]) / np.sqrt(np.bincount(labels))[:, None]
    return Fact(basis, min((gain.evidence for gain in gains if gain), default=Evidence.PROVEN))


def _polynomials(maps: Sequence[LinearMap], shape: Shape, eps: float) -> Fact[Array] | None:
    """A stencil whose symbol has a zero of order p at ω annihilates exp(iωt) times the polynomials of degree below p.

    The edges of the grid are judged only by a count of the rows, so the result is an estimate.
    """
    found = [stencil for linear in maps if (stencil := _stencil(linear, shape, eps))]
    if not found or not np.any([seen for _, _, seen in found], axis=0).all():
        return None
    axes = [axis for axis in range(len(shape)) if any(offset[axis] for taps, _, _ in found for offset in taps)]
    if not 0 < len(axes) <= 4:
        return None
    wrapped = np.zeros((FREQUENCIES,) * len(axes), complex)
    for taps, _, _ in found:
        for offset, tap in taps.items():
            wrapped[tuple(offset[axis] for axis in axes)] += tap
    symbol = np.fft.fftn(wrapped).real
    zeros = np.argwhere(symbol <= 50 * eps * symbol.max())
    if not zeros.size or zeros[0].any() or (zeros % (FREQUENCIES // 2)).any():
        return None
    # Near zero the symbol is about sin(ω/2) to the power 2p.
    lines = [np.moveaxis(symbol, k, 0).reshape(FREQUENCIES, -1)[:, 0] for k in range(len(axes))]
    growth = 2 * math.log(2 * math.cos(math.pi / FREQUENCIES))
    orders = [max(round(math.log(line[2] / line[1]) / growth), 1) for line in lines]
    degrees = list(itertools.product(*map(range, orders)))
    if len(axes) > 1:  # The axes' terms may cancel, as in the Laplacian of s² − t².
        degrees += [tuple(p * (j == k) for j in range(len(axes))) for k, p in enumerate(orders) if p > 1]
    others = [axis for axis in range(len(shape)) if axis not in axes]
    count, size = len(zeros) * len(degrees) * math.prod(shape[axis] for axis in others), math.prod(shape)
    if not _fits(count, size) or sum(rows for _, rows, _ in found) + count < size:
        return None
    basis = []
    for zero, degree, place in itertools.product(zeros, degrees, np.ndindex(*(shape[axis] for axis in others))):
        factors = {axis: np.arange(shape[axis]) == index for axis, index in zip(others, place, strict=True)}
        for axis, frequency, power in zip(axes, zero, degree, strict=True):
            line = np.polynomial.Legendre.basis(power)(np.linspace(-1, 1, shape[axis]))
            line[1::2] *= -1 if frequency else 1
            factors[axis] = line / np.linalg.norm(line)
        basis.append(functools.reduce(np.multiply.outer, (factors[axis] for axis in range(len(shape)))).ravel())
    return Fact(np.array(basis), Evidence.ESTIMATED)


def _stencil(linear: LinearMap, shape: Shape, eps: float) -> tuple[dict[Shape, complex], int, Array] | None:
    """If LᴴL is a short stencil of sum zero inside the grid: its taps, L's nonzero rows and its nonzero columns."""
    centre, impulse = tuple(n // 2 for n in shape), np.zeros(shape, linear.input_dtype)
    impulse[centre] = 1
    response = linear.adjoint(linear.forward(impulse.reshape(-1))).reshape(shape)
    peak = abs(response[centre])
    places = np.argwhere(np.abs(response) > 100 * eps * peak)
    if not places.size or (reach := np.abs(places - centre).max(0)).max() > REACH or (2 * reach >= shape).any():
        return None
    taps = {tuple(place - centre): response[tuple(place)] / peak for place in places}
    if abs(sum(taps.values())) > 1000 * eps:
        return None
    vector = probe(linear.columns, linear.input_dtype)
    image = linear.forward(vector)
    back = linear.adjoint(image)

    def interior(array: Array, offset: Shape) -> Array:
        spans = tuple(slice(r - k, n - r - k) for n, r, k in zip(shape, reach, offset, strict=True))
        return array.reshape(shape)[spans]

    error = interior(back, (0,) * len(shape)) / peak
    for offset, tap in taps.items():
        error -= tap * interior(vector, offset)
    # One-sided differences at an edge reach one entry further in than the stencil does.
    error = error[tuple(slice(1, -1) if r and n > 2 else slice(None) for r, n in zip(reach, error.shape, strict=True))]
    if np.abs(error).max() > 1000 * eps:
        return None
    return taps, int(np.count_nonzero(image)), back != 0
