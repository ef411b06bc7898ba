"""Maps that treat each entry alone: zero, diagonals, and the parts of a complex number."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mmops.arrays import Array, Weights, complex_dtype, is_complex, real_dtype
from mmops.evidence import Fact
from mmops.operators.base import LinearMap, Selection, Spectrum, epsilon
from mmops.operators.facts import spectra
from mmops.operators.primitives.numerics import store


class Zero(LinearMap):
    def apply(self, x: Array, out: Array, add: bool) -> None:
        if not add:
            out.fill(0)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        self.apply(y, out, add)

    def describe(self) -> str:
        return "zero"

    @property
    def cost(self) -> float:
        return 300 + 0.2 * self.rows

    def norm(self) -> Fact[float]:
        return Fact(0.0)

    def gram_scale(self) -> Fact[float]:
        return Fact(0.0)

    def cogram_scale(self) -> Fact[float]:
        return Fact(0.0)

    def nonnegative(self) -> Fact[bool] | None:
        return None if is_complex(self.input_dtype) or is_complex(self.output_dtype) else Fact(True)

    def magnitude(self) -> Fact[LinearMap]:
        real = real_dtype(self.input_dtype)
        return Fact(Zero(self.rows, self.columns, real, real))

    def majorant(self, weights: Weights) -> Fact[Weights]:
        return Fact(0.0, origin="exact")

    def diagonal_gram(self, weights: Weights) -> Weights:
        return 0.0


class Diagonal(LinearMap):
    """Multiplication by ``values``, which is 0-d or has one entry each. It may be applied in place."""

    def __init__(self, values: Array, size: int, input_dtype: DTypeLike) -> None:
        super().__init__(size, size, input_dtype, np.result_type(values.dtype, input_dtype))
        self.values = values
        self.conjugates = values.conj() if is_complex(values.dtype) else values
        self.is_one = values.ndim == 0 and bool(values == 1)

    def _multiply(self, values: Array, x: Array, out: Array, add: bool) -> None:
        if self.is_one:
            store(x, out, add)
        elif add:
            out += values * x
        else:
            np.multiply(values, x, out=out)

    def apply(self, x: Array, out: Array, add: bool) -> None:
        self._multiply(self.values, x, out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        if self.input_dtype == self.output_dtype:
            self._multiply(self.conjugates, y, out, add)
        else:
            store((self.conjugates * y).real, out, add)

    def describe(self) -> str:
        return "identity" if self.is_one else "diagonal" if self.values.ndim else "scaling"

    @property
    def cost(self) -> float:
        return 600 + self.rows * self.output_dtype.itemsize * (0.1 if self.values.ndim else 0.06)

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        moduli = np.abs(self.values)
        return float(moduli.min()), float(moduli.max())

    def norm(self) -> Fact[float]:
        return Fact(self._extremes[1])

    def least_gain(self) -> Fact[float] | None:
        return Fact(self._extremes[0]) if self._extremes[0] > 0 else None

    def gram_scale(self) -> Fact[float] | None:
        least, most = self._extremes
        return Fact(most * most) if most - least <= 4 * epsilon(self.input_dtype) * most else None

    def cogram_scale(self) -> Fact[float] | None:
        return self.gram_scale() if self.input_dtype == self.output_dtype else None

    def nonnegative(self) -> Fact[bool] | None:
        return Fact(True) if not is_complex(self.output_dtype) and self.values.min() >= 0 else None

    def magnitude(self) -> Fact[LinearMap]:
        return Fact(diagonal(np.abs(self.values), self.rows, real_dtype(self.input_dtype)))

    def diagonal_gram(self, weights: Weights) -> Weights:
        if self.values.ndim:
            return weights * (self.values * self.conjugates).real
        return weights if self.is_one else weights * (self._extremes[1] * self._extremes[1])

    def majorant(self, weights: Weights) -> Fact[Weights]:
        return Fact(self.diagonal_gram(weights), origin="exact")

    def gram_diagonal(self, weights: Weights) -> Weights:
        return self.diagonal_gram(weights)

    def spectrum(self) -> Spectrum | None:
        return None if self.values.ndim else spectra.constant(self.values, self.rows)

    def selection(self) -> Selection:
        return Selection(None, self.values if self.values.ndim else self.values.item())


class Part(LinearMap):
    """The base of the real part, the cast to complex and the conjugate: entrywise maps of norm one."""

    @property
    def cost(self) -> float:
        return 600 + 0.8 * self.rows

    def norm(self) -> Fact[float]:
        return Fact(1.0)

    def gram_scale(self) -> Fact[float] | None:
        return Fact(1.0) if is_complex(self.output_dtype) else None

    def cogram_scale(self) -> Fact[float] | None:
        return Fact(1.0) if is_complex(self.input_dtype) else None

    def magnitude(self) -> Fact[LinearMap]:
        return Fact(identity(self.rows, real_dtype(self.input_dtype)))

    def majorant(self, weights: Weights) -> Fact[Weights]:
        return Fact(weights)

    def gram_diagonal(self, weights: Weights) -> Weights:
        return weights

    def diagonal_gram(self, weights: Weights) -> Weights | None:
        return weights if is_complex(self.output_dtype) else None


class RealPart(Part):
    def apply(self, x: Array, out: Array, add: bool) -> None:
        store(x.real, out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        store(y, out, add)

    def describe(self) -> str:
        return "real part"


class ToComplex(Part):
    def apply(self, x: Array, out: Array, add: bool) -> None:
        store(x, out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        store(y.real, out, add)

    def describe(self) -> str:
        return "cast to complex"

    def spectrum(self) -> Spectrum:
        return spectra.constant(np.ones(1, complex_dtype(self.input_dtype)), self.rows)

    def selection(self) -> Selection:
        return Selection(None)


class Conjugate(Part):
    def apply(self, x: Array, out: Array, add: bool) -> None:
        if add:
            out += x.conj()
        else:
            np.conjugate(x, out=out)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        self.apply(y, out, add)

    def describe(self) -> str:
        return "conjugate"


def identity(n: int, dtype: DTypeLike) -> LinearMap:
    return Diagonal(np.ones((), real_dtype(dtype)), n, dtype)


def zero(rows: int, columns: int, input_dtype: DTypeLike, output_dtype: DTypeLike) -> LinearMap:
    return Zero(rows, columns, input_dtype, output_dtype)


def diagonal(values: ArrayLike, n: int, input_dtype: DTypeLike) -> LinearMap:
    """Multiply by a number or a flat array, cast to the input's precision. Complex values give complex output."""
    given = np.asarray(values)
    dtype = complex_dtype(input_dtype) if is_complex(given.dtype) else real_dtype(input_dtype)
    if given.size not in (1, n):
        raise ValueError(f"{given.size} values cannot scale {n} entries")
    if given.size and (given.size == 1 or (given.flat[0] == given.flat[-1] and (given == given.flat[0]).all())):
        given = np.asarray(given.flat[0])
    if n == 0 or (given.ndim == 0 and given == 0):
        return zero(n, n, input_dtype, np.result_type(dtype, input_dtype))
    cast_values = np.array(given, dtype, order="C")
    return Diagonal(cast_values.ravel() if given.ndim else cast_values, n, input_dtype)


def real_part(n: int, dtype: DTypeLike) -> LinearMap:
    return RealPart(n, n, dtype, real_dtype(dtype)) if is_complex(dtype) else identity(n, dtype)


def conjugate(n: int, dtype: DTypeLike) -> LinearMap:
    return Conjugate(n, n, dtype, dtype) if is_complex(dtype) else identity(n, dtype)


def to_complex(n: int, dtype: DTypeLike) -> LinearMap:
    return identity(n, dtype) if is_complex(dtype) else ToComplex(n, n, dtype, complex_dtype(dtype))


def cast(n: int, have: DTypeLike, want: DTypeLike) -> LinearMap:
    """From real to complex or back, at one precision."""
    return to_complex(n, have) if is_complex(want) else real_part(n, have)
