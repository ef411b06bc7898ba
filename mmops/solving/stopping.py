"""When a run has converged. docs/stopping.md states the rule."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mmops import tuning
from mmops.arrays import Array
from mmops.evidence import Evidence
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Watch
from mmops.schemes.composite.dual_terms import typical_value
from mmops.schemes.nonlinear.gauss_newton import GaussNewton
from mmops.schemes.safeguard import sufficient_decrease, terms_rounding
from mmops.schemes.sweep import Sweep
from mmops.solving.gaps import Assessment, Assessor, Gap, objective_size, remaining_decrease, remaining_newton_decrease
from mmops.solving.sizes import argument_rounding
from mmops.solving.stationarity import Stationarity


@dataclass(frozen=True)
class Limits:
    """``tol`` bounds the stationarity measure, and is binding only if ``tol_given``. ``gap`` is a share of the size."""

    tol: float
    max_iter: int
    max_time: float
    tol_given: bool = False
    gap: float | None = None


class StoppingRule:
    """``cost`` is the rough nanoseconds of an iteration.

    ``history`` is the driver's own lists of values and stationarity measures, and ``refresh`` recomputes the last.
    """

    def __init__(
        self,
        sweep: Sweep,
        stationarity: Stationarity,
        limits: Limits,
        convex: bool,
        cost: float,
        history: tuple[list[float], list[float]],
        refresh: Callable[[], None],
    ) -> None:
        self.sweep, self.point, self.stationarity, self.limits = sweep, sweep.point, stationarity, limits
        self.convex, self.cost, (self.values, self.measures), self.refresh = convex, cost, history, refresh
        model = self.point.model
        # Each step nearly minimises a model of the objective. A simulator's operator is costly at any size.
        newton = [step for step in sweep.steps if isinstance(step, GaussNewton) and step.newton]
        self.newton = 0 < len(newton) == len(sweep.steps)
        self.small = model.is_small and not (self.newton and any(step.model.inner.opaque for step in newton))
        self.assessor = Assessor(self.point, sweep.steps)
        # The gap at the point as it was when `_watch` was marked, and the Newton moves if it was too large.
        self._gap, self._watch = Gap(), Watch(self.point, model.variables)
        self._moves: list[tuple[LocalModel, Array]] = []
        # The next iteration at which to assess the point, and the first at which the history was good enough.
        self._due, self._reached_at, self._size_then = 0, 0, 0.0
        # The last assessment found a gap that the stationarity measure had not shown.
        self.refused = False

    @property
    def iteration(self) -> int:
        return len(self.values) - 1

    def is_met(self, stationary: bool, stalled: bool = False, last: bool = False) -> bool:
        """``stationary`` says that the measure, taken afresh, is within tol. ``last``: the run can go no further."""
        limits, size, last = self.limits, objective_size(self.point), last or stalled
        waiting = self.iteration < self._due and size > self._size_then / 10 and not last
        if waiting or (limits.tol_given and not stationary):
            return False
        target = (share := self._share(stationary)) * size
        recent, to_come = remaining_decrease(self.values, self.measures)
        fast = False
        if self.newton and not self.small and self.iteration > 1:
            allowed = max(target, tuning.DEFAULT_NEWTON_GAP * size * (limits.gap is None and not limits.tol_given))
            if fast := (remaining := remaining_newton_decrease(self.values)) <= allowed:
                recent, to_come, target = remaining, remaining, allowed
        if stationary or stalled:
            # The history has no more to tell, and nothing finer than rounding can be asked for.
            target += self._resolution(target) + terms_rounding(
                self.point, self.point.states.values() if stalled else ()
            )
            to_come = min(to_come, target, size) if self.iteration >= 8 and not (stalled or self.sweep.exact) else 0.0
        elif not self._history_suffices(max(recent, to_come), target, last or fast):
            return not self.small and (self._is_certified_early(size, target) or self._fits_exactly(size, stationary))
        self._postpone(size)
        self.refresh()
        assessment = self._assess(target, stationary or stalled)
        if stalled and self.stationarity.bounded_below and size <= 10 * (target - share * size):
            # No term can fall below zero, and what is left of them is their own rounding.
            assessment.estimate, target = min(assessment.estimate, size), max(target, size)
        if met := self._settle(assessment, to_come, target, last) or self._fits_exactly(size, stationary, True):
            self._moves = []
        self.refused = not met and (stationary or stalled)
        return met

    def is_met_after(self, steps: int, to_come: float) -> bool:
        """For a start that took many ``steps`` in a few iterations, and expects to leave ``to_come``."""
        target = self._share(False) * (size := objective_size(self.point))
        if not self._history_suffices(to_come, target, True):
            # The first sweeps gain so little beside those iterations that the run would seem to have levelled off.
            wait = min(steps // tuning.STEPS_PER_WAITING_SWEEP, tuning.MOST_WAITING_SWEEPS)
            self._due, self._size_then = self.iteration + wait, size
            return False
        # Terms behind operators need the duals of a sweep.
        ready = not (self.small or self.limits.tol_given or self.point.model.composite)
        return ready and self._settle(self._assess(target, False), to_come, target, False)

    def accept(self, gap: Gap) -> bool:
        """Take over the gap that an earlier run found at this point, if it is small enough for this one."""
        share = max(self._share(False), tuning.DEFAULT_NEWTON_GAP * (self.newton and self.limits.gap is None))
        if accepted := not self.limits.tol_given and gap.value <= share * objective_size(self.point):
            self._keep(gap)
        return accepted

    def gap(self, thorough: bool) -> Gap:
        """That of the point in hand. Unless ``thorough``, one that is not known yet comes from the history alone."""
        if self._watch.stale:
            estimate = remaining_decrease(self.values, self.measures)[1] if self.iteration >= 8 else math.inf
            self._keep(Gap(estimate))
            if self.convex and (thorough or self.small):
                bound = self.assessor(0).bound
                self._keep(Gap(*bound) if bound.gap < math.inf else self._gap)
        return self._gap

    def take_newton_moves(self) -> None:
        """Go along the valley that the last assessment saw and the steps did not, if that lowers the objective."""
        point, moves, self._moves = self.point, self._moves, []
        for local, move in moves if self.refused and not self._watch.stale else ():
            local.sync()
            before, start = point.value, local.x.copy()
            for share in (1.0, 0.25, 0.05, 0.01):
                x = start + share * move
                if local.prox is not None:
                    local.prox.project(x)
                local.assign(x)
                if point.record("Newton-CG step", sufficient_decrease(point, before, point.value, 1e-9 * abs(before))):
                    self._due = self.iteration
                    break
            else:
                local.assign(start)

    def _postpone(self, size: float) -> None:
        """An assessment costs several iterations, so the next waits for an eighth more, or for a much lower value."""
        self._due, self._size_then = self.iteration + 1 + self.iteration // 8, size

    def _share(self, stationary: bool) -> float:
        """The gap allowed, as a share of the objective's size."""
        limits = self.limits
        if limits.gap is not None:
            return limits.gap
        if limits.tol_given:
            return max(min(100 * limits.tol, max(tuning.DEFAULT_GAP, 10 * limits.tol)), 1e-8)
        return tuning.DEFAULT_GAP if self.convex or stationary else tuning.DEFAULT_NONCONVEX_GAP

    def _history_suffices(self, remaining: float, target: float, last: bool) -> bool:
        """Whether the values say that the target is met, and further digits are neither cheap nor asked for."""
        # A warm start may hide a slow approach, which only a run that has fallen through some decades would show.
        # A path's extrapolation is part of that fall. Counted in full, it would let errors build up along the path.
        gained = self.values[0] - self.values[-1] + min(self.point.shared.get("head start", 0.0), target)
        if not remaining <= min(target, tuning.SHARE_OF_DECREASE * gained):
            return False
        self._reached_at = self._reached_at or self.iteration
        if last or self.limits.gap is not None:
            return True
        further = self.iteration - self._reached_at
        if self.small and further * self.cost < tuning.CHEAP_DIGITS_NS:
            return False
        now, before = self.measures[-1], self.measures[-2 - self.iteration // 8]
        if not self.limits.tol < now < before:
            return True
        needed = math.log(now / self.limits.tol) / math.log(before / now) * (1 + self.iteration // 8)
        return further + math.ceil(needed) > max(tuning.CHEAP_DIGITS_SHARE * self._reached_at, self.small)

    def _is_certified_early(self, size: float, target: float) -> bool:
        """A run of a few long iterations is done before the last third of its history shows it. A bound may tell."""
        if not self.convex or self.iteration < 3 or (remaining := remaining_newton_decrease(self.values)) > target:
            return False
        # A bound is about the root of the error, which is the next gain if the gains keep their last ratio.
        gain, before = self.values[-2] - self.values[-1], self.values[-3] - self.values[-2]
        promising = remaining <= target / 10 or gain**2 <= before * target / 1e3
        if not (promising and self._history_suffices(0.0, target, False)):
            return False
        self._postpone(size)
        self.refresh()
        if met := (bound := self.assessor(0).bound).gap <= target:
            self._keep(Gap(bound.gap + self._value_error(target), bound.evidence))
        return met

    def _assess(self, target: float, stuck: bool) -> Assessment:
        steps = min(max(self.iteration // 16, tuning.FEWEST_PROBE_STEPS), tuning.MOST_PROBE_STEPS)
        model = self.point.model
        few = self.small or model.comm.all(
            sum(variable.size for variable in model.names) <= 2 * tuning.FULL_PROBE_STEPS
        )
        if few or (stuck and self.refused):
            steps = tuning.FULL_PROBE_STEPS
        memory = steps if few else 2
        if self.limits.gap is not None and self.convex:
            # Only a solve to the end makes the dual point feasible where no term can take up its residual.
            found = self.assessor(0, tight=target)
            if found.bound.gap == math.inf:
                steps, self._due = max(steps, min(20 * self.iteration, 2000)), 2 * self.iteration
        return self.assessor(steps, memory, math.inf if stuck else target, target if not self.small else target / 1e4)

    def _settle(self, found: Assessment, to_come: float, target: float, last: bool) -> bool:
        """Keep the gap to report, and return whether it meets the target."""
        bound, estimate, self._moves = found.bound, max(found.estimate, to_come), found.moves
        if self.convex and bound.gap <= target:
            self._keep(Gap(bound.gap + self._value_error(target), bound.evidence))
            return True
        self._keep(Gap(estimate))
        self._reached_at = self._reached_at or self.iteration
        patient = not last and self.iteration < tuning.CERTIFICATE_PATIENCE * max(self._reached_at, 10)
        return estimate <= target and not (self.limits.gap is not None and bound.gap < math.inf and patient)

    def _fits_exactly(self, size: float, stationary: bool, due: bool = False) -> bool:
        """A minimum of zero is never near in relative terms, so the misfit is judged against the data's spread."""
        limits, stationarity = self.limits, self.stationarity
        share = 10 * limits.tol * tuning.EXACT_FIT if self.small or limits.tol_given else max(limits.tol, 1e-6)
        nearly = size <= (share if self.point.model.composite else share**2) * stationarity.unknowns
        # An exact step on kinks alone has no curvature in which to measure x.
        nearly = nearly or (due and stationary and self.sweep.exact and not self.point.model.smooth)
        if not (stationarity.bounded_below and nearly and (due or limits.gap is None)):
            return False
        if not (due or stationary):
            if self.values[-1 - self.iteration // 3] > 100 * self.values[-1]:
                return False  # Further digits come quickly.
            self._postpone(size)
        self.refresh()
        if size > (allowed := self.assessor.exact_fit_value(share)):
            return False
        bound = self.assessor.gap_to_infima()
        self._keep(Gap(*bound) if bound.gap < math.inf else Gap(size))
        return self._gap.value <= 2 * allowed + self._resolution(allowed)

    def _resolution(self, target: float) -> float:
        """The gap that the rounding of the arguments alone could account for."""
        typical = sum(typical_value(step.local) for step in self.sweep.steps if step.local.composite)
        own = sum(step.rounding() for step in self.sweep.steps) if self.sweep.exact else 0.0
        return (16 * self._noise(math.sqrt(target) / 100)) ** 2 + max(64 * self.point.model.eps * typical, own)

    def _value_error(self, target: float) -> float:
        misfit = math.sqrt(2 * self.point.totals()[1])
        return misfit * self._noise(target / (misfit or math.inf) / 100) / 4

    def _noise(self, negligible: float) -> float:
        """The length of the arguments' rounding. The rough figure takes an opaque operator's columns as alike."""
        rough = self.stationarity.noise
        return rough if rough <= negligible else min(rough, argument_rounding(self.point))

    def _keep(self, gap: Gap) -> None:
        self._gap = gap if self.convex else Gap(gap.value, Evidence.ESTIMATED)
        self._watch.mark()
