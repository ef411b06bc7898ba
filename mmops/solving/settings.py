"""The values that parameters had in one solve, and reading expressions at those values."""

import contextlib
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from mmops.arrays import Array, as_array
from mmops.foreign import is_distributed_array
from mmops.modelling.expressions import Expression
from mmops.modelling.forms import Form
from mmops.modelling.graphs import walk
from mmops.modelling.lowering import Lowering, OperatorCache
from mmops.modelling.symbols import Parameter
from mmops.modelling.terms import Term

Settings: TypeAlias = Mapping[Parameter, Array]


def is_positive(value: Any) -> bool:
    """Whether this is one real number, above zero and finite."""
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf


def parameters_in(terms: Iterable[Term]) -> list[Parameter]:
    """Every parameter that the terms read: as data, as a weight or as a penalty's field."""
    roots: list[Any] = []
    for term in terms:
        roots += [term.argument, *term.factors, term.weights, *term.penalty._fields().values()]
    nodes = walk([root for root in roots if isinstance(root, Expression)])
    return [node for node in nodes if isinstance(node, Parameter)]


def snapshot(parameters: Iterable[Parameter]) -> dict[Parameter, Array]:
    """Copies of the present values, since a parameter's array may be overwritten in place."""
    whole = (parameter for parameter in parameters if not is_distributed_array(parameter.value))
    return {parameter: np.array(as_array(parameter.value, parameter.name)) for parameter in whole}


@contextlib.contextmanager
def assigned(values: Mapping[Parameter, Any]) -> Iterator[None]:
    """Give parameters these values, and give them back their own whatever happens."""
    before = {parameter: parameter.value for parameter in values}
    try:
        for parameter, value in values.items():
            parameter.value = value
        yield
    finally:
        for parameter, value in before.items():
            parameter.value = value


class PinnedLowering(Lowering):
    """Reads each parameter from ``settings`` if it is there, and leaves the parameter itself alone."""

    def __init__(self, precision: DTypeLike, cache: OperatorCache, settings: Settings) -> None:
        super().__init__(precision, False, cache)
        self.settings = settings

    def _lower(self, node: Expression, children: list[Form]) -> Form:
        if isinstance(node, Parameter) and node in self.settings:
            return self._constant(self.settings[node], node)
        return super()._lower(node, children)
