"""Checksums of the structure and coefficients of an operator, to notice a change made in place."""

import numbers
import zlib
from dataclasses import astuple
from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Array
from mmops.operators.facts import declared
from mmops.operators.reading import leaves
from mmops.operators.reading.internals import Child
from mmops.operators.reading.walker import survey

_RUN = 512


def checksum(value: Any) -> Any:
    """A small stand-in for arrays, numbers, text and sequences of them. Anything else counts for its type."""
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
        flat = _condensed(np.ascontiguousarray(array.T if by_column else array).ravel())
        return array.shape, array.dtype.str, by_column, zlib.crc32(flat.view(np.uint8).data)
    if isinstance(value, tuple | list):
        return tuple(checksum(item) for item in value)
    return value if isinstance(value, numbers.Number | np.generic | str) else type(value).__name__


def _condensed(flat: Array) -> Array:
    """Random sums of runs of a large array of doubles, which BLAS takes many times faster than a checksum.

    They miss only a change that is below the rounding of its neighbours.
    """
    if flat.dtype != np.float64 or flat.size < 1 << 20:
        return flat
    whole = flat.size // _RUN * _RUN
    with np.errstate(all="ignore"):
        sums = flat[:whole].reshape(-1, _RUN) @ np.random.default_rng(0).uniform(1, 2, _RUN)
    return np.concatenate([sums, flat[whole:]]) if np.isfinite(sums).all() else flat


def fingerprint(operator: Any) -> tuple[list[Any], list[Any]]:
    """The checksums of a tree, and its leaves. Nothing is applied, so opaque leaves count only for their class."""
    order: dict[int, int] = {}
    marks, found = [], []
    for current, node in survey(operator):
        order[id(current)] = len(order)
        state: Any = None
        if node:
            state = [order[id(item.operator)] if isinstance(item, Child) else item for item in node.items]
        else:
            found.append(current)
            if leaves.is_readable(current):
                state = [value for name, value in vars(current).items() if not name.endswith(("_count", "_shape"))]
        facts = astuple(declared.facts_of(current)) if declared.has_facts(current) else None
        marks.append((type(current).__name__, node and node.kind, checksum(state), checksum(facts)))
    return marks, found
