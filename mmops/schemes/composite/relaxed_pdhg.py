"""Descent by the iterations of a `Splitting`, on a convex block that shares no term with another.

The iterations keep a sequence of their own. The block follows it only to points that are feasible and no worse.
"""

import math
from collections.abc import Sequence

import numpy as np

from mmops import tuning
from mmops.arrays import Array
from mmops.kernels.fused import add_scaled, move_towards
from mmops.majorants.local import Direction, Trial
from mmops.modelling.composite import CompositeTerm
from mmops.schemes import safeguard
from mmops.schemes.composite import optimality
from mmops.schemes.composite.dual_terms import DualTerm, breakdown, typical_value
from mmops.schemes.composite.feasibility import Restoration
from mmops.schemes.composite.primal_weights import first_weight
from mmops.schemes.composite.splitting import Splitting
from mmops.schemes.step import Step


class RelaxedPdhg(Step):
    """``terms`` are the block's composite terms in the order of the splitting's duals.

    Each evaluation proves that G(w) ≥ level + ⟨slope, w − z⟩ + ½‖w − z‖²_H for all w, where slope = M (x − z).
    """

    def __init__(self, splitting: Splitting, terms: Sequence[CompositeTerm]) -> None:
        super().__init__(splitting.local)
        self.splitting, self.resolvent, self.z = splitting, splitting.resolvent, splitting.passes.z
        self._order = [list(terms).index(term) for term in self.local.composite]
        self.total = self._update_at = 0
        overhead = tuning.BATCH_NS + tuning.BATCH_NS_PER_BYTE * self.z.nbytes
        self.batch = min(tuning.FEWEST_BATCH + int(overhead / splitting.cost), tuning.MOST_BATCH)
        # The last evaluation, if the block has not been offered its point yet.
        self._pending: Trial | None = None
        self._means: list[Array] = []

    def start(self) -> None:
        """Along a path, with the duals and the primal weights that the last solve reached."""
        path, terms = self.point.model.path, self.local.composite
        if path is None or not path.warm:
            return self.start_from(None)
        key = "pdhg", len(self.splitting.duals), *(id(linear) for term in terms for linear, _ in term.form.parts)
        last, path.derived[key] = path.inherited.pop(key, None), self
        if last is None or not last.total:
            return self.start_from(None)
        ratios = (new.layout.weight / old.layout.weight for new, old in zip(terms, last.local.composite, strict=True))
        duals = [ratio * dual for ratio, dual in zip(ratios, last.duals(), strict=True)]
        return self.start_from(duals, [dual.weight for dual in last.splitting.duals])

    def start_from(self, duals: list[Array] | None, weights: Sequence[float] = ()) -> None:
        local, others = self.local, [dual.term for dual in self.splitting.others]
        self.restoration = Restoration(local, others) if any(term.function.constrains for term in others) else None
        if self.restoration:
            self.restoration.enter()
            self.batch = tuning.MOST_BATCH  # An evaluation then costs several iterations.
        self.resolvent.place(local.x)
        self._first_weights()
        for dual, weight in zip(self.splitting.duals, weights, strict=False):
            dual.weight = weight
        if duals is not None:
            self.splitting.place_duals(dict(zip(self._order, duals, strict=True)))
        self.splitting.restart()

    def take(self) -> float:
        """A few batches at most, until one ends at a point that is no worse."""
        before = self._value()
        for _ in range(tuning.MOST_BATCHES):
            if self._offer(self._pending or self._advance()) or self.point.out_of_time():
                break
        # In single precision a gap can pass for rounding while the value is still falling fast.
        gain = before - self._value()
        return self._predicted() + gain * (self.local.eps > 1e-10 and gain > tuning.DEFAULT_GAP / 10 * self._size())

    def predicted_decrease(self) -> float:
        """A start's duals are unknown, so the first iterations are taken now, until they have caught up with it."""
        if not self.total:
            self._pending = self._advance()
            while self._after > self._value() and self.total < tuning.LONGEST_CATCH_UP and not self.point.out_of_time():
                if self._after - self._level <= 4 * self.local.eps * self.local.magnitude():
                    break
                self._pending = self._advance()
        return self._predicted()

    def expected_decrease(self) -> float | None:
        """G(x) − level, plus the slope's length times a multiple of the distance travelled lately."""
        if not self.total:
            return None
        return tuning.GAP_MARGIN * max(self._value() - self._level, 0.0) + tuning.DRIFT_MARGIN * self.splitting.drift()

    def duals(self) -> list[Array]:
        found, fused = self._means or [dual.u for dual in self.splitting.duals], self.splitting.passes.terms
        return [fused[k].dual(found[k]) if k < len(fused) else found[k] for k in self._order]

    def bound(self) -> float | None:
        """By strong convexity, where the generated passes hold every term."""
        resolvent, eps = self.resolvent, self.local.eps
        if not self.total or self.splitting.others or not resolvent.fused or not np.min(resolvent.curvature) > 0:
            return None
        weights = resolvent.metric**2 / resolvent.curvature
        slope, size = (math.sqrt(resolvent.squares(resolvent.x, other, weights)) for other in (resolvent.end, None))
        return max(self._value() - self._level, 0.0) + (slope + 2 * eps * size) ** 2 / 2 + 8 * eps * self._size()

    def _advance(self) -> Trial:
        """One batch of iterations and an evaluation. Returns the move to z."""
        local, splitting = self.local, self.splitting
        if self.total >= max(self._update_at, 1):
            splitting.adapt(self._bias())
            self._update_at = round(self.total * tuning.WEIGHT_PERIOD)
        elif self.total:
            splitting.adapt(None)
        if self.total >= tuning.AVERAGING_FROM:
            splitting.average()
        count = min(self.batch + self.total // tuning.BATCH_GROWTH, tuning.MOST_PDHG_STEPS)
        splitting.run(count)
        self.total, self.work = self.total + count, self.work + count * splitting.cost
        self._average(min(tuning.DUAL_MEAN_RATE * count / self.total, 1.0))
        values, gap = splitting.evaluate()
        move = self._move_to(self.z)
        self._after = sum(values) + local.value_along(move)
        self._level = self._after - gap
        if not math.isfinite(self._level):
            raise breakdown([DualTerm(local, term) for term in local.composite])
        return Trial(move, 0.0, self.z, [values[0], *(values[1 + k] for k in self._order)])

    def _move_to(self, z: Array) -> Direction:
        local, vector = self.local, np.empty_like(z)
        add_scaled(vector, z, -1.0, local.x, local.compiled)
        return local.forward(Direction(vector, [np.empty(linear.rows, linear.output_dtype) for linear in local.maps]))

    def _average(self, share: float) -> None:
        """With no smooth term the duals circle their limit, and their recent mean has a far smaller residual."""
        local, duals = self.local, self.splitting.duals
        if local.terms:
            return
        self._means = self._means or [dual.u.copy() for dual in duals]
        for mean, dual in zip(self._means, duals, strict=True):
            move_towards(mean, dual.u, share, local.compiled)

    def _bias(self) -> float:
        """Longer dual steps close the Fenchel–Young gaps, and longer primal ones the slope. Favour the larger."""
        gap, drift = abs(self._after - self._level), self.splitting.drift()
        bias = tuning.BIAS * math.sqrt(gap / drift) if drift else 1.0
        return min(max(bias, tuning.LEAST_BIAS), tuning.MOST_BIAS)

    def _offer(self, trial: Trial) -> bool:
        """Move the block to z, or to a feasible point near it, unless that is worse."""
        local, z, pending, self._pending = self.local, self.z, self._pending, None
        if self.restoration:
            if (inside := self.restoration.nearby(z, self.total)) is None:
                return False
            if inside is not z:
                at = local.values_at(z := inside)
                values = [term.value_at(at) for term in local.composite]
                trial.z, trial.nonsmooth = z, [local.prox.value(z) if local.prox else 0.0, *values]
        elif self._after > self._value() + 1e3 * local.eps * local.magnitude():
            return self.point.record("PDHG point", False)
        if pending or z is not self.z:
            trial.move = self._move_to(z)
        accepted = safeguard.accepts(local, local.trial(trial), "PDHG point")
        (local.commit if accepted else local.discard)(trial)
        return accepted

    def _predicted(self) -> float:
        resolvent, metric, eps = self.resolvent, self.resolvent.metric, self.local.eps
        x, end, curvature = resolvent.x, resolvent.end, resolvent.curvature
        squares = resolvent.squares(end, None, metric), resolvent.squares(x, end, metric), self.splitting.dual_squares()

        def squared_slope(scale: float) -> float:
            if not np.any(curvature):
                return squares[1] / scale
            return resolvent.squares(x, end, metric * (metric / (curvature + scale * metric)))

        lengths = optimality.Lengths(*map(math.sqrt, squares))
        return optimality.predicted_decrease(self._value(), self._level, self._size(), lengths, squared_slope, eps)

    def _value(self) -> float:
        return self.local.smooth_value() + self.local.nonsmooth_value()

    def _size(self) -> float:
        return max(self.local.magnitude(), tuning.EXACT_FIT * self.typical)

    def _first_weights(self) -> None:
        local, splitting = self.local, self.splitting
        self.typical = typical_value(local)
        means = [float(np.mean(dual.columns)) or 1.0 for dual in splitting.duals]
        squares = [other.term.distance_squared(other.rows, other.columns) for other in splitting.others]
        curvature = float(np.mean(self.resolvent.curvature))
        weight = tuning.FIRST_WEIGHT * first_weight(local, local.magnitude() or self.typical, squares, curvature)
        for dual, mean in zip(splitting.duals, means, strict=True):
            dual.weight = weight / mean
