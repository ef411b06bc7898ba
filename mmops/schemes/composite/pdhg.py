"""Accelerated PDHG iterations on the saddle function F(x) + R(x) + Σ ⟨u, L x + b⟩ − g*(u).

Chen, Lan and Ouyang, "Optimal primal-dual methods for a class of saddle point problems".
"""

import math
from dataclasses import dataclass

import numpy as np

from mmops.arrays import Array, Weights, as_real, per_part
from mmops.kernels.fused import Pass, add_scaled, dot, squared_distance
from mmops.majorants.local import LocalModel
from mmops.schemes.composite.dual_terms import DualTerm, adjoint, lifted, mean_of
from mmops.schemes.composite.primal_weights import updated_weight, within_spread
from mmops.schemes.safeguard import Scale
from mmops.tuning import NORM_SCALE, PDHG_METRIC_SCALE

_INTERPOLATE = Pass("out a b share", "out = a + share * (b - a)")
_FORWARD = Pass("out x gradient adjoint step", "out = x - step * (gradient + adjoint)")


@dataclass
class Pair:
    """A primal point, and a dual one for each term."""

    x: Array
    duals: list[Array]

    def copy(self) -> "Pair":
        return Pair(self.x.copy(), [dual.copy() for dual in self.duals])


@dataclass
class Minorant:
    """What one plain PDHG step from ``origin`` to ``end`` proves of a convex G: G(w) ≥ value + ⟨slope, w − end.x⟩.

    ``distance`` is the step's length, which vanishes at a saddle point only.
    """

    origin: Pair
    end: Pair
    arguments: list[Array]
    value: float
    slope: Array
    distance: float


