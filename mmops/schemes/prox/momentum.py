"""Nesterov's inertia for a forward-backward update, kept as a move and that move's images."""

import math

import numpy as np

from mmops.kernels.fused import add_scaled
from mmops.schemes.prox.forward_backward import ForwardBackward, Trial

# The metric of a block that is not quadratic is renewed at least this often.
LONGEST_PERIOD = 20


class Momentum:
    """``y`` is the extrapolated point, and ``gradient`` the smooth terms' gradient there."""

    def __init__(self, update: ForwardBackward) -> None:
        self.update, self.block = update, update.block
        self.y, self.gradient = np.empty_like(self.block.x), np.empty_like(self.block.x)
        self._last, self._last_images = np.zeros_like(self.block.x), self.block.new_images()
        self.steps, self._sequence, self._renew_at, self._left_at = 0, 1.0, 1, (-1, -1)

    def begin_step(self) -> bool:
        """Renew the update's metric when it is due. Returns whether the block is as the last step left it."""
        update = self.update
        self.steps += 1
        if not (undisturbed := self._left_at == update.stamp()):
            self.restart()
        if update.metric_is_stale(aged=self.steps >= self._renew_at):
            update.set_metric(update.settings.metric(self.block))
            self._renew_at = self.steps + min(self.steps, LONGEST_PERIOD)
        return undisturbed

    def restart(self) -> None:
        self._sequence = 1.0

    def next_inertia(self) -> float:
        before, self._sequence = self._sequence, (1 + math.sqrt(1 + 4 * self._sequence**2)) / 2
        return (before - 1) / self._sequence

    def extrapolate(self, inertia: float) -> float | None:
        """Set y = x + inertia × (the last move), and return the smooth value there; None outside its domain."""
        block, value = self.block, 0.0
        add_scaled(self.y, block.x, inertia, self._last, block.compiled)
        for state, image, argument in zip(block.terms, self._last_images, self.update.arguments, strict=True):
            add_scaled(argument, state.argument, inertia, image, block.compiled)
            state.settle(argument)
            value += state.function.gradient(argument, state.scratch())
        if not math.isfinite(value := block.team.total(value)):
            return None
        block.pull_back([state.scratch() for state in block.terms], self.gradient)
        return value

    def curvature_met(self, trial: Trial, at_y: float, inertia: float) -> float:
        """The curvature along the step from y, as a multiple of the metric."""
        pairs = zip(self.update.move_images, self._last_images, strict=True)
        images = [new - inertia * old for new, old in pairs] if self.update.is_tiny(trial) else []
        seen = self.update.curvature_met(trial, at_y, images)
        self.block.point.record("scaled metric", seen <= 1)
        return seen

    def remember(self) -> None:
        """Take over the move that the update has just accepted."""
        update = self.update
        self._last, update.move = update.move, self._last
        self._last_images, update.move_images = update.move_images, self._last_images
        self._left_at = update.stamp()
