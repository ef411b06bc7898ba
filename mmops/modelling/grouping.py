"""Terms with a tuple of axes, which are merged into one where the first of them was."""

import dataclasses
import math
from typing import Any

import numpy as np

from mmops.arrays import Shape
from mmops.modelling.nodes import Node
from mmops.modelling.terms import Objective, Term


class Grouping:
    """An argument of the ``original`` shape is transposed by ``order``, and reshaped to ``shape``."""

    def __init__(self, original: Shape, axes: Shape) -> None:
        self.axes, self.original, self.axis = axes, original, min(axes, default=0)
        rest = [k for k in range(len(original)) if k not in axes]
        before, after = rest[: self.axis], rest[self.axis :]
        self.order, length = (*before, *axes, *after), math.prod(original[k] for k in axes)
        self.shape = (*(original[k] for k in before), length, *(original[k] for k in after))

    def term(self, penalty: Any, merged: Node, weights: Any) -> Objective:
        fields = {name: self._per_group(value) for name, value in penalty._fields().items()}
        return Term.declare(dataclasses.replace(penalty, **fields), merged, self.axis, self._per_group(weights))

    def _per_group(self, value: Any) -> Any:
        """Drop the axes that ``keepdims`` would leave in an array."""
        shape = np.shape(value) if isinstance(value, list) else getattr(value, "shape", ())
        if not self.axes or len(shape) != len(self.original) or any(shape[k] != 1 for k in self.axes):
            return value
        return np.squeeze(value, self.axes)
