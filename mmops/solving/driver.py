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
from mmops.modelling.lowering import OperatorCache
from mmops.modelling.symbols import Variable
from mmops.operators.reading.opaque import OperatorFailure
from mmops.planning.guarantees import bounded_below
from mmops.planning.plan import Plan
from mmops.schemes.sweep import Sweep
from mmops.solving.accounts import Accounts, term_values
from mmops.solving.audit import audit
from mmops.solving.checkpoints import Checkpoints
from mmops.solving.interventions import Interventions
from mmops.solving.progress import Progress
from mmops.solving.result import History, Result, State, Status
from mmops.solving.settings import Settings
from mmops.solving.stopping import Criterion
from mmops.tuning import PATIENCE, REFRESH_PERIOD

_UNFINISHED = "This is a checkpoint of a run that had not ended; go on with solve(init=result)."


@dataclass(frozen=True)
class Limits:
    tol: float
    max_iter: int
    max_time: float


@dataclass(frozen=True)
class Origin:
    """What a result keeps of the problem that it came from."""

    names: dict[Variable, str]
    settings: Settings
    placement: Placement


class Driver:
    """Runs one solve. Times count from ``began``."""

    def __init__(
        self,
        sweep: Sweep,
        plan: Plan,
        limits: Limits,
        began: float,
        origin: Origin,
        checkpoints: Checkpoints | None,
        interventions: Interventions,
    ) -> None:
        self.sweep, self.point, self.plan, self.limits, self.began = sweep, sweep.point, plan, limits, began
        self.origin, self.checkpoints, self.accounts = origin, checkpoints, Accounts(self.point, began)
        self.team, self.interventions = self.point.model.team, interventions
        self.point.deadline = began + limits.max_time
        self.criterion = Criterion(sweep)
        # (value, stationarity, seconds) for the start and each iteration.
        self.records: list[tuple[float, float, float]] = []
        self._best, self._improved_at = (math.inf, math.inf), 0
        self._certify_from, self._certify_wait, self._fresh_at = 0, 1, 0
        self._may_be_unbounded = not bounded_below(self.point.model)
        self._first_scale = 0.0

    @property
    def iteration(self) -> int:
        return max(len(self.records) - 1, 0)

    def run(self, callback: Callable[[State], Any] | None, progress: Progress) -> Result:
        cache: OperatorCache = {}
        try:
            status = self._guarded(lambda: self._reviewed(self._begin()))
            while status is None:
                status = self._guarded(self._advance)
                progress.update(self.iteration, *self.records[-1][:2])
                if status is None and self.checkpoints is not None:
                    self._guarded(self._save_if_due)
                stop = self._consult(callback, cache) if callback is not None else False
                status = self._guarded(functools.partial(self._between_iterations, status, stop))
            if status in (Status.CONVERGED, Status.STALLED) or (
                status is Status.MAX_ITER and self.iteration > PATIENCE
            ):
                self._guarded(functools.partial(audit, self.sweep, gradients=status is not Status.CONVERGED))
            self._guarded(functools.partial(self.interventions.conclude, status, self.iteration))
            self._guarded(self._final_value)
        except KeyboardInterrupt as interrupt:
            if not isinstance(error := self.team.settle(interrupt), KeyboardInterrupt):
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
        message = message or self.interventions.message(status, status.message)
        if point.doubted:
            message += f" {', '.join(sorted(point.doubted))} rose above its majorant, so its steps were shortened."
        if status is Status.CONVERGED and not self.plan.convex:
            message += " The objective is not known to be convex, so this critical point need not be the best one."
        if self.checkpoints is not None and self.checkpoints.failure:
            message += f" {self.checkpoints.failure}"
        history = History(*np.array(self.records or [(math.nan,) * 3]).T.copy())
        checks = {kind: (count, point.rejected[kind]) for kind, count in point.tried.items()}
        return Result(
            float(history.value[-1]), status, message, self.iteration, history, self.plan,
            point.values, self.origin.names, checks,
            term_values(point), self.accounts.seconds(), self.limits.tol, self.origin.settings, self.origin.placement,
        )  # fmt: skip

    def _save(self, status: Status, message: str | None = None) -> None:
        if self.checkpoints is not None and self.records:
            with self.accounts.timing("checkpoints"):
                self.checkpoints.write(self.result(status, message))

    def _guarded(self, action: Callable[[], Status | None]) -> Status | None:
        try:
            # Trial steps may overflow; whatever is kept has been checked.
            with np.errstate(all="ignore"):
                return action()
        except Exception as error:
            agreed = self.team.settle(self._named(error))
            if isinstance(agreed, KeyboardInterrupt) or (isinstance(agreed, ModelError) and not self.records):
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
        state = State(self.iteration, *self.records[-1], self.point.values, cache, self.origin.placement)
        try:
            with self.accounts.timing("callback"):
                return bool(callback(state))
        finally:
            state._values = None

    def _between_iterations(self, status: Status | None, stop: bool) -> Status | None:
        """A callback's wish or the clock, on any process, ends the run on all."""
        stopped, late = self.team.sum(np.array([stop, time.perf_counter() > self.point.deadline], float))
        if stopped and status is not Status.CONVERGED:
            return Status.STOPPED
        return Status.MAX_TIME if status is None and late else status

    def _save_if_due(self) -> None:
        if self.team.any(self.checkpoints is not None and self.checkpoints.is_due()):
            self._save(Status.INTERRUPTED, _UNFINISHED)

    def _begin(self) -> Status | None:
        self.sweep.start()
        if not math.isfinite(self.point.value):
            raise ModelError(
                f"{self.point.faulty_terms() or 'The objective'} is not finite at the start. Pass an init inside its "
                "domain, or rescale data that overflows."
            )
        self.criterion.renew(0)
        self.criterion.check_range()
        self._record(self.point.value, 1.0)
        self._first_scale = abs(self.point.value) + self.criterion.unknowns
        # With tol=0 only the first step's own estimate is wanted, which costs nothing.
        if self.limits.tol > 0 or self.limits.max_iter == 0:
            self._revise(self.criterion.certify())
            if self.records[0][1] <= self.limits.tol:
                return Status.CONVERGED
        if self.limits.max_iter == 0:
            return Status.MAX_ITER
        return Status.MAX_TIME if self.point.out_of_time() else None

    def _advance(self) -> Status | None:
        if self.interventions.pending is None:
            return self._reviewed(self._iterate())
        self.interventions.take()
        self._record(self.point.value, 1.0)
        return self._reviewed(None)

    def _reviewed(self, status: Status | None) -> Status | None:
        status = self.interventions.review(status, self.iteration)
        return Status.MAX_ITER if status is None and self.iteration >= self.limits.max_iter else status

    def _iterate(self) -> Status | None:
        point, criterion, iteration = self.point, self.criterion, self.iteration + 1
        if iteration - self._fresh_at > REFRESH_PERIOD:
            self._refresh()
        kept = point.snapshot() if self._may_be_unbounded else None
        try:
            predicted = self.sweep.take()
        except NoDescent:
            audit(self.sweep, gradients=True)
            raise
        self._first_scale += 2 * predicted * (iteration == 1)
        if kept is not None and not point.value > -self._first_scale / point.model.eps**0.75:
            point.assign(kept)
            falling = [term.label for term in point.model.smooth if not _is_true(term.function.traits.nonnegative)]
            raise Breakdown(f"The objective appears to be unbounded below through {', '.join(falling[:5])}.")
        if not math.isfinite(point.value):
            raise Breakdown(f"{point.faulty_terms()} is no longer finite.")
        at_origin = False
        if criterion.is_stale(iteration):
            criterion.renew(iteration)
            at_origin = criterion.try_origin()
        measure = max(criterion.measure(predicted), self._descent(iteration))
        if iteration == 1 and self.limits.tol == 0:
            self._revise(measure)
        self._record(point.value, measure)
        promising = measure <= self.limits.tol and iteration >= self._certify_from
        if (promising or at_origin or self.sweep.exact) and self._certified():
            return Status.CONVERGED
        if self._has_stalled():
            return Status.CONVERGED if self._certified() else Status.STALLED
        return Status.MAX_ITER if iteration >= self.limits.max_iter else None

    def _certified(self) -> bool:
        """Measure the point from scratch, since the steps' estimates lag and their arguments drift."""
        self._refresh()
        self.criterion.renew(self.iteration)
        measure = max(self.criterion.certify(), self._descent(self.iteration))
        self._revise(measure)
        self._certify_from = self.iteration + self._certify_wait
        self._certify_wait = min(2 * self._certify_wait, 32)
        return measure <= self.limits.tol

    def _descent(self, iteration: int) -> float:
        return self.criterion.descent(self.records[iteration - iteration // 5][0]) if iteration >= 10 else 0.0

    def _has_stalled(self) -> bool:
        value, measure, _ = self.records[-1]
        lowest, least = self._best
        if value < lowest - 4 * self.point.model.eps * abs(value) or measure < 0.9 * least:
            self._best, self._improved_at = (min(value, lowest), min(measure, least)), self.iteration
        return self.iteration - self._improved_at > max(PATIENCE, self._improved_at // 4)

    def _refresh(self) -> None:
        self.point.refresh()
        self._fresh_at = self.iteration

    def _final_value(self) -> None:
        if self._fresh_at != self.iteration:
            self._refresh()
            self._revise(self.records[-1][1])

    def _recover(self) -> None:
        """An interrupt may land between a step and its record, so value the point that is really there."""
        try:
            self._refresh()
            if self.records:
                self._revise(self.records[-1][1])
        except (Exception, KeyboardInterrupt):
            return

    def _record(self, value: float, measure: float) -> None:
        self.records.append((value, measure, time.perf_counter() - self.began))

    def _revise(self, measure: float) -> None:
        last = self.records[-1]
        value = self.point.value if self._fresh_at == self.iteration and self.iteration else last[0]
        self.records[-1] = (value, measure, last[2])


def _is_true(fact: Any) -> bool:
    return fact is not None and bool(fact.value)
