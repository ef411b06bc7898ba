"""Factors of a positive definite matrix C: solves, a square root, and the entries of its inverse that come cheaply."""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse

from mmops.arrays import Array
from mmops.kernels import jit
from mmops.kernels.takahashi import selected_inverse
from mmops.linalg.rows import Matrix, as_csr, as_dense, is_sparse, with_entries

# Below this size a sparse matrix is factored as a dense one.
SMALLEST_SPARSE = 300
# Nanoseconds of solves that are worth compiling a loop to avoid.
COMPILING_NS = 5e8
# The pairs of a longer row's entries cost more to look up than a solve does.
LONGEST_ROW = 64


class Factor:
    """``cost`` is roughly the nanoseconds of one solve."""

    cost: float

    def solve(self, side: Array) -> Array:
        """C⁻¹ times a vector, or times each column."""
        raise NotImplementedError

    def root(self, vector: Array) -> Array:
        """R ``vector``, where R Rᵀ = C."""
        raise NotImplementedError

    def variances(self, rows: Matrix) -> Array | None:
        """The diagonal of ``rows`` C⁻¹ ``rows``ᵀ for sparse rows, if that needs no solve for each."""
        return None


class Diagonal(Factor):
    def __init__(self, diagonal: Array) -> None:
        self._diagonal, self.cost = diagonal, 2.0 * diagonal.size

    def solve(self, side: Array) -> Array:
        return np.asarray((side.T / self._diagonal).T)

    def root(self, vector: Array) -> Array:
        return np.asarray(np.sqrt(self._diagonal) * vector)

    def variances(self, rows: Matrix) -> Array:
        return np.asarray(with_entries(rows, rows.data**2) @ (1 / self._diagonal))


class Dense(Factor):
    def __init__(self, upper: Array) -> None:
        self._upper, self.cost = upper, 0.1 * upper.size

    def solve(self, side: Array) -> Array:
        return np.asarray(scipy.linalg.lapack.dpotrs(self._upper, side)[0])

    def root(self, vector: Array) -> Array:
        return np.asarray(vector @ self._upper)


class Sparse(Factor):
    """C = P (I + L) D (I + L)ᵀ Pᵀ."""

    def __init__(self, matrix: Matrix) -> None:
        import qdldl

        self._solver = qdldl.Solver(scipy.sparse.triu(matrix, format="csc"), upper=True)
        self._lower, self.pivots, self._order = self._solver.factors()
        self.cost = 2.0 * self._lower.nnz + 20.0 * self.pivots.size

    def solve(self, side: Array) -> Array:
        if side.ndim == 1:
            return np.asarray(self._solver.solve(side))
        return np.array([self._solver.solve(column) for column in np.ascontiguousarray(side.T)]).T

    def root(self, vector: Array) -> Array:
        out, scaled = np.empty_like(vector), np.sqrt(self.pivots) * vector
        out[self._order] = scaled + self._lower @ scaled
        return out

    def variances(self, rows: Matrix) -> Array | None:
        if rows.shape[0] * self.cost < COMPILING_NS or np.diff(rows.indptr).max() > LONGEST_ROW or not jit.available():
            return None
        below, diagonal = self._selected
        rows = as_csr(rows[:, self._order])
        found, counts = with_entries(rows, rows.data**2) @ diagonal, np.diff(rows.indptr)
        owners, size = np.arange(counts.size).repeat(counts), diagonal.size
        keys = np.arange(size).repeat(np.diff(self._lower.indptr)) * size + self._lower.indices
        for apart in range(1, counts.max()):
            first = np.flatnonzero(owners[:-apart] == owners[apart:])
            wanted = rows.indices[first].astype(np.int64) * size + rows.indices[first + apart]
            places = np.searchsorted(keys, wanted)
            if places.max() >= keys.size or not np.array_equal(keys[places], wanted):
                return None
            pairs = 2 * rows.data[first] * rows.data[first + apart] * below[places]
            found += np.bincount(owners[first], pairs, counts.size)
        return np.asarray(found)

    @functools.cached_property
    def _selected(self) -> tuple[Array, Array]:
        lower, below, diagonal = self._lower, np.empty(self._lower.nnz), np.empty(self.pivots.size)
        starts, rows = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        selected_inverse(starts, rows, lower.data, self.pivots, below, diagonal)
        return below, diagonal


def factored(matrix: Matrix, added: Array) -> Factor | None:
    """The factors of ``matrix`` + Diag(``added``), or None if that is not positive definite."""
    size, own = len(added), matrix.diagonal()
    diagonal = own + added
    if not np.all((diagonal > 0) & (diagonal < np.inf)):
        return None
    if not size or (is_sparse(matrix) and np.count_nonzero(matrix.data) == np.count_nonzero(own)):
        return Diagonal(diagonal)
    if not is_sparse(matrix) or size < SMALLEST_SPARSE or matrix.nnz > 0.1 * size**2:
        whole = np.array(as_dense(matrix), order="F")
        np.fill_diagonal(whole, diagonal)
        upper, failed = scipy.linalg.lapack.dpotrf(whole, overwrite_a=True)
        return None if failed else Dense(upper)
    try:
        factor = Sparse(matrix + scipy.sparse.diags_array(added))
    except (RuntimeError, ValueError):  # A pivot is zero.
        return None
    return factor if np.all(factor.pivots > 0) else None
