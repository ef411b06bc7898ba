"""Fork and join in machine code: hand the parts of a job to spinning threads, with no Python in between.

Waking a sleeping thread and passing it the GIL takes as long as a pass over an image. So for a moment
after each job the workers poll a *mailbox* instead: one cache line each, holding a state, a function
and its argument. Whoever moves a state from POSTED to CLAIMED runs that part, so the caller never waits
for a worker that has not begun.
"""

import functools
from typing import Any

import numpy as np

from mmops.arrays import Array
from mmops.kernels import internals
from mmops.kernels.internals import intrinsic, ir, types
from mmops.kernels.jit import Kernel, kernel, specialised

# The words of a mailbox line.
LINE = 16
_STATE, _FUNCTION, _JOB = range(3)
_IDLE, _POSTED, _CLAIMED = range(3)
# The fields of a job.
_ADDRESS, _ARGUMENTS, _STATUSES, _RESULTS = range(4)


def new_mailbox(parts: int) -> Array:
    return np.zeros(parts * LINE, np.int64)


def _word(value: int) -> Any:
    return ir.IntType(64)(value)


def _part_type() -> Any:
    """``void part(job, number)``."""
    return ir.FunctionType(ir.VoidType(), [ir.IntType(8).as_pointer(), ir.IntType(64)])


def _field(builder: Any, job: Any, *path: Any) -> Any:
    return builder.gep(job, [ir.IntType(32)(k) if isinstance(k, int) else k for k in (0, *path)], inbounds=True)


def _run_if_posted(builder: Any, line: Any, part: Any) -> Any:
    state, function, job = (builder.gep(line, [_word(word)]) for word in (_STATE, _FUNCTION, _JOB))
    ran = internals.local_variable(builder, ir.IntType(1))
    with builder.if_then(builder.icmp_signed("==", builder.load_atomic(state, "monotonic", 8), _word(_POSTED))):
        won = builder.extract_value(builder.cmpxchg(state, _word(_POSTED), _word(_CLAIMED), "acquire"), 1)
        with builder.if_then(won):
            callee = builder.inttoptr(builder.load(function), _part_type().as_pointer())
            builder.call(callee, [builder.inttoptr(builder.load(job), _part_type().args[0]), part])
            builder.store_atomic(_word(_IDLE), state, "release", 8)
            builder.store(ir.IntType(1)(1), ran)
    return builder.load(ran)


def _yield_cpu(builder: Any) -> None:
    internals.call_external(builder, "sched_yield", ir.IntType(32))


def _wait_until_idle(builder: Any, line: Any) -> None:
    poll, wait, done = (builder.append_basic_block() for _ in range(3))
    builder.branch(poll)
    builder.position_at_end(poll)
    builder.cbranch(builder.icmp_signed("==", builder.load_atomic(line, "acquire", 8), _word(_IDLE)), done, wait)
    builder.position_at_end(wait)
    _yield_cpu(builder)
    builder.branch(poll)
    builder.position_at_end(done)


