"""The trust-region subproblems of many small Gauss-Newton models at once.

Moré, "The Levenberg-Marquardt algorithm: implementation and theory".
"""

import numpy as np

from mmops.arrays import Array
from mmops.tuning import MOST_BY_SVD

EPS = float(np.finfo(float).eps)


class Spectral:
    """The models ⟨g, d⟩ + ½ ‖A d‖² in the eigenvectors of AᵀA. ``noise`` is the length of each g's rounding error."""

    def __init__(self, matrices: Array, noise: Array) -> None:
        count, rows, width = matrices.shape
        if count <= MOST_BY_SVD and rows >= width:
            _, singular, self.vectors = np.linalg.svd(matrices, full_matrices=False)
            self.values, least = singular**2, (16 * EPS) ** 2
        else:
            self.values, columns = np.linalg.eigh(matrices.mT @ matrices)
            self.vectors, least = columns.mT, 4 * width * EPS
        floor = np.maximum(least * self.values.max(1, keepdims=True), 1e-100)
        self.flat, self.values, self.noise = self.values <= floor, np.maximum(self.values, floor), noise[:, None]

    def slopes(self, gradient: Array) -> Array:
        """The gradient in the eigenvectors. Where there is no curvature, rounding must not pass for a slope."""
        slopes = np.einsum("nij,nj->ni", self.vectors, gradient)
        return np.where(self.flat & (np.abs(slopes) <= self.noise), 0.0, slopes)

    def move(self, slopes: Array, damping: Array) -> Array:
        """−(AᵀA + λ I)⁻¹ g."""
        return np.asarray(-np.einsum("nij,ni->nj", self.vectors, slopes / (self.values + damping[:, None])))

    def solve(self, sides: Array) -> Array:
        """(AᵀA)⁺ times a stack of matrices."""
        gains = np.where(self.flat, 0.0, 1 / self.values)
        return np.asarray(self.vectors.mT @ (gains[:, :, None] * (self.vectors @ sides)))

    def damping(self, slopes: Array, radius: Array) -> Array:
        """The least λ whose move is about within the radius, by Newton's method on the reciprocal of its length."""
        damping = np.maximum(np.max(np.abs(slopes) / radius[:, None] - self.values, axis=1), 0.0)
        for _ in range(20):
            shifted = self.values + damping[:, None]
            squares = (slopes / shifted) ** 2
            length = np.sqrt(squares.sum(1))
            if not (long := length > 1.05 * radius).any():
                break
            damping = np.where(long, damping + (length / radius - 1) * length**2 / (squares / shifted).sum(1), damping)
        return damping


def norms(vectors: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("ni,ni->n", vectors, vectors)))


def decrease(matrices: Array, gradient: Array, move: Array) -> Array:
    """−⟨g, d⟩ − ½ ‖A d‖²."""
    return np.asarray(-np.einsum("ni,ni->n", gradient, move) - norms(np.einsum("nij,nj->ni", matrices, move)) ** 2 / 2)
