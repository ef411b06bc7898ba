"""The Laplace approximation N(x, Σ), pushed through an expression's Jacobian."""

import numpy as np

from mmops.arrays import Array
from mmops.linalg.rows import as_csr, as_dense
from mmops.sensitivity.cholesky import LONGEST_ROW
from mmops.sensitivity.inverse import Inverse
from mmops.sensitivity.jacobians import Jacobian
from mmops.tuning import LAPLACE_BUDGET, LAPLACE_PROBES, LARGEST_FACTORISATION

# The entries in one batch of right-hand sides.
BATCH = 1 << 20


def undetermined(inverse: Inverse, jacobian: Jacobian) -> Array:
    """The real rows that change along a direction with no curvature."""
    if (null := inverse.null_vector) is None:
        return np.zeros(jacobian.rows, bool)
    hessian = inverse.hessian
    least = max(hessian.resolution**0.5, 1e-6 if inverse.exact else 1e-4)
    return np.asarray(np.abs(jacobian.forward(null)) > least * jacobian.lengths(hessian.units**-0.5))


def exact_variances(inverse: Inverse, jacobian: Jacobian) -> Array | None:
    """The diagonal of L Σ Lᵀ, if it is affordable, or no dearer than the samples that would replace it."""
    if jacobian.rows > LAPLACE_PROBES:
        if not inverse.exact or 24 * jacobian.outline.entries > LARGEST_FACTORISATION:
            return None
        if inverse.rounds == 1 and jacobian.outline.entries <= LONGEST_ROW * jacobian.rows:
            variances = inverse.factor.variances(as_csr(inverse.face.times(jacobian.matrix)))
            if variances is not None:
                return _without_rounding(inverse, jacobian, variances)
        each = inverse.rounds * inverse.factor.cost or 10 * (inverse.factor.cost + inverse.hessian.cost)
        if jacobian.rows * (each + 4 * inverse.hessian.size) + jacobian.outline.cost > 2 * LAPLACE_BUDGET:
            return None
    count, found = max(BATCH // inverse.hessian.size, 1), []
    for start in range(0, jacobian.rows, count):
        if jacobian.rows <= LAPLACE_PROBES:
            rows = np.array([jacobian.adjoint(unit) for unit in np.eye(jacobian.rows)[start : start + count]])
        else:
            rows = as_dense(jacobian.matrix[start : start + count])
        found.append(np.einsum("ij,ji->i", rows, inverse.solve_columns(rows.T)))
    return _without_rounding(inverse, jacobian, np.concatenate(found))


def sampled_variances(inverse: Inverse, jacobian: Jacobian, count: int, seed: int) -> Array:
    random = np.random.default_rng(seed)
    squares = sum(jacobian.forward(inverse.sample(random)) ** 2 for _ in range(count))
    return _without_rounding(inverse, jacobian, np.asarray(squares) / count)


def _without_rounding(inverse: Inverse, jacobian: Jacobian, variances: Array) -> Array:
    """A row that is held has no variance, and not the solves' error."""
    if not (inverse.compliant or inverse.face.eliminated):
        return np.maximum(variances, 0.0)
    return np.where(variances > 1e-13 * jacobian.lengths(inverse.hessian.units**-0.5) ** 2, variances, 0.0)
