"""Gaps, certificates and duals against CVXPY, and the default stop against long runs."""

import pickle

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.sparse

import mmops as mm
from mmops.majorants import factored
from tests.robustness.hard_models import HardModel, hidden

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore::mmops.ConvergenceWarning")

RNG = np.random.default_rng(0)
A, Y = RNG.standard_normal((15, 24)), 2 * RNG.standard_normal(15)
TALL, COUNTS = RNG.random((40, 24)), RNG.poisson(6, 40)
STEPS, DCT = np.diff(np.eye(24), axis=0), scipy.fft.dct(np.eye(24), axis=0, norm="ortho")
EYE, LABELS = np.eye(24), np.sign(Y)


@pytest.fixture
def first_order(monkeypatch):
    """No matrix may be stored, as on a large model."""
    monkeypatch.setattr(factored, "LARGEST_FACTORISATION", 0)


def fit(x):
    return (mm.least_squares(A @ x - Y), A)


def squares(t):
    return cp.sum_squares(t) / 2


# For each: its terms with their matrices, and the same for CVXPY as an objective and constraints.
MODELS = {
    "lasso": (lambda x: [fit(x), (0.7 * mm.l1(x), EYE)], lambda c: (squares(A @ c - Y) + 0.7 * cp.norm1(c), [])),
    "lasso in a box": (
        lambda x: [fit(x), (0.7 * mm.l1(2 * x[:20] - 0.1), 2 * EYE[:20]), (mm.box(x, -0.3, 0.2), EYE)],
        lambda c: (squares(A @ c - Y) + 0.7 * cp.norm1(2 * c[:20] - 0.1), [c >= -0.3, c <= 0.2]),
    ),
    "groups": (
        lambda x: [fit(x), (2 * mm.l21(x.reshape(4, 6), axis=0), EYE)],
        lambda c: (squares(A @ c - Y) + 2 * cp.sum(cp.norm(cp.reshape(c, (4, 6), order="C"), axis=0)), []),
    ),
    "nuclear": (
        lambda x: [fit(x), (2 * mm.nuclear(x.reshape(4, 6)), EYE)],
        lambda c: (squares(A @ c - Y) + 2 * cp.normNuc(cp.reshape(c, (4, 6), order="C")), []),
    ),
    "ball": (lambda x: [fit(x), (mm.l2_ball(x, 0.5), EYE)], lambda c: (squares(A @ c - Y), [cp.norm(c) <= 0.5])),
    "cosines": (
        lambda x: [fit(x), (0.5 * mm.l1(pylops.signalprocessing.DCT(24) @ x), DCT)],
        lambda c: (squares(A @ c - Y) + 0.5 * cp.norm1(DCT @ c), []),
    ),
    "logistic ridge": (
        lambda x: [(mm.logistic(A @ x, LABELS), A), (0.1 * mm.least_squares(x), EYE)],
        lambda c: (cp.sum(cp.logistic(-cp.multiply(LABELS, A @ c))) + 0.1 * squares(c), []),
    ),
    "counts": (
        lambda x: [(mm.poisson(TALL @ x + 0.5, COUNTS), TALL), (mm.nonnegative(x), EYE)],
        lambda c: (cp.sum(cp.kl_div(COUNTS, TALL @ c + 0.5)), [c >= 0]),
    ),
    "huber": (
        lambda x: [(mm.huber(TALL @ x - COUNTS, 1.0), TALL)],
        lambda c: (cp.sum(cp.huber(TALL @ c - COUNTS, 1.0)) / 2, []),
    ),
    "variation": (
        lambda x: [(mm.least_squares(x - A[0]), EYE), (0.4 * mm.l1(STEPS @ x), STEPS)],
        lambda c: (squares(c - A[0]) + 0.4 * cp.tv(c), []),
    ),
    "variation behind a matrix": (
        lambda x: [fit(x), (mm.l1(STEPS @ x), STEPS)],
        lambda c: (squares(A @ c - Y) + cp.tv(c), []),
    ),
    "monotone": (
        lambda x: [(mm.least_squares(x - A[0]), EYE), (mm.nonnegative(STEPS @ x), STEPS)],
        lambda c: (squares(c - A[0]), [STEPS @ c >= 0]),
    ),
}


