"""Wrap a user's operator as a `LinearMap`, guarding against overwritten inputs and reused outputs."""

import contextlib
import warnings
from typing import Any

import numpy as np

from mmops.arrays import Array, complex_dtype, is_complex, real_dtype
from mmops.kernels.internals import one_numba_thread
from mmops.operators.base import LinearMap
from mmops.operators.facts.probes import probe
from mmops.operators.primitives.numerics import store
from mmops.operators.reading.internals import has_race, short_name
from mmops.operators.reading.interop import parts_first


class OperatorFailure(RuntimeError):
    """A user's operator raised, or returned something other than an array of the right size."""


def call(operator: Any, adjoint: bool, x: Array, races: bool | None = None) -> Array:
    """Apply the operator to ``x``, which it may overwrite. The result must never be written to."""
    races = _races(operator, adjoint) if races is None else races
    method, size = ("rmatvec", operator.shape[1]) if adjoint else ("matvec", operator.shape[0])
    try:
        with one_numba_thread() if races else contextlib.nullcontext():
            result = getattr(operator, method)(x)
        result = np.asarray(np.ma.filled(result, np.nan) if np.ma.is_masked(result) else result)
    except Exception as error:
        raise OperatorFailure(f"{short_name(operator)}.{method} raised {type(error).__name__}: {error}") from error
    if result.size != size or result.dtype.kind not in "biufc":
        raise OperatorFailure(
            f"{short_name(operator)}.{method} returned {result.dtype} of shape {result.shape} where {size} numbers "
            "were expected"
        )
    return result.reshape(size)


def _races(operator: Any, adjoint: bool) -> bool:
    """Whether this application may run a loop that has a data race, directly or in an operator that it holds."""
    return not adjoint if has_race(operator) else any(map(has_race, parts_first([operator])))


class Opaque(LinearMap):
    """The operator, or its adjoint if ``flipped``. Make it with `opaque`.

    ``given`` is the dtype in which the operator takes its input. If ``in_parts``, the operator is real
    and is applied to the real and imaginary parts in turn.
    """

    # The factor that brings an approximate adjoint nearest to the true one.
    adjoint_scale = 1.0

    def __init__(self, operator: Any, flipped: bool, input_dtype: Any, output_dtype: Any, given: Any, in_parts: bool):
        rows, columns = operator.shape[::-1] if flipped else operator.shape
        super().__init__(rows, columns, input_dtype, output_dtype)
        self.operator, self.flipped, self.in_parts = operator, flipped, in_parts
        self.given = np.dtype(given)
        self.races = [_races(operator, adjoint != flipped) for adjoint in (False, True)]
        self.given_back = complex_dtype(given) if is_complex(output_dtype) and not in_parts else real_dtype(given)

    def _run(self, adjoint: bool, x: Array, out: Array, add: bool) -> None:
        given = self.given_back if adjoint else self.given
        for source, target in ((x.real, out.real), (x.imag, out.imag)) if self.in_parts else ((x, out),):
            result = call(self.operator, adjoint != self.flipped, source.astype(given), self.races[adjoint])
            if is_complex(result.dtype) and not is_complex(target.dtype):
                if not adjoint and result.imag.any():
                    name = short_name(self.operator)
                    raise OperatorFailure(f"{name} returned real values at first, and complex values later")
                result = result.real
            store(self.adjoint_scale * result if adjoint and self.adjoint_scale != 1 else result, target, add)

    def apply(self, x: Array, out: Array, add: bool) -> None:
        self._run(False, x, out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        self._run(True, y, out, add)

    def describe(self) -> str:
        return f"opaque {short_name(self.operator)}" + (".H" if self.flipped else "")

    @property
    def cost(self) -> float:
        return (20_000 + 15.0 * (self.rows + self.columns)) * (2 if self.in_parts else 1)

    @property
    def opaque(self) -> bool:
        return True


def opaque(operator: Any, flipped: bool, dtype: np.dtype[Any]) -> tuple[Opaque, Array, Array]:
    """Wrap the operator, and return the map, a probe and its image.

    Whether the operator is real is found by applying it, since its ``dtype`` attribute is often wrong.
    """
    label = np.dtype(operator.dtype)
    real = np.dtype(np.float32 if label.char in "efF" else np.float64)
    if getattr(operator, "any_precision", False):
        real = real_dtype(dtype)
    x = probe(operator.shape[0 if flipped else 1], dtype)

    def made(given: Any, image: Array, in_parts: bool = False) -> tuple[Opaque, Array, Array]:
        output_dtype = complex_dtype(dtype) if is_complex(image.dtype) else real_dtype(dtype)
        return Opaque(operator, flipped, dtype, output_dtype, given, in_parts), x, image.astype(output_dtype)

    def respond(values: Array, given: Any) -> Array:
        return call(operator, flipped, values.astype(given))

    whole = complex_dtype(real)
    if not is_complex(dtype):
        if is_complex(label):
            try:
                return made(whole, respond(x, whole))
            except OperatorFailure:
                pass  # A transform of real signals is labelled by its output, and may refuse complex input.
        return made(real, respond(x, real))
    if is_complex(label):
        return made(whole, respond(x, whole))
    first = respond(x.real, real).copy()
    if is_complex(first.dtype) or _mixes_parts(operator, flipped, x.real.astype(real), first):
        return made(whole, respond(x, whole))
    return made(real, first + 1j * respond(x.imag, real), in_parts=True)


def _mixes_parts(operator: Any, flipped: bool, x: Array, image: Array) -> bool:
    """Whether an operator with a real dtype is deliberately not complex-linear: A(ix) ≠ i A(x).

    ``clinear`` alone cannot tell: it is false for pylops's sliding windows, which are plain real operators.
    """
    try:
        with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
            turned = call(operator, flipped, 1j * x)
    except OperatorFailure:
        return False
    rounding = 1e-4 * np.abs(image).max(initial=0)
    if np.abs(turned.real).max(initial=0) > rounding:
        # If that was meant, the adjoint gives imaginary parts back. Otherwise the input was only mishandled.
        return bool(call(operator, not flipped, probe(image.size, x.dtype, 1)).imag.any())
    if not getattr(operator, "clinear", True):
        return bool(np.abs(turned - 1j * image).max(initial=0) > rounding)
    return bool(np.abs(turned + 1j * image).max(initial=0) < rounding)
