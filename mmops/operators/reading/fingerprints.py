"""Checksums of the structure and coefficients of an operator, to notice a change made in place."""

import numbers
import zlib
from dataclasses import astuple
from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Array
from mmops.operators.facts import declared
from mmops.operators.reading import internals, leaves
from mmops.operators.reading.interop import is_operator
from mmops.operators.reading.walker import expand

_SKETCH_BLOCK = 512


def checksum(value: Any) -> Any:
    """A comparable digest of arrays, numbers, text and sequences of them. For anything else, its type name."""
    if scipy.sparse.issparse(value):
        stored = value if value.format in ("csr", "csc") else value.tocsr()
        return stored.format, stored.shape, checksum((stored.data, stored.indices, stored.indptr))
    if isinstance(value, np.ma.MaskedArray):
        return checksum((value.data, np.ma.getmaskarray(value)))
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        array = np.asarray(value)
        if array.dtype.kind == "O":
            return checksum(array.tolist())
        by_column = array.flags.f_contiguous
        flat = _sketch(np.ascontiguousarray(array.T if by_column else array).ravel(), array.ndim > 1)
        return array.shape, array.dtype.str, by_column, zlib.crc32(flat.view(np.uint8).data)
    if isinstance(value, tuple | list):
        return tuple(checksum(item) for item in value)
    return value if isinstance(value, numbers.Number | np.generic | str) else type(value).__name__


def _sketch(flat: Array, dense: bool) -> Array:
    """A random projection of a large array of doubles, which is many times faster than a checksum.

    It misses only a change that is below the rounding error of the neighbouring entries. Integers are summed along
    both axes of a grid, which misses only changes that cancel along both. BLAS's threads are woken only
    for a ``dense`` matrix, whose products will need them.
    """
    if flat.dtype not in (np.float64, np.int32, np.int64) or flat.size < 1 << 20:
        return flat
    whole = flat.size // _SKETCH_BLOCK * _SKETCH_BLOCK
    if flat.dtype.kind == "i":
        grid = flat[:whole].reshape(-1, _SKETCH_BLOCK)
        return np.concatenate([grid.sum(0, flat.dtype), grid.sum(1, flat.dtype), flat[whole:]])
    with np.errstate(all="ignore"):
        grid, factors = flat[:whole].reshape(-1, _SKETCH_BLOCK), np.random.default_rng(0).uniform(1, 2, _SKETCH_BLOCK)
        sums = grid @ factors if dense else np.einsum("ij,j", grid, factors)
    return np.concatenate([sums, flat[whole:]]) if np.isfinite(sums).all() else flat


def fingerprint(operator: Any) -> tuple[list[Any], list[Any]]:
    """Checksums of every attribute of a tree's known operators, and the objects that count by identity instead.

    Nothing is applied, so an opaque leaf counts only for its identity, its shape and its declared facts.
    """
    marks: list[Any] = []
    objects: list[Any] = []
    pending, numbers_of, arrays = [operator], {id(operator): 0}, dict[int, Any]()

    def mark(value: Any) -> Any:
        if is_operator(value):
            if id(value) not in numbers_of:
                numbers_of[id(value)] = len(numbers_of)
                pending.append(value)
            return "operator", numbers_of[id(value)]
        if isinstance(value, tuple | list):
            return tuple(map(mark, value))
        if value is None or isinstance(value, numbers.Number | np.generic | str):
            return value
        if hasattr(value, "__array__") or scipy.sparse.issparse(value):
            # A wrapper holds its operator's matrix as well.
            if id(value) not in arrays and not isinstance(value, type):
                arrays[id(value)] = checksum(value)
            return arrays.get(id(value), value)
        objects.append(value)
        return type(value).__name__

    while pending:
        current = pending.pop()
        objects += [current, type(current)]
        state = vars(current) if leaves.is_readable(current) or expand(current, False) else {}
        facts = astuple(declared.facts_of(current)) if declared.has_facts(current) else None
        held = [(name, mark(value)) for name, value in state.items() if not name.endswith(internals.VOLATILE)]
        marks.append((tuple(current.shape), held, checksum(facts)))
    return marks, objects
