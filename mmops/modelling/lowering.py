"""Turn expression trees into forms, reading parameters and data at their present values."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mmops.arrays import Array, Shape, as_array, complex_dtype, describe_bad, flat_over, is_complex, real_dtype
from mmops.errors import ModelError
from mmops.modelling import expressions as nodes
from mmops.modelling.arranging import Joined
from mmops.modelling.expressions import Expression
from mmops.modelling.forms import Bilinear, Composition, Form, Source
from mmops.modelling.graphs import walk
from mmops.modelling.rules import Elementwise
from mmops.modelling.symbols import Parameter, Variable
from mmops.operators import build
from mmops.operators.base import LinearMap, epsilon
from mmops.operators.reading.checks import Checked, checked
from mmops.operators.reading.prepared import Prepared
from mmops.operators.reading.unmatched import Unmatched

# Forms are applied by recursion. Only sums of several variables under an operator, and products, nest.
MAX_NESTING = 100
# Each step of a chain simplifies all the steps before it, so a chain is nested after this many.
LONGEST_CHAIN = 100

# Analysed operators, by the identity of the user's object, which each entry keeps alive.
OperatorCache = dict[tuple[Any, ...], tuple[Any, Checked]]


class _Unchanged(Checked):
    def unchanged(self) -> bool:
        return True


def trusted(operators: OperatorCache) -> OperatorCache:
    """The same analysed operators, which are no longer checked for changes."""
    return {key: (held, _Unchanged(**vars(found))) for key, (held, found) in operators.items()}


class PathCache(OperatorCache):
    """What a series of solves share beside their operators, as nothing but the ``parameters`` changes between them."""

    def __init__(self, operators: OperatorCache, parameters: Iterable[Parameter], warm: bool = True) -> None:
        super().__init__(operators)
        self.parameters, self._source = set(parameters), operators
        # Whether a solve may go on from the state of the last.
        self.warm = warm
        # By precision and compilation: the affine forms of the nodes that hold none of the parameters.
        self.forms: dict[tuple[Any, bool], dict[int, tuple[Expression, Form, int]]] = {}
        # What the last solve derived from its maps, and what this one has, by a name and the maps' identities.
        self.inherited: dict[tuple[Any, ...], Any] = {}
        self.derived: dict[tuple[Any, ...], Any] = {}

    def next_solve(self) -> None:
        self.inherited, self.derived = self.derived, {}
        checked_now = {key: entry for key, entry in self.items() if not isinstance(entry[1], _Unchanged)}
        self._source.update(checked_now)
        self.update(trusted(checked_now))


class Lowering:
    """Lowers expressions at one precision and the current data. Each operator is analysed once, or is in ``cache``."""

    def __init__(self, precision: DTypeLike, compiled: bool, cache: OperatorCache) -> None:
        self.precision, self.compiled, self.cache = np.dtype(precision), compiled, cache
        # The relative rounding error of the coarsest operator met so far.
        self.rounding = epsilon(self.precision)
        self.unmatched: list[Unmatched] = []
        self._maps: dict[tuple[Any, ...], LinearMap] = {}
        # By identity: each node, its form, and the steps since its chain was last nested.
        self._forms: dict[int, tuple[Expression, Form, int]] = {}
        self._kept = None
        if isinstance(cache, PathCache):
            self._kept = cache.forms.setdefault((self.precision, compiled), {})
            self._forms.update(self._kept)
            own = [found for key, (_, found) in cache.items() if real_dtype(key[1]) == self.precision]
            self.rounding = max([self.rounding, *(found.rounding for found in own)])
            self.unmatched += [each for found in own for each in found.unmatched if self._kept]

    def dtype(self, like: DTypeLike) -> np.dtype[Any]:
        return complex_dtype(self.precision) if is_complex(like) else self.precision

    def form(self, expression: Expression) -> Form:
        for node in walk([expression], lambda node: id(node) in self._forms):
            children = [self._forms[id(child)] for child in node._children]
            form = self._lower(node, [child for _, child, _ in children])
            run = 1 + max((steps for _, _, steps in children), default=0)
            if run >= LONGEST_CHAIN:
                form, run = _nested(form), 0
            if form.depth + _map_depth(form) > MAX_NESTING:
                raise ModelError(
                    f"Sums and products nest in one another more than {MAX_NESTING} deep, where a plain chain counts "
                    f"one for each {LONGEST_CHAIN} steps. Combine the operators before applying them."
                )
            self._forms[id(node)] = node, form, run
            if self._kept is not None and isinstance(self.cache, PathCache):
                parameter = isinstance(node, Parameter) and node in self.cache.parameters
                if form.affine and not parameter and all(id(child) in self._kept for child in node._children):
                    self._kept[id(node)] = self._forms[id(node)]
        return self._forms[id(expression)][1]

    def operator(
        self, operator: Any, dtype: np.dtype[Any], before: int = 1, after: int = 1, transposed: bool = False
    ) -> LinearMap:
        if isinstance(operator, Prepared):
            return operator.lowered(dtype, self.compiled)
        key = (id(operator), dtype, self.compiled, before, after, transposed)
        if key not in self._maps:
            known = self.cache.get(key)
            if known is None or not known[1].unchanged():
                found = checked(operator, dtype, self.compiled, before=before, after=after, transposed=transposed)
                self.cache[key] = known = operator, found
            self._maps[key] = known[1].map
            self.rounding = max(self.rounding, known[1].rounding)
            self.unmatched += known[1].unmatched
        return self._maps[key]

    def _lower(self, node: Expression, children: list[Form]) -> Form:
        if isinstance(node, Variable):
            dtype = self.dtype(node.dtype)
            return Form(node.size, dtype, ((build.identity(node.size, dtype), node),))
        if isinstance(node, Parameter | nodes.Constant):
            return self._constant(as_array(node.value, "The data"), node)
        if isinstance(node, nodes.Sum):
            return self._sum(node, children)
        if isinstance(node, nodes.Product):
            return self._product(node, *children)
        if isinstance(node, nodes.Mapped):
            return self._mapped(node, children)
        if isinstance(node, Joined):
            return joined(children, node.places, node.size)
        child = children[0]
        if isinstance(node, nodes.Applied):
            linear = self.operator(node.operator, child.dtype, node.before, node.after, node.on_right)
            if (linear.rows, linear.columns) != (node.size, child.size):
                raise ModelError(f"The operator in {node!r} has changed its shape. Declare the expression again.")
            return _composed(linear, child)
        if isinstance(node, nodes.Taken):
            take = build.gather(node.positions, child.size, child.dtype)
            offset = child.offset[node.positions] if child.offset is not None and child.offset.ndim else child.offset
            taken = _composed(take, dataclasses.replace(child, offset=None), entrywise=True)
            return dataclasses.replace(taken, offset=offset)
        if isinstance(node, nodes.Entrywise):
            if node.function == "reciprocal":
                divisor = _finite(child.evaluate({}), node.shape, "A divisor")
                if not divisor.all():
                    raise ModelError(f"{node!r} divides by zero.")
                return self._constant(1 / divisor, node)
            part = {"real": build.real_part, "imag": build.imag_part, "conj": build.conjugate}[node.function]
            return _composed(part(child.size, child.dtype), child, entrywise=True)
        return child

    def _constant(self, array: Array, node: Expression) -> Form:
        dtype = self.dtype(array.dtype)
        with np.errstate(over="ignore"):
            offset = flat_over(array, node.shape, "The data").astype(dtype, copy=False)
        return Form(node.size, dtype, (), offset)

    def _sum(self, node: nodes.Sum, children: list[Form]) -> Form:
        dtype = np.result_type(*{child.dtype for child in children})
        by_source: dict[Source, list[LinearMap]] = defaultdict(list)
        offset: Array | None = None
        for sign, part, child in zip(node.signs, node.parts, children, strict=True):
            for linear, source in child.parts:
                signed = linear if sign > 0 else build.scaled(linear, -1.0)
                by_source[source].append(_widened(signed, dtype))
            if child.offset is not None:
                shift = child.offset
                if shift.ndim and child.size != node.size:
                    shift = flat_over(shift.reshape(part.shape), node.shape, "The data")
                with np.errstate(invalid="ignore"):
                    shift = shift if sign > 0 else -shift
                    offset = np.asarray(shift if offset is None else offset + shift, dtype)
        parts = tuple((build.add(maps), source) for source, maps in by_source.items())
        return Form(node.size, dtype, parts, offset, max(child.depth for child in children))

    def _mapped(self, node: nodes.Mapped, children: list[Form]) -> Form:
        shapes, varying = [child.shape for child in node._children], tuple(form for form in children if form.parts)
        if not varying:
            arrays = [form.evaluate({}).reshape(shape) for form, shape in zip(children, shapes, strict=True)]
            return self._constant(node.mapping.constant(node.shape, arrays, self.precision), node)
        what = f"The data inside {node.mapping.name}"
        for form in varying:
            if form.offset is not None:
                _finite(form.offset, form.offset.shape, what)
        operands = [
            form.dtype if form.parts else _finite(_entries(form), shape, what)
            for form, shape in zip(children, shapes, strict=True)
        ]
        function = node.mapping.bound(node.shape, shapes, operands, self.precision)
        part = build.identity(node.size, function.dtype), Composition(function, varying)
        return Form(node.size, function.dtype, (part,), None, 1 + max(form.depth for form in varying))

    def _product(self, node: nodes.Product, left: Form, right: Form) -> Form:
        rule = node.rule.lowered(lambda operator: self.operator(operator, right.dtype))
        shapes = node._children[0].shape, node._children[1].shape
        if left.parts and right.parts:
            dtype = self.dtype(complex) if rule.makes_complex else np.result_type(left.dtype, right.dtype)
            part = build.identity(node.size, dtype), Bilinear(rule, left, right, shapes, self.compiled)
            return Form(node.size, dtype, (part,), None, 1 + max(left.depth, right.depth))
        entrywise = isinstance(rule, Elementwise)
        if entrywise and not left.parts and not right.parts:
            factors = [
                flat_over(form.evaluate({}).reshape(shape), node.shape, "A factor")
                for form, shape in zip((left, right), shapes, strict=True)
            ]
            return self._constant(np.asarray(factors[0] * factors[1]), node)
        if left.parts:
            held = _finite(_entries(right), shapes[1], "A constant factor")
            return _composed(rule.of_left(held, left.dtype, self.compiled), left, entrywise)
        held = _finite(_entries(left), shapes[0], "A constant factor")
        return _composed(rule.of_right(held, right.dtype, self.compiled), right, entrywise)


def joined(forms: Sequence[Form], places: Sequence[Array], size: int) -> Form:
    """Each form's entries at its own ``places`` among ``size``."""
    dtype = np.result_type(*{form.dtype for form in forms})
    offset = np.zeros(size, dtype)
    maps: dict[Source, list[LinearMap]] = defaultdict(list)
    rows: dict[Source, list[Array]] = defaultdict(list)
    for form, own in zip(forms, places, strict=True):
        if form.offset is not None:
            offset[own] = form.offset
        for linear, source in form.parts:
            maps[source].append(_widened(linear, dtype))
            rows[source].append(own)
    parts = tuple(
        (build.compose(build.scatter(np.concatenate(rows[source]), size, dtype), build.vstack(stack)), source)
        for source, stack in maps.items()
    )
    return Form(size, dtype, parts, offset if offset.any() else None, max(form.depth for form in forms))


