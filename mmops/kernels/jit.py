"""Compile loops with numba, once per machine."""

import functools
import importlib
import math
import re
import sys
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from types import CellType, FunctionType, ModuleType
from typing import Any, TypeAlias

import numpy as np

from mmops.arrays import Array
from mmops.kernels import cache, internals
from mmops.kernels.taps import prefetch, weighted_sum

Kernel: TypeAlias = Callable[..., Any]

# Reordering lets sums vectorise. The flags that assume no NaN or infinity stay off.
FAST_MATH = frozenset({"reassoc", "contract", "nsz"})

# How another process can make each kernel: its module and name, or its source and its helper modules.
Recipe: TypeAlias = tuple[str, str | tuple[str, ...]]
recipes: dict[Kernel, Recipe] = {}


def kernel(function: Callable[..., Any], *, exact: bool = False) -> Kernel:
    """Compile ``function`` on first use, without the GIL. ``exact`` forbids reordering its arithmetic."""
    compiled = _compile(function, _module_digest(function.__module__), exact)
    recipes[compiled] = function.__module__, function.__name__
    return compiled


def exact_kernel(function: Callable[..., Any]) -> Kernel:
    """A `kernel` whose arithmetic keeps the order in which it is written."""
    return kernel(function, exact=True)


def inlined(function: Callable[..., Any]) -> Kernel:
    """Mark a scalar helper for use inside kernels. Its own arithmetic is never reordered."""
    _module_digest(function.__module__)  # Now, in case the file changes before a kernel uses this helper.
    compiled: Kernel = internals.njit(function, forceinline=True, fastmath={"contract"})
    return compiled


@functools.cache
def from_source(source: str, *helpers: ModuleType) -> Kernel:
    """Compile generated text that defines ``loop``. It sees ``np``, ``math`` and the helper modules' names.

    The text is executed: it must be built from numbers and fixed names, never from users' strings.
    """
    key = cache.digest(source, [_module_digest(module.__name__) for module in helpers])
    namespace: dict[str, Any] = {name: value for module in helpers for name, value in vars(module).items()}
    namespace.update(np=np, math=math, __name__=__name__)
    exec(source, namespace)
    compiled = _renamed(namespace["loop"], key)
    recipes[compiled] = source, tuple(module.__name__ for module in helpers)
    return compiled


def rebuilt(recipe: Recipe) -> Kernel:
    text, names = recipe
    if isinstance(names, str):
        found: Kernel = getattr(importlib.import_module(text), names)
        return found
    return from_source(text, *map(importlib.import_module, names))


@functools.cache
def interpreted(kernel: Kernel) -> Kernel:
    """A kernel as plain Python, with the helpers that it calls. It raises where `math` does, and not NaN."""

    def plain(value: Any) -> Any:
        return interpreted(value) if hasattr(value, "py_func") else value

    function: Any = getattr(kernel, "py_func", kernel)
    names = {name: plain(value) for name, value in function.__globals__.items() if name in function.__code__.co_names}
    cells = tuple(CellType(plain(cell.cell_contents)) for cell in function.__closure__ or ())
    return FunctionType(function.__code__, names, function.__name__, function.__defaults__, cells)


def specialised(closure: Callable[..., Any], description: str) -> Kernel:
    """Compile one of a family of closures, which ``description`` must tell apart."""
    return _renamed(closure, cache.digest(_module_digest(closure.__module__), description))


def _renamed(loop: Callable[..., Any], key: str) -> Kernel:
    # Machine code is linked by name, so two cached loops must never share one.
    loop.__name__ = loop.__qualname__ = f"loop_{key}"
    return _compile(loop, key, exact=False)


def _compile(function: Callable[..., Any], source_key: str, exact: bool) -> Kernel:
    fastmath = False if exact else set(FAST_MATH)
    identity = source_key, function.__module__, function.__qualname__, exact
    compiled: Kernel = internals.njit(function, identity, nogil=True, fastmath=fastmath)
    return compiled


@functools.cache
def _module_digest(name: str) -> str:
    """Hash a module's text with that of the kernel modules that it imports, whose helpers it may inline."""
    here = Path(__file__).parent
    try:
        text = Path(sys.modules[name].__file__ or "").read_text(encoding="utf-8")
        imported = {"jit", "internals", *re.findall(r"^from mmops\.kernels\.(\w+) import", text, re.MULTILINE)}
        return cache.digest(text, [(here / f"{module}.py").read_text(encoding="utf-8") for module in sorted(imported)])
    except (OSError, KeyError, AttributeError):
        import uuid

        return uuid.uuid4().hex  # With no source to go by, never match a stored entry.


@kernel
def _probe(x: Array, offsets: Array, weights: Array, out: Array) -> None:
    prefetch(x, np.uintp(0))
    weighted_sum(out, 0, out.size, x, 0, 1, offsets, weights, 0, weights.size, False)


_available: bool | None = None
_checking = threading.Lock()


def available() -> bool:
    """Whether kernels can run. If not, the caller must use NumPy, and the first call in a process warns.

    That call compiles or loads a small kernel, so ask only once compiled loops are wanted.
    """
    global _available
    if _available is None:
        failure = internals.failure or _probe_failure()
        with _checking:
            first, _available = _available is None, failure is None
        if first and failure is not None:
            cause = f"{type(failure).__name__}: {failure}".strip().splitlines()[0]
            warnings.warn(
                f"mmops cannot compile its loops with numba ({cause}), so it uses NumPy, which is slower. "
                "Reinstall mmops to get a version of numba that it supports.",
                RuntimeWarning,
                stacklevel=2,
            )
    return _available


def is_tested() -> bool:
    """Whether `available` would answer at once."""
    return _available is not None or internals.failure is not None


def probe() -> tuple[Kernel, tuple[Array, ...]]:
    """The test loop and its arguments."""
    return _probe, (np.arange(46.0), np.arange(2, dtype=np.intp), np.array([2.0, 3.0]), np.zeros(45))


def _probe_failure() -> Exception | None:
    loop, (x, offsets, weights, out) = probe()
    try:
        loop(x, offsets, weights, out)
    except Exception as error:
        return error
    return None if np.array_equal(out, 2 * x[:-1] + 3 * x[1:]) else ArithmeticError("a test loop gave a wrong result")
