"""Make other libraries' operators and arrays hand arithmetic over to an expression on their right.

These libraries raise on a right operand that they do not know, or take it for an array, where Python expects
``NotImplemented``. docs/libraries.md lists the methods that are wrapped, and a test keeps that list true.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

from mmops.foreign import when_imported

_PRODUCTS = ("__matmul__", "__mul__")
_IN_PLACE = ("__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__")
_LABELLED = ("__add__", "__sub__", "__mul__", "__truediv__", "__pow__", *_IN_PLACE, "__array_ufunc__")
# By module and class, the methods to wrap.
PATCHES: dict[str, dict[str, tuple[str, ...]]] = {
    "pylops": {"LinearOperator": _PRODUCTS},
    "scipy.sparse.linalg": {"LinearOperator": _PRODUCTS},
    "pylops_mpi": {
        "MPILinearOperator": _PRODUCTS,
        "MPIStackedLinearOperator": _PRODUCTS,
        "DistributedArray": ("__add__", "__sub__", "__mul__"),
    },
    "sigpy.linop": {"Linop": ("__call__",)},
    "scico.operator": {"Operator": ("__call__",)},
    "scico.linop": {
        "MatrixOperator": ("__call__", "__mul__"),
        **dict.fromkeys(("LinearOperator", "Diagonal", "ScaledIdentity"), ("__mul__",)),
        **dict.fromkeys(("Convolve", "ConvolveByX", "CircularConvolve"), ("__mul__",)),
    },
    "pandas": {"Series": ("dot", *_IN_PLACE), "DataFrame": ("dot", *_IN_PLACE), "Index": ("__array_ufunc__",)},
    "xarray": {"DataArray": ("dot", *_LABELLED), "Variable": _LABELLED, "Dataset": _LABELLED},
}
# Python tries no reflected method for these, so they call the operand's ``__rmatmul__`` themselves.
_APPLYING = ("dot", "__call__")


def defer_to(*classes: type) -> None:
    """Wrap each method in `PATCHES`, now or when the program imports its library, to defer to these classes.

    Every other operand reaches the original method untouched. Calling it again changes nothing.
    """
    for name in PATCHES:
        when_imported(name, functools.partial(_patch, PATCHES[name], classes))


def _patch(methods: dict[str, tuple[str, ...]], classes: tuple[type, ...], module: ModuleType) -> None:
    for class_name, names in methods.items():
        # Another version of the library may lack a name, and must still import.
        owner = getattr(module, class_name, None)
        for name in names if isinstance(owner, type) else ():
            method = getattr(owner, name, None)
            if callable(method) and not set(classes) <= set(getattr(method, "defers_to", ())):
                setattr(owner, name, _deferring(method, classes, name in _APPLYING))


def _deferring(method: Callable[..., Any], classes: tuple[type, ...], applies: bool) -> Callable[..., Any]:
    @functools.wraps(method)
    def deferring(self: Any, /, *operands: Any, **keywords: Any) -> Any:
        for operand in operands:
            if not isinstance(operand, classes):
                continue
            if not applies:
                return NotImplemented
            if len(operands) == 1 and not keywords and hasattr(operand, "__rmatmul__"):
                return operand.__rmatmul__(self)
        return method(self, *operands, **keywords)

    vars(deferring)["defers_to"] = (*getattr(method, "defers_to", ()), *classes)
    return deferring
