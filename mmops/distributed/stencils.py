"""Operators whose lowered form needs entries from other ranks."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmops.arrays import Shape
from mmops.distributed.ranks import Ranks
from mmops.distributed.splits import Redistribution, Split
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.operators.primitives.derivative import derivative
from mmops.operators.reading.prepared import Prepared


class Resplit(Prepared):
    """The same entries under another split."""

    def __init__(self, comm: Ranks, held: Split, wanted: Split) -> None:
        self.comm, self.held, self.wanted = comm, held, wanted

    def lowered(self, dtype: np.dtype[Any], compiled: bool) -> LinearMap:
        return Redistribution(self.comm, self.held.spans, self.wanted.spans, dtype)


class Differences(Prepared):
    """Weighted derivatives of an array split by rows, stacked or summed. Each is (axis, weight, pylops's settings).

    If ``flipped``, the adjoint.
    """

    def __init__(
        self,
        comm: Ranks,
        shape: Shape,
        split: Split,
        parts: Sequence[tuple[int, complex, dict[str, Any]]],
        stacked: bool,
        flipped: bool,
    ) -> None:
        self.comm, self.shape, self.split, self.parts, self.stacked = comm, shape, split, parts, stacked
        self.flipped = flipped

    def lowered(self, dtype: np.dtype[Any], compiled: bool) -> LinearMap:
        maps = [
            build.scaled(self._along(axis, {**settings, "input_dtype": dtype, "compiled": compiled}), weight)
            for axis, weight, settings in self.parts
        ]
        whole = build.vstack(maps) if self.stacked else build.add(maps)
        return build.adjoint(whole) if self.flipped else whole

    def _along(self, axis: int, settings: dict[str, Any]) -> LinearMap:
        rank, split, dtype = self.comm.rank, self.split, settings["input_dtype"]
        if axis > 0:
            return derivative(split.local_shape(self.shape, rank), axis, **settings)
        # Differentiate with a halo. The boundary error falls on the halo rows alone, which are then dropped.
        row, narrow = math.prod(self.shape[1:]), settings["degree"] == 1 and settings["order"] == 3
        reach = row * (1 if narrow else 2)
        wide = [(max(start - reach, 0), min(stop + reach, split.cuts[-1])) for start, stop in split.spans]
        halo = Redistribution(self.comm, split.spans, wide, dtype)
        own = build.gather(np.arange(*split.spans[rank]) - wide[rank][0], halo.rows, dtype)
        return build.product([own, derivative((halo.rows // row, *self.shape[1:]), 0, **settings), halo])
