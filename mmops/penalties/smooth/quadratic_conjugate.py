"""The conjugate of ½ tᴴRt − Re rᴴt: ½ vᴴR⁺v at v = u + r if v lies in the range of R, and infinite otherwise."""

import numpy as np

from mmops.arrays import Array, as_real, inner
from mmops.operators.base import LinearMap
from mmops.penalties.dual_domains import DualDomain, rounding
from mmops.penalties.smooth.definiteness import dense_matrix, eigenvalue_rounding, jacobi_scales

# A stored matrix of up to this many columns is diagonalised, once, when its conjugate is first asked for.
LARGEST_DIAGONALISED = 1000
MOST_CG_STEPS = 200


class Diagonalised(DualDomain):
    """With S R S = V Λ Vᵀ for a diagonal S, the conjugate is ½ Σ (Vᵀ S v)²/λ. None for V stands for the identity."""

    def __init__(self, values: Array, vectors: Array | None, scales: Array | float, linear: Array) -> None:
        self.vectors, self.scales, self.linear = vectors, scales, as_real(linear).astype(float)
        self.null = values <= 0
        self.inverses = 1 / np.where(self.null, np.inf, values)

    @classmethod
    def of(cls, operator: LinearMap, weight: float, linear: Array) -> "Diagonalised":
        matrix = weight * dense_matrix(operator)
        scales = jacobi_scales(np.diagonal(matrix))
        values, vectors = np.linalg.eigh(matrix * scales * scales[:, None])
        rounding = eigenvalue_rounding(operator, values)
        # Each eigenvalue is lowered by its possible error, so that the conjugate is not underestimated.
        return cls(np.where(values > rounding, values - rounding / 2, 0.0), vectors, scales, linear)

    def __call__(self, u: Array) -> float:
        parts = self._coordinates(as_real(u) + self.linear)
        if self.null.any() and (np.abs(parts[self.null]) > self._slack(u)).any():
            return np.inf
        return inner(parts, parts * self.inverses) / 2

    def scale(self, u: Array) -> float:
        if not self.null.any() or self(u) < np.inf:
            return 1.0
        # The domain is an affine set, which the ray meets at one point at most.
        along, offset = (self._coordinates(part)[self.null] for part in (as_real(u), self.linear))
        scale = -inner(along, offset) / (inner(along, along) or 1.0)
        return scale if 0 < scale < 1 and self(scale * u) < np.inf else 0.0

    def project(self, u: Array) -> None:
        if self.vectors is None:
            as_real(u)[self.null] = -self.linear[self.null]
        elif self.null.any():
            basis = np.linalg.qr((self.vectors[:, self.null].T * self.scales).T)[0]
            # The second pass removes the rounding left by a point far outside.
            for _ in range(2):
                as_real(u)[:] -= basis @ ((as_real(u) + self.linear) @ basis)

    def _coordinates(self, v: Array) -> Array:
        return v if self.vectors is None else (self.scales * v) @ self.vectors

    def _slack(self, u: Array) -> Array | float:
        if self.vectors is None:
            return np.asarray(rounding(u) * np.abs(self.linear[self.null]))
        size = np.linalg.norm(self.scales * (np.abs(as_real(u)) + np.abs(self.linear)))
        return float(rounding(u) * len(self.linear) ** 0.5 * size)


class Iterated(DualDomain):
    """For R ⪰ μ I and any z, vᴴR⁻¹v ≤ Re zᴴ(v + e) + ‖e‖²/μ with e = v − R z. Conjugate gradients find z."""

    def __init__(self, operator: LinearMap, weight: float, linear: Array, least: float) -> None:
        self.operator, self.weight, self.linear, self.least = operator, weight, linear, least

    def __call__(self, u: Array) -> float:
        v = u + self.linear
        z, residual, direction, square = np.zeros_like(v), v.copy(), v.copy(), inner(v, v)
        for _ in range(MOST_CG_STEPS):
            if not square > rounding(u) * self.least * inner(z, v):
                break
            image = self.operator.forward(direction)
            step = square / inner(direction, image)
            z += step * direction
            residual -= step * image
            previous, square = square, inner(residual, residual)
            direction = residual + square / previous * direction
        residual = v - self.operator.forward(z)
        return (inner(z, v + residual) + inner(residual, residual) / self.least) / (2 * self.weight)


def quadratic_conjugate(
    operator: LinearMap, weight: float, linear: Array, small: bool
) -> Diagonalised | Iterated | None:
    """The conjugate of the weighted form. None for a large R with no known lower bound on its eigenvalues."""
    if (chosen := operator.selection()) is not None and chosen.index is None:
        diagonal = np.full(operator.columns, weight * np.real(np.asarray(chosen.scale)).astype(float))
        return Diagonalised(np.repeat(diagonal, as_real(linear).size // linear.size), None, 1.0, weight * linear)
    if small or (operator.explicit() and operator.columns <= LARGEST_DIAGONALISED):
        return Diagonalised.of(operator, weight, weight * linear)
    gain = operator.least_gain()
    return Iterated(operator, weight, weight * linear, gain.value) if gain and gain.evidence and weight > 0 else None
