"""Quasi-Newton steps for penalties with no majorant. Each trial evaluates such a penalty once.

`QuasiNewton` models the whole block's curvature, as L-BFGS-B does. `ProximalQuasiNewton` models that of those penalties
alone and keeps the other terms, as in Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite
functions".
"""

import math
from collections.abc import Sequence

import numpy as np

from mmops import tuning
from mmops.arrays import Array, Weights, as_real, inner, per_part
from mmops.errors import Breakdown
from mmops.majorants import diagonal
from mmops.majorants.local import Direction, LocalModel, Trial
from mmops.majorants.point import Watch
from mmops.penalties.evaluators import Face
from mmops.schemes import safeguard
from mmops.schemes.accelerators import Lbfgs
from mmops.schemes.nonlinear.gauss_newton import Damping, GaussNewton
from mmops.schemes.secants import Secant
from mmops.schemes.step import Step


class QuasiNewton(Step):
    """L-BFGS on the entries that a prox step leaves free, with a line search on the path clipped to their piece."""

    def __init__(self, local: LocalModel, secants: Sequence[Secant]) -> None:
        super().__init__(local)
        self.secants, self.lbfgs = secants, Lbfgs(tuning.SECANT_MEMORY, local.comm, local.compiled)
        self.scale = safeguard.Scale(tuning.METRIC_SCALE)
        self.metric: Weights = diagonal.hessian_diagonal(local, 0.0)
        # It is marked at a point from which no trial was accepted.
        self._stuck = Watch(self.point, self.point.model.variables)

    def take(self) -> float:
        predicted = self.predicted_decrease()
        if predicted > 0 and self._stuck.stale and not self._descend():
            self.lbfgs.clear()
            if not self._descend():
                _raise_failure(self.secants)
                self._stuck.mark()
        return predicted

    def predicted_decrease(self) -> float:
        """The greater of the prox step's and the L-BFGS step's."""
        x, mapping, z, face, move = self._proposal()
        return max(inner(mapping, x - z), -inner(mapping, np.clip(x + move, face.lower, face.upper) - x)) / 2

    def expected_decrease(self) -> float:
        return self.predicted_decrease()

    def _proposal(self) -> tuple[Array, Array, Array, Face, Array]:
        """In real coordinates: x, the gradient mapping, the prox step's end z, the face there, and the move."""
        local, step = self.local, 1 / (self.scale.value * self.metric)
        x, mapping, steps = as_real(local.x).copy(), as_real(local.gradient()).copy(), per_part(step, local.x)
        if not np.isfinite(mapping).all():
            raise local.breakdown()
        z, face = x - steps * mapping, Face(np.ones(x.size, bool), -np.inf, np.inf, 0.0, 0.0)
        if local.prox is not None:
            local.prox.prox(z, step, z)
            face = local.prox.face(z) or face
            # Where x is on the face already, x − z would give the same with fewer digits.
            smooth = face.free & (face.lower < x) & (x < face.upper) & np.equal(face.curvature, 0)
            mapping = np.where(smooth, mapping + face.gradient, (x - z) / steps).astype(x.dtype)
        free = face.free & (face.lower <= x) & (x <= face.upper)
        self.lbfgs.apply(move := np.where(free, mapping, 0), steps)
        # The whole move may cross a kink that the prox step crosses.
        ends = np.minimum(face.lower, x), np.maximum(face.upper, x)
        lower, upper = np.where(face.free, ends[0], np.minimum(x, z)), np.where(face.free, ends[1], np.maximum(x, z))
        return x, mapping, z, Face(free, lower, upper, 0.0, face.curvature), np.where(free, -move, z - x)

    def _descend(self) -> bool:
        """Shorten the move until it is accepted, or lengthen it while the slope stays steep, as Wolfe's test asks."""
        local = self.local
        x, mapping, _, face, move = self._proposal()
        gradient, share, reached, shortened = as_real(local.gradient()).copy(), 1.0, x, False
        for _ in range(tuning.MOST_BACKTRACKS // 2):
            end = np.clip(x + share * move, face.lower, face.upper).astype(x.dtype)
            if np.array_equal(end, reached) or self.point.out_of_time():
                break
            start = mapping + as_real(local.gradient()) - gradient
            accepted, ratio = self._try(end, start)
            if accepted:
                reached = end
                if shortened or inner(as_real(local.gradient()) - gradient + 0.1 * mapping, end - x) > 0:
                    break
                share *= tuning.MOST_GROWTH
            elif reached is not x:
                break
            else:
                share, shortened = share * safeguard.shortening(ratio), True
        if reached is x:
            return False
        for secant in self.secants:
            secant.update()
        free = face.free & (face.lower < reached) & (reached < face.upper)
        self.lbfgs.begin_pair(reached - x, gradient)
        initial = self.lbfgs.end_pair(
            as_real(local.gradient()), free.astype(x.dtype), face.curvature, per_part(self.metric, local.x)
        )
        self.scale.value = initial or self.scale.value
        return True

    def _try(self, end: Array, mapping: Array) -> tuple[bool, float]:
        """Move to ``end`` if the safeguard accepts it. The second number is `safeguard.curvature_ratio`."""
        local = self.local
        move, before = end - as_real(local.x), as_real(local.gradient()).copy()
        if not (predicted := -inner(mapping, move) / 2) > 0:
            return False, 0.0
        trial = local.trial(Trial(Direction(np.empty_like(local.x), []), predicted, end.view(local.dtype)))
        ratio = 2 + (trial.after - trial.before) / predicted if math.isfinite(trial.after) else math.inf
        accepted = safeguard.sufficient_decrease(self.point, trial.before, trial.after, predicted, local.terms)
        if accepted and (ratio >= 2 or safeguard.unresolved(local, predicted, trial.before)):
            # Values cannot judge so short a step, and slopes can.
            ratio = inner(as_real(local.gradient()) - before, move) / (2 * predicted)
            accepted = ratio <= 2
        if not self.point.record("L-BFGS step", accepted):
            local.discard(trial)
        return accepted, ratio


class ProximalQuasiNewton(GaussNewton):
    """The linearisation holds a `SecantModel` of each penalty. Its inner steps evaluate none of them."""

    truncation, first_limit, newton = tuning.SECANT_TRUNCATION, tuning.MOST_INNER_STEPS, False

    def __init__(self, damping: Damping, inner: Step, most: int, secants: Sequence[Secant]) -> None:
        super().__init__(damping, inner, most)
        self.secants = secants

    def take(self) -> float:
        start, predicted = self.local.x.copy(), super().take()
        if np.array_equal(start, self.local.x):
            _raise_failure(self.secants)
        for secant in self.secants:
            secant.update()
        return predicted

    def expected_decrease(self) -> float:
        return self._resolved(max(self._proposal(capped=True)))


def _raise_failure(secants: Sequence[Secant]) -> None:
    """If even the shortest trial raised an exception, that is why the run cannot go on."""
    for secant in secants:
        if (error := secant.function.failure) is not None:
            raise Breakdown(f"{secant.state.term.label} raised {type(error).__name__}: {error}") from error
