"""Meeting pylops and SciPy operators from outside: what they are, their shapes and names, and their ``@``."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import pylops
import scipy.sparse.linalg

from mmops.arrays import Shape
from mmops.operators.internals import short_name

OPERATOR_TYPES = (pylops.LinearOperator, scipy.sparse.linalg.LinearOperator)


def is_operator(value: object) -> bool:
    return isinstance(value, OPERATOR_TYPES)


def output_shape(operator: Any) -> Shape:
    """The operator's ``dimsd``, or its number of rows if it has none that fits."""
    rows = int(operator.shape[0])
    shape = tuple(int(length) for length in getattr(operator, "dimsd", (rows,)))
    return shape if math.prod(shape) == rows else (rows,)


def operator_name(operator: Any) -> str:
    """A short name for messages, such as ``"Restriction @ FFT2D"``."""
    return short_name(operator)


def defer_to(cls: type) -> None:
    """Make ``operator @ value`` and ``operator * value`` hand over to ``value`` when it is a ``cls``.

    pylops and SciPy raise on a right operand that they do not know, where Python expects
    ``NotImplemented``. This wraps those two methods of their base classes so that they return it for
    instances of ``cls``. Every other operand reaches the original method untouched. Calling it again
    changes nothing.
    """
    for base in OPERATOR_TYPES:
        for name in ("__matmul__", "__mul__"):
            method = getattr(base, name)
            if cls not in getattr(method, "defers_to", ()):
                setattr(base, name, _deferring(method, cls))


def _deferring(method: Any, cls: type) -> Any:
    @functools.wraps(method)
    def deferring(self: Any, other: Any) -> Any:
        return NotImplemented if isinstance(other, cls) else method(self, other)

    vars(deferring)["defers_to"] = (*getattr(method, "defers_to", ()), cls)
    return deferring


def parts_first(operators: Iterable[Any]) -> list[Any]:
    """Every operator that these hold, each after its own parts.

    Pickle remembers what it has written, so with this list ahead of them it never recurses through a deep tree.
    """
    found, seen = [], set()
    stack = [(operator, False) for operator in operators]
    while stack:
        operator, ready = stack.pop()
        if ready:
            found.append(operator)
        elif is_operator(operator) and id(operator) not in seen:
            seen.add(id(operator))
            stack.append((operator, True))
            for held in vars(operator).values():
                stack.extend((part, False) for part in (held if isinstance(held, tuple | list) else [held]))
    return found
