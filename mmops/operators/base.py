"""The contract of a lowered operator: how to apply it, and what is known about it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mmops.arrays import Array, Shape, Weights, as_real, is_complex, real_dtype
from mmops.evidence import Evidence, Fact
from mmops.operators.facts import bounds


def epsilon(dtype: DTypeLike) -> float:
    """The spacing of floating-point numbers just above one."""
    return 2.0**-23 if np.dtype(dtype).char in "fF" else 2.0**-52


@dataclass(frozen=True)
class Selection:
    """The map ``x -> scale * x[index]``, with no index repeated. ``None`` takes every entry in order."""

    index: Array | None
    scale: complex | Array = 1.0


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues of a circulant matrix on the grid ``shape``, laid out as ``fftn`` gives them.

    ``values`` broadcasts to ``shape``; an axis of length one is left untransformed. When ``exact`` is
    false the circulant matches the operator only away from the edges, or only on average.
    """

    shape: Shape
    values: Array
    exact: bool

    def real_part(self) -> "Spectrum":
        """The spectrum of Re C. For real x, xᵀCx = xᵀ(Re C)x, so this is the Gram matrix that a real unknown needs."""
        axes = tuple(range(self.values.ndim))
        mirrored = np.roll(np.flip(self.values, axes), 1, axes).conj()
        return Spectrum(self.shape, (self.values + mirrored) / 2, self.exact)


@dataclass(frozen=True)
class FourierLayout:
    """A discrete Fourier transform of the grid ``shape``, unpadded, with AᴴA = ``scale`` I.

    ``centred`` lists the axes whose output is shifted, and ``rolled`` those whose input is. If ``half``,
    the last of ``axes`` keeps its nonnegative frequencies only.
    """

    shape: Shape
    axes: Shape
    centred: Shape
    rolled: Shape
    half: bool
    scale: float


@dataclass(frozen=True)
class Explicit:
    """A stored matrix, dense or sparse, acting on the middle axis of an input shaped (before, columns, after)."""

    matrix: Any
    before: int = 1
    after: int = 1


