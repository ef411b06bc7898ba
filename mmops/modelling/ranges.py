"""Interval arithmetic over forms, so that an argument can be proven to stay inside a penalty's domain."""

from collections.abc import Mapping

import numpy as np

from mmops.arrays import Array, is_complex
from mmops.evidence import Evidence
from mmops.modelling.forms import Bilinear, Form, Source
from mmops.modelling.symbols import Variable
from mmops.operators.base import LinearMap
from mmops.penalties.evaluators import ProxEvaluator

Constraints = Mapping[Variable, ProxEvaluator]


def lower_bound(form: Form, constraints: Constraints) -> Array | float | None:
    """A lower bound on each entry over the feasible set, or None if the structure gives none."""
    if is_complex(form.dtype):
        return None
    total = np.zeros(form.size, form.dtype) if form.offset is None else np.broadcast_to(form.offset, form.size).copy()
    for linear, source in form.parts:
        low = _image_bound(linear, *_interval(source, constraints))
        if low is None:
            return None
        total += low
    return float(total[0]) if total.min() == total.max() else total


def bound_evidence(form: Form) -> Evidence:
    """The evidence for `lower_bound`: the weakest among the facts about operators that it uses."""
    found = [Evidence.PROVEN]
    for linear, source in form.parts:
        maps = [linear]
        if isinstance(source, Form):
            found.append(bound_evidence(source))
        elif isinstance(source, Bilinear):
            found += [bound_evidence(source.left), bound_evidence(source.right)]
            maps += source.rule.operators
        facts = (part.nonnegative() or part.magnitude() for part in maps if part.selection() is None)
        found += [fact.evidence for fact in facts if fact]
    return min(found)


def _interval(source: Source, constraints: Constraints) -> tuple[Array | float, Array | float]:
    if isinstance(source, Variable):
        known = constraints.get(source)
        return (known.lower, known.upper) if known else (-np.inf, np.inf)
    if isinstance(source, Form):
        low = lower_bound(source, constraints)
        return -np.inf if low is None else low, np.inf
    if not isinstance(source, Bilinear):
        return -np.inf, np.inf
    bounds = [lower_bound(factor, constraints) for factor in (source.left, source.right)]
    signed = source.rule.keeps_sign and all(low is not None and np.min(low) >= 0 for low in bounds)
    return 0.0 if signed else -np.inf, np.inf


def _image_bound(linear: LinearMap, lower: Array | float, upper: Array | float) -> Array | float | None:
    low, high = (np.broadcast_to(end, linear.columns).astype(linear.input_dtype) for end in (lower, upper))
    if is_complex(linear.input_dtype):
        return None
    if (chosen := linear.selection()) is not None:
        index = slice(None) if chosen.index is None else chosen.index
        scale: Array = np.asarray(chosen.scale).real
        bound: Array = scale * np.where(scale > 0, low[index], np.where(scale < 0, high[index], 0))
        return bound if np.isfinite(bound).all() else None
    if not np.isfinite(low).all():
        return None
    if linear.nonnegative():
        if not low.any():
            return 0.0
        # A ≥ 0 and x ≥ 0 give Ax ≥ 0, which the rounding of an FFT must not undo.
        return np.maximum(linear.forward(low), 0 if low.min() >= 0 else -np.inf)
    if not np.isfinite(high).all() or (magnitude := linear.magnitude()) is None:
        return None
    return linear.forward((low + high) / 2) - magnitude.value.forward((high - low) / 2)
