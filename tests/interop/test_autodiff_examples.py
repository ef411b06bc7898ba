"""The examples in docstrings that `make test` leaves out, since they need torch or JAX."""

import doctest

import pytest

import mmops as mm

NAMES = [mm.torch_layer, *(getattr(c, f"from_{s}") for c in (mm.Nonlinear, mm.SmoothPenalty) for s in ("torch", "jax"))]


@pytest.mark.parametrize("function", NAMES, ids=lambda function: function.__qualname__)
def test_a_docstring_runs(function):
    (test,) = doctest.DocTestFinder().find(function, globs={})
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
