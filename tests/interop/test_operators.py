"""Operators of SigPy, SCICO and ASTRA, against dense matrices made by the libraries themselves."""

import functools
import pickle
import subprocess
import sys

import astra
import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import scico.functional
import scico.linop as sl
import scico.numpy as snp
import scico.operator
import sigpy
import sigpy.mri
from scico.linop.xray import XRayTransform2D

import mmops as mm
from mmops.operators.reading.patches import PATCHES

pytestmark = pytest.mark.filterwarnings("error::mmops.ConvergenceWarning")
RNG = np.random.default_rng(0)
SHAPE = (8, 6)
MAPS = sigpy.mri.birdcage_maps((3, *SHAPE))
COORD = RNG.uniform(-3, 3, (10, 7, 2))
KERNEL = RNG.random((3, 3))


def single(array):
    return jnp.asarray(array, jnp.complex64 if np.iscomplexobj(array) else jnp.float32)


def tomography(kind, geometry="parallel", *distances):
    projections = astra.create_proj_geom(geometry, 1.0, 12, np.linspace(0, np.pi, 9, endpoint=False), *distances)
    return astra.OpTomo(astra.create_projector(kind, projections, astra.create_vol_geom(*SHAPE)))


# Each operator, and the shape of its output.
OPERATORS = {
    "sigpy FFT": (lambda: sigpy.linop.FFT(SHAPE), SHAPE),
    "sigpy Sense": (lambda: sigpy.mri.linop.Sense(MAPS, weights=RNG.random(SHAPE) < 0.6), (3, *SHAPE)),
    "sigpy single Sense": (lambda: sigpy.mri.linop.Sense(MAPS.astype(np.complex64), COORD.astype("f")), (3, 10, 7)),
    "sigpy NUFFT": (lambda: sigpy.linop.NUFFT(SHAPE, COORD), (10, 7)),
    "sigpy differences": (lambda: sigpy.linop.FiniteDifference(SHAPE), (2, *SHAPE)),
    "sigpy convolution": (lambda: sigpy.linop.ConvolveData(SHAPE, KERNEL), (10, 8)),
    "sigpy wavelet": (lambda: sigpy.linop.Wavelet(SHAPE, wave_name="haar", level=1), SHAPE),
    "scico circular": (lambda: sl.CircularConvolve(single(KERNEL), SHAPE), SHAPE),
    "scico convolution": (lambda: sl.Convolve(single(KERNEL), SHAPE), (10, 8)),
    "scico DFT": (lambda: sl.DFT(SHAPE), SHAPE),
    "scico diagonal": (lambda: sl.Diagonal(single(MAPS[0])), SHAPE),
    "scico multiple": (lambda: sl.ScaledIdentity(2.0, SHAPE), SHAPE),
    "scico matrix": (lambda: sl.MatrixOperator(single(RNG.random((5, 8))), input_cols=6), (5, 6)),
    "scico blocks": (lambda: sl.FiniteDifference(SHAPE), (7 * 6 + 8 * 5,)),
    "scico like blocks": (lambda: sl.VerticalStack([sl.Identity(SHAPE)] * 2, collapse_output=False), (2, *SHAPE)),
    "scico called double": (lambda: sl.CircularConvolve(KERNEL, SHAPE, input_dtype=np.float64), SHAPE),
    "scico X-ray": (lambda: XRayTransform2D(SHAPE, np.linspace(0, 3, 7), det_count=11), (7, 11)),
    "astra linear": (lambda: tomography("linear"), (108,)),
    "astra fan": (lambda: tomography("strip_fanflat", "fanflat", 30, 10), (108,)),
}


def own_image(operator, x):
    if isinstance(operator, sigpy.linop.Linop):
        return operator(x.astype(complex)).ravel()
    if isinstance(operator, astra.OpTomo):
        return operator.FP(x).ravel()
    image = operator(jnp.asarray(x.astype(operator.input_dtype)))
    return np.concatenate([np.ravel(block) for block in image])


