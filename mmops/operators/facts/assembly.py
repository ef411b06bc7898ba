"""Write a lowered map out as a real matrix on `as_real` coordinates, and say beforehand what that would take."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mmops.arrays import Array, as_real, is_complex, positions
from mmops.linalg.rows import Matrix, as_csr, as_dense, is_sparse, stacked
from mmops.operators.base import LinearMap
from mmops.operators.facts.asserted import Asserted
from mmops.operators.primitives import entrywise, indexing
from mmops.operators.primitives.blocks import Blocks
from mmops.operators.primitives.convolution import Convolution
from mmops.operators.primitives.derivative import Differences
from mmops.operators.primitives.kronecker import Along
from mmops.operators.primitives.matrix import Matrix as StoredMatrix
from mmops.operators.primitives.products import Adjoint, Product

# Nanoseconds to put one entry of a sparse matrix in place.
ENTRY_NS = 15.0
# An opaque operator's own cost is unknown. Each entry of its input and output is taken to cost at least this.
OPAQUE_NS = 20.0
# A dense matrix with a smaller share of nonzeros is stored as a sparse one, and the other way round.
SPARSE_SHARE = 0.15


class Outline(NamedTuple):
    """Estimates that take no pass over a large matrix, counted in the map's own real or complex entries.

    ``span`` is the greatest distance between the entries of one row, and ``cost`` is in nanoseconds. All such
    distances are multiples of ``stride``, so reordering parts the columns into that many lines that no row joins.
    """

    entries: float
    span: float
    cost: float
    stride: int = 1


def common_stride(outlines: Iterable[Outline]) -> int:
    return math.gcd(*(own.stride for own in outlines if own.span > 0)) or 1


def outline(linear: LinearMap) -> Outline:
    if isinstance(linear, Asserted):
        return outline(linear.inner)
    if isinstance(linear, Adjoint):
        inner = outline(linear.inner)
        return inner._replace(span=min(inner.span * linear.columns / max(linear.rows, 1), linear.columns), stride=1)
    if isinstance(linear, Product):
        return _product_outline(linear)
    if isinstance(linear, Blocks):
        return _blocks_outline(linear)
    if isinstance(linear, Along):
        return _repeated_outline(outline(linear.inner), linear.before, linear.after)
    if isinstance(linear, StoredMatrix):
        return _repeated_outline(_stored_outline(linear.matrix), linear.before, linear.after)
    if isinstance(linear, indexing.Scatter) and not linear.places.distinct:
        return _sparse_outline(linear.columns, linear.places.repeats[1] - 1)
    if isinstance(linear, entrywise.Zero | entrywise.Diagonal | entrywise.Part | indexing.Move):
        return _sparse_outline(0 if isinstance(linear, entrywise.Zero) else linear.rows, 0)
    if isinstance(linear, Differences):
        taps = [(axis, np.flatnonzero(model[len(model) // 2])) for axis, model in linear.bands]
        span = max(np.ptp(used) * math.prod(linear.shape[axis + 1 :]) if used.size else 0 for axis, used in taps)
        stride = math.prod(linear.shape[max(axis for axis, _ in taps) + 1 :])
        return _sparse_outline(linear.columns * sum(len(used) for _, used in taps), float(span))._replace(stride=stride)
    if isinstance(linear, Convolution):
        kernel = linear.filter.taps
        span = sum((k - 1) * math.prod(linear.shape[axis + 1 :]) for axis, k in enumerate(kernel.shape))
        return _sparse_outline(linear.rows * int(np.count_nonzero(kernel)), span)
    each = max(linear.cost, OPAQUE_NS * (linear.rows + linear.columns) * linear.opaque) + 4000
    entries = float(linear.rows) * linear.columns
    return Outline(entries, linear.columns, each * linear.columns * _width(linear.input_dtype) + 3 * entries)


def _sparse_outline(entries: float, span: float) -> Outline:
    return Outline(float(entries), float(span), 5e4 + ENTRY_NS * entries)


def _stored_outline(matrix: Any) -> Outline:
    rows, columns = matrix.shape
    if not is_sparse(matrix):
        sample = matrix[:: max(rows // 16, 1)] != 0
        first, last = sample.argmax(1), columns - 1 - sample[:, ::-1].argmax(1)
        span = np.median(np.where(sample.any(1), last - first, 0)) if sample.size else 0
        share = sample.mean() if sample.size else 0.0
        return Outline(matrix.size * (share if share < SPARSE_SHARE else 1.0), float(span), 1e4 + matrix.size)
    # The median of a sample, since a few long rows go into a border.
    lines = np.linspace(0, len(matrix.indptr) - 2, 15 * bool(matrix.nnz)).astype(int)
    spans = [np.ptp(line) for k in lines if len(line := matrix.indices[matrix.indptr[k] : matrix.indptr[k + 1]])]
    span = float(np.median(spans)) * (1 if matrix.format == "csr" else columns / rows) if spans else 0.0
    return Outline(float(matrix.nnz), span, 5e4 + 3.0 * matrix.nnz)


def _repeated_outline(inner: Outline, before: int, after: int) -> Outline:
    """The lines are independent, so reordering brings each one's entries together."""
    if before * after == 1:
        return inner
    entries = inner.entries * before * after
    return Outline(entries, inner.span, inner.cost + 3 * ENTRY_NS * entries)


