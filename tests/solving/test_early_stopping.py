"""Stopping at the noise level, and the warnings for fits and priors that let noise through."""

import warnings

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse.linalg

import mmops as mm
from tests.support import assert_descends

N = 120
BLUR = scipy.linalg.toeplitz(np.exp(-(np.arange(N) ** 2) / 18)) / 7.5
TRUTH = np.sin(np.arange(N) / 10) + (abs(np.arange(N) - 60) < 20)
x = mm.Variable(N)


def noisy(sigma, seed=0):
    return BLUR @ TRUTH + sigma * np.random.default_rng(seed).standard_normal(N)


def error(result):
    return np.linalg.norm(result[x] - TRUTH) / np.linalg.norm(TRUTH)


def lsqr_to_the_noise(A, y):
    """The first LSQR iterate within two deviations of χ², for noise of variance one."""
    level = y.size + 2 * np.sqrt(y.size * (1 if np.iscomplexobj(y) else 2))
    iterates = (scipy.sparse.linalg.lsqr(A, y, 0, 0, 0, 0, count)[0] for count in range(1, 200))
    return next(z for z in iterates if np.sum(abs(A @ z - y) ** 2) <= level)


@pytest.mark.parametrize("sigma", [3e-3, 1e-2, 1e-1])
def test_the_answer_is_the_lsqr_iterate_at_the_noise_level(sigma, tmp_path):
    y = noisy(sigma)
    with warnings.catch_warnings(action="error"):
        result = mm.Problem(7 * mm.least_squares(BLUR @ x - y)).solve(noise=sigma)
    np.testing.assert_allclose(result[x], lsqr_to_the_noise(BLUR / sigma, y / sigma), atol=1e-8)
    assert result.status == "stopped" and not result.converged and "noise level" in result.message
    result.save(tmp_path / "run.npz")
    assert mm.load(tmp_path / "run.npz").message == result.message


def test_a_blur_that_the_fft_would_invert_is_iterated_too():
    kernel = np.exp(-(np.arange(-12, 13) ** 2) / 18) / 7.5
    A = scipy.linalg.circulant(np.roll(np.pad(kernel, (0, N - 25)), -12))
    y = A @ TRUTH + 0.01 * np.random.default_rng(0).standard_normal(N)
    problem = mm.Problem(mm.least_squares(mm.convolve(kernel, x, boundary="periodic") - y))
    assert problem.plan().scheme == "direct" and "discrepancy" in str(problem.plan(noise=0.01))
    for result in (problem.solve(problem.plan(), noise=0.01), problem.solve(problem.plan(noise=0.01))):
        np.testing.assert_allclose(result[x], lsqr_to_the_noise(100 * A, 100 * y), atol=1e-8)


def test_weights_missing_entries_and_complex_data():
    rng, z = np.random.default_rng(0), mm.Variable(N, dtype=complex)
    sigma, known = np.geomspace(0.01, 0.05, N), rng.random(N) > 0.3
    y = BLUR @ TRUTH * np.exp(0.5j) + sigma * (rng.standard_normal((N, 2)) @ [1, 1j]) / np.sqrt(2)
    fit = mm.least_squares(BLUR @ z - np.where(known, y, np.nan), weights=known / sigma**2)
    want = lsqr_to_the_noise((BLUR / sigma[:, None])[known] + 0j, (y / sigma)[known])
    np.testing.assert_allclose(mm.Problem(fit).solve(noise=1)[z], want, atol=1e-8)


