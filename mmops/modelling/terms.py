"""Terms, and the objectives that they add up to."""

import dataclasses
import math
import numbers
import operator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from mmops.arrays import Setting, as_array, current
from mmops.errors import ModelError
from mmops.foreign import is_distributed_array
from mmops.modelling.chain import Chain
from mmops.modelling.nodes import Names, Node
from mmops.modelling.notation import Binding
from mmops.modelling.shapes import axis_of
from mmops.operators.reading.interop import parts_first
from mmops.penalties.base import Penalty

# Stands for `Expression`, whose module imports this one.
E = TypeVar("E", bound=Node)


@dataclass(frozen=True, eq=False)
class Term(Generic[E]):
    """``scale`` times the ``factors`` (scalar expressions in parameters) times a penalty of an expression."""

    penalty: Penalty
    argument: E
    axis: int | None
    weights: Any
    scale: float = 1.0
    factors: tuple[E, ...] = ()

    @staticmethod
    def declare(penalty: Penalty, argument: Node, axis: int | None, weights: Any) -> "Objective":
        label = f"{penalty.registered_name}({argument!r})"
        if axis is not None:
            axis = axis_of(axis, argument, label)
        try:
            # Distributed data is checked in the solve, where an error can be raised on every rank.
            if not any(is_distributed_array(current(value)) for value in penalty._fields().values()):
                penalty._resolved()
        except ModelError as error:
            raise ModelError(f"{label}: {error}") from None
        return Objective(Chain([Term(penalty, argument, axis, weights)]))

    def __getstate__(self) -> dict[str, Any]:
        return {"_held": parts_first(self.penalty._fields().values()), **vars(self)}

    def text(self, names: Names) -> str:
        arguments = [self.argument._text(names)]
        for name, value in self.penalty._fields().items():
            if isinstance(value, Node):
                arguments.append(f"{name}={value._text(names)}")
            elif isinstance(value, numbers.Real) and not isinstance(value, bool):
                arguments.append(f"{name}={float(value):g}")
            elif name in ("lower", "upper"):
                arguments.append(f"{name}=…")
        axis = getattr(self.argument, "axes", self.axis)
        arguments += [f"axis={axis}"] * (axis is not None) + ["weights=…"] * (self.weights is not None)
        front = [f"{self.scale:g}"] * (self.scale != 1) + [
            factor._written(names, 3).within(Binding.PRODUCT) for factor in self.factors
        ]
        return " * ".join([*front, f"{self.penalty.registered_name}({', '.join(arguments)})"])


class Objective:
    """A sum of terms. Objectives add up, and scale by a nonnegative number or `Parameter`.

    Examples
    --------
    >>> import mmops as mm
    >>> x = mm.Variable(3, name="x")
    >>> mm.least_squares(x - 1) + 0.5 * mm.huber(x, delta=2)
    least_squares(x - 1) + 0.5 * huber(x, delta=2)
    """

    __array_ufunc__ = None
    __pandas_priority__ = 10_000

    def __init__(self, terms: Chain[Term], constant: float = 0.0) -> None:
        self._terms, self._constant = terms, constant

    def __add__(self, other: Any) -> "Objective":
        if isinstance(other, Objective):
            return Objective(self._terms.extended(other._terms), self._constant + other._constant)
        if isinstance(other, bool | np.bool_):
            raise ModelError(f"{other} is not a term. In place of e == b, add the constraint mm.equal(e, b).")
        if isinstance(other, numbers.Real) and math.isfinite(other):
            return Objective(self._terms, self._constant + float(other))
        raise ModelError(
            f"Only terms and finite numbers add to {self!r}; put {other!r} under a penalty first. "
            "To add up an expression's entries as they are, write mm.linear(e)."
        )

    __radd__ = __add__

    def __mul__(self, weight: Any) -> "Objective":
        if isinstance(weight, Objective) or (isinstance(weight, Node) and weight._varies):
            raise ModelError(f"{self!r} scales only by a number or a Parameter, not by {weight!r}.")
        if not isinstance(weight, Node):
            scale = self._number(weight)
            terms = [dataclasses.replace(term, scale=term.scale * scale) for term in self._terms]
            return Objective(Chain(terms), self._constant * scale)
        if isinstance(weight, Setting):
            self._number(current(weight))
        if weight.size != 1 or self._constant:
            raise ModelError(f"The weight {weight!r} must be a single number, and may scale terms only.")
        return Objective(Chain([dataclasses.replace(term, factors=(*term.factors, weight)) for term in self._terms]))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Objective":
        if isinstance(divisor, Node):
            return self * operator.truediv(1, divisor)
        if self._number(divisor) == 0:
            raise ModelError(f"{self!r} is divided by zero.")
        return self * (1 / self._number(divisor))

    def __neg__(self) -> "Objective":
        return self * -1

    def __sub__(self, other: Any) -> "Objective":
        return self + -other

    def __rsub__(self, other: Any) -> "Objective":
        return -self + other

    def __repr__(self) -> str:
        texts = [term.text({}) for term, _ in zip(self._terms, range(8), strict=False)]
        return " + ".join(texts + ["…"] * (len(self._terms) > 8) + [f"{self._constant:g}"] * (self._constant != 0))

    def _number(self, weight: Any) -> float:
        if type(weight) in (int, float) and 0 <= weight < math.inf:
            return float(weight)
        array = as_array(weight, f"The weight of {self!r}")
        if array.size != 1:
            raise ModelError(f"The weight of {self!r} must be a single number; pass an array as weights=.")
        return check_weight(array.item(), repr(self))


def check_weight(weight: complex, label: str) -> float:
    if isinstance(weight, complex) or not np.isfinite(weight):
        raise ModelError(f"The weight of {label} is {weight}; it must be real and finite.")
    if weight < 0:
        hint = " Write mm.linear(e, -c)." if "linear(" in label else ""
        raise ModelError(
            f"The weight of {label} is negative ({weight:g}); terms can only be added, not subtracted.{hint}"
        )
    return float(weight)
