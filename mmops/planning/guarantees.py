"""What can be claimed of a model and a design, and on what evidence."""

from collections.abc import Iterable, Sequence

from mmops.evidence import Evidence, Fact
from mmops.modelling.model import Model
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
    return lower_bound_evidence(model) is not None


def lower_bound_evidence(model: Model, or_convex: bool = False) -> Evidence | None:
    """The evidence that each term is bounded below. With ``or_convex``, a convex nonsmooth term need not be."""
    facts = [term.function.traits.nonnegative for term in model.smooth]
    for function in (*model.separable.values(), *(term.function for term in model.composite)):
        bounded = function.nonnegative
        facts.append(function.convex if or_convex and not (bounded and bounded.value) else bounded)
    return _all_true(facts)


def guarantee(scheme: str, convex: Evidence | None, choices: Sequence[Choice], joint: bool) -> str:
    if convex is not None and convex > Evidence.ESTIMATED:
        limit = "a global minimum" + (", taking convexity as asserted" if convex == Evidence.ASSERTED else "")
    else:
        limit = "a critical point, which need not be the best one"
    if scheme == "direct":
        return f"One linear solve gives {limit}; further steps refine it against rounding."
    kinds = {choice.kind for choice in choices}
    if "inexact prox" in kinds:
        return (
            f"The objective never rises, and a run that converges ends at {limit}: its last step and its duality "
            "gap are both within tol. No published theorem covers these steps exactly as they are checked here."
        )
    mixed = "subspace" in kinds and len(kinds) > 1
    if joint or mixed or any(c.checked and c.kind != "subspace" for c in choices):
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
