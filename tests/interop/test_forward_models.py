"""`Nonlinear.from_torch` and `.from_jax`, against finite differences and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import torch

import mmops as mm
from mmops.autodiff import JaxFunction, TorchFunction

pytestmark = pytest.mark.filterwarnings("error::mmops.ConvergenceWarning")

rng = np.random.default_rng(0)
TIMES = np.linspace(0, 3, 30)
DECAY = 2 * np.exp(-1.3 * TIMES) + 0.5 + 0.02 * rng.standard_normal(30)
LIBRARIES = {"torch": (torch, mm.Nonlinear.from_torch), "jax": (jnp, mm.Nonlinear.from_jax)}
each_library = pytest.mark.parametrize(("xp", "wrap"), LIBRARIES.values(), ids=LIBRARIES)


def decay(xp):
    return lambda p: p[0] * xp.exp(-p[1] * xp.asarray(TIMES)) + p[2]


@each_library
def test_a_curve_fit_has_scipys_answer_in_double_precision(xp, wrap):
    p = mm.Variable(3, init=[1, 1, 0])
    curve = wrap(decay(xp))(p)
    assert curve.shape == (30,)
    result = mm.Problem(mm.least_squares(curve - DECAY)).solve(tol=1e-10)
    expected = scipy.optimize.least_squares(lambda p: decay(np)(p) - DECAY, p.init, xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose(result[p], expected, rtol=1e-7)
    assert not jax.config.jax_enable_x64 and torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(("xp", "kind"), [(torch, TorchFunction), (jnp, JaxFunction)], ids=LIBRARIES)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", ["holomorphic", "conjugate", "modulus"])
def test_one_call_gives_the_jacobian_and_its_real_adjoint(xp, kind, dtype, name):
    formula = {
        "holomorphic": lambda xp, t: xp.exp((1 + 2j) * t[:, :2]),
        "conjugate": lambda xp, t: 1j * t[0] * xp.conj(t[1]) ** 2,
        "modulus": lambda xp, t: xp.abs(xp.fft.fft(t) + 1j) ** 2,
    }[name]
    x, v = np.random.default_rng(1).standard_normal((2, 2, 6)).view(complex)
    x, v, calls = *((x, v) if dtype is complex else (x.real, v.real)), []
    value, jacobian = kind(lambda t: calls.append(1) or formula(xp, t))(x)
    np.testing.assert_allclose(value, formula(np, x), rtol=1e-12)
    image = (formula(np, x + 1e-6 * v) - formula(np, x - 1e-6 * v)).ravel() / 2e-6
    np.testing.assert_allclose(jacobian.matvec(v.ravel()), image, rtol=1e-7)
    w = (1 + value).ravel()
    assert np.vdot(v, jacobian.rmatvec(w)).real == pytest.approx(np.vdot(image, w).real, rel=1e-7)
    assert len(calls) == 1


@each_library
def test_a_complex_unknown_is_recovered(xp, wrap):
    truth = np.array([1 + 0.5j, -0.3 + 1j])
    z, F = mm.Variable(2, dtype=complex, init=truth + 0.2), wrap(lambda t: t**2 * xp.conj(t) + 1j * t)
    result = mm.Problem(mm.least_squares(F(z) - (truth**2 * truth.conj() + 1j * truth))).solve()
    np.testing.assert_allclose(result[z], truth, atol=1e-7)


@each_library
def test_one_model_takes_arguments_of_several_shapes(xp, wrap):
    F = wrap(lambda t: xp.sin(t).sum(0))
    assert (F(mm.Variable((4, 3))).shape, F(mm.Variable(5)).shape) == ((3,), ())


def single_precision(library):
    """A network that refuses doubles, and the same in NumPy."""
    W = (np.random.default_rng(2).standard_normal((12, 4)) / 2).astype(np.float32)
    if library == "jax":
        network = lambda t: jnp.tanh(jax.lax.mul(W, jnp.broadcast_to(t, W.shape)).sum(1))  # noqa: E731
        return mm.Nonlinear.from_jax(network), lambda t: np.tanh(W @ t)
    if library == "jax with casts":
        return mm.Nonlinear.from_jax(lambda t: jnp.tanh(W @ t.astype("f")).astype(t.dtype)), lambda t: np.tanh(W @ t)
    module = torch.nn.Sequential(torch.nn.Linear(4, 12, bias=False), torch.nn.Tanh())
    module[0].weight.data = torch.tensor(W)
    network = module if library == "torch" else lambda t: module(t.float()).double()
    return mm.Nonlinear.from_torch(network), lambda t: np.tanh(W @ t)


@pytest.mark.parametrize("library", ["torch", "torch with casts", "jax", "jax with casts"])
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_single_precision_converges_to_the_digits_that_it_has(library, dtype):
    (F, reference), x = single_precision(library), mm.Variable(4, dtype=dtype)
    data = reference(np.array([0.5, -1, 0.3, 0.8])) + 0.01 * np.random.default_rng(3).standard_normal(12)
    result = mm.Problem(mm.least_squares(F(x) - data)).solve()
    assert result.converged and result.iterations < 20
    expected = scipy.optimize.least_squares(lambda t: reference(t) - data, np.zeros(4), xtol=1e-12).x
    np.testing.assert_allclose(result[x], expected, atol=1e-4)


def test_a_module_keeps_its_precision_and_gets_no_gradients():
    module, x = torch.nn.Linear(2, 3), mm.Variable(2)
    with torch.no_grad():
        assert mm.Problem(mm.least_squares(mm.Nonlinear.from_torch(module)(x) - 1)).solve().converged
    assert module.weight.dtype == torch.float32 and module.weight.grad is None


class Cube(torch.autograd.Function):
    """Its backward pass leaves torch, so it has no second derivative and no forward mode."""

    @staticmethod
    def forward(context, t):
        context.t = t.numpy(force=True).copy()
        return torch.tensor(context.t**3)

    @staticmethod
    def backward(context, w):
        return torch.tensor(3 * context.t**2 * w.numpy(force=True))


@jax.custom_vjp
def cube(t):
    return t**3


cube.defvjp(lambda t: (t**3, t), lambda t, w: (3 * t**2 * w,))


@pytest.mark.parametrize(
    "F", [mm.Nonlinear.from_torch(lambda t: Cube.apply(t) + t), mm.Nonlinear.from_jax(lambda t: cube(t) + t)]
)
def test_a_function_with_only_a_backward_rule_works(F):
    x = mm.Variable(2, init=0.5)
    np.testing.assert_allclose(mm.Problem(mm.least_squares(F(x) - [2, 10])).solve()[x], [1, 2], atol=1e-7)


@each_library
def test_an_image_behind_a_model_has_the_minimum_of_the_same_formula(xp, wrap):
    x, data = mm.Variable((10, 10)), np.random.default_rng(4).uniform(1, 2, (10, 10))
    prior = 0.1 * mm.total_variation(x) + mm.nonnegative(x)
    found, expected = (mm.Problem(mm.least_squares(e - data) + prior).solve() for e in (wrap(xp.exp)(x), mm.exp(x)))
    assert found.converged and found.value == pytest.approx(expected.value, rel=1e-4)


def test_a_problem_pickles_if_its_function_does():
    x = mm.Variable(2)
    problem = pickle.loads(pickle.dumps(mm.Problem(mm.least_squares(mm.Nonlinear.from_torch(torch.sinh)(x) - 1))))
    np.testing.assert_allclose(problem.solve()[x], np.arcsinh(1))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: mm.Nonlinear.from_torch(3), "takes a function"),
        (lambda x: mm.Nonlinear.from_torch(lambda t: t.detach())(x), "does not track"),
        (lambda x: mm.Nonlinear.from_torch(lambda t: (t, t))(x), "a tuple"),
        (lambda x: mm.Nonlinear.from_torch(torch.nn.Linear(5, 1))(x), "shapes cannot be multiplied"),
        (lambda x: mm.Nonlinear.from_jax(lambda t: (t, t))(x), "a tuple"),
        (lambda x: mm.Nonlinear.from_jax(np.exp)(x), "TracerArrayConversionError"),
    ],
)
def test_refusals_name_their_cause(call, words):
    with pytest.raises(mm.ModelError, match=words):
        call(mm.Variable(2))
