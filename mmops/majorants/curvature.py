"""The curvature A = Σ LᴴWL of a block's smooth terms, and the approximations of it that can be inverted."""

import math
from typing import Literal, TypeAlias

import numpy as np
import scipy.fft

from mmops.arrays import Array, Weights, as_real, is_complex, per_part, real_dtype
from mmops.errors import Breakdown
from mmops.kernels.fused import Pass
from mmops.kernels.threads import scipy_workers
from mmops.linalg.semidefinite import DenseInverse, guarded_reciprocals
from mmops.majorants.batched import Batches
from mmops.majorants.centred import CentredMetric
from mmops.majorants.circulant import block_spectrum, cosine_spectrum, transform_cost
from mmops.majorants.coupled import has_coupled_term
from mmops.majorants.dense import dense_cost, dense_curvature, dense_obstacle
from mmops.majorants.diagonal import hessian_diagonal
from mmops.majorants.factored import factoring_cost, factorisation
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Watch
from mmops.tuning import CALL_NS, CIRCULANT_FLOOR, COSINE_FLOOR

Kind: TypeAlias = Literal["none", "diagonal", "centred", "circulant", "dense", "factored", "batched"]

_DIVIDE = Pass("out gradient diagonal", "out = gradient / diagonal")


class Curvature:
    """A at the current point, with W a mean of the majorant's weights and the local Hessian's.

    Each kind has its own `solve`. This one, which is no preconditioner at all, takes A for a multiple of I.
    """

    # `solve` inverts A itself, up to rounding.
    exact = False
    # Its rounding may be large enough to show in the digits of x.
    loses_digits = False

    def __init__(self, local: LocalModel, majorant_weight: float) -> None:
        self.local, self.majorant_weight = local, majorant_weight
        self._divisor: Weights | None = None

    def diagonal(self) -> Weights:
        return hessian_diagonal(self.local, self.majorant_weight)

    def is_reliable(self) -> bool:
        """Whether the solves so far were with a positive definite A, and kept several digits in every direction."""
        return False

    def newton(self) -> Array:
        """About A⁻¹∇F(x)."""
        return self.solve(self.local.gradient())

    def solve(self, gradient: Array) -> Array:
        """About A⁻¹ ``gradient``. The result may be the argument itself, or a buffer that the next call overwrites."""
        if self.local.point.model.precision == np.float64:
            return gradient
        # Single precision needs the gradient in the units of x, or it overflows.
        self._divisor = self._divisor or self.local.comm.total(float(np.mean(self.diagonal())))
        return gradient / self._divisor


class DiagonalCurvature(Curvature):
    def __init__(self, local: LocalModel, majorant_weight: float) -> None:
        super().__init__(local, majorant_weight)
        self._divisor, self._out = per_part(self.diagonal(), local.x), np.empty_like(local.x)

    def solve(self, gradient: Array) -> Array:
        _DIVIDE(self.local.compiled, as_real(self._out), as_real(gradient), self._divisor)
        return self._out


class CentredCurvature(Curvature):
    """The diagonal that A would have with centred columns, plus the low-rank part that their means add."""

    def __init__(self, local: LocalModel, majorant_weight: float) -> None:
        super().__init__(local, majorant_weight)
        curvatures = [state.curvature(majorant_weight) for state in local.terms]
        self._metric = CentredMetric(local, list(zip(local.maps, curvatures, strict=True)))

    def solve(self, gradient: Array) -> Array:
        return self._metric.solve(gradient)


