"""Account for the time, and the failures, of each term's penalty."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

from mmops.arrays import Array, Weights
from mmops.errors import Breakdown
from mmops.penalties.evaluators import SmoothEvaluator

T = TypeVar("T")
Seconds: TypeAlias = defaultdict[tuple[str, str], float]


class Timed(SmoothEvaluator):
    def __init__(self, inner: SmoothEvaluator, seconds: Seconds, label: str) -> None:
        self.inner, self.seconds, self.key = inner, seconds, (label, "penalty")
        self.traits, self.floor, self.cost = inner.traits, inner.floor, inner.cost

    def value(self, t: Array) -> float:
        return self._call(self.inner.value, t)

    def gradient(self, t: Array, out: Array) -> float:
        return self._call(self.inner.gradient, t, out)

    def curvature(self, t: Array, blend: float = 1.0) -> Weights:
        return self._call(self.inner.curvature, t, blend)

    def along(self, t: Array, images: Sequence[Array], steps: Array, blend: float) -> tuple[Array, Array]:
        return self._call(self.inner.along, t, images, steps, blend)

    def advance(self, t: Array, images: Sequence[Array], steps: Array, move: Array, gradient: Array) -> float:
        return self._call(self.inner.advance, t, images, steps, move, gradient)

    def hessian(self) -> tuple[Weights, object] | None:
        return self.inner.hessian()

    def _call(self, method: Callable[..., T], *arguments: Any) -> T:
        began = time.perf_counter()
        try:
            result = method(*arguments)
        except Exception as error:
            raise Breakdown(f"{self.key[0]} raised {type(error).__name__}: {error}") from error
        self.seconds[self.key] += time.perf_counter() - began
        return result
