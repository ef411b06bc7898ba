"""Updates by a shared Gram matrix, against plain alternation and independent solvers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import mmops as mm
from mmops.majorants.terms import TermState


def factorisation(rows=70, columns=30, rank=3, noise=0.05, seed=0):
    rng = np.random.default_rng(seed)
    data = rng.random((rows, rank)) ** 3 @ rng.random((rank, columns)) ** 3 + noise * rng.random((rows, columns))
    return data, rng.random((rows, rank)), rng.random((rank, columns))


def nonnegative_factors(data, left, right, weights=None, dtype=float, **options):
    U, V = mm.Variable(left.shape, init=left, dtype=dtype), mm.Variable(right.shape, init=right, dtype=dtype)
    problem = mm.Problem(mm.least_squares(U @ V - data, weights=weights) + mm.nonnegative(U) + mm.nonnegative(V))
    result = problem.solve(**options)
    assert [block.update for block in result.plan.blocks] == ["coordinate"] * 2
    return result, result[U], result[V]


def plain_hals(data, left, right, sweeps):
    U, V = left.copy(), right.copy()
    for _ in range(sweeps):
        for X, M, Y in ((U, V, data), (V.T, U.T, data.T)):
            for i in range(len(M)):
                X[:, i] = np.maximum(X[:, i] + (Y - X @ M) @ M[i] / (M[i] @ M[i]), 0)
    return np.sum((U @ V - data) ** 2) / 2


def never_rises(result, share=1e-12):
    values = result.history.value
    return bool((np.diff(values) <= share * values[:-1]).all())


@pytest.mark.parametrize("compiled", [False, True])
def test_factorisation_reaches_the_value_of_plain_hals(compiled):
    data, left, right = factorisation()
    result, U, V = nonnegative_factors(data, left, right, compiled=compiled, tol=1e-9)
    assert result.converged
    assert never_rises(result)
    assert result.value == pytest.approx(plain_hals(data, left, right, 3000), rel=1e-9)
    assert result.value == pytest.approx(np.sum((U @ V - data) ** 2) / 2, rel=1e-12)


@pytest.mark.parametrize("on_left", [False, True])
def test_numpy_and_compiled_sweeps_match_cvxpy(on_left):
    data, left, right = factorisation(rank=5)
    rng, shape = np.random.default_rng(1), (left if on_left else right).shape
    sparsity, ridge = 0.3 * rng.random(shape), rng.random(shape)
    X, Z = mm.Variable(shape), cp.Variable(shape)
    fit, oracle = ((data - W @ right if on_left else data - left @ W) for W in (X, Z))
    problem = mm.Problem(mm.least_squares(fit) + mm.l1(X, weights=sparsity) + mm.least_squares(X - 0.2, weights=ridge))
    penalties = cp.sum(cp.multiply(sparsity, cp.abs(Z)) + cp.multiply(ridge / 2, cp.square(Z - 0.2)))
    expected = cp.Problem(cp.Minimize(cp.sum_squares(oracle) / 2 + penalties)).solve(solver="CLARABEL")
    found = [problem.solve(updates=["coordinate"], compiled=compiled, tol=1e-10) for compiled in (False, True)]
    assert found[0].value == pytest.approx(expected, rel=1e-7)
    np.testing.assert_allclose(found[0][X], found[1][X], atol=1e-8)


def test_every_recorded_value_is_the_true_one_and_few_need_the_misfit(monkeypatch):
    data, left, right = factorisation(rank=6)
    U, V = mm.Variable(left.shape, init=left), mm.Variable(right.shape, init=right)
    formed, original = [], TermState._clip_to_domain
    monkeypatch.setattr(TermState, "_clip_to_domain", lambda state, t: (formed.append(t.size), original(state, t)))

    def check(state):
        assert state.value == pytest.approx(np.sum((state[U] @ state[V] - data) ** 2) / 2, rel=1e-11)

    objective = mm.least_squares(U @ V - data) + mm.nonnegative(U) + mm.nonnegative(V)
    mm.Problem(objective).solve(max_iter=30, tol=0, callback=check)
    assert 1 <= formed.count(data.size) <= 3


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_an_exact_fit_is_not_lost_to_cancellation(dtype, error):
    data, left, right = factorisation(noise=0)
    result, U, V = nonnegative_factors(data, left, right, dtype=dtype)
    assert result.converged
    assert U.dtype == dtype
    assert np.abs(U @ V - data).max() < error
    assert never_rises(result, np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("compiled", [False, True])
def test_transposed_factors_follow_the_same_path(compiled):
    data, left, right = factorisation()
    weights = None if compiled else np.random.default_rng(1).random(data.shape)
    U, V = mm.Variable(left.T.shape, init=left.T), mm.Variable(right.T.shape, init=right.T)
    objective = mm.least_squares(U.T @ V.T - data, weights=weights) + mm.nonnegative(U) + mm.nonnegative(V)
    result = mm.Problem(objective).solve(updates=["coordinate"] * 2, compiled=compiled)
    _, first, second = nonnegative_factors(data, left, right, weights, compiled=compiled)
    np.testing.assert_allclose(result[U.T @ V.T], first @ second, atol=1e-5)


def test_missing_entries_are_filled_in():
    data, left, right = factorisation(noise=0)
    seen = np.random.default_rng(1).random(data.shape) < 0.7
    _, U, V = nonnegative_factors(np.where(seen, data, np.nan), left, right, weights=seen)
    np.testing.assert_allclose(U @ V, data, atol=1e-6)


def test_a_dead_component_does_no_harm():
    data, left, right = factorisation()
    right[1] = 0
    result, _, _ = nonnegative_factors(data, left, right)
    assert result.converged
    assert result.value == pytest.approx(nonnegative_factors(*factorisation())[0].value, rel=1e-6)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("stored", [np.asarray, scipy.sparse.csr_array])
def test_unmixing_with_overlapping_spectra_matches_nnls(compiled, stored):
    rng = np.random.default_rng(0)
    spectra = np.exp(-(((np.linspace(0, 1, 40)[:, None] - np.linspace(0, 1, 9)) / 0.35) ** 2))
    data = spectra @ (rng.random((9, 70)) * (rng.random((9, 70)) < 0.6)) + 1e-3 * rng.standard_normal((40, 70))
    X = mm.Variable((9, 70))
    problem = mm.Problem(mm.least_squares(stored(spectra) @ X - data) + mm.nonnegative(X))
    result = problem.solve(compiled=compiled, tol=1e-10, max_iter=30)
    assert result.converged
    np.testing.assert_allclose(result[X].T, [scipy.optimize.nnls(spectra, y)[0] for y in data.T], atol=1e-6)


def test_a_third_variable_in_the_fit_is_followed():
    data, left, right = factorisation()
    data[::9, ::7] += 3
    U, V, S = mm.Variable(left.shape, init=left), mm.Variable(right.shape, init=right), mm.Variable(data.shape)
    objective = mm.least_squares(U @ V + S - data) + mm.nonnegative(U) + mm.nonnegative(V) + 0.05 * mm.l1(S)
    result = mm.Problem(objective).solve(tol=1e-9)
    misfit = result[U @ V + S] - data
    assert never_rises(result)
    assert np.abs(np.minimum(result[U], misfit @ result[V].T)).max() < 1e-6
    assert np.abs(np.minimum(result[V], result[U].T @ misfit)).max() < 1e-6


@pytest.mark.parametrize("dtype", [float, complex])
def test_alternating_least_squares_shrinks_the_singular_values(dtype):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((90, 50)) + (1j * rng.standard_normal((90, 50)) if dtype is complex else 0)
    U, V = mm.Variable((90, 4), dtype=dtype), mm.Variable((4, 50), dtype=dtype)
    objective = mm.least_squares(U @ V - data) + 2 * mm.least_squares(U) + 2 * mm.least_squares(V)
    result = mm.Problem(objective).solve(tol=1e-9)
    assert all("Gram" in block.description for block in result.plan.blocks)
    assert never_rises(result)
    left, values, right = np.linalg.svd(data)
    np.testing.assert_allclose(result[U @ V], left[:, :4] * (values[:4] - 2) @ right[:4], atol=1e-5)


def test_masked_alternating_least_squares_completes_a_matrix():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((80, 3)) @ rng.standard_normal((3, 60))
    seen = rng.random(data.shape) < 0.5
    seen[0] = False
    U, V = mm.Variable((80, 3)), mm.Variable((3, 60))
    result = mm.Problem(mm.least_squares(U @ V - np.where(seen, data, np.nan), weights=seen)).solve()
    assert all("Gram" in block.description for block in result.plan.blocks)
    np.testing.assert_allclose(result[U @ V][1:], data[1:], atol=1e-6)


def test_many_right_hand_sides_with_dependent_columns_and_complex_data():
    rng = np.random.default_rng(0)
    M, data = (rng.standard_normal((30, n)) + 1j * rng.standard_normal((30, n)) for n in (8, 400))
    M[:, 7] = M[:, 0] - M[:, 1]
    weights = rng.random((30, 1))
    X = mm.Variable((8, 400))
    result = mm.Problem(mm.least_squares(M @ X - data, weights=weights)).solve()
    assert "Gram" in result.plan.blocks[0].description
    assert result.converged
    parts = [np.concatenate([(weights**0.5 * a).real, (weights**0.5 * a).imag]) for a in (M, data)]
    np.testing.assert_allclose(M @ result[X], M @ np.linalg.lstsq(*parts)[0], atol=1e-9)


def test_joint_steps_cross_the_valley_between_two_exact_blocks():
    rng = np.random.default_rng(0)
    data = rng.standard_normal(40)
    z, u = mm.Variable(40, init=data), mm.Variable(1, init=[0.0])
    # The fit all but ties z to u, so plain alternation takes a step of about 1e-4 along (1 + u) z = data.
    objective = 1e4 * mm.least_squares(mm.convolve(u + 1, z) - data) + mm.least_squares(u) + 0.1 * mm.least_squares(z)
    result = mm.Problem(objective).solve(max_iter=100)
    grid = np.linspace(0, 2, 200_001)
    expected = (grid**2 / 2 + data @ data / (2e-4 + 20 * (1 + grid) ** 2)).min()
    assert never_rises(result)
    assert result.value == pytest.approx(expected, rel=1e-7)
