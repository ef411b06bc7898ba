"""Each refusal's advice, followed to the letter, gives a model that solves."""
# ruff: noqa: E501

import numpy as np
import pylops  # noqa: F401
import pytest
import scipy.sparse
import sympy  # noqa: F401

import mmops as mm
from mmops.penalties import base

RNG = np.random.default_rng(0)
A, Y, MASK = RNG.standard_normal((8, 6)), RNG.standard_normal(6), np.arange(6) % 2 == 0
GAPPY, R = np.where(MASK, Y, np.nan), A.T @ A
x, t, X, z = mm.Variable(6), mm.Variable(()), mm.Variable((2, 3)), mm.Variable(6, dtype=complex)
FIT = mm.least_squares(x - Y) + mm.least_squares(X - Y) + mm.least_squares(z - 1j * Y)

# What is refused | words of the advice | what they say to write. Each is added to FIT.
TABLE = """
mm.l1(x - scipy.sparse.csr_array(Y[None])) | .toarray() | mm.l1(x - scipy.sparse.csr_array(Y[None]).toarray())
mm.l1(X - Y[:2]) | Cannot subtract | mm.l1(X - Y[:2, None])
mm.l1(X, weights=Y[:2] ** 2) | array[..., None] | mm.l1(X, weights=(Y[:2] ** 2)[..., None])
mm.l1(x[:, None] - A[None, 0, :4]) | .broadcast_to((6, 4)) | mm.l1(x[:, None].broadcast_to((6, 4)) - A[None, 0, :4])
mm.l1(x @ pylops.MatrixMult(A.T)) | Op.T @ e | mm.l1(pylops.MatrixMult(A.T).T @ x)
mm.l1(x - GAPPY) | weights= with zeros | mm.l1(x - GAPPY, weights=MASK)
mm.hinge(x, np.sign(GAPPY)) | a weight of zero | mm.hinge(x, np.sign(GAPPY), weights=MASK)
mm.hinge(x, MASK) | 2 * labels - 1 | mm.hinge(x, 2 * MASK - 1)
mm.multinomial(X, [3, 7]) | return_inverse=True | mm.multinomial(X, np.unique([3, 7], return_inverse=True)[1])
mm.box(x, GAPPY) | an infinite bound | mm.box(x, np.where(MASK, Y, -np.inf))
Y**2 * mm.l1(x) | weights= | mm.l1(x, weights=Y**2)
Y @ x | mm.linear(e) | mm.linear(Y @ x)
-mm.linear(x, Y) | mm.linear(e, -c) | mm.linear(x, -Y)
mm.linear(z, 2) | (c.conj() * e).real | mm.linear(((1j * Y).conj() * z).real)
mm.nonnegative(z) | e.real | mm.nonnegative(z.real)
mm.quantile(z, 0.2) | e.imag | mm.quantile(z.imag, 0.2)
mm.logistic(z, 1) | e.real | mm.logistic(z.real, 1)
mm.soot(z, 0.1, 0.1, 0.1) | in turn | mm.soot(z.real, 0.1, 0.1, 0.1) + mm.soot(z.imag, 0.1, 0.1, 0.1)
mm.quadratic(x, R + 1j * (A[:6] - A[:6].T) / 9) | the real part of R | mm.quadratic(x, R)
mm.quadratic(x, -R) | Check its sign | mm.quadratic(x, R)
mm.nuclear(x) | e.reshape | mm.nuclear(x.reshape(2, 3))
mm.at_most_rank(x, 1) | e.reshape | mm.at_most_rank(x.reshape(2, 3), 1)
mm.registered()["l2_ball"]()(X, axis=0) | slices | sum(mm.l2_ball(X[:, k]) for k in range(3))
mm.distance_to_box(x, 1, 0) | swap the bounds | mm.distance_to_box(x, 0, 1)
mm.l1(mm.convolve(Y[:3], X)) | an axis of length one | mm.l1(mm.convolve(Y[None, :3], X))
mm.l1(pylops.Restriction(6, MASK) @ x) | np.flatnonzero(mask) | mm.l1(pylops.Restriction(6, np.flatnonzero(MASK)) @ x)
mm.poisson(abs(A) @ x + 1, 2) | Add mm.nonnegative | mm.poisson(abs(A) @ x + 1, 2) + mm.nonnegative(x)
mm.box(np.exp(x), 1, 2) | mm.distance_to_box | 100 * mm.distance_to_box(np.exp(x), 1, 2)
mm.equal(A @ x, 1) | mm.least_squares | 100 * mm.least_squares(A @ x - 1)
mm.l0(x) + mm.total_variation(x) | mm.hyperbolic(e, delta) | mm.l0(x) + mm.hyperbolic(mm.diff(x), 0.01)
mm.at_most_rank(X, 1) + mm.nonnegative(X) | mm.distance_to_box | mm.at_most_rank(X, 1) + 9 * mm.distance_to_box(X, 0, np.inf)
mm.at_most_k(x, 2) + mm.equal(x.sum(), 1) | mm.least_squares | mm.at_most_k(x, 2) + 9 * mm.least_squares(x.sum() - 1)
mm.l0(pylops.signalprocessing.FFT(6) @ x) | dtype=complex | mm.l0(pylops.signalprocessing.FFT(6) @ z)
mm.l1(mm.entrywise(lambda s: s if s > 0 else 0, x)) | sympy.Piecewise | mm.l1(mm.entrywise(lambda s: sympy.Piecewise((s**2, s > 0), (0, True)), x))
mm.total_variation(X, order=3) | mm.diff(x, n) | mm.l1(mm.diff(x, 3))
mm.total_variation(X, axes=(0, 1), channel_axis=0) | leave it out | mm.total_variation(X, axes=(1,), channel_axis=0)
np.linalg.norm(A @ x - 1) | mm.l2_norm(e) | mm.l2_norm(A @ x - 1)
np.abs(z) | mm.abs2(e) | mm.least_squares(mm.abs2(z) - 1)
np.max(x) | mm.linear(t, 1) + mm.nonnegative(t - e) | mm.linear(t, 1) + mm.nonnegative(t - x)
np.maximum(x, 0) | mm.quantile(e, 1) | mm.quantile(x, 1)
np.var(x) | e - e.mean() | 2 * mm.least_squares(x - x.mean())
x >= 1 | mm.nonnegative(e - f) | mm.nonnegative(x - 1)
np.array([x, 2 * x]) | mm.stack | mm.l21(mm.stack([x, 2 * x]), 0)
A.dot(x) | A @ e | mm.l1(A @ x)
"""


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("refused", "advice", "mended"), [row.split(" | ") for row in TABLE.strip().split("\n")])
def test_the_advice_works(refused, advice, mended):
    with pytest.raises(mm.ModelError) as caught:
        mm.Problem(FIT + eval(refused)).solve()
    assert advice in str(caught.value)
    assert mm.Problem(FIT + eval(mended)).solve().converged


