"""The preconditioner C of a `Hessian` on a `Face`: the terms that can be afforded are factored, and the rest not."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from mmops.arrays import Array
from mmops.errors import ModelError
from mmops.linalg.normal import dense_cost
from mmops.linalg.rows import Matrix, as_csr, as_dense, is_sparse
from mmops.sensitivity.cholesky import Factor, factored
from mmops.sensitivity.faces import Face, rotated_face, tied_face
from mmops.sensitivity.hessian import Hessian, Summand
from mmops.sensitivity.spectral import circulant
from mmops.tuning import FACTORED_STIFFNESS, ITERATED_STIFFNESS, LARGEST_FACTORISATION, PRODUCTS_PER_SOLVE

# Without a factorisation, directions that are held behind an operator take thousands of products.
HELD_BUDGET = 6e10


class Preconditioner:
    """``budget`` is in nanoseconds. Unless ``eliminating``, the face is the whole space.

    Attributes
    ----------
    exact
        C is ZᵀKZ, up to the `Hessian.resolution`.
    whole_cost
        The nanoseconds that factoring every term would take.
    compliant
        The terms whose M is not their Hessian itself.
    soft
        Some of those are left out of the factors, and so have only a moderate weight.
    """

    factor: Factor

    def __init__(self, hessian: Hessian, budget: float, eliminating: bool) -> None:
        self.hessian, summands = hessian, hessian.summands
        budget += PRODUCTS_PER_SOLVE * hessian.cost
        face = tied_face(hessian) if eliminating else Face(hessian)
        self.whole_cost = _cost(summands, face)
        affordable = self.whole_cost <= budget
        self.face = face = face if affordable or not eliminating else rotated_face(hessian, face) or face
        holding = [s for s in summands if s.curvature.held > np.count_nonzero(face.eliminated.get(s, 0))]
        stiff = [s for s in summands if s in holding or (not s.bound.smooth and s.curvature.differenced)]
        chosen = summands if affordable else _sparse_part(stiff, face)
        self.compliant = [s for s in stiff if s in holding or s not in chosen or s.curvature.members == math.inf]
        for summand in summands:
            stiffness = FACTORED_STIFFNESS if summand in chosen else ITERATED_STIFFNESS
            stiffness = stiffness if summand in self.compliant else math.inf
            summand.curvature.stiffen(stiffness, face.eliminated.get(summand))
        self.soft = any(summand not in chosen for summand in self.compliant)
        self.exact = len(chosen) == len(summands)
        matrix, others = gram(chosen, face), [summand for summand in summands if summand not in chosen]
        # The stored matrix is quicker to apply than its terms, but a held direction's weight would swamp its digits.
        quick = chosen and others and not self.compliant
        self._stored: Matrix | None = matrix if quick else None
        self._applied = others if quick else summands
        if hessian.nonaffine:
            self.exact = self.exact and face.size * hessian.cost + dense_cost(0, face.size) <= budget
            if self.exact and face.size:
                second = np.array([face.restrict(hessian.second_order(face.expand(e))) for e in np.eye(face.size)])
                matrix = as_dense(matrix) + (second + second.T) / 2
        rest = np.zeros(hessian.size)
        for summand in others:
            summand.jacobian.add_gram_diagonal(summand.curvature.diagonal(), rest)
        if not chosen and type(face) is Face and (found := circulant(hessian, rest)):
            self.factor, self.exact = found, found.exact
        else:
            self.factor = self._factored(matrix, face.diagonal(rest))

    def product(self, y: Array) -> Array:
        """ZᵀKZ y."""
        out = self.face.restrict(self.hessian.apply(self.face.expand(y), self._applied))
        return out if self._stored is None else out + self._stored @ y

    def _factored(self, matrix: Matrix, rest: Array) -> Factor:
        diagonal = np.abs(matrix.diagonal()) + rest
        # An entry of which C knows nothing may still have curvature in K.
        shift = self.face.units * (self.hessian.resolution if self.exact else np.where(diagonal > 0, 1e-6, 1.0))
        for attempt in range(12):
            if (factor := factored(matrix, rest + shift)) is not None:
                return factor
            shift = 30 * np.maximum(shift, 1e-16 * diagonal)
            self.exact = self.exact and attempt < 2
        raise ModelError("The Hessian at the answer is not finite, or far from positive: it is not a minimum.")


def gram(summands: Sequence[Summand], face: Face) -> Matrix:
    """Σ ZᵀLᵀMLZ, as a sparse matrix unless a part is dense."""
    dense, sparse = None, [scipy.sparse.csr_array((face.size, face.size))]
    for summand in summands:
        matrix = face.matrix(summand)
        weighted = summand.curvature.matrix() @ matrix
        if is_sparse(part := (matrix.T.tocsr() if is_sparse(matrix) else matrix.T) @ weighted):
            sparse.append(part)
        else:
            dense = part if dense is None else dense + part
    while len(sparse) > 1:  # In pairs, since there may be thousands.
        sparse = [sum(sparse[k + 1 : k + 2], sparse[k]) for k in range(0, len(sparse), 2)]
    return as_csr(sparse[0]) if dense is None else dense + sparse[0].toarray()


def _cost(summands: Sequence[Summand], face: Face) -> float:
    """Roughly the nanoseconds to form and factor these terms. Infinite if they would not fit in memory."""
    size, total, entries, span, filled = face.size, 0.0, 0.0, 0.0, float(face.size)
    for summand in summands:
        shape, members, rows = face.outline(summand), summand.curvature.members, summand.jacobian.rows
        if shape is None or members == math.inf:
            return math.inf
        products = members * shape.entries**2 / rows
        total += shape.cost + 30.0 * members * rows + min(8 * products, dense_cost(rows, size))
        entries, span = entries + face.stored(summand) + members * rows, max(span, shape.span, members - 1)
        filled += min(products, float(size) ** 2)
    # Nested dissection of a grid whose band has the width w, with a stencil that may be wide.
    sparse = 1000.0 * size + 5.0 * size * span * max(filled / max(size, 1) / 9, 1.0) ** 0.5 + 50 * filled
    dense = dense_cost(0, size) if 24.0 * size**2 <= LARGEST_FACTORISATION else math.inf
    fits = 24 * entries <= LARGEST_FACTORISATION and (dense < math.inf or 100 * filled <= LARGEST_FACTORISATION)
    return total + (min(sparse, dense) if filled < 0.1 * size**2 else dense) if fits else math.inf


def _sparse_part(stiff: Sequence[Summand], face: Face) -> list[Summand]:
    """The ``stiff`` terms, as far as they can be factored, and the others that add little to that."""
    outlines = {s: own for s in face.hessian.summands if (own := face.outline(s)) is not None}
    kept = [s for s in stiff if _cost([s], face) <= HELD_BUDGET]
    kept = [s for s in kept if outlines[s].entries <= 10 * s.jacobian.rows or s.jacobian.rows <= 100]
    if not kept or _cost(kept, face) > HELD_BUDGET:
        return []
    span = max(outlines[summand].span for summand in kept)
    others = [s for s in outlines if s not in kept and s.curvature.members <= 4 and outlines[s].span <= span]
    return kept + [s for s in others if s.jacobian.outline.entries <= 4 * s.jacobian.rows]
