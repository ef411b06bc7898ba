"""The null-space method: the unknowns are written as Z y, so that what a kink or a bound holds drops out."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from mmops.arrays import Array, as_real
from mmops.linalg.rows import Matrix, as_csr, is_sparse
from mmops.operators.facts.assembly import Outline
from mmops.sensitivity.cholesky import factored
from mmops.sensitivity.hessian import Hessian, Summand

# A term's rows are searched for fixed and tied unknowns if they have at most this many entries on average.
WIDEST_ROWS = 4


class Face:
    """The basis Z. This one is the identity, which leaves every held direction to the method of multipliers.

    ``eliminated`` marks, by term, the held rows of L on which L Z is zero. ``units`` is the diagonal of ZᵀDZ.
    """

    def __init__(self, hessian: Hessian) -> None:
        self.hessian, self.size, self.units = hessian, hessian.size, hessian.units
        self.eliminated: dict[Summand, Array] = {}

    def expand(self, y: Array) -> Array:
        """Z y."""
        return y

    def restrict(self, vector: Array) -> Array:
        """Zᵀ ``vector``."""
        return vector

    def diagonal(self, diagonal: Array) -> Array:
        """About that of Zᵀ Diag(``diagonal``) Z."""
        return self.restrict(diagonal)

    def times(self, matrix: Matrix) -> Matrix:
        """``matrix`` Z."""
        return matrix

    def matrix(self, summand: Summand) -> Matrix:
        """L Z."""
        return self.times(summand.jacobian.matrix)

    def outline(self, summand: Summand) -> Outline | None:
        """What `matrix` would hold and take, or None if it cannot be formed."""
        whole, share = summand.jacobian.outline, self.size / self.hessian.size
        return Outline(whole.entries * share, min(whole.span * math.sqrt(share), self.size), whole.cost)

    def stored(self, summand: Summand) -> float:
        """The entries that are assembled on the way to `matrix`."""
        return summand.jacobian.outline.entries

    def multipliers(self, residual: Array) -> dict[Summand, Array]:
        """The shortest changes of the eliminated rows' duals that pull back to ``residual``."""
        return {}


class TiedFace(Face):
    """Held rows that fix one unknown, as a bound does, or tie two together, as total variation does.

    Z has a column of ones for each connected set of tied unknowns of which none is fixed.
    """

    def __init__(self, hessian: Hessian, eliminated: dict[Summand, Array], ends: Array) -> None:
        """``ends`` has the two unknowns of each row. A row that fixes one ties it to a further node, the ground."""
        super().__init__(hessian)
        ground, self.eliminated = hessian.size, eliminated
        graph = scipy.sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(ground + 1, ground + 1))
        count, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
        self._free = np.flatnonzero(labels[:-1] != labels[-1])
        self.size, self._columns = count - 1, labels[self._free] - (labels[self._free] > labels[-1])
        self._basis = scipy.sparse.csr_array(
            (np.ones(self._free.size), self._columns, np.r_[0, np.cumsum(labels[:-1] != labels[-1])]),
            shape=(ground, self.size),
        )
        self._transpose = self._basis.T
        self.units = self.restrict(hessian.units)

    def expand(self, y: Array) -> Array:
        return np.asarray(self._basis @ y)

    def restrict(self, vector: Array) -> Array:
        return np.asarray(self._transpose @ vector)

    def times(self, matrix: Matrix) -> Matrix:
        if is_sparse(matrix):
            return as_csr(matrix) @ self._basis
        if self._free.size == self.size and np.all(np.diff(self._columns) > 0):
            return matrix.take(self._free, axis=1)
        return matrix @ self._basis

    def multipliers(self, residual: Array) -> dict[Summand, Array]:
        potentials = self._potentials(residual)
        return {s: rows * s.jacobian.forward(potentials) for s, rows in self.eliminated.items()}

    def _potentials(self, residual: Array) -> Array:
        """Solves with the rows' Gram matrix, a graph Laplacian, made definite at one unknown of each free set."""
        rows = scipy.sparse.vstack([as_csr(s.jacobian.matrix)[mask] for s, mask in self.eliminated.items()], "csr")
        laplacian, anchors = rows.T @ rows, np.zeros(self.hessian.size)
        first = self._free[np.unique(self._columns, return_index=True)[1]]
        anchors[first] = np.where((own := laplacian.diagonal()[first]) > 0, own, 1.0)
        factor = factored(laplacian, anchors)
        return np.full(anchors.size, np.nan) if factor is None else factor.solve(residual)