class CirculantCurvature(Curvature):
    """S⁻¹CS⁻¹: a circulant C for the mean curvature, and a diagonal S for how that varies from place to place.

    Where it fits better, C has reflecting edges instead, and the DCT inverts it.
    """

    shape: tuple[int, ...]
    scales: Array | None
    reflects = False

    def __init__(self, local: LocalModel, majorant_weight: float) -> None:
        super().__init__(local, majorant_weight)
        spectrum = block_spectrum(local, majorant_weight)
        if spectrum is None:  # A cofactor has moved to where its operator has another structure.
            self.shape, self.gains, self.scales = (local.size,), np.ones(1), np.sqrt(1 / self.diagonal())
        else:
            values = spectrum.values + (0 if spectrum.exact else CIRCULANT_FLOOR * spectrum.values.max())
            if (cosines := cosine_spectrum(local, spectrum)) is not None:
                values, self.reflects = cosines + max(COSINE_FLOOR, 100 * local.eps) * cosines.max(), True
            diagonal, self.exact = 1.0 if spectrum.exact else self.diagonal(), spectrum.exact
            self.shape, self.gains = spectrum.shape, guarded_reciprocals(values, local.eps)
            self.scales = np.sqrt(np.mean(diagonal) / diagonal) if np.ndim(diagonal) else None
        self.axes = [axis for axis, length in enumerate(self.gains.shape) if length > 1] or [len(self.shape) - 1]
        if not (is_complex(local.dtype) or self.reflects):
            self.gains = self.gains.take(range(self.gains.shape[self.axes[-1]] // 2 + 1), self.axes[-1])
        self.gains = self.gains.astype(real_dtype(local.dtype))

    def solve(self, gradient: Array) -> Array:
        fft, workers = scipy.fft, scipy_workers(transform_cost(gradient.size) / 4)
        forward, inverse = (fft.fftn, fft.ifftn) if is_complex(gradient.dtype) else (fft.rfftn, fft.irfftn)
        forward, inverse = (fft.dctn, fft.idctn) if self.reflects else (forward, inverse)
        scaled = gradient if self.scales is None else self.scales * gradient
        frequencies = forward(scaled.reshape(self.shape), axes=self.axes, workers=workers)
        frequencies *= self.gains
        lengths = [self.shape[axis] for axis in self.axes]
        result: Array = inverse(frequencies, s=lengths, axes=self.axes, workers=workers, overwrite_x=True).reshape(-1)
        return result if self.scales is None else np.multiply(result, self.scales, out=result)


class FactoredCurvature(Curvature):
    """A from its assembled operators: by banded, sparse or dense Cholesky, by QR, or by Woodbury's identity."""

    exact = True

    def __init__(self, local: LocalModel, majorant_weight: float) -> None:
        super().__init__(local, majorant_weight)
        if (found := factorisation(local)) is None:
            raise Breakdown("The block's matrices have filled in, and can no longer be factored in memory.")
        self._factorisation, self._weights = found, found.weights(majorant_weight)
        self._watch = Watch(local.point)
        if not np.isfinite(self._weights).all():
            raise local.breakdown()

    def solve(self, gradient: Array) -> Array:
        return self._factorisation.solve(self._weights, gradient)

    def newton(self) -> Array:
        if self._watch.due():
            self._newton = self._factorisation.solve(self._weights, self.local.gradient(), self.local.quadratic)
        return self._newton

    def is_reliable(self) -> bool:
        return self._factorisation.is_reliable

    @property
    def loses_digits(self) -> bool:  # type: ignore[override]
        return self._factorisation.loses_digits


class DenseCurvature(Curvature):
    """A from the operators' own Gram matrices, which need no assembly and can be summed over processes."""

    exact = True

    def __init__(self, local: LocalModel, majorant_weight: float) -> None:
        super().__init__(local, majorant_weight)
        matrix = dense_curvature(local, majorant_weight)
        if not np.isfinite(matrix).all():
            raise local.breakdown()
        inverse = DenseInverse(matrix, local.eps)
        self._inverse = inverse
        self._by_qr: Curvature | None = None
        self.loses_digits = not local.cofactors and inverse.least_eigenvalue < 1e-3
        # A Gram matrix squares the condition number. QR does not, but is too dear to repeat as cofactors move.
        doubtful = not (local.cofactors or local.eps > 1e-10 or inverse.least_eigenvalue > 1e-10)
        if doubtful and factoring_cost(local, 30 * dense_cost(local) + 1e8) < math.inf:
            self._by_qr = FactoredCurvature(local, majorant_weight)

    def solve(self, gradient: Array) -> Array:
        return self._by_qr.solve(gradient) if self._by_qr else self._inverse(gradient)

    def newton(self) -> Array:
        return self._by_qr.newton() if self._by_qr else super().newton()


class BatchedCurvature(Curvature):
    """The blocks on the diagonal of A that belong to the `Batches` which the planner has found."""

    def __init__(self, local: LocalModel, majorant_weight: float) -> None:
        super().__init__(local, majorant_weight)
        self._batches: Batches = local.point.shared["batches"]
        self._inverses = self._batches.inverses(majorant_weight)

    def solve(self, gradient: Array) -> Array:
        return self._batches.solve(self._inverses, gradient)


CURVATURES: dict[Kind, type[Curvature]] = {
    "none": Curvature,
    "diagonal": DiagonalCurvature,
    "centred": CentredCurvature,
    "circulant": CirculantCurvature,
    "dense": DenseCurvature,
    "factored": FactoredCurvature,
    "batched": BatchedCurvature,
}


def cheapest_factorisation(local: LocalModel, budget: float, count: int = 1) -> tuple[Kind | None, float]:
    """The kind that makes ``count`` factorisations within ``budget`` nanoseconds, if any; and the cost of one."""
    dense = math.inf if dense_obstacle(local) else count * dense_cost(local)
    # Only the dense form holds a coupled term's whole curvature.
    worth_asking = dense > count * 100 * CALL_NS and not has_coupled_term(local)
    factored = factoring_cost(local, min(budget, dense / 2), count) if worth_asking else math.inf
    if factored < math.inf:
        return "factored", factored / count
    return ("dense", dense / count) if dense <= budget and dense < math.inf else (None, math.inf)
