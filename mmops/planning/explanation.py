"""Put a design into words."""

import dataclasses
import re
import textwrap

from mmops.evidence import Evidence
from mmops.majorants.diagonal import term_majorant
from mmops.majorants.point import Point
from mmops.modelling.model import Model
from mmops.modelling.nodes import Names
from mmops.modelling.terms import Objective
from mmops.planning import guarantees
from mmops.planning.ambiguity import product_warnings
from mmops.planning.assumptions import assumptions, majorant_evidence
from mmops.planning.checkerboards import checkerboard_warnings
from mmops.planning.choice import Choice
from mmops.planning.coercivity import Coercivity, coercivity
from mmops.planning.complex_data import complex_data_warnings
from mmops.planning.formulas import formula_of
from mmops.planning.options import Options
from mmops.planning.plan import LINE, BlockPlan, Plan
from mmops.planning.planner import Design
from mmops.planning.theorems import departures
from mmops.schemes.projection import VariableProjection

# Past this many terms or variables a list is cut short.
SHOWN = 12
_EARLY = "The objective never rises. The run stops at the noise level, short of a minimum."

# The kinds of update that each override tunes.
_USERS = {
    **dict.fromkeys(("subspace", "memory", "inner_steps", "preconditioner"), ("subspace", "nested")),
    **dict.fromkeys(("metric", "relaxation"), ("prox", "inexact prox")),
    **dict.fromkeys(("inner_method", "inner_iterations", "doubling"), ("nested",)),
}

# Plain words for each kind of update.
_KINDS = {
    "exact": "",
    "subspace": "descent on smooth terms, with no step size to tune",
    "nested": "several inner steps on each visit",
    "prox": "descent on the smooth terms, with the others treated exactly",
    "inexact prox": "descent with an inner solver for the nonsmooth terms",
    "coordinate": "one unknown at a time",
    "gauss-newton": "damped steps on the linearised model",
    "quasi-newton": "steps whose curvature is measured from gradients",
}


def explain(
    objective: Objective, names: Names, point: Point, design: Design, options: Options, problem: int, asked: bool
) -> Plan:
    """Unless the plan was ``asked`` for, a large model skips the tests of rank, which can outlast its solve."""
    model = point.model
    convex = guarantees.convexity(model)
    growth = coercivity(model, asked or model.is_small or not options.accelerate)
    coercive = growth.evidence is not None
    warnings = _unmatched_warnings(model) + complex_data_warnings(model)
    warnings += product_warnings(point, design.ambiguities) + checkerboard_warnings(model)
    warnings += _coercivity_warnings(model, growth)
    warnings += _idle_options(design, options)
    terms = [objective._terms[k] for k in range(min(len(objective._terms), SHOWN + 1))]
    variables = [f"{name} {v.shape} {v.dtype}" for v, name in list(names.items())[: SHOWN + 1]]
    guarantee = guarantees.guarantee(design, convex, coercive, departures(objective, design, options, coercive))
    given = assumptions(objective, design, convex, growth.evidence)
    plan = Plan(
        scheme=design.scheme,
        formula=_listed([term.text(model.names) for term in terms], " + "),
        blocks=tuple(_block(model, choice, k < SHOWN) for k, choice in enumerate(design.choices)),
        schedule=_schedule(design),
        compiled=model.compiled,
        convex=convex is not None and convex > Evidence.ESTIMATED,
        guarantee=guarantee.full,
        assumptions=given,
        warnings=tuple(warnings),
        summary=(_runs(design), guarantee.short if options.noise is None else _EARLY, _watch(warnings, convex, given)),
        _notes=_notes(design, options),
        _variables=_listed(variables, ", ") + f"; on {model.comm.size} ranks" * (model.comm.size > 1),
        _latex=formula_of(objective._terms, names),
        _options=Options(),
        _problem=problem,
    )
    # The words describe one process's share, and all are to print the same.
    return dataclasses.replace(model.comm.from_first(plan), _options=options, _problem=problem)


def _runs(design: Design) -> str:
    """Each method with its variables, such as "HALS on U and V in turn"."""
    names, held = design.sweep.point.model.names, dict[str, dict[str, None]]()
    for choice in design.choices:
        own = (names[piece.variable] for piece in choice.step.local.block.pieces)
        held.setdefault(choice.method, {}).update(dict.fromkeys(own))
    parts = []
    for method, (*most, last) in held.items():
        on = f"{len(most) + 1:,} variables" if len(most) > 2 else " and ".join(filter(None, (", ".join(most), last)))
        parts.append(f"{method} on {on}")
    text = ", then ".join(parts) or "nothing"
    if len(design.choices) > 1:
        text += f", alternating over {len(design.choices):,} blocks"
    elif design.choices and (words := _KINDS.get(design.choices[0].kind)):
        text += f": {words}"
    return textwrap.shorten(f"{text[0].upper()}{text[1:]}.", LINE, placeholder=" …")


