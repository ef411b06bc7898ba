"""Σ, the inverse of the Hessian on the face of the answer: products with it, samples from it, and its null space."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from mmops.arrays import Array
from mmops.errors import ModelError
from mmops.sensitivity.factors import Preconditioner
from mmops.sensitivity.hessian import Hessian
from mmops.tuning import FACTORED_TOLERANCE, ITERATED_TOLERANCES, LARGEST_FACTORISATION, MOST_CONJUGATE_GRADIENTS

MOST_ROUNDS = 40
# Where held directions are soft, the residual falls by no more than this between two updates of the multipliers.
ROUND_TOLERANCE = 1e-4
# A sample's own scatter is far larger than this error.
SAMPLE_TOLERANCE = 1e-4
# The multiples of D that are tried in turn against negative curvature.
DAMPINGS = (0.0, 1e-3, 1e-2, 1e-1)


class NegativeCurvature(ModelError):
    """The Hessian is not positive on the face."""


class Solution(NamedTuple):
    """Σ g, the change of each term's dual, and the residual relative to g. ``damping`` times D was added to K."""

    vector: Array
    changes: list[Array]
    error: float
    damping: float = 0.0


class _Step(NamedTuple):
    """A step of conjugate gradients: it moves by ``length`` × ``direction``. ``square`` is rᵀC⁻¹r before it."""

    direction: Array
    length: float
    preconditioned: Array
    square: float


