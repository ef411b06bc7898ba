"""The steps of a block with nonsmooth terms that have no exact prox."""

import math
from collections.abc import Callable

import numpy as np

from mmops.arrays import Weights
from mmops.errors import ModelError, Obstacle
from mmops.kernels.primal_dual import Passes
from mmops.majorants import diagonal
from mmops.majorants.local import LocalModel
from mmops.modelling.composite import feasibility_tolerance
from mmops.planning.choice import Choice, Request
from mmops.planning.prox_blocks import metric_of, relaxation_of
from mmops.planning.stencil_terms import separable_parts, stencil_terms
from mmops.schemes.composite.dual_loops import DualLoop, GeneralLoop, StencilLoop
from mmops.schemes.composite.dual_terms import lifted, mean_of
from mmops.schemes.composite.inexact_vmfb import InexactForwardBackward
from mmops.schemes.composite.prox_linear import ProxLinear
from mmops.schemes.composite.restarted_pdhg import PdhgSuccessor, RestartedPdhg
from mmops.schemes.prox.fista import Fista
from mmops.schemes.step import Step
from mmops.schemes.switch import Switch
from mmops.tuning import FEWEST_PDHG_STEPS, LEAST_METRIC_SHARE

_STOP = "the stopping test takes in the prox's duality gap as well as the step"
_NORMS = "dual steps rest on estimated norms, and are shortened if they meet more curvature than that"
_GAP = "the dual loop gives only an ε-subgradient, so it runs until its duality gap is small beside the step's decrease"


def prox_linear(request: Request) -> Choice:
    local = request.local
    if local.affine:
        raise Obstacle("no nonsmooth term holds a product of unknowns")
    _admit(local)
    step = ProxLinear(local, metric_of(local, request.options, floored_majorant))
    description = (
        f"prox-linear step on {term_names(local)}: their arguments are linearised, and the step is solved in the dual"
    )
    checked = ("a step gains a share of its model's predicted decrease, or the damping grows", _GAP, _NORMS, _STOP)
    return Choice("prox-linear", step, description, local.step_cost + 20 * step.loop.cost, False, checked)


def inexact_forward_backward(request: Request, primal_dual: Callable[[], Step]) -> Choice:
    local, options = request.local, request.options
    _admit(local)
    for term in local.composite:
        if term.function.constrains:
            raise Obstacle(f"only an exact prox would satisfy {term.label}")
    smooth = {variable for state in local.terms for variable in state.term.form.variables}
    for variable in local.block.places:
        if variable not in smooth:
            raise Obstacle(f"no smooth term gives {local.point.model.names[variable]} a metric")
    # Over-relaxation leaves the inexact step's test almost no room for error, so it is off unless asked for.
    loop, relaxation = dual_loop(local, options.accelerate), relaxation_of(local, options, 1.0)
    alpha = 0.5 if options.accelerate else 0.45 * relaxation + 0.1
    plain = InexactForwardBackward(local, metric_of(local, options, floored_majorant), relaxation, loop, alpha)
    fused, cost = isinstance(loop, StencilLoop), local.step_cost + 5 * loop.cost
    steps = f"prox step of {term_names(local)}, solved by warm-started dual steps{' in one pass each' * fused}"
    checked = (_GAP, _STOP) if fused else (_GAP, _NORMS, _STOP)
    if not options.accelerate:
        method = "inexact VMFB" if request.only else "inexact BC-VMFB"
        test = "each step passes the paper's test of sufficient decrease"
        return Choice(method, plain, f"{method}: {steps}", cost, True, (test, *checked))
    test = "a step with a scaled-down metric or with momentum gives sufficient decrease, or is not taken"
    description = f"inexact FISTA: {steps}; PDHG takes over if the prox proves as hard as the problem"
    return Choice(
        "inexact FISTA",
        Switch(Fista(plain), PdhgSuccessor(plain, primal_dual)),
        description,
        cost,
        True,
        (test, *checked),
    )


