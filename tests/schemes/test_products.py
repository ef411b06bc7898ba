import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse.linalg

import mmops as mm
from tests.support import assert_descends, iterates

rng = np.random.default_rng(0)
U0, V0, Y = rng.random((8, 2)), rng.random((2, 6)), rng.random((8, 6))
SIGNAL = rng.standard_normal(50) * (rng.random(50) < 0.2)
KERNEL = np.array([-0.2, 0.5, 1.0, 0.4, -0.3])
TRACE = np.convolve(SIGNAL, KERNEL, "same") + 0.01 * rng.standard_normal(50)
BASES = [np.eye(12) + 0.3 * rng.standard_normal((12, 12)), *0.1 * rng.standard_normal((2, 12, 12))]
B = rng.standard_normal(12)


def toeplitz_of(kernel):
    return scipy.linalg.convolution_matrix(kernel, 50, "same")


def total_least_squares():
    z, u = mm.Variable(12, init=B), mm.Variable(2, init=np.zeros(2))
    fit = mm.least_squares(BASES[0] @ z + mm.combine(u, BASES[1:]) @ z - B)
    return fit + 0.1 * mm.least_squares(z) + mm.least_squares(u), z, u


def test_one_step_nam_is_palm():
    U, V = mm.Variable(U0.shape, init=U0), mm.Variable(V0.shape, init=V0)
    objective = mm.least_squares(U @ V - Y) + mm.nonnegative(U) + mm.nonnegative(V)
    nam = iterates(objective, [U, V], 6, scheme="nam", accelerate=False)
    palm = iterates(objective, [U, V], 6, scheme="bc-vmfb", metric="palm", relaxation=0.99, accelerate=False)
    u, v = U0, V0
    for ours, theirs in zip(nam, palm, strict=True):
        u = np.maximum(u - 0.99 / np.linalg.norm(v, 2) ** 2 * (u @ v - Y) @ v.T, 0)
        v = np.maximum(v - 0.99 / np.linalg.norm(u, 2) ** 2 * u.T @ (u @ v - Y), 0)
        for found in (ours, theirs):
            np.testing.assert_allclose(found[0], u, atol=1e-9)
            np.testing.assert_allclose(found[1], v, atol=1e-9)


