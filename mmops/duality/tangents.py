"""The directions in which the term R with an exact prox is smooth at a point, and its curvature along them."""

import math
from functools import cached_property

import numpy as np

from mmops.arrays import Array, Weights, as_real, inner
from mmops.duality.lagrangian import Lagrangian
from mmops.kernels.fused import squared_distance
from mmops.majorants.centred import CentredMetric, uncentred_columns
from mmops.penalties.evaluators import Face
from mmops.tuning import KINK_CLEARANCE


class Tangents:
    """The whole space, for a block with no R.

    ``residual`` is the objective's gradient along the directions, and ``decrease`` what a prox step gains across them.
    """

    free: Array | None = None

    def __init__(self, lagrangian: Lagrangian) -> None:
        self.lagrangian, self.local = lagrangian, lagrangian.local
        self.residual, self.decrease = lagrangian.gradient.copy(), 0.0

    def direction(self, residual: Array) -> tuple[Array, Array | None]:
        """A preconditioned residual p among the directions, and ∇²R p unless that is zero."""
        if self._centred is not None:
            return self._centred.solve(residual), None
        return (residual / self.lagrangian.diagonal).astype(residual.dtype, copy=False), None

    @cached_property
    def _centred(self) -> CentredMetric | None:
        terms = [(summand.linear, summand.weights) for summand in self.lagrangian.summands]
        uncentred = any(uncentred_columns(self.local, linear) for linear, _ in terms)
        return CentredMetric(self.local, terms, self.free) if uncentred else None

    def along(self, vector: Array) -> Array:
        """The vector without the entries that are known to be fixed."""
        return vector


class FreeEntries(Tangents):
    """The entries that lie at no kink or bound of R at ``z``."""

    def __init__(self, lagrangian: Lagrangian, face: Face, z: Array) -> None:
        super().__init__(lagrangian)
        local, self.face, self.free = self.local, face, face.free.astype(bool)
        if local.convex_prox:
            moved = z - local.x
            as_real(moved)[...] *= ~self.free
            self.decrease = local.comm.total(squared_distance(moved, None, lagrangian.diagonal, local.compiled)) / 2
        as_real(self.residual)[...] += face.gradient
        self.residual = self.along(self.residual)

    def direction(self, residual: Array) -> tuple[Array, Array | None]:
        direction = self.along(super().direction(residual)[0])
        if not np.any(self.face.curvature):
            return direction, None
        return direction, (self.face.curvature * as_real(direction)).astype(as_real(direction).dtype).view(
            direction.dtype
        )

    def along(self, vector: Array) -> Array:
        return np.asarray(as_real(vector) * self.free).view(vector.dtype)


class ProxJacobian(Tangents):
    """The range of the prox's Jacobian J, which is taken by differences. If p = J y, then ∇²R p = (y − p) / step."""

    def __init__(self, lagrangian: Lagrangian, metric: Weights, z: Array, w: Array) -> None:
        super().__init__(lagrangian)
        local, self.residual = self.local, (metric * (self.local.x - z)).astype(z.dtype, copy=False)
        pairs = (z, metric), (w, 1 / metric)
        self.squares, dual = local.comm.sums(*(squared_distance(a, None, m, local.compiled) for a, m in pairs))
        # Any step leads back to z. It is lengthened only until the differences keep clear of the kinks, since J is
        # also the preconditioner, and with a long step it follows R's curvature and loses sight of F's.
        clearance = KINK_CLEARANCE * math.sqrt(local.eps * self.squares / (dual or math.inf))
        self.metric = metric / min(max(clearance, 1.0), 1e8)
        self.start = (z + w / self.metric).astype(z.dtype, copy=False)
        self.end = self._prox(self.start)

    def direction(self, residual: Array) -> tuple[Array, Array | None]:
        local, y = self.local, (residual / self.metric).astype(residual.dtype, copy=False)
        squares = local.comm.total(squared_distance(y, None, self.metric, local.compiled))
        size = local.comm.total(squared_distance(self.start, None, self.metric, local.compiled))
        if not (squares and size):
            return np.zeros_like(y), None
        spacing = math.sqrt(local.eps * size / squares)
        direction = (self._prox(self.start + spacing * y) - self.end) / spacing
        normal = (self.metric * (y - direction)).astype(y.dtype, copy=False)
        if local.comm.total(inner(residual, direction)) <= 100 * math.sqrt(local.eps) * squares:
            return np.zeros_like(y), None  # No more than the differences' own error is left.
        return direction, normal

    def _prox(self, v: Array) -> Array:
        assert self.local.prox is not None
        self.local.prox.prox(v, 1 / self.metric, out := np.empty_like(v))
        return out


def tangents(lagrangian: Lagrangian) -> Tangents | None:
    """At the end of a prox step, which frees the entries that are wrongly held. None if R offers no smooth piece."""
    local = lagrangian.local
    if local.prox is None:
        return Tangents(lagrangian)
    if not local.convex_prox:
        # A prox step could leave a local minimum.
        face = local.prox.face(local.x)
        return FreeEntries(lagrangian, face, local.x) if local.comm.all(face) and face else None
    metric = local.conformed(lagrangian.diagonal)
    z, w, _ = lagrangian.prox_step(lagrangian.gradient, metric)
    face = local.prox.face(z) if local.prox.entrywise and local.dtype.kind == "f" else None
    return FreeEntries(lagrangian, face, z) if local.comm.all(face) and face else ProxJacobian(lagrangian, metric, z, w)
