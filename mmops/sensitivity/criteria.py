"""What `Problem.tune` minimises: a risk estimate from the Hessian, or the error on data that were held out."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mmops.arrays import Array, as_array, current, flat_over
from mmops.errors import ModelError
from mmops.modelling.chain import Chain
from mmops.modelling.lowering import Lowering, OperatorCache
from mmops.modelling.normalising import entry_weights
from mmops.modelling.symbols import Parameter, variables_in
from mmops.modelling.terms import Objective, Term
from mmops.penalties.smooth.convex import LeastSquares
from mmops.penalties.smooth.fits import Poisson
from mmops.penalties.smooth.quadratic_form import Quadratic
from mmops.planning.plan import Plan
from mmops.sensitivity.answers import Solvable
from mmops.sensitivity.hessian import BoundTerm, Hessian
from mmops.sensitivity.jacobians import width
from mmops.sensitivity.noise import noise_level
from mmops.sensitivity.risks import Fitted, Fitting
from mmops.solving.result import Result
from mmops.solving.settings import parameters_in

DEFAULT_SHARE = 0.2
# An estimated variance below this share of what the best answer leaves unexplained has missed some of the noise.
LEAST_EXPLAINED = 0.95


class Criterion(NamedTuple):
    """A risk, as a function of what was measured of an answer.

    It is given up if any answer fails ``plausible``, or the best one fails ``confirmed``.
    """

    name: str
    risk: Callable[[Any], float]
    plausible: Callable[[Any], bool] = lambda _: True
    confirmed: Callable[[Any], bool] = lambda _: True


class Judging(NamedTuple):
    """The problem to solve, how to measure an answer (None if that fails), and the criteria in order of preference."""

    problem: Solvable
    measure: Callable[[Result, OperatorCache], Any]
    criteria: Sequence[Criterion]


def judging(
    problem: Solvable, weights: Sequence[Parameter], fit: Term | None, noise: Any, held_out: Any, seed: int
) -> Judging:
    if isinstance(held_out, Objective):
        for variable in variables_in([term.argument for term in held_out._terms]):
            if variable not in problem._names:
                raise ModelError(f"held_out holds {variable!r}, which is not a variable of this problem.")
        return _by_value(problem, held_out)
    assert fit is not None
    gaussian = type(fit.penalty) is LeastSquares or (type(fit.penalty) is Quadratic and fit.penalty.r is None)
    if noise is not None and not gaussian:
        raise ModelError(f"noise= needs a least-squares fit, not {fit.text(problem._names)}; use held_out= for that.")
    bound = BoundTerm.of(fit, Lowering(float, False, problem._operators))
    if not bound.layout.weight or (bound.layout.weights is not None and not bound.layout.weights.any()):
        raise ModelError(f"{fit.text(problem._names)} has no weight, so there are no data to predict.")
    if held_out is None and gaussian:
        return _by_risk(problem, weights, bound, noise, seed)
    thinned = _thinned(problem, bound, seed) if held_out is None else None
    training, test = thinned or _split(bound, DEFAULT_SHARE if held_out is None else held_out, seed)
    terms = [training if term is fit else term for term in problem._objective._terms]
    return _by_value(type(problem)(Objective(Chain(terms))), Objective(Chain([test])))


def _by_value(problem: Solvable, test: Objective) -> Judging:
    value = type(problem)(test).value
    return Judging(problem, lambda result, _: value(result), [Criterion("held-out error", float)])


def _by_risk(problem: Solvable, weights: Sequence[Parameter], fit: BoundTerm, noise: Any, seed: int) -> Judging:
    unscaled = parameters_in([dataclasses.replace(fit.term, factors=())])
    fixed = fit.form.affine and not any(weight in unscaled for weight in weights)
    fitting, wide = Fitting(seed, fixed), width(fit.form.dtype)

    def measure(result: Result, operators: OperatorCache) -> Fitted | None:
        if isinstance(result._duals, str):
            return None
        compiled = isinstance(result.plan, Plan) and result.plan.compiled
        try:
            hessian = Hessian(problem._objective, result, operators, compiled)
            return fitting(hessian, next(s for s in hessian.summands if s.bound.term is fit.term))
        except ModelError:
            if result.plan.convex:  # type: ignore[union-attr]
                raise
            return None  # The solve ended near a saddle.

    if noise is not None:
        known = Criterion("unbiased risk estimate", lambda fitted: fitted.unbiased_risk(noise**2 / wide))
        return Judging(problem, measure, [known])
    criteria = [Criterion("generalised cross-validation", lambda fitted: fitted.cross_validated)]
    if fixed and (level := _noise_in(problem, fit)) is not None:
        # GCV smooths too little once d is a large share of m. But no prediction can err by less than the noise does.
        variance = level**2 / wide
        estimated = Criterion(
            f"unbiased risk estimate, for noise estimated at {level:.3g},",
            lambda fitted: fitted.unbiased_risk(variance),
            lambda fitted: variance <= fitted.cross_validated,
            lambda fitted: not variance < LEAST_EXPLAINED * fitted.variance < math.inf,
        )
        criteria.insert(0, estimated)
    return Judging(problem, measure, criteria)


def _noise_in(problem: Solvable, fit: BoundTerm) -> float | None:
    """The level that `tune` takes as ``noise``, if the data are a picture with one weight for all its entries."""
    weights = fit.layout.weights
    if type(fit.penalty) is not LeastSquares or (weights is not None and np.ptp(weights)):
        return None
    zeros = {v: np.zeros(v.size, np.result_type(v.dtype, float)) for v in problem._names}
    level = noise_level(fit.form.evaluate(zeros).reshape(_grid(problem, fit)))
    return level and level * (1.0 if weights is None else math.sqrt(weights.max()))


def _grid(problem: Solvable, fit: BoundTerm) -> tuple[int, ...]:
    """The data's shape. For flat data, that of a grid of their size on which the model has a filter."""
    if len(fit.layout.shape) == 1:
        lowering = Lowering(float, False, problem._operators)
        for term in problem._objective._terms:
            for linear, _ in lowering.form(term.argument).parts:
                if linear.columns == fit.form.size and (found := linear.gram_spectrum()) and len(found.shape) > 1:
                    return found.shape
    return fit.layout.shape


def _thinned(problem: Solvable, fit: BoundTerm, seed: int) -> tuple[Term, Term] | None:
    """Poisson counts, dealt at random into two independent sets, if there is an unknown for each entry.

    Leaving entries out would there choose the weight that best fills gaps, which is too small for denoising.
    """
    if type(fit.penalty) is not Poisson or all(variable.size != fit.form.size for variable in problem._names):
        return None
    shape, term = fit.layout.shape, fit.term
    counts: Array = np.full(fit.form.size, flat_over(as_array(fit.penalty.counts, "counts"), shape, "counts"))
    if not np.array_equal(counts, np.rint(counts)) or counts.max() > 2**53:
        return None
    held = np.random.default_rng([seed, 2]).binomial(counts.astype(np.int64), DEFAULT_SHARE)
    kept, left = (counts - held) / (1 - DEFAULT_SHARE), held / DEFAULT_SHARE
    training, test = (Poisson(part.astype(np.result_type(counts, np.float32)).reshape(shape)) for part in (kept, left))
    return (
        dataclasses.replace(term, penalty=training, scale=term.scale * (1 - DEFAULT_SHARE)),
        dataclasses.replace(term, penalty=test, scale=1.0, factors=()),
    )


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
