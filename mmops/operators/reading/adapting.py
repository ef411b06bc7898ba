"""Recognise the operators that need an adapter. The adapters load pylops, so they are imported only for those."""

import sys
import weakref
from typing import Any

from mmops.errors import ModelError
from mmops.foreign import loaded_classes

_ADAPTERS = (
    ("sigpy.linop", ("Linop",), "SigPyAdapter"),
    ("scico.linop", ("LinearOperator",), "ScicoAdapter"),
)
# One adapter for each source, by its identity, so that an operator that is used twice is analysed once.
_MADE: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()


def adapted(value: Any) -> Any:
    """An operator of one of these libraries as a pylops operator, and anything else as it is."""
    for module, names, adapter in _ADAPTERS:
        if module in sys.modules and isinstance(value, loaded_classes(module, *names)):
            if (made := _MADE.get(id(value))) is None:
                from mmops.operators.reading import adapters

                made = _MADE[id(value)] = getattr(adapters, adapter)(value)
            return made
    if "scico.operator" in sys.modules and isinstance(value, loaded_classes("scico.operator", "Operator")):
        raise ModelError(f"SCICO's {type(value).__name__} is not linear; write mm.Nonlinear.from_jax(operator)(e).")
    return value


def is_adapter(value: Any) -> bool:
    return isinstance(value, loaded_classes("mmops.operators.reading.adapters", "Adapter"))
