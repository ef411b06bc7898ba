"""Block distributions of an array over the ranks, and redistribution between them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array, Shape, Weights
from mmops.distributed.ranks import Ranks
from mmops.errors import ModelError
from mmops.evidence import Evidence, Fact
from mmops.operators.base import LinearMap

Span = tuple[int, int]


@dataclass(frozen=True)
class Split:
    """With the flat array seen as ``layers`` rows, rank r holds the columns ``cuts[r]:cuts[r + 1]`` of each."""

    cuts: tuple[int, ...]
    layers: int = 1

    @staticmethod
    def of(counts: Sequence[int], layers: int = 1) -> "Split":
        if min(counts) < 1:
            raise ModelError(f"Every rank needs a share of each split array, but the shares are {list(counts)}.")
        return Split((0, *itertools.accumulate(map(int, counts))), layers)

    @staticmethod
    def evenly(shape: Shape, ranks: int) -> "Split":
        """Whole rows, divided as pylops-mpi divides them."""
        rows = [shape[0] // ranks + (rank < shape[0] % ranks) for rank in range(ranks)]
        return Split.of([count * math.prod(shape[1:]) for count in rows])

    @property
    def spans(self) -> list[Span]:
        return list(itertools.pairwise(self.cuts))

    def axis(self, shape: Shape) -> int | None:
        """The axis of ``shape`` along which the cuts fall, or None if they fall inside its rows."""
        for axis in range(len(shape)):
            row = math.prod(shape[axis + 1 :])
            if math.prod(shape[:axis]) == self.layers and not any(cut % row for cut in self.cuts):
                return axis
        return None

    def local_shape(self, shape: Shape, rank: int) -> Shape:
        axis, count = self.axis(shape), self.cuts[rank + 1] - self.cuts[rank]
        if axis is None:
            return (self.layers * count,)
        return (*shape[:axis], count // math.prod(shape[axis + 1 :]), *shape[axis + 1 :])

    def part(self, whole: Array, shape: Shape, rank: int) -> Array:
        """A rank's share of an array that broadcasts to ``shape``, without writing the whole out."""
        full, axis = np.broadcast_to(whole, shape), self.axis(shape)
        start, stop = self.spans[rank]
        if axis is None:
            return full.flat[self.positions(rank)]
        row = math.prod(shape[axis + 1 :])
        return full[(slice(None),) * axis + (slice(start // row, stop // row),)]

    def positions(self, rank: int) -> Array:
        return (self.cuts[-1] * np.arange(self.layers)[:, None] + np.arange(*self.spans[rank])).ravel()


class Redistribution(LinearMap):
    """Give rank r the entries ``wanted[r]`` of an array distributed as ``held``. Wanted spans may overlap (halos).

    Its bounds are computed without communication, so they only estimate the neighbours' contributions.
    """

    def __init__(self, comm: Ranks, held: Sequence[Span], wanted: Sequence[Span], dtype: Any) -> None:
        own, asked = held[comm.rank], wanted[comm.rank]
        super().__init__(asked[1] - asked[0], own[1] - own[0], dtype, dtype)
        self.comm = comm
        self.outgoing, self.incoming = _overlaps(own, wanted), _overlaps(asked, held)
        self.kept = self.outgoing.pop(comm.rank, slice(0)), self.incoming.pop(comm.rank, slice(0))

    def apply(self, x: Array, out: Array, add: bool) -> None:
        target = np.empty_like(out) if add else out
        target[self.kept[1]] = x[self.kept[0]]
        sends = [(rank, x[entries]) for rank, entries in self.outgoing.items()]
        self.comm.send_receive(sends, [(rank, target[entries]) for rank, entries in self.incoming.items()])
        if add:
            out += target

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        receives = [(rank, np.empty_like(out[entries])) for rank, entries in self.outgoing.items()]
        self.comm.send_receive([(rank, y[entries]) for rank, entries in self.incoming.items()], receives)
        if not add:
            out[...] = 0
        out[self.kept[0]] += y[self.kept[1]]
        for rank, array in receives:
            out[self.outgoing[rank]] += array

    def describe(self) -> str:
        return "exchange with neighbours"

    @property
    def cost(self) -> float:
        return 20_000 + 0.5 * self.rows

    def norm(self) -> Fact[float]:
        return Fact(1.0, Evidence.ESTIMATED, "this rank's share")

    def majorant(self, weights: Weights) -> Fact[Weights]:
        return Fact(self._local_gram_diagonal(weights, float(np.max(weights))), Evidence.ESTIMATED, "this rank's share")

    def gram_diagonal(self, weights: Weights) -> Weights:
        return self._local_gram_diagonal(weights, float(np.mean(weights)))

    def _local_gram_diagonal(self, weights: Weights, elsewhere: float) -> Weights:
        """The diagonal of AᴴWA, assuming that the halo weights of two neighbouring ranks are the same."""
        if not isinstance(weights, np.ndarray) or weights.ndim == 0:
            return weights
        own = np.full(self.columns, elsewhere, weights.dtype)
        own[self.kept[0]] = weights[self.kept[1]]
        for rank, entries in self.outgoing.items():
            borrowed = weights[self.incoming.get(rank, slice(0))]
            own[entries] += borrowed if borrowed.size == own[entries].size else borrowed.max(initial=0)
        return own


def redistribute(comm: Ranks, array: Array, held: Split, wanted: Split) -> Array:
    """A flat local array under another split of the same entries."""
    if held == wanted:
        return array
    if held.layers > 1 or wanted.layers > 1:
        raise ModelError("Two arrays are split along different axes; split both along the same one.")
    return Redistribution(comm, held.spans, wanted.spans, array.dtype).forward(array)


def _overlaps(span: Span, others: Sequence[Span]) -> dict[int, slice]:
    """The intersection of ``span`` with each rank's span in ``others``, relative to the start of ``span``."""
    intersections = {rank: (max(span[0], start), min(span[1], stop)) for rank, (start, stop) in enumerate(others)}
    return {
        rank: slice(start - span[0], stop - span[0]) for rank, (start, stop) in intersections.items() if start < stop
    }
