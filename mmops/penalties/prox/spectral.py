"""Functions of a matrix's singular values: the nuclear norm, and a limit on the rank."""

import numpy as np

from mmops.arrays import Array, Shape, Weights
from mmops.evidence import Fact
from mmops.penalties.dual_domains import rounding
from mmops.penalties.prox.coupled import Coupled
from mmops.penalties.prox.sets import Indicator
from mmops.penalties.prox.table import varies
from mmops.tuning import MOST_GRAM_LOSS, SMALLEST_GRAM


class SingularValueSum(Coupled):
    convex = nonnegative = Fact(True)
    coercive = True
    constrains = compiled = False
    degree = 1.0

    def __init__(self, shape: Shape, weight: float) -> None:
        self.shape, self.weight = shape, weight
        self.cost = 2.0 * max(shape) * min(shape) ** 2 + 1e4

    def value(self, x: Array) -> float:
        if not np.isfinite(x).all():
            return np.nan
        return self.weight * float(np.linalg.svd(x.reshape(self.shape), compute_uv=False).sum(dtype=float))

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        if not np.isfinite(v).all():
            out[:] = np.nan
            return np.nan
        threshold = self.weight * float(np.ravel(step)[0])
        if (value := self._prox_by_gram(v, threshold, out)) is not None:
            return value
        left, values, right = np.linalg.svd(v.reshape(self.shape), full_matrices=False)
        values = values - threshold
        rank = np.count_nonzero(values > 0)
        out[:] = ((left[:, :rank] * values[:rank]) @ right[:rank]).ravel()
        return self.weight * float(values[:rank].sum(dtype=float))

    def _prox_by_gram(self, v: Array, threshold: float, out: Array) -> float | None:
        """From the eigenvectors of the smaller Gram matrix, at a fraction of the cost of an SVD.

        That magnifies rounding by the largest singular value over the threshold. None if it would lose too much.
        """
        wide, matrix = self.shape[0] < self.shape[1], self._in_double(v)
        tall = matrix.T if wide else matrix
        if min(self.shape) < SMALLEST_GRAM or not 1e-100 < threshold < 1e100:
            return None
        gram, most = tall.conj().T @ tall, MOST_GRAM_LOSS * threshold * (1 if matrix.dtype == v.dtype else 1e3)
        if not np.trace(gram).real <= most**2:
            return None
        squares, right = np.linalg.eigh(gram)
        right = right[:, squares > threshold**2]
        left = tall @ right
        values = np.sqrt(np.einsum("ij,ij->j", left.conj(), left).real)
        shrunk = np.maximum(values - threshold, 0)
        right = (right * (shrunk / values)).conj()
        np.matmul(*((right, left.T) if wide else (left, right.T)), out=out.reshape(self.shape))
        return self.weight * float(shrunk.sum())

    def conform(self, metric: Weights) -> Weights:
        return float(np.max(metric)) if varies(metric) else metric

    def conjugate(self, u: Array) -> float:
        return 0.0 if self.dual_scale(u) == 1 else np.inf

    def dual_scale(self, u: Array) -> float:
        if not np.isfinite(u).all():
            return 0.0
        largest = float(np.linalg.norm(self._in_double(u), 2))
        # Rounding the entries moves the spectral norm by up to the square root of the rank.
        return 1.0 if largest <= self.weight * (1 + rounding(u) * min(self.shape) ** 0.5) else self.weight / largest

    def project_dual(self, u: Array) -> None:
        if np.isfinite(u).all():
            left, values, right = np.linalg.svd(self._in_double(u), full_matrices=False)
            if values[0] > self.weight:
                u[:] = ((left * np.minimum(values, self.weight)) @ right).ravel()

    def _in_double(self, u: Array) -> Array:
        return u.reshape(self.shape).astype(np.result_type(u, float), copy=False)

    def describe(self) -> str:
        return "nuclear norm"


class LowRank(Indicator):
    """The matrices of rank at most ``count``, which is below both of their lengths."""

    convex = Fact(False)
    coercive = compiled = False
    degree = 0.0

    def __init__(self, count: int, shape: Shape) -> None:
        self.count, self.shape = count, shape
        self.cost = 2.0 * max(shape) * min(shape) ** 2 + 1e4

    def value(self, x: Array) -> float:
        if not np.isfinite(x).all():
            return np.nan
        values = np.linalg.svd(x.reshape(self.shape), compute_uv=False)
        return 0.0 if values[self.count] <= rounding(x) * max(self.shape) ** 0.5 * values[0] else np.inf

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        if not np.isfinite(v).all():
            out[:] = np.nan
            return np.nan
        left, values, right = np.linalg.svd(v.reshape(self.shape), full_matrices=False)
        out[:] = ((left[:, : self.count] * values[: self.count]) @ right[: self.count]).ravel()
        return 0.0

    def conform(self, metric: Weights) -> Weights:
        return float(np.max(metric)) if varies(metric) else metric

    def describe(self) -> str:
        return f"rank at most {self.count}"
