"""Examine the symmetric matrix R of a quadratic form, in a way that does not depend on the units of its rows."""

from dataclasses import dataclass

import numpy as np

from mmops.arrays import Array, as_real, inner, real_dtype
from mmops.errors import ModelError
from mmops.operators.base import LinearMap, epsilon

# Up to these sizes, a stored matrix and any other operator have all their eigenvalues computed.
LARGEST_CHECKED_MATRIX = 300
LARGEST_CHECKED_OPERATOR = 24
LANCZOS_STEPS = 20
# An eigenvalue of the scaled matrix below minus this cannot come from data stored in single precision.
CLEARLY_NEGATIVE = 1e-4

_ASYMMETRIC = "R of quadratic is not symmetric (Hermitian). Pass (R + R.T) / 2, which has the same quadratic form."


@dataclass(frozen=True)
class Definiteness:
    """If ``complete``, all eigenvalues were computed. Otherwise the flags say only that a probe did not refute them."""

    complete: bool
    semidefinite: bool
    definite: bool
    largest: float


def definiteness(operator: LinearMap) -> Definiteness:
    """Judge R by S R S with S = |Diag R|^(−1/2), which has the same inertia. Raise if R is clearly indefinite."""
    complete = operator.columns <= (LARGEST_CHECKED_MATRIX if operator.explicit() else LARGEST_CHECKED_OPERATOR)
    if complete:
        matrix = dense_matrix(operator)
        if np.abs(matrix - matrix.T).max() > data_tolerance(operator) * np.abs(matrix).max():
            raise ModelError(_ASYMMETRIC)
        diagonal: Array | None = np.diagonal(matrix)
        scales = jacobi_scales(np.diagonal(matrix))
        plain, scaled = np.linalg.eigvalsh(matrix), np.linalg.eigvalsh(matrix * scales * scales[:, None])
    else:
        _probe_symmetry(operator)
        plain = scaled = _ritz_values(operator, 1.0)
        if (diagonal := stored_diagonal(operator)) is not None and np.ptp(diagonal):
            scaled = _ritz_values(operator, jacobi_scales(diagonal))
    least, least_scaled, size = plain[0], scaled[0], np.abs(plain).max()
    if diagonal is not None and diagonal.min() < 0:
        least, least_scaled = min(least, diagonal.min()), -1.0
    elif diagonal is not None and not diagonal.all() and _couples_zeros(operator, diagonal):
        least_scaled = -1.0
    # A negative eigenvalue that rounding of the data may explain is accepted, but not called semidefinite.
    clear = least_scaled < -CLEARLY_NEGATIVE * np.abs(scaled).max() and least < -eigenvalue_rounding(operator, plain)
    if clear or least < -data_tolerance(operator) * size:
        raise ModelError(
            f"R of quadratic is not positive semidefinite: it has an eigenvalue at or below {least:.3g}. "
            "Check its sign, or add a multiple of the identity."
        )
    rounding = eigenvalue_rounding(operator, scaled)
    return Definiteness(complete, bool(least_scaled >= -rounding), bool(least_scaled > rounding), max(plain[-1], 0.0))


def data_tolerance(operator: LinearMap) -> float:
    """The relative error in R that is put down to the way it was computed."""
    return 1e-4 if real_dtype(operator.input_dtype) == np.float32 else 1e-7


def eigenvalue_rounding(operator: LinearMap, eigenvalues: Array) -> float:
    return float(4 * epsilon(operator.input_dtype) * len(eigenvalues) ** 0.5 * np.abs(eigenvalues).max())


def jacobi_scales(diagonal: Array) -> Array:
    """|d|^(−1/2), and 1 where d is zero."""
    return np.asarray(np.where(diagonal != 0, np.abs(diagonal, dtype=float), 1.0) ** -0.5)


def dense_matrix(operator: LinearMap) -> Array:
    """R in `as_real` coordinates and double precision."""
    units = as_real(np.zeros(operator.columns, operator.input_dtype))
    units = np.eye(units.size, dtype=units.dtype).view(operator.input_dtype)
    return np.array([as_real(operator.forward(unit)) for unit in units], float)


def stored_diagonal(operator: LinearMap) -> Array | None:
    if (chosen := operator.selection()) is not None and chosen.index is None:
        return np.full(operator.columns, np.real(chosen.scale), float)
    if (stored := operator.explicit()) is not None:
        return np.tile(np.repeat(stored.matrix.diagonal().real, stored.after), stored.before).astype(float)
    return None


def _unit_probe(operator: LinearMap) -> Array:
    probe = np.empty(operator.columns, operator.input_dtype)
    as_real(probe)[:] = np.random.default_rng(0).standard_normal(as_real(probe).size)
    return np.asarray(probe / inner(probe, probe) ** 0.5)


def _couples_zeros(operator: LinearMap, diagonal: Array) -> bool:
    """Whether a column with a zero on the diagonal has another entry, which no semidefinite matrix allows."""
    probe = _unit_probe(operator)
    (probe if diagonal.size == probe.size else as_real(probe))[diagonal != 0] = 0
    return bool(operator.forward(probe).any())


def _probe_symmetry(operator: LinearMap) -> None:
    probe = _unit_probe(operator)
    image = operator.forward(probe)
    mismatch = image - operator.adjoint(probe)
    if inner(mismatch, mismatch) > data_tolerance(operator) ** 2 * inner(image, image):
        raise ModelError(_ASYMMETRIC)


def _ritz_values(operator: LinearMap, scales: Array | float) -> Array:
    """Ritz values of Diag(scales) R Diag(scales), which lie within its spectrum, by the Lanczos recurrence."""
    vector, factors = _unit_probe(operator), np.asarray(scales, real_dtype(operator.input_dtype))
    previous, diagonal, below = np.zeros_like(vector), [], [0.0]
    for _ in range(LANCZOS_STEPS):
        image = factors * operator.forward(factors * vector)
        diagonal.append(inner(vector, image))
        image = image - diagonal[-1] * vector - below[-1] * previous
        below.append(inner(image, image) ** 0.5)
        if below[-1] <= 100 * data_tolerance(operator) * max(map(abs, diagonal)):
            break
        vector, previous = image / below[-1], vector
    return np.linalg.eigvalsh(np.diag(diagonal) + np.diag(below[1:-1], -1))
