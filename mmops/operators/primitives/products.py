"""Products of maps, and the adjoint of a leaf."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights, as_real, is_complex
from mmops.evidence import Fact
from mmops.operators.base import Explicit, LinearMap, Selection, Spectrum, Wrapper
from mmops.operators.facts import bounds, spectra
from mmops.operators.primitives import entrywise, indexing
from mmops.operators.primitives.numerics import store

_NAMED_FACTORS = 5


class Adjoint(Wrapper):
    """Aᴴ, for A = ``inner``."""

    def __init__(self, inner: LinearMap) -> None:
        super().__init__(inner, inner.columns, inner.rows, inner.output_dtype, inner.input_dtype)

    def apply(self, x: Array, out: Array, add: bool) -> None:
        self.inner.apply_adjoint(x, out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        self.inner.apply(y, out, add)

    def describe(self) -> str:
        return f"adjoint of {self.inner.describe()}"

    def least_gain(self) -> Fact[float] | None:
        square = self.rows == self.columns and self.input_dtype == self.output_dtype
        return self.inner.least_gain() if square else super().least_gain()

    def gram_scale(self) -> Fact[float] | None:
        return self.inner.cogram_scale()

    def cogram_scale(self) -> Fact[float] | None:
        return self.inner.gram_scale()

    def magnitude(self) -> Fact[LinearMap] | None:
        found = self.inner.magnitude()
        return found and Fact(Adjoint(found.value), found.evidence, found.origin)

    def gram_diagonal(self, weights: Weights) -> Weights | None:
        # AAᴴ has the trace of AᴴA, which gives its mean diagonal entry.
        diagonal = self.inner.gram_diagonal(float(np.mean(weights)))
        return None if diagonal is None else float(np.mean(diagonal)) * self.rows / self.columns

    def spectrum(self) -> Spectrum | None:
        found = self.inner.spectrum() if self.input_dtype == self.output_dtype else None
        return found and Spectrum(found.shape, found.values.conj(), found.exact)

    def explicit(self) -> Explicit | None:
        stored = self.inner.explicit() if self.input_dtype == self.output_dtype else None
        if stored is None:
            return None
        matrix = stored.matrix.conj() if is_complex(stored.matrix.dtype) else stored.matrix
        return Explicit(matrix.T, stored.before, stored.after)


class Product(LinearMap):
    """Two or more factors, outermost first. Build it with `build.product`, which simplifies."""

    def __init__(self, factors: Sequence[LinearMap]) -> None:
        super().__init__(factors[0].rows, factors[-1].columns, factors[-1].input_dtype, factors[0].output_dtype)
        self.factors = tuple(factors)
        self.depth = 1 + max(factor.depth for factor in factors)
        self._forward = _Chain(self.factors[::-1], adjoint=False)
        self._backward = _Chain(self.factors, adjoint=True)

    def apply(self, x: Array, out: Array, add: bool) -> None:
        self._forward.run(x, out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        self._backward.run(y, out, add)

    def describe(self) -> str:
        if len(self.factors) > _NAMED_FACTORS:
            return f"product of {len(self.factors)} operators"
        return " ∘ ".join(factor.describe() for factor in self.factors)

    @property
    def cost(self) -> float:
        return sum(factor.cost for factor in self.factors)

    @property
    def opaque(self) -> bool:
        return any(factor.opaque for factor in self.factors)

    def norm(self) -> Fact[float] | None:
        found = bounds.combine((factor.norm() for factor in self.factors), math.prod)
        return found if found and math.isfinite(found.value) else None

    def least_gain(self) -> Fact[float] | None:
        found = bounds.combine((factor.least_gain() for factor in self.factors), math.prod)
        return found if found and 0 < found.value < math.inf else None

    def gram_scale(self) -> Fact[float] | None:
        return bounds.combine((factor.gram_scale() for factor in self.factors), math.prod)

    def cogram_scale(self) -> Fact[float] | None:
        return bounds.combine((factor.cogram_scale() for factor in self.factors), math.prod)

    def nonnegative(self) -> Fact[bool] | None:
        return bounds.combine((factor.nonnegative() for factor in self.factors), all)

    def magnitude(self) -> Fact[LinearMap] | None:
        return bounds.combine((factor.magnitude() for factor in self.factors), _in_sequence)

    def majorant(self, weights: Weights) -> Fact[Weights] | None:
        # After a scatter, most columns of the next factor multiply zeros. Only a bound on the whole product uses that.
        padded = any(isinstance(factor, indexing.Scatter) for factor in self.factors[1:])
        whole = self.jensen_majorant(weights) if padded else None
        found = bounds.tightest(self.norm_majorant(weights), self._chained_majorant(weights), whole)
        return found if found and np.isfinite(found.value).all() else None

    def _chained_majorant(self, weights: Weights) -> Fact[Weights] | None:
        """A majorant by recursion on the factors: if AᴴWA ⪯ D, then (AB)ᴴW(AB) ⪯ BᴴDB."""
        steps = []
        for factor in self.factors:
            with np.errstate(over="ignore", invalid="ignore"):
                step = factor.majorant(weights)
            if step is None:
                return None
            weights = step.value
            steps.append(Fact(None, step.evidence, step.origin))
        return bounds.conclude(weights, sorted(steps, key=lambda step: step.origin == "exact"))

    def diagonal_gram(self, weights: Weights) -> Weights | None:
        weights, rest = self._absorb(weights)
        return None if rest else weights

    def _absorb(self, weights: Weights) -> tuple[Weights, Sequence[LinearMap]]:
        """Replace W by AᴴWA for each outer factor A while that is diagonal. Return W and the remaining factors."""
        for position, factor in enumerate(self.factors):
            passed = factor.diagonal_gram(weights)
            if passed is None:
                return weights, self.factors[position:]
            weights = passed
        return weights, ()

    def gram_diagonal(self, weights: Weights) -> Weights | None:
        for factor in self.factors:
            passed = factor.gram_diagonal(weights)
            if passed is None:
                return None
            weights = passed
        return weights

    def spectrum(self) -> Spectrum | None:
        return _spectrum(self.factors)

    def gram_spectrum(self) -> Spectrum | None:
        if self.spectrum():
            return super().gram_spectrum()
        weights, rest = self._absorb(1.0)
        if not rest:
            return super().gram_spectrum()
        gram = spectra.weighted_gram(rest[0], weights)
        if gram and rest[1:]:
            inner = _spectrum(rest[1:])
            gram = spectra.merge(
                [gram, inner and Spectrum(inner.shape, abs(inner.values) ** 2, inner.exact)], np.multiply
            )
            if gram and not is_complex(self.input_dtype):
                gram = gram.real_part()
        return gram

    def selection(self) -> Selection | None:
        index: Array | None = None
        scale: complex | Array = 1.0
        for factor in self.factors:
            step = factor.selection()
            if step is None:
                return None
            scale = scale * (np.asarray(step.scale)[index] if np.ndim(step.scale) and index is not None else step.scale)
            if step.index is not None:
                index = step.index if index is None else step.index[index]
        return Selection(index, scale)

    def explicit(self) -> Explicit | None:
        simple = (entrywise.Diagonal, entrywise.ToComplex, indexing.Move)
        cores = [i for i, factor in enumerate(self.factors) if not isinstance(factor, simple)]
        stored = self.factors[cores[0]].explicit() if len(cores) == 1 else None
        for factor in reversed(self.factors[: cores[0]] if stored else ()):
            stored = stored and _times(factor, stored)
        for factor in self.factors[cores[0] + 1 :] if stored else ():
            stored = stored and _times(factor, stored, transposed=True)
        return stored

    def dense_gram(self, weights: Weights) -> Array:
        weights, rest = self._absorb(weights)
        if not rest:
            return np.diag(np.repeat(np.broadcast_to(weights, self.columns), _real_components(self)).astype(float))
        if len(rest) == 1:
            return rest[0].dense_gram(weights)
        inner = _in_sequence(rest[1:])
        if _congruence_cost(rest[0], inner) > super().dense_gram_cost:
            return LinearMap.dense_gram(Product(rest), weights)
        images, unit = (
            np.empty((self.columns * _real_components(self), inner.rows * _real_components(rest[0]))),
            _zeros(inner),
        )
        for i, image in enumerate(images):
            as_real(unit)[i] = 1
            image[:] = as_real(inner.forward(unit))
            as_real(unit)[i] = 0
        gram = images @ rest[0].dense_gram(weights) @ images.T
        return (gram + gram.T) / 2

    @property
    def dense_gram_cost(self) -> float:
        _, rest = self._absorb(1.0)
        if len(rest) < 2:
            return rest[0].dense_gram_cost if rest else self.cost + (self.columns * _real_components(self)) ** 2
        return min(super().dense_gram_cost, _congruence_cost(rest[0], _in_sequence(rest[1:])))


class _Chain:
    """Runs factors in turn. Slices at the ends become views, and diagonals work in place on temporaries."""

    def __init__(self, steps: Sequence[LinearMap], adjoint: bool) -> None:
        reads, writes = (indexing.Scatter, indexing.Gather) if adjoint else (indexing.Gather, indexing.Scatter)
        first, last = steps[0], steps[-1]
        self.source = first.places.key if isinstance(first, reads) and first.places.contiguous else None
        steps = steps[self.source is not None :]
        direct = len(steps) > 1 and isinstance(last, writes) and last.places.contiguous
        self.target = last.places.key if direct and isinstance(last, writes) else None
        self.steps, self.adjoint = steps[:-1] if direct else steps, adjoint
        # A real diagonal beside a broadcast along a new first axis takes one pass, as its values in rows.
        self.rows: Array | None = None
        if len(self.steps) == 2:
            spread, scale = self.steps[:: -1 if adjoint else 1]
            grid = spread.places.copies if isinstance(spread, indexing.Gather) else None
            real = isinstance(scale, entrywise.Diagonal) and scale.values.ndim and not is_complex(scale.output_dtype)
            if grid is not None and grid[0] > 1 and real and isinstance(scale, entrywise.Diagonal):
                self.rows = scale.values.reshape(grid[:2])
        self.in_place = [
            i > 0 and isinstance(step, entrywise.Diagonal) and step.input_dtype == step.output_dtype
            for i, step in enumerate(self.steps)
        ]

    def run(self, x: Array, out: Array, add: bool) -> None:
        if self.source is not None:
            x = x[self.source]
        if isinstance(self.target, slice):
            if not add:
                out[: self.target.start] = out[self.target.stop :] = 0
            out = out[self.target]
        if self.rows is None:
            self._in_turn(x, out, add)
        elif self.adjoint:
            store(np.einsum("ij,ij->j", self.rows, x.reshape(self.rows.shape)), out, add)
        elif add:
            out += (self.rows * x).ravel()
        else:
            np.multiply(self.rows, x, out=out.reshape(self.rows.shape))

    def _in_turn(self, x: Array, out: Array, add: bool) -> None:
        last = len(self.steps) - 1
        for i, step in enumerate(self.steps):
            apply = step.apply_adjoint if self.adjoint else step.apply
            if self.in_place[i] and (i < last or add):
                apply(x, x, False)
                if i == last:
                    out += x
            elif i == last:
                apply(x, out, add)
            elif i == last - 1 and self.in_place[last] and not add:
                apply(x, out, False)
                x = out
            else:
                x = step.adjoint(x) if self.adjoint else step.forward(x)


def _in_sequence(factors: Sequence[LinearMap]) -> LinearMap:
    """The product of the factors, with no simplification but leaving out identities."""
    kept = [
        f for f in factors if not (isinstance(f, entrywise.Diagonal) and f.is_one and f.input_dtype == f.output_dtype)
    ]
    return Product(kept) if len(kept) > 1 else (kept or factors)[0]


def _real_components(linear: LinearMap) -> int:
    """The number of real coordinates in one input entry."""
    return 2 if is_complex(linear.input_dtype) else 1


def _zeros(linear: LinearMap) -> Array:
    return np.zeros(linear.columns, linear.input_dtype)


def _congruence_cost(outer: LinearMap, inner: LinearMap) -> float:
    """The cost of forming BᵀGB, where G is the dense Gram matrix of ``outer`` and B is ``inner``."""
    middle, size = outer.columns * _real_components(outer), inner.columns * _real_components(inner)
    return outer.dense_gram_cost + size * (inner.cost + 2000) + middle * (middle + 0.1 * size * (middle + size))


def _spectrum(factors: Sequence[LinearMap]) -> Spectrum | None:
    """Multiply spectra from the inside out, reading Fᴴ D F as a circulant."""
    pending, real_input = list(factors), not is_complex(factors[-1].input_dtype)
    total: Spectrum | None = spectra.constant(1.0, factors[-1].columns)
    while pending and total:
        factor = pending.pop()
        if isinstance(factor, entrywise.RealPart) and real_input:
            total = total.real_part()
            continue
        own = factor.spectrum()
        if factor.fourier_layout and len(pending) >= 2:
            middle, back = pending.pop(), pending.pop()
            if (
                isinstance(middle, entrywise.Diagonal)
                and isinstance(back, Adjoint)
                and back.inner.fourier_layout == factor.fourier_layout
            ):
                own = spectra.of_multiplier(factor.fourier_layout, np.broadcast_to(middle.values, middle.rows))
                if not is_complex(back.output_dtype):
                    own = None if is_complex(factor.input_dtype) else own.real_part()
            else:
                return None
        total = spectra.merge([total, own], np.multiply)
    return total


def _times(factor: LinearMap, stored: Explicit, transposed: bool = False) -> Explicit | None:
    """The stored matrix times a diagonal, gather or scatter: on the right if ``transposed``. None if it would grow."""
    matrix = stored.matrix
    if isinstance(factor, entrywise.Diagonal) and factor.values.ndim == 0:
        return Explicit(matrix * factor.values[()], stored.before, stored.after)
    if isinstance(factor, entrywise.ToComplex):
        return stored
    if stored.before * stored.after > 1:
        return None
    if isinstance(factor, indexing.Move):
        places = factor.places
        ones = np.ones(places.count, matrix.dtype)
        small = scipy.sparse.csr_array((ones, places.index, np.arange(places.count + 1)), (places.count, places.size))
        small = small if isinstance(factor, indexing.Gather) else small.T
        growth = factor.columns / factor.rows if transposed else factor.rows / factor.columns
        if growth > 2 and not (scipy.sparse.issparse(matrix) and places.distinct):
            return None
    else:
        assert isinstance(factor, entrywise.Diagonal)
        small = scipy.sparse.diags_array(factor.values, format="csr")
    return Explicit(matrix @ small if transposed else small @ matrix)
