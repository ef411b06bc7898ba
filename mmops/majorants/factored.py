"""A block's operators as stored matrices, and what it would cost to factor Σ LᴴWL."""

import math
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmops.arrays import Array, Weights, as_real, is_complex
from mmops.kernels.communicator import Communicator
from mmops.linalg.banded import band_cost
from mmops.linalg.normal import dense_cost
from mmops.linalg.rows import TINY, Matrix, RowWeights, as_csr, is_sparse, largest
from mmops.linalg.system import Accuracy, System
from mmops.majorants.local import LocalModel
from mmops.majorants.terms import TermState, accounted
from mmops.operators.base import LinearMap
from mmops.operators.facts.assembly import assemble, common_stride, outline
from mmops.tuning import CALL_NS, LARGEST_DENSE, LARGEST_FACTORISATION

_matrices: weakref.WeakKeyDictionary[LinearMap, Matrix] = weakref.WeakKeyDictionary()
_analyses: weakref.WeakKeyDictionary[LocalModel, "Factorisation"] = weakref.WeakKeyDictionary()


class Estimate(NamedTuple):
    """Nanoseconds to assemble and analyse, to factor, and to solve. They take no pass over any large matrix."""

    analysis: float
    factor: float
    solve: float
    rows: int
    dense: bool


def estimate(local: LocalModel, others: Sequence[LinearMap] = ()) -> Estimate | None:
    """For the smooth terms' operators and ``others``. None if the block is distributed, or they would not fit."""
    if type(local.comm) is not Communicator:
        return None
    maps = [*local.maps, *others, *filter(None, map(middle_of, local.terms))]
    width = 2 if is_complex(local.dtype) else 1
    shapes = [(linear.rows * width, outline(linear)) for linear in maps]
    size, entries = local.size * width, width**2 * sum(shape.entries for _, shape in shapes)
    if 24 * entries + 100 * sum(rows for rows, _ in shapes) > LARGEST_FACTORISATION:
        return None
    coupled = [(rows, shape) for rows, shape in shapes if shape.span > 0]
    # A few long rows go into a border, and widen nothing.
    banded = [shape for rows, shape in coupled if rows > 20]
    span = width * max((shape.span for shape in banded), default=0.0) / common_stride(banded)
    count = sum(rows for rows, _ in coupled)
    products = sum(width**4 * shape.entries**2 / rows for rows, shape in coupled)
    forming = min(4 * products, dense_cost(count, size) - dense_cost(0, size))
    # Nested dissection of a grid takes about 10 n w multiplications, for a band of width w.
    sparse = min(band_cost(size, span), 60.0 * size + 6.0 * size * span if products < 1000 * size else math.inf)
    factor = min(forming + min(sparse, dense_cost(0, size)), dense_cost(size, count) if count else math.inf)
    rows = sum(rows for rows, _ in shapes)
    analysis = 150 * CALL_NS + width**2 * sum(shape.cost for _, shape in shapes)
    dense = entries >= 0.1 * size * count
    if factor > 1000 * size and not dense:
        analysis += 1500.0 * (size + count)
    return Estimate(analysis, factor + 20 * CALL_NS, 15 * CALL_NS + 2 * entries + 20.0 * (size + rows), rows, dense)


def middle_of(state: TermState) -> LinearMap | None:
    """The operator of a quadratic form."""
    middle = (state.function.hessian() or (None, None))[1]
    return middle if isinstance(middle, LinearMap) else None


def matrix_of(local: LocalModel, label: str, linear: LinearMap) -> Matrix:
    """The map on real coordinates, assembled once for as long as the map lives."""
    if linear not in _matrices:
        _matrices[linear] = accounted(local.point.seconds, label, "operator", assemble, linear)
    return _matrices[linear]


def quadratic_forms(local: LocalModel) -> Matrix | None:
    """Σ Lᴴ R L over the terms whose Hessian R is not diagonal."""
    total = None
    for state, linear in zip(local.terms, local.maps, strict=True):
        if (middle := middle_of(state)) is not None and (hessian := state.function.hessian()):
            matrix = matrix_of(local, state.term.label, linear)
            part = matrix.T @ (matrix_of(local, state.term.label, middle) @ matrix)
            part = (part + part.T) * (hessian[0] / 2)
            total = part if total is None else total + part
    return as_csr(total) if total is not None and is_sparse(total) else total


