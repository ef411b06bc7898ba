"""The state of a run: the variables' values, and each term's argument, gradient and value there."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from mmops.arrays import Array
from mmops.errors import Breakdown
from mmops.majorants.timing import Seconds, Timed
from mmops.modelling.model import CompositeTerm, Model, SmoothTerm
from mmops.modelling.symbols import Variable
from mmops.operators.reading.opaque import OperatorFailure
from mmops.penalties.evaluators import SmoothEvaluator


class TermState:
    """A smooth term at the current point. What is stale is recomputed when it is next read."""

    def __init__(self, term: SmoothTerm, values: dict[Variable, Array], seconds: Seconds) -> None:
        self.term, self._values = term, values
        self.function: SmoothEvaluator = Timed(term.function, seconds, term.label)
        self._argument: Array | None = None
        self._buffer: Array | None = None
        self.forget()

    def forget(self, value: float | None = None) -> None:
        """Mark everything stale, except the value if the caller knows it."""
        self._has_argument = self._has_gradient = False
        self._value = value

    @property
    def argument(self) -> Array:
        if self._argument is None or not self._has_argument:
            try:
                self._argument = self.term.form.evaluate(self._values, self._argument)
            except OperatorFailure as failure:
                raise Breakdown(f"{self.term.label}: {failure}") from failure
            self.settle(self._argument)
            self._has_argument = True
        return self._argument

    @property
    def gradient(self) -> Array:
        if not self._has_gradient:
            self.advanced(self.function.gradient(self.argument, self.scratch()))
        assert self._buffer is not None
        return self._buffer

    @property
    def value(self) -> float:
        if self._value is None:
            self._value = self.function.value(self.argument)
        return self._value

    def scratch(self) -> Array:
        """Lend out the gradient's buffer, which keeps the working set small enough to stay in cache."""
        if self._buffer is None:
            self._buffer = np.empty(self.term.form.size, self.term.form.dtype)
        self._has_gradient = False
        return self._buffer

    def advanced(self, value: float) -> None:
        """Record that the argument has moved in place and that the buffer holds the gradient there."""
        self._value, self._has_gradient = value, True

    def exchange(self, argument: Array, value: float) -> Array:
        """Take a new argument, and give back the old one's memory."""
        old, self._argument = self.argument, argument
        self._value, self._has_gradient = value, False
        return old

    def settle(self, t: Array) -> None:
        """Lift back the entries that only rounding has taken below the edge of the domain."""
        floor = self.function.traits.domain_floor
        if floor > -math.inf and t.min() < floor:
            margin = 1e3 * np.finfo(t.dtype).eps * np.abs(t).max() if self.function.floor is None else np.inf
            t[(t < floor) & (t >= floor - margin)] = floor


class Point:
    """All that changes during a solve, apart from each block update's own memory."""

    def __init__(self, model: Model, values: dict[Variable, Array]) -> None:
        self.model, self.values = model, values
        self.composite_values: dict[CompositeTerm, float] = {}
        self._separable_value: float | None = None
        # A counter of changes, and its reading when each variable last changed.
        self.clock = 0
        self.changed_at = dict.fromkeys(values, 0)
        self._totals, self._totals_at = (0.0, 0.0), -1
        self.refreshes = 0
        self.deadline = math.inf
        # How often each kind of checked step was tried, and how often it backed off.
        self.tried: Counter[str] = Counter()
        self.backed_off: Counter[str] = Counter()
        # Time spent, by term label and by "operator" or "penalty".
        self.seconds: Seconds = defaultdict(float)
        self.states = {term: TermState(term, values, self.seconds) for term in model.smooth}
        # Labels of terms that rose above their own majorant.
        self.doubted: set[str] = set()
        # What several blocks' updates compute once between them.
        self.shared: dict[str, Any] = {}

    @property
    def value(self) -> float:
        return self.totals()[0] + self.model.constant

    def totals(self) -> tuple[float, float]:
        """The terms' sum, and the sum of the smooth ones' magnitudes (or, with none, that of the others)."""
        if self._totals_at != self.clock:
            values, nonsmooth = [state.value for state in self.states.values()], self.nonsmooth_value
            own = np.array([sum(values) + nonsmooth, sum(map(abs, values)) if values else abs(nonsmooth)])
            total, size = self.model.team.sum(own).tolist()
            self._totals, self._totals_at = (total, size), self.clock
        return self._totals

    @property
    def nonsmooth_value(self) -> float:
        if self._separable_value is None:
            separable = self.model.separable.items()
            self._separable_value = sum(
                (function.value(self.values[variable]) for variable, function in separable), 0.0
            )
        return self._separable_value + sum(map(self.composite_value, self.model.composite))

    def composite_value(self, term: CompositeTerm) -> float:
        if term not in self.composite_values:
            self.composite_values[term] = term.value_at(self.values)
        return self.composite_values[term]

    def replace_separable_value(self, old: float, new: float) -> None:
        """Account for one block's share having changed."""
        if self._separable_value is not None:
            self._separable_value = (self._separable_value - old) + new

    def note_change(self, variables: Iterable[Variable]) -> None:
        """Record a change whose effect on the terms the caller has already applied."""
        self.clock += 1
        for variable in variables:
            self.changed_at[variable] = self.clock

    def invalidate(self, variables: Iterable[Variable]) -> None:
        """Record a change made directly to ``values``."""
        variables = list(variables)
        self.note_change(variables)
        self._forget(variables)

    def assign(self, values: dict[Variable, Array]) -> None:
        for variable, value in values.items():
            self.values[variable][...] = value
        self.invalidate(values)

    def within_domains(self) -> bool:
        """Whether the point lies inside every bounded domain and every constraint behind an operator."""
        values = [state.value for state in self.states.values() if state.function.traits.domain_floor > -math.inf]
        values += [self.composite_value(term) for term in self.model.composite if term.function.constrains]
        return math.isfinite(self.model.team.total(sum(values)))

    def refresh(self) -> None:
        """Drop what was updated step by step, so that rounding cannot pile up."""
        self.clock += 1
        self.refreshes += 1
        self._forget(self.values)

    def record(self, kind: str, kept: bool) -> bool:
        self.tried[kind] += 1
        self.backed_off[kind] += not kept
        return kept

    def out_of_time(self) -> bool:
        return self.deadline < math.inf and self.model.team.any(time.perf_counter() > self.deadline)

    def faulty_terms(self) -> str:
        """The labels of the terms whose value is not finite."""
        team = self.model.team
        labels = [term.label for term, state in self.states.items() if team.any(not math.isfinite(state.value))]
        labels += [
            term.label for term in self.model.composite if team.any(not math.isfinite(self.composite_value(term)))
        ]
        for variable, function in self.model.separable.items():
            if team.any(not math.isfinite(function.value(self.values[variable]))):
                labels += self.model.separable_labels[variable]
        return ", ".join(labels[:5])

    def _forget(self, variables: Iterable[Variable]) -> None:
        self._separable_value = None
        for variable in variables:
            for term in self.model.terms_of[variable]:
                if isinstance(term, SmoothTerm):
                    self.states[term].forget()
                else:
                    self.composite_values.pop(term, None)
