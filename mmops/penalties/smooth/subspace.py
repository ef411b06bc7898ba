"""The NumPy side of the subspace operations, shared by the evaluators."""

from collections.abc import Sequence

import numpy as np

from mmops.arrays import Array, Weights, as_real
from mmops.penalties.evaluators import SmoothEvaluator


def stacked(t: Array, images: Sequence[Array], steps: Array) -> tuple[Array, Array]:
    """The point ``t + Σ stepsᵢ imagesᵢ`` and the images as rows, all in double precision."""
    rows = np.array(images, complex if t.dtype.kind == "c" else float).reshape(len(images), t.size)
    return t + np.dot(steps, rows), rows


def projected(rows: Array, gradient: Array, curvature: Weights) -> tuple[Array, Array]:
    """A gradient and a diagonal curvature in the coordinates of the rows."""
    real = as_real(rows)
    return real @ as_real(gradient), as_real(rows * curvature) @ real.T


class ArrayEvaluator(SmoothEvaluator):
    """Builds `advance` from `gradient`."""

    def advance(self, t: Array, images: Sequence[Array], steps: Array, move: Array, gradient: Array) -> float:
        with np.errstate(all="ignore"):
            total = float(steps[0]) * images[0] if len(images) else 0.0
            for step, image in zip(steps[1:], images[1:], strict=True):
                total += float(step) * image
            move[...] = total
            t += move
        return self.gradient(t, gradient)
