"""Sparse Cholesky of the normal equations, with one symbolic analysis for all weights."""

from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Array
from mmops.linalg.fill import column_counts, minimum_degree_order
from mmops.linalg.method import Pattern
from mmops.linalg.normal import LEAST_PIVOT, SPARSE_PRODUCT_NS, Normal
from mmops.linalg.rows import Matrix, RowWeights, as_csr, with_entries
from mmops.tuning import CALL_NS


def product_count(matrix: Matrix) -> float:
    """The multiplications in the Gram matrix of compressed rows."""
    return float(np.square(np.diff(matrix.indptr), dtype=float).sum())


class SparseCholesky(Normal):
    """For weights with no directions."""

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        self.matrix, size = self.rows.csr, self.rows.size
        self.fixed = None if pattern.fixed is None else as_csr(pattern.fixed)
        links = with_entries(self.matrix, np.ones(self.matrix.nnz))
        graph = links.T @ links + scipy.sparse.eye_array(size)
        graph = as_csr(graph if self.fixed is None else graph + abs(self.fixed))
        counts = column_counts(graph, minimum_degree_order(graph)).astype(float)
        # The lower triangle by rows is the upper one by columns, with each diagonal entry last.
        self._lower = as_csr(scipy.sparse.tril(graph, format="csr"))
        filled = float(counts.sum())
        self.name = f"sparse Cholesky with about {filled:,.0f} entries"
        self.cost = 100 * CALL_NS + 2 * SPARSE_PRODUCT_NS * product_count(self.matrix) + 0.55 * float(counts @ counts)
        self.solve_cost = 8 * CALL_NS + 4 * filled + 2 * self.rows.entries
        self.memory = 16 * filled + 50.0 * graph.nnz
        self._solver: Any = None

    def factor_matrix(self, diagonal: Array, weights: RowWeights) -> None:
        import qdldl

        lower, gram = self._lower, self.matrix.T @ weights.times(self.matrix)
        gram = as_csr(gram if self.fixed is None else gram + self.fixed)
        # A product drops the entries that cancel, so its values are read off at the analysed places.
        entries = gram[np.arange(lower.shape[0]).repeat(np.diff(lower.indptr)), lower.indices]
        self._main = self.floored(entries[lower.indptr[1:] - 1] + diagonal)
        entries[lower.indptr[1:] - 1] = self._main * (1 + LEAST_PIVOT)
        upper = scipy.sparse.csc_array((entries, lower.indices, lower.indptr), lower.shape)
        if self._solver is None:
            self._solver = qdldl.Solver(upper, upper=True)
        else:
            self._solver.update(upper, upper=True)

    def least_eigenvalue(self) -> float:
        return self.probed_eigenvalue(self._main, self.solve_matrix)

    def solve_matrix(self, side: Array) -> Array:
        return np.asarray(self._solver.solve(side))
