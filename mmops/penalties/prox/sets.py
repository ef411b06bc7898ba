"""Indicators of sets that couple entries. Each projects exactly in any diagonal metric."""

from typing import Any

import numpy as np

from mmops.arrays import Array, Weights, inner
from mmops.evidence import Fact
from mmops.kernels import projections
from mmops.kernels.shrinkage import NEWTON_STEPS
from mmops.kernels.threads import spread
from mmops.penalties.dual_domains import squares
from mmops.penalties.prox.coupled import Compatible, Coupled
from mmops.penalties.prox.groups import whole_groups
from mmops.penalties.prox.profiles import Values
from mmops.penalties.prox.table import every, some, take, varies


def slack(dtype: np.dtype[Any], size: int) -> float:
    """The relative error of a sum, taken in double precision, of ``size`` entries rounded to ``dtype``."""
    return 8 * float(np.finfo(dtype).eps) + 4 * size * float(np.finfo(float).eps)


def fix_sums(rows: Array, steps: Values, lower: Values, upper: Values, total: float, compiled: bool) -> None:
    """Project double-precision rows in place onto {Σx = total, lower ≤ x ≤ upper}, in the metric 1/steps."""
    steps, lower, upper = (np.broadcast_to(np.asarray(part, float), rows.shape) for part in (steps, lower, upper))
    arguments = (rows, steps, lower, upper, total)
    if compiled and spread(projections.fix_sums, len(rows), 20.0 * rows.size, *arguments, wait=False):
        return
    unfixed = np.ones(rows.shape, bool)
    while True:
        free_steps = np.where(unfixed, steps, 0)
        share = free_steps / np.maximum(free_steps.sum(1, keepdims=True), np.finfo(float).tiny)
        for _ in range(projections.CENTRING_PASSES):
            excess, size = rows.sum(1) - total, np.abs(rows).sum(1) + total
            off = (np.abs(excess) > projections.ROUNDING * size * rows.shape[1] ** 0.5) & unfixed.any(1)
            if not off.any():
                break
            rows -= np.where(off, excess, 0)[:, None] * share
        correction = np.clip(rows, lower, upper) - rows
        side = correction.sum(1, keepdims=True)
        fixed = ((correction > 0) & (side >= 0)) | ((correction < 0) & (side <= 0))
        if not fixed.any():
            return
        np.copyto(rows, np.clip(rows, lower, upper), where=fixed)
        unfixed &= ~fixed


class Indicator(Coupled):
    constrains = indicator = coercive = True
    convex: Fact[bool] | None = Fact(True)
    nonnegative = Fact(True)
    degree: float | None = None


class Simplices(Indicator):
    """Entries within bounds that sum to 1 along the middle axis of ``shape``."""

    compatible = Compatible.BOX

    def __init__(
        self,
        shape: tuple[int, int, int],
        dtype: np.dtype[Any],
        compiled: bool,
        lower: Values = 0.0,
        upper: Values = 1.0,
    ) -> None:
        self.shape, self.dtype, self.compiled, self.lower, self.upper = shape, dtype, compiled, lower, upper
        self.slack = slack(dtype, shape[1])
        self.cost = (20.0 if compiled else 200.0) * shape[0] * shape[1] * shape[2]

    def value(self, x: Array) -> float:
        sums = x.reshape(self.shape).sum(1, dtype=float)
        return 0.0 if x.min() >= 0 and np.abs(sums - 1).max() <= self.slack else np.inf

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        if not np.isfinite(v).all():
            out[:] = np.nan
            return np.nan
        rows = np.array(self._rows(v), float, order="C")
        # The bound of 1 follows from the sum, and leaving it out saves passes.
        upper = np.where(np.less(self.upper, 1), self.upper, np.inf)
        fix_sums(rows, self._rows(step), self._rows(self.lower), self._rows(upper), 1.0, self.compiled)
        np.minimum(rows.reshape(self.shape[0], self.shape[2], -1).transpose(0, 2, 1), 1, out=out.reshape(self.shape))
        return 0.0

    def restrict(self, index: Array) -> "Simplices | None":
        chosen = whole_groups(index, self.shape)
        if chosen is None:
            return None
        shape = (len(chosen), self.shape[1], chosen.shape[1])
        return Simplices(shape, self.dtype, self.compiled, take(self.lower, index), take(self.upper, index))

    def within(self, lower: Values, upper: Values) -> "Simplices":
        lower = np.maximum(lower, self.lower)
        return Simplices(self.shape, self.dtype, self.compiled, lower, np.maximum(np.minimum(upper, self.upper), lower))

    def misses(self, lower: Values, upper: Values) -> bool:
        zeros = np.zeros(self.shape).ravel()
        least, most = (np.reshape(zeros + bound, self.shape).sum(1) for bound in (np.maximum(lower, 0), upper))
        return some(upper < 0) or some(least > 1 + self.slack / 2) or some(most < 1 - self.slack / 2)

    def conjugate(self, u: Array) -> float:
        if every(self.lower == 0) and every(self.upper >= 1):
            return float(u.reshape(self.shape).max(1).sum(dtype=float))
        # Start from the lower bounds, and give what is left of the sum to the largest slopes first.
        rows = self._rows(u).astype(float)
        lower, upper = (np.broadcast_to(self._rows(end), rows.shape).astype(float) for end in (self.lower, self.upper))
        order = np.argsort(-rows, axis=1)
        room = np.take_along_axis(upper - lower, order, 1)
        given = np.clip(1 - lower.sum(1, keepdims=True) - (room.cumsum(1) - room), 0, room)
        return float(np.sum(rows * lower) + np.sum(np.take_along_axis(rows, order, 1) * given))

    def describe(self) -> str:
        return "simplex"

    def _rows(self, values: Values) -> Values:
        return values.reshape(self.shape).transpose(0, 2, 1).reshape(-1, self.shape[1]) if varies(values) else values


