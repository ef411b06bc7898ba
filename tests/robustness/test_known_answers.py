"""Small inputs on which solvers of this kind are known to go wrong."""

import numpy as np
import pylops
import pytest
import scipy.optimize
from pylops.signalprocessing import FFT, Convolve2D

import mmops as mm
from benchmarks.measuring import peak_bytes
from mmops.majorants import diagonal
from mmops.majorants.block import Piece
from mmops.majorants.local import LocalModel
from mmops.modelling.normalising import name_variables, normalise
from mmops.planning.start import starting_point
from tests.support import Counted, assert_descends

pytestmark = pytest.mark.filterwarnings("error")

SCHEMES = [None, "3mg", "b2ms", "vmfb", "bc-vmfb", "nam", "direct"]
FORMS = {"matrix": np.asarray, "pylops": pylops.MatrixMult, "opaque": lambda A: Counted(pylops.MatrixMult(A))}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
both_speeds = pytest.mark.parametrize("accelerate", [True, False])


def solved(objective, x, **options):
    result = mm.Problem(objective).solve(**options)
    assert result.converged
    assert_descends(result, 1e-12 if x.dtype.char in "dD" else 1e-5)
    return result[x]


def blocks_of(objective):
    model = normalise(objective, name_variables(objective), {})
    point = starting_point(model, {}, 0)
    return [LocalModel(point, [Piece(variable)]) for variable in model.variables]


@both_speeds
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("peak", [1.5, 30.0])
def test_a_norm_estimated_from_below(seed, accelerate, peak):
    gains = np.ones(10_000)
    gains[0] = peak
    x = mm.Variable(10_000)
    objective = mm.least_squares(Counted(pylops.Diagonal(gains)) @ x - 1) + 0.1 * mm.l1(x)
    found = solved(objective, x, seed=seed, accelerate=accelerate, compiled=False, tol=1e-9, max_iter=10**5)
    np.testing.assert_allclose(found, (gains - 0.1) / gains**2, atol=1e-5)


@every_form
def test_an_eigenvalue_is_not_taken_for_the_norm(form):
    (block,) = blocks_of(mm.least_squares(form(np.array([[1.0, 10], [0, 1]])) @ mm.Variable(2)))
    assert diagonal.lipschitz(block) ** 0.5 >= 10.099019


@every_form
@pytest.mark.parametrize("scheme", [None, "3mg", "vmfb"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_tolerance_is_absolute(form, scheme, dtype):
    counts = []
    for s in np.logspace(-8, 8, 5):
        x = mm.Variable(2, dtype=dtype)
        result = mm.Problem(mm.least_squares(form(s * np.diag([1.0, 2])) @ x - s * np.array([1, 2]))).solve(
            scheme=scheme
        )
        assert result.converged
        np.testing.assert_allclose(result[x], 1, rtol=1e-5)
        counts.append(result.iterations)
    assert max(counts) <= min(counts) + 3


@every_form
@both_speeds
@pytest.mark.parametrize("start", [0.0, 7.0])
def test_zero_curvature(form, accelerate, start):
    x = mm.Variable(3, init=start)
    objective = mm.least_squares(form(np.diag([1.0, 0, 2])) @ x - [1, 5, 4]) + 0.1 * mm.l1(x)
    np.testing.assert_allclose(solved(objective, x, accelerate=accelerate), [0.9, 0, 1.975], atol=1e-5)


def test_block_curvature_is_renewed():
    u, v = mm.Variable((2, 1), init=[[100], [0]]), mm.Variable((2, 1), init=[[0.01], [0]])
    first, second = blocks_of(mm.least_squares(u @ v.T - np.eye(2)))
    assert (np.max(diagonal.majorant(first)), np.max(diagonal.majorant(second))) == pytest.approx((1e-4, 1e4))
    second.assign(100 * second.x)
    first.sync()
    assert np.max(diagonal.majorant(first)) == pytest.approx(1)


@every_form
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_run_to_zero_stops(form, scheme, start):
    x = mm.Variable(2, init=start)
    result = mm.Problem(mm.least_squares(form(np.eye(2)) @ x)).solve(scheme=scheme)
    assert result.converged
    assert result.iterations <= 6 * start
    np.testing.assert_allclose(result[x], 0, atol=1e-12)


@pytest.mark.parametrize("scheme", SCHEMES)
@both_speeds
def test_no_breakdown_at_the_answer(scheme, accelerate):
    x = mm.Variable(2)
    options = {"relaxation": 1.0} if "vmfb" in (scheme or "") else {}
    problem = mm.Problem(mm.least_squares(x - [1, 2]))
    result = problem.solve(scheme=scheme, tol=0, max_iter=5, accelerate=accelerate, **options)
    np.testing.assert_allclose(result[x], [1, 2])
    assert np.isfinite(result.history.stationarity).all()


def test_the_imaginary_part_survives_a_real_stack():
    x = mm.Variable(1, dtype=complex)
    stack = pylops.VStack([pylops.Identity(1), pylops.Identity(1)])
    assert solved(mm.least_squares(stack @ x - np.array([3 + 4j, 3 + 4j])), x) == pytest.approx(3 + 4j)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("dtype", "expected"), [(float, 3), (complex, 3 + 1j)])
def test_complex_data_on_a_real_or_complex_unknown(scheme, dtype, expected):
    x = mm.Variable(1, dtype=dtype)
    A = pylops.MatrixMult(np.array([[1 + 1j]]), dtype=complex)
    assert solved(mm.least_squares(A @ x - np.array([2 + 4j])), x, scheme=scheme) == pytest.approx(expected)


@pytest.mark.parametrize(
    "prior", [lambda x: mm.hyperbolic(pylops.FirstDerivative(50) @ x, 0.1), mm.l1, mm.least_squares]
)
def test_single_precision_is_not_promoted(prior):
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((80, 50)), rng.standard_normal(80)
    single, double = (
        solved(mm.least_squares(pylops.MatrixMult(A) @ x - y) + np.float64(0.5) * prior(x), x)
        for x in (mm.Variable(50, dtype=np.float32), mm.Variable(50))
    )
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, double, atol=1e-4)


