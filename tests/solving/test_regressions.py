"""Regressions with a valley that short steps do not show: uncentred columns, and classes that nearly separate."""

import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import scipy.special

import mmops as mm
from mmops.majorants import centred
from tests.support import Counted


def uncentred(offset):
    """A sparse design, the same with a level added to each column, and data."""
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((6000, 1000), density=0.01, rng=rng, data_sampler=rng.standard_normal).tocsr()
    levels = offset * (1 + rng.random(1000))
    shifted = pylops.FunctionOperator(lambda v: A @ v + levels @ v, lambda u: A.T @ u + levels * u.sum(), *A.shape)
    return A, shifted, A @ rng.standard_normal(1000) + 3 + 0.3 * rng.standard_normal(6000)


@pytest.mark.parametrize("offset", [1, 1e3])
@pytest.mark.parametrize("bounded", [False, True])
def test_many_uncentred_columns_beside_an_intercept(offset, bounded):
    (A, shifted, y), x, b = uncentred(offset), mm.Variable(1000), mm.Variable(())
    whole = scipy.sparse.block_array([[A, np.ones((6000, 1))], [scipy.sparse.eye_array(1000), None]])
    least = scipy.sparse.linalg.lsqr(whole, np.r_[y, np.zeros(1000)], atol=1e-12, btol=1e-12)[3] ** 2 / 2
    objective = mm.least_squares(shifted @ x + b - y) + mm.least_squares(x)
    result = mm.Problem(objective + (mm.box(x, -99, 99) if bounded else 0)).solve(max_iter=300 if bounded else 40)
    assert result.converged or bounded
    assert not result.converged or result.value <= least * (1 + 1e-4)


def test_the_centred_metric_is_the_gram_matrix_of_columns_that_centring_makes_orthogonal():
    rng = np.random.default_rng(0)
    columns = np.linalg.qr(np.c_[np.ones(80), rng.standard_normal((80, 40))])[0][:, 1:] * np.geomspace(0.1, 10, 40)
    A, v = columns + 30 * (1 + rng.random(40)), rng.standard_normal(40)
    seen = []

    class Spy(centred.CentredMetric):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            seen.append(self)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mmops.duality.tangents.CentredMetric", Spy)
        x = mm.Variable(40)
        mm.Problem(mm.huber(A @ x - rng.random(80), 1e3)).solve(preconditioner="none", max_iter=200)
    np.testing.assert_allclose(seen[0].solve(A.T @ (A @ v)), v, atol=1e-5)


def test_a_parabola_in_unix_time_behind_an_opaque_operator():
    k, x = np.arange(500.0), mm.Variable(3)
    y = np.sin(k / 200) + 0.01 * np.random.default_rng(0).standard_normal(500)
    result = mm.Problem(mm.least_squares(Counted(pylops.MatrixMult(np.vander(1.7e9 + 60 * k, 3))) @ x - y)).solve()
    assert result.converged and result.value == pytest.approx(np.polyfit(k, y, 2, full=True)[1][0] / 2, 1e-4)


def separable():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 20))
    return A, A @ rng.standard_normal((20, 3))


def test_a_faint_ridge_on_classes_that_separate():
    (A, scores), x = separable(), mm.Variable(20)
    M = np.sign(scores[:, :1]) * A
    result = mm.Problem(mm.logistic(M @ x, 1) + 1e-7 * mm.least_squares(x)).solve(max_iter=100)
    root = scipy.optimize.root(lambda z: z - 1e7 * M.T @ scipy.special.expit(-M @ z), result[x], tol=1e-12)
    assert result.converged and np.abs(root.fun).max() < 1e-6
    np.testing.assert_allclose(result[x], root.x, rtol=1e-4)


@pytest.mark.parametrize("classes", [2, 3])
def test_classes_that_separate_are_named(classes):
    (A, scores), W = separable(), mm.Variable((20, 3) if classes == 3 else 20)
    labels = scores.argmax(1) if classes == 3 else np.sign(scores[:, 0])
    with pytest.warns(mm.ConvergenceWarning, match="no minimiser"):
        result = mm.Problem((mm.multinomial if classes == 3 else mm.logistic)(A @ W, labels)).solve()
    found = A @ result[W]
    assert result.iterations < 60 and ((found.argmax(1) if classes == 3 else np.sign(found)) == labels).all()
