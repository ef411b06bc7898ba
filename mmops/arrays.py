"""Turn the arrays that people bring into the arrays that the rest of the package assumes."""

import math
import numbers
import sys
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike, NDArray

from mmops.errors import ModelError
from mmops.foreign import is_distributed_array, loaded_classes

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
# One number for every entry, or one number each.
Weights: TypeAlias = float | Array

DTYPES = tuple(np.dtype(kind) for kind in (np.float32, np.float64, np.complex64, np.complex128))


class Setting:
    """A number or array that can be reassigned between solves; the lower layers' view of a parameter."""

    name: str
    value: Any


def current(value: Any) -> Any:
    """Return the present value of a setting or of an expression in settings, and anything else as it is."""
    if isinstance(value, Setting):
        return value.value
    return value._present_value() if hasattr(type(value), "_present_value") else value


def as_array(value: Any, what: str) -> Array:
    """Return a native, C-ordered array with a dtype in ``DTYPES``. Masked entries become NaN.

    The result may share memory with ``value``, so it must never be written to.
    """
    if scipy.sparse.issparse(value):
        raise ModelError(f"{what} is a sparse matrix where an array is needed; call .toarray() on it.")
    value = value if isinstance(value, np.ndarray | float) else _from_tensors(value, what)
    try:
        value = _with_gaps(value)
        array = np.asarray(value)
        if array.dtype.kind == "O" and not any(isinstance(item, str | bytes | None) for item in array.flat):
            array = array.astype(complex if any(map(np.iscomplexobj, array.flat)) else float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} is not an array of numbers: {error}") from None
    if array.dtype.kind == "V" and array.dtype.name == "bfloat16":
        array = array.astype(np.float32)
    if array.dtype.kind not in "biufc":
        raise ModelError(f"{what} must hold numbers, but it is a {type(value).__name__} of dtype {array.dtype}.")
    dtype = array.dtype.newbyteorder("=")
    if dtype not in DTYPES:
        dtype = np.dtype(complex if dtype.kind == "c" else float)
    array = np.require(array, dtype, ["C", "A"])
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array).astype(dtype)
    return array


def _from_tensors(value: Any, what: str) -> Any:
    """The entries of a torch tensor, or of those in a list. One whose gradient would be lost is refused."""
    tensor, tracer = loaded_classes("torch", "Tensor"), loaded_classes("jax.core", "Tracer")
    if isinstance(value, list | tuple) and (tensor or tracer):
        nested = any(issubclass(kind, (list, tuple, *tensor, *tracer)) for kind in set(map(type, value)))
        return [_from_tensors(item, what) for item in value] if nested else value
    if isinstance(value, tracer):
        raise ModelError(
            f"{what} is being traced by JAX, which cannot see into a solve. Call mmops outside jax.jit and jax.grad. "
            "For gradients, make it an mm.Parameter and use problem.sensitivity, or mm.torch_layer with torch."
        )
    return tensor_entries(value, what) if isinstance(value, tensor) else value