@pytest.mark.parametrize(("method", "count", "doubling"), [("ag", 1, 0), ("ag", 4, 2), ("v-ag", 3, 2), ("cg", 3, 0)])
def test_nam_follows_the_paper(method, count, doubling):
    objective, z, u = total_least_squares()
    options = {"inner_method": method, "inner_iterations": count, "doubling": doubling, "accelerate": False}
    image, weights = B, np.zeros(2)
    for k, found in enumerate(iterates(objective, [z, u], 5, scheme="nam", updates=["nested", "exact"], **options)):
        A = BASES[0] + np.tensordot(weights, BASES[1:], 1)
        hessian, target = A.T @ A + 0.1 * np.eye(12), A.T @ B
        inner = count + (2 ** (k // doubling) - 1 if doubling else 0)
        if method == "cg":
            image = scipy.sparse.linalg.cg(hessian, target, image, rtol=0, maxiter=inner)[0]
        else:
            L, ahead, t = np.linalg.norm(hessian, 2), image, 1.0
            for _ in range(inner):
                new, following = ahead - (hessian @ ahead - target) / L, (1 + np.sqrt(1 + 4 * t * t)) / 2
                root = np.sqrt(L / 0.1)
                ahead = new + ((t - 1) / following if method == "ag" else (root - 1) / (root + 1)) * (new - image)
                image, t = new, following
        columns = np.array([base @ image for base in BASES[1:]])
        weights = np.linalg.solve(columns @ columns.T + np.eye(2), columns @ (B - BASES[0] @ image))
        np.testing.assert_allclose(found[0], image, atol=1e-9)
        np.testing.assert_allclose(found[1], weights, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": "b2ms"},
        {"scheme": "bc-vmfb"},
        {"updates": ["nested", "exact"]},
        {"updates": ["prox", "subspace"]},
    ],
)
def test_every_scheme_reaches_scipys_critical_point(options):
    objective, z, u = total_least_squares()
    problem = mm.Problem(objective)

    def residuals(w):
        return np.r_[(BASES[0] + np.tensordot(w[12:], BASES[1:], 1)) @ w[:12] - B, 0.1**0.5 * w[:12], w[12:]]

    reference = scipy.optimize.least_squares(residuals, np.r_[B, 0, 0], xtol=1e-15, ftol=1e-15, gtol=1e-15)
    result = problem.solve(tol=1e-9, **options)
    assert result.converged
    assert_descends(result)
    np.testing.assert_allclose(np.r_[result[z], result[u]], reference.x, atol=1e-6)


def test_b2ms_on_blind_deconvolution_follows_the_paper():
    z, h = mm.Variable(50, init=0.5 * TRACE), mm.Variable(5, init=np.hanning(7)[1:-1])
    objective = (
        mm.least_squares(mm.convolve(h, z) - TRACE) + 0.2 * mm.soot(z, 0.01, 0.1, 0.5) + 0.1 * mm.least_squares(h)
    )
    points, steps = [z.init, h.init], [np.zeros(50), np.zeros(5)]
    for found in iterates(objective, [z, h], 4, scheme="b2ms", repeats=[3, 1], accelerate=False):
        for number in (0, 0, 0, 1):
            signal, kernel = points
            if number == 0:
                A, root = toeplitz_of(kernel), np.hypot(signal, 0.01)
                l1 = (root - 0.01).sum() + 0.1
                own_gradient = 0.2 * (signal / root / l1 - signal / (signal @ signal + 0.25))
                own_curvature = 0.2 * np.diag(1 / root / l1 + 1 / (8 * 0.25))
            else:
                A = np.array([toeplitz_of(unit) @ signal for unit in np.eye(5)]).T
                own_gradient, own_curvature = 0.1 * kernel, 0.1 * np.eye(5)
            g = A.T @ (A @ points[number] - TRACE) + own_gradient
            D = np.array([g, steps[number]]).T
            steps[number] = -D @ np.linalg.pinv(D.T @ (A.T @ A + own_curvature) @ D) @ D.T @ g
            points[number] = points[number] + steps[number]
        np.testing.assert_allclose(np.concatenate(found), np.concatenate(points), atol=1e-8)


def test_joint_steps_cross_the_scale_ambiguity():
    u, v = mm.Variable((8, 1), init=100 * U0[:, :1]), mm.Variable((1, 6), init=V0[:1] / 100)
    problem = mm.Problem(mm.least_squares(u @ v - Y) + 1e-4 * (mm.least_squares(u) + mm.least_squares(v)))
    singular = np.linalg.svd(Y)[1]
    optimum = np.sum(singular[1:] ** 2) / 2 + 1e-4 * singular[0] - 1e-8 / 2
    result = problem.solve(max_iter=100)
    assert result.converged
    assert_descends(result)
    assert result.value == pytest.approx(optimum, rel=1e-8)
    assert problem.solve(max_iter=100, accelerate=False).value > optimum * (1 + 1e-4)


def test_three_complex_factors_from_a_random_start():
    factors = [rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((6, 2), (2, 5), (6, 5))]
    data = factors[0] @ factors[1]
    U, S, V = (mm.Variable(shape, dtype=complex) for shape in ((6, 2), (2, 2), (2, 5)))
    result = mm.Problem(mm.huber(U @ S @ V - data, delta=10.0)).solve()
    assert result.converged
    np.testing.assert_allclose(result[U @ S @ V], data, atol=1e-6)


def test_a_plan_mixes_updates():
    z, h, offset = mm.Variable(50, init=TRACE), mm.Variable(5, init=KERNEL + 0.1), mm.Variable(2)
    trend = np.vander(np.linspace(-1, 1, 50), 2)
    fit = mm.least_squares(pylops.Diagonal(np.linspace(1, 2, 50)) @ (mm.convolve(h, z) + trend @ offset - TRACE))
    result = mm.Problem(fit + 0.05 * mm.hyperbolic(z, 0.01) + mm.l2_ball(h, 1.2)).solve()
    assert [block.update for block in result.plan.blocks] == ["subspace", "prox", "exact"]
    assert (result.plan.scheme, result.converged) == ("nam", True)
    assert_descends(result)
    assert np.corrcoef(result[h], KERNEL)[0, 1] > 0.99


@pytest.mark.parametrize(
    ("extra", "expected"),
    [
        (lambda U, V: 0, "Only their product"),
        (lambda U, V: mm.nonnegative(U) + mm.nonnegative(V), "Only their product"),
        (lambda U, V: mm.l1(U), "Penalise or constrain V"),
        (lambda U, V: mm.least_squares(V), "Penalise or constrain U"),
        (lambda U, V: mm.l1(U) + mm.least_squares(V), None),
        (lambda U, V: mm.simplex(U, axis=1), None),
    ],
)
def test_the_plan_warns_of_an_ambiguity_that_nothing_fixes(extra, expected):
    U, V = mm.Variable((8, 2), name="U"), mm.Variable((2, 6), name="V")
    warnings = [w for w in mm.Problem(mm.least_squares(U @ V - Y) + extra(U, V)).plan().warnings if "ambiguity" in w]
    assert [expected in w for w in warnings] == [True] * (expected is not None)


def test_the_plan_warns_of_a_saddle_only_when_the_start_is_one():
    for init, warned in ((0.0, True), (None, False)):
        u, v = mm.Variable(4, init=init), mm.Variable(4, init=init)
        assert ("saddle" in str(mm.Problem(mm.least_squares(u * v - 1)).plan())) == warned


def test_strong_convexity_is_derived():
    z, u = mm.Variable(12, init=B), mm.Variable(3, init=[1, 0, 0])
    with pytest.raises(mm.ModelError, match="strongly convex"):
        mm.Problem(mm.least_squares(mm.combine(u, BASES) @ z - B)).plan(updates=["nested", "exact"])
