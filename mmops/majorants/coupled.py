"""LᵀWL as a dense matrix, for a term whose curvature W couples the entries of each group, as a softmax's does.

The diagonal that bounds such a W is far above it along some directions, so Newton steps with it converge only linearly.
"""

import weakref

import numpy as np

from mmops.arrays import Array, as_real
from mmops.kernels.communicator import Communicator
from mmops.linalg.normal import dense_cost
from mmops.linalg.rows import as_dense, is_sparse
from mmops.majorants.factored import matrix_of
from mmops.majorants.local import LocalModel
from mmops.majorants.terms import TermState
from mmops.operators.base import LinearMap
from mmops.operators.facts.assembly import outline
from mmops.tuning import CALL_NS, LARGEST_DENSE, LARGEST_FACTORISATION

# For each place in a group, the columns that its rows use and those rows as a dense matrix. By term, and by map.
_Parts = list[tuple[Array, Array]]
_parts: weakref.WeakKeyDictionary[TermState, tuple[LinearMap, _Parts]] = weakref.WeakKeyDictionary()


def is_coupled(local: LocalModel, state: TermState, linear: LinearMap) -> bool:
    """Whether the term has such a curvature, and `coupled_gram` can hold it."""
    groups, size = state.function.coupled_entries, as_real(local.x).size
    if groups is None or type(local.comm) is not Communicator or linear.opaque or size > LARGEST_DENSE:
        return False
    return 8 * groups.size * size <= LARGEST_FACTORISATION


def has_coupled_term(local: LocalModel) -> bool:
    return any(is_coupled(local, state, linear) for state, linear in zip(local.terms, local.maps, strict=True))


def coupled_cost(local: LocalModel, state: TermState, linear: LinearMap) -> float:
    """Roughly the nanoseconds of `coupled_gram`, with the assembly if a cofactor makes it repeat that."""
    assert state.function.coupled_entries is not None
    (places, count), size, shape = state.function.coupled_entries.shape, as_real(local.x).size, outline(linear)
    own = places * dense_cost(count, min(int(shape.entries / linear.rows) + 1, size))
    return dense_cost(count, size) + own + (shape.cost + 50 * places * CALL_NS) * bool(local.cofactors)


def coupled_gram(local: LocalModel, state: TermState, linear: LinearMap, majorant_weight: float) -> Array:
    """Σ Lᵢᵀ (Diag(dᵢ) − vᵢ vᵢᵀ) Lᵢ over the groups i, on the block's real coordinates."""
    diagonals, vectors = state.function.coupled_curvature(state.argument, majorant_weight)
    size = as_real(local.x).size
    gram, along = np.zeros((size, size)), np.zeros((size, vectors.shape[1]))
    for (columns, transposed), d, v in zip(_split(local, state, linear), diagonals, vectors, strict=True):
        root = transposed * np.sqrt(d)
        gram[np.ix_(columns, columns)] += root @ root.T
        along[columns] += transposed * v
    return np.asarray(gram - along @ along.T)


def _split(local: LocalModel, state: TermState, linear: LinearMap) -> _Parts:
    if state not in _parts or _parts[state][0] is not linear:
        matrix, parts = matrix_of(local, state.term.label, linear), []
        assert state.function.coupled_entries is not None
        for rows in (matrix[positions] for positions in state.function.coupled_entries):
            columns = np.unique(rows.indices) if is_sparse(rows) else np.flatnonzero(rows.any(0))
            parts.append((columns, np.ascontiguousarray(as_dense(rows[:, columns]).T)))
        _parts[state] = linear, parts
    return _parts[state][1]
