import numpy as np
import pylops
import pytest
import scipy.optimize
from pylops.signalprocessing import Convolve2D

import mmops as mm
from tests.support import Counted, assert_descends, iterates


@pytest.fixture
def regression():
    rng = np.random.default_rng(0)
    return rng.standard_normal((30, 20)), rng.standard_normal(30)


def deblurring(shape=(24, 20), dtype=float):
    rng = np.random.default_rng(1)
    kernel = rng.random((5, 3))
    H = Convolve2D(shape, kernel / kernel.sum(), offset=(2, 1))
    G = pylops.Gradient(shape, kind="forward")
    y = H @ np.kron(rng.random((4, 4)), np.ones((shape[0] // 4, shape[1] // 4))) + 0.01 * rng.standard_normal(shape)
    return H, G, y, mm.Variable(shape, dtype=dtype, init=y)


def test_3mg_is_conjugate_gradients_on_a_quadratic(regression):
    A, y = regression
    x = mm.Variable(20)
    found = iterates(mm.least_squares(A @ x - y), [x], 12, scheme="3mg", accelerate=False)
    point, residual = np.zeros(20), A.T @ y
    direction = residual
    for (iterate,) in found:
        step = residual @ residual / np.sum((A @ direction) ** 2)
        point, old, residual = point + step * direction, residual, residual - step * A.T @ (A @ direction)
        direction = residual + residual @ residual / (old @ old) * direction
        np.testing.assert_allclose(iterate, point, atol=1e-10)


@pytest.mark.parametrize("inner", [1, 3])
@pytest.mark.parametrize(
    ("subspace", "memory"),
    [("gradient", 1), ("memory", 1), ("memory", 3), ("iterate", 1), ("quasi-newton", 2), ("full", 1)],
)
def test_each_subspace_follows_the_paper(regression, subspace, memory, inner):
    A, y = regression
    inner = 1 if subspace == "full" else inner
    start = np.linspace(-1, 1, 20)
    x = mm.Variable(20, init=start)
    objective = mm.least_squares(A @ x - y) + 3 * mm.hyperbolic(x, delta=0.2)
    found = iterates(objective, [x], 6, accelerate=False, subspace=subspace, memory=memory, inner_steps=inner)

    def gradient(v):
        return A.T @ (A @ v - y) + 3 * v / np.hypot(v, 0.2)

    point, steps, gradients = start, [], []
    for (iterate,) in found:
        g = gradient(point)
        D = {
            "gradient": [g],
            "memory": [g, *steps[:memory]],
            "iterate": [g, point, *steps[:1]],
            "quasi-newton": [g, *steps[:memory], *gradients[:memory]],
            "full": np.eye(20),
        }[subspace]
        D, moved = np.array(D).T, point
        for _ in range(inner):
            curvature = A.T @ A + np.diag(3 / np.hypot(moved, 0.2))
            moved = moved - D @ np.linalg.pinv(D.T @ curvature @ D, 1e-12) @ D.T @ gradient(moved)
        point, steps, gradients = moved, [moved - point, *steps], [g, *gradients]
        np.testing.assert_allclose(iterate, point, atol=1e-7)


@pytest.mark.parametrize("preconditioner", [None, "none", "diagonal", "circulant", "dense"])
def test_deblurring_agrees_with_scipy(preconditioner):
    H, G, y, x = deblurring()

    def value_and_gradient(v):
        r, d = H.matvec(v) - y.ravel(), G.matvec(v)
        s = np.hypot(d, 0.05)
        return r @ r / 2 + 0.01 * (s - 0.05).sum(), H.rmatvec(r) + 0.01 * G.rmatvec(d / s)

    options = {"ftol": 0, "gtol": 1e-11}
    reference = scipy.optimize.minimize(value_and_gradient, y.ravel(), jac=True, method="L-BFGS-B", options=options)
    problem = mm.Problem(mm.least_squares(H @ x - y) + 0.01 * mm.hyperbolic(G @ x, delta=0.05))
    result = problem.solve(tol=1e-10, preconditioner=preconditioner)
    assert result.converged
    assert_descends(result)
    assert result.value == pytest.approx(reference.fun, rel=1e-12)
    np.testing.assert_allclose(result[x].ravel(), reference.x, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_compiled_and_numpy_paths_agree(dtype):
    H, G, y, x = deblurring(dtype=dtype)
    objective = mm.least_squares(H @ x - y) + 0.01 * mm.hyperbolic(G @ x, delta=0.05, axis=0)
    plain, compiled = (
        iterates(objective, [x], 8, compiled=flag, preconditioner="diagonal", inner_steps=2) for flag in (False, True)
    )
    assert compiled[-1][0].dtype == dtype
    np.testing.assert_allclose(compiled, plain, atol=2e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("options", [{}, {"inner_steps": 4}, {"subspace": "quasi-newton"}, {"subspace": "iterate"}])
def test_an_iteration_costs_one_forward_and_one_adjoint(options):
    H, G, y, x = deblurring()
    operators = Counted(H), Counted(G)
    counts = []
    mm.Problem(mm.least_squares(operators[0] @ x - y) + 1e-3 * mm.hyperbolic(operators[1] @ x, delta=0.01)).solve(
        tol=0, max_iter=40, callback=lambda _: counts.append([(o.forwards, o.adjoints) for o in operators]), **options
    )
    assert (np.diff(counts, axis=0) == 1).all()


def test_an_operator_on_a_sum_of_variables_is_applied_once(regression):
    A, y = regression
    operator, a, b = Counted(pylops.MatrixMult(A)), mm.Variable(20), mm.Variable(20)
    objective = mm.least_squares(operator @ (a + b) - y) + mm.huber(a, 0.01) + mm.least_squares(b)
    counts = []
    mm.Problem(objective).solve(tol=0, max_iter=10, callback=lambda _: counts.append(operator.forwards))
    assert (np.diff(counts) == 1).all()


@pytest.mark.parametrize("penalty", [mm.cauchy, mm.geman_mcclure, mm.welsch, mm.tukey])
@pytest.mark.parametrize("accelerate", [True, False])
def test_nonconvex_penalties_descend_to_a_critical_point(penalty, accelerate):
    H, G, y, x = deblurring((12, 8))
    problem = mm.Problem(mm.least_squares(H @ x - y) + 0.01 * penalty(G @ x, delta=0.1))
    result = problem.solve(tol=1e-9, accelerate=accelerate)
    assert result.converged
    assert_descends(result)
    direction = 1e-6 * np.random.default_rng(0).standard_normal(x.shape)
    assert abs(problem.value({x: result[x] + direction}) - problem.value({x: result[x] - direction})) < 1e-13


def test_one_block_b2ms_is_3mg(regression):
    A, y = regression
    x = mm.Variable(20)
    objective = mm.huber(A @ x - y, delta=0.3)
    runs = [iterates(objective, [x], 8, scheme=scheme, blocks=[x], accelerate=False) for scheme in ("3mg", "b2ms")]
    np.testing.assert_array_equal(*runs)


@pytest.mark.parametrize("slices", [[slice(0, 8), slice(8, 20)], [slice(0, 13), slice(7, 20)]])
def test_b2ms_keeps_a_memory_direction_for_each_block(regression, slices):
    A, y = regression
    x = mm.Variable(20)
    objective = mm.least_squares(A @ x - y) + mm.hyperbolic(x, delta=0.2)
    options = {"scheme": "b2ms", "blocks": [x[s] for s in slices], "order": [0, 1, 0], "accelerate": False}
    point, last_visit = np.zeros(20), [np.zeros(20), np.zeros(20)]
    for (iterate,) in iterates(objective, [x], 5, **options):
        for number in options["order"]:
            s = slices[number]
            g = (A.T @ (A @ point - y) + point / np.hypot(point, 0.2))[s]
            curvature = (A.T @ A + np.diag(1 / np.hypot(point, 0.2)))[s, s]
            D = np.array([g, (point - last_visit[number])[s]]).T
            last_visit[number] = point.copy()
            point[s] -= D @ np.linalg.pinv(D.T @ curvature @ D) @ D.T @ g
        np.testing.assert_allclose(iterate, point, atol=1e-9)


def test_real_and_complex_variables_share_a_block():
    rng = np.random.default_rng(2)
    A, B, y = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((12, 3), (12, 4), (12,)))
    a, b = mm.Variable(3), mm.Variable(4, dtype=complex)
    whole = np.block([[A.real, B.real, -B.imag], [A.imag, B.imag, B.real]])
    expected = np.linalg.lstsq(whole, np.r_[y.real, y.imag])[0]
    for scheme in ("direct", "3mg", "b2ms", "vmfb", "nam"):
        result = mm.Problem(mm.least_squares(A @ a + B @ b - y)).solve(scheme=scheme, tol=1e-10)
        np.testing.assert_allclose(np.r_[result[a], result[b].real, result[b].imag], expected, atol=1e-8)


def test_a_periodic_quadratic_is_solved_in_one_step():
    rng = np.random.default_rng(3)
    kernel, y = rng.standard_normal((3, 4)), rng.standard_normal((70, 66))
    x = mm.Variable(y.shape)
    result = mm.Problem(mm.least_squares(mm.convolve(kernel, x, "periodic") - y) + 0.1 * mm.least_squares(x)).solve()
    K = np.fft.fft2(np.roll(np.pad(kernel, [(0, 67), (0, 62)]), (-1, -2), (0, 1)))
    assert (result.plan.scheme, result.iterations, result.converged) == ("direct", 1, True)
    np.testing.assert_allclose(
        result[x], np.fft.ifft2(K.conj() * np.fft.fft2(y) / (abs(K) ** 2 + 0.1)).real, atol=1e-12
    )
