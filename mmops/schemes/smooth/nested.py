"""Several inner iterations on a smooth, strongly convex block.

After Gur, Sabach and Shtern, "Convergent Nested Alternating Minimization Algorithms for Non-Convex
Optimization Problems".
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from mmops.kernels.fused import add_scaled
from mmops.majorants.block import Block
from mmops.majorants.diagonal import lipschitz
from mmops.schemes.smooth.subspace import SubspaceSettings, SubspaceUpdate
from mmops.schemes.update import Update

InnerMethod: TypeAlias = Literal["ag", "v-ag", "cg"]


@dataclass(frozen=True)
class NestedSettings:
    """Visit k runs at most ``count + 2 ** (k // doubling) - 1`` inner iterations; ``doubling=0`` keeps ``count``.

    It ends sooner once the gradient has shrunk below ``accuracy / (k + 1) ** 3`` of the first one seen,
    a bound whose square roots are summable.
    """

    method: InnerMethod
    count: int
    doubling: int
    accuracy: float
    strong_convexity: float
    conjugate: SubspaceSettings


class NestedUpdate(Update):
    def __init__(self, block: Block, settings: NestedSettings) -> None:
        super().__init__(block)
        self.settings, self.visits = settings, 0
        self.conjugate = SubspaceUpdate(block, dataclasses.replace(settings.conjugate, exact=False))
        self._first_residual: float | None = None
        self._caution = 1.0

    def step(self) -> float:
        settings, k = self.settings, self.visits
        self.visits += 1
        count = settings.count + (2 ** min(k // settings.doubling, 60) - 1 if settings.doubling else 0)
        run = self._conjugate_gradients if settings.method == "cg" else self._accelerated_gradient
        return run(count, (settings.accuracy / (k + 1) ** 3) ** 2)

    def residual(self) -> float:
        return self.conjugate.residual()

    def _bound(self, first: float, shrink: float) -> float:
        """The residual at which this visit may end."""
        self._first_residual = self._first_residual or first
        rounding = (4 * self.point.model.eps) ** 2 * sum(self.extent())
        return max(shrink * self._first_residual, rounding)

    def _conjugate_gradients(self, count: int, shrink: float) -> float:
        for direction in self.conjugate.steps:
            direction.vector[...] = 0  # The last visit's direction is not conjugate for this problem.
            for image in direction.images:
                image[...] = 0
        first = self.conjugate.step()
        bound = self._bound(first, shrink)
        for _ in range(count - 1):
            if self.conjugate.step() <= bound or self.point.out_of_time():
                break
        return first

    def _accelerated_gradient(self, count: int, shrink: float) -> float:
        block, compiled = self.block, self.block.compiled
        constant = self._caution * lipschitz(block)
        root = math.sqrt(max(constant / self.settings.strong_convexity, 1.0))
        before, gradient = block.smooth_value(), block.gradient().copy()
        first = block.dot(gradient, gradient) / constant
        if not math.isfinite(first):
            raise block.blame()
        bound = self._bound(first, shrink)
        # Displacements from x, so that each term's argument is its value at x plus an image.
        moved, ahead, arguments, t = np.zeros_like(block.x), np.zeros_like(block.x), block.new_images(), 1.0
        for inner in range(count):
            if inner:
                self._arguments(ahead, arguments)
                for state, argument in zip(block.terms, arguments, strict=True):
                    state.function.gradient(argument, state.scratch())
                block.pull_back([state.scratch() for state in block.terms], gradient)
            add_scaled(ahead, ahead, -1 / constant, gradient, compiled)
            following = (1 + math.sqrt(1 + 4 * t * t)) / 2
            momentum = (t - 1) / following if self.settings.method == "ag" else (root - 1) / (root + 1)
            moved, ahead, t = ahead, ahead + momentum * (ahead - moved), following
            if not block.dot(gradient, gradient) / constant > bound or self.point.out_of_time():
                break
        self._arguments(moved, arguments)
        values = [state.function.value(argument) for state, argument in zip(block.terms, arguments, strict=True)]
        rise = block.team.total(sum(values)) - before
        if not self.point.record("nested run", rise <= 0 or block.within_rounding(rise)):
            # Inner iterates need not descend, but the visit must.
            self._caution *= 2
            return self.conjugate.step()
        for state, argument, value in zip(block.terms, arguments, values, strict=True):
            state.exchange(argument, value)
        block.x += moved
        block.commit()
        return first

    def _arguments(self, displacement: np.ndarray, out: list[np.ndarray]) -> None:
        self.block.push_forward(displacement, out)
        for state, argument in zip(self.block.terms, out, strict=True):
            argument += state.argument
