"""Contraction factors against dense matrices written out by hand."""

import numpy as np
import pylops
import pytest
import scipy.linalg
from matplotlib.figure import Figure

import mmops as mm
from mmops.convergence import matrices
from mmops.convergence.landscape import Landscape
from mmops.modelling.normalising import normalise
from mmops.planning.start import starting_point

RANDOM = np.random.default_rng(0)
MATRIX, DATA = RANDOM.standard_normal((60, 30)), 3 * RANDOM.standard_normal(60)
DIFFERENCE = np.diff(np.eye(30), axis=0)
X = mm.Variable(30, init=RANDOM.standard_normal(30))
PROBLEM = mm.Problem(mm.least_squares(MATRIX @ X - DATA) + 8 * mm.hyperbolic(DIFFERENCE @ X, 0.3) + 5)


@mm.register("handwritten_hyperbola")
class Handwritten(mm.SmoothPenalty):
    def value(self, t):
        return np.hypot(t, 1).sum()

    def gradient(self, t):
        return t / np.hypot(t, 1)

    def curvature(self, t):
        return 1 / np.hypot(t, 1)


@pytest.fixture(scope="module")
def found():
    return mm.rates(PROBLEM, subspaces=["gradient", "memory", "iterate", "full"], iterations=40)


def test_the_first_step_by_hand(found):
    roots = np.hypot(DIFFERENCE @ X.init, 0.3)
    majorant, hessian = (MATRIX.T @ MATRIX + 8 * DIFFERENCE.T * w @ DIFFERENCE for w in (1 / roots, 0.09 / roots**3))
    g = MATRIX.T @ (MATRIX @ X.init - DATA) + 8 * DIFFERENCE.T @ (DIFFERENCE @ X.init / roots)
    kappa, sigma = scipy.linalg.eigvalsh(majorant, hessian), np.linalg.eigvalsh(hessian)
    newton = g @ np.linalg.solve(hessian, g)
    assert found["gradient"].factor[0] == pytest.approx(1 - (g @ g) ** 2 / (g @ majorant @ g) / newton)
    assert found["full"].factor[0] == pytest.approx(1 - g @ np.linalg.solve(majorant, g) / newton)
    assert found["full"].lower[0] == pytest.approx(1 - 1 / kappa[0], abs=1e-10)
    assert found["full"].upper[0] == pytest.approx(
        1 - 4 * sigma[0] * sigma[-1] / (sigma[0] + sigma[-1]) ** 2 / kappa[-1]
    )


@pytest.mark.parametrize("subspace", ["gradient", "memory", "iterate", "full"])
def test_bounds_and_the_solvers_own_iterates(found, subspace):
    run = found[subspace]
    assert (run.lower <= run.factor).all()
    assert (run.factor <= run.upper).all()
    assert (run.upper < 1).all()
    near = run.gap[:-1] < 1e-5 * run.gap[0]
    assert near.any()
    assert (run.observed[near] <= run.factor[near] + 0.01).all()
    plain = PROBLEM.solve(subspace=subspace, accelerate=False, tol=0, max_iter=8).history.value
    np.testing.assert_allclose(run.gap[:9], plain - PROBLEM.solve(tol=1e-9).value, atol=1e-9)


def dense_parts(x):
    """The prior's gradient, its majorant's weights and its Hessian's weights."""
    roots = np.hypot(DIFFERENCE @ x, 0.3)
    return 8 * DIFFERENCE.T @ (DIFFERENCE @ x / roots), 8 / roots, 0.72 / roots**3


def dense_step(R, r, x, last):
    """The paper's equations (5) and (8) to (10): the next iterate, θ, its bounds, and the greatest κ."""
    slope, *weights = dense_parts(x)
    g, (A, H) = R @ x - r + slope, (R + DIFFERENCE.T * w @ DIFFERENCE for w in weights)
    D = np.column_stack([v / np.linalg.norm(v) for v in (-g, x, last) if v.any()])
    C = D @ np.linalg.pinv(D.T @ A @ D) @ D.T
    kappa, sigma = scipy.linalg.eigvalsh(A, H), np.linalg.eigvalsh(H)
    upper = 1 - (1 - ((sigma[-1] - sigma[0]) / (sigma[-1] + sigma[0])) ** 2) / kappa[-1]
    return C @ (A @ x - g), 1 - g @ C @ g / (g @ np.linalg.solve(H, g)), 1 - 1 / kappa[0], upper, kappa[-1]