def _product_outline(linear: Product) -> Outline:
    entries, span, cost, stride = outline(linear.factors[-1])
    for factor in linear.factors[-2::-1]:
        outer = outline(factor)
        products = outer.entries * entries / max(factor.columns, 1)
        span = min(span + outer.span * linear.columns / max(factor.columns, 1), linear.columns)
        entries = min(products, factor.rows * (span + 1.0))
        dense = products > 8 * entries > SPARSE_SHARE * factor.rows * linear.columns
        cost += outer.cost + 1e5 + (0.1 if dense else 5.0) * products + 2 * entries
        stride = 1 if outer.span else stride
    return Outline(entries, span, cost, stride)


def _blocks_outline(linear: Blocks) -> Outline:
    parts = [outline(part) for part in linear.parts]
    entries = min(sum(part.entries for part in parts), float(linear.rows) * linear.columns)
    span, stride = max(part.span for part in parts), common_stride(parts)
    if (offsets := _slice_offsets(linear)).any():
        span, stride = span + float(np.ptp(offsets)), 1 if span else math.gcd(*offsets.tolist())
    elif not linear.own_rows:
        # Other parts that share rows are taken to be near each other after reordering, as in x + b.
        span, stride = span + len(parts) - 1, 1
    return Outline(entries, span, sum(part.cost + 1e5 for part in parts) + ENTRY_NS * entries, stride)


def _slice_offsets(linear: Blocks) -> Array:
    """For a sum of overlapping slices, as in x[1:] − x[:-1], how far each typically lies from the first."""
    summed = linear.rows and not (linear.own_rows or linear.own_columns)
    rows = np.linspace(0, linear.rows - 1, 15).astype(int)
    chosen = [own.index for part in linear.parts if summed and (own := part.selection())]
    places = np.array([rows if index is None else index[rows] for index in chosen], int).reshape(-1, len(rows))
    offsets = np.median(places - places[:1], axis=1).astype(int) if chosen else places.ravel()
    return offsets[np.abs(offsets) < linear.rows]


