"""The second derivative of one term in its argument, in real coordinates.

For a nonsmooth term g, u ∈ ∂g(t) means t = prox_σg(t + σ u). If that prox has the Jacobian J, then changes obey
(I − J) dt = σ J du. An eigenvalue λ of J is thus a curvature (1 − λ) / σλ, and λ = 0 is a direction that is held.
With a compliance c > 0 this is du = M (dt + c du), where M = (I − J) (σ J + c (I − J))⁻¹ is finite.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights, as_real, length, positions
from mmops.duality.hessians import hessian_product
from mmops.linalg.rows import Matrix
from mmops.operators.base import LinearMap
from mmops.operators.facts.assembly import assemble, outline
from mmops.operators.facts.probes import probe
from mmops.penalties.base import Layout
from mmops.penalties.evaluators import ProxEvaluator, SmoothEvaluator
from mmops.penalties.smooth.separable import SeparableEvaluator
from mmops.sensitivity.jacobians import width
from mmops.tuning import ITERATED_STIFFNESS

# The most entries in the diagonal blocks of one term, beyond eight for each row. More are left as a product.
MOST_BLOCK_ENTRIES = 1_000_000
# The step of the prox's differences, in the rows' own units and relative to its argument. The second bounds rounding.
PROX_STEP, LEAST_PROX_STEP = 1e-6, 1e-9
# An eigenvalue of the prox's Jacobian that is below this is zero.
HELD = 1e-6


def groups_of(layout: Layout, entrywise: bool, axis: int | None) -> Array:
    """In each row, the real coordinates of one entry, of one group along ``axis``, or else of the whole argument."""
    index = positions((*layout.shape, width(layout.dtype)))
    if entrywise:
        return index.reshape(-1, index.shape[-1])
    if axis is None:
        return index.reshape(1, -1)
    return np.moveaxis(index, axis, -2).reshape(-1, layout.shape[axis] * index.shape[-1])


def _fits(groups: Array) -> bool:
    return bool(groups.size * (groups.shape[1] - 8) <= MOST_BLOCK_ENTRIES)


def _blocks(product: Callable[[Array], Array], groups: Array) -> Array:
    """The blocks of a symmetric block-diagonal matrix, from one product for each member of a group."""
    blocks = np.empty((*groups.shape, groups.shape[1]))
    for member in range(groups.shape[1]):
        unit = np.zeros(groups.size)
        unit[groups[:, member]] = 1
        blocks[:, member] = product(unit)[groups]
    return np.asarray((blocks + blocks.transpose(0, 2, 1)) / 2)


def _sparse(blocks: Array, groups: Array) -> Matrix:
    size, members = groups.size, groups.shape[1]
    rows = np.empty(size, np.intp)
    rows[groups.ravel()] = np.arange(size)
    entries, columns = blocks.reshape(size, members).take(rows, 0), groups.take(rows // members, 0)
    matrix = scipy.sparse.csr_array((entries.ravel(), columns.ravel(), np.arange(size + 1) * members), (size, size))
    matrix.eliminate_zeros()
    return matrix


def _eigh(blocks: Array) -> tuple[Array, Array]:
    """As `numpy.linalg.eigh`, which takes ten times as long on a stack of the smallest matrices."""
    if blocks.shape[1] == 1:
        return blocks[:, 0], np.ones_like(blocks)
    if blocks.shape[1] > 2:
        return np.linalg.eigh(blocks)
    first, corner, second = blocks[:, 0, 0], blocks[:, 0, 1], blocks[:, 1, 1]
    mean, half = (first + second) / 2, (first - second) / 2
    radius, angle = np.sqrt(half**2 + corner**2), np.arctan2(corner, half) / 2
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.c_[mean + radius, mean - radius], np.c_[cosine, -sine, sine, cosine].reshape(blocks.shape)


def _composed(values: Array, vectors: Array) -> Array:
    """The blocks that have these eigenvalues and eigenvectors."""
    if values.shape[1] > 2:
        return np.asarray((vectors * values[:, None]) @ vectors.transpose(0, 2, 1))
    blocks, members = np.zeros_like(vectors), range(values.shape[1])
    for i, j, k in itertools.product(members, repeat=3):
        blocks[:, i, j] += vectors[:, i, k] * values[:, k] * vectors[:, j, k]
    return blocks


class TermCurvature:
    """M, with the ``dual`` u at the ``argument`` t.

    ``members`` is about the number of entries in a row of `matrix`, or infinite if that cannot be formed.
    """

    argument: Array
    dual: Array
    members: float
    compliance: Weights = 0.0
    # How many directions are held, and how many entries or groups lie too near a change of face to tell.
    held = undecided = 0
    # The real rows of a nonsmooth term that are each held by themselves.
    held_rows: Array
    # Whether M rests on differences.
    differenced = False

    def apply(self, image: Array) -> Array:
        raise NotImplementedError

    def matrix(self) -> Matrix:
        raise NotImplementedError

    def diagonal(self) -> Weights:
        """About the positive part of M's diagonal, with one number for each real or complex entry."""
        raise NotImplementedError

    def stiffen(self, stiffness: float, eliminated: Array | None = None) -> None:
        """Set the compliance to the rows' own, divided by this; and M to zero on the ``eliminated`` `held_rows`."""

    def response(self, function: SmoothEvaluator | ProxEvaluator) -> Array:
        """What the term adds to the optimality conditions if its penalty is replaced by ``function``."""
        raise NotImplementedError

    def cotangent(self, image: Array, change: Array) -> Array:
        """The loss's gradient in `response`, for an adjoint solution with this image and this change of the dual."""
        raise NotImplementedError