def dense_minimiser(R, r):
    x = np.zeros(30)
    for _ in range(400):
        x = np.linalg.solve(R + DIFFERENCE.T * dense_parts(x)[1] @ DIFFERENCE, r)
    return x


def test_the_worst_case_by_hand():
    run = mm.rates(PROBLEM, subspaces=["iterate"], iterations=12)["iterate"]
    R, r = MATRIX.T @ MATRIX, MATRIX.T @ DATA
    iterates, kappas = [X.init, X.init], []
    for _ in range(12):
        ahead, *_, kappa = dense_step(R, r, iterates[-1], iterates[-1] - iterates[-2])
        iterates.append(ahead)
        kappas.append(kappa)
    V = DIFFERENCE.T * np.max([dense_parts(x)[1] for x in iterates[:-1]], axis=0) @ DIFFERENCE
    low, high = np.linalg.eigvalsh(R)[0], np.linalg.eigvalsh(R + V)[-1]
    assert 1 - run.worst_case == pytest.approx((1 - ((high - low) / (high + low)) ** 2) / max(kappas))
    distances = np.linalg.norm(iterates[1:] - dense_minimiser(R, r), axis=1)
    assert (distances <= run.distance).all()
    np.testing.assert_allclose(run.distance**2 * low / 2, run.gap)


def test_the_worst_case_bounds_every_run_and_steepest_descent_attains_it(found):
    for run in found.values():
        assert run.upper.max() <= run.worst_case < 1
        assert (run.gap <= run.gap[0] * run.worst_case ** np.arange(run.gap.size)).all()
    run = mm.rates(mm.Problem(mm.least_squares([1, 3] * mm.Variable(2) - [3, 1])), iterations=8)["gradient"]
    np.testing.assert_allclose(run.observed, run.worst_case)


def test_the_online_rate_by_hand():
    random, prior = np.random.default_rng(1), 8 * mm.hyperbolic(DIFFERENCE @ X, 0.3)
    rows = 6 * random.standard_normal((1000, 30))
    data = rows @ np.sin(np.arange(30)) + random.standard_normal(1000)
    stream, x, last = mm.Stream(X, prior), X.init, np.zeros(30)
    for n in range(100, 1001, 100):
        R, r = rows[:n].T @ rows[:n] / n, rows[:n].T @ data[:n] / n
        ahead, *expected, _ = dense_step(R, r, x, last)
        np.testing.assert_allclose(stream.update(rows[n - 100 : n], data[n - 100 : n]), ahead, atol=1e-8)
        rate = stream.rate()
        before, after, least = (
            z @ R @ z / 2 - r @ z + 8 * np.hypot(DIFFERENCE @ z, 0.3).sum() for z in (x, ahead, dense_minimiser(R, r))
        )
        assert [rate.factor, rate.lower, rate.upper] == pytest.approx(expected, abs=1e-7)
        assert [rate.gap, rate.observed] == pytest.approx([after - least, (after - least) / (before - least)], 1e-6)
        assert rate.observed <= rate.upper and (n < 500 or rate.observed <= rate.factor)
        x, last = ahead, ahead - x


@pytest.mark.parametrize(("shape", "dtype"), [((2, 3), complex), ((320,), float)])
def test_with_no_prior_the_online_factor_is_the_observed_one(shape, dtype):
    x, random = mm.Variable(shape, dtype=dtype), np.random.default_rng(2)
    stream = mm.Stream(x, None, forgetting=0.9999)
    for _ in range(3):
        rows = random.standard_normal((3 * x.size, x.size * (1 + (dtype is complex)))).view(dtype)
        stream.update(rows, rows @ np.arange(x.size))
    rate = stream.rate()
    assert rate.observed == pytest.approx(rate.factor, abs=1e-7) and rate.lower <= rate.factor <= rate.upper


def test_online_refusals():
    weight = mm.Parameter(1.0)
    for prior, count, cause in [(None, 0, "update first"), (None, 5, "flat"), (mm.cauchy(X, 1.0), 60, "convex")]:
        stream = mm.Stream(X, prior)
        if count:
            stream.update(MATRIX[:count], DATA[:count])
        with pytest.raises(mm.ModelError, match=cause):
            stream.rate()
    stream = mm.Stream(X, weight * mm.least_squares(X))
    stream.update(MATRIX[:5], DATA[:5])
    assert stream.rate().factor < 1
    weight.value = 2.0
    with pytest.raises(mm.ModelError, match="update first"):
        stream.rate()


