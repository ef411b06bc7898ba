"""The starting point: given or chosen, and moved into the objective's domain."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmops.arrays import Array, as_real
from mmops.errors import ModelError
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Point
from mmops.modelling.model import Model
from mmops.modelling.symbols import Variable


def starting_point(model: Model, init: Mapping[Variable, Any], seed: int) -> Point:
    values: dict[Variable, Array] = {}
    unset = []
    for variable in model.variables:
        dtype = model.dtype(variable)
        if variable in init:
            values[variable] = variable._flat(init[variable], "init", dtype)
        elif variable.init is not None:
            values[variable] = variable._flat(variable.init, "init", dtype)
        else:
            values[variable] = np.zeros(variable.size, dtype)
            unset.append(variable)
    if not model.nonlinear:
        _draw_factors(model, values, unset, seed)
    _project(model, values)
    point = Point(model, values)
    if model.nonlinear:
        _draw_nonlinear(point, [variable for variable in unset if variable in model.cofactors], seed)
    _enter_domains(point)
    return point


def random_entries(local: LocalModel, seed: int, stream: int = 0) -> Array:
    """Standard normal entries for a block. Processes agree on those that they all hold, and on no others."""
    model, x = local.point.model, np.empty_like(local.x)
    for number, (variable, (_, entries)) in enumerate(local.block.places.items()):
        rank = model.comm.rank if variable in model.scattered else 0
        own = as_real(x[entries])
        own[:] = np.random.default_rng([seed, stream, number, rank]).standard_normal(own.size)
        if variable.dtype.kind == "f":
            x[entries] = x[entries].real
    return x


def in_zero_factors(model: Model, values: Mapping[Variable, Array]) -> set[Variable]:
    """The variables of each factor of a product that is zero at these values."""
    return {
        variable
        for term in model.terms
        for product in term.form.products()
        for factor in (product.left, product.right)
        if not model.comm.any(factor.read(values).any())
        for variable in factor.variables
    }


def _project(model: Model, values: dict[Variable, Array]) -> None:
    for variable, function in model.separable.items():
        function.project(values[variable])


def _draw_factors(model: Model, values: dict[Variable, Array], unset: list[Variable], seed: int) -> None:
    """Give a random start to the factors that zero would leave at a saddle, sized to match the data."""
    if not model.cofactors:
        return
    at_risk = in_zero_factors(model, values)
    drawn = [variable for variable in unset if variable in at_risk]
    random = np.random.default_rng(seed)
    for variable in drawn:
        entries = as_real(values[variable])
        entries[:] = random.standard_normal(entries.size)
        function = model.separable.get(variable)
        if function is not None and variable.dtype.kind == "f":
            entries[:] = np.where(np.asarray(function.lower) >= 0, np.abs(entries), entries)
    waiting = set(drawn)
    for term in model.terms:
        own = waiting & term.form.variables
        if own and term.form.offset is not None and any(term.form.products()):
            offset = np.broadcast_to(term.form.offset, term.form.size)
            lengths = [np.linalg.norm(term.form.evaluate(values) - offset), np.linalg.norm(offset)]
            reached, wanted = model.comm.sum(np.array(lengths, float))
            if reached > 0 and wanted > 0:
                degree = max(len(own) // sum(1 for _, source in term.form.parts if not isinstance(source, Variable)), 1)
                for variable in own:
                    values[variable] *= (wanted / reached) ** (1 / degree)
                waiting -= own


def _draw_nonlinear(point: Point, unset: list[Variable], seed: int) -> None:
    """Draw the variables that zero leaves outside a domain, or in a product whose factors are both zero."""
    model, values, random = point.model, point.values, np.random.default_rng(seed)

    def undefined() -> set[Variable]:
        terms = [term for term, state in point.states.items() if not math.isfinite(state.value)] if unset else []
        rough = [t for t in model.composite if unset and t.form.nonlinear and point.composite_value(t) == math.inf]
        forms = [term.form for term in terms] + [term.form for term in rough]
        return {variable for form in forms if form.nonlinear for variable in form.variables}

    products = [product for term in model.terms for product in term.form.products()] if unset else []
    flat = [p for p in products if not (p.left.read(values).any() or p.right.read(values).any())]
    outside, zero = undefined(), {variable for product in flat for variable in product.variables}
    drawn = point.shared["drawn"] = [variable for variable in unset if variable in outside | zero]
    draws = {v: (1 + 0.1 * random.random(v.size) if v in outside else random.standard_normal(v.size)) for v in drawn}
    for scale in (1.0, 0.1, -1.0, 10.0, 1e-3, 1e3) if drawn else ():
        point.assign({variable: scale * draw for variable, draw in draws.items()})
        _project(model, values)
        if not undefined():
            return


def _enter_domains(point: Point) -> None:
    """Where a likelihood is infinite at the start, lift its variables by the constant that suits it best."""
    model = point.model
    bounded = [state for state in point.states.values() if np.isfinite(state.function.traits.domain_floor)]
    bounded = [state for state in bounded if not state.term.form.nonlinear]
    outside = [state.term for state in bounded if model.comm.any(not math.isfinite(state.value))]
    if not outside:
        return
    start = {variable: point.values[variable].copy() for term in outside for variable in term.form.variables}

    def value_at(exponent: int) -> float:
        point.assign({variable: value + 10.0**exponent for variable, value in start.items()})
        _project(model, point.values)
        total = model.comm.total(sum(state.value for state in bounded))
        return total if math.isfinite(total) else math.inf

    if value_at(min(range(-12, 13, 2), key=value_at)) == math.inf:
        raise ModelError(
            f"{point.faulty_terms()} is infinite at the start and at every point tried. A positive count needs a "
            "positive mean: add a background, or pass an init inside the domain."
        )
