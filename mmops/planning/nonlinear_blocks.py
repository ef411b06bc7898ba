"""The steps of a block whose terms have nonlinear arguments, or penalties with no majorant."""

import dataclasses
from collections.abc import Callable

import numpy as np

from mmops import tuning
from mmops.arrays import as_real
from mmops.errors import ModelError, Obstacle
from mmops.majorants.batched import batches
from mmops.majorants.components import components, linear_entries, whole
from mmops.majorants.factored import middle_of
from mmops.majorants.linearisation import Linearisation
from mmops.penalties.smooth.separable import SeparableEvaluator
from mmops.planning.choice import Choice, Request
from mmops.planning.composite_blocks import prox_linear
from mmops.planning.factored_blocks import Guarded, InteriorPoint
from mmops.planning.prox_blocks import forward_backward
from mmops.schemes.nonlinear.gauss_newton import Damping, GaussNewton, Renewed
from mmops.schemes.nonlinear.levenberg_marquardt import LevenbergMarquardt
from mmops.schemes.nonlinear.quasi_newton import ProximalQuasiNewton, QuasiNewton
from mmops.schemes.secants import secants
from mmops.schemes.smooth.mm_subspace import MMSubspace, SubspaceSettings

_CHECKED = ("a step on the linearisation lowers the true objective enough, or is shortened and damped",)


def nonlinear(request: Request, choose: Callable[[Request], Choice]) -> Choice:
    """``choose`` gives a step for a block whose arguments are affine."""
    if request.options.scheme == "direct":
        reason = "a penalty has no known curvature" if request.local.measured else "the model is nonlinear"
        raise ModelError(f"scheme='direct' does not apply: {reason}. Leave the choice to the planner.")
    if request.local.measured:
        return dataclasses.replace(
            _quasi_newton(request, choose), kind="quasi-newton", rejected=tuple(request.rejected)
        )
    choice: Choice | None
    try:
        choice = _levenberg_marquardt(request)
    except Obstacle as obstacle:
        request.rejected.append(f"Levenberg-Marquardt: {obstacle}")
        choice = None
    choice = choice or _gauss_newton(request, choose)
    return dataclasses.replace(choice, kind=choice.kind or "gauss-newton", rejected=tuple(request.rejected))


def _quasi_newton(request: Request, choose: Callable[[Request], Choice]) -> Choice:
    local, options, found = request.local, request.options, secants(request.local)
    checked = ("each trial lowers the true objective enough, or is shortened",)
    prox, model = local.prox, local.point.model
    separate = prox is None or (prox.entrywise and local.convex_prox and local.dtype.kind == "f" and prox.face(local.x))
    if separate and not (local.composite or request.kind or options.scheme or model.nonlinear or model.scattered):
        step, method = QuasiNewton(local, found), "projected L-BFGS" if prox else "L-BFGS"
        description = f"{method} with memory {tuning.SECANT_MEMORY}, and a line search"
        return Choice(method, step, description, local.step_cost, True, checked)
    damping = Damping(Linearisation(local))
    kind = request.kind or ("prox" if request.nonsmooth else "subspace")
    posed = dataclasses.replace(request, local=damping.model.inner, kind=kind)
    if all(term.form.affine for term in local.composite):
        inner = choose(posed)
    elif (solved := _interior_point(posed, None)) is not None:
        inner = solved
    else:
        return prox_linear(request)
    most = tuning.MOST_INNER_STEPS if options.noise is None else 2
    description = f"proximal quasi-Newton: damped steps on an L-BFGS model of the penalty, each by {inner.description}"
    outer, cost = ProximalQuasiNewton(damping, inner.step, most, found), local.step_cost + 10 * inner.cost
    return Choice("proximal quasi-Newton", outer, description, cost, False, (*checked, *inner.checked))


