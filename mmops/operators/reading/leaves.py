"""Read the leaves of a pylops tree into fast maps."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from mmops.arrays import DTYPES, Array, Shape, as_finite, is_complex, positions, real_dtype
from mmops.errors import ModelError
from mmops.evidence import Evidence
from mmops.operators import build
from mmops.operators.base import LinearMap, Spectrum
from mmops.operators.primitives.convolution import convolution
from mmops.operators.primitives.derivative import derivative, gradient
from mmops.operators.primitives.fourier import cosine, fourier
from mmops.operators.primitives.indexing import Move
from mmops.operators.primitives.matrix import matrix
from mmops.operators.primitives.wavelet import wavelet
from mmops.operators.reading import internals

DType: TypeAlias = np.dtype[Any]
# Takes the operator, the input dtype and whether to compile. ``None`` leaves the operator opaque.
Reader: TypeAlias = Callable[[Any, DType, bool], LinearMap | None]

_READERS: dict[str, Reader] = {}
# Below this length, a list of zeros and ones may well be meant as indices.
_SHORTEST_MASK = 5


def _reads(*kinds: str) -> Callable[[Reader], Reader]:
    def register(reader: Reader) -> Reader:
        _READERS.update(dict.fromkeys(kinds, reader))
        return reader

    return register


def read_leaf(operator: Any, dtype: DType, compiled: bool) -> LinearMap | None:
    """The fast form of a leaf, or ``None`` if it has none or is not laid out as expected."""
    reader = _READERS.get(internals.kind_of(operator) or "")
    try:
        found = reader and reader(operator, dtype, compiled)
    except ModelError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError):
        return None
    return found if found and (found.rows, found.columns) == tuple(operator.shape) else None


def is_readable(operator: Any) -> bool:
    return internals.kind_of(operator) in _READERS


def is_real(operator: Any) -> bool:
    """Whether a readable leaf and its adjoint both keep real arrays real. Its dtype label is no guide."""
    if internals.kind_of(operator) in ("FFT", "FFT2D", "FFTND", "Imag"):
        return False
    return not any(np.iscomplexobj(getattr(operator, name, 0)) for name in ("A", "diag", "h"))


def nonnegativity(operator: Any) -> Evidence | None:
    """The evidence that an opaque leaf has no negative entry, if there is any."""
    kind = internals.kind_of(operator)
    if kind == "Spread" and not getattr(operator, "interp", True):
        return Evidence.PROVEN
    # These take their weights from a function of the user's, or from another library.
    from_function = kind == "Spread" and getattr(operator, "table", None) is None
    return Evidence.ASSERTED if from_function or kind == "CT2D" else None


def matrix_leaf(entries: Any, dtype: DType, compiled: bool, before: int = 1, after: int = 1) -> LinearMap:
    """A dense or sparse matrix as a map, refusing entries that are not finite."""
    if scipy.sparse.issparse(entries):
        entries = entries if entries.format in ("csr", "csc") else entries.tocsr()
        entries = (
            entries if entries.dtype in DTYPES else entries.astype(complex if is_complex(entries.dtype) else float)
        )
        if not np.isfinite(entries.data).all():
            raise ModelError("The sparse matrix has NaN or infinite entries. Replace them with numbers.")
    elif type(entries) is not np.ndarray or entries.dtype not in DTYPES or not _is_surely_finite(entries):
        entries = as_finite(entries, "The matrix")
    if 0 in entries.shape:
        rows, columns = (before * length * after for length in entries.shape)
        return build.zero(rows, columns, dtype, dtype)
    return matrix(entries, dtype, compiled, before=before, after=after)


def _is_surely_finite(entries: Array) -> bool:
    """Whether the row sums are finite, which takes one pass. They may overflow, so False is inconclusive."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(entries @ np.ones(entries.shape[-1], entries.dtype)).all())


def _dims(operator: Any) -> Shape:
    return tuple(int(length) for length in operator.dims)


def _axes(axes: Any, shape: Shape) -> Shape:
    found = tuple(range(len(shape))[int(axis)] for axis in np.atleast_1d(axes))
    if len(set(found)) < len(found):
        raise ValueError("an axis is repeated")
    return found


def _embedding(inner: Shape, outer: Shape, corner: Shape, dtype: DType) -> LinearMap:
    """Place an array of shape ``inner`` in zeros of shape ``outer``."""
    if tuple(inner) == tuple(outer):
        return build.identity(math.prod(inner), dtype)
    window = tuple(slice(start, start + length) for start, length in zip(corner, inner, strict=True))
    return build.scatter(positions(outer)[window], math.prod(outer), dtype)