class LinearMap(ABC):
    """A real-linear map between flat, contiguous arrays of fixed dtypes and one precision.

    Complex arrays are real vectors under Re⟨·,·⟩, so the adjoint of a map from real to complex arrays
    takes the real part. Inputs are never written to, and a result never shares memory with anything but
    ``out``. A map holds no state that changes as it is applied, so threads may share it, and it pickles.

    Below, A is the map and W = Diag(weights) ⪰ 0, with one weight per row or one for all. A fact is
    ``None`` where the structure does not give it. No fact applies a user's operator.
    """

    # How many composites are nested in this map, which bounds the recursion in applying it.
    depth = 0
    # Set on a Fourier transform, so that diagonal factors next to it are known to be circulant.
    fourier_layout: FourierLayout | None = None

    def __init__(self, rows: int, columns: int, input_dtype: DTypeLike, output_dtype: DTypeLike) -> None:
        self.rows, self.columns = int(rows), int(columns)
        self.input_dtype, self.output_dtype = np.dtype(input_dtype), np.dtype(output_dtype)

    @abstractmethod
    def apply(self, x: Array, out: Array, add: bool) -> None:
        """Store A x in ``out``, or add it to ``out``. The two arrays do not overlap."""

    @abstractmethod
    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        """Store Aᴴ y in ``out``, or add it to ``out``. The two arrays do not overlap."""

    @abstractmethod
    def describe(self) -> str:
        """A few words for the printed plan, such as ``"separable 15×15 convolution"``."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Roughly how many nanoseconds one application takes on one core. Modelled, never timed."""

    def forward(self, x: Array) -> Array:
        out = np.empty(self.rows, self.output_dtype)
        self.apply(x, out, False)
        return out

    def adjoint(self, y: Array) -> Array:
        out = np.empty(self.columns, self.input_dtype)
        self.apply_adjoint(y, out, False)
        return out

    @property
    def opaque(self) -> bool:
        """Whether some part of the map runs a user's operator of which nothing is known."""
        return False

    def norm(self) -> Fact[float] | None:
        """An upper bound on the spectral norm."""
        return None

    def least_gain(self) -> Fact[float] | None:
        """A lower bound c > 0 on the smallest singular value: ‖A x‖ ≥ c ‖x‖ for all x."""
        scale = self.gram_scale()
        return Fact(scale.value**0.5, scale.evidence, scale.origin) if scale and scale.value > 0 else None

    def gram_scale(self) -> Fact[float] | None:
        """The c for which AᴴA = c I to rounding."""
        return None

    def cogram_scale(self) -> Fact[float] | None:
        """The c for which AAᴴ = c I to rounding."""
        return None

    def nonnegative(self) -> Fact[bool] | None:
        """A true fact if the map is real with no negative entry, else ``None``."""
        return None

    def magnitude(self) -> Fact["LinearMap"] | None:
        """A real map B of the same size with |A x| ≤ B |x| entry by entry, for Jensen's bound."""
        return None

    def majorant(self, weights: Weights) -> Fact[Weights] | None:
        """A diagonal D, real and with one entry per column or one for all, such that AᴴWA ⪯ D."""
        if np.ndim(weights) == 0 and (scale := self.gram_scale()):
            return Fact(float(weights) * scale.value, scale.evidence, scale.origin)
        return bounds.tightest(self.norm_majorant(weights), self.jensen_majorant(weights))

    def norm_majorant(self, weights: Weights) -> Fact[Weights] | None:
        """AᴴWA ⪯ max(w) ‖A‖² I."""
        norm = self.norm()
        if norm is None:
            return None
        largest = float(np.max(weights, initial=0))
        return Fact(largest * norm.value * norm.value, norm.evidence, norm.origin or "norm bound")

    def jensen_majorant(self, weights: Weights) -> Fact[Weights] | None:
        """AᴴWA ⪯ Diag(Bᵀ(w ⊙ B1)) for any B ≥ |A|."""
        if is_complex(self.output_dtype) and not is_complex(self.input_dtype) and (stored := self.explicit()):
            # By the Cauchy–Schwarz inequality this never exceeds the bound from the moduli.
            real, imaginary = (
                bounds.jensen_of_part(stored.matrix, part, weights, stored.before, stored.after)
                for part in (np.real, np.imag)
            )
            origin = "Jensen's bound on the real and imaginary parts"
            return Fact((real + imaginary).astype(real_dtype(self.input_dtype)), Evidence.PROVEN, origin)
        magnitude = self.magnitude()
        if magnitude is None:
            return None
        row_sums = magnitude.value.forward(np.ones(self.columns, magnitude.value.input_dtype))
        row_sums *= weights
        diagonal = magnitude.value.adjoint(row_sums)
        # If B is applied by FFT, an exact zero may come out slightly negative.
        return Fact(np.abs(diagonal, out=diagonal), magnitude.evidence, "Jensen's bound")

    def diagonal_gram(self, weights: Weights) -> Weights | None:
        """The diagonal of AᴴWA, if that matrix is proven to have no other entries."""
        scale = self.gram_scale() if np.ndim(weights) == 0 else None
        return float(weights) * scale.value if scale and scale.evidence is Evidence.PROVEN else None

    def gram_diagonal(self, weights: Weights) -> Weights | None:
        """The diagonal of AᴴWA, or a fair approximation: for preconditioning, never a bound."""
        scale = self.gram_scale()
        return float(np.mean(weights)) * scale.value if scale else None

    def spectrum(self) -> Spectrum | None:
        """The spectrum of A itself, when A is circulant or nearly so."""
        return None

    def gram_spectrum(self) -> Spectrum | None:
        """The real spectrum of AᴴA, when that is circulant or nearly so. A single value fits any grid."""
        if found := self.spectrum():
            gram = Spectrum(found.shape, np.abs(found.values) ** 2, found.exact)
            return gram.real_part() if is_complex(self.output_dtype) and not is_complex(self.input_dtype) else gram
        diagonal = self.diagonal_gram(1.0)
        if diagonal is None or not np.size(diagonal):
            return None
        return Spectrum((self.columns,), np.array([np.mean(diagonal, dtype=float)]), bool(np.ptp(diagonal) == 0))

    def selection(self) -> Selection | None:
        """The map as a scaled choice of distinct entries, if it is one."""
        return None

    def explicit(self) -> Explicit | None:
        """The stored matrix that is this whole map, if there is one. Nothing large is formed."""
        return None

    @property
    def unwrapped(self) -> "LinearMap":
        """The underlying map, without the `Asserted` wrapper that holds facts stated by a user."""
        return self

    def dense_gram(self, weights: Weights) -> Array:
        """AᴴWA in double precision as a real matrix on `as_real` coordinates. For few columns only."""
        size = self.columns * (2 if is_complex(self.input_dtype) else 1)
        gram, unit = np.empty((size, size)), np.zeros(self.columns, self.input_dtype)
        for i in range(size):
            as_real(unit)[i] = 1
            image = self.forward(unit)
            image *= weights
            gram[i] = as_real(self.adjoint(image))
            as_real(unit)[i] = 0
        return (gram + gram.T) / 2

    @property
    def dense_gram_cost(self) -> float:
        """Roughly how many nanoseconds `dense_gram` takes with one weight for all rows."""
        return (2 * self.cost + 4000) * self.columns * (2 if is_complex(self.input_dtype) else 1)


class Wrapper(LinearMap):
    """A map defined by one other, ``inner``. By default it has the same cost, norm and sign of entries."""

    def __init__(
        self, inner: LinearMap, rows: int, columns: int, input_dtype: DTypeLike, output_dtype: DTypeLike
    ) -> None:
        super().__init__(rows, columns, input_dtype, output_dtype)
        self.inner, self.depth = inner, inner.depth + 1

    @property
    def cost(self) -> float:
        return self.inner.cost

    @property
    def opaque(self) -> bool:
        return self.inner.opaque

    def norm(self) -> Fact[float] | None:
        return self.inner.norm()

    def nonnegative(self) -> Fact[bool] | None:
        return self.inner.nonnegative()
