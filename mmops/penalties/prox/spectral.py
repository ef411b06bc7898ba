"""Functions of a matrix's singular values: the nuclear norm, and a limit on the rank."""

import numpy as np

from mmops.arrays import Array, Shape, Weights
from mmops.evidence import Fact
from mmops.linalg.leading import LeadingEigenvectors
from mmops.penalties.dual_domains import rounding
from mmops.penalties.prox.coupled import Coupled
from mmops.penalties.prox.sets import Indicator
from mmops.penalties.prox.table import varies
from mmops.tuning import MOST_GRAM_LOSS, SMALLEST_GRAM


def _tall(x: Array, shape: Shape) -> Array:
    """The matrix or its transpose, whichever has more rows, in double precision."""
    matrix = x.reshape(shape).astype(np.result_type(x, float), copy=False)
    return matrix.T if shape[0] < shape[1] else matrix


class SingularValueSum(Coupled):
    convex = nonnegative = Fact(True)
    coercive = True
    constrains = compiled = False
    degree = 1.0

    def __init__(self, shape: Shape, weight: float) -> None:
        self.shape, self.weight = shape, weight
        self.cost, self._leading = 2.0 * max(shape) * min(shape) ** 2 + 1e4, LeadingEigenvectors()
        # The last result of the prox and its value, which is often asked for again.
        self._last: tuple[Array, float] = np.zeros(0), 0.0

    def value(self, x: Array) -> float:
        if not np.isfinite(x).all():
            return np.nan
        if (same := np.array_equal(x, self._last[0])) or not x.any():
            return self._last[1] * same
        return self.weight * float(np.linalg.svd(x.reshape(self.shape), compute_uv=False).sum(dtype=float))

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        if not np.isfinite(v).all():
            out[:] = np.nan
            return np.nan
        threshold = self.weight * float(np.ravel(step)[0])
        if (value := self._prox_by_gram(v, threshold, out)) is not None:
            self._last = out.copy(), value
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
        wide, tall = self.shape[0] < self.shape[1], _tall(v, self.shape)
        if min(self.shape) < SMALLEST_GRAM or not 1e-100 < threshold < 1e100:
            return None
        gram, most = tall.conj().T @ tall, MOST_GRAM_LOSS * threshold * (1 if tall.dtype == v.dtype else 1e3)
        if not np.trace(gram).real <= most**2:
            return None
        left = tall @ (right := self._leading(gram, threshold**2))
        values = np.sqrt(np.einsum("ij,ij->j", left.conj(), left).real)
        shrunk = np.maximum(values - threshold, 0)
        right = (right * (shrunk / values)).conj()
        first, second = (right, left) if wide else (left, right)
        np.matmul(first, second.T, out=out.reshape(self.shape))
        return self.weight * float(shrunk.sum())

    def conform(self, metric: Weights) -> Weights:
        return float(np.max(metric)) if varies(metric) else metric

    def conjugate(self, u: Array) -> float:
        return 0.0 if self.dual_scale(u) == 1 else np.inf

    def dual_scale(self, u: Array) -> float:
        if not np.isfinite(u).all():
            return 0.0
        tall = _tall(u, self.shape) / (top := float(np.abs(u).max()) or 1.0)
        largest = top * float(np.linalg.eigvalsh(tall.conj().T @ tall)[-1]) ** 0.5
        # Rounding the entries moves the spectral norm by up to the square root of the rank.
        return 1.0 if largest <= self.weight * (1 + rounding(u) * min(self.shape) ** 0.5) else self.weight / largest

    def project_dual(self, u: Array) -> None:
        if np.isfinite(u).all():
            left, values, right = np.linalg.svd(
                u.reshape(self.shape).astype(np.result_type(u, float)), full_matrices=False
            )
            if values[0] > self.weight:
                u[:] = ((left * np.minimum(values, self.weight)) @ right).ravel()

    def describe(self) -> str:
        return "nuclear norm"


class LowRank(Indicator):
    """The matrices of rank at most ``count``, which is below both of their lengths."""

    convex = Fact(False)
    coercive = compiled = False
    degree = 0.0

    def __init__(self, count: int, shape: Shape) -> None:
        self.count, self.shape = count, shape
        self.cost, self._leading = 2.0 * max(shape) * min(shape) ** 2 + 1e4, LeadingEigenvectors()

    def value(self, x: Array) -> float:
        if not np.isfinite(x).all():
            return np.nan
        values = np.linalg.svd(x.reshape(self.shape), compute_uv=False)
        return 0.0 if values[self.count] <= rounding(x) * max(self.shape) ** 0.5 * values[0] else np.inf

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        if not np.isfinite(v).all():
            out[:] = np.nan
            return np.nan
        if min(self.shape) >= SMALLEST_GRAM and 1e-100 < float(np.abs(v).max()) < 1e100:
            tall = _tall(v, self.shape)
            left = tall @ (right := self._leading(tall.conj().T @ tall, count=self.count))
            if np.linalg.norm(left[:, 0]) <= MOST_GRAM_LOSS * np.linalg.norm(left[:, -1]):
                out[:] = (right.conj() @ left.T if self.shape[0] < self.shape[1] else left @ right.conj().T).ravel()
                return 0.0
        left, values, right = np.linalg.svd(v.reshape(self.shape), full_matrices=False)
        out[:] = ((left[:, : self.count] * values[: self.count]) @ right[: self.count]).ravel()
        return 0.0

    def conform(self, metric: Weights) -> Weights:
        return float(np.max(metric)) if varies(metric) else metric

    def describe(self) -> str:
        return f"rank at most {self.count}"
