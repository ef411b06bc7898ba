"""The Laplace approximation N(x, Σ), pushed through an expression's Jacobian."""

import numpy as np

from mmops.arrays import Array
from mmops.linalg.rows import as_dense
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


def can_be_exact(inverse: Inverse, jacobian: Jacobian) -> bool:
    """Whether one solve for each row is affordable, or no dearer than the samples that would replace it."""
    if jacobian.rows <= LAPLACE_PROBES:
        return True
    if not inverse.exact or 24 * jacobian.outline.entries > LARGEST_FACTORISATION:
        return False
    each = inverse.preconditioner.cost * (1 + bool(inverse.hessian.compliant))
    each = each if inverse.direct else 10 * (each + inverse.hessian.cost)
    return jacobian.rows * each + jacobian.outline.cost <= 2 * LAPLACE_BUDGET


def exact_variances(inverse: Inverse, jacobian: Jacobian) -> Array:
    """The diagonal of L Σ Lᵀ."""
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
    if not inverse.hessian.compliant:
        return np.maximum(variances, 0.0)
    return np.where(variances > 1e-13 * jacobian.lengths(inverse.hessian.units**-0.5) ** 2, variances, 0.0)