def row_weights(state: TermState, majorant_weight: float) -> Array:
    """A term's diagonal curvature, with one positive entry for each real row."""
    hessian, form = state.function.hessian(), state.term.form
    weights: Weights = hessian[0] if hessian else state.curvature(majorant_weight)
    full = np.maximum(weights, TINY, out=np.empty(form.size), dtype=float)
    return full.repeat(2) if is_complex(form.dtype) else full


class Factorisation:
    """Σ LᴴWL over a block's smooth terms. The analysis serves every W, until a cofactor changes the operators."""

    def __init__(self, local: LocalModel) -> None:
        self.maps = list(local.maps)
        pairs = [(state, m) for state, m in zip(local.terms, local.maps, strict=True) if middle_of(state) is None]
        self.states = [state for state, _ in pairs]
        parts = [matrix_of(local, state.term.label, linear) for state, linear in pairs]
        self.system = System(parts, as_real(local.x).size, quadratic_forms(local), compiled=local.compiled)
        self._factored: Array | None = None
        self._refined = False

    @property
    def was_used(self) -> bool:
        return self._factored is not None

    def weights(self, majorant_weight: float) -> Array:
        return np.concatenate([np.zeros(0), *(row_weights(state, majorant_weight) for state in self.states)])

    @property
    def loses_digits(self) -> bool:
        """Refining a long band's solution costs as much as finding it, so there it is done only if need be."""
        return self._refined or self.system.size <= LARGEST_DENSE

    @property
    def is_reliable(self) -> bool:
        return self._factored is not None and not self._refined

    def solve(self, weights: Array, gradient: Array, by_terms: bool = False) -> Array:
        """``by_terms`` says that this is Σ Lᴴ∇Φ. The summands then serve, as a large weight can spoil their sum."""
        system = self.system
        if weights is not self._factored and (self._factored is None or not np.array_equal(weights, self._factored)):
            system.factor(RowWeights(weights))
            if gradient.real.dtype == float:
                system.prefer_accuracy()
        self._factored = weights
        side, like = as_real(gradient).astype(float, copy=False), as_real(gradient).dtype
        if (solved := system.solve_plainly(side)) is not None:
            return solved.astype(like, copy=False).view(gradient.dtype)
        # The gradient is a sum of the terms' own, and is known no better than their rounding allows.
        slopes = np.concatenate([np.zeros(0), *(as_real(state.gradient) for state in self.states)])
        eps, targets, self._refined = float(np.finfo(like).eps), None, True
        if by_terms and system.fixed is None and not slopes[weights <= TINY].any():
            side, targets = np.zeros(len(side)), slopes / weights
        accuracy = Accuracy(eps**0.7, (0.0, 30 * eps**0.3 * largest(slopes * system.row_units) * (targets is None)))
        return system.solve(side, targets, accuracy)[0].astype(like, copy=False).view(gradient.dtype)


def _key(local: LocalModel) -> tuple[object, ...] | None:
    """What the analysis depends on, if that may be the same in the next solve of a path."""
    if local.point.model.path is None or local.cofactors or any(map(middle_of, local.terms)):
        return None
    return "factorisation", *map(id, local.maps)


def inherited(local: LocalModel) -> Factorisation | None:
    """The analysis of the same operators that a path already has."""
    path, key = local.point.model.path, _key(local)
    return None if path is None or key is None else path.inherited.get(key) or path.derived.get(key)


def _passed_on(local: LocalModel) -> Factorisation:
    """The `inherited` analysis or a new one, which the next solve of a path inherits in turn."""
    path, key = local.point.model.path, _key(local)
    if path is None or key is None:
        return Factorisation(local)
    found: Factorisation = path.inherited.pop(key, None) or Factorisation(local)
    found.states, path.derived[key] = list(local.terms), found
    return found


def factorisation(local: LocalModel) -> Factorisation | None:
    """The block's analysed system, or None if no factorisation would fit. `estimate` says what asking costs."""
    found = _analyses.get(local)
    if found is None or any(old is not new for old, new in zip(found.maps, local.maps, strict=True)):
        found = _analyses[local] = _passed_on(local)
    return found if found.system.method else None


def factoring_cost(local: LocalModel, budget: float, count: int = 1) -> float:
    """Nanoseconds for ``count`` factorisations, with solves. Infinite if they or the analysis are over budget."""
    rough = estimate(local)
    known = (local in _analyses and not local.cofactors) or inherited(local) is not None
    if rough is None or rough.analysis * (not known) + count * rough.factor / 2 > budget:
        return math.inf
    found = factorisation(local)
    cost = math.inf if found is None else count * (found.system.cost + 2 * found.system.solve_cost)
    return cost if cost <= budget else math.inf
