"""Recognise the terms that generated passes can take: sums of norms of stencils, and simple entrywise terms."""

import math

import numpy as np

from mmops.arrays import Shape
from mmops.kernels.primal_dual import Norms, Separable
from mmops.majorants.local import LocalModel
from mmops.modelling.composite import CompositeTerm
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.operators.stencils import difference_shapes, stencil
from mmops.penalties.derived import Segment, Stacked
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox.entrywise import Entrywise
from mmops.penalties.prox.groups import Groups
from mmops.penalties.prox.profiles import L1
from mmops.penalties.prox.table import take
from mmops.tuning import MOST_TAPS


def stencil_terms(local: LocalModel) -> tuple[Shape, dict[CompositeTerm, Norms]]:
    """A grid for the block, and the terms that are sums of norms of stencils on it."""
    maps = {term: local.jacobian(term.form) for term in local.composite if _sums_norms(term.function)}
    for term, linear in maps.items() if len(maps) <= MOST_TAPS else ():
        shape = next(difference_shapes(linear), ())
        # A norm that runs over a leading axis, such as colour, makes bands of that axis.
        for grid in (shape[lead:] for lead in range(len(shape))):
            if norms(term, linear, grid):
                found = {other: own for other in maps if (own := norms(other, maps[other], grid))}
                if sum(len(own.taps) for own in found.values()) <= MOST_TAPS:
                    return grid, found
    return flat_grid(local.size), {}


def flat_grid(size: int) -> Shape:
    """Rows for threads to share, where no stencil gives a grid."""
    rows = next(rows for rows in range(min(max(size // 256, 1), 64), 0, -1) if size % rows == 0)
    return rows, size // rows


def norms(term: CompositeTerm, linear: LinearMap, grid: Shape) -> Norms | None:
    function, size = term.function, math.prod(grid)
    if not (isinstance(function, Entrywise | Groups) and _sums_norms(function)):
        return None
    before, length, after = function.shape if isinstance(function, Groups) else (1, 1, linear.rows)
    if after % size or not (taps := stencil(linear, grid)) or len({tap.row for tap in taps}) < linear.rows // size:
        return None
    groups = np.arange(linear.rows // size).reshape(before, length, -1).swapaxes(1, 2).reshape(-1, length).tolist()
    # The duals are kept in units of the weight only if their squares could leave the range of their precision.
    weight = 1.0 if 1e-9 < (top := float(np.max(function.table.weight))) < 1e9 else top
    radii = [take(function.table.weight, slice(g * size, (g + 1) * size)) / weight for g in range(len(groups))]
    offset = term.form.offset
    if offset is not None or np.any(function.table.centre):
        offset = np.broadcast_to((0 if offset is None else offset) - function.table.centre, linear.rows)
    return Norms(taps, groups, weight, radii, offset)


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


def _sums_norms(function: ProxEvaluator) -> bool:
    if not isinstance(function, Entrywise | Groups) or function.table.codes != (L1,) or function.table.bounded:
        return False
    return not (isinstance(function, Entrywise) and function.offset) and bool(np.any(function.table.weight))
