"""Solve one problem at many values of a parameter, each time from the best start that the others suggest."""

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array, as_array, inner
from mmops.errors import Breakdown, ModelError
from mmops.majorants.point import Point
from mmops.modelling.lowering import OperatorCache, PathCache, trusted
from mmops.modelling.symbols import Parameter, Variable
from mmops.modelling.terms import Objective
from mmops.operators.reading.opaque import OperatorFailure
from mmops.planning.start import starting_point
from mmops.solving.result import Result, Status
from mmops.solving.settings import assigned, snapshot

# Each further degree of extrapolation about doubles the weight of the solutions' own errors.
HIGHEST_DEGREE = 8


class Tracer:
    """Holds every other parameter at the value that it had when the path was asked for."""

    def __init__(
        self,
        objective: Objective,
        names: dict[Variable, str],
        parameters: Sequence[Parameter],
        parameter: Parameter,
        operators: OperatorCache,
        solve: Callable[..., Result],
        distributed: bool,
    ) -> None:
        if not isinstance(parameter, Parameter) or parameter not in parameters:
            raise ModelError(
                f"{parameter!r} is not a parameter of this problem. Declare it with mm.Parameter, "
                "and use it in the objective."
            )
        self.objective, self.names, self.parameter = objective, names, parameter
        self.operators, self._solve, self.distributed = operators, solve, distributed
        self.others = snapshot(other for other in parameters if other is not parameter)

    def follow(self, given: Iterable[Any], init: Any, warm: bool) -> tuple[Array, list[Result]]:
        """The values that were reached, and the result at each. Unless ``warm``, each solve starts from ``init``."""
        values = self._admitted(given)
        places = _places(values) if warm else None
        results: list[Result] = []
        # Under MPI each solve rewrites the objective, so its nodes are new.
        operators = self.operators if self.distributed else PathCache(self.operators, [self.parameter], warm)
        try:
            for count, value in enumerate(values):
                guess = None if places is None else extrapolate(places[: count + 1], results)
                results.append(self.solve(value, results[-1] if results and warm else init, guess, operators))
                if results[-1].status is Status.INTERRUPTED:
                    break
                if isinstance(operators, PathCache):
                    operators.next_solve()
                elif count == 0:
                    operators = trusted(operators)
        except KeyboardInterrupt:
            if not results:
                raise
        return values[: len(results)], results

    def solve(self, value: Any, init: Any, guess: Any, operators: OperatorCache) -> Result:
        settings = {**self.others, self.parameter: np.array(value)}
        with assigned({parameter: array if array.ndim else array.item() for parameter, array in settings.items()}):
            return self._solve(operators, settings, init, guess, 5)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "operators": {}}

    def _admitted(self, given: Iterable[Any]) -> Array:
        name, shape = self.parameter.name, self.parameter.shape
        values = list(given) if np.iterable(given) else []
        if not values:
            raise ModelError(f"A path needs a sequence of at least one value for {name}, not {given!r}.")
        for value in values:
            array = as_array(value, f"A value for {name}")
            if array.shape != shape:
                raise ModelError(f"{name} has shape {shape}, so it cannot take a value of shape {array.shape}.")
            if not shape and np.isnan(array):
                raise ModelError(f"A value for {name} is NaN.")
        return np.array([as_array(value, name) for value in values])


def _places(values: Array) -> Array | None:
    """Where the values lie on the scale, plain or logarithmic, on which they are the more evenly spaced."""
    if values.size != len(values) or values.dtype.kind == "c" or not np.isfinite(values).all() or len(values) < 3:
        return None
    plain = values.astype(float).ravel()
    scales = [plain, np.log(plain)] if plain.min() > 0 else [plain]
    return min(scales, key=lambda places: float(np.std(np.diff(places)) / (np.ptp(places) or 1.0)))


@np.errstate(all="ignore")
def extrapolate(places: Array, results: Sequence[Result]) -> dict[Variable, Array] | None:
    """The solution at the last place, by Newton's series through the latest results, cut where its terms grow."""
    recent = results[: -HIGHEST_DEGREE - 2 : -1]
    if len(recent) < 2:
        return None
    nodes, target = places[-2::-1][: len(recent)].tolist(), float(places[-1])
    guess = {}
    for variable, latest in recent[0]._values.items():
        total, reach, last = latest.copy(), 1.0, math.inf
        # The divided differences that end at the node most recently taken in, the shortest first.
        differences = [latest]
        for degree in range(1, len(recent)):
            if nodes[degree] in nodes[:degree]:
                break
            row = [recent[degree]._values[variable]]
            for order, shorter in enumerate(differences):
                row.append((row[-1] - shorter) / (nodes[degree] - nodes[degree - 1 - order]))
            differences, reach = row, reach * (target - nodes[degree - 1])
            term = reach * row[-1]
            size = inner(term, term)
            if not size < last:
                break
            total, last = total + term, size
        guess[variable] = total
    return guess


def lower_start(point: Point, guess: Mapping[Variable, Any]) -> Point:
    """The guess, moved into the constraints, if the objective is lower there than at the point."""
    with contextlib.suppress(ModelError, Breakdown, OperatorFailure):
        other = starting_point(point.model, guess, 0)
        if other.value < point.value:
            other.shared["head start"] = point.value - other.value if point.value < math.inf else 0.0
            return other
    return point
