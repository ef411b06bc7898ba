import sys
import warnings

import matplotlib
import numpy as np
import pylops
import pytest

import mmops as mm
from mmops.solving import progress
from tests.support import Counted

matplotlib.use("Agg")
rng = np.random.default_rng(0)
A, Y = rng.standard_normal((60, 40)) * np.logspace(0, -1, 40), rng.standard_normal(60)
x = mm.Variable(40)
OPAQUE = Counted(pylops.MatrixMult(A))
PROBLEM = mm.Problem(mm.huber(OPAQUE @ x - Y, 0.5))


def test_each_way_of_stopping_has_its_status():
    with warnings.catch_warnings(action="error"):
        ends = {
            "converged": PROBLEM.solve(),
            "max_iter": PROBLEM.solve(max_iter=3),
            "max_time": PROBLEM.solve(max_time=0),
            "stopped": PROBLEM.solve(callback=lambda state: state.iteration == 4),
        }
    for status, result in ends.items():
        assert result.status == status and result.converged == (status == "converged")
        assert result.status.message in result.message
        assert result.value == result.history.value[-1] == pytest.approx(PROBLEM.value(result), rel=1e-14)
        assert len(result.history.value) == len(result.history.time) == result.iterations + 1
    assert (ends["max_iter"].iterations, ends["stopped"].iterations) == (3, 4)
    assert ends["converged"].history.stationarity[-1] <= 1e-6


def test_only_the_default_budget_warns(monkeypatch):
    monkeypatch.setattr("mmops.solving.controls.DEFAULT_MAX_ITER", 3)
    with pytest.warns(mm.ConvergenceWarning, match="max_iter") as caught:
        PROBLEM.solve()
    assert caught[0].filename == __file__


def test_a_run_with_no_tolerance_ends_at_rounding_level():
    result = PROBLEM.solve(tol=0)
    assert result.status in ("converged", "stalled") and result.iterations < 2000
    assert np.linalg.norm(A.T @ np.clip(A @ result[x] - Y, -0.5, 0.5)) < 1e-12


def test_a_callback_sees_copies_of_each_iterate():
    seen = []

    def callback(state):
        seen.append((state, state.value, PROBLEM.value({x: state[x]}), state[2 * x]))
        state[x][:] = np.nan

    result = PROBLEM.solve(max_iter=5, callback=callback)
    np.testing.assert_allclose([entry[1] for entry in seen], [entry[2] for entry in seen], rtol=1e-13)
    np.testing.assert_array_equal(seen[-1][3], 2 * result[x])
    with pytest.raises(RuntimeError, match="moved on"):
        seen[0][0][x]


def test_a_callbacks_own_error_is_not_disguised():
    with pytest.raises(ZeroDivisionError):
        PROBLEM.solve(callback=lambda state: 1 / 0)


def test_a_start_at_the_answer_takes_no_iteration():
    answer = PROBLEM.solve(tol=1e-9)
    assert PROBLEM.solve(init=answer).iterations == PROBLEM.solve(init={x: answer[x]}).iterations == 0


@pytest.mark.parametrize("start", [1e-12, 1e12])
def test_a_distant_start_does_not_loosen_the_tolerance(start):
    result = mm.Problem(mm.least_squares(OPAQUE @ x - Y)).solve(init={x: np.full(40, start)})
    np.testing.assert_allclose(result[x], np.linalg.lstsq(A, Y)[0], atol=1e-3)


def test_a_high_constant_level_does_not_loosen_the_tolerance():
    D = pylops.FirstDerivative(40, kind="forward")
    answers = [
        mm.Problem(mm.least_squares(x - Y[:40] - level) + mm.huber(Counted(D) @ x, 0.1)).solve()[x] - level
        for level in (0, 1e9)
    ]
    np.testing.assert_allclose(*answers, atol=1e-4)


