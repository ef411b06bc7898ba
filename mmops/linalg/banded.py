"""Banded Cholesky of the normal equations, after reordering, with a few dense rows and columns as a border.

Independent small systems are a band too, once each one's unknowns are put side by side.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mmops.arrays import Array
from mmops.kernels import bands
from mmops.linalg.method import Bordered, Pattern, heavy
from mmops.linalg.normal import LEAST_PIVOT, SHIFTS, SPARSE_PRODUCT_NS, Normal
from mmops.linalg.rows import Matrix, RowWeights, as_csr, as_dense, with_entries
from mmops.tuning import CALL_NS

# Rows up to this long keep the products of all their pairs of entries, which makes each assembly one pass.
LONGEST_PAIRED = 8
# Compiled loops beat LAPACK on bands up to this width, and repay their loading from this length on.
WIDEST_COMPILED, SHORTEST_COMPILED = 12, 4096


def band_cost(size: float, width: float) -> float:
    """Nanoseconds for the Cholesky factorisation of a band with ``width`` diagonals below the main one."""
    return size * (10.0 if width <= 1 else 50 + 4 * width + min(0.2, 0.06 + 7 / width) * width**2)


def row_span(matrix: Matrix) -> int:
    """The greatest distance between two entries of a row."""
    pointers = matrix.indptr
    filled = pointers[1:] > pointers[:-1]
    used = slice(None) if filled.all() else filled
    return int((matrix.indices.take(pointers[1:][used] - 1) - matrix.indices.take(pointers[:-1][used])).max(initial=0))


def _columns(matrix: Matrix, index: Array | None) -> Matrix:
    return matrix if index is None else as_csr(matrix[:, index])


class BandedCholesky(Normal):
    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        light, size = self.rows.csr, self.rows.size
        fixed = None if pattern.fixed is None else as_csr(pattern.fixed)
        counts = np.diff(light.indptr)
        self.long_rows = heavy(counts, size)[: None if pattern.directions is None else 0]
        self.across = as_dense(light[self.long_rows]) if len(self.long_rows) else np.zeros((0, size))
        if len(self.long_rows):
            light = with_entries(
                light, light.data * ~np.isin(np.arange(len(counts)), self.long_rows).repeat(counts)
            ).copy()
            light.eliminate_zeros()
        self.long_columns = np.zeros(0, np.intp)
        self.order: Array | None = None
        self._arrange(light, fixed)
        if self._is_wide():
            per_column = np.bincount(light.indices, minlength=size) + (0 if fixed is None else np.diff(fixed.indptr))
            self.long_columns = heavy(per_column, max(size, len(counts)))
        if len(self.long_columns):
            self.order = np.delete(np.arange(size), self.long_columns)
            self._arrange(light, fixed)
        if self._is_wide():
            self._reorder(light, fixed)
        self.beside = as_dense(light[:, self.long_columns]) if len(self.long_columns) else np.zeros((len(counts), 0))
        self.fixed = fixed

        counts, self.border = np.diff(self.core.indptr), len(self.long_rows) + len(self.long_columns)
        self.compiled = pattern.compiled and 0 < self.width <= WIDEST_COMPILED and size >= SHORTEST_COMPILED
        self.paired = pattern.directions is None and counts.max(initial=0) <= LONGEST_PAIRED
        products = float(np.square(np.diff(self._cliques.indptr), dtype=float).sum()) + self.core.nnz
        forming = products if self.paired else 100 * CALL_NS + SPARSE_PRODUCT_NS * products + 30 * size * self.width
        pass_cost = size * (10.0 if self.width <= 1 else 30 + 0.7 * self.width)
        self.cost = 12 * CALL_NS + forming + band_cost(size, self.width) + 3.0 * size * (self.width + 1)
        self.cost += self.border * (pass_cost + self.rows.entries / 4 + 0.2 * size * self.border) + 30 * CALL_NS * bool(
            self.border
        )
        self.solve_cost = 8 * CALL_NS + pass_cost + 2 * self.rows.entries + size * self.border
        self.memory = 16.0 * size * (self.width + 1 + 2 * self.border) + 12.0 * products * self.paired
        self.name = f"banded Cholesky of half-width {self.width}" + f" with a border of {self.border}" * bool(
            self.border
        )

    def _is_wide(self) -> bool:
        return self.width > 4 and self.width > 2 * int(np.diff(self._cliques.indptr).max(initial=0)) + 2

    def _arrange(self, light: Matrix, fixed: Matrix | None) -> None:
        """Put the columns in ``order``, and measure the band."""
        self.core = self._cliques = _columns(light, self.order)
        if (directions := self.pattern.directions) is not None:
            groups = with_entries(directions, np.ones(directions.nnz)) @ abs(self.core)
            self._cliques = as_csr(scipy.sparse.vstack([self.core, groups], format="csr"))
        self.width, self.fixed_core = row_span(self._cliques), None
        if fixed is not None:
            self.fixed_core = (fixed if self.order is None else fixed[self.order][:, self.order]).tocoo()
            self.width = max(self.width, int((self.fixed_core.row - self.fixed_core.col).max(initial=0)))

    def _reorder(self, light: Matrix, fixed: Matrix | None) -> None:
        """Try the reverse Cuthill-McKee order of the graph of rows and columns, which needs no product."""
        given, width, size = self.order, self.width, self.core.shape[1]
        graph = scipy.sparse.block_array([[self.fixed_core, self._cliques.T], [self._cliques, None]], format="csr")
        nodes = reverse_cuthill_mckee(graph, symmetric_mode=True)
        self.order = nodes[nodes < size] if given is None else given[nodes[nodes < size]]
        self._arrange(light, fixed)
        if self.width >= width:
            self.order = given
            self._arrange(light, fixed)

    @cached_property
    def _pairs(self) -> Matrix:
        """The matrix that takes the rows' weights to the band of LᵀWL, stored column after column."""
        core, counts = self.core, np.diff(self.core.indptr)
        pointers = np.concatenate([[0], np.cumsum(counts * (counts + 1) // 2)])
        kind = np.int32 if max(pointers[-1], core.shape[1] * (self.width + 1)) < 2**31 else np.int64
        places, products = np.empty(pointers[-1], kind), np.empty(pointers[-1])
        for count in (np.flatnonzero(np.bincount(counts)[1:]) + 1).tolist():
            rows = np.flatnonzero(counts == count)
            source, target = core.indptr[rows].astype(np.intp), pointers[rows]
            columns = [core.indices[j:][source].astype(kind, copy=False) for j in range(count)]
            entries = [core.data[j:][source] for j in range(count)]
            for k, (i, j) in enumerate(zip(*np.triu_indices(count), strict=True)):
                places[k:][target] = columns[i] * self.width + columns[j]
                products[k:][target] = entries[i] * entries[j]
        shape = core.shape[1] * (self.width + 1), core.shape[0]
        return scipy.sparse.csc_array((products, places, pointers.astype(kind)), shape)

    def _band(self, weights: RowWeights) -> Array:
        """The lower band of the core of P + LᵀWL: row j holds column j from its diagonal down."""
        parts = [] if self.fixed_core is None else [self.fixed_core]
        if self.paired and self.compiled:
            band = np.zeros(self.core.shape[1] * (self.width + 1))
            rows = self.core.indptr, self.core.indices, self.core.data
            bands.add_gram(*rows, np.ascontiguousarray(weights.diagonal), band.reshape(-1, self.width + 1))
        elif self.paired:
            band = self._pairs @ weights.diagonal
        else:
            band = np.zeros(self.core.shape[1] * (self.width + 1))
            parts.append((self.core.T @ weights.times(self.core)).tocoo())
        for part in parts:
            below = part.row >= part.col
            band[part.col[below].astype(np.intp) * self.width + part.row[below]] += part.data[below]
        return np.asarray(band.reshape(-1, self.width + 1))

    def factor_matrix(self, diagonal: Array, weights: RowWeights) -> None:
        order = slice(None) if self.order is None else self.order
        band = self._band(weights)
        self._main = main = self.floored(band[:, 0] + diagonal[order], order)
        for shift in SHIFTS:
            if self.compiled:
                self._factor: Any = np.empty_like(band)
                if bands.factor_band(band, main * (1 + shift) if shift else main, LEAST_PIVOT, self._factor):
                    break
                continue
            band[:, 0] = main * (1 + shift)
            if self.width == 1:
                pivots, below, failed = lapack.dpttrf(band[:, 0], band[:-1, 1])
                self._factor = pivots, below
            else:
                self._factor, failed = lapack.dpbtrf(band.T, lower=1)
                pivots = self._factor[0] ** 2
            if not failed and (pivots > LEAST_PIVOT * main).all():
                break
        self._shifted = shift > 0
        if self.border:
            self._factor_border(diagonal, weights, order)

    def least_eigenvalue(self) -> float:
        return 0.0 if self._shifted or self.border else self.probed_eigenvalue(self._main, self._solve_core)

    def _factor_border(self, diagonal: Array, weights: RowWeights, order: Array | slice) -> None:
        long, weighted = self.long_columns, weights.times(self.beside)
        border, corner = self.core.T @ weighted, self.beside.T @ weighted + np.diag(diagonal[long])
        if self.fixed is not None and len(long):
            fixed = as_dense(self.fixed[long]).T
            border, corner = border + fixed[order], corner + fixed[long]
        ends = self.across[:, long]
        corner = np.block([[corner, ends.T], [ends, -np.diag(weights.inverse[self.long_rows])]])
        self._bordered = Bordered(self._solve_core, np.hstack([border, self.across[:, order].T]), corner)

    def _solve_core(self, side: Array) -> Array:
        if self.compiled and side.ndim == 2:
            return np.stack([self._solve_core(column) for column in side.T], axis=1)
        if self.compiled:
            bands.solve_band(self._factor, np.ascontiguousarray(side), x := np.empty(len(side)))
            return x
        if self.width == 1:
            return np.asarray(lapack.dpttrs(*self._factor, side)[0])
        return np.asarray(lapack.dpbtrs(self._factor, side, lower=1)[0])

    def solve_matrix(self, side: Array) -> Array:
        return self._solve(side, np.zeros(len(self.long_rows)))[0]

    def _solve(self, side: Array, targets: Array) -> tuple[Array, Array]:
        """x, and the y of the long rows."""
        if self.order is None and not self.border:
            return self._solve_core(side), targets
        x, order, long = np.empty_like(side), slice(None) if self.order is None else self.order, self.long_columns
        if not self.border:
            x[order] = self._solve_core(side[order])
            return x, targets
        x[order], rest = self._bordered(side[order], np.concatenate([side[long], targets]))
        x[long] = rest[: len(long)]
        return x, rest[len(long) :]

    def solve(self, g: Array, r: Array) -> tuple[Array, Array]:
        if not len(self.long_rows):
            return super().solve(g, r)
        weighted = self.weights.times(r)
        weighted[self.long_rows] = 0
        x, long = self._solve(g + self.rows.adjoint(weighted), r[self.long_rows])
        y = self.weights.times(self.rows.forward(x) - r)
        y[self.long_rows] = long
        return x, y
