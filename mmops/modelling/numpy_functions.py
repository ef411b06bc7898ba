"""The NumPy functions that work on expressions. Importing this module fills `dispatch.HANDLERS`."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from mmops.arrays import Array, as_finite
from mmops.errors import ModelError
from mmops.modelling.arranging import Spelled, as_expression, concatenate, joining, moving
from mmops.modelling.contractions import dot, einsum, inner, kron, tensordot, times
from mmops.modelling.dispatch import HANDLERS
from mmops.modelling.expressions import Applied, Expression, Mapped
from mmops.modelling.formulas import BUILT_IN, built_in
from mmops.modelling.functions import convolve
from mmops.modelling.shapes import axis_of
from mmops.modelling.transforms import cumsum, diff, fourier, mean, total

# Each moves the entries of its first argument.
_MOVING = """array_split broadcast_to copy delete diag diagflat diagonal dsplit expand_dims flip fliplr flipud
hsplit matrix_transpose moveaxis ravel repeat reshape resize rollaxis rot90 split squeeze swapaxes take take_along_axis
tile transpose tril triu unstack vsplit fft.fftshift fft.ifftshift linalg.diagonal linalg.matrix_transpose
lib.stride_tricks.sliding_window_view"""
_JOINING = "block column_stack concatenate dstack hstack stack vstack"


def _numpy(name: str) -> Any:
    """None if this version of NumPy lacks it."""
    module, _, last = name.rpartition(".")
    return getattr(operator.attrgetter(module)(np) if module else np, last, None)


def _roll(a: Expression, shift: Any, axis: Any = None) -> Expression:
    """By pylops's operator, which is known to be circulant."""
    import pylops

    e = a.ravel() if axis is None else a
    for step, along in np.broadcast(shift, 0 if axis is None else axis):
        e = Applied.whole(pylops.Roll(e.shape, axis=axis_of(along, e, "roll"), shift=int(step)), e)
    return Spelled(e.reshape(a.shape), "roll", a)


def _pad(array: Expression, pad_width: Any, mode: Any = "constant", constant_values: Any = 0) -> Expression:
    if mode not in ("constant", "edge", "reflect", "symmetric", "wrap"):
        raise ModelError(
            f'An expression is padded by "constant", "edge", "reflect", "symmetric" or "wrap", not {mode}.'
        )
    padded: Expression = moving(np.pad, 0)(array, pad_width, mode)
    if mode != "constant" or not (values := as_finite(constant_values, "constant_values")).any():
        return padded
    return padded + np.pad(np.zeros(array.shape, values.dtype), pad_width, constant_values=values)


def _where(condition: Any, *branches: Any) -> Any:
    if isinstance(condition, Expression):
        raise ModelError(f"where needs a constant condition, not {condition!r}; use mm.entrywise with sympy.Piecewise.")
    return moving(np.where, 1, 2)(condition, *branches)


def _average(a: Any, axis: Any = None, weights: Any = None, keepdims: bool = False) -> Expression:
    e = as_expression(a)
    if weights is None:
        return e.mean(axis, keepdims=keepdims)
    w = as_expression(weights)
    if w.shape != e.shape:
        along = axis_of(axis, e, "average")
        w = w.reshape([n if k == along else 1 for k, n in enumerate(e.shape)])
    return times(e, w / w.sum(axis, keepdims=True)).sum(axis, keepdims=keepdims)


def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Expression:
    e = moving(np.moveaxis, 0)(y, axis, -1)
    widths = dx if x is None else np.diff(x if np.ndim(x) == 1 else np.moveaxis(x, axis, -1))
    return times(e[..., 1:] + e[..., :-1], as_expression(widths) / 2).sum(-1)


def _gradient(f: Expression, *spacings: float, axis: Any = None) -> Any:
    import pylops

    axes = [axis_of(k, f, "gradient") for k in (range(f.ndim) if axis is None else np.ravel(axis))]
    steps = spacings if len(spacings) > 1 else [*(spacings or [1.0])] * len(axes)
    if any(map(np.ndim, steps)):
        raise ModelError("gradient takes one spacing per axis. On an uneven grid t, write np.diff(e) / np.diff(t).")
    slopes = [
        Applied.whole(pylops.FirstDerivative(f.shape, axis=k, sampling=float(step), edge=True), f)
        for k, step in zip(axes, steps, strict=True)
    ]
    return slopes[0] if len(slopes) == 1 else tuple(slopes)


