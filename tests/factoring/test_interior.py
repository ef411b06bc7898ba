"""Nonsmooth blocks that are solved by the interior-point method, against CVXPY and known answers."""

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.sparse

import mmops as mm
from benchmarks import scaling
from mmops.interior import solver
from mmops.interior.program import Interval, Program, Term
from mmops.schemes.newton.prox_newton import ProxNewton

RNG = np.random.default_rng(0)
A, Y, N = RNG.standard_normal((20, 12)), 3 * RNG.standard_normal(20), 12
B, W = RNG.standard_normal((6, 12)), RNG.random(12) * (np.arange(12) != 3)
D = np.diff(np.eye(N), axis=0)


def minimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


# Each gives the same term for mmops and for CVXPY, whose constraints come as a list.
TERMS = {
    "l1": lambda x, z: (mm.l1(x - 0.1, weights=W), W @ cp.abs(z - 0.1)),
    "square": lambda x, z: (mm.power(B @ x, 2), cp.sum_squares(B @ z)),
    "groups": lambda x, z: (4 * mm.l21(x.reshape(3, 4), axis=0), 4 * cp.sum(cp.norm(z.reshape((3, 4), "C"), axis=0))),
    "box": lambda x, z: (mm.box(2 * x + 1, 0.5, 1.5), [z >= -0.25, z <= 0.25]),
    "fixed entries": lambda x, z: (mm.box(x[:4], 1, 1), [z[:4] == 1]),
    "rows": lambda x, z: (mm.box(B @ x, [-np.inf, 0, 1] * 2, 1), [B @ z <= 1, B[1::3] @ z >= 0, B[2::3] @ z >= 1]),
    "ball": lambda x, z: (mm.l2_ball(B @ x - 1, 0.5), [cp.norm(B @ z - 1) <= 0.5]),
    "scaled ball": lambda x, z: (mm.l2_ball((W + 1) * x - 1, 1), [cp.norm(cp.multiply(W + 1, z) - 1) <= 1]),
    "l1 balls": lambda x, z: (mm.l1_ball(x, 1) + mm.l1_ball(B @ x, 0.5), [cp.norm1(z) <= 1, cp.norm1(B @ z) <= 0.5]),
    "simplices": lambda x, z: (
        mm.simplex(x.reshape(3, 4), axis=1) + mm.box(x, 0, 0.4),
        [z >= 0, z <= 0.4, cp.sum(z.reshape((3, 4), "C"), axis=1) == 1],
    ),
    "rotated": lambda x, z: (3 * mm.l1(np.linalg.qr(A[:12])[0] @ x - 1), 3 * cp.norm1(np.linalg.qr(A[:12])[0] @ z - 1)),
    "huber": lambda x, z: (
        mm.huber(x - 1, W + 0.01, weights=W),
        sum(w * cp.huber(z[j] - 1, w + 0.01) / 2 for j, w in enumerate(W)),
    ),
    "soft box": lambda x, z: (
        9 * mm.distance_to_box(B @ x, 1, 2),
        4.5 * cp.sum_squares(cp.pos(cp.abs(B @ z - 1.5) - 0.5)),
    ),
    "hyperbolic groups": lambda x, z: (
        mm.hyperbolic(x.reshape(3, 4), 0.1, axis=0),
        cp.sum(cp.norm(cp.vstack([z.reshape((3, 4), "C"), np.full((1, 4), 0.1)]), axis=0) - 0.1),
    ),
    "form": lambda x, z: (mm.quadratic(x - 1, B.T @ B, W), cp.sum_squares(B @ (z - 1)) / 2 - W @ (z - 1)),
    "logistic": lambda x, z: (mm.logistic(B @ x, 1), cp.sum(cp.logistic(-B @ z))),
}


@pytest.mark.parametrize("name", TERMS)
def test_each_term_beside_a_robust_fit(name):
    x, z = mm.Variable(N), cp.Variable(N)
    ours, theirs = TERMS[name](x, z)
    fit = cp.norm1(A @ z - Y)
    expected = minimum(fit, theirs) if isinstance(theirs, list) else minimum(fit + theirs)
    result = mm.Problem(mm.l1(A @ x - Y) + ours).solve()
    assert result.converged and result.plan.blocks[0].update == "newton"
    assert "interior-point solve" not in result._checks
    assert result.value == pytest.approx(expected, 2e-7)