def assemble(linear: LinearMap) -> Matrix:
    """The map as a dense or CSR matrix of doubles. It may be the map's own array, so it must not be written to."""
    matrix = _assemble(linear)
    size = matrix.shape[0] * matrix.shape[1]
    if not is_sparse(matrix):
        sample = matrix[:: max(len(matrix) // 64, 1)]
        sparse = np.count_nonzero(sample) < SPARSE_SHARE * sample.size
        return as_csr(matrix) if sparse and np.count_nonzero(matrix) < SPARSE_SHARE * size else matrix
    if matrix.nnz > 3 * SPARSE_SHARE * size and matrix.nnz > matrix.shape[0]:
        return as_dense(matrix)
    if not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return matrix


def _assemble(linear: LinearMap) -> Matrix:
    if isinstance(linear, Asserted):
        return _assemble(linear.inner)
    if isinstance(linear, Adjoint):
        return _tidy(_assemble(linear.inner).T)
    if isinstance(linear, Product):
        matrix = _assemble(linear.factors[0])
        for factor in linear.factors[1:]:
            matrix = _times(matrix, _assemble(factor))
        return matrix
    if isinstance(linear, Blocks):
        return _joined([_assemble(part) for part in linear.parts], linear.own_rows, linear.own_columns)
    if isinstance(linear, Along):
        return _repeated(_assemble(linear.inner), linear.before, linear.after, linear)
    if isinstance(linear, StoredMatrix):
        return _repeated(_on_real_parts(linear.matrix, linear), linear.before, linear.after, linear)
    if isinstance(linear, entrywise.Conjugate) and is_complex(linear.input_dtype):
        return _diagonal(np.tile([1.0, -1.0], linear.rows))
    matrix = _primitive(linear)
    return _by_unit_vectors(linear) if matrix is None else _on_real_parts(matrix, linear)


def _primitive(linear: LinearMap) -> Matrix | None:
    """The real or complex matrix of a map that is sparse by its kind."""
    if isinstance(linear, entrywise.Zero):
        return scipy.sparse.csr_array((linear.rows, linear.columns))
    if isinstance(linear, entrywise.Diagonal | entrywise.Part):
        return _diagonal(np.full(linear.rows, linear.values if isinstance(linear, entrywise.Diagonal) else 1.0))
    if isinstance(linear, indexing.Move):
        count, size = linear.places.count, linear.places.size
        gather = scipy.sparse.csr_array((np.ones(count), linear.places.index, np.arange(count + 1)), (count, size))
        return gather if isinstance(linear, indexing.Gather) else gather.T
    if isinstance(linear, Differences):
        bands = []
        for axis, model in linear.bands:
            band, shape = _lengthened(model, linear.shape[axis]), linear.shape
            bands.append(_kronecker(band, math.prod(shape[:axis]), math.prod(shape[axis + 1 :])))
        return stacked(bands)
    return _filter(linear) if isinstance(linear, Convolution) else None


def _diagonal(values: Array) -> Matrix:
    places = np.arange(len(values) + 1, dtype=np.int32 if len(values) < 2**31 - 1 else np.int64)
    return scipy.sparse.csr_array((values, places[:-1], places), (len(values),) * 2)


def _lengthened(model: Array, length: int) -> Matrix:
    """The band that ``model`` becomes when its middle row is repeated."""
    middle, extra = len(model) // 2, length - len(model)
    rows, columns = model.nonzero()
    taps, early = np.flatnonzero(model[middle]), rows < middle
    counts = np.bincount(rows, minlength=len(model))
    counts = np.concatenate([counts[:middle], np.full(extra, len(taps)), counts[middle:]])
    repeated = (np.arange(extra)[:, None] + taps).ravel()
    indices = np.concatenate([columns[early], repeated, columns[~early] + extra])
    entries = model[rows, columns]
    entries = np.concatenate([entries[early], np.tile(model[middle, taps], extra), entries[~early]])
    return scipy.sparse.csr_array((entries, indices, np.concatenate([[0], counts.cumsum()])), (length, length))


def _filter(linear: Convolution) -> Matrix:
    filter, shape = linear.filter, linear.shape
    taps = np.argwhere(filter.taps)[::-1]
    columns, inside = np.zeros((*shape, len(taps)), np.intp), np.ones((*shape, len(taps)), bool)
    for axis, length in enumerate(shape):
        source = np.arange(length)[:, None] + filter.origin[axis] - taps[:, axis]
        source = source.reshape(length, *[1] * (len(shape) - axis - 1), len(taps))
        columns += source % length * math.prod(shape[axis + 1 :])
        inside &= filter.periodic | ((source >= 0) & (source < length))
    entries = np.broadcast_to(filter.taps[tuple(taps.T)], inside.shape)[inside]
    pointers = np.concatenate([[0], inside.sum(-1).cumsum()])
    return scipy.sparse.csr_array((entries, columns[inside], pointers), (linear.rows, linear.columns))


def _by_unit_vectors(linear: LinearMap) -> Array:
    unit = np.zeros(linear.columns, linear.input_dtype)
    images = np.empty((as_real(unit).size, linear.rows * _width(linear.output_dtype)))
    for k in range(len(images)):
        as_real(unit)[k] = 1
        images[k] = as_real(linear.forward(unit))
        as_real(unit)[k] = 0
    return images.T


def _width(dtype: Any) -> int:
    return 2 if is_complex(dtype) else 1


def _tidy(matrix: Matrix) -> Matrix:
    if not is_sparse(matrix):
        return np.asarray(matrix, float)
    matrix = scipy.sparse.csr_array(matrix, dtype=float)
    # Sorting works in place, and the arrays may be the user's.
    return matrix if matrix.has_canonical_format else as_csr(matrix.copy())


def _on_real_parts(matrix: Matrix, linear: LinearMap) -> Matrix:
    rows, columns = _width(linear.output_dtype), _width(linear.input_dtype)
    if rows == columns == 1:
        return _tidy(matrix)
    kron = (lambda a, b: scipy.sparse.kron(a, scipy.sparse.csr_array(b), "csr")) if is_sparse(matrix) else np.kron
    result = kron(matrix.real, np.eye(2)[:rows, :columns])
    if is_complex(matrix.dtype):
        result = result + kron(matrix.imag, np.array([[0.0, -1], [1, 0]])[:rows, :columns])
    return _tidy(result)


def _kronecker(matrix: Matrix, before: int, after: int) -> Matrix:
    if after > 1:
        matrix = scipy.sparse.kron(as_csr(matrix), scipy.sparse.eye_array(after), "csr")
    return _tidy(scipy.sparse.kron(scipy.sparse.eye_array(before), as_csr(matrix), "csr") if before > 1 else matrix)


def _repeated(matrix: Matrix, before: int, after: int, linear: LinearMap) -> Matrix:
    """The matrix along the middle axis of (before, ·, after), where the two parts of a complex entry come last."""
    result = _kronecker(matrix, before, after)
    if after > 1 and is_complex(linear.output_dtype):
        result = result[positions((linear.rows // after, 2, after)).transpose(0, 2, 1).ravel()]
    if after > 1 and is_complex(linear.input_dtype):
        result = result[:, positions((linear.columns // after, 2, after)).transpose(0, 2, 1).ravel()]
    return _tidy(result)


def _times(left: Matrix, right: Matrix) -> Matrix:
    if is_sparse(left) != is_sparse(right):
        # A dense matrix that is placed among many more rows or columns must not fill them with stored zeros.
        dense = right if is_sparse(left) else left
        used = (
            np.diff(left.indptr).astype(bool).mean()
            if is_sparse(left)
            else len(np.unique(right.indices)) / right.shape[1]
        )
        if used < 2 * SPARSE_SHARE and dense.size:
            left, right = as_csr(left), as_csr(right)
    return _tidy(left @ right)


def _joined(parts: list[Matrix], own_rows: bool, own_columns: bool) -> Matrix:
    if own_rows and own_columns:
        return _tidy(scipy.sparse.block_diag([as_csr(part) for part in parts], "csr"))
    if own_rows:
        return stacked(parts)
    if own_columns:
        return _tidy(stacked([part.T for part in parts]).T)
    if len(parts) > 4 and all(map(is_sparse, parts)):
        rows, columns, entries = map(
            np.concatenate, zip(*((c.row, c.col, c.data) for c in (p.tocoo() for p in parts)), strict=True)
        )
        return _tidy(scipy.sparse.coo_array((entries, (rows, columns)), parts[0].shape))
    return _tidy(sum(parts[1:], parts[0]))
