"""Nonsmooth terms g(Ax + b) with no exact prox in x, and their feasibility tolerance."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array
from mmops.modelling.forms import Form, Values
from mmops.operators.facts.probes import length, probe
from mmops.penalties.base import Layout, Penalty
from mmops.penalties.derived import settled_value
from mmops.penalties.evaluators import ProxEvaluator


def feasibility_tolerance(dtype: np.dtype[Any]) -> float:
    """The relative distance from a constraint behind an operator that counts as inside it."""
    return max(1e-10, 64 * float(np.finfo(dtype).eps))


@dataclass(frozen=True, eq=False)
class CompositeTerm:
    label: str
    form: Form
    function: ProxEvaluator
    penalty: Penalty
    layout: Layout

    def value_at(self, values: Values) -> float:
        """g(Ax + b). A constraint that is violated by less than `slack` counts as satisfied."""
        t = self.form.evaluate(values)
        value = self.value(t)
        if value == math.inf and self.function.constrains:
            return settled_value(self.function, t, self.slack(t, values))
        return value

    def value(self, t: Array) -> float:
        return settled_value(self.function, t, self.slack(t) if self.function.constrains else 0.0)

    def slack(self, t: Array, values: Values | None = None) -> float:
        """The distance from the set that counts as feasible: `feasibility_tolerance` × (‖t‖ + ‖b‖ + ‖`scrambled`‖)."""
        size = length(t)
        if (offset := self.form.offset) is not None:
            size += length(offset.reshape(-1)) * math.sqrt(t.size / offset.size)
        if values is not None:
            size += length(self.scrambled(values))
        return feasibility_tolerance(t.dtype) * size

    def scrambled(self, values: Values) -> Array:
        """A(s ⊙ x) + b for random signs s. It has the size of the summands of Ax even where those cancel."""
        signs = {v: np.sign(probe(v.size, values[v].real.dtype)) for v in self.form.variables}
        return self.form.evaluate({v: values[v] * signs[v] for v in signs})
