"""A smooth term at the current point, with the time and the failures of its code accounted to it."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from mmops.arrays import Array, Weights
from mmops.errors import Breakdown
from mmops.kernels.fused import add_scaled
from mmops.modelling.model import SmoothTerm
from mmops.modelling.symbols import Variable
from mmops.operators.reading.opaque import OperatorFailure

T = TypeVar("T")
# Time spent, by term label and by "operator" or "penalty".
Seconds: TypeAlias = defaultdict[tuple[str, str], float]


def accounted(seconds: Seconds, label: str, activity: str, call: Callable[..., T], *arguments: Any) -> T:
    """Call a term's operator or penalty. What the user's code raises becomes a `Breakdown` that names the term."""
    began = time.perf_counter()
    try:
        result = call(*arguments)
    except OperatorFailure as failure:
        raise Breakdown(f"{label}: {failure}") from failure
    except Exception as error:
        if activity == "operator":
            raise
        raise Breakdown(f"{label} raised {type(error).__name__}: {error}") from error
    seconds[label, activity] += time.perf_counter() - began
    return result


class TermState:
    """Φ(t) with t = L x + b. The argument t, the value and the gradient are computed when they are next read."""

    def __init__(self, term: SmoothTerm, values: dict[Variable, Array], seconds: Seconds) -> None:
        self.term, self.function, self.traits = term, term.function, term.function.traits
        self._values, self._seconds = values, seconds
        self._argument: Array | None = None
        self._buffer: Array | None = None
        self.forget()

    def forget(self, value: float | None = None) -> None:
        """Drop all that was computed, except the value if the caller knows it."""
        self.has_argument, self._has_gradient, self._value = False, False, value

    @property
    def argument(self) -> Array:
        if self._argument is None or not self.has_argument:
            evaluate = self.term.form.evaluate
            self._argument = accounted(
                self._seconds, self.term.label, "operator", evaluate, self._values, self._argument
            )
            self._clip_to_domain(self._argument)
            self.has_argument = True
        return self._argument

    @property
    def value(self) -> float:
        if self._value is None:
            self._value = self._defined(self._call(self.function.value, self.argument))
        return self._value

    @property
    def gradient(self) -> Array:
        if not self._has_gradient:
            self._value, self._has_gradient = self._call(self.function.gradient, self.argument, self.scratch()), True
            self._value = self._defined(self._value)
        assert self._buffer is not None
        return self._buffer

    def adopt(self, argument: Array) -> None:
        """Take a copy of an argument that is known already."""
        self.forget()
        if self._argument is None:
            self._argument = np.empty_like(argument)
        self._argument[...], self.has_argument = argument, True

    def scratch(self) -> Array:
        """Lend out the gradient's buffer, which keeps the arrays in use few enough to stay in cache."""
        if self._buffer is None:
            self._buffer = np.empty(self.term.form.size, self.term.form.dtype)
        self._has_gradient = False
        return self._buffer

    def curvature(self, majorant_weight: float = 1.0) -> Weights:
        """W: a mean of the majorant's diagonal curvature and the local Hessian's."""
        return self._call(self.function.curvature, self.argument, majorant_weight)

    def along(self, images: Sequence[Array], steps: Array, majorant_weight: float) -> tuple[Array, Array]:
        """The gradient and curvature of u ↦ Φ(t + Σ uᵢ imagesᵢ) at u = ``steps``."""
        return self._call(self.function.along, self.argument, images, steps, majorant_weight)

    def advance(self, images: Sequence[Array], steps: Array, move: Array) -> None:
        """In one pass: ``move = Σ stepsᵢ imagesᵢ``, ``t += move``, and the value and gradient there."""
        self._value = self._call(self.function.advance, self.argument, images, steps, move, self.scratch())
        self._has_gradient = True

    def shift(self, share: float, image: Array, compiled: bool) -> None:
        """``t += share * image``."""
        add_scaled(self.argument, self.argument, share, image, compiled)
        self._clip_to_domain(self.argument, image if share > 0 else None)
        self._value, self._has_gradient = None, False

    def value_at(self, image: Array, compiled: bool) -> float:
        """Φ(t + image)."""
        add_scaled(work := self.scratch(), self.argument, 1.0, image, compiled)
        return self._call(self.function.value, work)

    def gradient_at(self, share: float, image: Array, work: Array, compiled: bool) -> float:
        """Φ at ``work = t + share * image``, with its gradient left in `scratch`."""
        add_scaled(work, self.argument, share, image, compiled)
        self._clip_to_domain(work)
        return self._call(self.function.gradient, work, self.scratch())

    def _defined(self, value: float) -> float:
        """Infinity outside the domain of a nonlinear argument. A bounded penalty could hide its NaN."""
        if self.term.form.nonlinear and (math.isnan(value) or not np.isfinite(self.argument).all()):
            return math.inf
        return value

    def _clip_to_domain(self, t: Array, move: Array | None = None) -> None:
        """Put on the edge of the domain the entries that only rounding has left below it, or after a ``move`` above it.

        A move that truly ends on the edge could otherwise seem to have a finite value.
        """
        if (edge := self.traits.domain_floor) == -math.inf:
            return
        least = t.min()
        rounding = np.finfo(t.dtype).eps * max(t.max(), -least)
        if least < edge:
            t[(t < edge) & (t >= edge - (1e3 * rounding if self.function.floor is None else np.inf))] = edge
        if move is not None and least < edge + 64 * rounding:
            t[(t >= edge) & (t - edge < np.minimum(64 * rounding, -1e-3 * move))] = edge

    def _call(self, method: Callable[..., T], *arguments: Any) -> T:
        return accounted(self._seconds, self.term.label, "penalty", method, *arguments)
