"""Gradients through a solve, against central differences of whole solves."""

import pickle
import warnings

import numpy as np
import pylops
import pytest
import scipy.signal

import mmops as mm
from mmops import tuning
from mmops.sensitivity import curvatures, factors

pytestmark = pytest.mark.filterwarnings("error")
P = mm.Parameter


def regression(random, rows=14, columns=6, dtype=float):
    def draw(*shape):
        return random.standard_normal(shape) + (1j * random.standard_normal(shape) if dtype is complex else 0)

    x = mm.Variable(columns, dtype=dtype)
    return x, P(draw(rows, columns), name="A") @ x - P(draw(rows), name="y")


def smooth(random):
    x, residual = regression(random)
    fit = mm.huber(residual, P(0.7), weights=P(random.uniform(0.5, 2, 14)))
    return fit + P(0.5) * mm.hyperbolic(x.reshape(2, 3), P([0.3, 0.2, 0.5]), axis=0) + P(0.3) * mm.cauchy(x, P(0.2))


def shared(random):
    x, weight, gain = mm.Variable((3, 4)), P(0.8), P(random.uniform(1, 2, 4))
    fit = mm.least_squares(x * gain - weight * random.standard_normal((3, 4)) + gain[0], weights=gain) / weight
    return fit + weight * weight * mm.huber(x / gain - weight, 0.2 * weight) + (weight * 0.1) * mm.l1(x)


def lasso(random):
    x, residual = regression(random)
    return mm.least_squares(residual) + P(2.0) * mm.l1(x - P(0.05), weights=P(random.uniform(0.5, 1.5, 6)))


def fused(random):
    x, residual = regression(random)
    bounds = mm.box(x, P(np.r_[-np.inf, np.full(5, -0.1)]), P(0.15))
    return mm.least_squares(residual) + P(0.5) * mm.l1(x) + bounds + P(0.3) * mm.l1(x[:3])


def groups(random):
    x, residual = regression(random, dtype=complex)
    return mm.least_squares(residual) + P(5.0) * mm.l21(x.reshape(2, 3), axis=0, weights=P([1.0, 0.5, 4.0]))


def real_and_complex(random):
    z, residual = regression(random, dtype=complex)
    b = mm.Variable(14)
    return mm.huber(residual + b, P(1.0)) + P(0.7) * mm.least_squares(b) + P(1.5) * mm.l1(z) + mm.nonnegative(b)


def variation(random):
    x = mm.Variable((5, 6))
    blurred = mm.convolve(P(np.array([[0.1, 0.2, 0.0], [0.1, 1, 0.2], [0, 0.1, 0.1]])), x)
    return mm.least_squares(blurred - P(random.standard_normal((5, 6)))) + P(0.3) * mm.total_variation(x)


def trend(random):
    x = mm.Variable(60)
    data = P(np.abs(np.linspace(-2, 1, 60)) + 0.1 * random.standard_normal(60))
    return mm.least_squares(x - data) + P(1.0) * mm.l1(x[2:] - 2 * x[1:-1] + x[:-2])


def median(random):
    return mm.l1(regression(random)[1])


def constraints(random):
    x, residual = regression(random)
    rows = P(random.standard_normal((4, 6))) @ x
    return mm.least_squares(residual) + mm.box(rows, None, P(np.full(4, -0.1))) + mm.l2_ball(x - P(0.1), P(0.6))


def simplex(random):
    x, residual = regression(random)
    return mm.least_squares(residual) + mm.simplex(x.reshape(2, 3), axis=1)


def nuclear(random):
    x = mm.Variable((4, 3))
    fit = mm.least_squares(x - P(random.standard_normal((4, 3))), weights=random.uniform(0.5, 2, (4, 3)))
    return fit + P(1.2) * mm.nuclear(x)


def orthogonal(random):
    x, residual = regression(random, 20, 8)
    return mm.least_squares(residual) + P(2.0) * mm.l1(pylops.signalprocessing.DCT(8) @ x)


def concave(random):
    x, residual = regression(random, 30)
    return mm.least_squares(residual) + mm.mcp(x[:3], P(1.5), P(0.5)) + P(0.5) * mm.log_sum(x[3:], P(0.5))


