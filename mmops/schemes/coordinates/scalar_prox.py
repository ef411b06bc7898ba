"""What a step on each entry alone would gain."""

import numpy as np

from mmops.arrays import Array
from mmops.majorants.block import Block


def promise(block: Block, gradient: Array, diagonal: Array) -> tuple[Array, float]:
    """For each entry, its squared step in the metric if it alone moved; and the residual that these add up to."""
    step = (1 / diagonal).clip(max=float(np.finfo(block.dtype).max) ** 0.9).astype(block.dtype, copy=False)
    target = block.x - step * gradient
    before, after = block.prox_value(), block.prox.prox(target, step, target) if block.prox else 0.0
    move = np.subtract(target, block.x, dtype=float)
    squares = diagonal * move * move
    total = float(squares.sum())
    if not np.isfinite(total):
        raise block.blame()
    # A step that ends at a kink gains more than its length shows, above all where the curvature is slight.
    gain = before - after - float(np.einsum("i,i", gradient, move)) - total / 2
    rounding = 64 * block.point.model.eps * (abs(before) + abs(after))
    return squares, max(total, 2 * (gain - rounding))