def steps_seen_through_a_blur():
    truth = np.repeat([0, 1, 0.3, 2, 1.2, -0.5], 25)
    blur = scipy.sparse.diags([1 / 7] * 7, range(-3, 4), (150, 150)).tocsr()
    signal = mm.Variable(150)
    return (
        truth,
        signal,
        mm.least_squares(blur @ signal - blur @ truth - 0.03 * np.random.default_rng(1).standard_normal(150)),
    )


def test_a_surrogate_under_continuation_finds_the_jumps():
    truth, signal, fit = steps_seen_through_a_blur()
    with pytest.raises(mm.ModelError, match=r"surrogate mm.geman_mcclure\(e, delta\), with a Parameter delta"):
        mm.Problem(fit + 0.01 * mm.l0(mm.diff(signal))).solve()
    delta, result = mm.Parameter(1.0), None
    problem = mm.Problem(fit + 0.01 * mm.geman_mcclure(mm.diff(signal), delta))
    for delta.value in 2 * 0.5 ** np.arange(10):
        result = problem.solve(init=result)
    assert np.abs(result[signal] - truth).max() < 0.03


def test_a_penalty_of_ones_own_is_split_off_and_has_no_surrogate(monkeypatch):
    monkeypatch.setattr(base, "_REGISTRY", dict(base._REGISTRY))

    @mm.register("jumps")
    class Jumps(mm.ProxPenalty):
        separable = True

        def value(self, x):
            return np.count_nonzero(x)

        def prox(self, v, step):
            return np.where(v**2 > 2 * step, v, 0)

    truth, signal, fit = steps_seen_through_a_blur()
    with pytest.raises(mm.ModelError, match=r"rho \* mm.least_squares\(z - e\)") as caught:
        mm.Problem(fit + 0.01 * Jumps()(mm.diff(signal))).solve()
    assert "surrogate" not in str(caught.value)
    jumps, rho, result = mm.Variable(149), mm.Parameter(0.01), None
    problem = mm.Problem(fit + 0.01 * Jumps()(jumps) + rho * mm.least_squares(jumps - mm.diff(signal)))
    while result is None or np.abs(result[jumps - mm.diff(signal)]).max() > 1e-3:
        result = problem.solve(init=result)
        rho.value *= 2
    assert np.abs(result[signal] - truth).max() < 0.03


