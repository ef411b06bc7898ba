"""Inexact prox steps for as long as their dual loop delivers, and primal-dual iterations from then on."""

from mmops.schemes.composite.inexact import InexactForwardBackward
from mmops.schemes.composite.primal_dual import PrimalDual
from mmops.schemes.update import Update

# Progress is reviewed after this many dual steps, and whenever their number has doubled since.
FIRST_REVIEW = 2000
# The prox is too hard if it takes more dual steps than this on average, while the residual falls less than this.
LONG_PROX, AMPLE_FALL = 50, 0.1


class Relay(Update):
    """Where the smooth terms hardly curve, the prox is as hard as the whole problem, and nesting it is a waste."""

    def __init__(self, first: InexactForwardBackward) -> None:
        super().__init__(first.block)
        self.first: InexactForwardBackward | None = first
        self.current: Update = first
        self._review_at, self._steps, self._work = FIRST_REVIEW, 0, 0
        self._least = self._least_then = float("inf")

    def step(self) -> float:
        if (first := self.first) and first.loop.steps >= self._review_at:
            self._review(first)
        residual = self.current.step()
        self._steps, self._least = self._steps + 1, min(self._least, residual)
        return residual

    def residual(self) -> float:
        return self.current.residual()

    def extent(self) -> tuple[float, float]:
        return self.current.extent()

    def _review(self, first: InexactForwardBackward) -> None:
        work = first.loop.steps
        too_hard = work - self._work > LONG_PROX * self._steps and self._least > AMPLE_FALL * self._least_then
        self._review_at, self._steps, self._work, self._least_then = 2 * work, 0, work, self._least
        if not self.point.record("nested prox", not too_hard):
            second = PrimalDual(self.block, first.settings)
            second.adopt(first.loop.duals())
            self.first, self.current = None, second
