"""NumPy's protocols on expressions. A function has a form in mmops, or is refused with what to write instead."""

import re
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from mmops.arrays import Array
from mmops.errors import ModelError

# By NumPy's function, or by (ufunc, method). `numpy_functions` fills it.
HANDLERS: dict[Any, Callable[..., Any]] = {}

_BINARY = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv", "matmul": "matmul"}
_BINARY |= {"power": "pow", "float_power": "pow"}

_ADVICE = {
    "norm vector_norm matrix_norm": (
        "A norm is a term: write mm.l2_norm(e), mm.l1(e), mm.max_norm(e) or mm.nuclear(e), or "
        "2 * mm.least_squares(e) for the square of the first."
    ),
    "absolute fabs": "It has a kink; use mm.l1(e), mm.max_norm(e), mm.abs2(e) or mm.modulus_fit(e, moduli, delta).",
    "max amax min amin nanmax nanmin ptp maximum.reduce minimum.reduce": (
        "Use mm.max_norm(e) for the largest modulus. For the largest entry, declare t = mm.Variable(()) and write "
        "mm.linear(t, 1) + mm.nonnegative(t - e)."
    ),
    "maximum minimum fmax fmin clip": (
        "It has a kink; use mm.quantile(e, 1) for the sum of max(e, 0), mm.hinge(e, labels) for a margin, or "
        "mm.box(e, lower, upper) for bounds."
    ),
    "less less_equal greater greater_equal isclose allclose array_equal": (
        "A constraint is a term: add mm.nonnegative(e - f) for e ≥ f, mm.box(e, lower, upper) or mm.equal(e, f)."
    ),
    "count_nonzero nonzero flatnonzero": "Use mm.l0(e) or mm.at_most_k(e, k).",
    "matrix_rank svd svdvals": "Use mm.nuclear(e) or mm.at_most_rank(e, k).",
    "median quantile percentile": "To fit a median or a quantile, use mm.quantile(data - e, q).",
    "var std": "For the sum of squares about the mean, write 2 * mm.least_squares(e - e.mean()).",
    "solve lstsq inv pinv": "Multiply by the inverse of a constant matrix, or declare a variable and use mm.equal.",
    "value item tolist": "Solve first, and read result[e].",
    "dtype astype view": "An expression takes its dtype from its variables. For the real part, write e.real.",
    "flat": "Write e.ravel().",
}
_OTHERWISE = (
    "To compute with its values, solve first and use result[e]. In a model, write a linear map as a matrix or a pylops "
    "operator, and any other smooth function with mm.entrywise or mm.Nonlinear."
)


class NoValue(ModelError, TypeError):
    """Also a ``TypeError``, which is how libraries learn that an object is not a number or an array."""


class OnClassOnly:
    """A method that reads as None on an instance.

    NumPy finds ``__array_ufunc__`` on the class. Masked arrays look on the instance, and defer only if it is None.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self.method if instance is None else None


def advice(name: str) -> str:
    return next((words for names, words in _ADVICE.items() if name in names.split()), _OTHERWISE)


def call(key: Any, name: str, subject: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
    if key not in HANDLERS:
        raise NoValue(f"NumPy's {name} cannot take the expression {subject!r}. {advice(name)}")
    _refuse_storage(name, subject, keywords)
    try:
        return HANDLERS[key](*arguments, **{k: v for k, v in keywords.items() if k not in ("out", "dtype")})
    except ModelError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        # Python names the handler, which the user never called.
        reason = re.sub(r"^\S+\(\) ", "its form for expressions ", str(error))
        raise ModelError(
            f"NumPy's {name} cannot take these arguments with {subject!r} of shape {subject.shape}: {reason}"
        ) from None


def _refuse_storage(name: str, subject: Any, keywords: dict[str, Any]) -> None:
    if keywords.get("out") is not None:
        raise NoValue(f"An array cannot hold the expression {subject!r}. Drop out=, and write a = a + e for a += e.")
    if keywords.get("dtype") is not None:
        raise NoValue(f"NumPy's {name} takes no dtype= on {subject!r}; give the dtype to mm.Variable.")


def call_ufunc(ufunc: np.ufunc, method: str, subject: Any, inputs: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """``array + expression`` comes here too. ``subject`` is the first input that is an expression."""
    name, first, last = ufunc.__name__, inputs[0], inputs[-1]
    if method != "__call__":
        return call((ufunc, method), f"{name}.{method}", subject, inputs, keywords)
    if name in _BINARY and not keywords:
        if first is subject:
            return getattr(first, f"__{_BINARY[name]}__")(last)
        return getattr(last, f"__r{_BINARY[name]}__")(first)
    if name in ("equal", "not_equal"):
        return (first is last) == (name == "equal")
    if keywords:
        _refuse_storage(name, subject, keywords)
        raise NoValue(f"NumPy's {name} takes no {next(iter(keywords))}= on the expression {subject!r}; leave it out.")
    return call(ufunc, name, subject, inputs, keywords)


def as_numpy(subject: Any, dtype: Any) -> Array:
    """What ``np.asarray(subject, dtype)`` does. Only callers that want the expression itself get an object array.

    SciPy's sparse matrices hand an operation over only to an operand that converts so, and ``np.sum([e, f])`` and
    ``np.mean([e, f])`` add up the objects.
    """
    caller = sys._getframe(2)
    module = caller.f_globals.get("__name__", "")
    reducing = module.startswith("numpy._core.") and caller.f_code.co_name in ("_wrapreduction", "_mean")
    if not (dtype == np.dtype(object) or reducing or module.startswith("scipy.sparse._")):
        raise no_value(subject)
    holder = np.empty((), object)
    holder[()] = subject
    return holder


def no_value(subject: Any) -> ModelError:
    return NoValue(
        f"{subject!r} is an expression, and has no value to make a number or an array of. Join expressions with "
        "mm.stack or mm.concatenate, add a list of them with sum, and write A @ e for A.dot(e). Read a value "
        "from result[e] after solving, or from a Parameter's .value."
    )
