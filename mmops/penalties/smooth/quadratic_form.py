"""The quadratic form of a positive semidefinite operator."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights, as_finite, as_real, flat_over, inner, real_dtype
from mmops.errors import ModelError
from mmops.evidence import Evidence, Fact
from mmops.operators.base import LinearMap
from mmops.operators.reading.checks import checked
from mmops.penalties.base import Layout, register
from mmops.penalties.evaluators import SmoothEvaluator, SmoothTraits
from mmops.penalties.smooth.base import SmoothPenalty
from mmops.penalties.smooth.subspace import ArrayEvaluator

# Up to these sizes, a stored matrix and any other operator have all their eigenvalues computed.
LARGEST_CHECKED_MATRIX = 300
LARGEST_CHECKED_OPERATOR = 24
LANCZOS_STEPS = 20

_ASYMMETRIC = "R of quadratic is not symmetric (Hermitian). Pass (R + R.T) / 2, which has the same quadratic form."


@register("quadratic")
class Quadratic(SmoothPenalty):
    """½ tᴴRt − Re rᴴt."""

    R: Any
    r: Any = None

    @classmethod
    def _example(cls) -> Self:
        return cls(np.array([[2.0, -1.0, 0.0], [-1.0, 2.0, -1.0], [0.0, -1.0, 2.0]]), np.array([1.0, 0.0, -2.0]))

    def _operator(self) -> Any:
        if hasattr(self.R, "matvec") or scipy.sparse.issparse(self.R):
            return self.R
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
        operator = checked(self._operator(), layout.dtype, layout.compiled).map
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
        small = operator.columns <= (LARGEST_CHECKED_MATRIX if operator.explicit() else LARGEST_CHECKED_OPERATOR)
        eigenvalues = _all_eigenvalues(operator) if small else _some_eigenvalues(operator)
        rounding = _rounding(operator) * np.abs(eigenvalues).max()
        if eigenvalues[0] < -rounding:
            raise ModelError(
                f"R of quadratic is not positive semidefinite: it has an eigenvalue at or below {eigenvalues[0]:.3g}. "
                "Check its sign, or add a multiple of the identity."
            )
        convex = Fact(True, Evidence.PROVEN, "from the eigenvalues of R")
        if not small:
            convex = Fact(True, Evidence.ASSERTED, "R is declared positive semidefinite")
        coercive = convex if small and eigenvalues[0] > rounding and self.weight > 0 else None
        bounded = coercive if self.linear.any() else convex
        self.diagonal = _diagonal_bound(operator, max(float(eigenvalues[-1]), 0.0), small)
        majorant = Fact("exact", min(convex.evidence, self.diagonal.evidence), "R")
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

    def curvature(self, t: Array, blend: float = 1.0) -> Weights:
        return self.weight * self.diagonal.value

    @np.errstate(all="ignore")
    def along(self, t: Array, images: Sequence[Array], steps: Array, blend: float) -> tuple[Array, Array]:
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


def _rounding(operator: LinearMap) -> float:
    return 1e-4 if real_dtype(operator.input_dtype) == np.float32 else 1e-7


def _all_eigenvalues(operator: LinearMap) -> Array:
    units = as_real(np.zeros(operator.columns, operator.input_dtype))
    units = np.eye(units.size, dtype=units.dtype).view(operator.input_dtype)
    matrix = np.array([as_real(operator.forward(unit)) for unit in units], float)
    if np.abs(matrix - matrix.T).max() > _rounding(operator) * np.abs(matrix).max():
        raise ModelError(_ASYMMETRIC)
    return np.linalg.eigvalsh(matrix)


def _some_eigenvalues(operator: LinearMap) -> Array:
    """Ritz values, which lie within the spectrum, by the Lanczos recurrence."""
    rng = np.random.default_rng(0)
    vector, other = np.empty((2, operator.columns), operator.input_dtype)
    for probe in (vector, other):
        as_real(probe)[:] = rng.standard_normal(as_real(probe).size)
        probe /= inner(probe, probe) ** 0.5
    image = operator.forward(other)
    mismatch = image - operator.adjoint(other)
    if inner(mismatch, mismatch) > _rounding(operator) ** 2 * inner(image, image):
        raise ModelError(_ASYMMETRIC)
    diagonal, below = [], [0.0]
    for _ in range(LANCZOS_STEPS):
        image = operator.forward(vector)
        diagonal.append(inner(vector, image))
        image = image - diagonal[-1] * vector - below[-1] * other
        below.append(inner(image, image) ** 0.5)
        if below[-1] <= 100 * _rounding(operator) * max(map(abs, diagonal)):
            break
        vector, other = image / below[-1], vector
    return np.linalg.eigvalsh(np.diag(diagonal) + np.diag(below[1:-1], -1))


def _diagonal_bound(operator: LinearMap, largest: float, exact: bool) -> Fact[Weights]:
    """The smaller on average of the norm and the rows' absolute sums, both of which dominate a symmetric R."""
    bounds: list[Fact[Any]] = []
    if norm := Fact(largest * (1 + _rounding(operator))) if exact else operator.norm():
        bounds.append(norm)
    if magnitude := operator.magnitude():
        sums = magnitude.value.forward(np.ones(operator.columns, magnitude.value.input_dtype))
        bounds.append(Fact(sums, magnitude.evidence))
    # A Ritz value lies below the norm, hence the margin.
    estimate: Fact[Any] = Fact(1.05 * largest, Evidence.ESTIMATED)
    return min(bounds, key=lambda bound: float(np.mean(bound.value)), default=estimate)
