"""The contract of a nonlinear function of arrays, such as an entrywise formula or a user's simulator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array, Shape
from mmops.modelling.notation import Text
from mmops.operators.base import LinearMap

Dtype = np.dtype[Any]
# An argument at one solve: the dtype of one that varies, or the entries of a constant.
Operand = Dtype | Array


class Evaluation(ABC):
    """A function at one point. ``value`` is flat, must not be written to, and is NaN outside the domain."""

    value: Array
    # What the user's code raised here, if anything.
    failure: Exception | None = None

    @abstractmethod
    def derivative(self, number: int) -> LinearMap:
        """The Jacobian in the varying argument with this number."""


class BoundMapping(ABC):
    """A function of its varying arguments, which are flat and have fixed dtypes. ``dtype`` is the value's."""

    dtype: Dtype
    # Each entry of the value depends on the same entry of each argument only.
    entrywise: bool = False
    # The numbers of the varying arguments in which the function is jointly affine.
    linear: frozenset[int] = frozenset()

    @abstractmethod
    def at(self, arguments: Sequence[Array]) -> Evaluation:
        """The evaluation may keep the arrays."""


class Mapping(ABC):
    name: str

    @abstractmethod
    def bound(
        self, shape: Shape, shapes: Sequence[Shape], operands: Sequence[Operand], precision: Dtype
    ) -> BoundMapping:
        """For a value of this ``shape`` and arguments of these ``shapes``."""

    def text(self, arguments: Sequence[Text]) -> Text:
        return Text(f"{self.name}({', '.join(argument.words for argument in arguments)})")

    def constant(self, shape: Shape, arguments: Sequence[Array], precision: Dtype) -> Array:
        """The flat value where no argument varies."""
        shapes = [argument.shape for argument in arguments]
        evaluation = self.bound(shape, shapes, arguments, precision).at(())
        if evaluation.failure is not None:
            raise evaluation.failure
        return evaluation.value
