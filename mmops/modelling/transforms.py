"""Sums, differences, wavelets and Fourier transforms of expressions."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmops.errors import ModelError
from mmops.modelling.arranging import Spelled, as_expression, concatenate, moving
from mmops.modelling.expressions import Applied, Expression
from mmops.modelling.notation import axis_text
from mmops.modelling.shapes import axes_of, axis_of
from mmops.operators.reading.prepared import CumulativeSum, HighDifference, Summation, WaveletTransform


def total(a: Expression, axis: Any = None, *, keepdims: bool = False) -> Expression:
    axes = axes_of(axis, a, "sum")
    kept = tuple(1 if k in axes else n for k, n in enumerate(a.shape))
    shape = kept if keepdims else tuple(n for k, n in enumerate(a.shape) if k not in axes)
    summed = a.reshape(shape) if kept == a.shape else Applied(Summation(a.shape, kept), a, shape)
    return Spelled(summed, "sum", a, axis_text(axis))


def mean(a: Expression, axis: Any = None, *, keepdims: bool = False) -> Expression:
    summed = total(a, axis, keepdims=keepdims)
    return Spelled(summed * (summed.size / a.size), "mean", a, axis_text(axis))


def cumsum(a: Expression, axis: int | None = None) -> Expression:
    shape, along = ((a.size,), 0) if axis is None else (a.shape, axis_of(axis, a, "cumsum"))
    return Spelled(Applied(CumulativeSum(shape, along), a, shape), "cumsum", a, axis_text(axis))


def diff(e: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Expression:
    """The ``n``-th differences along an axis, as ``numpy.diff`` gives them: that axis is shorter by ``n``.

    Examples
    --------
    >>> import mmops as mm
    >>> x = mm.Variable(4)
    >>> mm.Problem(mm.l1(mm.diff(x, 2))).value({x: [0, 1, 4, 9]})
    4.0
    """
    x = as_expression(e)
    axis, n = axis_of(axis, x, "diff"), _count(n, "n of diff")
    if n == 0:
        return x
    if prepend is not None or append is not None:
        edge = (*x.shape[:axis], 1, *x.shape[axis + 1 :])
        parts = [as_expression(part) for part in (prepend, x, append) if part is not None]
        x = concatenate([part if part.ndim else part.broadcast_to(edge) for part in parts], axis)
    if n >= x.shape[axis]:
        raise ModelError(f"{x!r} has {x.shape[axis]} entries along axis {axis}, too few for differences of order {n}.")
    # The operator keeps the shape and has zeros in the last places, so it is a stencil on the grid of x.
    padded = Applied(HighDifference(x.shape, axis, n), x, x.shape) if n > 2 else derivative(x, axis, n)
    options = f", {n}" * (n > 1) + f", axis={axis}" * (x.ndim > 1)
    return Spelled(padded[(slice(None),) * axis + (slice(x.shape[axis] - n),)], "diff", x, options)


def derivative(x: Expression, axis: int, degree: int = 1, kind: str = "forward") -> Expression:
    """pylops's derivative, which is shaped like ``x`` and can be distributed."""
    import pylops

    cls = pylops.FirstDerivative if degree == 1 else pylops.SecondDerivative
    return Applied.whole(cls(x.shape, axis=axis, kind=kind), x)


