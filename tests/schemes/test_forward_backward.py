import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.sparse
from pylops.signalprocessing import DCT, DWT, FFT

import mmops as mm
from tests.support import Counted, assert_descends, iterates

rng = np.random.default_rng(0)
A = rng.standard_normal((30, 40)) * 10 ** rng.uniform(-1, 0.5, 40)
Y = rng.standard_normal(30)
POSITIVE = rng.random((30, 40)) * (rng.random((30, 40)) < 0.3)
COUNTS = rng.poisson(POSITIVE @ (3 * rng.random(40) * (rng.random(40) < 0.3)))
LABELS = np.sign(Y)
CENTRE = rng.standard_normal(40)


def soft(v, threshold):
    return np.sign(v) * np.maximum(abs(v) - threshold, 0)


def fit(x):
    return cp.sum_squares(A @ x - Y) / 2


# Each model is (mmops objective from a wrapper for matrices, CVXPY objective and constraints).
MODELS = {
    "lasso": (lambda w, x: mm.least_squares(w(A) @ x - Y) + 0.3 * mm.l1(x), lambda x: (fit(x) + 0.3 * cp.norm1(x), [])),
    "box": (
        lambda w, x: mm.least_squares(w(A) @ x - Y) + mm.box(x, -0.1, 0.2),
        lambda x: (fit(x), [x >= -0.1, x <= 0.2]),
    ),
    "slices": (
        lambda w, x: mm.least_squares(w(A) @ x - Y) + mm.l1(2 * x[:25] - 1) + mm.nonnegative(x[20:]),
        lambda x: (fit(x) + cp.norm1(2 * x[:25] - 1), [x[20:] >= 0]),
    ),
    "groups": (
        lambda w, x: mm.least_squares(w(A) @ x - Y) + mm.l21(x.reshape(4, 10), axis=0) + 0.1 * mm.l1(x),
        lambda x: (fit(x) + cp.sum(cp.norm(cp.reshape(x, (4, 10), "C"), axis=0)) + 0.1 * cp.norm1(x), []),
    ),
    "simplex": (
        lambda w, x: mm.least_squares(w(A) @ x - Y) + mm.simplex(x),
        lambda x: (fit(x), [x >= 0, cp.sum(x) == 1]),
    ),
    "ball": (
        lambda w, x: mm.least_squares(w(A) @ x - Y) + mm.l2_ball(x - CENTRE, 2.0),
        lambda x: (fit(x), [cp.norm(x - CENTRE) <= 2]),
    ),
    "nuclear": (
        lambda w, x: mm.least_squares(w(A) @ x - Y) + mm.nuclear(x.reshape(5, 8)),
        lambda x: (fit(x) + cp.normNuc(cp.reshape(x, (5, 8), "C")), []),
    ),
    "logistic": (
        lambda w, x: mm.logistic(w(A) @ x, LABELS) + 0.2 * mm.l1(x),
        lambda x: (cp.sum(cp.logistic(-cp.multiply(LABELS, A @ x))) + 0.2 * cp.norm1(x), []),
    ),
    "poisson": (
        lambda w, x: mm.poisson(w(POSITIVE) @ x + 0.1, COUNTS) + mm.nonnegative(x),
        lambda x: (cp.sum(cp.kl_div(COUNTS, POSITIVE @ x + 0.1)), [x >= 0]),
    ),
    "poisson with no background": (
        lambda w, x: mm.poisson(w(POSITIVE) @ x, COUNTS) + mm.nonnegative(x) + 0.1 * mm.l1(x),
        lambda x: (cp.sum(cp.kl_div(COUNTS, POSITIVE @ x)) + 0.1 * cp.sum(x), [x >= 0]),
    ),
    "cosine": (
        lambda w, x: mm.least_squares(w(A) @ x - Y) + mm.l1(DCT(40) @ x),
        lambda x: (fit(x) + cp.norm1(DCT(40).todense() @ x), []),
    ),
}
WRAPPERS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "opaque": lambda M: Counted(pylops.MatrixMult(M))}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("name", MODELS)
def test_convex_models_match_cvxpy(name, wrapper):
    ours, theirs = MODELS[name]
    objective, constraints = theirs(cp.Variable(40))
    optimum = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    problem = mm.Problem(ours(WRAPPERS[wrapper], mm.Variable(40)))
    for tol, accuracy in ((None, 1e-4), (1e-10, 1e-6)):
        result = problem.solve(tol=tol)
        assert result.converged
        assert_descends(result)
        assert result.value == pytest.approx(optimum, rel=accuracy)
        assert problem.value(result) == pytest.approx(result.value, rel=1e-12)


@pytest.mark.parametrize(
    ("metric", "relaxation"), [("variable", None), ("variable", 0.5), ("palm", None), ("bc-fb", 1.0)]
)
def test_plain_block_steps_follow_the_paper(metric, relaxation):
    x = mm.Variable(40)
    slices = [slice(0, 15), slice(15, 40)]
    # With no negative entry Jensen's bound is the tighter one, and the planner keeps it.
    M = POSITIVE * 10 ** np.linspace(-1, 1, 40)
    options = {"blocks": [x[s] for s in slices], "metric": metric, "relaxation": relaxation, "accelerate": False}
    found = iterates(mm.least_squares(M @ x - Y) + 0.1 * mm.l1(x), [x], 6, scheme="bc-vmfb", **options)
    point = np.zeros(40)
    for (iterate,) in found:
        for s in slices:
            curvature = {
                "variable": M[:, s].T @ M[:, s].sum(axis=1),
                "palm": np.linalg.norm(M[:, s], 2) ** 2,
                "bc-fb": np.linalg.norm(M, 2) ** 2,
            }[metric]
            step = (relaxation or 1.9) / curvature
            point[s] = soft(point[s] - step * (M.T @ (M @ point - Y))[s], 0.1 * step)
        np.testing.assert_allclose(iterate, point, atol=1e-9)


