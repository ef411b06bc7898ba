"""Diagonal bounds on AᴴWA, and the rules for combining facts and their evidence."""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights
from mmops.evidence import Evidence, Fact

T = TypeVar("T")
U = TypeVar("U")

_SAMPLE = 4096


def every(items: Iterable[T | None]) -> list[T] | None:
    """The items as a list, or ``None`` as soon as one is missing."""
    found = []
    for item in items:
        if item is None:
            return None
        found.append(item)
    return found


def conclude(value: T, premises: list[Fact[Any]]) -> Fact[T]:
    """A fact with this value, and the evidence and origin of the weakest premise."""
    weakest = min(premises, key=lambda fact: (fact.evidence, not fact.origin))
    return Fact(value, weakest.evidence, weakest.origin)


def combine(facts: Iterable[Fact[T] | None], rule: Callable[[list[T]], U]) -> Fact[U] | None:
    """Apply ``rule`` to the values of the facts, if all of them are known."""
    known = every(facts)
    return conclude(rule([fact.value for fact in known]), known) if known else None


def jensen_of_part(matrix: Any, part: Callable[[Array], Array], weights: Weights, before: int, after: int) -> Array:
    """Bᵀ(w ⊙ B1) for B = I ⊗ |part(matrix)| ⊗ I, where ``part`` is the real or the imaginary part."""
    if scipy.sparse.issparse(matrix):
        matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
        entries = type(matrix)((np.abs(part(matrix.data)), matrix.indices, matrix.indptr), shape=matrix.shape)
    else:
        entries = np.abs(part(matrix))
    rows, columns = entries.shape
    row_sums = entries @ np.ones(columns, entries.dtype)
    by_row = np.broadcast_to(weights, before * rows * after).reshape(before, rows, after)
    sums = entries.T @ (row_sums[:, None] * by_row.swapaxes(0, 1).reshape(rows, -1))
    return np.asarray(sums).reshape(columns, before, after).swapaxes(0, 1).ravel()


def tightest(*candidates: Fact[Weights] | None) -> Fact[Weights] | None:
    """The bound with the least geometric mean, the earliest on a tie. Estimates come last.

    One has to be chosen whole: the entrywise minimum of two majorants is not a majorant.
    """
    known = [fact for fact in candidates if fact is not None]
    if len(known) < 2:
        return known[0] if known else None
    return min(known, key=lambda fact: (fact.evidence is Evidence.ESTIMATED, round(_log_size(fact.value), 5)))


def _log_size(diagonal: Weights) -> float:
    entries = np.atleast_1d(diagonal)
    largest = float(entries.max(initial=0))
    if largest == 0 or not math.isfinite(largest):
        return -math.inf if largest == 0 else math.inf
    sample = entries[:: entries.size // _SAMPLE | 1]
    # The unknown of a zero column never moves, so its entry does not affect the step size.
    live = sample[sample > 1e-12 * largest]
    return float(np.log(live, dtype=float).mean()) if live.size else math.log(largest)
