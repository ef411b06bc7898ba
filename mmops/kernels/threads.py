"""Run a kernel over a range on several threads.

numba's own thread pools either abort when two solves run at once or break after a fork, and they
triple the time to compile. Kernels release the GIL, so plain threads do the job.
"""

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

# Waking a thread takes tens of microseconds, so a share of the work must take longer than this.
SMALLEST_SHARE_NS = 100_000


def _count_threads() -> int:
    for name in ("MMOPS_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            return max(int(os.environ[name]), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


THREADS = _count_threads()


class _Share:
    """Part of a range, run by whichever thread claims it first."""

    def __init__(self, kernel: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.kernel, self.arguments = kernel, arguments
        self.claim, self.finished = threading.Lock(), threading.Lock()
        self.finished.acquire()
        self.result: Any = None
        self.error: BaseException | None = None

    def run(self) -> None:
        if self.claim.acquire(blocking=False):
            try:
                self.result = self.kernel(*self.arguments)
            except BaseException as error:
                self.error = error
            finally:
                self.arguments = ()
                self.finished.release()


class _Pool:
    def __init__(self) -> None:
        self.queue: SimpleQueue[_Share] = SimpleQueue()
        self.workers = 0

    def submit(self, share: _Share) -> None:
        while self.workers < THREADS - 1:
            self.workers += 1
            threading.Thread(target=self._serve, name="mmops", daemon=True).start()
        self.queue.put(share)

    def _serve(self) -> None:
        while True:
            self.queue.get().run()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Pool.__init__(_pool))


def share_count(nanoseconds: float) -> int:
    """How many threads a job of about this single-threaded duration repays."""
    return max(1, min(THREADS, int(nanoseconds // SMALLEST_SHARE_NS)))


def spread(kernel: Callable[..., Any], count: int, nanoseconds: float, *arguments: Any) -> list[Any]:
    """Call ``kernel(start, stop, *arguments)`` over ``range(count)`` in parts; return the results in order.

    The parts depend only on the sizes, so sums come out the same on every run.
    """
    parts = min(share_count(nanoseconds), count)
    if parts <= 1:
        return [kernel(0, count, *arguments)]
    shares = [_Share(kernel, (count * i // parts, count * (i + 1) // parts, *arguments)) for i in range(parts)]
    for share in shares[1:]:
        _pool.submit(share)
    for share in shares:
        share.run()
    for share in shares:
        share.finished.acquire()
    for share in shares:
        if share.error is not None:
            raise share.error
    return [share.result for share in shares]
