"""Forward-backward steps with a tighter metric and inertia, each kept only if the objective falls enough."""

from mmops.majorants.block import Block
from mmops.schemes.prox.forward_backward import ForwardBackward, ProxSettings, Trial
from mmops.schemes.prox.momentum import Momentum

# The metric's scale falls by this factor a step, until it meets the curvature seen along the steps.
SHRINK = 0.93
# For this many steps it may fall tenfold, since a proven bound can be far from tight.
FIRST_STEPS = 3


class InertialForwardBackward(ForwardBackward):
    def __init__(self, block: Block, settings: ProxSettings) -> None:
        super().__init__(block, settings)
        self.scale, self.momentum = 1.0, Momentum(self)

    def step(self) -> float:
        self.momentum.begin_step()
        inertia = self.momentum.next_inertia()
        trial = self._leap(inertia) if inertia > 0 else None
        if trial is None:
            trial = self.descend()
            self._rescale(trial, self.block.smooth_value(), 0.0)
        if trial.agreement < 0:
            self.momentum.restart()  # The step turned against the inertia.
        self.accept(trial)
        return trial.stepped

    def accept(self, trial: Trial) -> None:
        super().accept(trial)
        self.momentum.remember()

    def _leap(self, inertia: float) -> Trial | None:
        """The step from the extrapolated point, or None if it fails its check."""
        if (at_y := self.momentum.extrapolate(inertia)) is not None:
            trial = self.propose(self.momentum.y, self.momentum.gradient, 1 / (self.scale * self.metric))
            self._rescale(trial, at_y, inertia)
            if self.point.record("inertia", self.descends(trial)):
                return trial
        self.momentum.restart()
        return None

    def _rescale(self, trial: Trial, at_y: float, inertia: float) -> None:
        if trial.stepped > 0:
            seen = self.momentum.curvature_met(trial, at_y, inertia)
            factor = max(1.1 * seen, SHRINK) if self.momentum.steps > FIRST_STEPS else max(2 * seen, 0.1)
            self.scale = max(self.scale * min(factor, 4.0), self.least_scale)
