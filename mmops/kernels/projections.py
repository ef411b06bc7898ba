"""Loops for projections in a diagonal metric."""

import numpy as np

from mmops.arrays import Array
from mmops.kernels.jit import kernel

ROUNDING = 2.0**-51
# Each pass gains some fifteen digits, so this many cover the range of a double.
CENTRING_PASSES = 24


@kernel
def fix_sums(start: int, stop: int, rows: Array, steps: Array, lower: Array, upper: Array, total: float) -> None:
    """Project rows in place onto {Σx = total, lower ≤ x ≤ upper}, by Bitran and Hax's variable fixing.

    The metric is 1/steps. Project the unfixed entries onto the hyperplane, and total the violations of the lower
    bounds and of the upper ones. The violators on the side with the larger total are at their bounds in the
    solution, so fix them and repeat.
    """
    unfixed = np.empty(rows.shape[1], np.uint64)
    for row in range(start, stop):
        x, step, low, high = rows[row], steps[row], lower[row], upper[row]
        count, remaining = len(x), total
        for i in range(count):
            unfixed[i] = i
        while count:
            move = below = above = 0.0
            for _ in range(CENTRING_PASSES):
                excess, size, step_sum, below, above = -remaining, abs(remaining), 0.0, 0.0, 0.0
                for i in range(count):
                    j = unfixed[i]
                    here = x[j] - move * step[j]
                    x[j] = here
                    excess += here
                    size += abs(here)
                    step_sum += step[j]
                    below += max(low[j] - here, 0.0)
                    above += max(here - high[j], 0.0)
                if not abs(excess) > ROUNDING * size * count**0.5:
                    break
                move = excess / step_sum
            if not below + above > 0:
                break
            kept = 0
            for i in range(count):
                j = unfixed[i]
                if below >= above and x[j] < low[j]:
                    x[j] = low[j]
                    remaining -= low[j]
                elif above >= below and x[j] > high[j]:
                    x[j] = high[j]
                    remaining -= high[j]
                else:
                    unfixed[kept] = j
                    kept += 1
            count = kept


@kernel
def damped_squares(start: int, stop: int, squares: Array, steps: Array, multiplier: float) -> tuple[float, float]:
    """With d = 1 / (1 + multiplier · steps): Σ squares d², and Σ squares steps d³."""
    squares, steps = squares[start:stop], steps[start:stop]
    total = slope = 0.0
    for j in range(len(squares)):
        damping = 1 / (1 + multiplier * steps[j])
        term = squares[j] * damping * damping
        total += term
        slope += term * steps[j] * damping
    return total, slope
