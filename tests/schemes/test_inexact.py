"""Nonsmooth terms behind operators, against CVXPY."""

import functools
import itertools

import cvxpy as cp
import numpy as np
import pylops
import pytest

import mmops as mm
from mmops.schemes.composite import dual_terms

SHAPE = (8, 8)
GRADIENT = pylops.Gradient(SHAPE, kind="forward").todense()


@mm.register("test_inexact_pinball")
class Pinball(mm.ProxPenalty):
    convex = separable = True
    constrains = False

    def value(self, x):
        return np.maximum(0.8 * x, -0.2 * x).sum()

    def prox(self, v, step):
        return v - np.clip(v, -0.2 * step, 0.8 * step)


@mm.register("test_inexact_bounded_square")
class BoundedSquare(mm.ProxPenalty):
    convex = True

    def value(self, x):
        return (x**2).sum() if x.min() >= -0.3 else np.inf

    def prox(self, v, step):
        return np.maximum(v / (1 + 2 * step), -0.3)


def opaque(matrix):
    return pylops.FunctionOperator(lambda v: matrix @ v, lambda v: matrix.T @ v, *matrix.shape)


def half_squares(e):
    return cp.sum_squares(e) / 2


def group_norms(e, count):
    return cp.sum(cp.norm(cp.reshape(e, (count, -1), order="C"), 2, axis=0))


