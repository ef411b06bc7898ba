"""Stack many small terms of one kind into one term, so that an iteration makes one call for them all."""

import dataclasses
import itertools
from collections import defaultdict
from typing import Any, TypeVar

import numpy as np

from mmops.arrays import flat_over, real_dtype
from mmops.errors import ModelError
from mmops.evidence import Evidence
from mmops.modelling.forms import Form
from mmops.modelling.lowering import joined
from mmops.modelling.model import CompositeTerm, Model, SmoothTerm
from mmops.modelling.symbols import Variable
from mmops.penalties.prox.entrywise import Entrywise
from mmops.penalties.prox.kinks import TwoSlopes
from mmops.penalties.smooth.fields import numeric_fields
from mmops.penalties.smooth.separable import SeparableEvaluator

FEWEST_POOLED = 32
# Above this many entries, a term's own work outweighs the cost of calling it.
LARGEST_POOLED = 2048

T = TypeVar("T", SmoothTerm, CompositeTerm)


def pool(model: Model) -> None:
    """Stack small terms of one kind in place. Each has already been validated under its own label."""
    if len(model.terms) < FEWEST_POOLED:
        return
    # Factors of products go into separate blocks, and each block would evaluate the whole stacked term.
    factors = {variable for term in model.terms for source in term.form.sources() for variable in source.variables}
    model.unpooled = dataclasses.replace(model)
    model.smooth, model.composite = _pooled(model, model.smooth, factors), _pooled(model, model.composite, factors)


def _pooled(model: Model, terms: list[T], factors: set[Variable]) -> list[T]:
    kinds: dict[Any, list[T]] = defaultdict(list)
    for term in terms:
        small = term.form.size <= LARGEST_POOLED and term.form.variables.isdisjoint(factors)
        kinds[_kind(term) if small and _can_pool(term) else id(term)].append(term)
    found = []
    for alike in kinds.values():
        whole = _joined(alike) if len(alike) >= FEWEST_POOLED else None
        if not (whole and _can_pool(whole)):
            found += alike
            continue
        found.append(whole)
        for term, stop in zip(alike, itertools.accumulate(term.form.size for term in alike), strict=True):
            model.moved[id(term)] = term, whole, slice(stop - term.form.size, stop)
    return found


def _can_pool(term: SmoothTerm | CompositeTerm) -> bool:
    """Whether the term is entrywise and can raise no later error, which would have to name it."""
    if term.layout.axis is not None or term.form.opaque:
        return False
    if isinstance(term, CompositeTerm):
        convex = term.function.convex
        return isinstance(term.function, Entrywise | TwoSlopes) and bool(convex and convex.value)
    traits = term.function.traits
    proven = traits.majorant is not None and traits.majorant.evidence == Evidence.PROVEN
    return isinstance(term.function, SeparableEvaluator) and proven and not np.isfinite(traits.domain_floor)


def _kind(term: SmoothTerm | CompositeTerm) -> tuple[Any, ...]:
    """What terms must share to be pooled. Their numeric fields may differ, and become arrays."""
    numeric = numeric_fields(term.penalty)
    fixed = [(name, value) for name, value in term.penalty._fields().items() if name not in numeric]
    return type(term.penalty), term.form.dtype, *((name, v if np.isscalar(v) else id(v)) for name, v in fixed)


def _joined(terms: list[T]) -> T | None:
    first, form = terms[0], _stacked([term.form for term in terms])
    # A constraint is the same under every weight.
    scales = [1.0 if isinstance(t, CompositeTerm) and t.function.constrains else t.layout.weight for t in terms]
    largest = max(scales)
    weights = np.repeat(scales, [term.form.size for term in terms]) / largest
    start = 0
    for term in terms:
        if term.layout.weights is not None:
            weights[start : start + term.form.size] *= term.layout.weights
        start += term.form.size
    layout = dataclasses.replace(
        first.layout,
        shape=(form.size,),
        weight=largest,
        weights=None if (weights == 1).all() else weights.astype(real_dtype(form.dtype)),
    )
    penalty: Any = first.penalty
    penalty = dataclasses.replace(penalty, **_entrywise_fields(terms))
    label = f"{first.label} + … + {terms[-1].label} ({len(terms):,} like terms)"
    try:
        penalty.validate()
        return type(first)(label, form, penalty._bind(layout), penalty, layout)
    except (ModelError, TypeError, ValueError):
        return None  # The penalty takes no weights, or only one number for a field.


def _entrywise_fields(terms: list[T]) -> dict[str, Any]:
    """The numeric fields that are not one number throughout, each with a value for every entry."""
    fields, spread = [numeric_fields(term.penalty) for term in terms], {}
    for name, first in fields[0].items():
        if first.ndim or any(own[name].ndim or own[name] != first for own in fields):
            pairs = zip(terms, fields, strict=True)
            spread[name] = np.concatenate(
                [np.full(term.form.size, flat_over(own[name], term.layout.shape, name)) for term, own in pairs]
            )
    return spread


def _stacked(forms: list[Form]) -> Form:
    ends = list(itertools.accumulate((form.size for form in forms), initial=0))
    return joined(forms, [np.arange(*span) for span in itertools.pairwise(ends)], ends[-1])