def likelihoods(random):
    x = mm.Variable(4, init=np.ones(4))
    counts = mm.poisson(random.uniform(0.5, 1, (9, 4)) @ x + P(0.5), P(random.uniform(2, 9, 9))) + mm.nonnegative(x)
    return counts + mm.quadratic(x, P(0.5) * (np.eye(4) + 0.2), P(random.standard_normal(4)))


def product(random):
    u, v = mm.Variable((5, 2)), mm.Variable((2, 4))
    fit = mm.least_squares(u @ v - P(random.standard_normal((5, 4))))
    pulls = mm.least_squares(u - random.standard_normal((5, 2))) + mm.least_squares(v - 0.3)
    return fit + P(0.5) * pulls + P(0.1) * mm.l1(v)


def pooled(random):
    x, weight, data = mm.Variable(36), P(0.4), P(random.standard_normal(36))
    fits = sum(mm.huber(x[k] - data[k], 3.0) for k in range(36))
    return fits + sum(weight * mm.l1(x[k + 1] - x[k]) for k in range(35))


def decay(random):
    """The unknowns differ a millionfold in size, and the residual is so large that second derivatives count."""
    b, times = mm.Variable(2, init=[200, 4e-4]), P(np.linspace(1, 8, 12))
    data = P(240 * (1 - np.exp(-0.5 * times.value)) + 20 * random.standard_normal(12))
    return mm.least_squares(b[0] * (1 - mm.exp(-1000 * b[1] * times ** P(1.1))) - data)


def formulas(random):
    x, residual = regression(random)
    bent = mm.entrywise(lambda t, a: t + a * t**3, residual, P(0.1))
    counts = mm.poisson(mm.exp(P(random.standard_normal((9, 6)) / 3) @ x), P(random.uniform(1, 4, 9)))
    return mm.huber(bent, 1.0) + counts + mm.exp(P(0.5)) * mm.l1(x) + mm.least_squares(x * x - P(0.1))


def moduli(random):
    _, residual = regression(random, columns=3, dtype=complex)
    return mm.least_squares(residual) + P(0.05) * mm.least_squares(mm.abs2(residual) - P(random.uniform(0, 1, 14)))


def simulated(random):
    x, A = mm.Variable(4), random.standard_normal((9, 4))
    forward = mm.Nonlinear(lambda x: (np.sinh(A @ x), np.cosh(A @ x)[:, None] * A), (9,))
    return mm.least_squares(forward(P(1.2) * x + P(np.full(4, 0.1))) - P(random.standard_normal(9))) + P(0.3) * mm.l1(x)


def equality(random):
    x, ends = mm.Variable(6), P(random.standard_normal(3))
    return mm.l1(x - P(np.linspace(0, 1, 6))) + mm.box(random.standard_normal((3, 6)) @ x, ends, ends)


def counting(random):
    x, residual = regression(random, 30)
    return mm.least_squares(residual) + P(0.4) * mm.l0(x[:3]) + mm.at_most_k(x[3:], 2)


def coupled(random):
    x, root = mm.Variable(3), P(random.standard_normal((4, 3)))
    return mm.quadratic(x, root.T @ root, P(np.ones(3))) + P(1.0) * mm.soot(x, P(0.1), P(0.2), P(0.3))


def answer(problem, **keywords):
    with warnings.catch_warnings(action="ignore"):
        return problem.solve(**{"tol": 1e-12, "max_iter": 3000, **keywords})


def like(random, value):
    draw = random.standard_normal(np.shape(value))
    return draw + 1j * random.standard_normal(draw.shape) if np.iscomplexobj(value) else draw


def compare(problem, random, step=1e-4, rtol=5e-4):
    result = problem.solve()
    loss = {x: like(random, result[x]) for x in problem.variables}
    gradients = problem.sensitivity(result).gradient(loss)
    assert set(gradients) == set(result._settings)
    for parameter, gradient in gradients.items():
        value = result[parameter]
        direction, ends = like(random, value), []
        for signed in (step, -step):
            parameter.value = value + signed * direction
            moved = answer(problem)
            ends.append(sum(np.vdot(loss[x], moved[x]).real for x in loss))
        parameter.value = value
        assert np.shape(gradient) == parameter.shape
        found, wanted = np.vdot(gradient, direction).real, (ends[0] - ends[1]) / (2 * step)
        assert found == pytest.approx(wanted, rtol, 1e-5), (parameter.shape, found, wanted)


