"""Descent by restarted primal-dual iterations, for blocks whose prox is as hard as the whole problem.

The iterations keep a sequence of their own. The block follows it only to points that are feasible and no worse.
"""

import math

import numpy as np

from mmops.arrays import Array
from mmops.errors import Breakdown, ModelError
from mmops.kernels.fused import add_scaled
from mmops.majorants.block import Block
from mmops.schemes.composite.couplings import Coupling, blame, mean_of, squared_distance, values_with
from mmops.schemes.composite.dual_loops import GeneralLoop
from mmops.schemes.composite.feasibility import Restoration
from mmops.schemes.composite.inexact import EXACT_FIT, CompositeStep
from mmops.schemes.composite.saddle import Pair, Probe, Saddle
from mmops.schemes.prox.forward_backward import ProxSettings, Trial

# Restart once the distance from a saddle point has fallen to the first share of what it was, or to the second
# and is rising, or when the iterations since the last restart are the third share of all.
AMPLE, ENOUGH, OVERDUE = 0.2, 0.8, 0.36
# The iterations of one step, at least and at most; within those it takes about this many nanoseconds.
FEWEST_STEPS, MOST_STEPS, STEP_NS = 16, 64, 2e7
# The steps that the search for a first feasible point may take.
ENTRY_STEPS = 50_000
# The dual steps that may go into proving the start optimal, and the metric of their prox as a multiple of the usual.
WARM_UP_STEPS, WARM_UP_METRIC = 4096, 10.0


