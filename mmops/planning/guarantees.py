"""What can be claimed of a model and a design, and on what evidence."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mmops.evidence import Evidence, Fact
from mmops.modelling.model import Model
from mmops.planning.planner import Design
from mmops.planning.theorems import Departure, theorem


class Guarantee(NamedTuple):
    """The promise in one plain line, and in full."""

    short: str
    full: str


def convexity(model: Model) -> Evidence | None:
    """The evidence that the objective is convex, or None if there is none."""
    facts = [term.function.traits.convex for term in model.smooth]
    facts += [function.convex for function in (*model.separable.values(), *(t.function for t in model.composite))]
    return None if model.cofactors else _all_true(facts)


def bounded_below(model: Model) -> bool:
    facts = [term.function.traits.nonnegative for term in model.smooth]
    facts += [function.nonnegative for function in (*model.separable.values(), *(t.function for t in model.composite))]
    return _all_true(facts) is not None


def guarantee(design: Design, convex: Evidence | None, coercive: bool, departures: Sequence[Departure]) -> Guarantee:
    if not design.sweep.point.model.exact_adjoints:
        text = "No guarantee of a minimum, since an adjoint is only approximate."
        return Guarantee(text, f"{text} The objective never rises, and the run ends as stalled when it stops falling.")
    if convex is not None and convex > Evidence.ESTIMATED:
        limit = plain = "a global minimum" + (", taking convexity as asserted" if convex == Evidence.ASSERTED else "")
    else:
        limit, plain = "a critical point, which need not be the best one", "a critical point"
    if design.scheme == "direct" and design.choices and design.choices[0].method in ("interior point", "direct solve"):
        text = f"One solve gives {limit}{'' if coercive else ', if there is one'}"
        return Guarantee(f"{text}.", f"{text}, with a duality gap that bounds the error of its value.")
    if design.scheme == "direct":
        text = f"One linear solve gives {limit}{'' if coercive else ', if there is one'}"
        return Guarantee(f"{text}.", f"{text}; further steps refine it against rounding.")
    descent, ending = "The objective never rises, and", "a run that converges ends at"
    if any(choice.kind == "inexact prox" for choice in design.choices):
        return Guarantee(
            f"{descent} {ending} {plain}.",
            f"{descent} {ending} {limit}, as far as the stopping "
            "test can tell. No published theorem covers these steps exactly as they are checked here.",
        )
    if not coercive:
        departures = [*departures, Departure("the objective is not shown to be coercive", False)]
    if not departures:
        claim = f"{descent} the iterates converge to"
        return Guarantee(f"{claim} {plain}.", f"{claim} {limit} ({theorem(design)}).")
    short, reasons = f"{descent} {ending} {plain}.", "; ".join(departure.reason for departure in departures)
    if all(departure.sufficient_decrease for departure in departures):
        claim = f"Each step gives sufficient decrease, so the objective never rises and each limit point is {limit}"
    else:
        claim = f"{descent} {ending} {limit}"
    return Guarantee(short, f"{claim}. No theorem on the whole sequence is claimed: {reasons}.")


def _all_true(facts: Iterable[Fact[bool] | None]) -> Evidence | None:
    weakest = Evidence.PROVEN
    for fact in facts:
        if fact is None or not fact.value:
            return None
        weakest = min(weakest, fact.evidence)
    return weakest
