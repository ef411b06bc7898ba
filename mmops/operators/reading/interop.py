"""The public interface of pylops and SciPy operators: type tests, shapes and names."""

import math
from collections.abc import Iterable
from typing import Any

import scipy.sparse.linalg

from mmops.arrays import Shape
from mmops.foreign import is_distributed_operator, loaded_classes, mpi_classes
from mmops.operators.reading.internals import short_name


def operator_types() -> tuple[type, ...]:
    """pylops is imported only where it is used, since it loads torch and JAX if they are installed."""
    return (*loaded_classes("pylops", "LinearOperator"), scipy.sparse.linalg.LinearOperator)


def is_operator(value: object) -> bool:
    return isinstance(value, operator_types()) or is_distributed_operator(value)


def output_shape(operator: Any) -> Shape:
    """The operator's ``dimsd``, or its number of rows if it has none that fits."""
    outermost = operator
    keeps_rows = ("_ScaledStacked", "_SumStacked", "_ProductStacked", "_Conj")
    while is_distributed_operator(outermost) and type(outermost).__name__.startswith(keeps_rows):
        outermost = outermost.args[0] if hasattr(outermost, "args") else outermost.A
    if type(outermost) in mpi_classes("MPIGradient"):
        # pylops-mpi's is flat, where pylops's has an axis for the directions that isotropic penalties need.
        return (len(outermost.dims), *map(int, outermost.dims))
    rows = int(operator.shape[0])
    shape = tuple(int(length) for length in getattr(operator, "dimsd", (rows,)))
    return shape if math.prod(shape) == rows else (rows,)


def operator_name(operator: Any) -> str:
    """A short name for messages, such as ``"Restriction @ FFT2D"``."""
    return short_name(operator)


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