@pytest.mark.parametrize("scheme", ["3mg", "vmfb"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_exact_fit_converges(scheme, dtype):
    truth, w = np.linspace(-1, 1, 40), mm.Variable(40, dtype=dtype)
    result = mm.Problem(mm.least_squares(OPAQUE @ w - A @ truth)).solve(scheme=scheme)
    assert result.converged
    np.testing.assert_allclose(result[w], truth, atol=1e-7 if dtype is np.float64 else 1e-3)


@pytest.mark.parametrize("prior", [mm.total_variation, mm.nonnegative, lambda e: mm.huber(e, 0.1)])
def test_a_large_independent_part_does_not_hide_a_small_one(prior):
    small, other, vanishing = mm.least_squares(OPAQUE @ x - Y) + prior(x), mm.Variable(5), mm.Variable(40, init=1.0)
    large = mm.least_squares(other - 1e6) + mm.least_squares(other) + mm.least_squares(OPAQUE @ vanishing)
    result = mm.Problem(small + large).solve()
    assert result.converged
    np.testing.assert_allclose(result[x], mm.Problem(small).solve(tol=1e-10)[x], atol=1e-3)


@pytest.mark.parametrize(("dtype", "top"), [(np.float64, 1e6), (np.float32, 3e2)])
def test_a_stiff_entry_does_not_hide_the_rest_of_its_group(dtype, top):
    scales, w = np.geomspace(1, top, 6), mm.Variable(6, dtype=dtype)
    matrix = A[:, :6] * scales
    problem = mm.Problem(mm.least_squares(matrix @ w - A[:, :6].sum(axis=1) - 0.3 * Y) + mm.l21(w, 0))
    result = problem.solve(max_iter=1000)
    assert not result.converged or result.value <= problem.value({w: 1 / scales})


@pytest.mark.parametrize("options", [{}, {"scheme": "3mg"}, {"preconditioner": "none"}])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, None), (np.float32, 0), (np.float64, 0)])
def test_rounding_does_not_drive_x_along_a_null_space(dtype, tol, options):
    matrix, w = A[:, :5] @ A[:5], mm.Variable(40, dtype=dtype)
    result = mm.Problem(mm.least_squares(matrix @ w - Y)).solve(tol=tol, max_iter=200, **options)
    least = np.linalg.lstsq(matrix, Y, rcond=1e-10)[0]
    assert np.linalg.norm(result[w]) < 10 * np.linalg.norm(least)
    assert result.value == pytest.approx(np.sum((matrix @ least - Y) ** 2) / 2, rel=1e-5)


def test_data_too_faint_for_the_precision_is_refused():
    w = mm.Variable(40, dtype=np.float32)
    with pytest.raises(mm.ModelError, match="underflow"):
        mm.Problem(mm.least_squares(A @ w - 1e-25 * Y) + mm.nonnegative(w)).solve()


@pytest.mark.parametrize("seed", range(4))
def test_an_exact_fit_on_a_zero_column_converges(seed):
    matrix, w = np.random.default_rng(seed).standard_normal((9, 6)), mm.Variable(6, dtype=np.float32)
    matrix[:, 0] = 0
    result = mm.Problem(mm.least_squares(matrix @ w) + mm.simplex(w)).solve()
    assert result.converged
    np.testing.assert_allclose(result[w], np.eye(6)[0], atol=1e-5)


def test_a_penalty_takes_expressions_in_parameters():
    radius = mm.Parameter(0.5)
    problem = mm.Problem(mm.least_squares(x - Y[:40], weights=radius * np.ones(40)) + mm.box(x, -radius, 2 * radius))
    for radius.value in (0.5, 0.1):
        np.testing.assert_allclose(problem.solve()[x], np.clip(Y[:40], -radius.value, 2 * radius.value), atol=1e-6)


@pytest.mark.parametrize(("dtype", "outlier"), [(np.float32, 1e6), (np.float32, 1e9), (np.float64, 1e20)])
def test_a_gross_outlier_does_not_stop_a_robust_fit(dtype, outlier):
    w = mm.Variable(12, dtype=dtype)
    mild, gross = (
        mm.Problem(mm.huber(A[:15, :12] @ w - np.r_[wild, Y[1:15]], 0.1) + 0.1 * mm.least_squares(w)).solve()
        for wild in (100, outlier)
    )
    assert gross.converged
    np.testing.assert_allclose(gross[w], mild[w], atol=1e-3)


def test_a_faint_prior_is_not_mistaken_for_none():
    wide = Counted(pylops.MatrixMult(A[:10]))
    problem = mm.Problem(mm.least_squares(wide @ x - Y[:10]) + 1e-12 * mm.l1(x))
    assert not problem.solve(max_iter=100, scheme="vmfb").converged


@pytest.mark.parametrize(
    ("wanted", "terminal", "delay", "shown"),
    [
        (True, False, 99, True),
        (False, True, 0, False),
        (None, True, 0, True),
        (None, True, 99, False),
        (None, False, 0, False),
    ],
)
def test_the_bar_appears_on_long_watched_runs(wanted, terminal, delay, shown, capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    PROBLEM.solve(progress=wanted)
    assert ("stationarity" in capsys.readouterr().err) == shown


def test_the_plot_shows_the_history():
    result = PROBLEM.solve()
    figure = result.plot()
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), result.history.value)
    matplotlib.pyplot.close(figure)


@pytest.mark.parametrize(
    "settings",
    [{"tol": -1}, {"tol": np.nan}, {"max_iter": 1.5}, {"init": np.zeros(40)}, {"init": {x: np.zeros(3)}}, {"seed": -1}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(mm.ModelError):
        PROBLEM.solve(**settings)