def test_larger_subspaces_contract_faster(found):
    runs = [found[name] for name in ("full", "memory", "gradient")]
    assert runs[0].factor[0] < runs[1].factor[0] == pytest.approx(runs[2].factor[0])
    assert runs[0].factor.mean() < runs[1].factor.mean() < runs[2].factor.mean()
    assert runs[0].gap[8] < runs[1].gap[8] < runs[2].gap[8]


def test_on_a_quadratic_the_factor_is_the_observed_one():
    gram = MATRIX.T @ MATRIX
    found = mm.rates(mm.Problem(mm.quadratic(X, gram, DATA[:30])), iterations=8)
    for run in found.values():
        np.testing.assert_allclose(run.observed, run.factor, atol=1e-8)
    assert found["full"].factor.size == 1


def test_matrix_free_agrees_with_dense(monkeypatch):
    x = mm.Variable((18, 18))
    edges = pylops.Gradient(x.shape, kind="forward") @ x
    data = np.random.default_rng(1).standard_normal(x.shape)
    problem = mm.Problem(mm.least_squares((1 + data**2 / 4) * x - data) + 0.5 * mm.hyperbolic(edges, 0.3, axis=0))
    with monkeypatch.context() as patch:
        patch.setattr(scipy.linalg, "eigvalsh", None)
        free = mm.rates(problem, iterations=3)
    monkeypatch.setattr(matrices, "LARGEST_DENSE", 400)
    for name, run in mm.rates(problem, iterations=3).items():
        np.testing.assert_allclose([free[name].factor, free[name].observed], [run.factor, run.observed], atol=1e-6)
        np.testing.assert_allclose([free[name].lower, free[name].upper], [run.lower, run.upper], atol=2e-3)


def test_the_hessian_is_the_gradients_derivative():
    u, z = mm.Variable((2, 3), init=DATA[:6]), mm.Variable(3, dtype=complex, init=DATA[6:9] + 1j * DATA[9:12])
    objective = (
        mm.hyperbolic(u, 0.5, axis=0, weights=[1, 2, 3]) + mm.huber(z - u[0], 2.0) + Handwritten()(u[1] - z.imag)
    )
    problem = mm.Problem(
        objective + mm.logistic(u[0], [1, -1, 1]) + mm.hyperbolic(u - z.broadcast_to((2, 3)), 1, axis=1)
    )
    landscape = Landscape(starting_point(normalise(problem.objective, problem._names, {}), {}, 0))
    hessian, start = landscape.hessian().dense, landscape.position()

    def gradient(position):
        landscape.move(position)
        return landscape.gradient()

    differences = [(gradient(start + step) - gradient(start - step)) / 2e-5 for step in 1e-5 * np.eye(12)]
    np.testing.assert_allclose(hessian, differences, atol=1e-7)


def test_refusals():
    fit, large = mm.least_squares(MATRIX @ X - DATA), mm.Variable(400)
    for objective, message in [
        (fit + mm.l1(X), "not smooth"),
        (fit + mm.cauchy(X, 1.0), "not known to be convex"),
        (mm.least_squares(X * mm.Variable(30) - 1), "product of unknowns"),
        (mm.least_squares(MATRIX[:20] @ X - 1), "flat"),
        (mm.huber(X - 1, 1.0), "flat"),
        (mm.least_squares(pylops.FirstDerivative(400, kind="forward") @ large - 1), "flat"),
        (mm.least_squares(mm.Variable(3, dtype=np.float32) - 1), "double precision"),
    ]:
        with pytest.raises(mm.ModelError, match=message):
            mm.rates(mm.Problem(objective))
    for keywords in ({"subspaces": ["newton"]}, {"iterations": 0}):
        with pytest.raises(mm.ModelError, match=next(iter(keywords))):
            mm.rates(PROBLEM, **keywords)


def test_plot(found):
    axes = found.plot(Figure().subplots(1, 5)).axes
    np.testing.assert_array_equal(axes[1].lines[1].get_ydata(), found["memory"].observed)
    assert [line.get_label() for line in axes[-1].lines] == list(found)