class Pdhg:
    """The iterates, which need not be feasible or descend, and their steps.

    Term k has a primal weight ω. Its dual step is ω over ``rows``, and it adds ω ``columns`` to the primal metric,
    where Lᴴ Diag(1 / rows) L ⪯ Diag(columns). Smooth terms add ``scale`` times ``curvature``, less and less of it.
    """

    def __init__(self, local: LocalModel, terms: list[DualTerm]) -> None:
        self.local, self.terms, self.rows = local, terms, [term.row_squares() for term in terms]
        self.columns = [term.column_squares(rows) for term, rows in zip(terms, self.rows, strict=True)]
        self.weights, self._norm_scales = [1.0] * len(terms), [Scale(NORM_SCALE) for _ in terms]
        self.curvature: Weights = 0.0
        self.scale, self.move, self._ahead = Scale(PDHG_METRIC_SCALE), local.new_direction(), [t.new() for t in terms]
        self.middle, self.gradient, self.adjoint, self.spare, self._last_gradient = (
            np.zeros_like(local.x) for _ in range(5)
        )
        self.restart(Pair(local.x, [term.new() for term in terms]))

    def restart(self, pair: Pair) -> None:
        self.start, self.latest, self.mean = pair.copy(), pair.copy(), pair.copy()
        self.arguments = [term.argument(pair.x) for term in self.terms]
        self._old_arguments = [argument.copy() for argument in self.arguments]
        self.count, self._steepest = 0, 0.0
        self.set_steps()

    def iterate(self) -> bool:
        """One iteration of Chen, Lan and Ouyang's APD. Returns False if it left the domain of a smooth term."""
        latest, mean, self.count = self.latest, self.mean, self.count + 1
        share = 2 / (self.count + 1)
        if self.local.terms and not self._gradient_between(share):
            return False
        for k, term in enumerate(self.terms):
            self._interpolate(self._ahead[k], self._old_arguments[k], self.arguments[k], 2 - 1 / self.count)
            term.dual_step(latest.duals[k], self._ahead[k], self.dual_metrics[k], latest.duals[k])
            self._interpolate(mean.duals[k], mean.duals[k], latest.duals[k], share)
        self._primal_step(latest, share * self.scale.value * self.curvature + self.primal_metric, self.spare)
        latest.x, self.spare = self.spare, latest.x
        self._interpolate(mean.x, mean.x, latest.x, share)
        self.arguments, self._old_arguments = self._old_arguments, self.arguments
        for term, argument in zip(self.terms, self.arguments, strict=True):
            term.argument(latest.x, argument)
        if self.count % 8 == 0:
            self._check_norms()
        return True

    def set_steps(self) -> None:
        self.dual_metrics = [rows / weight for rows, weight in zip(self.rows, self.weights, strict=True)]
        parts = zip(self.weights, self._norm_scales, self.columns, strict=True)
        total = sum(weight * scale.value * columns for weight, scale, columns in parts)
        self.primal_metric = self.local.conformed(lifted(total, self.local))

    def update_weights(self, pair: Pair) -> None:
        """From the moves since the last restart."""
        local, start = self.local, self.start
        for k, weight in enumerate(self.weights):
            dual, primal = local.comm.sums(
                squared_distance(pair.duals[k], start.duals[k], self.rows[k], local.compiled),
                squared_distance(pair.x, start.x, self.columns[k], local.compiled),
            )
            self.weights[k] = updated_weight(weight, dual, primal)
        means = [mean_of(columns, local) for columns in self.columns]
        self.weights = within_spread(self.weights, means, self.scale.value * mean_of(self.curvature, local))
        if self._steepest:
            self.scale.measured(self._steepest / self.scale.value)

    def minorant(self, origin: Pair) -> Minorant:
        local, end = self.local, Pair(np.empty_like(origin.x), [term.new() for term in self.terms])
        smooth, metric = self._smooth_at(origin.x), self.scale.value * self.curvature + self.primal_metric
        arguments = [term.argument(origin.x) for term in self.terms]
        for k, term in enumerate(self.terms):
            term.dual_step(origin.duals[k], arguments[k], self.dual_metrics[k], end.duals[k])
        value = self._primal_step(Pair(origin.x, end.duals), metric, end.x)
        value += dot(self.gradient, move := end.x - origin.x, local.compiled)
        moved = squared_distance(move, None, metric, local.compiled)
        for k, term in enumerate(self.terms):
            value += term.minorant(end.duals[k], term.argument(end.x, arguments[k]))
            moved += squared_distance(end.duals[k], origin.duals[k], self.dual_metrics[k], local.compiled)
        value, moved = local.comm.sums(value, moved)
        distance = math.sqrt(moved) if math.isfinite(smooth + value + moved) else math.inf
        return Minorant(origin, end, arguments, smooth + value, -move * metric, distance)

    def _smooth_at(self, x: Array) -> float:
        """F(x), with ∇F(x) left in ``gradient``."""
        add_scaled(self.move.vector, x, -1.0, self.local.x, self.local.compiled)
        images = self.local.forward(self.move).images
        return self.local.gradient_at(1.0, images, images, self.gradient)

    def _gradient_between(self, share: float) -> bool:
        """Take ∇F between the mean and the latest point, and keep the scale above the curvature seen."""
        local, before, self.middle, self.spare = self.local, self.middle, self.spare, self.middle
        self._interpolate(self.middle, self.mean.x, self.latest.x, share)
        if not math.isfinite(self._smooth_at(self.middle)):
            return False
        if self.count % 4 == 1:
            self._last_gradient[...] = self.gradient
        elif self.count % 4 == 2:
            # By co-coercivity this ratio is at most the Lipschitz constant, and it leans to the steepest modes.
            changed, moved, size, product = local.comm.sums(
                squared_distance(
                    change := self.gradient - self._last_gradient, None, 1 / self.curvature, local.compiled
                ),
                squared_distance(self.middle, before, self.curvature, local.compiled),
                squared_distance(self.middle, None, self.curvature, local.compiled),
                dot(change, self.middle - before, local.compiled),
            )
            if moved > (100 * local.eps) ** 2 * size:
                seen = min(changed / product if product > 0 else math.inf, 4 * math.sqrt(changed / moved))
                self._steepest = max(self._steepest, seen)
                if not local.point.record("primal step", seen <= self.scale.value):
                    self.scale.measured(seen / self.scale.value)
        return True

    def _primal_step(self, pair: Pair, metric: Weights, out: Array) -> float:
        local, step = self.local, 1 / metric
        adjoint(self.terms, pair.duals, self.adjoint)
        _FORWARD(local.compiled, *map(as_real, (out, pair.x, self.gradient, self.adjoint)), per_part(step, out))
        return local.prox.prox(out, step, out) if local.prox else 0.0

    def _check_norms(self) -> None:
        """Raise an estimated bound on ``columns`` that the last move has exceeded."""
        local, x = self.local, self.latest.x
        for k, (new, old, scale) in enumerate(zip(self.arguments, self._old_arguments, self._norm_scales, strict=True)):
            rows, columns = 1 / self.rows[k], scale.value * self.columns[k]
            parts = (new, old, rows), (x, self.spare, columns), (new, None, rows), (x, None, columns)
            met, assumed, *sizes = local.comm.sums(*(squared_distance(a, b, w, local.compiled) for a, b, w in parts))
            if not local.point.record("dual step", not met > assumed > (100 * local.eps) ** 2 * sum(sizes)):
                scale.measured(met / assumed)
                self.set_steps()

    def _interpolate(self, out: Array, a: Array, b: Array, share: float) -> None:
        _INTERPOLATE(self.local.compiled, as_real(out), as_real(a), as_real(b), share)
