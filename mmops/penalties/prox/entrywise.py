"""Scalar penalties and bounds on the entries of one array, in one pass."""

from typing import Any

import numpy as np

from mmops.arrays import Array, Weights, as_real, real_dtype
from mmops.evidence import Fact
from mmops.kernels import prox_loops, shrinkage
from mmops.kernels.threads import spread
from mmops.penalties.dual_domains import Balls, DualDomain, Intervals, pairing, squares
from mmops.penalties.evaluators import Face, NormSum, ProxEvaluator
from mmops.penalties.prox.table import Table, every, some, take, varies
from mmops.penalties.scalar_forms import ScalarForm

# How many times longer a pass takes in NumPy.
NUMPY_SLOWDOWN = 10


class Entrywise(ProxEvaluator):
    """The function of a `Table`, plus a ``constant`` for each entry."""

    entrywise = True
    nonnegative = Fact(True)

    def __init__(self, table: Table, size: int, dtype: np.dtype[Any], compiled: bool, constant: Weights = 0.0) -> None:
        self.table, self.size, self.dtype, self.compiled, self.constant = table, size, dtype, compiled, constant
        self.is_complex = dtype.kind == "c"
        self.offset = float(np.sum(constant)) if varies(constant) else float(constant) * size
        self.lower, self.upper, self.constrains = table.lower, table.upper, table.bounded
        self.is_zero = not (table.codes or table.bounded)
        self.is_box = not (table.codes or self.offset)
        if table.sums_distances and not (self.offset or varies(table.weight)):
            self.norms = NormSum(table.weight, (1, 1, size))
        self.convex = Fact(table.convex)
        self.coercive = every(table.coercive_entries())
        self.degree = None if self.offset else table.degree()
        self.cost = size * (table.cost + self.is_complex) * (1 if compiled else NUMPY_SLOWDOWN)

    def value(self, x: Array) -> float:
        table = self.table
        if self.is_zero:
            return self.offset
        if self.compiled:
            loop = prox_loops.entry_value(table.pattern, self.is_complex)
            if parts := spread(loop, self.size, self.cost / 2, x, *table.arguments, wait=False):
                return float(sum(parts, self.offset))
        if self.constrains and (some(x < table.lower) or some(x > table.upper)):
            return np.inf
        return self._total(x)

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        table = self.table
        if self.is_zero:
            if out is not v:
                out[:] = v
            return self.offset
        if self.compiled:
            many = varies(step) and bool(table.codes)
            loop = prox_loops.entry_prox(table.pattern, self.is_complex, many, out is v)
            steps = step if many else float(step) if table.codes else 1.0
            if parts := spread(loop, self.size, self.cost, v, steps, out, *table.arguments, wait=False):
                return float(sum(parts, self.offset))
        if self.is_complex:
            offset = v - table.centre
            factor, total = table.shrink(np.abs(offset), step)
            out[:] = table.centre + offset * factor
            return total + self.offset
        out[:] = table.prox(v, step, table.centre)
        return self._total(out)

    def conform(self, metric: Weights) -> Weights:
        return metric

    def project(self, x: Array) -> None:
        if self.constrains:
            np.clip(x, self.lower, self.upper, out=x)

    def face(self, x: Array) -> Face:
        if self.is_zero:
            return Face(np.ones(as_real(x).size, bool), -np.inf, np.inf, 0.0, 0.0)
        if self.is_complex:
            return radial_face(self.table, x, 1, 1, self.compiled)
        return self._compiled_face(x) if self.compiled else self._numpy_face(x)

    def coercive_entries(self) -> Array | bool:
        return np.asarray(self.table.coercive_entries())

    def restrict(self, index: Array) -> "Entrywise":
        return Entrywise(self.table.take(index), len(index), self.dtype, self.compiled, take(self.constant, index))

    def scalar_form(self) -> ScalarForm | None:
        if self.is_complex:
            return None
        pattern = self.table.pattern
        prox, value = pattern.prox("{v}", "{step}", "{j}"), pattern.at("value", pattern.distance("{x}", "{j}"), "{j}")
        return ScalarForm(prox, value, pattern.names, self.table.arguments, (shrinkage,))

    @property
    def dual_domain(self) -> DualDomain:
        return self._slopes if self.table.convex else DualDomain()

    @property
    def _slopes(self) -> Intervals | Balls:
        intervals = self.table.dual_intervals
        return Balls(intervals, (1, 1, self.size)) if self.is_complex else intervals

    def conjugate(self, u: Array) -> float | None:
        table = self.table
        if not table.convex:
            return None
        if (slopes := self._slopes.inside(u)) is None:
            return np.inf
        if self.is_complex:
            return table.conjugate(slopes, 0.0) + pairing(u, table.centre) - self.offset
        return table.conjugate(slopes, table.centre) - self.offset

    def describe(self) -> str:
        names = self.table.names()
        if self.constrains:
            names.append("nonnegative" if every(self.lower == 0) and every(self.upper == np.inf) else "box")
        return " + ".join(names) or "zero"

    def _total(self, x: Array) -> float:
        return self.offset + (self.table.total(np.abs(x - self.table.centre)) if self.table.codes else 0.0)

    def _compiled_face(self, x: Array) -> Face:
        table, free = self.table, np.empty(self.size, bool)
        pieces: list[Weights] = [self.lower, self.upper, 0.0, 0.0]
        for i in range(4 if table.curved else 3 if table.codes else 0):
            pieces[i] = np.empty_like(x)
        loop = prox_loops.entry_face(table.pattern, table.curved)
        done = spread(loop, self.size, self.cost, x, free, *pieces, *table.arguments, wait=False)
        return Face(free, *pieces) if done else self._numpy_face(x)

    def _numpy_face(self, x: Array) -> Face:
        table, free = self.table, (x > self.lower) & (x < self.upper)
        if not table.codes:
            return Face(free, self.lower, self.upper, 0.0, 0.0)
        offset, kinked = x - table.centre, table.weight > 0
        r = np.abs(offset)
        slope, elasticity = table.slopes(r)
        lower = np.where(kinked & (offset >= 0), np.maximum(table.centre, self.lower), self.lower)
        upper = np.where(kinked & (offset <= 0), np.minimum(table.centre, self.upper), self.upper)
        curvature = (elasticity * slope / np.where(r > 0, r, 1)).astype(x.dtype) if table.curved else 0.0
        lower, upper, gradient = (part.astype(x.dtype) for part in (lower, upper, np.copysign(slope, offset)))
        return Face(free & ((r > 0) | (table.weight == 0)), lower, upper, gradient, curvature)


def radial_face(table: Table, x: Array, length: int, stride: int, compiled: bool) -> Face:
    """The face of a penalty on the norms of groups of ``length`` entries that lie ``stride`` apart."""
    real, size = real_dtype(x.dtype), as_real(x).size
    free, gradient, curvature = np.empty(size, bool), np.empty(size, real), np.empty(size, real)
    if compiled:
        loop = prox_loops.radial_face(table.pattern, x.dtype.kind == "c", length == 1, stride == 1)
        arguments = (x, free, gradient, curvature, length, stride, *table.arguments)
        compiled = bool(spread(loop, x.size // length, 2.0 * size, *arguments, wait=False))
    if not compiled:
        offset = (x - table.centre).astype(x.dtype, copy=False)
        norms = np.sqrt(squares(offset).reshape(-1, length, stride).sum(1)).ravel()
        for target, source in zip((free, gradient, curvature), table.radial_face(norms), strict=True):
            target.reshape(-1, length, stride, size // x.size)[...] = source.reshape(-1, 1, stride, 1)
        gradient *= as_real(offset)
    return Face(free, -np.inf, np.inf, gradient, curvature)
