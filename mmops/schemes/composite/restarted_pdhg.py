"""Descent by restarted PDHG, for blocks whose prox is as hard as the whole problem.

The iterations keep a sequence of their own. The block follows it only to points that are feasible and no worse.
"""

import math
from collections.abc import Callable

import numpy as np

from mmops import tuning
from mmops.arrays import Array
from mmops.errors import Breakdown
from mmops.kernels.fused import add_scaled, squared_distance
from mmops.majorants.local import LocalModel, Trial
from mmops.majorants.point import Watch
from mmops.schemes import safeguard
from mmops.schemes.composite import optimality
from mmops.schemes.composite.dual_loops import GeneralLoop
from mmops.schemes.composite.dual_terms import DualTerm, breakdown, mean_of, typical_value
from mmops.schemes.composite.feasibility import Restoration
from mmops.schemes.composite.inexact_vmfb import InexactForwardBackward
from mmops.schemes.composite.pdhg import Minorant, Pair, Pdhg
from mmops.schemes.composite.primal_weights import first_weight
from mmops.schemes.prox.vmfb import Metric
from mmops.schemes.step import Step


class RestartedPdhg(Step):
    def __init__(self, local: LocalModel, metric_at: Metric) -> None:
        super().__init__(local)
        self.metric_at, self.terms = metric_at, [DualTerm(local, term) for term in local.composite]
        self.cost = local.step_cost + local.comm.max(sum(2 * t.linear.cost + 3 * t.function.cost for t in self.terms))
        self.convex = all(state.traits.convex and state.traits.convex.value for state in local.terms)
        self.total, self._cold = 0, True
        # The distance from a saddle point at the last restart, and at the last look.
        self._distances = (math.inf, math.inf)
        self._maps_watch = Watch(self.point, local.cofactors)
        self._others_watch = Watch(self.point, local.variables | local.cofactors)

    def start(self) -> None:
        self.start_from(None)

    def start_from(self, duals: list[Array] | None) -> None:
        local, constrained = self.local, any(term.function.constrains for term in self.terms)
        self.restoration = Restoration(local, self.terms) if constrained else None
        if self.restoration:
            self.restoration.enter()
        self.pdhg, self.typical = Pdhg(local, self.terms), typical_value(local)
        self._renew_curvature()
        self._first_weights()
        self.best, self._cold = self.pdhg.mean, duals is None
        self._others_watch.mark()
        if duals is not None:
            self._restart(Pair(local.x, duals))

    def take(self) -> float:
        """Some iterations. The better of their mean and their last is offered to the block, and may restart them."""
        local, pdhg, self._cold = self.local, self.pdhg, False
        self._follow()
        affordable = min(tuning.MOST_PDHG_STEPS, int(tuning.PDHG_STEP_NS / self.cost))
        count = max(min(tuning.FEWEST_PDHG_STEPS + self.total // 16, affordable), tuning.FEWEST_PDHG_STEPS)
        self.total += count
        self.work += count * self.cost
        sound = all(pdhg.iterate() for k in range(count) if k % 8 or not self.point.out_of_time())
        found = min(map(pdhg.minorant, (pdhg.mean, pdhg.latest)), key=lambda m: m.distance) if sound else None
        if found is None or found.distance == math.inf:
            return self._retreat()
        self.best = found.origin
        self._offer(found.end.x, found.arguments)
        predicted, excess = self._predicted(found), found.value - self._value() - 4 * local.eps * local.magnitude()
        if not self.convex and excess > 0 and excess**2 > 2 * predicted * self._size():
            # The iterations are settling at a critical point that is worse than the one in hand.
            return self._retreat()
        first, last = self._distances
        self._distances = first, found.distance
        if (
            found.distance <= tuning.RESTART_SUFFICIENT * first
            or last < found.distance <= tuning.RESTART_NECESSARY * first
            or pdhg.count >= tuning.RESTART_ARTIFICIAL * self.total
        ):
            pdhg.update_weights(found.origin)
            self._restart(found.origin)
            self.typical = typical_value(local)
        return predicted

    def predicted_decrease(self) -> float:
        """A minorant bounds a convex objective wherever it is taken; otherwise it must be taken at x."""
        self._follow()
        if self._cold and self.local.comm.any(self.local.x.any()):
            self._find_duals()
        origins = [self.best if self.convex else Pair(self.local.x, self.best.duals)]
        if self.local.magnitude() == 0:  # Zero may be the exact dual point, which the iterations would only approach.
            origins.append(Pair(self.local.x, [term.new() for term in self.terms]))
        found = [self.pdhg.minorant(origin) for origin in origins]
        if found[0].distance == math.inf:
            raise self._breakdown()
        return min(map(self._predicted, found))

    def duals(self) -> list[Array]:
        return self.pdhg.minorant(self.best).end.duals

    def _predicted(self, found: Minorant) -> float:
        local, pdhg, metric = self.local, self.pdhg, self.pdhg.primal_metric
        pairs = zip(found.end.duals, pdhg.dual_metrics, strict=True)
        squares = local.comm.sums(
            squared_distance(found.end.x, None, metric, local.compiled),
            squared_distance(found.slope, None, 1 / metric, local.compiled),
            sum(squared_distance(dual, None, weights, local.compiled) for dual, weights in pairs),
        )

        def squared_slope(scale: float) -> float:
            whole = pdhg.scale.value * pdhg.curvature + scale * metric
            return local.comm.total(squared_distance(found.slope, None, 1 / whole, local.compiled))

        lengths = optimality.Lengths(*map(math.sqrt, squares))
        return optimality.predicted_decrease(
            self._value(), found.value, self._size(), lengths, squared_slope, local.eps
        )

    def _find_duals(self) -> None:
        """Look for a dual point that proves the start optimal, by solving a short prox for as long as that helps."""
        local, pdhg, self._cold = self.local, self.pdhg, False
        loop, metric = GeneralLoop(local), pdhg.scale.value * pdhg.curvature + 10 * pdhg.primal_metric
        loop.prepare(1 / metric)
        loop.v[...] = local.x - local.gradient() / metric
        least, misses, best = self._predicted(pdhg.minorant(self.best)), 0, self.best
        while least > 0 and misses < 2 and loop.count < 4 * tuning.MOST_DUAL_STEPS and not self.point.out_of_time():
            loop.run(1.0, max(loop.count, tuning.FEWEST_PDHG_STEPS))
            predicted = self._predicted(pdhg.minorant(pair := Pair(local.x, loop.duals()).copy()))
            misses = misses + 1 if predicted > least / 2 else 0
            if predicted < least:
                least, best = predicted, pair
        self._restart(best)

    def _offer(self, z: Array, arguments: list[Array]) -> None:
        """Move the block to ``z``, or to a feasible point near it, unless that is worse."""
        local, move = self.local, self.pdhg.move
        if self.restoration:
            if (inside := self.restoration.nearby(z, self.total)) is None:
                return
            if inside is not z:
                z, arguments = inside, [term.argument(inside) for term in self.terms]
        add_scaled(move.vector, z, -1.0, local.x, local.compiled)
        values = [term.value_near(t) for term, t in zip(self.terms, arguments, strict=True)]
        trial = local.trial(Trial(local.forward(move), 0.0, z, [local.prox.value(z) if local.prox else 0.0, *values]))
        (local.commit if safeguard.accepts(local, trial, "PDHG point") else local.discard)(trial)
        self._others_watch.mark()

    def _follow(self) -> None:
        """Start again from the block if something else has moved it, or a cofactor."""
        if self._others_watch.due():
            if self.pdhg.count:
                self.pdhg.update_weights(self.best)
            self._restart(Pair(self.local.x, self.best.duals))

    def _retreat(self) -> float:
        """Start again from the block, with shorter primal steps."""
        if not self.local.terms or self.pdhg.scale.value > 1e30:
            raise self._breakdown()
        self.pdhg.scale.judged(False)
        self._restart(Pair(self.local.x, self.pdhg.start.duals))
        return self.predicted_decrease()

    def _restart(self, pair: Pair) -> None:
        self._renew_curvature()
        self.pdhg.restart(pair)
        self.best = self.pdhg.start
        self._distances = (self.pdhg.minorant(self.best).distance, math.inf)

    def _renew_curvature(self) -> None:
        if self.local.terms and (self._maps_watch.due() or not self.local.quadratic):
            self.pdhg.curvature = self.local.conformed(self.metric_at(self.local))

    def _value(self) -> float:
        return self.local.smooth_value() + self.local.nonsmooth_value()

    def _size(self) -> float:
        return max(self.local.magnitude(), tuning.EXACT_FIT * self.typical)

    def _first_weights(self) -> None:
        local, pdhg = self.local, self.pdhg
        means = [mean_of(columns, local) or 1.0 for columns in pdhg.columns]
        squares = list(map(DualTerm.distance_squared, self.terms, pdhg.rows, pdhg.columns))
        weight = first_weight(local, local.magnitude() or self.typical, squares, mean_of(pdhg.curvature, local))
        pdhg.weights = [weight / mean for mean in means]
        pdhg.set_steps()

    def _breakdown(self) -> Breakdown:
        sound = all(np.isfinite(array).all() for array in (self.pdhg.gradient, *self.pdhg.move.images))
        return breakdown(self.terms) if sound else self.local.breakdown(self.pdhg.move.images)


class PdhgSuccessor:
    """For a `Switch`: PDHG takes over from inexact steps once their proxes are long and their progress is slow.

    Where the smooth terms hardly curve, the prox is as hard as the whole problem, and nesting it is a waste.
    """

    def __init__(self, first: InexactForwardBackward, second: Callable[[], Step]) -> None:
        self.first, self.second, self._steps, self._work_then = first, second, 0, 0
        self._least = self._least_then = math.inf

    def __call__(self, predicted: float) -> Step | None:
        first, work = self.first, self.first.loop.count
        self._steps, self._least = self._steps + 1, min(self._least, predicted)
        if work < max(2 * self._work_then, 2 * tuning.MOST_DUAL_STEPS):
            return None
        too_hard = work - self._work_then > tuning.LONG_PROX * self._steps and self._least > self._least_then / 10
        self._steps, self._work_then, self._least_then = 0, work, self._least
        if first.point.record("nested prox", not too_hard):
            return None
        (second := self.second()).start_from(first.duals())
        return second
