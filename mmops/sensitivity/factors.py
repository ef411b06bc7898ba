"""The preconditioner C of a `Hessian`: the terms that can be afforded are factored, and the rest give a diagonal."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from mmops.arrays import Array
from mmops.errors import ModelError
from mmops.linalg.normal import dense_cost
from mmops.linalg.rows import Matrix, as_dense, is_sparse
from mmops.sensitivity.hessian import Hessian, Summand
from mmops.tuning import FACTORED_STIFFNESS, ITERATED_STIFFNESS, LARGEST_FACTORISATION, PRODUCTS_PER_SOLVE

# Below this size a sparse matrix is factored as a dense one.
SMALLEST_SPARSE = 300
# Without a factorisation, directions that are held behind an operator take thousands of products.
HELD_BUDGET = 6e10


class Factor(NamedTuple):
    """``solve`` applies C⁻¹ to a vector or to columns, and ``root`` an R with R Rᵀ = C. ``cost`` is one solve's."""

    solve: Callable[[Array], Array]
    root: Callable[[Array], Array]
    cost: float


class Preconditioner:
    """``budget`` is in nanoseconds.

    ``exact`` says that C is K up to the `Hessian.resolution`, and ``soft`` that some held directions are left out of
    the factors, and so have only a moderate weight.
    """

    def __init__(self, hessian: Hessian, budget: float) -> None:
        size, summands = hessian.size, hessian.summands
        budget += PRODUCTS_PER_SOLVE * hessian.cost
        cost = _cost(summands, size)
        chosen = summands if cost <= budget else _stiff_and_sparse(hessian)
        inside = {id(summand) for summand in chosen}
        for summand in summands:
            summand.curvature.stiffen(FACTORED_STIFFNESS if id(summand) in inside else ITERATED_STIFFNESS)
        self.exact = len(chosen) == len(summands)
        self.soft = any(id(summand) not in inside for summand in hessian.compliant)
        matrix, rest = gram(chosen, size), np.zeros(size)
        for summand in summands:
            if id(summand) not in inside:
                summand.jacobian.add_gram_diagonal(summand.curvature.diagonal(), rest)
        if hessian.nonaffine:
            self.exact = self.exact and size * hessian.cost + dense_cost(0, size) <= budget
            if self.exact:
                second = np.array([hessian.second_order(unit) for unit in np.eye(size)])
                matrix = as_dense(matrix) + (second + second.T) / 2
        diagonal = np.abs(matrix.diagonal()) + rest
        # An entry of which C knows nothing may still have curvature in K.
        shift = hessian.units * (hessian.resolution if self.exact else np.where(diagonal > 0, 1e-6, 1.0))
        for attempt in range(12):
            if (factor := _factored(matrix, rest + shift)) is not None:
                break
            shift = 30 * np.maximum(shift, 1e-16 * diagonal)
            self.exact = self.exact and attempt < 2
        else:
            raise ModelError("The Hessian at the answer is not finite, or far from positive: it is not a minimum.")
        self.solve, self.root, self.cost = factor


def gram(summands: Sequence[Summand], size: int) -> Matrix:
    """Σ LᵀML, as a sparse matrix unless a part is dense."""
    dense, sparse = None, [scipy.sparse.coo_array((size, size))]
    for summand in summands:
        matrix = summand.jacobian.matrix
        if is_sparse(part := matrix.T @ (summand.curvature.matrix() @ matrix)):
            sparse.append(scipy.sparse.coo_array(part))
        else:
            dense = part if dense is None else dense + part
    data, rows, columns = (np.concatenate([getattr(part, name) for part in sparse]) for name in ("data", "row", "col"))
    total = scipy.sparse.csc_array((data, (rows, columns)), shape=(size, size))
    return total if dense is None else dense + total.toarray()


def _cost(summands: Sequence[Summand], size: int) -> float:
    """Roughly the nanoseconds to form and factor these terms. Infinite if they would not fit in memory."""
    total, entries, span, filled = 0.0, 0.0, 0.0, float(size)
    for summand in summands:
        shape, members, rows = summand.jacobian.outline, summand.curvature.members, summand.jacobian.rows
        if members == math.inf:
            return math.inf
        products = members * shape.entries**2 / rows
        total += shape.cost + 30.0 * members * rows + min(8 * products, dense_cost(rows, size))
        entries, span = entries + shape.entries + members * rows, max(span, shape.span, members - 1)
        filled += min(products, float(size) ** 2)
    # Nested dissection of a grid whose band has the width w, with a stencil that may be wide.
    sparse = 1000.0 * size + 5.0 * size * span * max(filled / size / 9, 1.0) ** 0.5 + 50 * filled
    dense = dense_cost(0, size) if 24.0 * size**2 <= LARGEST_FACTORISATION else math.inf
    fits = 24 * entries <= LARGEST_FACTORISATION and (dense < math.inf or 100 * filled <= LARGEST_FACTORISATION)
    return total + (min(sparse, dense) if filled < 0.1 * size**2 else dense) if fits else math.inf


def _stiff_and_sparse(hessian: Hessian) -> list[Summand]:
    """The terms that hold directions, as far as they can be factored, and the others that add little to that."""
    held = [s for s in hessian.compliant if _cost([s], hessian.size) <= HELD_BUDGET]
    held = [s for s in held if s.jacobian.outline.entries <= 10 * s.jacobian.rows or s.jacobian.rows <= 100]
    if not held or _cost(held, hessian.size) > HELD_BUDGET:
        return []
    span, known = max(summand.jacobian.outline.span for summand in held), set(map(id, held))
    others = [s for s in hessian.summands if id(s) not in known and s.curvature.members <= 4]
    return held + [s for s in others if (own := s.jacobian.outline).span <= span and own.entries <= 4 * s.jacobian.rows]


def _factored(matrix: Matrix, added: Array) -> Factor | None:
    """The factors of ``matrix`` + Diag(``added``), or None if that is not positive definite."""
    size, diagonal = len(added), matrix.diagonal() + added
    if not np.all((diagonal > 0) & (diagonal < np.inf)):
        return None
    if is_sparse(matrix) and matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()):
        return Factor(lambda side: (side.T / diagonal).T, lambda z: np.sqrt(diagonal) * z, 2.0 * size)
    if not is_sparse(matrix) or size < SMALLEST_SPARSE or matrix.nnz > 0.1 * size**2:
        whole = np.array(as_dense(matrix), order="F")
        np.fill_diagonal(whole, diagonal)
        upper, failed = scipy.linalg.lapack.dpotrf(whole, overwrite_a=True)
        if failed:
            return None
        return Factor(lambda side: scipy.linalg.lapack.dpotrs(upper, side)[0], lambda z: z @ upper, 0.1 * size**2)
    try:
        # With no pivoting, L U is the L D Lᵀ of a symmetric permutation.
        lu = scipy.sparse.linalg.splu(
            scipy.sparse.csc_array(matrix + scipy.sparse.diags_array(added)),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    if not (np.all(pivots > 0) and np.array_equal(lu.perm_r, lu.perm_c)):
        return None
    return Factor(lu.solve, lambda z: (lu.L @ (np.sqrt(pivots) * z))[lu.perm_r], 1.5 * lu.nnz + 20.0 * size)