def _levenberg_marquardt(request: Request) -> Choice:
    local, model = request.local, request.local.point.model
    if request.kind or not request.options.may_factor:
        raise Obstacle("the options ask for another kind of step")
    functions = {variable: model.separable[variable] for variable in local.block.places if variable in model.separable}
    if (
        local.composite
        or not all(function.is_box for function in functions.values())
        or (functions and local.dtype.kind == "c")
    ):
        raise Obstacle("a nonsmooth term is more than bounds on real entries")
    if any(map(middle_of, local.terms)):
        raise Obstacle("a penalty's curvature is not diagonal")
    forms, size = [state.term.form for state in local.terms], as_real(local.x).size
    splits = all(
        isinstance(state.function, SeparableEvaluator) and state.function.grid[1] == 1 for state in local.terms
    )
    groups = components(local.block, forms, tuning.LARGEST_CURVE_FIT) if splits and size > 2 else None
    if groups is None and size > tuning.LARGEST_CURVE_FIT:
        raise Obstacle(f"the block does not split into problems of at most {tuning.LARGEST_CURVE_FIT} unknowns")
    groups = groups or whole(local.block, forms)
    tallest = sum(int(np.bincount(labels + 1)[1:].max(initial=0)) for labels in groups.labels)
    if 32 * (entries := groups.count * tallest * groups.width) > tuning.LARGEST_FACTORISATION:
        raise Obstacle("the Jacobian is too large to store")
    bounds = np.full((2, size), [[-np.inf], [np.inf]])
    for variable, function in functions.items():
        piece, place = local.block.places[variable]
        for side, bound in zip(bounds, (function.lower, function.upper), strict=True):
            side[place] = np.broadcast_to(bound, variable.size)[slice(None) if piece.index is None else piece.index]
    linear = linear_entries(local.block, forms) if local.quadratic else np.zeros(local.size, bool)
    step = LevenbergMarquardt(local, groups, linear, (bounds[0], bounds[1]))
    each = f" for each of {groups.count:,} separate problems" * (groups.count > 1)
    description = f"Levenberg-Marquardt: a trust region on the dense Jacobian{each}"
    if count := int(step.eliminable.sum()):
        description += f"; variable projection then eliminates {count:,} {'entries' if count > 1 else 'entry'}"
    cost = groups.width * (local.step_cost / 4 + 5.0 * entries)
    return Choice("Levenberg-Marquardt", step, description, cost, False, _CHECKED)


def _gauss_newton(request: Request, choose: Callable[[Request], Choice]) -> Choice:
    local, options = request.local, request.options
    damping = Damping(Linearisation(local))
    inner, posed = damping.model.inner, dataclasses.replace(request, local=damping.model.inner)
    untuned, curved = options.may_factor and not request.kind, not all(term.form.affine for term in local.composite)
    found = _interior_point(posed, None if curved else choose) if curved or (untuned and request.nonsmooth) else None
    if found is None and curved:
        if not (local.terms or any(term.function.constrains for term in local.composite)):
            return dataclasses.replace(prox_linear(request), kind="inexact prox")
        first = dataclasses.replace(posed, kind="prox")
        found = choose(first)
        found = dataclasses.replace(found, step=Renewed(found.step, lambda: choose(first).step, damping.model))
    if found is None and untuned and not request.nonsmooth and (structure := batches(inner)):
        inner.point.shared["batches"] = structure
        settings = SubspaceSettings(preconditioner="batched", period=tuning.METRIC_PERIOD, newton=True)
        how = (
            f"3MG, preconditioned by a matrix for each of {structure.groups.count:,} groups of {structure.groups.width}"
        )
        found = Choice("3MG", MMSubspace(inner, settings), how, inner.step_cost)
    if found is None and untuned and inner.opaque and not request.nonsmooth:
        found = forward_backward(posed)
    found = found or choose(posed)
    # The discrepancy principle looks only between steps, so it needs short ones.
    most = tuning.MOST_INNER_STEPS if options.noise is None else 2
    description = f"Gauss-Newton: damped steps on the linearised terms, each by {found.description}"
    step = GaussNewton(damping, found.step, most)
    return Choice("Gauss-Newton", step, description, 10 * found.cost, False, (*_CHECKED, *found.checked))


def _interior_point(request: Request, first_order: Callable[[Request], Choice] | None) -> Choice | None:
    """Where no ``first_order`` step applies to the linearisation, a dearer solve is worth its cost."""
    try:
        plan = InteriorPoint(request)
    except Obstacle as obstacle:
        request.rejected.append(f"interior-point method: {obstacle}")
        return None
    if not plan.within(tuning.SMALL_SOLVE_NS * (1 if first_order else 25)):
        return None
    fallback = (lambda: first_order(dataclasses.replace(request, kind="prox")).step) if first_order else None
    return Choice("interior point", Guarded(plan.step(), fallback), "an interior-point solve", plan.cost / 10)
