"""Douglas–Rachford steps on fits with orthogonal rows, judged by duality gaps that are computed in NumPy."""

import numpy as np
import pylops
import pytest
import scipy.fft

import mmops as mm

SIDE = 64
SIZE = SIDE * SIDE


def sampled(seed=0, dtype=float):
    """A mask, a unitary transform with its inverse, and noisy coefficients of a signal with a heavy tail."""
    rng = np.random.default_rng(seed)
    kept, truth = rng.random(SIZE) < 0.3, rng.standard_t(2, SIZE)
    if np.dtype(dtype).kind == "c":
        U, pair = pylops.signalprocessing.FFT(SIZE, dtype=dtype), (scipy.fft.fft, scipy.fft.ifft)
    else:
        U, pair = pylops.signalprocessing.DCT(SIZE, dtype=dtype), (scipy.fft.dct, scipy.fft.idct)
    forward, inverse = (lambda x, f=f: f(x, norm="ortho") for f in pair)
    return kept, U, forward, inverse, (forward(truth) + 0.01 * rng.standard_normal(SIZE)).astype(dtype)


def lasso_gap(x, gains, forward, inverse, y, weight):
    """For ½‖gains (U x − y)‖² + weight ‖x‖₁, as a share of the value."""
    residual = gains * (y - forward(x.astype(np.result_type(x, float))))
    value = np.linalg.norm(residual) ** 2 / 2 + weight * np.abs(x).sum()
    dual = residual * min(1, weight / np.abs(inverse(gains * residual)).max())
    return 1 - (np.vdot(dual, gains * y).real - np.linalg.norm(dual) ** 2 / 2) / value


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("written", ["restriction", "product", "weights", "uneven"])
def test_orthogonal_rows_take_far_fewer_steps_to_the_same_minimum(written, dtype):
    (kept, U, forward, inverse, y), x = sampled(dtype=dtype), mm.Variable(SIZE, dtype=dtype)
    gains = kept * (np.geomspace(0.3, 3, SIZE) if written == "uneven" else 1.0)
    fit = {
        "restriction": mm.least_squares(pylops.Restriction(SIZE, np.flatnonzero(kept), dtype=dtype) @ U @ x - y[kept]),
        "weights": mm.least_squares(U @ x - y, weights=gains**2),
    }.get(written, mm.least_squares(gains * (U @ x) - gains * y))
    problem = mm.Problem(fit + 0.01 * mm.l1(x))
    result, fista = problem.solve(), problem.solve(scheme="vmfb")
    assert "Douglas–Rachford" in str(result.plan) and "Douglas–Rachford" not in str(fista.plan)
    assert result.converged and result.iterations < 0.7 * fista.iterations
    assert (np.diff(result.history.value) <= 1e-12 * result.value).all()
    exact = problem.solve(tol=1e-9)
    assert lasso_gap(exact[x], gains, forward, inverse, y, 0.01) < 1e-6
    assert result.value <= exact.value * (1 + 1e-4)


def test_single_precision_with_a_ridge_and_a_bound():
    values = []
    for dtype in (np.float32, np.float64):
        (kept, U, *_, y), x = sampled(dtype=dtype), mm.Variable(SIZE, dtype=dtype)
        fit = mm.least_squares(U @ x - y, weights=kept.astype(dtype))
        problem = mm.Problem(fit + 1e-3 * mm.least_squares(x) + 0.01 * mm.l1(x) + mm.box(x, -100, 100))
        result = problem.solve() if dtype is np.float32 else problem.solve(scheme="vmfb", tol=1e-8)
        assert result.converged and result[x].dtype == dtype
        assert ("Douglas–Rachford" in str(result.plan)) == (dtype is np.float32)
        values.append(result.value)
    assert values[0] == pytest.approx(values[1], rel=1e-4)


def test_a_start_at_the_minimiser_is_kept():
    (kept, U, *_, y), x = sampled(), mm.Variable(SIZE)
    problem = mm.Problem(mm.least_squares(U @ x - y, weights=1.0 * kept) + 0.01 * mm.l1(x))
    exact = problem.solve(tol=1e-9)
    again = problem.solve(init={x: exact[x]}, tol=0, max_iter=3)
    assert "Douglas–Rachford" in str(again.plan) and again.history.stationarity.max() < 1e-6


def test_heavy_priors_and_plain_bounds_keep_projected_lbfgs():
    (kept, U, *_, y), x = sampled(), mm.Variable(SIZE)
    fit = mm.least_squares(U @ x - y, weights=1.0 * kept)
    for prior in (mm.l1(x), mm.nonnegative(x)):
        assert "Douglas–Rachford" not in str(mm.Problem(fit + prior).plan())


def test_a_slow_descent_under_a_light_nuclear_norm_is_not_called_converged():
    """The first step fits the data, and each later one gains under 1e-6 of the value."""
    rng, x = np.random.default_rng(0), mm.Variable((SIDE, SIDE))
    A = pylops.Restriction(SIZE, np.flatnonzero(rng.random(SIZE) < 0.5)) @ pylops.signalprocessing.DCT(SIZE)
    truth = rng.standard_normal((SIDE, 3)) @ rng.standard_normal((3, SIDE))
    problem = mm.Problem(mm.least_squares(A @ x.ravel() - A @ truth.ravel()) + 1e-6 * mm.nuclear(x))
    slow = problem.solve(scheme="vmfb", max_iter=30)
    assert slow.value > 1.01e-6 * np.linalg.norm(truth, "nuc") and not slow.converged
