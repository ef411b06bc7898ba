"""CSR and CSC arrays for the compiled loops. One stored copy serves the product and its transpose."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array, as_real
from mmops.kernels import sparse
from mmops.kernels.jit import Kernel
from mmops.kernels.threads import SMALLEST_SHARE_NS, Each, ranges, run_parts, spread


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

    def _lines(self, cost: float) -> tuple[Each, Each]:
        """The first and last lines of each thread's part, cut so that the parts hold equally many entries."""
        starts, _ = ranges(self.data.size, cost)
        cuts = [0, *self.pointers.searchsorted(np.array(starts[1:], self.pointers.dtype)).tolist()]
        return Each(cuts), Each([*cuts[1:], self.pointers.size - 1])

    def _run(self, loop: Kernel, scattering: bool, x: Array, out: Array, *flags: bool) -> None:
        cost = self.cost * (1 if x.ndim == 1 else 2 + x.shape[1] / 4)
        if scattering:  # Each further thread needs an output of its own, to be cleared and summed.
            cost = min(cost, SMALLEST_SHARE_NS * cost / (1 + 2 * out.size))
        firsts, lasts = self._lines(cost)
        outs = Each([out, *(np.zeros_like(out) if scattering else out for _ in firsts[1:])])
        run_parts(loop, firsts, lasts, self.pointers, self.indices, self.data, x, outs, *flags)
        for part in outs[1:] if scattering else ():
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
        """Σⱼ wⱼ aᵢⱼ² for each stored row (CSR) or column (CSC) i, in double precision. None if there are duplicates."""
        out = np.zeros(self.pointers.size - 1)
        arrays = (self.pointers, self.indices, self.data, weights, out)
        return None if any(run_parts(sparse.weighted_squares, *self._lines(2 * self.cost), *arrays)) else out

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
