"""Projectors, Fourier samples off the grid and opaque least squares take few applications, to the same answers."""

import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import scipy.special

import mmops as mm
from mmops.operators.facts.sampling import uneven_sampling
from mmops.operators.facts.views import view_length, view_order
from mmops.operators.primitives.compressed import Rows
from mmops.operators.primitives.matrix import matrix
from tests.support import discs, projector


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def counted(A, calls):
    adjoint = A.conj().T
    maps = (lambda x: calls.append(1) or A @ x), (lambda y: calls.append(1) or adjoint @ y)
    return pylops.FunctionOperator(*maps, *A.shape, dtype=A.dtype)


def test_views_are_found_only_in_a_projector():
    R = projector(48, 60)
    assert view_length(matrix(R, float, False)) == view_length(matrix(R.tocsc(), float, False)) == 72
    blur = scipy.sparse.diags_array([1.0] * 121, offsets=range(-60, 61), shape=(2400, 2400), format="csr")
    assert view_length(matrix(blur, float, False)) is None
    assert view_length(matrix(-R, float, False)) is None


@pytest.mark.parametrize("counts", [False, True])
def test_ordered_subsets_descend_and_leave_the_minimum_as_it_is(counts):
    R, x = projector(48, 60), mm.Variable((48, 48), init=np.ones((48, 48)))
    clean, G = R @ discs(48).ravel(), pylops.Gradient(x.shape, kind="forward")
    y = np.random.default_rng(0).poisson(300 * clean + 1) / 300 if counts else clean + 0.003 * normal(len(clean))
    fit = mm.poisson(R @ x.ravel() + 1 / 300, y) if counts else mm.least_squares(R @ x.ravel() - y)
    problem = mm.Problem(fit + 1e-3 * mm.hyperbolic(G @ x, delta=0.05) + mm.nonnegative(x))

    def both(z):
        t, g = R @ z + counts / 300, G.matvec(z)
        value, dual = (scipy.special.kl_div(y, t).sum(), 1 - y / t) if counts else (np.sum((t - y) ** 2) / 2, t - y)
        root = np.hypot(g, 0.05)
        return value + 1e-3 * (root - 0.05).sum(), R.T @ dual + 1e-3 * G.rmatvec(g / root)

    bounds = scipy.optimize.Bounds(0, np.inf)
    best = scipy.optimize.minimize(both, np.ones(48 * 48), jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-11).fun
    result, plain = problem.solve(compiled=False), problem.solve(compiled=False, init={x: x.init}, max_iter=4)
    assert "ordered subsets of the 60 views" in result.plan.start and not plain.plan.start
    assert not problem.plan(accelerate=False).start
    assert result.converged and both(result[x].ravel())[0] <= best * (1 + 1e-4)
    assert (np.diff(result.history.value) <= 1e-12).all()
    assert result.history.value[4] - best < (plain.value - best) / 5


def test_ordered_subsets_start_total_variation():
    R, x = projector(64, 40), mm.Variable((64, 64))
    y = R @ discs(64).ravel() + 0.002 * normal(R.shape[0])
    problem = mm.Problem(mm.least_squares(R @ x.ravel() - y) + 2e-4 * mm.total_variation(x) + mm.nonnegative(x))
    result, plain = problem.solve(), problem.solve(init={x: np.zeros(x.shape)})
    assert result.converged and result.value == pytest.approx(plain.value, rel=1e-4)
    assert result.history.value[5] < plain.history.value[5] / 3


def test_shuffled_views_are_put_in_the_order_of_their_angles():
    shuffle = np.random.default_rng(0).permutation(60)
    R = projector(48, 60)[(shuffle[:, None] * 72 + np.arange(72)).ravel()]
    turns = np.diff(shuffle[view_order(R, 72)]) % 60
    assert np.minimum(turns, 60 - turns).mean() < 1.5


@pytest.mark.parametrize("compiled", [False, True])
def test_some_rows_multiply_as_their_dense_matrix(compiled):
    R, rows = projector(9, 5), np.array([7, 3, 40, 41, 0, 22])
    A, part, x, w = R.toarray()[rows], Rows(R, rows, compiled), normal(81), np.arange(6.0)
    part.add_product(x, image := np.ones(6), False)
    part.add_product(w, back := np.ones(81), True)
    part.add_normal_product(w, x, both := np.ones(81))
    assert np.allclose(np.r_[image, back, both] - 1, np.r_[A @ x, w @ A, (w * (A @ x)) @ A])


@pytest.mark.parametrize("background", [0, 20])
def test_transmission_tomography_converges_in_a_few_passes(background):
    R, x = 3 * projector(48, 60), mm.Variable((48, 48))
    y, G = np.random.default_rng(0).poisson(1e3 * np.exp(-R @ discs(48).ravel()) + background), pylops.Gradient(x.shape)

    def both(z):
        mean, g = 1e3 * np.exp(-R @ z), G.matvec(z)
        root = np.hypot(g, 0.05)
        value = scipy.special.kl_div(y, mean + background).sum() + 5 * (root - 0.05).sum()
        return value, R.T @ (mean * (y / (mean + background) - 1)) + 5 * G.rmatvec(g / root)

    bounds = scipy.optimize.Bounds(0, np.inf)
    best = scipy.optimize.minimize(both, np.zeros(48 * 48), jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-11).fun
    fit = mm.poisson(1e3 * mm.exp(-(R @ x.ravel())) + background, y)
    result = mm.Problem(fit + 5 * mm.hyperbolic(G @ x, delta=0.05) + mm.nonnegative(x)).solve(compiled=False)
    assert result.converged and result.iterations <= 30
    assert both(result[x].ravel())[0] <= best * (1 + (1e-6 if background else 1e-4))


