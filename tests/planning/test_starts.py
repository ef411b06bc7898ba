"""How a nonconvex run starts the variables that were given no init."""

import numpy as np
import pylops
import pytest
import scipy.linalg
import sympy

import mmops as mm
from tests.support import Counted, assert_descends


@mm.register("arctangent_of_a_square")
class Arctangent(mm.SmoothPenalty):
    delta: float = 1.0

    def formula(self, t):
        return sympy.atan((t / self.delta) ** 2)


def gaussian(rng, shape, dtype):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] if dtype is complex else rng.standard_normal(shape)


def distance_up_to_a_phase(x, truth):
    overlap = np.vdot(x, truth)
    return np.linalg.norm(x * overlap / abs(overlap) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_spectral_start_is_the_leading_generalised_eigenvector(dtype):
    rng, x = np.random.default_rng(0), mm.Variable(12, dtype=dtype)
    A = gaussian(rng, (90, 12), dtype) * np.geomspace(1, 3, 12)
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    z = abs(A @ gaussian(rng, (12,), dtype))
    y = z**2 / np.mean(z**2)
    want = scipy.linalg.eigh(A.conj().T * ((y - 1) / (y + 0.25)) @ A, A.conj().T @ A)[1][:, -1]
    want *= z @ abs(A @ want)
    result = mm.Problem(mm.modulus_fit(A @ x, z, 1e-3)).solve(max_iter=1)
    assert "spectral" in result.plan.start
    assert distance_up_to_a_phase(result[x], want) < 0.02


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("seed", range(3))
def test_phase_retrieval_with_a_prior_an_opaque_operator_and_missing_moduli(dtype, seed):
    rng, x = np.random.default_rng(seed), mm.Variable(30, dtype=dtype)
    A, truth = gaussian(rng, (210, 30), dtype), gaussian(rng, (30,), dtype)
    known = rng.random(210) > 0.1
    operator = Counted(pylops.MatrixMult(A, dtype=A.dtype))
    fit = mm.modulus_fit(operator @ x, np.where(known, abs(A @ truth), 1e3), 1e-3, weights=known)
    result = mm.Problem(fit + 0.01 * mm.l1(x)).solve()
    assert distance_up_to_a_phase(result[x], truth) < 1e-3
    # The formula's summands cancel, so its rounding goes with the value at zero.
    assert np.diff(result.history.value).max() <= 1e-15 * result.history.value[0]


@pytest.mark.parametrize("seed", range(4))
def test_a_constraint_chooses_the_sign_of_the_spectral_start(seed):
    rng, x = np.random.default_rng(0), mm.Variable(20)
    A, truth = rng.standard_normal((160, 20)), rng.random(20)
    result = mm.Problem(mm.modulus_fit(A @ x, abs(A @ truth), 1e-3) + mm.nonnegative(x)).solve(max_iter=1, seed=seed)
    assert np.linalg.norm(result[x] - truth) < 0.4 * np.linalg.norm(truth)


@pytest.mark.parametrize("seed", range(3))
def test_rows_of_very_different_lengths(seed):
    rng, x = np.random.default_rng(seed), mm.Variable(20)
    A, truth = rng.standard_normal((240, 20)) * 10 ** rng.uniform(-1, 1, (240, 1)), rng.standard_normal(20)
    result = mm.Problem(mm.modulus_fit(A @ x, abs(A @ truth), 1e-3)).solve()
    assert distance_up_to_a_phase(result[x], truth) < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_signal_from_fewer_moduli_than_unknowns(seed):
    rng, x = np.random.default_rng(seed), mm.Variable(300)
    A, truth = rng.standard_normal((240, 300)), rng.permutation(np.pad([1.0, -1.0, 1.0], (0, 297)))
    result = mm.Problem(mm.modulus_fit(A @ x, abs(A @ truth), 1e-3) + 10 * mm.l1(x)).solve()
    assert distance_up_to_a_phase(result[x], truth) < 0.1


def test_an_object_behind_known_masks_gets_a_spectral_start():
    rng = np.random.default_rng(0)
    masks, truth = 1j ** rng.integers(0, 4, (8, 32)), gaussian(rng, (32,), complex)
    p, x = mm.Variable(masks.shape, dtype=complex, init=masks), mm.Variable(32, dtype=complex)
    F = pylops.signalprocessing.FFT(masks.shape, axis=1)
    fit = mm.modulus_fit(F @ (p * x.broadcast_to(masks.shape)), abs(F @ (masks * truth)), 1e-3)
    result = mm.Problem(fit + 1e3 * mm.least_squares(p - masks)).solve()
    assert "spectral" in result.plan.start and distance_up_to_a_phase(result[x], truth) < 1e-3


@pytest.mark.parametrize("given_first", [True, False])
@pytest.mark.parametrize("init", [None, 0])
def test_a_factor_is_fitted_to_the_one_that_was_given(given_first, init):
    rng = np.random.default_rng(0)
    Y, start = rng.standard_normal((9, 7)), rng.standard_normal((9, 2))
    if given_first:
        U, V = mm.Variable((9, 2), name="U", init=start), mm.Variable((2, 7), name="V", init=init)
    else:
        V, U = mm.Variable((2, 7), name="V", init=init), mm.Variable((9, 2), name="U", init=start)
    problem = mm.Problem(mm.least_squares(U @ V - Y) + 0.1 * (mm.least_squares(U) + mm.least_squares(V)))
    result = problem.solve(max_iter=1)
    assert "fit V to the init of U" in str(result.plan)
    assert (result[U] == start).all()
    np.testing.assert_allclose(result[V], np.linalg.solve(start.T @ start + 0.1 * np.eye(2), start.T @ Y))


def test_an_order_that_the_user_gives_is_kept():
    x, c = mm.Variable(3, init=1), mm.Variable(3, init=0)
    problem = mm.Problem(mm.least_squares(c * x - 2) + 0.1 * (mm.least_squares(x) + mm.least_squares(c)))
    assert problem.solve(max_iter=1)[x].all()
    for options in ({"order": [0, 1]}, {"blocks": [x, c]}, {"accelerate": False}):
        assert np.abs(problem.solve(max_iter=1, **options)[x]).max() < 1e-12


def test_zero_is_a_real_start_for_a_correction_to_a_known_factor():
    y, z, u = np.array([2.0, 4.0]), mm.Variable(2, name="z"), mm.Variable(2, name="u")
    problem = mm.Problem(mm.least_squares((u + 2) * z - y) + mm.least_squares(u))
    result = problem.solve(max_iter=1)
    np.testing.assert_allclose([result[z], result[u]], [y / 2, [0, 0]])
    assert "fit" not in problem.solve(init={z: 1, u: 0}).plan.start


def test_a_factor_under_a_nonsmooth_fit_is_fitted_too():
    rng = np.random.default_rng(0)
    start, truth = rng.standard_normal((30, 2)), rng.standard_normal((2, 6))
    Y = start @ truth + 20 * (rng.random((30, 6)) < 0.1)
    U, V = mm.Variable((30, 2), init=start), mm.Variable((2, 6))
    result = mm.Problem(mm.l1(U @ V - Y)).solve(max_iter=100)
    assert result.value <= np.abs(start @ truth - Y).sum() * (1 + 1e-4)


def test_a_fit_that_comes_out_zero_does_not_erase_the_given_factor():
    h, z = mm.Variable(4, init=0.01), mm.Variable(4)
    result = mm.Problem(mm.least_squares(h * z - 3) + 0.1 * mm.l1(z) + mm.box(h, -1, 1)).solve()
    assert result.value < 0.9 * 18


@pytest.mark.parametrize("seed", range(12))
def test_blind_deconvolution_with_the_wavelet_in_a_ball(seed):
    def ricker(hertz):
        return pylops.utils.wavelets.ricker(np.arange(11) * 0.004, hertz)[0]

    rng, wavelet = np.random.default_rng(seed), ricker(35)
    spikes = rng.standard_normal((4, 200)) * (rng.random((4, 200)) < 0.04)
    y = np.array([np.convolve(row, wavelet, "same") for row in spikes]) + 0.02 * rng.standard_normal(spikes.shape)
    h, z = mm.Variable((1, 21), init=ricker(42)[None]), mm.Variable(y.shape)
    objective = mm.least_squares(mm.convolve(h, z) - y) + 0.1 * mm.l1(z) + mm.l2_ball(h, np.linalg.norm(wavelet))
    result = mm.Problem(objective).solve()
    assert result.converged and np.linalg.norm(result[h] - wavelet) < 0.1 * np.linalg.norm(wavelet)
    assert_descends(result, 1e-10)


def regression_with_outliers():
    """Returns the answer of an oracle that knows the outliers, too."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 5))
    y = A @ (50 * rng.standard_normal(5)) + 0.1 * rng.standard_normal(200)
    y[:60] += 1e6 * rng.random(60)
    return A, y, np.linalg.lstsq(A[60:], y[60:])[0]


@pytest.mark.parametrize(
    "penalty",
    [
        *(lambda e, loss=loss: loss(e, 0.5) for loss in (mm.cauchy, mm.geman_mcclure, mm.welsch, mm.tukey)),
        Arctangent(0.5),
        lambda e: mm.tukey(e, np.linspace(0.5, 1, 200), weights=np.arange(200) % 50 > 0),
        lambda e: mm.welsch(e.reshape(100, 2), np.linspace(0.5, 1, 100), axis=1),
    ],
)
def test_a_redescending_loss_finds_the_inliers_from_far_away(penalty):
    (A, y, want), x = regression_with_outliers(), mm.Variable(5)
    result = mm.Problem(penalty(A @ x - y)).solve()
    assert result.converged and "Huber" in result.plan.start
    np.testing.assert_allclose(result[x], want, atol=0.02)
    assert_descends(result)


def test_a_given_init_is_honoured_and_a_convex_model_has_no_start_to_make():
    (A, y, _), x = regression_with_outliers(), mm.Variable(5)
    result = mm.Problem(mm.tukey(A @ x - y, 0.01)).solve(init={x: 0})
    assert not result[x].any() and not result.plan.start
    assert not mm.Problem(mm.huber(A @ x - y, 0.5)).plan().start


def test_the_start_keeps_to_the_budgets_and_a_plan_does_not_make_it():
    (A, y, _), x = regression_with_outliers(), mm.Variable(5)
    operator = Counted(pylops.MatrixMult(A))
    problem = mm.Problem(mm.welsch(operator @ x - y, 0.5))
    problem.plan()
    operator.forwards = 0
    assert "Huber" in str(problem.plan()) and operator.forwards <= 5
    seen = []
    result = problem.solve(max_iter=3, callback=lambda state: seen.append((state.value, problem.value({x: state[x]}))))
    assert result.status == "max_iter" and result.iterations == len(seen) == 3
    np.testing.assert_allclose(*np.transpose(seen))
    assert not problem.solve(max_iter=0)[x].any()
    assert problem.solve(max_time=0).iterations <= 1
