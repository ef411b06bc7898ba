"""The results along a parameter's values, and two ways to choose a weight among them."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, overload

import numpy as np

from mmops.arrays import Array
from mmops.errors import ConvergenceWarning, ModelError
from mmops.modelling.expressions import Expression
from mmops.solving.plots import plot_path
from mmops.solving.result import Result, Status
from mmops.solving.settings import is_positive
from mmops.solving.tracing import Tracer
from mmops.solving.tradeoff import Tradeoff, corner_of

# The discrepancy is met to this share of the noise level, in at most this many further solves.
ACCURACY = 1e-3
MOST_REFINEMENTS = 20


class Path(Sequence[Result]):
    """What `Problem.path` returns: one `Result` for each value, in order. ``result[parameter]`` is its value.

    Attributes
    ----------
    values
        The values that the parameter took.
    misfit, penalty
        For a weight, the total of the terms that it does not scale, and of those that it does with the weight
        left out. If the weight is on the data's side instead, the two change places.

    Examples
    --------
    >>> import mmops as mm
    >>> x, weight = mm.Variable(2), mm.Parameter(1.0)
    >>> problem = mm.Problem(mm.least_squares(x - [4, -4]) + weight * mm.least_squares(x))
    >>> path = problem.path(weight, [7.0, 3.0, 0.5])
    >>> path[1][x].round(6)
    array([ 1., -1.])
    >>> round(float(path.discrepancy(noise=2.0)[weight]), 2)
    1.0
    """

    def __init__(self, tracer: Tracer, values: Array, results: Sequence[Result]) -> None:
        self.values, self._results = values, tuple(results)
        self._tracer, self._tradeoff = tracer, Tradeoff(tracer)

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | Sequence[Result]:
        return self._results[index]

    def __repr__(self) -> str:
        converged = sum(result.converged for result in self)
        return f"<Path over {len(self)} values of {self._tracer.parameter.name}, {converged} converged>"

    @property
    def misfit(self) -> Array:
        return self._curve[0].copy()

    @property
    def penalty(self) -> Array:
        return self._curve[1].copy()

    def discrepancy(self, noise: float, residual: Expression | None = None, *, refine: bool = True) -> Result:
        """The result whose residual is as large as the noise (Morozov's discrepancy principle).

        Parameters
        ----------
        noise
            The noise's standard deviation in one entry, to be matched by the residual's root mean square.
        residual
            An expression such as ``A @ x - y``. By default it is the argument of the term that fits the data,
            times the root of its ``weights``, without the entries of weight zero.
        refine
            Solve between the two nearest values until the match is within 0.1%. False picks the nearer of them.
        """
        if not is_positive(noise):
            raise ModelError(f"noise is a standard deviation, so it must be a positive number, not {noise!r}.")
        if residual is not None and not isinstance(residual, Expression):
            raise ModelError(f"residual must be an expression such as A @ x - y, not a {type(residual).__name__}.")
        values, weights = self._numbers(), None
        self._tradeoff.confirm(self[0])
        if residual is None:
            term = self._tradeoff.data_term(self[0])
            residual, weights = term.argument, term.weights

        def measured(value: float, result: Result) -> _Trial:
            return value, self._tradeoff.spread(result, residual, weights) / noise - 1, result

        trials = [measured(float(values[k]), self[k]) for k in np.argsort(values)]
        crossings = [k for k in range(len(trials) - 1) if trials[k][1] * trials[k + 1][1] <= 0]
        if not crossings:
            if abs((nearest := min(trials, key=_miss))[1]) <= ACCURACY:
                return nearest[2]
            spreads = [noise * (1 + trial[1]) for trial in trials]
            raise ModelError(
                f"The residual's root mean square runs from {min(spreads):.4g} to {max(spreads):.4g} along the path, "
                f"and never meets noise={noise:g}. Extend the values of {self._tracer.parameter.name}."
            )
        # Of several crossings, the one nearest the loose end of the path regularises most.
        start = crossings[-1] if trials[-1][1] >= trials[0][1] else crossings[0]
        ends = trials[start : start + 2]
        return self._refined(ends, measured) if refine else min(ends, key=_miss)[2]

    def corner(self) -> Result:
        """The result at which the L-curve, log `penalty` against log `misfit`, bends most sharply."""
        if (index := corner_of(*self._curve)) is None:
            raise ModelError(
                "The L-curve has no corner along this path. Use more values over a wider range, or choose by "
                "the noise level with discrepancy()."
            )
        return self[index]

    def plot(self, axes: Any = None, *, noise: float | None = None, residual: Expression | None = None) -> Any:
        """Draw the L-curve with its corner, on the matplotlib ``axes`` if given. Returns the figure.

        With ``noise``, the result nearest to the `discrepancy` is marked too. A parameter that is not a weight
        has no L-curve, so the objective is drawn against it instead.
        """
        values, name, marks = self._numbers(), self._tracer.parameter.name, {}
        if noise is not None:
            marks["discrepancy"] = self.index(self.discrepancy(noise, residual, refine=False))
        if not (self._tradeoff.scaled and self._tradeoff.unscaled):
            curve = values, np.array([result.value for result in self])
            return plot_path(curve, (name, "objective"), values, name, marks, axes)
        if (corner := corner_of(*self._curve)) is not None:
            marks["corner"] = corner
        return plot_path(self._curve, ("misfit", "penalty"), values, name, marks, axes)

    @functools.cached_property
    def _curve(self) -> tuple[Array, Array]:
        return self._tradeoff.curve(self)

    def _numbers(self) -> Array:
        if self.values.size != len(self) or self.values.dtype.kind == "c":
            raise ModelError(f"This needs a path over a real number, and {self._tracer.parameter.name} is not one.")
        return self.values.ravel()

    def _refined(self, ends: list["_Trial"], measured: Callable[[float, Result], "_Trial"]) -> Result:
        """False position between two trials of opposite sign, kept away from the ends so that both move."""
        tracer = self._tracer
        for _ in range(MOST_REFINEMENTS):
            (low, below, _), (high, above, _) = ends
            nearest = min(ends, key=_miss)
            if _miss(nearest) <= ACCURACY:
                return nearest[2]
            share = float(np.clip(below / (below - above), 0.1, 0.9))
            value = low * (high / low) ** share if low > 0 else low + share * (high - low)
            result = tracer.solve(np.full(tracer.parameter.shape, value), nearest[2], None, tracer.operators)
            if result.status is Status.INTERRUPTED:
                return result
            trial = measured(value, result)
            ends[0 if trial[1] * below > 0 else 1] = trial
        nearest = min(ends, key=_miss)
        if _miss(nearest) > ACCURACY:
            message = f"The residual jumps past the noise level; the nearest result misses it by {_miss(nearest):.1%}."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return nearest[2]


# A value, the share by which its residual exceeds the noise, and its result.
_Trial = tuple[float, float, Result]


def _miss(trial: _Trial) -> float:
    return abs(trial[1])
