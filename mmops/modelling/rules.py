"""The bilinear products. With one factor held at a value, each is a linear map of the other."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array, Shape, flat_over, is_complex
from mmops.errors import ModelError
from mmops.modelling import notation
from mmops.modelling.notation import Text
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.operators.primitives.convolution import convolution
from mmops.operators.primitives.kernel_convolution import kernel_convolution
from mmops.operators.primitives.matrix import matrix

Dtype = np.dtype[Any]


class Rule(ABC):
    """A bilinear product. A fixed factor is passed in its own shape; the resulting maps act on flat arrays."""

    shape: Shape
    # What a constant array is called as a factor of this product.
    noun = "data"
    operators: tuple[Any, ...] = ()
    # Nonnegative factors give a nonnegative product.
    keeps_sign = True
    # Applying the product gives a complex array even when both factors are real.
    makes_complex = False

    @abstractmethod
    def of_left(self, right: Array, dtype: Dtype, compiled: bool) -> LinearMap:
        """The product as a map of its left factor, which has this dtype."""

    @abstractmethod
    def of_right(self, left: Array, dtype: Dtype, compiled: bool) -> LinearMap:
        """The product as a map of its right factor, which has this dtype."""

    def text(self, left: Text, right: Text, left_axes: int) -> Text:
        return notation.product(left, "*", right, associates=left_axes == 0)

    def lowered(self, lower: Callable[[Any], LinearMap]) -> "Rule":
        """The rule with any operators that it holds lowered for its right factor."""
        return self


class Elementwise(Rule):
    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    def of_left(self, right: Array, dtype: Dtype, compiled: bool) -> LinearMap:
        factor = flat_over(right, self.shape, "A factor")
        return build.diagonal(factor if factor.ndim else factor.item(), math.prod(self.shape), dtype)

    def of_right(self, left: Array, dtype: Dtype, compiled: bool) -> LinearMap:
        return self.of_left(left, dtype, compiled)


class MatrixProduct(Rule):
    """``numpy.matmul``, where at most one side is a stack of matrices."""

    noun = "matrix"

    def __init__(self, left: Shape, right: Shape) -> None:
        if not left or not right or left[-1] != right[max(len(right) - 2, 0)]:
            raise ModelError(f"Cannot multiply matrices of shapes {left} and {right}: the inner sizes must match.")
        if len(left) > 2 and len(right) > 2:
            raise ModelError(f"Only one side of @ may have more than two axes, but the shapes are {left} and {right}.")
        self.rows, self.inner = math.prod(left[:-1]), left[-1]
        self.stack, self.columns = math.prod(right[:-2]), right[-1] if len(right) > 1 else 1
        self.shape = (*right[:-2], *left[:-1], *right[-1:][: len(right) - 1])

    def of_left(self, right: Array, dtype: Dtype, compiled: bool) -> LinearMap:
        layers = right.reshape(self.stack, self.inner, self.columns)
        return build.vstack([matrix(layer.T, dtype, compiled, before=self.rows) for layer in layers])

    def of_right(self, left: Array, dtype: Dtype, compiled: bool) -> LinearMap:
        return matrix(left.reshape(self.rows, self.inner), dtype, compiled, before=self.stack, after=self.columns)

    def text(self, left: Text, right: Text, left_axes: int) -> Text:
        return notation.product(left, "@", right, associates=left_axes == 2)


class Convolution(Rule):
    """The left factor is the kernel and the right one the signal."""

    noun = "array"

    def __init__(self, kernel: Shape, signal: Shape, boundary: str) -> None:
        if boundary not in ("zero", "periodic"):
            raise ModelError(f'The boundary of a convolution is "zero" or "periodic", not {boundary!r}.')
        if len(kernel) != len(signal) or not signal or 0 in kernel:
            raise ModelError(
                f"convolve needs a kernel with as many axes as the signal, but their shapes are {kernel} and "
                f"{signal}. Give the kernel an axis of length one where it should not act."
            )
        self.kernel_shape, self.shape, self.boundary = kernel, signal, boundary

    def of_left(self, right: Array, dtype: Dtype, compiled: bool) -> LinearMap:
        return kernel_convolution(right, self.kernel_shape, self.boundary, dtype, compiled)

    def of_right(self, left: Array, dtype: Dtype, compiled: bool) -> LinearMap:
        return convolution(self.shape, left, self.boundary, dtype, compiled)

    def text(self, left: Text, right: Text, left_axes: int) -> Text:
        return Text(f"convolve({left.words}, {right.words})")


class Combination(Rule):
    """(Σ uᵢ Aᵢ) z, with the coefficients u on the left."""

    def __init__(self, operators: Sequence[Any], shape: Shape) -> None:
        self.operators, self.shape = tuple(operators), shape

    def text(self, left: Text, right: Text, left_axes: int) -> Text:
        return notation.product(Text(f"combine({left.words}, …)"), "@", right, associates=True)

    def lowered(self, lower: Callable[[Any], LinearMap]) -> "Combination":
        rule = Combination([lower(operator) for operator in self.operators], self.shape)
        rule.keeps_sign = all(part.nonnegative() for part in rule.operators)
        rule.makes_complex = any(is_complex(part.output_dtype) for part in rule.operators)
        return rule

    def of_left(self, right: Array, dtype: Dtype, compiled: bool) -> LinearMap:
        return matrix(np.array([part.forward(right.ravel()) for part in self.operators]).T, dtype, compiled)

    def of_right(self, left: Array, dtype: Dtype, compiled: bool) -> LinearMap:
        return build.add([build.scaled(part, u) for part, u in zip(self.operators, left.ravel().tolist(), strict=True)])
