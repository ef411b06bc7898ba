"""The variable-metric forward-backward step: VMFB on one block, and BC-VMFB on several.

Chouzenoux, Pesquet and Repetti, "A block coordinate variable metric forward-backward algorithm".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mmops.arrays import Array, Weights, as_real, per_part
from mmops.errors import NoDescent
from mmops.kernels.fused import Pass
from mmops.majorants import diagonal
from mmops.majorants.local import LocalModel, Trial
from mmops.majorants.point import Watch
from mmops.schemes import safeguard
from mmops.schemes.step import Step
from mmops.tuning import LEAST_MAJORANT_WEIGHT, METRIC_SCALE, MOST_BACKTRACKS

# Gives a block's diagonal majorant at the current point.
Metric: TypeAlias = Callable[[LocalModel], Weights]

FORWARD = Pass("out y gradient step", "out = y - step * gradient")
_DIFFERENCE = Pass(
    "move z x y gradient step",
    "move = z - x\nd = z - y",
    sums=["move * (move / step)", "d * (d / step)", "d * gradient", "move * (d / step)"],
)


@dataclass
class ProxTrial(Trial):
    """A trial z reached from y. In the step's metric it has ‖z − y‖² and ⟨z − x, z − y⟩; and ⟨z − y, ∇F(y)⟩."""

    length: float = 0.0
    agreement: float = 0.0
    slope: float = 0.0


