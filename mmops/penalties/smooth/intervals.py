"""Interval arithmetic on a `Program`, which bounds a formula over a range of its argument."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from mmops.penalties.smooth.program import Program

Interval: TypeAlias = tuple[Any, Any]
WHOLE_LINE: Interval = (-np.inf, np.inf)
# Stands for a bound of zero that is never reached.
_TINY = 1e-150
_INCREASING: dict[str, Callable[[Any], Any]] = {
    "exp": lambda x: np.maximum(np.exp(x), _TINY),
    "expm1": np.expm1,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "sinh": np.sinh,
}
# Increasing functions, with the point above which they are smooth.
_ONE_SIDED: dict[str, tuple[Callable[[Any], Any], float]] = {
    "log": (np.log, 0.0),
    "log1p": (np.log1p, -1.0),
    "sqrt": (np.sqrt, 0.0),
}


@np.errstate(all="ignore")
def bounds(program: Program, x: Interval, fields: Sequence[Any], names: tuple[str, ...]) -> list[Interval] | None:
    """Bounds on these outputs. None unless every step that they need is shown to be finite and smooth on the range."""
    known: dict[str, Interval] = {"x": x, "square": _square(x)} | {f"p{k}": (p, p) for k, p in enumerate(fields)}

    def read(operand: str) -> Interval:
        return known.get(operand) or (number := np.float64(operand.replace("np.", "")), number)

    for number in program._needed(names):
        operation, *operands = program.steps[number]
        squared = operation == "multiply" and operands[0] == operands[1]
        if (found := _square(read(operands[0])) if squared else _step(operation, *map(read, operands))) is None:
            return None
        known[f"v{number}"] = found
    return [read(program.outputs[name]) for name in names]


def _step(operation: str, a: Interval, b: Interval = WHOLE_LINE, *_: Interval) -> Interval | None:
    if operation == "add":
        return a[0] + b[0], a[1] + b[1]
    if operation == "subtract":
        return a[0] - b[1], a[1] - b[0]
    if operation == "multiply":
        return _product(a, b)
    if operation == "divide":
        return _product(a, (1 / b[1], 1 / b[0])) if np.all((b[0] > 0) | (b[1] < 0)) else None
    if operation in _INCREASING:
        return _INCREASING[operation](a[0]), _INCREASING[operation](a[1])
    if operation in _ONE_SIDED:
        function, edge = _ONE_SIDED[operation]
        return (function(a[0]), function(a[1])) if np.all(a[0] > edge) else None
    if operation == "cosh":
        low, high = _square(a)
        return np.cosh(np.sqrt(low)), np.cosh(np.sqrt(high))
    return (np.float64(-1), np.float64(1)) if operation in ("sin", "cos") else None


def _product(a: Interval, b: Interval) -> Interval:
    # An infinite bound is never reached, so zero times it is zero.
    corners = [p * q for p in (a[:1] if a[0] is a[1] else a) for q in (b[:1] if b[0] is b[1] else b)]
    corners = list(np.broadcast_arrays(*(np.where(np.isnan(corner), 0.0, corner) for corner in corners)))
    low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    return (low, low) if len(corners) == 1 else (low, high)


def _square(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0) ** 2, np.maximum(-a[0], a[1]) ** 2
