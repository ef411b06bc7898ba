"""Tell a step that follows the gradient from one that follows only its rounding errors.

Where the operators have a null space, those errors meet no curvature. A step along them is enormous, and
seems to lower the objective until the arguments are computed afresh.
"""

import numpy as np

from mmops.arrays import Array, Weights
from mmops.errors import Breakdown
from mmops.majorants.block import Block
from mmops.majorants.diagonal import LOCAL, hessian_diagonal

# A gradient's error, in units of rounding of the misfit.
ERROR = 30.0
# Steps are examined this often, and always once their residuals have come within tenfold of that error.
PERIOD = 25


class NoiseGuard:
    def __init__(self, block: Block, always: bool) -> None:
        self.block, self.always, self.error = block, always, (ERROR * block.point.model.eps) ** 2
        # The smooth terms' recent magnitude, which the update keeps current.
        self.size = 0.0
        floors = {state.term.label: state.function.traits.nonnegative for state in block.terms}
        self._falling = [label for label, floor in floors.items() if block.quadratic and not (floor and floor.value)]
        self._steps, self._diagonal_for = 0, (-1, -1)
        self._diagonal: Weights = 0.0

    def is_wary(self, residual: float) -> bool:
        self._steps += 1
        self.always = self.always or residual <= 100 * self.error * 2 * self.size
        return self.always or bool(self._falling) or self._steps % PERIOD == 0

    def is_noise(self, move: Array, slope: float) -> bool:
        """Whether the gradient's error alone could give this slope along ``move``, the minimising step on its line.

        Raises `Breakdown` if the slope is real, and the curvature that stopped the step is not.
        """
        block = self.block
        if self._diagonal_for != (stamp := (block.renewals, 0 if block.quadratic else block.point.refreshes)):
            self._diagonal, self._diagonal_for = hessian_diagonal(block, LOCAL), stamp
        length = np.sum(self._diagonal * np.abs(move).astype(float) ** 2)
        length, size = block.team.sum(np.array([length, sum(abs(state.value) for state in block.terms)]))
        if slope**2 <= self.error * 2 * size * length and slope**2 <= self.error * self._forces() * length:
            return True
        if self._falling and (slope <= 8 * block.point.model.eps * length or self._pulls_a_flat_entry()):
            raise Breakdown(f"The objective appears to be unbounded below through {', '.join(self._falling[:5])}.")
        return False

    def _pulls_a_flat_entry(self) -> bool:
        block, flat = self.block, np.ones(self.block.size, bool)
        for state, linear in zip(block.terms, block.maps, strict=True):
            diagonal = linear.gram_diagonal(state.function.curvature(state.argument))
            flat &= diagonal is not None and np.asarray(diagonal) == 0
        return block.team.any(not block.distributed and block.gradient()[flat].any())

    def _forces(self) -> float:
        """The size of the terms' own gradients. An outlier under a robust penalty adds little to it."""
        total = 0.0
        for state in self.block.terms:
            force = np.empty_like(state.argument)
            state.function.gradient(state.argument, force)
            curvature = float(np.mean(state.function.curvature(state.argument)))
            total += float(np.sum(np.abs(force).astype(float) ** 2)) / curvature if curvature > 0 else 0.0
        return self.block.team.total(total)
