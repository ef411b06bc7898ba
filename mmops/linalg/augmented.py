"""Factorisations of the whole matrix [H, Lᵀ; L, −W⁻¹]: LDLᵀ in a fixed order, and LU with pivoting.

Each direction of the weights adds one node, so that a long group makes no dense block.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mmops.arrays import Array
from mmops.linalg.fill import column_counts, minimum_degree_order
from mmops.linalg.method import FLOP_NS, Bordered, Method, Pattern, Values, heavy
from mmops.linalg.rows import Matrix, as_csr, with_entries
from mmops.tuning import CALL_NS


class Augmented:
    """The matrix's pattern. Its nodes are x, then y, then the directions."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.rows = pattern, pattern.rows
        size, count, directions = self.rows.size, self.rows.count, pattern.directions
        self.size = size + count + (0 if directions is None else directions.shape[0])
        stored = self.rows.csr.tocoo()
        rows, columns, self._constant = [stored.col], [size + stored.row], [stored.data]
        self.fixed_diagonal = np.zeros(size)
        if pattern.fixed is not None:
            fixed, self.fixed_diagonal = as_csr(pattern.fixed).tocoo(), pattern.fixed.diagonal()
            above = fixed.row < fixed.col
            rows, columns = [*rows, fixed.row[above]], [*columns, fixed.col[above]]
            self._constant.append(fixed.data[above])
        if directions is not None:
            rows.append(size + directions.indices)
            columns.append(np.arange(size + count, self.size).repeat(np.diff(directions.indptr)))
        # The entries above the diagonal, in the order in which `entries` lists them.
        self.above = np.concatenate(rows), np.concatenate(columns)

    def layout(self, both: bool) -> Matrix:
        """The upper triangle or ``both``, by columns. Each entry holds its position in what `entries` returns."""
        (rows, columns), nodes = self.above, np.arange(self.size)
        parts = [(rows, columns, np.arange(len(rows))), (nodes, nodes, len(rows) + nodes)]
        rows, columns, sources = map(np.concatenate, zip(*parts, *[(columns, rows, parts[0][2])] * both, strict=True))
        return scipy.sparse.csc_array((sources, (rows.astype(np.int32), columns.astype(np.int32))), (self.size,) * 2)

    @cached_property
    def symmetric(self) -> Matrix:
        return self.layout(both=True)

    @cached_property
    def counts(self) -> Array:
        """The column counts of a sparse LDLᵀ factor."""
        graph = self.symmetric.T
        return column_counts(graph, minimum_degree_order(graph)).astype(float)

    def entries(self, values: Values, level: float) -> Array:
        """The entries above the diagonal and then on it, regularised so that no pivot can swamp another.

        For each entry of L, the two diagonal entries that it joins have a product of at least level² Lᵢⱼ² or so.
        """
        weights, squares = values.weights, self.rows.squares
        top, bottom = values.diagonal + self.fixed_diagonal, weights.inverse
        columns, rows, typical_weight = values.scaling()
        least_top, least_bottom = level * typical_weight / columns, level / typical_weight / rows
        bottom = np.minimum(bottom, 1e60 * least_bottom)
        raised_top = top * (1 + max(level**2, 4e-16)) + level**2 * squares.adjoint(1 / (bottom + least_bottom))
        raised_bottom = bottom + level**2 * squares.forward(1 / (top + least_top))
        diagonal = [
            np.where(raised_top > 0, raised_top, least_top),
            -np.where(raised_bottom > 0, raised_bottom, least_bottom),
        ]
        if weights.directions is None or weights.ratios is None:
            return np.concatenate([*self._constant, *diagonal])
        excess = weights.on_directions(bottom) * (1 / weights.ratios - 1)
        scaled = weights.directions.data * np.sqrt(np.abs(excess)).repeat(np.diff(weights.directions.indptr))
        return np.concatenate([*self._constant, scaled, *diagonal, np.where(excess < 0, -1.0, 1.0)])


class AugmentedMethod(Method):
    def __init__(self, matrix: Augmented) -> None:
        self.matrix = matrix

    @abstractmethod
    def solve_matrix(self, side: Array) -> Array: ...

    def solve(self, g: Array, r: Array) -> tuple[Array, Array]:
        solution = self.solve_matrix(np.concatenate([g, r, np.zeros(self.matrix.size - len(g) - len(r))]))
        return solution[: len(g)], solution[len(g) : len(g) + len(r)]


class SparseLDL(AugmentedMethod):
    """The regularised matrix is quasi-definite, so every order of pivots works, and one analysis serves all weights.

    A lower ``level`` of regularisation hides fewer weak directions, and lets the pivots grow further.
    """

    def __init__(self, matrix: Augmented, level: float = 3e-7) -> None:
        super().__init__(matrix)
        self.level = level
        filled = float(matrix.counts.sum())
        self.name = f"sparse LDLᵀ with about {filled:,.0f} entries"
        self.cost = self.least_cost(matrix.pattern) + 0.55 * float(matrix.counts @ matrix.counts)
        self.solve_cost, self.memory = 5 * CALL_NS + 4 * filled + 10 * matrix.size, 16 * filled + 100.0 * matrix.size
        self._solver: Any = None

    @staticmethod
    def least_cost(pattern: Pattern) -> float:
        """The cost with no fill at all."""
        entries = pattern.rows.entries + (0 if pattern.fixed is None else pattern.fixed.size / 2)
        return 30 * CALL_NS + 60.0 * (pattern.rows.size + pattern.rows.count) + 20.0 * entries

    def factor(self, values: Values) -> None:
        import qdldl

        if self._solver is None:
            self._upper = self.matrix.layout(both=False)
            self._sources = self._upper.data
            # The first factorisation raises on a zero pivot and later ones do not, so begin with a harmless matrix.
            self._upper.data = np.where(self._sources < len(self.matrix.above[0]), 1e-30, 1.0)
            self._solver = qdldl.Solver(self._upper, upper=True)
        self._upper.data = self.matrix.entries(values, self.level)[self._sources]
        self._solver.update(self._upper, upper=True)

    def solve_matrix(self, side: Array) -> Array:
        return np.asarray(self._solver.solve(side))