class PrimalDual(CompositeStep):
    def __init__(self, block: Block, settings: ProxSettings) -> None:
        super().__init__(block, settings)
        self.couplings = [Coupling(block, term) for term in block.composite]
        self.constraints = [term for term in block.composite if term.function.constrains]
        self.cost = block.step_cost + block.team.max(
            sum(2 * c.linear.cost + 3 * c.function.cost for c in self.couplings)
        )
        convex = (state.function.traits.convex for state in block.terms)
        self.is_convex = all(fact and fact.value for fact in convex)
        self.total = self._restore_at = 0
        self._distances = (math.inf, math.inf)
        self._left_at, self._is_cold = (-1, -1), True

    def enter(self) -> None:
        block = self.block
        self.restoration = Restoration(block, self.couplings) if self.constraints else None
        if self.restoration:
            inside = self.restoration.search(block.x, ENTRY_STEPS)
            if inside is None:
                raise self._infeasible()
            if inside is not block.x:
                self.point.assign(values_with(block, inside))
                block.sync()
        self.saddle = Saddle(block, self.couplings)
        self._renew_curvature()
        self._first_balance()
        self.candidate, self._left_at = self.saddle.mean, self.stamp()
        self.typical = self.typical_value()

    def adopt(self, duals: list[Array]) -> None:
        """Begin from the dual point that another method has reached."""
        self.enter()
        self._is_cold = False
        self._restart(Pair(self.block.x, duals))

    def step(self) -> float:
        saddle, self._is_cold = self.saddle, False
        self._follow()
        count = min(FEWEST_STEPS + self.total // 16, max(min(MOST_STEPS, int(STEP_NS / self.cost)), FEWEST_STEPS))
        probes = [saddle.probe(pair) for pair in (saddle.mean, saddle.latest)] if saddle.advance(count) else []
        self.total += count
        best = min(probes, key=lambda probe: probe.distance, default=None)
        if best is None or best.distance == math.inf:
            return self._retreat()
        self.candidate = best.origin
        self._publish(best)
        residual, value = self._residual(best), self._value()
        excess = best.floor - value - 4 * self.point.model.eps * self.size()
        if not self.is_convex and excess > 0 and excess**2 > residual * self._size():
            # The iterations are settling at a critical point that is worse than the one in hand.
            return self._retreat()
        first, last = self._distances
        self._distances = first, best.distance
        if (
            best.distance <= AMPLE * first
            or last < best.distance <= ENOUGH * first
            or saddle.count >= OVERDUE * self.total
        ):
            saddle.rebalance(best.origin)
            self._restart(best.origin)
            self.typical = self.typical_value()
        return residual

    def residual(self) -> float:
        """A probe bounds a convex objective from below wherever it is taken; otherwise it must be taken at x."""
        self._follow()
        if self._is_cold:
            self._warm_up()
        origin = self.candidate if self.is_convex else Pair(self.block.x, self.candidate.duals)
        probe = self.saddle.probe(origin)
        if probe.distance == math.inf:
            raise self._blame()
        if self.size() == 0:
            # Zero may be the exact dual point here, which the iterations would only approach.
            at_rest = self.saddle.probe(Pair(self.block.x, [coupling.new() for coupling in self.couplings]))
            return min(self._residual(probe), self._residual(at_rest))
        return self._residual(probe)

    def _residual(self, probe: Probe) -> float:
        """What the probe leaves open: the gap to its floor, and what its slope could gain over the size of x."""
        block, saddle, eps = self.block, self.saddle, self.point.model.eps
        stiffness, curvature = saddle.stiffness, saddle.scale * saddle.curvature
        pairs = zip(probe.duals, saddle.softness, strict=True)
        sums = [
            squared_distance(probe.z, None, stiffness, block.compiled),
            squared_distance(probe.slope, None, 1 / stiffness, block.compiled),
            sum(squared_distance(dual, None, softness, block.compiled) for dual, softness in pairs),
        ]
        length, slope, force = (math.sqrt(total) for total in block.team.sum(np.array(sums)))
        value, size = self._value(), self._size()
        noise = 4 * eps * (size + length * force)
        if size == 0:
            return slope**2
        gap = max(value - probe.floor - noise, 0.0)
        if slope <= 4 * eps * (length + force):
            return 2 * gap**2 / size
        # At this distance the forces at work could have changed the whole value.
        reach = max(length, abs(value) / (force + slope))
        metric = curvature + stiffness * (size / 2 / reach**2 if reach else 1.0)
        return 2 * gap**2 / size + block.team.total(squared_distance(probe.slope, None, 1 / metric, block.compiled))

    def _warm_up(self) -> None:
        """Look for a dual point that proves the start optimal, by solving its prox for as long as that helps."""
        block, saddle, self._is_cold = self.block, self.saddle, False
        if not block.team.any(block.x.any()):
            return
        loop, metric = GeneralLoop(block), saddle.scale * saddle.curvature + WARM_UP_METRIC * saddle.stiffness
        loop.prepare(1 / metric)
        loop.v[...] = block.x - block.gradient() / metric
        least, misses, best = self._residual(saddle.probe(self.candidate)), 0, self.candidate
        while least > 0 and misses < 2 and loop.steps < WARM_UP_STEPS and not self.point.out_of_time():
            loop.run(1.0, max(loop.steps, FEWEST_STEPS))
            pair = Pair(block.x, loop.duals()).copy()
            residual = self._residual(saddle.probe(pair))
            misses = misses + 1 if residual > least / 2 else 0
            if residual < least:
                least, best = residual, pair
        self._restart(best)

    def _publish(self, probe: Probe) -> None:
        """Move the block to the probe's point, or to a feasible one near it, unless that is worse."""
        block, z, arguments = self.block, probe.z, probe.arguments
        if self.restoration:
            # Searches take no more than about a third of the work.
            budget = max(self.total, 100) if self.total >= self._restore_at else 1
            inside = self.restoration.search(z, budget)
            if budget > 1:
                self._restore_at = self.total + 2 * self.restoration.spent
            if inside is None:
                return
            if inside is not z:
                z, arguments = inside, [coupling.argument(inside, coupling.new()) for coupling in self.couplings]
        self.z[...] = z
        add_scaled(self.move, z, -1.0, block.x, block.compiled)
        smooth = self.evaluate()
        separable = block.prox.value(z) if block.prox else 0.0
        values = [coupling.value_near(t) for coupling, t in zip(self.couplings, arguments, strict=True)]
        rise = block.team.total(sum(smooth) + separable + sum(values)) - self._value()
        size = self.size()
        if self.point.record("primal-dual point", rise <= 4 * self.point.model.eps * size):
            self.move_to(Trial(smooth, 0.0, separable, 0.0, 0.0, 0.0, 0.0), separable, values)
            self._left_at = self.stamp()

    def _follow(self) -> None:
        """Start again from the block if something else has moved it, or a partner."""
        if self._left_at != self.stamp():
            if self.saddle.count:
                self.saddle.rebalance(self.candidate)
            self._restart(Pair(self.block.x, self.candidate.duals))
            self._left_at = self.stamp()

    def _retreat(self) -> float:
        saddle = self.saddle
        if not self.block.terms or saddle.scale > 1e30:
            raise self._blame()
        saddle.scale *= 4
        self._restart(Pair(self.block.x, saddle.start.duals))
        return self.residual()

    def _restart(self, pair: Pair) -> None:
        self._renew_curvature()
        self.saddle.restart(pair)
        self.candidate = self.saddle.start
        self._distances = (self.saddle.probe(self.candidate).distance, math.inf)

    def _renew_curvature(self) -> None:
        if self.block.terms and self.metric_is_stale():
            self.set_metric(self.settings.metric(self.block))
            self.saddle.curvature = self.metric

    def _value(self) -> float:
        return self.block.smooth_value() + self.nonsmooth_value()

    def _size(self) -> float:
        return max(self.size(), EXACT_FIT * self.typical)

    def _first_balance(self) -> None:
        """Guess the size of x from the data, and take steps that change the value by its own size over it."""
        block, saddle = self.block, self.saddle
        value = self.size() or self.typical_value()
        means = [mean_of(columns, block) or 1.0 for columns in saddle.columns]
        squares = [block.dot(block.x, block.x)]
        for coupling, rows, mean in zip(self.couplings, saddle.rows, means, strict=True):
            argument = coupling.argument(block.x, coupling.new())
            squares.append(block.team.total(squared_distance(argument, None, 1 / rows, block.compiled)) / mean)
        if block.terms:
            squares.append(abs(block.smooth_value()) / mean_of(saddle.curvature, block))
        elif block.prox and not any(squares):
            block.prox.prox(block.x, float(np.finfo(block.dtype).max) ** 0.5, self.z)
            squares.append(block.dot(self.z, self.z))
        saddle.balances = [(value / max(squares) if value and any(squares) else 1.0) / mean for mean in means]
        saddle.set_steps()

    def _blame(self) -> Breakdown:
        saddle = self.saddle
        sound = all(np.isfinite(array).all() for array in (saddle.gradient, *saddle.images))
        return blame(self.couplings) if sound else self.block.blame(saddle.images)

    def _infeasible(self) -> ModelError:
        model = self.point.model
        labels = [term.label for term in self.constraints]
        for piece in self.block.pieces:
            if piece.variable in model.separable and model.separable[piece.variable].constrains:
                labels += model.separable_labels[piece.variable]
        cause = "max_time ran out first" if self.point.out_of_time() else "the feasible set appears to be empty"
        return ModelError(
            f"No point was found that satisfies {' and '.join(labels[:8])}: {cause}. Loosen the constraints, pass "
            "a feasible init, or penalise their violation with mm.distance_to_box or mm.least_squares."
        )
