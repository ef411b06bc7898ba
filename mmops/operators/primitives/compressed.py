"""CSR and CSC arrays for the compiled loops. One stored copy serves the product and its transpose."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Array, as_real
from mmops.kernels import sparse
from mmops.kernels.jit import Kernel
from mmops.kernels.threads import SMALLEST_SHARE_NS, Each, ranges, run_parts, spread


def _unsigned(array: Array) -> Array:
    return np.ascontiguousarray(array).view(f"u{array.itemsize}")


def _parts(pointers: Array, cost: float) -> tuple[Each, Each]:
    """The first and last lines of each thread's part, cut so that the parts hold equally many entries."""
    starts, _ = ranges(int(pointers[-1]), cost)
    cuts = [0, *pointers.searchsorted(np.array(starts[1:], pointers.dtype)).tolist()]
    return Each(cuts), Each([*cuts[1:], pointers.size - 1])


def _shared_cost(cost: float, outputs: int) -> float:
    """The cost by which to split a scatter. Each further thread must clear and sum an output of its own."""
    return min(cost, SMALLEST_SHARE_NS * cost / (1 + 2 * outputs))


def _run(
    loop: Kernel, parts: tuple[Each, Each], inputs: tuple[Array, ...], out: Array, scattering: bool, *flags: bool
) -> bool:
    """Whether the loop was ready."""
    outs = Each([out, *(np.zeros_like(out) if scattering else out for _ in parts[0][1:])])
    if not run_parts(loop, *parts, *inputs, outs, *flags, wait=False):
        return False
    for part in outs[1:] if scattering else ():
        out += part
    return True


