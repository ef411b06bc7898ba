"""Constructors of linear maps that simplify as they build."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike

from mmops.arrays import Array, is_complex
from mmops.operators import condensing
from mmops.operators.base import LinearMap
from mmops.operators.facts.bounds import every
from mmops.operators.primitives import blocks, entrywise, indexing, products
from mmops.operators.primitives.entrywise import cast, diagonal, real_part, to_complex, zero
from mmops.operators.primitives.entrywise import conjugate as conjugate
from mmops.operators.primitives.entrywise import identity as identity
from mmops.operators.primitives.indexing import gather
from mmops.operators.primitives.matrix import Matrix, matrix

# A broadcast of this many entries is much faster than a general gather, so it is kept apart from one before it.
LEAST_BROADCAST = 256


def scatter(index: ArrayLike, rows: int, dtype: DTypeLike) -> LinearMap:
    """The adjoint of `gather`."""
    return adjoint(gather(index, rows, dtype))


def imag_part(n: int, dtype: DTypeLike) -> LinearMap:
    return compose(real_part(n, dtype), diagonal(-1j, n, dtype)) if is_complex(dtype) else zero(n, n, dtype, dtype)


def compose(outer: LinearMap, inner: LinearMap) -> LinearMap:
    return product([outer, inner])


def scaled(linear: LinearMap, factor: complex) -> LinearMap:
    return compose(diagonal(factor, linear.rows, linear.output_dtype), linear)


def factors_of(linear: LinearMap) -> tuple[LinearMap, ...]:
    return linear.factors if isinstance(linear, products.Product) else (linear,)


def leaf_count(linear: LinearMap) -> int:
    """The number of leaves in the map."""
    if isinstance(linear, products.Product | blocks.Blocks):
        return sum(map(leaf_count, linear.factors if isinstance(linear, products.Product) else linear.parts))
    return 1


def product(factors: Sequence[LinearMap]) -> LinearMap:
    """The product of the factors, outermost first."""
    first, last = factors[0], factors[-1]
    for outer, inner in itertools.pairwise(factors):
        if outer.columns != inner.rows or outer.input_dtype != inner.output_dtype:
            raise ValueError(
                f"a map of {outer.columns} {outer.input_dtype} cannot follow one to {inner.rows} {inner.output_dtype}"
            )
    pending, scale = list(factors), 1.0
    done: list[LinearMap] = []  # Innermost first.
    while pending:
        factor = pending.pop()
        if isinstance(factor, products.Product):
            pending.extend(factor.factors)
        elif isinstance(factor, entrywise.Zero):
            return zero(first.rows, last.columns, last.input_dtype, first.output_dtype)
        elif (number := _real_scalar(factor)) is not None:
            scale *= number
        elif done and (merged := _merge(factor, done[-1], pending)) is not None:
            done.pop()
            pending.extend(merged)
        else:
            done.append(factor)
    if not done:
        return diagonal(scale, last.columns, last.input_dtype)
    if scale != 1:
        _insert_scale(done, scale)
    return done[0] if len(done) == 1 else products.Product(done[::-1])


def _real_scalar(linear: LinearMap) -> float | None:
    """The number by which the map multiplies, if it is real and so commutes with every other map."""
    if isinstance(linear, entrywise.Diagonal) and linear.values.ndim == 0 and not is_complex(linear.values.dtype):
        return float(linear.values)
    return None


def _insert_scale(done: list[LinearMap], scale: float) -> None:
    for position, factor in enumerate(done):
        if isinstance(factor, entrywise.Diagonal):
            done[position] = diagonal(factor.values * scale, factor.rows, factor.input_dtype)
            return
    # Scale the smallest intermediate array. On a tie take the last, which can be scaled in place.
    ends = [(done[0].columns, done[0].input_dtype)] + [(factor.rows, factor.output_dtype) for factor in done]
    position = min(reversed(range(len(ends))), key=lambda i: ends[i][0] * ends[i][1].itemsize)
    done.insert(position, diagonal(scale, *ends[position]))


def _merge(outer: LinearMap, inner: LinearMap, further: list[LinearMap]) -> list[LinearMap] | None:
    """Cheaper factors for ``outer ∘ inner``, or ``None``. ``further[-1]`` is the factor applied after ``outer``."""
    dtype = inner.input_dtype
    if isinstance(inner, entrywise.Diagonal):
        if isinstance(outer, entrywise.Diagonal):
            return [diagonal(outer.values * inner.values, inner.rows, dtype)]
        if isinstance(outer, indexing.Gather) and outer.rows <= outer.columns:
            values = inner.values[outer.places.key] if inner.values.ndim else inner.values
            return [
                diagonal(values, outer.rows, dtype),
                indexing.Gather(outer.rows, outer.columns, outer.places, dtype),
            ]
    elif isinstance(inner, entrywise.ToComplex):
        if isinstance(outer, entrywise.RealPart | entrywise.Conjugate):
            return [] if isinstance(outer, entrywise.RealPart) else [inner]
        if isinstance(outer, entrywise.Diagonal):
            narrow = diagonal(outer.values, outer.rows, dtype)
            return [to_complex(outer.rows, narrow.output_dtype), narrow]
    elif isinstance(inner, entrywise.Conjugate):
        if isinstance(outer, entrywise.RealPart | entrywise.Conjugate):
            return [outer] if isinstance(outer, entrywise.RealPart) else []
    elif isinstance(inner, indexing.Gather):
        if isinstance(outer, indexing.Gather) and not (outer.circulant and inner.circulant):
            if outer.places.copies is not None and inner.rows >= LEAST_BROADCAST:
                return None
            return [gather(inner.places.index[outer.places.key], inner.columns, dtype)]
    elif isinstance(inner, indexing.Scatter):
        if isinstance(outer, indexing.Scatter) and not (outer.circulant and inner.circulant):
            return [scatter(outer.places.index[inner.places.key], outer.rows, dtype)]
        if inner.places.rising and (kept := take_columns(outer, inner.places.index)):
            return _without_zero_rows(kept) if further and slices_cheaply(further[-1]) else [kept]
    elif isinstance(outer, indexing.Gather) and 2 * outer.rows <= outer.columns:
        rows = take_rows(inner, outer.places.index)
        return [rows] if rows else None
    return None


def slices_cheaply(linear: LinearMap) -> bool:
    """Whether applying A[:, index] takes time in proportion to the size of ``index``."""
    linear = linear.unwrapped
    if isinstance(linear, products.Product | blocks.Blocks):
        return all(map(slices_cheaply, linear.factors if isinstance(linear, products.Product) else linear.parts))
    simple = isinstance(linear, entrywise.Zero | entrywise.Diagonal | entrywise.Part | indexing.Move)
    return simple or _plain_matrix(linear.inner if isinstance(linear, products.Adjoint) else linear) is not None


def take_columns(linear: LinearMap, index: Array) -> LinearMap | None:
    """The map on the sorted columns ``index`` alone, or ``None`` if a part that is cut does not slice cheaply."""
    linear, count = linear.unwrapped, index.size
    rows, dtype, output_dtype = linear.rows, linear.input_dtype, linear.output_dtype
    kept: LinearMap | None
    match linear:
        case entrywise.Zero():
            return zero(rows, count, dtype, output_dtype)
        case entrywise.Diagonal(values=values):
            kept = diagonal(values[index] if values.ndim else values, count, dtype)
            return product([scatter(index, rows, output_dtype), cast(count, kept.output_dtype, output_dtype), kept])
        case entrywise.Part():
            return compose(scatter(index, rows, output_dtype), type(linear)(count, count, dtype, output_dtype))
        case indexing.Gather(places=places):
            if not count:
                return zero(rows, 0, dtype, dtype)
            wanted = places.index
            nearest = np.minimum(np.searchsorted(index, wanted), count - 1)
            found = np.flatnonzero(index[nearest] == wanted)
            return compose(scatter(found, rows, dtype), gather(nearest[found], count, dtype))
        case indexing.Scatter(places=places):
            return scatter(places.index[index], rows, dtype)
        case Matrix():
            return linear.take_columns(index)
        case products.Adjoint():
            kept = take_rows(linear.inner, index)
            return kept and adjoint(kept)
        case products.Product() if slices_cheaply(linear):
            return on_columns(linear, index)
        case blocks.Blocks():
            parts = every(
                _part_on(part, span, index) for part, span in zip(linear.parts, linear.column_spans, strict=True)
            )
            return None if parts is None else arrange(parts, linear.own_rows, linear.own_columns)
    return None


def _part_on(part: LinearMap, span: slice, index: Array) -> LinearMap | None:
    """The block that acts on the columns ``span``, restricted to those of them that are in ``index``."""
    start, stop = np.searchsorted(index, (span.start, span.stop))
    if start == stop:
        return zero(part.rows, 0, part.input_dtype, part.output_dtype)
    return part if stop - start == part.columns else take_columns(part, index[start:stop] - span.start)


def _plain_matrix(linear: LinearMap) -> Matrix | None:
    return linear if isinstance(linear, Matrix) and linear.batch == 1 else None


def take_rows(linear: LinearMap, index: Array) -> LinearMap | None:
    """The rows ``index`` of a leaf that is one plain matrix."""
    leaf = _plain_matrix(linear)
    if leaf is None:
        return None
    if not index.size:
        return zero(0, leaf.columns, leaf.input_dtype, leaf.output_dtype)
    return matrix(leaf.matrix[index], leaf.input_dtype, leaf.compiled)


def _without_zero_rows(linear: LinearMap) -> list[LinearMap]:
    """Split off a scatter for the rows that are all zero, so that the next factor can drop those columns."""
    leaf = _plain_matrix(linear)
    if leaf is None:
        return [linear]
    entries = leaf.matrix
    live = np.flatnonzero(np.diff(entries.tocsr().indptr) if scipy.sparse.issparse(entries) else entries.any(axis=1))
    kept = take_rows(leaf, live) if live.size < leaf.rows else None
    return [scatter(live, leaf.rows, leaf.output_dtype), kept] if kept else [linear]


def on_columns(linear: LinearMap, index: ArrayLike) -> LinearMap:
    """A[:, index] for a sorted ``index``. Each factor that can drops the columns that only multiply zeros."""
    return compose(linear, scatter(index, linear.columns, linear.input_dtype))


def adjoint(linear: LinearMap) -> LinearMap:
    sizes, dtypes = (linear.columns, linear.rows), (linear.output_dtype, linear.input_dtype)
    if isinstance(linear, products.Adjoint):
        return linear.inner
    if isinstance(linear, products.Product):
        return product([adjoint(factor) for factor in reversed(linear.factors)])
    if isinstance(linear, blocks.Blocks):
        return blocks.Blocks([adjoint(part) for part in linear.parts], linear.own_columns, linear.own_rows)
    if isinstance(linear, entrywise.Zero):
        return zero(*sizes, *dtypes)
    if isinstance(linear, entrywise.Diagonal):
        if not is_complex(linear.values.dtype):
            return linear
        return compose(cast(linear.rows, *dtypes), diagonal(linear.conjugates, linear.rows, linear.output_dtype))
    if isinstance(linear, entrywise.Part):
        return linear if isinstance(linear, entrywise.Conjugate) else cast(linear.rows, *dtypes)
    if isinstance(linear, indexing.Move):
        kind = indexing.Scatter if isinstance(linear, indexing.Gather) else indexing.Gather
        move = kind(*sizes, linear.places, linear.input_dtype)
        move.circulant = products.Adjoint(linear).spectrum()
        return move
    return products.Adjoint(linear)


def add(maps: Sequence[LinearMap]) -> LinearMap:
    return arrange(maps, own_rows=False, own_columns=False)


def vstack(maps: Sequence[LinearMap]) -> LinearMap:
    return arrange(maps, own_rows=True, own_columns=False)


def hstack(maps: Sequence[LinearMap]) -> LinearMap:
    return arrange(maps, own_rows=False, own_columns=True)


def block_diagonal(maps: Sequence[LinearMap]) -> LinearMap:
    return arrange(maps, own_rows=True, own_columns=True)


def arrange(maps: Sequence[LinearMap], own_rows: bool, own_columns: bool) -> LinearMap:
    """A sum, a stack or a block diagonal. If some outputs are complex, all become so."""
    first = maps[0]
    if len(maps) == 1:
        return first
    parts: list[LinearMap] = []
    for linear in maps:
        fits = (own_rows or linear.rows == first.rows) and (own_columns or linear.columns == first.columns)
        if not fits or linear.input_dtype != first.input_dtype:
            raise ValueError("maps that are added or stacked must agree in their input dtype and shared sizes")
        alike = isinstance(linear, blocks.Blocks) and (linear.own_rows, linear.own_columns) == (own_rows, own_columns)
        parts.extend(linear.parts if alike and isinstance(linear, blocks.Blocks) else [linear])
    output_dtype = np.result_type(*{part.output_dtype for part in parts})
    if own_rows != own_columns:
        parts = [part for part in parts if (part.rows if own_rows else part.columns)] or parts[:1]
    elif not own_rows:
        parts = _sum_like_parts(parts) or [zero(first.rows, first.columns, first.input_dtype, output_dtype)]
    parts = [p if p.output_dtype == output_dtype else compose(to_complex(p.rows, p.output_dtype), p) for p in parts]
    if len(parts) == 1:
        return parts[0]
    whole = blocks.Blocks(parts, own_rows, own_columns)
    return product(condensing.condensed(whole)) if len(parts) >= condensing.FEWEST_PARTS else whole


def _sum_like_parts(terms: list[LinearMap]) -> list[LinearMap]:
    """Merge the terms of a sum: multiples of one map, then diagonals, dense matrices and sparse matrices."""
    multiples: dict[tuple[int, ...], tuple[LinearMap, list[LinearMap], float, int]] = {}
    for term in terms:
        numbers = [(factor, _real_scalar(factor)) for factor in factors_of(term)]
        core = [factor for factor, number in numbers if number is None]
        scale = float(np.prod([number for _, number in numbers if number is not None]))
        _, _, total, count = multiples.get(key := tuple(map(id, core)), (term, core, 0.0, 0))
        multiples[key] = (term, core, total + scale, count + 1)
    others: list[LinearMap] = []
    diagonals: list[Array] = []
    matrices: dict[tuple[type, Any], list[tuple[LinearMap, Matrix, float]]] = {}
    for term, core, scale, count in multiples.values():
        if scale == 0 or isinstance(term, entrywise.Zero):
            continue
        if isinstance(term, entrywise.Diagonal):
            diagonals.append(scale * term.values if core else np.asarray(scale))
            continue
        whole = term if count == 1 else scaled(product(core), scale)
        if len(core) == 1 and (leaf := _plain_matrix(core[0])):
            matrices.setdefault((type(leaf), leaf.matrix.dtype), []).append((whole, leaf, scale))
        else:
            others.append(whole)
    for (whole, leaf, scale), *rest in matrices.values():
        if rest:
            entries = sum((c * other.matrix for _, other, c in rest), scale * leaf.matrix)
            whole = matrix(entries, leaf.input_dtype, leaf.compiled)
        others.append(whole)
    if diagonals:
        others.append(diagonal(sum(diagonals), terms[0].rows, terms[0].input_dtype))
    return others
