"""What a run does besides its sweeps and its stopping test: make a start, step off a saddle, or stop at the noise."""

import math
from collections.abc import Iterator

from mmops.arrays import Array
from mmops.modelling.symbols import Variable
from mmops.planning.initialisation import Initialisation
from mmops.planning.subsets import OrderedSubsets
from mmops.schemes.sweep import Sweep
from mmops.solving import overfitting
from mmops.solving.discrepancy import Discrepancy
from mmops.solving.record import Status
from mmops.solving.saddles import lower_point
from mmops.tuning import FEWEST_OVERFIT_STEPS, MOST_OVERFIT_STEPS, OVERFIT_STEPS_AFTER_SOLVE


class Interventions:
    """While ``pending`` is set, the driver calls `take` in place of a sweep."""

    def __init__(
        self,
        sweep: Sweep,
        convex: bool,
        start: Initialisation,
        rule: Discrepancy | None,
        subsets: OrderedSubsets | None,
    ) -> None:
        self.sweep, self.point, self.convex, self.start = sweep, sweep.point, convex, start
        self.pending: Iterator[bool] | None = start.iterations() if start.free else None
        if subsets is not None:
            self.pending = subsets.iterations()
        # A flat image is not worth several products with a projector to learn that it is not the answer.
        self.starts_blank = subsets is not None and bool(subsets.local.x.min() == subsets.local.x.max())
        self.subsets, self.rule, self._tested_at = subsets, rule, 0
        # The residual over the noise, and what the user should be warned of.
        self._ratio, self.advice = math.inf, ""
        unregularised = rule is None and overfitting.has_no_prior(self.point.model)
        self._growth = overfitting.Growth(sweep) if unregularised else None

    def take(self) -> None:
        """One iteration, which does not raise the objective."""
        assert self.pending is not None
        if not next(self.pending):
            self.pending = None

    def review(self, status: Status | None, iteration: int) -> Status | None:
        """The status to go on with, given the one that the stopping test found. None goes on."""
        if self._growth is not None:
            self._growth.note(iteration)
        if self.rule is not None:
            self._ratio = self.rule.ratio()
            if self._ratio <= self.rule.level and not (status is Status.CONVERGED and self.convex):
                return Status.STOPPED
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

    def conclude(self, status: Status, iterations: int) -> None:
        """Look at the answer of a fit with no prior, for at most a quarter of the run's work or a few dozen steps."""
        if self._growth is None or status is Status.STOPPED or not iterations:
            return
        # A run that has used up its time overruns it by a twentieth at most.
        share, deadline = (20, math.inf) if status is Status.MAX_TIME else (4, self.point.deadline)
        steps = min(iterations // share, MOST_OVERFIT_STEPS)
        if status is Status.CONVERGED:
            steps = max(steps, OVERFIT_STEPS_AFTER_SOLVE)
        if steps >= FEWEST_OVERFIT_STEPS and (growth := self._growth.factor(steps, iterations, deadline)):
            self.advice = (
                f"The answer has grown {growth:.2g} times larger than one that fits the data nearly as well, so it may "
                "be mostly amplified noise. If the data are noisy, stop early with solve(noise=sigma), or add a prior "
                "such as weight * mm.least_squares(x)."
            )

    def message(self, status: Status, usual: str) -> str:
        if self.rule is None or not math.isfinite(self._ratio):
            return f"{usual} {self.advice}".strip()
        level = f"the residual's root mean square is {self._ratio:.3g} times the noise"
        if self._ratio > self.rule.level:
            ended = status in (Status.CONVERGED, Status.STALLED)
            cause = ": noise is too small, or the model cannot fit the data that closely" * ended
            return f"{usual} The noise level was not reached, and {level}{cause}."
        if status is Status.STOPPED:
            return f"The run was stopped early on purpose, at the noise level: {level}. This is not a minimum."
        return usual

    def _move_to(self, values: dict[Variable, Array]) -> Iterator[bool]:
        self.point.assign(values)
        self.point.record("step off a saddle", True)
        if self.sweep.extrapolation is not None:
            self.sweep.extrapolation.previous = None
        yield False
