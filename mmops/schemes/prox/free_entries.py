"""Subspace steps on the entries that a bound or a kink does not hold.

Once the set of free entries has begun to settle, the problem is smooth in them. The step then comes from
the span of the prox step and the last few steps and gradient changes, and is clipped to the smooth piece.
"""

import math

import numpy as np

from mmops.arrays import Array, as_real
from mmops.kernels.fused import Pass
from mmops.majorants import diagonal
from mmops.majorants.block import Block
from mmops.penalties.evaluators import Face
from mmops.schemes.prox.forward_backward import SUFFICIENT, ProxSettings, Trial
from mmops.schemes.prox.inertial import InertialForwardBackward
from mmops.schemes.prox.secant import Secants

# The free set is looked at every so many inertial steps, and has settled if at most this share of it changed.
LOOK_PERIOD = 4
SETTLED = 0.5
# The kink of a norm suits a secant model far less than that of an absolute value.
SETTLED_IF_CURVED = 0.002
# Inertia takes over again once the running share of shortened steps passes this.
TROUBLE = 0.4

_RESIDUAL = Pass("q pull x z free step", "pull = (x - z) / step\nq = free * pull", sums=["pull * (x - z)"])
_CLIP = Pass(
    "z move x q pull free lower upper",
    "wanted = where(free > 0, x - q, z)\nz = where(free > 0, minimum(maximum(wanted, lower), upper), z)\nmove = z - x",
    sums=["pull * move", "where((z != wanted) | ((free == 0) & (move != 0)), 1.0, 0.0)"],
)
_STRETCH = Pass(
    "out x share move lower upper",
    "out = x + share * move",
    sums=["where((move != 0) & ((out < lower) | (out > upper)), 1.0, 0.0)"],
)
_WEIGHTED_SQUARE = Pass("a weights", sums=["a * (a * weights)"])


class FreeEntrySteps(InertialForwardBackward):
    def __init__(self, block: Block, settings: ProxSettings, memory: int) -> None:
        super().__init__(block, settings)
        self.secants = Secants(block, memory)
        # One where an entry is free and zero where it is held, in the real dtype.
        self.free = np.ones_like(as_real(block.x))
        self.face: Face | None = None
        self.trouble, self._look_at, self._wait = 0.0, LOOK_PERIOD, LOOK_PERIOD
        self.flat = block.dtype.kind == "f" and (block.prox is None or block.prox.entrywise)
        self.settled = SETTLED if self.flat else SETTLED_IF_CURVED

    def step(self) -> float:
        if self.face is not None:
            return self._subspace_step(self.face)
        residual = super().step()
        if self.momentum.steps >= self._look_at:
            self._look()
        return residual

    def _face_at(self, x: Array) -> Face | None:
        prox = self.block.prox
        return prox.face(x) if prox else Face(np.ones(self.free.size, bool), -np.inf, np.inf, 0.0, 0.0)

    def _look(self) -> None:
        face = self._face_at(self.block.x)
        self._look_at = self.momentum.steps + LOOK_PERIOD if face else 2**62
        if face is not None:
            counts = np.array([np.count_nonzero(face.free != (self.free > 0)), np.count_nonzero(face.free)], float)
            changed, free = self.block.team.sum(counts)
            self.free[...] = face.free
            if changed <= self.settled * free and free > 0:
                self.face, self.trouble = face, 0.0

    def _subspace_step(self, previous: Face) -> float:
        block, secants = self.block, self.secants
        if not self.momentum.begin_step():
            secants.clear()
        gradient, curvature = as_real(block.gradient()), previous.curvature
        if not self.flat:
            # A norm is straight along its radius, which a diagonal curvature cannot tell the model.
            gradient, curvature = gradient + (self._face_at(block.x) or previous).gradient, 0.0
        seen = secants.complete(gradient, self.free, curvature, diagonal.per_coordinate(self.metric, block))
        self.scale = self.scale if seen is None else max(seen, self.least_scale)
        step = 1 / (self.scale * self.metric)
        self.forward_backward(block.x, block.gradient(), step)
        face = self.face = self._face_at(self.z) or previous
        self.free[...] = face.free

        steps, q, pull = diagonal.per_coordinate(step, block), as_real(self.momentum.y), as_real(self.momentum.gradient)
        (residual,) = _RESIDUAL(block.compiled, q, pull, as_real(block.x), as_real(self.z), self.free, steps)
        residual = block.team.total(residual)
        if not math.isfinite(residual):
            raise block.blame()
        if residual == 0:
            return 0.0
        secants.solve(q, steps)
        trial, whole = self._search(face, residual)
        self.trouble += 0.15 * ((not self.point.record("step on the free entries", whole)) - self.trouble)
        if trial is None:
            secants.clear()
            trial = self.descend()
        secants.begin(as_real(self.move), gradient)
        self.accept(trial)
        if self.trouble > TROUBLE:
            self._wait *= 4
            self.face, self._look_at = None, self.momentum.steps + self._wait
            self.momentum.restart()
            secants.clear()
        return residual

    def _search(self, face: Face, residual: float) -> tuple[Trial | None, bool]:
        """A point along the clipped step that lowers the objective enough, and whether it was the first one tried."""
        block = self.block
        operands = map(as_real, (self.z, self.move, block.x, self.momentum.y, self.momentum.gradient))
        slope, clipped = block.team.sum(np.array(_CLIP(block.compiled, *operands, self.free, face.lower, face.upper)))
        if not -math.inf < slope < 0:
            return None, False
        block.push_forward(self.move, self.move_images)
        before = block.smooth_value() + self.nonsmooth_value()
        tiny = -slope < 1e4 * self.point.model.eps * abs(before)
        if tiny or (self.flat and not clipped):
            # On one smooth piece an exact line search is nearly free, and makes these conjugate gradient steps.
            (own,) = _WEIGHTED_SQUARE(block.compiled, as_real(self.move), face.curvature if self.flat else 0.0)
            curvature = self.curvature_along(self.move_images, 0.0) + block.team.total(own)
            share = min(-slope / curvature, 4.0) if curvature > 0 else 1.0
            if ((self.flat and not clipped) or share < 0.5) and self._stretch(share, face):
                slope *= share
        for attempt in range(3):
            trial = self._trial(min(residual, -slope))
            if self.descends(trial) and -slope > SUFFICIENT * residual:
                return trial, attempt == 0
            excess = trial.value - before - slope
            share = min(max(-slope / (2 * excess), 0.1), 0.5) if excess > 0 else 0.1
            self._stretch(share, face)
            slope *= share
        return None, False

    def _stretch(self, share: float, face: Face) -> bool:
        """Scale the move and its images, unless a longer move would leave the face."""
        block = self.block
        out = self.momentum.y
        operands = as_real(out), as_real(block.x), share, as_real(self.move)
        (outside,) = _STRETCH(block.compiled, *operands, face.lower, face.upper)
        if share > 1 and block.team.total(outside):
            return False
        self.z, self.momentum.y = out, self.z
        for array in (self.move, *self.move_images):
            array *= share
        return True

    def _trial(self, promised: float) -> Trial:
        block = self.block
        values = self.values_at_move()
        smooth, nonsmooth = block.team.sum(np.array([sum(values), block.prox.value(self.z) if block.prox else 0.0]))
        return Trial(values, float(smooth), float(nonsmooth), promised, promised, 0.0, 0.0)
