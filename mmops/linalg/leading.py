"""The leading eigenvectors of a sequence of positive semidefinite matrices, each found from those of the last.

Knyazev, "Toward the optimal preconditioned eigensolver: locally optimal block preconditioned conjugate gradient
method".
"""

import numpy as np

from mmops.arrays import Array
from mmops.tuning import LARGEST_BLOCK_SHARE, MOST_BLOCK_STEPS, SPARE_EIGENVECTORS


class LeadingEigenvectors:
    """Those with an eigenvalue above a level, or a given number of them. Either answer is exact to rounding."""

    def __init__(self) -> None:
        self._block: Array | None = None
        # After a failure this many matrices get the whole decomposition; and how many would after the next.
        self._wait, self._next_wait = 0, 1

    def __call__(self, gram: Array, level: float = 0.0, count: int | None = None) -> Array:
        self._wait -= 1
        if self._block is not None and self._wait < 0:
            if (found := self._iterated(gram, self._block, level, count)) is not None:
                self._next_wait = 1
                return found
            self._wait, self._next_wait = self._next_wait, 2 * self._next_wait
        values, vectors = np.linalg.eigh(gram)
        return self._kept(vectors[:, ::-1], int(np.count_nonzero(values > level)) if count is None else count)

    def _kept(self, vectors: Array, count: int) -> Array:
        width = count + SPARE_EIGENVECTORS
        self._block = vectors[:, :width].copy() if width <= LARGEST_BLOCK_SHARE * len(vectors) else None
        return np.ascontiguousarray(vectors[:, :count])

    def _iterated(self, gram: Array, basis: Array, level: float, count: int | None) -> Array | None:
        """By LOBPCG. None if that is slow, or if a Cholesky factorisation shows that it has missed an eigenvalue."""
        width, previous = basis.shape[1], basis[:, :0]
        for step in range(MOST_BLOCK_STEPS):
            image = gram @ basis
            values, rotation = np.linalg.eigh(basis.conj().T @ image)
            values, rotation = values[::-1][:width], rotation[:, ::-1]
            block, rank = basis @ rotation[:, :width], int(np.count_nonzero(values > level)) if count is None else count
            residual = image @ rotation[:, :width] - block * values
            if rank == width:
                return None
            allowed = 1e-12 * np.sqrt(abs(values[0] * values[:rank])) + 1e-14 * values[0]
            if step and (np.linalg.norm(residual[:, :rank], axis=0) <= allowed).all():
                rest = (block[:, :rank] * values[:rank]) @ block[:, :rank].conj().T - gram
                np.einsum("ii->i", rest)[...] += level if count is None else values[rank - 1]
                return self._kept(basis @ rotation, rank) if _is_definite(rest) else None
            basis, previous = np.linalg.qr(np.hstack([block, residual, previous]))[0], block
        return None


def _is_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
