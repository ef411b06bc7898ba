"""Recognise a projector: a nonnegative matrix whose rows come in views, each of which covers the unknowns alike."""

import math
from collections import deque
from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Array
from mmops.operators.base import LinearMap
from mmops.tuning import FEWEST_VIEWS, MOST_SORTED_VIEWS, SMALLEST_PROJECTOR, VIEW_MISMATCH

# A view has at least half an entry and at most this many in a typical column.
_THICKEST_VIEW = 8
# Two views are compared on this many columns, which tells their mismatch to a few hundredths of itself.
_SAMPLED_COLUMNS = 2048


def view_length(linear: LinearMap) -> int | None:
    """The number of rows in a view, if the map is a stored sparse projector. It reads only a few views."""
    stored = linear.explicit()
    if stored is None or stored.before * stored.after > 1 or not scipy.sparse.issparse(matrix := stored.matrix):
        return None
    rows, columns = matrix.shape
    if matrix.nnz < max(SMALLEST_PROJECTOR, FEWEST_VIEWS * columns / 2) or not linear.nonnegative():
        return None
    counts = np.arange(max(FEWEST_VIEWS, matrix.nnz // (_THICKEST_VIEW * columns)), 2 * matrix.nnz // columns + 1)
    lengths = (rows // counts[rows % counts == 0]).tolist()
    if not lengths:
        return None
    head = _sampled_head(matrix, 2 * lengths[0])
    found = {n: mismatch for n in lengths if (mismatch := _mismatch(head, n)) <= VIEW_MISMATCH}
    # Longer runs of rows agree better by averaging alone.
    return min(found, key=lambda n: (found[n] + 0.01) * n, default=None)


def view_order(matrix: Any, length: int) -> Array:
    """The views of a CSR projector in the order of their angles, or as they are stored if that cannot be told.

    The nearer two angles are, the longer their central rays overlap. A chain grows at whichever end overlaps more.
    """
    stored = np.arange(count := matrix.shape[0] // length)
    if count > MOST_SORTED_VIEWS:
        return stored
    rays = matrix[stored * length + length // 2]
    overlaps = (rays @ rays.T).toarray()
    lengths = np.sqrt(overlaps.diagonal()) + np.finfo(overlaps.dtype).tiny ** 0.5
    overlaps /= np.outer(lengths, lengths)
    chain, unused = deque([0]), overlaps.copy()
    unused[:, 0] = -1
    for _ in range(count - 1):
        end, view = divmod(int(unused[[chain[-1], chain[0]]].argmax()), count)
        (chain.appendleft if end else chain.append)(view)
        unused[:, view] = -1
    found = np.array(chain)
    own, given = (overlaps[order[:-1], order[1:]].sum() for order in (found, stored))
    return found if own > 1.05 * given else stored


def _sampled_head(matrix: Any, rows: int) -> Any:
    """At least the first ``rows`` rows of a random sample of the columns, as a CSR matrix."""
    columns = matrix.shape[1]
    sample = np.random.default_rng(0).choice(columns, min(columns, _SAMPLED_COLUMNS), replace=False)
    if matrix.format != "csr":
        return matrix[:, sample].tocsr()
    places, sampled = np.zeros(columns, int), np.zeros(columns, bool)
    places[sample], sampled[sample] = np.arange(sample.size), True
    kept = np.flatnonzero(sampled.take(matrix.indices[: matrix.indptr[rows]]))
    arrays = matrix.data[kept], places[matrix.indices[kept]], kept.searchsorted(matrix.indptr[: rows + 1])
    return scipy.sparse.csr_array(arrays, (rows, sample.size))


def _mismatch(matrix: Any, length: int) -> float:
    """‖a − b‖₁ / ‖a + b‖₁ for the column sums a and b of the first two runs of this many rows, if they are wide."""
    parts = (slice(*matrix.indptr[[k * length, (k + 1) * length]]) for k in range(2))
    a, b = (np.bincount(matrix.indices[part], matrix.data[part], matrix.shape[1]) for part in parts)
    return float(np.abs(a - b).sum() / (a + b).sum()) if np.count_nonzero(a) > 0.4 * a.size else math.inf
