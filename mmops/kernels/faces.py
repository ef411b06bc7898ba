"""Minimise a quadratic over a box by an active-set method that only ever fixes entries."""

import math

import numpy as np
import scipy.linalg

from mmops.arrays import Array
from mmops.kernels.background import is_ready
from mmops.kernels.jit import kernel


@kernel
def descend_face(factor: Array, slope: Array, x: Array, lower: Array, upper: Array) -> None:
    """Move ``x`` along Newton directions, fixing the first entry that meets a bound, until a full step fits.

    The gradient at ``x`` is ``slope``, and the Hessian is RᵀR with R the upper triangle of ``factor``. Both of
    these arrays are overwritten.
    """
    size = x.size
    unfixed, direction = np.arange(size), np.empty(size)
    while size:
        for i in range(size):
            direction[i] = -slope[i]
        for i in range(size):
            direction[i] /= factor[i, i]
            pivot, row, rest = direction[i], factor[i, i + 1 : size], direction[i + 1 : size]
            for k in range(row.size):
                rest[k] -= pivot * row[k]
        for i in range(size - 1, -1, -1):
            total, row, rest = direction[i], factor[i, i + 1 : size], direction[i + 1 : size]
            for k in range(row.size):
                total -= row[k] * rest[k]
            direction[i] = total / factor[i, i]

        length, blocking, blocking_bound = 1.0, -1, 0.0
        for i in range(size):
            bound = upper[unfixed[i]] if direction[i] > 0 else lower[unfixed[i]]
            if direction[i] != 0 and (bound - x[unfixed[i]]) / direction[i] < length:
                length, blocking, blocking_bound = (bound - x[unfixed[i]]) / direction[i], i, bound
        for i in range(size):
            j = unfixed[i]
            x[j] = min(max(x[j] + length * direction[i], lower[j]), upper[j])
            slope[i] *= 1 - length
        if blocking < 0:
            return
        x[unfixed[blocking]] = blocking_bound

        # Delete that column of R, and restore the triangle by Givens rotations.
        size -= 1
        for i in range(size + 1):
            row = factor[i, max(blocking, i - 1) : size + 1]
            for k in range(row.size - 1):
                row[k] = row[k + 1]
        for i in range(blocking, size):
            unfixed[i], slope[i] = unfixed[i + 1], slope[i + 1]
            row, rest = factor[i, i:size], factor[i + 1, i:size]
            radius = math.sqrt(row[0] * row[0] + rest[0] * rest[0])
            cosine, sine = row[0] / radius, rest[0] / radius
            for k in range(row.size):
                row[k], rest[k] = cosine * row[k] + sine * rest[k], cosine * rest[k] - sine * row[k]


def run_descend_face(factor: Array, slope: Array, x: Array, lower: Array, upper: Array) -> None:
    """`descend_face`, or the same steps in NumPy until that is compiled."""
    if is_ready(descend_face, (factor, slope, x, lower, upper)):
        descend_face(factor, slope, x, lower, upper)
        return
    unfixed = np.arange(x.size)
    while unfixed.size:
        direction = -scipy.linalg.cho_solve((factor, False), slope, check_finite=False)
        here, low, high = x[unfixed], lower[unfixed], upper[unfixed]
        bounds = np.where(direction > 0, high, low)
        distances = np.divide(bounds - here, direction, out=np.full(here.size, np.inf), where=direction != 0)
        blocking = int(distances.argmin())
        length = min(distances[blocking], 1.0)
        x[unfixed] = np.clip(here + length * direction, low, high)
        if not length < 1:
            return
        x[unfixed[blocking]] = bounds[blocking]
        factor = scipy.linalg.qr_delete(np.eye(here.size), factor, blocking, which="col", check_finite=False)[1][:-1]
        unfixed, slope = np.delete(unfixed, blocking), (1 - length) * np.delete(slope, blocking)


@kernel
def descend_rows(
    start: int, stop: int, gram: Array, diagonal: Array, free: Array, slope: Array, x: Array, lower: Array, upper: Array
) -> None:
    """`descend_face` on the free entries of each row of ``x``. The Hessian is ``gram`` with that row's ``diagonal``."""
    width = x.shape[1]
    factor, parts, unfixed = np.empty((width, width)), np.empty((4, width)), np.empty(width, np.int64)
    for n in range(start, stop):
        size = 0
        for i in range(width):
            unfixed[size] = i
            size += free[n, i]
        definite = True
        for i in range(size):
            j, row = unfixed[i], factor[i, i:size]
            parts[0, i], parts[1, i], parts[2, i], parts[3, i] = slope[n, j], x[n, j], lower[n, j], upper[n, j]
            for k in range(row.size):
                row[k] = gram[j, unfixed[i + k]]
            row[0] = diagonal[n, j]
            for earlier in range(i):
                above, pivot = factor[earlier, i:size], factor[earlier, i]
                for k in range(row.size):
                    row[k] -= pivot * above[k]
            definite = definite and row[0] > 0
            scale = 1 / math.sqrt(abs(row[0]))
            for k in range(row.size):
                row[k] *= scale
        if definite:
            descend_face(factor, parts[0, :size], parts[1, :size], parts[2, :size], parts[3, :size])
            for i in range(size):
                x[n, unfixed[i]] = parts[1, i]