def wavelet(e: Any, name: str = "db4", level: int | None = None, axes: int | Sequence[int] | None = None) -> Expression:
    """The orthogonal, periodic wavelet transform, shaped like ``e``, at any size. It needs PyWavelets.

    The coarsest coefficients lie in the first corner. Where every length divides by 2 ** level, they are those of
    ``pywt.coeffs_to_array(pywt.wavedecn(e, name, "periodization", level, axes))``. A level that meets an odd length
    passes the first entry on, unfiltered, to the next.

    Parameters
    ----------
    e : expression
        Real or complex.
    name : str
        An orthogonal wavelet of PyWavelets: ``"haar"``, ``"db4"``, ``"sym8"``, ``"coif2"`` and so on.
    level : int, optional
        The number of levels. By default, as many as leave the shortest axis longer than the filter.
    axes : int or sequence of int, optional
        The axes to transform; all by default.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.wavelet(mm.Variable((37, 50)), "db2", 3).shape
    (37, 50)
    """
    try:
        import pywt
    except ImportError:
        raise ModelError("mm.wavelet takes its filters from PyWavelets; run pip install PyWavelets.") from None
    x = as_expression(e)
    if not (chosen := axes_of(axes, x, "wavelet")):
        raise ModelError(f"wavelet needs an axis to transform, and has none in {x!r} of shape {x.shape}.")
    name = getattr(name, "name", name)
    if name not in [known for family in ("haar", "db", "sym", "coif") for known in pywt.wavelist(family)]:
        raise ModelError(
            f'wavelet needs an orthogonal wavelet, such as "haar", "db4", "sym8" or "coif2", not {name!r}.'
        )
    if level is None:
        level = max(pywt.dwt_max_level(min(x.shape[axis] for axis in chosen), name), 1)
    level = min(_count(level, "level of wavelet"), max(x.shape).bit_length())
    return Spelled(Applied(WaveletTransform(x.shape, chosen, name, level), x, x.shape), "wavelet", x, f", {name}")


def fourier(name: str, e: Any, lengths: Any, axes: Any, norm: str | None) -> Expression:
    """``numpy.fft``'s ``fftn``, ``ifftn``, ``rfftn`` or ``irfftn``, by the first letters of ``name``."""
    x = start = as_expression(e)
    if axes is None:
        axes = range(-(x.ndim if lengths is None else len(lengths)), 0)
    if not (axes := [axis_of(axis, x, name) for axis in axes]) or len(set(axes)) < len(axes):
        raise ModelError(f"{name} of {x!r} needs distinct axes, and at least one.")
    if norm not in (None, "backward", "ortho", "forward"):
        raise ModelError(f'The norm of {name} is "backward", "ortho" or "forward", not {norm!r}.')
    inverse, half, last = name.startswith("i"), "rfft" in name, axes[-1]
    signal = [2 * n - 2 if inverse and half and k == last else n for k, n in enumerate(x.shape)]
    for axis, length in zip(axes, [None] * len(axes) if lengths is None else lengths, strict=True):
        signal[axis] = signal[axis] if length in (None, -1) else _count(length, "A length")
    if 0 in signal:
        raise ModelError(f"{name} of {x!r} would have no entries.")
    spectrum = [n // 2 + 1 if half and k == last else n for k, n in enumerate(signal)]
    if (shape := tuple(spectrum if inverse else signal)) != x.shape:
        ends = [(0, max(wanted - n, 0)) for wanted, n in zip(shape, x.shape, strict=True)]
        x = moving(np.pad, 0)(x, ends)[tuple(map(slice, shape))]
    from pylops.signalprocessing import FFT, FFTND

    options = {"norm": "ortho", "real": half, "dtype": float if half else complex}
    dims = tuple(signal)
    transform = FFTND(dims, axes=axes, **options) if len(axes) > 1 else FFT(dims, axis=last, **options)
    # pylops multiplies by √2 each frequency that also stands for its mirror.
    bins = np.arange(spectrum[last]).reshape([-1 if axis == last else 1 for axis in range(x.ndim)])
    mirrored = np.where(2 * bins % signal[last], math.sqrt(2), 1.0)
    image: Expression = Applied.whole(transform.H if inverse else transform, x * mirrored if half and inverse else x)
    if norm != "ortho":
        image = image * math.prod(signal[axis] for axis in axes) ** (-0.5 if inverse != (norm == "forward") else 0.5)
    return Spelled(image * (1 / mirrored) if half and not inverse else image, name, start)


def _count(value: Any, what: str) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < 0:
        raise ModelError(f"{what} must be a whole number, at least 0, but it is {value!r}.")
    return int(value)
