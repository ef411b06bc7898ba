"""Expressions: immutable trees of linear maps, products and nonlinear functions.

The nodes record what was written. `lowering` turns them into forms.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Shape, as_array, as_finite, flat_over, positions, shape_of
from mmops.errors import ModelError
from mmops.foreign import is_distributed_array
from mmops.modelling import dispatch, graphs, notation
from mmops.modelling.chain import Chain
from mmops.modelling.formulas import Formula, built_in
from mmops.modelling.grouping import Grouping
from mmops.modelling.mappings import Mapping
from mmops.modelling.methods import ArrayMethods
from mmops.modelling.nodes import Names
from mmops.modelling.notation import Binding, Text
from mmops.modelling.operands import check_operand, is_stored_matrix, lowered
from mmops.modelling.rules import Elementwise, MatrixProduct, Rule
from mmops.modelling.shapes import axes_of, broadcast_shape, flat_positions
from mmops.modelling.terms import Objective, Term
from mmops.operators.reading.adapting import adapted
from mmops.operators.reading.interop import is_operator, operator_name, output_shape, parts_first


class Expression(ArrayMethods["Expression"]):
    """An array-valued function of the variables. Build one with arithmetic, indexing and NumPy's functions.

    Examples
    --------
    >>> import numpy as np, mmops as mm
    >>> x = mm.Variable((2, 3), name="x")
    >>> e = (np.ones((4, 2)) @ x - 1).T
    >>> isinstance(e, mm.Expression), e.shape
    (True, (3, 4))
    """

    # These make NumPy and pandas defer to our reflected methods in `array + expression`.
    __array_priority__ = __pandas_priority__ = 10_000

    _children: Sequence["Expression"]

    @dispatch.OnClassOnly
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return dispatch.call_ufunc(ufunc, method, self, inputs, keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return dispatch.call(function, function.__name__, self, arguments, keywords)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return dispatch.as_numpy(self, dtype)

    def __index__(self) -> int:
        raise dispatch.no_value(self)

    def __lt__(self, other: Any) -> bool:
        raise dispatch.NoValue(f"{self!r} cannot be compared. {dispatch.advice('less')}")

    __le__ = __gt__ = __ge__ = __lt__

    def __add__(self, other: Any) -> "Expression":
        return NotImplemented if _is_foreign(other) else Sum(self, wrap(other), 1)

    def __radd__(self, other: Any) -> "Expression":
        return self.__add__(other)

    def __sub__(self, other: Any) -> "Expression":
        return NotImplemented if _is_foreign(other) else Sum(self, wrap(other), -1)

    def __rsub__(self, other: Any) -> "Expression":
        return NotImplemented if _is_foreign(other) else Sum(wrap(other), self, -1)

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __pos__(self) -> "Expression":
        return self

    def __mul__(self, other: Any) -> Any:
        if _is_foreign(other):
            return NotImplemented
        if isinstance(other, scipy.sparse.spmatrix | np.matrix):
            return self @ other
        shape, factors = _broadcast("multiply", self, wrap(other))
        return Product(Elementwise(shape), *factors)

    def __rmul__(self, other: Any) -> Any:
        if is_operator(other := adapted(other)) or isinstance(other, scipy.sparse.spmatrix | np.matrix):
            return self.__rmatmul__(other)
        return NotImplemented if _is_foreign(other) else wrap(other) * self

    def __truediv__(self, other: Any) -> "Expression":
        divisor = wrap(other)
        inverse = Mapped.entrywise(built_in("reciprocal"), divisor) if divisor._varies else None
        quotient: Expression = self * (Entrywise("reciprocal", divisor) if inverse is None else inverse)
        return quotient

    def __rtruediv__(self, other: Any) -> "Expression":
        return wrap(other) / self

    def __pow__(self, exponent: Any) -> "Expression":
        if not isinstance(exponent, int | float | np.integer | np.floating) or not math.isfinite(exponent):
            return Mapped.entrywise(built_in("power", 2), self, exponent)
        return self if exponent == 1 else Mapped.entrywise(built_in("power", 1, float(exponent)), self)

    def __rpow__(self, base: Any) -> "Expression":
        return wrap(base) ** self

    def __abs__(self) -> "Expression":
        raise ModelError(f"abs({self!r}) has a kink; use mm.l1(e), mm.abs2(e) or mm.modulus_fit(e, moduli, delta).")

    def __matmul__(self, other: Any) -> "Expression":
        if is_operator(adapted(other)):
            raise ModelError(f"An operator goes on the left: write Op.T @ e in place of {self!r} @ Op.")
        if is_stored_matrix(other, self):
            return Applied.matrix(other, self, on_right=True)
        right = wrap(other)
        return Product(MatrixProduct(self.shape, right.shape), self, right)

    def __rmatmul__(self, other: Any) -> "Expression":
        if is_operator(other := adapted(other)):
            return Applied.whole(other, self)
        if is_stored_matrix(other, self):
            return Applied.matrix(other, self, on_right=False)
        return wrap(other) @ self

    def __getitem__(self, key: Any) -> "Expression":
        try:
            chosen = flat_positions(self.shape, key)
        except (IndexError, TypeError, ValueError) as error:
            raise BadIndex(f"Cannot index {self!r} of shape {self.shape}: {error}") from None
        return Taken(self, chosen, f"[{notation.key_text(key)}]")

    def reshape(self, *shape: Any, order: str = "C") -> "Expression":
        """The same entries in another shape, as by ``numpy.reshape``."""
        if order != "C":
            return self._by_numpy(np.reshape, shape[0] if len(shape) == 1 else shape, order=order)
        try:
            return Reshaped(self, np.broadcast_to(False, (self.size,)).reshape(*shape).shape)
        except (TypeError, ValueError) as error:
            raise ModelError(f"Cannot reshape {self!r} of shape {self.shape}: {error}") from None

    def transpose(self, *axes: Any) -> "Expression":
        """The axes permuted, as by ``numpy.transpose``."""
        try:
            return Taken(self, positions(self.shape).transpose(*axes), ".transpose(…)" if axes else ".T")
        except (TypeError, ValueError) as error:
            raise ModelError(f"Cannot transpose {self!r} of shape {self.shape}: {error}") from None

    def broadcast_to(self, shape: int | Sequence[int]) -> "Expression":
        """The entries repeated to fill ``shape``. It is needed only where both operands would grow."""
        try:
            return Taken(self, np.broadcast_to(positions(self.shape), shape), ".broadcast_to(…)")
        except ValueError:
            raise ModelError(f"Cannot broadcast {self!r} of shape {self.shape} to {shape}.") from None

    @property
    def T(self) -> "Expression":
        """The axes reversed."""
        return self if self.ndim < 2 else self.transpose()

    @property
    def real(self) -> "Expression":
        """The real part."""
        return Entrywise("real", self)

    @property
    def imag(self) -> "Expression":
        """The imaginary part."""
        return Entrywise("imag", self)

    def conj(self) -> "Expression":
        """The complex conjugate."""
        return Entrywise("conj", self)

    def _present_value(self) -> Any:
        """The value, in double precision, of an expression in parameters and data."""
        if self._varies:
            raise ModelError(f"{self!r} holds a variable, where a penalty takes only numbers, arrays and parameters.")
        values: dict[int, Array] = {}
        for node in graphs.walk([self]):
            with np.errstate(invalid="ignore"):
                value = node._evaluate(*(values[id(child)] for child in node._children))
            values[id(node)] = np.asarray(value, np.result_type(value, float), order="C").reshape(node.shape)
        return values[id(self)].copy() if self.shape else values[id(self)].item()

    def _evaluate(self, *children: Array) -> Array:
        """The entries of a node that holds no variable, from its children's."""
        raise NotImplementedError

    def _penalise(self, penalty: Any, axis: Any, weights: Any) -> Objective:
        if not isinstance(axis, tuple | list):
            return Term.declare(penalty, self, axis, weights)
        grouping = Grouping(self.shape, axes_of(axis, self, f"{penalty.registered_name}({self!r})"))
        return grouping.term(penalty, Grouped(self, grouping), weights)


