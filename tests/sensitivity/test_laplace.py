"""Error bars and samples, against dense posteriors."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse

import mmops as mm
from mmops import tuning
from mmops.penalties.smooth import covariance
from mmops.sensitivity import cholesky, inverse, spectral

pytestmark = pytest.mark.filterwarnings("error")


def sensitivity(objective):
    problem = mm.Problem(objective)
    return problem.sensitivity(problem.solve())


def correlated(size, reach):
    return np.exp(-np.abs(np.arange(size) - np.arange(size)[:, None]) / reach)


@pytest.fixture(params=["factored", "iterated"])
def route(request, monkeypatch):
    if request.param == "iterated":
        monkeypatch.setattr(tuning, "LAPLACE_BUDGET", -np.inf)
    return request.param


def test_intervals_cover_the_truth_as_often_as_they_say():
    random = np.random.default_rng(0)
    A, noise, prior = random.standard_normal((12, 20)), 0.3 * correlated(12, 2), 4 * correlated(20, 5)
    x, data = mm.Variable(20), mm.Parameter(np.zeros(12))
    problem = mm.Problem(mm.least_squares(A @ x - data, covariance=noise) + mm.least_squares(x, covariance=prior))
    deviations, errors = problem.sensitivity(problem.solve()).std(x), []
    posterior = prior - prior @ A.T @ np.linalg.solve(A @ prior @ A.T + noise, A @ prior)
    np.testing.assert_allclose(deviations**2, np.diag(posterior), rtol=1e-8)
    for truth in random.multivariate_normal(np.zeros(20), prior, 150):
        data.value = random.multivariate_normal(A @ truth, noise)
        errors.append(np.abs(problem.solve()[x] - truth) / deviations)
    assert np.mean(np.less(errors, 1)) == pytest.approx(0.683, abs=0.03)
    assert np.mean(np.less(errors, 1.96)) == pytest.approx(0.95, abs=0.015)


def test_a_sparse_posterior(route):
    x, D = mm.Variable((20, 20)), pylops.Gradient((20, 20), kind="forward")
    seen = np.random.default_rng(0).random(x.shape) < 0.5
    local = sensitivity(mm.least_squares(x - 1, weights=4 * seen) + mm.least_squares(D @ x))
    posterior = np.linalg.inv(np.diag(4.0 * seen.ravel()) + D.todense().T @ D.todense())
    ratios = local.std(x).ravel() / np.sqrt(np.diag(posterior))
    assert local.sampling_error == (0 if route == "factored" else 0.05)
    assert np.sqrt(np.mean((ratios - 1) ** 2)) == pytest.approx(local.sampling_error, abs=1e-8, rel=0.25)
    assert local.std(x[0, 0] - x[5, 5]) ** 2 == pytest.approx(
        posterior[0, 0] + posterior[105, 105] - 2 * posterior[0, 105]
    )
    ratios = local.std(x, probes=50).ravel() / np.sqrt(np.diag(posterior))
    assert np.sqrt(np.mean((ratios - 1) ** 2)) == pytest.approx(local.sampling_error, rel=0.25)


def test_variances_from_the_pattern_of_the_factor(monkeypatch):
    monkeypatch.setattr(cholesky, "COMPILING_NS", 0)
    random, D = np.random.default_rng(0), scipy.sparse.csr_array(pylops.Gradient((20, 20), kind="forward").todense())
    matrix, added = D.T @ scipy.sparse.diags_array(random.random(800)) @ D, random.random(400)
    factor, posterior = cholesky.factored(matrix, added), np.linalg.inv(matrix.toarray() + np.diag(added))
    for rows in (scipy.sparse.eye_array(400, format="csr"), D):
        np.testing.assert_allclose(factor.variances(rows), np.diag(rows @ posterior @ rows.T), rtol=1e-10)
    assert factor.variances(D @ D.T @ D) is None
    root = np.array([factor.root(unit) for unit in np.eye(400)]).T
    np.testing.assert_allclose(root @ root.T @ posterior, np.eye(400), atol=1e-10)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_posterior_of_filters_is_exact_by_the_fft(dtype, monkeypatch):
    monkeypatch.setattr(tuning, "LAPLACE_BUDGET", -np.inf)
    monkeypatch.setattr(spectral, "SMALLEST_PROBED_GRID", 0)
    kernel, x = np.random.default_rng(0).standard_normal((3, 5)), mm.Variable((15, 16), dtype=dtype)
    local = sensitivity(mm.least_squares(mm.convolve(kernel, x, "periodic") - 1) + 0.1 * mm.least_squares(x))
    variance = np.mean(1 / (np.abs(np.fft.fft2(kernel, x.shape)) ** 2 + 0.1)) * (2 if dtype is complex else 1)
    np.testing.assert_allclose(local.std(3 * x) ** 2, 9 * variance, rtol=1e-8)
    assert local.sampling_error == 0 and np.var(local.samples(x, 50), 0).mean() == pytest.approx(variance, 0.1)


def test_samples_on_a_face_with_negative_curvature(route):
    random = np.random.default_rng(0)
    A, y, x = random.standard_normal((9, 4)), 3 * random.standard_normal(9), mm.Variable(4)
    local = sensitivity(mm.least_squares(A @ x - y) + 2 * mm.cauchy(x, 0.3) + mm.box(np.ones((1, 4)) @ x, 5, None))
    answer, Z = local.result[x], scipy.linalg.null_space(np.ones((1, 4)))
    hessian = A.T @ A + np.diag(4 * (0.09 - answer**2) / (0.09 + answer**2) ** 2)
    posterior = Z @ np.linalg.inv(Z.T @ hessian @ Z) @ Z.T
    np.testing.assert_allclose(local.std(x) ** 2, np.diag(posterior), rtol=1e-5)
    draws = local.samples(x, 600, seed=1)
    np.testing.assert_allclose(draws.sum(1), 5, atol=1e-5)
    np.testing.assert_allclose(np.cov(draws.T), posterior, atol=0.15 * posterior.max())
    assert local.std(np.ones(4) @ x) == 0 and local.held == 1


def test_samples_repeat_with_or_without_a_stored_basis(monkeypatch):
    monkeypatch.setattr(tuning, "LAPLACE_BUDGET", -np.inf)
    x = mm.Variable(30)
    local = sensitivity(mm.least_squares(x - 1) + 9 * mm.least_squares(x[1:] - x[:-1]))
    first = local.samples(x.reshape(5, 6), 2)
    monkeypatch.setattr(inverse, "LARGEST_FACTORISATION", 0)
    assert first.shape == (2, 5, 6) and np.array_equal(first, local.samples(x.reshape(5, 6), 2))
    assert not np.allclose(first, local.samples(x.reshape(5, 6), 2, seed=1))


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_complex_entries(dtype):
    A, z = (np.random.default_rng(0).standard_normal((9, 3, 2)) @ [1, 1j]).astype(dtype), mm.Variable(3, dtype=dtype)
    local, variances = sensitivity(mm.least_squares(A @ z - 1)), np.diag(np.linalg.inv(A.conj().T @ A)).real
    np.testing.assert_allclose([local.std(z) ** 2 / 2, local.std(z.imag) ** 2], [variances] * 2, rtol=1e-4)
    assert local.samples(z, 2).dtype == dtype


def test_a_line_through_dates():
    t, b = 738000.0 + np.arange(30), mm.Variable(2)
    local, spread = sensitivity(mm.least_squares(np.c_[np.ones(30), t] @ b - np.sin(t))), np.sum((t - t.mean()) ** 2)
    np.testing.assert_allclose(local.std(b) ** 2, [1 / 30 + t.mean() ** 2 / spread, 1 / spread], rtol=1e-4)


def test_each_level_of_a_fused_signal_has_the_deviation_of_a_mean():
    x = mm.Variable(400)
    data = np.repeat([0.0, 5, 1], [100, 36, 264]) + np.random.default_rng(0).normal(0, 0.1, 400)
    local = sensitivity(mm.least_squares(x - data) + 3 * mm.total_variation(x))
    levels = np.cumsum(np.r_[0, np.abs(np.diff(local.result[x])) > 1e-7])
    np.testing.assert_allclose(local.std(x), np.bincount(levels)[levels] ** -0.5, rtol=1e-4)


def test_what_is_not_determined_is_reported(route):
    x = mm.Variable(40)
    local = sensitivity(mm.least_squares(x[1:30] - x[:29] - 1) + mm.least_squares(x[30:39] - 2))
    with pytest.warns(UserWarning, match="does not determine 31 of the 40"):
        np.testing.assert_allclose(local.std(x), np.r_[np.full(30, np.inf), np.ones(9), np.inf], rtol=1e-5)
    assert local.std(x[29] - x[0]) == pytest.approx(29**0.5, 1e-5)
    with pytest.warns(UserWarning, match="NaN"):
        assert np.isnan(local.samples(x[29:31], 3)).tolist() == [[True, False]] * 3


def test_a_product_is_determined_though_its_factors_are_not():
    u, v = mm.Variable((4, 1)), mm.Variable((1, 3))
    local = sensitivity(mm.least_squares(u @ v - np.outer([1, 2, 3, 4], [1, -1, 2])))
    assert np.sum(local.std(u @ v) ** 2) == pytest.approx(6, 1e-4)
    with pytest.warns(UserWarning, match="does not determine"):
        assert np.isinf(local.std(u)).all()


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, pylops.MatrixMult])
@pytest.mark.parametrize("largest", [0, 1000])
def test_a_covariance_of_any_kind(kind, largest, monkeypatch):
    monkeypatch.setattr(covariance, "LARGEST_DENSE", largest)
    random, C, x = np.random.default_rng(0), correlated(15, 3), mm.Variable(4)
    A, y = random.standard_normal((15, 4)), random.standard_normal(15)
    fit = mm.least_squares(A @ x - y, covariance=kind(C))
    local, posterior = sensitivity(fit), np.linalg.inv(A.T @ np.linalg.solve(C, A))
    np.testing.assert_allclose(local.result[x], posterior @ A.T @ np.linalg.solve(C, y), rtol=1e-6)
    np.testing.assert_allclose(local.std(x) ** 2, np.diag(posterior), rtol=1e-6)
    assert mm.Problem(pickle.loads(pickle.dumps(fit))).solve().value == pytest.approx(local.result.value)
    for bad in (C - 2 * np.eye(15), np.triu(C), np.ones((15, 15)), C[:14, :14]):
        with pytest.raises(mm.ModelError, match=r"positive|shape"):
            sensitivity(mm.least_squares(A @ x - y, covariance=kind(bad)))


def test_variances_and_bad_requests():
    x = mm.Variable(2)
    local = sensitivity(mm.least_squares(x, covariance=mm.Parameter([4.0, 9.0])))
    np.testing.assert_allclose(local.std(x), [2, 3])
    for call, cause in [
        (lambda: local.std(mm.Variable(2)), "not part"),
        (lambda: local.std("x"), "expression"),
        (lambda: local.samples(x, 0), "count"),
        (lambda: mm.least_squares(x, covariance=[1, 0]), "positive"),
        (lambda: mm.least_squares(x, covariance=1, weights=1), "in place of"),
        (lambda: mm.least_squares(x, covariance=mm.Parameter(np.eye(2))), "parameter"),
    ]:
        with pytest.raises(mm.ModelError, match=cause):
            call()
