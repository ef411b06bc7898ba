"""Loops for convolutions, finite differences and wavelet filters, all on flat real arrays."""

import numpy as np

from mmops.arrays import Array
from mmops.kernels.jit import inlined, kernel
from mmops.kernels.taps import sliding_sum, weighted_sum


@kernel
def filter_rows(
    start: int,
    stop: int,
    x: Array,
    out: Array,
    add: bool,
    periodic: bool,
    grid: Array,
    length: int,
    segment: int,
    lead: int,
    halo: int,
    pitch: int,
    spare: int,
    terms: Array,
    shifts: Array,
    row_weights: Array,
    offsets: Array,
    weights: Array,
    scratch: Array,
) -> None:
    """Apply a sum of terms, each a filter across rows followed by one along the row.

    The array is a ``grid`` of rows of ``length`` entries, and each item of work is a ``segment`` of a row.
    Term r combines the rows at ``shifts[terms[r]:terms[r + 1]]`` into a line of ``scratch``, which starts
    ``lead`` entries after the segment and is ``halo`` longer. The increasing ``offsets`` point into these lines.

    With ``spare`` lines, each term copies the row after its predecessor's. The next row of output then
    needs one new line only, until the lines reach the end of ``scratch``.
    """
    rows, used_lines = x.size // length, terms.size - 1
    lines = scratch.size
    axes, taps = grid.size, row_weights.size
    line, address = 64 // x.itemsize, np.intp(x.ctypes.data) // x.itemsize
    integers = np.empty(taps + axes, np.intp)
    for item in range(start, stop):
        row, begin = item % rows, item // rows * segment
        count = segment if begin + segment < length else length - begin
        rest = row
        for axis in range(axes - 1, -1, -1):
            integers[taps + axis] = rest % grid[axis]
            rest //= grid[axis]
        if spare > 0 and integers[taps + axes - 1] > 0 and lines + used_lines * pitch < scratch.size:
            lines, first_new = lines + pitch, used_lines - 1
        else:
            lines, first_new = scratch.size - (used_lines + spare) * pitch, 0
        for term in range(first_new, used_lines):
            found = 0
            for tap in range(terms[term], terms[term + 1]):
                source, inside = 0, True
                for axis in range(axes):
                    index = integers[taps + axis] + shifts[tap * axes + axis]
                    if periodic and index >= grid[axis]:
                        index -= grid[axis]
                    inside &= (index >= 0) & (index < grid[axis])
                    source = source * grid[axis] + index
                if inside:
                    integers[found] = source
                    scratch[found] = row_weights[tap]
                    found += 1
            at, position, left = lines + term * pitch, begin + lead, count + halo
            while left > 0:
                while periodic and not 0 <= position < length:
                    position += length if position < 0 else -length
                run = -position if position < 0 else length - position if position < length else left
                run = run if run < left else left
                used = found if 0 <= position < length else 0
                step = run
                # Loads that straddle cache lines cost double, so one short run aligns the rest.
                misalignment = int(address + position) & (line - 1)
                if used > 2 and misalignment and run > 8 * line:
                    run, step = line, line - misalignment
                weighted_sum(scratch, at, run, x, position, length, integers, scratch, 0, used, False)
                at, position, left = at + step, position + step, left - step
        sliding_sum(out, row * length + begin, count, scratch, lines, 1, offsets, weights, 0, weights.size, add)


@kernel
def combine_windows(
    start: int, stop: int, padded: Array, pieces: Array, offsets: Array, weights: Array, out: Array, add: bool
) -> None:
    """Sum shifted windows of ``padded``. Each piece is (place in ``out``, place in ``padded``, length)."""
    for piece in range(start, stop):
        at, base, count = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        sliding_sum(out, at, count, padded, base, 1, offsets, weights, 0, weights.size, add)


@kernel
def correlate_windows(start: int, stop: int, padded: Array, pieces: Array, offsets: Array, y: Array) -> Array:
    """The adjoint of `combine_windows` in its weights. ``offsets`` come in fours, which share the loads of ``y``."""
    sums = np.empty(offsets.size, np.float64)
    for tap in range(offsets.size):
        sums[tap] = 0
    for piece in range(start, stop):
        at, base = np.uintp(pieces[piece, 0]), pieces[piece, 1]
        for tap in range(0, offsets.size, 4):
            a, b = np.uintp(base + offsets[tap]), np.uintp(base + offsets[tap + 1])
            c, d = np.uintp(base + offsets[tap + 2]), np.uintp(base + offsets[tap + 3])
            sum_a = sum_b = sum_c = sum_d = y.dtype.type(0)
            for i in range(np.uintp(pieces[piece, 2])):
                value = y[at + i]
                sum_a += value * padded[a + i]
                sum_b += value * padded[b + i]
                sum_c += value * padded[c + i]
                sum_d += value * padded[d + i]
            sums[tap] += sum_a
            sums[tap + 1] += sum_b
            sums[tap + 2] += sum_c
            sums[tap + 3] += sum_d
    return sums


