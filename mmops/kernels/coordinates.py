"""Generate the loops that minimise a quadratic plus an entrywise function, one entry at a time.

Each takes the function's ``prox`` and ``value`` as source text in the names ``v``, ``step``, ``z`` and ``j``,
and its coefficients under ``names``.
"""

import contextlib
import functools
import sys
from collections import Counter
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from mmops.arrays import Array
from mmops.kernels.background import is_ready
from mmops.kernels.jit import Kernel, from_source, inlined, interpreted, kernel
from mmops.kernels.nesterov import next_term
from mmops.kernels.threads import spread

# How many small problems go through the vector units side by side.
TILE = 64
# The interpreter takes 15 µs an entry. After this many, waiting a second for the one loop is the cheaper guess.
MOST_INTERPRETED = 10_000
_interpreted: Counter[Kernel] = Counter()
# The generated loops see this module's names.
compiled_next_term = inlined(next_term)


class Scalar(NamedTuple):
    """An entrywise function as source text, its coefficients' names, and the modules whose helpers it calls."""

    prox: str
    value: str
    names: tuple[str, ...]
    helpers: tuple[ModuleType, ...]


_SPARSE = (
    "pointers, indices, data",
    """
            begin, end = np.uintp(pointers[i]), np.uintp(pointers[i + np.uintp(1)])
            product = other = 0.0
            k = begin
            while k + np.uintp(1) < end:
                product += data[k] * image[indices[k]]
                other += data[k + np.uintp(1)] * image[indices[k + np.uintp(1)]]
                k += np.uintp(2)
            product += other + (data[k] * image[indices[k]] if k < end else 0.0)""",
    """
                for k in range(begin, end):
                    image[indices[k]] += change * data[k]""",
)
_DENSE = (
    "lines",
    """
            product = 0.0
            if is_gram:
                product = image[i]
            else:
                for k in range(image.size):
                    product += lines[i, k] * image[k]""",
    """
                for k in range(image.size):
                    image[k] += change * lines[i, k]""",
)

# The same for the interpreter, which needs the loops along a column done by NumPy.
_SPARSE_BY_ARRAYS = (
    _SPARSE[0],
    """
            rows, line = indices[pointers[i] : pointers[i + 1]], data[pointers[i] : pointers[i + 1]]
            product = line @ image[rows]""",
    """
                np.add.at(image, rows, change * line)""",
)
_DENSE_BY_ARRAYS = (
    _DENSE[0],
    """
            product = image[i] if is_gram else lines[i] @ image""",
    """
                image += change * lines[i]""",
)


def run_column_sweeps(scalar: Scalar, sparse: bool, arguments: tuple[Any, ...]) -> tuple[int, int, float]:
    """Call `column_sweeps`. Until it is compiled, the interpreter makes the same sweeps, unless they are many."""
    outcome: tuple[int, int, float]
    loop, entries = column_sweeps(scalar, sparse), arguments[3].shape[1]
    if _interpreted[loop] + entries <= MOST_INTERPRETED and not is_ready(loop, arguments):
        # Python's math raises where machine code gives NaN or infinity. The sweeps then go on compiled.
        with contextlib.suppress(ValueError, ArithmeticError):
            outcome = interpreted(column_sweeps(scalar, sparse, by_arrays=True))(*arguments)
            _interpreted[loop] += outcome[0] * entries
            return outcome
    outcome = loop(*arguments)
    return outcome


@functools.cache
def column_sweeps(scalar: Scalar, sparse: bool, by_arrays: bool = False) -> Kernel:
    """Randomised coordinate descent with Nesterov's momentum and adaptive restarts.

    It minimises ⟨slope, d⟩ + ½ dᵀ(G + ridge) d + R(x), where d = x − start, R is ``scalar``, and G is given either
    itself (``is_gram``) or as AᵀA by the columns of A. The loop is
    ``loop(most, target, state, xs, images, *problem, order, shift, is_gram, *columns, *coefficients)``.

    - ``problem`` is ``start, slope, ridge, diagonal, index``. Entry i takes the step 1/diagonal[i], and R's
      coefficients at index[i].
    - Rows 0 and 1 of ``xs`` are the last two iterates, and those of ``images`` their G d or A d. Row 2 is scratch.
    - ``state`` holds the objective, the term t of Nesterov's sequence (0 at a restart), and a random seed.
    - ``order`` lists the runs of ``2 ** shift`` neighbouring entries, and is shuffled for each sweep.

    A sweep from an extrapolated point is dropped if the objective rises. That restarts the momentum, as does the
    gradient test of O'Donoghue and Candès, "Adaptive Restart for Accelerated Gradient Schemes". The sweeps end after
    ``most``, or once one's progress Σ diagonal × change² is at most ``target``. ``most=0`` only evaluates the
    objective. Returns the sweeps done, those dropped, and the last progress.
    """
    columns, read, write = ((_DENSE, _SPARSE), (_DENSE_BY_ARRAYS, _SPARSE_BY_ARRAYS))[by_arrays][sparse]

    def over(array: str, statement: str) -> str:
        """A statement with the index k, for every entry of the array."""
        return statement.replace("k]", ":]") if by_arrays else f"for k in range({array}.size): {statement}"

    squares = "smooth += image @ image / 2" if by_arrays else over("image", "smooth += image[k] * image[k] / 2")
    parameters = "most, target, state, xs, images, start, slope, ridge, diagonal, index, order, shift, is_gram"
    source = f"""
def loop({", ".join([parameters, columns, *scalar.names])}):
    x, image, seed = xs[2], images[2], np.uint64(state[2])
    done, dropped, progress = 0, 0, np.inf
    while progress > target and done < max(most, 1):
        next_t = compiled_next_term(state[1])
        momentum = max(state[1] - 1, 0.0) / next_t if most else 0.0
        {over("x", "x[k] = xs[0, k] + momentum * (xs[0, k] - xs[1, k])")}
        {over("image", "image[k] = images[0, k] + momentum * (images[0, k] - images[1, k])")}
        progress = alignment = 0.0
        for position in range(order.size if most else 0):
            seed = (seed * np.uint64(1664525) + np.uint64(1013904223)) & np.uint64(0xFFFFFFFF)
            pick = position + np.int64((seed * np.uint64(order.size - position)) >> np.uint64(32))
            order[pick], order[position] = order[position], order[pick]
        for position in range(order.size << shift if most else 0):
            i = np.uintp((order[position >> shift] << shift) + (position & ((1 << shift) - 1)))
            if i >= np.uintp(x.size):
                continue{read}
            j, step = index[i], 1 / diagonal[i]
            v = x[i] - step * (slope[i] + (product + ridge[i] * (x[i] - start[i])))
            z = {scalar.prox}
            change = z - x[i]
            if change != 0:
                x[i] = z
                progress += diagonal[i] * change * change
                alignment += diagonal[i] * change * (z - xs[0, i]){write}
        smooth = penalty = 0.0
        for i in range(x.size):
            j, z, move = index[i], x[i], x[i] - start[i]
            smooth += move * (slope[i] + (ridge[i] * move + (image[i] if is_gram else 0.0)) / 2)
            penalty += {scalar.value}
        if not is_gram:
            {squares}
        done += 1
        if momentum > 0 and not smooth + penalty <= state[0] + 1e-14 * (abs(penalty) + abs(smooth)):
            state[1], dropped, progress = 0.0, dropped + 1, np.inf
            continue
        state[0], state[1] = smooth + penalty, next_t if alignment > 0 else 0.0
        {over("x", "xs[1, k] = xs[0, k]; xs[0, k] = x[k]")}
        {over("image", "images[1, k] = images[0, k]; images[0, k] = image[k]")}
    state[2] = seed
    return done, dropped, progress
"""
    return from_source(source, sys.modules[__name__], *scalar.helpers)


