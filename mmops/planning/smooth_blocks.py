"""The steps of a block whose terms are all smooth."""

import math

import numpy as np

from mmops.errors import ModelError, Obstacle
from mmops.evidence import Evidence
from mmops.majorants.centred import uncentred_columns
from mmops.majorants.circulant import block_spectrum, transform_cost
from mmops.majorants.curvature import CURVATURES, Kind, cheapest_factorisation
from mmops.majorants.dense import dense_cost, dense_obstacle, real_size
from mmops.majorants.diagonal import hessian_diagonal
from mmops.majorants.factored import factoring_cost, factorisation
from mmops.majorants.local import LocalModel
from mmops.planning.choice import Choice, Request
from mmops.schemes.smooth.mm_subspace import MMSubspace, Subspace, SubspaceSettings
from mmops.schemes.smooth.nam import InnerMethod, Nested, NestedSettings
from mmops.schemes.smooth.refinement import RefinedSolve
from mmops.tuning import (
    CIRCULANT_FLOOR,
    DIAGONAL_SPREAD,
    INNER_STEP_RATIO,
    LONGEST_FORCED_SOLVE,
    NEWTON_STEPS,
)

_DIRECTIONS = {
    "gradient": "the gradient alone",
    "memory": "the gradient and the last {}",
    "iterate": "the gradient, the iterate and the last {}",
    "quasi-newton": "the gradient, and the last {} with as many past gradients",
    "full": "the whole space (half-quadratic)",
}


def exact_solve(request: Request) -> Choice:
    local, at_any_cost = _smooth(request), request.kind is not None
    if not local.quadratic:
        raise Obstacle("the block is not quadratic")
    kind: Kind
    # With a nested method asked for, only the small blocks are solved outright, as in the NAM paper.
    structured = at_any_cost or not request.options.nests
    plain = all((hessian := state.function.hessian()) and hessian[1] is None for state in local.terms)
    if plain and structured and local.comm.all(_has_diagonal_hessian(local)):
        kind, how, cost = "diagonal", "the Hessian is diagonal", 0.0
    elif structured and (spectrum := block_spectrum(local, 1.0, probing=False)) and spectrum.exact:
        kind, how, cost = "circulant", "the FFT diagonalises the Hessian", 3 * transform_cost(local.size)
    elif structured and (cost := _factoring_cost(request)) < math.inf:
        kind, how = "factored", f"a {_factorisation_name(local)}"
    elif obstacle := dense_obstacle(local):
        raise Obstacle(f"no transform diagonalises it, a sparse factorisation would not pay, and {obstacle}")
    elif local.opaque and not at_any_cost:
        raise Obstacle("an operator is opaque, and would have to be applied once for each unknown")
    elif not at_any_cost and dense_cost(local) > (20 if local.cofactors else 100) * local.step_cost:
        raise Obstacle("forming the Hessian costs more than iterating")
    else:
        kind, how, cost = "dense", f"a dense {real_size(local)}×{real_size(local)} system", dense_cost(local)
    # Each further step refines the last, and a memory direction mends what rounding lost from the solve.
    settings = SubspaceSettings("gradient" if local.cofactors else "memory", preconditioner=kind, exact=True)
    refined = kind in ("dense", "factored") and request.options.accelerate and request.alone and local.eps < 1e-10
    step = (RefinedSolve if refined else MMSubspace)(local, settings)
    return Choice("exact solve", step, f"exact solve: {how}", local.step_cost + cost)


def _factoring_cost(request: Request) -> float:
    """That of a factorisation of the assembled operators, if it beats both iterating and a dense Gram matrix."""
    local = request.local
    if request.kind is None and (local.opaque or not request.options.accelerate):
        return math.inf
    if not (request.options.accelerate or dense_obstacle(local)):
        return math.inf
    budget = LONGEST_FORCED_SOLVE if request.kind else (20 if local.cofactors else 100) * local.step_cost
    kind, cost = cheapest_factorisation(local, budget)
    return cost if kind == "factored" else math.inf


