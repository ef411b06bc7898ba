"""Lowered expressions: an offset plus linear maps of variables, inner sums, products and nonlinear functions."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from mmops.arrays import Array, Shape
from mmops.modelling.mappings import BoundMapping, Evaluation
from mmops.modelling.rules import Elementwise, Rule
from mmops.modelling.symbols import Variable
from mmops.operators import build
from mmops.operators.base import LinearMap

Values: TypeAlias = Mapping[Variable, Array]
# Given a map of a whole variable, returns it as a map of a block, or None if the block holds none of it.
Embed: TypeAlias = Callable[[LinearMap, Variable], LinearMap | None]


@dataclass(frozen=True, eq=False)
class Form:
    """Σ map(source) + offset on flat arrays. The offset is None, 0-d or flat, and has the form's dtype."""

    size: int
    dtype: np.dtype[Any]
    parts: tuple[tuple[LinearMap, "Source"], ...]
    offset: Array | None = None
    depth: int = 0

    @functools.cached_property
    def variables(self) -> frozenset[Variable]:
        return frozenset().union(*({s} if isinstance(s, Variable) else s.variables for _, s in self.parts))

    @property
    def opaque(self) -> bool:
        """Whether any map in the form runs a user's operator of which nothing is known."""
        own = (isinstance(source, Composition) and not source.function.entrywise for _, source in self.parts)
        return any(own) or any(linear.opaque or any(f.opaque for f in inputs(s)) for linear, s in self.parts)

    def sources(self) -> Iterator["Bilinear | Composition | Tangent"]:
        """Everything in the form that is not a linear map, outermost first."""
        for _, source in self.parts:
            if not isinstance(source, Variable | Form):
                yield source
            for form in inputs(source):
                yield from form.sources()

    def products(self) -> Iterator["Bilinear"]:
        return (source for source in self.sources() if isinstance(source, Bilinear))

    @functools.cached_property
    def affine(self) -> bool:
        """Whether the form is affine in all its unknowns at once. The anchors of a `Tangent` are not unknowns."""
        return all(isinstance(source, Tangent) for source in self.sources())

    @functools.cached_property
    def nonlinear(self) -> bool:
        """Whether it is not affine in some variable even while the others are fixed."""
        return any(isinstance(s, Composition) or (isinstance(s, Bilinear) and s.nonlinear) for s in self.sources())

    def evaluate(self, values: Values, out: Array | None = None) -> Array:
        if out is None:
            out = np.empty(self.size, self.dtype)
        started = self.offset is not None or not self.parts
        if started:
            out[...] = 0 if self.offset is None else self.offset
        for linear, source in self.parts:
            if isinstance(source, Variable):
                linear.apply(values[source], out, started)
            elif isinstance(source, Form):
                linear.apply(source.evaluate(values), out, started)
            elif not isinstance(source, Bilinear) or source.nonlinear:
                linear.apply(source.read(values), out, started)
            else:
                build.compose(linear, source.of_right(values)).apply(source.right.read(values), out, started)
            started = True
        return out

    def read(self, values: Values) -> Array:
        """Like `evaluate`, but a bare variable is returned itself, so the result must not be written to."""
        if self.nonlinear and len(self.parts) == 1 and self.offset is None and is_identity(self.parts[0][0]):
            source = self.parts[0][1]
            assert not isinstance(source, Variable)
            return source.read(values)
        return values[self.bare] if self.bare is not None else self.evaluate(values)

    @functools.cached_property
    def bare(self) -> Variable | None:
        """The variable, if the form is just that."""
        if len(self.parts) == 1 and self.offset is None:
            linear, source = self.parts[0]
            if isinstance(source, Variable) and is_identity(linear):
                return source
        return None

    def jacobian(self, variables: frozenset[Variable], embed: Embed, values: Values) -> LinearMap | None:
        """The derivative in a block that holds entries of ``variables``; None if the form does not depend on it."""
        found: list[LinearMap | None] = []
        for linear, source in self.parts:
            if isinstance(source, Variable):
                found.append(embed(linear, source) if source in variables else None)
            elif isinstance(source, Form):
                found.append(source._chain_rule(linear, variables, embed, values))
            elif source.variables.isdisjoint(variables):
                continue
            elif isinstance(source, Tangent):
                found.append(source.form._chain_rule(linear, variables, embed, source.anchored(values)))
            elif isinstance(source, Composition):
                evaluation = source.at(values)
                for k, argument in enumerate(source.arguments):
                    if not argument.variables.isdisjoint(variables):
                        outer = build.compose(linear, evaluation.derivative(k))
                        found.append(argument._chain_rule(outer, variables, embed, values))
            else:
                for factor, hold in ((source.left, source.of_left), (source.right, source.of_right)):
                    if not factor.variables.isdisjoint(variables):
                        found.append(factor._chain_rule(build.compose(linear, hold(values)), variables, embed, values))
        maps = [linear for linear in found if linear is not None]
        return build.add(maps) if maps else None

    def _chain_rule(
        self, outer: LinearMap, variables: frozenset[Variable], embed: Embed, values: Values
    ) -> LinearMap | None:
        """The `jacobian` of ``outer`` ∘ this form."""
        if self.bare is not None:
            return embed(outer, self.bare)
        inner = self.jacobian(variables, embed, values)
        return inner and build.compose(outer, inner)

    def cofactors(self, variables: frozenset[Variable]) -> frozenset[Variable]:
        """The variables whose values the `jacobian` in ``variables`` depends on. They may be among them."""
        found: set[Variable] = set()
        for source in self.sources():
            for own, other in dependences(source):
                if not own.isdisjoint(variables):
                    found |= other
        return frozenset(found)


