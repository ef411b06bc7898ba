"""The variable-metric forward-backward step: x⁺ = prox of R in the metric A/γ, at x − γA⁻¹∇F.

After Chouzenoux, Pesquet and Repetti, "A block coordinate variable metric forward-backward algorithm".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmops.arrays import Array, Weights, as_real
from mmops.errors import Breakdown
from mmops.kernels.fused import Pass, add_scaled, dot
from mmops.majorants import diagonal
from mmops.majorants.audit import audit_gradients, audit_operators
from mmops.majorants.block import Block
from mmops.schemes.update import Update

# A step is kept if the objective falls by this share of ½‖x⁺ − x‖² in the metric used.
SUFFICIENT = 1e-3

_FORWARD = Pass("out y gradient step", "out = y - step * gradient")
_DIFFERENCE = Pass(
    "move z x y gradient step",
    "move = z - x\nd = z - y",
    sums=["move * (move / step)", "d * (d / step)", "d * gradient", "move * (d / step)"],
)


@dataclass(frozen=True)
class ProxSettings:
    """``metric`` gives the block's majorant at the current point; ``relaxation`` is γ."""

    metric: Callable[[Block], Weights]
    relaxation: float


@dataclass
class Trial:
    """A candidate z reached from y. Its arrays stay in the update's buffers."""

    smooth_values: list[float]
    smooth: float
    nonsmooth: float
    # In the metric of the step: ‖z − x‖², ‖z − y‖² and ⟨z − x, z − y⟩. And ⟨z − y, ∇F(y)⟩.
    moved: float
    stepped: float
    agreement: float
    slope: float

    @property
    def value(self) -> float:
        return self.smooth + self.nonsmooth


