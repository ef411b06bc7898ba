"""Choose the forward-backward update of a block, and its metric."""

import functools
from collections.abc import Callable

from mmops.arrays import Weights
from mmops.errors import ModelError
from mmops.majorants import diagonal
from mmops.majorants.block import Block, Piece
from mmops.planning.choice import Choice
from mmops.planning.options import Options
from mmops.schemes.prox.forward_backward import ForwardBackward, ProxOnly, ProxSettings
from mmops.schemes.prox.free_entries import FreeEntrySteps
from mmops.schemes.prox.inertial import InertialForwardBackward

_METRICS = {
    "variable": "a diagonal majorant",
    "palm": "the block's Lipschitz constant (PALM)",
    "bc-fb": "one Lipschitz constant for all blocks (BC-FB)",
}


def prox_choice(block: Block, options: Options, rejected: list[str], split: bool = False) -> Choice:
    """``split`` says that other blocks hold entries of the same variables."""
    of = f" of {block.prox.describe()}" if block.prox else ""
    if not block.terms:
        return Choice("prox", ProxOnly(block), f"minimiser{of}", block.step_cost)
    name, settings = prox_settings(block, options)
    cost = block.step_cost + block.team.max(block.prox.cost if block.prox else 0.0)
    description = f"prox step{of}; the metric is {_METRICS[name]}"
    if not options.accelerate:
        description += f", relaxed by γ = {settings.relaxation:g}"
        return Choice("prox", ForwardBackward(block, settings), description, cost, True, tuple(rejected))
    checked = ("an accelerated step gives sufficient decrease, or a plain step is taken",)
    description += ", scaled adaptively; inertia"
    alone = all(state.term.form.variables <= block.variables for state in block.terms) and not split
    if alone and block.team.all(block.prox is None or block.prox.face(block.x) is not None):
        # Each pair costs four passes over the block, which a costly operator hides.
        memory = int(min(max(cost / (2 * block.team.max(block.size)), 3), 10))
        update: ForwardBackward = FreeEntrySteps(block, settings, memory)
        description += "; subspace steps on the free entries once they settle"
    else:
        update = InertialForwardBackward(block, settings)
    return Choice("prox", update, description, cost, True, tuple(rejected), checked)


def prox_settings(block: Block, options: Options) -> tuple[str, ProxSettings]:
    """The metric's name, and the settings that go with it."""
    paper_nam = options.scheme == "nam" and not options.accelerate
    name = options.metric or ("palm" if paper_nam else "variable")
    convex = block.prox is None or bool(block.prox.convex and block.prox.convex.value)
    relaxation = options.relaxation or (1.9 if convex and not paper_nam else 0.99)
    if relaxation >= 1 and not convex:
        raise ModelError(f"relaxation={relaxation:g} needs convex nonsmooth terms; otherwise it must be below 1.")
    metric: Callable[[Block], Weights]
    if name == "variable":
        bold = options.accelerate
        metric = functools.partial(diagonal.majorant, blend=0.02 if bold else 1.0, steps=3 if bold else 30)
    else:
        metric = diagonal.lipschitz if name == "palm" else _overall_lipschitz(block)
    return name, ProxSettings(metric, relaxation)


def _overall_lipschitz(block: Block) -> Callable[[Block], Weights]:
    """One constant for the whole gradient. With products of unknowns, the largest over the variables here."""
    point = block.point
    active = [Piece(variable) for variable in point.model.variables if point.model.terms_of[variable]]
    if "whole problem" not in point.shared:
        groups = [[piece] for piece in active] if point.model.rivals else [active]
        point.shared["whole problem"] = [Block(point, group) for group in groups]

    def constant(_: Block) -> Weights:
        wholes: list[Block] = point.shared["whole problem"]
        if point.model.rivals or "lipschitz" not in point.shared:
            for whole in wholes:
                whole.sync()
            point.shared["lipschitz"] = max(map(diagonal.lipschitz, wholes))
        return float(point.shared["lipschitz"])

    return constant