@intrinsic
def _serve_once(typing: Any, mailbox: Any, part: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = internals.array_data(context, builder, signature.args[0], arguments[0])
        ran = _run_if_posted(builder, builder.gep(data, [builder.mul(arguments[1], _word(LINE))]), arguments[1])
        _yield_cpu(builder)
        return ran

    return types.boolean(mailbox, types.int64), emit


@kernel
def serve(mailbox: Array, part: int, polls: int) -> None:
    """Run whatever is posted for ``part``, until ``polls`` in a row have found nothing."""
    idle = 0
    while idle < polls:
        idle = 0 if _serve_once(mailbox, part) else idle + 1


@intrinsic
def _poll(typing: Any, flag: Any) -> Any:
    """Yield the CPU, and then read ``flag[0]``, which another thread may write."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _yield_cpu(builder)
        return builder.load_atomic(internals.array_data(context, builder, flag, arguments[0]), "acquire", 8)

    return types.int64(flag), emit


@kernel
def handshake(value: int, flag: Array, polls: int) -> int:
    """The pool's self-test. A part with a positive value puts it in ``flag``, and one with 0 waits to return it."""
    if value < 0:
        raise ArithmeticError
    if value > 0:
        flag[0] = value
        return -value
    for _ in range(polls):
        seen: int = _poll(flag)
        if seen != 0:
            return seen
    return 0


@functools.cache
def fork_join(parameters: tuple[Any, ...], result: Any, varies: tuple[bool, ...], parts: int) -> Kernel:
    """Compile ``run(mailbox, address, arguments) -> results`` for kernels of one signature.

    An argument that ``varies`` is given as a tuple with a value for each part. Once all parts have ended, the
    exception of the first that failed is raised.
    """
    columns = types.Tuple([types.UniTuple(t, parts) if v else t for t, v in zip(parameters, varies, strict=True)])
    results = types.UniTuple(result, parts)

    def emit_part(context: Any, module: Any, layout: Any) -> Any:
        function = ir.Function(module, _part_type(), module.get_unique_name("part"))
        function.linkage = "internal"
        builder = ir.IRBuilder(function.append_basic_block())
        job, part = builder.bitcast(function.args[0], layout.as_pointer()), function.args[1]
        values = [builder.load(_field(builder, job, _ARGUMENTS, k, *[part] * own)) for k, own in enumerate(varies)]
        address = builder.load(_field(builder, job, _ADDRESS))
        status, value = internals.call_address(context, builder, address, result, parameters, values)
        builder.store(status, _field(builder, job, _STATUSES, part))
        builder.store(value, _field(builder, job, _RESULTS, part))
        builder.ret_void()
        return function

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mailbox, address, values = arguments
        word, statuses = address.type, ir.ArrayType(internals.status_type(), parts)
        layout = ir.LiteralStructType([word, values.type, statuses, internals.value_type(context, results)])
        function = emit_part(context, builder.module, layout)
        job = internals.local_variable(builder, layout)
        builder.store(address, _field(builder, job, _ADDRESS))
        builder.store(values, _field(builder, job, _ARGUMENTS))
        data = internals.array_data(context, builder, signature.args[0], mailbox)
        lines = {part: builder.gep(data, [_word(part * LINE)]) for part in range(1, parts)}
        for line in lines.values():
            builder.store(builder.ptrtoint(function, word), builder.gep(line, [_word(_FUNCTION)]))
            builder.store(builder.ptrtoint(job, word), builder.gep(line, [_word(_JOB)]))
            builder.store_atomic(_word(_POSTED), line, "release", 8)
        builder.call(function, [builder.bitcast(job, _part_type().args[0]), _word(0)])
        for part, line in lines.items():
            _run_if_posted(builder, line, _word(part))
        for line in lines.values():
            _wait_until_idle(builder, line)
        for part in range(parts):
            internals.raise_if_failed(context, builder, builder.load(_field(builder, job, _STATUSES, part)))
        return builder.load(_field(builder, job, _RESULTS))

    @intrinsic
    def fork(typing: Any, mailbox: Any, address: Any, arguments: Any) -> Any:
        return results(mailbox, address, arguments), emit

    def run(mailbox: Array, address: int, arguments: Any) -> Any:
        return fork(mailbox, address, arguments)

    compiled = specialised(run, str((parameters, result, varies, parts)))
    entry: Kernel = compiled.compile((types.int64[::1], types.int64, columns))  # type: ignore[attr-defined]
    return entry


@functools.cache
def prepare_workers() -> None:
    """Load or compile the loops with which the pool starts and tests itself."""
    word, words = types.int64, types.int64[::1]
    internals.machine_code(serve, (words, word, word))
    fork_join((word, words, word), internals.machine_code(handshake, (word, words, word))[1], (True, False, False), 2)
