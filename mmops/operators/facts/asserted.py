"""A map together with the facts that were stated about it."""

import numpy as np

from mmops.arrays import Array, Weights, is_complex, real_dtype
from mmops.evidence import Evidence, Fact
from mmops.operators import build
from mmops.operators.base import Explicit, LinearMap, Selection, Spectrum, Wrapper
from mmops.operators.facts import bounds
from mmops.operators.facts.declared import OperatorFacts


class Asserted(Wrapper):
    """Acts as ``inner``, which is the operator that ``facts`` describe, or its adjoint if ``flipped``."""

    def __init__(self, inner: LinearMap, facts: OperatorFacts, flipped: bool, evidence: Evidence) -> None:
        super().__init__(inner, inner.rows, inner.columns, inner.input_dtype, inner.output_dtype)
        self.facts, self.evidence = facts, evidence
        self.fourier_layout = inner.fourier_layout
        self.isometry = facts.unitary or (facts.isometry and not flipped)
        # Restricted to real inputs, a unitary map to complex outputs is not onto, so AAᴴ ≠ I.
        onto = is_complex(self.input_dtype) or not is_complex(self.output_dtype)
        self.coisometry = onto and (facts.unitary or (facts.isometry and flipped))
        self.gain = None if flipped else facts.least_gain
        diagonal = None if facts.majorant is None else np.asarray(facts.majorant)
        self.diagonal = None if flipped else diagonal
        norms = [facts.norm, 1.0 if facts.isometry or facts.unitary else None]
        norms.append(None if diagonal is None else float(diagonal.max()) ** 0.5)
        self.bound = min((norm for norm in norms if norm is not None), default=None)

    def _stated(self, value: float | None) -> Fact[float] | None:
        return None if value is None else Fact(value, self.evidence, "declared")

    def apply(self, x: Array, out: Array, add: bool) -> None:
        self.inner.apply(x, out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        self.inner.apply_adjoint(y, out, add)

    def describe(self) -> str:
        return self.inner.describe()

    def norm(self) -> Fact[float] | None:
        known = filter(None, (self.inner.norm(), self._stated(self.bound)))
        return min(known, key=lambda fact: fact.value, default=None)

    def least_gain(self) -> Fact[float] | None:
        known = filter(None, (self.inner.least_gain(), self._stated(1.0 if self.isometry else self.gain)))
        return max(known, key=lambda fact: fact.value, default=None)

    def gram_scale(self) -> Fact[float] | None:
        return self.inner.gram_scale() or self._stated(1.0 if self.isometry else None)

    def cogram_scale(self) -> Fact[float] | None:
        return self.inner.cogram_scale() or self._stated(1.0 if self.coisometry else None)

    def nonnegative(self) -> Fact[bool] | None:
        stated = self.facts.nonnegative and not is_complex(self.output_dtype) and not is_complex(self.input_dtype)
        return self.inner.nonnegative() or (Fact(True, self.evidence, "declared") if stated else None)

    def on_real_arrays(self) -> LinearMap:
        real = real_dtype(self.input_dtype)
        inward, outward = (
            build.cast(self.columns, real, self.input_dtype),
            build.real_part(self.rows, self.output_dtype),
        )
        return build.product([outward, self.inner, inward])

    def magnitude(self) -> Fact[LinearMap] | None:
        derived = self.inner.magnitude()
        if derived or not self.facts.nonnegative:
            return derived
        return Fact(self.on_real_arrays(), self.evidence, "declared")

    def majorant(self, weights: Weights) -> Fact[Weights] | None:
        stated: Fact[Weights] | None = None
        if self.diagonal is not None:
            diagonal = (float(np.max(weights)) * self.diagonal).astype(real_dtype(self.input_dtype))
            stated = Fact(diagonal if diagonal.size > 1 else float(diagonal[0]), self.evidence, "declared")
        derived = self.inner.majorant(weights)
        return bounds.tightest(derived, stated, self.norm_majorant(weights) if derived else super().majorant(weights))

    def diagonal_gram(self, weights: Weights) -> Weights | None:
        return self.inner.diagonal_gram(weights)

    def gram_diagonal(self, weights: Weights) -> Weights | None:
        derived = self.inner.gram_diagonal(weights)
        return super().gram_diagonal(weights) if derived is None else derived

    def spectrum(self) -> Spectrum | None:
        return self.inner.spectrum()

    def gram_spectrum(self) -> Spectrum | None:
        return self.inner.gram_spectrum()

    def selection(self) -> Selection | None:
        return self.inner.selection()

    def explicit(self) -> Explicit | None:
        return self.inner.explicit()

    @property
    def unwrapped(self) -> LinearMap:
        return self.inner.unwrapped

    def dense_gram(self, weights: Weights) -> Array:
        return self.inner.dense_gram(weights)

    @property
    def dense_gram_cost(self) -> float:
        return self.inner.dense_gram_cost