@functools.cache
def case(name):
    operator = OPERATORS[name][0]()
    matrix = np.array([own_image(operator, unit.reshape(SHAPE)) for unit in np.eye(48)], complex).T
    return operator, matrix if matrix.imag.any() else matrix.real


def data_for(matrix, dtype):
    rng = np.random.default_rng(1)
    truth = np.repeat(rng.standard_normal(8), 6) + (1j * rng.standard_normal(48) if np.dtype(dtype).kind == "c" else 0)
    clean = matrix @ truth
    return clean + 0.05 * clean.std() * rng.standard_normal(len(clean))


@pytest.mark.parametrize("name", OPERATORS)
def test_each_spelling_applies_the_operator_in_its_shapes(name):
    (operator, matrix), x, point = case(name), mm.Variable(SHAPE), RNG.standard_normal(SHAPE)
    result, expected = mm.Problem(mm.least_squares(x - point)).solve(), matrix @ point.ravel()
    for e in (mm.apply(operator, x), operator @ x, operator * x, operator(x), operator @ x.ravel()):
        assert e.shape == OPERATORS[name][1]
        np.testing.assert_allclose(result[e].ravel(), expected, atol=1e-5 * np.abs(expected).max())
    assert mm.apply(mm.assume(operator, norm=1e3), x).shape == (mm.combine([1], [operator]) @ x).shape == e.shape
    if name.startswith("astra"):
        return  # It is a SciPy operator, and so flat.
    with pytest.raises(mm.ModelError, match=r"takes shape \(8, 6\).*\(6, 8\)"):
        operator @ x.T
    with pytest.raises(mm.ModelError, match="on the left"):
        x @ operator


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("name", OPERATORS)
def test_ridge_regression_is_right(name, dtype):
    (operator, matrix), x = case(name), mm.Variable(SHAPE, dtype=dtype)
    y, weight = data_for(matrix, dtype), 0.01 * np.linalg.norm(matrix, 2) ** 2
    gram, back = matrix.conj().T @ matrix + weight * np.eye(48), matrix.conj().T @ y
    expected = np.linalg.solve(gram, back) if x.dtype.kind == "c" else np.linalg.solve(gram.real, back.real)
    problem = mm.Problem(mm.least_squares(operator @ x - y) + weight * mm.least_squares(x))
    for result in (problem.solve(), problem.solve(scheme="3mg")):
        assert result.converged
        assert np.linalg.norm(result[x].ravel() - expected) < 2e-4 * np.linalg.norm(expected)


@pytest.mark.parametrize("prior", ["l1", "tv"])
@pytest.mark.parametrize("name", ["sigpy Sense", "sigpy NUFFT", "scico circular", "scico X-ray", "astra linear"])
def test_nonsmooth_models_reach_the_minimum(name, prior):
    (operator, matrix), x, z = case(name), mm.Variable(SHAPE), cp.Variable(48)
    y = data_for(matrix, float)
    weight = 0.01 * np.abs(matrix.conj().T @ y).max()
    inner, dense = case("scico blocks") if prior == "tv" else (np.eye(48), np.eye(48))
    fit = cp.sum_squares(np.vstack([matrix.real, matrix.imag]) @ z - np.r_[y.real, y.imag]) / 2
    least = cp.Problem(cp.Minimize(fit + weight * cp.norm1(dense @ z)), [z >= -0.5]).solve()
    terms = weight * mm.l1(inner @ x.ravel()) + mm.box(x, -0.5, None)
    result = mm.Problem(mm.least_squares(operator @ x - y) + terms).solve()
    z.value = result[x].ravel()
    assert result.converged and z.value.min() >= -0.5
    assert fit.value + weight * np.abs(dense @ z.value).sum() == pytest.approx(least, rel=1e-4)


