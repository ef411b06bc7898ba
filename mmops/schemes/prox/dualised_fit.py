"""Primal-dual steps on a least-squares fit whose A Aᴴ is nearly diagonal, with the dual steps scaled by its inverse.

Where A Aᴴ is diagonal, as for a mask in a unitary basis, they are Douglas–Rachford steps with an exact solve. For
samples off the grid the diagonal is their density: Ong, Uecker and Lustig, "Accelerating non-Cartesian MRI
reconstruction convergence using k-space preconditioning". The relaxation is that of Condat, "A primal-dual splitting
method for convex optimization involving Lipschitzian, proximable and linear composite terms".
"""

import math
from abc import abstractmethod

import numpy as np

from mmops import tuning
from mmops.arrays import Array, Weights, as_real, per_part, real_dtype
from mmops.kernels.fused import Pass, move_towards, squared_distance
from mmops.majorants.local import LocalModel, Trial
from mmops.majorants.terms import accounted
from mmops.operators.facts.estimates import estimate_norm
from mmops.penalties.prox.table import compact
from mmops.schemes.composite.dual_loops import DualLoop
from mmops.schemes.composite.primal_weights import updated_weight
from mmops.schemes.prox.vmfb import FORWARD, ForwardBackward
from mmops.schemes.step import Step

_PRIMAL = Pass("x move z block relax", "d = z - x\nx = x + relax * d\nmove = z - block", sums=["d * d", "z * z"])
_DUAL = Pass(
    "s t block image share inverse relax",
    "d = block + image - t\ns = s + relax * share * (t + 2 * d - s)\nt = t + relax * d",
    sums=["d * d * inverse"],
)


