"""The inverse of a covariance, as weights, a matrix or an operator."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from mmops.arrays import Array, as_array, as_finite, current, shape_of
from mmops.errors import ModelError

# An operator or a sparse matrix with up to this many rows is inverted as a dense matrix.
LARGEST_DENSE = 1000
# The relative residual of conjugate gradients on a larger operator.
TOLERANCE = 1e-13

_INDEFINITE = (
    "covariance of least_squares must be symmetric and positive definite. If it is singular, add a small multiple of "
    "the identity, or write the unknown as a factor of the covariance times a variable."
)


def _is_operator(covariance: Any) -> bool:
    return hasattr(covariance, "matvec") or scipy.sparse.issparse(covariance)


def is_full(covariance: Any, size: int) -> bool:
    """Whether this is a covariance matrix for ``size`` entries, and not their variances."""
    if _is_operator(covariance):
        return True
    shape = covariance.shape if hasattr(covariance, "_present_value") else shape_of(covariance, "covariance")
    return size > 1 and tuple(shape) == (size, size)


def reciprocal_variances(variances: Any) -> Any:
    values = as_array(current(variances), "covariance of least_squares")
    if values.dtype.kind == "c" or not (values > 0).all():
        raise ModelError("The variances in covariance of least_squares must be real and positive.")
    return 1 / (variances if hasattr(variances, "_present_value") else values)


def precision(covariance: Any, size: int) -> Any:
    """C⁻¹."""
    if hasattr(covariance, "_present_value"):
        raise ModelError(
            "A full covariance cannot be a parameter; give its inverse to mm.quadratic, or scale the term."
        )
    if not _is_operator(covariance):
        return _dense_inverse(covariance)
    if tuple(covariance.shape) != (size, size):
        raise ModelError(f"covariance has shape {covariance.shape}, but {size} entries need {(size, size)}.")
    operator = scipy.sparse.linalg.aslinearoperator(covariance)
    if size <= LARGEST_DENSE:
        return _dense_inverse(np.array([operator.matvec(unit) for unit in np.eye(size)]).T)
    left, right = np.random.default_rng(0).standard_normal((2, size))
    images = operator.matvec(left), operator.matvec(right)
    if not abs(right @ images[0] - np.vdot(images[1], left)) <= 1e-4 * np.linalg.norm(images[0]):
        raise ModelError(_INDEFINITE)
    inverse = _Inverse(covariance, np.result_type(operator.dtype, float))
    inverse.matvec(images[0] + left * np.linalg.norm(images[0]) / np.linalg.norm(left))
    return inverse


def _dense_inverse(covariance: Any) -> Array:
    matrix = as_finite(covariance, "covariance of least_squares")
    eps, scales = np.finfo(matrix.dtype).eps, np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.conj().T) > eps**0.5 * np.outer(scales, scales)).any():
        raise ModelError(_INDEFINITE)
    try:
        root = scipy.linalg.cholesky(matrix.astype(np.result_type(matrix, float)), lower=True)
    except np.linalg.LinAlgError:
        raise ModelError(_INDEFINITE) from None
    if (root.diagonal().real <= 1e-7 * scales).any():
        raise ModelError(_INDEFINITE)
    whitening = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    return np.asarray(whitening.conj().T @ whitening)


class _Inverse(scipy.sparse.linalg.LinearOperator):
    """By the factors of a sparse matrix, or by conjugate gradients on an operator."""

    def __init__(self, covariance: Any, dtype: np.dtype[Any]) -> None:
        super().__init__(dtype, covariance.shape)
        sparse = scipy.sparse.issparse(covariance)
        self.covariance = scipy.sparse.csc_array(covariance, dtype=dtype, copy=True) if sparse else covariance
        self._factors: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_factors": None}

    def _matvec(self, x: Array) -> Array:
        if x.dtype.kind == "c" and self.dtype.kind != "c":
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        side = x.ravel().astype(self.dtype)
        if scipy.sparse.issparse(self.covariance):
            self._factors = self._factors or self._factored()
            return np.asarray(self._factors.solve(side))
        with np.errstate(all="ignore"):
            solution, failed = scipy.sparse.linalg.cg(self.covariance, side, rtol=TOLERANCE, maxiter=5000)
        if np.isfinite(side).all() and (failed or np.vdot(side, solution).real < 0):
            raise ModelError(f"Conjugate gradients cannot invert the operator. {_INDEFINITE}")
        return np.asarray(solution)

    _rmatvec = _matvec

    def _factored(self) -> Any:
        try:
            factors = scipy.sparse.linalg.splu(self.covariance, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            raise ModelError(_INDEFINITE) from None
        if not ((factors.U.diagonal().real > 0).all() and np.array_equal(factors.perm_r, factors.perm_c)):
            raise ModelError(_INDEFINITE)
        return factors
