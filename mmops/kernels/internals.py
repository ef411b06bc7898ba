"""The only module that imports numba or llvmlite, and so the only one to check against a new release of them.

If anything here cannot be imported, `failure` says why, the decorators return plain Python functions, and
`jit.available` is false. The functions that take a ``context`` or a ``builder`` serve the bodies of intrinsics.
"""

import contextlib
import contextvars
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mmops.kernels import cache

failure: Exception | None = None
ir: Any = None
types: Any = None
try:
    import llvmlite
    import llvmlite.ir
    import numba
    import numba.extending
    from numba._dispatcher import compute_fingerprint
    from numba.core.callconv import excinfo_ptr_t
    from numba.core.cgutils import alloca_once, for_range, get_or_insert_function
    from numba.core.compiler import CompileResult
    from numba.core.serialize import dumps

    ir, types = llvmlite.ir, numba.types
except Exception as error:
    failure = error


def _decorated(function: Callable[..., Any], decorate: Callable[[], Any]) -> Any:
    global failure
    if failure is None:
        try:
            return decorate()
        except Exception as error:
            failure = error
    return function


def njit(function: Callable[..., Any], identity: tuple[object, ...] | None = None, **options: Any) -> Any:
    """``numba.njit``. With an ``identity``, which must determine the code, the machine code is kept in `cache`."""

    def decorate() -> Any:
        dispatcher = numba.njit(function, error_model="numpy", **options)
        if identity is not None and hasattr(dispatcher, "_cache"):
            dispatcher._cache = _MachineCodeCache(identity)
        return dispatcher

    return _decorated(function, decorate)


def intrinsic(declaration: Callable[..., Any]) -> Any:
    """``numba.extending.intrinsic``."""
    return _decorated(declaration, lambda: numba.extending.intrinsic(declaration))


@contextlib.contextmanager
def one_numba_thread() -> Iterator[None]:
    """Run other libraries' ``prange`` loops on one thread. numba keeps this setting for each calling thread."""
    # Their loops may work even if ours do not.
    if not hasattr(loaded := sys.modules.get("numba"), "set_num_threads") or loaded is None:
        yield
        return
    threads = loaded.get_num_threads()
    loaded.set_num_threads(1)
    try:
        yield
    finally:
        loaded.set_num_threads(threads)


class NotCached(Exception):
    """A loop would have to be compiled."""


_may_compile = contextvars.ContextVar("may_compile", default=True)


@contextlib.contextmanager
def without_compiling() -> Iterator[None]:
    """Loops are only loaded. One that is not in the cache raises `NotCached`."""
    token = _may_compile.set(False)
    try:
        yield
    finally:
        _may_compile.reset(token)


class _MachineCodeCache:
    """Plugs `cache` into a numba dispatcher. Any failure is a miss."""

    cache_path = None

    def __init__(self, identity: tuple[object, ...]) -> None:
        self.identity = identity

    def _key(self, signature: Any, codegen: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, sys.version
        return cache.digest(self.identity, str(signature), codegen.magic_tuple(), versions)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):
            if (payload := cache.read(self._key(sig, target_context.codegen()))) is not None:
                target_context.refresh()
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        if not _may_compile.get():
            raise NotCached
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with contextlib.suppress(Exception):
            if not cres.library.has_dynamic_globals:
                cache.write(self._key(sig, cres.codegen), dumps(cres._reduce()))


def type_key(values: tuple[Any, ...]) -> object:
    """A hashable key that determines the values' numba types, and is far cheaper to find than they are."""
    return compute_fingerprint(values)


def type_of(value: Any) -> Any:
    return numba.typeof(value)


def machine_code(kernel: Any, parameters: tuple[Any, ...]) -> tuple[int, Any]:
    """Compile a kernel for these types. Returns its address, for `call_address`, and its return type."""
    kernel.compile(parameters)
    compiled = kernel.overloads[parameters]
    if not (address := compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)):
        raise LookupError("The compiled kernel has no address.")
    return address, compiled.signature.return_type


def array_data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """The pointer to an array's first entry."""
    return context.make_array(kind)(context, builder, array).data


def value_type(context: Any, kind: Any) -> Any:
    """The LLVM type of a numba type."""
    return context.get_value_type(kind)


def no_value(context: Any) -> Any:
    """What an intrinsic returns for None."""
    return context.get_dummy_value()


def has_cpu_feature(context: Any, name: str) -> bool:
    return f"+{name}" in context.codegen().magic_tuple()[2]


def local_variable(builder: Any, kind: Any) -> Any:
    """A pointer to a zeroed value of an LLVM type, on the stack."""
    return alloca_once(builder, kind, zfill=True)


@contextlib.contextmanager
def counted_loop(builder: Any, count: Any) -> Iterator[Any]:
    """Emit ``for index in range(count)``, and yield the index."""
    with for_range(builder, count) as loop:
        yield loop.index


def call_external(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call a function of the C library or of LLVM."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(get_or_insert_function(builder.module, kind, name), arguments)


def status_type() -> Any:
    """The LLVM type of how a call ended: a code, and a pointer to its exception."""
    return ir.LiteralStructType([ir.IntType(32), excinfo_ptr_t])


def call_address(
    context: Any, builder: Any, address: Any, result: Any, parameters: tuple[Any, ...], arguments: Sequence[Any]
) -> tuple[Any, Any]:
    """Call the `machine_code` of a kernel. Returns a `status_type` and the result, which is void after an error."""
    callee = builder.inttoptr(address, context.call_conv.get_function_type(result, parameters).as_pointer())
    status, value = context.call_conv.call_function(builder, callee, result, parameters, arguments)
    packed = builder.insert_value(status_type()(None), status.code, 0)
    return builder.insert_value(packed, status.excinfoptr, 1), value


def raise_if_failed(context: Any, builder: Any, packed: Any) -> None:
    """Raise the exception, if any, with which a `call_address` on any thread ended."""
    status = context.call_conv._get_return_status(builder, *(builder.extract_value(packed, k) for k in (0, 1)))
    with builder.if_then(status.is_error, likely=False):
        context.call_conv.return_status_propagate(builder, status)
