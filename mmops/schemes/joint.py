"""Checked steps that move several blocks at once, along the valleys where alternation crawls."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from mmops.arrays import Array, as_real
from mmops.majorants.point import Point
from mmops.modelling.model import SmoothTerm
from mmops.modelling.symbols import Variable

# A sweep from an extrapolated point is kept if it gains this share of what its own steps promised.
SUFFICIENT = 1e-3
# While each sweep gains more than the last, the inertia may pass one, and so gather speed down a long valley.
STEADY_INERTIA, MOST_INERTIA = 0.99, 1.5
# How many past sweeps a leap combines, and the most sweeps between leaps that keep failing.
DEPTH, LONGEST_WAIT = 6, 64
# Leaps are tried only among sweeps that gain less than this share of the objective.
CRAWL = 1e-3

Values = dict[Variable, Array]


class Extrapolation:
    """Starts each sweep from ahead of the last one, and sweeps again from where it was if that does not pay.

    The inertia grows while it succeeds, as in Ang and Gillis, "Accelerating nonnegative matrix factorization
    algorithms using extrapolation". Now and then a sweep starts instead from a leap to where the last few
    point, as in Anderson, "Iterative procedures for nonlinear integral equations".
    """

    def __init__(self, point: Point) -> None:
        self.point = point
        self.previous: Values | None = None
        self.factor, self.ceiling = 0.3, STEADY_INERTIA
        # Where each recent sweep ended, and how far its own steps moved it.
        self.past: deque[tuple[Values, Values]] = deque(maxlen=DEPTH)
        # The last sweep's decrease, which a leap has to beat.
        self.gain = math.inf
        self.wait = self.patience = DEPTH

    def sweep(self, start: Values, visit_all: Callable[[], float]) -> float:
        previous, self.previous = self.previous, start
        before, residual = self.point.value, None
        self.wait -= self.gain < CRAWL * abs(before)
        if self.wait <= 0 and (leap := self._leap(start)) is not None:
            residual = self._attempt("leap across sweeps", start, leap, visit_all, self.gain)
            if residual is None:
                self.wait = self.patience = min(2 * self.patience, LONGEST_WAIT)
            else:
                # Leap again at once. Inertia would repeat the leap itself.
                self.previous, self.patience, self.gain = None, DEPTH, (before - self.point.value) / 10
                return residual
        if previous is not None:
            for variable, old in previous.items():
                old -= start[variable]
                old *= -self.factor
            residual = self._attempt("extrapolated sweep", start, previous, visit_all, -math.inf)
            self._adapt(None if residual is None else before - self.point.value)
        if residual is None:
            residual, ended = self._recorded(visit_all)
            self.past.append(ended)
            self.gain = before - self.point.value
        return residual

    def rescale(self, factors: dict[Variable, float]) -> None:
        for values in (self.previous, *(values for pair in self.past for values in pair)):
            for variable, factor in factors.items():
                if values is not None:
                    values[variable] *= factor

    def _attempt(
        self, kind: str, start: Values, move: Values, visit_all: Callable[[], float], least_gain: float
    ) -> float | None:
        """Sweep from ``start + move`` and return the residual; or, if that gains too little, go back to ``start``."""
        point, before = self.point, self.point.value
        known = {state: state.value for state in point.states.values()}
        for variable, ahead in point.values.items():
            ahead += move[variable]
            if (function := point.model.separable.get(variable)) is not None and function.constrains:
                function.project(ahead)
        point.invalidate(move)
        if point.within_domains():
            residual, ended = self._recorded(visit_all)
            gain = before - point.value
            if gain >= max(SUFFICIENT * residual - 4 * point.model.eps * abs(before), least_gain):
                point.record(kind, True)
                self.past.append(ended)
                return residual
        point.record(kind, False)
        point.assign(start)
        for state, value in known.items():
            state.forget(value)
        return None

    def _recorded(self, visit_all: Callable[[], float]) -> tuple[float, tuple[Values, Values]]:
        values = self.point.values
        moves = {variable: -value for variable, value in values.items()}
        residual = visit_all()
        for variable, move in moves.items():
            move += values[variable]
        return residual, ({variable: value.copy() for variable, value in values.items()}, moves)

    def _adapt(self, gain: float | None) -> None:
        if gain is None:
            self.ceiling = min(max(self.factor, 0.3), STEADY_INERTIA)
            self.factor = max(min(self.factor, 1.0) / 1.5, 0.05)
            return
        if gain > self.gain and self.factor >= 0.6:
            self.factor = min(1.1 * self.factor, MOST_INERTIA)
        else:
            self.factor = min(1.15 * self.factor, self.ceiling)
        self.gain, self.ceiling = gain, min(1.05 * self.ceiling, STEADY_INERTIA)

    def _leap(self, start: Values) -> Values | None:
        """The move to the mean of the past ends under which the sweeps' own moves cancel best."""
        if (count := len(self.past)) < 3:
            return None
        products = np.zeros((count, count))
        for variable in start:
            moves = np.array([as_real(move[variable]) for _, move in self.past], float)
            own = self.point.model.team.sum(np.einsum("ik,jk->ij", moves, moves))
            # Each variable has its own units, so each gets an equal say.
            products += own / (own.trace() or 1.0)
        if not np.isfinite(products).all():
            return None
        shares = np.linalg.solve(products + 1e3 * self.point.model.eps * np.eye(count), np.ones(count))
        leap = {variable: np.zeros_like(value) for variable, value in start.items()}
        for share, (end, _) in zip((shares / shares.sum()).tolist(), self.past, strict=True):
            for variable, move in leap.items():
                move += share * (end[variable] - start[variable])
        return leap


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