class ForwardBackward(Update):
    """The published step. Only if the objective would not fall, as under an estimated norm, does the metric grow."""

    def __init__(self, block: Block, settings: ProxSettings) -> None:
        super().__init__(block)
        self.settings = settings
        self.z, self.move = np.empty_like(block.x), np.empty_like(block.x)
        self.move_images, self.arguments = block.new_images(), block.new_images()
        # The metric in use is `scale` times `metric`.
        self.scale = 1 / settings.relaxation
        self.least_scale = max(100 * self.point.model.eps, 1e-12)
        self.metric: Weights = 1.0
        self._metric_for = -1

    def step(self) -> float:
        block = self.block
        if self.metric_is_stale():
            self.set_metric(self.settings.metric(block))
        trial = self.descend()
        self.accept(trial)
        return trial.stepped

    def residual(self) -> float:
        """The squared prox step in the local metric, shrunk to the curvature that the step really meets."""
        block = self.block
        natural = diagonal.majorant(block, diagonal.LOCAL, steps=3)
        metric = self.conformed(natural)
        stiffening = metric / natural
        if not self.convex:
            # A longer step could leave a local minimum that is a critical point all the same.
            metric = max(self.scale, 1.0) * np.maximum(metric, self.metric if self._metric_for == block.renewals else 0)
        trial = self.propose(block.x, block.gradient(), 1 / metric, evaluate=self.convex)
        if self.convex and trial.stepped > 0:
            scale = max(self.curvature_along(self.move_images, diagonal.LOCAL) / trial.stepped, 1e-3)
            if not 0.5 < scale < 2:
                metric = scale * metric
                trial = self.propose(block.x, block.gradient(), 1 / metric, evaluate=False)
        return trial.stepped + self._hidden(metric, stiffening)

    def _hidden(self, metric: Weights, stiffening: Weights) -> float:
        """What the step would gain on the entries whose metric was raised to that of a stiffer one in their group."""
        block = self.block
        if not block.team.any(np.max(stiffening) > 1):
            return 0.0
        sizes = np.abs(block.x).astype(float)
        moved = np.maximum(np.abs(self.move) - 4 * self.point.model.eps * np.maximum(sizes, sizes.mean()), 0)
        return block.team.total(float(np.sum(moved**2 * metric * (stiffening - 1))))

    @property
    def convex(self) -> bool:
        prox = self.block.prox
        return prox is None or bool(prox.convex and prox.convex.value)

    def stamp(self) -> tuple[int, int]:
        """Changes whenever the block or a partner moves."""
        return self.block.renewals, max(self.point.changed_at[variable] for variable in self.block.variables)

    def metric_is_stale(self, aged: bool = True) -> bool:
        return self._metric_for != self.block.renewals or (aged and not self.block.quadratic)

    def set_metric(self, metric: Weights) -> None:
        self.metric, self._metric_for = self.conformed(metric), self.block.renewals

    def conformed(self, metric: Weights) -> Weights:
        return self.block.prox.conform(metric) if self.block.prox else metric

    def backward(self, v: Array, step: Weights) -> float:
        """Replace ``v`` by its prox, and return the nonsmooth value there."""
        return self.block.prox.prox(v, step, v) if self.block.prox else 0.0

    def forward_backward(self, y: Array, gradient: Array, step: Weights) -> float:
        """Put the step from ``y`` in ``z``, and return the nonsmooth value there."""
        steps = diagonal.per_coordinate(step, self.block)
        _FORWARD(self.block.compiled, as_real(self.z), as_real(y), as_real(gradient), steps)
        return self.backward(self.z, step)

    def nonsmooth_value(self) -> float:
        return self.block.team.total(self.block.prox_value())

    def propose(self, y: Array, gradient: Array, step: Weights, evaluate: bool = True) -> Trial:
        """Put the forward-backward step from ``y`` in ``z``, with its difference from x and that one's images."""
        block = self.block
        steps = diagonal.per_coordinate(step, block)
        nonsmooth = self.forward_backward(y, gradient, step)
        sums = _DIFFERENCE(block.compiled, *map(as_real, (self.move, self.z, block.x, y, gradient)), steps)
        if not math.isfinite(sums[0] + sums[2]):
            raise block.blame()
        values = self.evaluate() if evaluate else []
        moved, stepped, slope, agreement, nonsmooth, smooth = block.team.sum(np.array([*sums, nonsmooth, sum(values)]))
        return Trial(values, float(smooth), float(nonsmooth), float(moved), float(stepped), agreement, float(slope))

    def evaluate(self) -> list[float]:
        """The smooth terms' values at x + ``move``."""
        self.block.push_forward(self.move, self.move_images)
        return self.values_at_move()

    def values_at_move(self) -> list[float]:
        block, values = self.block, []
        for state, image, argument in zip(block.terms, self.move_images, self.arguments, strict=True):
            add_scaled(argument, state.argument, 1.0, image, block.compiled)
            state.settle(argument)
            values.append(state.function.value(argument))
            if not math.isfinite(values[-1]) and not np.isfinite(image).all():
                raise block.blame(self.move_images)
        return values

    def descends(self, trial: Trial) -> bool:
        before = self.nonsmooth_value()
        rise = trial.value - self.block.smooth_value() - before + SUFFICIENT * trial.moved / 2
        return rise <= 0 or self.block.within_rounding(rise, before)

    def descend(self) -> Trial:
        """A step from x itself that lowers the objective."""
        block = self.block
        for _ in range(200):
            trial = self.propose(block.x, block.gradient(), 1 / (self.scale * self.metric))
            if self.point.record("prox step", self.descends(trial) and not self.overshoots(trial)):
                return trial
            if block.dot(self.move, self.move) <= (8 * self.point.model.eps) ** 2 * block.dot(block.x, block.x):
                return self._stay()  # A projection's own rounding does not shrink with the step.
            self.scale *= 2
        audit_operators(block)
        audit_gradients(block)
        labels = ", ".join(label for v in block.variables for label in self.point.model.separable_labels.get(v, []))
        raise Breakdown(
            f"No step, however short, lowers the objective. Run mm.testing.check_penalty on the penalties in "
            f"{labels or block.terms[0].term.label}: a prox or a gradient disagrees with its value."
        )

    def _stay(self) -> Trial:
        self.z[...] = self.block.x
        self.move[...] = 0
        values = self.evaluate()
        return Trial(values, self.block.team.total(sum(values)), self.nonsmooth_value(), 0.0, 0.0, 0.0, 0.0)

    def overshoots(self, trial: Trial) -> bool:
        """Whether a step too small for the values to judge is beyond twice the minimum along it."""
        return self.is_tiny(trial) and self.curvature_along(self.move_images, 0.0) > 2 * trial.stepped

    def is_tiny(self, trial: Trial) -> bool:
        return trial.stepped < 1e4 * self.point.model.eps * (abs(trial.smooth) + abs(trial.nonsmooth))

    def curvature_met(self, trial: Trial, at_y: float, images: list[Array]) -> float:
        """The curvature along the step from y, as a multiple of the metric."""
        if not math.isfinite(trial.smooth):
            return 2.0
        if trial.stepped == 0:
            return 0.0
        if self.is_tiny(trial):  # The values would cancel; the images do not.
            return self.curvature_along(images, diagonal.LOCAL) / trial.stepped
        return 2 * (trial.smooth - at_y - trial.slope) / trial.stepped

    def curvature_along(self, images: list[Array], blend: float) -> float:
        pairs = zip(self.block.terms, images, strict=True)
        total = sum(
            state.function.along(state.argument, [image], np.zeros(1), blend)[1][0, 0] for state, image in pairs
        )
        return self.block.team.total(float(total))

    def accept(self, trial: Trial) -> None:
        block = self.block
        block.prox_value()
        for k, (state, value) in enumerate(zip(block.terms, trial.smooth_values, strict=True)):
            self.arguments[k] = state.exchange(self.arguments[k], value)
        block.x[...] = self.z
        block.commit(trial.nonsmooth)


class ProxOnly(Update):
    """A block with no smooth term: a prox with an all but infinite step is its minimiser."""

    exact = True

    def step(self) -> float:
        block = self.block
        minimiser, value = self._minimiser()
        decrease = block.team.total(block.prox_value() - value)
        if decrease > 0:
            block.x[...] = minimiser
            block.commit(value)
        return 2 * max(decrease, 0.0)

    def residual(self) -> float:
        value = self.block.prox_value()
        decrease, size = self.block.team.sum(np.array([value - self._minimiser()[1], value])).tolist()
        return 0.0 if self.block.within_rounding(decrease, size) else 2 * decrease

    def _minimiser(self) -> tuple[Array, float]:
        block = self.block
        out, value = block.x.copy(), block.prox_value()
        if block.prox is None or value == 0:
            return out, value
        step = (dot(out, out, block.compiled) + 1.0) / abs(value) / self.point.model.eps**1.5
        return out, block.prox.prox(out, min(step, float(np.finfo(out.dtype).max) ** 0.8), out)