def test_block_input_and_a_transposed_projector():
    operator, matrix = case("scico blocks")
    u, y = mm.Variable(82), RNG.standard_normal(SHAPE)
    result = mm.Problem(mm.least_squares(operator.H @ u - y) + mm.least_squares(u)).solve()
    np.testing.assert_allclose(
        result[u], np.linalg.solve(matrix @ matrix.T + np.eye(82), matrix @ y.ravel()), atol=1e-4
    )
    operator, matrix = case("astra linear")
    s, point = mm.Variable((9, 12)), RNG.random((9, 12))
    found = mm.Problem(mm.least_squares(s - point)).solve()[operator.T @ s]
    np.testing.assert_allclose(found, point.ravel() @ matrix, rtol=1e-5)


def test_sigpy_keeps_double_precision_on_a_real_variable():
    x, truth, operator = mm.Variable(SHAPE), RNG.standard_normal(SHAPE), case("sigpy NUFFT")[0]
    result = mm.Problem(mm.least_squares(operator @ x - operator(truth + 0j))).solve(tol=1e-12)
    np.testing.assert_allclose(result[x], truth, atol=1e-9)


def test_a_change_in_place_is_seen_and_the_problem_pickles():
    gains, x = np.ones(3), mm.Variable(3)
    problem = mm.Problem(mm.least_squares(sigpy.linop.Multiply([3], gains) @ x - 1))
    problem.solve()
    gains *= 4
    for same in (problem, pickle.loads(pickle.dumps(problem))):
        np.testing.assert_allclose(same.solve()[x], 0.25)


def test_a_real_to_complex_operator_serves_a_real_variable_only():
    operator = sl.LinearOperator((4,), eval_fn=jnp.fft.fft, input_dtype=np.float32)
    x, z, truth = mm.Variable(4), mm.Variable(4, dtype=complex), np.arange(4.0)
    result = mm.Problem(mm.least_squares(operator @ x - np.fft.fft(truth))).solve()
    np.testing.assert_allclose(result[x], truth, atol=1e-5)
    with pytest.raises(mm.ModelError, match="complex input_dtype"):
        mm.Problem(mm.least_squares(operator @ z - 1)).solve()


def test_a_nonlinear_operator_is_refused_with_advice():
    operator, x = scico.operator.Operator((3,), eval_fn=snp.exp), mm.Variable(3)
    for apply in (operator, functools.partial(mm.apply, operator)):
        with pytest.raises(mm.ModelError, match="from_jax"):
            apply(x)
    result = mm.Problem(mm.least_squares(mm.Nonlinear.from_jax(operator)(x) - [1, 2, 3])).solve()
    np.testing.assert_allclose(result[x], np.log([1, 2, 3]), atol=1e-4)


def test_an_adjoint_that_needs_doubles_is_refused_with_advice():
    operator, x = sl.FiniteDifference(SHAPE, np.float64, circular=True), mm.Variable(SHAPE)
    with pytest.raises(mm.ModelError, match="jax_enable_x64"):
        mm.Problem(mm.least_squares(operator @ x - 1)).solve()


def test_an_operator_serves_as_a_jacobian_and_in_a_quadratic():
    operator, matrix = case("sigpy convolution")
    x, y = mm.Variable(SHAPE), matrix @ np.ones(48)
    forward = mm.Nonlinear(lambda v: (operator(v), operator), (10, 8))
    np.testing.assert_allclose(mm.Problem(mm.least_squares(forward(x) - y)).solve()[x], 1, atol=1e-4)
    np.testing.assert_allclose(mm.Problem(mm.quadratic(x, operator.H * operator, y @ matrix)).solve()[x], 1, atol=1e-4)


def test_each_listed_method_is_wrapped():
    for module in ("sigpy.linop", "scico.operator", "scico.linop"):
        for name, methods in PATCHES[module].items():
            own = vars(getattr(sys.modules[module], name))
            assert all(mm.Expression in own[method].defers_to for method in methods)


def test_mmops_imports_none_of_them_and_may_come_first():
    code = """
import sys, mmops as mm
x = mm.Variable(2)
mm.Problem(mm.least_squares(x - 1)).solve()
assert not {"sigpy", "scico", "astra", "pyproximal"} & set(sys.modules)
import scico.linop, sigpy
assert scico.linop.Identity((2,))(x).shape == sigpy.linop.Identity([2])(x).shape == (2,)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