class RotatedFace(Face):
    """The held coefficients of an orthogonal transform of one variable. Z synthesises it from the others."""

    def __init__(self, hessian: Hessian, summand: Summand, scale: float) -> None:
        """``scale`` is the c in LᵀL = c I."""
        super().__init__(hessian)
        ((variable, self._linear),) = summand.jacobian.maps.items()
        self._summand, self._span, self._root = summand, hessian.coordinates.spans[variable], math.sqrt(scale)
        self.eliminated, free = {summand: summand.curvature.held_rows}, np.ones(hessian.size, bool)
        free[self._span] = ~summand.curvature.held_rows
        self._free = np.flatnonzero(free)
        self.size, self.units = self._free.size, self.diagonal(hessian.units)

    def expand(self, y: Array) -> Array:
        out = np.zeros(self.hessian.size)
        out[self._free] = y
        out[self._span] = as_real(self._linear.adjoint(out[self._span].view(self._linear.output_dtype))) / self._root
        return out

    def restrict(self, vector: Array) -> Array:
        out = vector.copy()
        out[self._span] = as_real(self._linear.forward(vector[self._span].view(self._linear.input_dtype))) / self._root
        return out[self._free]

    def diagonal(self, diagonal: Array) -> Array:
        out = diagonal.copy()
        out[self._span] = diagonal[self._span].mean()
        return out[self._free]

    @functools.cached_property
    def _coefficients(self) -> Matrix:
        rows = self._span.stop - self._span.start
        placed = scipy.sparse.eye_array(rows, self.hessian.size, k=self._span.start, format="csc")
        return as_csr(self._root * placed[:, self._free])

    def matrix(self, summand: Summand) -> Matrix:
        assert summand is self._summand
        return self._coefficients

    def outline(self, summand: Summand) -> Outline | None:
        return Outline(float(self.size), 0.0, 0.0) if summand is self._summand else None

    def stored(self, summand: Summand) -> float:
        return float(self.size)

    def multipliers(self, residual: Array) -> dict[Summand, Array]:
        held = self.eliminated[self._summand]
        return {self._summand: held * self._summand.jacobian.forward(residual) / self._root**2}


def tied_face(hessian: Hessian) -> Face:
    eliminated, ends = {}, []
    for summand in _holding(hessian.summands):
        if summand.jacobian.outline.entries > WIDEST_ROWS * summand.jacobian.rows:
            continue
        held = np.flatnonzero(summand.curvature.held_rows)
        rows = as_csr(summand.jacobian.matrix)[held]
        rows.eliminate_zeros()
        counts, starts = np.diff(rows.indptr), rows.indptr[:-1]
        tying = counts == 2
        tying[tying] = rows.data[starts[tying]] == -rows.data[starts[tying] + 1]
        fixed = rows.indices[starts[counts == 1]]
        ends += [[fixed, np.full(fixed.size, hessian.size)], rows.indices[starts[tying] + np.array([[0], [1]])]]
        if (chosen := held[tying | (counts <= 1)]).size:
            eliminated[summand] = np.zeros(summand.jacobian.rows, bool)
            eliminated[summand][chosen] = True
    return TiedFace(hessian, eliminated, np.concatenate(ends, axis=1)) if eliminated else Face(hessian)


def rotated_face(hessian: Hessian, tied: Face) -> Face | None:
    """The face of an orthogonal transform that holds more directions than ``tied`` does, if there is one."""
    faces = []
    for summand in _holding(hessian.summands):
        if len(summand.jacobian.maps) == 1 and summand not in tied.eliminated:
            (linear,) = summand.jacobian.maps.values()
            if (scale := linear.gram_scale()) and scale.value > 0 and linear.cogram_scale():
                faces.append(RotatedFace(hessian, summand, scale.value))
    return min((face for face in faces if face.size < tied.size), key=lambda face: face.size, default=None)


def _holding(summands: Sequence[Summand]) -> list[Summand]:
    return [summand for summand in summands if not summand.bound.smooth and summand.curvature.held_rows.any()]
