"""What can be claimed of a model and a design, and on what evidence."""

from collections.abc import Iterable, Sequence

import numpy as np

from mmops.arrays import Array
from mmops.evidence import Evidence, Fact
from mmops.modelling.expressions import Variable
from mmops.modelling.model import Model, SmoothTerm
from mmops.planning.choice import Choice

_B2MS = 'Chouzenoux and Fest, "Convergence analysis of block majorize-minimize subspace approach"'
_VMFB = 'Chouzenoux, Pesquet and Repetti, "A block coordinate variable metric forward-backward algorithm"'
_NAM = (
    'Gur, Sabach and Shtern, "Convergent nested alternating minimization algorithms '
    'for non-convex optimization problems"'
)
_SOURCES = {"3mg": _B2MS, "b2ms": _B2MS, "vmfb": _VMFB, "bc-vmfb": _VMFB, "nam": _NAM}


def convexity(model: Model) -> Evidence | None:
    """The evidence that the objective is convex, or None if there is none."""
    facts = [term.function.traits.convex for term in model.smooth]
    facts += [function.convex for function in (*model.separable.values(), *(t.function for t in model.composite))]
    return None if model.rivals else _all_true(facts)


def bounded_below(model: Model) -> bool:
    return _all_true(term.function.traits.nonnegative for term in model.smooth) is not None


def coercivity(model: Model) -> tuple[Evidence | None, list[Variable]]:
    """The evidence that the objective grows in every direction, and the variables for which there is none."""
    model = model.unpooled or model
    found = {variable: _grows_with(model, variable) for variable in model.variables}
    loose = [variable for variable, evidence in found.items() if evidence is None]
    if loose or not bounded_below(model):
        return None, loose or model.variables
    return min(evidence for evidence in found.values() if evidence is not None), []


def guarantee(scheme: str, convex: Evidence | None, choices: Sequence[Choice], joint: bool) -> str:
    if convex is not None and convex > Evidence.ESTIMATED:
        limit = "a global minimum" + (", taking convexity as asserted" if convex == Evidence.ASSERTED else "")
    else:
        limit = "a critical point, which need not be the best one"
    if scheme == "direct":
        return f"One linear solve gives {limit}; further steps refine it against rounding."
    kinds = {choice.kind for choice in choices}
    mixed = "subspace" in kinds and len(kinds) > 1
    if joint or mixed or "inexact prox" in kinds or any(c.checked and c.kind != "subspace" for c in choices):
        return (
            f"The objective never rises, and each limit point is {limit}. That much survives the checked steps; "
            f"convergence of the whole sequence is proven for the plain scheme ({_SOURCES[scheme]})."
        )
    return f"The objective never rises, and the iterates converge to {limit} ({_SOURCES[scheme]})."


def _all_true(facts: Iterable[Fact[bool] | None]) -> Evidence | None:
    weakest = Evidence.PROVEN
    for fact in facts:
        if fact is None or not fact.value:
            return None
        weakest = min(weakest, fact.evidence)
    return weakest


def _grows_with(model: Model, variable: Variable) -> Evidence | None:
    if variable in model.separable and model.separable[variable].coercive:
        return Evidence.PROVEN
    spectrum: Array = np.zeros(())
    grid, loose = None, np.ones(variable.size, bool)
    for term in model.terms_of[variable]:
        coercive = term.function.traits.coercive if isinstance(term, SmoothTerm) else Fact(term.function.coercive)
        linear, source = term.form.parts[0]
        if len(term.form.parts) > 1 or source != variable or coercive is None or not coercive.value:
            continue
        if (gain := linear.least_gain()) is not None:
            return min(gain.evidence, coercive.evidence)
        if coercive.evidence == Evidence.PROVEN and (chosen := linear.selection()) is not None:
            loose[slice(None) if chosen.index is None else chosen.index] &= np.asarray(chosen.scale) == 0
            continue
        found = linear.gram_spectrum()
        if found is not None and found.values.size > 1 and grid in (None, found.shape) and found.values.max() > 0:
            grid, spectrum = found.shape, spectrum + found.values / found.values.max()
    if not loose.all():
        function = model.separable.get(variable)
        rest = function.restrict(np.flatnonzero(loose)) if function and loose.any() else None
        if not loose.any() or (rest is not None and rest.coercive):
            return Evidence.PROVEN
    # Filters that between them pass every frequency leave no direction free, if their edges do no harm.
    return Evidence.ESTIMATED if spectrum.min() > 1e-12 else None
