"""Models written with linear terms, kinked losses, norms and equalities, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import mmops as mm

MODELS = {}


def model(function):
    """It takes a generator and a size, and returns the objective, CVXPY's objective, and CVXPY's constraints."""
    MODELS[function.__name__] = function
    return function


def regression(rng, rows, columns):
    A = rng.standard_normal((rows, columns)) * rng.uniform(0.3, 3, columns)
    truth = rng.standard_normal(columns) * (np.arange(columns) < max(columns // 10, 2))
    return A, A @ truth + 0.3 * rng.standard_t(3, rows), mm.Variable(columns, name="x"), cp.Variable(columns)


@model
def standard_linear_program(rng, n):
    A, _, x, z = regression(rng, n, 2 * n)
    b, c = A @ rng.random(2 * n), A.T @ rng.standard_normal(n) + rng.random(2 * n)
    return mm.linear(x, c) + mm.equal(A @ x, b) + mm.nonnegative(x), c @ z, [A @ z == b, z >= 0]


@model
def inequality_linear_program(rng, n):
    A, _, x, z = regression(rng, 3 * n, n)
    b, c = A @ rng.standard_normal(n) + rng.random(3 * n), -A.T @ rng.random(3 * n)
    return mm.linear(x, c) + mm.nonnegative(b - A @ x), c @ z, [A @ z <= b]


@model
def transport(rng, n):
    cost, (a, b) = rng.random((n, n)), rng.dirichlet(np.ones(n), 2)
    x, z = mm.Variable((n, n)), cp.Variable((n, n), nonneg=True)
    ours = mm.linear(x, cost) + mm.equal(x.sum(1), a) + mm.equal(x.sum(0), b) + mm.nonnegative(x)
    return ours, cp.sum(cp.multiply(cost, z)), [cp.sum(z, 1) == a, cp.sum(z, 0) == b]


@model
def linear_on_a_ball(rng, n):
    A, y, x, z = regression(rng, 2 * n, n)
    return mm.linear(A @ x, y) + mm.l2_ball(x, 2.0), y @ A @ z, [cp.norm(z) <= 2]


@model
def linear_on_a_simplex(rng, n):
    A, _, x, z = regression(rng, 1, n)
    return mm.linear(x, A[0]) + mm.simplex(x), A[0] @ z, [z >= 0, cp.sum(z) == 1]


@model
def portfolio(rng, n):
    A, _, x, z = regression(rng, 2 * n, n)
    R, mean = A.T @ A / n, rng.random(n)
    ours = mm.quadratic(x, R) + mm.linear(x, -mean) + mm.equal(x.sum(), 1) + mm.box(x, 0, 0.3)
    return ours, cp.quad_form(z, R) / 2 - mean @ z, [cp.sum(z) == 1, z >= 0, z <= 0.3]


@model
def tilted_lasso(rng, n):
    A, y, x, z = regression(rng, n, 2 * n)
    c = rng.uniform(-1, 1, 2 * n)
    return (
        mm.least_squares(A @ x - y) + mm.linear(x, c) + 2 * mm.l1(x),
        cp.sum_squares(A @ z - y) / 2 + c @ z + 2 * cp.norm1(z),
        [],
    )


@model
def support_vectors(rng, n):
    A, y, x, z = regression(rng, 8 * n, n)
    b, c, labels = mm.Variable(()), cp.Variable(), np.sign(y + 1)
    theirs = cp.sum(cp.pos(1 - cp.multiply(labels, A @ z + c))) + cp.sum_squares(z) / 2
    return mm.hinge(A @ x + b, labels) + mm.least_squares(x), theirs, []


@model
def sparse_support_vectors(rng, n):
    A, y, x, z = regression(rng, 3 * n, 2 * n)
    w = rng.random(3 * n) * (rng.random(3 * n) < 0.9)
    ours = mm.hinge(A @ x, np.where(w > 0, np.sign(y), np.nan), weights=w) + mm.l1(x)
    return ours, w @ cp.pos(1 - cp.multiply(np.sign(y), A @ z)) + cp.norm1(z), []


@model
def support_vector_dual(rng, n):
    A, _, x, z = regression(rng, n, 4 * n)
    labels = np.sign(rng.standard_normal(4 * n))
    ours = mm.least_squares(A @ x) + mm.linear(x, -1) + mm.box(x, 0, 1) + mm.equal(labels @ x)
    return ours, cp.sum_squares(A @ z) / 2 - cp.sum(z), [z >= 0, z <= 1, labels @ z == 0]


def pinball(t, q):
    return cp.sum(cp.maximum(q * t, (q - 1) * t))


@model
def quantile_regression(rng, n):
    A, y, x, z = regression(rng, 8 * n, n)
    b, c = mm.Variable(()), cp.Variable()
    return mm.quantile(y - A @ x - b, 0.9), pinball(y - A @ z - c, 0.9), []


@model
def quantile_trend(rng, n):
    y, x, z = rng.standard_normal(10 * n).cumsum(), mm.Variable(10 * n), cp.Variable(10 * n)
    return mm.quantile(y - x, 0.2) + 3 * mm.l1(mm.diff(x, 2)), pinball(y - z, 0.2) + 3 * cp.norm1(cp.diff(z, 2)), []


@model
def nearly_isotonic(rng, n):
    y, x, z = rng.standard_normal(10 * n).cumsum(), mm.Variable(10 * n), cp.Variable(10 * n)
    ours = mm.least_squares(x - y) + 4 * mm.quantile(mm.diff(x), 0)
    return ours, cp.sum_squares(z - y) / 2 + 4 * cp.sum(cp.neg(cp.diff(z))), []


@model
def uneven_lasso_in_a_box(rng, n):
    A, y, x, z = regression(rng, 2 * n, 3 * n)
    ours = mm.least_squares(A @ x - y) + 9 * mm.quantile(2 * x - 0.1, 0.3) + mm.box(x, -0.5, 1)
    return ours, cp.sum_squares(A @ z - y) / 2 + 9 * pinball(2 * z - 0.1, 0.3), [z >= -0.5, z <= 1]


@model
def chebyshev_fit(rng, n):
    A, y, x, z = regression(rng, 8 * n, n)
    return mm.max_norm(A @ x - y), cp.norm_inf(A @ z - y), []


@model
def complex_chebyshev_fit(rng, n):
    A, y, x, z = regression(rng, 4 * n, n // 2)
    A, y, x, z = (
        A + 1j * A[::-1],
        y * np.exp(1j * y),
        mm.Variable(n // 2, dtype=complex),
        cp.Variable(n // 2, complex=True),
    )
    return mm.max_norm(A @ x - y), cp.max(cp.abs(A @ z - y)), []


@model
def spread_representation(rng, n):
    A, y, x, z = regression(rng, n, 2 * n)
    ours = mm.least_squares(A @ x - y) + 5 * mm.max_norm(x) + mm.nonnegative(x[:n])
    return ours, cp.sum_squares(A @ z - y) / 2 + 5 * cp.norm_inf(z), [z[:n] >= 0]


@model
def square_root_lasso(rng, n):
    A, y, x, z = regression(rng, 2 * n, 3 * n)
    return mm.l2_norm(A @ x - y) + 2 * mm.l1(x), cp.norm(A @ z - y) + 2 * cp.norm1(z), []


@model
def basis_pursuit(rng, n):
    A, y, x, z = regression(rng, n, 3 * n)
    return mm.l1(x) + mm.equal(A @ x, y), cp.norm1(z), [A @ z == y]


@model
def fourier_basis_pursuit(rng, n):
    truth, kept = rng.standard_normal(4 * n) * (rng.random(4 * n) < 0.2), rng.permutation(4 * n)[:n]
    x, z, F = mm.Variable(4 * n, dtype=complex), cp.Variable(4 * n, complex=True), np.fft.fft(np.eye(4 * n))[kept]
    return mm.l1(x) + mm.equal(np.fft.fft(x)[kept], F @ truth), cp.norm1(z), [F @ z == F @ truth]


@model
def increments(rng, n):
    y, x, z = rng.standard_normal(5 * n).cumsum(), mm.Variable(5 * n), cp.Variable(5 * n)
    return mm.least_squares(np.cumsum(x) - y) + 3 * mm.l1(x), cp.sum_squares(cp.cumsum(z) - y) / 2 + 3 * cp.norm1(z), []


@model
def multinomial_lasso(rng, n):
    A = rng.standard_normal((6 * n, n))
    labels = np.argmax(A[:, :4] + rng.gumbel(size=(6 * n, 4)), 1)
    W, b, Z, c = mm.Variable((n, 4)), mm.Variable(4), cp.Variable((n, 4)), cp.Variable((1, 4))
    scores = A @ Z + np.ones((6 * n, 1)) @ c
    theirs = cp.sum(cp.log_sum_exp(scores, 1)) - cp.sum(cp.multiply(np.eye(4)[labels], scores)) + 2 * cp.sum(cp.abs(Z))
    return mm.multinomial(A @ W + b, labels) + 2 * mm.l1(W), theirs, []


@model
def weighted_multinomial_ridge(rng, n):
    A, shares, w = rng.standard_normal((n, 4 * n)), rng.dirichlet(np.ones(3), 4 * n).T, rng.random(4 * n)
    W, Z = mm.Variable((3, n)), cp.Variable((3, n))
    theirs = w @ (cp.log_sum_exp(Z @ A, 0) - cp.sum(cp.multiply(shares, Z @ A), 0)) + cp.sum_squares(Z) / 2
    return mm.multinomial(W @ A, shares, axis=0, weights=w) + mm.least_squares(W), theirs, []


def picture(rng, n):
    ramp = np.add.outer(np.arange(n), np.arange(n + 1)) / n
    return np.where(ramp > 1.1, 0.2, ramp) + 0.1 * rng.standard_normal((n, n + 1))


def forward(n):
    return np.pad(np.diff(np.eye(n), axis=0), ((0, 1), (0, 0)))


def pixel_norms(parts):
    return cp.norm(cp.vstack([cp.vec(part, "C") for part in parts]), 2, axis=0)


def colour(rng, n, axis):
    y, w = np.array([picture(rng, n) * k for k in (1, 0.5, -1)]), rng.uniform(0.5, 1, (n, n + 1))
    x, planes = mm.Variable(np.moveaxis(y, 0, axis).shape), [cp.Variable((n, n + 1)) for _ in y]
    ours = mm.least_squares(x - np.moveaxis(y, 0, axis)) + 0.2 * mm.total_variation(x, channel_axis=axis, weights=w)
    norms = pixel_norms([d for z in planes for d in (forward(n) @ z, z @ forward(n + 1).T)])
    return ours, sum(cp.sum_squares(z - k) for z, k in zip(planes, y, strict=True)) / 2 + 0.2 * w.ravel() @ norms, []


@model
def colour_first(rng, n):
    return colour(rng, n, 0)


@model
def colour_last(rng, n):
    return colour(rng, n, -1)


@model
def anisotropic_differences(rng, n):
    y, x, z = picture(rng, n), mm.Variable((n, n + 1)), cp.Variable((n, n + 1))
    ours = mm.least_squares(x - y) + 0.1 * mm.l1(np.diff(x, axis=0)) + 0.2 * mm.l1(np.diff(x, 2))
    return (
        ours,
        cp.sum_squares(z - y) / 2 + cp.sum(cp.abs(0.1 * cp.diff(z))) + cp.sum(cp.abs(0.2 * cp.diff(z, 2, 1))),
        [],
    )


@model
def generalised_variation(rng, n):
    y, x = picture(rng, n), mm.Variable((n, n + 1))
    z, u, v = (cp.Variable((n, n + 1)) for _ in range(3))
    down, across = forward(n), forward(n + 1).T
    first = [down @ z - np.diag(down.any(1)) @ u, z @ across - v @ np.diag(across.any(0))]
    down, across = np.roll(down, 1, 0), np.roll(across, 1, 1)
    mixed = (u @ across + down @ v) / 2
    variation = cp.sum(pixel_norms(first)) + 2 * cp.sum(pixel_norms([down @ u, v @ across, mixed, mixed]))
    return (
        mm.least_squares(x - y) + 0.1 * mm.total_variation(x, order=2),
        cp.sum_squares(z - y) / 2 + 0.1 * variation,
        [],
    )


@pytest.mark.filterwarnings("error::mmops.ConvergenceWarning")
@pytest.mark.parametrize("name", MODELS)
def test_a_plain_solve_agrees_with_cvxpy(name):
    ours, theirs, constraints = MODELS[name](np.random.default_rng(0), 12)
    least, result = cp.Problem(cp.Minimize(theirs), constraints).solve("CLARABEL"), mm.Problem(ours).solve()
    assert result.converged and result.value == pytest.approx(least, rel=1e-4)
    assert not result.certified or result.value - least <= result.gap + 1e-6 * abs(least)


@pytest.mark.parametrize("name", ["tilted_lasso", "uneven_lasso_in_a_box"])
def test_coordinate_steps_take_the_new_terms(name):
    ours, theirs, constraints = MODELS[name](np.random.default_rng(1), 12)
    result = mm.Problem(ours).solve(updates=["coordinate"], gap=1e-8)
    assert result.value == pytest.approx(cp.Problem(cp.Minimize(theirs), constraints).solve("CLARABEL"), rel=1e-6)


def test_duals_are_those_of_cvxpy():
    rng = np.random.default_rng(0)
    A, y, x, z = regression(rng, 20, 6)
    terms = [
        mm.quantile(y - A @ x, 0.3),
        2 * mm.max_norm(A @ x),
        mm.equal(x.sum(), 1),
        mm.linear(x, 0.1),
        mm.least_squares(x),
    ]
    result, (r, s) = mm.Problem(sum(terms)).solve(), (cp.Variable(20), cp.Variable(20))
    ties = [y - A @ z == r, A @ z == s, cp.sum(z) == 1]
    cp.Problem(cp.Minimize(pinball(r, 0.3) + 2 * cp.norm_inf(s) + 0.1 * cp.sum(z) + cp.sum_squares(z) / 2), ties).solve(
        "CLARABEL"
    )
    for term, expected in zip(terms, [*(tie.dual_value for tie in ties), 0.1, z.value], strict=True):
        assert np.allclose(result.dual(term), expected, atol=1e-4)


def test_images_take_the_generated_pass_and_keep_their_duals():
    y, x = picture(np.random.default_rng(0), 128), mm.Variable((128, 129))
    fit, down, across = mm.least_squares(x - y), 0.1 * mm.l1(mm.diff(x, axis=0)), 0.1 * mm.l1(mm.diff(x, 3))
    for prior in (down + across, mm.total_variation(x, order=2), mm.total_variation(x, weights=1 + y**2)):
        assert "in one pass each" in mm.Problem(fit + prior).plan(compiled=False).blocks[0].description
    result = mm.Problem(fit + down + across).solve(compiled=False)
    pulled = np.diff(np.eye(128), axis=0).T @ result.dual(down) + result.dual(across) @ np.diff(np.eye(129), 3, axis=0)
    assert np.linalg.norm(pulled + result.dual(fit)) < 0.02 * np.linalg.norm(pulled)


def test_generalised_variation_leaves_a_ramp_alone(tmp_path):
    ramp, x = np.add.outer(np.arange(6.0), 2j * np.arange(7)), mm.Variable((6, 7), dtype=complex, name="x")
    problem = mm.Problem(mm.least_squares(x - ramp) + mm.total_variation(x, order=2))
    problem.solve().save(tmp_path / "ramp.npz")
    assert np.allclose(problem.solve(init=mm.load(tmp_path / "ramp.npz"))[x], ramp, atol=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "prior",
    [
        lambda x, p: mm.linear(x, p * np.arange(6)),
        lambda x, p: mm.quantile(mm.diff(x), p),
        lambda x, p: 3 * p * mm.hinge(np.cumsum(x)),
        lambda x, p: 9 * p * mm.max_norm(x),
        lambda x, p: mm.l2_norm(mm.concatenate([x, [10 * p]])),
        lambda x, p: mm.equal(x.mean(), p),
        lambda x, p: mm.multinomial(p * x.reshape(2, 3), [0, 2]),
        lambda x, p: mm.l21(x.reshape(1, 2, 3), (0, 2), weights=p * np.ones((1, 2, 1))),
        lambda x, p: mm.at_most_rank(x.reshape(2, 3) - p, 1),
        lambda x, p: mm.total_variation(x, order=2, ratio=p),
    ],
)
def test_sensitivities_match_differences(prior):
    rng, p = np.random.default_rng(2), mm.Parameter(0.3)
    (A, y, x, _), direction = regression(rng, 9, 6), rng.standard_normal(6)
    problem = mm.Problem(mm.least_squares(A @ x - y) + prior(x, p))
    result = problem.solve(tol=1e-11)
    slope, ends = problem.sensitivity(result).gradient({x: direction})[p], []
    for p.value in (0.2999, 0.3001):
        ends.append(direction @ problem.solve(init=result, tol=1e-11)[x])
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-4, rel=2e-3) and abs(slope) > 1e-6


def test_a_linear_term_is_unbounded_only_where_nothing_holds_it():
    x, c = mm.Variable(5), np.array([1.0, -2, 3, 0.5, -1])
    for rest in (0, mm.nonnegative(x), 0.5 * mm.l1(x), mm.least_squares(x[:2]), mm.nonnegative(mm.diff(x[:3]))):
        with pytest.raises(mm.SolveError, match="unbounded below"):
            mm.Problem(mm.linear(x, c) + rest).solve()
    rng, long = np.random.default_rng(0), mm.Variable(13)
    for _ in range(6):
        slope = mm.linear(long, rng.standard_normal(13))
        for rest in (mm.huber(mm.diff(long, 2), 0.5), 0.2 * mm.max_norm(long) + mm.equal(long.mean(), 0.3)):
            with pytest.raises(mm.SolveError, match="unbounded below"):
                mm.Problem(slope + rest).solve()
        bends = mm.diff(long, 2)
        held = mm.linear(bends, rng.uniform(-0.3, 0.3, 11)) + mm.quantile(bends, 0.4) + mm.huber(mm.diff(long), 0.5)
        assert mm.Problem(held).solve().value == pytest.approx(0, abs=1e-9)
        margin = mm.hinge(long - rng.standard_normal(13), np.sign(rng.standard_normal(13)))
        assert mm.Problem(margin + mm.equal(long.mean(), 0.3)).solve().converged
    for scale in (1e-12, 1e9):
        assert np.allclose(mm.Problem(mm.linear(x, scale * c) + mm.box(x, -1e3, 1e3)).solve()[x], -1e3 * np.sign(c))
    assert not mm.Problem(mm.linear(x, abs(c)) + mm.nonnegative(x)).plan().warnings
    assert "may fall" in mm.Problem(mm.linear(x, c) + mm.nonnegative(x)).plan().warnings[0]


def test_a_rank_limit_completes_a_matrix():
    rng, X = np.random.default_rng(0), mm.Variable((30, 25))
    truth, seen = rng.standard_normal((30, 2)) @ rng.standard_normal((2, 25)), rng.random((30, 25)) < 0.5
    result = mm.Problem(mm.least_squares(X - truth, weights=seen) + mm.at_most_rank(X, 2)).solve()
    assert result.converged and not result.certified and np.allclose(result[X], truth, atol=1e-5)


def test_counts_along_an_axis_keep_the_largest():
    y, x = np.random.default_rng(0).standard_normal((7, 5)), mm.Variable((7, 5))
    each = mm.Problem(mm.least_squares(x - y) + mm.at_most_k_each(x, 2, axis=0)).solve()[x]
    assert np.allclose(each, y * (np.abs(y) >= np.sort(np.abs(y), 0)[-2]))
    positive, norms = np.maximum(y, 0), np.linalg.norm(np.maximum(y, 0), axis=1, keepdims=True)
    rows = mm.Problem(mm.least_squares(x - y) + mm.at_most_k(x, 2, axis=1) + mm.nonnegative(x)).solve()[x]
    assert np.allclose(rows, positive * (norms >= np.sort(norms, 0)[-2]))


@pytest.mark.filterwarnings("error")
def test_a_real_variable_warns_only_where_the_data_look_complex():
    rng, F = np.random.default_rng(0), np.fft.fft(np.eye(16))
    real, x, declared = rng.standard_normal(16), mm.Variable(16, name="x"), mm.Variable(16, dtype=float)
    y = F @ (real + 1j * rng.standard_normal(16))
    for objective in (mm.least_squares(F @ x - y), mm.l1(x - y), mm.least_squares(np.fft.fft(x) - y) + mm.l2_ball(x)):
        with pytest.warns(UserWarning, match="x has no imaginary part.*dtype=complex.*dtype=float to silence"):
            assert "complex data" in mm.Problem(objective).solve().plan.warnings[0]
    deliberate = [
        mm.least_squares(F @ declared - y),
        mm.least_squares(F @ x - F @ real - 0.05 * y),
        mm.least_squares(F @ x - y) + mm.nonnegative(x),
        mm.least_squares(np.fft.rfft(x) - y[:9]),
        mm.least_squares(np.exp(1j * x) - y),
        mm.least_squares(x + 1j * mm.Variable(16) - y),
    ]
    assert not any("complex data" in " ".join(mm.Problem(objective).solve().plan.warnings) for objective in deliberate)
