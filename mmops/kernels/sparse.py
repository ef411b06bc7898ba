"""Products with a compressed sparse matrix, whose lines are its rows (CSR) or its columns (CSC).

Pointers and indices are unsigned, which spares every look-up a test for a negative index.
"""

import numpy as np

from mmops.arrays import Array
from mmops.kernels.jit import exact_kernel, kernel
from mmops.kernels.taps import prefetch


@exact_kernel
def gather(
    start: int, stop: int, begins: Array, ends: Array, indices: Array, data: Array, x: Array, out: Array
) -> None:
    """Add each line's product with ``x`` to its entry of ``out``. The lines may lie anywhere in ``data``."""
    one, two, three, four = np.uintp(1), np.uintp(2), np.uintp(3), np.uintp(4)
    for line in range(start, stop):
        k, end = np.uintp(begins[line]), np.uintp(ends[line])
        # Four scalar sums outrun the vector gather instructions that reordering would bring in.
        a = b = c = d = out.dtype.type(0)
        while k + four <= end:
            prefetch(data, k)
            prefetch(indices, k)
            a += data[k] * x[indices[k]]
            b += data[k + one] * x[indices[k + one]]
            c += data[k + two] * x[indices[k + two]]
            d += data[k + three] * x[indices[k + three]]
            k += four
        while k < end:
            a += data[k] * x[indices[k]]
            k += one
        out[line] += (a + b) + (c + d)


@kernel
def scatter(
    start: int, stop: int, begins: Array, ends: Array, indices: Array, data: Array, x: Array, out: Array
) -> None:
    """Add each line, times its entry of ``x``, to ``out``."""
    one, two, three, four = np.uintp(1), np.uintp(2), np.uintp(3), np.uintp(4)
    for line in range(start, stop):
        value = x[line]
        if value == 0:
            continue
        k, end = np.uintp(begins[line]), np.uintp(ends[line])
        while k + four <= end:
            prefetch(data, k)
            prefetch(indices, k)
            out[indices[k]] += data[k] * value
            out[indices[k + one]] += data[k + one] * value
            out[indices[k + two]] += data[k + two] * value
            out[indices[k + three]] += data[k + three] * value
            k += four
        while k < end:
            out[indices[k]] += data[k] * value
            k += one


@exact_kernel
def gather_and_scatter(
    start: int, stop: int, begins: Array, ends: Array, indices: Array, data: Array, weights: Array, x: Array, out: Array
) -> None:
    """Add Aᵀ W A x to ``out`` for the rows A. Each is read again while it is still in the nearest cache."""
    one, two, three, four = np.uintp(1), np.uintp(2), np.uintp(3), np.uintp(4)
    for line in range(start, stop):
        if weights[line] == 0:
            continue
        k, end = np.uintp(begins[line]), np.uintp(ends[line])
        a = b = c = d = out.dtype.type(0)
        while k + four <= end:
            prefetch(data, k)
            prefetch(indices, k)
            a += data[k] * x[indices[k]]
            b += data[k + one] * x[indices[k + one]]
            c += data[k + two] * x[indices[k + two]]
            d += data[k + three] * x[indices[k + three]]
            k += four
        while k < end:
            a += data[k] * x[indices[k]]
            k += one
        value, k = weights[line] * ((a + b) + (c + d)), np.uintp(begins[line])
        while k + four <= end:
            # The loads come first, so that none waits to learn whether a store overlaps it.
            i, j, m, n = indices[k], indices[k + one], indices[k + two], indices[k + three]
            a, b, c, d = data[k] * value, data[k + one] * value, data[k + two] * value, data[k + three] * value
            out[i] += a
            out[j] += b
            out[m] += c
            out[n] += d
            k += four
        while k < end:
            out[indices[k]] += data[k] * value
            k += one


@kernel
def multiply_block(
    start: int, stop: int, pointers: Array, indices: Array, data: Array, x: Array, out: Array, scattering: bool
) -> None:
    """`gather` or `scatter` for every column of the matrices ``x`` and ``out`` at once."""
    for line in range(np.uintp(start), np.uintp(stop)):
        for k in range(np.uintp(pointers[line]), np.uintp(pointers[line + np.uintp(1)])):
            index, value = np.uintp(indices[k]), data[k]
            source, target = (line, index) if scattering else (index, line)
            for j in range(np.uintp(x.shape[1])):
                out[target, j] += value * x[source, j]


@kernel
def multiply_moduli(
    start: int,
    stop: int,
    pointers: Array,
    indices: Array,
    data: Array,
    x: Array,
    out: Array,
    scattering: bool,
    squared: bool,
) -> None:
    """`gather` or `scatter` with the moduli of the entries, or with their squares."""
    for line in range(start, stop):
        begin, end = np.uintp(pointers[line]), np.uintp(pointers[line + 1])
        if scattering:
            value = x[line]
            for k in range(begin, end):
                prefetch(data, k)
                prefetch(indices, k)
                size = np.float64(abs(data[k]))
                out[indices[k]] += (size * size if squared else size) * value
        else:
            total = 0.0
            for k in range(begin, end):
                prefetch(data, k)
                prefetch(indices, k)
                size = np.float64(abs(data[k]))
                total += (size * size if squared else size) * x[indices[k]]
            out[line] += total


@kernel
def weighted_squares(
    start: int, stop: int, pointers: Array, indices: Array, data: Array, weights: Array, out: Array
) -> bool:
    """Store each line's weighted sum of squares. Returns whether a line repeats an index, which makes its sum wrong."""
    last_seen, repeats = np.zeros(weights.size, np.uint32), False
    for line in range(start, stop):
        total, mark = 0.0, np.uint32(line + 1)
        for k in range(np.uintp(pointers[line]), np.uintp(pointers[line + 1])):
            prefetch(data, k)
            prefetch(indices, k)
            index, value = indices[k], np.float64(data[k])
            total += weights[index] * value * value
            repeats |= last_seen[index] == mark
            last_seen[index] = mark
        out[line] = total
    return repeats


@kernel
def count_parts(start: int, stop: int, pointers: Array, parts: Array, counts: Array) -> None:
    """Count the nonzero real and imaginary parts of each line; ``parts`` is the data viewed as reals."""
    one, two = np.uintp(1), np.uintp(2)
    for line in range(start, stop):
        real = imaginary = 0
        for k in range(np.uintp(pointers[line]), np.uintp(pointers[line + 1])):
            real += parts[two * k] != 0
            imaginary += parts[two * k + one] != 0
        counts[2 * line], counts[2 * line + 1] = real, imaginary


@kernel
def split_parts(
    start: int,
    stop: int,
    pointers: Array,
    indices: Array,
    parts: Array,
    by_rows: bool,
    places: Array,
    new_indices: Array,
    new_data: Array,
) -> None:
    """Write the nonzero parts as a real matrix in which row i becomes the rows 2i and 2i + 1."""
    for line in range(2 * start, 2 * stop):
        part = np.uintp(line & 1)
        at, end, k = np.uintp(places[line]), np.uintp(places[line + 1]), np.uintp(pointers[line >> 1])
        # Zeros are written and then overwritten, since a branch on them would be unpredictable.
        while at < end:
            prefetch(parts, k + k)
            value = parts[k + k + part]
            index = np.uintp(indices[k])
            new_indices[at], new_data[at] = index if by_rows else index + index + part, value
            at += np.uintp(value != 0)
            k += np.uintp(1)
