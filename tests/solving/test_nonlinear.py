"""Nonlinear models against SciPy's solvers."""

import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.sparse

import mmops as mm

RNG = np.random.default_rng(0)
T = np.linspace(0, 4, 40)
DECAY = 3 * np.exp(-0.7 * T) + 0.5 + 0.05 * RNG.standard_normal(40)
A = RNG.random((150, 80)) / 30
TRUTH = np.repeat([0.2, 1.5, 0.0, 0.8], 20)
Y = np.tanh(A @ TRUTH) + 0.005 * RNG.standard_normal(150)


def solved(objective, **options):
    result = mm.Problem(objective).solve(**options)
    assert result.converged
    assert (np.diff(result.history.value) <= 1e-12 * np.abs(result.history.value[1:])).all()
    return result


def nonconvex(objective, **options):
    result = solved(objective, **options)
    assert not result.plan.convex
    assert not result.certified
    assert "global" not in str(result.plan)
    return result


def decay(b):
    return b[0] * np.exp(-b[1] * T) + b[2]


@pytest.mark.parametrize("start", [None, [1, 1, 1], [100, 10, -5], [1e-3, 1e-3, 0]])
def test_a_curve_fit_gets_full_accuracy(start):
    b = mm.Variable(3, init=start)
    wanted = scipy.optimize.least_squares(lambda b: decay(b) - DECAY, [3, 1, 0], xtol=1e-15, ftol=1e-15).x
    np.testing.assert_allclose(nonconvex(mm.least_squares(decay(b) - DECAY))[b], wanted, rtol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        lambda f: mm.huber(f - DECAY, 0.03),
        lambda f: mm.cauchy(f - DECAY, 0.1),
        lambda f: mm.poisson(10 * f, np.round(10 * DECAY)),
        lambda f: mm.l1(f - DECAY),
        lambda f: mm.quadratic(f - DECAY, np.eye(40) + 0.4 * np.eye(40, k=1) + 0.4 * np.eye(40, k=-1)),
    ],
)
@pytest.mark.parametrize("upper", [np.inf, 2.5])
def test_curve_fits_under_any_penalty_and_bounds(term, upper):
    b = mm.Variable(3, init=[1, 2, 1])
    objective = term(decay(b)) + mm.box(b, 0, upper)
    result, problem = nonconvex(objective), mm.Problem(objective)
    polished = scipy.optimize.minimize(
        lambda x: problem.value({b: x}),
        result[b],
        method="Nelder-Mead",
        bounds=[(0, upper)] * 3,
        options={"maxfev": 60},
    )
    assert result.value <= polished.fun * (1 + 1e-8)


@pytest.mark.parametrize(
    "prior",
    [
        lambda x: 1e-3 * mm.least_squares(x),
        lambda x: 1e-3 * mm.least_squares(x) + mm.nonnegative(x),
        lambda x: 1e-3 * mm.least_squares(x) + 1e-3 * mm.l1(x),
        lambda x: 1e-3 * mm.total_variation(x),
        lambda x: 1e-3 * mm.total_variation(x) + mm.box(x, 0, 1),
        lambda x: 1e-3 * mm.least_squares(x) + mm.box(np.ones((1, 80)) @ x, None, 45),
        lambda x: 1e-3 * mm.least_squares(x) + mm.simplex(x / 45),
    ],
)
@pytest.mark.parametrize("options", [{}, {"preconditioner": "diagonal"}], ids=["default", "first order"])
def test_the_answer_minimises_its_own_linearisation(prior, options):
    x = mm.Variable(80)
    result = nonconvex(mm.least_squares(mm.tanh(A @ x) - Y) + prior(x), **options)
    image = np.tanh(A @ result[x])
    tangent = mm.least_squares(((1 - image**2)[:, None] * A) @ (x - result[x]) + (image - Y))
    assert result.value <= mm.Problem(tangent + prior(x)).solve(gap=1e-8).value * (1 + 1e-4)


def test_a_nonsmooth_fit_by_first_order_steps(monkeypatch):
    x = mm.Variable(80)
    objective = mm.l1(mm.tanh(A @ x) - Y) + 0.1 * mm.least_squares(x)
    wanted = nonconvex(objective).value
    monkeypatch.setattr("mmops.tuning.SMALL_SOLVE_NS", 0.0)
    assert mm.Problem(objective).solve(max_iter=6).value == pytest.approx(wanted, rel=1e-3)


