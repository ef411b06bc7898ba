"""Dynamic programming along a chain.

Johnson, "A dynamic programming algorithm for the fused lasso and L0-segmentation", with a slope for each side of each
link. With slopes of zero and infinity it pools adjacent violators.
"""

import numpy as np

from mmops.arrays import Array
from mmops.kernels.jit import exact_kernel


@exact_kernel
def minimise_chain(curvature: Array, target: Array, lower: Array, upper: Array, x: Array) -> None:
    """Minimise Σ ½ curvatureᵢ xᵢ² − targetᵢ xᵢ + max(lowerᵢ d, upperᵢ d), with d = xᵢ₊₁ − xᵢ, in linear time.

    The last entries of ``lower`` and ``upper`` are zero. The derivative of the minimum over x₀ … xᵢ₋₁ is piecewise
    linear in xᵢ. A double-ended queue holds its knots, each with its jump in slope and intercept.
    """
    size = len(x)
    knots, slopes, intercepts = np.empty(2 * size + 2), np.empty(2 * size + 2), np.empty(2 * size + 2)
    least, most = np.empty(size), np.empty(size)
    first, last = size + 1, size
    left_slope = left = right_slope = right = 0.0
    for i in range(size):
        left_slope, left = left_slope + curvature[i], left - target[i]
        right_slope, right = right_slope + curvature[i], right - target[i]
        least[i], most[i] = -np.inf, np.inf
        if lower[i] > -np.inf:
            while first <= last and left_slope * knots[first] + left < lower[i]:
                left_slope, left, first = left_slope + slopes[first], left + intercepts[first], first + 1
            least[i] = (lower[i] - left) / left_slope
        if upper[i] < np.inf:
            while first <= last and right_slope * knots[last] + right > upper[i]:
                right_slope, right, last = right_slope - slopes[last], right - intercepts[last], last - 1
            most[i] = max((upper[i] - right) / right_slope, least[i])
            last += 1
            knots[last], slopes[last], intercepts[last] = most[i], -right_slope, upper[i] - right
            right_slope, right = 0.0, upper[i]
        if lower[i] > -np.inf:
            first -= 1
            knots[first], slopes[first], intercepts[first] = least[i], left_slope, left - lower[i]
            left_slope, left = 0.0, lower[i]
    following = 0.0
    for i in range(size - 1, -1, -1):
        following = x[i] = min(max(following, least[i]), most[i])