MODELS = [smooth, shared, lasso, fused, groups, real_and_complex, variation, trend, median, constraints, simplex]
MODELS += [nuclear, orthogonal, concave, likelihoods, product, pooled, decay, formulas, moduli, simulated]
MODELS += [equality, counting, coupled]


@pytest.mark.parametrize("model", [model for model in MODELS if model is not variation])
def test_gradients_match_differences(model):
    random = np.random.default_rng(0)
    compare(mm.Problem(model(random)), random)


def test_total_variation_against_differences_of_admm():
    """An interior point has only half its digits in x, too few for differences."""
    random, D = np.random.default_rng(0), pylops.Gradient((5, 6), kind="forward").todense()

    def admm(kernel, data, weight):
        A = np.array([scipy.signal.convolve(unit, kernel, "same").ravel() for unit in np.eye(30).reshape(-1, 5, 6)]).T
        inverse, z, u = np.linalg.inv(A.T @ A + D.T @ D), np.zeros(60), np.zeros(60)
        for _ in range(600):
            x = inverse @ (A.T @ data.ravel() + D.T @ (z - u))
            v = (D @ x + u).reshape(2, 30)
            u = (v / np.maximum(np.hypot(*v) / weight, 1)).ravel()
            z = v.ravel() - u
        return x

    problem, loss = mm.Problem(variation(random)), random.standard_normal(30)
    found = problem.sensitivity(problem.solve()).gradient({problem.variables[0]: loss})
    for parameter, gradient in found.items():
        step = 1e-5 * like(random, gradient)
        ahead, behind = (
            admm(*(p.value + sign * step if p is parameter else p.value for p in found)) for sign in (1, -1)
        )
        assert np.vdot(gradient, step) == pytest.approx(loss @ (ahead - behind) / 2, 1e-4)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("stored", ["kinks", "nothing"])
def test_iterations_match_the_factorisation(model, stored, monkeypatch):
    random = np.random.default_rng(0)
    problem = mm.Problem(model(random))
    local = problem.sensitivity(problem.solve())
    loss = {x: like(random, local.result[x]) for x in problem.variables}
    exact = local.gradient(loss)
    monkeypatch.setattr(tuning, "GRADIENT_BUDGET", -np.inf)
    monkeypatch.setattr(tuning, "LAPLACE_BUDGET", -np.inf)
    if stored == "nothing":
        monkeypatch.setattr(factors, "HELD_BUDGET", 0)
        monkeypatch.setattr(curvatures, "MOST_BLOCK_ENTRIES", 0)
    for parameter, gradient in problem.sensitivity(local.result, refine=False).gradient(loss).items():
        assert np.linalg.norm(gradient - exact[parameter]) <= 1e-3 * np.linalg.norm(exact[parameter]) + 1e-6


def test_single_precision_and_a_loss_of_an_expression():
    random = np.random.default_rng(1)
    A, y, found = random.standard_normal((20, 8)), random.standard_normal(20), []
    for dtype in (np.float32, np.float64):
        x, weight, data = mm.Variable(8, dtype=dtype), P(2.0), P(y.astype(dtype))
        residual = A.astype(dtype) @ x - data
        problem = mm.Problem(mm.least_squares(residual) + weight * mm.l1(x))
        found.append(problem.sensitivity(result := problem.solve()).gradient({residual: y})[data])
    active = A[:, result[x] != 0]
    assert found[0].dtype == np.float32 and 0 < active.shape[1] < 8
    assert np.allclose(found, active @ np.linalg.pinv(active) @ y - y, atol=1e-5)


def test_a_simulator_in_single_precision():
    random, found = np.random.default_rng(0), []
    A, y = random.standard_normal((9, 3)), 2 * random.standard_normal(9)
    for dtype in (np.float32, np.float64):

        def linearise(x, dtype=dtype):
            return np.sinh(A @ x).astype(dtype), (np.cosh(A @ x)[:, None] * A).astype(dtype)

        x, data = mm.Variable(3), P(y)
        problem = mm.Problem(mm.least_squares(mm.Nonlinear(linearise, (9,))(x) - data))
        found.append(problem.sensitivity(problem.solve()).gradient({x: 1.0})[data])
    np.testing.assert_allclose(*found, atol=1e-3 * np.abs(found[1]).max())


