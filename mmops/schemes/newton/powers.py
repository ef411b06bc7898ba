"""Quadratic models of Σ w |t|ᵖ for p > 1, whose own curvature is zero or infinite where t vanishes."""

import numpy as np

from mmops.arrays import Array
from mmops.linalg.rows import TINY, Matrix, largest
from mmops.tuning import MOST_ENTRY_GROWTH


class PowerModel:
    """The tangent at t = ``matrix`` x + ``offset``, with the curvature of a secant of the slope φ′.

    The secant runs to the point at which φ′ equals the last program's dual. So it tends to φ″ as the run converges, and
    is finite at zero. Newton's own step would overshoot zero for p < 2, and be infinite there for p > 2.
    """

    def __init__(self, matrix: Matrix, offset: Array, weight: Array, exponent: Array) -> None:
        self.matrix, self.offset, self.weight, self.exponent = matrix, offset, weight, exponent
        self._dual: Array | None = None

    def move_to(self, x: Array) -> None:
        """Set ``t``, and the ``value``, ``slope`` and ``curvature`` there."""
        self.t = t = self.matrix @ x + self.offset
        self.value, self.slope = float(self.weight @ np.abs(t) ** self.exponent), self._slope(t)
        size = largest(t) or 1.0
        if self._dual is None:
            other = -np.copysign(np.maximum(np.abs(t), np.abs(t).mean() or size), t)
        else:
            other = np.clip(self._point_of(self._dual), -MOST_ENTRY_GROWTH * size, MOST_ENTRY_GROWTH * size)
        # The two ends are kept far enough apart for their slopes to differ by more than rounding.
        least = 1e-5 * np.abs(t) + 1e-12 * size
        other = np.where(np.abs(other - t) > least, other, t + np.copysign(least, t))
        secant = (self._slope(other) - self.slope) / (other - t)
        floor = 1e-9 * self.weight * size ** (self.exponent - 2)
        self.curvature = np.clip(np.maximum(secant, floor), TINY, 1 / TINY)

    def expect(self, y: Array) -> None:
        """Take the dual of the model's square in a solved program."""
        self._dual = self.slope + y

    def conjugate_excess(self, y: Array) -> float:
        """φ*(u) less the model's conjugate, at u = φ′(t) + y."""
        u = self.slope + y
        conjugate = (1 - 1 / self.exponent) @ (u * self._point_of(u))
        return float(self.value + conjugate - u @ self.t - y @ (y / self.curvature) / 2)

    def _slope(self, t: Array) -> Array:
        return np.asarray(np.copysign(self.weight * self.exponent * np.abs(t) ** (self.exponent - 1), t))

    def _point_of(self, u: Array) -> Array:
        """The t with φ′(t) = u."""
        return np.asarray(np.copysign((np.abs(u) / (self.weight * self.exponent)) ** (1 / (self.exponent - 1)), u))
