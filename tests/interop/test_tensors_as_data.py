"""Tensors and JAX arrays where NumPy arrays are expected."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch

import mmops as mm

rng = np.random.default_rng(0)
A, Y = rng.standard_normal((8, 3)), rng.standard_normal(8)


@pytest.mark.parametrize("convert", [torch.tensor, jnp.asarray])
def test_a_fit_to_such_data_is_that_of_lstsq(convert):
    x = mm.Variable(3)
    result = mm.Problem(mm.least_squares(A @ x - convert(Y))).solve()
    np.testing.assert_allclose(result[x], np.linalg.lstsq(A, Y)[0], atol=1e-5)


def solved(objective, **keywords):
    problem = mm.Problem(objective)
    return problem.solve(**keywords)[problem.variables[0]]


def reassigned(x, values):
    data = mm.Parameter(np.zeros(3))
    data.value = values
    return solved(mm.least_squares(x - data))


V = np.array([1.0, 2.0, 0.5])
# Each takes a variable of three entries, and a function that converts an array.
USES = {
    "right": lambda x, c: solved(mm.least_squares(x - c(V))),
    "left": lambda x, c: solved(mm.least_squares(c(V) - x)),
    "sum on the left": lambda x, c: solved(mm.least_squares(c(V) + x)),
    "factor on the left": lambda x, c: solved(mm.least_squares(c(V) * x - 1)),
    "factor on the right": lambda x, c: solved(mm.least_squares(x * c(V) - 1)),
    "divisor": lambda x, c: solved(mm.least_squares(x / c(V) - 1)),
    "dividend": lambda x, c: solved(mm.least_squares(c(V) / (x + 1) - 1)),
    "base": lambda x, c: solved(mm.least_squares(c(V + 1) ** x - 2)),
    "matrix on the left": lambda x, c: solved(mm.least_squares(c(A) @ x - Y)),
    "matrix on the right": lambda x, c: solved(mm.least_squares(x @ c(A.T) - Y)),
    "apply": lambda x, c: solved(mm.least_squares(mm.apply(c(A), x) - Y)),
    "combine": lambda x, c: solved(mm.least_squares(mm.combine(x[:1], [c(A)]) @ V - Y) + mm.least_squares(x)),
    "kernel": lambda x, c: solved(mm.least_squares(mm.convolve(c(V), x) - 1)),
    "list": lambda x, c: solved(mm.least_squares(x - [c(v) for v in V])),
    "weights": lambda x, c: solved(mm.least_squares(x - 1, weights=c(V)) + mm.least_squares(x)),
    "weight on the left": lambda x, c: solved(c(V[2]) * mm.l1(x) + mm.least_squares(x - V)),
    "weight on the right": lambda x, c: solved(mm.l1(x) * c(V[2]) + mm.least_squares(x - V)),
    "field": lambda x, c: solved(mm.huber(x, delta=c(V[2])) + mm.least_squares(x - V)),
    "bound": lambda x, c: solved(mm.box(x, None, c(V)) + mm.least_squares(x - 1)),
    "counts": lambda x, c: solved(mm.poisson(x + 0.1, c(V)) + mm.nonnegative(x)),
    "covariance": lambda x, c: solved(mm.least_squares(x - 1, covariance=c(np.diag(V))) + mm.least_squares(x)),
    "quadratic": lambda x, c: solved(mm.quadratic(x - 1, c(np.diag(V))) + mm.least_squares(x)),
    "parameter": lambda x, c: solved(mm.least_squares(x - mm.Parameter(c(V)))),
    "new value": lambda x, c: reassigned(x, c(V)),
    "init": lambda x, c: mm.Variable(3, init=c(V)).init,
    "start": lambda x, c: solved(mm.least_squares(x[0]), init={x: c(V)}),
}


@pytest.mark.parametrize("use", USES)
def test_plain_tensors_act_as_arrays_do(use):
    expected = USES[use](mm.Variable(3), np.asarray)
    for convert in (torch.tensor, jnp.asarray):
        np.testing.assert_allclose(USES[use](mm.Variable(3), convert), expected, atol=1e-5)


@pytest.mark.parametrize("use", USES)
def test_a_tensor_that_needs_gradients_points_to_the_layer(use):
    with pytest.raises(mm.ModelError, match=r"mm\.torch_layer"):
        USES[use](mm.Variable(3), lambda array: torch.tensor(array, requires_grad=True))


def test_views_and_short_floats_are_read():
    z, x = mm.Variable(2, dtype=complex), mm.Variable(2)
    np.testing.assert_allclose(solved(mm.least_squares(z - torch.tensor([1j, 2]).conj())), [-1j, 2])
    for data in (torch.tensor([1, 2], dtype=torch.bfloat16), jnp.array([1, 2], jnp.bfloat16)):
        np.testing.assert_allclose(solved(mm.least_squares(x - data)), [1, 2])
    with pytest.raises(mm.ModelError, match="sparse tensor"):
        torch.eye(2).to_sparse() @ x


def test_a_traced_array_is_refused_with_the_remedy():
    with pytest.raises(mm.ModelError, match="traced by JAX"):
        jax.grad(lambda y: solved(mm.least_squares(mm.Variable(3) - y)).sum())(jnp.ones(3))
