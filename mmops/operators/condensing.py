"""Assemble a sum or stack of many small maps into one stored matrix, so that applying it takes one call."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from mmops.arrays import Array
from mmops.operators.base import LinearMap
from mmops.operators.primitives import blocks, entrywise, indexing, products
from mmops.operators.primitives.matrix import Matrix, matrix

FEWEST_PARTS = 32
# Above this many entries, a part's arithmetic outweighs the overhead of calling it.
_MOST_ENTRIES = 4096


class Entries(NamedTuple):
    """A matrix in coordinate (COO) format. Duplicate entries add up."""

    rows: Array
    columns: Array
    values: Array


def condensed(whole: blocks.Blocks) -> list[LinearMap]:
    """The same map as factors: a matrix or a scaled gather, if all its parts are small and explicit."""
    found = _entries(whole)
    if found is None or not found.values.size:
        return [whole]
    dtype, shape = whole.input_dtype, (whole.rows, whole.columns)
    values = found.values if found.values.imag.any() else found.values.real
    stored = scipy.sparse.csr_array((values, (found.rows, found.columns)), shape)
    if (np.diff(stored.indptr) == 1).all():
        return [
            entrywise.diagonal(stored.data, whole.rows, dtype),
            indexing.gather(stored.indices, whole.columns, dtype),
        ]
    return [matrix(stored.toarray() if 2 * stored.nnz > whole.rows * whole.columns else stored, dtype, False)]


def _entries(linear: LinearMap) -> Entries | None:
    if linear.input_dtype != linear.output_dtype:
        return None
    if isinstance(linear, blocks.Blocks):
        return _block_entries(linear)
    if isinstance(linear, products.Product):
        found = _entries(linear.factors[-1])
        for factor in linear.factors[-2::-1]:
            outer = found and _entries(factor)
            found = _product_entries(outer, found) if outer and found else None
        return found
    if isinstance(linear, entrywise.Zero):
        return Entries(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))
    if isinstance(linear, entrywise.Diagonal) and linear.rows <= _MOST_ENTRIES:
        return Entries(np.arange(linear.rows), np.arange(linear.rows), np.full(linear.rows, linear.values))
    if isinstance(linear, indexing.Move) and (count := linear.places.count) <= _MOST_ENTRIES:
        ends = np.arange(count), linear.places.index
        rows, columns = ends if isinstance(linear, indexing.Gather) else ends[::-1]
        return Entries(rows, columns, np.ones(count))
    if isinstance(linear, Matrix) and linear.batch == 1 and linear.matrix.size <= _MOST_ENTRIES:
        if scipy.sparse.issparse(linear.matrix):
            stored = linear.matrix.tocoo()
            return Entries(stored.row.astype(np.intp), stored.col.astype(np.intp), stored.data)
        rows, columns = linear.matrix.nonzero()
        return Entries(rows, columns, linear.matrix[rows, columns])
    return None


def _block_entries(whole: blocks.Blocks) -> Entries | None:
    pieces = []
    for part, rows, columns in zip(whole.parts, whole.row_spans, whole.column_spans, strict=True):
        if (found := _entries(part)) is None:
            return None
        pieces.append((found.rows + rows.start, found.columns + columns.start, found.values))
    return Entries(*map(np.concatenate, zip(*pieces, strict=True)))


def _product_entries(outer: Entries, inner: Entries) -> Entries | None:
    """The matrix product ``outer`` ``inner``, in coordinate format."""
    order = inner.rows.argsort(kind="stable")
    rows = inner.rows[order]
    starts = rows.searchsorted(outer.columns)
    counts = rows.searchsorted(outer.columns, "right") - starts
    if (total := counts.sum()) > _MOST_ENTRIES:
        return None
    left = np.arange(counts.size).repeat(counts)
    right = order[np.arange(total) + (starts + counts - counts.cumsum())[left]]
    return Entries(outer.rows[left], inner.columns[right], outer.values[left] * inner.values[right])