def declared(name):
    x, (terms, oracle) = mm.Variable(24, name="x"), MODELS[name]
    objective, constraints = oracle(cp.Variable(24))
    minimum = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    terms = terms(x)
    return mm.Problem(sum(term for term, _ in terms)), terms, minimum


@pytest.mark.parametrize("name", MODELS)
def test_a_certified_gap_is_a_bound_at_any_point(name, first_order):
    problem, _, minimum = declared(name)
    results = [problem.solve(max_iter=count, tol=0) for count in (0, 1, 3, 10)] + [problem.solve(gap=1e-6)]
    for result in results:
        assert not result.certified or result.gap >= result.value - minimum - 1e-8 * minimum
    assert results[-1].converged and results[-1].certified and results[-1].gap <= 1e-6 * minimum * 1.01
    assert "proven" in results[-1].message and "not proven" not in results[-1].message


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_duals_are_subgradients_that_sum_to_zero(name, stored, request):
    if not stored:
        request.getfixturevalue("first_order")
    problem, terms, _ = declared(name)
    result, (x,) = problem.solve(tol=1e-8), problem.variables
    pulled_back = [matrix.T @ result.dual(term).ravel() for term, matrix in terms]
    assert np.linalg.norm(sum(pulled_back)) <= 1e-5 * max(1, *map(np.linalg.norm, pulled_back))
    for (term, _), slope in zip(terms, pulled_back, strict=True):
        alone = mm.Problem(term)
        for other in result[x] + 0.02 * RNG.standard_normal((10, 24)) * (RNG.random((10, 24)) < 0.2):
            assert alone.value({x: other}) >= alone.value(result) + slope @ (other - result[x]) - 1e-6


def test_duals_of_merged_pooled_and_idle_terms():
    x, data = mm.Variable(40, name="x"), RNG.standard_normal(40)
    fits = [mm.least_squares(x[k] - data[k]) for k in range(40)]
    light, heavy, idle = 0.1 * mm.l1(x), 0.3 * mm.l1(x), 0 * mm.huber(x, 1.0)
    result = mm.Problem(sum(fits) + light + heavy + idle).solve()
    misfit = -np.clip(data, -0.4, 0.4)
    np.testing.assert_allclose([result.dual(term).item() for term in fits], misfit, atol=1e-7)
    np.testing.assert_allclose([result.dual(light), result.dual(heavy)], [-misfit / 4, -3 * misfit / 4], atol=1e-7)
    assert not result.dual(idle).any()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).dual(0.3 * mm.l1(x)), result.dual(heavy))
    for wrong, message in ((mm.l1(x - 1), "not a term"), (light + heavy, "one term"), (x, "one term")):
        with pytest.raises(mm.ModelError, match=message):
            result.dual(wrong)


def test_complex_duals_have_the_arguments_shape():
    data, x = RNG.standard_normal((3, 4, 2)) @ [1, 1j], mm.Variable((3, 4), dtype=complex)
    prior = 0.5 * mm.l1(1j * x)
    result = mm.Problem(mm.least_squares(x - data) + prior).solve()
    np.testing.assert_allclose(result.dual(prior), 1j * data * np.minimum(0.5 / abs(data), 1), atol=1e-7)


def test_the_gap_is_saved_and_duals_are_not(tmp_path):
    problem, terms, _ = declared("lasso")
    result = problem.solve()
    result.save(tmp_path / "run.npz")
    loaded = mm.load(tmp_path / "run.npz")
    assert (loaded.gap, loaded.certified) == (result.gap, True)
    with pytest.raises(mm.ModelError, match="file does not keep them"):
        loaded.dual(terms[0][0])


