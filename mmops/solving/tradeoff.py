"""The two sides of a regularised objective, misfit and penalty, measured at the results of a path."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from mmops.arrays import Array, as_array, flat_over, real_dtype
from mmops.errors import ModelError
from mmops.majorants.point import Point
from mmops.modelling.chain import Chain
from mmops.modelling.expressions import Expression
from mmops.modelling.graphs import walk
from mmops.modelling.lowering import Lowering
from mmops.modelling.normalising import normalise
from mmops.modelling.symbols import Parameter
from mmops.modelling.terms import Objective, Term
from mmops.penalties.base import Layout
from mmops.penalties.smooth import SmoothPenalty
from mmops.solving.result import Result, evaluate
from mmops.solving.settings import assigned
from mmops.solving.tracing import Tracer

# Points of an L-curve that are closer than this share of its extent would only measure the solver's tolerance.
CROWDED = 0.002


class Tradeoff:
    def __init__(self, tracer: Tracer) -> None:
        self.tracer, self.parameter = tracer, tracer.parameter
        terms = list(tracer.objective._terms)
        self.scaled = [term for term in terms if self._holds(term.factors)]
        self.unscaled = [term for term in terms if not self._holds(term.factors)]

    def confirm(self, result: Result) -> None:
        """Refuse to go on if the objective is no longer the one that gave this result."""
        terms = [*self.scaled, *self.unscaled]
        now = self._total(terms, result) + self.tracer.objective._constant
        eps = max(float(np.finfo(real_dtype(variable.dtype)).eps) for variable in self.tracer.names)
        scale = max(abs(result.value), sum(abs(value) for _, value in result._terms))
        # A value near zero is all rounding, which goes by the size of the data and not by its own.
        slack = eps**0.5 * scale + eps * abs(self._total(terms, result, 1 + eps**0.25) - now)
        if abs(now - result.value) > slack and math.isfinite(now - result.value):
            raise ModelError("The problem's data or operators have changed since this path was solved; solve it again.")

    def curve(self, results: Sequence[Result]) -> tuple[Array, Array]:
        """The misfit and the penalty at each result, with the parameter's factor left out."""
        if not self.scaled or not self.unscaled:
            raise ModelError(
                f"An L-curve needs {self.parameter.name} to be the weight of some terms and not of others, "
                f"as in mm.least_squares(A @ x - y) + {self.parameter.name} * mm.l1(x)."
            )
        self.confirm(results[0])
        bare = [
            dataclasses.replace(term, factors=tuple(factor for factor in term.factors if not self._holds([factor])))
            for term in self.scaled
        ]
        sides = [np.array([self._total(terms, result) for result in results]) for terms in (self.unscaled, bare)]
        return (sides[1], sides[0]) if self._weighs_the_fit(results[0]) else (sides[0], sides[1])

    def data_term(self, result: Result) -> Term:
        """The one term that measures a difference from data."""
        found = self._fits(self.scaled if self._weighs_the_fit(result) else self.unscaled, result)
        if len(found) != 1 or (found[0].weights is not None and found[0].axis is not None):
            raise ModelError(
                f"The objective has {len(found)} terms that fit data by a difference, and it is not clear which "
                "residual holds the noise. Name it, as in residual=A @ x - y."
            )
        return found[0]

    def spread(self, result: Result, residual: Expression, weights: object) -> float:
        """The root mean square of the weighted residual, over the entries that have a weight."""
        squares = np.abs(evaluate(residual, result._values, self.tracer.operators, result._settings)).ravel() ** 2
        if weights is not None:
            given = result._settings[weights] if isinstance(weights, Parameter) else as_array(weights, "weights")
            factors = np.broadcast_to(flat_over(given, residual.shape, "weights"), squares.shape)
            squares = squares[factors > 0] * factors[factors > 0]
        if not (squares.size and np.isfinite(squares).all()):
            raise ModelError(f"The residual {residual!r} is empty or not finite; index it to keep the known entries.")
        return math.sqrt(squares.mean(dtype=float))

    def _weighs_the_fit(self, result: Result) -> bool:
        """Whether the data are all on the parameter's side, as in ``weight * fit + prior``."""
        with assigned(result._settings):
            lowering = Lowering(float, False, self.tracer.operators)
            scaled, unscaled = (any(has_data(t, lowering) for t in terms) for terms in (self.scaled, self.unscaled))
        return scaled and not unscaled

    def _holds(self, factors: Sequence[Expression]) -> bool:
        return any(node is self.parameter for node in walk(factors))

    def _total(self, terms: Sequence[Term], result: Result, scale: float = 1.0) -> float:
        with assigned(result._settings), np.errstate(all="ignore"):
            model = normalise(Objective(Chain(list(terms))), self.tracer.names, self.tracer.operators, False)
            point = Point(model, {variable: scale * value for variable, value in result._values.items()})
            return point.value if scale == 1 else sum(state.value for state in point.states.values())

    def _fits(self, terms: Sequence[Term], result: Result) -> list[Term]:
        """The terms whose argument holds data, and whose penalty is zero at zero and finite and positive around."""
        found = []
        with assigned(result._settings), np.errstate(all="ignore"):
            for term in terms:
                form = Lowering(float, False, self.tracer.operators).form(term.argument)
                if form.parts and form.offset is not None:
                    penalty = term.penalty._resolved()
                    function = penalty._bind(Layout(term.argument.shape, form.dtype, term.axis))  # type: ignore[attr-defined]
                    below, middle, above = (function.value(np.full(form.size, t, form.dtype)) for t in (-1, 0, 1))
                    if abs(middle) < 1e-9 * min(below, above) and max(below, above) < math.inf:
                        found.append(term)
        return found


def has_data(term: Term, lowering: Lowering) -> bool:
    """Data sit in the argument, or in a smooth penalty's field as counts and labels do."""
    fields = term.penalty._resolved()._fields().values() if isinstance(term.penalty, SmoothPenalty) else ()
    return lowering.form(term.argument).offset is not None or any(np.ndim(field) for field in fields)


def corner_of(misfit: Array, penalty: Array) -> int | None:
    """The point at which the curve of log penalty against log misfit bends most sharply toward the origin."""
    usable = np.flatnonzero((misfit > 0) & (penalty > 0) & np.isfinite(misfit + penalty))
    if usable.size < 3:
        return None
    # As complex numbers, differences are the curve's chords and their quotients its turns.
    points = np.log(misfit[usable]) + 1j * np.log(penalty[usable])
    order = np.argsort(points.real - points.imag)
    points, usable = points[order], usable[order]
    spacing, corner, sharpest = CROWDED * abs(points[-1] - points[0]), None, 0.0
    for k, point in enumerate(points):
        apart = np.flatnonzero(np.abs(points - point) > spacing)
        if apart.size and apart[0] < k < apart[-1]:
            # The curvature of the circle through the point and its nearest distinct neighbours.
            arriving, leaving = point - points[apart[apart < k][-1]], points[apart[apart > k][0]] - point
            curvature = 2 * np.sin(np.angle(leaving / arriving)) / abs(arriving + leaving)
            if curvature > sharpest:
                corner, sharpest = int(usable[k]), curvature
    return corner
