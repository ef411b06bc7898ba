"""Iterations that are not sweeps: those that make a start, and the step off a saddle."""

from collections.abc import Iterator

from mmops.arrays import Array
from mmops.modelling.symbols import Variable
from mmops.planning.initialisation import Initialisation
from mmops.schemes.sweep import Sweep
from mmops.solving.record import Status
from mmops.solving.saddles import lower_point


class Interventions:
    """While ``pending`` is set, the driver calls `take` in place of a sweep."""

    def __init__(self, sweep: Sweep, convex: bool, start: Initialisation) -> None:
        self.sweep, self.point, self.convex, self.start = sweep, sweep.point, convex, start
        self.pending: Iterator[bool] | None = start.iterations() if start.free else None
        self._tested_at = 0

    def take(self) -> None:
        """One iteration, which does not raise the objective."""
        assert self.pending is not None
        if not next(self.pending):
            self.pending = None

    def review(self, status: Status | None, iteration: int) -> Status | None:
        """The status to go on with, given the one that the stopping test found. None goes on."""
        if status is not Status.CONVERGED or self.convex:
            return status
        if self.pending is not None and self.start.unset:
            return None
        lower = lower_point(self.sweep, iteration - self._tested_at, self.start.seed)
        self._tested_at = iteration
        if lower is None:
            return Status.MAX_TIME if self.point.out_of_time() else status
        self.pending = self._move_to(lower)
        return None

    def _move_to(self, values: dict[Variable, Array]) -> Iterator[bool]:
        self.point.assign(values)
        self.point.record("step off a saddle", True)
        if self.sweep.extrapolation is not None:
            self.sweep.extrapolation.previous = None
        yield False
