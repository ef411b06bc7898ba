"""Which published theorem covers a design, or else which of its hypotheses the design does not meet.

Only the steps that are named here are covered, so a new kind of step claims no theorem until it is added.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mmops.evidence import Evidence
from mmops.majorants.diagonal import term_majorant
from mmops.majorants.local import LocalModel
from mmops.modelling.model import SmoothTerm
from mmops.modelling.ranges import bound_evidence
from mmops.modelling.terms import Objective
from mmops.penalties.prox.sparsity import L0
from mmops.planning.choice import Choice
from mmops.planning.factored_blocks import Overtaken
from mmops.planning.options import Options
from mmops.planning.planner import Design
from mmops.planning.smooth_blocks import strong_convexity
from mmops.schemes.prox.vmfb import ForwardBackward, ProxMinimum
from mmops.schemes.smooth.mm_subspace import MMSubspace
from mmops.schemes.smooth.nam import Nested

B2MS = 'Chouzenoux and Fest, "Convergence analysis of block majorize-minimize subspace approach", Theorem 2'
BC_VMFB = (
    'Chouzenoux, Pesquet and Repetti, "A block coordinate variable metric forward-backward algorithm", Theorem 3.1'
)
NAM = (
    'Gur, Sabach and Shtern, "Convergent nested alternating minimization algorithms '
    'for non-convex optimization problems", Theorem 2'
)


class Departure(NamedTuple):
    """A hypothesis that is not met. With ``sufficient_decrease``, limit points are still critical."""

    reason: str
    sufficient_decrease: bool = True


def theorem(design: Design) -> str:
    """The result for the design's kinds of step. It applies if there are no `departures`."""
    kinds = {choice.kind for choice in design.choices}
    return NAM if "nested" in kinds else BC_VMFB if "prox" in kinds else B2MS


def departures(objective: Objective, design: Design, options: Options, coercive: bool) -> list[Departure]:
    found = [departure for choice in design.choices for departure in _of_step(choice, coercive)]
    kinds, schedule, model = {c.kind for c in design.choices}, design.sweep.schedule, design.sweep.point.model
    if design.sweep.extrapolation is not None:
        found.append(Departure("each sweep starts from an extrapolated point"))
    if "subspace" in kinds and kinds & {"prox", "nested"}:
        found.append(Departure("subspace steps are mixed with steps of another scheme"))
    if design.overlapping and kinds & {"prox", "nested"}:
        found.append(Departure("the blocks overlap, and BC-VMFB (Assumption 2.1) and NAM take disjoint ones"))
    if "nested" in kinds:
        if schedule.reshuffled or len(schedule.order) != len(design.choices) or max(schedule.repeats) > 1:
            found.append(Departure("NAM visits each block once in a fixed order"))
        plain = [choice.step for choice in design.choices if type(choice.step) is ForwardBackward]
        if plain and (options.metric_name == "variable" or min(step.scale.value for step in plain) <= 1):
            found.append(Departure("NAM's prox step takes one constant above the Lipschitz constant"))
    elif "prox" in kinds and any(isinstance(term.penalty, L0) for term in objective._terms):
        found.append(Departure("l0 is not continuous, as BC-VMFB's Assumption 2.1 requires"))
    for term in model.smooth:
        if math.isfinite(term.function.traits.domain_floor) and floor_evidence(term) is None:
            reason = "an argument may come near the edge of its penalty's domain, where the gradient is not Lipschitz"
            found.append(Departure(reason, False))
        elif term.function.traits.measured:
            found.append(Departure("a penalty has no known majorant, so each step is tested instead", False))
        elif (rule := term.function.traits.majorant) is not None and rule.evidence == Evidence.ESTIMATED:
            found.append(Departure("a penalty's majorant is only estimated, so each step is tested instead"))
    return list(dict.fromkeys(found))


def floor_evidence(term: SmoothTerm) -> Evidence | None:
    """The evidence that the term's argument keeps away from the edge of the penalty's domain."""
    floor = term.function.floor
    inside = floor is not None and bool(np.min(floor) > term.function.traits.domain_floor)
    return bound_evidence(term.form) if inside else None


def metric_evidence(local: LocalModel) -> Evidence:
    """The evidence for the bounds on the block's operators, of which a prox or gradient step makes its metric."""
    return min((term_majorant(linear, 1.0, 3).evidence for linear in local.maps), default=Evidence.PROVEN)


def uses_metric(choice: Choice) -> bool:
    step = choice.step
    return choice.kind in ("prox", "inexact prox") or (isinstance(step, Nested) and step.settings.method != "cg")


def _of_step(choice: Choice, coercive: bool) -> Iterator[Departure]:
    step, local = choice.step, choice.step.local
    while isinstance(step, Overtaken):
        yield Departure("steps that factor the curvature may take over")
        step = step.first
    if step.exact and choice.kind == "exact":
        # A coercive quadratic with a constant Hessian is strongly convex.
        if not (coercive and not local.cofactors) and strong_convexity(local) <= 0:
            yield Departure("an exactly solved block is not shown to be strongly convex (NAM's Assumption 3)", False)
    elif isinstance(step, Nested):
        if not step.settings.doubling:
            yield Departure("with doubling=0 the inner runs' errors need not be summable (NAM's condition N3)", False)
        if step.settings.method == "cg":
            yield from _of_subspace_step(step.subspace)
    elif type(step) is MMSubspace:
        yield from _of_subspace_step(step)
    elif type(step) not in (ForwardBackward, ProxMinimum):
        checked = choice.kind in ("prox", "coordinate", "newton")
        yield Departure(f"{choice.method} is not the step that the papers analyse", checked)
    if uses_metric(choice) and choice.kind != "inexact prox" and metric_evidence(local) == Evidence.ESTIMATED:
        yield Departure("an operator's norm is estimated from below, so the metric may not majorise")


def _of_subspace_step(step: MMSubspace) -> Iterator[Departure]:
    if not step.local.quadratic:
        if step.settings.newton:
            yield Departure("steps are sized by the local Hessian, which is no majorant (B2MS's Assumption 4)")
        if step.settings.inner_steps > 1:
            yield Departure("several MM steps are taken in each subspace, and B2MS takes one")
