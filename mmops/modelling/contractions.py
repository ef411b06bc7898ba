"""NumPy's products that sum over axes, written with ``@``, ``*`` and ``sum``."""

import math
import string
from typing import Any

import numpy as np

from mmops.errors import ModelError
from mmops.modelling.arranging import as_expression, moving
from mmops.modelling.expressions import Expression
from mmops.modelling.shapes import axis_of

_transposed = moving(np.transpose, 0)


def times(a: Expression, b: Expression) -> Expression:
    """The entrywise product by NumPy's broadcasting alone, where both operands may grow."""
    shape = np.broadcast_shapes(a.shape, b.shape)
    a, b = (e.reshape((1,) * (len(shape) - e.ndim) + e.shape) for e in (a, b))
    a, b = (e.broadcast_to(shape) if e._varies and e.shape != shape else e for e in (a, b))
    product: Expression = a * b
    return product


def tensordot(a: Any, b: Any, axes: Any = 2) -> Expression:
    a, b = as_expression(a), as_expression(b)
    pair = (range(-axes, 0), range(axes)) if isinstance(axes, int | np.integer) else axes
    mine, theirs = ([axis_of(k, e, "tensordot") for k in np.ravel(ks)] for e, ks in zip((a, b), pair, strict=True))
    summed = [a.shape[k] for k in mine]
    if summed != [b.shape[k] for k in theirs]:
        raise ModelError(f"Cannot contract {a!r} of shape {a.shape} with {b!r} of shape {b.shape}: the lengths differ.")
    rows, columns = ([k for k in range(e.ndim) if k not in used] for e, used in ((a, mine), (b, theirs)))
    left = _transposed(a, rows + mine).reshape(-1, math.prod(summed))
    right = _transposed(b, theirs + columns).reshape(math.prod(summed), -1)
    product: Expression = left @ right
    return product.reshape([a.shape[k] for k in rows] + [b.shape[k] for k in columns])


def dot(a: Any, b: Any) -> Any:
    ranks = as_expression(a).ndim, as_expression(b).ndim
    if 0 in ranks or max(ranks) <= 2:
        # An array stays as it is, so that a large one is treated as a stored operator.
        a, b = (e if type(e) is np.ndarray else as_expression(e) for e in (a, b))
        return a * b if 0 in ranks else a @ b
    return tensordot(a, b, (-1, max(ranks[1] - 2, 0)))


def inner(a: Any, b: Any) -> Expression:
    a, b = as_expression(a), as_expression(b)
    return tensordot(a, b, (-1, -1) if a.ndim and b.ndim else 0)


def kron(a: Any, b: Any) -> Expression:
    a, b = as_expression(a), as_expression(b)
    count = max(a.ndim, b.ndim)
    a, b = (e.reshape((1,) * (count - e.ndim) + e.shape) for e in (a, b))
    paired = _transposed(tensordot(a, b, 0), [k + count * side for k in range(count) for side in (0, 1)])
    result: Expression = paired.reshape([m * n for m, n in zip(a.shape, b.shape, strict=True)])
    return result


def einsum(subscripts: Any, *operands: Any, optimize: Any = None) -> Expression:
    """Contracts the operands from left to right."""
    if not isinstance(subscripts, str):
        raise ModelError('einsum on expressions takes a string of subscripts, such as "ij,jk->ik".')
    inputs, output = _named_axes(subscripts, [as_expression(operand).ndim for operand in operands])
    pending = []
    for letters, operand in zip(inputs, operands, strict=True):
        distinct = "".join(dict.fromkeys(letters))
        pending.append((distinct, moving(np.einsum, 1)(f"{letters}->{distinct}", operand)))
    letters, total = pending.pop(0)
    while pending:
        own, factor = pending.pop(0)
        needed, shared = output + "".join(later for later, _ in pending), [k for k in letters if k in own]
        if set(shared).isdisjoint(needed):
            total = tensordot(total, factor, [[side.index(k) for k in shared] for side in (letters, own)])
            letters = "".join(k for k in letters + own if k not in shared)
        else:
            union = "".join(dict.fromkeys(letters + own))
            letters, total = union, times(_spread(total, letters, union), _spread(factor, own, union))
    total = total.sum(tuple(k for k, letter in enumerate(letters) if letter not in output))
    result: Expression = _transposed(total, [[k for k in letters if k in output].index(k) for k in output])
    return result


def _named_axes(subscripts: str, ranks: list[int]) -> tuple[list[str], str]:
    """The letters of each operand and of the result, with unused letters in place of an ellipsis."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    if not arrow:
        output = "..." + "".join(sorted(k for k in inputs if k.isalpha() and inputs.count(k) == 1))
    spare, parts = "".join(k for k in string.ascii_letters if k not in subscripts), inputs.split(",")
    counts = [(rank + 3 - len(part)) * ("..." in part) for part, rank in zip(parts, ranks, strict=True)]
    batch = spare[: max(counts)]
    named = [part.replace("...", batch[len(batch) - count :]) for part, count in zip(parts, counts, strict=True)]
    return named, output.replace("...", batch)


def _spread(e: Expression, letters: str, union: str) -> Expression:
    """``e`` with its axes in the order of ``union``, and an axis of length one for each letter that it lacks."""
    ordered: Expression = _transposed(e, [letters.index(k) for k in union if k in letters])
    return ordered.reshape([e.shape[letters.index(k)] if k in letters else 1 for k in union])
