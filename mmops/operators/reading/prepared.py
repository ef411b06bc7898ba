"""Operators that mmops itself puts into expressions."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Shape, positions
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.operators.primitives.running_sum import RunningSum


class Prepared(ABC):
    """An internal operator. It lowers itself, and is exempt from the checks on users' operators."""

    @abstractmethod
    def lowered(self, dtype: np.dtype[Any], compiled: bool) -> LinearMap: ...


@dataclass(frozen=True)
class Summation(Prepared):
    """The sum over the axes that have length one in ``kept``."""

    shape: Shape
    kept: Shape

    def lowered(self, dtype: np.dtype[Any], compiled: bool) -> LinearMap:
        return build.scatter(np.broadcast_to(positions(self.kept), self.shape), math.prod(self.kept), dtype)


@dataclass(frozen=True)
class CumulativeSum(Prepared):
    shape: Shape
    axis: int

    def lowered(self, dtype: np.dtype[Any], compiled: bool) -> LinearMap:
        return RunningSum(self.shape, self.axis, dtype)


@dataclass(frozen=True)
class HighDifference(Prepared):
    """Forward differences of any ``degree``, with zeros in the last places."""

    shape: Shape
    axis: int
    degree: int

    def lowered(self, dtype: np.dtype[Any], compiled: bool) -> LinearMap:
        from mmops.operators.primitives.derivative import forward_difference

        return forward_difference(self.shape, self.axis, self.degree, dtype, compiled)


@dataclass(frozen=True)
class WaveletTransform(Prepared):
    shape: Shape
    axes: Shape
    name: str
    level: int

    def lowered(self, dtype: np.dtype[Any], compiled: bool) -> LinearMap:
        from mmops.operators.primitives.wavelet import Wavelet

        return Wavelet(self.shape, self.axes, self.name, self.level, dtype, compiled, orthogonal=True)