def row_sweeps(scalar: Scalar) -> Kernel:
    """Cyclic coordinate descent on many small problems that share a Gram matrix, one for each row of ``x``.

    The loop is ``loop(start, stop, x, linear, gram, ridge, diagonal, after, most, shrink, *coefficients)``, over
    tiles of rows. A sweep's progress is Σ diagonal × change².

    Row n of ``x`` has the gradient ``linear[n] + gram @ x[n] + ridge[n] * x[n]`` and the metric ``diagonal[n]``.
    The last two may have one row for all, and ``gram`` is padded with zero columns to a multiple of four. A tile
    is swept ``most`` times, or until its progress is ``shrink`` times that of its first sweep. Returns the
    progress of the first sweeps, of the last ones and of all. ``after`` is the stride of a row's entries in the
    variable, by which the coefficients are found.
    """
    source = f"""
def loop(start, stop, {", ".join(["x, linear, gram, ridge, diagonal, after, most, shrink", *scalar.names])}):
    width = x.shape[1]
    tile, base = np.zeros((gram.shape[1], {TILE})), np.empty((width, {TILE}))
    curvature, steps, ridges = np.empty((width, {TILE})), np.empty((width, {TILE})), np.empty((width, {TILE}))
    product, place = np.empty({TILE}), np.empty({TILE}, np.int64)
    first = last = total = 0.0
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
                    ridges[i, n] = ridge[min(top + n, diagonal.shape[0] - 1), i]
        initial = progress = 0.0
        for sweep in range(most):
            progress = 0.0
            for i in range(width):
                for n in range(count):
                    product[n] = base[i, n] + ridges[i, n] * tile[i, n]
                for quarter in range(gram.shape[1] // 4):
                    k = 4 * quarter
                    a, b, c, d = gram[i, k], gram[i, k + 1], gram[i, k + 2], gram[i, k + 3]
                    for n in range(count):
                        product[n] += a * tile[k, n] + b * tile[k + 1, n] + c * tile[k + 2, n] + d * tile[k + 3, n]
                for n in range(count):
                    j, step, old = np.uintp(place[n] + i * after), steps[i, n], tile[i, n]
                    v = old - step * product[n]
                    z = {scalar.prox}
                    tile[i, n] = z
                    progress += curvature[i, n] * (z - old) * (z - old)
            total += progress
            if sweep == 0:
                initial = progress
            if progress <= shrink * initial:
                break
        first += initial
        last += progress
        for n in range(count):
            for i in range(width):
                x[top + n, i] = tile[i, n]
    return first, last, total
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


def dense_energies(matrix: Array, weights: Array, compiled: bool) -> Array:
    """The diagonal of Aᵀ Diag(weights) A for a real array, in double precision."""
    out, transposed = np.zeros(matrix.shape[1]), bool(matrix.flags.f_contiguous)
    if compiled and matrix.flags.forc:
        arguments = (matrix.T if transposed else matrix, np.ascontiguousarray(weights, float), transposed, out)
        if spread(column_energies, out.size, 0.3 * matrix.size, *arguments, wait=False):
            return out
    return np.asarray(np.einsum("ij,ij,i->j", matrix, matrix, weights, dtype=float))


@kernel
def column_energies(start: int, stop: int, matrix: Array, weights: Array, transposed: bool, out: Array) -> None:
    """out[j] += Σᵢ weights[i] A[i, j]² for j in ``start:stop``. A is the C-ordered ``matrix``, or its transpose."""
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
