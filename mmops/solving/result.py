"""What a solve returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array, real_dtype
from mmops.distributed.placement import Placement
from mmops.errors import ModelError
from mmops.modelling.expressions import Expression
from mmops.modelling.lowering import OperatorCache
from mmops.modelling.simulators import learning_dtypes
from mmops.modelling.symbols import Variable, variables_in
from mmops.modelling.terms import Objective
from mmops.solving import saving
from mmops.solving.plots import plot_history
from mmops.solving.record import History, Record, SavedPlan, Status
from mmops.solving.report import Report, report_on
from mmops.solving.settings import PinnedLowering, Settings

__all__ = ["History", "Result", "SavedPlan", "State", "Status", "evaluate", "load"]


@dataclass(frozen=True, eq=False, repr=False)
class Result(Record):
    """The point that a solve reached. ``result[e]`` evaluates any variable or expression there.

    A variable may also be given by name. The problem's parameters count at the values that they had in
    this solve, so ``result[weight]`` tells which weight was used.

    Attributes
    ----------
    value
        The objective at the point.
    gap
        How far ``value`` may lie above the minimum, in the objective's units; infinite if nothing is known. On a
        nonconvex model it is the decrease that is still expected nearby.
    certified
        Whether ``gap`` is a proven bound. Otherwise it is an estimate.
    status, message
        Why the run ended, and what to do next.
    iterations
        The number of sweeps over the blocks.
    history
        See `History`.
    plan
        The `Plan` that ran. A loaded result keeps only its ``scheme`` and its text.

    Examples
    --------
    >>> import mmops as mm
    >>> x = mm.Variable(2)
    >>> result = mm.Problem(mm.least_squares(x - [1, 2])).solve()
    >>> result.converged, result[2 * x].round(6)
    (True, array([2., 4.]))
    """

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def _loaded(self) -> bool:
        return isinstance(self.plan, SavedPlan)

    def __getitem__(self, expression: Expression | str) -> Array:
        if isinstance(expression, str):
            expression = self._named(expression)
        values = self._values
        if self._loaded and isinstance(expression, Expression):
            values = {v: self._fitted(self._counterpart(v), v) for v in variables_in([expression])}
        return _read(expression, values, {}, self._settings, self._placement)

    def __repr__(self) -> str:
        return (
            f"<Result {self.status}: value {self.value:.8g} after {self.iterations} iterations of {self.plan.scheme}>"
        )

    def dual(self, term: Objective) -> Array:
        """A term's subgradient at the answer, weight included, in the shape of its argument.

        Pulled back through the operators, the terms' duals sum to zero at a minimum. For a constraint it is the
        Lagrange multiplier.

        Examples
        --------
        >>> import mmops as mm
        >>> x = mm.Variable(2)
        >>> bound = mm.box(x, None, 1)
        >>> mm.Problem(mm.least_squares(x - [3, 0]) + bound).solve().dual(bound).round(6)
        array([2., 0.])
        """
        if isinstance(self._duals, str):
            raise ModelError(f"This result has no duals, since {self._duals}.")
        found: Array = self._duals.of(term)
        return found

    def plot(self, axes: Any = None) -> Any:
        """Draw the objective and the stationarity measure against iterations. Returns the figure.

        ``axes`` is an optional pair of matplotlib axes to draw on.
        """
        return plot_history(self.history.value, self.history.stationarity, f"{self.plan.scheme}: {self.status}", axes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to exactly ``path``, for `load`. If that fails, a file already there stays whole."""
        saving.write(self, path)

    def report(self, tol: float | None = None) -> Report:
        """How the run converged, what makes up its value and where its time went. See `Report`.

        ``tol`` is the tolerance for which to estimate the iterations still needed: by default the run's own
        if it was not met, and otherwise a hundredth of it.
        """
        return report_on(self, tol)

    def _named(self, name: str) -> Variable:
        for variable, known in self._names.items():
            if known == name:
                return variable
        raise ModelError(f"The result has no variable named {name!r}; its names are {list(self._names.values())}.")

    def _counterpart(self, variable: Variable) -> Variable:
        """The saved variable that stands for this one: itself, or else the one declared with its name."""
        same = [saved for saved in self._names if saved == variable]
        same = same or [saved for saved in self._names if saved.name == variable.name]
        if len(same) > 1:
            raise ModelError(
                f"The saved variables {[self._names[saved] for saved in same]} were declared under one name or "
                f"none, so {variable!r} could be any of them. Index the result with one of those names."
            )
        if not same and variable.name is None:
            raise ModelError(f"A loaded result goes by name; give the variable one of {list(self._names.values())}.")
        return same[0] if same else self._named(str(variable.name))

    def _matched(self, names: Mapping[Variable, str]) -> dict[Variable, Array]:
        """A loaded result's values for a problem's variables, which must have the same names and shapes."""
        saved = {name: variable for variable, name in self._names.items()}
        if set(saved) != set(names.values()):
            raise ModelError(
                f"The saved result's variables are named {sorted(saved)}, but this problem's are named "
                f"{sorted(names.values())}. Use the same names, or pair them yourself: init={{x: result['name']}}."
            )
        return {variable: self._shaped(saved[name], variable) for variable, name in names.items()}

    def _fitted(self, saved: Variable, variable: Variable) -> Array:
        """A saved variable's value, as one of ``variable``."""
        return variable._flat(self._shaped(saved, variable), "saved value", variable.dtype)

    def _shaped(self, saved: Variable, variable: Variable) -> Array:
        if saved.shape != variable.shape:
            raise ModelError(
                f"{self._names[saved]!r} was saved with shape {saved.shape}, but here it has shape {variable.shape}. "
                "Declare it with the saved shape, or reshape the saved array yourself."
            )
        return self._values[saved].reshape(saved.shape)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a file that `Result.save` or a checkpoint wrote. Nothing in it is unpickled or run.

    The result answers to a variable's name or to a variable of that name, and ``solve(init=...)`` resumes
    from it. Its ``plan`` has the ``scheme`` and prints as the plan did.

    Raises
    ------
    ModelError
        The file is damaged, is not an mmops result, or comes from a newer format.

    Examples
    --------
    >>> import tempfile, mmops as mm
    >>> x = mm.Variable(2, name="x")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mm.Problem(mm.least_squares(x - [1, 2])).solve().save(f"{folder}/run.npz")
    ...     result = mm.load(f"{folder}/run.npz")
    >>> result["x"].round(6)
    array([1., 2.])
    """
    return Result(**vars(saving.read(path)))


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
        placement: Placement,
    ) -> None:
        self.iteration, self.value, self.stationarity, self.time = iteration, value, stationarity, time
        self._values: Mapping[Variable, Array] | None = values
        self._cache, self._placement = cache, placement

    def __getitem__(self, expression: Expression) -> Array:
        if self._values is None:
            raise RuntimeError("The run has moved on from this state; read state[x] inside the callback and keep that.")
        return _read(expression, self._values, self._cache, {}, self._placement)


def _read(
    expression: Expression, values: Mapping[Variable, Array], cache: OperatorCache, settings: Settings, place: Placement
) -> Array:
    if not isinstance(expression, Expression):
        raise TypeError(f"Index a result with a variable, its name or an expression, not with {expression!r}.")
    found: Array = place.read(expression, lambda local: evaluate(local, values, cache, settings))
    return found


@learning_dtypes
def evaluate(
    expression: Expression, values: Mapping[Variable, Array], cache: OperatorCache, settings: Settings
) -> Array:
    """A new array holding an expression's value, in its shape."""
    variables = variables_in([expression])
    for variable in variables:
        if variable not in values:
            raise ModelError(f"The variable {variable!r} is not part of the problem that was solved.")
    if isinstance(expression, Variable):
        return values[expression].astype(expression.dtype).reshape(expression.shape)
    lowering = PinnedLowering(
        np.result_type(*{real_dtype(v.dtype) for v in variables} or {np.dtype(float)}), cache, settings
    )
    typed = {variable: values[variable].astype(lowering.dtype(variable.dtype), copy=False) for variable in variables}
    return lowering.form(expression).evaluate(typed).reshape(expression.shape)