class BadIndex(ModelError, IndexError):
    """Also an ``IndexError``, which is what ends ``for row in expression``."""


class Constant(Expression):
    """Data held by reference and read at each solve, as pylops holds its arrays."""

    def __init__(self, value: Any) -> None:
        by_reference = hasattr(value, "__array__") or is_distributed_array(value)
        self.value = value if by_reference else as_array(value, "A constant in an expression")
        super().__init__(shape_of(self.value, "A constant in an expression"))

    def _evaluate(self, *children: Array) -> Array:
        return as_array(self.value, "The data")

    def _write(self, names: Names, depth: int) -> Text:
        return Text("data") if self.shape else notation.number(as_array(self.value, "A constant").item())


class Sum(Expression):
    """A signed sum, stored flat so that a long sum is not a deep tree."""

    def __init__(self, left: Expression, right: Expression, sign: int) -> None:
        shape, (left, right) = _broadcast("add" if sign > 0 else "subtract", left, right)
        super().__init__(shape, (left, right))
        parts: Any = Chain([left])
        signs = Chain([1])
        if isinstance(left, Sum) and left.shape == self.shape:
            parts, signs = left.parts, left.signs
        self._children = parts.extended([right])
        self.signs: Chain[int] = signs.extended([sign])

    @property
    def parts(self) -> Sequence[Expression]:
        return self._children

    def _evaluate(self, *children: Array) -> Array:
        total = np.zeros(self.size)
        for sign, child in zip(self.signs, children, strict=True):
            total = total + sign * flat_over(child, self.shape, "The data")
        return total

    def _write(self, names: Names, depth: int) -> Text:
        shown = itertools.islice(zip(self.signs, self.parts, strict=True), 4)
        return notation.signed_sum([(sign, part._written(names, depth)) for sign, part in shown], len(self.parts) > 4)


