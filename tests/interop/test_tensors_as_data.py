"""Tensors and JAX arrays where NumPy arrays are expected."""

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
