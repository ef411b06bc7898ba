"""The forward-backward step of a block with an exact prox, and its metric."""

import functools
from collections.abc import Callable

from mmops.arrays import Weights
from mmops.errors import ModelError, Obstacle
from mmops.majorants import diagonal
from mmops.majorants.block import Piece
from mmops.majorants.local import LocalModel
from mmops.planning.choice import Choice, Request
from mmops.planning.options import Options
from mmops.schemes.prox.fista import Fista
from mmops.schemes.prox.projected_lbfgs import ProjectedLbfgs
from mmops.schemes.prox.vmfb import ForwardBackward, Metric, ProxMinimum
from mmops.tuning import INNER_MEMORY, METRIC_MAJORANT_WEIGHT, ROUGH_MAJORANT_WEIGHT

_METRICS = {
    "variable": "a diagonal majorant",
    "palm": "the block's Lipschitz constant (PALM)",
    "bc-fb": "one Lipschitz constant for all blocks (BC-FB)",
}


def forward_backward(request: Request) -> Choice:
    local, options = request.local, request.options
    if local.composite:
        raise Obstacle(f"{local.composite[0].label} has no exact prox in the unknowns")
    of = f" of {local.prox.describe()}" if local.prox else ""
    if not local.terms:
        return Choice("prox", ProxMinimum(local), f"minimiser{of}", local.step_cost)
    relaxation = relaxation_of(local, options, 1.9 if local.convex_prox and not options.published_nam else 0.99)
    plain = ForwardBackward(local, metric_of(local, options), relaxation)
    cost = local.step_cost + local.comm.max(local.prox.cost if local.prox else 0.0)
    steps = f"prox step{of}; the metric is {_METRICS[options.metric_name]}"
    if not options.accelerate:
        method = "VMFB" if request.only else "BC-VMFB"
        return Choice(method, plain, f"{method}: {steps}, relaxed by γ = {relaxation:g}", cost, True)
    checked = ("an accelerated step gives sufficient decrease, or a plain step is taken",)
    own = local.variables | local.point.model.held
    alone = all(state.term.form.variables <= own for state in local.terms) and not request.split
    if not (alone and local.comm.all(local.prox is None or local.prox.face(local.x) is not None)):
        return Choice("FISTA", Fista(plain), f"FISTA: {steps}, scaled adaptively", cost, True, checked)
    # Each pair costs four passes over the block, which a costly operator hides.
    memory = int(min(max(cost / (2 * local.comm.max(local.size)), 3), 10))
    if (model := local.point.model).held or model.folded:
        memory = INNER_MEMORY if model.held and local.opaque else memory
        if options.metric_name == "variable":
            plain.metric_at, steps = ScaledDiagonal(), f"prox step{of}; the metric is the curvature's diagonal, scaled"
    description = f"projected L-BFGS with memory {memory}, after some FISTA steps: {steps}"
    return Choice("projected L-BFGS", ProjectedLbfgs(plain, memory), description, cost, True, checked)


class ScaledDiagonal:
    """The diagonal of the curvature, times the factor by which the first step's curvature exceeded it.

    A bound on a dense operator's curvature is so far above its diagonal that it would hide how the priors' varies.
    """

    def __init__(self) -> None:
        self.factor = 0.0

    def __call__(self, local: LocalModel) -> Weights:
        metric = diagonal.hessian_diagonal(local, ROUGH_MAJORANT_WEIGHT)
        if not self.factor:
            direction = local.new_direction()
            direction.vector[...] = local.gradient() / metric
            length = local.dot(direction.vector, local.gradient())
            self.factor = max(
                local.curvature_along(local.forward(direction), ROUGH_MAJORANT_WEIGHT) / length if length else 0.0, 1.0
            )
        return self.factor * metric


def relaxation_of(local: LocalModel, options: Options, default: float) -> float:
    relaxation = options.relaxation or default
    if relaxation >= 1 and not local.convex_prox:
        raise ModelError(f"relaxation={relaxation:g} needs convex nonsmooth terms; otherwise it must be below 1.")
    return relaxation


def metric_of(local: LocalModel, options: Options, majorant: Callable[..., Weights] = diagonal.majorant) -> Metric:
    """``majorant`` takes the arguments of `diagonal.majorant`."""
    if options.metric_name != "variable":
        return diagonal.lipschitz if options.metric_name == "palm" else _overall_lipschitz(local)
    weight, steps = (METRIC_MAJORANT_WEIGHT, 3) if options.accelerate else (1.0, 30)
    return functools.partial(majorant, majorant_weight=weight, steps=steps)


def _overall_lipschitz(local: LocalModel) -> Metric:
    """One constant for the whole gradient. With products of unknowns, the largest over the variables here."""
    point = local.point
    active = [Piece(variable) for variable in point.model.variables if point.model.terms_of[variable]]
    if "whole problem" not in point.shared:
        groups = [[piece] for piece in active] if point.model.cofactors else [active]
        point.shared["whole problem"] = [LocalModel(point, group) for group in groups]

    def constant(_: LocalModel) -> Weights:
        wholes: list[LocalModel] = point.shared["whole problem"]
        if point.model.cofactors or "lipschitz" not in point.shared:
            for whole in wholes:
                whole.sync()
            point.shared["lipschitz"] = max(map(diagonal.lipschitz, wholes))
        return float(point.shared["lipschitz"])

    return constant
