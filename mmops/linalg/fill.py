"""Count the entries of a sparse Cholesky factor without computing it."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import minimum_spanning_tree

from mmops.arrays import Array
from mmops.linalg.rows import Matrix


def minimum_degree_order(graph: Matrix) -> Array:
    """A fill-reducing order of a symmetric pattern: SuperLU's, from an incomplete factorisation that keeps nothing."""
    degrees = np.diff(graph.indptr)
    # Dense nodes make the search quadratic, and belong last in any case.
    dense = degrees > max(64, 5 * len(degrees) ** 0.5)
    rest = np.flatnonzero(~dense)
    if not len(rest):
        return np.arange(len(degrees))
    core = graph[rest][:, rest] if dense.any() else graph
    core = scipy.sparse.csc_array((np.full(core.nnz, 1e-9), core.indices, core.indptr), core.shape)
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    core = core + scipy.sparse.eye_array(len(rest), format="csc")
    found = scipy.sparse.linalg.spilu(core, drop_tol=1, fill_factor=1, panel_size=1, relax=1, **options)
    return np.concatenate([rest[np.argsort(found.perm_c)], np.flatnonzero(dense)])


def column_counts(graph: Matrix, order: Array) -> Array:
    """The entries in each column of the Cholesky factor of a symmetric pattern, taken in ``order``.

    Gilbert, Ng and Peyton's count: row i of the factor is the union of the paths in the elimination tree from the
    entries of the matrix's row up to i.
    """
    size = len(order)
    place = np.empty(size, np.intp)
    place[order] = np.arange(size)
    entries = graph.tocoo()
    rows, columns = place[entries.row], place[entries.col]
    rows, columns = rows[rows > columns], columns[rows > columns]
    parent = _elimination_tree(rows, columns, size)
    first, members = _preorder(parent)
    rows, places = np.divmod(np.sort(np.r_[rows * size + first[columns], np.arange(size) * size + first]), size)
    same = rows[1:] == rows[:-1]
    parents = np.empty(size, np.intp)
    parents[first] = parent
    # A parent comes after its children, so the greatest parent between two nodes is where their paths meet.
    meetings = _range_maxima(parents, places[:-1][same] + 1, places[1:][same] + 1)
    ends = np.r_[first[meetings], first[parent[parent < size]]]
    sums = np.r_[0, np.cumsum(np.bincount(places, minlength=size) - np.bincount(ends, minlength=size))]
    return np.asarray(sums[first + members] - sums[first])


def _elimination_tree(rows: Array, columns: Array, size: int) -> Array:
    """Each node's parent, or ``size`` for a root. Only edges of a minimum spanning forest join two subtrees."""
    forest = minimum_spanning_tree(scipy.sparse.csr_matrix((rows.astype(float), (rows, columns)), (size, size))).tocoo()
    upper, lower = np.maximum(forest.row, forest.col), np.minimum(forest.row, forest.col)
    by_row = np.argsort(upper, kind="stable")
    parent, ancestor = [size] * size, list(range(size))
    for i, j in zip(upper[by_row].tolist(), lower[by_row].tolist(), strict=True):
        while (above := ancestor[j]) != j:
            ancestor[j], j = i, above
        parent[j] = ancestor[j] = i
    return np.array(parent, np.intp)


def _preorder(tree: Array) -> tuple[Array, Array]:
    """Each node's place in a depth-first order, and the size of its subtree."""
    parent, size = tree.tolist(), len(tree)
    members, offset = [1] * size + [0], [0] * (size + 1)
    for node, above in enumerate(parent):
        offset[node] = members[above]
        members[above] += members[node]
    for node in range(size - 1, -1, -1):
        offset[node] += offset[parent[node]]
    return np.array(offset[:size], np.intp), np.array(members[:size], np.intp)


def _range_maxima(values: Array, starts: Array, stops: Array) -> Array:
    """The maximum of each nonempty values[start:stop], from windows of doubling length."""
    levels, found = np.frexp(stops - starts)[1] - 1, np.empty(len(starts), values.dtype)
    for level in range(int(levels.max(initial=-1)) + 1):
        chosen, length = np.flatnonzero(levels == level), 1 << level
        found[chosen] = np.maximum(values[starts[chosen]], values[stops[chosen] - length])
        values = np.maximum(values[:-length], values[length:])
    return found
