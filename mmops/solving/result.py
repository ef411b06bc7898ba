"""What a solve returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from mmops.arrays import Array, real_dtype
from mmops.errors import ModelError
from mmops.modelling.expressions import Expression, Variable, variables_in
from mmops.modelling.lowering import Lowering, OperatorCache
from mmops.planning.plan import Plan


class Status(StrEnum):
    """Why a run ended. ``message`` says what to do next.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.Status.MAX_ITER == "max_iter"
    True
    """

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    STOPPED = "stopped"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_RESUME = "go on with solve(init=result)"
_MESSAGES = {
    Status.CONVERGED: "The stationarity measure is within tol. For more digits, lower tol.",
    Status.MAX_ITER: f"The iterations ran out before tol was met. Raise max_iter or tol, or {_RESUME}.",
    Status.MAX_TIME: f"The time ran out before tol was met. Raise max_time or tol, or {_RESUME}.",
    Status.STOPPED: f"The callback stopped the run before tol was met; {_RESUME} if you wish.",
    Status.STALLED: (
        "Steps no longer make progress, though tol is not met. Raise tol, use double precision, or run "
        "mm.testing.check_penalty on your own penalties."
    ),
    Status.INTERRUPTED: f"The run was interrupted at its best point so far; {_RESUME}.",
}


@dataclass(frozen=True, eq=False)
class History:
    """Arrays with one entry for the start and one for each iteration.

    Attributes
    ----------
    value
        The objective.
    stationarity
        The measure that ``tol`` bounds: estimated from the step just taken, and computed afresh before a
        run is called converged.
    time
        Seconds since ``solve`` was called.
    """

    value: Array
    stationarity: Array
    time: Array


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The point that a solve reached. ``result[e]`` evaluates any variable or expression there.

    Attributes
    ----------
    value
        The objective at the point.
    status, message
        Why the run ended, and what to do next.
    iterations
        The number of sweeps over the blocks.
    history
        See `History`.
    plan
        The `Plan` that ran.

    Examples
    --------
    >>> import mmops as mm
    >>> x = mm.Variable(2)
    >>> result = mm.Problem(mm.least_squares(x - [1, 2])).solve()
    >>> result.converged, result[2 * x].round(6)
    (True, array([2., 4.]))
    """

    value: float
    status: Status
    message: str
    iterations: int
    history: History
    plan: Plan
    _values: dict[Variable, Array]
    _names: dict[Variable, str]
    # For each kind of checked step, how often it was tried and how often it backed off.
    _checks: dict[str, tuple[int, int]] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    def __getitem__(self, expression: Expression) -> Array:
        return evaluate(expression, self._values, {})

    def __repr__(self) -> str:
        return (
            f"<Result {self.status}: value {self.value:.8g} after {self.iterations} iterations of {self.plan.scheme}>"
        )

    def plot(self, axes: Any = None) -> Any:
        """Draw the objective and the stationarity measure against iterations. Returns the figure.

        ``axes`` is an optional pair of matplotlib axes to draw on.
        """
        from mmops.solving.plots import plot_history

        return plot_history(self.history.value, self.history.stationarity, f"{self.plan.scheme}: {self.status}", axes)


class State:
    """What a callback sees after each iteration. ``state[e]`` is a copy, to be read during the call.

    Attributes
    ----------
    iteration, value, stationarity, time
        The newest entries of the `History`.
    """

    def __init__(
        self,
        iteration: int,
        value: float,
        stationarity: float,
        time: float,
        values: Mapping[Variable, Array],
        cache: OperatorCache,
    ) -> None:
        self.iteration, self.value, self.stationarity, self.time = iteration, value, stationarity, time
        self._values: Mapping[Variable, Array] | None = values
        self._cache = cache

    def __getitem__(self, expression: Expression) -> Array:
        if self._values is None:
            raise RuntimeError("The run has moved on from this state; read state[x] inside the callback and keep that.")
        return evaluate(expression, self._values, self._cache)


def evaluate(expression: Expression, values: Mapping[Variable, Array], cache: OperatorCache) -> Array:
    """A new array holding an expression's value, in its shape."""
    if not isinstance(expression, Expression):
        raise TypeError(f"Index a result with a variable or an expression, not with {expression!r}.")
    variables = variables_in([expression])
    for variable in variables:
        if variable not in values:
            raise ModelError(f"The variable {variable!r} is not part of the problem that was solved.")
    if isinstance(expression, Variable):
        return values[expression].astype(expression.dtype).reshape(expression.shape)
    lowering = Lowering(np.result_type(*{real_dtype(v.dtype) for v in variables} or {np.float64}), False, cache)
    typed = {variable: values[variable].astype(lowering.dtype(variable.dtype), copy=False) for variable in variables}
    return lowering.form(expression).evaluate(typed).reshape(expression.shape)
