"""A limited-memory secant model of the inverse Hessian (Nocedal's two-loop recursion)."""

import numpy as np

from mmops.arrays import Array, Weights
from mmops.kernels.fused import Pass
from mmops.majorants.block import Block

_CHANGE = Pass(
    "change gradient move free curvature metric",
    "change = free * (gradient - change + curvature * move)",
    sums=["change * move", "change * (change / metric)"],
)
_DOT = Pass("a b", sums=["a * b"])
# Each pass also takes the product that the next one needs.
_ADD_THEN_DOT = Pass("q c a b", "q = q + c * a", sums=["q * b"])
_ADD_SCALE_THEN_DOT = Pass("q c a step", "q = step * (q + c * a)", sums=["q * a"])
_SCALE = Pass("q step", "q = step * q")


class Secants:
    """The last few steps and the changes of gradient over them, as real vectors. Newest first."""

    def __init__(self, block: Block, length: int) -> None:
        self.compiled, self.team, self.length = block.compiled, block.team, length
        self.pairs: list[tuple[Array, Array, float]] = []
        self._pending: tuple[Array, Array] | None = None

    def clear(self) -> None:
        self.pairs, self._pending = [], None

    def begin(self, move: Array, gradient: Array) -> None:
        """Note a step and the gradient where it began."""
        if len(self.pairs) == self.length:
            self._pending = self.pairs.pop()[:2]
        else:
            self._pending = np.empty_like(move), np.empty_like(move)
        self._pending[0][...], self._pending[1][...] = move, gradient

    def complete(self, gradient: Array, free: Array, curvature: Weights, metric: Weights) -> float | None:
        """Finish the pair on the free entries. Returns the curvature seen, as a multiple of ``metric``."""
        if self._pending is None:
            return None
        (move, change), self._pending = self._pending, None
        product, square = self.team.sum(
            np.array(_CHANGE(self.compiled, change, gradient, move, free, curvature, metric))
        )
        if not (product > 0 and 0 < square < np.inf):
            return None
        self.pairs.insert(0, (move, change, float(product)))
        return float(square / product)

    def solve(self, q: Array, step: Weights) -> None:
        """Multiply ``q`` in place by the model, which is ``step`` away from the span of the pairs."""
        compiled, total, pairs = self.compiled, self.team.total, self.pairs
        if not pairs:
            _SCALE(compiled, q, step)
            return
        weights = []
        (product,) = _DOT(compiled, q, pairs[0][0])
        for k, (_, change, curvature) in enumerate(pairs):
            weights.append(total(product) / curvature)
            if k + 1 < len(pairs):
                (product,) = _ADD_THEN_DOT(compiled, q, -weights[k], change, pairs[k + 1][0])
            else:
                (product,) = _ADD_SCALE_THEN_DOT(compiled, q, -weights[k], change, step)
        for k in reversed(range(len(pairs))):
            move, _, curvature = pairs[k]
            following = pairs[max(k - 1, 0)][1]
            (product,) = _ADD_THEN_DOT(compiled, q, weights[k] - total(product) / curvature, move, following)