def _convolve(a: Any, v: Any, mode: str = "full") -> Expression:
    kernel, signal = sorted((moving(np.atleast_1d)(e) for e in (v, a)), key=lambda e: e.size)
    m, n = kernel.size, signal.size
    if kernel.ndim > 1 or signal.ndim > 1 or mode not in ("full", "same", "valid"):
        raise ModelError(
            'np.convolve takes vectors, and the mode "full", "same" or "valid". For images use mm.convolve.'
        )
    if mode == "same" and m % 2:
        return convolve(kernel, signal)
    full = convolve(kernel, _pad(signal, (m // 2, (m - 1) // 2)))
    return full if mode == "full" else full[(m - 1) // 2 :][:n] if mode == "same" else full[m - 1 : n]


def _correlate(a: Any, v: Any, mode: str = "valid") -> Expression:
    signal, kernel = as_expression(a), as_expression(v)
    if kernel.size > signal.size:
        # NumPy swaps them, which decides where the mode "same" is centred.
        return _correlate(kernel, signal, mode).conj()[::-1]
    return _convolve(signal, kernel.conj()[::-1], mode)


def _interp(x: Any, xp: Any, fp: Any) -> Expression:
    values, count = as_expression(fp), np.size(xp)
    if values.shape != (count,):
        raise ModelError(f"interp has {count} knots, but values of shape {values.shape}.")
    place = np.interp(np.asarray(x), np.asarray(xp), np.arange(count))
    low = np.floor(place).astype(int)
    return times(values[low], as_expression(1 - place + low)) + values[np.minimum(low + 1, count - 1)] * (place - low)


def _polyval(p: Any, x: Any) -> Expression:
    coefficients, t = as_expression(p), as_expression(x)
    value = coefficients[0].broadcast_to(t.shape)
    for k in range(1, coefficients.shape[0]):
        value = times(value, t) + coefficients[k]
    return value


def _ediff1d(ary: Any, to_end: Any = (), to_begin: Any = ()) -> Expression:
    return concatenate([to_begin, diff(as_expression(ary).ravel()), to_end], None)


def _entrywise(name: str, *arguments: Any) -> Expression:
    return Mapped.entrywise(built_in(name, len(arguments)), *arguments)


def _dtype(e: Expression) -> np.dtype[Any]:
    if (dtype := getattr(e, "dtype", None)) is None:
        raise ModelError(f"{e!r} has no dtype until it is solved for; read that of result[e].")
    return np.dtype(dtype)


def _vecdot(a: Any, b: Any, axis: int = -1) -> Expression:
    left, right = (moving(np.moveaxis, 0)(e, axis, -1) for e in (a, b))
    if left.shape[-1] != right.shape[-1]:
        raise ModelError(f"vecdot needs vectors of one length, not {left.shape[-1]} and {right.shape[-1]}.")
    return times(left.conj(), right).sum(-1)


def _filled(value: float, a: Expression, dtype: Any = None) -> Array:
    return np.full(a.shape, value, getattr(a, "dtype", float) if dtype is None else dtype)


def _flat(a: Any) -> Expression:
    return as_expression(a).ravel()


_FORMS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_entrywise, name) for name in BUILT_IN if name != "power"},
    **{name: moving(function, 0) for name in _MOVING.split() if (function := _numpy(name))},
    **{name: joining(_numpy(name)) for name in _JOINING.split()},
    **{name: moving(_numpy(name)) for name in ("atleast_1d", "atleast_2d", "atleast_3d", "broadcast_arrays")},
    "append": moving(np.append, 0, 1, "values"),
    "insert": moving(np.insert, 0, 2, "values"),
    "compress": moving(np.compress, 1),
    "extract": moving(np.extract, 1),
    "where": _where,
    "pad": _pad,
    "roll": _roll,
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a, axis=None: a.size if axis is None else a.shape[axis],
    "zeros_like": functools.partial(_filled, 0),
    "ones_like": functools.partial(_filled, 1),
    "iscomplexobj": lambda x: _dtype(x).kind == "c",
    "isrealobj": lambda x: _dtype(x).kind != "c",
    "result_type": lambda *given: np.result_type(*(_dtype(a) if isinstance(a, Expression) else a for a in given)),
    "real": lambda val: val.real,
    "imag": lambda val: val.imag,
    "conjugate": lambda e: e.conj(),
    "negative": lambda e: -e,
    "positive": lambda e: e,
    "square": lambda e: e**2,
    "exp2": lambda e: 2**e,
    **dict.fromkeys(("deg2rad", "radians"), lambda e: e * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda e: e * (180 / math.pi)),
    "sum": total,
    "mean": mean,
    "cumsum": cumsum,
    "cumulative_sum": lambda x, axis=None: x.cumsum(axis),
    "average": _average,
    "trapezoid": _trapezoid,
    "trace": lambda a, offset=0, axis1=0, axis2=1: np.diagonal(a, offset, axis1, axis2).sum(-1),
    "linalg.trace": lambda x, offset=0: np.diagonal(x, offset, -2, -1).sum(-1),
    "diff": diff,
    "ediff1d": _ediff1d,
    "gradient": _gradient,
    "convolve": _convolve,
    "correlate": _correlate,
    "interp": _interp,
    "polyval": _polyval,
    "dot": dot,
    "inner": inner,
    "kron": kron,
    "einsum": einsum,
    "vdot": lambda a, b: _flat(a).conj() @ _flat(b),
    **dict.fromkeys(("vecdot", "linalg.vecdot"), _vecdot),
    "matvec": lambda a, b: np.matmul(a, np.expand_dims(b, -1))[..., 0],
    "vecmat": lambda a, b: np.matmul(np.expand_dims(np.conj(a), -2), b)[..., 0, :],
    "linalg.matmul": np.matmul,
    "linalg.multi_dot": lambda arrays: functools.reduce(np.dot, arrays),
    **dict.fromkeys(("tensordot", "linalg.tensordot"), tensordot),
    **dict.fromkeys(("outer", "linalg.outer"), lambda a, b: tensordot(_flat(a), _flat(b), 0)),
}
for _kind in ("fft", "ifft", "rfft", "irfft"):
    _FORMS |= {
        f"fft.{_kind}": lambda a, n=None, axis=-1, norm=None, kind=_kind: fourier(kind, a, [n], [axis], norm),
        f"fft.{_kind}2": lambda a, s=None, axes=(-2, -1), norm=None, kind=_kind: fourier(kind + "2", a, s, axes, norm),
        f"fft.{_kind}n": lambda a, s=None, axes=None, norm=None, kind=_kind: fourier(kind + "n", a, s, axes, norm),
    }

HANDLERS.update({function: form for name, form in _FORMS.items() if (function := _numpy(name))})
HANDLERS[np.add, "reduce"] = lambda e, axis=0, keepdims=False: e.sum(axis, keepdims=keepdims)
HANDLERS[np.add, "accumulate"] = lambda e, axis=0: e.cumsum(axis)
HANDLERS[np.multiply, "outer"] = lambda a, b: tensordot(a, b, 0)
