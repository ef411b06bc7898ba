"""Each way to write one model gives the same minimum, and leaves the user's arrays as they were."""

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse

import mmops as mm

RNG = np.random.default_rng(0)
DUMMIES = np.c_[np.ones(24), np.eye(3)[np.arange(24) % 3], RNG.standard_normal(24) + 5]
MATRICES = {"full rank": DUMMIES[:, 1:], "dependent": DUMMIES, "wide": RNG.standard_normal((24, 30))}
Y = 3 * RNG.standard_normal(24)
STORAGE = {
    "rows": np.array,
    "columns": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
    "pylops": lambda A: pylops.MatrixMult(A.copy()),
}
RESIDUALS = [
    lambda A, x, y: A @ x - y,
    lambda A, x, y: y - A @ x,
    lambda A, x, y: (A @ (2 * x) - 2 * y) / 2,
    lambda A, x, y: (y + A @ -x)[::-1],
    lambda A, x, y: mm.stack([A @ x, y]).T @ np.array([1.0, -1.0]),
]
LOSSES = {
    "squares": (mm.least_squares, lambda r: cp.sum_squares(r) / 2),
    "l1": (mm.l1, cp.norm1),
    "huber": (lambda r: mm.huber(r, 0.5), lambda r: cp.sum(cp.huber(r, 0.5)) / 2),
    "max": (mm.max_norm, cp.norm_inf),
}


def entries(A):
    A = getattr(A, "A", A) if isinstance(A, pylops.LinearOperator) else A
    return A.toarray() if scipy.sparse.issparse(A) else A


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", MATRICES)
def test_a_regression_in_every_spelling(kind, loss):
    matrix, (penalty, judge) = MATRICES[kind], LOSSES[loss]
    z = cp.Variable(matrix.shape[1])
    best = cp.Problem(cp.Minimize(judge(matrix @ z - Y))).solve(solver="CLARABEL")
    for name, stored in STORAGE.items():
        for number, residual in enumerate(RESIDUALS):
            A, y, x = stored(matrix.copy()), Y.copy(), mm.Variable(matrix.shape[1])
            result = mm.Problem(penalty(residual(A, x, y))).solve()
            assert np.array_equal(entries(A), matrix) and np.array_equal(y, Y), (name, number)
            z.value = result[x]
            assert result.converged and judge(matrix @ z - Y).value <= best + 1e-6 * max(best, 1), (name, number)


@pytest.mark.parametrize("kind", MATRICES)
def test_a_matrix_along_an_axis_is_not_written_to(kind):
    A, data = MATRICES[kind].copy(), RNG.standard_normal((24, 200))
    A.flags.writeable, X = False, mm.Variable((A.shape[1], 200))
    result = mm.Problem(mm.least_squares(data - A @ X)).solve()
    assert np.allclose(A @ result[X], A @ np.linalg.lstsq(A, data)[0], atol=1e-6)