def _map_depth(form: Form) -> int:
    """The nesting depth of the form's maps, beyond that of a plain sum or product."""
    return max((max(linear.depth - 2, 0) for linear, _ in form.parts), default=0)


def _nested(form: Form) -> Form:
    """Wrap the form as one inner sum, which later steps do not simplify again. A small form is left as it is."""
    if len(form.parts) <= 1 and all(build.leaf_count(linear) <= 4 for linear, _ in form.parts):
        return form
    part = build.identity(form.size, form.dtype), dataclasses.replace(form, offset=None)
    return Form(form.size, form.dtype, (part,), form.offset, form.depth + 1 + _map_depth(form))


def _entries(constant: Form) -> Array:
    """A constant's entries, without copying a large matrix."""
    return constant.offset if constant.offset is not None and constant.offset.ndim else constant.evaluate({})


def _finite(flat: Array, shape: Shape, what: str) -> Array:
    array = flat.reshape(shape)
    if not (finite := np.isfinite(array)).all():
        raise ModelError(f"{what} {describe_bad(~finite)}.")
    return array


def _widened(linear: LinearMap, dtype: np.dtype[Any]) -> LinearMap:
    if linear.output_dtype == dtype:
        return linear
    return build.compose(build.to_complex(linear.rows, linear.output_dtype), linear)


def _composed(linear: LinearMap, form: Form, entrywise: bool = False) -> Form:
    """``linear`` ∘ ``form``. Under an ``entrywise`` map the offset may hold NaN, which zero weights mask later."""
    offset = None
    if form.offset is not None:
        shift = np.ascontiguousarray(np.broadcast_to(form.offset, form.size))
        if not entrywise:
            _finite(shift, shift.shape, "The data under an operator")
        with np.errstate(invalid="ignore"):
            offset = linear.forward(shift)
    if len(form.parts) > 1 and not entrywise:
        # Kept whole, so that A @ (x + z) applies A once.
        inner = dataclasses.replace(form, offset=None)
        return Form(linear.rows, linear.output_dtype, ((linear, inner),), offset, form.depth + 1 + _map_depth(form))
    parts = tuple((build.compose(linear, inner_map), source) for inner_map, source in form.parts)
    return Form(linear.rows, linear.output_dtype, parts, offset, form.depth)
