"""Compile loops with numba, once per machine."""

import functools
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numba
from numba.core import compiler, serialize
from numba.core.caching import NullCache

from mmops.kernels import cache

Kernel: TypeAlias = Callable[..., Any]

# Reordering lets sums vectorise. The flags that assume no NaN or infinity stay off.
FAST_MATH = frozenset({"reassoc", "contract", "nsz"})


def kernel(function: Callable[..., Any], *, exact: bool = False) -> Kernel:
    """Compile ``function`` on first use, without the GIL. ``exact`` forbids reordering its arithmetic."""
    return _compile(function, _module_digest(function.__module__), exact)


def exact_kernel(function: Callable[..., Any]) -> Kernel:
    """A `kernel` whose arithmetic keeps the order in which it is written."""
    return kernel(function, exact=True)


def inlined(function: Callable[..., Any]) -> Kernel:
    """Mark a scalar helper for use inside kernels. Its own arithmetic is never reordered."""
    compiled: Kernel = numba.njit(function, error_model="numpy", forceinline=True, fastmath={"contract"})
    return compiled


@functools.cache
def from_source(source: str, *helpers: ModuleType) -> Kernel:
    """Compile generated text that defines ``loop``. It sees ``np``, ``math`` and the helper modules' names.

    The text is executed: it must be built from numbers and fixed names, never from users' strings.
    """
    import math

    import numpy as np

    key = cache.digest(source, [_module_digest(module.__name__) for module in helpers])
    namespace: dict[str, Any] = {name: value for module in helpers for name, value in vars(module).items()}
    namespace.update(np=np, math=math, __name__=__name__)
    exec(source, namespace)
    return _renamed(namespace["loop"], key)


def specialised(closure: Callable[..., Any], description: str) -> Kernel:
    """Compile one of a family of closures, which ``description`` must tell apart."""
    return _renamed(closure, cache.digest(_module_digest(closure.__module__), description))


def _renamed(loop: Callable[..., Any], key: str) -> Kernel:
    # Machine code is linked by name, so two cached loops must never share one.
    loop.__name__ = loop.__qualname__ = f"loop_{key}"
    return _compile(loop, key, exact=False)


def _compile(function: Callable[..., Any], source_key: str, exact: bool) -> Kernel:
    fastmath = False if exact else set(FAST_MATH)
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", fastmath=fastmath)
    if hasattr(dispatcher, "_cache"):
        dispatcher._cache = _MachineCodeCache((source_key, function.__module__, function.__qualname__, exact))
    compiled: Kernel = dispatcher
    return compiled


@functools.cache
def _module_digest(name: str) -> str:
    """Hash a module's text with that of the kernel modules that it imports, whose helpers it may inline."""
    here = Path(__file__).parent
    try:
        text = Path(sys.modules[name].__file__ or "").read_text(encoding="utf-8")
        imported = {"jit", *re.findall(r"^from mmops\.kernels\.(\w+) import", text, re.MULTILINE)}
        return cache.digest(text, [(here / f"{module}.py").read_text(encoding="utf-8") for module in sorted(imported)])
    except (OSError, KeyError, AttributeError):
        import uuid

        return uuid.uuid4().hex  # With no source to go by, never match a stored entry.


class _MachineCodeCache(NullCache):
    """Plugs `cache` into a numba dispatcher. This leans on numba's internals, so any failure is a miss."""

    def __init__(self, identity: tuple[object, ...]) -> None:
        self.identity = identity

    def _key(self, signature: Any, codegen: Any) -> str:
        return cache.digest(self.identity, str(signature), codegen.magic_tuple(), numba.__version__, sys.version)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            payload = cache.read(self._key(sig, target_context.codegen()))
            if payload is None:
                return None
            target_context.refresh()
            return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        except Exception:
            return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        try:
            if not cres.library.has_dynamic_globals:
                cache.write(self._key(sig, cres.codegen), serialize.dumps(cres._reduce()))
        except Exception:
            return