def _stencil(operator: Any) -> dict[str, Any]:
    settings = internals.difference_settings(operator)
    if (sampling := settings["sampling"]) == 0 or not math.isfinite(sampling):
        raise ModelError(f"A derivative's sampling must be finite and not zero, but it is {sampling}.")
    return settings


@_reads("Identity", "IdentityOperator")
def _identity(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    rows, columns = operator.shape
    if rows == columns:
        return build.identity(rows, dtype)
    small, large = sorted((operator.dims, operator.dimsd), key=math.prod)
    padding = _embedding(small, large, (0,) * len(small), dtype)
    return padding if rows > columns else build.adjoint(padding)


@_reads("Zero")
def _zero(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    return build.zero(operator.shape[0], operator.shape[1], dtype, dtype)


@_reads("Real", "Imag", "Conj")
def _part(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    make = {"Real": build.real_part, "Imag": build.imag_part, "Conj": build.conjugate}[type(operator).__name__]
    return make(operator.shape[1], dtype)


@_reads("Diagonal")
def _diagonal(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    values = as_finite(operator.diag, "The Diagonal operator")
    return build.diagonal(np.broadcast_to(values, _dims(operator)), operator.shape[1], dtype)


@_reads("MatrixMult", "MatrixLinearOperator")
def _matrix(operator: Any, dtype: DType, compiled: bool) -> LinearMap | None:
    if not (isinstance(operator.A, np.ndarray) or scipy.sparse.issparse(operator.A)):
        return None
    return matrix_leaf(operator.A, dtype, compiled, after=math.prod(map(int, getattr(operator, "otherdims", ()))))


@_reads("Restriction")
def _restriction(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    shape, index = _dims(operator), np.asarray(operator.iava)
    if index.dtype == bool or (index.size == shape[operator.axis] >= _SHORTEST_MASK and index.max() <= 1):
        raise ModelError(
            "The Restriction seems to have been given a boolean mask, which pylops reads as the indices 0 and 1. "
            "Pass np.flatnonzero(mask) instead."
        )
    chosen = (
        index.astype(np.intp, casting="same_kind") if len(shape) == 1 else positions(shape).take(index, operator.axis)
    )
    return build.gather(chosen, operator.shape[1], dtype)


@_reads("Pad")
def _pad(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    return _embedding(_dims(operator), operator.dimsd, tuple(before for before, _ in operator.pad), dtype)


@_reads("Flip")
def _flip(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    return build.gather(np.flip(positions(operator.dims), operator.axis), operator.shape[1], dtype)


@_reads("Transpose")
def _transpose(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    return build.gather(positions(operator.dims).transpose(operator.axes), operator.shape[1], dtype)


@_reads("Roll")
def _roll(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    shape, shift = _dims(operator), int(operator.shift)
    (axis,) = _axes(operator.axis, shape)
    rolled = build.gather(np.roll(positions(shape), shift, axis), operator.shape[1], dtype)
    if isinstance(rolled, Move):
        phases = np.exp(-2j * np.pi * (np.arange(shape[axis]) * shift % shape[axis]) / shape[axis])
        rolled.circulant = Spectrum(shape, phases.reshape([-1 if i == axis else 1 for i in range(len(shape))]), True)
    return rolled


@_reads("Symmetrize")
def _symmetrize(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    length = operator.dims[operator.axis]
    mirrored = np.abs(np.arange(1 - length, length))
    return build.gather(positions(operator.dims).take(mirrored, operator.axis), operator.shape[1], dtype)


@_reads("Sum")
def _sum(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    targets = np.expand_dims(positions(operator.dimsd), operator.axis)
    return build.scatter(np.broadcast_to(targets, operator.dims), operator.shape[0], dtype)


@_reads("FirstDerivative", "SecondDerivative")
def _derivative(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    (axis,) = _axes(operator.axis, _dims(operator))
    return derivative(_dims(operator), axis, **_stencil(operator), input_dtype=dtype, compiled=compiled)


@_reads("Gradient")
def _gradient(operator: Any, dtype: DType, compiled: bool) -> LinearMap | None:
    # pylops applies the stack in ``Op``. The operator's own attributes only record how that was made.
    shape, parts = _dims(operator), operator.Op.ops
    layout = [(internals.kind_of(part), _dims(part), _axes(part.axis, shape)) for part in parts]
    if internals.kind_of(operator.Op) != "VStack" or layout != [
        ("FirstDerivative", shape, (k,)) for k in range(len(shape))
    ]:
        return None
    stencils = [_stencil(part) for part in parts]
    kind, edge = stencils[0]["kind"], stencils[0]["edge"]
    if any((stencil["kind"], stencil["edge"], stencil["order"]) != (kind, edge, 3) for stencil in stencils):
        return None
    sampling = tuple(stencil["sampling"] for stencil in stencils)
    return gradient(shape, kind=kind, edge=edge, sampling=sampling, input_dtype=dtype, compiled=compiled)


@_reads(*internals.CONVOLUTIONS)
def _convolution(operator: Any, dtype: DType, compiled: bool) -> LinearMap | None:
    shape, kernel = _dims(operator), as_finite(operator.h, "The convolution's filter")
    one_per_trace = internals.kind_of(operator) == "ShortConvolve1D" and kernel.size != kernel.shape[operator.axis]
    if one_per_trace or kernel.ndim != len(shape):
        return None
    return convolution(shape, kernel, "zero", dtype, compiled)


@_reads("FFT", "FFT2D", "FFTND")
def _fourier(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    shape, single = _dims(operator), internals.kind_of(operator) == "FFT"
    axes = _axes(operator.axis if single else operator.axes, shape)
    lengths = tuple(int(length) for length in ([operator.nfft] if single else operator.nffts))
    before = tuple(bool(flag) for flag in np.atleast_1d(operator.ifftshift_before))
    after = tuple(bool(flag) for flag in np.atleast_1d(operator.fftshift_after))
    norm, real = internals.fft_norm(operator), bool(operator.real)
    taken = dtype if operator.clinear else real_dtype(dtype)
    transform = fourier(
        shape, axes, lengths, norm=norm, real=real, ifftshift_before=before, fftshift_after=after, input_dtype=taken
    )
    return build.compose(transform, build.cast(transform.columns, dtype, taken))


@_reads("DCT")
def _cosine(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    shape = _dims(operator)
    axes = _axes(range(len(shape)) if operator.axes is None else operator.axes, shape)
    return cosine(shape, axes, int(operator.type), dtype)


@_reads("DWT", "DWT2D", "DWTND")
def _wavelet(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    padded = tuple(int(length) for length in operator.dimsd)
    padding = _embedding(_dims(operator), padded, (0,) * len(padded), dtype)
    if operator.level == 0:
        return padding
    axes = _axes(operator.axis if internals.kind_of(operator) == "DWT" else operator.axes, padded)
    return build.compose(wavelet(padded, axes, operator.wavelet, int(operator.level), dtype, compiled), padding)


@_reads("Spread")
def _spread(operator: Any, dtype: DType, compiled: bool) -> LinearMap | None:
    if operator.table is None:
        return None
    traces, samples = operator.dimsd
    table = np.asarray(operator.table).reshape(-1, traces)
    columns, trace = np.nonzero(~np.isnan(table))
    sample, weights = table[columns, trace].astype(np.intp), np.ones(columns.size)
    if operator.interp:
        fraction = np.asarray(operator.dtable).reshape(-1, traces)[columns, trace]
        columns, trace = np.tile(columns, 2), np.tile(trace, 2)
        sample, weights = np.concatenate([sample, sample + 1]), np.concatenate([1 - fraction, fraction])
    rows = trace * samples + np.arange(samples)[sample]
    return matrix_leaf(scipy.sparse.csr_array((weights, (rows, columns)), operator.shape), dtype, compiled)


@_reads("Bilinear")
def _bilinear(operator: Any, dtype: DType, compiled: bool) -> LinearMap:
    shape = _dims(operator)
    down, right, grid = operator.weights_tb.ravel().real, operator.weights_lr.ravel().real, positions(shape[:2])
    corners = [
        (grid[row, column], row_weight * column_weight)
        for row, row_weight in ((operator.iava_t, 1 - down), (operator.iava_b, down))
        for column, column_weight in ((operator.iava_l, 1 - right), (operator.iava_r, right))
    ]
    columns, weights = (np.concatenate(parts) for parts in zip(*corners, strict=True))
    entries = scipy.sparse.csr_array((weights, (np.tile(np.arange(down.size), 4), columns)), (down.size, grid.size))
    return matrix_leaf(entries, dtype, compiled, after=math.prod(shape[2:]))
