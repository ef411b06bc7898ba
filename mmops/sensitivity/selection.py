"""`Problem.tune`: solve at the weights that a search asks for, and keep the result with the least estimated risk."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array, as_array
from mmops.errors import ConvergenceWarning, ModelError
from mmops.modelling.lowering import Lowering, PathCache
from mmops.modelling.symbols import Parameter
from mmops.modelling.terms import Objective, Term
from mmops.sensitivity.answers import Solvable, refuse_distributed
from mmops.sensitivity.criteria import Criterion, Judging, judging
from mmops.sensitivity.guesses import balanced
from mmops.sensitivity.hessian import at_settings
from mmops.sensitivity.search import search
from mmops.solving.result import Result, Status
from mmops.solving.settings import assigned, is_positive, snapshot
from mmops.solving.tradeoff import has_data

# Relative differences in the risk below this may come from the solves' own errors.
FLAT = 1e-5


def tune(problem: Solvable, given: Any, fit: Any, noise: Any, held_out: Any, keywords: dict[str, Any]) -> Result:
    refuse_distributed(problem, "tune")
    weights, seed = _weights(problem, given), keywords.get("seed", 0)
    if noise is not None and not is_positive(noise):
        raise ModelError(f"noise is a standard deviation, so it must be a positive number, not {noise!r}.")
    if noise is not None and held_out is not None:
        raise ModelError("Give noise= or held_out=, not both: each sets the criterion.")
    own = np.array([value if 0 < (value := np.asarray(weight.value).item()) < math.inf else 1.0 for weight in weights])
    with assigned(_settings(weights, own)):
        term = None if fit is None and isinstance(held_out, Objective) else _fit(problem, fit)
        judge = judging(problem, weights, term, noise, held_out, seed)
        start = np.log(own if term is None else own * balanced(problem, weights, term, noise))
    trials = _Trials(judge, weights, keywords)
    try:
        bracketed = trials.search(start)
    except KeyboardInterrupt:
        if trials.best is None:
            raise
        return dataclasses.replace(trials.best, status=Status.INTERRUPTED, message="The search was interrupted.")
    name = trials.criteria[0].name
    if (best := trials.best) is None:
        raise ModelError(
            f"The {name} is not finite at any weight tried. The answer may fit the data exactly or lie outside the "
            "held-out term's domain; add a prior or a constraint, or choose another criterion."
        )
    if judge.problem is not problem:
        with at_settings(best):
            best = problem.solve(**{**keywords, "init": best})
    names = ", ".join(weight.name for weight in weights)
    if not bracketed:
        message = f"The {name} has no clear minimum in {names}: it falls or is level as far as the search went."
        warnings.warn(message, stacklevel=3)
    if trials.unconverged or not best.converged:
        message = f"{trials.unconverged} of {trials.count} solves did not converge, so {names} may be badly chosen."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return dataclasses.replace(best, message=f"{best.message} The {name} chose {names} in {trials.count} solves.")


class _Refuted(Exception):
    """The criterion in use has been given up."""


class _Trials:
    """The risk as a function of the weights' logarithms. Each solve starts from the best so far, or the last."""

    def __init__(self, judge: Judging, weights: Sequence[Parameter], keywords: dict[str, Any]) -> None:
        self.judge, self.weights, self.criteria = judge, weights, list(judge.criteria)
        self._solve, self._init = judge.problem._solver(keywords)
        self._operators = PathCache(judge.problem._operators, weights)
        self._measured: dict[bytes, Any] = {}
        # For each criterion, the least risk with its result and what was measured of that.
        self._least: dict[Criterion, tuple[float, Result, Any]] = {}
        self.count = self.unconverged = 0

    @property
    def best(self) -> Result | None:
        return self._least[self.criteria[0]][1] if self.criteria[0] in self._least else None

    def search(self, start: Array) -> bool:
        """By the first criterion that holds up. False if its risk only fell or was level."""
        while len(self.criteria) > 1:
            with contextlib.suppress(_Refuted):
                first = self.criteria[0]
                if search(self._risk, start, FLAT) and first in self._least and first.confirmed(self._least[first][2]):
                    return True
            del self.criteria[0]
        return search(self._risk, start, FLAT)

    def _risk(self, logarithms: Array) -> float:
        if (key := logarithms.tobytes()) not in self._measured:
            self._measured[key] = self._measure(logarithms)
        if (measured := self._measured[key]) is None:
            return math.inf
        if not self.criteria[0].plausible(measured):
            raise _Refuted
        return float(risk) if (risk := self.criteria[0].risk(measured)) < math.inf else math.inf

    def _measure(self, logarithms: Array) -> Any:
        with assigned(_settings(self.weights, np.exp(logarithms))):
            settings = snapshot(self.judge.problem._parameters)
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                result = self._solve(self._operators, settings, self.best or self._init, None, 9)
            if result.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            with np.errstate(all="ignore"):
                measured = self.judge.measure(result, self._operators)
        self._operators.next_solve()
        self._init, self.count, self.unconverged = result, self.count + 1, self.unconverged + (not result.converged)
        for criterion in self.criteria * (measured is not None):
            if (risk := criterion.risk(measured)) < self._least.get(criterion, (math.inf,))[0]:
                self._least[criterion] = risk, result, measured
        return measured


def _settings(weights: Sequence[Parameter], values: Array) -> dict[Parameter, Any]:
    return {w: np.full(w.shape, value) if w.shape else float(value) for w, value in zip(weights, values, strict=True)}


def _weights(problem: Solvable, given: Any) -> list[Parameter]:
    weights = list(given) if isinstance(given, list | tuple | set) else [given]
    if not weights:
        raise ModelError("tune needs at least one weight, as in tune([weight], fit=term).")
    for weight in weights:
        if not isinstance(weight, Parameter) or weight not in problem._parameters:
            raise ModelError(
                f"{weight!r} is not a parameter of this problem. Declare it with mm.Parameter, "
                "and use it in the objective."
            )
        if weight.size != 1 or as_array(weight.value, weight.name).dtype.kind == "c":
            raise ModelError(f"tune chooses single positive numbers, and {weight.name} does not hold one.")
    return list(dict.fromkeys(weights))


def _fit(problem: Solvable, fit: Any) -> Term:
    """The objective's own term, which is recognised by identity, or else by how it prints."""
    terms = [term for term in problem._objective._terms if term.argument._varies]
    if fit is None:
        lowering = Lowering(float, False, problem._operators)
        found = [term for term in terms if has_data(term, lowering)]
        if len(found) != 1:
            raise ModelError(
                f"{len(found)} terms of the objective hold data. Name the one that fits them, as fit=term."
            )
        return found[0]
    if not isinstance(fit, Objective) or len(fit._terms) != 1:
        raise ModelError(f"fit must be one term of the objective, such as mm.least_squares(A @ x - y), not {fit!r}.")
    wanted, label = fit._terms[0], fit._terms[0].text(problem._names)
    found = [term for term in terms if term.penalty is wanted.penalty and term.argument is wanted.argument]
    found = found or [t for t in terms if t.text(problem._names) == label and t.argument.shape == wanted.argument.shape]
    if len(found) != 1:
        several = "stands for several terms" if found else "is not a term"
        raise ModelError(f"{label} {several} of the objective. Keep the term in a name, and pass that as fit=.")
    return found[0]
