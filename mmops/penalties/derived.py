"""Prox evaluators made from others: behind an operator with orthonormal rows, or side by side."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from mmops.arrays import Array, Weights, as_real
from mmops.evidence import Fact
from mmops.kernels.coordinates import Scalar
from mmops.operators.base import LinearMap
from mmops.penalties.evaluators import Face, ProxEvaluator, ScalarForm


def settled_value(function: ProxEvaluator, t: Array, slack: float) -> float:
    """The value at ``t``, an operator's output, forgiving a distance of up to ``slack``.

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
        facts = [function.convex for function in functions if function.convex is not None]
        known = len(facts) == len(functions)
        self.convex = Fact(all(f.value for f in facts), min(f.evidence for f in facts)) if known else None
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

    def scalar_form(self) -> ScalarForm | None:
        whole = _NO_PROX
        for number, segment in enumerate(self.segments):
            if segment.real or (form := segment.function.scalar_form()) is None:
                return None
            slots = {"v": "{v}", "step": "{step}", "x": "{x}", "j": "({j} - r_first)"}
            texts = (form.prox.format(**slots), form.value.format(**slots), "r_first <= {j} < r_last")
            # Each segment's coefficients get names of their own.
            prox, value, inside, *names = (
                re.sub(r"\br_", f"r_{number}_", text) for text in (*texts, *form.names, "r_first", "r_last")
            )
            whole = ScalarForm(
                f"({prox} if {inside} else {whole.prox})",
                whole.value if form.value == _NO_PROX.value else f"({value} if {inside} else {whole.value})",
                (*whole.names, *names),
                (*whole.arguments, *form.arguments, segment.entries.start, segment.entries.stop),
                tuple(dict.fromkeys(whole.helpers + form.helpers)),
            )
        return whole


_NO_PROX = ScalarForm("{v}", "0.0", (), (), ())


def scalar_kernel(function: ProxEvaluator | None) -> tuple[Scalar, tuple[object, ...]] | None:
    """The source and coefficients of the prox for the coordinate loops, or None if it has no scalar form.

    None for ``function`` stands for no nonsmooth term.
    """
    form = _NO_PROX if function is None else function.scalar_form()
    if form is None:
        return None
    prox, value = form.prox.format(v="v", step="step", j="j"), form.value.format(x="z", j="j")
    return Scalar(prox, value, form.names, form.helpers), form.arguments
