"""The primal step of a splitting, x̃ = argmin F + R + ⟨Lᴴu, ·⟩ + ½‖· − x‖²_M, for a quadratic F.

F's Hessian and the metric M are diagonal in one basis: that of the entries, or that of the frequencies.
"""

from abc import ABC, abstractmethod

import numpy as np
import scipy.fft

from mmops.arrays import Array, Weights, as_real, is_complex, real_dtype
from mmops.kernels.fused import Pass, squared_distance
from mmops.kernels.primal_dual import Passes
from mmops.kernels.threads import scipy_workers
from mmops.majorants.circulant import transform_cost
from mmops.majorants.local import LocalModel
from mmops.operators.base import Spectrum
from mmops.schemes.composite.dual_terms import lifted

_REFLECT = Pass("z x keep relax", "new = z + 0\nz = new + (new - x)\nx = keep * x + relax * new")
_SOLVE = Pass("z x share inverse", "z = share * x + inverse * z")


class Resolvent(ABC):
    """``x`` and ``end``, which is x̃ after `solve`, are coordinates in the basis. ``curvature`` is F's Hessian there."""

    x: Array
    end: Array
    # The generated passes take the step themselves.
    fused = False
    # Roughly the nanoseconds of a step apart from those passes.
    cost = 0.0

    def __init__(self, local: LocalModel, passes: Passes, curvature: Weights) -> None:
        self.local, self.passes, self.curvature = local, passes, curvature
        self.x, self.end, self.metric = passes.x, passes.z, curvature

    def set_metric(self, metric: Weights) -> Weights:
        """Take at least this M. Returns the primal steps for the passes."""
        self.metric = lifted(metric, self.local)
        return 1 / self.metric

    def place(self, x: Array) -> None:
        self.x[...] = x

    def squares(self, a: Array, b: Array | None, weights: Weights) -> float:
        """‖a − b‖² in a metric that is diagonal in the basis."""
        return squared_distance(a, b, weights, self.local.compiled)

    @abstractmethod
    def solve(self) -> float:
        """Put x̃ in the passes' z, and return R there."""

    def reflect(self, relax: float) -> None:
        """Put 2 x̃ − x in the passes' z, and move x by ``relax`` times x̃ − x."""
        self.solve()
        _REFLECT(self.local.compiled, as_real(self.end), as_real(self.x), 1 - relax, relax)


class EntrywiseResolvent(Resolvent):
    """The generated passes take the prox of F + R."""

    fused = True

    def solve(self) -> float:
        """x̃ is in z already."""
        return self.local.prox.value(self.end) if self.local.prox else 0.0


class ProxResolvent(Resolvent):
    """The generated passes take the prox of F, and R has a prox of its own."""

    def __init__(self, local: LocalModel, passes: Passes, curvature: Weights) -> None:
        super().__init__(local, passes, curvature)
        assert local.prox is not None
        self.prox, self.cost, self._forward = local.prox, local.prox.cost + local.size, passes.primal()

    def set_metric(self, metric: Weights) -> Weights:
        metric = lifted(metric, self.local)
        whole = self.prox.conform(metric + self.curvature)
        self.metric, self._step = metric + (whole - (metric + self.curvature)), 1 / whole
        return 1 / self.metric

    def solve(self) -> float:
        self._forward(self.local.compiled)
        return self.prox.prox(self.end, self._step, self.end)


class FourierResolvent(Resolvent):
    """There is no R, and the FFT gives the step. The passes' own x stays at zero, so they give −∇F(0) − Lᴴu."""

    def __init__(self, local: LocalModel, passes: Passes, hessian: Spectrum, axes: list[int]) -> None:
        self.shape, self.axes, self._is_complex = hessian.shape, axes, is_complex(local.dtype)
        self.cost, self._forward = transform_cost(as_real(local.x).size), passes.primal()
        self._options = {"axes": axes, "norm": "ortho", "workers": scipy_workers(self.cost / 4)}
        kept = list(self.shape)
        counts: Array = np.ones(1)
        if not self._is_complex:
            # A real array keeps half its frequencies, and most of them stand for their mirror images too.
            length, kept[axes[-1]] = kept[axes[-1]], kept[axes[-1]] // 2 + 1
            counts = np.where(2 * np.arange(kept[axes[-1]]) % length, 2.0, 1.0)
            counts = counts.reshape([-1 if axis == axes[-1] else 1 for axis in range(len(kept))])
        self._kept, self.local = tuple(kept), local
        super().__init__(local, passes, self.diagonal(hessian.values))
        self._counts = self.diagonal(counts)
        self.x = self.end = np.zeros(np.prod(kept), np.result_type(local.dtype, np.complex64))

    def diagonal(self, values: Array) -> Weights:
        """A real spectrum, as a diagonal on the coordinates."""
        if values.size == 1:
            return float(values.real.item())
        values = values.real[tuple(slice(n) for n in self._kept[-values.ndim :])]
        return np.broadcast_to(values, self._kept).astype(real_dtype(self.local.dtype)).ravel()

    def set_metric(self, metric: Weights) -> Weights:
        self.metric = metric + self.local.eps**0.5 * float(np.max(metric))
        inverse = 1 / (self.metric + self.curvature)
        self._gains = [np.repeat(gain, 2) if np.ndim(gain) else gain for gain in (self.metric * inverse, inverse)]
        return 1.0

    def place(self, x: Array) -> None:
        self.x = self._transformed(x)

    def squares(self, a: Array, b: Array | None, weights: Weights) -> float:
        return super().squares(a, b, weights * self._counts)

    def solve(self) -> float:
        self._solve()
        self._publish(overwrite=False)
        return 0.0

    def reflect(self, relax: float) -> None:
        self._solve()
        _REFLECT(self.local.compiled, as_real(self.end), as_real(self.x), 1 - relax, relax)
        self._publish(overwrite=True)

    def _solve(self) -> None:
        self._forward(self.local.compiled)
        self.end = self._transformed(self.passes.z)
        _SOLVE(self.local.compiled, as_real(self.end), as_real(self.x), *self._gains)

    def _transformed(self, x: Array) -> Array:
        forward = scipy.fft.fftn if self._is_complex else scipy.fft.rfftn
        return np.asarray(forward(x.reshape(self.shape), **self._options)).reshape(-1)

    def _publish(self, overwrite: bool) -> None:
        inverse, lengths = scipy.fft.ifftn if self._is_complex else scipy.fft.irfftn, [self.shape[a] for a in self.axes]
        entries = inverse(self.end.reshape(self._kept), lengths, overwrite_x=overwrite, **self._options)
        self.passes.z[...] = entries.reshape(-1)
