"""Move a point into the constraints that sit behind operators."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmops.arrays import Array, Weights
from mmops.majorants.block import Block
from mmops.schemes.composite.couplings import Coupling, blame, lifted, mean_of, pull_back, squared_distance, values_with

# The search aims this far inside the slack, so that no iterate gains by leaning on it.
AIM = 1e-3
# It gives up once doubling its steps, beyond this many, has taken less than this share off the squared distance.
PATIENCE, PROGRESS = 256, 1e-2


@dataclass
class _Place:
    x: Array
    arguments: list[Array]
    # For each constraint, the step to the argument from its projection; and half their weighted squares.
    excesses: list[Array]
    value: float


class Restoration:
    """Accelerated projected gradient steps on half the squared distance of the arguments from their sets."""

    def __init__(self, block: Block, couplings: Sequence[Coupling]) -> None:
        self.block, self.couplings = block, [c for c in couplings if c.function.constrains]
        self.weights: list[Weights] = []
        columns: Weights = 0.0
        for coupling in self.couplings:
            rows = coupling.row_squares()
            # Projections are Euclidean, so only a set that is entrywise can have a weight for each row.
            self.weights.append(1 / (rows if coupling.function.entrywise else mean_of(rows, block)))
            columns = columns + coupling.column_squares(1 / self.weights[-1])
        self.metric = lifted(
            columns if block.prox is None or block.prox.entrywise else block.team.max(float(np.max(columns))), block
        )
        # The steps that the last search took.
        self.spent = 0

    def search(self, start: Array, budget: int) -> Array | None:
        """A point near ``start`` that is within each constraint's slack, or None if none was found."""
        block, eps = self.block, self.block.point.model.eps
        aim = AIM if eps < 1e-10 else 0.1
        here = behind = self._place(start)
        momentum, scale, milestone, value_then = 1.0, 1.0, PATIENCE, math.inf
        for self.spent in range(1, budget + 1):
            if self.spent & (self.spent - 1) == 0:
                slacks = self._slacks(here)
            if self._within(here, slacks, aim) or block.point.out_of_time():
                break
            if budget == 1:
                return None
            if self.spent == milestone:
                if here.value > (1 - PROGRESS) * value_then:
                    break
                milestone, value_then = 2 * milestone, here.value
            following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            new, seen = self._step(self._ahead(here, behind, (momentum - 1) / following), scale)
            if new.value < here.value:
                here, behind, momentum = new, here, following
            elif momentum == 1 and seen <= scale and (new.value == here.value or self._within(here, slacks, 0.5)):
                break
            else:
                momentum = 1.0
            scale = min(2 * seen, 4 * scale) if seen > scale else max(seen, 0.9 * scale)
        return here.x if self._within(here, slacks if self.spent == 1 else self._slacks(here), 0.5) else None

    def _slacks(self, place: _Place) -> list[float]:
        values = values_with(self.block, place.x)
        return [c.term.slack(t, values) for c, t in zip(self.couplings, place.arguments, strict=True)]

    def _step(self, place: _Place, scale: float) -> tuple[_Place, float]:
        """The projected gradient step, and the curvature that it met as a multiple of the metric."""
        block, gradient = self.block, np.empty_like(place.x)
        forces = [excess * weights for excess, weights in zip(place.excesses, self.weights, strict=True)]
        pull_back(self.couplings, forces, gradient)
        x = place.x - gradient / (scale * self.metric)
        if block.prox:
            block.prox.project(x)
        new = self._place(x)
        moved = block.team.total(squared_distance(x, place.x, self.metric, block.compiled))
        return new, 2 * (new.value - place.value - block.dot(gradient, x - place.x)) / moved if moved else 0.0

    def _ahead(self, here: _Place, behind: _Place, inertia: float) -> _Place:
        if inertia == 0:
            return here
        pairs = zip([here.x, *here.arguments], [behind.x, *behind.arguments], strict=True)
        x, *arguments = (new + inertia * (new - old) for new, old in pairs)
        return self._place(x, arguments)

    def _place(self, x: Array, arguments: list[Array] | None = None) -> _Place:
        block = self.block
        arguments = arguments or [coupling.argument(x, coupling.new()) for coupling in self.couplings]
        excesses = [t - coupling.nearest(t) for coupling, t in zip(self.couplings, arguments, strict=True)]
        pairs = zip(excesses, self.weights, strict=True)
        value = block.team.total(sum(squared_distance(excess, None, w, block.compiled) for excess, w in pairs)) / 2
        if not math.isfinite(value):
            raise blame(self.couplings)
        return _Place(x, arguments, excesses, value)

    def _within(self, place: _Place, slacks: Sequence[float], share: float) -> bool:
        squares = [squared_distance(excess, None, 1.0, self.block.compiled) for excess in place.excesses]
        totals = self.block.team.sum(np.array(squares))
        return all(math.sqrt(total) <= share * slack for total, slack in zip(totals, slacks, strict=True))