class Applied(Expression):
    """An operator on the flattened child, or a stored matrix on the middle of its axes (before, n, after)."""

    on_right = False

    def __init__(self, linear: Any, child: Expression, shape: Shape, before: int = 1, after: int = 1) -> None:
        super().__init__(shape, (child,))
        self.operator, self.before, self.after = linear, before, after

    @classmethod
    def whole(cls, linear: Any, child: Expression) -> "Applied":
        check_operand(linear, child)
        return cls(linear, child, output_shape(linear))

    @classmethod
    def matrix(cls, matrix: Any, child: Expression, on_right: bool) -> "Applied":
        axis = child.ndim - 1 if on_right else max(child.ndim - 2, 0)
        if matrix.ndim != 2 or child.ndim == 0 or matrix.shape[0 if on_right else 1] != child.shape[axis]:
            raise ModelError(f"A matrix of shape {matrix.shape} does not fit {child!r} of shape {child.shape}.")
        head, tail = child.shape[:axis], child.shape[axis + 1 :]
        shape = (*head, matrix.shape[1 if on_right else 0], *tail)
        applied = cls(matrix, child, shape, math.prod(head), math.prod(tail))
        # The transpose is taken at each solve, since in some formats it is a copy.
        applied.on_right = on_right
        return applied

    def _evaluate(self, *children: Array) -> Array:
        x = as_finite(children[0], "The data under an operator").ravel()
        linear = lowered(self.operator, x.dtype, before=self.before, after=self.after, transposed=self.on_right)
        return linear.forward(x)

    def _write(self, names: Names, depth: int) -> Text:
        stored = "sparse" if scipy.sparse.issparse(self.operator) else "matrix"
        name = operator_name(self.operator) if is_operator(self.operator) else stored
        matrix, child = notation.operator_text(name), self._children[0]._written(names, depth)
        if self.on_right:
            return notation.product(child, "@", Text(name), associates=False)
        return notation.product(matrix, "@", child, associates=True)

    def __getstate__(self) -> dict[str, Any]:
        return {"_held": parts_first([self.operator]), **vars(self)}


class Taken(Expression):
    """Entries of the child, by their flat positions."""

    def __init__(self, child: Expression, chosen: Any, suffix: str) -> None:
        super().__init__(np.shape(chosen), (child,))
        if self.size == 0:
            raise ModelError(f"{child!r}{suffix} has no entries.")
        self.positions, self.suffix = np.array(chosen, order="C").reshape(-1), suffix

    def _evaluate(self, *children: Array) -> Array:
        return children[0].ravel()[self.positions]

    def _write(self, names: Names, depth: int) -> Text:
        return Text(self._children[0]._written(names, depth).within(Binding.ATOM) + self.suffix)


class Broadcast(Taken):
    """An operand that has grown to the shape of another. It prints as it was written."""

    def __init__(self, child: Expression, shape: Shape) -> None:
        super().__init__(child, np.broadcast_to(positions(child.shape), shape), "")

    def _write(self, names: Names, depth: int) -> Text:
        return self._children[0]._written(names, depth + 1)


