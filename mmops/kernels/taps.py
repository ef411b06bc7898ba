"""The inner loop of every filter, a weighted sum of shifted runs of one array, and a prefetch for sparse products.

LLVM only vectorises an innermost loop, which would be the short one over the taps. Writing the loop
with vector types keeps a block of sums in registers across all taps, for any number of taps, and
leaves the optimiser little to do, so the kernels that use it compile quickly.
"""

import functools
from typing import Any

from mmops.kernels import internals
from mmops.kernels.internals import intrinsic, ir, types

_NARROW_BYTES = 64
# How many entries ahead to prefetch. A loop of indexed loads keeps too few cache lines in flight by itself.
_AHEAD = 384


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Hint that ``array[index + _AHEAD]`` will be read. An address past the end is harmless."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = internals.array_data(context, builder, signature.args[0], arguments[0])
        address = builder.gep(data, [builder.add(arguments[1], arguments[1].type(_AHEAD))])
        address, word = builder.bitcast(address, ir.IntType(8).as_pointer()), ir.IntType(32)
        internals.call_external(builder, "llvm.prefetch.p0", ir.VoidType(), address, word(0), word(3), word(1))
        return internals.no_value(context)

    return types.void(array, types.uintp), emit


def _declare(groups: tuple[int, ...]) -> Any:
    def taps(
        typing: Any,
        out: Any,
        at: Any,
        count: Any,
        source: Any,
        base: Any,
        stride: Any,
        offsets: Any,
        weights: Any,
        first: Any,
        last: Any,
        add: Any,
    ) -> Any:
        if not (out.dtype == source.dtype == weights.dtype and isinstance(out.dtype, types.Float)):
            return None
        if offsets.dtype != types.intp or any(array.layout != "C" for array in (out, source, offsets, weights)):
            return None
        intp = types.intp
        signature = types.void(out, intp, intp, source, intp, intp, offsets, weights, intp, intp, types.boolean)
        return signature, functools.partial(_emit, groups)

    return intrinsic(taps)


def _emit(groups: tuple[int, ...], context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    out, at, count, source, base, stride, offsets, weights, first, last, add = (
        internals.array_data(context, builder, kind, value) if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    )
    dtype = signature.args[0].dtype
    scalar, itemsize, intp = internals.value_type(context, dtype), dtype.bitwidth // 8, count.type
    int32 = ir.IntType(32)

    def entry(array: Any, index: Any) -> Any:
        return builder.load(builder.gep(array, [index]))

    def vector_at(array: Any, index: Any, lanes: int) -> Any:
        return builder.bitcast(builder.gep(array, [index]), ir.VectorType(scalar, lanes).as_pointer())

    def pick(left: Any, right: Any, lanes: Any) -> Any:
        return builder.shuffle_vector(left, right, ir.VectorType(int32, len(lanes))([int32(lane) for lane in lanes]))

    def accumulate(total: Any, i: Any, lanes: int, tap: Any, group: int) -> None:
        """Add ``group`` taps at consecutive offsets, shifting one load in registers."""
        start = builder.add(builder.add(base, i), builder.mul(stride, entry(offsets, tap)))
        head = tail = builder.load(vector_at(source, start, lanes), align=itemsize)
        if group > 1:
            tail = builder.load(vector_at(source, builder.add(start, intp(group - 1)), lanes), align=itemsize)
        for shift in range(group):
            values = pick(head, tail, [j if j < lanes else j + lanes - group + 1 for j in range(shift, shift + lanes)])
            weight = builder.insert_element(head.type(None), entry(weights, builder.add(tap, intp(shift))), int32(0))
            product = builder.fmul(pick(weight, weight, [0] * lanes), values, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)

    def block(i: Any, lanes: int, sizes: tuple[int, ...]) -> None:
        target = vector_at(out, builder.add(at, i), lanes)
        total = internals.local_variable(builder, ir.VectorType(scalar, lanes))
        cursor = internals.local_variable(builder, intp)
        builder.store(first, cursor)
        with builder.if_then(add):
            builder.store(builder.load(target, align=itemsize), total)
        head, done = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(head)
        builder.position_at_end(head)
        tap = builder.load(cursor)
        for group in (*sizes, 1):
            fits, body, smaller = (builder.append_basic_block() for _ in range(3))
            end = builder.add(tap, intp(group - 1))
            builder.cbranch(builder.icmp_signed("<", end, last), fits, smaller)
            builder.position_at_end(fits)
            reach = builder.sub(entry(offsets, end), entry(offsets, tap))
            builder.cbranch(builder.icmp_signed("==", reach, intp(group - 1)), body, smaller)
            builder.position_at_end(body)
            accumulate(total, i, lanes, tap, group)
            builder.store(builder.add(end, intp(1)), cursor)
            builder.branch(head)
            builder.position_at_end(smaller)
        builder.branch(done)
        builder.position_at_end(done)
        builder.store(builder.load(total), target, align=itemsize)

    def blocks(begin: Any, end: Any, lanes: int, sizes: tuple[int, ...] = ()) -> Any:
        """Emit as many whole blocks as fit, and return where they stop."""
        number = builder.sdiv(builder.sub(end, begin), intp(lanes))
        with internals.counted_loop(builder, number) as index:
            block(builder.add(begin, builder.mul(index, intp(lanes))), lanes, sizes)
        return builder.add(begin, builder.mul(number, intp(lanes)))

    narrow = _NARROW_BYTES // itemsize
    # Several registers of sums hide the latency of a multiply-add. Sharing loads takes twice as many again.
    if groups and internals.has_cpu_feature(context, "avx512f"):
        done = blocks(blocks(intp(0), count, 8 * narrow, groups), count, 3 * narrow)
    else:
        done = blocks(intp(0), count, 4 * narrow)
    # Unless it adds, the last narrow block may overlap the one before, which leaves no scalar tail.
    overlap = builder.and_(builder.not_(add), builder.icmp_signed(">=", count, intp(narrow)))
    rest = builder.add(builder.sub(count, done), builder.select(overlap, intp(narrow - 1), intp(0)))
    number, latest = builder.sdiv(rest, intp(narrow)), builder.sub(count, intp(narrow))
    with internals.counted_loop(builder, number) as index:
        i = builder.add(done, builder.mul(index, intp(narrow)))
        block(builder.select(builder.icmp_signed("<", i, latest), i, latest), narrow, ())
    blocks(builder.add(done, builder.mul(number, intp(narrow))), count, 1)
    return internals.no_value(context)


# weighted_sum(out, at, count, source, base, stride, offsets, weights, first, last, add) sets or adds to
# out[at + i], for i < count, the sum over first ≤ t < last of weights[t] * source[base + stride * offsets[t] + i].
# The arrays are flat and contiguous, the values share one real dtype, and no entry is both read and
# written. For use inside kernels only.
weighted_sum = _declare(())
# The same for a stride of 1 and strictly increasing offsets, where neighbouring taps can share their loads.
sliding_sum = _declare((8, 5, 3))
