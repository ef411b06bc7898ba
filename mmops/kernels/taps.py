"""The inner loop of every filter: a weighted sum of shifted runs of one array.

LLVM only vectorises an innermost loop, which would be the short one over the taps. Writing the loop
with vector types keeps a block of sums in registers across all taps, for any number of taps, and
leaves the optimiser little to do, so the kernels that use it compile quickly.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# Wide blocks hide the latency of a multiply-add; the narrower ones finish a run.
_BLOCK_BYTES = (256, 64)


@intrinsic
def weighted_sum(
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
    """Set or add to ``out[at + i]``, for i < count, Σₜ ``weights[t] * source[base + stride * offsets[t] + i]``.

    The sum runs over first ≤ t < last. The arrays are flat and contiguous, and ``out``, ``source`` and
    ``weights`` share one real dtype. For use inside kernels only.
    """
    if not (out.dtype == source.dtype == weights.dtype and isinstance(out.dtype, types.Float)):
        return None
    if offsets.dtype != types.intp or any(array.layout != "C" for array in (out, source, offsets, weights)):
        return None
    whole = types.intp
    return types.void(out, whole, whole, source, whole, whole, offsets, weights, whole, whole, types.boolean), _emit


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    out, at, count, source, base, stride, offsets, weights, first, last, add = (
        context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    )
    dtype = signature.args[0].dtype
    itemsize, whole, lane = dtype.bitwidth // 8, count.type, ir.IntType(32)
    done = whole(0)
    for lanes in (*(size // itemsize for size in _BLOCK_BYTES), 1):
        vector = ir.VectorType(context.get_value_type(dtype), lanes)
        total = cgutils.alloca_once(builder, vector)
        blocks = builder.sdiv(builder.sub(count, done), whole(lanes))
        with cgutils.for_range(builder, blocks) as block:
            i = builder.add(done, builder.mul(block.index, whole(lanes)))
            target = builder.bitcast(builder.gep(out, [builder.add(at, i)]), vector.as_pointer())
            builder.store(vector(None), total)
            with builder.if_then(add):
                builder.store(builder.load(target, align=itemsize), total)
            with cgutils.for_range(builder, last, start=first) as tap:
                shift = builder.mul(stride, builder.load(builder.gep(offsets, [tap.index])))
                run = builder.gep(source, [builder.add(builder.add(base, i), shift)])
                values = builder.load(builder.bitcast(run, vector.as_pointer()), align=itemsize)
                weight = builder.insert_element(vector(None), builder.load(builder.gep(weights, [tap.index])), lane(0))
                weight = builder.shuffle_vector(weight, weight, ir.VectorType(lane, lanes)(None))
                product = builder.fmul(weight, values, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
            builder.store(builder.load(total), target, align=itemsize)
        done = builder.add(done, builder.mul(blocks, whole(lanes)))
    return context.get_dummy_value()
