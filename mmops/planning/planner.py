"""From a model to blocks, a step for each and a schedule."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmops.errors import ModelError, Obstacle
from mmops.majorants.dense import real_size
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Point
from mmops.modelling.model import SmoothTerm
from mmops.planning.ambiguity import Ambiguity, ambiguities, is_felt
from mmops.planning.choice import Choice, Request
from mmops.planning.options import Options, is_count
from mmops.planning.partition import Partition, check_blocks, partition, split
from mmops.planning.smooth_blocks import nested
from mmops.planning.table import choose
from mmops.schemes.joint import Extrapolation, Rebalancing
from mmops.schemes.projection import VariableProjection
from mmops.schemes.sweep import Schedule, Sweep
from mmops.tuning import LARGEST_PROJECTED, MOST_REPEATS

_UPDATE_OF_SCHEME = {"3mg": "subspace", "b2ms": "subspace", "vmfb": "prox", "direct": "exact"}


@dataclass(frozen=True)
class Design:
    """The planner's decisions, bound to one run."""

    scheme: str
    choices: list[Choice]
    sweep: Sweep
    ambiguities: list[Ambiguity]
    overlapping: bool


def design(point: Point, options: Options, seed: int) -> Design:
    model = point.model
    pieces = _pieces(point, options)
    blocks = [LocalModel(point, group) for group in pieces]
    wanted, overlapping, choices = options.per_block("updates", len(blocks)), _overlaps(pieces), []
    holders = Counter(variable for local in blocks for variable in local.variables)
    for local, kind in zip(blocks, wanted, strict=True):
        asked = f"updates=[…{kind!r}…]" if kind else f"scheme={options.scheme!r}"
        kind, shared = kind or _UPDATE_OF_SCHEME.get(options.scheme or ""), any(holders[v] > 1 for v in local.variables)
        own = options.for_block(smooth=local.prox is None and not local.composite)
        choices.append(choose(Request(local, own, kind, len(blocks) == 1, overlapping, shared), asked))
    if options.scheme in (None, "nam") and any(choice.kind == "exact" for choice in choices):
        choices = [c if kind else _nest(c, options) for c, kind in zip(choices, wanted, strict=True)]

    found = ambiguities(model)
    extrapolation, rebalancings = None, []
    if options.accelerate and _coupled(blocks) and (extrapolation := _projection(choices, options)) is None:
        extrapolation = Extrapolation(point)
        for ambiguity in found:
            if is_felt(model, ambiguity):
                smooth = [term for term in ambiguity.penalised if isinstance(term, SmoothTerm)]
                rebalancings.append(Rebalancing(point, ambiguity.first, ambiguity.second, smooth))
    steps = [choice.step for choice in choices]
    sweep = Sweep(point, steps, _schedule(choices, options), seed, extrapolation, rebalancings)
    return Design(options.scheme or _scheme_name(choices), choices, sweep, found, overlapping)


def _pieces(point: Point, options: Options) -> Partition:
    groups = partition(point.model, options)
    by_cost = options.scheme in ("b2ms", "bc-vmfb") and len(groups) == 1 and options.updates is None
    if options.blocks is None and (options.block_size is not None or by_cost):
        if options.scheme in ("3mg", "vmfb", "direct"):
            raise ModelError(f"scheme={options.scheme!r} works on one block, so it takes no block_size.")
        groups = [part for group in groups for part in split(point.model, group, options.block_size)]
        check_blocks(point.model, groups, options)
    return groups


def _overlaps(groups: Partition) -> bool:
    held: Counter[object] = Counter()
    for group in groups:
        for piece in group:
            held[piece.variable] += piece.size
    return any(held[piece.variable] > piece.variable.size for group in groups for piece in group)


def _coupled(blocks: Sequence[LocalModel]) -> bool:
    sharing = Counter(state.term for local in blocks for state in local.terms)
    return any(count > 1 for count in sharing.values())


def _projection(choices: Sequence[Choice], options: Options) -> Extrapolation | None:
    """For a product of a factor that is solved exactly and a small smooth one."""
    ordered = any(value is not None for value in (options.blocks, options.updates, options.order, options.repeats))
    if len(choices) != 2 or ordered or options.scheme or not options.may_factor:
        return None
    small, large = sorted((choice.step for choice in choices), key=lambda step: step.local.size)
    local = small.local
    smooth = not any(step.local.prox or step.local.composite or step.local.nonlinear for step in (small, large))
    if not (large.exact and smooth and local.cofactors) or local.comm.size > 1 or real_size(local) > LARGEST_PROJECTED:
        return None
    return VariableProjection(large, local)


def _nest(choice: Choice, options: Options) -> Choice:
    """Beside an exact block, a strongly convex one is worth solving further on each visit."""
    local = choice.step.local
    if choice.kind != "subspace" or not choice.repeatable or not local.cofactors or options.subspace:
        return choice
    request = Request(local, options, "nested", rejected=[line for line in choice.rejected if line.startswith("exact")])
    try:
        return dataclasses.replace(nested(request), kind="nested", rejected=tuple(request.rejected))
    except Obstacle as obstacle:
        return dataclasses.replace(choice, rejected=(*choice.rejected, f"nested steps: {obstacle}"))


def _schedule(choices: Sequence[Choice], options: Options) -> Schedule:
    count = len(choices)
    order = tuple(range(count))
    if isinstance(options.order, tuple):
        order = options.order
        if not all(is_count(number, 0) for number in order) or set(order) != set(range(count)):
            raise ModelError(f"order must name every block from 0 to {count - 1} at least once, and no other.")
    repeats = [1] * count
    if options.repeats is not None:
        repeats = list(options.per_block("repeats", count))
    elif options.accelerate and options.order is None:
        costs = [choice.step.local.comm.max(choice.cost) for choice in choices]
        for number, choice in enumerate(choices):
            if choice.repeatable and choice.step.local.cofactors:
                # Stay about as long as it costs to visit the others and to renew this block's operators.
                repeats[number] = int(np.clip(round(sum(costs) / costs[number] + 0.5), 1, MOST_REPEATS))
    return Schedule(tuple(map(int, order)), tuple(map(int, repeats)), options.order == "reshuffled")


def _scheme_name(choices: Sequence[Choice]) -> str:
    kinds = {choice.kind for choice in choices}
    if linearised := kinds & {"gauss-newton", "quasi-newton"}:
        return min(linearised)
    if len(choices) <= 1:
        names = {"subspace": "3mg", "nested": "nam", "prox": "vmfb", "inexact prox": "vmfb", "coordinate": "bc-vmfb"}
        names["newton"] = "direct" if choices and choices[0].step.exact else "vmfb"
        return names.get(choices[0].kind, "direct") if choices else "direct"
    if kinds & {"exact", "nested"}:
        return "nam"
    return "b2ms" if kinds == {"subspace"} else "bc-vmfb"
