"""Σ, the inverse of the Hessian on the face of the answer: products with it, samples from it, and its null space."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from mmops import tuning
from mmops.arrays import Array
from mmops.errors import ModelError
from mmops.sensitivity.factors import Preconditioner
from mmops.sensitivity.hessian import Hessian
from mmops.tuning import FACTORED_TOLERANCES, ITERATED_TOLERANCES, LARGEST_FACTORISATION, MOST_CONJUGATE_GRADIENTS

MOST_ROUNDS = 40
# Where held directions are soft, the residual falls by no more than this between two updates of the multipliers.
ROUND_TOLERANCE = 1e-4
# One entry on the wrong side of a kink changes a solution by more than this share.
UNDECIDED_TOLERANCE = 1e-3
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
    """Conjugate gradients on Zᵀ(K + δD)Z, inside the proximal method of multipliers (Rockafellar).

    Its rounds remove both the shift δ, which is the `Hessian.resolution`, and the compliance of the held directions
    that the `Face` has not eliminated. With an exact preconditioner, this is iterative refinement of a factorisation.
    """

    def __init__(self, hessian: Hessian, budget: float, eliminating: bool = True) -> None:
        self.hessian, self._eliminating = hessian, eliminating
        self._prepare(budget)

    def _prepare(self, budget: float) -> None:
        hessian, self.budget = self.hessian, budget
        self.preconditioner = preconditioner = Preconditioner(hessian, budget, self._eliminating)
        self.face, self.factor = preconditioner.face, preconditioner.factor
        self.exact, self.compliant = preconditioner.exact, preconditioner.compliant
        self._shift, self._most_steps = hessian.resolution * self.face.units, MOST_CONJUGATE_GRADIENTS
        # Iterations for digits that the answer itself lacks would be wasted.
        factored = float(np.clip(1e-3 * hessian.residual, *FACTORED_TOLERANCES))
        iterated = float(np.clip(30 * hessian.residual, *ITERATED_TOLERANCES))
        if any(summand.curvature.undecided for summand in hessian.summands):
            iterated = float(np.clip(300 * hessian.residual, iterated, UNDECIDED_TOLERANCE))
        self.tolerance = max(factored if self.exact else iterated, 100 * hessian.rounding)
        # Whether conjugate gradients have ever run out of steps.
        self.unfinished = False
        for name in ("rounds", "null_vector"):
            vars(self).pop(name, None)

    def afford(self, budget: float) -> bool:
        """Factor the whole Hessian now, if that was not done and this budget allows it."""
        if worthwhile := not self.exact and self.budget < budget and self.preconditioner.whole_cost <= budget:
            self._prepare(budget)
        return worthwhile

    def robust_solve(self, g: Array, tolerance: float = 0.0) -> Solution:
        """Conjugate gradients run until they have cost as much as a factorisation, which then takes over."""
        if not self.exact and self.budget < tuning.LAPLACE_BUDGET >= (cost := self.preconditioner.whole_cost):
            self._most_steps = min(int(cost / (self.hessian.cost + self.factor.cost)) + 1, MOST_CONJUGATE_GRADIENTS)
        solution = self._damped_solve(g, tolerance)
        if solution.error > 5 * max(tolerance, self.tolerance) and self.afford(tuning.LAPLACE_BUDGET):
            solution = self._damped_solve(g, tolerance)
        self._most_steps = MOST_CONJUGATE_GRADIENTS
        return solution

    def _damped_solve(self, g: Array, tolerance: float) -> Solution:
        """With the least damping that makes K positive. Large nonconvex solves often end at a faint saddle."""
        for damping in DAMPINGS[:-1]:
            with contextlib.suppress(NegativeCurvature):
                return self.solve(g, tolerance, damping)
        return self.solve(g, tolerance, DAMPINGS[-1])

    def solve(self, g: Array, tolerance: float = 0.0, damping: float = 0.0) -> Solution:
        """``error`` stays large if g has a part along a direction with no curvature."""
        hessian, face, tolerance = self.hessian, self.face, max(tolerance, self.tolerance)
        x, residual = np.zeros_like(g), face.restrict(g)
        # What is left of a g that the eliminated rows take up may be only its rounding.
        whole = math.sqrt(np.sum(g**2 / hessian.units))
        share = min(math.sqrt(np.sum(residual**2 / face.units)) / (1e-5 * whole or 1.0), 1.0)
        scale = self._dual_length(residual) / (share or 1.0)
        # M L x is summed over the rounds, so that the multipliers make up for its rounding.
        weighted = [np.zeros(summand.jacobian.rows) for summand in hessian.summands]
        carried, compliant = list(weighted), set(self.compliant)
        best = Solution(x, weighted, share)
        for count in range(MOST_ROUNDS * (best.error > 0)):
            inner = max(0.8 * tolerance / best.error, ROUND_TOLERANCE * self.preconditioner.soft, 1e-8)
            move, finished = self.shifted_solve(residual, min(inner, 0.1), damping)
            move = face.expand(move)
            x, weighted = x + move, [old + new for old, new in zip(weighted, hessian.changes(move), strict=True)]
            changes = [own + more for own, more in zip(weighted, carried, strict=True)]
            for k, summand in enumerate(hessian.summands):
                if summand in compliant:
                    carried[k] = summand.curvature.apply(summand.curvature.compliance * changes[k])
            pulled = hessian.pulled_back([own + more for own, more in zip(weighted, carried, strict=True)], x)
            residual = face.restrict(g - pulled - damping * hessian.units * x)
            error, previous = self._dual_length(residual) / scale, best.error
            if error < previous or not count:
                best = Solution(x, changes, error, damping)
            if error <= tolerance or not finished or (count > 1 and error > (0.9 if compliant else 0.5) * previous):
                break
        return best

    def with_multipliers(self, g: Array, solution: Solution) -> Solution:
        """The solution for g, with the changes of the eliminated rows' duals too, which `solve` leaves at zero."""
        hessian, x = self.hessian, solution.vector
        residual = g - hessian.pulled_back(solution.changes, x) - solution.damping * hessian.units * x
        more = self.face.multipliers(residual)
        pairs = zip(hessian.summands, solution.changes, strict=True)
        return solution._replace(changes=[change + more.get(summand, 0.0) for summand, change in pairs])

    def solve_columns(self, sides: Array) -> Array:
        """Σ times each column. Where the factors alone are accurate, all columns are solved at once."""
        if not self.direct:
            return np.array([self.solve(side.copy()).vector for side in sides.T]).T
        return self.face.expand(self.by_factors(self.face.restrict(sides)))

    @functools.cached_property
    def rounds(self) -> int:
        """How many solves with the factors `by_factors` needs, judged on a random vector. Zero if over two."""
        if not self.exact or self.null_vector is not None:
            return 0
        side = np.sqrt(self.hessian.units) * np.random.default_rng(0).standard_normal(self.hessian.size)
        refined, units = self.solve(side).vector, self.hessian.units
        for rounds in (2,) if self.compliant else (1, 2):
            error = self.face.expand(self.by_factors(self.face.restrict(side), rounds)) - refined
            if math.sqrt(units @ error**2) <= 1e-6 * math.sqrt(units @ refined**2) + 1e-12:
                return rounds
        return 0

    @property
    def direct(self) -> bool:
        """Whether `solve_columns` needs no refinement."""
        return self.rounds > 0

    def sample(self, random: np.random.Generator) -> Array:
        """A draw from N(0, Σ), as (C⁻¹K)^-½ C⁻¹r for r from N(0, C), by the Lanczos process (Chow and Saad)."""
        start = self.factor.root(random.standard_normal(self.face.size))
        if not start.size or self.rounds == 1:
            return self.face.expand(self.factor.solve(start))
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
        if not self.compliant:
            return self.face.expand(draw)
        # The draw leaves the face by what the compliance allows. K times it is N(0, K), and Σ K Σ = Σ.
        side = self.hessian.apply(self.face.expand(draw), self.hessian.summands)
        return self.solve(side, 0.0 if self.exact else SAMPLE_TOLERANCE).vector

    @functools.cached_property
    def null_vector(self) -> Array | None:
        """A random direction with no curvature, if there are any, by inverse iteration. Its largest entry is 1 in D."""
        units = self.face.units
        vector = np.random.default_rng(1).standard_normal(units.size) / np.sqrt(units)
        for count in range(4):
            before, (vector, finished) = self._length(vector), self.shifted_solve(self._shift * vector, 1e-6)
            # Each pass scales a direction of curvature λ by δ / (λ + δ).
            if not finished or self._length(vector) < (1e-4 if count == 0 else 0.01 * before):
                return None
        vector = self.face.expand(vector)
        return np.asarray(vector / np.abs(vector * np.sqrt(self.hessian.units)).max())

    def by_factors(self, sides: Array, rounds: int = 0) -> Array:
        """One or two rounds of `solve` in the face's coordinates, each with the factors alone."""
        first = self.factor.solve(sides)
        if (rounds or self.rounds) == 1:
            return first
        residual = (self._shift * first.T).T
        for summand in self.compliant:
            linear, weights = self.face.matrix(summand), summand.curvature.matrix()
            residual -= linear.T @ (weights @ (summand.curvature.compliance * (weights @ (linear @ first)).T).T)
        return np.asarray(first + self.factor.solve(residual))

    def shifted_solve(self, side: Array, tolerance: float, damping: float = 0.0) -> tuple[Array, bool]:
        x, count = np.zeros_like(side), 0
        for step in self._steps(side, tolerance, damping):
            x += step.length * step.direction
            count += 1
        return x, count < self._most_steps

    def _steps(self, residual: Array, tolerance: float, damping: float = 0.0) -> Iterator[_Step]:
        """Preconditioned conjugate gradients on Zᵀ(K + δD)Z."""
        direction = preconditioned = self.factor.solve(residual)
        square = float(residual @ preconditioned)
        enough, shift = tolerance**2 * square, self._shift + damping * self.face.units
        for _ in range(self._most_steps):
            if square <= enough:
                return
            product = self.preconditioner.product(direction) + shift * direction
            if not (curvature := float(direction @ product)) > 0:
                raise NegativeCurvature(
                    "The objective curves downward at this result, so it is not a minimum, or not near enough to one. "
                    "Go on with solve(init=result, tol=1e-10)."
                )
            yield _Step(direction, square / curvature, preconditioned, square)
            residual = residual - square / curvature * product
            preconditioned = self.factor.solve(residual)
            previous, square = square, float(residual @ preconditioned)
            direction = preconditioned + square / previous * direction
        self.unfinished = True

    def _length(self, vector: Array) -> float:
        return math.sqrt(self.face.units @ vector**2)

    def _dual_length(self, vector: Array) -> float:
        """In C⁻¹, as conjugate gradients measure, unless that would hide the held rows or magnify the null space."""
        plain = self.exact or self.compliant
        return math.sqrt(abs(vector @ (vector / self.face.units if plain else self.factor.solve(vector))))