def test_complex_and_real_variables_in_one_block():
    x, b, z, c = mm.Variable(N, dtype=complex), mm.Variable(1), cp.Variable(N, complex=True), cp.Variable()
    C, y = A + 1j * A[::-1], Y - 2j * Y[::-1]
    result = mm.Problem(
        mm.l1(C @ x + b.broadcast_to((20,)) - y) + 2 * mm.l1((1 + 1j) * x - 1j) + mm.nonnegative(b - 1)
    ).solve()
    assert result.converged and result.plan.blocks[0].update == "newton"
    expected = minimum(cp.norm1(C @ z + c - y) + 2 * cp.norm1((1 + 1j) * z - 1j), [c >= 1])
    assert result.value == pytest.approx(expected, 2e-7)


@pytest.mark.parametrize("seed", range(40))
def test_a_badly_scaled_random_model(seed):
    assert scaling.outcome(scaling.draw(seed)) == "right"


def test_zeros_and_bounds_are_exact():
    x, truth = mm.Variable(60), np.r_[1.0, -2, 3, np.zeros(57)]
    M = RNG.standard_normal((25, 60))
    result = mm.Problem(mm.l1(x) + mm.box(M @ x - M @ truth, 0, 0)).solve()
    np.testing.assert_array_equal(result[x] != 0, truth != 0)
    result = mm.Problem(mm.l1(A @ (x := mm.Variable(N)) - Y) + mm.l1_ball(x, 0.4) + mm.box(x, -0.1, 0.1)).solve()
    near = np.isclose(np.abs(result[x])[:, None], [0, 0.1], atol=1e-6)
    assert near.sum() >= 8 and set(np.abs(result[x][near.any(1)])) == {0, 0.1}


def test_the_bound_and_the_duals_are_a_certificate(monkeypatch):
    steps, start = [], ProxNewton.start
    monkeypatch.setattr(ProxNewton, "start", lambda step: (steps.append(step), start(step)))
    x, z = mm.Variable(N), cp.Variable(N)
    expected = minimum(cp.sum_squares(A @ z - Y) / 2 + 2 * cp.norm1(D @ z), [B @ z >= 0])
    problem = mm.Problem(mm.least_squares(A @ x - Y) + 2 * mm.l1(D @ x) + mm.nonnegative(B @ x))
    early = problem.solve(max_iter=0, tol=0)
    assert steps[0].bound() == pytest.approx(early.value - expected, 1e-6)
    result = problem.solve()
    variation, signs = steps[1].duals()
    assert 0 <= steps[1].bound() < 1e-8 * result.value and np.abs(variation).max() <= 2 and signs.max() <= 0
    np.testing.assert_allclose(A.T @ (A @ result[x] - Y) + D.T @ variation + B.T @ signs, 0, atol=1e-9)


