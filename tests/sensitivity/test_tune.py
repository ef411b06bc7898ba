"""Chosen weights, against dense criteria and against the truth."""

import re

import numpy as np
import pylops
import pytest
import scipy.ndimage

import mmops as mm
from mmops.sensitivity.noise import noise_level
from mmops.sensitivity.search import line_search
from models.common.blurs import gaussian, motion
from models.common.pictures import picture, psnr

pytestmark = pytest.mark.filterwarnings("error")
GRID = np.linspace(0, 1, 60)
BLUR, TRUTH = np.exp(-(((GRID - GRID[:, None]) / 0.05) ** 2)) / 5, np.sin(7 * GRID) ** 2
D = np.diff(np.eye(60), axis=0)


def solves(result):
    return int(re.search(r"in (\d+) solves", result.message)[1])


def criterion(A, y, prior, noise):
    """SURE or GCV of a linear estimate. A complex datum counts as one."""
    hat = A @ np.linalg.solve(A.conj().T @ A + prior, A.conj().T)
    squares, freedom = np.linalg.norm(hat @ y - y) ** 2, np.trace(hat).real
    return squares / (len(y) - freedom) ** 2 if noise is None else squares + 2 * noise**2 * freedom


@pytest.mark.parametrize("noise", [0.05, None])
@pytest.mark.parametrize("start", [1e-7, 1e5])
@pytest.mark.parametrize("form", ["prior", "fit", "square", "masked", "complex", "correlated"])
def test_the_criterion_is_minimised_from_any_start(form, start, noise):
    random, x = np.random.default_rng(0), mm.Variable(60, dtype=complex if form == "complex" else float)
    weight, options, whitening = mm.Parameter(start**0.5 if form == "square" else start), {}, np.eye(60)
    errors = random.standard_normal((60, 2)) @ ([0.5**0.5, 0.5**0.5 * 1j] if form == "complex" else [1, 0])
    if form == "masked":
        options["weights"] = np.tile([0, 1, 4], 20)
        whitening = np.diag(np.sqrt(options["weights"]))[options["weights"] > 0]
    if form == "correlated":
        options["covariance"] = np.exp(-np.abs(GRID - GRID[:, None]) / 0.02)
        whitening = np.linalg.inv(np.linalg.cholesky(options["covariance"]))
    y = BLUR @ TRUTH + 0.05 * np.linalg.pinv(whitening) @ errors[: len(whitening)]
    fit, prior = mm.least_squares(BLUR @ x - y, **options), mm.least_squares(D @ x)
    objective = {"fit": weight * fit + prior, "square": fit + mm.least_squares(weight * (D @ x))}
    before, best = (
        weight.value,
        mm.Problem(objective.get(form, fit + weight * prior)).tune([weight], fit=fit, noise=noise),
    )
    chosen = float(best[weight]) ** {"fit": -1, "square": 2}.get(form, 1)
    risks = [
        criterion(whitening @ BLUR, whitening @ y, w * D.T @ D, noise) for w in (chosen, *np.geomspace(1e-2, 1e2, 60))
    ]
    assert risks[0] <= 1.003 * min(risks)
    assert best.converged and weight.value == before and solves(best) <= 12


def test_two_weights():
    random, x, weights = np.random.default_rng(0), mm.Variable(60), [mm.Parameter(1.0), mm.Parameter(1.0)]
    y = BLUR @ np.r_[TRUTH[:30], 0.1 * TRUTH[30:]] + random.normal(0, 0.05, 60)
    halves = [D[:30], D[30:]]
    priors = sum(weight * mm.least_squares(half @ x) for weight, half in zip(weights, halves, strict=True))
    best = mm.Problem(mm.least_squares(BLUR @ x - y) + priors).tune(weights, noise=0.05)

    def risk(first, second):
        return criterion(BLUR, y, first * halves[0].T @ halves[0] + second * halves[1].T @ halves[1], 0.05)

    grid = np.geomspace(1e-2, 1e3, 16)
    assert risk(*(best[weight] for weight in weights)) <= 1.005 * min(risk(a, b) for a in grid for b in grid)
    assert best[weights[1]] > 3 * best[weights[0]]