class Reshaped(Expression):
    def __init__(self, child: Expression, shape: Shape) -> None:
        super().__init__(shape, (child,))

    def _evaluate(self, *children: Array) -> Array:
        return children[0]

    def _write(self, names: Names, depth: int) -> Text:
        return self._children[0]._written(names, depth)


class Grouped(Reshaped):
    def __init__(self, e: Expression, grouping: Grouping) -> None:
        self.grouping, in_order = grouping, grouping.order == tuple(range(e.ndim))
        super().__init__(e if in_order else Taken(e, positions(e.shape).transpose(grouping.order), ""), grouping.shape)


class Entrywise(Expression):
    """The real part, imaginary part or conjugate of the child, or the reciprocal of a constant."""

    def __init__(self, function: str, child: Expression) -> None:
        super().__init__(child.shape, (child,))
        self.function = function

    def _evaluate(self, *children: Array) -> Array:
        if self.function != "reciprocal":
            return getattr(np, self.function)(children[0])
        if not as_finite(children[0], "A divisor").all():
            raise ModelError(f"{self!r} divides by zero.")
        return 1 / children[0]

    def _write(self, names: Names, depth: int) -> Text:
        inner = self._children[0]._written(names, depth).within(Binding.ATOM)
        if self.function == "reciprocal":
            return Text(f"1 / {inner}", Binding.PRODUCT)
        return Text(f"{inner}.{self.function}" + "()" * (self.function == "conj"))


class Product(Expression):
    """A bilinear function of two expressions, either of which may be constant."""

    def __init__(self, rule: Rule, left: Expression, right: Expression) -> None:
        super().__init__(rule.shape, (left, right))
        self.rule = rule

    def _evaluate(self, *children: Array) -> Array:
        if isinstance(self.rule, Elementwise):
            left, right = (flat_over(child, self.shape, "A factor") for child in children)
            return left * right
        left, right = (as_finite(child, "A constant factor") for child in children)
        rule = self.rule.lowered(lambda operator: lowered(operator, right.dtype))
        return rule.of_right(left, right.dtype, False).forward(right.ravel())

    def _write(self, names: Names, depth: int) -> Text:
        left, right = self._children
        texts = [
            Text(self.rule.noun) if isinstance(side, Constant) and side.shape else side._written(names, depth)
            for side in self._children
        ]
        if _is_reciprocal(right := right._children[0] if isinstance(right, Broadcast) else right):
            return notation.product(texts[0], "/", right._children[0]._written(names, depth), associates=False)
        if isinstance(right, Constant) and texts[1].words == "-1":
            return Text(f"-{texts[0].within(Binding.PRODUCT)}", Binding.PRODUCT)
        return self.rule.text(texts[0], texts[1], left.ndim)

    def __getstate__(self) -> dict[str, Any]:
        return {"_held": parts_first(self.rule.operators), **vars(self)}


class Mapped(Expression):
    """A nonlinear function of the children."""

    def __init__(self, mapping: Mapping, shape: Shape, children: Sequence[Expression]) -> None:
        super().__init__(shape, children)
        self.mapping = mapping

    @classmethod
    def entrywise(cls, formula: Formula, *arguments: Any) -> "Mapped":
        return cls(formula, *_broadcast(f"apply {formula.name} to", *map(wrap, arguments)))

    def _evaluate(self, *children: Array) -> Array:
        return self.mapping.constant(self.shape, children, np.dtype(float))

    def _write(self, names: Names, depth: int) -> Text:
        return self.mapping.text([child._written(names, depth) for child in self._children])


def _broadcast(verb: str, *operands: Expression) -> tuple[Shape, Sequence[Expression]]:
    """The shape of an entrywise combination, and its operands with those that vary grown to that."""
    shape = broadcast_shape(operands, verb)
    return shape, [Broadcast(e, shape) if e._varies and e.size != math.prod(shape) else e for e in operands]


def _is_reciprocal(e: Expression) -> bool:
    if isinstance(e, Mapped):
        return isinstance(e.mapping, Formula) and e.mapping.name == "reciprocal"
    return isinstance(e, Entrywise) and e.function == "reciprocal"


def wrap(value: Any) -> Expression:
    if isinstance(value, list | tuple) and any(isinstance(part, Expression) for part in value):
        value = np.stack(value)
    return value if isinstance(value, Expression) else Constant(value)


def _is_foreign(value: Any) -> bool:
    return hasattr(value, "_terms") or is_operator(value)
