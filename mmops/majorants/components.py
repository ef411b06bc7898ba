"""The structure of a nonlinear block: the small problems that it splits into, and the entries that enter linearly."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from mmops.arrays import Array, as_real, is_complex
from mmops.majorants.block import Block
from mmops.modelling.forms import Bilinear, Composition, Form, Source, inputs
from mmops.modelling.rules import Elementwise
from mmops.modelling.symbols import Variable
from mmops.operators.base import LinearMap
from mmops.operators.facts.assembly import assemble, outline
from mmops.operators.facts.probes import probe
from mmops.operators.primitives import entrywise, indexing
from mmops.operators.primitives.blocks import Blocks
from mmops.operators.primitives.derivative import Differences
from mmops.operators.primitives.products import Product


class _TooWide(Exception):
    """A map couples more entries than a small problem holds."""


class Components:
    """Groups of a block's entries such that each row of some forms depends on one group only.

    ``columns`` holds each group's real coordinates, padded with −1. ``labels`` holds, for each form, the group of
    each of its entries, or −1 for a constant one.
    """

    def __init__(self, block: Block, groups: Array, labels: list[Array]) -> None:
        self.labels, self.dtype, self.size = labels, block.dtype, block.size
        self.columns = members(groups.repeat(2) if is_complex(block.dtype) else groups, int(groups.max()) + 1)
        self.count, self.width = self.columns.shape

    def gathered(self, vector: Array) -> Array:
        """The vector with one row for each group."""
        return np.append(as_real(vector), 0.0)[self.columns]

    def scattered(self, rows: Array) -> Array:
        vector = np.zeros(self.size + 1, self.dtype)
        as_real(vector)[self.columns] = rows
        return vector[:-1]

    def unit(self, number: int) -> Array:
        """One in this coordinate of every group. Its image is that column of every group's Jacobian."""
        vector = np.zeros(self.size + 1, self.dtype)
        as_real(vector)[self.columns[:, number]] = 1
        return vector[:-1]


def members(labels: Array, count: int) -> Array:
    """For each label from zero to ``count``, the positions that have it, padded with −1."""
    order = np.argsort(labels, kind="stable")[np.count_nonzero(labels < 0) :]
    sizes = np.bincount(labels[order], minlength=count)
    table = np.full((count, max(int(sizes.max()), 1)), -1)
    table[np.arange(table.shape[1]) < sizes[:, None]] = order
    return table


def whole(block: Block, forms: Sequence[Form]) -> Components:
    return Components(block, np.zeros(block.size, int), [np.zeros(form.size, int) for form in forms])


def components(block: Block, forms: Sequence[Form], widest: int) -> Components | None:
    """None if some group would have more than ``widest`` real coordinates. The values play no part."""
    links = _Links(block, widest)
    try:
        # The priors come last, and are the likeliest to tie everything together.
        rows = [links.of(form) for form in forms[::-1]][::-1]
    except _TooWide:
        return None
    first, second = np.concatenate([np.zeros((2, 0), int), *links.pairs], axis=1)
    graph = scipy.sparse.coo_array((np.ones(first.size), (first, second)), (block.size,) * 2)
    groups = connected_components(graph, directed=False)[1]
    sizes = np.bincount(groups)
    if sizes.max() * (2 if is_complex(block.dtype) else 1) > widest or sizes.max() * sizes.size > 4 * block.size:
        return None
    padded = np.append(groups, -1)
    return Components(block, groups, [padded[own] for own in rows])


class _Links:
    """Gives each row of a form one entry of the block that it depends on, or −1, and links the others to that."""

    def __init__(self, block: Block, widest: int) -> None:
        self.block, self.widest, self.pairs = block, widest, list[Array]()

    def of(self, source: Source) -> Array:
        if isinstance(source, Variable):
            found = np.full(source.size, -1)
            if source in self.block.places:
                piece, entries = self.block.places[source]
                found[slice(None) if piece.index is None else piece.index] = np.arange(entries.start, entries.stop)
            return found
        if isinstance(source, Form):
            parts = [self._through(linear, self.of(part)) for linear, part in source.parts]
            return self._joined(parts) if parts else np.full(source.size, -1)
        parts = [self.of(form) for form in inputs(source)]
        if isinstance(source, Bilinear) and not isinstance(source.rule, Elementwise):
            left, right = (
                probe(form.size, form.dtype, k).reshape(source.shapes[k]) for k, form in enumerate(inputs(source))
            )
            maps = source.rule.of_left(right, left.dtype, False), source.rule.of_right(left, right.dtype, False)
            parts = list(map(self._through, maps, parts))
        elif isinstance(source, Composition) and not source.function.entrywise:
            raise _TooWide
        return self._joined(parts)

    def _through(self, linear: LinearMap, entries: Array) -> Array:
        if isinstance(linear, entrywise.Diagonal | entrywise.Part):
            return entries
        if isinstance(linear, indexing.Gather):
            return entries[linear.places.key]
        if isinstance(linear, Product):
            for factor in reversed(linear.factors):
                entries = self._through(factor, entries)
            return entries
        if isinstance(linear, Blocks) and not (linear.own_rows or linear.own_columns):
            return self._joined([self._through(part, entries) for part in linear.parts])
        if isinstance(linear, Differences) and any(linear.shape[axis] > self.widest for axis, _ in linear.bands):
            raise _TooWide
        if linear.opaque or outline(linear).entries > 4 * self.widest * max(linear.rows, linear.columns):
            raise _TooWide
        matrix = scipy.sparse.coo_array(assemble(linear))
        rows, held = (
            matrix.row // (matrix.shape[0] // linear.rows),
            entries[matrix.col // (matrix.shape[1] // linear.columns)],
        )
        rows, held, found = rows[held >= 0], held[held >= 0], np.full(linear.rows, -1)
        found[rows] = held
        self._link(found[rows], held)
        return found

    def _joined(self, parts: list[Array]) -> Array:
        found = parts[0]
        for other in parts[1:]:
            if min(found.min(), other.min()) < 0:
                found, other = np.where(found < 0, other, found), np.where(other < 0, found, other)
            self._link(found, other)
        return found

    def _link(self, first: Array, second: Array) -> None:
        # Most pairs repeat, so a table keeps one for each first entry.
        table = np.full(self.block.size + 1, -1)
        table[first] = second
        kept, left = np.flatnonzero(table[:-1] >= 0), np.flatnonzero(table[first] != second)
        self.pairs += [np.array([kept, table[kept]]), np.array([first[left], second[left]])]


def linear_entries(block: Block, forms: Sequence[Form]) -> Array:
    """A mask of entries in which all the forms are jointly affine, such as the amplitudes in a sum of exponentials."""
    linear, sources = np.ones(block.size, bool), list(dict.fromkeys(s for form in forms for s in form.sources()))
    for source in sources:
        if isinstance(source, Composition):
            for number, argument in enumerate(source.arguments):
                if number not in source.function.linear:
                    linear &= ~_support(block, argument)
    for source in reversed(sources):
        if isinstance(source, Bilinear):
            left, right = (_support(block, factor) & linear for factor in inputs(source))
            if left.any() and right.any():
                linear &= ~(left if left.sum() < right.sum() else right)
    return linear


def _support(block: Block, form: Form) -> Array:
    """A mask of the entries that the form may depend on."""
    found = np.zeros(block.size, bool)
    for linear, source in form.parts:
        if isinstance(source, Variable) and source in block.places:
            embedded = block.embed(linear, source)
            found |= embedded.adjoint(probe(embedded.rows, embedded.output_dtype)) != 0
        for inner in inputs(source):
            found |= _support(block, inner)
    return found