def _factorisation_name(local: LocalModel) -> str:
    found = factorisation(local)
    assert found is not None and found.system.method is not None
    return found.system.method.name


def mm_subspace(request: Request) -> Choice:
    local, settings = _smooth(request), _subspace_settings(request, request.overlapping)
    steps = "step" if settings.memory == 1 else f"{settings.memory} steps"
    method = "3MG" if request.only else "B2MS"
    parts = [f"{method}: MM subspace step along {_DIRECTIONS[settings.subspace].format(steps)}"]
    if settings.preconditioner != "none" and settings.subspace != "full":
        name = f" ({_factorisation_name(local)})" if settings.preconditioner == "factored" else ""
        parts.append(f"{settings.preconditioner} preconditioner{name}")
    if settings.inner_steps > 1 and not local.quadratic:
        parts.append(f"{settings.inner_steps} inner steps")
    dense, newton = CURVATURES[settings.preconditioner].exact, settings.newton and not local.quadratic
    checked = ("a step sized by the local Hessian gives sufficient decrease, or the majorant sizes it",) * newton
    cost = local.step_cost + (cheapest_factorisation(local, math.inf)[1] if dense else 0.0)
    return Choice(method, MMSubspace(local, settings), "; ".join(parts), cost, not dense, checked)


def nested(request: Request) -> Choice:
    local, options = _smooth(request), request.options
    if (modulus := strong_convexity(local)) <= 0:
        reason = "the block is not shown to be strongly convex; a least_squares term on the variable itself would do it"
        if options.nests and request.kind is None:
            raise ModelError(f"A nested inner method does not apply: {reason}. Leave the choice to the planner.")
        raise Obstacle(reason)
    method: InnerMethod = options.inner_method or ("cg" if options.accelerate else "ag")
    settings = NestedSettings(
        method=method,
        count=options.inner_iterations or 10,
        doubling=10 if options.doubling is None else options.doubling,
        accuracy=1.0 if options.accelerate and options.inner_iterations is None else 1e-8,
        strong_convexity=modulus,
        subspace=_subspace_settings(request, False),
    )
    growth = f" + 2^⌊k/{settings.doubling}⌋ − 1" if settings.doubling else ""
    description = (
        f"nested {method.upper()}: up to {settings.count}{growth} inner iterations on sweep k; "
        f"strongly convex with modulus {modulus:.3g} ({strong_convexity_evidence(local)})"
    )
    checked = ("an inner run ends lower than it began, with its gradient under a summable bound or its count used up",)
    cost = settings.count * local.step_cost
    return Choice(f"NAM-{method.upper()}", Nested(local, settings), description, cost, False, checked)


def _smooth(request: Request) -> LocalModel:
    if request.nonsmooth:
        raise Obstacle(f"{request.nonsmooth[0]} is not smooth")
    return request.local


def strong_convexity(local: LocalModel) -> float:
    """A modulus that holds wherever the other blocks are, or zero."""
    modulus = 0.0
    for state, linear in zip(local.terms, local.maps, strict=True):
        convex, hessian = state.traits.convex, state.function.hessian()
        if not (convex and convex.value and convex.evidence > Evidence.ESTIMATED):
            return 0.0
        if hessian is not None and hessian[1] is None and not state.term.form.cofactors(local.variables):
            gain = linear.least_gain()
            modulus += float(np.min(hessian[0])) * gain.value**2 if gain and gain.evidence == Evidence.PROVEN else 0.0
    return -local.comm.max(-modulus) if local.block.scattered else local.comm.total(modulus)


def strong_convexity_evidence(local: LocalModel) -> Evidence:
    """The modulus comes from the quadratic terms, and holds only if all the others are convex."""
    facts = (state.traits.convex for state in local.terms)
    return min((fact.evidence for fact in facts if fact), default=Evidence.PROVEN)


