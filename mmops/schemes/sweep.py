"""One iteration: each block's update in its turn, and the joint steps around them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from mmops.arrays import Array
from mmops.majorants.audit import audit_gradients, audit_operators
from mmops.majorants.point import Point
from mmops.modelling.symbols import Variable
from mmops.schemes.joint import Extrapolation, Rebalancing
from mmops.schemes.update import Update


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
        updates: Sequence[Update],
        schedule: Schedule,
        seed: int,
        extrapolation: Extrapolation | None = None,
        rebalancings: Sequence[Rebalancing] = (),
    ) -> None:
        self.point, self.updates, self.schedule = point, updates, schedule
        self.extrapolation, self.rebalancings = extrapolation, rebalancings
        self.random = np.random.default_rng(seed)
        self.single_step = len(schedule.order) == 1 and schedule.repeats == (1,)
        self.exact = all(update.exact for update in updates) and not point.model.rivals and len(updates) == 1

    def enter(self) -> None:
        for update in self.updates:
            update.block.sync()
            update.enter()

    def step(self) -> float:
        """Returns an estimate of the residual. If anything raises, the point is left where the sweep began."""
        if self.single_step:
            return self._visit_all()
        start = {variable: value.copy() for variable, value in self.point.values.items()}
        try:
            return self._with_joint_steps(start)
        except BaseException:
            self.point.assign(start)
            raise

    def independent_parts(self) -> list[list[Update]]:
        """The updates, grouped so that no term and no variable is in two groups."""
        if len(self.updates) < 2:
            return [list(self.updates)]
        numbers: dict[object, int] = {update: k for k, update in enumerate(self.updates)}
        links = [
            (k, numbers.setdefault(held, len(numbers)))
            for k, update in enumerate(self.updates)
            for held in (*update.block.terms, *update.block.variables)
        ]
        graph = scipy.sparse.coo_array((np.ones(len(links)), np.transpose(links)), (len(numbers),) * 2)
        parts: dict[int, list[Update]] = {}
        for update, label in zip(self.updates, connected_components(graph, directed=False)[1], strict=False):
            parts.setdefault(label, []).append(update)
        return list(parts.values())

    def residual(self, part: Sequence[Update]) -> float:
        total = 0.0
        for update in part:
            update.block.sync()
            total += update.residual()
        return total

    def audit(self, stalled: bool) -> None:
        """Before a run is called converged or stalled, make sure that the user's own code is not the reason."""
        for update in self.updates:
            update.block.sync()
            audit_operators(update.block)
            if stalled:
                audit_gradients(update.block)

    def extent(self, part: Sequence[Update]) -> tuple[float, float]:
        sizes = []
        for update in part:
            update.block.sync()
            sizes.append(update.extent())
        return sum(size[0] for size in sizes), max((size[1] for size in sizes), default=0.0)

    def _with_joint_steps(self, start: dict[Variable, Array]) -> float:
        before = self.point.value
        residual = self._visit_all() if self.extrapolation is None else self.extrapolation.sweep(start, self._visit_all)
        for rebalancing in self.rebalancings:
            factors = rebalancing.step(before - self.point.value)
            if self.extrapolation is not None:
                self.extrapolation.rescale(factors)
        return residual

    def _visit_all(self) -> float:
        schedule, residual = self.schedule, 0.0
        for number in self.random.permutation(schedule.order) if schedule.reshuffled else schedule.order:
            update = self.updates[number]
            for repeat in range(schedule.repeats[number]):
                update.block.sync()
                estimate = update.step()
                residual += 0.0 if repeat else estimate
        return residual
