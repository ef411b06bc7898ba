"""Runs that go wrong end in a clear status or error, and keep the last good point."""

import multiprocessing
import pickle
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pylops
import pytest
import sympy

import mmops as mm
from tests.support import Counted, assert_descends

rng = np.random.default_rng(0)
A, Y = rng.standard_normal((60, 40)) * np.logspace(0, -1.5, 40), rng.standard_normal(60)

PRIORS = {
    "subspace": lambda x: mm.hyperbolic(x, 0.1),
    "prox": mm.l1,
    "inexact": mm.total_variation,
    "products": lambda x: mm.least_squares(x * mm.Variable(40, init=1.0) - 1),
}


class Flaky(Counted):
    """Sound for a number of applications, and then not."""

    def __init__(self, fault, adjoint, after=25):
        super().__init__(pylops.MatrixMult(A))
        self.fault, self.in_adjoint, self.after = fault, adjoint, after

    def _matvec(self, x):
        y = super()._matvec(x)
        return self.fault(y) if not self.in_adjoint and self.forwards > self.after else y

    def _rmatvec(self, x):
        y = super()._rmatvec(x)
        return self.fault(y) if self.in_adjoint and self.adjoints > self.after else y


def throw(error):
    def fault(_):
        raise error

    return fault


FAULTS = {
    "raises": throw(OSError("disk")),
    "nan": lambda y: y * np.nan,
    "inf": lambda y: y + np.inf,
    "shape": lambda y: y[1:],
}


def declare(operator, prior):
    x = mm.Variable(40, name="x")
    return mm.Problem(mm.huber(operator @ x - Y, 5.0) + 0.01 * prior(x)), x


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("prior", PRIORS)
def test_an_operator_that_fails_midway(prior, fault, adjoint):
    operator = Flaky(FAULTS[fault], adjoint)
    problem, _ = declare(operator, PRIORS[prior])
    with pytest.raises(mm.SolveError, match=r"huber\(Flaky") as caught:
        problem.solve(tol=0)
    result, operator.after = caught.value.result, np.inf
    assert result.iterations > 0 and not result.converged
    assert_descends(result)
    assert problem.value(result) == pytest.approx(result.value, rel=1e-10)


@pytest.mark.parametrize("fault", [*FAULTS.values(), np.abs, lambda y: y + 1, lambda y: np.clip(y, -50, 50)])
def test_an_operator_that_is_wrong_from_the_start(fault):
    with pytest.raises(mm.ModelError, match=r"huber\(Flaky"):
        declare(Flaky(fault, False, after=0), mm.l1)[0].solve(callback=pytest.fail)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("fault", [lambda y: np.tanh(y), lambda y: 0.5 * y, lambda y: y + 0.01])
def test_an_operator_that_stops_being_linear_is_never_called_converged(prior, fault):
    with pytest.raises(mm.SolveError, match=r"huber\(Flaky"):
        declare(Flaky(fault, False), PRIORS[prior])[0].solve(tol=1e-9, max_iter=3000)


@mm.register("test_false_majorant")
class FalseMajorant(mm.SmoothPenalty):
    claim: float = 1.0
    slope: float = 1.0

    def value(self, t):
        return float(np.sum(50 * t**2 + t**4))

    def gradient(self, t):
        return self.slope * (100 * t + 4 * t**3)

    def curvature(self, t):
        return self.claim


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("scheme", ["3mg", "vmfb"])
def test_a_false_majorant_never_raises_the_objective(scheme, accelerate):
    x = mm.Variable(5, init=3.0)
    problem = mm.Problem(FalseMajorant(claim=0.01)(x) + mm.least_squares(x - 105))
    result = problem.solve(scheme=scheme, accelerate=accelerate)
    assert result.converged
    assert_descends(result)
    np.testing.assert_allclose(result[x], 1, rtol=1e-4)
    assert scheme == "vmfb" or "test_false_majorant" in result.message


