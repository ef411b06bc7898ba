"""Minimise a quadratic plus an entrywise function over a working set.

Sweeps take a random order and momentum, with restarts. Where they are slow, active-set Newton steps take over.
"""

import numpy as np

from mmops.arrays import Array, Weights
from mmops.kernels.coordinates import Scalar, run_column_sweeps
from mmops.kernels.faces import run_descend_face
from mmops.linalg.semidefinite import rounding_level
from mmops.majorants.local import LocalModel
from mmops.operators.primitives.compressed import Compressed
from mmops.schemes.coordinates.working_set import WorkingSet
from mmops.schemes.safeguard import sufficient_decrease
from mmops.tuning import MOST_RUNS


class Restricted:
    """⟨slope, d⟩ + ½ dᵀ(AᵀWA + ridge) d + R(x), where d is the move of ``x`` from where the block is.

    Working with the move keeps every sum in proportion to it, so that small steps are not lost in rounding.
    """

    def __init__(
        self,
        local: LocalModel,
        columns: WorkingSet,
        scalar: tuple[Scalar, tuple[object, ...]],
        ridge: Weights,
        diagonal: Array,
    ) -> None:
        self.local, self.columns, self.index, (self.scalar, self.coefficients) = local, columns, columns.index, scalar
        self.start, self.slope, self.ridge, self.diagonal = map(self._own, (local.x, local.gradient(), ridge, diagonal))
        self.gram: Array | None = None
        self.points, self.images = np.tile(self.start, (3, 1)), np.zeros((3, columns.lines.shape[1]))
        self.shift = (self.index.size // MOST_RUNS).bit_length()
        self.order = np.arange(((self.index.size - 1) >> self.shift) + 1)
        # The objective, the sweeps since the momentum was last dropped, and the seed of their order.
        self.state = np.array([np.inf, 0.0, local.point.clock])
        if columns.sparse:
            stored = Compressed.of(columns.lines)
            self._lines: tuple[object, ...] = (stored.pointers, stored.indices, stored.data)
        else:
            self._lines = (columns.lines,)

    @property
    def x(self) -> Array:
        point: Array = self.points[0]
        return point

    @property
    def sweep_cost(self) -> float:
        return self.columns.sweep_cost if self.gram is None else self.columns.gram_sweep_cost

    @property
    def newton_cost(self) -> float:
        size = self.index.size
        return self.columns.gram_cost + 2e5 + size**2 * (25 + 0.015 * size) + 2 * self.local.size

    def use_gram(self) -> None:
        self.gram = self.columns.gram()
        self._lines = (self.gram,)
        self.images = (self.points - self.start) @ self.gram

    def sweep(self, most: int, target: float) -> tuple[int, float]:
        """Sweep ``most`` times or until the progress is down to ``target``. Returns the count and the last progress."""
        done, dropped, progress = self._run(most, target, self.state, self.points, self.images)
        self.local.point.tried["sweep with momentum"] += done
        self.local.point.rejected["sweep with momentum"] += dropped
        return done, progress

    def newton(self) -> None:
        """Try the minimiser over the smooth piece on which ``x`` lies, or over a piece of its boundary."""
        local, x = self.local, self.x.copy()
        whole = local.x.copy()
        whole[self.index] = x
        face = local.prox.face(whole) if local.prox else None
        parts = (
            (face.free, face.lower, face.upper, face.gradient, face.curvature) if face else (1, -np.inf, np.inf, 0, 0)
        )
        inside, lower, upper, gradient, curvature = map(self._own, parts)
        free = np.flatnonzero(inside)
        if free.size == 0:
            return
        gram, move = self.columns.gram(), x - self.start
        slope = (self.slope + gradient + gram @ move + self.ridge * move)[free]
        hessian, diagonal = gram[free][:, free], np.maximum(gram.diagonal() + self.ridge, self.diagonal) + curvature
        np.fill_diagonal(hessian, diagonal[free] * (1 + rounding_level(free.size, local.eps)))
        try:
            # SciPy's would wake a second pool of BLAS threads, which fights with NumPy's.
            factor = np.ascontiguousarray(np.linalg.cholesky(hessian, upper=True))
        except np.linalg.LinAlgError:
            return
        moved = x[free]
        run_descend_face(factor, slope, moved, lower[free], upper[free])
        x[free] = moved
        self._try(x)

    def _try(self, x: Array) -> None:
        image = (self.columns.lines.T if self.gram is None else self.gram) @ (x - self.start)
        state, points, images = self.state.copy(), np.tile(x, (3, 1)), np.tile(image, (3, 1))
        self._run(0, 0.0, state, points, images)
        point = self.local.point
        if point.record("active-set Newton step", sufficient_decrease(point, self.state[0], state[0], 0.0)):
            self.state, self.points, self.images = state, points, images

    def _run(self, most: int, target: float, *iterates: Array) -> tuple[int, int, float]:
        problem = (self.start, self.slope, self.ridge, self.diagonal, self.index, self.order, self.shift)
        arguments = (most, target, *iterates, *problem, self.gram is not None, *self._lines, *self.coefficients)
        return run_column_sweeps(self.scalar, self.columns.sparse and self.gram is None, arguments)

    def _own(self, values: Weights) -> Array:
        if isinstance(values, np.ndarray) and values.ndim:
            return values[self.index].astype(float, copy=False)
        return np.full(self.index.size, values, float)