class SolidSet(Indicator):
    """A solid set: if it holds x, it holds every y with |yᵢ| ≤ |xᵢ|."""

    compatible = Compatible.SIGNS | Compatible.L1
    size: int

    def misses(self, lower: Values, upper: Values) -> bool:
        return self.value(np.clip(np.zeros(self.size), lower, upper)) == np.inf


class Ball(SolidSet):
    cost_per_entry = 10.0

    def __init__(self, radius: float, size: int, dtype: np.dtype[Any], compiled: bool) -> None:
        self.radius, self.size, self.compiled = radius, size, compiled
        self.limit = radius * (1 + slack(dtype, size))
        self.cost = (1 if compiled else 5) * self.cost_per_entry * size
        if dtype.kind != "c":
            self.lower, self.upper = -self.limit, self.limit


class EuclideanBall(Ball):
    cost_per_entry = 1.0

    def value(self, x: Array) -> float:
        return 0.0 if np.sqrt(inner(x, x)) <= self.limit else np.inf

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        norm = float(np.sqrt(inner(v, v)))
        if not norm > self.radius:
            out[:] = v
            return 0.0
        if varies(step) and self.radius > 0:
            steps = np.asarray(step, float)
            v = v / (1 + self._multiplier(squares(v), steps) * steps)
            norm = float(np.sqrt(inner(v, v)))
        np.multiply(v, np.float64(self.radius / norm), out=out)
        return 0.0

    def conjugate(self, u: Array) -> float:
        return self.radius * float(np.sqrt(squares(u).sum()))

    def describe(self) -> str:
        return "l2 ball"

    def _multiplier(self, sizes: Array, steps: Array) -> float:
        """Newton's method on 1/‖x(μ)‖ = 1/radius. The left side is concave, so μ rises to the root."""
        multiplier = 0.0
        for _ in range(NEWTON_STEPS):
            if self.compiled and (
                parts := spread(projections.damped_squares, self.size, self.size, sizes, steps, multiplier, wait=False)
            ):
                total, slope = np.sum(parts, axis=0)
            else:
                damping = 1 / (1 + multiplier * steps)
                terms = sizes * damping**2
                total, slope = terms.sum(), (terms * steps * damping).sum()
            excess = np.sqrt(total) / self.radius - 1
            if not excess > projections.ROUNDING:
                break
            multiplier += excess * total / slope
        return multiplier


class CrossPolytope(Ball):
    def value(self, x: Array) -> float:
        return 0.0 if np.abs(x).sum(dtype=float) <= self.limit else np.inf

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        moduli = np.abs(v).astype(float, copy=False)
        if not moduli.sum() > self.radius:
            out[:] = v
        elif self.radius == 0:
            out[:] = 0
        else:
            fix_sums(moduli[None], step, 0.0, np.inf, self.radius, self.compiled)
            np.multiply(np.sign(v), moduli, out=out)
        return 0.0

    def conjugate(self, u: Array) -> float:
        return self.radius * float(np.sqrt(squares(u).max(initial=0.0)))

    def describe(self) -> str:
        return "l1 ball"


class Sparse(SolidSet):
    """At most ``count`` nonzeros along the middle axis of ``shape``, which is longer. The prox keeps to the ``box``."""

    compatible = Compatible.BOX | Compatible.L1
    convex = Fact(False)
    coercive = compiled = False
    degree = 0.0

    def __init__(self, count: int, shape: tuple[int, int, int], box: tuple[Values, Values] | None = None) -> None:
        self.count, self.shape, self.box = count, shape, box
        self.size = shape[0] * shape[1] * shape[2]
        self.cost = 10.0 * self.size

    def value(self, x: Array) -> float:
        return 0.0 if np.count_nonzero(x.reshape(self.shape), axis=1).max() <= self.count else np.inf

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        # Keep the entries whose squared distance to v would rise most if they were zero.
        if self.box is None:
            best, gains = v, squares(v / (np.abs(v).max() or 1)) / step
        else:
            best = np.clip(v.astype(float), *self.box)
            gains = np.where((self.box[0] > 0) | (self.box[1] < 0), np.inf, best * (2 * v - best) / step)
        out[:] = np.where(self._kept(gains.reshape(self.shape)), best.reshape(self.shape), 0).ravel()
        return 0.0

    def _kept(self, gains: Array) -> Array:
        kept = np.zeros(gains.shape, bool)
        np.put_along_axis(kept, np.argpartition(gains, -self.count, axis=1)[:, -self.count :], True, 1)
        return kept

    def within(self, lower: Values, upper: Values) -> "Sparse":
        return type(self)(self.count, self.shape, (lower, upper))

    def describe(self) -> str:
        return f"at most {self.count} nonzeros" + " along an axis" * (self.size > self.shape[1])


class SparseGroups(Sparse):
    """At most ``count`` of the groups along the middle axis of ``shape`` are nonzero."""

    def value(self, x: Array) -> float:
        return 0.0 if np.count_nonzero(x.reshape(self.shape).any(1)) <= self.count else np.inf

    def _kept(self, gains: Array) -> Array:
        return super()._kept(gains.sum(1).reshape(1, -1)).reshape(self.shape[0], 1, self.shape[2])

    def describe(self) -> str:
        return f"at most {self.count} nonzero groups"