class PivotedLU(AugmentedMethod):
    """The most accurate method, as it needs next to no regularisation. It is dense, banded or sparse, by cost."""

    def __init__(self, matrix: Augmented) -> None:
        super().__init__(matrix)
        size, whole = matrix.size, matrix.symmetric
        self.long = heavy(np.diff(whole.indptr), size) if size > 400 else np.zeros(0, np.intp)
        rest = np.delete(np.arange(size), self.long)
        self.order = rest[reverse_cuthill_mckee((whole[:, rest][rest] if len(self.long) else whole).T, True)]
        self._core = whole[:, self.order][self.order].tocsc()
        self._core.sort_indices()
        self._columns = np.arange(len(rest)).repeat(np.diff(self._core.indptr))
        self.width = width = int((self._core.indices - self._columns).max(initial=0))
        options = {
            "dense": (FLOP_NS * size**3 + 10.0 * size**2, size**2),
            "banded": (size * (80 + 10 * width + 0.5 * width**2), 3.0 * size * (width + 1)),
        }
        if min(options.values())[0] > 1500.0 * size:
            # Pivoting fills the factors further than a fixed order does, by a factor that is only a guess.
            options["sparse"] = (1500.0 * size + 8 * float(matrix.counts @ matrix.counts), 10 * matrix.counts.sum())
        self.kind = min(options, key=options.__getitem__)
        cost, filled = options[self.kind]
        self.name = f"{self.kind} LU of the augmented system"
        self.solve_cost = 8 * CALL_NS + 50.0 * size + filled
        self.cost = 60 * CALL_NS + cost + 20.0 * whole.nnz + len(self.long) * self.solve_cost
        self.memory = 16.0 * filled + 16.0 * size * len(self.long)

    def _scales(self, values: Values) -> Array:
        """Equilibrate L, and make the two diagonal blocks equally small, so that the pivots come from L."""
        columns, rows, typical_weight = values.scaling()
        top = (values.diagonal + self.matrix.fixed_diagonal) * columns / typical_weight
        bottom = values.weights.inverse * rows * typical_weight
        logs = [float(np.log(np.clip(part, 1e-12, 1e12)).sum()) / max(len(part), 1) for part in (top, bottom)]
        typical_weight *= np.exp((logs[0] - logs[1]) / 2)
        rest = np.ones(self.matrix.size - len(top) - len(bottom))
        return np.sqrt(np.concatenate([columns / typical_weight, rows * typical_weight, rest]))

    def factor(self, values: Values) -> None:
        entries, scales = self.matrix.entries(values, 1e-12), self._scales(values)
        rows, columns = self.matrix.above
        diagonal = entries[len(rows) :]
        # A row with a huge diagonal entry must not be the pivot of another column.
        self.scales = scales = scales / np.sqrt(np.maximum(np.abs(diagonal) * scales**2, 1.0))
        entries = np.concatenate([entries[: len(rows)] * scales[rows] * scales[columns], diagonal * scales**2])
        self._solve_core = self._factor_core(entries[self._core.data])
        if len(self.long):
            edge = self.matrix.symmetric.T[self.long]
            border = with_entries(edge, entries[edge.data]).toarray().T
            self._bordered = Bordered(self._solve_core, border[self.order], border[self.long])

    def _factor_core(self, entries: Array) -> Callable[[Array], Array]:
        core, size, width = self._core, len(self.order), self.width
        if self.kind == "banded":
            band = np.zeros((3 * width + 1, size), order="F")
            band[2 * width + core.indices - self._columns, self._columns] = entries
            band, pivots, _ = lapack.dgbtrf(band, width, width, overwrite_ab=True)
            return lambda side: lapack.dgbtrs(band, width, width, side, pivots)[0]
        matrix = scipy.sparse.csc_array((entries, core.indices, core.indptr), core.shape)
        if self.kind == "dense":
            factor, pivots, _ = lapack.dgetrf(matrix.toarray(order="F"), overwrite_a=True)
            return lambda side: lapack.dgetrs(factor, pivots, side)[0]
        try:
            solve: Callable[[Array], Array] = scipy.sparse.linalg.splu(matrix, diag_pivot_thresh=0.1).solve
        except RuntimeError:  # An exactly zero pivot, for which LAPACK's routines give NaN too.
            return lambda side: np.full_like(side, np.nan)
        return solve

    def solve_matrix(self, side: Array) -> Array:
        side, solution = self.scales * side, np.empty_like(side)
        if len(self.long):
            solution[self.order], solution[self.long] = self._bordered(side[self.order], side[self.long])
        else:
            solution[self.order] = self._solve_core(side[self.order])
        return np.asarray(self.scales * solution)
