"""Which unknowns move together."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array
from mmops.errors import ModelError
from mmops.majorants.block import Piece
from mmops.modelling.expressions import Expression
from mmops.modelling.lowering import Lowering
from mmops.modelling.model import Model
from mmops.modelling.symbols import Variable, variables_in
from mmops.operators import build
from mmops.planning.held import restricted
from mmops.planning.options import Options
from mmops.tuning import CALL_NS

# Independent parts get blocks of their own until the calls would cost more than the arithmetic.
MOST_INDEPENDENT_BLOCKS = 8

Partition = list[list[Piece]]


def partition(model: Model, options: Options) -> Partition:
    active = [v for v in model.variables if model.terms_of[v] or v in model.separable]
    if options.blocks is not None:
        blocks = _given(model, options.blocks)
    elif options.scheme in ("3mg", "vmfb", "direct"):
        blocks = [[Piece(variable) for variable in active]] if active else []
    else:
        one_each = options.scheme is not None or options.block_size is not None
        groups = _tied(model, active) if one_each else _joined(model, active)
        blocks = [[Piece(variable) for variable in group] for group in groups]
    if options.block_size is not None and not model.scattered.isdisjoint(active):
        raise ModelError("A variable that is split over ranks cannot be cut into blocks as well.")
    check_blocks(model, blocks, options)
    if options.blocks is not None:
        return blocks
    return [[_without_fixed(model, piece) for piece in block] for block in blocks]


def split(model: Model, block: list[Piece], size: int | None) -> Partition:
    """Cut a block of one variable into runs of ``size`` entries, or of the size that its columns' cost suggests."""
    piece = block[0]
    variable = piece.variable
    if len(block) > 1 or (size is None and variable in model.cofactors):
        return [block]
    index = np.arange(variable.size) if piece.index is None else piece.index
    if size is None:
        function = model.separable.get(variable)
        if (function is not None and not function.entrywise) or not _divisible(model, variable):
            return [block]
        # A block step pays for its columns, and for a pass over every term's rows. Keep the second the smaller.
        columns = sum(linear.cost for term in model.terms_of[variable] for linear, _ in term.form.parts)
        rows = sum(4 * term.function.cost + 30 * CALL_NS for term in model.terms_of[variable])
        size = math.ceil(index.size / max(columns // rows, 1))
    if size >= index.size:
        return [block]
    return [[Piece(variable, index[start : start + size])] for start in range(0, index.size, size)]


def _divisible(model: Model, variable: Variable) -> bool:
    """Whether a step on some of the variable's entries costs in proportion to their number."""
    terms = model.terms_of[variable]
    if model.comm.size > 1 or any(term in model.composite for term in terms):
        return False
    parts = [(m, s) for term in terms for m, s in term.form.parts if s == variable or not isinstance(s, Variable)]
    return all(source == variable and build.slices_cheaply(linear) for linear, source in parts)


def _components(variables: Sequence[Variable], links: Iterable[Iterable[Variable]]) -> list[list[Variable]]:
    leader = {variable: variable for variable in variables}

    def find(variable: Variable) -> Variable:
        while leader[variable] is not variable:
            leader[variable] = leader[leader[variable]]
            variable = leader[variable]
        return variable

    for link in links:
        first, *rest = (find(leader[variable]) for variable in link)
        for other in rest:
            leader[other] = first
    groups: dict[Variable, list[Variable]] = {}
    for variable in variables:
        groups.setdefault(find(variable), []).append(variable)
    return list(groups.values())


def _tied(model: Model, variables: Sequence[Variable]) -> list[list[Variable]]:
    """Variables under one nonsmooth term must move together, or alternation can stop at a kink that is no minimum."""
    return _components(variables, (term.form.variables for term in model.composite))


def _joined(model: Model, variables: Sequence[Variable]) -> list[list[Variable]]:
    if not model.cofactors or model.nonlinear:
        groups = _components(variables, (term.form.variables for term in model.terms))
        if model.nonlinear:
            # Gauss-Newton steps move all that a nonlinear term is tied to. Other parts keep their own steps.
            rest = [v for group in groups if model.nonlinear.isdisjoint(group) for v in group]
            groups = [group for group in groups if not model.nonlinear.isdisjoint(group)]
            groups = groups if len(groups) <= MOST_INDEPENDENT_BLOCKS else [[v for group in groups for v in group]]
            return groups + _joined(restricted(model, set(rest), {}, {}), rest) if rest else groups
        return groups if len(groups) <= MOST_INDEPENDENT_BLOCKS else [list(variables)]
    # Factors keep their own blocks, where their structure can be used. The other variables join each other.
    plain = [
        [v for v in term.form.variables if v not in model.cofactors and v not in model.separable]
        for term in model.smooth
    ]
    return _components(variables, [*filter(None, plain), *(term.form.variables for term in model.composite)])


def _without_fixed(model: Model, piece: Piece) -> Piece:
    """Leave out the entries that the bounds fix, where that makes the operators cheaper."""
    function = model.separable.get(piece.variable)
    if function is None or (np.ndim(function.lower) == 0 and np.ndim(function.upper) == 0):
        return piece
    free = np.flatnonzero(np.broadcast_to(function.lower < function.upper, piece.size))
    worthwhile = 0 < free.size < 0.9 * piece.size and _divisible(model, piece.variable)
    return Piece(piece.variable, free) if worthwhile and function.restrict(free) is not None else piece


def _given(model: Model, blocks: Sequence[Any]) -> Partition:
    result, covered = [], {variable: np.zeros(variable.size, bool) for variable in model.variables}
    for block in blocks:
        chosen: dict[Variable, Array] = {}
        for part in block if isinstance(block, list | tuple) else [block]:
            variable, index = _entries(model, part)
            chosen[variable] = np.union1d(chosen.get(variable, index), index)
            covered[variable][index] = True
        if not chosen:
            raise ModelError("A block must hold at least one variable.")
        result.append([Piece(v, None if index.size == v.size else index) for v, index in chosen.items()])
    for variable, seen in covered.items():
        if not seen.all():
            raise ModelError(f"blocks leave out {int((~seen).sum())} entries of {model.names[variable]}.")
    return result


def _entries(model: Model, part: Any) -> tuple[Variable, Array]:
    if isinstance(part, Variable) and part in model.names:
        own = next(variable for variable in model.names if variable == part)
        return own, np.arange(own.size)
    if isinstance(part, Expression) and not model.scattered.isdisjoint(variables_in([part])):
        raise ModelError("A variable that is split over ranks cannot be cut into blocks as well.")
    if isinstance(part, Expression) and len(found := variables_in([part])) == 1 and found[0] in model.names:
        form = Lowering(model.precision, False, {}).form(part)
        if (chosen := form.parts[0][0].selection()) is not None:
            return found[0], np.arange(found[0].size) if chosen.index is None else chosen.index
    raise ModelError(
        f"A block is a variable of this problem, a slice such as x[:10], or a list of those; not {part!r}."
    )


def check_blocks(model: Model, blocks: Partition, options: Options) -> None:
    if options.scheme in ("3mg", "vmfb", "direct") and len(blocks) > 1:
        raise ModelError(f"scheme={options.scheme!r} works on one block; use 'b2ms', 'bc-vmfb' or 'nam' for several.")
    # Factors under one nonsmooth term have to move together, by steps on its linearisation.
    linearised = {v for term in model.composite if not term.form.affine for v in term.form.variables}
    linearised |= (
        {
            v
            for group in _components(model.variables, (t.form.variables for t in model.terms))
            if not model.nonlinear.isdisjoint(group)
            for v in group
        }
        if model.nonlinear
        else set()
    )
    for block in blocks:
        held = {piece.variable for piece in block}
        for variable in held if held.isdisjoint(linearised) else ():
            if clash := held & model.cofactors.get(variable, set()):
                raise ModelError(
                    f"{model.names[variable]} and {model.names[clash.pop()]} multiply each other, so they cannot "
                    "share a block. Leave scheme and blocks to the planner."
                )
    for term in model.composite:
        for block in blocks:
            whole = {piece.variable for piece in block if piece.index is None}
            if not term.form.variables <= whole and any(piece.variable in term.form.variables for piece in block):
                raise ModelError(f"{term.label} is nonsmooth, so all that it touches must be in one block.")
