"""Run a kernel over a range on several threads.

numba's own thread pools either abort when two solves run at once or break after a fork, and they
triple the time to compile. `forking` does the job instead, for any kernel.
"""

import atexit
import os
import threading
import time
from typing import Any

import numba

from mmops.kernels import forking
from mmops.kernels.jit import Kernel

# Handing over a part takes a few microseconds, so a share of the work must take longer than this.
SMALLEST_SHARE_NS = 12_000
# SciPy's own threads sleep between jobs, and take this long to repay waking.
SMALLEST_SCIPY_SHARE_NS = 100_000
# Passes over memory gain nothing from more threads.
MOST_THREADS = 8
# How many times an idle worker looks for a job before it sleeps: about half a millisecond.
PATIENCE = 2000


def _count_threads() -> int:
    for name in ("MMOPS_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            return max(int(os.environ[name]), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


THREADS = min(_count_threads(), MOST_THREADS)


class Each(tuple[Any, ...]):
    """An argument with one value for each part, all of one type."""


class _Pool:
    def __init__(self) -> None:
        self.mailbox, self.busy = forking.new_mailbox(MOST_THREADS), threading.Lock()
        # For each worker, a lock that it sleeps on.
        self.alarms: list[threading.Lock] = []

    def wake(self, workers: int) -> None:
        while len(self.alarms) < workers:
            forking.serve(self.mailbox, 1, 0)  # Compiles here, not in a thread that could outlive the program.
            self.alarms.append(threading.Lock())
            arguments = len(self.alarms), self.alarms[-1]
            threading.Thread(target=self._serve, args=arguments, name="mmops", daemon=True).start()
        for alarm in self.alarms[:workers]:
            if alarm.locked():
                alarm.release()

    def _serve(self, part: int, alarm: threading.Lock) -> None:
        while alarm.acquire():
            forking.serve(self.mailbox, part, PATIENCE)


_pool = _Pool()
# For a kernel and its arguments' types: the code that forks it and its address, or None if it cannot be forked.
_forks: dict[tuple[Any, ...], tuple[Kernel, int] | None] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Pool.__init__(_pool))


@atexit.register
def _let_workers_rest() -> None:
    if _pool.alarms:
        time.sleep(0.01)  # They must be out of compiled code before it is unloaded.


def share_count(nanoseconds: float) -> int:
    """Into how many parts to cut a job of about this single-threaded duration. Few counts, so few forks to compile."""
    parts = int(nanoseconds // SMALLEST_SHARE_NS)
    return THREADS if parts >= THREADS else min(max(parts, 1), 2)


def scipy_workers(nanoseconds: float) -> int:
    return max(1, min(THREADS, int(nanoseconds // SMALLEST_SCIPY_SHARE_NS)))


def ranges(count: int, nanoseconds: float) -> tuple[Each, Each]:
    """The starts and stops of the parts of ``range(count)``. They depend only on the sizes, so sums are repeatable."""
    parts = max(min(share_count(nanoseconds), count), 1)
    ends = [int(count) * part // parts for part in range(parts + 1)]
    return Each(ends[:-1]), Each(ends[1:])


def spread(kernel: Kernel, count: int, nanoseconds: float, *arguments: Any) -> list[Any]:
    """Call ``kernel(start, stop, *arguments)`` over ``range(count)`` in parts; return the results in order."""
    if count < 2 or share_count(nanoseconds) == 1:
        return [kernel(0, count, *arguments)]
    return run_parts(kernel, *ranges(count, nanoseconds), *arguments)


def run_parts(kernel: Kernel, first: Each, *rest: Any) -> list[Any]:
    """Call ``kernel`` once for each value of ``first``, side by side if that is possible and in turn if not."""
    arguments, parts = (first, *rest), len(first)
    if parts > 1 and os.name == "posix":
        varies = tuple([type(argument) is Each for argument in arguments])
        columns = tuple([tuple(a) if own else a for a, own in zip(arguments, varies, strict=True)])
        fork = _fork_for(kernel, columns, varies, parts)
        # Another solve may hold the workers; it has the cores too, so nothing is lost.
        if fork is not None and _pool.busy.acquire(blocking=False):
            try:
                _pool.wake(parts - 1)
                failed, results = fork[0](_pool.mailbox, fork[1], columns)
            finally:
                _pool.busy.release()
            if failed:
                raise MemoryError("A compiled loop could not allocate its scratch space.")
            return list(results)
    return [kernel(*[a[part] if type(a) is Each else a for a in arguments]) for part in range(parts)]


def _fork_for(kernel: Any, columns: tuple[Any, ...], varies: tuple[bool, ...], parts: int) -> tuple[Kernel, int] | None:
    """This leans on numba's internals, so any failure only means one thread."""
    try:
        key = kernel, varies, numba._dispatcher.compute_fingerprint(columns)
    except Exception:
        return None
    if key not in _forks:
        try:
            kinds = [numba.typeof(column) for column in columns]
            parameters = tuple(kind.dtype if own else kind for kind, own in zip(kinds, varies, strict=True))
            kernel.compile(parameters)
            compiled = kernel.overloads[parameters]
            address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
            run = forking.fork_join(parameters, compiled.signature.return_type, varies, parts)
            _forks[key] = (run, address) if address else None
        except Exception:
            _forks[key] = None
    return _forks[key]
