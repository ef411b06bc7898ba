"""One iteration of a block scheme: each block's step in its turn, and the joint steps around them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmops.majorants.point import Point
from mmops.schemes.joint import Extrapolation, Rebalancing
from mmops.schemes.step import Step


@dataclass(frozen=True)
class Schedule:
    """The blocks of one sweep in order, and how many steps a visit to each block takes."""

    order: tuple[int, ...]
    repeats: tuple[int, ...]
    reshuffled: bool = False


class Sweep:
    def __init__(
        self,
        point: Point,
        steps: Sequence[Step],
        schedule: Schedule,
        seed: int,
        extrapolation: Extrapolation | None = None,
        rebalancings: Sequence[Rebalancing] = (),
    ) -> None:
        self.point, self.steps, self.schedule = point, steps, schedule
        self.extrapolation, self.rebalancings = extrapolation, rebalancings
        self.random = np.random.default_rng(seed)
        self.single_step = len(schedule.order) == 1 and schedule.repeats == (1,)

    @property
    def exact(self) -> bool:
        """Whether one sweep gives the minimum. A method switch can make it so."""
        return len(self.steps) <= 1 and all(step.exact for step in self.steps) and not self.point.model.cofactors

    def alternate(self) -> float:
        """The loop over blocks of B2MS (Algorithm (4)), BC-VMFB (Algorithm (7)) and NAM (Algorithm 1, lines 5 to 9).

        The three differ only in each block's step. Returns the sum of the blocks' predicted decreases.
        """
        schedule, predicted = self.schedule, 0.0
        for number in self.random.permutation(schedule.order) if schedule.reshuffled else schedule.order:
            step = self.steps[number]
            step.local.sync()
            predicted += step.take()
            for _ in range(schedule.repeats[number] - 1):
                step.local.sync()
                step.take()
        return predicted

    def start(self) -> None:
        for step in self.steps:
            step.local.sync()
            step.start()

    def take(self) -> float:
        """One sweep with its joint steps. If anything raises, the point is left where the sweep began."""
        if self.single_step:
            return self.alternate()
        start, before, extrapolation = self.point.snapshot(), self.point.value, self.extrapolation
        try:
            predicted = extrapolation.sweep(start, self.alternate) if extrapolation else self.alternate()
            for rebalancing in self.rebalancings:
                factors = rebalancing.take(before - self.point.value)
                if extrapolation:
                    extrapolation.rescale(factors)
        except BaseException:
            self.point.assign(start)
            raise
        return predicted
