"""Each assumption behind a plan's guarantee, with its standing. Like ones share a row, and none is left out."""

import math
from collections import defaultdict

from mmops.evidence import Evidence
from mmops.modelling.forms import Composition
from mmops.modelling.model import Model, SmoothTerm
from mmops.modelling.terms import Objective
from mmops.penalties.derived import Rotated
from mmops.penalties.prox import ProxPenalty
from mmops.penalties.prox.builtin import BuiltIn
from mmops.planning.planner import Design
from mmops.planning.smooth_blocks import strong_convexity_evidence
from mmops.planning.theorems import floor_evidence, metric_evidence, uses_metric

CHECKED = "checked at run time"
# A shared row names this many terms, and counts the rest.
NAMED = 3

_STANDINGS = {Evidence.PROVEN: "proven", Evidence.ASSERTED: "asserted", Evidence.ESTIMATED: "estimated, so assumed"}
_TESTED = {Evidence.PROVEN: "proven", Evidence.ASSERTED: f"asserted, and {CHECKED}", Evidence.ESTIMATED: CHECKED}


def assumptions(
    objective: Objective, design: Design, convex: Evidence | None, coercive: Evidence | None
) -> tuple[tuple[str, str], ...]:
    model, found = design.sweep.point.model, []
    if convex is not None:
        found.append(("the objective is convex", str(convex) if convex > Evidence.ESTIMATED else "estimated only"))
    found.append(("the objective is coercive", "assumed" if coercive is None else _STANDINGS[coercive]))
    found += _of_terms(objective, model)
    if metrics := [metric_evidence(c.step.local) for c in design.choices if uses_metric(c) and c.step.local.maps]:
        found.append(("the norms of the smooth terms' operators are within their bounds", _TESTED[min(metrics)]))
    if nested := [strong_convexity_evidence(choice.step.local) for choice in design.choices if choice.kind == "nested"]:
        found.append(("each nested block is strongly convex", _STANDINGS[min(nested)]))
    opaque = [term.form.opaque for term in model.terms]
    opaque += [choice.step.local.opaque for choice in design.choices if not choice.step.local.nonlinear]
    if any(opaque) or any(isinstance(f, Rotated) and f.linear.opaque for f in model.separable.values()):
        adjoint = ", with the right adjoint" if model.exact_adjoints else ""
        found.append((f"each opaque operator is linear{adjoint}", "checked on random vectors"))
    if any(isinstance(s, Composition) and not s.function.entrywise for t in model.terms for s in t.form.sources()):
        found.append(("each mm.Nonlinear has the right Jacobian", "checked at the start and at the answer"))
    if design.scheme != "direct":
        found.append(("bounded curvatures and the Kurdyka–Łojasiewicz property", "assumed"))
    checks = dict.fromkeys(check for choice in design.choices for check in choice.checked)
    if design.sweep.extrapolation is not None:
        checks["a joint step gives sufficient decrease, or is undone"] = None
    return (*found, *((check, CHECKED) for check in checks))


def majorant_evidence(term: SmoothTerm) -> Evidence:
    """On a bounded domain the curvature holds only above the floor, so it is no surer than the floor is."""
    rule = term.function.traits.majorant
    assert rule is not None
    if not math.isfinite(term.function.traits.domain_floor):
        return rule.evidence
    floor = floor_evidence(term)
    return min(rule.evidence, Evidence.ESTIMATED if floor is None else floor)


def _of_terms(objective: Objective, model: Model) -> list[tuple[str, str]]:
    labels: dict[tuple[str, str], list[str]] = defaultdict(list)
    for term in model.smooth:
        if math.isfinite(edge := term.function.traits.domain_floor):
            evidence = floor_evidence(term)
            standing = CHECKED if evidence is None else _STANDINGS[evidence]
            labels[f"the argument of {{}} stays above {edge:g}", standing].append(term.label)
    for variable, function in model.separable.items():
        if function.evidence != Evidence.PROVEN:
            labels["the operator in {} is unitary", str(function.evidence)].append(model.separable_labels[variable][0])
    penalties = (term.penalty for term in objective._terms)
    if own := {p.registered_name: None for p in penalties if isinstance(p, ProxPenalty) and not isinstance(p, BuiltIn)}:
        labels["{} has an exact prox, and is continuous on its domain", "assumed"] = list(own)
    if model.measured:
        labels["{} is continuously differentiable", "assumed"] = [term.label for term in model.measured]
    found = [(claim.format(_each_of(names)), standing) for (claim, standing), names in labels.items()]
    if majorised := [majorant_evidence(term) for term in model.smooth if not term.function.traits.measured]:
        found.append(
            (f"each {'other ' * bool(model.measured)}penalty lies below its majorant", _TESTED[min(majorised)])
        )
    return found


def _each_of(labels: list[str]) -> str:
    if len(labels) == 1:
        return labels[0]
    if len(labels) <= NAMED:
        return f"each of {', '.join(labels[:-1])} and {labels[-1]}"
    return f"each of {', '.join(labels[: NAMED - 1])} and {len(labels) - NAMED + 1:,} like terms"
