"""Estimates of how well an answer predicts data that it has not seen."""

import math
from typing import NamedTuple

import numpy as np

from mmops.arrays import Array, length
from mmops.linalg.rows import as_dense
from mmops.sensitivity.factors import gram
from mmops.sensitivity.hessian import Hessian, Summand
from mmops.sensitivity.inverse import Inverse
from mmops.sensitivity.jacobians import width
from mmops.tuning import GRADIENT_BUDGET, LAPLACE_BUDGET

# Up to this many unknowns, or data, the trace is exact if the Hessian factors.
LARGEST_EXACT = 1000
# A random trace takes probes with this many entries in all, so that it errs by under 1% of the number of data.
PROBED_ENTRIES, MOST_PROBES = 10_000, 32
# The trace is a quadratic form in the solution, so it has twice the digits.
TOLERANCE = 3e-3
# The ε of `Emphasis`, relative to ‖L‖². A smaller one is nearer to the error in x, but makes its estimate noisier.
EMPHASIS_FLOOR = 0.01
POWER_STEPS, CHEBYSHEV_STEPS = 12, 12


class Fitted(NamedTuple):
    """For m real data with the weighted residual r and the hat matrix H: m, ‖r‖² and d = tr H; then rᵀWr and tr WH."""

    data: int
    squares: float
    freedom: float
    emphasised_squares: float
    emphasised_freedom: float

    def unbiased_risk(self, variance: float) -> float:
        """SURE for the fitted values' error in the norm of W, up to a constant. ``variance`` is one real datum's."""
        return (self.emphasised_squares + 2 * variance * self.emphasised_freedom) / self.data

    @property
    def variance(self) -> float:
        """‖r‖² / (m − d), the estimate of the noise that cross-validation implies."""
        # Near interpolation the quotient is 0 / 0, and all rounding and sampling error.
        return self.squares / (self.data - self.freedom) if self.freedom < 0.98 * self.data else math.inf

    @property
    def cross_validated(self) -> float:
        """GCV, m ‖r‖² / (m − d)²: the squared error in predicting a datum that was left out."""
        return self.variance * self.data / (self.data - self.freedom) if self.variance < math.inf else math.inf


class Emphasis:
    """W ≈ (L Lᵀ + ε)⁻¹ for the fit's whitened operator L, as a fixed Chebyshev polynomial.

    The plain risk hardly sees the errors that a blur removes. In this norm it is nearly the error in x (Eldar's
    projected SURE). Any fixed W leaves the estimate unbiased, so the polynomial need not be accurate.
    """

    def __init__(self, fit: Summand) -> None:
        self._fit, self._largest = fit, 1.0
        vector = self._product(np.random.default_rng(0).standard_normal(fit.jacobian.rows))
        # L Lᵀ is a multiple of a projection, as in denoising, and W would change nothing.
        self.trivial = False
        for count in range(POWER_STEPS):
            vector = self._product(unit := vector / (length(vector) or 1.0))
            if not count and length(vector - (unit @ vector) * unit) <= 1e-4 * length(vector):
                self.trivial = True
                return
        # The polynomial grows fast beyond this, so the estimate gets a margin.
        self._largest = 1.2 * length(vector)

    def _product(self, dual: Array) -> Array:
        jacobian = self._fit.jacobian
        return self._fit.curvature.apply(jacobian.forward(jacobian.adjoint(dual))) / self._largest

    def __call__(self, dual: Array) -> Array:
        """W applied to a vector that has the fit's weights in it, by Chebyshev's iteration."""
        centre, radius = EMPHASIS_FLOOR + 0.5, 0.5
        ratio, residual, step = radius / centre, dual, dual / centre
        total = step
        for _ in range(CHEBYSHEV_STEPS):
            residual = residual - self._product(step) - EMPHASIS_FLOOR * step
            previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
            step = ratio * (previous * step + 2 / radius * residual)
            total = total + step
        return total


class Fitting:
    """Measures the answers of one search. All get the same probes and W, so that the errors vary smoothly.

    ``fixed`` says that the fit is linear, and changes between the answers by no more than a factor.
    """

    def __init__(self, seed: int, fixed: bool) -> None:
        self._seed, self._undecided = seed, fixed
        self._emphasis: Emphasis | None = None
        # For each of Hutchinson's probes z: z over the weights' roots, z times those, and W times that.
        self._probes: list[tuple[Array, Array, Array]] = []

    def __call__(self, hessian: Hessian, fit: Summand) -> Fitted:
        weights, curvature = _row_weights(fit), fit.curvature
        live, dual = np.flatnonzero(weights), curvature.dual / fit.bound.layout.weight
        # Few data give too noisy an estimate with W, and a regression on many is judged by its predictions.
        if self._undecided and min(hessian.size, live.size) > LARGEST_EXACT and live.size <= 4 * hessian.size:
            self._emphasis = None if (emphasis := Emphasis(fit)).trivial else emphasis
        self._undecided, squares = False, float(curvature.argument @ dual)
        inverse = Inverse(hessian, LAPLACE_BUDGET if hessian.size <= LARGEST_EXACT else GRADIENT_BUDGET)
        if self._emphasis is None and min(inverse.face.size, live.size) <= LARGEST_EXACT and inverse.direct:
            freedom = _exact_freedom(inverse, fit, live)
            return Fitted(live.size, squares, freedom, squares, freedom)
        self._probes, traces = self._probes or self._drawn(weights), np.zeros(2)
        for probe, *tests in self._probes:
            side = fit.jacobian.adjoint(curvature.apply(probe))
            image = fit.jacobian.forward(inverse.robust_solve(side, TOLERANCE).vector)
            traces += [image @ test / len(self._probes) for test in tests]
        return Fitted(live.size, squares, traces[0], float(curvature.argument @ self._emphasised(dual)), traces[1])

    def _emphasised(self, dual: Array) -> Array:
        return dual if self._emphasis is None else self._emphasis(dual)

    def _drawn(self, weights: Array) -> list[tuple[Array, Array, Array]]:
        count, roots = min(-(-PROBED_ENTRIES // int(np.count_nonzero(weights))), MOST_PROBES), np.sqrt(weights)
        signs = np.random.default_rng([self._seed, 1]).choice([-1.0, 1.0], (count, weights.size))
        return [(z / np.where(roots > 0, roots, 1.0), z * roots, self._emphasised(z * roots)) for z in signs]


def _row_weights(fit: Summand) -> Array:
    layout = fit.bound.layout
    weights = np.ones(fit.bound.form.size) if layout.weights is None else layout.weights
    if layout.axis is not None and layout.weights is not None:
        kept = (*layout.shape[: layout.axis], 1, *layout.shape[layout.axis + 1 :])
        weights = np.broadcast_to(weights.reshape(kept), layout.shape).ravel()
    return weights.repeat(width(layout.dtype))


def _exact_freedom(inverse: Inverse, fit: Summand, live: Array) -> float:
    """The trace of the fitted values' derivative in the data, tr(L Σ LᵀM), on its smaller side."""
    if (size := inverse.face.size) <= live.size:
        return float(np.trace(inverse.by_factors(as_dense(gram([fit], inverse.face))))) if size else 0.0
    rows, weighted = (as_dense(m[live]) for m in (fit.jacobian.matrix, fit.curvature.matrix() @ fit.jacobian.matrix))
    return float(np.sum(rows.T * inverse.solve_columns(weighted.T)))