def _watch(warnings: list[str], convex: Evidence | None, given: tuple[tuple[str, str], ...]) -> str:
    """The first clause of the first warning, or else the greatest doubt that is left."""
    if warnings:
        first = re.split(r"[:;.] ", warnings[0])[0].rstrip(".")
        pointer = f". See the {'warning' if len(warnings) == 1 else f'{len(warnings):,} warnings'} below."
        return textwrap.shorten(first, LINE - len(pointer), placeholder=" …") + pointer
    if convex is None or convex == Evidence.ESTIMATED:
        return "The model is not known to be convex, so another start may give a better answer."
    if any(standing.startswith("asserted") for _, standing in given):
        return 'The promise rests on facts that were stated, not proven. See "asserted" below.'
    return "Nothing in particular."


def _notes(design: Design, options: Options) -> tuple[str, ...]:
    if [choice.method for choice in design.choices] != ["3MG"] or options.subspace not in (None, "memory", "iterate"):
        return ()
    published = 'subspace="iterate" with accelerate=False'
    return (f"the 3MG whose rates mm.rates computes also searches along the iterate: it is {published}",)


def _unmatched_warnings(model: Model) -> list[str]:
    return [
        f"The adjoint of {name} is only approximate: its rmatvec is multiplied by {scale:.4g}, and is then off by "
        f"about {mismatch:.0%} on random vectors."
        + (" That is far from an adjoint; turn off any filter in the back-projection." if mismatch > 0.5 else "")
        for name, scale, mismatch in dict.fromkeys(model.unmatched)
    ]


def _coercivity_warnings(model: Model, growth: Coercivity) -> list[str]:
    if growth.evidence is not None or not (growth.falling or growth.free):
        return []
    # Nothing at all is known of a function in torch or JAX, as the plan's assumptions say.
    if model.measured:
        return []
    if growth.falling:
        return [
            f"The objective may not be coercive, so there may be no minimum: {_listed(growth.falling, ', ')} may fall "
            "without bound, unless the other terms hold it. A box on its variables would settle it, or "
            "bounded_below = True on a class of your own."
        ]
    return [
        "The objective may not be coercive: no term is shown to grow along every direction of "
        f"{_listed([model.names[v] for v in growth.free], ', ')}, so the answer may drift or not be unique. A small "
        "least_squares term on the variable, or a box, would settle it."
    ]


def _idle_options(design: Design, options: Options) -> list[str]:
    kinds = {choice.kind for choice in design.choices}
    if kinds & {"gauss-newton", "quasi-newton"}:
        return []  # They may tune the steps on the linearisation.
    idle = [name for name, users in _USERS.items() if getattr(options, name) is not None and kinds.isdisjoint(users)]
    return [f"{', '.join(idle)} had no effect: no block takes the kind of step that it tunes."] if idle else []


def _listed(items: list[str], separator: str) -> str:
    return separator.join(items[:SHOWN] + ["…"] * (len(items) > SHOWN))


def _block(model: Model, choice: Choice, in_detail: bool) -> BlockPlan:
    local = choice.step.local
    curvatures = []
    for number, state in enumerate(local.terms[:SHOWN]):
        rule = state.function.traits.majorant
        assert rule is not None
        formula = f", {rule.origin}" if rule.origin and rule.value != "exact" else ""
        if state.traits.measured:
            curvatures.append((state.term.label, "no majorant is known, so it is measured from gradients"))
            continue
        if state.term.form.nonlinear:
            origin = f"{rule.value}{formula}, through the Jacobian: a Gauss-Newton model, and no majorant"
            curvatures.append((state.term.label, origin))
            continue
        linear = local.jacobian(state.term.form) if local.nonlinear else local.maps[number]
        origin = f"{rule.value}{formula} ({majorant_evidence(state.term)}); through {linear.describe()}"
        if in_detail and choice.kind in ("prox", "inexact prox"):
            bound = term_majorant(linear, 1.0, 3)
            origin += f"; diagonal bound: {bound.origin or 'from its structure'} ({bound.evidence})"
        curvatures.append((state.term.label, origin))
    names = tuple(model.names[piece.variable] for piece in local.block.pieces)
    counts = [
        piece.size * (model.comm.size if piece.variable in model.scattered else 1) for piece in local.block.pieces
    ]
    return BlockPlan(
        names, round(model.comm.total(sum(counts))), choice.kind, choice.description, tuple(curvatures), choice.rejected
    )


def _schedule(design: Design) -> str:
    sweep, schedule = design.sweep, design.sweep.schedule
    if sweep.single_step or not schedule.order:
        return ""
    visits = [f"{n}" + (f" ({schedule.repeats[n]} steps)" if schedule.repeats[n] > 1 else "") for n in schedule.order]
    parts = [f"blocks {_listed(visits, ', ')}, {'reshuffled on each sweep' if schedule.reshuffled else 'in turn'}"]
    names = sweep.point.model.names
    if isinstance(joint := sweep.extrapolation, VariableProjection):
        moved, solved = (", ".join(names[v] for v in local.block.places) for local in (joint.outer, joint.exact.local))
        parts.append(f"then variable projection: L-BFGS steps on {moved}, with {solved} solved exactly at each trial")
    elif joint is not None:
        parts.append("each sweep starts from an extrapolation of all blocks")
    parts += [f"scale is traded between {names[r.pair[0]]} and {names[r.pair[1]]}" for r in sweep.rebalancings]
    return _listed(parts, "; ")