def test_nothing_is_certified_that_is_nonconvex_or_asserted():
    class Ramp(mm.ProxPenalty):
        convex = separable = True

        def value(self, x):
            return np.maximum(x, 0).sum()

        def prox(self, v, step):
            return v - np.clip(v, 0, step)

    x = mm.Variable(24)
    for prior in (mm.cauchy(x, 0.5), mm.register("test_gaps_ramp")(Ramp)()(x)):
        result = mm.Problem(mm.least_squares(x - A[0]) + prior).solve()
        assert result.converged and not result.certified and "not proven" in result.message
        assert 0 <= result.gap <= 1e-6 * result.value


@pytest.mark.parametrize("tol", [None, 1e-3, 1e-9])
@pytest.mark.parametrize("seed", [*range(14), 38, 79, 81, 129, 168, 190])
def test_first_order_runs_on_ill_conditioned_models_are_never_wrong(seed, tol, first_order):
    model = HardModel(seed, hidden)
    problem, (x, _), _ = model.declare()
    slow = model.fit == "l1" or model.prior in ("rows", "equalities", "differences")
    result = problem.solve(tol=tol, max_iter=15 if slow else 300)
    error = result.value - model.minimum
    assert model.violation(result[x]) < 1e-7
    assert not result.converged or error <= (1e-2 if tol == 1e-3 else 1e-4) * model.minimum
    assert not result.certified or error <= result.gap + 1e-7 * model.minimum


@pytest.mark.parametrize("form", [np.asarray, hidden])
@pytest.mark.parametrize("seed", [*range(24), 38, 79, 81, 129, 168, 190])
def test_ill_conditioned_models_are_solved_by_default(seed, form):
    model = HardModel(seed, form)
    problem, (x, _), _ = model.declare()
    result = problem.solve()
    assert result.converged and model.violation(result[x]) < 1e-7
    assert result.value == pytest.approx(model.minimum, rel=1e-4)


@pytest.mark.parametrize("origin", [2_460_000.0, 1.7e9, 1.76e12])
@pytest.mark.parametrize("bound", [False, True])
def test_the_probe_alone_finds_a_line_through_dates(origin, bound, first_order):
    times, x = np.arange(100.0), mm.Variable(2)
    y = 0.05 * times + np.sin(times**2)
    fit = mm.least_squares(hidden(np.c_[np.ones(100), origin + 1000 * times]) @ x - y)
    result = mm.Problem(fit + mm.nonnegative(x[1:]) if bound else fit).solve()
    assert result.converged
    assert result.value == pytest.approx(np.sum((np.polyval(np.polyfit(times, y, 1), times) - y) ** 2) / 2, rel=1e-4)


def image_model(name, dtype=np.float64):
    rng, shape = np.random.default_rng(1), (72, 72)
    image = np.kron(rng.random((9, 9)), np.ones((8, 8))) * np.linspace(0.5, 1, 72)
    taps, x = np.hanning(9)[1:-1] / 4, mm.Variable(shape, dtype=dtype)
    blur = pylops.signalprocessing.Convolve2D(shape, np.outer(taps, taps), offset=(3, 3))
    noise, gradient = rng.standard_normal(shape), pylops.Gradient(shape, kind="forward")
    fit = mm.least_squares(blur @ x - (blur @ image + 0.01 * noise))
    objectives = {
        "deblurring": fit + 1e-3 * mm.hyperbolic(gradient @ x, 0.01),
        "bounds": fit + 1e-3 * mm.least_squares(gradient @ x) + mm.box(x, 0.1, 0.8),
        "variation": fit + 1e-3 * mm.total_variation(x),
        "inpainting": mm.least_squares(x - image, weights=noise > 0.5) + 0.01 * mm.total_variation(x),
        "impulses": mm.l1(x - np.where(noise > 1, 1, image)) + 0.6 * mm.total_variation(x),
    }
    return mm.Problem(objectives[name])


