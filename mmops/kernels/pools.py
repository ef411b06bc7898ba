"""Two thread pools that run the parts of a job: a fast one for POSIX systems, and a portable one.

numba's own pools either abort when two solves run at once or break after a process fork, and they triple the
time to compile. In both of ours the caller runs every part that no worker has begun, so a job ends even if
no thread can be started.
"""

import atexit
import collections
import contextlib
import os
import threading
import time
from concurrent import futures
from typing import Any

import numpy as np

from mmops.kernels import forking, internals
from mmops.kernels.jit import Kernel

# Passes over memory gain nothing from more threads.
MOST_THREADS = 8
# How many times an idle worker polls for a job before it sleeps: about half a millisecond.
IDLE_POLLS = 2000
# A worker that has not answered in this long, even on a busy machine, is taken for dead.
SELF_TEST_SECONDS = 2.0
# Whether the spinning pool is tried first.
SPINS = os.name == "posix"


class Each(tuple[Any, ...]):
    """An argument with one value for each part, all of one type. A job's first argument is one."""


def arguments_by_part(arguments: tuple[Any, ...]) -> list[list[Any]]:
    return [[a[part] if type(a) is Each else a for a in arguments] for part in range(len(arguments[0]))]


class PortablePool:
    """The standard library's threads, which sleep between jobs. They run side by side as kernels release the GIL."""

    sleeps = True

    def __init__(self) -> None:
        self._executor = futures.ThreadPoolExecutor(MOST_THREADS - 1, "mmops")

    def run(self, kernel: Kernel, arguments: tuple[Any, ...]) -> list[Any]:
        parts = arguments_by_part(arguments)
        outcomes = [futures.Future[Any]() for _ in parts]
        waiting = collections.deque(zip(parts, outcomes, strict=True))

        def work() -> None:
            with contextlib.suppress(IndexError):
                while True:
                    own, outcome = waiting.popleft()
                    try:
                        outcome.set_result(kernel(*own))
                    except BaseException as error:
                        outcome.set_exception(error)

        with contextlib.suppress(RuntimeError):  # No thread can be started.
            for _ in parts[1:]:
                self._executor.submit(work)
        work()
        futures.wait(outcomes)
        return [outcome.result() for outcome in outcomes]


class SpinningPool:
    """Workers that poll for jobs in machine code; see `forking`."""

    sleeps = False

    def __init__(self) -> None:
        self._mailbox, self._busy = forking.new_mailbox(MOST_THREADS), threading.Lock()
        # For each worker, a lock that it sleeps on.
        self._wakers: list[threading.Lock] = []
        # For a kernel and its arguments' types: the code that forks it and its address, or None if that failed.
        self.forks: dict[tuple[Any, ...], tuple[Kernel, int] | None] = {}

    def run(self, kernel: Kernel, arguments: tuple[Any, ...]) -> list[Any]:
        varies = tuple([type(argument) is Each for argument in arguments])
        columns = tuple([tuple(a) if own else a for a, own in zip(arguments, varies, strict=True)])
        fork = self._fork(kernel, columns, varies)
        # Another solve may hold the workers; it has the cores too, so nothing is lost.
        if fork is None or not self._busy.acquire(blocking=False):
            return [kernel(*own) for own in arguments_by_part(arguments)]
        try:
            self._wake(len(columns[0]) - 1)
            return list(fork[0](self._mailbox, fork[1], columns))
        finally:
            self._busy.release()

    def passes_self_test(self) -> bool:
        """Whether two parts run at the same time, and their results and errors come back."""

        def run(second: int, polls: int) -> list[Any]:
            return self.run(forking.handshake, (Each([0, second]), np.zeros(1, np.int64), polls))

        results = None
        try:
            results = run(7, IDLE_POLLS)  # This may have to compile.
            deadline = time.monotonic() + SELF_TEST_SECONDS
            while results == [0, -7] and self._wakers and time.monotonic() < deadline:
                results = run(7, IDLE_POLLS)
            run(-1, 0)
        except Exception as error:
            return results == [7, -7] and type(error) is ArithmeticError
        return False

    def _fork(self, kernel: Kernel, columns: tuple[Any, ...], varies: tuple[bool, ...]) -> tuple[Kernel, int] | None:
        """After a failure the kernel is called directly, which raises any error that is the kernel's own."""
        try:
            key = kernel, varies, internals.type_key(columns)
        except Exception:
            return None
        if key not in self.forks:
            try:
                kinds = map(internals.type_of, columns)
                parameters = tuple(kind.dtype if own else kind for kind, own in zip(kinds, varies, strict=True))
                address, result = internals.machine_code(kernel, parameters)
                self.forks[key] = forking.fork_join(parameters, result, varies, len(columns[0])), address
            except Exception:
                self.forks[key] = None
        return self.forks[key]

    def _wake(self, workers: int) -> None:
        while len(self._wakers) < workers:
            forking.serve(self._mailbox, 1, 0)  # Compiles here, not in a thread that could outlive the program.
            self._wakers.append(threading.Lock())
            arguments = len(self._wakers), self._wakers[-1]
            with contextlib.suppress(RuntimeError):  # No thread can be started.
                threading.Thread(target=self._serve, args=arguments, name="mmops", daemon=True).start()
        for waker in self._wakers[:workers]:
            if waker.locked():
                waker.release()

    def _serve(self, part: int, waker: threading.Lock) -> None:
        while waker.acquire():
            forking.serve(self._mailbox, part, IDLE_POLLS)


_chosen: PortablePool | SpinningPool | None = None
_choosing = threading.Lock()


def pool() -> PortablePool | SpinningPool:
    """This process's pool, which is chosen and tested when it is first needed."""
    global _chosen
    if _chosen is None:
        with _choosing:
            _chosen = _chosen or choose()
    return _chosen


def sleeps() -> bool:
    """Whether the pool's workers sleep between jobs, or are expected to. Asking compiles nothing."""
    return not SPINS if _chosen is None else _chosen.sleeps


def choose(system: str = os.name) -> PortablePool | SpinningPool:
    if system == "posix":  # The workers call sched_yield.
        # Idle workers must be out of compiled code before it is unloaded.
        atexit.register(time.sleep, 0.01)
        if (spinning := SpinningPool()).passes_self_test():
            return spinning
    return PortablePool()


def _forget_parents_threads() -> None:
    global _chosen, _choosing
    _chosen, _choosing = None, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parents_threads)