def degenerate_program(seed):
    """A sparse program with a known minimum: free and fixed variables, repeated equalities and unbounded faces."""
    rng = np.random.default_rng(seed)
    m, n = 40, int(rng.choice([30, 60, 150]))
    M = rng.choice([-1, 1], (m, n)) * 10 ** rng.uniform(-2, 2, (m, n)) * (rng.random((m, n)) < 4 / m)
    M = np.vstack([M, M[:8] + 2 * M[8:16], -M[:3]])
    x = 10 ** rng.uniform(-1, 3, n) * (rng.random(n) < 0.4)
    lower = np.where(rng.random(n) < 0.2, -1e20, 0.0)
    upper = np.where(rng.random(n) < 0.3, x + rng.choice([0, 1, 1e6], n), np.inf)
    equal = rng.random(len(M)) < 0.6
    slack = rng.random(len(M)) * (rng.random(len(M)) < 0.5) * ~equal
    y = rng.standard_normal(len(M)) * (rng.random(len(M)) < 0.8)
    y = np.where(equal, y, np.abs(y) * (slack == 0))
    F = rng.standard_normal((n // 4, n)) * (rng.random((n // 4, n)) < 3 / n) * (seed % 2)
    c = rng.random(n) * (x == lower) * (rng.random(n) < 0.6) - M.T @ y - F.T @ F @ x
    rows, units, v = 10 ** rng.uniform(-3, 3, len(M)), 10 ** rng.uniform(-3, 3, n), mm.Variable(n)
    b, F = rows * (M @ x + slack), F * units
    objective = mm.quadratic(v, scipy.sparse.csr_array(F.T @ F), -c * units) + mm.box(v, lower / units, upper / units)
    objective += mm.box(scipy.sparse.csr_array(rows[:, None] * M * units) @ v, np.where(equal, b, -np.inf), b)
    return objective, c @ x + np.sum((F @ (x / units)) ** 2) / 2


@pytest.mark.parametrize("seed", range(16))
def test_a_degenerate_linear_or_quadratic_program(seed):
    objective, expected = degenerate_program(seed)
    result = mm.Problem(objective).solve()
    assert result.converged and result.value == pytest.approx(expected, 1e-6)


def test_the_klee_minty_cube():
    powers, x = np.arange(20), mm.Variable(20)
    M = np.tril(2.0 * 2.0 ** np.subtract.outer(powers, powers), -1) + np.eye(20)
    cost = mm.quadratic(x, np.zeros((20, 20)), 2.0 ** powers[::-1])
    result = mm.Problem(cost + mm.nonnegative(x) + mm.box(M @ x, None, 5.0 ** (powers + 1))).solve()
    assert result.converged and result.value == pytest.approx(-(5.0**20), 1e-9)


def test_the_convex_curve_nearest_to_a_concave_one_is_a_line():
    t, x = np.linspace(0, 1, 3000), mm.Variable(3000)
    result = mm.Problem(mm.least_squares(x - np.sqrt(t)) + mm.nonnegative(x[2:] - 2 * x[1:-1] + x[:-2])).solve()
    np.testing.assert_allclose(result[x], np.polyval(np.polyfit(t, np.sqrt(t), 1), t), atol=1e-7)


def test_a_median_curve_of_a_given_shape():
    y, x, z = RNG.standard_normal(800).cumsum() + np.arange(800) / 9, mm.Variable(800), cp.Variable(800)
    shape = mm.nonnegative(x[1:] - x[:-1]) + mm.nonnegative(2 * x[1:-1] - x[2:] - x[:-2])
    result = mm.Problem(mm.l1(x - y) + shape).solve()
    assert result.converged and result.certified
    assert result.value == pytest.approx(minimum(cp.norm1(z - y), [cp.diff(z) >= 0, cp.diff(z, 2) <= 0]), 1e-5)


def test_a_gross_outlier_leaves_a_median_regression_as_it_was():
    x = mm.Variable(4)
    mild, gross = (mm.Problem(mm.l1(A[:, :4] @ x - np.r_[wild, Y[1:]])).solve()[x] for wild in (1e3, 1e12))
    np.testing.assert_allclose(gross, mild, atol=1e-8)


@pytest.mark.parametrize("second", [lambda x: mm.box(B[:1] @ x, 2, None), lambda x: mm.l2_ball(B[:2] @ x - 3, 1)])
def test_an_empty_set_is_proven_so_and_names_its_terms(second):
    x = mm.Variable(N)
    with pytest.raises(mm.ModelError, match="is empty") as caught:
        mm.Problem(mm.least_squares(x) + mm.box(B[:1] @ x, None, 1) + second(x) + mm.nonnegative(x[5] + 99)).solve()
    assert "upper=1" in str(caught.value) and "nonnegative" not in str(caught.value)


@pytest.mark.parametrize("seed", range(4))
def test_an_empty_set_is_proven_so_between_distant_bounds(seed):
    rng, x = np.random.default_rng(seed), mm.Variable(40)
    M = rng.standard_normal((12, 40)) * (rng.random((12, 40)) < 0.3)
    b, y = M @ rng.random(40), rng.random(12)
    rows = mm.nonnegative(M @ x - b) + mm.box((y @ M)[None] @ x, None, y @ b - 0.01)
    with pytest.raises(mm.ModelError, match="hyperplane"):
        mm.Problem(mm.linear(x, rng.random(40)) + mm.box(x, 0, 1e20) + rows).solve()


def test_a_set_that_only_single_precision_has_emptied_is_not_called_empty():
    x, row = mm.Variable(2, dtype=np.float32), np.ones((1, 2), np.float32)
    sides = mm.box(row @ x, 1 + 2.0**-23, None) + mm.box(2 * row @ x, None, 2)
    assert mm.Problem(mm.least_squares(x) + sides).solve().value == pytest.approx(0.25, 1e-4)


def test_a_program_whose_minimum_is_zero_at_the_origin():
    x = mm.Variable(N)
    cost = mm.quadratic(x, B.T @ B, -1 - np.arange(N))
    result = mm.Problem(cost + mm.box(x, 0, 3) + mm.box(B @ x, None, 1)).solve()
    assert result.converged and not result[x].any()


@pytest.mark.parametrize("p", [1.1, 1.5, 4])
@pytest.mark.parametrize("role", ["fit", "prior"])
def test_a_power_on_uncentred_columns_in_unequal_units(p, role):
    units, x, b, z, c = np.geomspace(1e-3, 1e3, N), mm.Variable(N), mm.Variable(()), cp.Variable(N), cp.Variable()
    misfit, judged = ((A + 1e4) * units) @ x + b - Y, A @ z + c - Y
    power = mm.power(misfit if role == "fit" else units * x, p)
    result = mm.Problem(power + mm.l1(units * x if role == "fit" else misfit)).solve(max_iter=300)
    first, second = (judged, z) if role == "fit" else (z, judged)
    assert result.converged and result.certified
    assert result.value == pytest.approx(minimum(cp.sum(cp.abs(first) ** p) + cp.norm1(second)), 1e-6)
    if role == "fit":
        t = ((A + 1e4) * units) @ result[x] + result[b] - Y
        assert result.dual(power) @ t == pytest.approx(p * np.sum(np.abs(t) ** p), 1e-4)


def test_summands_that_cancel_do_not_excuse_the_gap_of_a_high_power():
    x, b, z, c = mm.Variable(N), mm.Variable(()), cp.Variable(N), cp.Variable()
    result = mm.Problem(mm.power((A + 1e6) @ x + b - Y, 4) + mm.least_squares(x)).solve()
    assert result.value == pytest.approx(minimum(cp.sum((A @ z + c - Y) ** 4) + cp.sum_squares(z) / 2), 1e-6)


@pytest.mark.parametrize("max_iter", [1, 2, 100])
def test_proximal_newton_steps_are_certified(max_iter):
    x, z, labels = mm.Variable(N), cp.Variable(N), np.sign(Y)
    result = mm.Problem(mm.logistic(A @ x, labels) + mm.least_squares(x) + mm.l1(B @ x) / 9).solve(max_iter=max_iter)
    least = minimum(cp.sum(cp.logistic(cp.multiply(-labels, A @ z))) + cp.sum_squares(z) / 2 + cp.norm1(B @ z) / 9)
    assert result.certified and result.value - least - 1e-7 <= result.gap
    assert result.converged == (result.gap < 1e-6)


def test_a_thin_set_is_not_called_empty():
    M, x = np.array([[1, 1], [1, 1 + 1e-7]]), mm.Variable(2)
    result = mm.Problem(mm.least_squares(x) + mm.box(M @ x - M @ [2.0, 1], 0, 0)).solve()
    assert result.converged and result.value == pytest.approx(2.5, 1e-6)


def test_an_unbounded_program_is_called_so():
    x = mm.Variable(3)
    falling = mm.quadratic(x, np.diag([1.0, 0, 0]), [0, 1.0, 0])
    with pytest.raises(mm.SolveError, match="unbounded"):
        mm.Problem(falling + mm.nonnegative(np.array([[1.0, -1, 1], [0, 1, 1]]) @ x)).solve()


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("kind", ["variation", "rising", "falling"])
def test_a_chain_is_solved_directly(kind, compiled, monkeypatch):
    monkeypatch.setattr(solver, "follow_path", pytest.fail)
    y, weights, x = RNG.standard_normal(200).cumsum(), RNG.random(200) + 0.1, mm.Variable(200)
    fit, z, links = mm.least_squares(x - y, weights=weights), cp.Variable(200), RNG.random(200) * (np.arange(200) % 9)
    if kind == "variation":
        steps = pylops.FirstDerivative(200, kind="forward") @ x
        result = mm.Problem(fit + mm.l1(steps, weights=links)).solve(compiled=compiled)
        assert result.value == pytest.approx(
            minimum(weights @ (z - y) ** 2 / 2 + links[:-1] @ cp.abs(cp.diff(z))), 1e-7
        )
    else:
        steps = x[1:] - x[:-1] if kind == "rising" else 3 * (x[:-1] - x[1:])
        result = mm.Problem(fit + mm.nonnegative(steps)).solve(compiled=compiled)
        expected = scipy.optimize.isotonic_regression(y, weights=weights, increasing=kind == "rising").x
        np.testing.assert_allclose(result[x], expected, atol=1e-10)
    assert result.converged


def test_an_interrupted_solve_claims_nothing():
    program = Program([Term(Interval(-1.0, 1.0), A, -Y)], N)
    solution = solver.solve(program, lambda: True)
    assert solution.outcome in ("interrupted", "solved") and solution.iterations == 0
    assert solution.best.primal.value - solution.best.gap <= minimum(cp.norm1(A @ cp.Variable(N) - Y)) + 1e-7


def test_a_subclass_is_not_taken_for_its_parent():
    @mm.register("test_positive_part")
    class PositivePart(mm.registered()["l1"]):
        def value(self, x):
            return np.maximum(x, 0).sum()

        def prox(self, v, step):
            return v - np.clip(v, 0, step)

    x, z = mm.Variable(N), cp.Variable(N)
    result = mm.Problem(mm.least_squares(x - Y[:N]) + PositivePart()(B @ x)).solve()
    assert result.value == pytest.approx(minimum(cp.sum_squares(z - Y[:N]) / 2 + cp.sum(cp.pos(B @ z))), 1e-5)


def test_first_order_steps_take_over_from_a_solve_that_fails(monkeypatch):
    monkeypatch.setattr(solver, "MOST_INTERIOR_ITERATIONS", 0)
    monkeypatch.setattr("mmops.interior.polishing.MOST_FACES", 0)
    x, z = mm.Variable(N), cp.Variable(N)
    result = mm.Problem(mm.least_squares(A @ x - Y) + mm.l1(B @ x)).solve()
    assert result.converged and result._checks["interior-point solve"] == (1, 1)
    assert result.value == pytest.approx(minimum(cp.sum_squares(A @ z - Y) / 2 + cp.norm1(B @ z)), 1e-5)


@pytest.mark.parametrize("compiled", [False, None])
def test_a_small_correlated_lasso_finishes_in_numpy(compiled):
    M = np.exp(-(np.subtract.outer(np.arange(60.0), np.arange(0, 60, 1.5)) ** 2) / 60)
    x, z, y = mm.Variable(40), cp.Variable(40), M[:, [5, 20, 23]].sum(1) + 0.01 * RNG.standard_normal(60)
    result = mm.Problem(mm.least_squares(M @ x - y) + 1e-5 * mm.l1(x)).solve(compiled=compiled)
    assert result.converged and result.iterations < 1000 and np.count_nonzero(result[x]) < 25
    assert result.value <= minimum(cp.sum_squares(M @ z - y) / 2 + 1e-5 * cp.norm1(z)) * (1 + 1e-7)


def test_nam_solves_its_nonsmooth_block_exactly():
    gain, x, z = mm.Variable(20, init=np.ones(20)), mm.Variable(N), cp.Variable(N)
    objective = mm.least_squares(gain * (A @ x) - Y) + 20 * mm.least_squares(gain - 1) + mm.l1(x) + mm.l1(D @ x)
    options = {"scheme": "nam", "blocks": [gain, x], "updates": ["nested", "exact"], "accelerate": False}
    result = mm.Problem(objective).solve(tol=0, max_iter=3, **options)
    fit = cp.sum_squares(result[gain][:, None] * A @ z - Y) / 2 + 10 * np.sum((result[gain] - 1) ** 2)
    assert result.value == pytest.approx(minimum(fit + cp.norm1(z) + cp.norm1(D @ z)), 1e-7)
    assert (np.diff(result.history.value) < 0).all()


def test_a_nonconvex_fit_steps_in_its_whole_majorant():
    M, x = A[:, :3] * [1, 1e4, 1e-4] + [100, 0, 0], mm.Variable(3)
    y = M @ [1, 1e-4, 1e4] + np.r_[50, np.zeros(19)]
    result = mm.Problem(mm.cauchy(M @ x - y, 1.0) + mm.nonnegative((np.tri(3) * [1, 1e4, 1e-4]) @ x)).solve()
    assert result.converged and result.iterations < 40
    np.testing.assert_allclose(result[x], [1, 1e-4, 1e4], rtol=0.02)


def test_a_tighter_gap_is_honoured_on_cones():
    x = mm.Variable((8, 8))
    problem = mm.Problem(mm.least_squares(x - np.sin(np.arange(64.0) ** 2).reshape(8, 8)) + 0.2 * mm.total_variation(x))
    result = problem.solve(gap=1e-12)
    assert result.plan.blocks[0].update == "newton"
    assert result.converged and result.certified and result.gap <= 1e-12 * result.value
