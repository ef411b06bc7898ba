"""The ordered table of steps. A block takes the first that is considered for it and meets no obstacle."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from mmops.errors import ModelError, Obstacle
from mmops.planning import (
    composite_blocks,
    coordinate_blocks,
    factored_blocks,
    nonlinear_blocks,
    prox_blocks,
    sampled_blocks,
    smooth_blocks,
    splitting_blocks,
)
from mmops.planning.choice import Choice, Request


class Row(NamedTuple):
    """``build`` raises `Obstacle` if the step does not apply. The plan lists that under ``name``, if there is one.

    ``considered`` says whether the planner tries the row when the user has asked for no kind of step.
    """

    name: str | None
    kind: str
    build: Callable[[Request], Choice]
    considered: Callable[[Request], bool]


def _smooth_steps_allowed(request: Request) -> bool:
    return not (request.options.scheme == "bc-vmfb" or request.options.metric)


def _untuned_smooth(request: Request) -> bool:
    options = request.options
    tuned = options.subspace or options.memory or options.preconditioner or options.inner_steps
    return _smooth_steps_allowed(request) and not (tuned or request.nonsmooth)


def _gram_solves(request: Request) -> bool:
    return _untuned_smooth(request) and not request.options.nests


def _nested(request: Request) -> bool:
    return _untuned_smooth(request) and (request.options.nests or request.options.published_nam)


def _subspace(request: Request) -> bool:
    return bool(request.nonsmooth) or (_smooth_steps_allowed(request) and not _nested(request))


def _coordinates(request: Request) -> bool:
    options = request.options
    tuned = options.metric or options.relaxation or options.block_size
    return bool(request.nonsmooth) and options.accelerate and not (tuned or request.local.composite)


def _behind_operators(request: Request) -> bool:
    return bool(request.local.composite) and request.options.may_factor


def _interior_point(request: Request) -> Choice:
    return factored_blocks.interior_point(request, lambda: _first_fit(dataclasses.replace(request, kind="prox"), ""))


def _nested_prox(request: Request) -> Choice:
    return composite_blocks.inexact_forward_backward(request, lambda: _primal_dual(request).step)


def _primal_dual(request: Request) -> Choice:
    try:
        return splitting_blocks.splitting(request, at_any_cost=True)
    except Obstacle:
        return composite_blocks.pdhg(request)


def _never(request: Request) -> bool:
    return False


def _always(request: Request) -> bool:
    return True


TABLE = (
    Row(None, "exact", coordinate_blocks.alternating_least_squares, _gram_solves),
    Row("exact solve", "exact", smooth_blocks.exact_solve, _untuned_smooth),
    Row(None, "exact", factored_blocks.exact_nonsmooth, _never),
    Row("nested steps", "nested", smooth_blocks.nested, _nested),
    Row("subspace step", "subspace", smooth_blocks.mm_subspace, _subspace),
    Row("coordinate descent", "coordinate", coordinate_blocks.coordinate_descent, _coordinates),
    Row("exact prox step", "prox", prox_blocks.forward_backward, _always),
    Row("interior-point method", "newton", _interior_point, _behind_operators),
    Row(None, "inexact prox", splitting_blocks.splitting, _always),
    Row(None, "inexact prox", composite_blocks.prox_linear, _always),
    Row("prox step with a dual loop inside", "inexact prox", _nested_prox, _always),
    Row("PDHG", "inexact prox", _primal_dual, _always),
)


def choose(request: Request, asked: str = "") -> Choice:
    """The first row that fits. ``asked`` words the option that gave ``request.kind``."""
    if request.local.nonlinear:
        return nonlinear_blocks.nonlinear(request, lambda linearised: _first_fit(linearised, asked))
    choice = _first_fit(request, asked)
    if request.kind is None and request.options.may_factor and choice.kind != "newton":
        return factored_blocks.with_successor(request, sampled_blocks.with_dualised_fit(request, choice))
    return choice


def _first_fit(request: Request, asked: str) -> Choice:
    kinds = (request.kind, "inexact prox") if request.kind == "prox" else (request.kind,)
    reason = "no step of that kind suits the block"
    for row in TABLE:
        if row.kind in kinds if request.kind else row.considered(request):
            try:
                return dataclasses.replace(row.build(request), kind=row.kind, rejected=tuple(request.rejected))
            except Obstacle as obstacle:
                reason = str(obstacle)
                request.rejected.extend([f"{row.name}: {reason}"] if row.name else [])
    remedy = "Leave the choice to the planner"
    if request.nonsmooth and request.kind in ("subspace", "nested"):
        raise ModelError(
            f"{asked} needs smooth terms, and {request.nonsmooth[0]} is not. {remedy}, or use a smooth stand-in such "
            "as mm.hyperbolic for a norm or mm.distance_to_box for a bound."
        )
    raise ModelError(f"{asked} does not apply: {reason}. {remedy}.")
