"""The prox of R + Σ g(L · + b), approached by accelerated steps on its dual.

A dual point u gives the primal point z(u) = prox of R at v − step · Lᴴu, as in Beck and Teboulle, "Fast
gradient-based algorithms for constrained total variation image denoising and deblurring problems".
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array, Weights, as_real, real_dtype
from mmops.kernels import variation
from mmops.kernels.fused import Pass
from mmops.kernels.jit import Kernel
from mmops.kernels.threads import ranges, run_parts
from mmops.majorants.block import Block
from mmops.operators import build
from mmops.operators.primitives.numerics import aligned_empty
from mmops.schemes.composite.couplings import MARGIN, Coupling, blame, per_part, pull_back, squared_distance

# Dual steps between two looks at the clock.
CLOCK_PERIOD = 16

_PRIMAL = Pass("z ahead v pull old inertia step", "ahead = pull + inertia * (pull - old)\nz = v - step * ahead")
_EXTRAPOLATE = Pass("w u old inertia", "w = u + inertia * (u - old)")
_TURN = Pass("new w u softness", "d = (new - w) * softness", sums=["d * (u - new)", "d * (new - w)"])


@dataclass(frozen=True)
class Reading:
    """At z(u): the value of R, that of each g, and the duality gap. All are this process's shares."""

    separable: float
    values: list[float]
    gap: float


class DualLoop(ABC):
    """Keeps its dual point and its inertia from call to call. The caller fills ``v`` and reads ``z``."""

    # Roughly the nanoseconds of one dual step.
    cost: float

    def __init__(self, block: Block) -> None:
        self.block, self.v = block, _zeros(block.size, block)
        self._padded = _zeros(block.size + 1, block)
        self.z = self._padded[:-1]
        self.momentum, self.steps = 1.0, 0

    @abstractmethod
    def prepare(self, steps: Weights) -> None:
        """Derive the dual steps from the primal ones."""

    @abstractmethod
    def duals(self) -> list[Array]:
        """The dual point of each term."""

    @abstractmethod
    def forget(self) -> None:
        """Put the dual point back at zero."""

    def run(self, scale: float, count: int) -> Reading:
        """Take ``count`` steps on the prox whose steps are the prepared ones over ``scale``, and put z(u) in ``z``."""
        self._rescale(scale)
        for done in range(1, count + 1):
            following = (1 + math.sqrt(1 + 4 * self.momentum**2)) / 2
            turned = self._ascend((self.momentum - 1) / following)
            self.momentum, self.steps = 1.0 if turned else following, self.steps + 1
            if done % CLOCK_PERIOD == 0 and self.block.point.out_of_time():
                break
        return self._read()

    @abstractmethod
    def _rescale(self, scale: float) -> None: ...

    @abstractmethod
    def _ascend(self, inertia: float) -> bool:
        """One step. Returns whether the inertia should be dropped."""

    @abstractmethod
    def _read(self) -> Reading: ...


class GeneralLoop(DualLoop):
    """Any terms: one forward and one adjoint application of each operator a step."""

    def __init__(self, block: Block) -> None:
        super().__init__(block)
        self.couplings = [Coupling(block, term) for term in block.composite]
        self.u, self.old, self.w, self.arguments = ([c.new() for c in self.couplings] for _ in range(4))
        # Lᴴ of the dual point, of the one before it, and of the extrapolated one.
        self.pull, self.old_pull, self.ahead = (np.zeros_like(block.x) for _ in range(3))
        self.cost = sum(2 * c.linear.cost + 3 * c.function.cost + 2e4 for c in self.couplings)
        self._gains: list[float] = []

    def relinearise(self) -> None:
        self.couplings = [Coupling(self.block, term) for term in self.block.composite]
        pull_back(self.couplings, self.u, self.pull)
        self.old_pull[...], self.old = self.pull, [u.copy() for u in self.u]
        self.momentum, self._gains = 1.0, []

    def prepare(self, steps: Weights) -> None:
        self._primal_steps, self._shapes = steps, []
        for coupling in self.couplings:
            bound = build.adjoint(coupling.linear).majorant(steps)
            self._shapes.append(
                coupling.conformed(self.block.team.max(float(np.max(steps))) if bound is None else bound.value)
            )
        if not self._gains:
            pairs = zip(self.couplings, self._shapes, strict=True)
            self._gains = [len(self.couplings) * coupling.gain(steps, shape) for coupling, shape in pairs]

    def duals(self) -> list[Array]:
        return self.u

    def forget(self) -> None:
        for array in (*self.u, *self.old, self.pull, self.old_pull):
            array.fill(0)

    def _rescale(self, scale: float) -> None:
        self._scale, self._step = scale, self._primal_steps / scale
        self._softness = [shape * (gain / scale) for shape, gain in zip(self._shapes, self._gains, strict=True)]

    def _primal(self, inertia: float) -> float:
        block, z = self.block, self.z
        arrays = (z, self.ahead, self.v, self.pull, self.old_pull)
        _PRIMAL(block.compiled, *map(as_real, arrays), inertia, per_part(self._step, z))
        return block.prox.prox(z, self._step, z) if block.prox else 0.0

    def _ascend(self, inertia: float) -> bool:
        block, turn, allowed, size = self.block, 0.0, 0.0, 0.0
        self._primal(inertia)
        for k, coupling in enumerate(self.couplings):
            u, new, w, softness = self.u[k], self.old[k], self.w[k], self._softness[k]
            _EXTRAPOLATE(block.compiled, as_real(w), as_real(u), as_real(new), inertia)
            coupling.ascend(w, coupling.argument(self.z, self.arguments[k]), softness, new)
            sums = _TURN(block.compiled, as_real(new), as_real(w), as_real(u), per_part(softness, u))
            turn, allowed = turn + sums[0], allowed + sums[1]
        self.u, self.old, self.pull, self.old_pull = self.old, self.u, self.old_pull, self.pull
        pull_back(self.couplings, self.u, self.pull)
        met = squared_distance(self.pull, self.ahead, self._step, block.compiled)
        turn, allowed, met = block.team.sum(np.array([turn, allowed, met]))
        if not math.isfinite(met):
            raise blame(self.couplings) if np.isfinite(self.v).all() else block.blame()
        if met > allowed:
            pairs = zip(self.u, self._softness, strict=True)
            size = block.team.total(sum(squared_distance(u, None, soft, block.compiled) for u, soft in pairs))
        # The step was too long for the curvature that it met, unless it is lost in rounding.
        too_long = met > allowed > (100 * block.point.model.eps) ** 2 * size
        if not block.point.record("dual step", not too_long):
            self._gains = [gain * MARGIN * min(float(met / allowed), 10.0) for gain in self._gains]
            self._rescale(self._scale)
        return bool(too_long or turn > 0)

    def _read(self) -> Reading:
        separable, values, minorant = self._primal(0.0), [], 0.0
        for coupling, u, argument in zip(self.couplings, self.u, self.arguments, strict=True):
            values.append(coupling.value_near(coupling.argument(self.z, argument)))
            minorant += coupling.minorant(u, argument)
        return Reading(separable, values, sum(values) - minorant)


