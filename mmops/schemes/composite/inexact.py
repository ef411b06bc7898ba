"""Forward-backward steps whose prox is solved in the dual, only as far as each step needs."""

import dataclasses
import math

from mmops.arrays import Array, Weights, as_real
from mmops.errors import Breakdown
from mmops.kernels.fused import Pass
from mmops.majorants import diagonal
from mmops.majorants.block import Block
from mmops.schemes.composite.dual_loops import DualLoop, Reading
from mmops.schemes.prox.forward_backward import ForwardBackward, ProxSettings, Trial
from mmops.schemes.prox.momentum import Momentum

# A prox is accurate enough once its duality gap is below this share of the decrease that the dual still allows.
SHARE = 0.8
# The dual steps in the first round of a prox, at least, and in all its rounds, at most.
FEWEST_STEPS, MOST_STEPS = 2, 1000
# A prox that takes this many may be fighting rounding.
LONG_PROX = 50
# An optimal value may be zero, so errors are judged against at least this share of a typical value.
EXACT_FIT = 1e-4
# A first round takes this share of the steps that the last prox needed.
DECAY = 0.85
# The metric's scale falls by this factor a step, until it meets the curvature seen along the steps.
SHRINK, FADING = 0.95, 0.99

_FORWARD = Pass("out y gradient step", "out = y - step * gradient")


class CompositeStep(ForwardBackward):
    """The bookkeeping of a block whose nonsmooth value includes terms behind operators."""

    # A recent `typical_value`.
    typical = 0.0

    def nonsmooth_value(self) -> float:
        block = self.block
        return block.team.total(block.prox_value() + sum(map(self.point.composite_value, block.composite)))

    def move_to(self, trial: Trial, separable: float, values: list[float]) -> None:
        super().accept(dataclasses.replace(trial, nonsmooth=separable))
        self.point.composite_values.update(zip(self.block.composite, values, strict=True))

    def size(self) -> float:
        return abs(self.block.smooth_value()) + abs(self.nonsmooth_value())

    def typical_value(self) -> float:
        """The value of the terms behind operators where nothing cancels. Their rounding follows this."""
        values = (term.function.value(term.scrambled(self.point.values)) for term in self.block.composite)
        return self.block.team.total(sum(abs(value) for value in values if math.isfinite(value)))

    def extent(self) -> tuple[float, float]:
        # The gap is judged against the value. So x counts as no smaller than that, since the dual loop never lands
        # on zero exactly, and as not too much larger, lest a high constant level in x loosen the test.
        unknowns, data = super().extent()
        size = self.size()
        counted = max(min(unknowns, 2 * size / EXACT_FIT**2), 2 * size, 2 * self.typical)
        return counted, data + max(unknowns - counted, 0.0)


