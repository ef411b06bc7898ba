"""Evaluate a sum of one formula over entries or groups in fused, threaded loops."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array, Weights, as_real, real_dtype
from mmops.kernels.jit import Kernel
from mmops.kernels.threads import spread
from mmops.penalties.base import Layout
from mmops.penalties.evaluators import SmoothTraits
from mmops.penalties.smooth import loops
from mmops.penalties.smooth.derivation import Derivation
from mmops.penalties.smooth.separable import SeparableEvaluator

# The loops are unrolled over images and over a group's reals, up to these counts.
MOST_IMAGES = 6
WIDEST_GROUP = 8


def can_compile(derivation: Derivation, layout: Layout) -> bool:
    members = 1 if layout.axis is None else layout.shape[layout.axis]
    width = members * (2 if layout.dtype.kind == "c" else 1)
    return derivation.program.compiles and width <= WIDEST_GROUP and layout.weight > 0 and 0 not in layout.shape


def image_sources(images: Sequence[Array], move: Array, gradient: Array) -> tuple[tuple[str, ...], list[Array]]:
    """Name each image as ``move``, ``out`` or ``image<k>``, and list the arrays of the last kind."""
    names, others = [], []
    for k, image in enumerate(images):
        if image is move or np.may_share_memory(image, move):
            names.append("move")
        elif image is gradient or np.may_share_memory(image, gradient):
            names.append("out")
        else:
            names.append(f"image{k}")
            others.append(as_real(image))
    return tuple(names), others


@functools.cache
def triangle(count: int) -> Array:
    """Where each entry of a symmetric matrix lies in its lower triangle, read by rows."""
    high, low = np.maximum.outer(range(count), range(count)), np.minimum.outer(range(count), range(count))
    return np.asarray(high * (high + 1) // 2 + low)


class CompiledEvaluator(SeparableEvaluator):
    def __init__(
        self, derivation: Derivation, fields: list[Any], layout: Layout, traits: SmoothTraits, majorant: str | float
    ) -> None:
        super().__init__(derivation, fields, layout, traits, majorant)
        self.cost = 2000 + self.size * derivation.program.cost
        # When nothing follows the axis, a group's members are adjacent.
        self.runs, self.adjacent = (1, self.grid[1]) if self.grid[2] == 1 else (self.grid[1], 1)
        self.bounded = "edge" in derivation.program.outputs

    def _run(self, make: Any, task: tuple[Any, ...], *arguments: Any, passes: float = 1.0) -> list[Any]:
        floor: Any = -np.inf
        if self.bounded and self.floor is not None:
            floor = self.floor if np.ndim(self.floor) else float(self.floor)
        named = isinstance(self.majorant, str)
        form = loops.Form(
            self.derivation.program,
            self.derivation.even,
            self.runs,
            self.adjacent * (2 if self.dtype.kind == "c" else 1),
            (*(field.ndim > 0 for field in self.fields), isinstance(floor, np.ndarray)),
            self.weights is not None,
            str(self.majorant) if named else "bound",
        )
        loop: Kernel = make(form, *task)
        weights, bound = 1.0 if self.weights is None else self.weights, 0.0 if named else self.majorant
        shared = (self.grid[2], self.weight, weights, bound, *self.fields, floor)
        return spread(loop, self.groups, passes * self.cost, *shared, *arguments, wait=False)

    def value(self, t: Array) -> float:
        parts = self._run(loops.value_loop, (), as_real(t), passes=0.7)
        return float(sum(parts)) if parts else super().value(t)

    def gradient(self, t: Array, out: Array) -> float:
        parts = self._run(loops.gradient_loop, (), as_real(t), as_real(out))
        return float(sum(parts)) if parts else super().gradient(t, out)

    def _is_local(self, majorant_weight: float) -> bool:
        """Whether to run the loop with no majorant. Only that of a bounded domain costs enough to compile one."""
        return self.bounded and majorant_weight == 0

    def curvature(self, t: Array, majorant_weight: float = 1.0) -> Weights:
        if self._is_constant(majorant_weight):
            return super().curvature(t, majorant_weight)
        out = np.empty(self.size, real_dtype(self.dtype))
        task = (self._is_local(majorant_weight), self.adjacent)
        done = self._run(loops.curvature_loop, task, as_real(t), out, float(majorant_weight))
        return out if done else super().curvature(t, majorant_weight)

    def along(self, t: Array, images: Sequence[Array], steps: Array, majorant_weight: float) -> tuple[Array, Array]:
        count = len(images)
        if not 0 < count <= MOST_IMAGES:
            return super().along(t, images, steps, majorant_weight)
        arguments = (as_real(t), float(majorant_weight), *map(as_real, images), *map(float, steps))
        if not (parts := self._run(loops.along_loop, (self._is_local(majorant_weight), count), *arguments)):
            return super().along(t, images, steps, majorant_weight)
        sums = np.array(parts[0] if len(parts) == 1 else [sum(column) for column in zip(*parts, strict=True)])
        return sums[:count], sums[count:][triangle(count)]

    def advance(self, t: Array, images: Sequence[Array], steps: Array, move: Array, gradient: Array) -> float:
        if not 0 < len(images) <= MOST_IMAGES:
            return super().advance(t, images, steps, move, gradient)
        sources, others = image_sources(images, move, gradient)
        arguments = (as_real(t), as_real(move), as_real(gradient), *others, *map(float, steps))
        parts = self._run(loops.advance_loop, (sources,), *arguments, passes=1.3)
        return float(sum(parts)) if parts else super().advance(t, images, steps, move, gradient)
