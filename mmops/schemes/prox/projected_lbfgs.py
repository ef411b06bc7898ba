"""Projected L-BFGS: quasi-Newton steps on the entries that no bound or kink holds.

FISTA takes the first steps. A prox step then predicts the active set, L-BFGS moves the
other entries, and the move is clipped to the piece on which R is smooth. This is the two-metric projection of
Bertsekas, "Projected Newton methods for optimization problems with simple constraints".
"""

import math

import numpy as np

from mmops.arrays import Array, as_real, per_part
from mmops.kernels.fused import Pass, squared_distance
from mmops.penalties.evaluators import Face
from mmops.schemes import safeguard
from mmops.schemes.accelerators import Lbfgs
from mmops.schemes.prox.fista import Fista
from mmops.schemes.prox.vmfb import ForwardBackward, ProxTrial
from mmops.tuning import ACTIVE_SET_PERIOD, MOST_SHORTENED, SETTLED_SHARE, SUFFICIENT_DECREASE

# g is the gradient mapping, which on the free entries is the whole objective's gradient.
_MAPPING = Pass("q g x z free step", "g = (x - z) / step\nq = free * g", sums=["g * (x - z)"])
_CLIP = Pass(
    "z move x q g free lower upper",
    "wanted = where(free > 0, x - q, z)\nz = where(free > 0, minimum(maximum(wanted, lower), upper), z)\nmove = z - x",
    sums=["g * move", "where((z != wanted) | ((free == 0) & (move != 0)), 1.0, 0.0)"],
)
_OUTSIDE = Pass(
    "x share move lower upper",
    "z = x + share * move",
    sums=["where((move != 0) & ((z < lower) | (z > upper)), 1.0, 0.0)"],
)


class ProjectedLbfgs(Fista):
    def __init__(self, plain: ForwardBackward, memory: int) -> None:
        super().__init__(plain)
        local = self.local
        self.lbfgs = Lbfgs(memory, local.comm, local.compiled)
        # One where an entry is free and zero where it is active. ``face`` is None while FISTA runs.
        self.free = np.ones_like(as_real(local.x))
        self.face: Face | None = None
        self.entrywise = local.dtype.kind == "f" and (local.prox is None or local.prox.entrywise)
        self._shortened, self._look_at, self._wait = 0.0, ACTIVE_SET_PERIOD, ACTIVE_SET_PERIOD

    def take(self) -> float:
        if self.face is not None:
            return self._quasi_newton(self.face)
        predicted = super().take()
        if self.count >= self._look_at and (face := self._face_at(self.local.x)):
            changed, free = self.local.comm.sums(np.sum(face.free != (self.free > 0)), np.sum(face.free))
            self.free[...], self._look_at = face.free, self.count + ACTIVE_SET_PERIOD
            if free > 0 and (self.entrywise or changed <= SETTLED_SHARE * free):
                self.face, self._shortened = face, 0.0
        return predicted

    def _quasi_newton(self, previous: Face) -> float:
        """Projected L-BFGS: a prox step picks the face, and the two-loop recursion gives the step within it."""
        local, plain, lbfgs = self.local, self.plain, self.lbfgs
        if not self.begin():
            # One linearisation of a model has much the curvature of the last.
            (lbfgs.drop_pending if self.point.model.held else lbfgs.clear)()
        gradient, curvature = as_real(local.gradient()), previous.curvature
        if not self.entrywise:
            # A norm has no radial curvature, which a diagonal cannot express.
            gradient, curvature = gradient + (self._face_at(local.x) or previous).gradient, 0.0
        initial = lbfgs.end_pair(gradient, self.free, curvature, per_part(plain.metric, local.x))
        plain.scale.value = max(initial or plain.scale.value, plain.rule.least)
        plain.forward_backward(local.x, local.gradient(), step := 1 / (plain.scale.value * plain.metric))
        face = self.face = self._face_at(plain.z) or previous
        self.free[...] = face.free
        x, z, q, g, steps = *map(as_real, (local.x, plain.z, self.y, self.gradient)), per_part(step, local.x)
        predicted = local.comm.total(_MAPPING(local.compiled, q, g, x, z, self.free, steps)[0]) / 2
        if not math.isfinite(predicted):
            raise local.breakdown()
        if predicted == 0:
            return 0.0
        lbfgs.apply(q, steps)
        sums = _CLIP(local.compiled, z, as_real(plain.move.vector), x, q, g, self.free, face.lower, face.upper)
        if (trial := self._line_search(face, predicted, *local.comm.sums(*sums))) is None:
            lbfgs.clear()
            trial = plain.descend()
        if trial:
            lbfgs.begin_pair(as_real(trial.move.vector), gradient)
            self.commit(trial)
        if self._shortened > MOST_SHORTENED:
            self._wait *= 4
            self.face, self._look_at = None, self.count + self._wait
            self.nesterov.restart()
            lbfgs.clear()
        return predicted

    def _line_search(self, face: Face, least: float, slope: float, clipped: float) -> ProxTrial | None:
        """An accepted point on the clipped move, which must predict a share of the prox step's decrease ``least``."""
        local, trial = self.local, ProxTrial(self.plain.move, -slope / 2, self.plain.z, may_overshoot=True)
        whole = found = False
        if SUFFICIENT_DECREASE * least < trial.predicted < math.inf:
            local.forward(trial.move)
            if self.entrywise and not clipped:
                # On one smooth piece an exact line search is nearly free, and makes these conjugate gradient steps.
                own = local.comm.total(squared_distance(trial.move.vector, None, face.curvature, local.compiled))
                curvature = local.curvature_along(trial.move, 0.0) + own
                share = min(-slope / curvature, 4.0) if curvature > 0 else 1.0
                (outside,) = _OUTSIDE(local.compiled, local.x, share, trial.move.vector, face.lower, face.upper)
                if not local.comm.any(outside):
                    safeguard.rescale(local, trial, share)
            whole = safeguard.accepts(local, local.trial(trial), "L-BFGS step")
            found = whole or safeguard.backtrack(local, trial, attempts=2)
        self._shortened += 0.15 * ((not whole) - self._shortened)
        return trial if found else None

    def _face_at(self, x: Array) -> Face | None:
        prox = self.local.prox
        return prox.face(x) if prox else Face(np.ones(self.free.size, bool), -np.inf, np.inf, 0.0, 0.0)
