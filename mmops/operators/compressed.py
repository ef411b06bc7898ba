"""A compressed sparse matrix as the compiled loops see it: one stored copy for both directions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array, as_real
from mmops.kernels import sparse
from mmops.kernels.jit import Kernel
from mmops.kernels.threads import spread


def _unsigned(array: Array) -> Array:
    return np.ascontiguousarray(array).view(f"u{array.itemsize}")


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

    def _lines(self, start: int, stop: int) -> tuple[int, int]:
        """The lines that begin among the stored entries ``start:stop``, so that threads get equal work."""
        first, last = self.pointers.searchsorted(np.array([start, stop], self.pointers.dtype))
        return int(first), int(last)

    def _run_part(
        self, start: int, stop: int, loop: Kernel, private: bool, x: Array, out: Array, *flags: bool
    ) -> Array:
        if private and start > 0:
            out = np.zeros_like(out)
        loop(*self._lines(start, stop), self.pointers, self.indices, self.data, x, out, *flags)
        return out

    def _run(self, loop: Kernel, scattering: bool, x: Array, out: Array, *flags: bool) -> None:
        cost = self.cost * (1 if x.ndim == 1 else 2 + x.shape[1] / 4)
        if scattering:  # Each further thread needs an output of its own, to be cleared and summed.
            cost = min(cost, 1e5 * cost / (1 + 2 * out.size))
        parts = spread(self._run_part, self.data.size, cost, loop, scattering, x, out, *flags)
        if scattering:
            for part in parts[1:]:
                out += part

    def add_product(self, x: Array, out: Array, transposed: bool) -> None:
        """Add A x or Aᵀ x to ``out``, for a vector or a C-ordered matrix ``x``."""
        scattering = transposed == self.by_rows
        if x.ndim == 1:
            self._run(sparse.scatter if scattering else sparse.gather, scattering, x, out)
        else:
            self._run(sparse.multiply_block, scattering, x, out, scattering)

    def moduli_product(self, x: Array, transposed: bool, power: int) -> Array:
        """The product of ``x`` with the entrywise |A| or |A|², or its transpose, in double precision."""
        scattering, out = transposed == self.by_rows, np.zeros(self.shape[transposed])
        self._run(sparse.multiply_moduli, scattering, np.ascontiguousarray(x, float), out, scattering, power == 2)
        return out

    def line_energies(self, weights: Array) -> Array | None:
        """Each real line's weighted sum of squares in double precision, or None if a line has duplicates."""
        out = np.zeros(self.pointers.size - 1)

        def part(start: int, stop: int) -> bool:
            arrays = (self.pointers, self.indices, self.data, weights, out)
            return bool(sparse.weighted_squares(*self._lines(start, stop), *arrays))

        return None if any(spread(part, self.data.size, 2 * self.cost)) else out

    def interleaved(self) -> "Compressed | None":
        """The real matrix with the rows Re A[0], Im A[0], Re A[1], ..., unless that takes more memory."""
        parts, lines = as_real(self.data), self.pointers.size - 1
        places = np.zeros(2 * lines + 1, np.int64)
        spread(sparse.count_parts, lines, self.cost, self.pointers, parts, places[1:])
        np.cumsum(places, out=places)
        shape, count = (2 * self.shape[0], self.shape[1]), int(places[-1])
        index_dtype = np.promote_types(np.min_scalar_type(max(shape[self.by_rows] - 1, 0)), np.uint16)
        if count * (parts.itemsize + index_dtype.itemsize) > self.data.nbytes + self.indices.nbytes:
            return None
        indices, data = np.empty(count, index_dtype), np.empty(count, parts.dtype)
        arguments = (self.pointers, self.indices, parts, self.by_rows, places, indices, data)
        spread(sparse.split_parts, lines, 3 * self.cost, *arguments)
        pointers = (places if self.by_rows else places[::2]).astype(np.uint32 if count < 2**32 else np.uint64)
        return Compressed(pointers, indices, data, shape, self.by_rows)
