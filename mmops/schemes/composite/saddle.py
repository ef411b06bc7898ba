"""Accelerated primal-dual iterations on F(x) + R(x) + Σ ⟨u, L x + b⟩ − g*(u).

After Chen, Lan and Ouyang, "Optimal primal-dual methods for a class of saddle point problems". The steps are
balanced as in Applegate and others, "Practical large-scale linear programming using primal-dual hybrid gradient".
"""

import math
from dataclasses import dataclass

import numpy as np

from mmops.arrays import Array, Weights, as_real
from mmops.kernels.fused import Pass, add_scaled, dot
from mmops.majorants.block import Block
from mmops.schemes.composite.couplings import MARGIN, Coupling, lifted, mean_of, per_part, pull_back, squared_distance

# The balance of a term changes by at most this factor at a restart, and stays within this factor of the others'.
MOST_CHANGE, MOST_SPREAD = 10.0, 1e8

_BLEND = Pass("out a b share", "out = a + share * (b - a)")
_FORWARD = Pass("out x gradient pull step", "out = x - step * (gradient + pull)")


@dataclass
class Pair:
    """A primal point, and a dual one for each term."""

    x: Array
    duals: list[Array]

    def copy(self) -> "Pair":
        return Pair(self.x.copy(), [dual.copy() for dual in self.duals])


@dataclass
class Probe:
    """One plain step from ``origin``, to ``z`` and ``duals``.

    For a convex objective G it proves G(w) ≥ ``floor`` + ⟨``slope``, w − z⟩ at every w. ``distance`` is the
    step's length, which vanishes at a saddle point only.
    """

    origin: Pair
    z: Array
    duals: list[Array]
    arguments: list[Array]
    floor: float
    slope: Array
    distance: float


