"""Generate the loops that minimise a quadratic plus an entrywise function, one entry at a time.

Each takes the function's ``prox`` and ``value`` as source text in the names ``v``, ``step``, ``z`` and ``j``,
and its coefficients under ``names``.
"""

from types import ModuleType
from typing import NamedTuple

from mmops.arrays import Array
from mmops.kernels.jit import Kernel, from_source, kernel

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
            begin, end = np.uintp(pointers[i]), np.uintp(pointers[i + np.uintp(1)])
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
    "lines",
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
    """``loop(most, target, state, xs, images, *problem, order, shift, is_gram, *columns, *coefficients)``.

    ``problem`` is ``start, slope, ridge, diagonal, index``, and ``order`` lists the runs of ``2 ** shift`` entries.
    Rows 0 and 1 of ``xs`` are the point and the one before, and row 2 is scratch. Those of ``images`` are the
    columns' (or the Gram matrix's) products with their differences from ``start``, where the gradient is ``slope``.
    ``state`` holds the objective, the sweeps since a restart, and a seed. Each sweep takes a new order and starts
    from an extrapolation; it is dropped if the objective rises. They end after ``most``, or once one's progress
    Σ diagonal × change² is at most ``target``. With ``most=0`` the point is only valued.
    Returns the sweeps done, those dropped, and the last progress.
    """
    columns, read, write = _SPARSE if sparse else _DENSE
    parameters = "most, target, state, xs, images, start, slope, ridge, diagonal, index, order, shift, is_gram"
    source = f"""
def loop({", ".join([parameters, columns, *scalar.names])}):
    x, image, seed = xs[2], images[2], np.uint64(state[2])
    done, dropped, progress = 0, 0, np.inf
    while progress > target and done < max(most, 1):
        inertia = max(state[1] - 1, 0.0) / (state[1] + 2) if most else 0.0
        for i in range(x.size):
            x[i] = xs[0, i] + inertia * (xs[0, i] - xs[1, i])
        for k in range(image.size):
            image[k] = images[0, k] + inertia * (images[0, k] - images[1, k])
        progress = agreement = 0.0
        for turn in range(order.size if most else 0):
            seed = (seed * np.uint64(1664525) + np.uint64(1013904223)) & np.uint64(0xFFFFFFFF)
            pick = turn + np.int64((seed * np.uint64(order.size - turn)) >> np.uint64(32))
            order[pick], order[turn] = order[turn], order[pick]
        for turn in range(order.size << shift if most else 0):
            i = np.uintp((order[turn >> shift] << shift) + (turn & ((1 << shift) - 1)))
            if i >= np.uintp(x.size):
                continue{read}
            j, step = index[i], 1 / diagonal[i]
            v = x[i] - step * (slope[i] + (pull + ridge[i] * (x[i] - start[i])))
            z = {scalar.prox}
            change = z - x[i]
            if change != 0:
                x[i] = z
                progress += diagonal[i] * change * change
                agreement += diagonal[i] * change * (z - xs[0, i]){write}
        smooth = penalty = 0.0
        for i in range(x.size):
            j, z, move = index[i], x[i], x[i] - start[i]
            smooth += move * (slope[i] + (ridge[i] * move + (image[i] if is_gram else 0.0)) / 2)
            penalty += {scalar.value}
        for k in range(0 if is_gram else image.size):
            smooth += image[k] * image[k] / 2
        done += 1
        if inertia > 0 and not smooth + penalty <= state[0] + 1e-14 * (abs(penalty) + abs(smooth)):
            state[1], dropped, progress = 0.0, dropped + 1, np.inf
            continue
        state[0], state[1] = smooth + penalty, state[1] + 1 if agreement > 0 else 0.0
        for i in range(x.size):
            xs[1, i], xs[0, i] = xs[0, i], x[i]
        for k in range(image.size):
            images[1, k], images[0, k] = images[0, k], image[k]
    state[2] = seed
    return done, dropped, progress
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


@kernel
def copy_lines(start: int, stop: int, source: Array, index: Array, out: Array) -> None:
    """``out = source[index]`` on the columns ``start:stop``, in tiles, for a source in Fortran order."""
    for first in range(start, stop, 16):
        for i in range(index.size):
            line, target = source[index[i], first : min(first + 16, stop)], out[i, first:]
            for k in range(line.size):
                target[k] = line[k]


@kernel
def column_energies(start: int, stop: int, matrix: Array, weights: Array, transposed: bool, out: Array) -> None:
    """Add the weighted sums of squares of the columns ``start:stop`` of a C-ordered matrix, or of its transpose."""
    if transposed:
        for j in range(start, stop):
            line, total = matrix[j], 0.0
            for i in range(line.size):
                total += weights[i] * line[i] * line[i]
            out[j] += total
    else:
        sums = out[start:stop]
        for i in range(weights.size):
            line, weight = matrix[i, start:stop], weights[i]
            for j in range(line.size):
                sums[j] += weight * line[j] * line[j]
