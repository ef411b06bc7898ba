"""Machine code that hands the parts of a job to waiting threads, with no Python in between.

Waking a sleeping thread and passing it the GIL takes as long as a pass over an image. So for a moment
after each job the workers watch a *mailbox* instead: one cache line each, holding a state, a function
and its argument. Whoever moves a state from POSTED to CLAIMED runs that part, so the caller never waits
for a worker that has not begun.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mmops.arrays import Array
from mmops.kernels.jit import Kernel, kernel, specialised

# The words of a mailbox line.
LINE = 16
_STATE, _FUNCTION, _JOB = range(3)
_IDLE, _POSTED, _CLAIMED = range(3)

_WORD, _BYTES = ir.IntType(64), ir.IntType(8).as_pointer()
_PART = ir.FunctionType(ir.VoidType(), [_BYTES, _WORD])


def new_mailbox(parts: int) -> Array:
    return np.zeros(parts * LINE, np.int64)


def _run_if_posted(builder: Any, line: Any, part: Any) -> Any:
    state, function, job = (builder.gep(line, [_WORD(word)]) for word in (_STATE, _FUNCTION, _JOB))
    ran = cgutils.alloca_once_value(builder, cgutils.false_bit)
    with builder.if_then(builder.icmp_signed("==", builder.load_atomic(state, "monotonic", 8), _WORD(_POSTED))):
        won = builder.extract_value(builder.cmpxchg(state, _WORD(_POSTED), _WORD(_CLAIMED), "acquire"), 1)
        with builder.if_then(won):
            callee = builder.inttoptr(builder.load(function), _PART.as_pointer())
            builder.call(callee, [builder.inttoptr(builder.load(job), _BYTES), part])
            builder.store_atomic(_WORD(_IDLE), state, "release", 8)
            builder.store(cgutils.true_bit, ran)
    return builder.load(ran)


def _give_way(builder: Any) -> None:
    builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), "sched_yield"), [])


@intrinsic
def _serve_once(typing: Any, mailbox: Any, part: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        ran = _run_if_posted(builder, builder.gep(data, [builder.mul(arguments[1], _WORD(LINE))]), arguments[1])
        _give_way(builder)
        return ran

    return types.boolean(mailbox, types.int64), emit


@kernel
def serve(mailbox: Array, part: int, patience: int) -> None:
    """Run whatever is posted for ``part``, until ``patience`` looks in a row have found nothing."""
    idle = 0
    while idle < patience:
        idle = 0 if _serve_once(mailbox, part) else idle + 1


@functools.cache
def fork_join(parameters: tuple[Any, ...], result: Any, varies: tuple[bool, ...], parts: int) -> Kernel:
    """Compile ``run(mailbox, address, arguments) -> (failed, results)`` for kernels of one signature.

    An argument that ``varies`` is given as a tuple with a value for each part.
    """
    columns = types.Tuple([types.UniTuple(t, parts) if v else t for t, v in zip(parameters, varies, strict=True)])
    results = types.UniTuple(result, parts)
    answer = types.Tuple([types.int64, results])

    def emit_part(context: Any, module: Any, layout: Any) -> Any:
        function = ir.Function(module, _PART, module.get_unique_name("part"))
        function.linkage = "internal"
        builder = ir.IRBuilder(function.append_basic_block())
        job, part = builder.bitcast(function.args[0], layout.as_pointer()), function.args[1]
        values = []
        for k, per_part in enumerate(varies):
            place = cgutils.gep_inbounds(builder, job, 0, 2, k)
            values.append(builder.load(builder.gep(place, [_WORD(0), part]) if per_part else place))
        kind = context.call_conv.get_function_type(result, parameters)
        callee = builder.inttoptr(builder.load(cgutils.gep_inbounds(builder, job, 0, 0)), kind.as_pointer())
        status, value = context.call_conv.call_function(builder, callee, result, parameters, values)
        with builder.if_else(status.is_error) as (failed, returned):
            with failed:
                builder.store(_WORD(1), cgutils.gep_inbounds(builder, job, 0, 1))
            with returned:
                builder.store(value, builder.gep(cgutils.gep_inbounds(builder, job, 0, 3), [_WORD(0), part]))
        builder.ret_void()
        return function

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        layout = ir.LiteralStructType([_WORD, _WORD, context.get_value_type(columns), context.get_value_type(results)])
        function = emit_part(context, builder.module, layout)
        job = cgutils.alloca_once(builder, layout, zfill=True)
        builder.store(arguments[1], cgutils.gep_inbounds(builder, job, 0, 0))
        builder.store(arguments[2], cgutils.gep_inbounds(builder, job, 0, 2))
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        lines = {part: builder.gep(data, [_WORD(part * LINE)]) for part in range(1, parts)}
        for line in lines.values():
            builder.store(builder.ptrtoint(function, _WORD), builder.gep(line, [_WORD(_FUNCTION)]))
            builder.store(builder.ptrtoint(job, _WORD), builder.gep(line, [_WORD(_JOB)]))
            builder.store_atomic(_WORD(_POSTED), line, "release", 8)
        builder.call(function, [builder.bitcast(job, _BYTES), _WORD(0)])
        for part, line in lines.items():
            _run_if_posted(builder, line, _WORD(part))
        for line in lines.values():
            look, wait, done = (builder.append_basic_block() for _ in range(3))
            builder.branch(look)
            builder.position_at_end(look)
            builder.cbranch(
                builder.icmp_signed("==", builder.load_atomic(line, "acquire", 8), _WORD(_IDLE)), done, wait
            )
            builder.position_at_end(wait)
            _give_way(builder)
            builder.branch(look)
            builder.position_at_end(done)
        return context.make_tuple(
            builder, answer, [builder.load(cgutils.gep_inbounds(builder, job, 0, k)) for k in (1, 3)]
        )

    @intrinsic
    def fork(typing: Any, mailbox: Any, address: Any, arguments: Any) -> Any:
        return answer(mailbox, address, arguments), emit

    def run(mailbox: Array, address: int, arguments: Any) -> Any:
        return fork(mailbox, address, arguments)

    compiled = specialised(run, str((parameters, result, varies, parts)))
    entry: Kernel = compiled.compile((types.int64[::1], types.int64, columns))  # type: ignore[attr-defined]
    return entry