@dataclass(frozen=True)
class Compressed:
    """The arrays of a CSR matrix (``by_rows``) or of a CSC matrix. Duplicates and any order are allowed."""

    pointers: Array
    indices: Array
    data: Array
    shape: tuple[int, int]
    by_rows: bool

    @staticmethod
    def of(matrix: Any) -> "Compressed":
        """Share the arrays of a SciPy CSR or CSC matrix."""
        data = np.ascontiguousarray(matrix.data[: matrix.nnz])
        return Compressed(
            _unsigned(matrix.indptr), _unsigned(matrix.indices), data, matrix.shape, matrix.format == "csr"
        )

    @property
    def cost(self) -> float:
        return 0.05 * self.data.size * (self.data.itemsize + self.indices.itemsize) + 2 * self.pointers.size

    @cached_property
    def _by_lines(self) -> Any:
        """The stored lines as the rows of a SciPy matrix, for use until the loops are ready."""
        indices, pointers = (
            a.view(f"i{a.itemsize}") if a.itemsize > 2 and max(self.data.size, *self.shape) < 2**31 else a
            for a in (self.indices, self.pointers)
        )
        return scipy.sparse.csr_array((self.data, indices, pointers), self.shape[:: 1 if self.by_rows else -1])

    def _moduli(self, power: int) -> Any:
        lines = self._by_lines
        return type(lines)((np.abs(lines.data).astype(float) ** power, lines.indices, lines.indptr), lines.shape)

    def _lines(self, cost: float) -> tuple[Each, Each]:
        return _parts(self.pointers, cost)

    def _run(self, loop: Kernel, scattering: bool, x: Array, out: Array, *flags: bool) -> bool:
        cost = self.cost * (1 if x.ndim == 1 else 2 + x.shape[1] / 4)
        # Only the loops of a plain product take no flags, and they take the lines' two ends apart.
        places = (self.pointers,) if flags else (self.pointers[:-1], self.pointers[1:])
        parts = self._lines(_shared_cost(cost, out.size) if scattering else cost)
        return _run(loop, parts, (*places, self.indices, self.data, x), out, scattering, *flags)

    def add_product(self, x: Array, out: Array, transposed: bool) -> None:
        """Add A x or Aᵀ x to ``out``, for a vector or a C-ordered matrix ``x``."""
        scattering = transposed == self.by_rows
        if x.ndim == 1:
            if not (scattering or x.any()):  # Many runs start at zero.
                return
            done = self._run(sparse.scatter if scattering else sparse.gather, scattering, x, out)
        else:
            done = self._run(sparse.multiply_block, scattering, x, out, scattering)
        if not done:
            out += (self._by_lines.T if scattering else self._by_lines) @ x

    def moduli_product(self, x: Array, transposed: bool, power: int) -> Array:
        """The product of ``x`` with the entrywise |A| or |A|², or its transpose, in double precision."""
        scattering, out = transposed == self.by_rows, np.zeros(self.shape[transposed])
        if self._run(sparse.multiply_moduli, scattering, np.ascontiguousarray(x, float), out, scattering, power == 2):
            return out
        return np.asarray(x @ self._moduli(power) if scattering else self._moduli(power) @ x)

    def line_energies(self, weights: Array) -> Array | None:
        """Σⱼ wⱼ aᵢⱼ² for each stored row (CSR) or column (CSC) i, in double precision. None if there are duplicates."""
        out = np.zeros(self.pointers.size - 1)
        arrays = (self.pointers, self.indices, self.data, weights, out)
        if repeats := run_parts(sparse.weighted_squares, *self._lines(2 * self.cost), *arrays, wait=False):
            return None if any(repeats) else out
        squares = self._moduli(2).copy()
        squares.sum_duplicates()
        return np.asarray(squares @ weights) if squares.nnz == self.data.size else None

    def interleaved(self) -> "Compressed | None":
        """The real matrix with the rows Re A[0], Im A[0], Re A[1], ..., unless that takes more memory."""
        parts, lines = as_real(self.data), self.pointers.size - 1
        places = np.zeros(2 * lines + 1, np.int64)
        if not spread(sparse.count_parts, lines, self.cost, self.pointers, parts, places[1:], wait=False):
            places[1:] = np.bincount(self._nonzero_parts()[1], minlength=2 * lines)
        np.cumsum(places, out=places)
        shape, count = (2 * self.shape[0], self.shape[1]), int(places[-1])
        index_dtype = np.promote_types(np.min_scalar_type(max(shape[self.by_rows] - 1, 0)), np.uint16)
        if count * (parts.itemsize + index_dtype.itemsize) > self.data.nbytes + self.indices.nbytes:
            return None
        indices, data = np.empty(count, index_dtype), np.empty(count, parts.dtype)
        arguments = (self.pointers, self.indices, parts, self.by_rows, places, indices, data)
        if not spread(sparse.split_parts, lines, 3 * self.cost, *arguments, wait=False):
            nonzero, new_lines = self._nonzero_parts()
            order = nonzero[np.argsort(new_lines, kind="stable")]
            old = self.indices[order >> 1].astype(np.intp)
            indices[:], data[:] = old if self.by_rows else 2 * old + (order & 1), parts[order]
        pointers = (places if self.by_rows else places[::2]).astype(np.uint32 if count < 2**32 else np.uint64)
        return Compressed(pointers, indices, data, shape, self.by_rows)

    def _nonzero_parts(self) -> tuple[Array, Array]:
        """Where the data, viewed as reals, are nonzero; and for each such part 2 × its line, plus 1 if imaginary."""
        nonzero = np.flatnonzero(as_real(self.data))
        lines = np.repeat(np.arange(self.pointers.size - 1), np.diff(self.pointers).astype(int))
        return nonzero, 2 * lines[nonzero >> 1] + (nonzero & 1)


class Rows:
    """Some rows of a real CSR matrix. The compiled loops read them where they lie, so they need no copy."""

    def __init__(self, matrix: Any, rows: Array, compiled: bool) -> None:
        self.matrix, self.rows, self.compiled, stored = matrix, rows, compiled, Compressed.of(matrix)
        begins, ends = stored.pointers[rows], stored.pointers[rows + 1]
        self._arrays, pointers = (
            (begins, ends, stored.indices, stored.data),
            np.r_[0, np.cumsum(ends - begins, dtype=int)],
        )
        cost = stored.cost * rows.size / matrix.shape[0]
        self._parts = _parts(pointers, cost), _parts(pointers, _shared_cost(cost, matrix.shape[1]))

    @cached_property
    def _copy(self) -> Any:
        return self.matrix[self.rows]

    def add_product(self, x: Array, out: Array, transposed: bool) -> None:
        """Add A x or Aᵀ x to ``out``, for the matrix A of these rows."""
        loop = sparse.scatter if transposed else sparse.gather
        if not (self.compiled and _run(loop, self._parts[transposed], (*self._arrays, x), out, transposed)):
            out += x @ self._copy if transposed else self._copy @ x

    def add_normal_product(self, weights: Array, x: Array, out: Array) -> None:
        """Add Aᵀ W A x to ``out``."""
        inputs = (*self._arrays, weights, x)
        if not (self.compiled and _run(sparse.gather_and_scatter, self._parts[True], inputs, out, True)):
            out += (weights * (self._copy @ x)) @ self._copy