class SmoothCurvature(TermCurvature):
    def __init__(self, function: SmoothEvaluator, layout: Layout, t: Array) -> None:
        self.function, self.layout, self.argument = function, layout, as_real(t)
        self.dual, self._product = self.response(function), hessian_product(function, t)
        constant: tuple[Any, object] = function.hessian() or (None, None)
        self._weight, self._middle = constant
        self._separable = isinstance(function, SeparableEvaluator)
        self.differenced = not self._separable and self._weight is None
        if isinstance(self._middle, LinearMap):
            self.members = width(t.dtype) * outline(self._middle).entries / t.size
        else:
            self.members = self._groups.shape[1] if _fits(self._groups) else math.inf

    @property
    def _groups(self) -> Array:
        entrywise = self._weight is not None or (self._separable and self.layout.axis is None)
        return groups_of(self.layout, entrywise, self.layout.axis)

    def apply(self, image: Array) -> Array:
        return as_real(self._product(image.view(self.layout.dtype)))

    def matrix(self) -> Matrix:
        if isinstance(self._middle, LinearMap):
            return self._weight * assemble(self._middle)
        return _sparse(_blocks(self.apply, groups := self._groups), groups)

    def diagonal(self) -> Weights:
        return self.function.curvature(self.argument.view(self.layout.dtype), 0.0)

    def response(self, function: SmoothEvaluator | ProxEvaluator) -> Array:
        assert isinstance(function, SmoothEvaluator)
        function.gradient(t := self.argument.view(self.layout.dtype), out := np.empty_like(t))
        return as_real(out)

    def cotangent(self, image: Array, change: Array) -> Array:
        return -image


