"""Lowered expressions: a sum of linear maps of variables, inner sums and products, plus an offset."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from mmops.arrays import Array, Shape
from mmops.modelling.rules import Rule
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
        for linear, source in self.parts:
            inner = [source.left, source.right] if isinstance(source, Bilinear) else [source]
            if linear.opaque or any(isinstance(part, Form) and part.opaque for part in inner):
                return True
        return False

    def products(self) -> Iterator["Bilinear"]:
        for _, source in self.parts:
            if isinstance(source, Bilinear):
                yield source
                yield from source.left.products()
                yield from source.right.products()
            elif isinstance(source, Form):
                yield from source.products()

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
            else:
                build.compose(linear, source.of_right(values)).apply(source.right.read(values), out, started)
            started = True
        return out

    def read(self, values: Values) -> Array:
        """Like `evaluate`, but a bare variable is returned itself, so the result must not be written to."""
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
        """The variables whose values the `jacobian` in ``variables`` depends on."""
        found: set[Variable] = set()
        for product in self.products():
            for own, other in ((product.left, product.right), (product.right, product.left)):
                if not own.variables.isdisjoint(variables):
                    found |= other.variables
        return frozenset(found)


@dataclass(frozen=True, eq=False)
class Bilinear:
    """A product of two forms that share no variable."""

    rule: Rule
    left: Form
    right: Form
    shapes: tuple[Shape, Shape]
    compiled: bool

    @functools.cached_property
    def variables(self) -> frozenset[Variable]:
        return self.left.variables | self.right.variables

    def of_left(self, values: Values) -> LinearMap:
        return self.rule.of_left(self.right.read(values).reshape(self.shapes[1]), self.left.dtype, self.compiled)

    def of_right(self, values: Values) -> LinearMap:
        return self.rule.of_right(self.left.read(values).reshape(self.shapes[0]), self.right.dtype, self.compiled)


Source: TypeAlias = Variable | Form | Bilinear


def is_identity(linear: LinearMap) -> bool:
    chosen = linear.selection() if linear.rows == linear.columns else None
    return (
        chosen is not None
        and chosen.index is None
        and np.ndim(chosen.scale) == 0
        and chosen.scale == 1
        and linear.input_dtype == linear.output_dtype
    )
