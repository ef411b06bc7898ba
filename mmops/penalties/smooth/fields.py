"""Check a penalty's numeric fields and lay them out with one value for each group of the argument."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from mmops.arrays import Array, Shape, as_array, describe_bad, flat_over, real_dtype
from mmops.errors import ModelError
from mmops.penalties.base import Layout


@functools.cache
def _declared(cls: type) -> list[tuple[str, bool]]:
    return [(field.name, field.type in (int, "int")) for field in dataclasses.fields(cls)]


def name_of(penalty: Any) -> str:
    return str(getattr(penalty, "registered_name", type(penalty).__name__))


def numeric_fields(penalty: Any) -> dict[str, Any]:
    """The fields that become symbols, as doubles or real arrays. A field declared ``int`` is part of the formula."""
    cls: type = type(penalty)
    if not hasattr(cls, "__dataclass_fields__"):
        raise ModelError(f'{type(penalty).__name__} is not registered; put @mm.register("a_name") above the class.')
    found = {}
    for name, whole in _declared(cls):
        value = getattr(penalty, name)
        if isinstance(value, bool | np.bool_ | str | tuple) or (whole and isinstance(value, numbers.Integral)):
            continue
        if isinstance(value, numbers.Number | list) or hasattr(value, "__array__"):
            found[name] = real_field(penalty, name)
    return found


def real_field(penalty: Any, name: str) -> Any:
    value = getattr(penalty, name)
    if isinstance(value, float | int):
        return np.float64(value)
    array = as_array(value, f"{name} of {name_of(penalty)}")
    if array.dtype.kind == "c":
        raise ModelError(f"{name} of {name_of(penalty)} is complex, but it must be real.")
    return np.float64(array.item()) if array.size == 1 else array


def require(penalty: Any, name: str, holds: Callable[[Any], Any], wording: str) -> None:
    """Refuse a field that breaks a rule. NaN in an array passes here: `laid_out` allows it where the weight is zero."""
    value = real_field(penalty, name)
    if isinstance(getattr(penalty, name), tuple | bool):
        # A formula takes these for constants, but a field with such a rule holds numbers.
        object.__setattr__(penalty, name, value)
    if value.ndim == 0:
        if not holds(value):
            raise ModelError(f"{name} of {name_of(penalty)} must be {wording}, but it is {value:g}.")
    elif not (good := holds(value) | np.isnan(value)).all():
        raise ModelError(f"{name} of {name_of(penalty)} must be {wording}, but it holds {value[~good][0]:g}.")


def require_positive(penalty: Any, *names: str) -> None:
    for name in names:
        require(penalty, name, lambda value: (value > 0) & (value < np.inf), "positive and finite")


def require_nonnegative(penalty: Any, name: str) -> None:
    require(penalty, name, lambda value: (value >= 0) & (value < np.inf), "nonnegative and finite")


def require_labels(penalty: Any) -> None:
    require(penalty, "labels", lambda labels: abs(labels) == 1, "−1 or +1 (for labels 0 and 1, pass 2 * labels - 1)")


def over_groups(array: Array, layout: Layout, what: str) -> Array:
    """Flatten a field to one value for each entry, or with ``axis`` for each group."""
    shape: Shape = layout.shape
    if layout.axis is not None:
        kept = (1,) if array.ndim == len(shape) else ()
        shape = (*shape[: layout.axis], *kept, *shape[layout.axis + 1 :])
        what = f"{what}, which takes one value for each group along axis {layout.axis},"
    return flat_over(array, shape, what)


def laid_out(penalty: Any, layout: Layout) -> dict[str, Any]:
    """The numeric fields, flat. NaN at an entry of weight zero is replaced by a value from another entry."""
    fields = numeric_fields(penalty)
    missing: Any = np.False_
    for name, value in fields.items():
        if value.ndim or value != value:
            what = f"{name} of {name_of(penalty)}"
            flat = over_groups(value, layout, what) if value.ndim else value
            bad = np.isnan(flat)
            if bad.any():
                counted = bad if layout.weights is None else bad & (layout.weights > 0)
                if counted.any():
                    raise ModelError(f"{what} {describe_bad(counted)}. Give missing entries a weight of zero.")
                missing = missing | bad
            fields[name] = flat.astype(real_dtype(layout.dtype), copy=False) if value.ndim else flat
    if missing.any():
        present = int(missing.argmin())
        for name, value in fields.items():
            filler = np.nan_to_num(value[present] if value.ndim else value, nan=1.0, posinf=np.inf, neginf=-np.inf)
            fields[name] = np.where(missing, filler, value) if value.ndim else np.float64(filler)
    return fields


def sign_of(value: Any) -> str:
    least = value.min(initial=np.inf) if value.ndim else value
    return "positive" if least > 0 else "nonnegative" if least >= 0 else "real"