@pytest.mark.parametrize("blurred", [False, True])
def test_photographs(blurred):
    truth, noise, x, weight = picture("camera", 64), 0.01 if blurred else 0.07, mm.Variable((64, 64)), mm.Parameter(1.0)
    kernel = gaussian(1.2) if blurred else np.ones((1, 1))
    y = scipy.ndimage.convolve(truth, kernel, mode="wrap") + np.random.default_rng(0).normal(0, noise, truth.shape)
    fit = mm.least_squares((mm.convolve(kernel, x, "periodic") if blurred else x) - y)
    smoothed = mm.hyperbolic(pylops.Gradient(x.shape, kind="forward") @ x, 0.01, axis=0)
    problem = mm.Problem(fit + weight * (smoothed if blurred else mm.total_variation(x)))
    top = max(
        psnr(result[x], truth) for result in problem.path(weight, np.geomspace(0.15, 0.02, 7) / (100 if blurred else 1))
    )
    for level, margin in ((noise, 0.3), (None, 0.6)):
        best = problem.tune([weight], fit=fit, noise=level)
        assert psnr(best[x], truth) > top - margin and solves(best) <= 12


def test_cross_validation_avoids_interpolation_on_a_faint_photograph():
    truth, x, weight = picture("chelsea", 64), mm.Variable((64, 64)), mm.Parameter(1e-3)
    data = truth + np.random.default_rng(0).normal(0, 0.07, truth.shape)
    best = mm.Problem(mm.least_squares(x - data) + weight * mm.total_variation(x)).tune(weight)
    assert psnr(best[x], truth) > psnr(data, truth) + 4


def lost(problem, weight, truth, **keywords):
    """The decibels by which a tuned answer falls short of the best one for a weight from 0.005 to 2."""
    best, x = problem.tune(weight, **keywords), problem.variables[0]
    others = problem.path(weight, np.geomspace(2, 0.005, 15))
    return max(psnr(result[x], truth) for result in others) - psnr(best[x], truth)


@pytest.mark.parametrize("shape", [(64, 64), (4096,)])
def test_a_weak_prior_does_not_end_near_interpolation(shape):
    """Cross-validation alone loses over a decibel here."""
    truth, x, weight = picture("moon", 64).reshape(shape), mm.Variable(shape), mm.Parameter(1.0)
    fit = mm.least_squares(x - truth - np.random.default_rng(0).normal(0, 0.02, shape))
    problem = mm.Problem(fit + weight * mm.least_squares(pylops.Gradient((64, 64), kind="forward") @ x))
    assert lost(problem, weight, truth) < 0.2


def test_the_risk_counts_what_a_blur_hides():
    """The best predictions of the data come from too small a ridge."""
    truth, kernel, x, weight = picture("camera", 64), motion(7, 30), mm.Variable((64, 64)), mm.Parameter(1.0)
    data = scipy.ndimage.convolve(truth, kernel, mode="wrap") + np.random.default_rng(0).normal(0, 0.03, x.shape)
    problem = mm.Problem(mm.least_squares(mm.convolve(kernel, x, "periodic") - data) + weight * mm.least_squares(x))
    assert lost(problem, weight, truth, noise=0.03) < 0.3


def test_the_noise_in_a_picture():
    random, truth = np.random.default_rng(0), picture("camera", 96)
    white = random.normal(0, 0.05, (96, 96, 3))
    padded = np.pad(truth + white[..., 0], 30)
    for data in (truth[..., None] + white, padded, truth + white[..., :2] @ [0.6, 0.8j]):
        assert noise_level(data) == pytest.approx(0.05, 0.06)
    assert noise_level(white.ravel()) is noise_level(white[:20, :20, 0]) is noise_level(0 * truth) is None