@pytest.mark.parametrize("order", ["cyclic", "reshuffled", [0, 1, 2, 0, 3]])
@pytest.mark.parametrize("accelerate", [True, False])
def test_every_order_reaches_the_minimum(order, accelerate):
    problem = mm.Problem(MODELS["box"][0](np.asarray, mm.Variable(40)))
    result = problem.solve(block_size=10, order=order, accelerate=accelerate, tol=1e-8)
    assert (result.plan.scheme, len(result.plan.blocks), result.converged) == ("bc-vmfb", 4, True)
    assert_descends(result)
    expected = scipy.optimize.lsq_linear(A, Y, (-0.1, 0.2), method="bvls", tol=1e-14).cost
    assert result.value == pytest.approx(expected, rel=1e-9)


def test_the_seed_fixes_a_reshuffled_order():
    x = mm.Variable(40)
    objective = MODELS["lasso"][0](np.asarray, x)
    first, again, other = (iterates(objective, [x], 3, block_size=5, order="reshuffled", seed=s) for s in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_steps_on_the_free_entries_finish_an_ill_conditioned_problem():
    left, _, right = np.linalg.svd(rng.standard_normal((60, 40)), full_matrices=False)
    M, y = (left * np.logspace(0, -3.5, 40)) @ right, rng.standard_normal(60)
    x = mm.Variable(40)
    result = mm.Problem(mm.least_squares(Counted(pylops.MatrixMult(M)) @ x - y) + mm.nonnegative(x)).solve(tol=1e-10)
    assert result.converged
    expected = scipy.optimize.nnls(M, y)[0]
    np.testing.assert_allclose(result[x], expected, atol=1e-5 * expected.max())
    np.testing.assert_array_equal(result[x] == 0, expected == 0)


@pytest.mark.parametrize("name", ["lasso", "poisson", "groups"])
def test_compiled_and_numpy_paths_agree(name):
    x = mm.Variable(40)
    objective = MODELS[name][0](np.asarray, x)
    plain, compiled = (iterates(objective, [x], 15, scheme="vmfb", compiled=flag) for flag in (False, True))
    np.testing.assert_allclose(compiled, plain, atol=1e-8)


def test_complex_sparsity_through_a_unitary_operator():
    y = rng.standard_normal((16, 2)) @ [1, 1j]
    x = mm.Variable(16, dtype=complex)
    result = mm.Problem(mm.least_squares(x - y) + 0.5 * mm.l0(FFT(16) @ x)).solve()
    spectrum = np.fft.fft(y, norm="ortho")
    kept = abs(spectrum) > 1
    np.testing.assert_allclose(result[x], np.fft.ifft(spectrum * kept, norm="ortho"), atol=1e-6)
    assert result.value == pytest.approx(np.sum(abs(spectrum[~kept]) ** 2) / 2 + 0.5 * kept.sum())


@pytest.mark.parametrize("operator", [DWT(12, wavelet="haar"), DWT(16, wavelet="bior2.2"), pylops.FirstDerivative(16)])
def test_a_nonconvex_prox_does_not_pass_through_other_operators(operator):
    x = mm.Variable(operator.shape[1])
    with pytest.raises(mm.ModelError, match=r"l0\(.*geman_mcclure"):
        mm.Problem(mm.least_squares(x - 1) + mm.l0(operator @ x)).plan()


@pytest.mark.parametrize(
    "penalty", [lambda x: mm.mcp(x, 0.5, 3.0), lambda x: 0.2 * mm.l0(x), lambda x: mm.at_most_k(x, 5)]
)
def test_nonconvex_proxes_end_where_the_support_is_optimal(penalty):
    x = mm.Variable(40)
    problem = mm.Problem(mm.least_squares(Counted(pylops.MatrixMult(A)) @ x - Y) + penalty(x))
    result = problem.solve(tol=1e-9)
    assert result.converged
    assert_descends(result)
    support = result[x] != 0
    assert 0 < support.sum() < 40
    nudges = 1e-4 * rng.standard_normal((20, 40)) * support
    assert all(problem.value({x: result[x] + nudge}) >= result.value for nudge in nudges)


def test_fixed_entries_are_dropped_and_an_infeasible_start_is_projected():
    bound = np.where(np.arange(40) < 15, np.inf, 0.0)
    x = mm.Variable(40, init=np.ones(40))
    result = mm.Problem(mm.huber(scipy.sparse.csc_array(A) @ x - Y, 100.0) + mm.box(x, -bound, bound)).solve(tol=1e-10)
    assert result.plan.blocks[0].size == 15
    np.testing.assert_allclose(result[x], np.r_[np.linalg.lstsq(A[:, :15], Y)[0], np.zeros(25)], atol=1e-7)


def test_an_objective_of_proxes_alone():
    x = mm.Variable(3)
    result = mm.Problem(mm.l1(x - [5, -5, 0.5]) + mm.box(x, -1, 1)).solve()
    assert result.converged
    np.testing.assert_allclose(result[x], [1, -1, 0.5])