class VariationLoop(DualLoop):
    """A weighted sum of the norms of forward differences, with at most a box: one compiled pass a step."""

    def __init__(self, block: Block, shape: tuple[int, ...], sampling: tuple[float, ...], isotropic: bool) -> None:
        super().__init__(block)
        self.shape, self.isotropic, self.real = shape, isotropic, real_dtype(block.dtype)
        self.weight = block.composite[0].layout.weight
        # The duals are kept in units of the weight, so each lies in a unit ball.
        self.gains = np.array([1 / spacing for spacing in sampling], self.real)
        self.lead = block.size // shape[0]
        self.u, self.w = (_zeros(self.lead + len(shape) * block.size, block) for _ in range(2))
        self.boxed = block.prox is not None and block.prox.constrains
        self.bounds = [self._typed(b) for b in ((block.prox.lower, block.prox.upper) if block.prox else (0.0, 0.0))]
        self.cost = 0.1 * self.u.nbytes + 5000
        self._ranges = ranges(shape[0] if len(shape) > 1 else 1, self.cost / 2)

    def prepare(self, steps: Weights) -> None:
        self._primal_steps, squares = steps, self.gains.astype(float) ** 2
        if isinstance(steps, np.ndarray):
            # Jensen's bound on D step Dᴴ, at its largest over the differences that leave one point.
            grid = steps.reshape(self.shape)
            largest = grid.copy()
            for axis in range(grid.ndim):
                own, following = np.moveaxis(largest, axis, 0), np.moveaxis(grid, axis, 0)
                np.maximum(own[:-1], following[1:], out=own[:-1])
            self.softness: Weights = 2 * float(squares.sum()) * (grid + largest).ravel()
        else:
            self.softness = 4 * float(squares.sum()) * steps
        named = zip(("step", "lower", "upper"), (steps, *self.bounds), strict=True)
        arrays = tuple(name for name, value in named if isinstance(value, np.ndarray))
        variant = variation.Variant(len(self.shape), self.isotropic, self.u.dtype.kind == "c", self.boxed, arrays)
        self._ascent, self._reading = variation.ascent(variant), variation.reading(variant)

    def duals(self) -> list[Array]:
        return [self.weight * self.u[self.lead :]]

    def forget(self) -> None:
        self.u.fill(0)
        self.w.fill(0)

    def _pass(self, kernel: Kernel, inertia: float) -> tuple[float, float]:
        arguments = (self._padded, *self._arguments, self.real.type(inertia))
        for start, stop in zip(*self._ranges, strict=True):
            kernel(start, stop, True, *arguments)
        first, second = zip(*run_parts(kernel, *self._ranges, False, *arguments), strict=True)
        return sum(first), sum(second)

    def _typed(self, value: Weights) -> Any:
        return np.ascontiguousarray(value, self.real) if np.ndim(value) else self.real.type(value)

    def _rescale(self, scale: float) -> None:
        step, sigma = self._primal_steps * (self.weight / scale), (scale / self.weight) / self.softness
        fixed = (self.v, self.u, self.w, self.shape, self.gains)
        self._arguments = (*fixed, self._typed(step), self._typed(sigma), *self.bounds)

    def _ascend(self, inertia: float) -> bool:
        return self.block.team.total(self._pass(self._ascent, inertia)[0]) > 0

    def _read(self) -> Reading:
        norms, pairing = self._pass(self._reading, 0.0)
        return Reading(0.0, [self.weight * norms], self.weight * (norms - pairing))


def _zeros(size: int, block: Block) -> Array:
    array = aligned_empty(size, block.dtype)
    array.fill(0)
    return array
