"""Piecewise linear functions that are not even: one kink in each entry, or the largest modulus."""

import numpy as np

from mmops.arrays import Array, Weights
from mmops.evidence import Fact
from mmops.penalties.dual_domains import Intervals, pairing, rounding
from mmops.penalties.evaluators import Face
from mmops.penalties.prox.coupled import Compatible, Coupled
from mmops.penalties.prox.entrywise import NUMPY_SLOWDOWN
from mmops.penalties.prox.profiles import Values
from mmops.penalties.prox.sets import CrossPolytope, fix_sums, slack
from mmops.penalties.prox.table import every, take
from mmops.penalties.scalar_forms import ZERO_FORM, ScalarForm


class TwoSlopes(Coupled):
    """Σ max(left · (x − kink), right · (x − kink)) on real entries, with left ≤ 0 ≤ right."""

    convex = nonnegative = Fact(True)
    entrywise, constrains = True, False
    compatible = Compatible.BOX

    def __init__(self, left: Values, right: Values, kink: Values, size: int, compiled: bool, name: str) -> None:
        self.left, self.right, self.kink = left, right, kink
        self.size, self.compiled, self.name = size, compiled, name
        self.coercive = every(self.coercive_entries())
        self.degree = 1.0 if every(kink == 0) else None
        self.cost = 2e3 + size * (1.0 if compiled else NUMPY_SLOWDOWN)

    def value(self, x: Array) -> float:
        if self.loop_form is not None and (found := self.loop_form.run_value(x, self.cost / 2)) is not None:
            return found
        offset = np.subtract(x, self.kink, dtype=float)
        return float(np.maximum(self.left * offset, self.right * offset).sum())

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        if (found := self._loop_prox(v, step, out)) is not None:
            return found
        out[:] = np.clip(self.kink, v - step * self.right, v - step * self.left)
        return self.value(out)

    def face(self, x: Array) -> Face:
        kinked = self.left < self.right
        lower = np.where(kinked & (x >= self.kink), self.kink, -np.inf).astype(x.dtype)
        upper = np.where(kinked & (x <= self.kink), self.kink, np.inf).astype(x.dtype)
        slope = np.asarray(np.where(x > self.kink, self.right, self.left), x.dtype)
        return Face((lower < x) & (x < upper), lower, upper, slope, 0.0)

    def coercive_entries(self) -> Array:
        return np.asarray((self.left < 0) & (self.right > 0))

    def restrict(self, index: Array) -> "TwoSlopes":
        left, right, kink = (take(column, index) for column in (self.left, self.right, self.kink))
        return TwoSlopes(left, right, kink, len(index), self.compiled, self.name)

    def scalar_form(self) -> ScalarForm:
        # NaN must come through, which min and max do not promise.
        prox = "(min(max($kink, {v} - {step} * $right), {v} - {step} * $left) if {v} == {v} else {v})"
        value = "(({x} - $kink) * ($right if {x} > $kink else $left))"
        return ZERO_FORM.wrapped(prox, value, None, left=self.left, right=self.right, kink=self.kink)

    @property
    def dual_domain(self) -> Intervals:
        return Intervals(self.left, self.right)

    def conjugate(self, u: Array) -> float:
        slopes = self.dual_domain.inside(u)
        return np.inf if slopes is None else pairing(slopes, self.kink)

    def describe(self) -> str:
        return self.name


class LargestModulus(Coupled):
    """``weight`` · max |x|. Its conjugate is the indicator of the ℓ1 ball of radius ``weight``."""

    convex = nonnegative = Fact(True)
    coercive, constrains = True, False
    compatible = Compatible.SIGNS
    degree = 1.0

    def __init__(self, weight: float, size: int, dtype: np.dtype, compiled: bool) -> None:
        self.weight, self.compiled, self.ball = weight, compiled, CrossPolytope(weight, size, dtype, compiled)
        self.cost = 1.5 * self.ball.cost

    def value(self, x: Array) -> float:
        return self.weight * float(np.abs(x).max())

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        """Clip the moduli at the level for which Σ (|v| − level)₊ / step = weight."""
        moduli = np.abs(v).astype(float, copy=False)
        if not np.isfinite(moduli).all():
            out[:] = np.nan
            return np.nan
        metric, level = np.broadcast_to(np.divide(1, step, dtype=float), v.shape), 0.0
        if (duals := moduli * metric).sum() > self.weight:
            fix_sums(duals[None], metric, 0.0, np.inf, self.weight, self.compiled)
            top = duals > 0
            level = (moduli[top] @ metric[top] - self.weight) / metric[top].sum() if top.any() else moduli.max()
        out[:] = np.where(moduli > level, np.sign(v) * level, v)
        return self.value(out)

    def conjugate(self, u: Array) -> float:
        return 0.0 if self.dual_scale(u) == 1 else np.inf

    def dual_scale(self, u: Array) -> float:
        total = float(np.abs(u).sum(dtype=float))
        if total <= self.weight * (1 + max(rounding(u), slack(u.dtype, u.size))):
            return 1.0
        return self.weight / total if total < np.inf else 0.0

    def project_dual(self, u: Array) -> None:
        self.ball.prox(u, 1.0, u)

    def describe(self) -> str:
        return "max norm"
