"""The state of a run: the variables' values, the terms there, and a record of when each variable changed."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from mmops.arrays import Array
from mmops.majorants.terms import Seconds, TermState
from mmops.modelling.model import CompositeTerm, Model, SmoothTerm
from mmops.modelling.symbols import Variable
from mmops.tuning import MEASURED_SIZE

# Watched like a variable: it changes whenever the terms' arguments are recomputed.
REFRESH = "refresh"


class Point:
    """All that changes during a solve, apart from each step's own memory."""

    def __init__(self, model: Model, values: dict[Variable, Array], seconds: Seconds | None = None) -> None:
        self.model, self.values = model, values
        self.seconds: Seconds = defaultdict(float) if seconds is None else seconds
        self.states = {term: TermState(term, values, self.seconds) for term in model.smooth}
        self.composite_values: dict[CompositeTerm, float] = {}
        self._separable_value: float | None = None
        # A counter of changes, and its value when each variable last changed. `Watch` compares them.
        self.clock, self.changed_at = 0, dict.fromkeys([*values, REFRESH], 0)
        self._totals, self._totals_watch = (0.0, 0.0), Watch(self)
        # When time is up, and the least of the tol and the gap that were asked for.
        self.deadline = self.accuracy = math.inf
        # How often each kind of checked step was tried, and how often it was rejected.
        self.tried: Counter[str] = Counter()
        self.rejected: Counter[str] = Counter()
        # Labels of terms that rose above their own majorant.
        self.above_majorant: set[str] = set()
        # What several blocks' steps compute once between them.
        self.shared: dict[str, Any] = {}

    @property
    def value(self) -> float:
        return self.totals()[0] + self.model.constant

    def totals(self) -> tuple[float, float]:
        """The terms' sum, and the sum of the smooth ones' magnitudes (or, with none, that of the others)."""
        if self._totals_watch.stale:
            values, nonsmooth = [state.value for state in self.states.values()], self.nonsmooth_value
            moduli = sum(map(abs, values or [nonsmooth]))
            for term in self.model.measured:
                moduli += MEASURED_SIZE * term.function.typical
            total, size = self.model.comm.sums(sum(values) + nonsmooth, moduli)
            self._totals = total, size
            self._totals_watch.mark()
        return self._totals

    @property
    def nonsmooth_value(self) -> float:
        if self._separable_value is None:
            separable = self.model.separable.items()
            self._separable_value = sum(function.value(self.values[variable]) for variable, function in separable)
        return self._separable_value + sum(map(self.composite_value, self.model.composite))

    def composite_value(self, term: CompositeTerm) -> float:
        if term not in self.composite_values:
            self.composite_values[term] = term.value_at(self.values)
        return self.composite_values[term]

    def replace_separable_value(self, old: float, new: float) -> None:
        """Account for one block's share having changed."""
        if self._separable_value is not None:
            self._separable_value = (self._separable_value - old) + new

    def note_change(self, changed: Iterable[Variable | str]) -> None:
        """Record a change whose effect on the terms the caller has already applied."""
        self.clock += 1
        self.changed_at.update(dict.fromkeys(changed, self.clock))

    def assign(self, values: dict[Variable, Array]) -> None:
        """Overwrite some variables. The terms that hold them are evaluated afresh."""
        for variable, value in values.items():
            self.values[variable][...] = value
        self.note_change(values)
        self._forget(values)

    def snapshot(self) -> dict[Variable, Array]:
        return {variable: value.copy() for variable, value in self.values.items()}

    def refresh(self) -> None:
        """Drop what was updated step by step, so that rounding cannot pile up."""
        self.note_change([REFRESH])
        self._forget(self.values)

    def within_domains(self) -> bool:
        """Whether the point lies inside every bounded domain and every constraint behind an operator."""
        values = [state.value for state in self.states.values() if state.traits.domain_floor > -math.inf]
        values += [state.value for term, state in self.states.items() if term.form.nonlinear]
        values += [self.composite_value(t) for t in self.model.composite if t.function.constrains or t.form.nonlinear]
        return math.isfinite(self.model.comm.total(sum(values)))

    def record(self, kind: str, accepted: bool) -> bool:
        self.tried[kind] += 1
        self.rejected[kind] += not accepted
        return accepted

    def out_of_time(self) -> bool:
        return self.deadline < math.inf and self.model.comm.any(time.perf_counter() > self.deadline)

    def faulty_terms(self) -> str:
        """The labels of the terms whose value is not finite."""
        model = self.model
        found = [([term.label], state.value) for term, state in self.states.items()]
        found += [([term.label], self.composite_value(term)) for term in model.composite]
        found += [(model.separable_labels[v], prox.value(self.values[v])) for v, prox in model.separable.items()]
        faulty = [label for labels, value in found if model.comm.any(not math.isfinite(value)) for label in labels]
        return ", ".join(faulty[:5])

    def _forget(self, variables: Iterable[Variable]) -> None:
        self._separable_value = None
        for term in (term for variable in variables for term in self.model.terms_of[variable]):
            if isinstance(term, SmoothTerm):
                self.states[term].forget()
            else:
                self.composite_values.pop(term, None)


class Watch:
    """Tells whether something derived from ``sources`` is stale. None stands for the whole point. It starts stale."""

    def __init__(self, point: Point, sources: Iterable[Variable | str] | None = None) -> None:
        self.point, self.sources, self._marked = point, None if sources is None else tuple(sources), -1

    @property
    def stale(self) -> bool:
        point, marked = self.point, self._marked
        if marked < 0 or marked == point.clock or self.sources is None:
            return marked != point.clock
        return any(point.changed_at[source] > marked for source in self.sources)

    def mark(self) -> None:
        """Note that the derived thing is up to date."""
        self._marked = self.point.clock

    def due(self) -> bool:
        """Whether it was stale. The caller is to renew it now."""
        stale = self.stale
        self.mark()
        return stale
