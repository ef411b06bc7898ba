"""Paths against the closed form of Tikhonov's problem."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from matplotlib.figure import Figure

import mmops as mm
from mmops.solving import tracing

NOISE = 0.01
GRID = np.linspace(0, 1, 60)
MATRIX = np.exp(-(((GRID - GRID[:, None]) / 0.06) ** 2)) / 6
DATA = MATRIX @ np.sin(7 * GRID) ** 2 + NOISE * np.random.default_rng(0).standard_normal(60)
WEIGHTS = np.geomspace(1, 1e-8, 33)


def ridge(weight):
    return np.linalg.solve(MATRIX.T @ MATRIX + weight * np.eye(60), MATRIX.T @ DATA)


def spread(estimate):
    return np.sqrt(np.mean((MATRIX @ estimate - DATA) ** 2))


def declare(data=DATA):
    x, weight = mm.Variable(60, name="x"), mm.Parameter(0.5, name="weight")
    return mm.Problem(mm.least_squares(MATRIX @ x - data) + weight * mm.least_squares(x)), x, weight


@pytest.fixture(scope="module")
def traced():
    problem, x, weight = declare()
    return problem.path(weight, WEIGHTS), x, weight


def test_each_result_solves_its_own_problem(traced):
    path, x, weight = traced
    assert weight.value == 0.5
    np.testing.assert_array_equal(path.values, WEIGHTS)
    for result, value, misfit, penalty in zip(path, WEIGHTS, path.misfit, path.penalty, strict=True):
        exact = ridge(value)
        assert result[weight] == value
        np.testing.assert_allclose(result[x], exact, atol=1e-5)
        np.testing.assert_allclose([misfit, penalty], [30 * spread(exact) ** 2, exact @ exact / 2], rtol=1e-5)


def test_discrepancy(traced):
    path, x, weight = traced
    exact = scipy.optimize.brentq(lambda value: spread(ridge(value)) - NOISE, 1e-8, 1)
    chosen = path.discrepancy(NOISE)
    assert spread(chosen[x]) == pytest.approx(NOISE, rel=1e-3)
    assert chosen[weight] == pytest.approx(exact, rel=0.02)
    assert path.discrepancy(NOISE, refine=False) is min(path, key=lambda result: abs(spread(result[x]) - NOISE))
    assert spread(path.discrepancy(4 * NOISE, 2 * (MATRIX @ x - DATA))[x]) == pytest.approx(2 * NOISE, rel=1e-3)
    assert weight.value == 0.5
    with pytest.raises(mm.ModelError, match="Extend the values"):
        path.discrepancy(1e-6)
    with pytest.raises(mm.ModelError, match="positive"):
        path.discrepancy(-1)


def test_the_corner_is_where_the_exact_curve_bends_most(traced):
    path, _, weight = traced
    fine = np.geomspace(1e-8, 1, 400)
    u, v = np.log([(spread(ridge(value)), np.linalg.norm(ridge(value))) for value in fine]).T
    du, dv = np.gradient(u), np.gradient(v)
    curvature = (du * np.gradient(dv) - dv * np.gradient(du)) / np.hypot(du, dv) ** 3
    assert abs(np.log10(path.corner()[weight] / fine[curvature.argmax()])) < 0.5
    problem, _, other = declare()
    assert problem.path(other, np.random.default_rng(0).permutation(WEIGHTS)).corner()[other] == path.corner()[weight]


def test_a_weight_on_the_data_term(traced):
    x, trust = mm.Variable(60), mm.Parameter(1.0)
    path = mm.Problem(trust * mm.least_squares(MATRIX @ x - DATA) + mm.least_squares(x)).path(trust, 1 / WEIGHTS)
    np.testing.assert_allclose(path.misfit, traced[0].misfit, rtol=1e-5)
    assert spread(path.discrepancy(NOISE)[x]) == pytest.approx(NOISE, rel=1e-3)


def test_discrepancy_leaves_out_missing_data_and_constraints():
    known = np.arange(60) % 3 > 0
    x, weight = mm.Variable(60), mm.Parameter(1.0)
    fit = mm.least_squares(MATRIX @ x - np.where(known, DATA, np.nan), weights=known)
    path = mm.Problem(fit + weight * mm.least_squares(x) + mm.nonnegative(x + 1)).path(weight, [1, 0.1, 0.01])
    residual = (MATRIX @ path.discrepancy(0.05)[x] - DATA)[known]
    assert np.sqrt(np.mean(residual**2)) == pytest.approx(0.05, rel=1e-3)


def test_a_likelihood_has_no_default_residual():
    x, weight = mm.Variable(3, init=1), mm.Parameter(1.0)
    problem = mm.Problem(mm.poisson(x + 0.1, [3, 4, 5]) + weight * mm.l1(x) + mm.nonnegative(x))
    with pytest.raises(mm.ModelError, match="residual="):
        problem.path(weight, [1, 0.1]).discrepancy(1.0)


def test_choosing_later_holds_parameters_and_notices_changed_data():
    data, array = mm.Parameter(DATA), DATA.copy()
    problem, x, weight = declare(data)
    path = problem.path(weight, WEIGHTS[::4])
    data.value = 0 * DATA
    assert spread(path.discrepancy(NOISE)[x]) == pytest.approx(NOISE, rel=1e-3)
    assert not data.value.any()
    problem, x, weight = declare(array)
    path = problem.path(weight, WEIGHTS[::4])
    array *= 2
    with pytest.raises(mm.ModelError, match="changed"):
        path.corner()


def test_extrapolation_starts_far_nearer_than_the_last_solution():
    problem, _, weight = declare()
    path = problem.path(weight, np.geomspace(1, 0.01, 20))
    weight.value = path.values[-1]
    assert path[-1].history.value[0] - path[-1].value < 1e-4 * (problem.value(path[-2]) - path[-1].value)


@pytest.mark.parametrize(("prior", "share"), [("smooth", 0.5), ("total variation", 0.8)])
def test_a_large_path_saves_iterations_and_keeps_its_accuracy(prior, share):
    x, weight = mm.Variable((72, 72)), mm.Parameter(1.0)
    data = np.kron(np.eye(3), np.ones((24, 24))) + np.random.default_rng(0).normal(0, 0.1, x.shape)
    smooth = sum(mm.hyperbolic(mm.diff(x, axis=axis), 0.01) for axis in (0, 1))
    problem = mm.Problem(mm.least_squares(x - data) + weight * (smooth if prior == "smooth" else mm.total_variation(x)))
    path = problem.path(weight, np.geomspace(0.1, 0.06, 8))
    weight.value = path.values[-1]
    assert path[-1].iterations <= share * problem.solve().iterations
    assert path[-1].value <= (1 + 1e-4) * problem.solve(gap=1e-6).value


def test_a_worse_guess_is_dropped(monkeypatch):
    problem, x, weight = declare()
    monkeypatch.setattr(tracing, "extrapolate", lambda places, results: {x: np.full(60, 1e3)} if results else None)
    path = problem.path(weight, [0.3, 0.2, 0.1])
    weight.value = 0.1
    assert path[2].history.value[0] == pytest.approx(problem.value(path[1]))


def test_continuation_escapes_a_local_minimum():
    # A line through data of which a third are outliers, with the start among the outliers.
    random = np.random.default_rng(0)
    design = np.column_stack([np.ones(90), random.uniform(-1, 1, 90)])
    data = np.where(np.arange(90) < 60, design @ [1.0, 2.0], 5.0) + 0.02 * random.standard_normal(90)
    x, delta = mm.Variable(2, init=[5, 0]), mm.Parameter(0.1)
    problem = mm.Problem(mm.welsch(design @ x - data, delta))
    path = problem.path(delta, np.geomspace(10, 0.1, 8))
    np.testing.assert_allclose(path[-1][x], [1, 2], atol=0.02)
    assert path[-1].value < problem.solve().value - 20
    with pytest.raises(mm.ModelError, match="weight of some terms"):
        path.corner()
    assert path.plot(Figure().subplots()).axes[0].get_ylabel() == "objective"


def test_arrays_repeats_and_zero_as_values():
    x, data, weight = mm.Variable(2), mm.Parameter(np.zeros(2)), mm.Parameter(1.0)
    problem = mm.Problem(mm.least_squares(x - data) + weight * mm.l1(x))
    np.testing.assert_allclose([r[x] for r in problem.path(data, iter([[2, 0], [3, -4]]))], [[1, 0], [2, -3]])
    data.value = [3.0, 1.0]
    path = problem.path(weight, [2, 2, 1, 2, 0])
    np.testing.assert_allclose([result[x][0] for result in path], [1, 1, 2, 1, 3])


@pytest.mark.parametrize("values", [[], 3.0, [1, np.nan], [[1, 2]], ["a"], [1, -1]])
def test_bad_values_are_refused_and_the_parameter_is_restored(values):
    problem, _, weight = declare()
    with pytest.raises(mm.ModelError):
        problem.path(weight, values)
    assert weight.value == 0.5


def test_a_foreign_parameter_is_refused():
    with pytest.raises(mm.ModelError, match="not a parameter of this problem"):
        declare()[0].path(mm.Parameter(1.0), [1])


def test_an_interrupt_ends_the_whole_path():
    problem, _, weight = declare()

    def interrupt(state):
        if weight.value == 2:
            raise KeyboardInterrupt

    path = problem.path(weight, [3, 2, 1], callback=interrupt)
    assert [result.status for result in path] == ["converged", "interrupted"]
    assert list(path.values) == [3, 2]
    assert weight.value == 0.5


def test_plot_and_pickle(traced):
    path, x, _ = traced
    axes = path.plot(Figure().subplots(), noise=NOISE).axes[0]
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), path.misfit[::-1])
    assert [text.get_text().split(":")[0] for text in axes.get_legend().texts] == ["discrepancy", "corner"]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(path)).discrepancy(NOISE)[x], path.discrepancy(NOISE)[x])


@pytest.mark.parametrize("varied", ["weight", "data", "factor", "weights"])
@pytest.mark.parametrize("size", [150, 5000])
def test_what_a_path_keeps_between_solves_changes_no_answer(size, varied, monkeypatch):
    from mmops.majorants import factored
    from mmops.operators.primitives.matrix import Matrix

    random, x = np.random.default_rng(0), mm.Variable(size)
    p = {name: mm.Parameter(1.0) for name in ("weight", "data", "factor", "weights")}
    fitted = random.standard_normal((200, size)) @ x if size < 200 else x
    fit = mm.least_squares(
        fitted - p["data"] * random.random(fitted.size), weights=p["weights"] + random.random(fitted.size)
    )
    problem = mm.Problem(fit + p["weight"] * mm.least_squares(p["factor"] * (x[2:] - 2 * x[1:-1] + x[:-2])))
    formed = []
    for owner, name in ((factored, "System"), (Matrix, "dense_gram")):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, real=real, **k: (formed.append(1), real(*a, **k))[1])
    path = problem.path(p[varied], [1e4, 30.0, 2.0], compiled=False)
    assert len(formed) == 1 or varied in ("factor", "weights")
    for p[varied].value, result in zip(path.values, path, strict=True):
        np.testing.assert_allclose(result[x], problem.solve(compiled=False)[x], rtol=1e-6, atol=1e-9)
