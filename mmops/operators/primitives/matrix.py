"""Stored matrices, dense or sparse, acting on the middle axis of an array shaped (before, columns, after)."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from mmops.arrays import Array, Weights, as_real, is_complex, real_dtype
from mmops.evidence import Fact
from mmops.kernels.coordinates import dense_energies
from mmops.operators.base import Explicit, LinearMap
from mmops.operators.primitives.compressed import Compressed
from mmops.operators.primitives.numerics import coefficient_dtype, product_dtype, real_gram, rounding, store

# Singular values are computed when the shorter side is at most this, and the Gram matrix this cheap.
_SMALL_SIDE, _SMALL_WORK = 256, 1 << 26
_SLAB = 1 << 16


def matrix(A: Any, input_dtype: DTypeLike, compiled: bool, before: int = 1, after: int = 1) -> "Matrix":
    """The product with a NumPy or SciPy sparse matrix, which is shared where it can be and never changed."""
    dtype = coefficient_dtype(input_dtype, A.dtype)
    if not scipy.sparse.issparse(A):
        A = np.asarray(A, dtype)
        return DenseMatrix(A if A.flags.forc and A.flags.aligned else A.copy(), input_dtype, compiled, before, after)
    if A.format not in ("csr", "csc"):
        entries = A.tocoo()
        A = scipy.sparse.csr_array((entries.data.astype(dtype), (entries.row, entries.col)), A.shape)
    elif A.dtype != dtype:
        A = _with_data(A, A.data.astype(dtype))
    return SparseMatrix(A, input_dtype, compiled, before, after)


def _with_data(A: Any, data: Array) -> Any:
    """A's pattern with other entries. SciPy's own ``astype`` and ``abs`` would sort A in place."""
    kind = scipy.sparse.csr_array if A.format == "csr" else scipy.sparse.csc_array
    # The indices are copied, or a later sort of the new matrix would scramble A.
    return kind((data, A.indices.copy(), A.indptr.copy()), A.shape)


class Matrix(LinearMap):
    """The base of dense and sparse matrices."""

    def __init__(self, A: Any, input_dtype: DTypeLike, compiled: bool, before: int, after: int) -> None:
        self.matrix, self.compiled, self.before, self.after = A, compiled, int(before), int(after)
        self.batch = self.before * self.after
        rows, columns = A.shape
        super().__init__(rows * self.batch, columns * self.batch, input_dtype, product_dtype(input_dtype, A.dtype))

    @abstractmethod
    def _multiply(self, x: Array, out: Array, add: bool, transposed: bool) -> None:
        """Apply the matrix or its plain transpose; ``x`` and ``out`` have the output's dtype."""

    @abstractmethod
    def _moduli(self, power: int) -> Any:
        """The matrix of the entries' moduli to a power. Duplicates in a sparse matrix count apart."""

    @abstractmethod
    def _dense(self) -> Array | None:
        """The matrix as an array, if that is affordable."""

    @abstractmethod
    def _gram(self, weights: Array | None) -> Array:
        """AᴴWA of the stored matrix, in double precision."""

    def apply(self, x: Array, out: Array, add: bool) -> None:
        self._multiply(x.astype(self.output_dtype, copy=False), out, add, False)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        if is_complex(self.matrix.dtype):  # Conjugating the vectors spares a copy of the matrix.
            image = np.empty(self.columns, self.output_dtype)
            self._multiply(y.conj(), image, False, True)
            store(np.conjugate(image, out=image), out, add)
        else:
            self._multiply(y, out, add, True)

    def _like(self, A: Any, input_dtype: DTypeLike) -> "Matrix":
        return matrix(A, input_dtype, self.compiled, self.before, self.after)

    def explicit(self) -> Explicit:
        # The array may be the user's own.
        guarded = np.broadcast_to(self.matrix, self.matrix.shape) if type(self.matrix) is np.ndarray else self.matrix
        return Explicit(guarded, self.before, self.after)

    def take_columns(self, index: Array) -> "Matrix | None":
        """The matrix of the columns ``index`` alone, unless it acts along an axis."""
        return self._like(self.matrix[:, index], self.input_dtype) if self.batch == 1 else None

    def _repeat(self, values: Array) -> Array:
        """Spread one value for each row or column of the stored matrix over the batch axes."""
        if self.batch == 1:
            return values
        return np.broadcast_to(values[:, None], (self.before, values.size, self.after)).flatten()

    @cached_property
    def _magnitude(self) -> "Matrix":
        return self._like(self._moduli(1), real_dtype(self.input_dtype))

    def magnitude(self) -> Fact[LinearMap]:
        return Fact(self if self.nonnegative() else self._magnitude, origin="the entries' moduli")

    @cached_property
    def _nonnegative(self) -> bool:
        entries = self.matrix.data if scipy.sparse.issparse(self.matrix) else self.matrix
        return not is_complex(self.output_dtype) and bool(entries.min(initial=0) >= 0)

    def nonnegative(self) -> Fact[bool] | None:
        return Fact(True, origin="nonnegative entries") if self._nonnegative else None

    @property
    @abstractmethod
    def _row_sums(self) -> Array:
        """|A|1, for the rows as they are stored."""

    @abstractmethod
    def _column_sums(self, weights: Array, power: int) -> Array:
        """|A|ᵀ(w ⊙ |A|1), Jensen's diagonal, for power 1; the diagonal of AᴴWA for power 2."""

    @cached_property
    def _jensen(self) -> Array:
        return self._column_sums(np.ones(self.matrix.shape[0]), 1)

    @cached_property
    def _energies(self) -> Array:
        return self._column_sums(np.ones(self.matrix.shape[0]), 2)

    def _diagonal(self, weights: Weights, power: int) -> Array:
        dtype = real_dtype(self.input_dtype)
        if isinstance(weights, np.ndarray) and weights.size and (weights == weights.flat[0]).all():
            weights = float(weights.flat[0])  # As at a start of zero.
        if np.ndim(weights) == 0:
            return self._repeat((float(weights) * (self._jensen if power == 1 else self._energies)).astype(dtype))
        if self.batch == 1:
            return self._column_sums(np.asarray(weights), power).astype(dtype, copy=False)
        scaled = weights * self._repeat(self._row_sums) if power == 1 else weights
        return self._like(self._moduli(power), dtype).adjoint(np.ascontiguousarray(scaled, dtype))

    def gram_diagonal(self, weights: Weights) -> Weights:
        return self._diagonal(weights, 2)

    def majorant(self, weights: Weights) -> Fact[Weights]:
        diagonal = self._diagonal(weights, 1)
        if self._eigenvalues is not None:
            uniform = float(np.max(weights)) * self.norm().value ** 2
            # Geometric means compare the two fairly when the columns differ in scale.
            used = diagonal[diagonal > 0]
            if used.size and uniform > 0 and math.log(uniform) < np.log(used).mean():
                return Fact(uniform, origin="the largest singular value")
        return Fact(diagonal, origin="Jensen's inequality")

    @cached_property
    def _eigenvalues(self) -> tuple[Array, float, tuple[int, ...]] | None:
        """For a small matrix: its squared singular values, a bound on their error, and the matrix's shape."""
        side = min(self.matrix.shape)
        if not 0 < side <= _SMALL_SIDE or side * math.prod(self.matrix.shape) > _SMALL_WORK:
            return None
        if (A := self._dense()) is None:
            return None
        A = A.astype(np.result_type(A, float), copy=False)
        if self.input_dtype != self.output_dtype:
            A = np.concatenate([A.real, A.imag])
        gram = A.conj().T @ A if A.shape[0] >= A.shape[1] else A @ A.conj().T
        if not np.isfinite(gram).all():
            return None
        return np.linalg.eigvalsh(gram), (sum(A.shape) + 16) * math.ulp(1) * float(gram.trace().real), A.shape

    def norm(self) -> Fact[float]:
        if self._eigenvalues is not None:
            values, error, _ = self._eigenvalues
            return Fact(math.sqrt(values[-1] + error), origin="the largest singular value")
        squared = float(self._jensen.max(initial=0))
        if not scipy.sparse.issparse(self.matrix):  # Duplicate entries would spoil the Frobenius norm.
            squared = min(squared, float(self._energies.sum()))
        return Fact(math.sqrt(squared * (1 + rounding(self.input_dtype))), origin="the entries' moduli")

    def least_gain(self) -> Fact[float] | None:
        if self._eigenvalues is None:
            return None
        values, error, (rows, columns) = self._eigenvalues
        if rows < columns or values[0] <= error:
            return None
        return Fact(math.sqrt(values[0] - error), origin="the least singular value")

    def _scale(self, side: int) -> Fact[float] | None:
        if self._eigenvalues is None:
            return None
        values, _, shape = self._eigenvalues
        if values.size < shape[side] or values[-1] - values[0] > 4 * rounding(self.input_dtype) * values[-1]:
            return None
        return Fact(float(values.mean()), origin="equal singular values")

    def gram_scale(self) -> Fact[float] | None:
        return self._scale(1)

    def cogram_scale(self) -> Fact[float] | None:
        return self._scale(0)

    def dense_gram(self, weights: Weights) -> Array:
        rows, columns = self.matrix.shape
        uniform = float(weights) * self._gram(None) if np.ndim(weights) == 0 else None
        gram = np.zeros((self.before, columns, self.after) * 2, np.result_type(self.matrix.dtype, float))
        for i, j in np.ndindex(self.before, self.after):
            if uniform is None:
                gram[i, :, j, i, :, j] = self._gram(np.reshape(weights, (self.before, rows, self.after))[i, :, j])
            else:
                gram[i, :, j, i, :, j] = uniform
        return real_gram(gram.reshape(self.columns, self.columns), self.input_dtype)


