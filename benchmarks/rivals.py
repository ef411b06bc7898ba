"""Other libraries' solvers, and the record of how their objective falls."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import scipy.optimize
import scipy.sparse.linalg

import mmops as mm


class Trace:
    """Objective values against a clock, which stands still while a point is judged."""

    def __init__(self, objective: Callable[..., float], clock: Callable[[], float]) -> None:
        self._objective, self._clock = objective, clock
        self.costs: list[float] = []
        self.values: list[float] = []
        self.start()

    def start(self) -> None:
        """Forgive what has been spent so far."""
        self._zero = self._clock()

    def note(self, value: float) -> None:
        self.costs.append(self._clock() - self._zero)
        self.values.append(value)

    def judge(self, *point: np.ndarray) -> None:
        self.costs.append(self._clock() - self._zero)
        self.values.append(self._objective(*point))
        self._zero = self._clock() - self.costs[-1]

    def cost_of(self, line: float) -> float:
        return min((c for c, value in zip(self.costs, self.values, strict=True) if value <= line), default=math.inf)


Rival: TypeAlias = Callable[[Trace], None]


def standings(
    rivals: Mapping[str, Rival],
    objective: Callable[..., float],
    slack: float,
    clock: Callable[[], float] = time.perf_counter,
) -> tuple[float, dict[str, float]]:
    """The line, ``slack`` above the lowest value of any rival, and what it cost each installed one to reach it."""
    traces = {}
    for name, rival in rivals.items():
        trace = Trace(objective, clock)
        try:
            with warnings.catch_warnings(action="ignore"):
                rival(trace)
        except ModuleNotFoundError:
            continue
        traces[name] = trace
    lowest = min((min(trace.values) for trace in traces.values()), default=math.nan)
    line = lowest + slack * abs(lowest)
    return line, {name: trace.cost_of(line) for name, trace in traces.items()}


def solve_to(problem: mm.Problem, line: float, seconds: float) -> mm.Result:
    """mmops with no option that tunes it, stopped at the line."""
    return problem.solve(tol=0, max_time=seconds, callback=lambda state: state.value <= line)


def reaches(value: float, line: float) -> bool:
    """Two ways of summing one objective differ by rounding."""
    return value <= line + 1e-9 * abs(line)


def scipy_method(method: str, both: Callable[..., Any], start: np.ndarray, steps: int, lower: Any = None) -> Rival:
    """``both`` gives the value and the gradient at a flat point."""

    def run(trace: Trace) -> None:
        def note(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            trace.note(intermediate_result.fun)

        bounds = None if lower is None else scipy.optimize.Bounds(lower, np.inf)
        settings = {"jac": True, "tol": 0, "bounds": bounds, "options": {"maxiter": steps}}
        scipy.optimize.minimize(both, start.ravel(), method=method, callback=note, **settings)

    return run


def pyproximal_fista(
    gradient: Callable[..., Any],
    prox: Callable[..., Any],
    lipschitz: Callable[[], float],
    start: np.ndarray,
    steps: int,
) -> Rival:
    def run(trace: Trace) -> None:
        import pyproximal

        # The solver asks for values only to print them, so they need not cost it anything.
        methods = {"__call__": lambda *_: 0.0, "grad": staticmethod(gradient), "prox": staticmethod(prox)}
        term, step = type("Term", (pyproximal.ProxOperator,), methods)(hasgrad=True), 1 / lipschitz()
        trace.start()
        pyproximal.optimization.primal.ProximalGradient(
            term, term, start.ravel(), tau=step, niter=steps, acceleration="fista", callback=trace.judge
        )

    return run


def largest_eigenvalue(apply: Callable[[np.ndarray], np.ndarray], size: int) -> float:
    """Of a real symmetric map."""
    operator = scipy.sparse.linalg.LinearOperator((size, size), apply, dtype=float)
    start = np.random.default_rng(0).random(size)
    return float(scipy.sparse.linalg.eigsh(operator, 1, v0=start, tol=1e-4, return_eigenvectors=False)[0])


def soft_threshold(values: np.ndarray, level: Any) -> np.ndarray:
    if np.iscomplexobj(values):
        return values * (1 - level / np.maximum(np.abs(values), level))
    return values - values.clip(-level, level)
