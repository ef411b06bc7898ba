"""Rewrite expressions over pylops-mpi as ordinary ones in this rank's share of the entries."""

import copy
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array, Shape, as_array, current, fit_shape, shape_of
from mmops.distributed.ranks import Ranks
from mmops.distributed.splits import Split, redistribute
from mmops.distributed.stencils import Resplit
from mmops.errors import ModelError
from mmops.foreign import is_distributed
from mmops.modelling import expressions as nodes
from mmops.modelling import rules
from mmops.modelling.arranging import Joined
from mmops.modelling.expressions import Expression
from mmops.modelling.formulas import Formula
from mmops.modelling.graphs import walk
from mmops.modelling.lowering import Lowering
from mmops.modelling.nodes import Names
from mmops.modelling.symbols import Parameter, Variable, variables_in
from mmops.modelling.terms import Term
from mmops.operators.reading.prepared import Prepared


@dataclass(frozen=True)
class Local:
    """This rank's part of an array of the global ``shape``. With no ``split`` every rank holds it all."""

    expression: Expression
    shape: Shape
    split: Split | None = None


@dataclass(frozen=True, eq=False)
class LocalTerm(Term):
    """A term in this rank's entries, with the label of the global term."""

    label: str = ""
    scattered: bool = False

    def text(self, names: Names) -> str:
        return self.label


def local_entries(value: Any) -> Any:
    return value.local_array if is_distributed(value) else value


def is_scattered(value: Any) -> bool:
    return is_distributed(value) and value.partition.name == "SCATTER"