class ForwardBackward(Step):
    """The published step. Its metric is ``scale`` times A, and grows only if the objective would not fall."""

    rule = METRIC_SCALE

    def __init__(self, local: LocalModel, metric_at: Metric, relaxation: float) -> None:
        super().__init__(local)
        self.metric_at, self.scale = metric_at, safeguard.Scale(self.rule, 1 / relaxation)
        self.z, self.move = np.empty_like(local.x), local.new_direction()
        self.metric: Weights = 1.0
        # The predicted decrease at the point from which the last step was proposed.
        self.predicted = 0.0
        self._maps_watch = Watch(self.point, local.cofactors)

    def take(self) -> float:
        """BC-VMFB, Algorithm (7): renew the metric A, then take the step `forward_backward` from x."""
        self.renew_metric()
        if trial := self.descend():
            self.local.commit(trial)
        return self.predicted

    def forward_backward(self, y: Array, gradient: Array, step: Weights) -> list[float]:
        """BC-VMFB, equation (7): z = the prox of R in the metric A/γ, at y − γA⁻¹∇F(y). Returns R(z)."""
        local, z = self.local, self.z
        FORWARD(local.compiled, as_real(z), as_real(y), as_real(gradient), per_part(step, z))  # step = γA⁻¹
        return [local.prox.prox(z, step, z) if local.prox else 0.0]

    def propose(self, y: Array, gradient: Array, at_y: float) -> ProxTrial | None:
        """The step from ``y``, where F is ``at_y``, with neither its images nor its value."""
        trial = self.trial_from(y, gradient, 1 / (self.scale.value * self.metric))
        self.predicted = trial.length / 2
        return trial

    def trial_from(self, y: Array, gradient: Array, step: Weights) -> ProxTrial:
        """The step from ``y``, with its lengths and its slope."""
        local, nonsmooth = self.local, self.forward_backward(y, gradient, step)
        arrays = map(as_real, (self.move.vector, self.z, local.x, y, gradient))
        sums = _DIFFERENCE(local.compiled, *arrays, per_part(step, y))
        if not math.isfinite(sums[0] + sums[2]):
            raise local.breakdown()
        moved, length, slope, agreement = local.comm.sums(*sums)
        return ProxTrial(
            self.move, moved / 2, self.z, nonsmooth, y is local.x, length=length, agreement=agreement, slope=slope
        )

    def descend(self) -> ProxTrial | None:
        """An accepted trial from x, with the metric doubled as often as that takes. None if x is to stay."""
        local, first_scale = self.local, self.scale.value
        for attempt in range(MOST_BACKTRACKS + 1):
            if (trial := self.propose(local.x, local.gradient(), at_x := local.smooth_value())) is None:
                return None
            local.forward(self.move)
            if safeguard.accepts(local, local.trial(trial), "forward-backward step"):
                return trial
            local.discard(trial)
            # A projection's own rounding does not shrink with the step.
            rounding = (8 * local.eps) ** 2 if attempt < MOST_BACKTRACKS else local.eps
            if local.dot(self.move.vector, self.move.vector) <= rounding * local.dot(local.x, local.x):
                self.scale.value, self.predicted = first_scale, 0.0
                return None
            if self.prox_was_inexact(trial, at_x):
                return None
            self.scale.judged(False)
        labels = [label for v in local.variables for label in self.point.model.separable_labels.get(v, [])]
        labels += [term.label for term in local.composite]
        raise NoDescent(
            "No step, however short, lowers the objective. Run mm.testing.check_penalty on the penalties in "
            f"{', '.join(labels) or local.terms[0].term.label}: a prox or a gradient disagrees with its value."
        )

    def prox_was_inexact(self, trial: ProxTrial, at_y: float) -> bool:
        """Whether a rejected trial says nothing against the metric."""
        return False

    def renew_metric(self, aged: bool = True) -> None:
        if self._maps_watch.due() or (aged and not self.local.quadratic):
            self.set_metric(self.local.conformed(self.metric_at(self.local)))

    def set_metric(self, metric: Weights) -> None:
        self.metric = metric

    def predicted_decrease(self) -> float:
        """Half the squared prox step in the local Hessian's bound, shrunk to the curvature that the step meets."""
        local = self.local
        natural = diagonal.majorant(local, LEAST_MAJORANT_WEIGHT, steps=3)
        metric = local.conformed(natural)
        raised = metric / natural
        if not local.convex_prox:
            # A longer step could leave a local minimum that is a critical point all the same.
            metric = max(self.scale.value, 1.0) * np.maximum(metric, 0 if self._maps_watch.stale else self.metric)
        length = self.trial_from(local.x, local.gradient(), 1 / metric).length
        if local.convex_prox and length > 0:
            ratio = max(local.curvature_along(local.forward(self.move), LEAST_MAJORANT_WEIGHT) / length, 1e-3)
            if not 0.5 < ratio < 2:
                length = self.trial_from(local.x, local.gradient(), 1 / (metric := ratio * metric)).length
        if local.comm.any(np.max(raised) > 1):
            # A metric that was raised to its group's maximum underestimates the entry's decrease.
            sizes = np.abs(local.x).astype(float)
            moved = np.maximum(np.abs(self.move.vector) - 4 * local.eps * np.maximum(sizes, sizes.mean()), 0)
            length += local.comm.total(float(np.sum(moved**2 * metric * (raised - 1))))
        return length / 2


class ProxMinimum(Step):
    """A block with no smooth term: a prox with an all but infinite step is its minimiser."""

    exact = True

    def take(self) -> float:
        minimiser, value, decrease = self._minimiser()
        if decrease > 0:
            self.local.publish(minimiser, value)
        return decrease

    def predicted_decrease(self) -> float:
        decrease, value = self._minimiser()[2], self.local.nonsmooth_value()
        return 0.0 if decrease <= safeguard.value_rounding(self.point) * abs(value) else decrease

    def _minimiser(self) -> tuple[Array, float, float]:
        local = self.local
        out, value = local.x.copy(), local.prox_value()
        if local.prox is not None and value != 0:
            step = (float(np.vdot(out, out).real) + 1.0) / abs(value) / local.eps**1.5
            value = local.prox.prox(out, min(step, float(np.finfo(out.dtype).max) ** 0.8), out)
        return out, value, max(local.comm.total(local.prox_value() - value), 0.0)