def tensor_entries(tensor: Any, what: str) -> Array:
    torch = sys.modules["torch"]
    if tensor.requires_grad and torch.is_grad_enabled():
        raise ModelError(
            f"{what} is a tensor that requires gradients, and none would reach it as plain data. Put an mm.Parameter "
            "with its detached value in its place, and pass the tensor to mm.torch_layer(problem, parameters, "
            "outputs). If it needs no gradient, pass tensor.detach()."
        )
    if tensor.layout != torch.strided:
        raise ModelError(f"{what} is a sparse tensor; use a SciPy sparse matrix, or call .to_dense() on it.")
    entries: Array = (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
    return entries


def _with_gaps(value: Any) -> Any:
    """Keep the marks of missing entries that ``np.asarray`` would drop, or fail on."""
    if isinstance(value, list | tuple):
        if any(issubclass(kind, np.ma.MaskedArray | list | tuple) for kind in set(map(type, value))):
            rows = [_with_gaps(row) for row in value]
            return np.ma.stack(rows) if any(map(np.ma.is_masked, rows)) else value
    elif hasattr(value, "isna"):
        return _from_pandas(value)
    return value


def _from_pandas(value: Any) -> Any:
    """A table, column or index with NaN for pandas's marks of missing entries."""
    columns = list(value.dtypes.items()) if hasattr(value, "columns") else [(None, value.dtype)]
    for position, (name, dtype) in enumerate(columns):
        if dtype.kind not in "biufc":
            entries = (value if name is None else value.iloc[:, position]).dropna()
            if not all(isinstance(entry, numbers.Number | np.bool_) for entry in entries):
                raise TypeError(f"{'it' if name is None else f'its column {name!r}'} has dtype {dtype}.")
    dtypes = {dtype for _, dtype in columns}
    if len(dtypes) == 1 and isinstance(dtype, np.dtype) and dtype.kind != "O":
        return value
    if all(dtype.kind in "biuf" for dtype in dtypes):
        return value.to_numpy(float, na_value=np.nan)
    return np.where(np.asarray(value.isna()), np.nan, np.asarray(value, object))


def shape_of(value: Any, what: str) -> Shape:
    """The shape of data. A split array's entries are not looked at, since one rank alone must not refuse them."""
    return tuple(map(int, value.global_shape)) if is_distributed_array(value) else as_array(value, what).shape


def as_finite(value: Any, what: str) -> Array:
    """Like `as_array`, refusing NaN, masked and infinite entries."""
    array = as_array(value, what)
    finite = np.isfinite(array)
    if not finite.all():
        raise ModelError(f"{what} {describe_bad(~finite)}.")
    return array


def describe_bad(bad: Array) -> str:
    """Say how many entries are not finite, and where the first is."""
    if bad.ndim == 0:
        return "is NaN or infinite"
    first = tuple(int(i) for i in np.unravel_index(int(bad.argmax()), bad.shape))
    count = int(bad.sum())
    return f"has {count} NaN, masked or infinite {'entry' if count == 1 else 'entries'}, the first at index {first}"


def fit_shape(have: Shape, want: Shape, what: str) -> Shape:
    """Return the shape from which an array of shape ``have`` broadcasts to ``want``.

    pylops mixes flat and shaped arrays, so equal sizes may meet when one side is flat.
    """
    if (len(have) == 1 or len(want) == 1) and np.prod(have, dtype=int) == np.prod(want, dtype=int):
        return want
    if len(have) <= len(want) and all(h in (1, w) for h, w in zip(have[::-1], want[::-1], strict=False)):
        return have
    hint = " Add the missing axes at the end, as in array[..., None]." if have == want[: len(have)] else ""
    raise ModelError(f"{what} has shape {have}, which does not fit the expression's shape {want}.{hint}")


def flat_over(array: Array, shape: Shape, what: str) -> Array:
    """Spread ``array`` over ``shape`` and flatten it. A single number stays 0-d."""
    fitted = array.reshape(fit_shape(array.shape, shape, what))
    if fitted.size == 1:
        return fitted.reshape(())
    return fitted.ravel() if fitted.shape == shape else np.broadcast_to(fitted, shape).flatten()


def is_complex(dtype: DTypeLike) -> bool:
    return np.dtype(dtype).kind == "c"


def real_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    return np.dtype(np.dtype(dtype).char.lower())


def complex_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    return np.dtype(np.dtype(dtype).char.upper())


def as_real(array: Array) -> Array:
    """View a contiguous complex array as interleaved real and imaginary parts."""
    return array.view(real_dtype(array.dtype)) if array.dtype.kind == "c" else array


def per_part(weights: Weights, like: Array) -> Weights:
    """Weights for the entries of ``like``, repeated to fit `as_real` of it."""
    return np.repeat(weights, 2) if isinstance(weights, np.ndarray) and like.dtype.kind == "c" else weights


def inner(a: Array, b: Array) -> float:
    """Re⟨a, b⟩, summed in double precision and without BLAS, whose idle threads would compete with our own."""
    return float(np.einsum("i,i", as_real(a.ravel()), as_real(b.ravel()), dtype=float))


def length(a: Array) -> float:
    """The Euclidean norm ‖a‖₂."""
    return math.sqrt(inner(a, a))


def positions(shape: Shape) -> Array:
    """Each entry's index in the flattened array."""
    return np.arange(math.prod(shape)).reshape(shape)
