"""Primal-dual steps on a least-squares fit, with each row's dual step scaled by the inverse density of its sample.

Ong, Uecker and Lustig, "Accelerating non-Cartesian MRI reconstruction convergence using k-space preconditioning".
The weights shape only the steps, so the objective is unchanged. The schedule of the steps is Algorithm 2 of Chambolle
and Pock, "A first-order primal-dual algorithm for convex problems with applications to imaging".
"""

import math

import numpy as np

from mmops import tuning
from mmops.arrays import Array, as_real, inner, real_dtype
from mmops.majorants.local import Trial
from mmops.majorants.terms import accounted
from mmops.operators.facts.estimates import estimate_norm
from mmops.schemes.composite.dual_loops import DualLoop
from mmops.schemes.prox.vmfb import FORWARD, ForwardBackward
from mmops.schemes.step import Step


class DensityWeighted(Step):
    """For ½‖A x + b‖² in the weights W, with the dual u = W s and D = Diag(``density``):

        s⁺ = s + (t̄ − s) κr / (1 + κr),   z⁺ = prox of τR at z − τ (AᴴW s⁺ + the other terms' gradient),

    where t̄ extrapolates A z + b, r = e / (W D) for the harmonic mean e of W D, and 1/τ = κ e ‖D^−½ A‖² plus
    ``others``, a bound on the other terms' curvature. The points z need not descend, so the block takes the best point
    on the way to each.

    ``plain`` has a constant scalar metric. It measures stationarity, and ``loop`` is its dual loop if it has one.
    """

    def __init__(self, plain: ForwardBackward, loop: DualLoop | None, fit: int, density: Array, others: float) -> None:
        super().__init__(local := plain.local)
        self.plain, self.loop, self.fit, real = plain, loop, fit, real_dtype(local.dtype)
        self.weights, self.others = local.terms[fit].curvature(), others
        curvatures = self.weights * density
        self.typical = float(1 / np.mean(1 / curvatures[curvatures > 0]))
        self.inverse_density = ((curvatures > 0) / density).astype(real)
        self.rates = (self.typical / np.where(curvatures > 0, curvatures, np.inf)).astype(real)
        self.kappa, self.squared_norm = tuning.FIRST_DUAL_RATE, 0.0
        # Steps taken, and the last at which the block moved.
        self.count = self.moved_at = 0
        self._due, self._expected = tuning.FIRST_DUAL_JUMP, 0.0

    @property
    def has_stalled(self) -> bool:
        """Also true near the minimum, where the densest rows' duals would make the last digits slow."""
        near = self._expected < tuning.DENSITY_ACCURACY * self.local.magnitude()
        return near or self.count - self.moved_at > max(tuning.DENSITY_PATIENCE, self.count // 4)

    def start(self) -> None:
        local = self.local
        self.z, self.gradient = local.x.copy(), np.empty_like(local.x)
        # The terms' arguments at z; and the fit's at the extrapolated point, and the one that the dual stands for.
        self.arguments = [state.argument.copy() for state in local.terms]
        self.ahead, self.lagging = self.arguments[self.fit].copy(), np.zeros_like(self.arguments[self.fit])

    def take(self) -> float:
        local, fit = self.local, self.fit
        self.squared_norm = self.squared_norm or estimate_norm(local.maps[fit], self.inverse_density, 4) ** 2
        self.count += 1
        rates = self.kappa * self.rates
        self.lagging += rates / (1 + rates) * (self.ahead - self.lagging)
        self._gradient()
        metric = self.kappa * self.typical * self.squared_norm + self.others
        z, nonsmooth, gap = self._prox(metric)
        move = self.plain.move
        np.subtract(z, local.x, out=move.vector)
        local.forward(move)
        arguments = [state.argument + image for state, image in zip(local.terms, move.images, strict=True)]
        step, change = z - self.z, arguments[fit] - self.arguments[fit]
        length, met = inner(step, step), inner(change, self.inverse_density * change)
        if not math.isfinite(length + met):
            raise local.breakdown(move.images)
        resolved = length > (1e3 * local.eps) ** 2 * inner(z, z)
        if not self.point.record("density-weighted step", not resolved or met <= self.squared_norm * length):
            self.squared_norm = 1.1 * met / length
        self.z[...], self.arguments, self.ahead = z, arguments, arguments[fit] + change
        self._approach(Trial(move, 0.0, self.z, nonsmooth))
        self.kappa = max(self.kappa / math.sqrt(1 + tuning.DUAL_RATE_DECAY * self.kappa), tuning.LEAST_DUAL_RATE)
        if self.count >= self._due:
            # The duals of the densest rows would take thousands of steps to follow the noise in their residuals.
            self.lagging += tuning.DUAL_JUMP * (local.terms[fit].argument - self.lagging)
            self._due += self.count // 4
        self._expected = metric * length * self.count + tuning.PROBE_MARGIN * gap
        return metric * length / 2 + gap**2 / (local.magnitude() or math.inf)

    def expected_decrease(self) -> float:
        """The last step's gain, for as many steps again, and the prox's gap. The value alone stands still at times."""
        return self._expected

    def predicted_decrease(self) -> float:
        return self.plain.predicted_decrease()

    def duals(self) -> list[Array] | None:
        return self.plain.duals()

    def _gradient(self) -> None:
        """Store Σ Lᴴ dual."""
        local, duals = self.local, []
        for k, (state, argument) in enumerate(zip(local.terms, self.arguments, strict=True)):
            duals.append(dual := np.empty_like(argument))
            if k == self.fit:
                np.multiply(self.weights, self.lagging, out=dual)
                continue
            accounted(self.point.seconds, state.term.label, "penalty", state.function.gradient, argument, dual)
        local.adjoint(duals, self.gradient)

    def _prox(self, metric: float) -> tuple[Array, list[float], float]:
        """The next z, the values of R and each g there, and the prox's duality gap."""
        local, loop, plain = self.local, self.loop, self.plain
        v = plain.z if loop is None else loop.v
        FORWARD(local.compiled, as_real(v), as_real(self.z), as_real(self.gradient), 1 / metric)
        if loop is None:
            return v, [local.prox.prox(v, 1 / metric, v) if local.prox else 0.0], 0.0
        plain.renew_metric(aged=False)
        for _ in range(tuning.DENSITY_DUAL_ROUNDS):
            values, gap = loop.run(metric / float(plain.metric), tuning.DENSITY_DUAL_STEPS)
            if gap <= metric * inner(step := loop.z - self.z, step):
                break
        return loop.z, values, gap

    def _approach(self, trial: Trial) -> None:
        """Move to z if that descends, and otherwise as far towards it as a convex bound on the objective falls."""
        local, move = self.local, trial.move
        assert trial.nonsmooth is not None
        slopes, curvatures = local.restricted([move, move], np.zeros(2), 1.0)
        slope, curvature = slopes[0] + sum(trial.nonsmooth) - local.nonsmooth_value(), curvatures[0, 0]
        if not slope < 0:
            return
        if slope + curvature / 2 > 0:
            for array in (move.vector, *move.images):
                array *= float(-slope / curvature)
            trial.z = z = local.x + move.vector
            if local.prox is not None:
                local.prox.project(z)
            values = local.values_at(z)
            trial.nonsmooth = [
                local.prox.value(z) if local.prox else 0.0,
                *(t.value_at(values) for t in local.composite),
            ]
        if local.trial(trial).after < trial.before:
            local.commit(trial)
            self.moved_at = self.count
        else:
            local.discard(trial)
