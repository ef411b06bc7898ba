"""Recognise the terms that generated passes can take: sums of norms of stencils, and simple entrywise terms."""

import itertools
import math

import numpy as np

from mmops import tuning
from mmops.arrays import Array, Shape, is_complex
from mmops.kernels.primal_dual import Norms, Separable
from mmops.kernels.stencils import Tap
from mmops.linalg.rows import as_csr
from mmops.majorants.factored import matrix_of
from mmops.majorants.local import LocalModel
from mmops.modelling.composite import CompositeTerm
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.operators.facts.assembly import outline
from mmops.operators.patterns import fills_bands, member_places, stored_stencil
from mmops.operators.stencils import difference_shapes, stencil
from mmops.penalties.derived import Segment, Stacked
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox.entrywise import Entrywise
from mmops.penalties.prox.groups import Groups
from mmops.penalties.prox.profiles import L1
from mmops.penalties.prox.table import take
from mmops.tuning import MOST_STORED_TAPS, MOST_TAPS


def stencil_terms(local: LocalModel) -> tuple[Shape, dict[CompositeTerm, Norms]]:
    """A grid for the block, and the terms that are sums of norms of stencils on it."""
    maps = {term: local.jacobian(term.form) for term in local.composite if sums_norms(term.function)}

    def read(term: CompositeTerm, grid: Shape) -> Norms | None:
        return norms(term, maps[term], grid) or stored_norms(local, term, maps[term], grid)

    shapes = [own for linear in maps.values() for own in itertools.islice(difference_shapes(linear), 1)]
    shapes += [piece.variable.shape for piece in local.block.pieces[:1] if piece.index is None]
    # A norm that runs over a leading axis, such as colour, makes bands of that axis.
    grids = dict.fromkeys(own[lead:] for own in shapes for lead in range(len(own)))
    for grid in grids if len(maps) <= MOST_TAPS else ():
        found = {term: own for term in maps if (own := read(term, grid))}
        taps = [tap for own in found.values() for tap in own.taps]
        if len(taps) <= MOST_TAPS and any(any(tap.shift) for tap in taps):
            return grid, found
    return flat_grid(local.size), {}


def flat_grid(size: int) -> Shape:
    """Rows for threads to share, where no stencil gives a grid."""
    rows = next(rows for rows in range(min(max(size // 256, 1), 64), 0, -1) if size % rows == 0)
    return rows, size // rows


def norms(term: CompositeTerm, linear: LinearMap, grid: Shape) -> Norms | None:
    """The term on the grid, if the map's structure shows it to be a stencil there."""
    size, (before, length, after) = math.prod(grid), group_shape(term)
    if not sums_norms(term.function) or after % size:
        return None
    if not (taps := stencil(linear, grid)) or len({tap.row for tap in taps}) < linear.rows // size:
        return None
    groups = np.arange(linear.rows // size).reshape(before, length, -1).swapaxes(1, 2).reshape(-1, length).tolist()
    return placed_norms(term, taps, groups, size)


def stored_norms(local: LocalModel, term: CompositeTerm, linear: LinearMap, grid: Shape) -> Norms | None:
    """The term on the grid, if the map has few entries and they show it to be a stencil there."""
    size, shape = math.prod(grid), group_shape(term)
    if local.comm.size > 1 or size < tuning.SMALLEST_SPLITTING or linear.input_dtype != linear.output_dtype:
        return None
    if linear.columns % size or linear.columns > MOST_TAPS * size or not fills_bands(shape[0] * shape[2], size):
        return None
    if outline(linear).entries > min(MOST_STORED_TAPS * linear.rows, MOST_TAPS * size):
        return None
    matrix = as_csr(matrix_of(local, term.label, linear))
    if is_complex(linear.input_dtype):
        whole, matrix = matrix, matrix[::2, ::2]
        if whole.nnz != 2 * matrix.nnz or (whole[1::2, 1::2] != matrix).nnz:
            return None
    if not matrix.nnz or (found := stored_stencil(matrix, shape, grid)) is None:
        return None
    taps, places = found
    groups = np.arange((places[-1] // size + 1) * shape[1]).reshape(-1, shape[1])
    return (
        placed_norms(term, taps, groups.tolist(), size, places) if len({t.row for t in taps}) == groups.size else None
    )


def placed_norms(
    term: CompositeTerm, taps: list[Tap], groups: list[list[int]], size: int, places: Array | None = None
) -> Norms:
    """``places`` says where each of the term's groups stands, unless they fill the bands in their own order."""
    assert isinstance(term.function, Entrywise | Groups)
    table, offset = term.function.table, term.form.offset
    rows = None if places is None else member_places(places, group_shape(term), size)
    radii = table.weight
    if places is not None and np.ndim(radii):
        radii = np.zeros(len(groups) * size)
        radii[places] = table.weight
    # The duals are kept in units of the weight only if their squares could leave the range of their precision.
    weight = 1.0 if 1e-9 < (top := float(np.max(radii))) < 1e9 else top
    if offset is not None or np.any(table.centre):
        given = (0 if offset is None else offset) - table.centre
        offset = np.zeros(np.size(groups) * size, term.form.dtype)
        offset[slice(None) if rows is None else rows] = given
    own = [take(radii, slice(g * size, (g + 1) * size)) / weight for g in range(len(groups))]
    return Norms(taps, groups, weight, own, offset, rows)


def group_shape(term: CompositeTerm) -> Shape:
    """The shape of the term's rows in which each norm runs along the middle axis."""
    return term.function.shape if isinstance(term.function, Groups) else (1, 1, term.form.size)


def bare_norms(term: CompositeTerm) -> tuple[Shape, Norms] | None:
    """A grid, and the term on it without its operator."""
    function, form = term.function, term.form
    if isinstance(function, Groups) and function.shape[0] > 1:
        return None
    grid = flat_grid(function.shape[2] if isinstance(function, Groups) else form.size)
    found = norms(term, build.identity(form.size, form.dtype), grid)
    return (grid, found) if found is not None and found.weight == 1 else None


def separable_parts(local: LocalModel, size: int) -> list[Separable] | None:
    """R on each band of ``size`` entries, if it is made of bounds and absolute values."""
    prox, parts = local.prox, [Separable()] * (local.size // size)
    if prox is None:
        return parts
    for segment in prox.segments if isinstance(prox, Stacked) else [Segment(slice(0, local.size), prox)]:
        function, (start, stop, _) = segment.function, segment.entries.indices(local.size)
        if not isinstance(function, Entrywise) or function.table.codes not in ((), (L1,)) or segment.real:
            return None
        if start % size or stop % size:
            return None
        table = function.table
        for at in range(0, stop - start, size):
            columns = (table.weight, table.centre, table.lower, table.upper)
            parts[(start + at) // size] = Separable(*(take(column, slice(at, at + size)) for column in columns))
    return parts


def sums_norms(function: ProxEvaluator) -> bool:
    if not isinstance(function, Entrywise | Groups) or function.table.codes != (L1,) or function.table.bounded:
        return False
    return not (isinstance(function, Entrywise) and function.offset) and bool(np.any(function.table.weight))
