"""Feasibility restoration: move a point into the constraints that sit behind operators."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmops.arrays import Array, Weights
from mmops.errors import ModelError
from mmops.kernels.fused import squared_distance
from mmops.majorants.local import LocalModel
from mmops.schemes.accelerators import Nesterov
from mmops.schemes.composite.dual_terms import DualTerm, adjoint, breakdown, lifted, mean_of
from mmops.schemes.safeguard import Scale
from mmops.tuning import METRIC_SCALE, MOST_RESTORATION_STEPS, POLYAK_GAIN, POLYAK_OVERSHOOT, RESTORATION_PATIENCE


@dataclass
class _Iterate:
    x: Array
    arguments: list[Array]
    # For each constraint, the step to the argument from its projection; and half their weighted squares.
    violations: list[Array]
    value: float


class Restoration:
    """FISTA on half the squared distance of the arguments from their sets, within the domain of R.

    That approaches a ball only in the limit, so Polyak's steps, which can land inside, are tried along the way.
    """

    def __init__(self, local: LocalModel, terms: Sequence[DualTerm]) -> None:
        self.local, self.terms = local, [term for term in terms if term.function.constrains]
        rows = [(term, term.row_squares()) for term in self.terms]
        # Projections are Euclidean, so only a set that is entrywise can have a weight for each row.
        self.weights = [1 / (own if term.function.entrywise else mean_of(own, local)) for term, own in rows]
        columns: Weights = sum(term.column_squares(1 / w) for term, w in zip(self.terms, self.weights, strict=True))
        entrywise = local.prox is None or local.prox.entrywise
        self.metric = lifted(columns if entrywise else local.comm.max(float(np.max(columns))), local)
        # The steps that the last search took, and the count of the caller's iterations at which another is due.
        self.spent = self._due = 0

    def enter(self) -> None:
        """Move the block into the constraints, or raise a `ModelError`."""
        if (inside := self.search(self.local.x, MOST_RESTORATION_STEPS)) is None:
            raise self._infeasible()
        self.local.assign(inside)

    def nearby(self, z: Array, iterations: int) -> Array | None:
        """A `search` that keeps to about a third of the work of a method that has taken this many iterations."""
        budget = max(iterations, 100) if iterations >= self._due else 1
        inside = self.search(z, budget)
        if budget > 1:
            self._due = iterations + 2 * self.spent
        return inside

    def search(self, start: Array, budget: int) -> Array | None:
        """A point near ``start`` that is within each constraint's tolerances, or None if none was found."""
        # The search aims well inside the tolerances, so that no iterate gains by using them.
        local, aim = self.local, 0.01 if self.local.eps < 1e-10 else 0.1
        here = behind = self._at(start)
        nesterov, scale, value_then = Nesterov(), Scale(METRIC_SCALE._replace(opening=0)), math.inf
        polyak, tolerances = False, list[Array]()
        for self.spent in range(1, budget + 1):
            if not here.value:
                return here.x
            if doubled := self.spent & (self.spent - 1) == 0:
                tolerances = self._tolerances(here) if self.spent != 2 else tolerances
            if self._within(here, tolerances, aim) or local.point.out_of_time():
                break
            if budget == 1:
                return None
            if polyak := (polyak or doubled) and (new := self._polyak_step(here)).value < here.value / POLYAK_GAIN:
                here = behind = new
                continue
            if doubled and self.spent >= RESTORATION_PATIENCE:
                if here.value > 0.99 * value_then:
                    break
                value_then = here.value
            new, ratio = self._step(self._ahead(here, behind, momentum := nesterov.momentum()), scale.value)
            if new.value < here.value:
                here, behind = new, here
            elif momentum == 0 and ratio <= 1 and (new.value == here.value or self._within(here, tolerances, 0.5)):
                break
            else:
                nesterov.restart()
            scale.measured(ratio)
        self._end = here
        return here.x if self._within(here, tolerances if self.spent == 1 else self._tolerances(here), 0.5) else None

    def proves_empty(self) -> bool:
        """Whether the violations where the last search ended lead to a separating certificate (Farkas's lemma).

        They are one if their adjoint image vanishes beside them, to eleven digits, or points out of the domain of R.
        """
        local, nesterov, here, behind = self.local, Nesterov(), self._end, self._end
        for _ in range(4 * self.spent + RESTORATION_PATIENCE):
            # Values can no longer judge these steps, so they are short, and restart by the gradient's test.
            new, _ = self._step(y := self._ahead(here, behind, nesterov.momentum()), 2.0)
            step, rounding = (new.x - y.x) * self.metric, local.eps**2 * local.dot(y.x, y.x * self.metric)
            if local.dot(step, new.x - y.x) + rounding < 1e-22 * y.value:
                return True
            if local.point.out_of_time():
                break
            if local.dot(step, new.x - here.x) < 0:
                nesterov.restart()
            here, behind = new, here
        return False

    def _infeasible(self) -> ModelError:
        model, labels = self.local.point.model, [term.term.label for term in self.terms]
        for variable in self.local.block.places:
            if variable in model.separable and model.separable[variable].constrains:
                labels += model.separable_labels[variable]
        cause = "the search gave up, so the feasible set may be empty, or the constraints badly conditioned"
        if self.proves_empty():
            cause = "a separating certificate shows that the feasible set is empty"
        cause = "max_time ran out first" if self.local.point.out_of_time() else cause
        return ModelError(
            f"No point was found that satisfies {' and '.join(labels[:8])}: {cause}. Loosen the constraints, pass "
            "a feasible init, or penalise their violation with mm.distance_to_box or mm.least_squares."
        )

    def _tolerances(self, iterate: _Iterate) -> list[Array]:
        return [term.term.tolerances(self.local.values_at(iterate.x)) for term in self.terms]

    def _gradient(self, y: _Iterate) -> Array:
        gradient = np.empty_like(y.x)
        adjoint(self.terms, [v * w for v, w in zip(y.violations, self.weights, strict=True)], gradient)
        return gradient

    def _projected(self, x: Array) -> Array:
        if self.local.prox:
            self.local.prox.project(x)
        return x

    def _polyak_step(self, y: _Iterate) -> _Iterate:
        """The projected gradient step at whose end the linearised distance has just passed zero."""
        local, gradient, wanted = self.local, self._gradient(y), 2 * POLYAK_OVERSHOOT * y.value
        direction, length = gradient / self.metric, 1.0
        for _ in range(3 if local.prox else 1):
            gain = local.dot(gradient, y.x - self._projected(y.x - length * direction))
            if not gain > local.eps * wanted:
                return y
            length *= wanted / gain
        return self._at(self._projected(y.x - length * direction))

    def _step(self, y: _Iterate, scale: float) -> tuple[_Iterate, float]:
        """The projected gradient step, and the curvature that it met over the one that it assumed."""
        local, gradient = self.local, self._gradient(y)
        x = self._projected(y.x - gradient / (scale * self.metric))
        new, length = self._at(x), scale * local.comm.total(squared_distance(x, y.x, self.metric, local.compiled))
        return new, 2 * (new.value - y.value - local.dot(gradient, x - y.x)) / length if length else 0.0

    def _ahead(self, here: _Iterate, behind: _Iterate, momentum: float) -> _Iterate:
        pairs = zip([here.x, *here.arguments], [behind.x, *behind.arguments], strict=True)
        x, *arguments = (new + momentum * (new - old) for new, old in pairs)
        return self._at(x, arguments)

    def _at(self, x: Array, arguments: list[Array] | None = None) -> _Iterate:
        local, arguments = self.local, arguments or [term.argument(x) for term in self.terms]
        violations = [t - term.projection(t) for term, t in zip(self.terms, arguments, strict=True)]
        pairs = zip(violations, self.weights, strict=True)
        value = local.comm.total(sum(squared_distance(v, None, w, local.compiled) for v, w in pairs)) / 2
        if not math.isfinite(value):
            raise breakdown(self.terms)
        return _Iterate(x, arguments, violations, value)

    def _within(self, iterate: _Iterate, tolerances: Sequence[Array], share: float) -> bool:
        rows = zip(self.terms, iterate.violations, tolerances, strict=True)
        return self.local.comm.all(all(term.term.excess(violation, own) <= share for term, violation, own in rows))
