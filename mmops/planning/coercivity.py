"""Whether the objective grows in every direction, so that a minimiser exists."""

import numpy as np

from mmops.arrays import Array
from mmops.evidence import Evidence, Fact
from mmops.modelling.model import CompositeTerm, Model, SmoothTerm
from mmops.modelling.symbols import Variable
from mmops.operators.base import LinearMap, epsilon
from mmops.penalties.evaluators import ProxEvaluator
from mmops.planning.guarantees import lower_bound_evidence

# A dense test of the null space may take about this many nanoseconds.
DENSE_BUDGET = 2e6


def coercivity(model: Model) -> tuple[Evidence | None, list[Variable]]:
    """The evidence that the objective is coercive, and the variables for which there is none."""
    model = model.unpooled or model
    found = {}
    for variable in model.variables:
        own = _grows_with(model, variable)
        found[variable] = -int(model.team.max(1.0 if own is None else -float(own)))
    loose = [variable for variable, level in found.items() if level < 0]
    # A convex term falls at most linearly, which quadratic growth outruns.
    outrun = not model.rivals and all(_grows_quadratically(model, variable) for variable in model.variables)
    if loose or (bounded := lower_bound_evidence(model, or_convex=outrun)) is None:
        return None, loose or model.variables
    return Evidence(min(bounded, *found.values())), []


def _grows_quadratically(model: Model, variable: Variable) -> bool:
    return any(
        term.function.traits.quadratic and (fact := _grows(term)) and fact.value and term.form.parts[0][0].least_gain()
        for term in model.terms_of[variable]
        if isinstance(term, SmoothTerm) and [source for _, source in term.form.parts] == [variable]
    )


def _grows_with(model: Model, variable: Variable) -> Evidence | None:
    function = model.separable.get(variable)
    if function is not None and function.coercive:
        return _standing(function)
    alone = [term for term in model.terms_of[variable] if [source for _, source in term.form.parts] == [variable]]
    growing = [(term.form.parts[0][0], fact.evidence) for term in alone if (fact := _grows(term)) and fact.value]
    loose = np.ones(variable.size, bool)
    for linear, evidence in growing:
        if (gain := linear.least_gain()) is not None:
            return min(gain.evidence, evidence)
        if evidence == Evidence.PROVEN and (chosen := linear.selection()) is not None:
            loose[slice(None) if chosen.index is None else chosen.index] &= np.asarray(chosen.scale) == 0
    if not loose.any():
        return Evidence.PROVEN
    rest = function.restrict(np.flatnonzero(loose)) if function and not loose.all() else None
    if rest is not None and rest.coercive:
        return _standing(rest)
    maps = [linear for linear, _ in growing if not linear.opaque]
    if model.team.size > 1 or not maps:
        return None
    return Evidence.ESTIMATED if _passes_all_frequencies(model, variable, maps, alone) or _has_full_rank(maps) else None


def _standing(function: ProxEvaluator) -> Evidence:
    """A user's class asserts what it says of itself, as a user's operator does."""
    return min(function.evidence, function.convex.evidence if function.convex else Evidence.ASSERTED)


def _grows(term: SmoothTerm | CompositeTerm) -> Fact[bool] | None:
    if isinstance(term, SmoothTerm):
        return term.function.traits.coercive
    return Fact(term.function.coercive, _standing(term.function))


def _passes_all_frequencies(
    model: Model, variable: Variable, maps: list[LinearMap], terms: list[SmoothTerm | CompositeTerm]
) -> bool:
    """Filters that between them pass every frequency leave no direction free, if their edges do no harm."""
    total: Array = np.zeros(())
    grid = None
    for linear in maps:
        found = linear.gram_spectrum()
        if found is not None and found.values.size > 1 and grid in (None, found.shape) and found.values.max() > 0:
            grid, total = found.shape, total + found.values / found.values.max()
    if total.size < variable.size:
        return bool(total.min() > 1e-12)
    return bool(
        total.ravel()[1:].min() > 1e-12 and (total.flat[0] > 1e-12 or _feels_a_constant(model, variable, terms))
    )


def _feels_a_constant(model: Model, variable: Variable, terms: list[SmoothTerm | CompositeTerm]) -> bool:
    """Differences leave only the mean free, and a bound or a fit on even a few entries holds that."""
    function = model.separable.get(variable)
    if function is not None and np.any(np.isfinite(function.lower) & np.isfinite(function.upper)):
        return True
    for term in terms:
        linear = term.form.parts[0][0]
        if not linear.opaque and (gain := linear.norm()) is not None:
            image = linear.forward(np.ones(linear.columns, linear.input_dtype))
            if np.abs(image).max() > 1e-4 * gain.value and all(
                term.function.value(1e12 * sign * image) > 100 * term.function.value(1e6 * sign * image) > 0
                for sign in (1, -1)
            ):
                return True
    return False


def _has_full_rank(maps: list[LinearMap]) -> bool:
    if maps[0].columns > 256 or sum(linear.dense_gram_cost for linear in maps) > DENSE_BUDGET:
        return False
    grams = [linear.dense_gram(1.0) for linear in maps]
    eigenvalues = np.linalg.eigvalsh(sum(gram / (gram.trace() or 1.0) for gram in grams))
    return bool(eigenvalues[0] > 100 * epsilon(maps[0].input_dtype) * eigenvalues[-1])
