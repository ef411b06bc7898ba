"""The prox of R + Σ g(L · + b), approached by FISTA on its dual.

A dual point u gives the primal point z(u) = prox of R at v − step · Lᴴu, as in Beck and Teboulle, "Fast
gradient-based algorithms for constrained total variation image denoising and deblurring problems".
"""

import math
import operator
from abc import ABC, abstractmethod

import numpy as np

from mmops.arrays import Array, Weights, as_real, per_part
from mmops.kernels.fused import Pass, squared_distance
from mmops.kernels.primal_dual import Passes, dual_metrics
from mmops.majorants.local import LocalModel
from mmops.operators import build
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

    def __init__(self, local: LocalModel, v: Array, z: Array) -> None:
        self.local, self.v, self.z, self.nesterov, self.count = local, v, z, Nesterov(), 0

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
        super().__init__(local, np.zeros_like(local.x), np.zeros_like(local.x))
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


class StencilLoop(DualLoop):
    """Sums of norms of stencils, with bounds and absolute values on the entries: one generated pass a step."""

    def __init__(self, local: LocalModel, passes: Passes) -> None:
        super().__init__(local, passes.x, passes.z)
        self.passes, self._evaluation, (self._ascent, self._ahead) = passes, passes.evaluation(), passes.fista()
        self._units = [term.weight**2 for term in passes.terms]
        self.cost = 0.1 * sum(dual.nbytes for dual in passes.duals) + 5000

    def prepare(self, steps: Weights) -> None:
        passes = self.passes
        self._steps, self._metrics = steps, dual_metrics(passes.terms, passes.layout.grid, passes.bands, steps)

    def duals(self) -> list[Array]:
        return [term.dual(u) for term, u in zip(self.passes.terms, self.passes.duals, strict=True)]

    def forget(self) -> None:
        for array in (*self.passes.duals, *self._ahead):
            array.fill(0)

    def _rescale(self, scale: float) -> None:
        self.passes.set_steps(self._steps / scale, [scale / metric for metric in self._metrics])

    def _dual_step(self, momentum: float) -> bool:
        self._ascent.bind({"momentum": momentum})
        return self.local.comm.total(sum(map(operator.mul, self._units, self._ascent(self.local.compiled)))) > 0

    def _evaluate(self) -> tuple[list[float], float]:
        prox, (values, gap) = self.local.prox, self.passes.values_and_gap(self._evaluation(self.local.compiled))
        return [prox.value(self.z) if prox and not prox.is_box else 0.0, *values], gap