def catalogue(wrap=np.asarray, scale=1.0):
    """For each name: an objective whose minimum is ``scale`` times that of CVXPY's objective and constraints."""
    random = np.random.default_rng(0)
    normal, s = random.standard_normal, scale

    def times(matrix, e):
        return mm.apply(wrap(matrix), e)

    def fit(e, **options):
        return mm.least_squares(e, **options) / s

    def variation(e):
        return mm.l21(times(GRADIENT, e).reshape((2, -1)), axis=0)

    image = np.kron(random.random((2, 2)), np.ones((4, 4))).ravel()
    line = 0.5 * np.eye(8) + 0.25 * np.eye(8, k=1) + 0.25 * np.eye(8, k=-1)
    blur, second = np.kron(line, line), np.kron(np.eye(2), GRADIENT)
    blurred, noisy = blur @ image + 0.02 * normal(64), image + 0.1 * normal(64)
    counts, seen = random.poisson(20 * blur @ image), 1.0 * (random.random(64) < 0.5)
    x, w, c, d = mm.Variable(64), mm.Variable(128), cp.Variable(64), cp.Variable(128)
    misfit, tv = times(blur, x) - s * blurred, group_norms(GRADIENT @ c, 2)
    models = {
        "deblurring": (
            fit(misfit) + 0.01 * variation(x) + mm.box(x, 0, 0.6 * s),
            half_squares(blur @ c - blurred) + 0.01 * tv,
            [c >= 0, c <= 0.6],
        ),
        "inpainting": (
            fit(x - s * noisy, weights=seen) + 0.05 * variation(x),
            half_squares(cp.multiply(seen, c - noisy)) + 0.05 * tv,
        ),
        "huber": (
            mm.huber(misfit, 0.02 * s) / s + 0.01 * variation(x),
            cp.sum(cp.huber(blur @ c - blurred, 0.02)) / 2 + 0.01 * tv,
        ),
        "poisson": (
            mm.poisson(times(blur, x) + 0.1 * s, s * counts) + 0.1 * variation(x) + mm.nonnegative(x),
            cp.sum(cp.kl_div(counts, blur @ c + 0.1)) + 0.1 * tv,
            [c >= 0],
        ),
        "tv-l1": (mm.l1(x - s * noisy) + 0.6 * variation(x), cp.norm1(c - noisy) + 0.6 * tv),
        "discrepancy": (variation(x) + mm.l2_ball(misfit, 0.16 * s), tv, [cp.norm(blur @ c - blurred) <= 0.16]),
        "tgv": (
            fit(x - s * noisy)
            + 0.1 * mm.l21((times(GRADIENT, x) - w).reshape((2, -1)), axis=0)
            + 0.2 * mm.l21(times(second, w).reshape((4, -1)), axis=0),
            half_squares(c - noisy) + 0.1 * group_norms(GRADIENT @ c - d, 2) + 0.2 * group_norms(second @ d, 4),
        ),
    }

    wide, frame, step = normal((20, 30)), normal((45, 30)), np.diff(np.eye(30), axis=0)
    tall = normal((60, 30)) * 10 ** random.uniform(-1.5, 1.5, 30)
    y, z, trend = normal(20), normal(60), np.linspace(-1, 2, 30) + 0.5 * normal(30)
    x, c = mm.Variable(30), cp.Variable(30)
    data, squares = fit(times(wide, x) - s * y), half_squares(wide @ c - y)
    square = cp.reshape(c, (5, 6), order="C")
    models |= {
        "fused lasso": (data + mm.l1(x) / 2 + mm.l1(times(step, x)), squares + cp.norm1(c) / 2 + cp.norm1(step @ c)),
        "analysis": (
            data + 0.2 * mm.l1(times(frame, x)) + mm.l1(times(step, x)),
            squares + 0.2 * cp.norm1(frame @ c) + cp.norm1(step @ c),
        ),
        "zero answer": (data + 10 * mm.l1(times(frame, x)), squares + 10 * cp.norm1(frame @ c)),
        "leftovers": (
            data + mm.l21(x.reshape((5, 6)), axis=0) + mm.l21(x.reshape((5, 6)), axis=1),
            squares + cp.sum(cp.norm(square, 2, axis=0)) + cp.sum(cp.norm(square, 2, axis=1)),
        ),
        "least deviations": (mm.l1(times(tall, x) - s * z), cp.norm1(tall @ c - z)),
        "faint ridge": (
            mm.l1(times(frame, x) - s * z[:45]) + 1e-6 * fit(x),
            cp.norm1(frame @ c - z[:45]) + 1e-6 * half_squares(c),
        ),
        "basis pursuit": (mm.l1(x) + mm.box(times(wide, x), s * y, s * y), cp.norm1(c), [wide @ c == y]),
        "isotonic": (fit(x - s * trend) + mm.nonnegative(times(step, x)), half_squares(c - trend), [step @ c >= 0]),
        "null space": (fit(x - s * trend) + mm.box(times(wide, x), 0, 0), half_squares(c - trend), [wide @ c == 0]),
        "polytope": (
            data + mm.box(times(frame, x), -0.3 * s, 0.5 * s) + mm.nonnegative(x),
            squares,
            [frame @ c >= -0.3, frame @ c <= 0.5, c >= 0],
        ),
        "own penalty": (
            data + Pinball()(times(frame, x)),
            squares + cp.sum(cp.maximum(0.8 * frame @ c, -0.2 * frame @ c)),
        ),
        "own domain": (
            data + s * BoundedSquare()(times(step, x) / s),
            squares + cp.sum_squares(step @ c),
            [step @ c >= -0.3],
        ),
    }

    table = normal((8, 1)) @ normal((1, 6)) + 5 * normal((8, 6)) * (random.random((8, 6)) < 0.1)
    low, sparse, c = mm.Variable((8, 6)), mm.Variable((8, 6)), cp.Variable((8, 6))
    models["robust pca"] = (
        mm.nuclear(low) + 0.4 * mm.l1(sparse) + mm.box(low + sparse, s * table, s * table),
        cp.normNuc(c) + 0.4 * cp.sum(cp.abs(c - table)),
    )
    return models


NAMES = list(catalogue())


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(solver="CLARABEL", tol_gap_abs=1e-8, tol_gap_rel=1e-8, tol_feas=1e-8)


@functools.cache
def optimum(name):
    return minimum(*catalogue()[name][1:])


def solved(objective, rounding=1e-13, **options):
    """Solve, and check what must hold of every run."""
    problem = mm.Problem(objective)
    result = problem.solve(**options)
    values = result.history.value
    assert np.diff(values).max(initial=0) <= rounding * np.abs(values).max()
    assert problem.value(result) == pytest.approx(result.value, rel=rounding, abs=0)
    return result


