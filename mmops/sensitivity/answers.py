"""Check that a result is this problem's answer, and take it further if derivatives need that."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from mmops.distributed.placement import Placement
from mmops.errors import ConvergenceWarning, ModelError, SolveError
from mmops.modelling.lowering import OperatorCache
from mmops.modelling.symbols import Parameter, Variable
from mmops.modelling.terms import Objective
from mmops.operators.base import epsilon
from mmops.planning.plan import Plan
from mmops.sensitivity.hessian import at_settings
from mmops.solving.result import Result

# The stationarity that a refinement aims for, on a small model and on a large one.
SMALL_TOL, LARGE_TOL = 1e-10, 2e-5
# Its iterations on a small model, and on a large one whose own run was too short to go by.
SMALL_ITERATIONS, LARGE_ITERATIONS = 2000, 50
# The decades by which a cold solve lowers the stationarity measure.
COLD_DECADES = 3.0
# A model with fewer entries in its variables is small.
SMALL = 4096


class Solvable(Protocol):
    """`Problem`, which lies in a higher layer."""

    _objective: Objective
    _names: dict[Variable, str]
    _parameters: list[Parameter]
    _placement: Placement
    _identity: int
    _operators: OperatorCache

    def __init__(self, objective: Objective) -> None: ...
    def value(self, point: Mapping[Variable, Any] | Result) -> float: ...
    def _solver(self, keywords: dict[str, Any]) -> tuple[Callable[..., Result], Any]: ...
    def solve(self, *args: Any, **keywords: Any) -> Result: ...


def refuse_distributed(problem: Solvable, name: str) -> None:
    if type(problem._placement) is not Placement:
        raise ModelError(f"{name} does not work under MPI. Declare the problem with ordinary arrays in one process.")


def admitted(problem: Solvable, result: Any, refine: bool) -> Result:
    """The result to linearise at, with its duals and its parameters' values."""
    refuse_distributed(problem, "sensitivity")
    if not isinstance(result, Result):
        raise ModelError(f"sensitivity takes the result of this problem's solve(), not a {type(result).__name__}.")
    if isinstance(result.plan, Plan) and result.plan._problem != problem._identity:
        raise ModelError("That result belongs to another problem. Solve this one, with init=result if it is near.")
    eps = max(epsilon(variable.dtype) for variable in problem._names)
    with at_settings(result):
        _confirm(problem, result, eps)
        if result._loaded:
            # A file keeps neither the duals nor the parameters' values.
            result = problem.solve(init=result, progress=False)
        if isinstance(result._duals, str):
            raise ModelError(f"This result has no duals, since {result._duals}. Go on with solve(init=result).")
        if not result.converged:
            message = (
                f"This result has not converged (its status is {result.status}), and sensitivities hold only at a "
                "minimum, so they may be far off. Go on with solve(init=result)."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
            return result
        return _refined(problem, result, eps) if refine else result


def _confirm(problem: Solvable, result: Result, eps: float) -> None:
    now = problem.value(result)
    slack = eps**0.5 * max(abs(result.value), sum(abs(value) for _, value in result._terms))
    if abs(now - result.value) > slack and not result._loaded:
        # A value near zero is all rounding, which goes by the size of the data and not by its own.
        scaled = problem.value({v: (1 + eps**0.25) * result[v] for v in problem._names})
        slack += eps * abs(scaled - now) if np.isfinite(scaled - now) else eps**2
    if not abs(now - result.value) <= slack + eps**2:
        raise ModelError(
            f"The objective is {now:.9g} at this result, which records {result.value:.9g}. So the data have changed "
            "since the solve, or the result belongs to another problem. Solve again."
        )


def _cold_iterations(result: Result) -> int:
    """About those of a cold solve. A warm one is lengthened by the decades that it did not have to cover."""
    measures, own = result.history.stationarity, result.iterations
    decades = math.log10(max(measures.max() / measures[-1], 1.0))
    longer = math.ceil(own * COLD_DECADES / decades) if own and decades else LARGE_ITERATIONS
    return max(own, min(longer, max(2 * own, LARGE_ITERATIONS)))


def _refined(problem: Solvable, result: Result, eps: float) -> Result:
    small = sum(variable.size for variable in problem._names) < SMALL
    tol = max(SMALL_TOL if small else LARGE_TOL, 8 * eps)
    if result.history.stationarity[-1] <= (10 if small else 2) * tol:
        return result
    budget = SMALL_ITERATIONS if small else _cold_iterations(result)
    with warnings.catch_warnings(action="ignore"):
        try:
            further = problem.solve(result.plan, init=result, tol=tol, max_iter=budget, progress=False)
        except SolveError:
            return result
    better = further.history.stationarity[-1] <= result.history.stationarity[-1] or further.value < result.value
    return (
        dataclasses.replace(further, status=result.status) if better and not isinstance(further._duals, str) else result
    )
