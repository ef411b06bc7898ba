"""Smooth blocks that are solved by factorisations."""

from fractions import Fraction

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg
import sympy

import mmops as mm
from benchmarks.measuring import peak_bytes
from tests.support import Counted

RNG = np.random.default_rng(0)


def second_differences(n):
    return scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")


def exact_fit(A, y):
    """The minimiser in rational arithmetic."""
    A, y = (sympy.Matrix(np.vectorize(Fraction, [object])(part)).to_DM() for part in (A, y[:, None]))
    return np.array((A.transpose() * A).to_field().lu_solve((A.transpose() * y).to_field()).to_Matrix(), float)[:, 0]


T = np.arange(21.0)
WIGGLE = np.sin(T * T)
DESIGNS = {
    "polynomial": (np.vander(-9 + 0.3 * T, 9), np.sin(0.3 * T) + 0.003 * WIGGLE),
    "polynomial with no misfit": (np.vander(T, 6), np.vander(T, 6).sum(1)),
    "polynomial with a large misfit": (np.vander(T, 6), np.vander(T, 6).sum(1) + 1e6 * WIGGLE),
    "timestamps": (np.c_[np.ones(21), 1.76e12 + 1000 * T], 0.05 * T + WIGGLE),
    "years and totals": (np.c_[np.ones(21), 1947 + T, 2e5 + 1e4 * T + 50 * WIGGLE, 83 + T + np.cos(T)], 6e4 + T * T),
}


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", DESIGNS)
def test_least_squares_is_as_accurate_as_qr(name, sparse):
    A, y = DESIGNS[name]
    x, exact, (Q, R) = mm.Variable(A.shape[1]), exact_fit(A, y), np.linalg.qr(A)
    result = mm.Problem(mm.least_squares((scipy.sparse.csr_array(A) if sparse else A) @ x - y)).solve()
    assert result.converged
    errors = [np.abs(found / exact - 1).max() for found in (result[x], np.linalg.solve(R, Q.T @ y))]
    assert errors[0] <= 30 * errors[1] + 1e-13


@pytest.mark.parametrize("written", ["sparse", "pylops", "slices"])
def test_a_band_is_seen_however_it_is_written(written):
    n, weight = 6000, 1e9
    x, y, D = mm.Variable(n), np.sin(np.arange(n) / 300) + RNG.standard_normal(n), second_differences(n)
    bends = {"sparse": D @ x, "pylops": pylops.SecondDerivative(n) @ x, "slices": x[2:] - 2 * x[1:-1] + x[:-2]}
    result = mm.Problem(mm.least_squares(x - y) + weight * mm.least_squares(bends[written])).solve()
    assert result.converged and result.iterations <= 3 and "banded" in result.plan.blocks[0].description
    expected = scipy.sparse.linalg.spsolve((scipy.sparse.eye_array(n) + weight * D.T @ D).tocsc(), y)
    np.testing.assert_allclose(result[x], expected, atol=1e-5)


def test_a_weight_too_large_for_the_normal_equations_gives_the_line():
    n = 3000
    x, t, y = mm.Variable(n), np.arange(n), RNG.standard_normal(n) + np.linspace(0, 5, n)
    result = mm.Problem(mm.least_squares(x - y) + 1e19 * mm.least_squares(second_differences(n) @ x)).solve()
    assert result.converged
    np.testing.assert_allclose(result[x], np.polyval(np.polyfit(t, y, 1), t), atol=1e-4)


def test_many_small_systems_are_one_band():
    blocks = RNG.standard_normal((2000, 6, 3)) * [1, 1e3, 1e-3]
    x, y = mm.Variable(6000), RNG.standard_normal((2000, 6))
    result = mm.Problem(mm.least_squares(scipy.sparse.block_diag(blocks, "csr") @ x - y.ravel())).solve()
    assert result.converged and result.iterations <= 3
    np.testing.assert_allclose(result[x], (np.linalg.pinv(blocks) @ y[..., None]).ravel(), rtol=1e-6, atol=1e-9)


def test_a_wide_ridge_is_factored_on_the_side_of_the_rows():
    A, y, x = RNG.standard_normal((40, 6000)) * np.geomspace(1, 1e-3, 40)[:, None], RNG.random(40), mm.Variable(6000)
    result = mm.Problem(mm.least_squares(A @ x - y) + 1e-3 * mm.least_squares(x)).solve()
    assert result.converged and "side of the rows" in result.plan.blocks[0].description
    np.testing.assert_allclose(result[x], A.T @ np.linalg.solve(A @ A.T + 1e-3 * np.eye(40), y), atol=1e-8)


def test_a_slow_run_is_overtaken_by_a_sparse_factorisation():
    shape = (90, 90)
    x, y, seen = mm.Variable(shape), RNG.standard_normal(shape), 1.0 * (RNG.random(shape) < 0.003)
    bends = pylops.Laplacian(shape, edge=True)
    problem = mm.Problem(1e3 * mm.least_squares(x - y, weights=seen) + mm.least_squares(bends @ x))
    result = problem.solve()
    assert result.converged and result.iterations < 3000
    L, weights = bends.tosparse(), 1e3 * seen.ravel()
    expected = scipy.sparse.linalg.spsolve((scipy.sparse.diags(weights) + L.T @ L).tocsc(), weights * y.ravel())
    assert result.value == pytest.approx(problem.value({x: expected.reshape(shape)}), 1e-7)


def test_a_robust_smoother_takes_few_newton_steps():
    n = 5000
    x, y = mm.Variable(n), np.sin(np.arange(n) / 300) + 0.1 * RNG.standard_t(2, n)
    problem = mm.Problem(mm.log_cosh(x - y, 0.1) + 1e8 * mm.least_squares(second_differences(n) @ x))
    result = problem.solve()
    assert result.converged and result.iterations < 400
    assert np.abs(result[x] - np.sin(np.arange(n) / 300)).max() < 0.1


def test_memory_is_linear_in_the_length_of_a_band():
    def peak(n):
        x, y = mm.Variable(n), RNG.standard_normal(n)
        problem = mm.Problem(mm.least_squares(x - y) + 50 * mm.l1(x[2:] - 2 * x[1:-1] + x[:-2]))

        def solve():
            assert problem.solve(compiled=False).converged

        return peak_bytes(solve) / n

    assert peak(16_000) < 1.2 * peak(4000) < 2000


@pytest.mark.parametrize("prior", [mm.least_squares, mm.l1])
def test_an_image_is_planned_without_assembling_anything(prior, monkeypatch):
    monkeypatch.setattr("mmops.majorants.factored.assemble", pytest.fail)
    x, gradient = mm.Variable((256, 256)), pylops.Gradient((256, 256), kind="forward")
    problem = mm.Problem(mm.least_squares(x - RNG.random(x.shape)) + 0.1 * prior(gradient @ x))
    assert problem.solve(max_iter=5, tol=0, compiled=False).iterations == 5


def test_an_opaque_operator_is_not_applied_once_for_each_unknown_at_the_outset():
    operator, x = Counted(pylops.MatrixMult(RNG.standard_normal((300, 200)))), mm.Variable(200)
    mm.Problem(mm.l1(operator @ x - 1)).plan()
    assert operator.forwards < 100