SIDE = 32


def radial(coils=1, spokes=12):
    angles, radii = np.arange(spokes)[:, None] * np.pi / spokes, np.linspace(-np.pi, np.pi, 2 * SIDE, endpoint=False)
    u, v = (part.ravel() for part in np.meshgrid(*2 * [np.arange(SIDE) - SIDE // 2]))
    F = np.exp(-1j * (np.outer(radii * np.cos(angles), u) + np.outer(radii * np.sin(angles), v))) / SIDE
    maps = [np.cos(u / SIDE + 0.7), 1j * np.sin(u / SIDE + 0.7) * np.exp(1j * v / SIDE)] if coils == 2 else [1]
    return np.vstack([F * own for own in maps])


@pytest.mark.parametrize("coils", [1, 2])
def test_the_probed_density_evens_out_the_rows(coils):
    A = radial(coils)
    density = uneven_sampling(matrix(A, complex, False), (SIDE * SIDE,)).density
    largest = [scipy.sparse.linalg.svds(B, 1, random_state=0)[1][0] ** 2 for B in (A, A / np.sqrt(density)[:, None])]
    assert largest[1] * np.median(density) < largest[0] / 4


def test_other_complex_operators_are_not_taken_for_uneven_samples():
    even = np.kron(*2 * [np.fft.fft(np.eye(SIDE))])[::3]
    for A in (even, normal(500, SIDE * SIDE) + 1j, np.exp(9j * normal(500, SIDE * SIDE))):
        assert uneven_sampling(matrix(A, complex, False), (SIDE, SIDE)) is None


@pytest.mark.parametrize("stored", [False, True])
def test_density_weights_keep_the_objective(stored):
    A, calls, x = radial(), [], mm.Variable(SIDE * SIDE, dtype=complex)
    y = A @ (normal(SIDE * SIDE) > 1.5) + 0.01 * normal(len(A))
    problem = mm.Problem(mm.least_squares((A if stored else counted(A, calls)) @ x - y) + 0.02 * mm.l1(x))
    result = problem.solve(tol=1e-8)
    assert result.converged and "density-weighted" in str(result.plan)
    assert (np.diff(result.history.value) <= 1e-12).all()
    residual = y - A @ result[x]
    dual = residual * min(1, 0.02 / np.abs(A.conj().T @ residual).max())
    assert result.value - (np.vdot(dual, y).real - np.vdot(dual, dual).real / 2) < 1e-5 * result.value
    plain = problem.solve(scheme="vmfb", tol=0, max_iter=20)
    assert result.history.value[20] - result.value < (plain.value - result.value) / 10


def test_radial_samples_get_a_circulant_preconditioner():
    A, x = radial(spokes=24), mm.Variable(SIDE * SIDE, dtype=complex)
    y = A @ discs(SIDE).ravel() + 0.01 * normal(len(A))
    problem = mm.Problem(mm.least_squares(counted(A, []) @ x - y) + 0.05 * mm.least_squares(x))
    result = problem.solve(tol=1e-8)
    expected = np.linalg.solve(A.conj().T @ A + 0.05 * np.eye(x.size), A.conj().T @ y)
    np.testing.assert_allclose(result[x], expected, atol=1e-5)
    assert result.iterations < 0.75 * problem.solve(tol=1e-8, preconditioner="none").iterations


def sparse_fit():
    random = np.random.default_rng(0)
    rows, columns = random.integers(12_000, size=100_000), random.integers(5000, size=100_000)
    return scipy.sparse.csr_array((normal(100_000), (rows, columns)), (12_000, 5000)), normal(12_000, seed=1)


@pytest.mark.parametrize("damping", [0.0, 2.0])
def test_opaque_least_squares_costs_three_applications_more_than_lsqr(damping):
    (A, y), calls, x = sparse_fit(), [], mm.Variable(5000)

    def problem():
        fit = mm.least_squares(counted(A, calls) @ x - y)
        return mm.Problem(fit + damping**2 * mm.least_squares(x) if damping else fit)

    problem().plan()
    planning, result = len(calls), problem().solve(compiled=False)
    same, best = (scipy.sparse.linalg.lsqr(A, y, damping, 0, 0, 0, k) for k in (result.iterations, 200))
    assert result.converged and result.value <= best[4] ** 2 / 2 * (1 + 1e-4)
    np.testing.assert_allclose(result[x], same[0], atol=1e-8)
    assert len(calls) - 2 * planning <= (2 * result.iterations + 1) + 3


@pytest.mark.filterwarnings("ignore:The answer has grown")
def test_a_faint_column_of_an_opaque_operator_is_still_fitted():
    (A, y), x = sparse_fit(), mm.Variable(5000)
    wide = scipy.sparse.hstack([A[:, 1:], normal(12_000, 1, seed=2)], format="csr")
    y = y + wide[:, [-1]].toarray().ravel()
    best = scipy.sparse.linalg.lsqr(wide, y, 0, 0, 0, 0, 200)[3] ** 2 / 2
    faint = wide @ scipy.sparse.diags_array(np.r_[np.ones(4999), 1e-9])
    result = mm.Problem(mm.least_squares(counted(faint, []) @ x - y)).solve(compiled=False)
    assert result.converged and result.value <= best * (1 + 1e-4)


def test_an_operator_that_saturates_near_the_answer_fails_the_audit():
    (A, y), x = sparse_fit(), mm.Variable(5000)
    clipped = pylops.FunctionOperator(lambda v: A @ v.clip(-3e3, 3e3), A.T.dot, *A.shape)
    with pytest.raises(mm.SolveError, match="dot test"):
        mm.Problem(mm.least_squares(clipped @ x - 5e3 * y)).solve(compiled=False, max_iter=300)
