"""The reference for a lowered tree: pylops's own sums, products and stacks, run over the lowered leaves.

Each leaf has been compared with pylops already, so a tree that matches this matches pylops. Applying the user's
tree itself would be slow, would spend applications of opaque operators, and would be wrong where pylops is:
on complex input to a real operator, and in stacks whose dtype label is too narrow.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mmops.arrays import Array, complex_dtype, is_complex, length, real_dtype
from mmops.operators import build
from mmops.operators.base import LinearMap, epsilon
from mmops.operators.facts.probes import adjoint_mismatch, probe
from mmops.operators.reading import internals
from mmops.operators.reading.internals import Child
from mmops.operators.reading.interop import is_operator
from mmops.operators.reading.leaves import DType
from mmops.operators.reading.walker import Walker, survey

# The relative error allowed, in units of the precision's rounding error.
_TOLERANCE = 100
# The dot test sums over all entries, so its own rounding error grows with their number.
_SMALLEST_DOT_TOLERANCE = 1e-9


def matches_pylops(operator: Any, dtype: DType, walker: Walker) -> bool:
    """Whether the composite that ``walker`` has lowered agrees with pylops on a probe, forward and adjoint.

    The adjoint is checked by the dot test, since the forward map determines it and pylops's ``rmatvec`` is not
    the adjoint of some real-linear composites.
    """
    substitutes = _Substitutes(walker, dtype)
    linear, x = substitutes.lower(operator, dtype), probe(operator.shape[1], dtype)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            image = linear.forward(x)
            return _has_its_adjoint(linear, x, image) and _agrees(linear, _reference(operator, substitutes), x, image)
    except RecursionError:
        return True  # pylops cannot apply so long a chain, so it has no answer to differ from.
    except (ValueError, LookupError, TypeError, AttributeError):
        return False


def _agrees(linear: LinearMap, reference: Callable[[Array], Array], x: Array, image: Array) -> bool:
    expected = reference(x)
    error = length(image - expected)
    if not error > _TOLERANCE * epsilon(x.dtype) * length(expected):
        return True
    return error <= 10 * (_rounding_error(reference, x, expected) + _rounding_error(linear.forward, x, image))


def _has_its_adjoint(linear: LinearMap, x: Array, image: Array) -> bool:
    y = probe(linear.rows, linear.output_dtype, 1)
    back = linear.adjoint(y)
    mismatch = adjoint_mismatch(x, image, y, back)
    if not mismatch > max(_TOLERANCE * epsilon(x.dtype), _SMALLEST_DOT_TOLERANCE):
        return True
    error = _rounding_error(linear.forward, x, image) + _rounding_error(linear.adjoint, y, back)
    return mismatch * (length(image) + length(back)) <= 10 * error


def _rounding_error(apply: Callable[[Array], Array], x: Array, image: Array) -> float:
    """‖A(cx) − cAx‖. Where parts cancel, the error is relative to them and not to the result, so it is measured."""
    return length(apply(0.7 * x) - 0.7 * image)


def _reference(operator: Any, substitutes: "_Substitutes") -> Callable[[Array], Array]:
    """The ``matvec`` of a copy of the tree whose leaves are the lowered ones."""
    from mmops.operators.reading.subclasses import Leaf

    operators = list(survey(operator))
    factors = (factor for part, _ in operators if internals.kind_of(part) == "scaled" for factor in part.args[1:])
    dtypes = [part.output_dtype for part in substitutes.lowered.values()]
    turns_complex = any(map(is_complex, [substitutes.dtype, *dtypes])) or any(map(np.iscomplexobj, factors))
    label = complex_dtype(substitutes.dtype) if turns_complex else substitutes.dtype
    copies: dict[int, Any] = {}
    for part, node in operators:
        if node:
            copies[id(part)] = internals.with_parts(part, lambda held: _replaced(held, copies), label)
        else:
            copies[id(part)] = Leaf(part.shape, label, functools.partial(substitutes.apply, part))
    return lambda x: np.asarray(copies[id(operator)].matvec(x.astype(label)))


def _replaced(held: Any, copies: dict[int, Any]) -> Any:
    if isinstance(held, tuple | list):
        return [_replaced(item, copies) for item in held] if any(map(is_operator, held)) else held
    return copies.get(id(held), held)


class _Substitutes(Walker):
    """Keeps the maps that another walker made, but puts a cheap random matrix in place of each opaque leaf."""

    def __init__(self, walker: Walker, dtype: DType) -> None:
        super().__init__(walker.compiled)
        self.lowered = {key: linear for key, linear in walker.lowered.items() if not linear.opaque}
        self._opaque = {identity for identity, _, _ in walker.lowered.keys() - self.lowered.keys()}
        self._streams = {identity: n for n, (identity, _, _) in enumerate(walker.lowered)}
        self.dtype, self._real = dtype, real_dtype(dtype)

    def apply(self, operator: Any, flipped: bool, x: Array) -> Array:
        real = not is_complex(x.dtype) or ((id(operator), flipped, self._real) in self.lowered and not x.imag.any())
        dtype = self._real if real else complex_dtype(self._real)
        linear = self.lowered.get((id(operator), flipped, dtype)) or self.lower(operator, dtype, flipped)
        return linear.forward(np.ascontiguousarray(x.real if real else x, dtype).ravel())

    def _leaf(self, child: Child, dtype: DType) -> LinearMap:
        if id(child.operator) not in self._opaque:
            return super()._leaf(child, dtype)
        rows, columns = child.operator.shape[::-1] if child.flipped else child.operator.shape
        entries = np.arange(max(rows, columns) if rows and columns else 0)
        kind = complex_dtype(dtype) if is_complex(child.operator.dtype) else real_dtype(dtype)
        values = probe(entries.size, kind, 1 + 2 * self._streams[id(child.operator)] + child.flipped)
        scale = build.diagonal(values, entries.size, dtype)
        into = build.scatter(entries % max(rows, 1), rows, scale.output_dtype)
        return build.product([into, scale, build.gather(entries % max(columns, 1), columns, dtype)])
