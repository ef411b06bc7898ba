"""NumPy's universal functions on expressions. ``array + expression`` comes here too."""

from collections.abc import Callable
from typing import Any

import numpy as np

_BINARY = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv", "matmul": "matmul", "power": "pow"}
_UNARY: dict[str, Callable[[Any], Any]] = {
    "negative": lambda e: -e,
    "positive": lambda e: e,
    "conjugate": lambda e: e.conj(),
    "absolute": abs,
    "square": lambda e: e**2,
    "exp2": lambda e: 2**e,
}


class OnClassOnly:
    """A method that reads as None on an instance.

    NumPy finds ``__array_ufunc__`` on the class. Masked arrays look on the instance, and defer only if it is None.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self.method if instance is None else None


def as_operator(ufunc: np.ufunc, inputs: tuple[Any, ...], own: type) -> Any:
    """The ufunc as an operator of the input of class ``own``, or NotImplemented if it is none."""
    name, first, last = ufunc.__name__, inputs[0], inputs[-1]
    if name in _BINARY:
        if isinstance(first, own):
            return getattr(first, f"__{_BINARY[name]}__")(last)
        return getattr(last, f"__r{_BINARY[name]}__")(first)
    if name in ("equal", "not_equal"):
        return (first is last) == (name == "equal")
    return _UNARY[name](first) if name in _UNARY else NotImplemented
