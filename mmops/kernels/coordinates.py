"""Generate the loops that minimise a quadratic plus an entrywise function, one entry at a time.

Each takes the function's ``prox`` and ``value`` as source text in the names ``v``, ``step``, ``z`` and ``j``,
and its coefficients under ``names``.
"""

from types import ModuleType
from typing import NamedTuple

from mmops.kernels.jit import Kernel, from_source

# How many small problems go through the vector units side by side.
TILE = 64


class Scalar(NamedTuple):
    prox: str
    value: str
    names: tuple[str, ...]
    helpers: tuple[ModuleType, ...]


_SPARSE = (
    "pointers, indices, data",
    """
            begin, end = np.uintp(pointers[i]), np.uintp(pointers[i + 1])
            pull = other = 0.0
            k = begin
            while k + np.uintp(1) < end:
                pull += data[k] * image[indices[k]]
                other += data[k + np.uintp(1)] * image[indices[k + np.uintp(1)]]
                k += np.uintp(2)
            pull += other + (data[k] * image[indices[k]] if k < end else 0.0)""",
    """
                for k in range(begin, end):
                    image[indices[k]] += change * data[k]""",
)
_DENSE = (
    "lines, is_gram",
    """
            pull = 0.0
            if is_gram:
                pull = image[i]
            else:
                for k in range(image.size):
                    pull += lines[i, k] * image[k]""",
    """
                for k in range(image.size):
                    image[k] += change * lines[i, k]""",
)


def column_sweeps(scalar: Scalar, sparse: bool) -> Kernel:
    """``loop(trail, target, x, image, start, slope, ridge, diagonal, index, *columns, *coefficients)``.

    Sweeps ``x`` once for each row of ``trail``, where it records the result, or until a sweep's progress
    Σ diagonal × change² is at most ``target``. The gradient is ``slope`` at ``start``, and ``image`` is the
    columns' (or the Gram matrix's) product with ``x - start``. Returns the sweeps done, the last one's
    progress, and the entrywise function's value.
    """
    columns, read, write = _SPARSE if sparse else _DENSE
    source = f"""
def loop(trail, target, x, image, start, slope, ridge, diagonal, index, {", ".join([columns, *scalar.names])}):
    done, progress = 0, np.inf
    while done < trail.shape[0] and progress > target:
        progress = 0.0
        for i in range(x.size):{read}
            j, step = index[i], 1 / diagonal[i]
            v = x[i] - step * (slope[i] + (pull + ridge[i] * (x[i] - start[i])))
            z = {scalar.prox}
            change = z - x[i]
            if change != 0:
                x[i] = z
                progress += diagonal[i] * change * change{write}
            trail[done, i] = z
        done += 1
    total = 0.0
    for i in range(x.size):
        j, z = index[i], x[i]
        total += {scalar.value}
    return done, progress, total
"""
    return from_source(source, *scalar.helpers)


def row_sweeps(scalar: Scalar) -> Kernel:
    """``loop(start, stop, x, linear, gram, ridge, diagonal, after, most, shrink, *coefficients)`` over tiles of rows.

    Row n of ``x`` has the gradient ``linear[n] + gram @ x[n] + ridge[n] * x[n]`` and the metric ``diagonal[n]``.
    The last two may have one row for all, and ``gram`` is padded with zero columns to a multiple of four. A tile
    is swept ``most`` times, or until its progress is ``shrink`` times that of its first sweep. Returns the
    progress of the first sweeps, of the last ones and of all.
    """
    source = f"""
def loop(start, stop, {", ".join(["x, linear, gram, ridge, diagonal, after, most, shrink", *scalar.names])}):
    width = x.shape[1]
    tile, base = np.zeros((gram.shape[1], {TILE})), np.empty((width, {TILE}))
    curvature, steps, own = np.empty((width, {TILE})), np.empty((width, {TILE})), np.empty((width, {TILE}))
    pull, place = np.empty({TILE}), np.empty({TILE}, np.int64)
    first = last = whole = 0.0
    for number in range(start, stop):
        top = number * {TILE}
        count = min({TILE}, x.shape[0] - top)
        for n in range(count):
            place[n] = (top + n) // after * after * width + (top + n) % after
            for i in range(width):
                tile[i, n], base[i, n] = x[top + n, i], linear[top + n, i]
            if number == start or diagonal.shape[0] > 1:
                for i in range(width):
                    curvature[i, n] = diagonal[min(top + n, diagonal.shape[0] - 1), i]
                    steps[i, n] = 1 / curvature[i, n]
                    own[i, n] = ridge[min(top + n, diagonal.shape[0] - 1), i]
        opening = progress = 0.0
        for sweep in range(most):
            progress = 0.0
            for i in range(width):
                for n in range(count):
                    pull[n] = base[i, n] + own[i, n] * tile[i, n]
                for quarter in range(gram.shape[1] // 4):
                    k = 4 * quarter
                    a, b, c, d = gram[i, k], gram[i, k + 1], gram[i, k + 2], gram[i, k + 3]
                    for n in range(count):
                        pull[n] += a * tile[k, n] + b * tile[k + 1, n] + c * tile[k + 2, n] + d * tile[k + 3, n]
                for n in range(count):
                    j, step, old = np.uintp(place[n] + i * after), steps[i, n], tile[i, n]
                    v = old - step * pull[n]
                    z = {scalar.prox}
                    tile[i, n] = z
                    progress += curvature[i, n] * (z - old) * (z - old)
            whole += progress
            if sweep == 0:
                opening = progress
            if progress <= shrink * opening:
                break
        first += opening
        last += progress
        for n in range(count):
            for i in range(width):
                x[top + n, i] = tile[i, n]
    return first, last, whole
"""
    return from_source(source, *scalar.helpers)
