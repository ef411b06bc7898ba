"""Forward-backward steps with a tighter metric and inertia, each kept only if the objective falls enough."""

import math

import numpy as np

from mmops.kernels.fused import add_scaled
from mmops.majorants import diagonal
from mmops.majorants.block import Block
from mmops.schemes.forward_backward import ForwardBackward, ProxSettings, Trial

# The metric's scale falls by this factor a step, until it meets the curvature seen along the steps.
SHRINK = 0.93
# The metric of a block that is not quadratic is renewed at least this often.
LONGEST_PERIOD = 20


class InertialForwardBackward(ForwardBackward):
    def __init__(self, block: Block, settings: ProxSettings) -> None:
        super().__init__(block, settings)
        self.scale = 1.0
        self.y, self.gradient = np.empty_like(block.x), np.empty_like(block.x)
        self.last, self.last_images = np.zeros_like(block.x), block.new_images()
        # Nesterov's sequence; 1 means no inertia.
        self.momentum = 1.0
        self.count, self._renew_at, self._left_at = 0, 1, (-1, -1)

    def step(self) -> float:
        self.prepare()
        following = (1 + math.sqrt(1 + 4 * self.momentum**2)) / 2
        inertia, self.momentum = (self.momentum - 1) / following, following
        trial = self._leap(inertia) if inertia > 0 else None
        if trial is None:
            trial = self.descend()
            self._rescale(trial, self.block.smooth_value(), 0.0)
        residual = trial.stepped
        if trial.agreement < 0:
            self.momentum = 1.0  # The step turned against the inertia.
        self.accept(trial)
        return residual

    def prepare(self) -> bool:
        """Renew the metric when it is due. Returns whether the block is as this update left it."""
        block = self.block
        self.count += 1
        undisturbed = self._left_at == (block.renewals, self._own_change())
        if not undisturbed:
            self.momentum = 1.0
        if self._metric_for != block.renewals or (not block.quadratic and self.count >= self._renew_at):
            self.set_metric(self.settings.metric(block))
            self._renew_at = self.count + min(self.count, LONGEST_PERIOD)
        return undisturbed

    def accept(self, trial: Trial) -> None:
        super().accept(trial)
        self.last, self.move = self.move, self.last
        self.last_images, self.move_images = self.move_images, self.last_images
        self._left_at = self.block.renewals, self._own_change()

    def _own_change(self) -> int:
        return max(self.point.changed_at[variable] for variable in self.block.variables)

    def _leap(self, inertia: float) -> Trial | None:
        """The step from y = x + inertia × (the last move), or None if it fails its check."""
        block, at_y = self.block, 0.0
        add_scaled(self.y, block.x, inertia, self.last, block.compiled)
        for state, image, argument in zip(block.terms, self.last_images, self.arguments, strict=True):
            add_scaled(argument, state.argument, inertia, image, block.compiled)
            state.settle(argument)
            at_y += state.function.gradient(argument, state.scratch())
        at_y = block.team.total(at_y)
        if math.isfinite(at_y):
            block.pull_back([state.scratch() for state in block.terms], self.gradient)
            trial = self.propose(self.y, self.gradient, 1 / (self.scale * self.metric))
            self._rescale(trial, at_y, inertia)
            if self.point.record("inertia", self.descends(trial)):
                return trial
        self.momentum = 1.0
        return None

    def _rescale(self, trial: Trial, at_y: float, inertia: float) -> None:
        """Follow the curvature that the step from y met, as a multiple of the metric."""
        if trial.stepped == 0:
            return
        if not math.isfinite(trial.smooth):
            seen = 2.0
        elif self.is_tiny(trial):
            # The values would cancel; the images do not.
            images = [new - inertia * old for new, old in zip(self.move_images, self.last_images, strict=True)]
            seen = self.curvature_along(images, diagonal.LOCAL) / trial.stepped
        else:
            seen = 2 * (trial.smooth - at_y - trial.slope) / trial.stepped
        factor = min(max(1.1 * seen, SHRINK, 0.0) if self.count > 3 else max(2 * seen, 0.1), 4.0)
        self.point.record("scaled metric", seen <= 1)
        self.scale = max(self.scale * factor, 1e-12)