@pytest.mark.parametrize("name", ["deblurring", "bounds", "variation", "inpainting", "impulses"])
def test_the_default_stop_is_right_and_timely(name):
    problem = image_model(name)
    result = problem.solve(compiled=False)
    values = problem.solve(tol=0, max_iter=3 * result.iterations, compiled=False).history.value
    error, needed = result.value - values[-1], np.argmax(values <= values[-1] * (1 + 1e-4))
    assert result.converged and error <= 1e-4 * values[-1] and result.iterations <= 2.5 * needed
    assert error / 3 <= result.gap <= 1e-4 * result.value


@pytest.mark.parametrize("name", ["deblurring", "bounds", "variation"])
def test_single_precision_converges_and_tol_is_the_way_back(name):
    single, double = image_model(name, np.float32).solve(compiled=False), image_model(name)
    tight = double.solve(tol=1e-6, compiled=False)
    assert tight.history.stationarity[-1] <= 1e-6 < double.solve(compiled=False).history.stationarity[-1]
    assert single.converged and single.value == pytest.approx(tight.value, rel=1e-4)


def test_a_warm_start_is_not_taken_for_the_minimum():
    problem = image_model("deblurring")
    answer = problem.solve(compiled=False)
    assert problem.solve(init=answer, compiled=False).iterations == 0
    minimum = problem.solve(tol=1e-7, init=answer, compiled=False).value
    for count in (answer.iterations // 3, answer.iterations // 2):
        resumed = problem.solve(init=problem.solve(max_iter=count, compiled=False), compiled=False)
        assert resumed.converged and resumed.value <= minimum * (1 + 1e-4)


def test_a_noise_free_fit_ends_with_its_gap_proven():
    x, blur = mm.Variable(5000), pylops.signalprocessing.Convolve1D(5000, np.hanning(9)[1:-1], offset=3)
    data = blur @ np.sin(np.arange(5000) / 40)
    result = mm.Problem(mm.least_squares(hidden(blur.tosparse()) @ x - data)).solve(compiled=False)
    assert result.converged and result.certified and result.value <= 1e-11 * data @ data


@pytest.mark.parametrize("form", [np.asarray, hidden])
def test_unbounded_models_are_named(form, first_order):
    x, flat = mm.Variable(2), np.zeros((2, 2))
    for others in (mm.nonnegative(x), 0.3 * mm.l1(x), mm.nonnegative(form(np.array([[1.0, 2], [3, 1]])) @ x)):
        with pytest.raises(mm.SolveError, match=r"unbounded.*quadratic"):
            mm.Problem(mm.quadratic(x, flat, [1.0, 1]) + others).solve()
    assert mm.Problem(mm.quadratic(x, flat, [1.0, 1]) + mm.box(x, 0, 50)).solve().value == pytest.approx(-100)


def test_a_set_is_called_empty_only_on_a_certificate(first_order):
    x, nearly_singular = mm.Variable(2), np.array([[1, 1], [1, 1 + 1e-7]])
    with pytest.raises(mm.ModelError, match="certificate shows that the feasible set is empty"):
        mm.Problem(mm.least_squares(x) + mm.box(np.ones((2, 2)) @ x - [1, 2], 0, 0)).solve()
    with pytest.raises(mm.ModelError, match="gave up"):
        mm.Problem(mm.least_squares(x) + mm.box(nearly_singular @ x - [1, 2], 0, 0)).solve()


def test_a_few_long_iterations_stop_on_a_certificate():
    rng = np.random.default_rng(0)
    M = scipy.sparse.random_array(
        (2000, 10_000), density=0.01, format="csc", random_state=rng, data_sampler=rng.standard_normal
    )
    y = M @ (rng.standard_normal(10_000) * (rng.random(10_000) < 0.02)) + rng.standard_normal(2000)
    x = mm.Variable(10_000)
    problem = mm.Problem(mm.least_squares(M @ x - y) + 0.05 * np.abs(M.T @ y).max() * mm.l1(x))
    early, late = problem.solve(), problem.solve(tol=1e-6)
    assert early.converged and early.certified and early.iterations < late.iterations
    assert early.value - late.value <= early.gap <= 1e-4 * early.value
