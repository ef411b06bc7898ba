"""A diagonal plus low-rank metric for uncentred columns: LᵀL = CᵀC + m μ μᵀ, where C is L less its column means μ.

Beside an intercept such columns leave a valley that no diagonal metric shows, and that a few conjugate gradient steps
miss. This metric has the same valley, as it amounts to centring the columns.
"""

import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmops.arrays import Array, Weights, is_complex, real_dtype
from mmops.kernels.communicator import Communicator
from mmops.majorants.diagonal import unit_diagonal
from mmops.majorants.local import LocalModel
from mmops.operators.base import LinearMap
from mmops.operators.facts.assembly import outline
from mmops.tuning import DIAGONAL_PROBES, LEAST_MEAN_CURVATURE, LEAST_MEAN_SHARE


class Columns(NamedTuple):
    """The diagonal of CᵀC, and √m μ."""

    squares: Array
    means: Array


_columns: weakref.WeakKeyDictionary[LinearMap, Columns | None] = weakref.WeakKeyDictionary()


def uncentred_columns(local: LocalModel, linear: LinearMap) -> Columns | None:
    """None unless the means make up much of the columns. That takes one adjoint to tell, if the rows are long."""
    if local.cofactors or type(local.comm) is not Communicator:
        return None
    if linear not in _columns:
        _columns[linear] = _measured(linear)
    return _columns[linear]


def _measured(linear: LinearMap) -> Columns | None:
    least = max(LEAST_MEAN_SHARE * linear.columns, LEAST_MEAN_CURVATURE)
    real = not (is_complex(linear.input_dtype) or is_complex(linear.output_dtype))
    # The means' curvature is at most the number of entries in a row.
    if not real or linear.rows < 2 or outline(linear).entries < least * linear.rows:
        return None
    means = linear.adjoint(np.ones(linear.rows, linear.output_dtype)).astype(float) / linear.rows**0.5
    whole = np.maximum(unit_diagonal(linear), means**2)
    if not np.sum(means**2 / np.where(whole > 0, whole, 1.0)) >= least:
        return None
    eps, squares = float(np.finfo(real_dtype(linear.input_dtype)).eps), whole - means**2
    if linear.explicit() is None or (squares < 1e3 * eps * whole).mean() > 0.1:
        squares = _probed(linear)
    # A constant column has no length left. A hundredth of the curvature that the others give its valley serves.
    varies = squares > (100 * eps * means) ** 2
    ratios = np.sort(means[varies] ** 2 / squares[varies])
    most = 100 * linear.columns * max(float(ratios[len(ratios) * 9 // 10]) if len(ratios) else 0.0, 1.0)
    return Columns(np.maximum(squares, means**2 / most), means)


def _probed(linear: LinearMap) -> Array:
    """The diagonal of CᵀC from random vectors. Entries that differ from the median only by chance take its value."""
    random, squares = np.random.default_rng(0), np.zeros(linear.columns)
    for _ in range(DIAGONAL_PROBES):
        vector = random.standard_normal(linear.rows)
        squares += linear.adjoint((vector - vector.mean()).astype(linear.output_dtype)).astype(float) ** 2
    squares /= DIAGONAL_PROBES
    low, median, high = np.quantile(squares, [0.1, 0.5, 0.9])
    return np.where((high < 6 * low) & (median < 50 * squares) & (squares < 6 * median), median, squares)


class CentredMetric:
    """M = D + U Uᵀ, for the terms' operators with their curvatures W, on the ``free`` entries if those are given."""

    def __init__(
        self, local: LocalModel, terms: Sequence[tuple[LinearMap, Weights]], free: Array | None = None
    ) -> None:
        diagonal, means = np.zeros(local.size), []
        for linear, weights in terms:
            mean = float(np.mean(weights))
            if (columns := uncentred_columns(local, linear)) is not None:
                diagonal += mean * columns.squares
                means.append(mean**0.5 * columns.means)
            else:
                known = linear.gram_diagonal(weights) if np.ndim(weights) else None
                diagonal += mean * unit_diagonal(linear) if known is None else known
        diagonal[~(diagonal > 1e-200)] = np.max(diagonal, initial=0.0, where=diagonal > 1e-200) or 1.0
        self._scales = diagonal**-0.5 * (1.0 if free is None else free)
        self._basis, lengths, _ = np.linalg.svd((np.array(means) * self._scales).T, full_matrices=False)
        self._gains = 1 / (1 + lengths**2)

    def solve(self, gradient: Array) -> Array:
        """M⁻¹ ``gradient``. The part along U is taken off twice, as it may dwarf the rest."""
        rest = self._scales * gradient
        along = rest @ self._basis
        rest -= self._basis @ along
        rest += self._basis @ (self._gains * along - rest @ self._basis)
        return np.asarray(self._scales * rest, gradient.dtype)
