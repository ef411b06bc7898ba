"""The columns that a round of coordinate sweeps works on, and their Gram matrix."""

from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights
from mmops.kernels.coordinates import copy_lines, dense_energies
from mmops.kernels.threads import spread
from mmops.operators.primitives.compressed import Compressed
from mmops.tuning import IDLE_COLUMN_SHARE, LARGEST_DENSE


class WorkingSet:
    """Chosen columns of √W A as the rows of ``lines``, in double precision. A new choice reuses the last one's."""

    def __init__(self, matrix: Any) -> None:
        self.sparse = scipy.sparse.issparse(matrix)
        self.source = matrix.tocsc().T if self.sparse else matrix.T
        self.index = np.zeros(0, np.intp)
        self.unweighted: Any = np.zeros((0, matrix.shape[0]))
        self.lines: Any = self.unweighted
        self.weights: Weights = 1.0
        # The Gram matrix of the first lines.
        self._gram = np.zeros((0, 0))
        self._whole: Array | None = None
        self._asked = 0
        self._room = self._scaled = np.zeros((0, matrix.shape[0]))

    def energies(self, weights: Weights) -> Array:
        """The diagonal of AᵀWA, for all columns."""
        source = self.source
        weights = np.full(source.shape[1], weights, float)
        if self.sparse:
            while (found := Compressed.of(self.source).line_energies(weights)) is None:
                self.source = source.copy()
                self.source.sum_duplicates()
            return found
        return dense_energies(source.T, weights, True)

    def choose(self, wanted: Array, weights: Weights) -> None:
        """Take the columns of the mask ``wanted``. Others may stay while they are few, as they often come back."""
        stays = wanted[self.index]
        fresh = wanted.copy()
        fresh[self.index] = False
        new, kept = np.flatnonzero(fresh), np.flatnonzero(stays)
        if changed := kept.size < (1 - IDLE_COLUMN_SHARE) * stays.size:
            known = kept[kept < len(self._gram)]
            self.index, self._gram, self.unweighted = (
                self.index[kept],
                self._gram[known][:, known],
                self.unweighted[kept],
            )
        if new.size:
            self.index, changed = np.concatenate([self.index, new]), True
            self.unweighted = self.source[self.index].astype(float, copy=False) if self.sparse else self._extended(new)
        if not np.array_equal(weights, self.weights):
            self.weights, self._gram, changed = weights, np.zeros((0, 0)), True
        if changed:
            self.lines = self._weighted()

    @property
    def sweep_cost(self) -> float:
        """Roughly the nanoseconds of a sweep over the lines themselves."""
        return (
            float(2.5 * self.lines.nnz if self.sparse else 0.6 * self.lines.size)
            + 25.0 * self.index.size
            + self.lines.shape[1]
        )

    @property
    def gram_sweep_cost(self) -> float:
        # Past a thousand columns the matrix no longer stays in the cache.
        return ((0.2 if self.index.size < 1000 else 0.5) * self.index.size + 25.0) * self.index.size

    @property
    def gram_cost(self) -> float:
        """Roughly the nanoseconds that `gram` would take now."""
        size, rows = self.lines.shape
        if size > LARGEST_DENSE:
            return np.inf
        missing = size - len(self._gram)
        if missing == 0 or (self._whole is not None and not np.ndim(self.weights)):
            return 3.0 * size**2 * bool(missing)
        product = (0.012 if missing == size else 0.024) * rows * size * missing
        if self.sparse:
            product = min(product + 2.0 * rows * size, 2e5 + 8.0 * self.lines.nnz**2 / rows * missing / size)
        return float(product + 2.0 * size**2)

    def gram(self) -> Array:
        size, known = self.index.size, len(self._gram)
        if known < size and self._whole_pays(size * (size - known)):
            self._whole = self.source @ self.source.T if self._whole is None else self._whole
            self._gram = self.weights * self._whole.take(self.index, 0).take(self.index, 1)
        elif known < size:
            lines = self.lines
            if self.sparse and lines.nnz > 0.05 * size * lines.shape[1]:
                lines = lines.toarray()
            product = (lines[known:] if known else lines) @ lines.T
            gram = np.empty((size, size))
            gram[:known, :known] = self._gram
            gram[known:] = product.toarray() if scipy.sparse.issparse(product) else product
            gram[:known, known:] = gram[known:, :known].T
            self._gram = gram
        return self._gram

    def _whole_pays(self, entries: int) -> bool:
        """Whether the parts of the Gram matrix asked for so far amount to a fifth of it. The whole is a symmetric
        product, at half the price for each entry, and keeps the columns that come and go.
        """
        self._asked += entries
        plain = not (self.sparse or np.ndim(self.weights)) and self.source.dtype == float
        return plain and len(self.source) <= LARGEST_DENSE and 5 * self._asked >= len(self.source) ** 2

    def _extended(self, new: Array) -> Array:
        """Append dense lines, in memory that is kept from round to round since touching new pages is slow."""
        size, (count, length), held = self.index.size, self.source.shape, len(self.unweighted)
        if size > len(self._room):
            self._room = np.empty((min(8 * size, count), length))
        if self.unweighted.base is not self._room:
            self._room[:held] = self.unweighted
        room, cost = self._room[held:size], 3.0 * new.size * length
        if self.source.flags.c_contiguous or not spread(copy_lines, length, cost, self.source, new, room, wait=False):
            room[:] = self.source[new]
        return self._room[:size]

    def _weighted(self) -> Any:
        lines, roots = self.unweighted, np.sqrt(self.weights, dtype=float)
        if roots.ndim == 0 and roots == 1:
            return lines
        if not self.sparse:
            if len(lines) > len(self._scaled):
                self._scaled = np.empty_like(self._room)
            return np.multiply(lines, roots, out=self._scaled[: len(lines)])
        data = lines.data * (roots[lines.indices] if roots.ndim else roots)
        return scipy.sparse.csr_array((data, lines.indices, lines.indptr), lines.shape)
