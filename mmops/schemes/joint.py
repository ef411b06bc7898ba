"""Checked steps that move several blocks at once, along the valleys where alternation crawls."""

import math
from collections.abc import Callable

from mmops.arrays import Array
from mmops.majorants.point import Point
from mmops.modelling.expressions import Variable
from mmops.modelling.model import SmoothTerm

# A sweep from an extrapolated point is kept if it gains this share of what its own steps promised.
SUFFICIENT = 1e-3


class Extrapolation:
    """Starts each sweep from ahead of the last one, and sweeps again from where it was if that does not pay.

    The factor grows while it succeeds, as in Ang and Gillis, "Accelerating nonnegative matrix
    factorization algorithms using extrapolation".
    """

    def __init__(self, point: Point) -> None:
        self.point = point
        self.previous: dict[Variable, Array] | None = None
        self.factor, self.ceiling = 0.3, 0.99

    def sweep(self, start: dict[Variable, Array], visit_all: Callable[[], float]) -> float:
        point, previous, self.previous = self.point, self.previous, start
        if previous is not None:
            before = point.value
            for variable, old in previous.items():
                ahead = point.values[variable]
                old -= ahead
                old *= -self.factor
                ahead += old
                if (function := point.model.separable.get(variable)) is not None and function.constrains:
                    function.project(ahead)
            point.invalidate(previous)
            residual = visit_all() if point.within_domains() else math.inf
            rise = point.value - before
            slack = 4 * point.model.eps * abs(before)
            if point.record("extrapolated sweep", rise <= slack - SUFFICIENT * residual):
                self.factor = min(1.15 * self.factor, self.ceiling)
                self.ceiling = min(1.01 * self.ceiling, 0.99)
                return residual
            self.ceiling, self.factor = max(self.factor, 0.3), max(self.factor / 1.5, 0.05)
            point.assign(start)
        return visit_all()

    def rescale(self, factors: dict[Variable, float]) -> None:
        for variable, factor in factors.items():
            if self.previous is not None:
                self.previous[variable] *= factor


class Rebalancing:
    """Moves scale from one factor of a product to the other: (u, v) -> (s u, v / s).

    The products do not change, so the search over s evaluates only the ``penalised`` terms.
    """

    def __init__(self, point: Point, first: Variable, second: Variable, penalised: list[SmoothTerm]) -> None:
        self.point, self.pair, self.penalised = point, (first, second), penalised
        self.reach, self.wait, self.patience = 0.05, 0, 1

    def step(self, gain_of_sweep: float) -> dict[Variable, float]:
        """Returns the factors applied. Tries less often while it gains little beside the sweeps."""
        self.wait -= 1
        if self.wait > 0:
            return {}
        values = {log: self._value(log) for log in (0.0, -self.reach, self.reach)}
        here, behind, ahead = values.values()
        bend = behind - 2 * here + ahead
        if math.isfinite(bend):
            leap = (behind - ahead) / (2 * bend) if bend > 0 else math.copysign(math.inf, behind - ahead)
            log = self.reach * max(min(leap, 4.0), -4.0)
            values[log] = self._value(log)
        best = min((log for log in values if math.isfinite(values[log])), key=values.__getitem__, default=0.0)
        gain = here - values[best]
        # A gain in proportion to the step squared keeps the steps summable.
        kept = self.point.record("rebalancing", gain > (SUFFICIENT * best**2 + 16 * self.point.model.eps) * abs(here))
        self.reach = min(max(abs(best), self.reach / 4, 1e-3), 0.5)
        self.patience = 1 if kept and gain > 0.05 * gain_of_sweep else min(2 * self.patience, 32)
        self.wait = self.patience
        if not kept:
            return {}
        for variable, factor in self._factors(best).items():
            self.point.values[variable] *= factor
        unchanged = {state: state.value for term, state in self.point.states.items() if term not in self.penalised}
        self.point.invalidate(self.pair)
        for state, value in unchanged.items():
            if not state.term.form.variables.isdisjoint(self.pair):
                state.forget(value)
        return self._factors(best)

    def _factors(self, log: float) -> dict[Variable, float]:
        return {self.pair[0]: math.exp(log), self.pair[1]: math.exp(-log)}

    def _value(self, log: float) -> float:
        model, values = self.point.model, dict(self.point.values)
        values.update((variable, factor * values[variable]) for variable, factor in self._factors(log).items())
        total = sum(term.function.value(term.form.read(values)) for term in self.penalised)
        total += sum(model.separable[v].value(values[v]) for v in self.pair if v in model.separable)
        composite = {term: None for v in self.pair for term in model.terms_of[v] if not isinstance(term, SmoothTerm)}
        return model.team.total(total + sum(term.value_at(values) for term in composite))