def pdhg(request: Request) -> Choice:
    local = request.local
    step = RestartedPdhg(local, metric_of(local, request.options, floored_majorant))
    description = f"restarted PDHG: primal-dual iterations on {term_names(local)}"
    return Choice("restarted PDHG", step, description, FEWEST_PDHG_STEPS * step.cost, False, pdhg_checks(local, True))


def pdhg_checks(local: LocalModel, estimated_norms: bool) -> tuple[str, ...]:
    checked = [
        "a primal-dual point is taken only if it does not raise the objective",
        *[_NORMS] * estimated_norms,
        _STOP,
    ]
    if any(term.function.constrains for term in local.composite):
        share = feasibility_tolerance(local.dtype)
        checked.append(f"each iterate meets the constraints behind operators to {share:.0e} of each row's own size")
    return tuple(checked)


def term_names(local: LocalModel) -> str:
    names = [term.function.describe() for term in local.composite] + ([local.prox.describe()] if local.prox else [])
    return " + ".join(dict.fromkeys(names))


def _admit(local: LocalModel) -> None:
    model = local.point.model
    for piece in local.block.pieces:
        function = model.separable.get(piece.variable)
        if function is not None and not (function.convex and function.convex.value):
            unknown = (
                " If it is convex, set convex = True on its class, or pass convex=True."
                if function.convex is None
                else ""
            )
            remedy = "Make the second smooth, with mm.hyperbolic(e, delta) for a norm"
            if local.composite[0].function.constrains:
                remedy = "Penalise the violation of the second, with mm.distance_to_box or mm.least_squares"
            raise ModelError(
                f"{' + '.join(model.separable_labels[piece.variable])} is not known to be convex, and it shares "
                f"{model.names[piece.variable]} with {local.composite[0].label}, so their joint prox cannot be solved "
                f"in the dual. {remedy}.{unknown}"
            )
    products = [term for term in local.composite if not term.form.affine]
    constraints = [term for term in local.composite if term.function.constrains]
    if products and constraints:
        raise ModelError(
            f"{constraints[0].label} is a constraint behind an operator, and steps that linearise the argument of "
            f"{products[0].label} cannot keep to it. Penalise its violation with mm.distance_to_box or mm.huber."
        )


def floored_majorant(local: LocalModel, majorant_weight: float, steps: int) -> Weights:
    """A diagonal majorant in which entries with little curvature get more: their dual steps would be too short."""
    total = diagonal.majorant_sum(local, majorant_weight, steps)
    if not math.isfinite(local.comm.max(float(np.max(total)))):
        raise local.breakdown()
    total = local.block.averaged(total)
    floor = LEAST_METRIC_SHARE * mean_of(total, local)
    # The columns of a stored matrix, like separate variables, may truly differ in scale.
    stored = local.comm.any(len(local.block.pieces) > 1 or any(linear.explicit() is not None for linear in local.maps))
    if not stored or local.comm.total(float(np.mean(total < floor))) < 0.25:
        total = np.maximum(total, floor) if np.ndim(total) else max(float(total), floor)
    return lifted(total, local)


def dual_loop(local: LocalModel, accelerate: bool) -> DualLoop:
    fits = local.point.model.scattered.isdisjoint(local.composite) and (accelerate or _plain_variation(local))
    grid, terms = stencil_terms(local) if fits else ((), {})
    parts = separable_parts(local, math.prod(grid)) if len(terms) == len(local.composite) else None
    if local.comm.all(parts is not None) and parts is not None:
        return StencilLoop(local, Passes(grid, local.dtype, list(terms.values()), parts, external=False))
    return GeneralLoop(local)


def _plain_variation(local: LocalModel) -> bool:
    """Without acceleration, only compiled total variation within bounds takes its dual steps from the stencil."""
    term = local.composite[0]
    plain = len(local.composite) == 1 and term.function.norms is not None and term.form.offset is None
    forward = getattr(local.jacobian(term.form), "forward_differences", False)
    return local.compiled and plain and forward and (local.prox is None or local.prox.is_box)
