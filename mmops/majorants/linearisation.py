"""The Gauss-Newton model of a block: each nonlinear argument replaced by its tangent, and a damping term added."""

import dataclasses
from typing import TypeVar

import numpy as np

from mmops.arrays import Array
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Point
from mmops.modelling.composite import CompositeTerm
from mmops.modelling.forms import Bilinear, Form, Tangent
from mmops.modelling.model import Model, SmoothTerm
from mmops.modelling.rules import Elementwise
from mmops.modelling.symbols import Variable
from mmops.operators import build
from mmops.penalties.base import Layout, Penalty
from mmops.penalties.smooth.convex import LeastSquares
from mmops.penalties.smooth.measured import MeasuredEvaluator, SecantModel

T = TypeVar("T", SmoothTerm, CompositeTerm)


class Linearisation:
    """Σ Φ(F(a) + J(a) (x − a)) + ½ ‖d ⊙ (x − a)‖² and the block's other terms, as an ordinary model in x.

    The anchor a and the weights d are variables that no block holds. To the steps on ``inner`` they are cofactors,
    so those renew their operators and metrics when the anchor moves, and keep their duals and memories.
    """

    def __init__(self, outer: LocalModel) -> None:
        self.outer, source = outer, outer.point.model
        self.variables = [v for v in source.variables if any(v in t.form.variables for t in outer.block.terms)]
        self.anchors = {variable: Variable(variable.size, dtype=variable.dtype) for variable in self.variables}
        self.weights = {variable: Variable(variable.size) for variable in outer.block.places}
        held = frozenset([*self.anchors.values(), *self.weights.values()])
        names = source.names | dict.fromkeys(held, "")
        model = Model(names, source.precision, source.compiled, rounding=source.rounding, held=held)
        model.smooth = [self._tangent(_modelled(state.term)) for state in outer.terms]
        model.smooth += [self._damping(model, variable) for variable in outer.block.places]
        model.composite = [self._tangent(term) for term in outer.composite]
        model.separable = {v: function for v, function in source.separable.items() if v in outer.variables}
        model.separable_labels = source.separable_labels
        values = {variable: outer.point.values[variable].copy() for variable in self.variables}
        values |= {anchor: values[variable].copy() for variable, anchor in self.anchors.items()}
        values |= {weights: np.ones(weights.size, model.precision) for weights in self.weights.values()}
        self.point = Point(model, values, outer.point.seconds)
        self.point.tried, self.point.rejected = outer.point.tried, outer.point.rejected
        self.inner = LocalModel(self.point, outer.block.pieces)
        self.states = [self.point.states[term] for term in model.smooth[: len(outer.terms)]]
        self._adopt()

    def is_current(self) -> bool:
        values = self.outer.point.values
        return all(np.array_equal(values[v], self.point.values[anchor]) for v, anchor in self.anchors.items())

    def move_anchor(self) -> None:
        """Linearise where the block stands, and put x there. `damp` is to follow."""
        values = {variable: self.outer.point.values[variable] for variable in self.variables}
        self.point.assign(values | {self.anchors[variable]: value for variable, value in values.items()})
        self.inner.sync()

    def damp(self, squares: Array) -> None:
        """Set d², with an entry for each of the block's, and put x back at the anchor."""
        weights = {v: np.zeros(v.size, self.point.model.precision) for v in self.weights}
        self.outer.block.scatter(np.sqrt(squares), weights)
        values = {variable: self.point.values[self.anchors[variable]] for variable in weights}
        self.point.assign(values | {self.weights[variable]: own for variable, own in weights.items()})
        self._adopt()
        self.inner.sync()

    def _adopt(self) -> None:
        self.point.deadline = self.outer.point.deadline
        for own, state in zip(self.states, self.outer.terms, strict=True):
            if isinstance(own.function, SecantModel):
                own.function.centre(state.argument)
            own.adopt(state.argument)

    def _tangent(self, term: T) -> T:
        form = term.form
        if form.affine:
            return term
        anchors = {variable: self.anchors[variable] for variable in self.variables if variable in form.variables}
        part = build.identity(form.size, form.dtype), Tangent(dataclasses.replace(form, offset=None), anchors)
        return dataclasses.replace(term, form=Form(form.size, form.dtype, (part,), form.offset, form.depth + 1))

    def _damping(self, model: Model, variable: Variable) -> SmoothTerm:
        size, dtype, one = variable.size, model.dtype(variable), build.identity(variable.size, model.dtype(variable))
        move = Form(size, dtype, ((one, variable), (build.scaled(one, -1.0), self.anchors[variable])))
        weights = Form(size, model.precision, ((build.identity(size, model.precision), self.weights[variable]),))
        product = Bilinear(Elementwise((size,)), weights, move, ((size,), (size,)), model.compiled)
        penalty, layout = LeastSquares(), Layout((size,), dtype, compiled=model.compiled)
        return SmoothTerm(
            "the damping", Form(size, dtype, ((one, product),), None, 1), penalty._bind(layout), penalty, layout
        )


def _modelled(term: SmoothTerm) -> SmoothTerm:
    """The term with a quasi-Newton model in place of a penalty that has no majorant."""
    if not isinstance(term.function, MeasuredEvaluator):
        return term
    return dataclasses.replace(term, function=SecantModel(term.function, term.form.size), penalty=Penalty())
