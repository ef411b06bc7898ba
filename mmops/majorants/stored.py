"""Recognise a block whose curvature is AᴴWA + D, with A a stored matrix and D diagonal."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Weights
from mmops.errors import Obstacle
from mmops.majorants.block import Piece
from mmops.majorants.local import LocalModel
from mmops.majorants.terms import TermState
from mmops.modelling.forms import Bilinear
from mmops.modelling.rules import MatrixProduct
from mmops.operators import build
from mmops.operators.base import Explicit, LinearMap


class Transposed(Explicit):
    """A stored matrix whose input is laid out as (after, columns, before)."""


@dataclass(frozen=True)
class StoredFit:
    """Term ``number`` of the block lies behind a stored matrix. The others have diagonal Hessians."""

    local: LocalModel
    number: int

    @property
    def state(self) -> TermState:
        return self.local.terms[self.number]

    @property
    def others(self) -> list[int]:
        return [k for k in range(len(self.local.terms)) if k != self.number]

    def stored(self) -> Explicit:
        """A, where the block's cofactors are now."""
        found = _explicit(self.local, self.number)
        assert found is not None
        return found

    def weights(self, majorant_weight: float = 1.0) -> Weights:
        """W."""
        return _curvature(self.state, majorant_weight)

    def ridge(self, majorant_weight: float = 1.0) -> Weights:
        """D."""
        total: Weights = 0.0
        for k in self.others:
            diagonal = self.local.maps[k].diagonal_gram(_curvature(self.local.terms[k], majorant_weight))
            assert diagonal is not None
            total = total + diagonal
        return total


def stored_fit(local: LocalModel) -> tuple[StoredFit, Explicit]:
    """The block's structure and its matrix. Raises `Obstacle` if it has another."""
    for state in local.terms:
        hessian = state.function.hessian()
        if (hessian and hessian[1] is not None) or math.isfinite(state.traits.domain_floor):
            raise Obstacle(f"{state.term.label} has a bounded domain or a curvature that is not diagonal")
    for number in sorted(range(len(local.terms)), key=lambda k: -local.maps[k].cost):
        if (stored := _explicit(local, number)) is not None:
            break
    else:
        raise Obstacle("the operator's columns are not stored")
    fit = StoredFit(local, number)
    form = fit.state.term.form
    moving = [source for source in form.sources() if not source.variables.isdisjoint(local.variables)]
    # Any other product may be a stored matrix at one point only, such as a constant start.
    if len(moving) > 1 or not all(isinstance(s, Bilinear) and isinstance(s.rule, MatrixProduct) for s in moving):
        raise Obstacle("the operator's columns are not stored")
    for k in fit.others:
        state, linear = local.terms[k], local.maps[k]
        varying = not state.traits.quadratic and linear.selection() is None
        if varying or state.term.form.cofactors(local.variables) or linear.diagonal_gram(_curvature(state, 1)) is None:
            raise Obstacle(f"{state.term.label} couples the entries through a second operator")
    return fit, stored


def lifted(diagonal: Weights) -> Weights:
    """Give entries with no curvature so little that their prox step is as good as infinite."""
    top = float(np.max(diagonal))
    return np.where(np.greater(diagonal, 0), diagonal, 1e-24 * top if top > 0 else 1e-24)


def _explicit(local: LocalModel, number: int) -> Explicit | None:
    """The term's stored matrix. Those of several variables, such as an intercept's, are laid side by side."""
    if len(local.block.pieces) == 1:
        return local.maps[number].explicit() or _behind_transpose(local.maps[number])
    if local.maps[number].selection() is not None:
        return None
    parts = [_columns_of(local, number, piece) for piece in local.block.pieces]
    if any(part is None for part in parts):
        return None
    stored = sum(part.size for part in parts)
    if 2 * stored >= local.size * local.maps[number].rows:
        return Explicit(np.hstack([part.toarray() if scipy.sparse.issparse(part) else part for part in parts]))
    return Explicit(scipy.sparse.hstack([scipy.sparse.csc_array(part) for part in parts], "csc"))


def _behind_transpose(linear: LinearMap) -> Explicit | None:
    """The matrix of a map that first transposes its input, as U @ V.T does with V."""
    *outer, first = build.factors_of(linear)
    chosen = first.selection() if outer and first.rows == first.columns else None
    if chosen is None or chosen.index is None or np.any(chosen.scale != 1):
        return None
    stored = build.product(outer).explicit()
    if stored is None or (stored.before > 1) == (stored.after > 1):
        return None
    places = np.arange(first.rows).reshape(stored.after, -1, stored.before)
    return Transposed(stored.matrix, stored.before, stored.after) if (places.T.ravel() == chosen.index).all() else None


def _columns_of(local: LocalModel, number: int, piece: Piece) -> Any:
    form = local.terms[number].term.form
    linear = form.jacobian(frozenset({piece.variable}), lambda linear, _: linear, local.point.values)
    if linear is None:
        return scipy.sparse.csc_array((form.size, piece.size), dtype=form.dtype)
    linear = linear if piece.index is None else build.on_columns(linear, piece.index)
    if (stored := linear.explicit()) is not None:
        return stored.matrix if stored.before * stored.after == 1 else None
    if (chosen := linear.selection()) is not None:
        rows = np.arange(linear.rows)
        places = rows, rows if chosen.index is None else chosen.index
        return scipy.sparse.csc_array((np.full(rows.size, chosen.scale, form.dtype), places), (rows.size, piece.size))
    return linear.forward(np.ones(1, linear.input_dtype))[:, None] if piece.size == 1 else None


def _curvature(state: TermState, majorant_weight: float) -> Weights:
    # A constant Hessian is known without forming the term's argument.
    hessian = state.function.hessian()
    return hessian[0] if hessian else state.curvature(majorant_weight)