@kernel
def apply_bands(
    start: int,
    stop: int,
    x: Array,
    out: Array,
    add: bool,
    stacked_input: bool,
    size: int,
    chunk: int,
    bands: Array,
    ends: Array,
    taps: Array,
    offsets: Array,
    weights: Array,
) -> None:
    """Apply several banded matrices chunk by chunk, stacking their outputs or summing over stacked inputs.

    Band b repeats the runs ``bands[b]:bands[b + 1]``. Run r ends at ``ends[r]`` within the period, and all
    its entries share the stencil ``taps[r]:taps[r + 1]``.
    """
    for item in range(start, stop):
        end = (item + 1) * chunk if (item + 1) * chunk < size else size
        for band in range(bands.size - 1):
            source, target = (band * size, 0) if stacked_input else (0, band * size)
            adding = add or (stacked_input and band > 0)
            at, run, period = item * chunk, bands[band], ends[bands[band + 1] - 1]
            origin = at - at % period
            while at < end:
                count = (origin + ends[run] if origin + ends[run] < end else end) - at
                if count > 0:
                    first, last = taps[run], taps[run + 1]
                    weighted_sum(out, target + at, count, x, source + at, 1, offsets, weights, first, last, adding)
                    at += count
                run += 1
                if run == bands[band + 1]:
                    run, origin = bands[band], origin + period


@inlined
def _interleave(out: Array, at: int, even: int, odd: int, source: Array, count: int, width: int) -> None:
    to, a, b = np.uintp(at), np.uintp(even), np.uintp(odd)
    one, two, three, four = np.uintp(1), np.uintp(2), np.uintp(3), np.uintp(4)
    if width == 1:
        for i in range(np.uintp(count)):
            out[to + two * i], out[to + two * i + one] = source[a + i], source[b + i]
    else:
        for i in range(np.uintp(count)):
            out[to + four * i], out[to + four * i + one] = source[a + two * i], source[a + two * i + one]
            out[to + four * i + two], out[to + four * i + three] = source[b + two * i], source[b + two * i + one]


@inlined
def _deinterleave(out: Array, even: int, odd: int, source: Array, at: int, count: int, width: int) -> None:
    of, a, b = np.uintp(at), np.uintp(even), np.uintp(odd)
    one, two, three, four = np.uintp(1), np.uintp(2), np.uintp(3), np.uintp(4)
    if width == 1:
        for i in range(np.uintp(count)):
            out[a + i], out[b + i] = source[of + two * i], source[of + two * i + one]
    else:
        for i in range(np.uintp(count)):
            out[a + two * i], out[a + two * i + one] = source[of + four * i], source[of + four * i + one]
            out[b + two * i], out[b + two * i + one] = source[of + four * i + two], source[of + four * i + three]


@kernel
def filter_bank(
    start: int,
    stop: int,
    x: Array,
    out: Array,
    synthesis: bool,
    strips: Array,
    half: int,
    stride: int,
    margin: int,
    offsets: Array,
    weights: Array,
    split: int,
    scratch: Array,
) -> None:
    """One level of a periodic two-channel filter bank along one axis; ``out`` may be ``x``.

    A strip (base, width) has 2 × ``half`` rows, ``stride`` apart. Its two phases (even and odd rows, or in
    synthesis its two halves) are copied to ``scratch`` with ``margin`` wrapped rows at each end. Taps
    before ``split`` give the first output phase. Tap 0 is a plain copy and belongs to neither.
    """
    span = half + 2 * margin
    for strip in range(start, stop):
        base, width = strips[strip, 0], strips[strip, 1]
        line = width == stride and width <= 2
        rows, count = (1, half * width) if line else (half, width)
        if line and not synthesis:
            _deinterleave(scratch, margin * width, (span + margin) * width, x, base, half, width)
        else:
            for j in range(rows):
                for phase in range(2):
                    source = base + (phase * half + j if synthesis else 2 * j + phase) * stride
                    at = (phase * span + margin + j) * width
                    weighted_sum(scratch, at, count, x, source, 0, offsets, weights, 0, 1, False)
        for phase in range(2):
            first = (phase * span + margin) * width
            for i in range(margin * width):
                scratch[np.uintp(first + half * width + i)] = scratch[np.uintp(first + i)]
                scratch[np.uintp(first - 1 - i)] = scratch[np.uintp(first + half * width - 1 - i)]
        for j in range(rows):
            for phase in range(2):
                first, last = (split, weights.size) if phase else (1, split)
                if line and synthesis:
                    at = (2 * span + phase * half) * width
                    weighted_sum(scratch, at, count, scratch, 0, width, offsets, weights, first, last, False)
                else:
                    at = base + (2 * j + phase if synthesis else phase * half + j) * stride
                    weighted_sum(out, at, count, scratch, j * width, width, offsets, weights, first, last, False)
        if line and synthesis:
            _interleave(out, base, 2 * span * width, (2 * span + half) * width, scratch, half, width)
