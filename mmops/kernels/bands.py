"""Loops for narrow bands, on which LAPACK spends most of its time in calls.

Row j of a band holds column j of a symmetric matrix, from its diagonal down.
"""

import numpy as np

from mmops.arrays import Array
from mmops.kernels.jit import exact_kernel


@exact_kernel
def add_gram(pointers: Array, columns: Array, entries: Array, weights: Array, band: Array) -> None:
    """Add LᵀWL to the band, for L in compressed rows with sorted columns."""
    for row in range(len(weights)):
        stop = np.uint64(pointers[row + 1])
        for a in range(np.uint64(pointers[row]), stop):
            column, weighted = np.uint64(columns[a]), weights[row] * entries[a]
            for b in range(a, stop):
                band[column, np.uint64(columns[b]) - column] += weighted * entries[b]


@exact_kernel
def factor_band(band: Array, diagonal: Array, least: float, factor: Array) -> bool:
    """L D Lᵀ of the band with this ``diagonal``, with 1 / D in place of L's own diagonal.

    Returns whether every pivot was above ``least`` times its diagonal entry.
    """
    size, length = band.shape
    for j in range(size):
        pivot, reach = diagonal[j], min(length - 1, j)
        for i in range(1, length):
            factor[j, i] = band[j, i]
        # The last ``reach`` columns still hold L D, which spares a division for each product.
        for k in range(reach, 0, -1):
            below = factor[j - k, k] * factor[j - k, 0]
            pivot -= below * factor[j - k, k]
            for i in range(1, length - k):
                factor[j, i] -= below * factor[j - k, k + i]
            factor[j - k, k] = below
        if not pivot > least * diagonal[j]:
            return False
        factor[j, 0] = 1 / pivot
    return True


@exact_kernel
def solve_band(factor: Array, side: Array, x: Array) -> None:
    """x = (L D Lᵀ)⁻¹ side. The nearest neighbour comes last and from a register, as each entry waits for it."""
    size, length = factor.shape
    last = 0.0
    for j in range(size):
        total = side[j]
        for k in range(min(length - 1, j), 1, -1):
            total -= factor[np.uint64(j - k), np.uint64(k)] * x[np.uint64(j - k)]
        last = x[j] = total - factor[np.uint64(j - 1), 1] * last if j else total
    for j in range(size - 1, -1, -1):
        total = x[np.uint64(j)] * factor[np.uint64(j), 0]
        for k in range(min(length, size - j) - 1, 1, -1):
            total -= factor[np.uint64(j), np.uint64(k)] * x[np.uint64(j + k)]
        last = x[np.uint64(j)] = total - factor[np.uint64(j), 1] * last if j < size - 1 else total
