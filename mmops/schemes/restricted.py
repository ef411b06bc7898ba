"""Minimise a quadratic plus an entrywise function over a working set.

Sweeps are extrapolated as in Bertrand and Massias, "Anderson acceleration of coordinate descent". Where they
crawl, Newton steps on the free entries take over.
"""

import numpy as np
import scipy.linalg

from mmops.arrays import Array, Weights
from mmops.kernels.coordinates import Scalar, column_sweeps
from mmops.kernels.faces import descend_face
from mmops.majorants.block import Block
from mmops.operators.compressed import Compressed
from mmops.schemes.small_solves import damping
from mmops.schemes.working_set import WorkingSet

# The sweeps between two extrapolations.
DEPTH = 6
# Roughly the nanoseconds that the calls around those sweeps take.
CALLS_NS = 6e4


class Restricted:
    """⟨slope, d⟩ + ½ dᵀ(AᵀWA + ridge) d + R(x), where d is the move of ``x`` from where the block is.

    Working with the move keeps every sum in proportion to it, so that small steps are not lost in rounding.
    """

    def __init__(
        self,
        block: Block,
        columns: WorkingSet,
        scalar: tuple[Scalar, tuple[object, ...]],
        ridge: Weights,
        diagonal: Array,
    ) -> None:
        self.block, self.columns, self.index, (self.scalar, self.coefficients) = block, columns, columns.index, scalar
        self.start, self.slope, self.ridge, self.diagonal = map(self._own, (block.x, block.gradient(), ridge, diagonal))
        self.x, self.trail = self.start.copy(), np.empty((DEPTH + 1, self.index.size))
        self.gram: Array | None = None
        self.image = np.zeros(columns.lines.shape[1])
        self._loop = column_sweeps(self.scalar, columns.sparse)
        if columns.sparse:
            stored = Compressed.of(columns.lines)
            self._lines: tuple[object, ...] = (stored.pointers, stored.indices, stored.data)
        else:
            self._lines = (columns.lines, False)
        self.penalty = self._run(0, 0.0, self.x, self.image)[2]

    @property
    def sweep_cost(self) -> float:
        return CALLS_NS / DEPTH + (self.columns.sweep_cost if self.gram is None else self.columns.gram_sweep_cost)

    @property
    def newton_cost(self) -> float:
        size = self.index.size
        return self.columns.gram_cost + 2e5 + size**2 * (8 + 0.008 * size) + 2 * self.block.size

    def use_gram(self) -> None:
        self.gram = self.columns.gram()
        self._loop, self._lines = column_sweeps(self.scalar, False), (self.gram, True)
        self.image = self._image_of(self.x)

    def sweep(self, target: float) -> tuple[int, float]:
        """Sweep `DEPTH` times or until the progress is down to ``target``. Returns the count and the last progress."""
        self.trail[0] = self.x
        done, progress, self.penalty = self._run(DEPTH, target, self.x, self.image)
        return done, progress

    def extrapolate(self) -> None:
        """Try the combination of the last sweeps whose own step would be the shortest."""
        steps = np.diff(self.trail, axis=0)
        products = np.einsum("ik,jk->ij", steps * self.diagonal, steps)
        products /= products.trace()
        if not np.isfinite(products).all():
            return
        shares = np.linalg.solve(products + 1e-14 * np.eye(DEPTH), np.ones(DEPTH))
        leap = np.einsum("i,ik->k", shares / shares.sum(), self.trail[1:] - self.x)
        # An entry that has come to rest is at a kink or a bound, and stays there.
        x = np.where(steps[-1] == 0, self.x, self.x + leap)
        if (prox := self.block.prox) is not None and prox.constrains:
            x = x.clip(self._own(prox.lower), self._own(prox.upper))
        self._try(x, "extrapolated coordinates")

    def newton(self) -> None:
        """Try the minimiser over the smooth piece on which ``x`` lies, or over a piece of its boundary."""
        block, x = self.block, self.x.copy()
        whole = block.x.copy()
        whole[self.index] = x
        face = block.prox.face(whole) if block.prox else None
        parts = (
            (face.free, face.lower, face.upper, face.gradient, face.curvature) if face else (1, -np.inf, np.inf, 0, 0)
        )
        inside, lower, upper, tilt, bend = map(self._own, parts)
        free = np.flatnonzero(inside)
        if free.size == 0:
            return
        gram, move = self.columns.gram(), x - self.start
        slope = (self.slope + tilt + gram @ move + self.ridge * move)[free]
        hessian, diagonal = gram[free][:, free], np.maximum(gram.diagonal() + self.ridge, self.diagonal) + bend
        np.fill_diagonal(hessian, diagonal[free] * (1 + damping(free.size, block.point.model.eps)))
        factor, failed = scipy.linalg.lapack.dpotrf(hessian.T, lower=True, overwrite_a=True)
        if not failed:
            moved = x[free]
            descend_face(factor.T, slope, moved, lower[free], upper[free])
            x[free] = moved
            self._try(x, "Newton step on the free entries")

    def _try(self, x: Array, kind: str) -> None:
        image = self._image_of(x)
        penalty = self._run(0, 0.0, x, image)[2]
        rise = self._smooth(x, image) - self._smooth(self.x, self.image) + (penalty - self.penalty)
        if self.block.point.record(kind, bool(rise <= 4 * np.finfo(float).eps * abs(self.penalty))):
            self.x, self.image, self.penalty = x, image, penalty

    def _smooth(self, x: Array, image: Array) -> float:
        move = x - self.start
        bend = np.einsum("i,i", image, image if self.gram is None else move)
        return float(np.einsum("i,i", self.slope + self.ridge * move / 2, move) + bend / 2)

    def _image_of(self, x: Array) -> Array:
        image: Array = (self.columns.lines.T if self.gram is None else self.gram) @ (x - self.start)
        return image

    def _run(self, count: int, target: float, x: Array, image: Array) -> tuple[int, float, float]:
        problem = (self.start, self.slope, self.ridge, self.diagonal, self.index, *self._lines, *self.coefficients)
        outcome: tuple[int, float, float] = self._loop(self.trail[1 : count + 1], target, x, image, *problem)
        return outcome

    def _own(self, values: Weights) -> Array:
        if isinstance(values, np.ndarray) and values.ndim:
            return values[self.index].astype(float, copy=False)
        return np.full(self.index.size, values, float)
