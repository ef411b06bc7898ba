"""The entries of a sparse matrix's inverse that lie on the pattern of its factor (Takahashi, Fagan and Chen)."""

import numpy as np

from mmops.arrays import Array
from mmops.kernels.jit import exact_kernel


@exact_kernel
def selected_inverse(starts: Array, rows: Array, lower: Array, pivots: Array, below: Array, diagonal: Array) -> None:
    """Σ = D⁻¹(I + L)⁻¹ − LᵀΣ for the matrix (I + L) D (I + L)ᵀ, from the last column to the first.

    L is strictly lower triangular, by sorted columns, with all its fill. ``below`` gets Σ on that pattern.
    """
    places = np.full(len(pivots), -1)
    for j in range(len(pivots) - 1, -1, -1):
        first, end = starts[j], starts[j + 1]
        for p in range(first, end):
            places[rows[p]], below[p] = p, 0.0
        for p in range(first, end):
            k = rows[p]
            total = diagonal[k] * lower[p]
            for q in range(starts[k], starts[k + 1]):
                if rows[q] > rows[end - 1]:
                    break
                r = places[rows[q]]
                if r >= 0:
                    below[r] -= below[q] * lower[p]
                    total += below[q] * lower[r]
            below[p] -= total
        diagonal[j] = 1 / pivots[j]
        for p in range(first, end):
            diagonal[j] -= lower[p] * below[p]
            places[rows[p]] = -1
