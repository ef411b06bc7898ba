"""`Problem.tune`: solve at the weights that a search asks for, and keep the result with the least estimated risk."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array, as_array, current
from mmops.errors import ConvergenceWarning, ModelError
from mmops.modelling.chain import Chain
from mmops.modelling.lowering import Lowering
from mmops.modelling.normalising import entry_weights
from mmops.modelling.symbols import Parameter, variables_in
from mmops.modelling.terms import Objective, Term
from mmops.penalties.smooth.convex import LeastSquares
from mmops.penalties.smooth.quadratic_form import Quadratic
from mmops.planning.plan import Plan
from mmops.sensitivity.answers import Solvable, refuse_distributed
from mmops.sensitivity.guesses import balanced
from mmops.sensitivity.hessian import BoundTerm, Hessian, at_settings
from mmops.sensitivity.risks import predictive_risk
from mmops.sensitivity.search import search
from mmops.solving.result import Result, Status
from mmops.solving.settings import assigned, is_positive
from mmops.solving.tradeoff import has_data

DEFAULT_SHARE = 0.2
# Relative differences in the risk below this may come from the solves' own errors.
FLAT = 1e-5

Risk = Callable[[Result], float]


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
        trained, risk, name = _criterion(problem, term, noise, held_out, seed)
        start = np.log(own if term is None else own * balanced(problem, weights, term, noise))
    trials = _Trials(trained, weights, risk, keywords)
    try:
        bracketed = search(trials, start, FLAT)
    except KeyboardInterrupt:
        if trials.best is None:
            raise
        return dataclasses.replace(trials.best, status=Status.INTERRUPTED, message="The search was interrupted.")
    if (best := trials.best) is None:
        raise ModelError(
            f"The {name} is not finite at any weight tried. The answer may fit the data exactly or lie outside the "
            "held-out term's domain; add a prior or a constraint, or choose another criterion."
        )
    if trained is not problem:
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


class _Trials:
    """The risk as a function of the weights' logarithms. Each solve starts from the best so far, or the last."""

    def __init__(self, problem: Solvable, weights: Sequence[Parameter], risk: Risk, keywords: dict[str, Any]) -> None:
        self.problem, self.weights, self.risk, self.keywords = problem, weights, risk, dict(keywords)
        self.best: Result | None = None
        self.least, self.count, self.unconverged = math.inf, 0, 0

    def __call__(self, logarithms: Array) -> float:
        with assigned(_settings(self.weights, np.exp(logarithms))):
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                result = self.problem.solve(**self.keywords)
            if result.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            with np.errstate(all="ignore"):
                risk = self.risk(result)
        self.count, self.unconverged = self.count + 1, self.unconverged + (not result.converged)
        if risk < self.least:
            self.best, self.least = result, risk
        self.keywords["init"] = self.best or result
        return float(risk) if risk < math.inf else math.inf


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


def _criterion(problem: Solvable, fit: Term | None, noise: Any, held_out: Any, seed: int) -> tuple[Solvable, Risk, str]:
    """The problem to solve, the risk of its results, and the criterion's name."""
    if isinstance(held_out, Objective):
        for variable in variables_in([term.argument for term in held_out._terms]):
            if variable not in problem._names:
                raise ModelError(f"held_out holds {variable!r}, which is not a variable of this problem.")
        return problem, type(problem)(held_out).value, "held-out error"
    assert fit is not None
    gaussian = type(fit.penalty) is LeastSquares or (type(fit.penalty) is Quadratic and fit.penalty.r is None)
    if noise is not None and not gaussian:
        raise ModelError(f"noise= needs a least-squares fit, not {fit.text(problem._names)}; use held_out= for that.")
    bound = BoundTerm.of(fit, Lowering(float, False, problem._operators))
    if not bound.layout.weight or (bound.layout.weights is not None and not bound.layout.weights.any()):
        raise ModelError(f"{fit.text(problem._names)} has no weight, so there are no data to predict.")
    if held_out is not None or not gaussian:
        training, test = _split(bound, DEFAULT_SHARE if held_out is None else held_out, seed)
        terms = [training if term is fit else term for term in problem._objective._terms]
        return type(problem)(Objective(Chain(terms))), type(problem)(Objective(Chain([test]))).value, "held-out error"

    def risk(result: Result) -> float:
        if isinstance(result._duals, str):
            return math.inf
        compiled = isinstance(result.plan, Plan) and result.plan.compiled
        try:
            hessian = Hessian(problem._objective, result, problem._operators, compiled)
            return predictive_risk(hessian, next(s for s in hessian.summands if s.bound.term is fit), noise, seed)
        except ModelError:
            if result.plan.convex:  # type: ignore[union-attr]
                raise
            return math.inf  # The solve ended near a saddle.

    return problem, risk, "generalised cross-validation" if noise is None else "unbiased risk estimate"


def _split(bound: BoundTerm, share: Any, seed: int) -> tuple[Term, Term]:
    """The fit on the entries that are kept, and with no factor on those that are held out."""
    if not (isinstance(share, numbers.Real) and 0 < float(share) < 1):
        raise ModelError(f"held_out must be a share between 0 and 1, or a term on other data, not {share!r}.")
    term, shape, axis = bound.term, bound.layout.shape, bound.layout.axis
    weights = entry_weights(1.0 if term.weights is None else current(term.weights), shape, axis, np.dtype(float))
    try:
        bound.penalty._bind(dataclasses.replace(bound.layout, weights=weights))
    except ModelError as error:
        raise ModelError(
            f"Entries of the fit cannot be held out, so pass held_out= a term on other data. {error}"
        ) from None
    live = np.random.default_rng([seed, 2]).permutation(np.flatnonzero(weights))
    if live.size < 2:
        raise ModelError("The fit has too few entries to hold some out.")
    held = np.zeros(weights.size, bool)
    held[live[: min(math.ceil(float(share) * live.size), live.size - 1)]] = True
    groups = shape if axis is None else shape[:axis] + shape[axis + 1 :]
    kept, left = ((weights * mask).reshape(groups) for mask in (~held, held))
    return dataclasses.replace(term, weights=kept), dataclasses.replace(term, weights=left, scale=1.0, factors=())
