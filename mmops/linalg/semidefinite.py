"""Solves with small positive semidefinite matrices that may be singular or badly scaled."""

import functools

import numpy as np
import scipy.linalg

from mmops.arrays import Array, as_real


def unit_scales(matrices: Array) -> Array:
    """The s for which Diag(s) M Diag(s) has a unit diagonal, for each M of a stack; zero where M's diagonal is."""
    diagonal = np.diagonal(matrices, 0, -2, -1).real
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))


def rounding_level(size: int, eps: float) -> float:
    """Eigenvalues below this, of a matrix with a unit diagonal, are lost in its rounding or the gradient's."""
    return max(8 * size * float(np.finfo(float).eps), eps**1.5)


def pseudo_inverse(matrix: Array, cutoff: float) -> Array:
    """A generalised inverse that drops the eigenvalues below ``cutoff`` of the matrix scaled to a unit diagonal."""
    scales = unit_scales(matrix)
    values, vectors = np.linalg.eigh(matrix * scales * scales[:, None])
    vectors *= scales[:, None]
    inverse: Array = (vectors / np.where(values > cutoff, values, np.inf)) @ vectors.conj().T
    return inverse


def minimise_quadratic(slope: Array, curvature: Array, eps: float) -> Array:
    """−curvature⁺ slope, for the few-by-few system of a subspace step.

    Nearly dependent directions are dropped well above rounding, since the step would magnify the
    errors in their images.
    """
    cutoff = eps**0.75
    if len(slope) > 2:
        step: Array = -pseudo_inverse(curvature, cutoff) @ slope
        return step
    first = -slope[0] / curvature[0, 0] if curvature[0, 0] > 0 else 0.0
    if len(slope) == 1:
        return np.array([first])
    multiplier = curvature[0, 1] / curvature[0, 0] if curvature[0, 0] > 0 else 0.0
    schur = curvature[1, 1] - multiplier * curvature[0, 1]
    second = -(slope[1] - multiplier * slope[0]) / schur if schur > cutoff * curvature[1, 1] > 0 else 0.0
    return np.array([first - multiplier * second, second])


def damped_solve(matrices: Array, sides: Array, eps: float) -> Array:
    """Solve a stack of systems, which is overwritten. The damping is a proximal term, so steps descend."""
    scales = unit_scales(matrices)
    matrices *= scales[:, :, None]
    matrices *= scales[:, None, :]
    np.einsum("nii->ni", matrices)[...] = 1 + 100 * rounding_level(sides.shape[1], eps)
    solution: Array = scales * np.linalg.solve(matrices, (scales * sides)[..., None])[..., 0]
    return solution


def guarded_reciprocals(eigenvalues: Array, threshold: float) -> Array:
    """Reciprocals, with a bounded positive gain for the eigenvalues that rounding could have made.

    A gain of zero would hide a weak direction for good; the full gain would fill the null space with noise.
    """
    top = float(eigenvalues.max())
    if top <= 0:
        return np.ones_like(eigenvalues)
    return 1 / np.where(eigenvalues > threshold * top, eigenvalues, threshold**0.5 * top)


class DenseInverse:
    """Applies the inverse of a matrix, scaled first to a unit diagonal, with `guarded_reciprocals` if need be."""

    def __init__(self, matrix: Array, eps: float) -> None:
        diagonal = np.diagonal(matrix)
        self.scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
        scaled = matrix * self.scales * self.scales[:, None]
        threshold = eps * max(4.0, len(matrix) ** 0.5)
        factor, failed = scipy.linalg.lapack.dpotrf(scaled)
        self.factor: Array | None = factor
        if failed or np.diagonal(factor).min() ** 2 < threshold**0.5:
            self.factor = None
            eigenvalues, self.vectors = np.linalg.eigh(scaled)
            self.gains = guarded_reciprocals(eigenvalues, threshold)

    @functools.cached_property
    def least_eigenvalue(self) -> float:
        """About that of the scaled matrix."""
        return 0.0 if self.factor is None else float(scipy.linalg.lapack.dpocon(self.factor, 1.0)[0])

    def __call__(self, gradient: Array) -> Array:
        scaled = as_real(gradient) * self.scales
        if self.factor is not None:
            solved = scipy.linalg.lapack.dpotrs(self.factor, scaled)[0]
        else:
            solved = self.vectors @ (self.gains * (scaled @ self.vectors))
        result: Array = (solved * self.scales).astype(as_real(gradient).dtype).view(gradient.dtype)
        return result
