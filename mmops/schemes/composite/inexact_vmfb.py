"""The inexact forward-backward step, whose prox is solved in the dual only as far as each step needs.

Chouzenoux, Pesquet and Repetti, "A block coordinate variable metric forward-backward algorithm".
"""

import math

from mmops.arrays import Array, Weights, as_real, per_part
from mmops.majorants.local import LocalModel
from mmops.schemes.composite.dual_loops import DualLoop
from mmops.schemes.composite.dual_terms import typical_value
from mmops.schemes.prox.vmfb import FORWARD, ForwardBackward, Metric, ProxTrial
from mmops.tuning import (
    DUAL_STEPS_KEPT,
    FEWEST_DUAL_STEPS,
    INEXACT_METRIC_SCALE,
    LONG_PROX,
    MOST_DUAL_STEPS,
    PROX_GAP_SHARE,
)


class InexactForwardBackward(ForwardBackward):
    """``alpha`` is the paper's α times γ, and α must exceed ½. An ``alpha`` of ½ leaves (12a) to the safeguard."""

    rule = INEXACT_METRIC_SCALE

    def __init__(self, local: LocalModel, metric_at: Metric, relaxation: float, loop: DualLoop, alpha: float) -> None:
        super().__init__(local, metric_at, relaxation)
        self.loop, self.z, self.alpha, self.gap, self.typical = loop, loop.z, alpha, 0.0, 0.0
        # The dual steps of the next round, and of all the rounds of the last prox.
        self.count, self.spent = FEWEST_DUAL_STEPS, 0

    def propose(self, y: Array, gradient: Array, at_y: float) -> ProxTrial | None:
        """BC-VMFB, Algorithm (12): dual steps until z passes (12a). A small duality gap stands in for (12b).

        None if the step from ``y`` cannot lower the objective, or if the dual needs longer.
        """
        local, step, size = self.local, 1 / (self.scale.value * self.metric), self.local.magnitude()
        # What R + Σ g + ⟨· − y, ∇F(y)⟩ + ½‖· − y‖² has to come below.
        level = local.smooth_value() + local.nonsmooth_value() - at_y
        self.typical = typical_value(local) if self.spent >= LONG_PROX else self.typical
        rounding = local.eps * (4 * size + self.typical)
        if size == 0 and not local.comm.any(gradient.any()):
            self.loop.forget()  # Zero is then the exact dual point, which the loop would only approach.
        FORWARD(local.compiled, as_real(self.loop.v), as_real(y), as_real(gradient), per_part(step, y))
        self.count, self.spent = max(int(DUAL_STEPS_KEPT * self.spent), FEWEST_DUAL_STEPS), 0
        while True:
            trial = self.trial_from(y, gradient, step)
            nonsmooth, gap = local.comm.sums(sum(trial.nonsmooth or ()), self.gap)
            decrease = level - nonsmooth - trial.slope - trial.length / 2
            passes = self.alpha == 0.5 or decrease >= (self.alpha - 0.5) * trial.length  # (12a)
            # The second term makes the stationarity measure the prox's duality gap, relative to the objective.
            self.predicted = trial.length / 2 + max(decrease + gap - rounding, gap - rounding, 0.0) ** 2 / (
                size or math.inf
            )
            if decrease + gap < -rounding:
                return None
            if gap <= rounding or (gap <= PROX_GAP_SHARE * (decrease + gap) and passes):
                return trial
            if self.spent >= MOST_DUAL_STEPS or self.point.out_of_time():
                return trial if decrease > 0 and passes else None
            self.count = max(self.spent // 2, FEWEST_DUAL_STEPS)

    def forward_backward(self, y: Array, gradient: Array, step: Weights) -> list[float]:
        """One more round of dual steps on the prox that `propose` has posed."""
        values, self.gap = self.loop.run(self.scale.value, self.count)
        self.spent += self.count
        self.work += self.count * self.loop.cost
        return values

    def prox_was_inexact(self, trial: ProxTrial, at_y: float) -> bool:
        """If the metric did majorise, the prox was too rough."""
        return trial.smooth - at_y - trial.slope <= trial.length / 2

    def set_metric(self, metric: Weights) -> None:
        super().set_metric(metric)
        self.loop.prepare(1 / metric)

    def predicted_decrease(self) -> float:
        self.renew_metric()
        self.typical = typical_value(self.local)
        self.propose(self.local.x, self.local.gradient(), self.local.smooth_value())
        return self.predicted

    def duals(self) -> list[Array]:
        return self.loop.duals()