U, V, weight = mm.Variable((2, 1), name="U"), mm.Variable((1, 3), name="V"), mm.Parameter(0.5)
RIDGE = mm.least_squares(A @ x - 1) + weight * mm.least_squares(x)
LASSO, FACTORS = mm.least_squares(A @ x - 1) + mm.l1(x), mm.least_squares(U @ V - Y.reshape(2, 3) ** 2)


def solved(objective, **options):
    result = mm.Problem(objective).solve(**options)
    assert result.converged
    return result


# The same for options and for calls other than a plain solve.
CALLS = """
solved(FACTORS, scheme="3mg") | Leave scheme and blocks to the planner | solved(FACTORS)
solved(LASSO, scheme="3mg") | mm.hyperbolic for a norm | solved(mm.least_squares(A @ x - 1) + mm.hyperbolic(x, 0.1), scheme="3mg")
solved(RIDGE + mm.box(x, 0, 1), scheme="3mg") | mm.distance_to_box for a bound | solved(RIDGE + mm.distance_to_box(x, 0, 1), scheme="3mg")
solved(RIDGE, scheme="3mg", blocks=[x[:3], x[3:]]) | use 'b2ms', 'bc-vmfb' or 'nam' | [solved(RIDGE, scheme=s, blocks=[x[:3], x[3:]]) for s in ("b2ms", "bc-vmfb", "nam")]
solved(RIDGE + mm.simplex(x), blocks=[x[:3], x[3:]]) | keep those entries in one block | solved(RIDGE + mm.simplex(x), blocks=[x])
solved(mm.least_squares(np.exp(x) - 2), scheme="direct") | Leave the choice to the planner | solved(mm.least_squares(np.exp(x) - 2))
solved(RIDGE, init={x: 1j * Y}) | dtype=complex | solved(mm.least_squares(z - 1), init={z: 1j * Y})
solved(RIDGE, init=solved(FACTORS)) | pass a dict | solved(RIDGE, init={x: solved(FACTORS)[U @ V].ravel()})
solved(mm.least_squares(x - Y) + mm.box(x, 0, 1) + mm.box(x, 2, 3)) | relax one of them | solved(mm.least_squares(x - Y) + mm.box(x, 0, 2.5) + mm.box(x, 2, 3))
solved(FACTORS + mm.l1(U @ V) + mm.box(A[:, :2] @ U, 1, 2)) | mm.distance_to_box | solved(FACTORS + mm.l1(U @ V) + mm.distance_to_box(A[:, :2] @ U, 1, 2) + mm.least_squares(U) + mm.least_squares(V))
solved(mm.poisson(np.arange(6) * x, 1) + mm.nonnegative(x)) | add a background | solved(mm.poisson(np.arange(6) * x + 0.1, 1) + mm.nonnegative(x))
solved(mm.least_squares(x - Y, covariance=mm.Parameter(R))) | give its inverse to mm.quadratic | solved(mm.quadratic(x - Y, mm.Parameter(np.linalg.inv(R))))
solved(RIDGE).dual(mm.l1(x)) | Keep the term in a name | solved(FACTORS + RIDGE).dual(FACTORS)
mm.Problem(RIDGE).path(mm.Parameter(1.0), [1, 2]) | use it in the objective | mm.Problem(RIDGE).path(weight, [1, 2])
mm.Problem(RIDGE).sensitivity(solved(LASSO)) | Solve | (p := mm.Problem(RIDGE)).sensitivity(p.solve(init=solved(LASSO)))
mm.rates(mm.Problem(LASSO)) | mm.hyperbolic | mm.rates(mm.Problem(mm.least_squares(A @ x - 1) + mm.hyperbolic(x, 0.1)))
mm.testing.check_penalty(mm.l1(x)) | without calling it | mm.testing.check_penalty(mm.registered()["l1"]())
"""


@pytest.mark.parametrize(("refused", "advice", "mended"), [row.split(" | ") for row in CALLS.strip().split("\n")])
def test_the_advice_on_a_call_works(refused, advice, mended):
    with pytest.raises(mm.ModelError) as caught:
        eval(refused)
    assert advice in str(caught.value)
    eval(mended)
