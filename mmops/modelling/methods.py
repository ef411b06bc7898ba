"""The methods of ``numpy.ndarray`` on expressions. Each is NumPy's function of that name, or is refused as that is."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from mmops.errors import ModelError
from mmops.modelling import dispatch
from mmops.modelling.nodes import Node

# Stands for `Expression`, whose module imports this one.
E = TypeVar("E")
Axes = int | Sequence[int] | None


class NoAttribute(ModelError, AttributeError):
    """Also an ``AttributeError``, so that ``hasattr`` and ``getattr`` work."""


class ArrayMethods(Node, Generic[E]):
    def _by_numpy(self, function: Any, *arguments: Any, **keywords: Any) -> E:
        result: E = function(self, *arguments, **keywords)
        return result

    def ravel(self, order: str = "C") -> E:
        """The same entries, flat."""
        return self.reshape(-1, order=order)  # type: ignore[attr-defined]

    flatten = ravel

    def sum(self, axis: Axes = None, **keywords: Any) -> E:
        """The sum along an axis, or several, or by default all. It takes ``keepdims``."""
        return self._by_numpy(np.sum, axis, **keywords)

    def mean(self, axis: Axes = None, **keywords: Any) -> E:
        """The mean along an axis, or several, or by default all. It takes ``keepdims``."""
        return self._by_numpy(np.mean, axis, **keywords)

    def cumsum(self, axis: int | None = None, **keywords: Any) -> E:
        """The cumulative sum along an axis, or by default of the flattened entries."""
        return self._by_numpy(np.cumsum, axis, **keywords)

    def squeeze(self, axis: Axes = None) -> E:
        """The same entries, without axes of length one."""
        return self._by_numpy(np.squeeze, axis)

    def swapaxes(self, axis1: int, axis2: int) -> E:
        """Two axes interchanged."""
        return self._by_numpy(np.swapaxes, axis1, axis2)

    @property
    def mT(self) -> E:
        """The last two axes interchanged."""
        return self._by_numpy(np.matrix_transpose)

    def take(self, indices: Any, axis: int | None = None, **keywords: Any) -> E:
        """The entries at constant indices, as by ``numpy.take``."""
        return self._by_numpy(np.take, indices, axis, **keywords)

    def compress(self, condition: Any, axis: int | None = None) -> E:
        """The slices at which a constant condition holds."""
        return dispatch.call(np.compress, "compress", self, (condition, self, axis), {})

    def repeat(self, repeats: Any, axis: int | None = None) -> E:
        """Each entry repeated, as by ``numpy.repeat``."""
        return self._by_numpy(np.repeat, repeats, axis)

    def diagonal(self, offset: int = 0, axis1: int = 0, axis2: int = 1) -> E:
        """A diagonal, as by ``numpy.diagonal``."""
        return self._by_numpy(np.diagonal, offset, axis1, axis2)

    def trace(self, offset: int = 0, axis1: int = 0, axis2: int = 1) -> E:
        """The sum of a diagonal."""
        return self._by_numpy(np.trace, offset, axis1, axis2)

    def dot(self, other: Any) -> E:
        """The product that ``numpy.dot`` gives."""
        return self._by_numpy(np.dot, other)

    def conjugate(self) -> E:
        """The complex conjugate."""
        return self._by_numpy(np.conjugate)

    def copy(self, order: str = "C") -> E:
        """The same expression, which never changes."""
        return self._by_numpy(np.positive)

    def __len__(self) -> int:
        if not self.shape:
            raise dispatch.NoValue(f"{self!r} is a single number, and has no length.")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __setitem__(self, key: Any, value: Any) -> None:
        raise dispatch.NoValue(
            f"The expression {self!r} cannot be assigned to. Build a new one with np.where or mm.concatenate, or fix "
            "some entries with the term mm.equal(e[index], values)."
        )

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if not name.startswith("_") and (hasattr(np.ndarray, name) or name == "value"):
                raise NoAttribute(f"An expression has no {name}. {dispatch.advice(name)}")
            raise AttributeError(f"An expression has no attribute {name!r}.")
