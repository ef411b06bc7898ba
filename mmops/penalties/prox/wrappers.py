"""Evaluators made from another: with a scaled and shifted argument, or within a box."""

from typing import Any

import numpy as np

from mmops.arrays import Array, Weights, as_real, real_dtype
from mmops.penalties.dual_domains import DualDomain, Intervals, largest_scale, pairing, rounding
from mmops.penalties.evaluators import Face
from mmops.penalties.prox.coupled import Coupled
from mmops.penalties.prox.profiles import Values
from mmops.penalties.prox.rounding import pull_back, within_rounding
from mmops.penalties.prox.sets import Ball, Sparse
from mmops.penalties.prox.table import Table, compact, every, some, take, varies
from mmops.penalties.scalar_forms import ScalarForm


class Wrapper(Coupled):
    def __init__(self, inner: Coupled) -> None:
        self.inner = inner
        self.convex, self.coercive, self.entrywise = inner.convex, inner.coercive, inner.entrywise
        self.constrains, self.indicator, self.compatible = inner.constrains, inner.indicator, inner.compatible
        self.compiled, self.cost, self.degree = inner.compiled, inner.cost, None
        self.nonnegative, self.conjugate_evidence = inner.nonnegative, inner.conjugate_evidence

    def describe(self) -> str:
        return self.inner.describe()


