"""Cumulative sums along one axis."""

import math

import numpy as np
from numpy.typing import DTypeLike

from mmops.arrays import Array, Shape, Weights, is_complex, real_dtype
from mmops.evidence import Fact
from mmops.operators.base import LinearMap
from mmops.operators.primitives.numerics import rounding, store


class RunningSum(LinearMap):
    """``numpy.cumsum``. On n entries its singular values are 1 / (2 sin((2k − 1) π / (4n + 2)))."""

    def __init__(self, shape: Shape, axis: int, dtype: DTypeLike) -> None:
        super().__init__(math.prod(shape), math.prod(shape), dtype, dtype)
        self.shape, self.axis = shape, axis

    def _summed(self, x: Array, reverse: bool) -> Array:
        axes = (self.axis,) * reverse
        sums = np.cumsum(np.flip(x.reshape(self.shape), axes), self.axis, np.result_type(x, float))
        return np.flip(sums, axes).ravel()

    def apply(self, x: Array, out: Array, add: bool) -> None:
        store(self._summed(x, False), out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        store(self._summed(y, True), out, add)

    def describe(self) -> str:
        return "cumulative sum"

    @property
    def cost(self) -> float:
        return 6000 + 4.0 * self.rows

    def norm(self) -> Fact[float]:
        return Fact((1 + rounding(self.input_dtype)) / (2 * math.sin(math.pi / (4 * self.shape[self.axis] + 2))))

    def least_gain(self) -> Fact[float]:
        return Fact(0.5)

    def nonnegative(self) -> Fact[bool] | None:
        return None if is_complex(self.input_dtype) else Fact(True)

    def magnitude(self) -> Fact[LinearMap]:
        return Fact(RunningSum(self.shape, self.axis, real_dtype(self.input_dtype)))

    def gram_diagonal(self, weights: Weights) -> Weights:
        return self._summed(np.full(self.rows, weights), True).astype(real_dtype(self.input_dtype))
