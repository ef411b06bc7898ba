"""Reports on runs whose behaviour is known."""

import numpy as np
import pylops
import pytest

import mmops as mm
from mmops.solving.regimes import regime_of
from mmops.solving.result import History

PLAIN = {"subspace": "gradient", "preconditioner": "none", "accelerate": False}


def test_steepest_descent_is_linear_at_kantorovichs_factor():
    x = mm.Variable(2)
    problem = mm.Problem(mm.least_squares([1, 10] * x - [10, 1]) + mm.least_squares(x[0] - x[0] + 1))
    result = problem.solve(tol=1e-3, **PLAIN)
    report = result.report(tol=1e-6)
    assert (report.regime, report.kl_exponent) == ("linear", None)
    assert report.factor == pytest.approx((99 / 101) ** 2, rel=1e-6)
    further = problem.solve(tol=1e-6, **PLAIN).iterations - result.iterations
    assert report.iterations_needed == pytest.approx(further, rel=0.2)
    assert result.report(tol=0.1).iterations_needed == 0
    assert "estimate" in str(report)


def test_a_flat_minimum_gives_a_power_law():
    # Near zero this is t⁴/8, whose exponent is 3/4, under a majorant whose curvature stays at 1.
    @mm.register("flat_bottom")
    class FlatBottom(mm.SmoothPenalty):
        def value(self, t):
            return ((np.hypot(t, 1) - 1) ** 2).sum() / 2

        def gradient(self, t):
            return t - t / np.hypot(t, 1)

        def curvature(self, t):
            return np.ones_like(t)

    problem = mm.Problem(FlatBottom()(mm.Variable(1, init=1.0)))
    result = problem.solve(tol=0, max_iter=400, **PLAIN)
    report = result.report()
    assert (report.regime, report.factor) == ("power law", None)
    assert report.kl_exponent == pytest.approx(0.75, abs=0.01)
    later = problem.solve(tol=0, max_iter=800, **PLAIN).history.stationarity[-1]
    assert result.report(later).iterations_needed == pytest.approx(400, rel=0.2)


def test_finite_and_undetermined():
    x = mm.Variable(3)
    assert mm.Problem(mm.least_squares(x - [3, 0, -2]) + mm.l1(x)).solve().report().regime == "finite"
    for budget in (0, 2):
        report = mm.Problem(mm.least_squares([1, 3, 9] * x - 1)).solve(max_iter=budget, **PLAIN).report()
        assert (report.regime, report.iterations_needed, report.tol) == ("undetermined", None, 1e-6)


def test_rounding_at_the_end_of_a_run_is_left_out():
    gaps = 0.5 ** np.arange(200) + 1e-16 * np.random.default_rng(0).standard_normal(200)
    regime = regime_of(History(1 + gaps, np.maximum(0.7 ** np.arange(200) - 1e-13, 0), np.zeros(200)), False)
    assert (regime.kind, regime.rate) == ("linear", pytest.approx(0.5, rel=0.01))


def test_values_times_and_back_offs():
    first, second = np.random.default_rng(0).standard_normal((2, 40))
    x = mm.Variable(40, name="x")
    edges = pylops.FirstDerivative(40, kind="forward") @ x
    objective = mm.least_squares(x - first) + mm.least_squares(x - second) + mm.hyperbolic(edges, 0.01) + 2
    result = mm.Problem(objective).solve(callback=lambda state: None)
    report, penalty = result.report(), "hyperbolic(FirstDerivative @ x, delta=0.01)"
    expected = [*(np.sum((result[x] - data) ** 2) / 2 for data in (first, second))]
    expected += [np.sum(np.hypot(result[edges], 0.01) - 0.01), 2]
    assert list(report.values.values()) == pytest.approx(expected)
    assert report.shares[penalty] == pytest.approx(expected[2] / result.value)
    for key in ((penalty, "operator"), (penalty, "penalty"), ("", "planning"), ("", "callback"), ("", "solver")):
        assert report.seconds[key] > 0
    assert sum(report.seconds.values()) >= result.history.time[-1]
    backed, tried = report.back_offs["Newton trial"]
    assert 0 <= backed < tried <= result.iterations


def test_nonsmooth_terms_have_their_values():
    x, z = mm.Variable(2, name="x"), mm.Variable(1, name="z")
    objective = mm.least_squares(x - [3, -2]) + mm.l1(x) + mm.least_squares(z - 7) + 2 * mm.l1(z)
    values = mm.Problem(objective).solve().report().values
    assert (values["l1(x)"], values["2 * l1(z)"]) == pytest.approx((3, 10))


def test_names_are_escaped():
    report = mm.Problem(mm.least_squares(mm.Variable(2, name="<i>\x1b") - 1)).solve().report()
    assert "&lt;i&gt;" in report._repr_html_()
    assert "<i>" not in report._repr_html_()
    assert "\x1b" not in str(report)
