"""Read a sparse matrix as a stencil, however it was written: by slices, rolls or Kronecker products."""

import math

import numpy as np

from mmops.arrays import Array, Shape
from mmops.kernels.stencils import Tap
from mmops.linalg.rows import Matrix
from mmops.tuning import LEAST_STENCIL_FILL, MOST_TAPS


def fills_bands(count: int, size: int) -> bool:
    """Whether this many groups could fill most of some bands of ``size`` points."""
    return count >= LEAST_STENCIL_FILL * size * math.ceil(count / size)


def stored_stencil(matrix: Matrix, groups: Shape, grid: Shape) -> tuple[list[Tap], Array] | None:
    """The taps of a real CSR matrix, and each group's place in a stack of bands on the grid.

    The rows have the shape ``groups``, and a group runs along its middle axis. Member m of a group in band b is in
    the taps' row b × length + m. A place that no group takes has zero coefficients.
    """
    (before, _, after), size = groups, math.prod(grid)
    counts = np.diff(matrix.indptr)
    candidates = [np.arange(before * after)] * (before * after % size == 0)
    if counts.all():
        # A group stands at its first column, and a new band begins wherever that steps back.
        points = (matrix.indices[matrix.indptr[:-1]] % size).reshape(groups).min(axis=1).ravel()
        candidates.append(points + size * np.concatenate([[0], np.cumsum(np.diff(points) <= 0)]))
    for places in candidates:
        if places.size >= LEAST_STENCIL_FILL * size * (places[-1] // size + 1):
            rows = member_places(places, groups, size).repeat(counts)
            if taps := _taps(rows, matrix.indices, matrix.data, grid):
                return taps, places
    return None


def member_places(places: Array, groups: Shape, size: int) -> Array:
    """The place of each row in the stack of the taps' rows."""
    before, length, after = groups
    first = (places + places // size * ((length - 1) * size)).reshape(before, 1, after)
    return np.ravel(first + size * np.arange(length)[:, None])


def _taps(rows: Array, columns: Array, values: Array, grid: Shape) -> list[Tap] | None:
    size, doubled = math.prod(grid), [2 * n for n in grid]
    # On a grid twice as long, the difference of two flat positions tells the shift along every axis.
    wide = np.ravel_multi_index(np.indices(grid, sparse=True), doubled).ravel()
    (row_bands, points), (column_bands, sources) = np.divmod(rows, size), np.divmod(columns, size)
    keys = (row_bands * MOST_TAPS + column_bands) * (2 * math.prod(doubled)) + wide[sources] - wide[points]
    taps: list[Tap] = []
    left = np.ones(keys.size, bool)
    while left[first := int(left.argmax())]:
        if len(taps) == MOST_TAPS:
            return None
        own, coefficient = np.flatnonzero(keys == keys[first]), np.zeros(size)
        coefficient[points[own]], left[own] = values[own], False
        shift = np.subtract(np.unravel_index(sources[first], grid), np.unravel_index(points[first], grid)).tolist()
        taps.append(Tap(int(row_bands[first]), int(column_bands[first]), tuple(shift), _compact(coefficient, grid)))
    return taps


def _compact(flat: Array, grid: Shape) -> Array:
    """The values on the grid, with length one along each axis on which they are constant."""
    values = flat.reshape(grid)
    for axis in range(len(grid)):
        if (values == (first := values.take([0], axis))).all():
            values = first
    return values