class Saddle:
    """The iterates, which need not be feasible or descend, and their steps.

    Term k has a *balance* ω. Its dual step is ω over ``rows``, and it adds ω ``columns`` to the primal metric,
    where Lᴴ Diag(1 / rows) L ⪯ Diag(columns). Smooth terms add ``scale`` times ``curvature``, less and less of it.
    """

    def __init__(self, block: Block, couplings: list[Coupling]) -> None:
        self.block, self.couplings = block, couplings
        self.rows = [coupling.row_squares() for coupling in couplings]
        self.columns = [c.column_squares(rows) for c, rows in zip(couplings, self.rows, strict=True)]
        self.balances = [1.0] * len(couplings)
        self.curvature: Weights = 0.0
        self.scale = 1.0
        self.images, self.forces = block.new_images(), block.new_images()
        self.move, self.middle, self.gradient, self.pull, self.spare = (np.zeros_like(block.x) for _ in range(5))
        self._ahead = [coupling.new() for coupling in couplings]
        self._last_gradient = np.zeros_like(block.x)
        self.restart(Pair(block.x, [coupling.new() for coupling in couplings]))

    def restart(self, pair: Pair) -> None:
        self.start, self.latest, self.mean = pair.copy(), pair.copy(), pair.copy()
        self.arguments = [coupling.argument(pair.x, coupling.new()) for coupling in self.couplings]
        self._old_arguments = [argument.copy() for argument in self.arguments]
        self.count, self._steepest = 0, 0.0
        self.set_steps()

    def set_steps(self) -> None:
        block = self.block
        self.softness = [rows / balance for rows, balance in zip(self.rows, self.balances, strict=True)]
        total = sum(balance * columns for balance, columns in zip(self.balances, self.columns, strict=True))
        self.stiffness = self.conformed(lifted(total, block))

    def conformed(self, metric: Weights) -> Weights:
        return self.block.prox.conform(metric) if self.block.prox else metric

    def rebalance(self, pair: Pair) -> None:
        """Weigh each term by how far its dual point has come since the restart, against how far the primal has."""
        block, start, squares = self.block, self.start, []
        for k, dual in enumerate(pair.duals):
            squares.append(squared_distance(dual, start.duals[k], self.rows[k], block.compiled))
            squares.append(squared_distance(pair.x, start.x, self.columns[k], block.compiled))
        for k, (dual_way, primal_way) in enumerate(block.team.sum(np.array(squares)).reshape(-1, 2)):
            if dual_way > 0 or primal_way > 0:
                change = math.sqrt(math.sqrt(dual_way / primal_way) / self.balances[k]) if primal_way else math.inf
                self.balances[k] *= min(max(change, 1 / MOST_CHANGE), MOST_CHANGE) if dual_way else 0.5
        sizes = [b * mean_of(columns, block) for b, columns in zip(self.balances, self.columns, strict=True)]
        least = max(*sizes, self.scale * mean_of(self.curvature, block)) / MOST_SPREAD
        self.balances = [
            b * max(least / size, 1.0) if size else b for b, size in zip(self.balances, sizes, strict=True)
        ]
        if self._steepest:
            self.scale = max(1.2 * self._steepest, self.scale / 2)

    def advance(self, count: int) -> bool:
        """Take ``count`` iterations. Returns False if they left the domain of a smooth term."""
        block, latest, mean = self.block, self.latest, self.mean
        for _ in range(count):
            self.count += 1
            share = 2 / (self.count + 1)
            if block.terms and not self._smooth_gradient(share):
                return False
            for k, coupling in enumerate(self.couplings):
                self._blend(self._ahead[k], self._old_arguments[k], self.arguments[k], 2 - 1 / self.count)
                coupling.ascend(latest.duals[k], self._ahead[k], self.softness[k], latest.duals[k])
                self._blend(mean.duals[k], mean.duals[k], latest.duals[k], share)
            self._descend(latest, share * self.scale * self.curvature + self.stiffness, self.spare)
            latest.x, self.spare = self.spare, latest.x
            self._blend(mean.x, mean.x, latest.x, share)
            self.arguments, self._old_arguments = self._old_arguments, self.arguments
            for coupling, argument in zip(self.couplings, self.arguments, strict=True):
                coupling.argument(latest.x, argument)
            if self.count % 8 == 0:
                self._check_norms()
                if block.point.out_of_time():
                    break
        return True

    def probe(self, origin: Pair) -> Probe:
        block, z, duals = self.block, np.empty_like(origin.x), [coupling.new() for coupling in self.couplings]
        floor = self.smooth_at(origin.x)
        arguments = [coupling.argument(origin.x, coupling.new()) for coupling in self.couplings]
        for k, coupling in enumerate(self.couplings):
            coupling.ascend(origin.duals[k], arguments[k], self.softness[k], duals[k])
        metric = self.scale * self.curvature + self.stiffness
        floor += self._descend(Pair(origin.x, duals), metric, z)
        floor += dot(self.gradient, z - origin.x, block.compiled)
        moved = squared_distance(z, origin.x, metric, block.compiled)
        for k, coupling in enumerate(self.couplings):
            floor += coupling.minorant(duals[k], coupling.argument(z, arguments[k]))
            moved += squared_distance(duals[k], origin.duals[k], self.softness[k], block.compiled)
        floor, moved = block.team.sum(np.array([floor, moved]))
        distance = math.sqrt(moved) if math.isfinite(floor + moved) else math.inf
        return Probe(origin, z, duals, arguments, float(floor), (origin.x - z) * metric, distance)

    def smooth_at(self, x: Array) -> float:
        """This process's share of F(x). Leaves ∇F(x) in ``gradient``."""
        block, total = self.block, 0.0
        if block.terms:
            add_scaled(self.move, x, -1.0, block.x, block.compiled)
            block.push_forward(self.move, self.images)
            for state, image, force in zip(block.terms, self.images, self.forces, strict=True):
                image += state.argument
                state.settle(image)
                total += state.function.gradient(image, force)
            if block.team.all(math.isfinite(total)):
                block.pull_back(self.forces, self.gradient)
        return total

    def _smooth_gradient(self, share: float) -> bool:
        """Take ∇F between the mean and the latest point, and keep the scale above the curvature seen."""
        block, before, self.middle = self.block, self.middle, self.spare
        self.spare = before
        self._blend(self.middle, self.mean.x, self.latest.x, share)
        if not math.isfinite(block.team.total(self.smooth_at(self.middle))):
            return False
        if self.count % 4 == 1:
            self._last_gradient[...] = self.gradient
        elif self.count % 4 == 2:
            # By co-coercivity this ratio is at most the Lipschitz constant, and it leans to the steepest modes.
            change = self.gradient - self._last_gradient
            sums = [
                squared_distance(change, None, 1 / self.curvature, block.compiled),
                squared_distance(self.middle, before, self.curvature, block.compiled),
                squared_distance(self.middle, None, self.curvature, block.compiled),
                dot(change, self.middle - before, block.compiled),
            ]
            changed, moved, size, bend = block.team.sum(np.array(sums))
            if moved > (100 * block.point.model.eps) ** 2 * size:
                seen = float(min(changed / bend if bend > 0 else math.inf, 4 * math.sqrt(changed / moved)))
                self._steepest = max(self._steepest, seen)
                if not block.point.record("scaled metric", seen <= self.scale):
                    self.scale = 1.2 * seen
        return True

    def _descend(self, pair: Pair, metric: Weights, out: Array) -> float:
        block, step = self.block, 1 / metric
        pull_back(self.couplings, pair.duals, self.pull)
        _FORWARD(block.compiled, *map(as_real, (out, pair.x, self.gradient, self.pull)), per_part(step, out))
        return block.prox.prox(out, step, out) if block.prox else 0.0

    def _check_norms(self) -> None:
        """Raise an estimated bound on ``columns`` that the last move has exceeded."""
        block, squares = self.block, []
        for k, (new, old) in enumerate(zip(self.arguments, self._old_arguments, strict=True)):
            squares.append(squared_distance(new, old, 1 / self.rows[k], block.compiled))
            squares.append(squared_distance(self.latest.x, self.spare, self.columns[k], block.compiled))
            squares.append(squared_distance(new, None, 1 / self.rows[k], block.compiled))
            squares.append(squared_distance(self.latest.x, None, self.columns[k], block.compiled))
        for k, (met, allowed, *sizes) in enumerate(block.team.sum(np.array(squares)).reshape(-1, 4)):
            exceeded = met > allowed > (100 * block.point.model.eps) ** 2 * sum(sizes)
            if not block.point.record("dual step", not exceeded):
                self.columns[k] = self.columns[k] * (MARGIN * float(met / allowed))
                self.set_steps()

    def _blend(self, out: Array, a: Array, b: Array, share: float) -> None:
        _BLEND(self.block.compiled, as_real(out), as_real(a), as_real(b), share)
