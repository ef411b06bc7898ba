"""Choose the update of a block with nonsmooth terms that have no exact prox."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from mmops.arrays import Weights
from mmops.errors import ModelError
from mmops.majorants import diagonal
from mmops.majorants.block import Block
from mmops.modelling.composite import feasibility_tolerance
from mmops.planning.choice import Choice
from mmops.planning.options import Options
from mmops.planning.prox_blocks import prox_settings
from mmops.schemes.composite.couplings import lifted, mean_of
from mmops.schemes.composite.dual_loops import DualLoop, GeneralLoop, VariationLoop
from mmops.schemes.composite.inexact import InertialInexact, InexactForwardBackward
from mmops.schemes.composite.primal_dual import FEWEST_STEPS, PrimalDual
from mmops.schemes.composite.prox_linear import ProxLinear
from mmops.schemes.composite.relay import Relay
from mmops.schemes.prox.forward_backward import ProxSettings

# The share of the mean curvature below which an entry counts as hardly felt.
FAINT = 0.1

_KIND = "inexact prox"
_STOP = "tol bounds the duality gap, relative to the objective, as well as the step"
_NORMS = "dual steps rest on estimated norms, and are shortened if they meet more curvature than that"
_GAP = "the dual loop gives only an ε-subgradient, so it runs until its duality gap is small beside the step's decrease"


def inexact_choice(block: Block, options: Options, rejected: list[str]) -> Choice:
    _admit(block)
    settings = _settings(block, options)
    reasons = (*rejected, f"exact prox step: {block.composite[0].label} has no exact prox in the unknowns")
    names = [term.function.describe() for term in block.composite] + ([block.prox.describe()] if block.prox else [])
    terms = " + ".join(dict.fromkeys(names))
    checked: tuple[str, ...]

    if any(any(term.form.products()) for term in block.composite):
        linear = ProxLinear(block, settings)
        description = f"prox-linear step on {terms}: the products are linearised, and the step is solved in the dual"
        checked = ("a step gains a share of what its linear model promised, or the damping grows", _GAP, _NORMS, _STOP)
        return Choice(_KIND, linear, description, block.step_cost + 20 * linear.loop.cost, False, reasons, checked)

    if obstacle := _obstacle_to_nesting(block):
        saddle = PrimalDual(block, settings)
        checked = ("a primal-dual point is taken only if it does not raise the objective", _NORMS, _STOP)
        if saddle.constraints:
            share = feasibility_tolerance(block.dtype)
            checked += (f"each iterate meets the constraints behind operators to {share:.0e} of their arguments' size",)
        reasons += (f"prox step with a dual loop inside: {obstacle}",)
        description = f"restarted primal-dual iterations on {terms}"
        return Choice(_KIND, saddle, description, FEWEST_STEPS * saddle.cost, False, reasons, checked)

    loop = _dual_loop(block)
    fused = isinstance(loop, VariationLoop)
    description = f"prox step of {terms}, solved by warm-started dual steps{' in one compiled pass each' * fused}"
    cost, checked = block.step_cost + 5 * loop.cost, (_GAP, _STOP) if fused else (_GAP, _NORMS, _STOP)
    if not options.accelerate:
        checked = ("each step passes the paper's test of sufficient decrease", *checked)
        return Choice(_KIND, InexactForwardBackward(block, settings, loop), description, cost, True, reasons, checked)
    checked = ("a step with a scaled-down metric or with inertia gives sufficient decrease, or is not taken", *checked)
    description += "; inertia; primal-dual iterations take over if the prox proves as hard as the problem"
    return Choice(_KIND, Relay(InertialInexact(block, settings, loop)), description, cost, True, reasons, checked)


def _admit(block: Block) -> None:
    model = block.point.model
    for piece in block.pieces:
        function = model.separable.get(piece.variable)
        if function is not None and not (function.convex and function.convex.value):
            unknown = " If it is convex, set convex = True on its class." if function.convex is None else ""
            raise ModelError(
                f"{' + '.join(model.separable_labels[piece.variable])} is not known to be convex, and it shares "
                f"{model.names[piece.variable]} with {block.composite[0].label}, so their joint prox cannot be solved "
                "in the dual. Make one of the two smooth, with mm.geman_mcclure for a count or mm.hyperbolic for a "
                f"norm.{unknown}"
            )
    products = [term for term in block.composite if any(term.form.products())]
    constraints = [term for term in block.composite if term.function.constrains]
    if products and constraints:
        raise ModelError(
            f"{constraints[0].label} is a constraint behind an operator, and steps that linearise the product in "
            f"{products[0].label} cannot keep to it. Penalise its violation with mm.distance_to_box or mm.huber."
        )


def _obstacle_to_nesting(block: Block) -> str | None:
    for term in block.composite:
        if term.function.constrains:
            return f"only an exact prox would satisfy {term.label}"
    felt = {variable for state in block.terms for variable in state.term.form.variables}
    for piece in block.pieces:
        if piece.variable not in felt:
            return f"no smooth term gives {block.point.model.names[piece.variable]} a metric"
    return None


def _settings(block: Block, options: Options) -> ProxSettings:
    # Over-relaxation leaves the inexact step's test almost no room for error, so it is off unless asked for.
    name, settings = prox_settings(block, dataclasses.replace(options, relaxation=options.relaxation or 1.0))
    if name != "variable":
        return settings
    blend, steps = (0.02, 3) if options.accelerate else (1.0, 30)
    return dataclasses.replace(settings, metric=functools.partial(_majorant, blend=blend, steps=steps))


def _majorant(block: Block, blend: float, steps: int) -> Weights:
    """Entries that the smooth terms hardly feel get more curvature: a tiny one would starve their dual steps."""
    total: Weights = 0.0
    for state, linear in zip(block.terms, block.maps, strict=True):
        total = total + diagonal.term_majorant(linear, state.function.curvature(state.argument, blend), steps).value
    if not math.isfinite(block.team.max(float(np.max(total)))):
        raise block.blame()
    total = block.pooled(total)
    floor = FAINT * mean_of(total, block)
    # The columns of a stored matrix, like separate variables, may truly differ in scale.
    stored = block.team.any(len(block.pieces) > 1 or any(linear.explicit() is not None for linear in block.maps))
    if not stored or block.team.total(float(np.mean(total < floor))) < 0.25:
        total = np.maximum(total, floor) if np.ndim(total) else max(float(total), floor)
    return lifted(total, block)


def _dual_loop(block: Block) -> DualLoop:
    term = block.composite[0]
    linear: Any = block.jacobian(term.form)
    shape, axis = term.layout.shape, term.layout.axis
    if (
        block.compiled
        and len(block.composite) == 1
        and getattr(linear, "forward_differences", False)
        and term.function.sums_norms
        and term.form.offset is None
        and term.layout.weights is None
        and (block.prox is None or block.prox.is_box)
    ):
        if axis is None and term.function.entrywise:
            return VariationLoop(block, linear.shape, linear.sampling, isotropic=False)
        if axis is not None and (math.prod(shape[:axis]), shape[axis]) == (1, len(linear.shape)):
            return VariationLoop(block, linear.shape, linear.sampling, isotropic=True)
    return GeneralLoop(block)
