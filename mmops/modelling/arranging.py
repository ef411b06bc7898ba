"""Functions that only move, repeat or drop entries. NumPy's own function is run on the entries' numbers."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array, Shape
from mmops.errors import ModelError
from mmops.modelling.expressions import Expression, Reshaped, Taken, wrap
from mmops.modelling.nodes import Names
from mmops.modelling.notation import Text


class Joined(Expression):
    """Each child's entries at its own flat ``places``, which do not overlap. The other entries are zero."""

    def __init__(self, name: str, shape: Shape, children: Sequence[Expression], places: Sequence[Array]) -> None:
        super().__init__(shape, children)
        self.name, self.places = name, places

    def _evaluate(self, *children: Array) -> Array:
        out = np.zeros(self.size, np.result_type(*{child.dtype for child in children}))
        for child, places in zip(children, self.places, strict=True):
            out[places] = child.ravel()
        return out

    def _write(self, names: Names, depth: int) -> Text:
        texts = [child._written(names, depth).words for child in itertools.islice(self._children, 3)]
        return Text(f"{self.name}({', '.join(texts + ['…'] * (len(self._children) > 3))})")


class Spelled(Reshaped):
    """The child, printed as the call that made it from ``argument``, which lies under it along first children."""

    def __init__(self, child: Expression, function: str, argument: Expression, options: str = "") -> None:
        super().__init__(child, child.shape)
        self.function, self.options, self.levels = function, options, 1
        while child is not argument:
            child, self.levels = child._children[0], self.levels + 1

    def _write(self, names: Names, depth: int) -> Text:
        argument: Expression = self
        for _ in range(self.levels):
            argument = argument._children[0]
        return Text(f"{self.function}({argument._written(names, depth).words}{self.options})")


class Numbering:
    """Numbers the entries of several operands from 1. The number 0 stands for a zero."""

    def __init__(self, name: str) -> None:
        self.name, self.starts = name, [1]
        self.operands: list[Expression] = []

    def numbers(self, value: Any) -> Array:
        self.operands.append(e := as_expression(value))
        self.starts.append(self.starts[-1] + e.size)
        return np.arange(*self.starts[-2:]).reshape(e.shape)

    def arranged(self, numbers: Any) -> Any:
        """The expression whose entries have these numbers, or one for each array of a list."""
        if isinstance(numbers, list | tuple):
            return type(numbers)(map(self.arranged, numbers))
        shape, flat, first = np.shape(numbers), np.ravel(numbers), self.operands[0]
        if not flat.any():
            raise ModelError(f"{self.name} of {first!r} keeps none of its entries.")
        if len(self.operands) == 1 and flat.all():
            if flat.size == first.size and (np.diff(flat) == 1).all():
                return Reshaped(first, shape)
            return Spelled(Taken(first, numbers - 1, ""), self.name, first)
        order = np.argsort(flat, kind="stable")
        cuts, children, places = np.searchsorted(flat[order], self.starts), [], []
        for e, start, (low, high) in zip(self.operands, self.starts, itertools.pairwise(cuts), strict=False):
            if high > low:
                index = flat[order[low:high]] - start
                children.append(e if index.size == e.size and np.diff(index).all() else Taken(e, index, ""))
                places.append(order[low:high])
        return Joined(self.name, shape, children, places)


def as_expression(value: Any) -> Expression:
    """Like `wrap`, and a nested list that holds expressions is stacked, as ``np.array`` would."""
    return stack(value) if _holds_expression(value) and not isinstance(value, Expression) else wrap(value)


def _holds_expression(value: Any) -> bool:
    return any(map(_holds_expression, value)) if isinstance(value, list | tuple) else isinstance(value, Expression)


def moving(function: Callable[..., Any], *slots: int | str) -> Callable[..., Any]:
    """The function on expressions, where the arguments at these positions or keywords hold the entries."""

    def moved(*arguments: Any, **keywords: Any) -> Any:
        numbering = Numbering(function.__name__)
        given = [numbering.numbers(a) if k in slots or not slots else a for k, a in enumerate(arguments)]
        named = {key: numbering.numbers(a) if key in slots else a for key, a in keywords.items()}
        if any(map(_holds_expression, [*given, *named.values()])):
            raise ModelError(f"{function.__name__} needs constant positions and counts, and was given an expression.")
        return numbering.arranged(function(*given, **named))

    return moved


def joining(function: Callable[..., Any]) -> Callable[..., Expression]:
    """The function on expressions, where the first argument is a sequence of operands."""

    def joined(parts: Any, *arguments: Any, **keywords: Any) -> Expression:
        numbering = Numbering(function.__name__)

        def numbered(part: Any) -> Any:
            nested = function is np.block and isinstance(part, list)
            return [numbered(inner) for inner in part] if nested else numbering.numbers(part)

        try:
            given = numbered(parts) if function is np.block else [numbered(part) for part in parts]
            numbers = function(given, *arguments, **keywords)
        except ModelError:
            raise
        except (TypeError, ValueError, IndexError) as error:
            shapes = ", ".join(str(e.shape) for e in numbering.operands[:6]) or "none"
            raise ModelError(f"Cannot {function.__name__} operands of the shapes {shapes}: {error}") from None
        result: Expression = numbering.arranged(numbers)
        return result

    return joined


def stack(parts: Sequence[Any], axis: int = 0) -> Expression:
    """Join expressions and constants of one shape along a new axis, as ``numpy.stack`` does.

    Examples
    --------
    >>> import mmops as mm
    >>> u, v = mm.Variable(3, name="u"), mm.Variable(3, name="v")
    >>> mm.stack([u, 2 * v], axis=1).shape
    (3, 2)
    """
    return joining(np.stack)(parts, axis)


def concatenate(parts: Sequence[Any], axis: int | None = 0) -> Expression:
    """Join expressions and constants along an existing axis, as ``numpy.concatenate`` does.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.concatenate([[0.0], mm.Variable(3)]).shape
    (4,)
    """
    return joining(np.concatenate)(parts, axis)
