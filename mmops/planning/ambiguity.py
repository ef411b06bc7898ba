"""Scale ambiguities and saddles in products of unknowns."""

from dataclasses import dataclass

import numpy as np

from mmops.majorants.point import Point
from mmops.modelling.forms import Bilinear, Form, Source, inputs
from mmops.modelling.model import CompositeTerm, Model, SmoothTerm
from mmops.modelling.symbols import Variable


@dataclass(frozen=True)
class Ambiguity:
    """Every product stays as it is under (first, second) -> (s first, second / s). The ``penalised`` terms do not."""

    first: Variable
    second: Variable
    penalised: list[SmoothTerm | CompositeTerm]


def ambiguities(model: Model) -> list[Ambiguity]:
    position = {variable: k for k, variable in enumerate(model.variables)}
    found = []
    for first in sorted(model.cofactors, key=position.__getitem__):
        for second in sorted(model.cofactors[first], key=position.__getitem__):
            if position[first] < position[second]:
                terms = dict.fromkeys([*model.terms_of[first], *model.terms_of[second]])
                changed = [term for term in terms if model.comm.any(_degree(term.form, {first: 1, second: -1}) != 0)]
                if all(term.form.affine for term in changed):
                    found.append(Ambiguity(first, second, changed))
    return found


def is_felt(model: Model, ambiguity: Ambiguity) -> bool:
    """Whether the objective changes at all along the ambiguity."""
    return any(_resists(model, ambiguity, variable) for variable in (ambiguity.first, ambiguity.second))


def product_warnings(point: Point, found: list[Ambiguity]) -> list[str]:
    model, names, warnings = point.model, point.model.names, []
    for ambiguity in found:
        pair = ambiguity.first, ambiguity.second
        if not is_felt(model, ambiguity):
            warnings.append(
                f"Nothing fixes the scale ambiguity between {names[pair[0]]} and {names[pair[1]]}: multiplying one "
                "and dividing the other by the same number changes nothing. Only their product is determined."
            )
        for held, loose in (pair, pair[::-1]):
            if _only_shrinks(model, ambiguity, held) and not _resists(model, ambiguity, loose):
                warnings.append(
                    f"Nothing fixes the scale ambiguity between {names[held]} and {names[loose]}: the penalty on "
                    f"{names[held]} vanishes as {names[loose]} grows, so there may be no minimum. "
                    f"Penalise or constrain {names[loose]} too."
                )
    for term in (term for term in model.terms if not term.form.nonlinear):
        factors = [(product.left, product.right) for product in term.form.products()]
        if not all(model.comm.any(a.read(point.values).any() | b.read(point.values).any()) for a, b in factors):
            warnings.append(
                f"The start is a saddle: both factors in {term.label} are zero, so neither has a gradient. "
                "Give one a nonzero init, or leave init out."
            )
    return warnings


def _degree(source: Source, powers: dict[Variable, int]) -> int | None:
    """The d for which scaling each variable by s to its power scales the source by s to the d."""
    if isinstance(source, Variable):
        return powers.get(source, 0)
    if isinstance(source, Form):
        degrees = {_degree(part, powers) for _, part in source.parts}
        if source.offset is not None and source.offset.any():
            degrees.add(0)
        return degrees.pop() if len(degrees) == 1 else None
    if not isinstance(source, Bilinear):
        return 0 if all(_degree(argument, powers) == 0 for argument in inputs(source)) else None
    left, right = _degree(source.left, powers), _degree(source.right, powers)
    return None if left is None or right is None else left + right


def _resists(model: Model, ambiguity: Ambiguity, variable: Variable) -> bool:
    function = model.separable.get(variable)
    in_a_term = any(variable in term.form.variables for term in ambiguity.penalised)
    return in_a_term or (function is not None and function.degree != 0)


def _only_shrinks(model: Model, ambiguity: Ambiguity, variable: Variable) -> bool:
    """Whether the variable is penalised, and only by terms that are least at zero."""
    function = model.separable.get(variable)
    if not _resists(model, ambiguity, variable) or (function is not None and function.degree is None):
        return False
    return all(
        _degree(term.form, {variable: 1}) == 1 and term.function.value(np.zeros(term.form.size, term.form.dtype)) == 0
        for term in ambiguity.penalised
        if variable in term.form.variables
    )
