"""Fuse the nonsmooth terms on one variable into one exact prox, as far as that is possible.

Scalar penalties and boxes fill one table, which takes one pass however many terms there were.
Penalties that couple entries become blocks on disjoint entries, applied after the table.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mmops.arrays import Array
from mmops.errors import ModelError
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox.composite import as_slice, combine
from mmops.penalties.prox.coupled import Compatible, Coupled
from mmops.penalties.prox.entrywise import Entrywise
from mmops.penalties.prox.groups import Groups
from mmops.penalties.prox.parts import (
    BlockPart,
    BoxPart,
    Part,
    Placed,
    ScalarPart,
    entries,
    part_of,
    same_function,
    weighted_entries,
)
from mmops.penalties.prox.profiles import L1, Values
from mmops.penalties.prox.rounding import uncrossed
from mmops.penalties.prox.table import Table, compact, every, some
from mmops.penalties.prox.wrappers import Clipped

__all__ = ["Placed", "fuse"]

# The `Compatible` flags of an entry that is in no block: every bit is set.
_ANY = -1


def fuse(pieces: Sequence[Placed], size: int, dtype: DTypeLike, compiled: bool) -> tuple[ProxEvaluator, list[Placed]]:
    """Return an exact evaluator on the whole flat variable, and the pieces that it leaves out, in their order.

    Of pieces that clash it keeps first those not known to be convex, then boxes, then other constraints.
    Raises `ModelError` if it finds that the constraints have no point in common.
    """
    dtype = np.dtype(dtype)
    parts = [part_of(_with_compiled(piece, compiled), size, dtype) for piece in pieces]
    _refuse_empty(parts, size, dtype)
    fusion = _Fusion(size, dtype)
    order = sorted(range(len(parts)), key=lambda i: _priority(parts[i]))
    left_out = sorted(i for i in order if not fusion.accept(parts[i]))
    return fusion.evaluator(compiled), [pieces[i] for i in left_out]


def _with_compiled(piece: Placed, compiled: bool) -> Placed:
    if piece.layout.compiled == compiled:
        return piece
    return dataclasses.replace(piece, layout=dataclasses.replace(piece.layout, compiled=compiled))


def _priority(part: Part) -> int:
    if isinstance(part, ScalarPart):
        return 4 if part.table.convex else 0
    if isinstance(part, BlockPart):
        convex = part.inner.convex
        return 0 if convex is None or not convex.value else 2 if part.inner.constrains else 3
    return 1


def _refuse_empty(parts: list[Part], size: int, dtype: np.dtype[Any]) -> None:
    boxes = [part for part in parts if isinstance(part, BoxPart)]
    blocks = [part for part in parts if isinstance(part, BlockPart) and part.inner.constrains]
    if dtype.kind == "c" or len(boxes) + len(blocks) < 2:
        return
    # A constraint that couples entries bounds them too: it lies within a box.
    limits: list[tuple[Part, Values, Values]] = [(box, *box.exact) for box in boxes]
    evaluators = [block.evaluator(dtype) for block in blocks]
    limits += [(block, found.lower, found.upper) for block, found in zip(blocks, evaluators, strict=True)]
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    lower_from, upper_from = np.full(size, -1), np.full(size, -1)
    for number, (part, low, high) in enumerate(limits):
        where = part.where
        lower_from[where] = np.where(low > lower[where], number, lower_from[where])
        upper_from[where] = np.where(high < upper[where], number, upper_from[where])
        lower[where], upper[where] = np.maximum(lower[where], low), np.minimum(upper[where], high)

    def refuse(numbers: Values, detail: str) -> ModelError:
        labels = list(dict.fromkeys(limits[number][0].piece.label for number in numbers if number >= 0))
        names = " and ".join(labels[:4]) + (f" and {len(labels) - 4} more" if len(labels) > 4 else "")
        return ModelError(f"{names} have no point in common{detail}. The feasible set is empty; relax one of them.")

    crossed = lower - upper > 4 * np.finfo(float).eps * np.minimum(np.abs(lower), np.abs(upper))
    if crossed.any():
        j = int(crossed.argmax())
        raise refuse([lower_from[j], upper_from[j]], f": entry {j} must be at least {lower[j]} and at most {upper[j]}")
    for number, (block, evaluator) in enumerate(zip(blocks, evaluators, strict=True), len(boxes)):
        if evaluator.misses(lower[block.where], upper[block.where]):
            raise refuse([number, *np.union1d(lower_from[block.where], upper_from[block.where])], "")


class _Fusion:
    """The sum of the parts accepted so far, as columns by entry. A part is accepted if the prox stays exact."""

    def __init__(self, size: int, dtype: np.dtype[Any]) -> None:
        self.size, self.dtype = size, dtype
        self.kind, self.centre = np.zeros(size, np.int8), np.zeros(size, dtype)
        self.weight, self.a, self.b, self.constant = (np.zeros(size) for _ in range(4))
        real = self.centre.real.dtype
        self.lower, self.upper = np.full(size, -np.inf, real), np.full(size, np.inf, real)
        self.blocks: list[BlockPart] = []
        # For each entry: its block's number from 1, that block's `Compatible` flags, and its centre.
        self.owner, self.compatible = np.zeros(size, np.intp), np.full(size, _ANY, np.int8)
        self.block_centre = np.zeros(size, dtype)

    def accept(self, part: Part) -> bool:
        if isinstance(part, BoxPart):
            return self._accept_box(part)
        if isinstance(part, ScalarPart):
            return self._accept_scalar(part)
        return isinstance(part, BlockPart) and self._accept_block(part)

    def _accept_box(self, part: BoxPart) -> bool:
        where, (lower, upper) = part.where, part.rounded
        if self.blocks and not _allows_box(self.compatible[where], self.block_centre[where], lower, upper):
            return False
        lower, upper = np.maximum(self.lower[where], lower), np.minimum(self.upper[where], upper)
        # Bounds that cross here did so only through rounding.
        self.lower[where], self.upper[where] = uncrossed(lower, upper, lower, upper, self.dtype)
        return True

    def _accept_scalar(self, part: ScalarPart) -> bool:
        if part.table.codes:
            where, new = weighted_entries(part)
            a = 0.0 if new.kind == L1 else new.a
            if self.blocks and not _allows_scalar(
                self.compatible[where], self.block_centre[where], new.kind, new.centre
            ):
                return False
            kind = self.kind[where]
            if kind.any():
                same = (self.centre[where] == new.centre) & (self.a[where] == a) & (self.b[where] == new.b)
                if not every((kind == 0) | (same & (kind == new.kind))):
                    return False
            self.kind[where], self.centre[where], self.a[where], self.b[where] = new.kind, new.centre, a, new.b
            self.weight[where] += new.weight
        if some(part.constant != 0):
            self.constant[part.where] += part.constant
        return True

    def _accept_block(self, part: BlockPart) -> bool:
        where, compatible = part.where, part.inner.compatible.value
        if owner := self.owner[where].max(initial=0):
            if not same_function(earlier := self.blocks[owner - 1], part):
                return False
            self.blocks[owner - 1] = _added(earlier, part)
            return True
        if not (
            _allows_box(compatible, part.centre, self.lower[where], self.upper[where])
            and _allows_scalar(compatible, part.centre, self.kind[where], self.centre[where])
        ):
            return False
        self.blocks.append(part)
        self.owner[where], self.compatible[where], self.block_centre[where] = len(self.blocks), compatible, part.centre
        return True

    def evaluator(self, compiled: bool) -> ProxEvaluator:
        blocks: list[tuple[Array | slice, Coupled]] = []
        for part in _merge_groups(self.blocks):
            where, block = part.where, part.evaluator(self.dtype)
            if Compatible.BOX in block.compatible:
                lower, upper = compact(self.lower[where].copy()), compact(self.upper[where].copy())
                if some(lower > -np.inf) or some(upper < np.inf):
                    block = Clipped(block.within(lower, upper), lower, upper)
                    self.lower[where], self.upper[where] = -np.inf, np.inf
            blocks.append((where, block))
        table = Table(self.kind, self.weight, self.centre, self.a, self.b, self.lower, self.upper).compacted()
        return combine(Entrywise(table, self.size, self.dtype, compiled, compact(self.constant)), blocks)


def _has(compatible: Values, member: Compatible) -> Values:
    return (compatible & member.value) != 0


def _allows_box(compatible: Values, centre: Values, lower: Values, upper: Values) -> bool:
    no_lower, no_upper = lower == -np.inf, upper == np.inf
    signs = (no_lower | (lower == centre)) & (no_upper | (upper == centre)) & _has(compatible, Compatible.SIGNS)
    return every(_has(compatible, Compatible.BOX) | (no_lower & no_upper) | signs)


def _allows_scalar(compatible: Values, block_centre: Values, kind: Values, centre: Values) -> bool:
    l1 = (kind == L1) & (centre == block_centre) & _has(compatible, Compatible.L1)
    return every((compatible == _ANY) | (kind == 0) | l1)


def _added(first: BlockPart, second: BlockPart) -> BlockPart:
    one, other = first.piece.layout, second.piece.layout
    if one.weights is None and other.weights is None:
        layout = dataclasses.replace(one, weight=one.weight + other.weight)
    else:
        parts = [
            part.weight * np.asarray(1.0 if part.weights is None else part.weights, float) for part in (one, other)
        ]
        layout = dataclasses.replace(one, weight=1.0, weights=parts[0] + parts[1])
    inner = first.piece.penalty._bind(layout)
    assert isinstance(inner, Coupled)
    return dataclasses.replace(first, piece=dataclasses.replace(first.piece, layout=layout), inner=inner)


def _merge_groups(parts: list[BlockPart]) -> list[BlockPart]:
    """Join the small group penalties that have the same group length, so that they take one pass."""
    result = []
    alike: dict[int, list[tuple[BlockPart, Groups]]] = defaultdict(list)
    for part in parts:
        if isinstance(part.inner, Groups) and part.inner.count * part.inner.shape[1] <= 2000:
            alike[part.inner.shape[1]].append((part, part.inner))
        else:
            result.append(part)
    return result + [members[0][0] if len(members) == 1 else _joined(members) for members in alike.values()]


def _joined(members: list[tuple[BlockPart, Groups]]) -> BlockPart:
    def by_group(values: Values, groups: Groups) -> Array:
        spread_out = np.full(groups.count * groups.shape[1], values)
        return spread_out.reshape(groups.shape).transpose(0, 2, 1).ravel()

    index = np.concatenate([by_group(entries(part.where), groups) for part, groups in members])
    scale = np.concatenate([by_group(part.scale, groups) for part, groups in members])
    centre = np.concatenate([by_group(part.centre, groups) for part, groups in members])
    columns = {
        name: np.concatenate([np.full(groups.count, getattr(groups.table, name)) for _, groups in members])
        for name in ("kind", "weight", "a", "b")
    }
    first, model = members[0]
    inner = Groups(Table(**columns).compacted(), (len(columns["kind"]), model.shape[1], 1), model.compiled)
    return BlockPart(first.piece, as_slice(index), inner, compact(scale), compact(centre))
