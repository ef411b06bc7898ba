"""What every penalty shares, and the registry."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, dataclass_transform

import numpy as np

from mmops.arrays import Array, Shape, Weights, as_array, current, flat_over
from mmops.errors import ModelError

P = TypeVar("P", bound="Penalty")
# The axis or axes along which entries form a group.
Axes: TypeAlias = int | tuple[int, ...] | None

_REGISTRY: dict[str, type["Penalty"]] = {}


@dataclass(frozen=True)
class Layout:
    """How a penalty meets one flat argument.

    ``axis`` is None or a nonnegative axis of ``shape`` along which entries form groups. ``weights`` is
    None or flat and nonnegative, with one entry per group, in the argument's real dtype. An entry
    of weight zero adds nothing, whatever the penalty's data holds there.
    """

    shape: Shape
    dtype: np.dtype[Any]
    axis: int | None = None
    weight: float = 1.0
    weights: Array | None = None
    compiled: bool = False


class Penalty:
    """A function of an array. Calling it on an expression gives a term.

    A field may hold a number, an array that broadcasts to the argument, or a parameter.
    """

    registered_name: ClassVar[str]
    # The methods that define the function. What a class says of it may not hold once a subclass overrides one.
    _definitions: ClassVar[tuple[str, ...]] = ()

    def __call__(self, expression: Any, *, axis: Axes = None, weights: Any = None) -> Any:
        if "registered_name" not in vars(type(self)):
            raise ModelError(f'{type(self).__name__} is not registered; put @mm.register("a_name") above the class.')
        if hasattr(expression, "_terms"):
            raise ModelError(f"Penalties do not nest: {self.registered_name} takes an expression, not {expression!r}.")
        if isinstance(expression, list | tuple) and any(hasattr(part, "_penalise") for part in expression):
            expression = np.stack(expression)
        if not hasattr(expression, "_penalise"):
            raise ModelError(
                f"{self.registered_name} needs an expression in at least one variable, but was given "
                f"a constant of type {type(expression).__name__}. Declare the unknown with mm.Variable."
            )
        return expression._penalise(self, axis, weights)

    def validate(self) -> None:
        """Raise `ModelError` if a field has a value that makes no sense. Fields hold no parameters here."""

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    def _resolved(self) -> Self:
        """A validated copy in which each parameter is replaced by its present value."""
        values = {name: current(value) for name, value in self._fields().items()}
        resolved: Self = dataclasses.replace(self, **values)  # type: ignore[type-var]
        resolved.validate()
        return resolved

    def _admit(self, layout: Layout) -> None:
        """Raise `ModelError` if the resolved penalty cannot take such an argument. Cheap: runs on declaration."""


def owner_of(penalty: Penalty, name: str) -> type | None:
    """The class from which the penalty gets the attribute ``name``."""
    return next((base for base in type(penalty).__mro__ if name in vars(base)), None)


def is_current(penalty: Penalty, name: str) -> bool:
    """Whether the penalty has ``name``, and no subclass has redefined the function that it was stated for."""
    cls, owner = type(penalty), owner_of(penalty, name)
    if name in vars(penalty) or owner is None:
        return name in vars(penalty)
    root = next(base for base in cls.__mro__ if "_definitions" in vars(base))
    stated_for = {method: getattr(owner, method, None) for method in cls._definitions}
    # A mixin or an abstract class defines no function of its own, and speaks for its subclasses.
    if all(method is None or method is getattr(root, key) for key, method in stated_for.items()):
        return True
    return all(method is getattr(cls, key) or key in vars(penalty) for key, method in stated_for.items())


def optional_method(penalty: Penalty, name: str) -> Callable[..., Any] | None:
    """The penalty's method of that name, if it has one that `is_current`. A field of that name is no method."""
    method = getattr(penalty, name, None)
    return method if callable(method) and name not in vars(penalty) and is_current(penalty, name) else None


def real_entries(values: Any, shape: Shape, what: str) -> Weights:
    """What an optional method returned, as one float or a flat array of doubles."""
    array = as_array(values, f"The result of {what}")
    if array.dtype.kind == "c" or np.isnan(array).any():
        raise ModelError(f"The result of {what} must be real, with no NaN.")
    flat = flat_over(array, shape, f"The result of {what}")
    return flat.astype(float) if flat.ndim else float(flat)


def pair_of(ends: Any, shape: Shape, what: str) -> tuple[Weights, Weights]:
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise ModelError(f"{what} must return the pair (lower, upper).")
    return real_entries(ends[0], shape, what), real_entries(ends[1], shape, what)


def interval_of(ends: Any, shape: Shape, what: str) -> tuple[Weights, Weights]:
    lower, upper = pair_of(ends, shape, what)
    if np.any(lower > upper):
        raise ModelError(f"{what} returned a lower bound above its upper bound.")
    return lower, upper


@dataclass_transform(frozen_default=True)
def register(name: str) -> Callable[[type[P]], type[P]]:
    """Make a penalty class a frozen dataclass and list it under ``name``.

    Examples
    --------
    >>> import sympy, mmops as mm
    >>> @mm.register("arctan")
    ... class Arctan(mm.SmoothPenalty):
    ...     scale: float = 1.0
    ...
    ...     def formula(self, t):
    ...         return sympy.atan((t / self.scale) ** 2)
    >>> term = Arctan(scale=0.1)(mm.Variable(4))
    """
    if not isinstance(name, str) or not name:
        raise ModelError('register takes the penalty\'s name: write @mm.register("a_name").')

    def decorate(cls: type[P]) -> type[P]:
        if not (isinstance(cls, type) and issubclass(cls, Penalty)):
            raise ModelError(f"{name!r} must be a subclass of mm.SmoothPenalty or mm.ProxPenalty.")
        # Running a script or a notebook cell again defines the same class anew, which is no clash.
        taken = _REGISTRY.get(name)
        if taken and (taken.__module__, taken.__qualname__) != (cls.__module__, cls.__qualname__):
            raise ModelError(f"The name {name!r} already belongs to {taken.__module__}.{taken.__qualname__}.")
        cls.registered_name = name
        _REGISTRY[name] = made = dataclass(frozen=True)(cls)
        return made

    return decorate


def registry() -> dict[str, type[Penalty]]:
    return dict(_REGISTRY)