def split_of(comm: Ranks, array: Any) -> Split:
    if array.mask is not None:
        raise ModelError("A DistributedArray with a mask is not supported; split it over the whole communicator.")
    layers = math.prod(array.global_shape[: array.axis])
    return Split.of(comm.gathered(array.local_array.size // layers), layers)


def local_values(comm: Ranks, value: Any, shape: Shape, split: Split, what: str) -> Array:
    """This rank's share of data that is either scattered already or whole."""
    if not is_scattered(value):
        array = as_array(local_entries(value), what)
        if array.size == 1:
            return array.reshape(())
        return split.part(array.reshape(fit_shape(array.shape, shape, what)), shape, comm.rank)
    if math.prod(shape_of(value, what)) != math.prod(shape):
        raise ModelError(
            f"{what} has shape {shape_of(value, what)}, but a split array must have every entry of {shape}."
        )
    flat = redistribute(comm, as_array(value.local_array, what).ravel(), split_of(comm, value), split)
    return flat.reshape(split.local_shape(shape, comm.rank))


class Localiser:
    """Rewrites global expressions as local ones.

    ``apply(localiser, operator, argument)`` localises an operator applied to a `Local`.
    """

    def __init__(self, comm: Ranks, splits: Mapping[Variable, Split], apply: Any) -> None:
        self.comm, self.splits, self._apply = comm, splits, apply
        self._done: dict[int, Local] = {}

    def variable(self, variable: Variable) -> Variable:
        """A copy of the variable with this rank's local shape. The two compare and hash equal."""
        local = copy.copy(variable)
        local.init = None
        if (split := self.splits.get(variable)) is not None:
            local._shape = split.local_shape(variable.shape, self.comm.rank)
        return local

    def local(self, root: Expression) -> Local:
        for node in walk([root], lambda node: id(node) in self._done):
            self._done[id(node)] = self._rewrite(node, [self._done[id(child)] for child in node._children])
        return self._done[id(root)]

    def term(self, term: Term, label: str) -> Term:
        argument = self.local(term.argument)
        fields = {name: current(value) for name, value in term.penalty._fields().items()}
        data = [value for value in (*fields.values(), current(term.weights)) if is_scattered(value)]
        if argument.split is None and data and term.axis is None:
            argument = self.redistributed(argument, split_of(self.comm, data[0]))
        if argument.split is None:
            if data:
                raise ModelError("its data is split over the ranks, but its argument is not.")
            penalty = dataclasses.replace(term.penalty, **{n: local_entries(v) for n, v in fields.items()})  # type: ignore[type-var]
            weights = local_entries(current(term.weights))
            return LocalTerm(penalty, argument.expression, term.axis, weights, term.scale, term.factors, label)
        shape, split = argument.shape, argument.split
        if term.axis is not None:
            shape, split = _without_axis(shape, split, term.axis)

        def share(value: Any, what: str) -> Any:
            is_data = is_distributed(value) or isinstance(value, list) or getattr(value, "ndim", 0) > 0
            return local_values(self.comm, value, shape, split, what) if is_data else value

        penalty = dataclasses.replace(term.penalty, **{n: share(v, n) for n, v in fields.items()})  # type: ignore[type-var]
        weights = share(current(term.weights), "weights")
        scale = term.scale * self.comm.size
        return LocalTerm(penalty, argument.expression, term.axis, weights, scale, term.factors, label, True)

    def redistributed(self, local: Local, split: Split, shape: Shape | None = None) -> Local:
        """The same array, or a constant broadcast to ``shape``, distributed by ``split``."""
        shape, rank = local.shape if shape is None else shape, self.comm.rank
        wanted, expression = split.local_shape(shape, rank), local.expression
        if local.split is None and not expression._varies and expression.size == 1:
            return Local(expression.reshape(()), shape, split)
        if local.split is None and expression._varies:
            expression = nodes.Taken(expression, split.positions(rank), "")
        elif not expression._varies:
            value = _value_of(expression)
            if local.split is None:
                expression = nodes.Constant(local_values(self.comm, value, shape, split, "The data"))
            else:
                expression = nodes.Constant(redistribute(self.comm, value.ravel(), local.split, split))
        elif local.split is not None and local.split != split:
            if local.split.layers > 1 or split.layers > 1:
                raise ModelError("two of its parts are split along different axes.")
            expression = nodes.Applied(Resplit(self.comm, local.split, split), expression, wanted)
        return Local(expression.reshape(wanted), shape, split)

    def reshaped(self, local: Local, shape: Shape) -> Local:
        own = shape if local.split is None else local.split.local_shape(shape, self.comm.rank)
        return Local(local.expression.reshape(own), shape, local.split)

    def aligned(self, parts: list[Local], shape: Shape) -> tuple[list[Expression], Split | None]:
        """Entrywise operands under a common split. That of an unknown is preferred, since constants move only once."""
        split_parts = sorted((part for part in parts if part.split), key=lambda part: not part.expression._varies)
        split = split_parts[0].split if split_parts else None
        if any(math.prod(part.shape) != math.prod(shape) for part in split_parts):
            raise ModelError("an array that is split over the ranks cannot be broadcast.")
        return [(self.redistributed(part, split, shape) if split else part).expression for part in parts], split

    def summed(self, parts: list[Local], signs: list[int], shape: Shape) -> Local:
        expressions, split = self.aligned(parts, shape)
        total = expressions[0]
        for sign, expression in zip(signs[1:], expressions[1:], strict=True):
            total = total + expression if sign > 0 else total - expression
        return Local(total, shape, split)

    def _rewrite(self, node: Expression, children: list[Local]) -> Local:
        if isinstance(node, Variable):
            return Local(self.variable(node), node.shape, self.splits.get(node))
        if isinstance(node, Parameter | nodes.Constant):
            if not is_scattered(node.value):
                return Local(
                    nodes.Constant(local_entries(node.value)) if is_distributed(node.value) else node, node.shape
                )
            split = split_of(self.comm, node.value)
            return self.reshaped(Local(nodes.Constant(local_entries(node.value)), (), split), node.shape)
        if isinstance(node, nodes.Sum):
            return self.summed(children, list(node.signs), node.shape)
        squared = isinstance(node, nodes.Product) and set.intersection(
            *(set(variables_in([c])) for c in node._children)
        )
        if node._varies and (squared or isinstance(node, nodes.Mapped)):
            raise ModelError(f"{node!r} is nonlinear, and nonlinear expressions cannot be solved under MPI.")
        if isinstance(node, nodes.Mapped):
            return self._constant_function(node, children)
        if isinstance(node, nodes.Product):
            return self._product(node, *children)
        if isinstance(node, Joined):
            if any(child.split for child in children):
                raise ModelError(f"{node!r} joins arrays that are split over the ranks; give each a term of its own.")
            return Local(Joined(node.name, node.shape, [c.expression for c in children], node.places), node.shape)
        child = children[0]
        if isinstance(node, nodes.Applied) and isinstance(node.operator, Prepared) and child.split:
            raise ModelError(
                "sum, mean, cumsum, wavelet, and diff beyond the second order cannot take an array that is split over "
                "the ranks. Put each rank's part of the map in a pylops_mpi.MPIBlockDiag."
            )
        if isinstance(node, nodes.Applied) and (is_distributed(node.operator) or child.split):
            result: Local = self._apply(self, node.operator, child)
            return self.reshaped(result, node.shape)
        if isinstance(node, nodes.Entrywise):
            return Local(nodes.Entrywise(node.function, child.expression), node.shape, child.split)
        if isinstance(node, nodes.Reshaped):
            return self.reshaped(child, node.shape)
        if child.split is None:
            same = copy.copy(node)
            same._children = (child.expression,)
            return Local(same, node.shape)
        assert isinstance(node, nodes.Taken)
        return self._taken(node, child, child.split)

    def _constant_function(self, node: nodes.Mapped, children: list[Local]) -> Local:
        if all(child.split is None for child in children):
            return Local(nodes.Mapped(node.mapping, node.shape, [child.expression for child in children]), node.shape)
        if not isinstance(node.mapping, Formula):
            raise ModelError(f"{node!r} cannot take an array that is split over the ranks.")
        expressions, split = self.aligned(children, node.shape)
        return Local(nodes.Mapped.entrywise(node.mapping, *expressions), node.shape, split)

    def _taken(self, node: nodes.Taken, child: Local, split: Split) -> Local:
        layer, column = np.divmod(node.positions, split.cuts[-1])
        owners = np.searchsorted(split.cuts, column, "right") - 1
        counts = np.bincount(owners, minlength=self.comm.size)
        if (np.diff(owners) < 0).any() or not counts.all():
            raise ModelError(f"{node!r} would move entries between the ranks, or leave one with none.")
        (start, stop), own = split.spans[self.comm.rank], owners == self.comm.rank
        taken = nodes.Taken(child.expression, layer[own] * (stop - start) + column[own] - start, node.suffix)
        return self.reshaped(Local(taken, (), Split.of(counts.tolist())), node.shape)

    def _product(self, node: nodes.Product, left: Local, right: Local) -> Local:
        rule = node.rule
        if isinstance(rule, rules.Combination) and any(map(is_distributed, rule.operators)) and left.split is None:
            parts = []
            for number, operator in enumerate(rule.operators):
                image = self.reshaped(self._apply(self, operator, right), node.shape)
                factor = left.expression.ravel()[number].broadcast_to(image.expression.shape)
                parts.append(dataclasses.replace(image, expression=factor * image.expression))
            return self.summed(parts, [1] * len(parts), node.shape)
        if left.split is None and right.split is None:
            return Local(nodes.Product(rule, left.expression, right.expression), node.shape)
        if isinstance(rule, rules.Elementwise):
            (first, second), split = self.aligned([left, right], node.shape)
            return Local(first * second, node.shape, split)
        if isinstance(rule, rules.Convolution) and right.split and not left.split:
            axis = right.split.axis(right.shape)
            if axis is not None and left.shape[axis] == 1:
                local = rules.Convolution(left.shape, right.expression.shape, rule.boundary)
                return Local(nodes.Product(local, left.expression, right.expression), node.shape, right.split)
        if isinstance(rule, rules.MatrixProduct) and left.split and not right.split and len(right.shape) <= 2:
            axis = left.split.axis(left.shape)
            if axis is not None and axis < len(left.shape) - 1:
                cuts = tuple(cut // rule.inner * rule.columns for cut in left.split.cuts)
                return Local(left.expression @ right.expression, node.shape, Split(cuts, left.split.layers))
        raise ModelError(
            f"{node!r} mixes entries that different ranks hold. A convolution needs a shared kernel of length one "
            "along the split axis, and U @ V needs U split by rows and V shared."
        )


def _value_of(constant: Expression) -> Array:
    if isinstance(constant, Parameter | nodes.Constant):
        return as_array(constant.value, "The data")
    return Lowering(float, False, {}).form(constant).evaluate({}).reshape(constant.shape)


def _without_axis(shape: Shape, split: Split, axis: int) -> tuple[Shape, Split]:
    """The shape and split of the groups along an axis."""
    along = split.axis(shape)
    if along is None or along == axis:
        raise ModelError(f"its groups along axis {axis} are split over the ranks; split along another axis.")
    rest = shape[:axis] + shape[axis + 1 :]
    if axis < along:
        return rest, Split(split.cuts, split.layers // shape[axis])
    return rest, Split(tuple(cut // shape[axis] for cut in split.cuts), split.layers)
