"""Positive definite approximations to the inverse of a block's curvature."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from mmops.arrays import Array, as_real
from mmops.kernels.fused import Pass
from mmops.linalg.semidefinite import DenseInverse, guarded_reciprocals
from mmops.majorants.block import Block
from mmops.majorants.circulant import CirculantInverse, block_spectrum
from mmops.majorants.dense import dense_curvature
from mmops.majorants.diagonal import hessian_diagonal, per_coordinate

Kind: TypeAlias = Literal["none", "diagonal", "circulant", "dense"]
# The result may be the argument itself, or a buffer that the next call overwrites.
Inverse: TypeAlias = Callable[[Array], Array]

# A circulant is wrong at the edges, and the less so the less it amplifies.
EDGE_FLOOR = 5e-3

_DIVIDE = Pass("out gradient diagonal", "out = gradient / diagonal")


def preconditioner(block: Block, kind: Kind, blend: float) -> Inverse:
    """Build one at the current point."""
    if kind == "dense":
        matrix = dense_curvature(block, blend)
        if not np.isfinite(matrix).all():
            raise block.blame()
        return DenseInverse(matrix, block.point.model.eps)
    if kind == "circulant" and (spectrum := block_spectrum(block, blend)) is not None:
        values = spectrum.values if spectrum.exact else spectrum.values + EDGE_FLOOR * spectrum.values.max()
        inverse = CirculantInverse(block, spectrum.shape, guarded_reciprocals(values, block.point.model.eps))
        diagonal = 1.0 if spectrum.exact else hessian_diagonal(block, blend)
        if not isinstance(diagonal, np.ndarray):
            return inverse
        # The circulant knows only the mean curvature, so the diagonal supplies how it varies from place to place.
        scales = np.sqrt(diagonal.mean() / diagonal)
        return lambda gradient: scales * inverse(scales * gradient)
    if kind == "none" and block.point.model.precision == np.float64:
        return lambda gradient: gradient
    diagonal = hessian_diagonal(block, blend)
    # Even with no preconditioner, single precision needs the gradient in the units of x or it overflows.
    divisor = block.team.total(float(np.mean(diagonal))) if kind == "none" else per_coordinate(diagonal, block)
    out = np.empty_like(block.x)

    def divide(gradient: Array) -> Array:
        _DIVIDE(block.compiled, as_real(out), as_real(gradient), divisor)
        return out

    return divide
