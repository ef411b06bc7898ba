"""Put a design into words."""

import dataclasses
import math

import numpy as np

from mmops.evidence import Evidence
from mmops.majorants.diagonal import term_majorant
from mmops.majorants.point import Point
from mmops.modelling.model import Model
from mmops.modelling.nodes import Names
from mmops.modelling.terms import Objective
from mmops.planning import guarantees
from mmops.planning.ambiguity import product_warnings
from mmops.planning.choice import Choice
from mmops.planning.coercivity import coercivity
from mmops.planning.formulas import formula_of
from mmops.planning.options import Options
from mmops.planning.plan import BlockPlan, Plan
from mmops.planning.planner import Design

# Past this many terms or variables a list is cut short.
SHOWN = 12

# The kinds of update that each override tunes.
_USERS = {
    **dict.fromkeys(("subspace", "memory", "inner_steps", "preconditioner"), ("subspace", "nested")),
    **dict.fromkeys(("metric", "relaxation"), ("prox", "inexact prox")),
    **dict.fromkeys(("inner_method", "inner_iterations", "doubling"), ("nested",)),
}


def explain(objective: Objective, names: Names, point: Point, design: Design, options: Options, problem: int) -> Plan:
    model = point.model
    convex = guarantees.convexity(model)
    coercive, loose = coercivity(model)
    warnings = product_warnings(point, design.ambiguities)
    if loose:
        warnings.append(
            f"The objective may not be coercive: no term is shown to grow along every direction of "
            f"{_listed([model.names[variable] for variable in loose], ', ')}, so a minimiser may not exist or not be "
            "unique. A small least_squares term on the variable, or a box, would settle it."
        )
    warnings += _idle_options(design, options)
    terms = [objective._terms[k] for k in range(min(len(objective._terms), SHOWN + 1))]
    variables = [f"{name} {v.shape} {v.dtype}" for v, name in list(names.items())[: SHOWN + 1]]
    joint = design.sweep.extrapolation is not None
    plan = Plan(
        scheme=design.scheme,
        formula=_listed([term.text(model.names) for term in terms], " + "),
        blocks=tuple(_block(model, choice, k < SHOWN) for k, choice in enumerate(design.choices)),
        schedule=_schedule(design),
        compiled=model.compiled,
        convex=convex is not None and convex > Evidence.ESTIMATED,
        guarantee=guarantees.guarantee(design.scheme, convex, design.choices, joint),
        assumptions=_assumptions(model, design, convex, coercive),
        warnings=tuple(warnings),
        _variables=_listed(variables, ", ") + f"; on {model.team.size} ranks" * (model.team.size > 1),
        _latex=formula_of(objective._terms, names),
        _options=Options(),
        _problem=problem,
    )
    # The words describe one process's share, and all are to print the same.
    return dataclasses.replace(model.team.from_first(plan), _options=options, _problem=problem)


def _idle_options(design: Design, options: Options) -> list[str]:
    kinds = {choice.kind for choice in design.choices}
    idle = [name for name, users in _USERS.items() if getattr(options, name) is not None and kinds.isdisjoint(users)]
    return [f"{', '.join(idle)} had no effect: no block takes the kind of step that it tunes."] if idle else []


def _listed(items: list[str], separator: str) -> str:
    return separator.join(items[:SHOWN] + ["…"] * (len(items) > SHOWN))


def _block(model: Model, choice: Choice, in_detail: bool) -> BlockPlan:
    local = choice.step.local
    curvatures = []
    for state, linear in zip(local.terms[:SHOWN], local.maps, strict=False):
        rule = state.function.traits.majorant
        assert rule is not None
        formula = f", {rule.origin}" if rule.origin and rule.value != "exact" else ""
        origin = f"{rule.value}{formula} ({rule.evidence}); through {linear.describe()}"
        if in_detail and choice.kind in ("prox", "inexact prox"):
            bound = term_majorant(linear, 1.0, 3)
            origin += f"; diagonal bound: {bound.origin or 'from its structure'} ({bound.evidence})"
        curvatures.append((state.term.label, origin))
    names = tuple(model.names[piece.variable] for piece in local.block.pieces)
    counts = [
        piece.size * (model.team.size if piece.variable in model.scattered else 1) for piece in local.block.pieces
    ]
    return BlockPlan(
        names, round(model.team.total(sum(counts))), choice.kind, choice.description, tuple(curvatures), choice.rejected
    )


def _schedule(design: Design) -> str:
    sweep, schedule = design.sweep, design.sweep.schedule
    if sweep.single_step or not schedule.order:
        return ""
    visits = [f"{n}" + (f" ({schedule.repeats[n]} steps)" if schedule.repeats[n] > 1 else "") for n in schedule.order]
    parts = [f"blocks {_listed(visits, ', ')}, {'reshuffled on each sweep' if schedule.reshuffled else 'in turn'}"]
    if sweep.extrapolation is not None:
        parts.append("each sweep starts from an extrapolation of all blocks")
    names = sweep.point.model.names
    parts += [f"scale is traded between {names[r.pair[0]]} and {names[r.pair[1]]}" for r in sweep.rebalancings]
    return _listed(parts, "; ")


def _assumptions(
    model: Model, design: Design, convex: Evidence | None, coercive: Evidence | None
) -> tuple[tuple[str, str], ...]:
    found = []
    if convex is not None:
        found.append(("the objective is convex", str(convex) if convex > Evidence.ESTIMATED else "estimated only"))
    standings = {Evidence.PROVEN: "proven", Evidence.ASSERTED: "asserted", Evidence.ESTIMATED: "estimated, so assumed"}
    found.append(("the objective is coercive", "assumed" if coercive is None else standings[coercive]))
    if model.smooth:
        proven = all((rule := t.function.traits.majorant) and rule.evidence == Evidence.PROVEN for t in model.smooth)
        for term in model.smooth:
            if math.isfinite(edge := term.function.traits.domain_floor):
                inside = term.function.floor is not None and bool(np.min(term.function.floor) > edge)
                proven = proven and inside
                standing = "proven" if inside else "checked at run time"
                found.append((f"the argument of {term.label} stays above {edge:g}", standing))
        found.append(("each penalty lies below its majorant", "proven" if proven else "checked at run time"))
    for variable, function in model.separable.items():
        if function.evidence != Evidence.PROVEN:
            found.append((f"the operator in {model.separable_labels[variable][0]} is unitary", str(function.evidence)))
    opaque = any(choice.step.local.opaque for choice in design.choices)
    if opaque:
        found.append(("each opaque operator is linear, with the right adjoint", "checked on random vectors"))
    if design.scheme != "direct":
        found.append(("bounded curvatures and the Kurdyka–Łojasiewicz property", "assumed"))
    checks = dict.fromkeys(check for choice in design.choices for check in choice.checked)
    if design.sweep.extrapolation is not None:
        checks["a joint step gives sufficient decrease, or is undone"] = None
    return (*found[:SHOWN], *((check, "checked at run time") for check in checks))
