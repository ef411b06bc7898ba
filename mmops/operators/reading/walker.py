"""Lower a tree of pylops or SciPy operators to a `LinearMap`, without recursion."""

import cmath
from collections.abc import Generator, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from mmops.arrays import Array, complex_dtype, is_complex
from mmops.errors import ModelError
from mmops.evidence import Evidence
from mmops.operators import build
from mmops.operators.base import LinearMap
from mmops.operators.facts import declared
from mmops.operators.facts.asserted import Asserted
from mmops.operators.primitives.entrywise import ToComplex
from mmops.operators.primitives.kronecker import along
from mmops.operators.reading import internals, leaves
from mmops.operators.reading.internals import Child, Node, Step
from mmops.operators.reading.leaves import DType
from mmops.operators.reading.opaque import Opaque, opaque

# Chains of one kind are flattened. This bounds how often the kind may change on the way to a leaf.
DEPTH_LIMIT = 64

# Asks for a child on an input dtype, is sent its map, and in the end returns its own.
Task: TypeAlias = Generator[tuple[Child, DType], LinearMap, LinearMap]

_ARRANGEMENTS = {
    "sum": build.add,
    "vstack": build.vstack,
    "hstack": build.hstack,
    "block_diagonal": build.block_diagonal,
}


def lower(operator: Any, input_dtype: DTypeLike, compiled: bool) -> LinearMap:
    """The operator as a map on ``input_dtype``, taken on trust. Opaque leaves are probed for their dtype."""
    return Walker(compiled).lower(operator, np.dtype(input_dtype))


def expand(operator: Any, flipped: bool) -> Node | None:
    """`internals.structure`, with the kind "assumed" for a wrapper made by `assume`."""
    if not declared.has_facts(operator):
        return internals.structure(operator, flipped)
    # An approximate adjoint is calibrated as a whole, whatever its parts.
    transparent = declared.is_assumed(operator) and not operator.facts.approximate_adjoint
    return Node("assumed", [Child(operator.Op, flipped)]) if transparent else None


def survey(operator: Any) -> Iterator[tuple[Any, Node | None]]:
    """Each distinct operator in the tree, children first. Refuses a tree that expands past the limit."""
    sizes: dict[int, int] = {}
    pending: list[tuple[Any, Node | None]] = [(operator, None)]
    while pending:
        current, node = pending.pop()
        if node is None:
            if id(current) in sizes:
                continue
            # Until its children are counted, an operator can be met again only through a cycle.
            sizes[id(current)] = internals.NODE_LIMIT
            if len(sizes) > internals.NODE_LIMIT:
                raise internals.too_large()
            if node := expand(current, False):
                pending.append((current, node))
                pending.extend((child.operator, None) for child in reversed(_children(node)))
                continue
        sizes[id(current)] = 1 + sum(sizes[id(child.operator)] for child in (_children(node) if node else ()))
        if sizes[id(current)] > internals.NODE_LIMIT:
            raise internals.too_large()
        yield current, node


def _children(node: Node) -> list[Child]:
    return [item for item in node.items if isinstance(item, Child)]


