"""A smooth convex objective as a function of one real vector, with its exact Hessian and its majorant."""

from collections.abc import Sequence

import numpy as np

from mmops.arrays import Array, Weights, as_real, is_complex
from mmops.convergence.matrices import Product, Symmetric
from mmops.duality.hessians import hessian_product
from mmops.majorants.block import Piece
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Point
from mmops.majorants.terms import TermState
from mmops.operators.base import LinearMap


class Landscape:
    """Everything is read at the point last given to `move`."""

    def __init__(self, point: Point) -> None:
        self.point = point
        self.local = LocalModel(point, [Piece(variable) for variable in point.values])
        # Beside a complex variable, a real one has imaginary parts in the block that are no unknowns.
        wide = is_complex(self.local.dtype)
        self.live = np.concatenate([np.tile([True, is_complex(v.dtype)][: 1 + wide], v.size) for v in point.values])
        self.size = int(self.live.sum())

    def position(self) -> Array:
        return np.asarray(as_real(self.local.x)[self.live])

    def move(self, position: Array) -> None:
        as_real(x := self.local.x.copy())[self.live] = position
        self.local.assign(x)

    def value(self) -> float:
        return self.local.smooth_value()

    def magnitude(self) -> float:
        """The size of the numbers that were added up to give the value."""
        return sum(abs(state.value) for state in self.local.terms)

    def gradient(self) -> Array:
        return np.asarray(as_real(self.local.gradient())[self.live])

    def curvatures(self) -> list[Weights]:
        """Each term's weights W in the majorant Σ LᴴWL."""
        return [np.copy(state.function.curvature(state.argument, 1.0)) for state in self.local.terms]

    def majorant(self, curvatures: Sequence[Weights] | None = None) -> Symmetric:
        """The majorant's curvature here, or that with other `curvatures`."""
        return self._assembled(list(map(_majorant, self.local.terms, curvatures or self.curvatures())))

    def hessian(self) -> Symmetric:
        return self._assembled([hessian_product(state.term.function, state.argument) for state in self.local.terms])

    def quadratic_part(self) -> Symmetric:
        """The Hessian of the quadratic terms alone: the paper's R."""
        terms = self.local.terms
        return self._assembled([_majorant(s) if s.function.traits.quadratic else np.zeros_like for s in terms])

    def _assembled(self, middles: Sequence[Product]) -> Symmetric:
        local, direction, out = self.local, self.local.new_direction(), np.zeros_like(self.local.x)

        def product(vector: Array) -> Array:
            as_real(direction.vector)[self.live] = vector
            images = local.forward(direction).images
            local.adjoint([middle(image) for middle, image in zip(middles, images, strict=True)], out)
            return np.asarray(as_real(out)[self.live])

        return Symmetric(product, self.size)


def _majorant(state: TermState, curvature: Weights | None = None) -> Product:
    weight, middle = state.function.hessian() or (None, None)
    if isinstance(middle, LinearMap):
        return lambda image: weight * middle.forward(image)
    weights = state.function.curvature(state.argument, 1.0) if curvature is None else curvature
    return lambda image: weights * image
