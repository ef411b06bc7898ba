"""The nested step of NAM: several inner iterations on a smooth, strongly convex block.

Gur, Sabach and Shtern, "Convergent Nested Alternating Minimization Algorithms for Non-Convex Optimization Problems".
"""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

from mmops.kernels.fused import add_scaled, squared_distance
from mmops.majorants.diagonal import hessian_diagonal, lipschitz
from mmops.majorants.local import LocalModel, Trial
from mmops.schemes import safeguard
from mmops.schemes.accelerators import Nesterov
from mmops.schemes.smooth.mm_subspace import MMSubspace, SubspaceSettings
from mmops.schemes.step import Step
from mmops.tuning import NORM_SCALE

InnerMethod: TypeAlias = Literal["ag", "v-ag", "cg"]


@dataclass(frozen=True)
class NestedSettings:
    """Visit k runs at most ``count + 2 ** (k // doubling) - 1`` inner iterations; ``doubling=0`` keeps ``count``.

    It ends sooner once the gradient has shrunk below ``accuracy / (k + 1) ** 3`` of the first one seen,
    a bound whose square roots are summable.
    """

    method: InnerMethod
    count: int
    doubling: int
    accuracy: float
    strong_convexity: float
    subspace: SubspaceSettings


class Nested(Step):
    def __init__(self, local: LocalModel, settings: NestedSettings) -> None:
        super().__init__(local)
        self.settings, self.subspace = settings, MMSubspace(local, settings.subspace)
        self.scale, self._visits, self._first = safeguard.Scale(NORM_SCALE), 0, 0.0

    def take(self) -> float:
        """NAM, Algorithm 1, line 6: jₖ iterations of the inner method, from where the block stands."""
        settings, k, self._visits = self.settings, self._visits, self._visits + 1
        count = settings.count + (2 ** min(k // settings.doubling, 60) - 1 if settings.doubling else 0)
        return self._conjugate_gradients(count) if settings.method == "cg" else self._accelerated_gradient(count)

    def predicted_decrease(self) -> float:
        return self.subspace.predicted_decrease()

    def _accelerated_gradient(self, count: int) -> float:
        """NAM-AG, Algorithm 4, lines 4 to 10; or V-AG, with a constant momentum. z and w are held as moves from x."""
        local, nesterov, constant = self.local, Nesterov(), self.scale.value * lipschitz(self.local)  # Line 4.
        root = math.sqrt(max(constant / self.settings.strong_convexity, 1.0))
        z, w, gradient = local.new_direction(), local.new_direction(), local.gradient().copy()
        first = local.dot(gradient, gradient) / (2 * constant)
        target = self._target(first)
        for inner in range(count):
            if inner:
                local.gradient_at(1.0, local.forward(w).images, w.images, gradient)
            add_scaled(w.vector, w.vector, -1 / constant, gradient, local.compiled)  # Line 6.
            momentum = nesterov.momentum() if self.settings.method == "ag" else (root - 1) / (root + 1)  # Line 7.
            z.vector, w.vector = w.vector, w.vector + momentum * (w.vector - z.vector)  # Line 8.
            if not local.dot(gradient, gradient) / (2 * constant) > target or self.point.out_of_time():
                break
        # Line 10 moves to z. If that does not descend, as Remark 4(a) expects, a 3MG step replaces the run.
        return first if self._accepts(Trial(local.forward(z))) else self.subspace.take()

    def _accepts(self, trial: Trial) -> bool:
        """Inner iterates need not descend, but the last one must."""
        accepted = safeguard.accepts(self.local, self.local.trial(trial), "nested run")
        (self.local.commit if accepted else self.local.discard)(trial)
        self.scale.judged(accepted)
        return accepted

    def _conjugate_gradients(self, count: int) -> float:
        self.subspace.restart()  # The last visit's direction is not conjugate for this problem.
        target = self._target(first := self.subspace.take())
        for _ in range(count - 1):
            if self.subspace.take() <= target or self.point.out_of_time():
                break
        return first

    def _target(self, predicted: float) -> float:
        """The predicted decrease at which this visit may end."""
        local, self._first = self.local, self._first or predicted
        if not math.isfinite(predicted):
            raise local.breakdown()
        size = local.comm.total(squared_distance(local.x, None, hessian_diagonal(local, 1.0), compiled=False))
        rounding = (4 * local.eps) ** 2 * (size + local.magnitude())
        return max((self.settings.accuracy / self._visits**3) ** 2 * self._first, rounding)