def test_integer_data_does_not_wrap():
    x, y = mm.Variable(3), np.array([10, 3, 200], np.uint8)
    objective = mm.least_squares(pylops.Identity(3) @ x - y)
    assert mm.Problem(objective).value({x: np.zeros(3, np.uint8)}) == 20054.5
    np.testing.assert_allclose(solved(objective, x), [10, 3, 200])


@pytest.mark.parametrize(("v", "expected"), [(4.2, 0.2), (4.5, 4.5)])
def test_the_scad_prox_is_global(v, expected):
    assert mm.registered()["scad"](lam=1.0, a=3.7).prox(np.array([v]), 4.0) == pytest.approx([expected])


def test_the_l0_value_and_prox_agree():
    x = mm.Variable(3)
    assert mm.Problem(2 * mm.l0(x)).value({x: [0.5, 0, 3]}) == 4
    assert list(mm.registered()["l0"]().prox(np.array([1.2, 1.5]), 1.0)) == [0, 1.5]


@both_speeds
@pytest.mark.parametrize("scheme", [None, "vmfb", "bc-vmfb", "nam"])
@pytest.mark.parametrize("prior", [lambda x: 2 * mm.l1(x), lambda x: mm.l1(x) + mm.l1(x), lambda x: mm.l1(2 * x)])
def test_a_weight_is_applied_once(prior, scheme, accelerate):
    x = mm.Variable(1)
    found = solved(mm.least_squares(x - 3) + prior(x), x, scheme=scheme, accelerate=accelerate)
    assert found == pytest.approx([1], rel=1e-5)


@every_form
@both_speeds
@pytest.mark.parametrize("weight", [1e-3, 1, 1e3])
def test_a_weight_reaches_the_curvature(form, weight, accelerate):
    rng = np.random.default_rng(0)
    A, y, x = rng.standard_normal((30, 20)), 5 * rng.standard_normal(30), mm.Variable(20)
    expected = scipy.optimize.root(
        lambda v: A.T @ (A @ v - y) + weight * np.clip(v, -0.1, 0.1), np.zeros(20), tol=1e-13
    ).x
    found = solved(mm.least_squares(form(A) @ x - y) + weight * mm.huber(x, 0.1), x, tol=1e-10, accelerate=accelerate)
    np.testing.assert_allclose(found, expected, atol=1e-8)