def test_missing_data_and_a_weight_of_zero():
    x, data, weight = mm.Variable(3), P([1.0, np.nan, 3.0]), P(0.0)
    problem = mm.Problem(mm.least_squares(x - data, weights=[1, 0, 1]) + mm.least_squares(x - 1) + weight * mm.l1(x))
    found = problem.sensitivity(problem.solve()).gradient({x: 1.0})
    assert np.allclose(found[data], [0.5, 0, 0.5]) and found[weight] == pytest.approx(-2)


def test_a_symmetry_matters_only_to_a_loss_that_sees_it():
    random = np.random.default_rng(0)
    u, v, data = mm.Variable((5, 1)), mm.Variable((1, 4)), P(random.standard_normal((5, 4)))
    problem, loss = mm.Problem(mm.least_squares(u @ v - data)), random.standard_normal((5, 4))
    local, direction = problem.sensitivity(problem.solve()), random.standard_normal((5, 4))
    ends = [np.linalg.svd(data.value + step * direction) for step in (1e-6, -1e-6)]
    ahead, behind = (s[0] * U[:, 0] @ loss @ V[0] for U, s, V in ends)
    assert np.vdot(local.gradient({u @ v: loss})[data], direction) == pytest.approx((ahead - behind) / 2e-6, 1e-4)
    with pytest.warns(mm.ConvergenceWarning, match="not unique"):
        local.gradient({u: local.result[u]})


def test_an_answer_at_a_change_of_face_is_reported():
    x, weight = mm.Variable(2), P(1.0)
    problem = mm.Problem(mm.least_squares(x - [1.0, 3.0]) + weight * mm.l1(x))
    with pytest.warns(UserWarning, match="face is uncertain"):
        problem.sensitivity(problem.solve()).gradient({x: 1.0})


@pytest.mark.parametrize("weight", [0.503, 2.0])
def test_a_saddle_is_reported(weight):
    x, centre = mm.Variable(1), P(0.0)
    wells = mm.cauchy(x - 3**0.5, 1.0) + mm.cauchy(x + 3**0.5, 1.0)
    problem = mm.Problem(mm.least_squares(x - centre) + 4 * weight * wells)
    with warnings.catch_warnings(action="ignore"):
        local = problem.sensitivity(problem.solve(max_iter=0, tol=0), refine=False)
    with pytest.warns(mm.ConvergenceWarning, match="downward") if weight < 1 else pytest.raises(mm.ModelError):
        local.gradient({x: 1.0})
    with pytest.raises(mm.ModelError, match="not a minimum"):
        local.std(x)


def test_which_results_are_taken(tmp_path):
    random = np.random.default_rng(0)
    x, weight, y = mm.Variable(6, name="x"), P(1.0), random.standard_normal(14)
    objective = mm.huber(random.standard_normal((14, 6)) @ x - y, 0.1) + weight * mm.least_squares(x)
    problem = mm.Problem(objective)
    result = problem.solve()
    wanted = problem.sensitivity(result).gradient({x: 1.0})[weight]
    result.save(tmp_path / "run.npz")
    for copy in (mm.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(result))):
        assert problem.sensitivity(copy).gradient({x: 1.0})[weight] == pytest.approx(wanted)
    weight.value = 5.0
    assert problem.sensitivity(result).gradient({x: 1.0})[weight] == wanted and weight.value == 5.0
    with pytest.warns(mm.ConvergenceWarning, match="has not converged"):
        problem.sensitivity(problem.solve(max_iter=0))
    with pytest.raises(mm.ModelError, match="another problem"):
        mm.Problem(objective + mm.l1(x)).sensitivity(result)
    for loss, cause in [
        ({x: np.ones(5)}, "shape"),
        ({mm.Variable(2): 1}, "not part"),
        ({x: np.nan}, "NaN"),
        (y, "dict"),
    ]:
        with pytest.raises(mm.ModelError, match=cause):
            problem.sensitivity(result).gradient(loss)
    y += 1
    with pytest.raises(mm.ModelError, match="data have changed"):
        problem.sensitivity(result)
