"""Recognise a projector: a nonnegative matrix whose rows come in views, each of which covers the unknowns alike."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from mmops.operators.base import LinearMap
from mmops.tuning import FEWEST_VIEWS, SMALLEST_PROJECTOR, VIEW_MISMATCH

# A view has at least half an entry and at most this many in a typical column.
_THICKEST_VIEW = 8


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
    head = matrix[: 2 * lengths[0]].tocsr()
    found = {n: mismatch for n in lengths if (mismatch := _mismatch(head, n)) <= VIEW_MISMATCH}
    # Longer runs of rows agree better by averaging alone.
    return min(found, key=lambda n: (found[n] + 0.01) * n, default=None)


def _mismatch(matrix: Any, length: int) -> float:
    """‖a − b‖₁ / ‖a + b‖₁ for the column sums a and b of the first two runs of this many rows, if they are wide."""
    parts = (slice(*matrix.indptr[[k * length, (k + 1) * length]]) for k in range(2))
    a, b = (np.bincount(matrix.indices[part], matrix.data[part], matrix.shape[1]) for part in parts)
    return float(np.abs(a - b).sum() / (a + b).sum()) if np.count_nonzero(a) > 0.4 * a.size else math.inf
