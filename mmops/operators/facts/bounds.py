"""Diagonal bounds on AᴴWA, and the arithmetic of facts."""

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights, is_complex, real_dtype
from mmops.evidence import Evidence, Fact

if TYPE_CHECKING:
    from mmops.operators.base import Explicit, LinearMap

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
    """A fact as strong as its weakest premise, whose origin it takes."""
    weakest = min(premises, key=lambda fact: (fact.evidence, not fact.origin))
    return Fact(value, weakest.evidence, weakest.origin)


def combine(facts: Iterable[Fact[T] | None], rule: Callable[[list[T]], U]) -> Fact[U] | None:
    """Apply ``rule`` to the values of the facts, if all of them are known."""
    known = every(facts)
    return conclude(rule([fact.value for fact in known]), known) if known else None


def by_norm(linear: "LinearMap", weights: Weights) -> Fact[Weights] | None:
    """AᴴWA ⪯ max(w) ‖A‖² I."""
    norm = linear.norm()
    if norm is None:
        return None
    largest = float(np.max(weights, initial=0))
    return Fact(largest * norm.value * norm.value, norm.evidence, norm.origin or "norm bound")


def by_jensen(linear: "LinearMap", weights: Weights) -> Fact[Weights] | None:
    """AᴴWA ⪯ Diag(Bᵀ(w ⊙ B1)) for any B ≥ |A|."""
    real_to_complex = is_complex(linear.output_dtype) and not is_complex(linear.input_dtype)
    if real_to_complex and (stored := linear.explicit()):
        # By the Cauchy–Schwarz inequality this never exceeds the bound from the moduli.
        diagonal = _jensen_of_part(stored, np.real, weights) + _jensen_of_part(stored, np.imag, weights)
        origin = "Jensen's bound on the real and imaginary parts"
        return Fact(diagonal.astype(real_dtype(linear.input_dtype)), Evidence.PROVEN, origin)
    magnitude = linear.magnitude()
    if magnitude is None:
        return None
    row_sums = magnitude.value.forward(np.ones(linear.columns, magnitude.value.input_dtype))
    row_sums *= weights
    diagonal = magnitude.value.adjoint(row_sums)
    # A magnitude applied by FFT leaves rounding of either sign where the sum is zero.
    return Fact(np.abs(diagonal, out=diagonal), magnitude.evidence, "Jensen's bound")


def _jensen_of_part(stored: "Explicit", part: Callable[[Array], Array], weights: Weights) -> Array:
    matrix = stored.matrix
    if scipy.sparse.issparse(matrix):
        matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
        entries = type(matrix)((np.abs(part(matrix.data)), matrix.indices, matrix.indptr), shape=matrix.shape)
    else:
        entries = np.abs(part(matrix))
    rows, columns = entries.shape
    row_sums = entries @ np.ones(columns, entries.dtype)
    by_row = np.broadcast_to(weights, stored.before * rows * stored.after).reshape(stored.before, rows, stored.after)
    sums = entries.T @ (row_sums[:, None] * by_row.swapaxes(0, 1).reshape(rows, -1))
    return np.asarray(sums).reshape(columns, stored.before, stored.after).swapaxes(0, 1).ravel()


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
    # Zero columns take no steps, so they say nothing about how long the steps are.
    live = sample[sample > 1e-12 * largest]
    return float(np.log(live, dtype=float).mean()) if live.size else math.log(largest)
