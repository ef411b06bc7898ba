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
