"""A stack of dense and sparse real matrices, and weights on its rows."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from mmops.arrays import Array

# A two-dimensional array of doubles, or a CSR array with sorted indices and no duplicates.
Matrix: TypeAlias = Any

TINY = 1e-150


def is_sparse(matrix: Matrix) -> bool:
    return not isinstance(matrix, np.ndarray)


def as_dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if is_sparse(matrix) else matrix)


def as_csr(matrix: Matrix) -> Matrix:
    result = matrix if isinstance(matrix, scipy.sparse.csr_array) else scipy.sparse.csr_array(matrix)
    result.sum_duplicates()
    return result


def with_entries(matrix: Matrix, entries: Array) -> Matrix:
    """A sparse matrix of the same pattern."""
    return scipy.sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def scaled_rows(scales: Array, matrix: Matrix) -> Matrix:
    if is_sparse(matrix):
        return with_entries(matrix, matrix.data * scales.repeat(np.diff(matrix.indptr)))
    return scales[:, None] * matrix


def widened(matrix: Matrix, columns: int) -> Matrix:
    """With columns of zeros added on the right."""
    if matrix.shape[1] == columns:
        return matrix
    matrix = as_csr(matrix)
    return scipy.sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], columns))


def stacked(matrices: Sequence[Matrix]) -> Matrix:
    """One matrix below another; dense if that takes less than three times the room."""
    if len(matrices) == 1:
        return matrices[0]
    if not all(map(is_sparse, matrices)) and sum(m.shape[0] * m.shape[1] - 3 * m.size for m in matrices) <= 0:
        return np.vstack([as_dense(matrix) for matrix in matrices])
    return as_csr(scipy.sparse.vstack([as_csr(matrix) for matrix in matrices], format="csr"))


def largest(values: Array) -> float:
    """The largest modulus; NaN if there is one."""
    return float(np.abs(values).max()) if len(values) else 0.0


class Rows:
    """L = [L₁; L₂; …] with ``size`` columns. The parts are never copied or written to."""

    def __init__(self, parts: Sequence[Matrix], size: int) -> None:
        self.parts, self.size = list(parts), size
        ends = np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()
        self.count = ends[-1]
        self.spans = [slice(a, b) for a, b in itertools.pairwise(ends)]
        self.entries = sum(part.size for part in parts)

    def __iter__(self) -> Iterator[tuple[Matrix, slice]]:
        return zip(self.parts, self.spans, strict=True)

    def forward(self, x: Array) -> Array:
        images = [part @ x if entries is None else entries * x for part, entries in self._diagonals]
        return np.asarray(images[0]) if len(images) == 1 else np.concatenate([np.zeros(0), *images])

    def adjoint(self, y: Array) -> Array:
        total = None
        for (part, entries), transpose, span in zip(self._diagonals, self._transposes, self.spans, strict=True):
            if is_sparse(part) or y[span].any():
                image = transpose @ y[span] if entries is None else entries * y[span]
                total = image if total is None else np.add(total, image, out=total)
        return np.zeros(self.size) if total is None else total

    @cached_property
    def _diagonals(self) -> list[tuple[Matrix, Array | None]]:
        """Each part, with its entries if it is diagonal: a sparse product's call costs more than such a part."""
        return [(part, part.data if _is_diagonal(part) else None) for part in self.parts]

    @cached_property
    def _transposes(self) -> list[Matrix]:
        return [part.T if entries is None else part for part, entries in self._diagonals]

    @cached_property
    def squares(self) -> "Rows":
        return Rows([with_entries(p, p.data**2) if is_sparse(p) else p * p for p in self.parts], self.size)

    @cached_property
    def moduli(self) -> "Rows":
        return Rows([with_entries(p, abs(p.data)) if is_sparse(p) else abs(p) for p in self.parts], self.size)

    @cached_property
    def csr(self) -> Matrix:
        return stacked([as_csr(part) for part in self.parts]) if self.parts else scipy.sparse.csr_array((0, self.size))

    def equilibrate(self, separate: Sequence[bool]) -> Array:
        """Squared column scales c² with which, after scaling the rows too, the entries have a size of about 1.

        Sinkhorn's iteration on the mean squares of the stored entries. The rows of a part share one scale, unless
        it is marked as ``separate``. An empty column gets zero.
        """
        per_column = np.zeros(self.size)
        for part in self.parts:
            per_column += np.bincount(part.indices, minlength=self.size) if is_sparse(part) else len(part)
        rows = np.ones(self.count)
        columns = per_column * reciprocals(self.squares.adjoint(rows))
        for _ in range(12 if len(self.parts) > 1 or any(separate) else 0):
            for (part, span), alone in zip(self.squares, separate, strict=True):
                counts, sums = (
                    np.diff(part.indptr) if is_sparse(part) else np.full(len(part), self.size),
                    part @ columns,
                )
                rows[span] = counts * reciprocals(sums) if alone else counts.sum() * reciprocals(sums.sum())
            old, columns = columns, per_column * reciprocals(self.squares.adjoint(rows))
            if ((columns <= 2 * old) & (old <= 2 * columns)).all():
                break
        return columns


def _is_diagonal(matrix: Matrix) -> bool:
    if not is_sparse(matrix) or not matrix.shape[0] == matrix.shape[1] == matrix.nnz:
        return False
    places = np.arange(matrix.nnz, dtype=matrix.indices.dtype)
    return bool((matrix.indices == places).all() and (matrix.indptr[:-1] == places).all())


def reciprocals(values: Array) -> Array:
    """1 / values, and zero where they vanish."""
    return 1 / np.where(values > 1e-290, values, np.inf)


@dataclass(frozen=True)
class RowWeights:
    """W = Diag(diagonal) (I + Vᵀ Diag(ratios − 1) V), with ``diagonal`` in [0, ∞] and ``ratios`` positive.

    V is ``directions``, or absent. Its rows are orthonormal or zero, and ``diagonal`` is constant along each of them.
    So W has the eigenvalues of the diagonal, but for ``ratios`` times those along the directions: the form of the
    Hessian of a group's norm, and of a second-order cone's scaling. An infinite weight makes its row an equality.
    """

    diagonal: Array
    directions: Matrix | None = None
    ratios: Array | None = None

    def times(self, values: Any) -> Any:
        """W times a vector or a matrix."""
        values = self.stretched(values, 1.0)
        return self.diagonal * values if values.ndim == 1 else scaled_rows(self.diagonal, values)

    def stretched(self, values: Any, power: float) -> Any:
        """(I + Vᵀ Diag(ratios^power − 1) V) times a vector or a matrix."""
        if self.directions is None or self.ratios is None:
            return values
        along, gains = self.directions @ values, self.ratios**power - 1
        return values + self.transposed @ (gains * along if along.ndim == 1 else scaled_rows(gains, along))

    @cached_property
    def transposed(self) -> Matrix:
        assert self.directions is not None
        return self.directions.T

    @cached_property
    def inverse(self) -> Array:
        """The reciprocal of the diagonal, kept finite."""
        return 1 / np.maximum(self.diagonal, TINY)

    def on_directions(self, values: Array) -> Array:
        """For values that are constant on each direction's entries, that constant."""
        assert self.directions is not None
        return np.asarray(values[self.directions.indices[self.directions.indptr[:-1]]])
