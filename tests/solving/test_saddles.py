"""A run that its start holds at a saddle or a maximum leaves it before it is called converged."""

import numpy as np
import pylops
import pytest
import sympy

import mmops as mm
from mmops.solving import interventions
from tests.support import Counted, assert_descends

SINGULAR_VALUES = np.array([100, 10, 1, 0.1])


@mm.register("cosine_of_each_entry")
class Cosine(mm.SmoothPenalty):
    def formula(self, t):
        return sympy.cos(t)


def low_rank(rows=20, columns=15):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((n, 4)))[0] for n in (rows, columns))
    return left * SINGULAR_VALUES @ right.T


def factors(Y, init, rank=3):
    return [mm.Variable(shape, init=init, dtype=Y.dtype) for shape in ((len(Y), rank), (rank, Y.shape[1]))]


def escapes(result):
    return result.report().back_offs.get("step off a saddle", (0, 0))[1]


@pytest.mark.parametrize("init", [0, 1])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
def test_zero_and_equal_columns_reach_the_truncated_svd(init, scale, dtype):
    Y = (scale * low_rank()).astype(dtype)
    U, V = factors(Y, init * scale**0.5)
    result = mm.Problem(mm.least_squares(U @ V - Y)).solve()
    assert result.converged
    assert result.value == pytest.approx((scale * SINGULAR_VALUES[3]) ** 2 / 2, rel=1e-2)
    assert_descends(result, 1e-3 if dtype is np.float32 else 1e-10)


@pytest.mark.parametrize("init", [0, 1])
def test_factors_on_their_bounds_and_under_a_nonsmooth_fit(init):
    rng = np.random.default_rng(0)
    Y = rng.random((12, 2)) @ rng.random((2, 9))
    U, V = factors(Y, init, 2)
    for objective in (mm.least_squares(U @ V - Y) + mm.nonnegative(U) + mm.nonnegative(V), mm.l1(U @ V - Y)):
        result = mm.Problem(objective).solve(max_iter=300)
        assert np.abs(result[U @ V] - Y).max() < 1e-3
        assert_descends(result, 1e-9)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_any_number_of_factors_leaves_zero(count):
    y, parts = np.array([1.5, -2.0, 0.5]), [mm.Variable(3, init=0) for _ in range(count)]
    product = parts[0]
    for part in parts[1:]:
        product = product * part
    np.testing.assert_allclose(mm.Problem(mm.least_squares(product - y)).solve()[product], y, atol=1e-5)


def test_a_maximum_is_left_and_so_is_a_saddle_on_the_surface_of_a_ball():
    x = mm.Variable(4)
    assert mm.Problem(Cosine()(x)).solve().value == pytest.approx(-4)
    # On a sphere this small the sum is least with the length spread evenly, and one axis is critical.
    on_axis = mm.Problem(Cosine()(x) + mm.l2_ball(x, 1.0)).solve(init={x: [1, 0, 0, 0]}, tol=1e-8)
    assert on_axis.value == pytest.approx(4 * np.cos(0.5), rel=1e-6)


def test_phase_retrieval_leaves_a_given_zero_along_the_one_direction_that_total_variation_allows():
    rng, x = np.random.default_rng(0), mm.Variable(20, init=0)
    A, truth = rng.standard_normal((160, 20, 2)) @ [1, 1j], 1 + (np.arange(20) > 8)
    result = mm.Problem(mm.modulus_fit(A @ x, abs(A @ truth), 1e-3) + 0.1 * mm.total_variation(x)).solve()
    np.testing.assert_allclose(abs(result[x]), truth, atol=0.01)


def test_a_true_minimum_at_zero_is_kept():
    u, v = mm.Variable(3, init=0), mm.Variable(3, init=0)
    result = mm.Problem(mm.least_squares(u * v - 1) + 1.01 * (mm.least_squares(u) + mm.least_squares(v))).solve()
    assert result.converged and result.iterations == 0 and not result[u].any()


@mm.register("refuses_negative_entries")
class Fussy(mm.SmoothPenalty):
    def value(self, t):
        return float(np.sum(np.log1p(t)))

    def gradient(self, t):
        if (t < 0).any():
            raise ValueError("negative")
        return 1 / (1 + t)

    def curvature(self, t):
        return 0.0


def test_a_penalty_that_refuses_points_outside_the_constraints_still_converges():
    x = mm.Variable(2, init=1)
    result = mm.Problem(mm.least_squares(x - [-1, 2.5]) + Fussy()(x) + mm.nonnegative(x)).solve(accelerate=False)
    assert result.converged
    np.testing.assert_allclose(result[x], [0, max(np.roots([1, -1.5, -1.5]))], atol=1e-4)


def test_published_iterates_stay_as_they_are_up_to_the_saddle():
    Y = low_rank()
    U, V = factors(Y, 1)
    problem = mm.Problem(mm.least_squares(U @ V - Y))
    result = problem.solve(accelerate=False)
    # Alternating least squares on equal columns is the power method.
    v, values = np.ones(15), []
    for _ in range(3):
        u = Y @ v / (v @ v)
        v = u @ Y / (u @ u)
        values.append(np.sum((np.outer(u, v) - Y) ** 2) / 2)
    np.testing.assert_allclose(result.history.value[1:4], values, rtol=1e-8)
    assert escapes(result) and result.value == pytest.approx(0.005, rel=1e-3)


def test_the_seed_decides_the_way_out_and_a_budget_is_kept():
    U, V = factors(Y := low_rank(), 0)
    problem = mm.Problem(mm.least_squares(U @ V - Y))
    first, again, other = (problem.solve(seed=seed)[U] for seed in (1, 1, 2))
    assert (first == again).all() and not np.allclose(first, other)
    at_start = problem.solve(max_iter=0)
    assert at_start.status == "max_iter" and not at_start[U].any()
    assert problem.solve(max_time=0).status == "max_time"
    assert problem.solve(init=problem.solve()).iterations == 0


def test_the_test_costs_few_applications_and_a_convex_run_none(monkeypatch):
    rng, x, spent = np.random.default_rng(0), mm.Variable(50, init=0), []
    A, y = Counted(pylops.MatrixMult(rng.standard_normal((80, 50)))), rng.standard_normal(80)

    def counted(*arguments, test=interventions.lower_point):
        before, found = A.forwards, test(*arguments)
        spent.append(A.forwards - before)
        return found

    monkeypatch.setattr(interventions, "lower_point", counted)
    for penalty, most in ((mm.huber, 0), (mm.cauchy, 37)):
        result = mm.Problem(penalty(A @ x - y, 1.0)).solve()
        assert result.converged and not escapes(result)
        assert sum(spent) <= most and len(spent) == (most > 0)
