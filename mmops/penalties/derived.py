"""Prox evaluators made from others: behind an operator with orthonormal rows, or side by side."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from mmops.arrays import Array, Weights, as_real
from mmops.evidence import Fact
from mmops.kernels.coordinates import Scalar
from mmops.operators.base import LinearMap
from mmops.penalties.dual_domains import pairing, rounding
from mmops.penalties.evaluators import Face, ProxEvaluator, all_hold, common_scale, sum_of_conjugates
from mmops.penalties.scalar_forms import ZERO_FORM, ScalarForm


def settled_value(function: ProxEvaluator, t: Array, slack: float) -> float:
    """R(t), or R at a point within ``slack`` of ``t`` that is feasible or sparser, if there is one.

    An operator's rounding must not turn an exact zero into a nonzero, or a point on a constraint's
    edge into one outside it.
    """
    value = function.value(t)
    if value == 0 or slack == 0 or (np.isfinite(value) and function.convex and function.convex.value):
        return value
    nearby = t.copy()
    if np.isfinite(value):
        settled = function.prox(t, max(slack**2 / abs(value), float(np.finfo(t.dtype).tiny) * 1e4), nearby)
        slack *= 2  # The threshold of that prox is √2 times the slack for each entry that it moves.
    else:
        function.project(nearby)
        settled = function.value(nearby)
    return settled if np.linalg.norm(nearby - t) <= slack else value


def rounding_slack(t: Array, offset: Array | None) -> float:
    size = np.linalg.norm(t) + (0 if offset is None else np.linalg.norm(np.broadcast_to(offset, t.shape)))
    return float(64 * np.finfo(t.dtype).eps * size)


class Rotated(ProxEvaluator):
    """R(U x + b) where U Uᴴ = c I. Its prox is exact in a uniform metric."""

    entrywise = False
    lower, upper = -np.inf, np.inf

    def __init__(self, inner: ProxEvaluator, linear: LinearMap, offset: Array | None, scale: Fact[float]) -> None:
        self.inner, self.linear, self.offset = inner, linear, offset
        self.scale, self.evidence = scale.value, scale.evidence
        self.convex, self.constrains, self.compiled = inner.convex, inner.constrains, inner.compiled
        self.coercive = inner.coercive and linear.gram_scale() is not None
        self.degree = inner.degree if offset is None else None
        self.nonnegative = inner.nonnegative if inner.nonnegative and inner.nonnegative.value else None
        self.conjugate_evidence = min(inner.conjugate_evidence, scale.evidence)
        self.cost = inner.cost + 2 * linear.cost

    def describe(self) -> str:
        return f"{self.inner.describe()} through {self.linear.describe()}, whose rows are orthogonal"

    def value(self, x: Array) -> float:
        t = self._argument(x)
        # Rounding follows the size of x, most of which may lie outside the rows' span.
        slack = rounding_slack(t, self.offset) + rounding_slack(x, None) * self.scale**0.5
        return settled_value(self.inner, t, slack)

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        t = self._argument(v)
        moved = np.empty_like(t)
        value = self.inner.prox(t, float(np.max(step)) * self.scale, moved)
        self._pull_back(v, t, moved, out)
        return value

    def conform(self, metric: Weights) -> Weights:
        return float(np.max(metric))

    def project(self, x: Array) -> None:
        # A second pass removes the rounding left by a start far outside.
        for _ in range(2):
            if not np.isfinite(self.value(x)):
                t = self._argument(x)
                moved = t.copy()
                self.inner.project(moved)
                self._pull_back(x, t, moved, x)

    def conjugate(self, u: Array) -> float | None:
        """R*(y) − Re⟨y, b⟩ if u = Uᴴy, and infinite if there is no such y."""
        y = self._inner_dual(u, 4 * rounding(u))
        if (value := self.inner.conjugate(y)) is None:
            return None
        return value - pairing(y, 0.0 if self.offset is None else self.offset) if self._spans(u) else np.inf

    def dual_scale(self, u: Array) -> float:
        y = self._inner_dual(u, rounding(u))
        return self.inner.dual_scale(y) if self._spans(u) or self.inner.conjugate(y) is None else 0.0

    def project_dual(self, u: Array) -> None:
        if self.conjugate(u) == np.inf:
            y = self.linear.forward(u) / self.scale
            self.inner.project_dual(y)
            self.linear.apply_adjoint(y, u, False)

    def _inner_dual(self, u: Array, margin: float) -> Array:
        """U u / c. Entries that the operator's rounding may have put outside the domain of R* are put back."""
        y = self.linear.forward(u) / self.scale
        nearest = y.copy()
        self.inner.project_dual(nearest)
        np.copyto(y, nearest, where=np.abs(nearest - y) <= margin * np.abs(y).max(initial=0.0))
        return y

    def _spans(self, u: Array) -> bool:
        if self.linear.gram_scale() is not None:
            return True
        outside = self.linear.adjoint(self.linear.forward(u)) / self.scale - u
        return bool(np.linalg.norm(outside) <= 4 * rounding(u) * np.linalg.norm(u))

    def _argument(self, x: Array) -> Array:
        t = self.linear.forward(x)
        if self.offset is not None:
            t += self.offset
        return t

    def _pull_back(self, v: Array, t: Array, moved: Array, out: Array) -> None:
        square = self.linear.gram_scale() is not None
        if square and self.offset is not None:
            moved -= self.offset
        elif not square:
            moved -= t
            out[...] = v
        if self.scale != 1:
            moved /= self.scale
        self.linear.apply_adjoint(moved, out, not square)


