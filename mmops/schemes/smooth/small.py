"""The few-by-few linear system of a subspace step."""

import numpy as np

from mmops.arrays import Array


def minimise_quadratic(slope: Array, curvature: Array, eps: float) -> Array:
    """−curvature⁺ slope, with the columns scaled first so that a short direction is not taken for a dependent one.

    Nearly dependent directions are dropped well above rounding, since the step would magnify the
    errors in their images.
    """
    cutoff = eps**0.75
    if len(slope) <= 2:
        first = -slope[0] / curvature[0, 0] if curvature[0, 0] > 0 else 0.0
        if len(slope) == 1:
            return np.array([first])
        lean = curvature[0, 1] / curvature[0, 0] if curvature[0, 0] > 0 else 0.0
        rest = curvature[1, 1] - lean * curvature[0, 1]
        second = -(slope[1] - lean * slope[0]) / rest if rest > cutoff * curvature[1, 1] > 0 else 0.0
        return np.array([first - lean * second, second])
    diagonal = np.diagonal(curvature)
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    eigenvalues, vectors = np.linalg.eigh(curvature * scales * scales[:, None])
    gains = 1 / np.where(eigenvalues > cutoff, eigenvalues, np.inf)
    step: Array = -scales * (vectors @ (gains * ((slope * scales) @ vectors)))
    return step
