"""The multinomial logistic loss."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.special

from mmops.arrays import Array, Weights, as_array
from mmops.errors import ModelError
from mmops.evidence import Fact
from mmops.penalties.base import Axes, Layout, register
from mmops.penalties.dual_domains import Intervals, rounding
from mmops.penalties.evaluators import SmoothEvaluator, SmoothTraits
from mmops.penalties.prox.sets import Simplices
from mmops.penalties.smooth.base import SmoothPenalty
from mmops.penalties.smooth.fields import over_groups
from mmops.penalties.smooth.subspace import ArrayEvaluator, stacked


@register("multinomial")
class Multinomial(SmoothPenalty):
    """log Σₖ exp(tₖ) − t[label], for each group of scores. With no axis, all the entries form one group."""

    labels: Any = 0

    @classmethod
    def _example(cls) -> Self:
        return cls(0)

    def _admit(self, layout: Layout) -> None:
        if layout.dtype.kind == "c":
            raise ModelError("multinomial needs real scores. Declare the variable real, or apply it to e.real.")
        if layout.axis is None and layout.weights is not None:
            raise ModelError("multinomial takes one weight for each sample, so weights= needs an axis.")

    def _derived(self, layout: Layout) -> SmoothEvaluator:
        self._admit(layout)
        shape, axis = layout.shape, layout.axis
        grid = (1, math.prod(shape), 1)
        if axis is not None:
            grid = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
        flat = np.full(grid[0] * grid[2], layout.weight * (1.0 if layout.weights is None else layout.weights), float)
        weights = flat.reshape(grid[0], 1, grid[2])
        return Softmax(self._targets(layout, grid, weights > 0), weights, layout.dtype)

    def _targets(self, layout: Layout, grid: tuple[int, int, int], live: Array) -> Array:
        """The probability of each class. Where the weight is zero any label will do."""
        labels, classes = as_array(self.labels, "labels of multinomial"), grid[1]
        if labels.shape == layout.shape and classes > 1 and labels.dtype.kind != "c":
            targets = np.where(live, labels.reshape(grid), 1 / classes).astype(float)
            if not ((targets >= 0).all() and np.allclose(targets.sum(1), 1, rtol=0, atol=1e-5)):
                raise ModelError("labels of multinomial are shaped like the scores, so they must be probabilities.")
            return np.asarray(targets / targets.sum(1, keepdims=True))
        if layout.axis is None and labels.size > 1:
            raise ModelError("multinomial takes one label for each sample, so several labels need an axis.")
        flat = np.broadcast_to(over_groups(labels, layout, "labels of multinomial"), live.size).reshape(live.shape)
        targets = np.where(live, flat, 0) == np.arange(classes)[:, None]
        if not (known := targets.any(1, keepdims=True)).all():
            raise ModelError(
                f"labels of multinomial must be whole numbers from 0 to {classes - 1}, but one is {flat[~known][0]:g}. "
                "Number the classes with np.unique(labels, return_inverse=True)[1]."
            )
        return np.asarray(targets, float)

    def _latex(self) -> str:
        return r"\sum \left( \log \sum_k e^{t_k} - t_\mathrm{label} \right)"


def multinomial(e: Any, labels: Any, *, axis: Axes = -1, weights: Any = None) -> Any:
    """The multinomial logistic loss, or softmax cross-entropy: Σ log Σₖ exp(tₖ) − t[label].

    Parameters
    ----------
    e : expression
        The real scores t, with one for each class along ``axis``.
    labels : array
        Each sample's class, from 0. Or, shaped like ``e``, the probability of each class.
    axis : int
        The axis of the classes.
    weights : array, optional
        A nonnegative factor for each sample.

    Examples
    --------
    >>> import numpy as np, mmops as mm
    >>> coefficients = mm.Variable((2, 3))
    >>> term = mm.multinomial(np.ones((4, 2)) @ coefficients, labels=[0, 2, 1, 0])
    """
    return Multinomial(labels)(e, axis=axis, weights=weights)


class Softmax(ArrayEvaluator):
    """Classes run along the middle axis of ``targets``. The Hessian is Diag(p) − p pᵀ, for p = softmax(t).

    That is at most I / 2 (Böhning, "Multinomial logistic regression algorithm"), and at most both Diag(p) and
    2 Diag(p (1 − p)).
    """

    def __init__(self, targets: Array, weights: Array, dtype: np.dtype[Any]) -> None:
        self.targets, self.weights, self.dtype = targets, weights, dtype
        self.cost = 30_000 + 20.0 * targets.size
        majorant = Fact("descent lemma", origin="1/2")
        self.traits = SmoothTraits(majorant, False, Fact(True), Fact(True), Fact(False), compiled=False)
        self.coupled_entries = self._by_class(np.arange(targets.size), np.intp)
        self._targets, self._weights = self._by_class(targets), weights.ravel()
        # The last point, with its value and probabilities. A step asks about one point several times.
        self._last: tuple[Array, float, Array] | None = None

    def _by_class(self, flat: Array, dtype: Any = float) -> Array:
        """A new array with a row for each class, since NumPy sums long rows far faster than short ones."""
        by_class = flat.reshape(self.targets.shape).swapaxes(0, 1)
        return np.array(by_class, dtype, order="C").reshape(len(by_class), -1)

    def _store(self, by_class: Array, out: Array) -> Array:
        before, classes, after = self.targets.shape
        out.reshape(before, classes, after)[...] = by_class.reshape(classes, before, after).swapaxes(0, 1)
        return out

    @np.errstate(all="ignore")
    def _evaluated(self, t: Array) -> tuple[float, Array]:
        """The value, and the probabilities by class."""
        if self._last is None or not np.array_equal(t, self._last[0]):
            scores = self._by_class(t)
            scores -= scores.max(0)
            right = np.einsum("kn,kn->n", self._targets, scores)
            powers = np.exp(scores, out=scores)
            totals = powers.sum(0)
            self._last = (
                t.copy(),
                float(self._weights @ (np.log(totals) - right)),
                np.divide(powers, totals, out=powers),
            )
        return self._last[1:]

    @staticmethod
    def _sums(entries: Array) -> Array:
        return np.asarray(np.einsum("...kj->...j", entries)[..., None, :])

    def _slopes(self, p: Array) -> Array:
        slopes: Array = p - self._targets
        return np.multiply(slopes, self._weights, out=slopes)

    def value(self, t: Array) -> float:
        return self._evaluated(t)[0]

    def gradient(self, t: Array, out: Array) -> float:
        value, p = self._evaluated(t)
        self._store(self._slopes(p), out)
        return value

    def curvature(self, t: Array, majorant_weight: float = 1.0) -> Weights:
        if majorant_weight == 1 and not np.ptp(self.weights):
            return float(self.weights.flat[0]) / 2
        p = self._evaluated(t)[1]
        mixed = majorant_weight / 2 + (1 - majorant_weight) * 2 * p * (1 - p)
        return self._store(self._weights * mixed, np.empty(t.size, self.dtype))

    def coupled_curvature(self, t: Array, majorant_weight: float) -> tuple[Array, Array]:
        p, local = self._evaluated(t)[1], (1 - majorant_weight) * self._weights
        return majorant_weight / 2 * self._weights + local * p, np.sqrt(local) * p

    def along(self, t: Array, images: Sequence[Array], steps: Array, majorant_weight: float) -> tuple[Array, Array]:
        p = self._evaluated(stacked(t, images, steps)[0] if np.any(steps) else t)[1]
        grids, curved, slopes = [self._by_class(image) for image in images], [], self._slopes(p)
        for grid in grids:
            grid -= grid.mean(0)  # Neither matrix sees a shift of all of one sample's scores.
            product = grid - np.einsum("kn,kn->n", p, grid)
            product *= p
            product *= 1 - majorant_weight
            product += majorant_weight / 2 * grid
            curved.append(np.multiply(product, self._weights, out=product))
        matrix = np.array([[np.vdot(grid, product) for product in curved] for grid in grids])
        return np.array([np.vdot(grid, slopes) for grid in grids]), (matrix + matrix.T) / 2

    @property
    def _box(self) -> Intervals:
        return Intervals(-(self.weights * self.targets).ravel(), (self.weights * (1 - self.targets)).ravel())

    def _is_balanced(self, u: Array) -> bool:
        """Whether each sample's duals sum to zero, to the rounding of the probabilities."""
        duals = u.reshape(self.targets.shape)
        return bool((np.abs(self._sums(duals)) <= 2 * rounding(u) * (self.weights + self._sums(np.abs(duals)))).all())

    def conjugate(self, u: Array) -> float:
        """The weighted Σ p log p, where p = targets + u / weight must be probabilities."""
        if not self._is_balanced(u) or (inside := self._box.inside(u)) is None:
            return np.inf
        p = self.targets + inside.reshape(self.targets.shape) / np.where(self.weights > 0, self.weights, 1)
        return -float(np.sum(self.weights * scipy.special.entr(np.clip(p, 0, 1))))

    def dual_scale(self, u: Array) -> float:
        return self._box.scale(u) if self._is_balanced(u) else 0.0

    def project_dual(self, u: Array) -> None:
        weights = np.where(self.weights > 0, self.weights, 1)
        p = (self.targets + u.reshape(self.targets.shape) / weights).ravel()
        before, classes, after = self.targets.shape
        Simplices((before, classes, after), p.dtype, False).prox(p, 1.0, p)
        u[:] = (self.weights * (p.reshape(self.targets.shape) - self.targets)).ravel()