@pytest.mark.parametrize("count", [2, 40])
def test_several_terms_each_have_their_own_noise(count):
    sigmas, rows = np.geomspace(0.01, 0.04, count), np.split(np.arange(N), count)
    sigma = np.repeat(sigmas, N // count)
    y = noisy(sigma)
    fits = [mm.least_squares(BLUR[own] @ x - y[own]) for own in rows]
    problem = mm.Problem(sum(fit / level**2 for fit, level in zip(fits, sigmas, strict=True)))
    result = problem.solve(noise=dict(zip(fits, sigmas, strict=True)))
    np.testing.assert_allclose(result[x], lsqr_to_the_noise(BLUR / sigma[:, None], y / sigma), atol=1e-8)
    with pytest.raises(mm.ModelError, match="say which"):
        problem.solve(noise=0.01)


@pytest.mark.parametrize(
    "rest", [mm.box(x, -1, 3), 1e-7 * mm.l1(x), 1e-7 * mm.total_variation(x), 1e-9 * mm.least_squares(x)]
)
def test_a_weak_prior_or_a_bound_does_not_bring_back_a_solve(rest):
    result = mm.Problem(mm.least_squares(BLUR @ x - noisy(0.01)) + rest).solve(noise=0.01)
    assert result.status == "stopped" and error(result) < 0.15
    assert_descends(result)


def test_a_level_that_is_met_at_once_or_never():
    problem = mm.Problem(mm.least_squares(BLUR @ x - noisy(0.1)) + 0.1 * mm.least_squares(x))
    assert problem.solve(noise=10).iterations == 0
    result = problem.solve(noise=1e-3)
    assert result.converged and "not reached" in result.message


def test_each_solve_of_a_path_starts_afresh():
    data = mm.Parameter(noisy(0.01))
    problem = mm.Problem(mm.least_squares(BLUR @ x - data))
    frames = [noisy(0.01, seed) for seed in range(3)]
    for y, result in zip(frames, problem.path(data, frames, noise=0.01), strict=True):
        np.testing.assert_allclose(result[x], lsqr_to_the_noise(100 * BLUR, 100 * y), atol=1e-8)


def test_what_cannot_be_meant_is_refused():
    fit, prior = mm.least_squares(BLUR @ x - TRUTH), mm.huber(x, 1)
    problem = mm.Problem(fit + prior)
    cases = [(bad, "positive number") for bad in (0, -1, np.nan, np.inf, True, "1", np.ones(N), {fit: 0})]
    cases += [({}, "empty"), ({x: 1}, "is a term"), ({prior: 1}, "not a least-squares")]
    for noise, words in [*cases, ({mm.least_squares(x - 1): 1}, "not a term of this problem")]:
        with pytest.raises(mm.ModelError, match=words):
            problem.solve(noise=noise)
    with pytest.raises(mm.ModelError, match="exact solve"):
        mm.Problem(fit).solve(noise=1, scheme="direct")
    with pytest.raises(mm.ModelError, match="fits data"):
        mm.Problem(mm.huber(x - 1, 1) + mm.least_squares(x)).solve(noise=1)


@pytest.mark.parametrize("options", [{"max_iter": 300}, {"preconditioner": "none", "max_iter": 400}, {}])
def test_a_fit_with_no_prior_warns_once_when_it_has_fitted_the_noise(options):
    with pytest.warns(UserWarning, match=r"solve\(noise=") as caught:
        result = mm.Problem(mm.least_squares(BLUR @ x - noisy(0.01))).solve(**options)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert error(result) > 3 and "amplified noise" in result.message


@pytest.mark.parametrize("shape", [(300, 60), (80, 80), (50, 80)])
@pytest.mark.parametrize("sigma", [0, 0.1])
def test_regressions_raise_no_alarm(shape, sigma):
    rng, beta = np.random.default_rng(0), mm.Variable(shape[1])
    plain = rng.standard_normal(shape)
    correlated = rng.standard_normal((shape[0], 1)) + 0.1 * plain
    for A in (plain, rng.random(shape), correlated, (3 + plain) * np.geomspace(1e-4, 1e4, shape[1])):
        y = A @ ((0.3 + rng.standard_normal(shape[1])) / abs(A).mean(0)) + sigma * rng.standard_normal(shape[0])
        with warnings.catch_warnings(action="error"):
            assert "amplified" not in mm.Problem(mm.least_squares(A @ beta - y)).solve(max_iter=400).message


def test_the_plan_warns_where_the_prior_is_blind_to_a_checkerboard():
    shape = (8, 8)
    image, board = mm.Variable(shape), (-1.0) ** np.add.outer(np.arange(8), np.arange(8))
    centred = pylops.Gradient(shape)
    for prior in (
        mm.l1(centred @ image),
        mm.least_squares(2 * pylops.FirstDerivative(shape, axis=0) @ image),
        mm.huber(pylops.VStack([pylops.FirstDerivative(shape, axis=axis) for axis in (0, 1)]) @ image, 1),
        mm.l1(pylops.Gradient(shape, kind="forward") @ image),
        mm.total_variation(image),
        mm.least_squares(pylops.Laplacian(shape) @ image) + mm.l1(centred @ image),
    ):
        blind = mm.Problem(prior).value({image: board}) == 0
        assert ("checkerboard" in str(mm.Problem(mm.least_squares(image - 1) + prior).plan())) == blind
    assert "checkerboard" not in str(mm.Problem(mm.least_squares(centred @ image - 1)).plan())