@pytest.mark.parametrize("scheme", ["3mg", "vmfb"])
def test_a_false_gradient_is_named(scheme):
    x = mm.Variable(5, init=3.0)
    problem = mm.Problem(FalseMajorant(claim=300.0, slope=-1.0)(x) + mm.least_squares(x))
    with pytest.raises(mm.SolveError, match="test_false_majorant") as caught:
        problem.solve(scheme=scheme)
    assert_descends(caught.value.result)


@mm.register("test_downhill")
class Downhill(mm.SmoothPenalty):
    power: int = 1

    def formula(self, t):
        return -(t**self.power) if self.power else -sympy.sqrt(1 + t**2)


@pytest.mark.parametrize("scheme", [None, "3mg", "vmfb"])
@pytest.mark.parametrize(
    "falling",
    [
        Downhill(1),
        Downhill(2),
        Downhill(0),
        lambda x: mm.quadratic(x, np.diag([1.0, 0, 2]), np.ones(3)),
        lambda x: mm.quadratic(x, np.ones((3, 3)), [1.0, 2, 3]),
    ],
)
def test_an_unbounded_objective(falling, scheme):
    x = mm.Variable(3, init=1.0)
    with pytest.raises(mm.SolveError, match=r"unbounded.*(test_downhill|quadratic)") as caught:
        mm.Problem(falling(x) + 0.1 * mm.huber(x, 0.5)).solve(scheme=scheme)
    assert np.isfinite(caught.value.result[x]).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scheme", [None, "3mg"])
@pytest.mark.parametrize("singular", [A[:5, :12].T @ A[:5, :12], np.diag(np.arange(12.0))])
def test_a_singular_quadratic_that_is_unbounded(singular, scheme, dtype):
    with pytest.raises(mm.SolveError, match=r"unbounded.*quadratic"):
        mm.Problem(mm.quadratic(mm.Variable(12, dtype=dtype), singular, Y[:12])).solve(scheme=scheme)


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with SIGINT ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("source", ["operator", "callback", "signal"])
def test_an_interrupt_returns_the_best_point(prior, source):
    operator = Flaky(throw(KeyboardInterrupt()), True, after=25 if source == "operator" else np.inf)
    problem, _ = declare(operator, PRIORS[prior])

    def callback(state):
        if state.iteration == 10 and source == "callback":
            raise KeyboardInterrupt
        if state.iteration == 10:
            signal.raise_signal(signal.SIGINT)

    result = problem.solve(tol=0, callback=callback)
    operator.after = np.inf
    assert result.status == "interrupted"
    assert_descends(result)
    assert problem.value(result) == pytest.approx(result.value, rel=1e-10)


def test_problems_plans_and_results_cross_to_a_spawned_process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for prior in PRIORS.values():
            problem, x = declare(pylops.MatrixMult(A), prior)
            plan = problem.plan()
            here, there = problem.solve(plan, max_iter=30), pool.submit(problem.solve, plan, max_iter=30).result()
            np.testing.assert_array_equal(there[x], here[x])
            assert there.plan == pickle.loads(pickle.dumps(plan)) == plan


def test_a_solve_error_pickles_with_its_result():
    with pytest.raises(mm.SolveError) as caught:
        declare(Flaky(FAULTS["nan"], False), mm.l1)[0].solve(tol=0)
    assert pickle.loads(pickle.dumps(caught.value)).result.value == caught.value.result.value


def test_solves_in_threads_do_not_disturb_each_other():
    y = rng.random((200, 200))
    x = mm.Variable(y.shape, init=y)
    G = pylops.Gradient(y.shape, kind="forward")
    problems = [mm.Problem(mm.least_squares(x - y) + weight * mm.hyperbolic(G @ x, 0.01)) for weight in (0.1, 0.3)] * 2
    expected = [problem.solve(max_iter=40)[x] for problem in problems]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda problem: problem.solve(max_iter=40)[x], problems))
    np.testing.assert_array_equal(found, expected)