def test_a_signal_that_looks_like_noise_is_left_to_cross_validation():
    random, x, weight = np.random.default_rng(0), mm.Variable((48, 48)), mm.Parameter(1.0)
    truth = random.standard_normal(x.shape) * (random.random(x.shape) < 0.1)
    best = mm.Problem(mm.least_squares(x - truth - random.normal(0, 0.1, x.shape)) + weight * mm.l1(x)).tune(weight)
    assert "cross-validation" in best.message and np.std(best[x] - truth) < 0.07


def test_counts_are_held_out_from_every_pixel():
    truth, x, weight = 200 * picture("astronaut", 48), mm.Variable((48, 48)), mm.Parameter(1.0)
    fit = mm.poisson(x + 0.1, np.random.default_rng(0).poisson(truth + 0.1)) + mm.nonnegative(x)
    prior = mm.hyperbolic(pylops.Gradient(x.shape, kind="forward") @ x, 2.0, axis=0)
    assert lost(mm.Problem(fit + weight * prior), weight, truth) < 0.3


def test_held_out_data():
    random, x, weight = np.random.default_rng(0), mm.Variable(30), mm.Parameter(1e-3)
    A = random.standard_normal((2200, 30))
    labels = np.where(A[:, :3].sum(1) + random.logistic(size=2200) > 0, 1, -1)
    problem, test = (
        mm.Problem(mm.logistic(A[:200] @ x, labels[:200]) + weight * mm.l1(x)),
        mm.logistic(A[200:] @ x, labels[200:]),
    )
    losses = [mm.Problem(test).value(result) for result in problem.path(weight, np.geomspace(30, 0.1, 15))]
    assert mm.Problem(test).value(problem.tune(weight, held_out=test)) <= 1.002 * min(losses)
    best = problem.tune(weight)
    assert mm.Problem(test).value(best) <= 1.06 * min(losses) < losses[-1]
    weight.value = float(best[weight])
    assert best.value == pytest.approx(problem.solve().value)


@pytest.mark.parametrize("centre", [-15, -0.3, 0, 4])
def test_the_search_crosses_a_plateau(centre):
    place, bracketed = line_search(lambda s: 2 - np.exp(-((s - centre) ** 2) / 8) if s < centre + 6 else 2.0, 1e-5)
    assert bracketed and place == pytest.approx(centre, abs=0.25)


def test_a_criterion_with_no_minimum_is_reported():
    x, weight = mm.Variable(60), mm.Parameter(1.0)
    problem = mm.Problem(mm.least_squares(x - 0.1 * TRUTH) + weight * mm.least_squares(x))
    with pytest.warns(UserWarning, match="no clear minimum"):
        assert np.abs(problem.tune(weight, noise=1.0)[x]).max() < 1e-4


def test_bad_requests():
    x, weight, data = mm.Variable(60), mm.Parameter(1.0), mm.Parameter(TRUTH)
    fit, robust = mm.least_squares(x - data), mm.huber(x - 1, 0.1)
    problem = mm.Problem(fit + robust + weight * mm.l1(x))
    for weights, keywords, cause in [
        ([], {}, "at least one"),
        (mm.Parameter(1.0), {}, "not a parameter"),
        (data, {}, "single positive"),
        (weight, {}, "2 terms"),
        (weight, {"fit": mm.cauchy(x, 1.0)}, "not a term"),
        (weight, {"fit": fit + robust}, "one term"),
        (weight, {"fit": fit, "noise": 0}, "positive"),
        (weight, {"fit": robust, "noise": 1}, "least-squares"),
        (weight, {"fit": fit, "held_out": 1.5}, "share"),
        (weight, {"fit": fit, "held_out": 0.5, "noise": 1}, "not both"),
    ]:
        with pytest.raises(mm.ModelError, match=cause):
            problem.tune(weights, **keywords)