class ProxCurvature(TermCurvature):
    """``own`` is each row's own compliance, and ``energy`` the objective's size for each unknown.

    J is taken by differences, so any prox will do. It is stored in blocks where they are small enough.
    """

    def __init__(self, function: ProxEvaluator, layout: Layout, t: Array, u: Array, own: Array, energy: float) -> None:
        self.function, self.layout, self.argument, self.dual = function, layout, as_real(t), as_real(u)
        self._eigen: tuple[Array, Array] | None = None
        self.members, self.differenced = math.inf, True
        structures = [(function.entrywise, layout.axis), (False, None)]
        for entrywise, axis in structures[: 1 + (function.entrywise or layout.axis is not None)]:
            self.groups = groups_of(layout, entrywise, axis)
            if not _fits(self.groups):
                self._place(own, energy, 1 / ITERATED_STIFFNESS)
                break
            self._place(own, energy, 1.0)
            if self._decompose(checking=len(self.groups) > 1 and not function.entrywise):
                break
        if self._eigen is None:
            self.held_rows = self._jacobian(probe(self.groups.size, float)) == 0
            self.held = int(self.held_rows.sum())
        self.dual = (self._start - self.nearest) / self.step
        self.stiffen(ITERATED_STIFFNESS)

    def _over_groups(self, rows: Array, reduce: Callable[..., Array]) -> Array:
        out = np.empty_like(rows)
        out[self.groups] = reduce(rows[self.groups], axis=1, keepdims=True)
        return out

    def _place(self, own: Array, energy: float, share: float) -> None:
        """Choose σ. The prox of a nonconvex term leaves a local minimum unless its step is short."""
        wide, convex = width(self.layout.dtype), self.function.convex and self.function.convex.value
        metric = self.function.conform(1 / self._over_groups(own, np.mean)[::wide])
        self._own = np.full(own.size // wide, 1 / metric).repeat(wide)
        for shorter in (share,) if convex else (1e-2, 1e-4, 1e-6):
            self.step, self._unit = shorter * self._own, shorter * np.sqrt(energy * self._own)
            self._start = self.argument + self.step * self.dual
            self.nearest = self._prox(self.function, self._start)
            if np.all(np.abs(self.nearest - self.argument) <= 0.1 * self._unit):
                break
        self._spacing = self._over_groups(PROX_STEP * self._unit + LEAST_PROX_STEP * np.abs(self._start), np.max)

    def _prox(self, function: ProxEvaluator, v: Array) -> Array:
        steps = self.step[:: width(self.layout.dtype)]
        out = np.empty(steps.size, self.layout.dtype)
        function.prox(v.view(out.dtype), steps.copy() if np.ptp(steps) else float(steps[0]), out)
        return as_real(out)

    def _jacobian(self, direction: Array) -> Array:
        """J ``direction``."""
        if not (largest := np.abs(direction).max()):
            return np.zeros_like(direction)
        spacing = self._spacing / largest
        ahead, behind = (self._prox(self.function, self._start + h * direction) for h in (spacing, -spacing))
        return np.asarray((ahead - behind) / (2 * spacing))

    def _decompose(self, checking: bool) -> bool:
        """Diagonalise the blocks of J. False if it has entries outside them."""
        blocks, groups = _blocks(self._jacobian, self.groups), self.groups
        if checking:
            vector = probe(groups.size, float)
            misses = np.abs(_sparse(blocks, groups) @ vector - self._jacobian(vector))
            if np.mean(misses > 1e-4 * np.abs(vector).max()) > 0.25:
                return False
        values, vectors = _eigh(blocks)
        rounding = 8 * np.finfo(float).eps * (1 + np.abs(self._start) / self._spacing)[groups].sum(1, keepdims=True)
        values = np.where(values < HELD, 0.0, np.where(np.abs(values - 1) < rounding, 1.0, values))
        self._eigen, self.members, self.held = (values, vectors), groups.shape[1], int(np.sum(values == 0))
        self.differenced = bool(np.any((values != 0) & (values != 1)))
        self.held_rows = np.empty(groups.size, bool)
        self.held_rows[groups] = _composed((values != 0).astype(float), vectors).diagonal(0, 1, 2) < 1e-20
        return True

    def stiffen(self, stiffness: float, eliminated: Array | None = None) -> None:
        self.compliance = self.step if self._eigen is None else np.minimum(self._own / stiffness, self.step)
        self._kept = None if eliminated is None else ~eliminated
        vars(self).pop("_matrix", None)

    @functools.cached_property
    def _matrix(self) -> Matrix:
        assert self._eigen is not None
        (values, vectors), first = self._eigen, self.groups[:, :1]
        divisors = self.step[first] * values + np.asarray(self.compliance)[first] * (1 - values)
        blocks = _composed((1 - values) / np.where(divisors != 0, divisors, np.inf), vectors)
        if self._kept is not None:
            kept = self._kept[self.groups]
            blocks *= kept[:, None] & kept[:, :, None]
        return _sparse(blocks, self.groups)

    def apply(self, image: Array) -> Array:
        if self._eigen is not None:
            return np.asarray(self._matrix @ image)
        image = image if self._kept is None else image * self._kept
        return np.asarray((image - self._jacobian(image)) / self.step)

    def matrix(self) -> Matrix:
        return self._matrix

    def diagonal(self) -> Weights:
        if self._eigen is None:
            vector = probe(self.groups.size, float)
            return max(float(vector @ self.apply(vector)) / length(vector) ** 2, 0.0)
        return np.asarray(np.maximum(self._matrix.diagonal(), 0).reshape(-1, width(self.layout.dtype)).mean(1))

    def count_undecided(self, margin: float) -> None:
        """Count the groups in which the prox has a kink within ``margin`` of the dual, relative to its size."""
        pushed = self.step * self.dual
        move = margin * (pushed + np.copysign(self._unit, pushed))
        ahead, behind = (self._prox(self.function, self._start + signed) for signed in (move, -move))
        second, reach = (np.abs(part)[self.groups].max(1) for part in (ahead + behind - 2 * self.nearest, move))
        self.undecided = int(np.sum(second > 0.3 * reach + 1e-14 * np.abs(self._start)[self.groups].max(1)))

    def response(self, function: SmoothEvaluator | ProxEvaluator) -> Array:
        assert isinstance(function, ProxEvaluator)
        return self._prox(function, self._start)

    def cotangent(self, image: Array, change: Array) -> Array:
        return np.asarray(change + image / self.step)
