"""The normal equations (H + LᵀWL) x = g + LᵀW r, those of the other side, and their dense factorisations."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from mmops.arrays import Array, inner
from mmops.linalg.method import FLOP_NS, Method, Pattern, Scaling, Values
from mmops.linalg.rows import TINY, Matrix, Rows, RowWeights, as_csr, as_dense, is_sparse, scaled_rows, stacked
from mmops.tuning import CALL_NS

# A Cholesky pivot below this share of its diagonal entry may be all rounding.
# The diagonal is then raised by these shares in turn.
LEAST_PIVOT = 1e-13
SHIFTS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3, 1.0)
# Nanoseconds for one multiplication in a product of sparse matrices.
SPARSE_PRODUCT_NS = 4.0
# It has a mean, since the weakest directions are often smooth.
_PROBE = 0.7 + 0.7 * np.random.default_rng(0).standard_normal(1009)


class Normal(Method):
    """Eliminates y. An equality gets a weight ``stiffness`` times the curvature that it competes with."""

    stiffness = 1e7

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.rows = pattern, pattern.rows

    @abstractmethod
    def factor_matrix(self, diagonal: Array, weights: RowWeights) -> None:
        """Factor P + Diag(diagonal) + LᵀWL."""

    def floor(self) -> Array:
        """What stands in for a diagonal entry that is zero."""
        columns, _, typical_weight = self._scaling()
        return 1e-7 * typical_weight / columns

    def floored(self, diagonal: Array, order: Array | slice = slice(None)) -> Array:
        """The diagonal of the matrix, for unknowns in this order, with `floor` where it vanishes."""
        least = 1e30 * TINY
        return (
            diagonal if diagonal.min(initial=1.0) > least else np.where(diagonal > least, diagonal, self.floor()[order])
        )

    @staticmethod
    def probed_eigenvalue(diagonal: Array, solve: Callable[[Array], Array]) -> float:
        """From one step of inverse iteration, whose start may hold only 1 / √size of the weakest direction."""
        roots = np.sqrt(diagonal)
        image = solve(np.resize(_PROBE, len(roots)) * roots) * roots
        return float(1 / np.sqrt(inner(image, image)))

    def least_eigenvalue(self) -> float:
        """About that of the factored matrix, once scaled to a unit diagonal. Zero if it is not known."""
        return 0.0

    @abstractmethod
    def solve_matrix(self, side: Array) -> Array: ...

    def factor(self, values: Values) -> None:
        weights, self._scaling = values.weights, values.scaling
        if (equal := weights.diagonal == np.inf).any():
            curvature = values.diagonal + self.rows.squares.adjoint(np.where(equal, 0.0, weights.diagonal))
            curvature += self.floor()
            if self.pattern.fixed is not None:
                curvature += self.pattern.fixed.diagonal()
            compliance = self.rows.squares.forward(1 / curvature)
            stiff = self.stiffness / np.where(compliance > 0, compliance, 1.0)
            weights = dataclasses.replace(weights, diagonal=np.where(equal, stiff, weights.diagonal))
        self.weights = weights
        self.factor_matrix(values.diagonal, weights)

    def solve(self, g: Array, r: Array) -> tuple[Array, Array]:
        x = self.solve_matrix(g + self.rows.adjoint(self.weights.times(r)) if r.any() else g)
        return x, self.weights.times(self.rows.forward(x) - r)


class OtherSide(Method):
    """Eliminates x where H is diagonal: (W⁻¹ + L H⁻¹ Lᵀ) y = L H⁻¹ g − r, which is Woodbury's identity.

    These are the normal equations of Lᵀ, with H and W⁻¹ in each other's place. If the weights have directions, all
    of W⁻¹ stands in the place of P, as a dense matrix that each factorisation fills anew.
    """

    def __init__(self, inner: Normal) -> None:
        self.inner, self.name = inner, f"{inner.name} on the side of the rows"
        self.cost, self.solve_cost, self.memory = inner.cost, inner.solve_cost, inner.memory

    @staticmethod
    def transposed(pattern: Pattern) -> Pattern:
        matrix, count = stacked(pattern.rows.parts).T, pattern.rows.count
        rows = Rows([as_csr(matrix) if is_sparse(matrix) else matrix], count)
        return Pattern(rows, None if pattern.directions is None else np.zeros((count, count)), None, pattern.compiled)

    def factor(self, values: Values) -> None:
        weights = RowWeights(np.where(values.diagonal > 0, 1 / np.maximum(values.diagonal, TINY), np.inf))
        columns, rows, typical_weight = values.scaling()
        diagonal = values.weights.inverse
        if (whole := self.inner.pattern.fixed) is not None:
            whole[...], diagonal = values.weights.stretched(np.diag(diagonal), -1.0), np.zeros_like(diagonal)
        self.inner.factor(Values(diagonal, weights, lambda: Scaling(rows, columns, 1 / typical_weight)))

    def solve(self, g: Array, r: Array) -> tuple[Array, Array]:
        y, x = self.inner.solve(-r, g)
        return -x, y


def dense_cost(count: int, size: int) -> float:
    """Nanoseconds to form and factor the Gram matrix of a dense matrix of this shape."""
    return 12 * CALL_NS + FLOP_NS * size**2 * (count + size / 2) + 2.0 * count * size + 4.0 * size**2


class DenseCholesky(Normal):
    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        size = self.rows.size
        self.name = f"dense {size:,}×{size:,} Cholesky"
        self._by_blas, self.cost, self.memory = [], dense_cost(0, size), 8.0 * size**2 * (2 + len(self.rows.parts))
        for part in self.rows.parts:
            by_blas, by_product = dense_cost(part.shape[0], size) - dense_cost(0, size), np.inf
            if is_sparse(part):
                by_product = 50 * CALL_NS + SPARSE_PRODUCT_NS * float(
                    np.square(np.diff(part.indptr), dtype=float).sum()
                )
            self._by_blas.append(by_blas < by_product)
            self.cost += min(by_blas, by_product) + size**2
            self.memory += 16.0 * part.shape[0] * size * self._by_blas[-1]
        if pattern.directions is not None:
            self.cost += 40 * CALL_NS + 4.0 * self.rows.entries
        self.solve_cost = 6 * CALL_NS + size**2 + self.rows.entries
        self._grams: dict[int, tuple[Array, Array]] = {}

    @cached_property
    def _parts(self) -> list[Matrix]:
        return [as_dense(part) if dense else part for part, dense in zip(self.rows.parts, self._by_blas, strict=True)]

    def _gram(self, k: int, weights: RowWeights) -> Array:
        """The upper triangle of one part's LᵀWL. A quadratic term's weights never change, so it is kept."""
        part, span = self._parts[k], self.rows.spans[k]
        diagonal, directions = weights.diagonal[span], weights.directions
        if directions is not None and (directions := directions[:, span]).nnz:
            part = RowWeights(diagonal, directions, weights.ratios).stretched(part, 0.5)
            part = as_csr(part) if is_sparse(part) else part
        elif k in self._grams and np.array_equal(self._grams[k][0], diagonal):
            return self._grams[k][1]
        if is_sparse(part):
            gram = (part.T @ scaled_rows(diagonal, part)).toarray(order="F")
        else:
            uniform = diagonal.min() == diagonal.max()
            root = part if uniform else scaled_rows(np.sqrt(diagonal), part)
            by_columns = root.flags.f_contiguous
            gram = blas.dsyrk(diagonal[0] if uniform else 1.0, root if by_columns else root.T, trans=by_columns)
        self._grams[k] = diagonal.copy(), gram
        return np.asarray(gram)

    def factor_matrix(self, diagonal: Array, weights: RowWeights) -> None:
        size, fixed = self.rows.size, self.pattern.fixed
        matrix = np.zeros((size, size), order="F") if fixed is None else np.array(as_dense(fixed), order="F")
        for k in range(len(self.rows.parts)):
            matrix += self._gram(k, weights)
        diagonal = self.floored(diagonal + np.diagonal(matrix))
        for shift in SHIFTS:
            np.fill_diagonal(matrix, diagonal * (1 + shift))
            self._factor, failed = lapack.dpotrf(matrix, clean=False)
            if not failed and (np.diagonal(self._factor) ** 2 > LEAST_PIVOT * diagonal).all():
                break
        self._diagonal = diagonal

    def least_eigenvalue(self) -> float:
        return float(lapack.dpocon(self._factor / np.sqrt(self._diagonal), 1.0)[0])

    def solve_matrix(self, side: Array) -> Array:
        return np.asarray(blas.dtrsv(self._factor, blas.dtrsv(self._factor, side, trans=1)))


class DenseQR(Normal):
    """RᵀR from a QR factorisation of W^½ L, so that the condition number is never squared.

    With refinement these are Björck's corrected seminormal equations.
    """

    stiffness = 1e11

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        size = self.rows.size
        count = self.rows.count + size * (1 + (pattern.fixed is not None))
        self.name = f"dense QR of {size:,} columns"
        self.cost, self.memory = 4 * dense_cost(count, size), 24.0 * count * size
        self.solve_cost = 6 * CALL_NS + size**2 + self.rows.entries

    @cached_property
    def _dense(self) -> Array:
        return np.vstack([np.zeros((0, self.rows.size)), *map(as_dense, self.rows.parts)])

    @cached_property
    def _fixed_root(self) -> Array:
        """F with FᵀF = P, by pivoted Cholesky."""
        if self.pattern.fixed is None:
            return np.zeros((0, self.rows.size))
        fixed = as_dense(self.pattern.fixed)
        sizes = np.sqrt(np.where(np.diagonal(fixed) > 0, np.diagonal(fixed), 1.0))
        factor, pivots, rank, _ = lapack.dpstrf(fixed / sizes / sizes[:, None])
        return np.asarray(np.triu(factor)[:rank, np.argsort(pivots)] * sizes)

    def factor_matrix(self, diagonal: Array, weights: RowWeights) -> None:
        size = self.rows.size
        weighted = scaled_rows(np.sqrt(weights.diagonal), weights.stretched(self._dense, 0.5))
        stack = np.vstack([weighted, self._fixed_root, np.diag(np.sqrt(diagonal))])
        squares = np.einsum("ij,ij->j", stack, stack)
        scales = self.floored(squares) ** -0.5
        stack *= scales
        # Householder's method loses light rows that come before heavy ones.
        stack = stack[np.argsort(-np.einsum("ij,ij->i", stack, stack))]
        upper = np.asfortranarray(np.triu(lapack.dgeqrt(min(32, size), stack)[0][:size]))
        self._solve = _seminormal(upper)
        self._scales = scales

    def solve_matrix(self, side: Array) -> Array:
        return self._scales * self._solve(self._scales * side)


def _seminormal(upper: Array) -> Callable[[Array], Array]:
    """Solves with RᵀR, for columns of unit length. Directions that only rounding sets apart get a bounded gain."""
    cutoff = 1e-15 * max(8.0, len(upper) ** 0.5)
    if lapack.dgecon(upper, np.abs(upper).sum(0).max())[0] > 10 * cutoff or not np.isfinite(upper).all():
        return lambda side: blas.dtrsv(upper, blas.dtrsv(upper, side, trans=1))
    _, values, vectors = scipy.linalg.svd(upper, check_finite=False, lapack_driver="gesvd")
    gains = np.where(values > cutoff * max(values[0], 1.0), values, 1e-2) ** -2.0
    return lambda side: (gains * (vectors @ side)) @ vectors