@dataclasses.dataclass(frozen=True)
class Segment:
    """A function of consecutive entries. ``real`` marks a real variable that sits in a complex block."""

    entries: slice
    function: ProxEvaluator
    real: bool = False

    def of(self, x: Array) -> Array:
        return np.ascontiguousarray(x[self.entries].real) if self.real else x[self.entries]


class Stacked(ProxEvaluator):
    """A sum of functions of disjoint segments of one array."""

    def __init__(self, segments: Sequence[Segment], size: int) -> None:
        self.segments, self.size = segments, size
        functions = [segment.function for segment in segments]
        self.convex = all_hold(function.convex for function in functions)
        self.nonnegative = all_hold(function.nonnegative for function in functions)
        self.conjugate_evidence = min(function.conjugate_evidence for function in functions)
        self.entrywise = all(function.entrywise for function in functions)
        self.constrains = any(function.constrains for function in functions)
        self.is_box = all(segment.function.is_box and not segment.real for segment in segments)
        self.compiled = any(function.compiled for function in functions)
        self.cost = sum(function.cost for function in functions)
        self.coercive, self.degree = False, None
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        for segment in segments:
            self.lower[segment.entries], self.upper[segment.entries] = segment.function.lower, segment.function.upper

    def describe(self) -> str:
        return "; ".join(dict.fromkeys(segment.function.describe() for segment in self.segments))

    def value(self, x: Array) -> float:
        return sum(segment.function.value(segment.of(x)) for segment in self.segments)

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        if out is not v:
            out[...] = v
        total = 0.0
        for segment in self.segments:
            part = segment.of(out)
            total += segment.function.prox(part, step[segment.entries] if isinstance(step, np.ndarray) else step, part)
            if segment.real:
                out[segment.entries] = part
        return total

    def conform(self, metric: Weights) -> Weights:
        if not isinstance(metric, np.ndarray):
            return metric
        metric = metric.copy()
        for segment in self.segments:
            metric[segment.entries] = segment.function.conform(metric[segment.entries])
        return metric

    def project(self, x: Array) -> None:
        for segment in self.segments:
            part = segment.of(x)
            segment.function.project(part)
            x[segment.entries] = part

    def face(self, x: Array) -> Face | None:
        like = as_real(x)
        width = like.size // x.size
        bounds = np.full_like(like, -np.inf), np.full_like(like, np.inf)
        whole = Face(np.ones(like.size, bool), *bounds, np.zeros_like(like), np.zeros_like(like))
        for segment in self.segments:
            face = None if segment.real else segment.function.face(segment.of(x))
            if face is None:
                return None
            entries = slice(width * segment.entries.start, width * segment.entries.stop)
            for field in dataclasses.fields(Face):
                getattr(whole, field.name)[entries] = getattr(face, field.name)
        return whole

    def conjugate(self, u: Array) -> float | None:
        value = sum_of_conjugates((segment.function, segment.of(u)) for segment in self.segments)
        return np.inf if value is not None and u[self._uncovered].any() else value

    def dual_scale(self, u: Array) -> float:
        if not (self.convex and self.convex.value):
            return 1.0
        return 0.0 if u[self._uncovered].any() else common_scale([(s.function, s.of(u)) for s in self.segments])

    def project_dual(self, u: Array) -> None:
        if not (self.convex and self.convex.value):
            return
        u[self._uncovered] = 0
        for segment in self.segments:
            part = segment.of(u)
            segment.function.project_dual(part)
            (u.real if segment.real else u)[segment.entries] = part

    def dual_bounds(self) -> tuple[Weights, Weights] | None:
        lower, upper = np.zeros(self.size), np.zeros(self.size)
        for segment in self.segments:
            if segment.real or (bounds := segment.function.dual_bounds()) is None:
                return None
            lower[segment.entries], upper[segment.entries] = bounds
        return lower, upper

    @functools.cached_property
    def _uncovered(self) -> Array:
        """The entries in no segment. The function ignores them, so its conjugate is finite only if they are zero."""
        mask = np.ones(self.size, bool)
        for segment in self.segments:
            mask[segment.entries] = False
        return np.flatnonzero(mask)

    def scalar_form(self) -> ScalarForm | None:
        whole = ZERO_FORM
        for segment in self.segments:
            if segment.real or (form := segment.function.scalar_form()) is None:
                return None
            whole = form.on_entries(segment.entries, self.size, whole)
        return whole


def scalar_kernel(function: ProxEvaluator | None) -> tuple[Scalar, tuple[object, ...]] | None:
    """The source and coefficients of the prox for the coordinate loops, or None if it has no scalar form.

    None for ``function`` stands for no nonsmooth term.
    """
    form = ZERO_FORM if function is None else function.scalar_form()
    if form is None:
        return None
    prox, value = form.prox.format(v="v", step="step", j="j"), form.value.format(x="z", j="j")
    return Scalar(prox, value, form.names, form.helpers), form.arguments
