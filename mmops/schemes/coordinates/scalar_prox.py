"""A block's entrywise prox, in the form that coordinate sweeps need."""

import re

import numpy as np

from mmops.arrays import Array
from mmops.kernels.coordinates import Scalar
from mmops.majorants.block import Block
from mmops.penalties.derived import Segment, Stacked


def scalar_prox(block: Block) -> tuple[Scalar, tuple[object, ...]] | None:
    """The source text and its coefficients, or None unless the prox is real, entrywise and built in."""
    if block.dtype.kind == "c":
        return None
    segments = [Segment(slice(0, block.size), block.prox)] if block.prox else []
    if isinstance(block.prox, Stacked):
        segments = list(block.prox.segments)
    scalar, arguments = Scalar("v", "0.0", (), ()), tuple[object, ...]()
    for number, segment in enumerate(segments):
        if (form := segment.function.scalar_form()) is None:
            return None
        whole = not isinstance(block.prox, Stacked)
        j = "j" if whole else "(j - r_first)"
        texts = [form.prox.format(v="v", step="step", j=j), form.value.format(x="z", j=j)]
        names, given = form.names, form.arguments
        if not whole:
            names, given = (*names, "r_first", "r_last"), (*given, segment.entries.start, segment.entries.stop)
            texts = [
                f"({text} if r_first <= j < r_last else {rest})" for text, rest in zip(texts, scalar, strict=False)
            ]
        texts[1] = scalar.value if form.value == "0.0" else texts[1]
        prox, value, *renamed = (re.sub(r"\br_", f"r{number}_", text) for text in (*texts, *names))
        scalar = Scalar(prox, value, (*scalar.names, *renamed), tuple(dict.fromkeys(scalar.helpers + form.helpers)))
        arguments += given
    return scalar, arguments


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