def test_each_pixel_is_fitted_alone():
    rng, times = np.random.default_rng(1), np.linspace(0.1, 2, 8)[:, None]
    y = rng.uniform(0.5, 50, 300) * np.exp(-times * rng.uniform(0.2, 4, 300)) + 0.01 * rng.standard_normal((8, 300))
    a, r = mm.Variable(300), mm.Variable(300, init=1.0)
    result = nonconvex(mm.least_squares(a * mm.exp(-times * r.broadcast_to(y.shape)) - y))
    assert "300 separate problems" in result.plan.blocks[0].description
    for k in range(0, 300, 30):
        fit = scipy.optimize.least_squares(lambda b, k=k: b[0] * np.exp(-times[:, 0] * b[1]) - y[:, k], [y[0, k], 1])
        np.testing.assert_allclose([result[a][k], result[r][k]], fit.x, rtol=1e-4)


def test_complex_maps_behind_a_transform():
    rng, times, n = np.random.default_rng(2), np.linspace(0.1, 2, 6)[:, None], 64
    truth = np.exp(1j * np.linspace(0, 2, n)), 1 + np.sin(np.arange(n) / 9) / 2
    F = pylops.Diagonal(1.0 * (rng.random((6, n)) < 0.7)) @ pylops.signalprocessing.FFT((6, n), axis=1, dtype=complex)
    a, r = mm.Variable(n, dtype=complex), mm.Variable(n, init=1.0)
    signal = a * mm.exp(-times * r.broadcast_to((6, n)))
    result = nonconvex(mm.least_squares(F @ signal - F @ (truth[0] * np.exp(-times * truth[1]))))
    np.testing.assert_allclose(result[r], truth[1], atol=1e-5)


@pytest.mark.parametrize("shape", [(2,), (2, 2500)])
def test_two_decays_that_start_alike_part(shape):
    times, rates = np.linspace(0, 3, 12).reshape(-1, *[1] * (len(shape) - 1)), mm.Variable(shape, init=1.0)
    y = np.exp(-0.3 * times) + np.exp(-3 * times) + np.zeros(shape[1:])
    fit = mm.least_squares(sum(mm.exp(-times * rates[k].broadcast_to(y.shape)) for k in range(2)) - y)
    prior = 1e-9 * mm.least_squares(rates[:, 1:] - rates[:, :-1]) if len(shape) > 1 else 0
    found = np.sort(nonconvex(fit + prior)[rates], axis=0)
    np.testing.assert_allclose(found.T, np.broadcast_to([0.3, 3], found.T.shape), rtol=1e-3)


def test_a_square_leaves_zero():
    x = mm.Variable(5)
    truth, B = np.arange(5.0), np.random.default_rng(3).standard_normal((60, 5))
    assert np.abs(nonconvex(mm.least_squares(mm.abs2(B @ x) - (B @ truth) ** 2))[x]) == pytest.approx(truth, abs=1e-6)


def test_a_singular_jacobian_at_the_minimum():
    x = mm.Variable(1, init=3.0)
    assert nonconvex(mm.least_squares(x * x + 1)).value == pytest.approx(0.5)


@pytest.mark.parametrize("size", [2, 100])
def test_domains_are_kept(size):
    x, wanted = mm.Variable(size), np.geomspace(1e-6, 10, size)
    mix = np.eye(size) + 1 / size
    np.testing.assert_allclose(nonconvex(mm.least_squares(mix @ (mm.log(x) - np.log(wanted))))[x], wanted, rtol=1e-5)
    found = nonconvex(mm.least_squares(mix @ (mm.sqrt(x) - np.sqrt(wanted))) + mm.nonnegative(x))[x]
    np.testing.assert_allclose(found, wanted, rtol=1e-4)


@pytest.mark.parametrize("prior", [lambda x: mm.least_squares(x), lambda x: 5 * mm.l1(x)])
def test_log_link_regression_is_convex(prior):
    X = np.random.default_rng(4).standard_normal((200, 6))
    counts, x = np.random.default_rng(5).poisson(np.exp(X @ np.arange(6) / 3)), mm.Variable(6)
    fit = mm.poisson(mm.exp(X @ x), counts)
    result = solved(fit + prior(x))
    assert result.plan.convex
    assert "majorant" not in result.message
    mean = np.exp(X @ result[x])
    np.testing.assert_allclose(result.dual(fit), 1 - counts / mean, atol=1e-10)
    np.testing.assert_allclose(X.T @ (mean - counts) + result.dual(prior(x)), 0, atol=1e-2)


