"""Damped steps on the linearisation of nonsmooth terms whose arguments are products of unknowns.

After Drusvyatskiy and Paquette, "Efficiency of minimizing compositions of convex functions and smooth maps".
"""

import numpy as np

from mmops.arrays import Weights
from mmops.majorants.block import Block
from mmops.schemes.composite.couplings import lifted, mean_of, squared_distance, values_with
from mmops.schemes.composite.dual_loops import GeneralLoop
from mmops.schemes.composite.inexact import EXACT_FIT, CompositeStep
from mmops.schemes.prox.forward_backward import ProxSettings

# A step is kept if it gains the first share of what its model promised; above the second, the damping falls.
SUFFICIENT, AMPLE = 0.05, 0.6
# The dual steps of a first round, and of all the rounds of one prox.
FEWEST_STEPS, MOST_STEPS = 8, 500


class ProxLinear(CompositeStep):
    """The metric is the smooth terms' majorant plus ``damping`` times a metric in which x has the objective's size."""

    def __init__(self, block: Block, settings: ProxSettings) -> None:
        super().__init__(block, settings)
        self.loop, self.damping = GeneralLoop(block), 1.0
        self.z, self._linearised_at = self.loop.z, (-1, -1)
        self._shape: Weights = 1.0

    def step(self) -> float:
        block, point = self.block, self.point
        gain, residual, spent = self._solve()
        if gain <= 0:
            self.damping *= 2 if spent >= MOST_STEPS else 1
            return residual
        before, kept = point.value, values_with(block, block.x)
        try:
            point.assign(values_with(block, self.z))
            achieved = before - point.value
            if point.record("prox-linear step", achieved >= SUFFICIENT * gain - self._noise()):
                kept = {}
        finally:
            point.assign(kept)
        if kept or not achieved > gain / 4:
            self.damping *= 4 if kept else 2
        elif spent > MOST_STEPS / 8:
            self.damping *= 1.5
        elif achieved > AMPLE * gain:
            self.damping = max(self.damping / 2, 1e-6)
        return residual

    def residual(self) -> float:
        return self._solve()[1]

    def _solve(self) -> tuple[float, float, int]:
        """Put the step in ``z``. Returns the decrease of the model, the residual, and the dual steps taken."""
        block, loop = self.block, self.loop
        if self._linearised_at != self.stamp():
            self._linearise()
        size = max(self.size(), EXACT_FIT * self.typical)
        length = block.team.total(squared_distance(block.x, None, self._shape, block.compiled))
        natural = self._shape * (size / length if size and length else 1.0)
        metric = self.metric + self.damping * natural
        loop.prepare(1 / metric)
        gradient, before, spent, noise = block.gradient(), self.nonsmooth_value(), 0, self._noise()
        loop.v[...] = block.x - gradient / metric
        while True:
            count = max(spent // 2, FEWEST_STEPS)
            reading, spent = loop.run(1.0, count), spent + count
            move = self.z - block.x
            sums = [reading.separable + sum(reading.values), reading.gap]
            sums += [
                squared_distance(move, None, w, block.compiled)
                for w in (metric, metric**2 / (self.metric + natural / 2))
            ]
            after, gap, stepped, slope = map(float, block.team.sum(np.array(sums)))
            gain = before - after - block.dot(gradient, move) - stepped / 2
            if gap <= max(gain, noise) or spent >= MOST_STEPS or self.point.out_of_time():
                return gain, slope + (2 * max(gain + gap - noise, 0.0) ** 2 / size if size else 0.0), spent

    def _linearise(self) -> None:
        block = self.block
        self._linearised_at, self.typical = self.stamp(), self.typical_value()
        self.loop.relinearise()
        self.metric = self.conformed(self.settings.metric(block)) if block.terms else 0.0
        total: Weights = 0.0
        for coupling in self.loop.couplings:
            squares = coupling.linear.gram_diagonal(1.0)
            squares = 1.0 if squares is None else squares
            total = total + squares / (mean_of(squares, block) or 1.0)
        # A factor's column that is all but zero must not let its partner's row run free.
        self._shape = self.conformed(lifted(total + 0.01, block))

    def _noise(self) -> float:
        return self.point.model.eps * (4 * self.size() + self.typical)