@dataclass(frozen=True, eq=False)
class Bilinear:
    """A product of two forms."""

    rule: Rule
    left: Form
    right: Form
    shapes: tuple[Shape, Shape]
    compiled: bool

    @functools.cached_property
    def variables(self) -> frozenset[Variable]:
        return self.left.variables | self.right.variables

    @functools.cached_property
    def nonlinear(self) -> bool:
        return self.left.nonlinear or self.right.nonlinear or not self.left.variables.isdisjoint(self.right.variables)

    def read(self, values: Values) -> Array:
        """The product of factors that may be NaN, outside their domains."""
        left, right = self.left.read(values), self.right.read(values)
        if isinstance(self.rule, Elementwise):
            return np.asarray(left * right)
        finite = np.isfinite(left).all()
        held = (left if finite else np.ones_like(left)).reshape(self.shapes[0])
        product = self.rule.of_right(held, self.right.dtype, self.compiled).forward(right)
        return product if finite else np.full_like(product, np.nan)

    def of_left(self, values: Values) -> LinearMap:
        return self.rule.of_left(self.right.read(values).reshape(self.shapes[1]), self.left.dtype, self.compiled)

    def of_right(self, values: Values) -> LinearMap:
        return self.rule.of_right(self.left.read(values).reshape(self.shapes[0]), self.right.dtype, self.compiled)


@dataclass(frozen=True, eq=False)
class Composition:
    """A nonlinear function of forms. It remembers two evaluations: a run goes back and forth between x and a trial."""

    function: BoundMapping
    arguments: tuple[Form, ...]
    _recent: list[tuple[list[Array], Evaluation]] = field(default_factory=list, init=False, repr=False)

    @functools.cached_property
    def variables(self) -> frozenset[Variable]:
        return frozenset[Variable]().union(*(argument.variables for argument in self.arguments))

    def at(self, values: Values) -> Evaluation:
        key, recent = [values[variable] for variable in self.variables], self._recent
        for k, (known, evaluation) in enumerate(recent):
            if all(map(np.array_equal, known, key)):
                recent.insert(0, recent.pop(k))
                return evaluation
        evaluation = self.function.at([argument.evaluate(values) for argument in self.arguments])
        recent[:] = [([array.copy() for array in key], evaluation), *recent[:1]]
        return evaluation

    def read(self, values: Values) -> Array:
        return self.at(values).value


@dataclass(frozen=True, eq=False)
class Tangent:
    """F(a) + J(a) (x − a) for a form F. Each variable x has a further one, its anchor, that holds a."""

    form: Form
    anchors: Mapping[Variable, Variable]

    @functools.cached_property
    def variables(self) -> frozenset[Variable]:
        return frozenset([*self.anchors, *self.anchors.values()])

    def anchored(self, values: Values) -> Values:
        return {variable: values[anchor] for variable, anchor in self.anchors.items()}

    def read(self, values: Values) -> Array:
        total = self.form.evaluate(anchored := self.anchored(values))
        for variable, anchor in anchored.items():
            if (move := values[variable] - anchor).any():
                linear = self.form.jacobian(frozenset([variable]), lambda linear, _: linear, anchored)
                assert linear is not None
                linear.apply(move, total, True)
        return total


Source: TypeAlias = Variable | Form | Bilinear | Composition | Tangent


def inputs(source: Source) -> tuple[Form, ...]:
    """The forms that a source is made of."""
    if isinstance(source, Bilinear):
        return source.left, source.right
    if isinstance(source, Composition):
        return source.arguments
    return (source,) if isinstance(source, Form) else ()


def dependences(source: Bilinear | Composition | Tangent) -> list[tuple[frozenset[Variable], frozenset[Variable]]]:
    """Pairs of sets: the derivative in any variable of the first depends on those of the second."""
    if isinstance(source, Bilinear):
        return [(source.left.variables, source.right.variables), (source.right.variables, source.left.variables)]
    if isinstance(source, Tangent):
        return [(frozenset(source.anchors), frozenset(source.anchors.values()))]
    return [(source.variables, source.variables)]


def is_identity(linear: LinearMap) -> bool:
    chosen = linear.selection() if linear.rows == linear.columns else None
    return (
        chosen is not None
        and chosen.index is None
        and np.ndim(chosen.scale) == 0
        and chosen.scale == 1
        and linear.input_dtype == linear.output_dtype
    )
