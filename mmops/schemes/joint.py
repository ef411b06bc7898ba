"""Checked steps that move several blocks at once, along the valleys where alternation is slow."""

import math
from collections.abc import Callable

from mmops.majorants.point import Point
from mmops.modelling.model import SmoothTerm
from mmops.modelling.symbols import Variable
from mmops.schemes.accelerators import Anderson, Values
from mmops.schemes.safeguard import Scale, sufficient_decrease
from mmops.tuning import ANDERSON_DEPTH, ANDERSON_THRESHOLD, LONGEST_WAIT, STEADY_MOMENTUM, SWEEP_MOMENTUM


class Extrapolation:
    """Starts each sweep from ahead of the last one, and sweeps again from where it was if that does not pay.

    The momentum grows while it succeeds, as in Ang and Gillis, "Accelerating nonnegative matrix factorization
    algorithms using extrapolation". Once sweeps gain little, an Anderson step is tried in its place.
    """

    def __init__(self, point: Point) -> None:
        self.point, self.anderson = point, Anderson(ANDERSON_DEPTH, point.model.comm, point.model.eps)
        self.previous: Values | None = None
        self.momentum = Scale(SWEEP_MOMENTUM, 0.3)
        # The last sweep's decrease, which an Anderson step has to beat; and the sweeps until the next one.
        self.decrease, self.wait, self.patience = math.inf, ANDERSON_DEPTH, ANDERSON_DEPTH

    def sweep(self, start: Values, alternate: Callable[[], float]) -> float:
        previous, self.previous = self.previous, start
        before, predicted = self.point.value, None
        self.wait -= self.decrease < ANDERSON_THRESHOLD * abs(before)
        if self.wait <= 0 and (mixed := self.anderson.mixed()) is not None:
            predicted = self._attempt("Anderson step", start, mixed, alternate, self.decrease)
            if predicted is not None:
                # Another may follow at once. Momentum would repeat this one.
                self.previous, self.patience, self.decrease = None, ANDERSON_DEPTH, (before - self.point.value) / 10
                return predicted
            self.wait = self.patience = min(2 * self.patience, LONGEST_WAIT)
        if previous is not None:
            ahead = {v: x + self.momentum.value * (x - previous[v]) for v, x in start.items()}
            predicted = self._attempt("extrapolated sweep", start, ahead, alternate, 0.0)
            self.momentum.judged(predicted is not None)
            if before - self.point.value <= self.decrease:
                self.momentum.value = min(self.momentum.value, STEADY_MOMENTUM)
        if predicted is None:
            predicted = alternate()
            self._remember(start)
        self.decrease = before - self.point.value
        return predicted

    def rescale(self, factors: dict[Variable, float]) -> None:
        """Carry the history along with a `Rebalancing`."""
        for values in filter(None, (self.previous, *(values for pair in self.anderson.history for values in pair))):
            for variable, factor in factors.items():
                values[variable] *= factor

    def _attempt(
        self, kind: str, start: Values, ahead: Values, alternate: Callable[[], float], least: float
    ) -> float | None:
        """Sweep from ``ahead``. If that gains too little, or less than ``least``, go back to ``start``."""
        point, before = self.point, self.point.value
        known = {state: state.value for state in point.states.values()}
        for variable, function in point.model.separable.items():
            if function.constrains:
                function.project(ahead[variable])
        point.assign(ahead)
        predicted = alternate() if point.within_domains() else None
        if point.record(
            kind, predicted is not None and sufficient_decrease(point, before - least, point.value, predicted)
        ):
            self._remember(ahead)
            return predicted
        point.assign(start)
        for state, value in known.items():
            state.forget(value)
        return None

    def _remember(self, origin: Values) -> None:
        end = self.point.snapshot()
        self.anderson.history.append((end, {variable: value - origin[variable] for variable, value in end.items()}))


class Rebalancing:
    """Moves scale from one factor of a product to the other, (u, v) ↦ (s u, v / s), by a Newton step in log s.

    The products do not change, so the search evaluates only the nonsmooth terms and the ``penalised`` ones.
    """

    def __init__(self, point: Point, first: Variable, second: Variable, penalised: list[SmoothTerm]) -> None:
        self.point, self.pair, self.penalised = point, (first, second), penalised
        self.radius, self.wait, self.patience = 0.05, 0, 1

    def take(self, decrease_of_sweep: float) -> dict[Variable, float]:
        """Returns the factors applied. Tries less often while it gains little beside the sweeps."""
        point, self.wait = self.point, self.wait - 1
        if self.wait > 0:
            return {}
        values = {log: self._value(log) for log in (0.0, -self.radius, self.radius)}
        here, behind, ahead = values.values()
        if math.isfinite(curvature := behind - 2 * here + ahead):
            newton = (behind - ahead) / (2 * curvature) if curvature > 0 else math.copysign(math.inf, behind - ahead)
            log = self.radius * max(min(newton, 4.0), -4.0)
            values[log] = self._value(log)
        best = min((log for log in values if math.isfinite(values[log])), key=values.__getitem__, default=0.0)
        # A decrease in proportion to the step squared keeps the steps summable.
        accepted = point.record(
            "rebalancing", best != 0 and sufficient_decrease(point, here, values[best], best**2 * abs(here))
        )
        self.radius = min(max(abs(best), self.radius / 4, 1e-3), 0.5)
        worthwhile = accepted and here - values[best] > 0.05 * decrease_of_sweep
        self.wait = self.patience = 1 if worthwhile else min(2 * self.patience, 32)
        if not accepted:
            return {}
        unchanged = {state: state.value for term, state in point.states.items() if term not in self.penalised}
        point.assign(self._scaled(best))
        for state, value in unchanged.items():
            if not state.term.form.variables.isdisjoint(self.pair):
                state.forget(value)
        return self._factors(best)

    def _factors(self, log: float) -> dict[Variable, float]:
        return {self.pair[0]: math.exp(log), self.pair[1]: math.exp(-log)}

    def _scaled(self, log: float) -> Values:
        return {variable: factor * self.point.values[variable] for variable, factor in self._factors(log).items()}

    def _value(self, log: float) -> float:
        model, values = self.point.model, self.point.values | self._scaled(log)
        total = sum(term.function.value(term.form.read(values)) for term in self.penalised)
        total += sum(model.separable[v].value(values[v]) for v in self.pair if v in model.separable)
        composite = {term: None for v in self.pair for term in model.terms_of[v] if not isinstance(term, SmoothTerm)}
        return model.comm.total(total + sum(term.value_at(values) for term in composite))
