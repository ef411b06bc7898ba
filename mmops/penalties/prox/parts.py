"""Restate a penalty of ``scale * x[index] + shift`` as a function of x."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array
from mmops.errors import ModelError
from mmops.penalties.base import Layout
from mmops.penalties.prox.base import ProxPenalty
from mmops.penalties.prox.composite import as_slice
from mmops.penalties.prox.coupled import Coupled
from mmops.penalties.prox.entrywise import Entrywise
from mmops.penalties.prox.profiles import PROFILES, Values
from mmops.penalties.prox.rounding import centre_of, inward, is_identity, pull_back
from mmops.penalties.prox.structure import box_bounds
from mmops.penalties.prox.table import Table, compact, every, some, take, varies
from mmops.penalties.prox.wrappers import Mapped


@dataclass(frozen=True, eq=False)
class Placed:
    """A resolved penalty of ``scale * x[index] + shift``, for one flat variable x.

    ``layout`` describes the argument. ``index`` is None for all entries in order, and has no repeats.
    ``scale`` and ``shift`` are numbers or flat arrays. ``label`` names the term in messages.
    """

    penalty: ProxPenalty
    layout: Layout
    index: Array | None = None
    scale: Values = 1.0
    shift: Values = 0.0
    label: str = "a term"


@dataclass(eq=False)
class Part:
    """A placed penalty, restated as a function of the entries ``where`` of x."""

    piece: Placed
    where: Array | slice


@dataclass(eq=False)
class BoxPart(Part):
    # In double precision, to judge emptiness by; and rounded inward to the variable's dtype.
    exact: tuple[Values, Values]
    rounded: tuple[Values, Values]


@dataclass(eq=False)
class ScalarPart(Part):
    table: Table
    constant: Values


@dataclass(eq=False)
class BlockPart(Part):
    inner: Coupled
    scale: Values
    centre: Values

    def evaluator(self, dtype: np.dtype[Any]) -> Coupled:
        if is_identity(self.scale, self.centre):
            return self.inner
        return Mapped(self.inner, self.scale, self.centre, dtype)


def part_of(piece: Placed, size: int, dtype: np.dtype[Any]) -> Part:
    """A plain `Part` stands for a piece that has no exact prox as a function of x."""
    where = slice(0, size) if piece.index is None else as_slice(np.asarray(piece.index).ravel())
    scale, shift = compact(piece.scale), compact(piece.shift)
    evaluator = piece.penalty._bind(piece.layout)
    if piece.penalty._structure() == "as_box" and piece.layout.dtype.kind != "c":
        return _box_part(piece, where, *box_bounds(piece.penalty, piece.layout), scale, shift, dtype)
    if piece.layout.weights is not None or piece.layout.weight == 0:
        # Missing data is allowed under a weight of zero.
        shift = compact(np.where(np.isfinite(shift), shift, 0))
    if isinstance(evaluator, Entrywise):
        return _scalar_part(piece, where, evaluator.table, scale, shift, dtype)
    if not isinstance(evaluator, Coupled) or some(scale == 0):
        return Part(piece, where)
    return BlockPart(piece, where, evaluator, scale, centre_of(scale, shift, dtype))


def _box_part(
    piece: Placed,
    where: Array | slice,
    lower: Values,
    upper: Values,
    scale: Values,
    shift: Values,
    dtype: np.dtype[Any],
) -> BoxPart:
    fixed = scale == 0 if piece.layout.weights is None else (scale == 0) | (piece.layout.weights == 0)
    if some(fixed):
        if some(fixed & ((shift < lower) | (shift > upper))):
            raise ModelError(f"{piece.label} can never hold: an entry that no unknown affects is out of bounds.")
        lower, upper = np.where(fixed, -np.inf, lower), np.where(fixed, np.inf, upper)
        scale, shift = np.where(fixed, 1.0, scale), np.where(fixed, 0.0, shift)
    return BoxPart(piece, where, pull_back(lower, upper, scale, shift), inward(lower, upper, scale, shift, dtype))


def _scalar_part(
    piece: Placed, where: Array | slice, table: Table, scale: Values, shift: Values, dtype: np.dtype[Any]
) -> ScalarPart:
    if not table.codes or is_identity(scale, shift):
        return ScalarPart(piece, where, table, 0.0)
    weight, constant, fixed = table.weight, 0.0, scale == 0
    if some(fixed):
        constant = compact(np.where(fixed, table.values(np.abs(np.asarray(shift)).astype(float)), 0.0))
        weight, scale = np.where(fixed, 0.0, weight), np.where(fixed, 1.0, scale)
    modulus = np.abs(scale).astype(float) if varies(scale) else float(abs(scale))
    factor, a = PROFILES[table.kind].rescaled(modulus, table.a)
    table = Table(table.kind, weight * factor, centre_of(scale, shift, dtype), a, table.b)
    return ScalarPart(piece, where, table.compacted(), constant)


def entries(where: Array | slice) -> Array:
    return np.arange(where.start, where.stop) if isinstance(where, slice) else where


def same_function(first: BlockPart, second: BlockPart) -> bool:
    """Whether two parts differ at most in their weights."""
    one, other = first.piece, second.piece
    if type(one.penalty) is not type(other.penalty) or one.layout.shape != other.layout.shape:
        return False
    fields = zip(one.penalty._fields().values(), other.penalty._fields().values(), strict=True)
    return (
        one.layout.axis == other.layout.axis
        and np.array_equal(entries(first.where), entries(second.where))
        and every(first.scale == second.scale)
        and every(first.centre == second.centre)
        and all(_same_field(mine, theirs) for mine, theirs in fields)
    )


def _same_field(one: Any, other: Any) -> bool:
    numeric = int | float | complex | np.ndarray | np.generic
    return one is other or (isinstance(one, numeric) and isinstance(other, numeric) and np.array_equal(one, other))


def weighted_entries(part: ScalarPart) -> tuple[Array | slice, Table]:
    """The entries on which the part has a positive weight, and its table there."""
    weighted = part.table.weight > 0
    if every(weighted):
        return part.where, part.table
    return entries(part.where)[weighted], Table(*(take(column, weighted) for column in part.table.columns().values()))
