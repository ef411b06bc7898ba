"""Choose the update of a block with nonsmooth terms that have no exact prox."""

import dataclasses
import math

from mmops.errors import ModelError
from mmops.majorants.block import Block
from mmops.planning.choice import Choice
from mmops.planning.options import Options
from mmops.planning.prox_blocks import prox_settings
from mmops.schemes.dual_loops import DualLoop, GeneralLoop, VariationLoop
from mmops.schemes.inexact import InertialInexact, InexactForwardBackward
from mmops.schemes.primal_dual import PrimalDual


def inexact_choice(block: Block, options: Options, rejected: list[str]) -> Choice:
    if any(any(t.form.products()) for t in block.composite):
        raise ModelError(f"{block.composite[0].label} has no exact prox; use mm.huber.")
    settings = prox_settings(block, dataclasses.replace(options, relaxation=options.relaxation or 1.0))[1]
    if _needs_saddle(block):
        saddle = PrimalDual(block, settings)
        return Choice("inexact prox", saddle, "restarted primal-dual iterations", 16 * saddle.cost)
    loop = _dual_loop(block)
    update = (InertialInexact if options.accelerate else InexactForwardBackward)(block, settings, loop)
    return Choice("inexact prox", update, "prox step solved in the dual", block.step_cost + 5 * loop.cost, True)


def _needs_saddle(block: Block) -> bool:
    felt = {variable for state in block.terms for variable in state.term.form.variables}
    return not block.variables <= felt or any(term.function.constrains for term in block.composite)


def _dual_loop(block: Block) -> DualLoop:
    term = block.composite[0]
    linear, layout = block.jacobian(term.form), term.layout
    fits = (
        block.compiled
        and len(block.composite) == 1
        and getattr(linear, "forward_differences", False)
        and getattr(term.penalty, "_sums_norms", False)
        and term.form.offset is None
        and layout.weights is None
        and (block.prox is None or getattr(block.prox, "is_box", False))
    )
    if fits:
        shape, sampling = linear.shape, linear.sampling  # type: ignore[attr-defined]
        if layout.axis is None and getattr(term.penalty, "separable", False):
            return VariationLoop(block, shape, sampling, isotropic=False)
        if layout.axis is not None and (math.prod(layout.shape[: layout.axis]), layout.shape[layout.axis]) == (
            1,
            len(shape),
        ):
            return VariationLoop(block, shape, sampling, isotropic=True)
    return GeneralLoop(block)
