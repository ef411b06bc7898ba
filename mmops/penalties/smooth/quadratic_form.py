"""The quadratic form of a positive semidefinite operator."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights, as_finite, flat_over, inner
from mmops.errors import ModelError
from mmops.evidence import Evidence, Fact
from mmops.operators.base import LinearMap
from mmops.operators.reading.adapting import adapted
from mmops.operators.reading.checks import checked
from mmops.penalties.base import Layout, register
from mmops.penalties.dual_domains import DualDomain
from mmops.penalties.evaluators import SmoothEvaluator, SmoothTraits
from mmops.penalties.smooth.base import SmoothPenalty
from mmops.penalties.smooth.definiteness import data_tolerance, definiteness
from mmops.penalties.smooth.quadratic_conjugate import Diagonalised, Iterated, quadratic_conjugate
from mmops.penalties.smooth.subspace import ArrayEvaluator


@register("quadratic")
class Quadratic(SmoothPenalty):
    """½ tᴴRt − Re rᴴt."""

    R: Any
    r: Any = None

    @classmethod
    def _example(cls) -> Self:
        return cls(np.array([[2.0, -1.0, 0.0], [-1.0, 2.0, -1.0], [0.0, -1.0, 2.0]]), np.array([1.0, 0.0, -2.0]))

    def _operator(self) -> Any:
        if hasattr(operator := adapted(self.R), "matvec") or scipy.sparse.issparse(operator):
            return operator
        return as_finite(self.R, "R of quadratic")

    def _admit(self, layout: Layout) -> None:
        self._refuse_structure(layout)
        size, shape = math.prod(layout.shape), tuple(self._operator().shape)
        if shape != (size, size):
            raise ModelError(
                f"R of quadratic has shape {shape}, but an argument of {size} entries needs {(size, size)}."
            )
        self._linear_part(layout)

    def _linear_part(self, layout: Layout) -> Array:
        r = as_finite(0.0 if self.r is None else self.r, "r of quadratic")
        # Re rᴴt does not see the imaginary part of r when t is real.
        r = r if layout.dtype.kind == "c" else r.real
        return flat_over(r, layout.shape, "r of quadratic").astype(layout.dtype)

    def _derived(self, layout: Layout) -> SmoothEvaluator:
        self._admit(layout)
        found = checked(self._operator(), layout.dtype, layout.compiled)
        if found.unmatched:
            raise ModelError("R of quadratic must be symmetric, so it cannot hold an approximate adjoint.")
        operator = found.map
        if operator.output_dtype != layout.dtype:
            raise ModelError("R of quadratic is complex but its argument is real; pass the real part of R.")
        return QuadraticEvaluator(operator, self._linear_part(layout), layout)

    def _latex(self) -> str:
        return r"\tfrac{1}{2} t^{\mathsf{H}} R t - \operatorname{Re} r^{\mathsf{H}} t"


def quadratic(e: Any, R: Any, r: Any = None) -> Any:
    """A quadratic form: ½ tᴴRt − Re rᴴt, with t flattened.

    Parameters
    ----------
    e : expression
        The argument t, real or complex.
    R : matrix, sparse matrix, or pylops or SciPy operator
        Symmetric (Hermitian) and positive semidefinite. A small one is checked in full and a large one is probed.
    r : array, optional
        The linear part.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.quadratic(mm.Variable(2), [[2.0, 1.0], [1.0, 2.0]], [1.0, 0.0])
    """
    return Quadratic(R, r)(e)


class QuadraticEvaluator(ArrayEvaluator):
    def __init__(self, operator: LinearMap, linear: Array, layout: Layout) -> None:
        self.operator, self.weight = operator, float(layout.weight)
        self.linear = np.broadcast_to(linear, operator.columns).copy()
        self.cost = 5000 + operator.cost + 3 * operator.columns
        found = definiteness(operator)
        self.small = found.complete
        self.conjugate_evidence = evidence = Evidence.PROVEN if self.small else Evidence.ASSERTED
        origin = "from the eigenvalues of R" if self.small else "R is declared positive semidefinite"
        convex = Fact(True, evidence, origin) if found.semidefinite else None
        coercive = convex if self.small and found.definite and self.weight > 0 else None
        bounded = coercive if self.linear.any() else convex
        self.diagonal = _diagonal_bound(operator, float(found.largest), self.small)
        majorant = Fact("exact", min(evidence, self.diagonal.evidence), "R")
        self.traits = SmoothTraits(majorant, True, convex, bounded, coercive, compiled=False)

    def _value(self, t: Array, image: Array) -> float:
        return self.weight * inner(t, image / 2 - self.linear)

    @np.errstate(all="ignore")
    def value(self, t: Array) -> float:
        return self._value(t, self.operator.forward(t))

    @np.errstate(all="ignore")
    def gradient(self, t: Array, out: Array) -> float:
        image = self.operator.forward(t)
        value = self._value(t, image)
        np.multiply(image - self.linear, self.weight, out=out)
        return value

    def curvature(self, t: Array, majorant_weight: float = 1.0) -> Weights:
        return self.weight * self.diagonal.value

    @np.errstate(all="ignore")
    def along(self, t: Array, images: Sequence[Array], steps: Array, majorant_weight: float) -> tuple[Array, Array]:
        # R is symmetric, so its products with the images give the slopes too.
        mapped = [self.operator.forward(image) for image in images]
        gram = np.array([[inner(left, right) for right in mapped] for left in images])
        gram = (gram + gram.T) / 2
        slopes = np.array(
            [inner(row, t) - inner(image, self.linear) for image, row in zip(images, mapped, strict=True)]
        )
        return self.weight * (slopes + gram @ steps), self.weight * gram

    def hessian(self) -> tuple[Weights, object]:
        return self.weight, self.operator

    @functools.cached_property
    def _conjugate(self) -> Diagonalised | Iterated | None:
        return quadratic_conjugate(self.operator, self.weight, self.linear, self.small) if self.traits.convex else None

    @property
    def dual_domain(self) -> DualDomain:
        return self.supplied or self._conjugate or DualDomain()

    def conjugate(self, u: Array) -> float | None:
        function = self.supplied or self._conjugate
        return None if function is None else function(u)


def _diagonal_bound(operator: LinearMap, largest: float, exact: bool) -> Fact[Weights]:
    """The smaller on average of the norm and the rows' absolute sums, both of which dominate a symmetric R."""
    bounds: list[Fact[Any]] = []
    if norm := Fact(largest * (1 + data_tolerance(operator))) if exact else operator.norm():
        bounds.append(norm)
    if magnitude := operator.magnitude():
        sums = magnitude.value.forward(np.ones(operator.columns, magnitude.value.input_dtype))
        bounds.append(Fact(sums, magnitude.evidence))
    # A Ritz value lies below the norm, hence the margin.
    estimate: Fact[Any] = Fact(1.05 * largest, Evidence.ESTIMATED)
    return min(bounds, key=lambda bound: float(np.mean(bound.value)), default=estimate)
