"""Changing a parameter changes the answer, and repeats neither operator analysis nor compilation."""

import numpy as np
import pylops
import pytest
from numba.core import event

import mmops as mm
from mmops.modelling import lowering
from mmops.operators.reading.checks import Checked


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **named: calls.append(given) or original(*given, **named))
    return calls


def denoising(data, weight, delta):
    x = mm.Variable(50, name="x")
    smoothing, difference = pylops.Smoothing1D(3, 50), pylops.FirstDerivative(50, kind="forward")
    return mm.Problem(mm.least_squares(smoothing @ x - data) + weight * mm.hyperbolic(difference @ x, delta)), x


@pytest.mark.parametrize("compiled", [False, True])
def test_new_values_need_no_analysis_and_no_compilation(monkeypatch, compiled):
    first, second = np.random.default_rng(0).standard_normal((2, 50))
    data, weight, delta = mm.Parameter(first), mm.Parameter(0.3), mm.Parameter(0.1)
    problem, x = denoising(data, weight, delta)
    analyses = counted(monkeypatch, lowering, "checked")
    # Left to choose, the planner may find that new values favour another preconditioner, which has its own loop.
    options = {"compiled": compiled, "preconditioner": "diagonal"}
    problem.solve(**options)
    assert len(analyses) == 2
    # The lock is taken both to compile and to load from the disk cache.
    with event.install_recorder("numba:compiler_lock") as compilations:
        for parameter, value in ((weight, 1), (data, second), (delta, 0.5)):
            parameter.value = value
            found = problem.solve(tol=1e-9, **options)
    assert len(analyses) == 2
    assert not compilations.buffer
    fresh, z = denoising(second, 1.0, 0.5)
    np.testing.assert_allclose(found[x], fresh.solve(tol=1e-9)[z], atol=1e-6)


def test_a_path_probes_each_operator_once(monkeypatch):
    weight = mm.Parameter(1.0)
    problem, _ = denoising(np.arange(50.0), weight, 0.1)
    problem.solve()
    analyses, probes = counted(monkeypatch, lowering, "checked"), counted(monkeypatch, Checked, "unchanged")
    problem.path(weight, [4, 3, 2, 1])
    assert (len(analyses), len(probes)) == (0, 2)


def test_an_operator_changed_after_a_path_is_noticed():
    x, weight, scaling = mm.Variable(3), mm.Parameter(1.0), pylops.Diagonal(np.ones(3))
    problem = mm.Problem(mm.least_squares(scaling @ x - 5) + weight * mm.least_squares(x))
    problem.path(weight, [2, 1])
    scaling.diag = np.full(3, 2.0)
    np.testing.assert_allclose(problem.path(weight, [2, 1])[1][x], 2)


def test_a_result_keeps_the_values_of_its_own_solve():
    array = np.array([4.0, 8.0])
    x, weight, data = mm.Variable(2), mm.Parameter(1.0), mm.Parameter(array)
    result = mm.Problem(mm.least_squares(x - data) + weight * mm.least_squares(x)).solve()
    weight.value = 7.0
    array[:] = 0
    assert result[weight] == 1
    np.testing.assert_allclose(result[weight * x - data], [-2, -4])
    np.testing.assert_allclose(result[x + mm.Parameter(1.0)], [3, 5])