class DualisedFit(Step):
    """For a fit f(A x + b) with the Hessian W, the dual ∇f(s) and D = Diag(``density``):

        z = the prox of τR at x − τ (Aᴴ∇f(s) + the other terms' gradient),
        s̃ = s + (A (2 z − x) + b − s) κr / (1 + κr),

    and x and s move by ρ times z − x and s̃ − s. Here r = e / (W D) for the harmonic mean e of W D, and 1/τ is
    κ e ‖D^−½ A‖² plus a multiple of ``others``, a bound on the other terms' curvature. The points z need not descend,
    so the block takes the best point on the way to each.

    ``plain`` measures stationarity, and ``loop`` is its dual loop if it has one, for which its metric is one constant.
    """

    # ρ, κ, and ‖D^−½ A‖² or an estimate that each step checks.
    relaxation: float
    kappa: float
    squared_norm: float

    def __init__(
        self, plain: ForwardBackward, loop: DualLoop | None, fit: int, density: Weights, others: float
    ) -> None:
        super().__init__(local := plain.local)
        self.plain, self.loop, self.fit, self.others, real = plain, loop, fit, others, real_dtype(local.dtype)
        curvatures = np.asarray(local.terms[fit].curvature() * density)
        seen = curvatures > 0
        self.typical = float(1 / np.mean(1 / curvatures[seen]))
        self.inverse_density = compact((1 / np.where(seen, density, np.inf)).astype(real))
        self.rates = compact((self.typical / np.where(seen, curvatures, np.inf)).astype(real))
        # Steps taken, and the last at which the block moved.
        self.count = self.moved_at = 0
        self._expected = 0.0

    @property
    def has_stalled(self) -> bool:
        """Also true near the minimum, where quasi-Newton steps find the last digits sooner."""
        near = self._expected < tuning.DUALISED_ACCURACY * self.local.magnitude()
        return near or self.count - self.moved_at > max(tuning.DUALISED_PATIENCE, self.count // 4)

    @property
    def shares(self) -> Weights:
        """κr / (1 + κr)."""
        rates = self.kappa * self.rates
        return rates / (1 + rates)

    def start(self) -> None:
        local = self.local
        self.x, self.gradient = local.x.copy(), np.empty_like(local.x)
        # The terms' arguments at x.
        self.arguments = [state.argument.copy() for state in local.terms]
        self.s, self._duals = self.arguments[self.fit].copy(), [np.empty_like(t) for t in self.arguments]

    def take(self) -> float:
        """The two formulas above, and the relaxation."""
        local, move, relax = self.local, self.plain.move, self.relaxation
        self.count += 1
        self._gradient()
        # The second part is the least that Condat's bound on the relaxation allows.
        metric = self.kappa * self.typical * self.squared_norm + self.others / (4 - 2 * relax)
        z, nonsmooth, gap = self._prox(metric)
        length, size = _PRIMAL(local.compiled, *map(as_real, (self.x, move.vector, z, local.x)), relax)
        met = self._move_dual(local.forward(move).images, relax)
        if not math.isfinite(length + met):
            raise local.breakdown(move.images)
        resolved = length > (1e3 * local.eps) ** 2 * size
        if not self.point.record("dual step", not resolved or met <= 1.001 * self.squared_norm * length):
            self.squared_norm = 1.1 * met / length
        self._approach(Trial(move, 0.0, z, nonsmooth))
        self.adapt()
        self._expected = metric * length * self.count + tuning.PROBE_MARGIN * gap
        return metric * length / 2 + gap**2 / (local.magnitude() or math.inf)

    @abstractmethod
    def adapt(self) -> None:
        """Set κ for the next step."""

    def expected_decrease(self) -> float:
        """The last step's gain, for as many steps again, and the prox's gap. The value alone stands still at times."""
        return self._expected

    def predicted_decrease(self) -> float:
        return self.plain.predicted_decrease()

    def duals(self) -> list[Array] | None:
        return self.plain.duals()

    def _gradient(self) -> None:
        """Store Σ Lᴴ dual."""
        local = self.local
        for k, (state, argument, dual) in enumerate(zip(local.terms, self.arguments, self._duals, strict=True)):
            at = self.s if k == self.fit else argument
            accounted(self.point.seconds, state.term.label, "penalty", state.function.gradient, at, dual)
        local.adjoint(self._duals, self.gradient)

    def _prox(self, metric: float) -> tuple[Array, list[float], float]:
        """z, the values of R and each g there, and the prox's duality gap."""
        local, loop, plain = self.local, self.loop, self.plain
        v = plain.z if loop is None else loop.v
        FORWARD(local.compiled, as_real(v), as_real(self.x), as_real(self.gradient), 1 / metric)
        if loop is None:
            return v, [local.prox.prox(v, 1 / metric, v) if local.prox else 0.0], 0.0
        plain.renew_metric(aged=False)
        for _ in range(tuning.DUALISED_PROX_ROUNDS):
            values, gap = loop.run(metric / float(plain.metric), tuning.DUALISED_PROX_STEPS)
            if gap <= metric * squared_distance(loop.z, self.x, 1.0, local.compiled):
                break
        return loop.z, values, gap

    def _move_dual(self, images: list[Array], relax: float) -> float:
        """Move s and the arguments, given the images of z less the block's entries. Returns ‖D^−½ A (z − x)‖²."""
        local, fit = self.local, self.fit
        for k, (state, argument, image) in enumerate(zip(local.terms, self.arguments, images, strict=True)):
            if k != fit:
                move_towards(argument, state.argument + image, relax, local.compiled)
        arrays = map(as_real, (self.s, self.arguments[fit], local.terms[fit].argument, images[fit]))
        weights = per_part(self.shares, self.s), per_part(self.inverse_density, self.s)
        return _DUAL(local.compiled, *arrays, *weights, relax)[0]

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


def prox_pair(local: LocalModel, metric: float) -> tuple[Array, Array]:
    """The end z of a prox step from x, and the subgradient of R that it finds there."""
    assert local.prox is not None
    v, z = local.x - local.gradient() / metric, np.empty_like(local.x)
    local.prox.prox(v, 1 / metric, z)
    return z, metric * (v - z)


class DouglasRachford(DualisedFit):
    """A Aᴴ is exactly Diag(``density``). 1/τ starts at ``metric``, and then balances the primal and dual moves.

    ``w`` is a subgradient of R near the start.
    """

    relaxation, squared_norm = tuning.RACHFORD_RELAXATION, 1.0

    def __init__(
        self, plain: ForwardBackward, fit: int, density: Weights, others: float, metric: float, w: Array
    ) -> None:
        super().__init__(plain, None, fit, density, others)
        self.kappa = metric / self.typical
        self._due, self._then = 2, list[Array]()
        # ‖Aᴴ∇f(s)‖² is e² times the squared length of s in these weights.
        self._dual_metric = self.inverse_density / (self.rates + (self.rates == 0)) ** 2
        self._shift = w / metric

    def start(self) -> None:
        """With the dual of the fit's prox at x − τw. That suits a start at zero, and leaves the minimiser fixed."""
        super().start()
        self.s -= self.local.maps[self.fit].forward(self._shift)
        self.s *= self.shares

    def adapt(self) -> None:
        if self.count < self._due:
            return
        if self._then:
            primal = squared_distance(self.x, self._then[0], 1.0, self.local.compiled)
            dual = squared_distance(self.s, self._then[1], self._dual_metric, self.local.compiled)
            self.kappa = updated_weight(self.kappa, dual, primal, tuning.BIAS)
        self._then = [self.x.copy(), self.s.copy()]
        self._due = max(self.count + 2, round(self.count * tuning.WEIGHT_PERIOD))


class DensityWeighted(DualisedFit):
    """``density`` is an estimate. κ falls as the dual step does in Algorithm 2 of Chambolle and Pock, "A first-order
    primal-dual algorithm for convex problems with applications to imaging"."""

    relaxation, squared_norm = tuning.DENSITY_RELAXATION, 0.0
    kappa, _due = tuning.FIRST_DUAL_RATE, tuning.FIRST_DUAL_JUMP

    def start(self) -> None:
        super().start()
        self.s *= self.shares

    def take(self) -> float:
        linear = self.local.maps[self.fit]
        self.squared_norm = self.squared_norm or estimate_norm(linear, self.inverse_density, 4) ** 2
        return super().take()

    def adapt(self) -> None:
        self.kappa = max(self.kappa / math.sqrt(1 + tuning.DUAL_RATE_DECAY * self.kappa), tuning.LEAST_DUAL_RATE)
        if self.count >= self._due:
            # The duals of the densest rows would take thousands of steps to follow the noise in their residuals.
            self.s += tuning.DUAL_JUMP * (self.local.terms[self.fit].argument - self.s)
            self._due += self.count // 4