@every_form
@both_speeds
@pytest.mark.parametrize("start", [None, 0.0, 5.0])
def test_the_edge_of_a_domain(form, accelerate, start):
    x = mm.Variable(2, init=start)
    objective = mm.poisson(form(np.eye(2)) @ x, [0, 2]) + mm.nonnegative(x)
    assert mm.Problem(objective).value({x: [1, 2]}) == pytest.approx(1)
    result = mm.Problem(objective).solve(accelerate=accelerate)
    assert result.converged
    # The value is a difference of numbers near the count of 2, and rounds as they do.
    assert np.diff(result.history.value).max(initial=0) <= 4 * np.spacing(2.0)
    np.testing.assert_allclose(result[x], [0, 2], atol=1e-5)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_operator_that_returns_its_input(scheme):
    y, start = np.array([2.0, 4]), np.zeros(2)
    y.flags.writeable = start.flags.writeable = False
    x, identity = mm.Variable(2, init=start), pylops.Identity(2)
    for operator in (identity, Counted(identity)):
        found = solved(mm.least_squares(operator @ x - y) + mm.least_squares(operator @ x), x, scheme=scheme)
        np.testing.assert_allclose(found, [1, 2], rtol=1e-5)
        assert not np.shares_memory(found, y) and not np.shares_memory(found, start)


def test_a_wrong_adjoint_is_refused():
    A, x = np.array([[1.0, 2], [0, 1]]), mm.Variable(2, name="x")
    wrong = pylops.FunctionOperator(lambda v: A @ v, lambda v: A @ v, 2, 2)
    with pytest.raises(mm.ModelError, match=r"huber.*adjoint"):
        mm.Problem(mm.least_squares(x) + mm.huber(wrong @ x - 1, 1.0)).plan()


@pytest.mark.parametrize("length", [5, 6])
def test_a_real_fft_is_accepted(length):
    F, truth, x = FFT(length, real=True, dtype=float), np.arange(length) - 1.5, mm.Variable(length)
    for operator in (F, Counted(F)):
        np.testing.assert_allclose(solved(mm.least_squares(operator @ x - F @ truth), x), truth, atol=1e-6)


def test_nan_data_is_refused_unless_its_weight_is_zero():
    x, y = mm.Variable(3), np.array([1, np.nan, 3])
    with pytest.raises(mm.ModelError, match=r"least_squares.*NaN"):
        mm.Problem(mm.least_squares(x - y) + mm.l1(x)).solve(callback=pytest.fail)
    found = solved(mm.least_squares(x - y, weights=[1, 0, 1]) + mm.least_squares(x), x)
    np.testing.assert_allclose(found, [0.5, 0, 1.5], atol=1e-9)


def warm_peak(objective):
    mm.Problem(objective).solve(max_iter=12)
    return peak_bytes(lambda: mm.Problem(objective).solve(max_iter=12))


@pytest.mark.parametrize("fit", [mm.least_squares, lambda e: mm.huber(e, 1.0)])
def test_a_tall_matrix_takes_a_few_vectors(fit):
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((200_000, 10)), rng.standard_normal(200_000)
    assert warm_peak(fit(pylops.MatrixMult(A) @ mm.Variable(10) - y)) < 25 * y.nbytes


def test_an_image_takes_a_few_vectors():
    y = np.random.default_rng(0).random((512, 512))
    x = mm.Variable(y.shape, init=y)
    H, G = Convolve2D(y.shape, np.full((9, 9), 1 / 81), offset=(4, 4)), pylops.Gradient(y.shape, kind="forward")
    assert warm_peak(mm.least_squares(H @ x - y) + 1e-3 * mm.hyperbolic(G @ x, 0.01)) < 25 * y.nbytes


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("seed", range(6))
def test_a_step_onto_the_edge_of_a_domain_is_not_taken_for_one_beside_it(seed, dtype):
    rng = np.random.default_rng(seed)
    matrix = rng.random((60, 40)) * (rng.random((60, 40)) < 0.08) + np.eye(60, 40) + np.eye(60, 40, -20)
    counts, x = rng.poisson(matrix @ (20.0 * (rng.random(40) < 0.3) + 0.2)), mm.Variable(40, init=50.0, dtype=dtype)
    em = np.ones(40)
    for _ in range(3000):
        em *= matrix.T @ (counts / np.maximum(matrix @ em, 1e-300)) / matrix.sum(0)
    problem = mm.Problem(mm.poisson(matrix @ x, counts) + mm.nonnegative(x))
    result = problem.solve(updates=["prox"])
    assert result.converged and result.value == pytest.approx(problem.value({x: em}), rel=1e-4)

    Y = rng.random((20, 3)) @ rng.random((3, 15))
    U, V = mm.Variable((20, 3), dtype=dtype), mm.Variable((3, 15), dtype=dtype)
    result = mm.Problem(mm.poisson(U @ V, Y) + mm.nonnegative(U) + mm.nonnegative(V)).solve(seed=seed)
    assert result.converged and result.value < 1e-3