def _has_diagonal_hessian(local: LocalModel) -> bool:
    pairs = zip(local.terms, local.maps, strict=True)
    return all(linear.diagonal_gram(state.curvature()) is not None for state, linear in pairs)


def _subspace_settings(request: Request, overlapping: bool) -> SubspaceSettings:
    local, options, rejected = request.local, request.options, request.rejected
    subspace: Subspace = options.subspace or "memory"
    kind: Kind | None = "dense" if subspace == "full" else options.preconditioner
    if kind == "dense" and (obstacle := dense_obstacle(local)):
        raise ModelError(f"Use the default subspace and preconditioner: {obstacle}.")
    if kind == "factored" and factoring_cost(local, LONGEST_FORCED_SOLVE) == math.inf:
        raise ModelError("A factored preconditioner needs operators that one process can store and factor.")
    if kind == "circulant" and block_spectrum(local, 1.0) is None:
        raise ModelError("A circulant preconditioner needs convolutions, derivatives or FFTs on one grid.")
    if kind is None:
        kind = _preconditioner(local, rejected) if options.accelerate else "none"
    passes = local.comm.max(sum(state.function.cost for state in local.terms if not state.traits.quadratic))
    inner_steps = (
        2 if options.accelerate and not CURVATURES[kind].exact and local.step_cost > INNER_STEP_RATIO * passes else 1
    )
    return SubspaceSettings(
        subspace=subspace,
        memory=options.memory or (3 if subspace == "quasi-newton" else 1),
        inner_steps=options.inner_steps or inner_steps,
        preconditioner=kind,
        period=1 if CURVATURES[kind].exact or _curves_entrywise(local) else 10,
        newton=options.accelerate,
        overlapping=overlapping,
    )


def _curves_entrywise(local: LocalModel) -> bool:
    """Whether the curvature that changes from step to step is itself diagonal, so a diagonal follows it exactly."""
    pairs = zip(local.terms, local.maps, strict=True)
    return local.comm.all(all(state.traits.quadratic or m.selection() is not None for state, m in pairs))


def _preconditioner(local: LocalModel, rejected: list[str]) -> Kind:
    """The one with the least predicted time, taking iterations to go with the root of the condition number."""
    count = 1 if local.cofactors else 3 * NEWTON_STEPS
    if not local.opaque and (kind := cheapest_factorisation(local, 8 * count * local.step_cost, count)[0]):
        return kind
    if any(uncentred_columns(local, linear) for linear in local.maps):
        return "centred"
    diagonal = hessian_diagonal(local, 1.0)
    spread = 1.0
    if isinstance(diagonal, np.ndarray):
        sample = diagonal[:: max(diagonal.size // 4099, 1) | 1]
        typical = float(np.median(sample))
        spread = max(float(diagonal.max()) / typical, typical / float(diagonal.min()))
    spread, entrywise = local.comm.max(spread), _curves_entrywise(local)
    if (spectrum := block_spectrum(local, 1.0)) is not None and spread < 100:
        top = float(spectrum.values.max())
        condition = top / (float(spectrum.values.min()) + CIRCULANT_FLOOR * top) if top > 0 else 1.0
        # A mean weight describes a varying curvature poorly, which leaves about half of the gain in the exponent.
        gain = condition ** (0.4 if local.quadratic else 0.2)
        # The cost of an opaque operator is unknown, and is taken to dwarf that of the FFTs.
        price = 0.1 if local.opaque else 2 * transform_cost(local.size) / local.step_cost
        if gain > 1 + price and (local.quadratic or not entrywise):
            return "circulant"
        rejected.append("circulant preconditioner: the iterations that it saves would not pay for its FFTs")
    # A curvature that is uniform at the start will not stay so, and the diagonal follows it for one pass a step.
    pairs = zip(local.terms, local.maps, strict=True)
    if spread > DIAGONAL_SPREAD or local.comm.all(any(not (s.traits.quadratic or m.opaque) for s, m in pairs)):
        return "diagonal"
    rejected.append("diagonal preconditioner: the known diagonal is nearly uniform")
    return "none"