@pytest.mark.parametrize("background", [0, 20])
@pytest.mark.parametrize("compiled", [False, True])
def test_transmission_has_a_true_majorant(background, compiled):
    counts, x = np.random.default_rng(6).poisson(500 * np.exp(-A @ TRUTH) + background), mm.Variable(80)
    objective = mm.poisson(500 * mm.exp(-(A @ x)) + background, counts) + mm.least_squares(x) + mm.nonnegative(x)
    result = solved(objective, compiled=compiled)
    assert result.plan.convex == (not background)
    assert ("each penalty lies below its majorant", "proven") in result.plan.assumptions
    plain = mm.Problem(objective).solve(accelerate=False, max_iter=30)
    assert "rose above" not in plain.message

    def value(x):
        mean = 500 * np.exp(-A @ x) + background
        return scipy.special.kl_div(counts, mean).sum() + x @ x / 2, x - A.T @ (
            (1 - counts / mean) * (mean - background)
        )

    wanted = scipy.optimize.minimize(value, np.zeros(80), jac=True, bounds=[(0, None)] * 80, tol=1e-13).fun
    assert result.value == pytest.approx(wanted, rel=1e-6)


def test_convexity_is_claimed_only_on_a_range_that_proves_it():
    x = mm.Variable(3)
    fit = mm.least_squares(mm.exp(x) - 2)
    assert not mm.Problem(fit).plan().convex
    assert not mm.Problem(fit + mm.box(x, -0.1, 5)).plan().convex
    assert mm.Problem(fit + mm.box(x, 0.1, 5)).plan().convex  # φ″ = 2 eˣ (eˣ − 1)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix, pylops.MatrixMult])
@pytest.mark.parametrize("failure", ["raise", "nan"])
def test_a_simulator_is_called_once_for_each_point(kind, failure):
    points = []

    def simulate(x):
        points.append(x.tobytes())
        if (t := A @ x).min() <= 0 and failure == "raise":
            raise RuntimeError("no solution")
        return np.log(t), kind(A / t[:, None])

    x, data = mm.Variable(80, init=30.0), np.log(A @ TRUTH)
    result = nonconvex(mm.least_squares(mm.Nonlinear(simulate, 150)(x) - data) + 1e-3 * mm.least_squares(x))
    assert len(set(points)) == len(points)
    wanted = scipy.optimize.least_squares(lambda x: np.r_[np.log(A @ x) - data, 1e-3**0.5 * x], TRUTH).cost
    assert result.value == pytest.approx(wanted, rel=1e-4)


def test_a_simulator_with_complex_values():
    def wave(p):
        value = p[0] * np.exp(1j * p[1] * T)
        return value, np.c_[value / p[0], 1j * T * value]

    p, F = mm.Variable(2, init=[1, 0.8]), mm.Nonlinear(wave, 40)
    result = nonconvex(mm.least_squares(F(p) - 2 * np.exp(1j * T)))
    np.testing.assert_allclose(result[F(p)], 2 * np.exp(1j * T), atol=1e-8)


def test_paths_noise_blocks_and_single_precision():
    x, weight = mm.Variable(80), mm.Parameter(1e-3)
    fit = mm.least_squares(mm.tanh(A @ x) - Y)
    problem = mm.Problem(fit + weight * mm.least_squares(x))
    wanted = problem.solve().value
    assert problem.path(weight, [1e-1, 1e-2, 1e-3])[-1].value == pytest.approx(wanted)
    assert problem.solve(blocks=[x[:40], x[40:]]).value == pytest.approx(wanted, rel=1e-4)
    early = mm.Problem(fit).solve(noise=0.005)
    assert early.status == "stopped"
    assert 0.004 < np.std(early[mm.tanh(A @ x)] - Y) < 0.006
    for size, model in (
        (80, lambda z: mm.least_squares(mm.tanh(A @ z) - Y) + 1e-3 * mm.least_squares(z)),
        (3, lambda z: mm.least_squares(decay(z) - DECAY)),
    ):
        single, double = (mm.Problem(model(mm.Variable(size, dtype=d))).solve() for d in (np.float32, float))
        assert single.converged
        assert single.value == pytest.approx(double.value, rel=1e-4)
