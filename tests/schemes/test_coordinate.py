"""Coordinate sweeps on stored columns, against independent solvers and optimality conditions."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import mmops as mm
from mmops.kernels.faces import descend_face
from mmops.schemes.coordinates.working_set import WorkingSet

FORMATS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_array,
    "coo": scipy.sparse.coo_array,
}


def regression(rows, columns, correlation=0.0, density=1.0, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns))
    for j in range(1, columns):
        A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    A *= rng.random(A.shape) < density
    return A, A @ (rng.standard_normal(columns) * (rng.random(columns) < 0.2)) + 0.1 * rng.standard_normal(rows)


def sweep(objective, tol=1e-10, **options):
    result = mm.Problem(objective).solve(updates=["coordinate"], tol=tol, **options)
    assert result.converged
    assert np.diff(result.history.value).max(initial=0) <= 1e-13 * result.history.value[0]
    return result


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(
        solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
    )


def lasso_violation(A, y, weight, x):
    gradient = A.T @ (A @ x - y)
    return np.where(x == 0, np.abs(gradient) - weight, np.abs(gradient + weight * np.sign(x))).max() / weight


@pytest.mark.parametrize("stored", FORMATS.values(), ids=FORMATS)
def test_weighted_elastic_net_in_every_format(stored):
    A, y = regression(60, 260, density=0.3)
    weights = np.random.default_rng(1).random(60) * (np.arange(60) % 7 > 0)
    x, z = mm.Variable(260), cp.Variable(260)
    result = sweep(mm.least_squares(y - stored(A) @ x, weights=weights) + 0.3 * mm.least_squares(x - 0.1) + mm.l1(x))
    expected = least(weights @ cp.square(A @ z - y) / 2 + 0.15 * cp.sum_squares(z - 0.1) + cp.norm1(z))
    assert result.value == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("stored", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize(("shape", "correlation"), [((80, 400), 0.99), ((300, 120), 0.9999), ((40, 300), 0.0)])
def test_correlated_designs_reach_a_tight_tolerance_in_few_rounds(shape, correlation, stored):
    A, y = regression(*shape, correlation)
    weight = 1e-5 * np.abs(A.T @ y).max()
    x = mm.Variable(shape[1])
    result = sweep(mm.least_squares(stored(A) @ x - y) + weight * mm.l1(x), max_iter=60)
    assert lasso_violation(A, y, weight, result[x]) < 1e-5


def test_nonnegative_deconvolution_matches_nnls():
    grid = np.linspace(0, 1, 150)
    A = np.exp(-(((grid[:, None] - grid[::2]) / 0.05) ** 2))
    rng = np.random.default_rng(0)
    y = A @ (rng.random(75) * (rng.random(75) < 0.2)) + 0.01 * rng.standard_normal(150)
    x = mm.Variable(75)
    result = sweep(mm.least_squares(A @ x - y) + mm.nonnegative(x), max_iter=60)
    np.testing.assert_allclose(result[x], scipy.optimize.nnls(A, y)[0], atol=1e-6)


def test_different_penalties_on_slices():
    A, y = regression(50, 40, 0.8)
    weights, upper = np.linspace(0, 3, 20), np.linspace(0, 0.5, 15)
    x, z = mm.Variable(40), cp.Variable(40)
    result = sweep(mm.least_squares(A @ x - y) + mm.l1(x[:20], weights=weights) + mm.box(x[25:], 0, upper))
    expected = least(cp.sum_squares(A @ z - y) / 2 + weights @ cp.abs(z[:20]), z[25:] >= 0, z[25:] <= upper)
    assert result.value == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("stored", [np.asarray, scipy.sparse.csr_array])
def test_an_intercept_and_outliers_beside_the_coefficients(stored):
    A, y = regression(50, 80, density=0.2)
    y = y + 5 + 10 * (np.arange(50) % 17 == 0)
    x, b, s = mm.Variable(80), mm.Variable(1), mm.Variable(50)
    result = sweep(mm.least_squares(stored(A) @ x + np.ones((50, 1)) @ b + s - y) + mm.l1(x) + 0.5 * mm.l1(s))
    z, c, t = cp.Variable(80), cp.Variable(), cp.Variable(50)
    expected = least(cp.sum_squares(A @ z + c + t - y) / 2 + cp.norm1(z) + 0.5 * cp.norm1(t))
    assert result.value == pytest.approx(expected, rel=1e-9)


def test_fits_that_are_not_quadratic():
    A, y = regression(70, 120, 0.5)
    x, z, labels = mm.Variable(120), cp.Variable(120), np.sign(y)
    result = sweep(mm.logistic(A @ x, labels) + 0.2 * mm.l1(x), 1e-8, init={x: np.ones(120)})
    expected = least(cp.sum(cp.logistic(-cp.multiply(labels, A @ z))) + 0.2 * cp.norm1(z))
    assert result.value == pytest.approx(expected, rel=1e-7)
    result = sweep(mm.huber(A @ x - y, 0.05) + 0.2 * mm.l1(x), 1e-8)
    assert result.value == pytest.approx(least(cp.sum(cp.huber(A @ z - y, 0.05)) / 2 + 0.2 * cp.norm1(z)), rel=1e-8)


def mcp(t):
    r = np.minimum(np.abs(t), 3.0)
    return r - r**2 / 6


@pytest.mark.parametrize(("penalty", "formula"), [(lambda x: mm.mcp(x, 1.0, 3.0), mcp), (mm.l0, lambda t: t != 0)])
def test_no_single_entry_can_lower_a_nonconvex_objective(penalty, formula):
    A, y = regression(40, 60, 0.7)
    A *= np.geomspace(0.02, 2, 60)
    x = mm.Variable(60)
    found = sweep(mm.least_squares(A @ x - y) + penalty(x))[x]
    assert 0 < np.count_nonzero(found) < 40
    slopes, energies = A.T @ (A @ found - y), (A**2).sum(0)
    for here, slope, energy in zip(found, slopes, energies, strict=True):
        t = np.concatenate([np.linspace(-100, 100, 20001), here + np.linspace(-1e-2, 1e-2, 201), [0]])
        assert (slope * (t - here) + energy * (t - here) ** 2 / 2 + formula(t) - formula(here)).min() > -1e-9


@pytest.mark.parametrize("start", [[0.0, 0.0, 0.0], [0.9, 7.0, 1.975]])
def test_a_zero_column(start):
    x = mm.Variable(3, init=start)
    result = sweep(mm.least_squares(np.diag([1.0, 0, 2]) @ x - [1.0, 5, 4]) + 0.1 * mm.l1(x))
    np.testing.assert_allclose(result[x], [0.9, 0, 1.975], atol=1e-12)


def test_duplicate_entries_add_up_and_the_matrix_is_left_alone():
    A, y = regression(20, 10)
    data, indices = np.tile(A.T / 4, 4).ravel(), np.tile(np.arange(20, dtype=np.int32), 40)
    stored = scipy.sparse.csc_array((data.copy(), indices.copy(), np.arange(11, dtype=np.int32) * 80), A.shape)
    x = mm.Variable(10)
    assert lasso_violation(A, y, 1.0, sweep(mm.least_squares(stored @ x - y) + mm.l1(x))[x]) < 1e-8
    assert np.array_equal(stored.data, data)
    assert np.array_equal(stored.indices, indices)


def test_scale_changes_neither_the_answer_nor_the_rounds():
    A, y = regression(60, 200, 0.5)
    x = mm.Variable(200)
    plain = sweep(mm.least_squares(A @ x - y) + mm.l1(x))
    for matrix, data in [(1e-8, 1e-8), (1e8, 1.0), (1e-6, 1e6)]:
        scaled = sweep(mm.least_squares(matrix * A @ x - data * y) + matrix * data * mm.l1(x))
        np.testing.assert_allclose(scaled[x] * matrix / data, plain[x], atol=1e-7)
        assert abs(scaled.iterations - plain.iterations) <= 2
    assert sweep(mm.least_squares(A @ x - y) + mm.l1(x), init=plain).iterations == 0


def test_single_precision_stays_single():
    A, y = regression(60, 200, 0.9)
    x, z = mm.Variable(200, dtype=np.float32), cp.Variable(200)
    result = mm.Problem(mm.least_squares(A @ x - y) + mm.l1(x)).solve(updates=["coordinate"])
    assert result.converged
    assert result[x].dtype == np.float32
    assert result.value == pytest.approx(least(cp.sum_squares(A @ z - y) / 2 + cp.norm1(z)), rel=1e-5)


def test_the_planner_goes_by_the_size_of_the_matrix():
    def update(rows, columns, **options):
        x = mm.Variable(columns)
        A, y = regression(rows, columns)
        return mm.Problem(mm.least_squares(A @ x - y) + mm.l1(x)).plan(**options).blocks[0].update

    assert update(300, 600) == "coordinate"
    assert update(30, 60) == update(300, 600, compiled=False) == update(300, 600, accelerate=False) == "prox"
    with pytest.raises(mm.ModelError, match="compiled loops"):
        update(30, 60, compiled=False, updates=["coordinate"])


@pytest.mark.parametrize("stored", FORMATS.values(), ids=FORMATS)
def test_a_working_set_keeps_its_gram_matrix_up_to_date(stored):
    rng = np.random.default_rng(0)
    A, _ = regression(300, 30, density=0.04)
    columns = WorkingSet(stored(A))
    for turn, weights in enumerate([1.0, 1.0, 1.0, 1.0, 2.0, rng.random(300)]):
        wanted = rng.random(30) < 0.6
        columns.choose(wanted, weights)
        assert set(columns.index) >= set(np.flatnonzero(wanted))
        if turn != 1:
            np.testing.assert_allclose(columns.gram(), (A.T * weights)[columns.index] @ A[:, columns.index], atol=1e-12)


def test_face_descent_ends_at_the_minimiser_over_the_entries_still_inside():
    A, _ = regression(30, 12, 0.5)
    y = A @ np.linspace(-1, 1, 12)
    x, bound = np.zeros(12), np.full(12, 0.5)
    descend_face(np.linalg.cholesky(A.T @ A).T.copy(), -A.T @ y, x, -bound, bound)
    inside = np.abs(x) < bound
    assert 0 < inside.sum() < 10
    assert np.abs(x).max() == 0.5
    np.testing.assert_allclose((A.T @ (A @ x - y))[inside], 0, atol=1e-11)
