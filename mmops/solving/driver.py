"""The one loop: step, record, and decide whether to stop."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.distributed.placement import Placement
from mmops.errors import Breakdown, ModelError, NoDescent, SolveError
from mmops.evidence import Evidence
from mmops.modelling.lowering import OperatorCache
from mmops.modelling.symbols import Variable
from mmops.modelling.terms import Objective
from mmops.operators.reading.opaque import OperatorFailure
from mmops.planning.plan import Plan
from mmops.planning.planner import Design
from mmops.solving.accounts import Accounts, term_values
from mmops.solving.audit import audit, audit_simulators, kinked_terms
from mmops.solving.checkpoints import Checkpoints
from mmops.solving.duals import Duals
from mmops.solving.gaps import Gap, objective_size
from mmops.solving.interventions import Interventions
from mmops.solving.progress import Progress
from mmops.solving.rays import Rays, separates_classes
from mmops.solving.result import History, Result, State, Status
from mmops.solving.settings import Settings
from mmops.solving.stationarity import Stationarity
from mmops.solving.stopping import Limits, StoppingRule
from mmops.tuning import (
    DEFAULT_GAP,
    FEWEST_UNMATCHED_STEPS,
    PATIENCE,
    REFRESH_PERIOD,
    SIMULATOR_RECHECK,
    STEPS_BEFORE_KINK_TEST,
    UNMATCHED_GAIN,
)

_UNFINISHED = "This is a checkpoint of a run that had not ended; go on with solve(init=result)."
_KINKED = (
    "has a kink near this point, so the run cannot tell how far the minimum is. Write that part as a nonsmooth term "
    "such as mm.l1, or smooth it: sqrt(t ** 2 + delta ** 2) for abs, and softplus for relu."
)
_SEPARATED = (
    "This answer separates the classes, so the objective has no minimiser: it falls towards zero as the coefficients "
    "grow. Add mm.least_squares or mm.l1 on them."
)
_LEVELLED = "The objective has stopped falling, which is the usual end with this operator."
_APPROXIMATE = "An adjoint is only approximate, so the gap to the minimum is unknown."


@dataclass(frozen=True)
class Origin:
    """The problem that a result comes from, and the result that the run starts from, if any."""

    objective: Objective
    names: dict[Variable, str]
    settings: Settings
    placement: Placement
    earlier: Result | None


class Driver:
    """Runs one solve. Times count from ``began``."""

    def __init__(
        self,
        design: Design,
        plan: Plan,
        limits: Limits,
        began: float,
        origin: Origin,
        checkpoints: Checkpoints | None,
        interventions: Interventions,
    ) -> None:
        sweep = design.sweep
        self.sweep, self.point, self.plan, self.limits, self.began = sweep, sweep.point, plan, limits, began
        self.origin, self.checkpoints, self.accounts = origin, checkpoints, Accounts(self.point, began)
        self.comm, self.interventions = self.point.model.comm, interventions
        self.point.deadline = began + limits.max_time
        self.point.accuracy = min(limits.tol, math.inf if limits.gap is None else limits.gap)
        self.stationarity, self.rays = Stationarity(sweep), Rays(self.point)
        # The value, the stationarity measure and the seconds, for the start and each iteration.
        self.values: list[float] = []
        self.measures: list[float] = []
        self.times: list[float] = []
        cost, history = self.comm.max(sum(choice.cost for choice in design.choices)), (self.values, self.measures)
        self.rule = StoppingRule(sweep, self.stationarity, limits, plan.convex, cost, history, self._refresh_record)
        self._best, self._improved_at = (math.inf, math.inf), 0
        self._confirm_from, self._confirm_wait, self._fresh_at = 0, 1, 0
        self._gap, self._size = Gap(), 0.0
        self._kinked: list[str] = []
        self._separated = False
        self._duals: Duals | str = "its run did not come to an orderly end"

    @property
    def iteration(self) -> int:
        return max(len(self.values) - 1, 0)

    def run(self, callback: Callable[[State], Any] | None, progress: Progress) -> Result:
        cache: OperatorCache = {}
        try:
            status = self._guarded(lambda: self._reviewed(self._begin()))
            while status is None:
                status = self._guarded(self._advance)
                progress.update(self.iteration, self.values[-1], self.measures[-1])
                if status is None and self.checkpoints is not None:
                    self._guarded(self._save_if_due)
                stop = self._consult(callback, cache) if callback is not None else False
                status = self._guarded(functools.partial(self._between_iterations, status, stop))
            if status in (Status.CONVERGED, Status.STALLED) or (
                status is Status.MAX_ITER and self.iteration > PATIENCE
            ):
                self._guarded(functools.partial(audit, self.sweep, gradients=status is not Status.CONVERGED))
            status = self._guarded(functools.partial(self._standing, status)) or status
            self._guarded(functools.partial(self.interventions.conclude, status, self.iteration))
            self._guarded(functools.partial(self._finish, status))
        except KeyboardInterrupt as interrupt:
            if not isinstance(error := self.comm.agree_on(interrupt), KeyboardInterrupt):
                raise self._failure(error) from None
            status = Status.INTERRUPTED
            self._recover()
        finally:
            progress.close()
        # An interrupt now should cost only the last checkpoint, and not the result.
        with contextlib.suppress(KeyboardInterrupt):
            self._guarded(lambda: self._save(status))
        return self.result(status)

    def result(self, status: Status, message: str | None = None) -> Result:
        point = self.point
        usual = self._accuracy(status) + status.message
        if not point.model.exact_adjoints:
            usual = f"{_LEVELLED if status is Status.STALLED else usual} {_APPROXIMATE}"
        if self._kinked:
            usual = f"{', '.join(self._kinked)} {_KINKED}"
        message = message or self.interventions.message(status, _SEPARATED if self._separated else usual)
        if point.above_majorant:
            message += (
                f" {', '.join(sorted(point.above_majorant))} rose above its majorant, so its steps were shortened."
            )
        if status is Status.CONVERGED and not self.plan.convex:
            message += " The objective is not known to be convex, so this critical point need not be the best one."
        if self.checkpoints is not None and self.checkpoints.failure:
            message += f" {self.checkpoints.failure}"
        history = History(
            *(np.array(series[: len(self.values)] or [math.nan]) for series in (self.values, self.measures, self.times))
        )
        checks = {kind: (count, point.rejected[kind]) for kind, count in point.tried.items()}
        return Result(
            float(history.value[-1]), status, message, self.iteration, history, self.plan,
            point.values, self.origin.names, checks,
            term_values(point), self.accounts.seconds(), self.limits.tol, self.origin.settings, self.origin.placement,
            self._gap.value, self._gap.certified, self._duals,
        )  # fmt: skip

    def _standing(self, status: Status) -> Status:
        """The stopping test is not to be trusted with an approximate adjoint, or at a kink of a smooth term."""
        if status is not Status.STOPPED and self.iteration > STEPS_BEFORE_KINK_TEST:
            self._kinked = kinked_terms(self.point)
        trusted = self.point.model.exact_adjoints and not self._kinked
        return Status.STALLED if status is Status.CONVERGED and not trusted else status

    def _accuracy(self, status: Status) -> str:
        """A sentence on the gap."""
        gap = self._gap
        if gap.value == math.inf:
            return ""
        amount = f"{gap.value:.1e}" + (f" ({gap.value / self._size:.0e} of its size)" if self._size else "")
        if not self.plan.convex:
            return f"The value is expected to fall by no more than {amount} nearby: an estimate, not proven. "
        if gap.evidence != Evidence.ESTIMATED:
            standing = "proven" if gap.certified else "a bound that rests on what you asserted, so not proven"
            return f"The gap to the minimum is at most {amount}: {standing}. "
        text = f"The gap to the minimum is about {amount}: an estimate, not proven. "
        if (
            status is Status.CONVERGED
            and self.point.model.eps > 1e-10
            and gap.value > 10 * DEFAULT_GAP * self._size > 0
        ):
            return text + "Single precision can tell no more here; take any offset off the data, or use double. "
        unseen = "The steps are too short to close it, so centre and rescale the operators' columns. "
        return text + unseen * (self.rule.refused and status is not Status.CONVERGED)

    def _save(self, status: Status, message: str | None = None) -> None:
        if self.checkpoints is not None and self.values:
            with self.accounts.timing("checkpoints"):
                self.checkpoints.write(self.result(status, message))

    def _guarded(self, action: Callable[[], Status | None]) -> Status | None:
        try:
            # Trial steps may overflow; whatever is kept has been checked.
            with np.errstate(all="ignore"):
                return action()
        except Exception as error:
            agreed = self.comm.agree_on(self._named(error))
            if isinstance(agreed, KeyboardInterrupt) or (isinstance(agreed, ModelError) and not self.values):
                raise agreed from error.__cause__
            raise self._failure(agreed) from error

    def _named(self, error: Exception) -> Exception:
        """An operator's failure outside a step knows the operator's name, but not its term's."""
        if not isinstance(error, OperatorFailure):
            return error
        labels = [term.label for term in self.point.model.terms if str(error).split(".")[0] in term.label]
        return Breakdown(f"{', '.join(labels[:5])}: {error}") if labels else error

    def _failure(self, error: BaseException) -> SolveError:
        cause = str(error) if isinstance(error, Breakdown | ModelError) else f"{type(error).__name__}: {error}"
        message = f"The run broke down after {self.iteration} iterations. {cause}"
        return SolveError(message, self.result(Status.STALLED, message))

    def _consult(self, callback: Callable[[State], Any], cache: OperatorCache) -> bool:
        state = State(
            self.iteration,
            self.values[-1],
            self.measures[-1],
            self.times[-1],
            self.point.values,
            cache,
            self.origin.placement,
        )
        try:
            with self.accounts.timing("callback"):
                return bool(callback(state))
        finally:
            state._values = None

    def _between_iterations(self, status: Status | None, stop: bool) -> Status | None:
        """A callback's wish or the clock, on any process, ends the run on all."""
        stopped, late = self.comm.sum(np.array([stop, time.perf_counter() > self.point.deadline], float))
        if stopped and status is not Status.CONVERGED:
            return Status.STOPPED
        if status is None and late:
            return Status.CONVERGED if self.plan.convex and self.rule.is_met(False, last=True) else Status.MAX_TIME
        return status

    def _save_if_due(self) -> None:
        if self.comm.any(self.checkpoints is not None and self.checkpoints.is_due()):
            self._save(Status.INTERRUPTED, _UNFINISHED)

    def _begin(self) -> Status | None:
        self.sweep.start()
        if not math.isfinite(self.point.value):
            raise ModelError(
                f"{self.point.faulty_terms() or 'The objective'} is not finite at the start. Pass an init inside its "
                "domain, or rescale data that overflows."
            )
        self.stationarity.renew(0)
        self.stationarity.check_range()
        self._record(self.point.value, 1.0)
        self.rays.scale = abs(self.point.value) + self.stationarity.unknowns
        # With tol=0 only the first step's own estimate is wanted, which costs nothing.
        if (self.limits.tol > 0 and not self.interventions.starts_blank) or self.limits.max_iter == 0:
            self.measures[0] = self.stationarity.afresh()
            if (self.measures[0] <= self.limits.tol and self.rule.is_met(True)) or self._resumes_a_converged_run():
                return Status.CONVERGED
        if self.limits.max_iter == 0:
            return Status.MAX_ITER
        return Status.MAX_TIME if self.point.out_of_time() else None

    def _resumes_a_converged_run(self) -> bool:
        """Whether the start is an earlier answer whose value and stationarity, and so whose gap, are as they were."""
        earlier = self.origin.earlier
        if earlier is None or not earlier.converged or self.measures[0] > 10 * earlier.history.stationarity[-1]:
            return False
        same = abs(self.values[0] - earlier.value) <= 8 * self.point.model.eps * objective_size(self.point)
        return same and self.rule.accept(Gap(earlier.gap))

    def _advance(self) -> Status | None:
        if self.interventions.pending is None:
            return self._reviewed(self._iterate())
        self.interventions.take()
        self._record(self.point.value, 1.0)
        if (subsets := self.interventions.subsets) is None or self.interventions.pending is not None:
            return self._reviewed(None)
        self.stationarity.renew(self.iteration)
        predicted = min(subsets.to_come, self.values[0] - self.values[-1])
        self.measures[-1], self._fresh_at = self.stationarity.measure(predicted), self.iteration
        return self._reviewed(Status.CONVERGED if self.rule.is_met_after(subsets.steps, subsets.to_come) else None)

    def _reviewed(self, status: Status | None) -> Status | None:
        status = self.interventions.review(status, self.iteration)
        return Status.MAX_ITER if status is None and self.iteration >= self.limits.max_iter else status

    def _iterate(self) -> Status | None:
        point, stationarity, iteration = self.point, self.stationarity, self.iteration + 1
        if iteration - self._fresh_at > REFRESH_PERIOD:
            self._refresh()
        if iteration == SIMULATOR_RECHECK:
            audit_simulators(point)
        self.rule.take_newton_moves()
        self.rays.before_step()
        try:
            predicted = self.sweep.take()
        except NoDescent:
            if not point.model.exact_adjoints:
                self._refresh()
                self._record(point.value, self.measures[-1])
                return Status.STALLED
            audit(self.sweep, gradients=True)
            raise
        self.rays.scale += 2 * predicted * (iteration == 1)
        self.rays.after_step(iteration)
        if not math.isfinite(point.value):
            raise Breakdown(f"{point.faulty_terms()} is no longer finite.")
        at_origin = False
        if stationarity.is_stale(iteration):
            stationarity.renew(iteration)
            at_origin = stationarity.try_origin()
        measure = max(stationarity.measure(predicted), self._descent(iteration))
        if iteration == 1 and self.limits.tol == 0:
            self.measures[0] = measure
        self._record(point.value, measure)
        if self.limits.tol > 0 and separates_classes(point, self.values[0]):
            self._separated = True
            return Status.STALLED
        promising = measure <= self.limits.tol and iteration >= self._confirm_from
        stalled, last = self._has_stalled(), iteration >= self.limits.max_iter
        stationary = (promising or at_origin or self.sweep.exact or stalled) and self._is_stationary()
        if self.rule.is_met(stationary, stalled, last):
            return Status.CONVERGED
        return Status.STALLED if stalled else Status.MAX_ITER if last else None

    def _is_stationary(self) -> bool:
        """Measure the point from scratch, since the steps' estimates lag and their arguments drift."""
        self._refresh_record()
        self.stationarity.renew(self.iteration)
        self.measures[-1] = max(self.stationarity.afresh(), self._descent(self.iteration))
        self._confirm_from = self.iteration + self._confirm_wait
        self._confirm_wait = min(2 * self._confirm_wait, 32)
        return self.measures[-1] <= self.limits.tol

    def _descent(self, iteration: int) -> float:
        if iteration < 10 or self.sweep.exact:
            return 0.0
        return self.stationarity.descent(self.values[iteration - iteration // 5])

    def _has_stalled(self) -> bool:
        value, measure = self.values[-1], self.measures[-1]
        if not self.point.model.exact_adjoints and self._has_levelled():
            return True
        lowest, least = self._best
        if value < lowest - 4 * self.point.model.eps * abs(value) or measure < 0.9 * least:
            self._best, self._improved_at = (min(value, lowest), min(measure, least)), self.iteration
        return self.iteration - self._improved_at > max(PATIENCE, self._improved_at // 4)

    def _has_levelled(self) -> bool:
        """With an approximate adjoint the measure need never vanish, so the values alone decide."""
        # Under a constraint behind an operator, the value rests until a feasible point is better.
        rests = any(term.function.constrains for term in self.point.model.composite)
        if self.iteration < (PATIENCE if rests else FEWEST_UNMATCHED_STEPS) or self.values[-1] >= self.values[0]:
            return False
        gain = self.values[-1 - self.iteration // 3] - self.values[-1]
        return gain <= UNMATCHED_GAIN * self.limits.tol * objective_size(self.point)

    def _refresh(self) -> None:
        self.point.refresh()
        self._fresh_at = self.iteration

    def _refresh_record(self) -> None:
        if self._fresh_at != self.iteration:
            self._refresh()
            self.values[-1] = self.point.value

    def _finish(self, status: Status) -> None:
        self._refresh_record()
        # A callback that stops a run wants it ended now.
        self._gap, self._size = self.rule.gap(thorough=status is not Status.STOPPED), objective_size(self.point)
        if self._kinked or not self.point.model.exact_adjoints:
            self._gap = Gap()
        if type(self.origin.placement) is Placement:
            self._duals = Duals(self.origin.objective, self.point, self.sweep.steps)
        else:
            self._duals = "they are not gathered under MPI"

    def _recover(self) -> None:
        """An interrupt may land between a step and its record, so value the point that is really there."""
        try:
            self._refresh()
            if self.iteration:
                self.values[-1] = self.point.value
        except (Exception, KeyboardInterrupt):
            return

    def _record(self, value: float, measure: float) -> None:
        self.times.append(time.perf_counter() - self.began)
        self.measures.append(measure)
        self.values.append(value)
