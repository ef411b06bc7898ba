"""Fold entrywise functions into their penalties, where that leaves an affine argument and a proven curvature."""

import dataclasses

import numpy as np

from mmops.arrays import is_complex
from mmops.evidence import Evidence, Fact
from mmops.modelling.forms import Composition, Form
from mmops.modelling.formulas import BoundFormula, symbols
from mmops.modelling.model import Model, SmoothTerm
from mmops.modelling.ranges import bound_evidence, lower_bound
from mmops.operators import build
from mmops.penalties.base import Penalty
from mmops.penalties.smooth.folded import Stage, folded
from mmops.penalties.smooth.intervals import Interval
from mmops.penalties.smooth.separable import SeparableEvaluator
from mmops.tuning import LARGEST_CURVE_FIT

# The penalty of every folded term, so that none is mistaken for the penalty that it was written with.
FOLDED = Penalty()


def fold(model: Model) -> None:
    """Replace each such term ψ(f(L x + b)) by φ(L x + b), in place."""
    for number, term in enumerate(model.smooth):
        if term.form.nonlinear and (found := _folded(model, term)) is not None:
            model.smooth[number], model.folded[found] = found, term


def _folded(model: Model, term: SmoothTerm) -> SmoothTerm | None:
    function, form, stages = term.function, term.form, list[Stage]()
    if not isinstance(function, SeparableEvaluator) or function.radial:
        return None
    while form.nonlinear:
        if (found := _stage(form)) is None:
            return None
        stages.insert(0, found[0])
        form = found[1]
    if not form.affine:
        return None
    if _factor_count(negated := _negated(form)) < _factor_count(form):
        # So that a stored matrix stays the whole operator, as in exp(−A x).
        (t,), form = symbols(1), negated
        stages.insert(0, Stage(-t, (t,), [None], np.ones(()), None))
    # Trust regions are the surer way through a small nonconvex model.
    small = sum(variable.size for variable in form.variables) <= LARGEST_CURVE_FIT
    layout = dataclasses.replace(term.layout, axis=None, shape=(form.size,))
    whole = folded(term.penalty, function, layout, stages, _span(form, model), small)
    return None if whole is None else SmoothTerm(term.label, form, whole, FOLDED, layout)


def _stage(form: Form) -> tuple[Stage, Form] | None:
    """The form as a scaled and shifted real formula of one argument, and that argument."""
    linear, source = form.parts[0]
    if len(form.parts) > 1 or not isinstance(source, Composition) or len(source.arguments) > 1:
        return None
    function, chosen = source.function, linear.selection()
    if not isinstance(function, BoundFormula) or chosen is None or chosen.index is not None:
        return None
    if any(map(is_complex, (form.dtype, function.dtype, *function.dtypes))):
        return None
    operands = [None if isinstance(operand, np.dtype) else operand for operand in function.operands]
    scale = np.asarray(chosen.scale, form.dtype)
    offset = form.offset if form.offset is not None and form.offset.any() else None
    stage = Stage(function.formula.expression, tuple(symbols(len(operands))), operands, scale, offset)
    return stage, source.arguments[0]


def _negated(form: Form) -> Form:
    parts = tuple((build.scaled(linear, -1.0), source) for linear, source in form.parts)
    return dataclasses.replace(form, parts=parts, offset=None if form.offset is None else -form.offset)


def _factor_count(form: Form) -> int:
    return sum(len(build.factors_of(linear)) for linear, _ in form.parts)


def _span(form: Form, model: Model) -> Fact[Interval]:
    """The range of each entry over the feasible set."""
    ends, evidence = [], Evidence.PROVEN
    for side in (form, _negated(form)):
        low = lower_bound(side, model.separable)
        ends.append(np.asarray(-np.inf if low is None else low, float))
        evidence = evidence if low is None else min(evidence, bound_evidence(side))
    return Fact((ends[0], -ends[1]), evidence)
