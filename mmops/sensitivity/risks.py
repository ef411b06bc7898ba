"""Estimates of how well an answer predicts data that it has not seen."""

import numpy as np

from mmops.arrays import Array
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


def _row_weights(fit: Summand) -> Array:
    layout = fit.bound.layout
    weights = np.ones(fit.bound.form.size) if layout.weights is None else layout.weights
    if layout.axis is not None and layout.weights is not None:
        kept = (*layout.shape[: layout.axis], 1, *layout.shape[layout.axis + 1 :])
        weights = np.broadcast_to(weights.reshape(kept), layout.shape).ravel()
    return weights.repeat(width(layout.dtype))


def degrees_of_freedom(hessian: Hessian, fit: Summand, seed: int) -> float:
    """The trace of the fitted values' derivative in the data, tr(L Σ LᵀW).

    Hutchinson's estimator uses the same probes at every weight, so that its error varies smoothly.
    """
    inverse = Inverse(hessian, LAPLACE_BUDGET if hessian.size <= LARGEST_EXACT else GRADIENT_BUDGET)
    jacobian, weights = fit.jacobian, _row_weights(fit)
    live = np.flatnonzero(weights)
    if min(size := inverse.face.size, live.size) <= LARGEST_EXACT and inverse.direct:
        if size <= live.size:
            return float(np.trace(inverse.by_factors(as_dense(gram([fit], inverse.face))))) if size else 0.0
        rows, weighted = (as_dense(m[live]) for m in (jacobian.matrix, fit.curvature.matrix() @ jacobian.matrix))
        return float(np.sum(rows.T * inverse.solve_columns(weighted.T)))
    random, count = np.random.default_rng([seed, 1]), min(-(-PROBED_ENTRIES // live.size), MOST_PROBES)
    total, roots = 0.0, np.sqrt(weights)
    for _ in range(count):
        signs = random.choice([-1.0, 1.0], weights.size)
        side = jacobian.adjoint(fit.curvature.apply(signs / np.where(roots > 0, roots, 1.0)))
        total += float(jacobian.forward(inverse.robust_solve(side, TOLERANCE).vector) @ (signs * roots))
    return total / count


def predictive_risk(hessian: Hessian, fit: Summand, noise: float | None, seed: int) -> float:
    """For m real data with the weighted residual r, and d degrees of freedom.

    With ``noise`` it is SURE plus σ², which is (‖r‖² + 2 σ² d) / m. Without, it is GCV: m ‖r‖² / (m − d)².
    """
    curvature, layout = fit.curvature, fit.bound.layout
    count, squares = np.count_nonzero(_row_weights(fit)), float(curvature.argument @ curvature.dual) / layout.weight
    freedom = degrees_of_freedom(hessian, fit, seed)
    if noise is not None:
        return (squares + 2 * noise**2 / width(layout.dtype) * freedom) / count
    # Near interpolation the quotient is 0 / 0, and all rounding and sampling error.
    return count * squares / (count - freedom) ** 2 if freedom < 0.98 * count else np.inf