class DenseMatrix(Matrix):
    """A C- or Fortran-ordered matrix, applied by BLAS."""

    def _multiply(self, x: Array, out: Array, add: bool, transposed: bool) -> None:
        A, after = self.matrix.T if transposed else self.matrix, self.after
        if A.dtype != x.dtype:
            x, out, after = as_real(x), as_real(out), 2 * after
        rows, columns = A.shape
        source = x.reshape(self.before, columns, after)
        if after == 1:
            left, right, shape = source[..., 0], A.T, [self.before, rows]
        elif self.before == 1 or after >= 16:
            left, right, shape = A, source, [self.before, rows, after]
        else:  # One large product beats many thin ones.
            store(np.tensordot(source, A, (1, 1)).swapaxes(1, 2), out, add)
            return
        if add:
            out += (left @ right).ravel()
        else:
            np.matmul(left, right, out=out.reshape(shape))

    def describe(self) -> str:
        return "dense {}×{} matrix".format(*self.matrix.shape)

    @property
    def cost(self) -> float:
        passes = 0.025 * self.matrix.itemsize + 0.004 * self.batch * self.output_dtype.itemsize
        return float(2000 + self.matrix.size * passes + 0.3 * (self.rows + self.columns))

    def _moduli(self, power: int) -> Array:
        moduli = np.abs(self.matrix)
        return moduli if power == 1 else np.square(moduli, out=moduli)

    def _slabs(self) -> list[slice]:
        """Ranges of rows whose moduli fit in the cache, so that |A| is never held whole."""
        height = max(_SLAB // max(self.matrix.shape[1], 1), 16)
        return [slice(start, start + height) for start in range(0, max(len(self.matrix), 1), height)]

    @cached_property
    def _row_sums(self) -> Array:
        return np.concatenate([np.abs(self.matrix[rows]).sum(axis=1, dtype=float) for rows in self._slabs()])

    def _column_sums(self, weights: Array, power: int) -> Array:
        if power == 2 and not is_complex(self.matrix.dtype):
            return dense_energies(self.matrix, weights, self.compiled and self.matrix.size > 1 << 20)
        weights = weights * self._row_sums if power == 1 else weights
        sums = np.zeros(self.matrix.shape[1])
        for rows in self._slabs():
            sums += weights[rows] @ np.abs(self.matrix[rows]).astype(float, copy=False) ** power
        return sums

    def _dense(self) -> Array:
        return self.matrix

    def _gram(self, weights: Array | None) -> Array:
        A = self.matrix.astype(np.result_type(self.matrix, float), copy=False)
        if weights is not None:
            A = np.sqrt(weights, dtype=float)[:, None] * A
        return A.conj().T @ A

    @property
    def dense_gram_cost(self) -> float:
        product = self.matrix.size * (0.5 + 0.003 * self.matrix.shape[1] * self.matrix.itemsize)
        return float(15_000 + product + 4 * self.columns**2)


class SparseMatrix(Matrix):
    """A CSR or CSC matrix."""

    @cached_property
    def _stored(self) -> Compressed:
        """The copy that the loops read: real, with twice the rows, where a complex matrix allows it."""
        stored = Compressed.of(self.matrix)
        return (self.input_dtype != self.output_dtype and self.batch == 1 and stored.interleaved()) or stored

    @property
    def _interleaved(self) -> bool:
        return self.compiled and self._stored.shape != self.matrix.shape

    @cached_property
    def _by_columns(self) -> Any:
        return self.matrix.tocsc()

    def take_columns(self, index: Array) -> "Matrix | None":
        # A narrow slice is likely one of many, and each slice of stored rows would read the whole matrix.
        if self.batch == 1 and 1 < index.size < self.columns / 16:
            return self._like(self._by_columns[:, index], self.input_dtype)
        return super().take_columns(index)

    @cached_property
    def _transpose(self) -> Any:
        return self.matrix.T

    def apply(self, x: Array, out: Array, add: bool) -> None:
        if self._interleaved:
            self._multiply(x, as_real(out), add, False)
        else:
            super().apply(x, out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        if self._interleaved:
            self._multiply(as_real(y), out, add, True)
        else:
            super().apply_adjoint(y, out, add)

    def _multiply(self, x: Array, out: Array, add: bool, transposed: bool) -> None:
        rows, columns = self.matrix.shape[::-1] if transposed else self.matrix.shape
        if self.batch > 1:  # With the batch axes last, the matrix is read once for all of them.
            x = np.ascontiguousarray(x.reshape(self.before, columns, self.after).swapaxes(0, 1))
            x = x.reshape(columns, self.batch)
        if self.compiled and self.before == 1:
            if not add:
                out.fill(0)
            self._stored.add_product(x, out if x.ndim == 1 else out.reshape(rows, self.batch), transposed)
            return
        if self.compiled:
            image = np.zeros((rows, self.batch), x.dtype)
            self._stored.add_product(x, image, transposed)
        else:
            image = (self._transpose if transposed else self.matrix) @ x
        store(image.reshape(rows, self.before, self.after).swapaxes(0, 1), out, add)

    def describe(self) -> str:
        return "sparse {}×{} matrix with {} entries".format(*self.matrix.shape, self.matrix.nnz)

    @property
    def cost(self) -> float:
        per_entry = (0.6 if self.compiled else 1.2) * (1 if self.batch == 1 else 2 + self.batch / 4)
        parts = 2 if is_complex(self.input_dtype) else 1
        return float(6000 + self.matrix.nnz * per_entry * parts + self.rows + self.columns)

    def _moduli(self, power: int) -> Any:
        return _with_data(self.matrix, np.abs(self.matrix.data) ** power)

    @cached_property
    def _row_sums(self) -> Array:
        ones = np.ones(self.matrix.shape[1])
        if self._is_own_moduli:
            return self._plain_product(ones, False)
        return self._stored.moduli_product(ones, False, 1) if self.compiled else self._moduli(1) @ ones

    def _column_sums(self, weights: Array, power: int) -> Array:
        if not self.compiled:
            return (weights * self._row_sums if power == 1 else weights) @ self._moduli(power)
        if power == 1 and self._is_own_moduli:
            return self._plain_product(weights * self._row_sums, True)
        # Bounding the real and imaginary rows apart is tighter than bounding their moduli.
        weights = np.repeat(weights, 2) if self._interleaved else weights
        return self._stored.moduli_product(weights * self._row_sums if power == 1 else weights, True, power)

    @property
    def _is_own_moduli(self) -> bool:
        """If so, the loops of a plain product serve for |A| as well, and they are faster."""
        return self.compiled and self.matrix.dtype == np.float64 and self._nonnegative

    def _plain_product(self, x: Array, transposed: bool) -> Array:
        self._stored.add_product(x, out := np.zeros(self.matrix.shape[transposed]), transposed)
        return out

    def _dense(self) -> Array | None:
        return self.matrix.toarray() if math.prod(self.matrix.shape) <= _SMALL_SIDE**2 else None

    def _gram(self, weights: Array | None) -> Array:
        A = _with_data(self.matrix, self.matrix.data.astype(np.result_type(self.matrix.dtype, float)))
        if weights is not None:
            A = scipy.sparse.diags_array(np.sqrt(weights, dtype=float)) @ A
        if math.prod(A.shape) <= max(10 * A.nnz, _SMALL_SIDE**2):
            A = A.toarray()
            return A.conj().T @ A
        return (A.conj(copy=False).T @ A).toarray()

    @property
    def dense_gram_cost(self) -> float:
        (rows, columns), entries = self.matrix.shape, self.matrix.nnz
        product = min(3 * entries**2 / max(rows, 1), rows * columns * (2 + 0.03 * columns))
        return float(1e5 + 10 * entries + product + 4 * self.columns**2)
