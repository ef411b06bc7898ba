"""Mehrotra's predictor-corrector iteration, from a point that need not be feasible."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmops.arrays import Array, inner
from mmops.interior.cones import Change
from mmops.interior.program import Program
from mmops.interior.start import data_scales, starting_point
from mmops.linalg.rows import RowWeights, largest, with_entries
from mmops.linalg.system import Accuracy
from mmops.tuning import BOUNDARY_SHARE, DIRECTION_TOLERANCE, MOST_CORRECTORS


class Direction(NamedTuple):
    """A Newton direction, and the longest primal and dual steps along it that stay in the cones."""

    x: Array
    y: Array
    changes: list[Change]
    primal: float
    dual: float


class CentralPath:
    """Newton's method on P x + c + Lᵀy = 0, L x + b = t(s, y) and s ∘ z = μ, as μ falls to zero."""

    def __init__(self, program: Program, scale: float, proximal: float) -> None:
        self.program, self.system, self._proximal = program, program.system, np.array([proximal, max(proximal, 1e-3)])
        self.x, self.y, self.orthant, self.cones, self.sizes = starting_point(program, scale)
        self.count = program.pairs
        self.first_gap = sum(cone.gap() for cone in self.cones)
        self.typical_weight, self._least_sizes = self.sizes[1] / self.sizes[0], 1e-9 * self.sizes
        self._constraint_units = (self.system.row_units**2 * program.constraints)[program.scalar]
        # The share of the first residuals that is left, and the length of the last step.
        self.infeasibility = self.step = 1.0
        self._unchecked = True

    @cached_property
    def data_size(self) -> float:
        """The size of the objective's terms at a point as large as the data suggest."""
        return math.prod(data_scales(self.program)) * self.program.size

    def _sizes(self) -> Array:
        return np.array([largest(self.x / self.system.column_units), largest(self.y * self.system.row_units)])

    def predict(self) -> None:
        """Factor the Newton system, and find the direction that aims at μ = 0.

        The system has proximal terms in x and y that vanish with μ, as in Pougkakiotis and Gondzio, "An interior
        point-proximal method of multipliers for convex quadratic programming".
        """
        program, system = self.program, self.system
        self.t = program.argument(self.x)
        self.gap = sum(cone.gap() for cone in self.cones)
        self._primal = np.concatenate([cone.argument(self.y[cone.span]) for cone in self.cones]) - self.t
        self._dual = -(program.gradient(self.x) + program.rows.adjoint(self.y))
        self.sizes = np.maximum(self._sizes(), np.maximum(self.sizes / 10, self._least_sizes))
        self.typical_weight = min(
            max(self.sizes[1] / self.sizes[0], self.typical_weight / 10), self.typical_weight * 10
        )
        self.damping, softening = self._proximal * self.gap / max(self.count, 1) / self.sizes**2
        self.smoothing = program.smoothing + softening * self._constraint_units
        inverses, directions, ratios = zip(*(cone.linearise() for cone in self.cones), strict=True)
        self.weights = RowWeights(1 / np.concatenate([inverses[0] + self.smoothing, *inverses[1:]]))
        if program.directions is not None:
            pattern = with_entries(program.directions, np.concatenate(directions[1:]))
            self.weights = RowWeights(self.weights.diagonal, pattern, np.concatenate(ratios[1:]))
        # A direction's error must be small beside the gap, when each equation's is weighted by its multiplier.
        point = np.abs(self.x), np.abs(self.y)
        energy = 1e-3 * self.gap + 1e-16 * self.sizes[0] * inner(point[1], system.row_units) if self.count else math.inf
        self._accuracy = Accuracy(DIRECTION_TOLERANCE, tuple(1e-6 * self.sizes), point, energy)
        self.factor(self.weights)
        self.predictor = self._direction([cone.target(0.0, None) for cone in self.cones], checked=not system.accurate)

    def factor(self, weights: RowWeights) -> None:
        self.system.factor(weights, self.typical_weight, self.damping)

    def correct(self) -> bool:
        """Step toward σμ, with σ from how far the predictor got. Returns False if the step is not finite."""
        predictor, cones = self.predictor, self.cones
        primal, dual = min(predictor.primal, 1.0), min(predictor.dual, 1.0)
        reached = sum(cone.gap(c, primal, dual) for cone, c in zip(cones, predictor.changes, strict=True))
        share = min(max(reached / self.gap, 0.0) ** 3, 1.0) if self.gap > 0 else 0.0
        shortest = min(primal, dual)
        mu = max(share, 1e-8) * self.gap / max(self.count, 1)
        # The second-order term of a predictor that was blocked at once would only mislead.
        errors = [(ds * min(10 * shortest, 1.0), dz) for ds, dz in predictor.changes]
        targets = [cone.target(mu, error) for cone, error in zip(cones, errors, strict=True)]
        # Errors grow by less than this from one iteration to the next, so every other check can be left out.
        self._unchecked = not self._unchecked and self.system.accurate and self.system.error < 1e-4
        direction = self._direction(targets, checked=not self._unchecked)
        cheap = self.system.cost > 4 * self.system.solve_cost
        for _ in range(MOST_CORRECTORS):
            if not self.orthant.count or not min(direction.primal, direction.dual) < (0.7 if cheap else 0.3):
                break
            primal, dual = (min(1.5 * step + 0.1, 1.0) for step in (direction.primal, direction.dual))
            targets[0] = self.orthant.recentre(direction.changes[0], primal, dual, mu)
            other = self._direction(targets, checked=not self._unchecked)
            if not min(other.primal, other.dual) > 1.05 * min(direction.primal, direction.dual):
                break
            direction = other
        if not (np.isfinite(direction.x).all() and direction.primal > 0 and direction.dual > 0):
            return False
        # A second-order cone's scaling loses digits near its boundary.
        boundary = min(max(BOUNDARY_SHARE, 1 - share), 0.99 if len(cones) > 1 else 0.9999)
        primal, dual = min(boundary * direction.primal, 1.0), min(boundary * direction.dual, 1.0)
        self.x, self.y = self.x + primal * direction.x, self.y + dual * direction.y
        for cone, change in zip(cones, direction.changes, strict=True):
            cone.advance(change, primal, dual)
        self.step = min(primal, dual)
        self.infeasibility *= 1 - self.step
        return True

    def solve(self, g: Array, r: Array, checked: bool = True) -> tuple[Array, Array]:
        """A change of x and y. Errors far below the rounding of x and y themselves are not refined away."""
        return self.system.solve(g, r, self._accuracy if checked else None)

    def _direction(self, targets: list[Array], checked: bool = True) -> Direction:
        dx, dy = self.solve(self._dual, self._primal + np.concatenate(targets), checked)
        changes = [cone.change(dy[cone.span]) for cone in self.cones]
        reaches = np.max([cone.reach(change) for cone, change in zip(self.cones, changes, strict=True)], axis=0)
        if not self.program.is_linear:
            reaches[:] = reaches.max()  # Curvature ties the two residuals together.
        primal, dual = (1 / reach if reach > 0 else math.inf if reach <= 0 else 0.0 for reach in reaches.tolist())
        return Direction(dx, dy, changes, primal, dual)
