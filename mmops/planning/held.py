"""A model as a function of some of its variables, with the others held at their values."""

import dataclasses
from collections.abc import Mapping, Set
from typing import Any

from mmops.errors import ModelError
from mmops.modelling.forms import Bilinear, Form, Source, Values
from mmops.modelling.model import Model, SmoothTerm
from mmops.modelling.symbols import Variable
from mmops.operators import build
from mmops.operators.base import LinearMap


def restricted(model: Model, free: Set[Variable], values: Values, replaced: Mapping[SmoothTerm, SmoothTerm]) -> Model:
    """The terms that depend on ``free``, some ``replaced`` by others. The held ``values`` must not change later."""
    terms: dict[Any, Any] = {term: term for term in model.terms if not term.form.variables.isdisjoint(free)}
    for term in terms:
        terms[term] = dataclasses.replace(replaced.get(term, term), form=_restricted(term.form, free, values))
    return dataclasses.replace(
        model,
        names={variable: name for variable, name in model.names.items() if variable in free},
        smooth=[terms[term] for term in model.smooth if term in terms],
        composite=[terms[term] for term in model.composite if term in terms],
        separable={variable: function for variable, function in model.separable.items() if variable in free},
        unpooled=None,
        scattered={terms.get(item, item) for item in model.scattered if item in terms or item in free},
    )


def _restricted(form: Form, free: Set[Variable], values: Values) -> Form:
    if form.variables <= free:
        return form
    parts: list[tuple[LinearMap, Source]] = []
    constant = []
    for linear, source in form.parts:
        if free.isdisjoint([source] if isinstance(source, Variable) else source.variables):
            constant.append((linear, source))
        elif isinstance(source, Variable):
            parts.append((linear, source))
        elif isinstance(source, Form):
            parts.append((linear, _restricted(source, free, values)))
        elif not isinstance(source, Bilinear):
            raise ModelError("A nonlinear function cannot be held in some of its variables.")
        elif source.left.variables.isdisjoint(free):
            inner = _restricted(source.right, free, values)
            parts.append((build.compose(linear, source.of_right(values)), inner if inner.bare is None else inner.bare))
        elif source.right.variables.isdisjoint(free):
            inner = _restricted(source.left, free, values)
            parts.append((build.compose(linear, source.of_left(values)), inner if inner.bare is None else inner.bare))
        else:
            left, right = (_restricted(factor, free, values) for factor in (source.left, source.right))
            parts.append((linear, dataclasses.replace(source, left=left, right=right)))
    offset = dataclasses.replace(form, parts=tuple(constant)).evaluate(values) if constant else form.offset
    return dataclasses.replace(form, parts=tuple(parts), offset=offset)
