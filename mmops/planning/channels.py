"""Lay out a block whose last axis holds channels, such as colour, so that generated passes can take its norms."""

import math

import numpy as np

from mmops.arrays import Array, Shape, positions
from mmops.kernels.primal_dual import Norms
from mmops.kernels.stencils import Tap
from mmops.majorants.block import Piece
from mmops.majorants.local import LocalModel
from mmops.modelling.composite import CompositeTerm
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.operators.patterns import member_places
from mmops.operators.primitives.indexing import Gather
from mmops.operators.primitives.products import Product
from mmops.operators.stencils import stencil
from mmops.penalties.prox.entrywise import Entrywise
from mmops.planning.stencil_terms import group_shape, placed_norms, stored_norms, sums_norms
from mmops.tuning import MOST_CHANNELS, MOST_TAPS


def with_channels_first(local: LocalModel) -> tuple[LocalModel, Shape, dict[CompositeTerm, Norms]] | None:
    """The block with a band for each channel, its grid, and the terms that are norms of stencils there, if any."""
    variables, separable = list(local.block.places), local.point.model.separable
    shape = min((variable.shape for variable in variables), key=len)
    if len(shape) < 2 or shape[-1] > MOST_CHANNELS or any(v.shape[-len(shape) :] != shape for v in variables):
        return None
    if any(not isinstance(separable[v], Entrywise) for v in variables if v in separable):
        return None
    grid, size = shape[:-1], math.prod(shape[:-1])
    planar = LocalModel(local.point, [Piece(v, _transposed(v.size, size, shape[-1])) for v in variables])
    found = {}
    for term in (term for term in local.composite if sums_norms(term.function)):
        own = _by_channel(term, local.jacobian(term.form), shape)
        if own := own or stored_norms(planar, term, planar.jacobian(term.form), grid):
            found[term] = own
    taps = [tap for own in found.values() for tap in own.taps]
    return (planar, grid, found) if len(taps) <= MOST_TAPS and any(any(tap.shift) for tap in taps) else None


def _transposed(count: int, rows: int, columns: int) -> Array:
    """The flat positions of a stack of matrices with ``count`` entries in all, once each is transposed."""
    return positions((count // (rows * columns), rows, columns)).swapaxes(1, 2).ravel()


def _by_channel(term: CompositeTerm, linear: LinearMap, shape: Shape) -> Norms | None:
    """The term on the bands, if its map is a stencil within each channel whose rows may then be regrouped."""
    size, channels, groups = math.prod(shape[:-1]), shape[-1], group_shape(term)
    chosen: Array | slice = slice(None)
    if isinstance(linear, Product) and isinstance(linear.factors[0], Gather):
        chosen, linear = linear.factors[0].places.index, build.product(linear.factors[1:])
    if linear.rows != term.form.size or not (taps := stencil(linear, shape)) or any(tap.shift[-1] for tap in taps):
        return None
    places = np.arange(groups[0] * groups[2])
    if places.size % size or len({tap.row for tap in taps}) * size * channels < linear.rows:
        return None
    if not np.array_equal(_transposed(linear.rows, channels, size)[chosen], member_places(places, groups, size)):
        return None
    split = [
        Tap(row * channels + c, column * channels + c, shift[:-1], coefficient[..., c % coefficient.shape[-1]])
        for row, column, shift, coefficient in taps
        for c in range(channels)
    ]
    return placed_norms(term, split, positions((places.size // size, groups[1])).tolist(), size, places)
