"""Nonsmooth terms g(Ax + b) with no exact prox in x, and their feasibility tolerance."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array, length
from mmops.modelling.forms import Form, Values
from mmops.modelling.symbols import Variable
from mmops.operators.base import LinearMap
from mmops.operators.facts.probes import probe
from mmops.penalties.base import Layout, Penalty
from mmops.penalties.evaluators import ProxEvaluator

# Random vectors that stand in for |A| where it is unknown. With three, a row is rarely taken for a tenth of its size.
ROW_PROBES = 3


def feasibility_tolerance(dtype: np.dtype[Any]) -> float:
    """The share of a row's own size by which a constraint behind an operator may be violated."""
    return max(1e-10, 64 * float(np.finfo(dtype).eps))


@dataclass(frozen=True, eq=False)
class CompositeTerm:
    label: str
    form: Form
    function: ProxEvaluator
    penalty: Penalty
    layout: Layout

    def value_at(self, values: Values) -> float:
        """g(Ax + b). A constraint that is violated by less than its `tolerances` counts as satisfied."""
        value = self.function.value(t := self.form.evaluate(values))
        if self.form.nonlinear and not np.isfinite(t).all():
            return math.inf
        if value == math.inf and self.function.constrains:
            self.function.project(nearest := t.copy())
            return self.function.value(nearest) if self.excess(t - nearest, self.tolerances(values)) <= 1 else value
        return value

    def tolerances(self, values: Values) -> Array:
        """|A| δx + δb for each row, where δx is `_entry_tolerances` and δb is the rounding of b."""
        offset = 0.0 if self.form.offset is None else np.abs(self.form.offset)
        total = np.zeros(self.form.size) + 64 * float(np.finfo(self.form.dtype).eps) * offset
        for variable in self.form.variables:
            linear, magnitude = self._maps[variable] if self._maps else self._map_of(variable, values)
            sizes = _entry_tolerances(values[variable])
            if magnitude is not None:
                total += np.abs(magnitude.forward(sizes))
            else:
                probes = (sizes * probe(sizes.size, linear.input_dtype, k) for k in range(ROW_PROBES))
                total += functools.reduce(np.hypot, (np.abs(linear.forward(vector)) for vector in probes))
        return total

    def excess(self, violation: Array, tolerances: Array) -> float:
        """A violation in units of the tolerances: that of the worst row, or by length if the set couples its rows."""
        if not self.function.entrywise:
            return length(violation) / (length(tolerances) or 1e-300)
        return float(np.max(np.abs(violation) / np.maximum(tolerances, 1e-300), initial=0.0))

    @functools.cached_property
    def _maps(self) -> dict[Variable, tuple[LinearMap, LinearMap | None]]:
        return {} if not self.form.affine else {v: self._map_of(v, {}) for v in self.form.variables}

    def _map_of(self, variable: Variable, values: Values) -> tuple[LinearMap, LinearMap | None]:
        """The variable's A, and a bound on |A| if its structure gives one."""
        linear = self.form.jacobian(frozenset({variable}), lambda linear, _: linear, values)
        assert linear is not None
        magnitude = linear.magnitude()
        return linear, None if magnitude is None else magnitude.value


def with_random_signs(form: Form, values: Values) -> Array:
    """A(s ⊙ x) + b for random signs s. It has the size of the summands of Ax even where those cancel."""
    if form.nonlinear:  # Other signs may lie outside its domain.
        return form.evaluate(values) - (0 if form.offset is None else form.offset)
    signs = {v: np.copysign(1, probe(v.size, values[v].real.dtype)) for v in form.variables}
    return form.evaluate({v: values[v] * signs[v] for v in signs})


def _entry_tolerances(x: Array) -> Array:
    """`feasibility_tolerance` times each entry's size, plus rounding. A level common to all counts a hundredth."""
    moduli, eps = np.abs(x), float(np.finfo(x.dtype).eps)
    level = np.median(x.real[:: x.size // 1000 + 1])
    sizes = feasibility_tolerance(x.dtype) * np.minimum(moduli, np.abs(x - level) + abs(level) / 100)
    return np.asarray(sizes + eps * (56 * moduli + 8 * moduli.max()))