class Inverse:
    """Conjugate gradients on K + δD, inside the proximal method of multipliers (Rockafellar).

    Its rounds remove both the shift δ, which is the `Hessian.resolution`, and the compliance of held directions.
    With an exact preconditioner, this is iterative refinement of a factorisation.
    """

    def __init__(self, hessian: Hessian, budget: float) -> None:
        self.hessian, self.preconditioner = hessian, Preconditioner(hessian, budget)
        self.exact, self._shift = self.preconditioner.exact, hessian.resolution * hessian.units
        # Iterations for digits that the answer itself lacks would be wasted.
        iterated = float(np.clip(30 * hessian.residual, *ITERATED_TOLERANCES))
        self.tolerance = max(FACTORED_TOLERANCE if self.exact else iterated, 100 * hessian.rounding)
        # Whether conjugate gradients have ever run out of steps.
        self.unfinished = False

    def damped_solve(self, g: Array, tolerance: float = 0.0) -> Solution:
        """With the least damping that makes K positive. Large nonconvex solves often end at a faint saddle."""
        for damping in DAMPINGS[:-1]:
            with contextlib.suppress(NegativeCurvature):
                return self.solve(g, tolerance, damping)
        return self.solve(g, tolerance, DAMPINGS[-1])

    def solve(self, g: Array, tolerance: float = 0.0, damping: float = 0.0) -> Solution:
        """``error`` stays large if g has a part along a direction with no curvature."""
        hessian, tolerance = self.hessian, max(tolerance, self.tolerance)
        compliant = set(map(id, hessian.compliant))
        x, scale = np.zeros_like(g), self._dual_length(g)
        # M L x is summed over the rounds, so that the multipliers make up for its rounding.
        weighted = [np.zeros(summand.jacobian.rows) for summand in hessian.summands]
        carried, residual = list(weighted), g
        best = Solution(x, weighted, float(scale > 0))
        for count in range(MOST_ROUNDS * (scale > 0)):
            inner = max(0.3 * tolerance / best.error, ROUND_TOLERANCE * self.preconditioner.soft, 1e-8)
            move, finished = self.shifted_solve(residual, min(inner, 0.1), damping)
            x, weighted = x + move, [old + new for old, new in zip(weighted, hessian.changes(move), strict=True)]
            changes = [own + more for own, more in zip(weighted, carried, strict=True)]
            for k, summand in enumerate(hessian.summands):
                if id(summand) in compliant:
                    carried[k] = summand.curvature.apply(summand.curvature.compliance * changes[k])
            residual = g - hessian.pulled_back([own + more for own, more in zip(weighted, carried, strict=True)], x)
            residual -= damping * hessian.units * x
            error, previous = self._dual_length(residual) / scale, best.error
            if error < previous or not count:
                best = Solution(x, changes, error, damping)
            if error <= tolerance or not finished or (count > 1 and error > (0.9 if compliant else 0.5) * previous):
                break
        return best

    def solve_columns(self, sides: Array) -> Array:
        """Σ times each column. Where the factors alone are accurate, all columns are solved at once."""
        if not self.direct:
            return np.array([self.solve(side.copy()).vector for side in sides.T]).T
        return self._by_factors(sides)

    @functools.cached_property
    def direct(self) -> bool:
        """Whether `solve_columns` needs no refinement, as judged on a random vector."""
        if not self.exact or self.null_vector is not None:
            return False
        side = np.sqrt(self.hessian.units) * np.random.default_rng(0).standard_normal(self.hessian.size)
        refined = self.solve(side).vector
        return self._length(self._by_factors(side) - refined) <= 1e-6 * self._length(refined) + 1e-12

    def sample(self, random: np.random.Generator) -> Array:
        """A draw from N(0, Σ), as (C⁻¹K)^-½ C⁻¹r for r from N(0, C), by the Lanczos process (Chow and Saad)."""
        start = self.preconditioner.root(random.standard_normal(self.hessian.size))
        lengths, squares, basis = [], [], []
        for step in self._steps(start, SAMPLE_TOLERANCE):
            lengths.append(step.length)
            squares.append(step.square)
            if 8 * len(lengths) * start.size <= LARGEST_FACTORISATION / 4:
                basis.append(step.preconditioned)
        alpha, rho = np.array(lengths), np.array(squares)
        beta = rho[1:] / rho[:-1]
        values, vectors = scipy.linalg.eigh_tridiagonal(
            1 / alpha + np.r_[0, beta / alpha[:-1]], -np.sqrt(beta) / alpha[:-1]
        )
        shares = vectors @ (vectors[0] / np.sqrt(np.maximum(values, 1e-16 * values[-1]))) * np.sqrt(rho[0] / rho)
        again = (step.preconditioned for step in self._steps(start, SAMPLE_TOLERANCE))
        draw = np.zeros_like(start)
        for share, vector in zip(shares, basis if len(basis) == len(shares) else again, strict=False):
            draw += share * vector
        if not self.hessian.compliant:
            return draw
        # The draw leaves the face by what the compliance allows. K times it is N(0, K), and Σ K Σ = Σ.
        return self.solve(self.hessian.apply(draw), 0.0 if self.exact else SAMPLE_TOLERANCE).vector

    @functools.cached_property
    def null_vector(self) -> Array | None:
        """A random direction with no curvature, if there are any, by inverse iteration. Its largest entry is 1 in D."""
        units = self.hessian.units
        vector = np.random.default_rng(1).standard_normal(units.size) / np.sqrt(units)
        for count in range(4):
            before, (vector, finished) = self._length(vector), self.shifted_solve(self._shift * vector, 1e-6)
            # Each pass scales a direction of curvature λ by δ / (λ + δ).
            if not finished or self._length(vector) < (1e-4 if count == 0 else 0.01 * before):
                return None
        return np.asarray(vector / np.abs(vector * np.sqrt(units)).max())

    def _by_factors(self, sides: Array) -> Array:
        """Two rounds of `solve`, each with the factors alone."""
        solve = self.preconditioner.solve
        first = solve(sides)
        residual = (self._shift * first.T).T
        for summand in self.hessian.compliant:
            linear, weights = summand.jacobian.matrix, summand.curvature.matrix()
            residual -= linear.T @ (weights @ (summand.curvature.compliance * (weights @ (linear @ first)).T).T)
        return (
            np.asarray(first + solve(residual)) if self.hessian.compliant or self.hessian.resolution > 1e-13 else first
        )

    def shifted_solve(self, side: Array, tolerance: float, damping: float = 0.0) -> tuple[Array, bool]:
        x, count = np.zeros_like(side), 0
        for step in self._steps(side, tolerance, damping):
            x += step.length * step.direction
            count += 1
        return x, count < MOST_CONJUGATE_GRADIENTS

    def _steps(self, residual: Array, tolerance: float, damping: float = 0.0) -> Iterator[_Step]:
        """Preconditioned conjugate gradients on K + δD."""
        direction = preconditioned = self.preconditioner.solve(residual)
        square = float(residual @ preconditioned)
        enough, shift = tolerance**2 * square, self._shift + damping * self.hessian.units
        for _ in range(MOST_CONJUGATE_GRADIENTS):
            if square <= enough:
                return
            product = self.hessian.apply(direction) + shift * direction
            if not (curvature := float(direction @ product)) > 0:
                raise NegativeCurvature(
                    "The objective curves downward at this result, so it is not a minimum, or not near enough to one. "
                    "Go on with solve(init=result, tol=1e-10)."
                )
            yield _Step(direction, square / curvature, preconditioned, square)
            residual = residual - square / curvature * product
            preconditioned = self.preconditioner.solve(residual)
            previous, square = square, float(residual @ preconditioned)
            direction = preconditioned + square / previous * direction
        self.unfinished = True

    def _length(self, vector: Array) -> float:
        return math.sqrt(self.hessian.units @ vector**2)

    def _dual_length(self, vector: Array) -> float:
        return math.sqrt(np.sum(vector**2 / self.hessian.units))
