"""The prox of R + Σ g(L · + b), approached by FISTA on its dual.

A dual point u gives the primal point z(u) = prox of R at v − step · Lᴴu, as in Beck and Teboulle, "Fast
gradient-based algorithms for constrained total variation image denoising and deblurring problems".
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from mmops.arrays import Array, Weights, as_real, per_part, real_dtype
from mmops.kernels import variation
from mmops.kernels.fused import Pass, squared_distance
from mmops.kernels.jit import Kernel
from mmops.kernels.threads import ranges, run_parts
from mmops.majorants.local import LocalModel
from mmops.operators import build
from mmops.operators.primitives.numerics import aligned_empty
from mmops.schemes.accelerators import Nesterov
from mmops.schemes.composite.dual_terms import DualTerm, adjoint, breakdown
from mmops.schemes.safeguard import Scale
from mmops.tuning import NORM_SCALE

_PRIMAL = Pass("z ahead v now old momentum step", "ahead = now + momentum * (now - old)\nz = v - step * ahead")
_EXTRAPOLATE = Pass("w u old momentum", "w = u + momentum * (u - old)")
_RESTART = Pass("new w u metric", "d = (new - w) * metric", sums=["d * (u - new)", "d * (new - w)"])


class DualLoop(ABC):
    """Keeps its dual point and its momentum from call to call. The caller fills ``v`` and reads ``z``."""

    # Roughly the nanoseconds of one dual step.
    cost: float

    def __init__(self, local: LocalModel) -> None:
        self.local, self.v, self._padded = local, _zeros(local.size, local), _zeros(local.size + 1, local)
        self.z, self.nesterov, self.count = self._padded[:-1], Nesterov(), 0

    def run(self, scale: float, count: int) -> tuple[list[float], float]:
        """Take ``count`` steps on the prox whose steps are the prepared ones over ``scale``, and put z(u) in ``z``.

        Returns this process's shares of R and each g at z, and of the prox's duality gap.
        """
        self._rescale(scale)
        for done in range(1, count + 1):
            if self._dual_step(self.nesterov.momentum()):
                self.nesterov.restart()
            self.count += 1
            if done % 16 == 0 and self.local.point.out_of_time():
                break
        return self._evaluate()

    @abstractmethod
    def prepare(self, steps: Weights) -> None:
        """Derive the dual steps from the primal ones."""

    @abstractmethod
    def duals(self) -> list[Array]:
        """The dual point of each term."""

    @abstractmethod
    def forget(self) -> None:
        """Put the dual point back at zero."""

    @abstractmethod
    def _rescale(self, scale: float) -> None: ...

    @abstractmethod
    def _dual_step(self, momentum: float) -> bool:
        """Returns whether the momentum should restart."""

    @abstractmethod
    def _evaluate(self) -> tuple[list[float], float]: ...


class GeneralLoop(DualLoop):
    """Any terms: one forward and one adjoint application of each operator a step."""

    def __init__(self, local: LocalModel) -> None:
        super().__init__(local)
        self.terms = [DualTerm(local, term) for term in local.composite]
        self.u, self.old, self.w, self.arguments = ([term.new() for term in self.terms] for _ in range(4))
        # Lᴴ of the dual point, of the one before it, and of the extrapolated one.
        self.adjoint, self.old_adjoint, self.ahead = (np.zeros_like(local.x) for _ in range(3))
        self.cost = sum(2 * term.linear.cost + 3 * term.function.cost + 2e4 for term in self.terms)
        self._norms: list[float] = []

    def relinearise(self) -> None:
        self.terms = [DualTerm(self.local, term) for term in self.local.composite]
        adjoint(self.terms, self.u, self.adjoint)
        self.old_adjoint[...], self.old, self._norms = self.adjoint, [u.copy() for u in self.u], []
        self.nesterov.restart()

    def prepare(self, steps: Weights) -> None:
        self._primal_steps, top = steps, self.local.comm.max(float(np.max(steps)))
        bounds = [(term, build.adjoint(term.linear).majorant(steps)) for term in self.terms]
        self._shapes = [term.conformed(top if bound is None else bound.value) for term, bound in bounds]
        if not self._norms:
            pairs, self._norm_scale = zip(self.terms, self._shapes, strict=True), Scale(NORM_SCALE)
            self._norms = [len(self.terms) * term.squared_norm(steps, shape) for term, shape in pairs]

    def duals(self) -> list[Array]:
        return self.u

    def forget(self) -> None:
        for array in (*self.u, *self.old, self.adjoint, self.old_adjoint):
            array.fill(0)

    def _rescale(self, scale: float) -> None:
        self._scale, self._step, factor = scale, self._primal_steps / scale, self._norm_scale.value / scale
        self._metrics = [shape * (norm * factor) for shape, norm in zip(self._shapes, self._norms, strict=True)]

    def _primal(self, momentum: float) -> float:
        local, arrays = self.local, (self.z, self.ahead, self.v, self.adjoint, self.old_adjoint)
        _PRIMAL(local.compiled, *map(as_real, arrays), momentum, per_part(self._step, self.z))
        return local.prox.prox(self.z, self._step, self.z) if local.prox else 0.0

    def _dual_step(self, momentum: float) -> bool:
        local, sums = self.local, np.zeros(2)
        self._primal(momentum)
        for term, u, new, w, t, metric in zip(
            self.terms, self.u, self.old, self.w, self.arguments, self._metrics, strict=True
        ):
            _EXTRAPOLATE(local.compiled, as_real(w), as_real(u), as_real(new), momentum)
            term.dual_step(w, term.argument(self.z, t), metric, new)
            sums += _RESTART(local.compiled, as_real(new), as_real(w), as_real(u), per_part(metric, u))
        self.u, self.old, self.adjoint, self.old_adjoint = self.old, self.u, self.old_adjoint, self.adjoint
        adjoint(self.terms, self.u, self.adjoint)
        uphill, assumed, met = local.comm.sums(
            *sums, squared_distance(self.adjoint, self.ahead, self._step, local.compiled)
        )
        if not math.isfinite(met):
            raise breakdown(self.terms) if np.isfinite(self.v).all() else local.breakdown()
        # The step was too long for the curvature that it met, unless it is lost in rounding.
        sizes = (
            squared_distance(u, None, metric, local.compiled) for u, metric in zip(self.u, self._metrics, strict=True)
        )
        too_long = met > assumed and assumed > (100 * local.eps) ** 2 * local.comm.total(sum(sizes))
        if not local.point.record("dual step", not too_long):
            self._norm_scale.measured(met / assumed)
            self._rescale(self._scale)
        return too_long or uphill > 0

    def _evaluate(self) -> tuple[list[float], float]:
        values, gap = [self._primal(0.0)], 0.0
        for term, u, argument in zip(self.terms, self.u, self.arguments, strict=True):
            values.append(term.value_near(term.argument(self.z, argument)))
            gap += values[-1] - term.minorant(u, argument)
        return values, gap


class VariationLoop(DualLoop):
    """A weighted sum of the norms of forward differences, with at most a box: one compiled pass a step."""

    def __init__(
        self, local: LocalModel, shape: tuple[int, ...], sampling: tuple[float, ...], weight: float, isotropic: bool
    ) -> None:
        super().__init__(local)
        self.shape, self.isotropic, self.real = shape, isotropic, real_dtype(local.dtype)
        # The duals are kept in units of the weight, so each lies in a unit ball.
        self.weight, self.lead = weight, local.size // shape[0]
        self.gains = np.array([1 / spacing for spacing in sampling], self.real)
        self.u, self.w = (_zeros(self.lead + len(shape) * local.size, local) for _ in range(2))
        self.boxed = local.prox is not None and local.prox.constrains
        self.bounds = [self._typed(b) for b in ((local.prox.lower, local.prox.upper) if local.prox else (0.0, 0.0))]
        self.cost = 0.1 * self.u.nbytes + 5000
        self._ranges = ranges(shape[0] if len(shape) > 1 else 1, self.cost / 2)

    def prepare(self, steps: Weights) -> None:
        self._primal_steps, squares = steps, float(np.sum(self.gains.astype(float) ** 2))
        self.metric: Weights = 4 * squares * steps
        if isinstance(steps, np.ndarray):
            # Jensen's bound on D step Dᴴ, at its largest over the differences that leave one point.
            grid = steps.reshape(self.shape)
            largest = grid.copy()
            for axis in range(grid.ndim):
                own, following = np.moveaxis(largest, axis, 0), np.moveaxis(grid, axis, 0)
                np.maximum(own[:-1], following[1:], out=own[:-1])
            self.metric = 2 * squares * (grid + largest).ravel()
        named = zip(("step", "lower", "upper"), (steps, *self.bounds), strict=True)
        arrays = tuple(name for name, value in named if isinstance(value, np.ndarray))
        variant = variation.Variant(len(self.shape), self.isotropic, self.u.dtype.kind == "c", self.boxed, arrays)
        self._ascent, self._evaluation = variation.ascent(variant), variation.reading(variant)

    def duals(self) -> list[Array]:
        return [self.weight * self.u[self.lead :]]

    def forget(self) -> None:
        self.u.fill(0)
        self.w.fill(0)

    def _pass(self, kernel: Kernel, momentum: float) -> tuple[float, float]:
        arguments = (self._padded, *self._arguments, self.real.type(momentum))
        for start, stop in zip(*self._ranges, strict=True):
            kernel(start, stop, True, *arguments)
        first, second = zip(*run_parts(kernel, *self._ranges, False, *arguments), strict=True)
        return sum(first), sum(second)

    def _typed(self, value: Weights) -> Any:
        return np.ascontiguousarray(value, self.real) if np.ndim(value) else self.real.type(value)

    def _rescale(self, scale: float) -> None:
        step, sigma = self._primal_steps * (self.weight / scale), (scale / self.weight) / self.metric
        fixed = (self.v, self.u, self.w, self.shape, self.gains)
        self._arguments = (*fixed, self._typed(step), self._typed(sigma), *self.bounds)

    def _dual_step(self, momentum: float) -> bool:
        return self.local.comm.total(self._pass(self._ascent, momentum)[0]) > 0

    def _evaluate(self) -> tuple[list[float], float]:
        norms, pairing = self._pass(self._evaluation, 0.0)
        return [0.0, self.weight * norms], self.weight * (norms - pairing)


def _zeros(size: int, local: LocalModel) -> Array:
    array = aligned_empty(size, local.dtype)
    array.fill(0)
    return array