class Walker:
    """Lowers each distinct operator once. A subclass may examine the leaves as they are made."""

    def __init__(self, compiled: bool) -> None:
        self.compiled = compiled
        # By the operator's identity, whether it is flipped, and the input dtype.
        self.lowered: dict[tuple[int, bool, DType], LinearMap] = {}

    def accepts(self, leaf: Child, fast: LinearMap) -> bool:
        """Whether ``fast`` may stand in for the leaf."""
        return True

    def examine_opaque(self, linear: Opaque, probe: Array, image: Array) -> None:
        """Called with each opaque leaf, and the image of a probe."""

    def examine_facts(self, operator: Any, linear: Asserted) -> None:
        """Called with each map that carries a user's facts."""

    def lower(self, operator: Any, dtype: DType, flipped: bool = False) -> LinearMap:
        for _ in survey(operator):
            pass
        tasks = [self._lower(Child(operator, flipped), dtype)]
        result: Any = None
        while tasks:
            try:
                request = tasks[-1].send(result)
            except StopIteration as finished:
                tasks.pop()
                result = finished.value
            else:
                tasks.append(self._lower(*request))
                result = None
        lowered: LinearMap = result
        return lowered

    def _lower(self, child: Child, dtype: DType) -> Task:
        key = (id(child.operator), child.flipped, dtype)
        if key in self.lowered:
            return self.lowered[key]
        node = expand(*child)
        if node is None:
            linear = self._leaf(child, dtype)
        elif node.kind == "assumed":
            linear = yield node.items[0], dtype
        elif node.kind == "product":
            linear = yield from self._product(node, child.operator.shape[0 if child.flipped else 1], dtype)
        elif node.kind == "kronecker":
            right = yield node.items[1], dtype
            left = yield node.items[0], right.output_dtype
            linear = build.compose(
                along(left, 1, right.rows, self.compiled), along(right, left.columns, 1, self.compiled)
            )
        else:
            parts = []
            for part, factor in _terms(node):
                lowered = yield part, dtype
                parts.append(lowered if factor == 1 else build.scaled(lowered, _finite(factor)))
            linear = _ARRANGEMENTS[node.kind](parts)
        linear = _without_final_cast(linear)
        if declared.has_facts(child.operator):
            linear = Asserted(linear, declared.facts_of(child.operator), child.flipped, Evidence.ASSERTED)
            self.examine_facts(child.operator, linear)
        if linear.depth > DEPTH_LIMIT:
            raise ModelError(
                f"The operator nests sums, products and stacks in one another more than {DEPTH_LIMIT} deep. "
                "Multiply it out, or write the recursion as one operator class."
            )
        self.lowered[key] = linear
        return linear

    def _product(self, node: Node, columns: int, dtype: DType) -> Task:
        factors, pending = [build.identity(columns, dtype)], list(node.items)
        while pending:
            item, last = pending.pop(), factors[-1]
            if isinstance(item, Step):
                factors.append(_step(item, last.rows, last.output_dtype))
            elif (inner := expand(*item)) and inner.kind == "product":
                pending.extend(inner.items)
            else:
                factors.append((yield item, last.output_dtype))
        return build.product(factors[::-1])

    def _leaf(self, child: Child, dtype: DType) -> LinearMap:
        operator, flipped = child
        fast = self._fast_leaf(child, dtype) if leaves.is_readable(operator) else None
        if fast and self.accepts(child, fast):
            return fast
        linear, probe, image = opaque(operator, flipped, dtype)
        self.examine_opaque(linear, probe, image)
        if (evidence := leaves.nonnegativity(operator)) is not None:
            return Asserted(linear, declared.OperatorFacts(nonnegative=True), flipped, evidence)
        return linear

    def _fast_leaf(self, child: Child, dtype: DType) -> LinearMap | None:
        # The adjoint of a complex operator gives complex values even on real input.
        own = complex_dtype(dtype) if child.flipped and not leaves.is_real(child.operator) else dtype
        key = (id(child.operator), False, own)
        # Sharing the forward form, where it is already made, saves a second copy of a large matrix.
        fast = self.lowered.get(key) if child.flipped and not declared.has_facts(child.operator) else None
        if fast is None or fast.opaque:
            fast = leaves.read_leaf(child.operator, own, self.compiled)
        if fast is None or not child.flipped:
            return fast
        return build.compose(build.adjoint(fast), build.cast(fast.rows, dtype, fast.output_dtype))


def _terms(node: Node) -> Iterator[tuple[Child, float]]:
    """The parts of a sum or a stack with their real factors, looking through nested ones of the same kind."""
    pending = [(child, 1.0) for child in reversed(node.items)]
    while pending:
        child, factor = pending.pop()
        inner = expand(*child)
        if inner and inner.kind == node.kind:
            pending.extend((part, factor) for part in reversed(inner.items))
        elif inner and inner.kind == "product" and (number := _multiple(inner)) is not None:
            pending.append((_children(inner)[0], factor * number))
        else:
            yield child, factor


def _multiple(node: Node) -> float | None:
    """The number c if the product is c times one operator, and c is real."""
    steps = [item for item in node.items if isinstance(item, Step)]
    if len(node.items) - len(steps) != 1 or any(s.name != "scale" or np.iscomplexobj(s.argument) for s in steps):
        return None
    return float(steps[0].argument) if steps else 1.0


def _finite(factor: complex) -> complex:
    if not cmath.isfinite(factor):
        raise ModelError(f"The operator is multiplied by {factor}. Its factors must be finite.")
    return factor


def _step(step: Step, size: int, dtype: DType) -> LinearMap:
    match step.name:
        case "scale":
            return build.diagonal(_finite(step.argument), size, dtype)
        case "gather":
            return build.gather(step.argument, size, dtype)
        case "scatter":
            return build.scatter(step.argument[0], step.argument[1], dtype)
    return {"conjugate": build.conjugate, "real": build.real_part, "imag": build.imag_part}[step.name](size, dtype)


def _without_final_cast(linear: LinearMap) -> LinearMap:
    """Drop a final cast to complex, so that an output known to be real keeps a real dtype."""
    if is_complex(linear.output_dtype) and isinstance(build.factors_of(linear)[0], ToComplex):
        return build.compose(build.real_part(linear.rows, linear.output_dtype), linear)
    return linear