class Mapped(Wrapper):
    """R(scale · (x − centre)), with no scale zero. In this form the centre maps to exactly zero."""

    def __init__(self, inner: Coupled, scale: Values, centre: Values, dtype: np.dtype[Any]) -> None:
        super().__init__(inner)
        self.scale, self.centre, self.dtype = scale, centre, dtype
        self.gain, self._shifts_only = compact(np.square(np.abs(scale), dtype=float)), every(scale == 1)
        if every(centre == 0):
            self.degree = inner.degree
        if dtype.kind != "c":
            low, high = pull_back(inner.lower, inner.upper, scale, 0.0)
            margin = 4 * np.finfo(dtype).eps
            self.lower = compact(centre + low - margin * (np.abs(centre) + np.abs(low)))
            self.upper = compact(centre + high + margin * (np.abs(centre) + np.abs(high)))

    def value(self, x: Array) -> float:
        image = self._forward(x)
        value = self.inner.value(image)
        if value != np.inf or isinstance(self.inner, Sparse):
            return value
        # Undoing the scale and shift rounds, which may put the prox's answer just outside a set with no interior.
        near = image.copy()
        self.inner.project(near)
        size = np.abs(image) + np.abs(self.scale * self.centre)
        return self.inner.value(near) if within_rounding(near, image, size, self.dtype) else np.inf

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        if not self.constrains and (found := self._loop_prox(v, step, out)) is not None:
            return found
        image = self._forward(v)
        value = self.inner.prox(image, step * self.gain, image)
        np.add(self.centre, image if self._shifts_only else image / self.scale, out=out, casting="unsafe")
        if isinstance(self.inner, Ball):
            # Beside a large centre rounding can leave the ball by more than its own tolerance.
            inset = float(np.finfo(self.dtype).eps)
            while inset < 1 and self.inner.value(self._forward(out)) == np.inf:
                inset = min(4 * inset, 1.0)
                out[:] = self.centre + (1 - inset) * image / self.scale
        return value

    def conform(self, metric: Weights) -> Weights:
        if not varies(self.gain):
            return self.inner.conform(metric)
        seen = metric / self.gain
        raised = self.inner.conform(seen)
        if raised is seen:
            return metric
        return np.asarray(np.maximum(raised * self.gain, metric), real_dtype(self.dtype))

    def project(self, x: Array) -> None:
        if self.indicator:
            super().project(x)
        elif self.constrains and self.value(x) == np.inf:
            image = self._forward(x)
            self.inner.project(image)
            x[:] = self.centre + image / self.scale

    def face(self, x: Array) -> Face | None:
        face = self.inner.face(self._forward(x))
        if face is None:
            return None
        # A complex entry has no bounds, and one curvature for both of its parts.
        gradient = (np.asarray(face.gradient).view(self.dtype) * np.conj(self.scale)).astype(self.dtype)
        gain = np.repeat(self.gain, len(face.free) // len(x)) if varies(self.gain) else self.gain
        curvature = np.asarray(face.curvature * gain, x.real.dtype) if np.any(face.curvature) else 0.0
        if not self.entrywise or self.dtype.kind == "c":
            return Face(face.free, -np.inf, np.inf, as_real(gradient), curvature)
        # The ends are mapped back as the prox's answer is, so an entry that it put at a kink is at an end.
        ends = [np.asarray(self.centre + end / self.scale, self.dtype) for end in (face.lower, face.upper)]
        lower, upper = np.minimum(np.minimum(*ends), x), np.maximum(np.maximum(*ends), x)
        return Face(face.free & (lower < x) & (x < upper), lower, upper, gradient, curvature)

    def scalar_form(self) -> ScalarForm | None:
        if (form := self.inner.scalar_form()) is None:
            return None
        slots = {"v": "($scale * ({v} - $centre))", "x": "($scale * ({x} - $centre))", "step": "({step} * $scale**2)"}
        return form.wrapped("($centre + $prox / $scale)", "$value", slots, scale=self.scale, centre=self.centre)

    def restrict(self, index: Array) -> "Mapped | None":
        inner = self.inner.restrict(index)
        if not isinstance(inner, Coupled):
            return None
        return Mapped(inner, take(self.scale, index), take(self.centre, index), self.dtype)

    def within(self, lower: Values, upper: Values) -> "Mapped":
        return Mapped(self.inner.within(*self._image(lower, upper)), self.scale, self.centre, self.dtype)

    def misses(self, lower: Values, upper: Values) -> bool:
        margin = 4 * np.finfo(self.dtype).eps * np.abs(self.centre)
        return self.inner.misses(*self._image(lower - margin, upper + margin))

    def conjugate(self, u: Array) -> float | None:
        value = self.inner.conjugate(self._inner_dual(u))
        return None if value is None else value + pairing(u, self.centre)

    def dual_scale(self, u: Array) -> float:
        return self.inner.dual_scale(self._inner_dual(u))

    def project_dual(self, u: Array) -> None:
        """Where the scale's modulus varies among coupled entries, the point is the nearest in the scaled metric."""
        dual = self._inner_dual(u)
        moved = dual.copy()
        self.inner.project_dual(moved)
        np.multiply(moved, np.conj(self.scale), out=u, where=moved != dual)

    def dual_bounds(self) -> tuple[Weights, Weights] | None:
        if (bounds := self.inner.dual_bounds()) is None:
            return None
        ends = [self.scale * bound for bound in bounds]
        return compact(np.minimum(*ends)), compact(np.maximum(*ends))

    def _inner_dual(self, u: Array) -> Array:
        return np.asarray(u / np.conj(self.scale), self.dtype)

    def _forward(self, x: Array) -> Array:
        return np.asarray(x - self.centre if self._shifts_only else self.scale * (x - self.centre), self.dtype)

    def _image(self, lower: Values, upper: Values) -> tuple[Values, Values]:
        ends = [self.scale * np.subtract(bound, self.centre, dtype=float) for bound in (lower, upper)]
        return np.minimum(*ends), np.maximum(*ends)


class Clipped(Wrapper):
    """R plus a box, for an ``inner`` that came from `Coupled.within` that box."""

    def __init__(self, inner: Coupled, lower: Values, upper: Values) -> None:
        super().__init__(inner)
        self.box, self.constrains = (lower, upper), True
        self.lower, self.upper = compact(np.maximum(lower, inner.lower)), compact(np.minimum(upper, inner.upper))
        self.coercive = inner.coercive or every(np.isfinite(lower) & np.isfinite(upper))
        if inner.convex and inner.convex.value and every(np.isfinite(lower) & np.isfinite(upper)):
            self.nonnegative = inner.convex
        elif not (inner.nonnegative and inner.nonnegative.value):
            self.nonnegative = None
        if Table(lower=lower, upper=upper).degree() is not None:
            self.degree = inner.degree

    def value(self, x: Array) -> float:
        return np.inf if some(x < self.box[0]) or some(x > self.box[1]) else self.inner.value(x)

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        if not self.inner.constrains and (found := self._loop_prox(v, step, out)) is not None:
            return found
        self.inner.prox(v, step, out)
        np.clip(out, *self.box, out=out)
        return 0.0 if self.indicator else self.inner.value(out)

    def conform(self, metric: Weights) -> Weights:
        return self.inner.conform(metric)

    def project(self, x: Array) -> None:
        if self.indicator:
            super().project(x)
        else:
            self.inner.project(x)
            np.clip(x, *self.box, out=x)

    def face(self, x: Array) -> Face | None:
        if not self.entrywise or (face := self.inner.face(x)) is None:
            return None
        lower, upper = np.maximum(face.lower, self.box[0]), np.minimum(face.upper, self.box[1])
        return Face(face.free & (lower < x) & (x < upper), lower, upper, face.gradient, face.curvature)

    def scalar_form(self) -> ScalarForm | None:
        if (form := self.inner.scalar_form()) is None:
            return None
        prox = "(min(max($prox, $lower), $upper) if {v} == {v} else {v})"
        return form.wrapped(prox, "$value", None, lower=self.box[0], upper=self.box[1])

    def restrict(self, index: Array) -> "Clipped | None":
        inner = self.inner.restrict(index)
        return Clipped(inner, *(take(bound, index) for bound in self.box)) if isinstance(inner, Coupled) else None

    @property
    def dual_domain(self) -> DualDomain:
        if not self.entrywise or (bounds := self.inner.dual_bounds()) is None:
            return DualDomain()
        lower, upper = np.isfinite(self.box[0]), np.isfinite(self.box[1])
        return Intervals(np.where(lower, -np.inf, bounds[0]), np.where(upper, np.inf, bounds[1]))

    def dual_scale(self, u: Array) -> float:
        if self.entrywise and self.inner.dual_bounds() is None:
            return largest_scale(lambda point: self.conjugate(point) != np.inf, u)
        return super().dual_scale(u)

    def project_dual(self, u: Array) -> None:
        if self.entrywise:
            nearest = u.copy()
            self.inner.project_dual(nearest)
            # A finite bound makes the conjugate finite on its side.
            np.copyto(u, nearest, where=np.isinf(np.where(u > nearest, self.box[1], self.box[0])))

    def conjugate(self, u: Array) -> float | None:
        """R*(g) + σ(u − g), for the box's support function σ. Every g gives an upper bound."""
        if not self.entrywise:
            return self.inner.conjugate(u)  # The box is already part of it.
        # The best g is u, clipped to the subgradients of R at the box's ends.
        least, most = (self._slope_at(end, u) for end in self.box)
        slopes = np.clip(u, least, most)
        self.inner.project_dual(slopes)
        value, rest = self.inner.conjugate(slopes), np.subtract(u, slopes, dtype=float)
        corner = np.where(rest > 0, self.box[1], np.where(rest < 0, self.box[0], 0.0))
        corner[np.isinf(corner) & (np.abs(rest) <= rounding(u) * np.abs(u))] = 0
        return None if value is None else value + pairing(rest, corner)

    def _slope_at(self, end: Values, like: Array) -> Array:
        """A subgradient of R close to each finite end, read off a short prox step. An infinite end stays."""
        point = np.broadcast_to(np.where(np.isfinite(end), end, 0.0), like.shape).astype(like.dtype)
        step = float(np.finfo(like.dtype).eps ** 0.5 * (np.abs(point).max() or 1e-8) / (np.abs(like).max() or 1.0))
        moved = np.empty_like(point)
        self.inner.prox(point, step, moved)
        slope = (point - moved) / step
        if (face := self.inner.face(point)) is not None:
            slope = np.where(face.free, face.gradient, slope)
        return np.where(np.isfinite(end), slope, end).astype(like.dtype)

    def describe(self) -> str:
        return f"{self.inner.describe()} + box"
