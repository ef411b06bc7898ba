"""Forward-backward steps with momentum and an adaptive metric, each kept only if the objective falls enough.

Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems", with the
gradient restart of O'Donoghue and Candès, "Adaptive restart for accelerated gradient schemes".
"""

import math

import numpy as np

from mmops.arrays import Array
from mmops.kernels.fused import add_scaled
from mmops.majorants.local import Direction
from mmops.majorants.point import Watch
from mmops.schemes import safeguard
from mmops.schemes.accelerators import Nesterov
from mmops.schemes.prox.vmfb import ForwardBackward, ProxTrial
from mmops.schemes.step import Step
from mmops.tuning import LEAST_MAJORANT_WEIGHT, METRIC_PERIOD


class Fista(Step):
    """Accelerates ``plain``, whose prox may be exact or not. ``last`` is x − x⁻."""

    def __init__(self, plain: ForwardBackward) -> None:
        super().__init__(plain.local)
        self.plain, self.nesterov, self.last = plain, Nesterov(), self.local.new_direction()
        self.y, self.gradient = np.empty_like(self.local.x), np.empty_like(self.local.x)
        self.count, self._renew_at, plain.scale.value = 0, 1, 1.0
        self._others_watch = Watch(self.point, self.local.variables | self.local.cofactors)

    def take(self) -> float:
        """FISTA, equations (4.1) to (4.3): a forward-backward step from y = x + momentum · (x − x⁻)."""
        self.begin()
        momentum = self.nesterov.momentum()
        trial = self._extrapolated(momentum) if momentum > 0 else None
        if trial is None and (trial := self.plain.descend()):
            self._adapt_metric(trial, trial.smooth_before, 0.0)
        if trial is None or trial.agreement < 0:
            self.nesterov.restart()
        if trial:
            self.commit(trial)
        return self.plain.predicted

    def predicted_decrease(self) -> float:
        return self.plain.predicted_decrease()

    def duals(self) -> list[Array] | None:
        return self.plain.duals()

    def begin(self) -> bool:
        """Renew the metric when it is due. Returns whether the block is as the last step left it."""
        self.count += 1
        if disturbed := self._others_watch.stale:
            self.nesterov.restart()
        self.plain.renew_metric(aged := self.count >= self._renew_at)
        if aged:
            self._renew_at = self.count + min(self.count, METRIC_PERIOD)
        return not disturbed

    def commit(self, trial: ProxTrial) -> None:
        self.local.commit(trial)
        self.last, self.plain.move = self.plain.move, self.last
        self._others_watch.mark()

    def _extrapolated(self, momentum: float) -> ProxTrial | None:
        """The accepted step from y, or None."""
        local, plain = self.local, self.plain
        add_scaled(self.y, local.x, momentum, self.last.vector, local.compiled)
        at_y = local.gradient_at(momentum, self.last.images, plain.move.images, self.gradient)
        if math.isfinite(at_y) and (trial := plain.propose(self.y, self.gradient, at_y)):
            local.forward(trial.move)
            local.trial(trial)
            self._adapt_metric(trial, at_y, momentum)
            if safeguard.accepts(local, trial, "FISTA step"):
                return trial
            local.discard(trial)
        self.nesterov.restart()
        return None

    def _adapt_metric(self, trial: ProxTrial, at_y: float, momentum: float) -> None:
        """Scale the metric to the curvature between y and z."""
        if trial.length == 0:
            return
        curvature = 2 * (trial.smooth - at_y - trial.slope) if math.isfinite(trial.smooth) else 2 * trial.length
        if safeguard.unresolved(self.local, trial.length, trial.after) and math.isfinite(trial.after):
            images = [new - momentum * old for new, old in zip(trial.move.images, self.last.images, strict=True)]
            curvature = self.local.curvature_along(Direction(self.y, images), LEAST_MAJORANT_WEIGHT)
        self.plain.scale.measured(curvature / trial.length)
