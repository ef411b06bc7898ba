"""Derivatives of expressions in their parameters, by lowering each parameter as if it were a variable."""

from collections.abc import Mapping

import numpy as np

from mmops.arrays import Array, flat_over, is_complex, positions
from mmops.modelling import expressions as nodes
from mmops.modelling.expressions import Expression
from mmops.modelling.forms import Form, Values
from mmops.modelling.formulas import Formula
from mmops.modelling.lowering import Lowering, OperatorCache
from mmops.modelling.rules import Elementwise
from mmops.modelling.symbols import Parameter, Variable
from mmops.operators import build
from mmops.sensitivity.jacobians import partial
from mmops.solving.settings import Settings


class Lifting(Lowering):
    """Each parameter has the value in ``settings``, and a variable that stands for it."""

    def __init__(self, settings: Settings, compiled: bool, cache: OperatorCache) -> None:
        super().__init__(float, compiled, cache)
        self.symbols = {p: Variable(max(a.size, 1), dtype=self.dtype(a.dtype)) for p, a in settings.items()}
        self.parameters = {symbol: parameter for parameter, symbol in self.symbols.items()}
        self.values = {symbol: _known(settings[p]).astype(symbol.dtype).ravel() for p, symbol in self.symbols.items()}

    def holds_parameters(self, expression: Expression) -> bool:
        return any(variable in self.parameters for variable in self.form(expression).variables)

    def pull_back(self, expression: Expression, cotangent: Array, point: Values) -> Mapping[Parameter, Array]:
        """The gradient of Re⟨``cotangent``, expression⟩ in each of its parameters, with the variables at ``point``."""
        form, values, found = self.form(expression), {**self.values, **point}, {}
        flat = np.array(cotangent if is_complex(form.dtype) else cotangent.real, form.dtype).ravel()
        for symbol in form.variables & self.parameters.keys():
            if (linear := partial(form, symbol, values)) is not None:
                found[self.parameters[symbol]] = linear.adjoint(flat)
        return found

    def _lower(self, node: Expression, children: list[Form]) -> Form:
        if isinstance(node, Parameter) and node in self.symbols:
            return super()._lower(self.symbols[node], [])
        if isinstance(node, nodes.Entrywise) and node.function == "reciprocal" and children[0].parts:
            # The divisor holds no unknown, so the tangent of 1 / t has all the derivatives that are wanted.
            child, divisor = children[0], children[0].evaluate(self.values)
            slope = build.diagonal(-(divisor**-2), child.size, child.dtype)
            return Form(child.size, child.dtype, ((slope, child),), 2 / divisor, child.depth + 1)
        product = isinstance(node, nodes.Product) and isinstance(node.rule, Elementwise)
        formula = isinstance(node, nodes.Mapped) and isinstance(node.mapping, Formula)
        if product or formula or isinstance(node, nodes.Sum):
            return self._broadcast(node, children)
        return super()._lower(node, children)

    def _broadcast(self, node: Expression, children: list[Form]) -> Form:
        """Constants broadcast by themselves, and variables must be told to."""
        pairs = list(zip(node._children, children, strict=True))
        if all(form.size == node.size or not form.parts for _, form in pairs):
            return super()._lower(node, children)
        grown = []
        for child, form in pairs:
            index = np.broadcast_to(flat_over(positions(child.shape), node.shape, "A parameter"), node.size)
            taken = nodes.Taken(child, index.reshape(node.shape), "")
            grown.append((child, form) if form.size == node.size else (taken, super()._lower(taken, [form])))
        whole: Expression = object.__new__(type(node))
        vars(whole).update(vars(node), _children=[child for child, _ in grown])
        return super()._lower(whole, [form for _, form in grown])

    def _constant(self, array: Array, node: Expression) -> Form:
        return super()._constant(_known(array), node)


def _known(array: Array) -> Array:
    """Missing data and absent bounds have no effect, so any finite number may stand for them."""
    return array if (finite := np.isfinite(array)).all() else np.where(finite, array, 0)