class InexactForwardBackward(CompositeStep):
    """The published step. The dual loop runs until the step passes the paper's test of decrease, with a small gap."""

    def __init__(self, block: Block, settings: ProxSettings, loop: DualLoop) -> None:
        super().__init__(block, settings)
        self.loop, self.z, self.reading = loop, loop.z, Reading(0.0, [], 0.0)
        # The dual steps of the next round, and of all the rounds of the last prox.
        self.count, self.spent = FEWEST_STEPS, 0
        # The residual at the point from which the last prox was taken.
        self.estimate = 0.0
        self._is_posed = False
        # The paper's α, a little above ½.
        self._least_curvature = 0.45 * settings.relaxation + 0.1

    def step(self) -> float:
        if self.metric_is_stale():
            self.set_metric(self.settings.metric(self.block))
        if trial := self.plain_step():
            self.accept(trial)
        return self.estimate

    def residual(self) -> float:
        """The squared step, plus a term that makes the measure the relative gap between the value and the dual's."""
        block = self.block
        if self.metric_is_stale():
            self.set_metric(self.settings.metric(block))
        self.typical = self.typical_value()
        self.solve(block.x, block.gradient(), block.smooth_value())
        return self.estimate

    def set_metric(self, metric: Weights) -> None:
        super().set_metric(metric)
        self.loop.prepare(1 / self.metric)

    def forward_backward(self, y: Array, gradient: Array, step: Weights) -> float:
        if not self._is_posed:
            steps = diagonal.per_coordinate(step, self.block)
            _FORWARD(self.block.compiled, as_real(self.loop.v), as_real(y), as_real(gradient), steps)
        self.reading = self.loop.run(self.scale, self.count)
        return self.reading.separable + sum(self.reading.values)

    def solve(self, y: Array, gradient: Array, at_y: float) -> Trial | None:
        """The step from ``y``, not yet evaluated; None if it promises no decrease, or if the dual needs longer."""
        smooth, nonsmooth = self.block.smooth_value(), self.nonsmooth_value()
        size, step = abs(smooth) + abs(nonsmooth), 1 / (self.scale * self.metric)
        if self.spent >= LONG_PROX:
            self.typical = self.typical_value()
        noise = self.point.model.eps * (4 * size + self.typical)
        if size == 0 and not self.block.team.any(gradient.any()):
            self.loop.forget()  # Zero is then the exact dual point, which the loop would only approach.
        self.count, self.spent = max(int(DECAY * self.spent), FEWEST_STEPS), 0
        while True:
            self._is_posed = self.spent > 0
            trial = self.propose(y, gradient, step, evaluate=False)
            self.spent += self.count
            gap = self.block.team.total(self.reading.gap)
            gain = smooth - at_y + nonsmooth - trial.nonsmooth - trial.slope - trial.stepped / 2
            promised = gain + gap
            self.estimate = trial.stepped + (2 * max(promised - noise, gap - noise, 0.0) ** 2 / size if size else 0.0)
            if promised < -noise:
                return None
            if gap <= noise or (gap <= SHARE * promised and self.suffices(trial, gain)):
                return trial
            if self.spent >= MOST_STEPS or self.point.out_of_time():
                return trial if gain > 0 and self.suffices(trial, gain) else None
            self.count = max(self.spent // 2, FEWEST_STEPS)

    def suffices(self, trial: Trial, gain: float) -> bool:
        """R(z) + ⟨z − x, ∇F⟩ + α ‖z − x‖² ≤ R(x), in the metric before its relaxation."""
        return gain >= (self._least_curvature - 0.5) * trial.stepped

    def evaluated(self, trial: Trial) -> Trial:
        values = self.evaluate()
        return dataclasses.replace(trial, smooth_values=values, smooth=self.block.team.total(sum(values)))

    def plain_step(self) -> Trial | None:
        """A step from x that lowers the objective, or None if the dual loop has not found one yet."""
        block = self.block
        for _ in range(100):
            if not (trial := self.solve(block.x, block.gradient(), block.smooth_value())):
                return None
            trial = self.evaluated(trial)
            if self.point.record("prox step", self.descends(trial) and not self.overshoots(trial)):
                return trial
            if self.curvature_met(trial, block.smooth_value(), self.move_images) <= 1:
                return None
            self.scale *= 2
        raise Breakdown(
            "No step, however short, lowers the objective. Run mm.testing.check_penalty on the penalties in "
            f"{block.terms[0].term.label} and {block.composite[0].label}: a prox or a gradient contradicts its value."
        )

    def accept(self, trial: Trial) -> None:
        self.move_to(trial, self.reading.separable, self.reading.values)


class InertialInexact(InexactForwardBackward):
    """With inertia and a metric that follows the curvature met, each checked against the objective."""

    def __init__(self, block: Block, settings: ProxSettings, loop: DualLoop) -> None:
        super().__init__(block, settings, loop)
        self.scale, self._steepest, self.momentum = 1.0, 0.0, Momentum(self)

    def step(self) -> float:
        self.momentum.begin_step()
        inertia = self.momentum.next_inertia()
        trial = self._leap(inertia) if inertia > 0 else None
        if trial is None and (trial := self.plain_step()):
            self._rescale(trial, self.block.smooth_value(), 0.0)
        if trial is None or trial.agreement < 0:
            self.momentum.restart()
        if trial:
            self.accept(trial)
            self.momentum.remember()
        return self.estimate

    def suffices(self, trial: Trial, gain: float) -> bool:
        return True

    def _leap(self, inertia: float) -> Trial | None:
        if (at_y := self.momentum.extrapolate(inertia)) is not None:
            if trial := self.solve(self.momentum.y, self.momentum.gradient, at_y):
                trial = self.evaluated(trial)
                self._rescale(trial, at_y, inertia)
            if self.point.record("inertia", trial is not None and self.descends(trial)):
                return trial
        self.momentum.restart()
        return None

    def _rescale(self, trial: Trial, at_y: float, inertia: float) -> None:
        if trial.stepped > 0:
            # With inertia a steep mode grows for a while before it is seen, so the steepest so far is remembered.
            met = self.scale * min(self.momentum.curvature_met(trial, at_y, inertia), 4.0)
            self._steepest = max(met, FADING * self._steepest)
            self.scale = max(SHRINK * self.scale, 1.1 * met, self._steepest, self.least_scale)