@pytest.mark.parametrize("name", NAMES)
def test_a_tight_solve_matches_cvxpy(name):
    result = solved(catalogue()[name][0], tol=1e-9)
    assert result.converged
    assert result.value == pytest.approx(optimum(name), rel=1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_a_default_solve_matches_cvxpy_through_opaque_operators_at_any_scale(name):
    scale = 1e7 if NAMES.index(name) % 2 else 1e-7
    result = solved(catalogue(opaque, scale)[name][0])
    assert result.converged
    assert result.value / scale == pytest.approx(optimum(name), rel=1e-5)


@pytest.mark.parametrize("name", ["deblurring", "fused lasso", "basis pursuit", "tv-l1"])
def test_rescaling_the_objective_changes_nothing(name):
    objective = catalogue()[name][0]
    small, large = solved(2.0**-30 * objective), solved(2.0**30 * objective)
    assert small.iterations == large.iterations
    assert large.value == pytest.approx(2.0**60 * small.value, rel=1e-9)


@pytest.mark.parametrize("name", ["deblurring", "fused lasso", "basis pursuit", "isotonic", "robust pca"])
def test_a_start_at_the_answer_stops_at_once(name):
    problem = mm.Problem(catalogue()[name][0])
    again = problem.solve(init=problem.solve(tol=1e-10))
    assert again.converged
    assert again.iterations <= 2


@pytest.mark.parametrize("name", ["deblurring", "leftovers", "poisson"])
def test_the_plain_scheme_matches_cvxpy(name):
    result = solved(catalogue()[name][0], accelerate=False)
    assert result.converged
    assert result.value == pytest.approx(optimum(name), rel=1e-5)


def test_each_plain_step_passes_the_papers_test():
    random = np.random.default_rng(1)
    gains, y, step = random.uniform(0.3, 2, 20), random.standard_normal(20), np.diff(np.eye(20), axis=0)
    x, path = mm.Variable(20), [np.zeros(20)]
    objective = mm.least_squares(gains * x - y) + 0.3 * mm.l1(step @ x)
    mm.Problem(objective).solve(accelerate=False, relaxation=1.5, callback=lambda state: path.append(state[x]))
    assert len(path) > 5
    for old, new in itertools.pairwise(path):
        change = 0.3 * (np.abs(step @ new).sum() - np.abs(step @ old).sum())
        model = (new - old) @ (gains * (gains * old - y)) + 0.51 * np.sum((gains * (new - old)) ** 2)
        assert change + model <= 1e-13


def test_every_iterate_is_feasible():
    random = np.random.default_rng(2)
    matrix = random.standard_normal((10, 25))
    y, x, path = matrix @ random.random(25), mm.Variable(25, init=-np.ones(25)), []
    objective = mm.total_variation(x) + mm.box(matrix @ x, y, y) + mm.box(x, 0, 1)
    assert solved(objective, callback=lambda state: path.append(state[x])).converged
    assert len({point.tobytes() for point in path}) > 2
    for point in path:
        assert 0 <= point.min() <= point.max() <= 1
        assert np.linalg.norm(matrix @ point - y) <= 1e-9 * np.linalg.norm(y)


def test_a_point_outside_the_slack_has_no_finite_value():
    x = mm.Variable(3)
    problem = mm.Problem(mm.box(np.array([[1.0, -2, 1], [1, 0, -1]]) @ x, 0, 0))
    assert problem.value({x: [1, 1, 1 + 1e-12]}) == 0
    assert problem.value({x: [1, 1, 1 + 1e-8]}) == np.inf


@pytest.mark.parametrize("data_term", [mm.least_squares, mm.l1])
def test_a_norm_estimated_from_below_is_caught(data_term, monkeypatch):
    estimate = dual_terms.estimate_norm
    monkeypatch.setattr(dual_terms, "estimate_norm", lambda *given, **named: estimate(*given, **named) / 3)
    y, step = np.random.default_rng(3).standard_normal(20), np.diff(np.eye(20), axis=0)
    x, c = mm.Variable(20), cp.Variable(20)
    result = solved(data_term(x - y) + 0.8 * mm.l1(opaque(step) @ x))
    oracle = (cp.norm1 if data_term is mm.l1 else half_squares)(c - y) + 0.8 * cp.norm1(step @ c)
    assert result.converged
    assert result.value == pytest.approx(minimum(oracle), rel=1e-5)


@pytest.mark.parametrize(
    ("shape", "dtype", "isotropic", "boxed", "weighted"),
    [
        ((30,), float, False, True, False),
        ((6, 7), float, True, True, True),
        ((7, 5), np.float32, False, False, False),
        ((4, 3, 5), float, True, False, False),
        ((5, 6), complex, True, False, False),
    ],
)
@pytest.mark.parametrize("compiled", [False, True])
def test_total_variation_on_any_grid(shape, dtype, isotropic, boxed, weighted, compiled):
    random, size, is_complex = np.random.default_rng(4), np.prod(shape), dtype is complex
    y = random.random(size) + 1j * random.random(size) if is_complex else random.random(size)
    weights, upper = (random.uniform(0.3, 3, size), random.uniform(0.4, 1, size)) if weighted else (None, 0.6)
    gradient = pylops.Gradient(shape, sampling=(1.0, 0.5, 2.0)[: len(shape)], kind="forward")
    x, c = mm.Variable(shape, dtype=dtype), cp.Variable(size, complex=is_complex)
    objective = mm.least_squares(x - y, weights=weights) + 0.1 * mm.l1(gradient @ x, axis=0 if isotropic else None)
    result = solved(
        objective + mm.box(x, 0.2, upper) if boxed else objective,
        rounding=100 * float(np.finfo(dtype).eps),
        compiled=compiled,
    )
    differences = gradient.todense() @ c
    if is_complex:
        prior = group_norms(cp.hstack([cp.real(differences), cp.imag(differences)]), 2 * len(shape))
    else:
        prior = group_norms(differences, len(shape)) if isotropic else cp.norm1(differences)
    bounds = [c >= 0.2, c <= upper] if boxed else []
    misfit = half_squares(c - y if weights is None else cp.multiply(weights**0.5, c - y))
    assert result.converged
    assert result[x].dtype == dtype
    assert "in one pass each" in " ".join(str(result.plan).split())
    assert result.value == pytest.approx(minimum(misfit + 0.1 * prior, bounds), rel=2e-5)


@pytest.mark.parametrize("shape", [(130, 131), (21, 20, 19)])
def test_the_threaded_pass_agrees_with_numpy(shape):
    y, x = np.random.default_rng(5).random(shape), mm.Variable(shape)
    objective = mm.least_squares(x - y) + 0.03 * mm.total_variation(x)
    fused, plain = (solved(objective, compiled=compiled, tol=1e-8) for compiled in (True, False))
    assert fused.value == pytest.approx(plain.value, rel=1e-8)


@pytest.mark.parametrize("kind", ["centered", "backward"])
def test_other_differences_on_complex_data_with_no_smooth_term(kind):
    y = np.random.default_rng(6).standard_normal((20, 2)) @ [1, 1j]
    gradient, x, c = (
        pylops.Gradient((4, 5), kind=kind),
        mm.Variable((4, 5), dtype=complex),
        cp.Variable(20, complex=True),
    )
    result = solved(mm.l1(x - y) + 0.7 * mm.l1(gradient @ x))
    assert result.converged
    assert result.value == pytest.approx(minimum(cp.norm1(c - y) + 0.7 * cp.norm1(gradient.todense() @ c)), rel=1e-5)


@pytest.mark.parametrize("data_term", [mm.least_squares, mm.l1])
def test_an_optimal_value_of_zero_is_reached(data_term):
    random = np.random.default_rng(7)
    matrix = random.standard_normal((15, 10))
    for level in (0.0, 2.0):
        x = mm.Variable(10, init=random.standard_normal(10))
        result = solved(data_term(matrix @ x - matrix @ np.full(10, level)) + mm.total_variation(x), rounding=1e-9)
        assert result.converged
        np.testing.assert_allclose(result[x], level, atol=1e-7)


def test_a_high_constant_level_does_not_loosen_the_test_of_convergence():
    random = np.random.default_rng(10)
    y = np.repeat(random.standard_normal(5), 100) + 0.3 * random.standard_normal(500)
    x, c = mm.Variable(500), cp.Variable(500)
    result = solved(mm.least_squares(x - (y + 1e6)) + 3 * mm.total_variation(x), rounding=1e-9)
    assert result.converged
    assert result.value == pytest.approx(minimum(half_squares(c - y) + 3 * cp.tv(c)), rel=3e-6)


def test_blind_deconvolution_ends_where_neither_block_can_improve():
    random = np.random.default_rng(8)
    y = np.convolve(np.repeat(random.random(5), 8), [0.2, 0.5, 0.3], "same") + 0.01 * random.standard_normal(40)
    x, h = mm.Variable(40, init=y), mm.Variable(3, init=np.full(3, 1 / 3))
    result = solved(mm.least_squares(mm.convolve(h, x) - y) + 0.01 * mm.total_variation(x) + mm.simplex(h))
    blur = np.array([np.convolve(unit, result[h], "same") for unit in np.eye(40)]).T
    shifts = np.array([np.convolve(result[x], unit, "same") for unit in np.eye(3)]).T
    c, k = cp.Variable(40), cp.Variable(3, nonneg=True)
    prior = 0.01 * np.abs(np.diff(result[x])).sum()
    assert result.converged
    assert result.value == pytest.approx(minimum(half_squares(blur @ c - y) + 0.01 * cp.tv(c)), rel=1e-5)
    assert result.value == pytest.approx(minimum(half_squares(shifts @ k - y), [cp.sum(k) == 1]) + prior, rel=1e-5)


def test_a_robust_factorisation_ignores_outliers():
    random = np.random.default_rng(9)
    clean = random.standard_normal((20, 2)) @ random.standard_normal((2, 15))
    table = clean + 5 * random.standard_normal(clean.shape) * (random.random(clean.shape) < 0.04)
    left, right = mm.Variable((20, 2)), mm.Variable((2, 15))
    result = solved(mm.l1(left @ right - table))
    assert result.converged
    np.testing.assert_allclose(result[left @ right], clean, atol=1e-3)


@pytest.mark.parametrize("name", ["deblurring", "tv-l1"])
def test_a_run_with_no_time_claims_nothing(name):
    result = solved(catalogue()[name][0], max_time=0)
    assert result.status == "max_time"


def test_what_cannot_be_done_is_refused_by_name():
    x, u = mm.Variable(4, name="x"), mm.Variable(4, name="u")
    matrix = np.triu(np.ones((4, 4)))
    refusals = {
        r"box\(.*x.*\) and box\(x.*feasible set is empty": mm.box(matrix @ x, 5, 6) + mm.box(x, 0, 1),
        "feasible set is empty": mm.l1(x) + mm.box(np.vstack([matrix, matrix]) @ x - np.arange(8), 0, 0),
        r"l0\(x\) is not known to be convex": mm.least_squares(x - 1) + mm.l0(x) + mm.total_variation(x),
        r"box\(.*u.*mm.huber": mm.least_squares(x) + mm.least_squares(u) + mm.box(u * x, 1, 2),
    }
    for message, objective in refusals.items():
        with pytest.raises(mm.ModelError, match=message):
            mm.Problem(objective).solve()


@pytest.mark.parametrize("form", [np.asarray, opaque])
@pytest.mark.parametrize(("last_row", "last_bound"), [(1.0, 1e20), (1e12, 1e13)])
def test_one_huge_row_loosens_no_other(form, last_row, last_bound):
    matrix = np.array([[1.0, 1, 0], [0, 1, 1], [1, 2, 3], [last_row, -last_row, last_row]])
    bounds, x, c = np.array([1, 1, 2, last_bound]), mm.Variable(3), cp.Variable(3)
    problem = mm.Problem(mm.least_squares(x - 3) + mm.box(form(matrix) @ x - bounds, None, 0))
    result = problem.solve()
    assert result.converged and (matrix @ result[x] - bounds).max() < 1e-9
    assert result.value == pytest.approx(minimum(half_squares(c - 3), [matrix[:3] @ c <= bounds[:3]]), rel=1e-5)
    assert problem.value({x: [1, 1e-6, 0]}) == np.inf


def test_a_common_level_does_not_loosen_a_constraint():
    x = mm.Variable(3)
    problem = mm.Problem(mm.nonnegative(np.diff(np.eye(3), axis=0) @ x))
    assert problem.value({x: 1e9 + np.array([0, 1, 1])}) == 0
    assert problem.value({x: 1e9 + np.array([0, 1, 0.99])}) == np.inf
