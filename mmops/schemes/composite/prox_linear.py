"""Damped steps on the linearisation of nonsmooth terms whose arguments are products of unknowns.

Drusvyatskiy and Paquette, "Efficiency of minimizing compositions of convex functions and smooth maps".
"""

import math

from mmops.arrays import Array
from mmops.kernels.fused import squared_distance
from mmops.majorants.local import Direction, LocalModel, Trial
from mmops.majorants.point import Watch
from mmops.schemes import safeguard
from mmops.schemes.composite.dual_loops import GeneralLoop
from mmops.schemes.composite.dual_terms import lifted, mean_of, typical_value
from mmops.schemes.prox.vmfb import Metric
from mmops.schemes.step import Step
from mmops.tuning import DAMPING, EXACT_FIT, MOST_DUAL_STEPS


class ProxLinear(Step):
    """The metric is the smooth terms' majorant plus ``damping`` times a metric in which x has the objective's size."""

    def __init__(self, local: LocalModel, metric_at: Metric) -> None:
        super().__init__(local)
        self.metric_at, self.loop, self.damping = metric_at, GeneralLoop(local), safeguard.Scale(DAMPING)
        self._watch = Watch(self.point, local.variables | local.cofactors)

    def take(self) -> float:
        local = self.local
        trial, predicted, slow = self._propose()
        if trial.predicted > 0:
            accepted = safeguard.accepts(local, local.trial(trial), "prox-linear step")
            (local.commit if accepted else local.discard)(trial)
            achieved = (trial.before - trial.after) / trial.predicted
            # The trust-region rule. A slow prox is a reason for more damping too.
            by_gain = 2.0 if achieved <= 0.25 else 1.5 if slow else DAMPING.shrink if achieved > 0.6 else 1.0
            self.damping.multiply(by_gain if accepted else DAMPING.grow)
        elif slow:
            self.damping.multiply(2.0)
        return predicted

    def predicted_decrease(self) -> float:
        return self._propose()[1]

    def duals(self) -> list[Array]:
        return self.loop.duals()

    def _propose(self) -> tuple[Trial, float, bool]:
        """The linear model's minimiser; the decrease predicted with a fixed damping; and whether the prox was slow."""
        local, loop, spent = self.local, self.loop, 0
        if self._watch.due():
            self._linearise()
        metric, gradient = self._majorant + self.damping.value * self._natural, local.gradient()
        loop.prepare(1 / metric)
        loop.v[...] = local.x - gradient / metric
        while True:
            values, gap = loop.run(1.0, count := max(spent // 2, 8))
            move, spent = loop.z - local.x, spent + count
            metrics = metric, metric**2 / (self._majorant + self._natural / 2)
            lengths = [squared_distance(move, None, weights, local.compiled) for weights in metrics]
            after, gap, length, fixed = local.comm.sums(sum(values), gap, *lengths)
            decrease = local.nonsmooth_value() - after - local.dot(gradient, move) - length / 2
            if gap <= max(decrease, self._rounding) or spent >= MOST_DUAL_STEPS // 2 or self.point.out_of_time():
                predicted = fixed / 2 + max(decrease + gap - self._rounding, 0.0) ** 2 / (self._size or math.inf)
                return Trial(Direction(move, []), decrease, loop.z), predicted, spent > MOST_DUAL_STEPS // 16

    def _linearise(self) -> None:
        local, typical = self.local, typical_value(self.local)
        self.loop.relinearise()
        self._size = max(local.magnitude(), EXACT_FIT * typical)
        self._rounding = local.eps * (4 * local.magnitude() + typical)
        self._majorant = local.conformed(self.metric_at(local)) if local.terms else 0.0
        squares = [1.0 if (own := term.linear.gram_diagonal(1.0)) is None else own for term in self.loop.terms]
        # A factor's column that is all but zero must not let its cofactor's row run free.
        shape = local.conformed(lifted(sum(own / (mean_of(own, local) or 1.0) for own in squares) + 0.01, local))
        length = local.comm.total(squared_distance(local.x, None, shape, local.compiled))
        self._natural = shape * (self._size / length if self._size and length else 1.0)
