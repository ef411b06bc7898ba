"""Let a run use NumPy until another process has compiled its loops.

Within `deferred`, a loop that is not in the cache is requested from a `Compiler`, and `is_ready` is false until it
arrives. A thread would not do: numba holds the GIL for most of a compilation, and would end with the program.
"""

import contextlib
import contextvars
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mmops.kernels import cache, compiler, internals, jit
from mmops.kernels.compiler import Fork
from mmops.kernels.jit import Kernel
from mmops.tuning import CPU_SECONDS_BEFORE_WAITING

# The package is entered without its __init__, which would import pylops. The user's program is never imported.
_PROGRAM = """
import os, pickle, sys, types
package = sys.modules["mmops"] = types.ModuleType("mmops")
sys.path[:], package.__path__ = pickle.load(sys.stdin.buffer)
from mmops.kernels.requests import read_ahead
requests = read_ahead(sys.stdin.buffer)
from mmops.kernels.compiler import serve
serve(requests)
os._exit(0)
"""


class Compiler:
    """A process that compiles what is requested, in order. It ends once all is answered, even if this one has ended."""

    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            # An interrupt at the terminal is meant for the solve.
            process_group=0 if os.name == "posix" else None,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0) | getattr(subprocess, "IDLE_PRIORITY_CLASS", 0),
        )
        assert self.process.stdin is not None and self.process.stdout is not None
        self._requests, self._answers, self._lock = self.process.stdin, self.process.stdout, threading.Lock()
        self.requested = self.answered = 0
        try:
            self._write(([os.path.abspath(path) for path in sys.path], [str(Path(__file__).parents[1])]))
            self.listener = threading.Thread(target=self._listen, name="mmops compiler", daemon=True)
            self.listener.start()
        except BaseException:
            self.close_pipes()
            raise

    def request(self, payload: bytes) -> int | None:
        """The number that ``answered`` will reach with this request. None if the process takes no more."""
        with self._lock:
            try:
                self._write(payload)
            except (OSError, ValueError):
                return None
            self.requested += 1
            return self.requested

    @property
    def ended(self) -> bool:
        return self._answers.closed

    def close_pipes(self) -> None:
        self._requests.close()
        self._answers.close()

    def _write(self, message: object) -> None:
        rest = pickle.dumps(message)
        while rest:
            rest = rest[self._requests.write(rest) :]

    def _read(self, size: int) -> bytes:
        found = b""
        while len(found) < size:
            if not (more := self._answers.read(size - len(found))):
                raise EOFError
            found += more
        return found

    def _listen(self) -> None:
        with contextlib.suppress(Exception):
            while True:
                cache.unsaved.update(pickle.loads(self._read(int.from_bytes(self._read(8)))))
                self.answered += 1
                with self._lock:
                    if self.answered == self.requested:
                        self._requests.close()
        with self._lock:
            self.close_pipes()
        self.process.wait()


class _State:
    """What this process has loaded and requested."""

    def __init__(self) -> None:
        self.loaded: set[object] = set()
        self.requests: dict[object, tuple[Compiler, int]] = {}
        self.compiler: Compiler | None = None
        # A frozen program's executable, or that of an application that embeds Python, would run the program again.
        self.can_start = not hasattr(sys, "frozen") and Path(sys.executable or "").name.lower().startswith("python")
        # For loops that no process could be asked for, the run that first wanted each.
        self.wanted: dict[object, object] = {}
        self.lock = threading.RLock()

    def request(self, key: object, payload: bytes) -> bool:
        number = self.compiler and self.compiler.request(payload)
        if self.compiler is not None and self.compiler.ended and self.compiler.answered < self.compiler.requested:
            self.can_start = False
        if not number and self.can_start:
            try:
                self.compiler = Compiler()
                number = self.compiler.request(payload)
            except (OSError, RuntimeError, ValueError):
                self.can_start = False
        if number and self.compiler is not None:
            self.requests[key] = self.compiler, number
        return bool(number)


_state = _State()
_run: contextvars.ContextVar[object] = contextvars.ContextVar("run", default=None)


@contextlib.contextmanager
def deferred(allowed: bool) -> Iterator[None]:
    """One run, which need not wait for its loops if that is ``allowed``. Outside of one, loops compile on first use."""
    token = _run.set(object() if allowed and os.environ.get("MMOPS_BACKGROUND_COMPILE") != "0" else None)
    try:
        yield
    finally:
        _run.reset(token)


def is_deferred() -> bool:
    return _run.get() is not None


def wait() -> None:
    """Until all that has been requested is compiled, and the process that did it has ended."""
    if _state.compiler is not None:
        _state.compiler.listener.join()


def available() -> bool:
    """`jit.available`, but a deferred run does not wait for the test loop: until that is ready, no loop is."""
    return (is_deferred() and not jit.is_tested() and not _is_ready(*jit.probe(), None)) or jit.available()


def is_ready(kernel: Kernel, arguments: tuple[Any, ...], fork: Fork | None = None) -> bool:
    """Whether to call the kernel now, with these arguments. If not, it has been requested: use NumPy meanwhile."""
    if not is_deferred():
        return True
    if jit.is_tested():
        return jit.available() and _is_ready(kernel, arguments, fork)
    tested = _is_ready(*jit.probe(), None) and jit.available()
    return _is_ready(kernel, arguments, fork) and tested


def _is_ready(kernel: Kernel, arguments: tuple[Any, ...], fork: Fork | None) -> bool:
    try:
        key = kernel, fork, internals.type_key(arguments)
    except Exception:
        return True  # The call itself will say what is wrong.
    state = _state
    if key in state.loaded:
        return True
    if (request := state.requests.get(key)) and request[0].answered < request[1] and not request[0].ended:
        return False
    with state.lock:
        if key not in state.wanted and not _load(kernel, arguments, fork):
            if request and request[0].answered >= request[1]:
                state.wanted[key] = None  # That process could not compile it, so this one must, or say why not.
            elif not _may_wait() and state.request(key, compiler.request_for(kernel, arguments, fork)):
                return False
            else:
                state.wanted[key] = _run.get()
        if state.wanted.get(key) is _run.get() and not _may_wait():
            return False
        state.loaded.add(key)
        return True


def _may_wait() -> bool:
    """Whether the program has computed for so long that compiling in place adds little to it."""
    return time.process_time() > CPU_SECONDS_BEFORE_WAITING


def _load(kernel: Kernel, arguments: tuple[Any, ...], fork: Fork | None) -> bool:
    """False if something would have to be compiled. Any other failure is left to the call."""
    try:
        with internals.without_compiling():
            compiler.prepare(kernel, tuple(map(internals.type_of, arguments)), fork)
    except Exception as error:
        return not isinstance(error, internals.NotCached)
    return True


def _forget_parents_requests() -> None:
    global _state
    if _state.compiler is not None:
        _state.compiler.close_pipes()  # Or it would wait for this process too.
    _state = _State()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parents_requests)
