"""From a model to blocks, an update for each and a schedule."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmops.errors import ModelError
from mmops.majorants.block import Block
from mmops.majorants.point import Point
from mmops.modelling.model import SmoothTerm
from mmops.planning.ambiguity import Ambiguity, ambiguities, is_felt
from mmops.planning.choice import Choice
from mmops.planning.coordinate_blocks import coordinate_choice, gram_exact_choice
from mmops.planning.inexact_blocks import inexact_choice
from mmops.planning.options import Options, is_count
from mmops.planning.partition import Partition, check_blocks, partition, split
from mmops.planning.prox_blocks import prox_choice
from mmops.planning.smooth_blocks import exact_choice, nested_choice, subspace_choice
from mmops.schemes.joint import Extrapolation, Rebalancing
from mmops.schemes.sweep import Schedule, Sweep

MOST_REPEATS = 10

_UPDATE_OF_SCHEME = {"3mg": "subspace", "b2ms": "subspace", "vmfb": "prox", "direct": "exact"}


@dataclass(frozen=True)
class Design:
    """The planner's decisions, bound to one run."""

    scheme: str
    choices: list[Choice]
    sweep: Sweep
    ambiguities: list[Ambiguity]


def design(point: Point, options: Options, seed: int) -> Design:
    model = point.model
    pieces = _pieces(point, options)
    blocks = [Block(point, group) for group in pieces]
    overlapping = _overlaps(pieces)
    wanted = options.per_block("updates", len(blocks))
    holders = Counter(variable for block in blocks for variable in block.variables)
    choices = [
        _choose(block, options, kind, overlapping, any(holders[variable] > 1 for variable in block.variables))
        for block, kind in zip(blocks, wanted, strict=True)
    ]
    if options.scheme in (None, "nam") and any(choice.kind == "exact" for choice in choices):
        choices = [c if kind else _nest(c, options) for c, kind in zip(choices, wanted, strict=True)]

    found = ambiguities(model)
    extrapolation, rebalancings = None, []
    if options.accelerate and _coupled(blocks):
        extrapolation = Extrapolation(point)
        for ambiguity in found:
            if is_felt(model, ambiguity):
                smooth = [term for term in ambiguity.penalised if isinstance(term, SmoothTerm)]
                rebalancings.append(Rebalancing(point, ambiguity.first, ambiguity.second, smooth))
    updates = [choice.update for choice in choices]
    sweep = Sweep(point, updates, _schedule(choices, options), seed, extrapolation, rebalancings)
    return Design(options.scheme or _scheme_name(choices), choices, sweep, found)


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


def _coupled(blocks: Sequence[Block]) -> bool:
    sharing = Counter(state.term for block in blocks for state in block.terms)
    return any(count > 1 for count in sharing.values())


def _choose(block: Block, options: Options, kind: str | None, overlapping: bool, shared: bool) -> Choice:
    """The first row of the table of updates that fits the block, or the one that the user asked for."""
    model = block.point.model
    asked = f"updates=[…{kind!r}…]" if kind else f"scheme={options.scheme!r}"
    kind = kind or _UPDATE_OF_SCHEME.get(options.scheme or "")
    nonsmooth = [label for piece in block.pieces for label in model.separable_labels.get(piece.variable, [])]
    nonsmooth += [term.label for term in block.composite]
    if nonsmooth and kind in ("exact", "subspace", "nested"):
        raise ModelError(
            f"{asked} needs smooth terms, and {nonsmooth[0]} is not. Leave the choice to the planner, or use a "
            "smooth stand-in such as mm.hyperbolic for a norm or mm.distance_to_box for a bound."
        )
    rejected = [f"subspace step: {nonsmooth[0]} is not smooth"] if nonsmooth else []
    if block.composite:
        if kind == "coordinate":
            raise ModelError(f"{asked} does not apply: {block.composite[0].label} couples the entries.")
        return inexact_choice(block, options, rejected)
    if kind == "coordinate":
        return _required(coordinate_choice(block, options, rejected, forced=True), asked)
    if kind is None and options.accelerate and not (options.metric or options.relaxation or options.block_size):
        if nonsmooth and isinstance(coordinate := coordinate_choice(block, options, rejected), Choice):
            return coordinate
        rejected += [f"coordinate sweeps: {coordinate}"] if nonsmooth else []
    if nonsmooth or kind == "prox" or options.scheme == "bc-vmfb" or (kind is None and options.metric):
        return prox_choice(block, options, rejected, shared)
    if kind == "nested":
        return _required(nested_choice(block, options, rejected), asked)
    if kind == "exact":
        return _required(_exact(block, at_any_cost=True), asked)
    tuned = (options.subspace, options.memory, options.preconditioner, options.inner_steps)
    if kind is None and not any(tuned):
        nests = options.inner_method is not None or options.inner_iterations is not None
        exact = exact_choice(block, small_only=True) if nests else _exact(block)
        if isinstance(exact, Choice):
            return exact
        rejected.append(f"exact solve: {exact}")
        if nests:
            return _required(nested_choice(block, options, rejected), "A nested inner method")
        if options.scheme == "nam" and not options.accelerate:
            nested = nested_choice(block, options, rejected)
            return nested if isinstance(nested, Choice) else prox_choice(block, options, [f"nested steps: {nested}"])
    return subspace_choice(block, options, overlapping, rejected)


def _exact(block: Block, at_any_cost: bool = False) -> Choice | str:
    by_gram = gram_exact_choice(block)
    return by_gram if isinstance(by_gram, Choice) else exact_choice(block, at_any_cost=at_any_cost)


def _required(choice: Choice | str, asked: str) -> Choice:
    if isinstance(choice, str):
        raise ModelError(f"{asked} does not apply: {choice}. Leave the choice to the planner.")
    return choice


def _nest(choice: Choice, options: Options) -> Choice:
    """Beside an exact block, a strongly convex one is worth solving further on each visit."""
    block = choice.update.block
    if choice.kind != "subspace" or not choice.repeatable or not block.partners or options.subspace:
        return choice
    nested = nested_choice(block, options, [reason for reason in choice.rejected if reason.startswith("exact")])
    if isinstance(nested, Choice):
        return nested
    return dataclasses.replace(choice, rejected=(*choice.rejected, f"nested steps: {nested}"))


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
        costs = [choice.update.block.team.max(choice.cost) for choice in choices]
        for number, choice in enumerate(choices):
            if choice.repeatable and choice.update.block.partners:
                # Stay about as long as it costs to visit the others and to renew this block's operators.
                repeats[number] = int(np.clip(round(sum(costs) / costs[number] + 0.5), 1, MOST_REPEATS))
    return Schedule(tuple(map(int, order)), tuple(map(int, repeats)), options.order == "reshuffled")


def _scheme_name(choices: Sequence[Choice]) -> str:
    kinds = {choice.kind for choice in choices}
    if len(choices) <= 1:
        names = {"subspace": "3mg", "nested": "nam", "prox": "vmfb", "inexact prox": "vmfb", "coordinate": "bc-vmfb"}
        return names.get(choices[0].kind, "direct") if choices else "direct"
    if kinds & {"exact", "nested"}:
        return "nam"
    return "b2ms" if kinds == {"subspace"} else "bc-vmfb"
