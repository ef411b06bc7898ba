"""An operator whose adjoint is approximate, against the same model with the true matrix."""

import functools

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg
from skimage.transform import iradon, radon

import mmops as mm

pytestmark = pytest.mark.filterwarnings("error::mmops.ConvergenceWarning")
ANGLES, TRUTH = np.arange(0, 180, 15), np.pad(np.ones((5, 4)), [(3, 4), (4, 4)])


@functools.cache
def matrices():
    """scikit-image's projector and back-projector, and noisy data."""
    project = np.array([radon(unit.reshape(12, 12), ANGLES, circle=False).ravel() for unit in np.eye(144)]).T
    rays = np.eye(len(project)).reshape(len(project), -1, len(ANGLES))
    back = np.array([iradon(ray, ANGLES, 12, filter_name=None, circle=False).ravel() for ray in rays]).T
    return project, back, project @ TRUTH.ravel() + 0.1 * np.random.default_rng(0).standard_normal(len(project))


def pair(forward, back):
    return pylops.FunctionOperator(forward.__matmul__, back.__matmul__, *forward.shape)


MODELS = {
    "ridge": lambda r, x: mm.least_squares(r) + mm.least_squares(x),
    "sparse": lambda r, x: mm.least_squares(r) + mm.l1(x) + mm.nonnegative(x),
    "total variation": lambda r, x: mm.least_squares(r) + 0.3 * mm.total_variation(x),
    "robust": lambda r, x: mm.l1(r) + 2 * mm.total_variation(x),
    "nonlinear": lambda r, x: mm.least_squares(mm.tanh(r / 10)) + 0.01 * mm.least_squares(x),
}


@pytest.mark.parametrize("model", MODELS)
def test_the_run_ends_near_the_minimum_and_claims_nothing(model):
    (project, back, y), x = matrices(), mm.Variable((12, 12))
    true = mm.Problem(MODELS[model](project @ x.ravel() - y, x))
    best = true.solve()
    allowed = mm.assume(pair(project, back), approximate_adjoint=True)
    result = mm.Problem(MODELS[model](allowed @ x - y, x)).solve()
    assert (result.status, result.certified, result.gap) == ("stalled", False, np.inf)
    assert "approximate" in result.message and result.plan.guarantee.startswith("No guarantee")
    assert result.iterations < 500 and np.all(np.diff(result.history.value) <= 1e-12 * result.history.value[0])
    assert result.value == pytest.approx(true.value(result)) == pytest.approx(best.value, rel=0.01)
    assert np.linalg.norm(result[x] - best[x]) < 0.05 * np.linalg.norm(best[x])


@pytest.mark.parametrize("dtype", [float, np.float32, complex])
@pytest.mark.parametrize("factor", [1e-4, 30])
def test_a_factor_alone_is_corrected_wherever_the_operator_stands(factor, dtype):
    rng, x = np.random.default_rng(0), mm.Variable(6, dtype=dtype)
    M, y = rng.standard_normal((6, 6)), rng.standard_normal(6)
    loose = scipy.sparse.linalg.LinearOperator((6, 6), M.__matmul__, (factor * M.T).__matmul__, dtype=float)
    A = mm.assume(loose, approximate_adjoint=True, norm=100)
    for operator, matrix in ((A, M), (2 * A + pylops.Identity(6), 2 * M + np.eye(6)), (A.H, factor * M.T)):
        weight = 0.1 * np.sum(matrix**2)
        result = mm.Problem(mm.least_squares(operator @ x - y) + weight * mm.least_squares(x)).solve(gap=1e-9)
        expected = np.linalg.solve(matrix.T @ matrix + weight * np.eye(6), matrix.T @ y)
        np.testing.assert_allclose(result[x], expected, atol=1e-4 * np.abs(expected).max())
        assert not result.certified and not result.converged


def test_the_dot_test_names_the_option_and_the_plan_gives_the_factor():
    (project, back, y), x = matrices(), mm.Variable(144)
    with pytest.raises(mm.ModelError, match=r"dot test.*mm\.assume\(operator, approximate_adjoint=True\)"):
        mm.Problem(mm.least_squares(pair(project, back) @ x - y)).solve()
    plan = mm.Problem(
        mm.least_squares(mm.assume(pair(project, project.T / 8), approximate_adjoint=True) @ x - y)
    ).plan()
    assert "multiplied by 8," in plan.warnings[0] and "right adjoint" not in str(plan)


def test_other_faults_are_still_refused():
    (project, back, y), x = matrices(), mm.Variable(144)
    clipped = pylops.FunctionOperator(lambda v: np.maximum(project @ v, 0), back.__matmul__, *project.shape)
    unrelated = np.random.default_rng(0).standard_normal(back.shape)
    wrong = [pair(project, other) for other in (-back, 0 * back, unrelated)]
    for operator, message in [(clipped, "not linear"), *((other, "not near any") for other in wrong)]:
        with pytest.raises(mm.ModelError, match=message):
            mm.Problem(mm.least_squares(mm.assume(operator, approximate_adjoint=True) @ x - y)).solve()
    A = mm.assume(pair(project, back), approximate_adjoint=True)
    with pytest.raises(mm.ModelError, match="symmetric"):
        mm.Problem(mm.quadratic(x, A.H @ A)).solve()
    with pytest.raises(mm.ModelError, match="unitary"):
        mm.assume(A, approximate_adjoint=True, unitary=True)


def test_budgets_and_the_noise_level_end_the_run_as_usual():
    (project, back, y), x = matrices(), mm.Variable(144)
    problem = mm.Problem(mm.least_squares(mm.assume(pair(project, back), approximate_adjoint=True) @ x - y))
    assert problem.solve(noise=0.1).status == "stopped"
    short = problem.solve(max_iter=3)
    assert short.status == "max_iter" and short.gap == np.inf and "approximate" in short.message


def test_the_hessian_is_refused_but_held_out_data_choose_a_weight():
    (project, back, y), x, weight = matrices(), mm.Variable(144), mm.Parameter(1.0)
    fit = mm.least_squares(mm.assume(pair(project, back), approximate_adjoint=True) @ x - y)
    problem = mm.Problem(fit + weight * mm.least_squares(x))
    with pytest.raises(mm.ModelError, match="true adjoint"), pytest.warns(mm.ConvergenceWarning):
        problem.sensitivity(problem.solve())
    with pytest.raises(mm.ModelError, match="held_out"):
        problem.tune([weight], fit=fit)
    with pytest.warns(mm.ConvergenceWarning, match="did not converge"):
        best = problem.tune([weight], fit=fit, held_out=0.2)
    assert np.linalg.norm(best[x] - TRUTH.ravel()) < 0.3 * np.linalg.norm(TRUTH)


def test_every_solve_of_a_path_knows_that_the_adjoint_is_approximate():
    (project, back, y), x, weight = matrices(), mm.Variable(144), mm.Parameter(1.0)
    fit = mm.least_squares(mm.assume(pair(project, back), approximate_adjoint=True) @ x - y)
    for result in mm.Problem(fit + weight * mm.least_squares(x)).path(weight, [4.0, 2.0, 1.0]):
        assert result.plan.guarantee.startswith("No guarantee") and not result.converged
