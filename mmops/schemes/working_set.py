"""The columns that a round of coordinate sweeps works on, and their Gram matrix."""

from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights
from mmops.operators.compressed import Compressed

# No Gram matrix is formed of more columns than this.
LARGEST_GRAM = 4096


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
        self._random = np.random.default_rng(0)

    def energies(self, weights: Weights) -> Array:
        """The diagonal of AᵀWA, for all columns."""
        source, uniform = self.source, np.ndim(weights) == 0
        if self.sparse:
            while (found := Compressed.of(self.source).line_energies(np.full(source.shape[1], weights, float))) is None:
                self.source = source.copy()
                self.source.sum_duplicates()
            return found
        if uniform:
            return np.asarray(weights * np.einsum("ji,ji->j", source, source, dtype=float))
        return np.asarray(np.einsum("ji,ji,i->j", source, source, weights, dtype=float))

    def choose(self, wanted: Array, weights: Weights) -> None:
        """Take the columns of the mask ``wanted``. Neighbours are often alike, so new ones come in a shuffled order."""
        kept = np.flatnonzero(wanted[self.index])
        fresh = wanted.copy()
        fresh[self.index] = False
        new = self._random.permutation(np.flatnonzero(fresh))
        changed = new.size > 0 or kept.size < self.index.size
        if changed:
            self.index = np.concatenate([self.index[kept], new])
            self.unweighted = self._gathered(kept, new)
            known = kept[kept < len(self._gram)]
            self._gram = self._gram[known][:, known]
        if not np.array_equal(weights, self.weights):
            self.weights, self._gram, changed = weights, np.zeros((0, 0)), True
        if changed:
            self.lines = self._weighted()

    @property
    def sweep_cost(self) -> float:
        """Roughly the nanoseconds of a sweep over the lines themselves."""
        return float(1.3 * self.lines.nnz if self.sparse else 0.3 * self.lines.size) + 15.0 * self.index.size

    @property
    def gram_sweep_cost(self) -> float:
        return (0.15 * self.index.size + 15.0) * self.index.size

    @property
    def gram_cost(self) -> float:
        """Roughly the nanoseconds that `gram` would take now."""
        size, rows = self.lines.shape
        if size > LARGEST_GRAM:
            return np.inf
        missing = size - len(self._gram)
        if missing == 0:
            return 0.0
        product = 0.02 * rows * size * missing
        if self.sparse:
            product = min(product + 2.0 * rows * size, 2e5 + 8.0 * self.lines.nnz**2 / rows * missing / size)
        return float(product + 2.0 * size**2)

    def gram(self) -> Array:
        size, known = self.index.size, len(self._gram)
        if known < size:
            lines = self.lines
            if self.sparse and lines.nnz > 0.05 * size * lines.shape[1]:
                lines = lines.toarray()
            product = lines[known:] @ lines.T
            gram = np.empty((size, size))
            gram[:known, :known] = self._gram
            gram[known:] = product.toarray() if scipy.sparse.issparse(product) else product
            gram[:known, known:] = gram[known:, :known].T
            self._gram = gram
        return self._gram

    def _gathered(self, kept: Array, new: Array) -> Any:
        if self.sparse:
            return self.source[self.index].astype(float, copy=False)
        lines = np.empty((self.index.size, self.source.shape[1]))
        np.take(self.unweighted, kept, 0, lines[: kept.size], "clip")
        if self.source.flags.c_contiguous:
            lines[kept.size :] = self.source[new]
        else:  # Slabs of rows keep both the reads and the transposed writes in the cache.
            for start in range(0, lines.shape[1] if new.size else 0, 256):
                lines[kept.size :, start : start + 256] = self.source.T[start : start + 256].take(new, 1).T
        return lines

    def _weighted(self) -> Any:
        lines, roots = self.unweighted, np.sqrt(self.weights, dtype=float)
        if roots.ndim == 0 and roots == 1:
            return lines
        if not self.sparse:
            return lines * roots
        data = lines.data * (roots[lines.indices] if roots.ndim else roots)
        return scipy.sparse.csr_array((data, lines.indices, lines.indptr), lines.shape)
