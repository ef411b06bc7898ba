"""Cut a kernel's range into parts, and run them on several threads."""

from typing import Any

from mmops.kernels import background, pools
from mmops.kernels.cpus import thread_count
from mmops.kernels.jit import Kernel
from mmops.kernels.pools import Each

# Handing a part to a spinning thread takes a few microseconds, so a share of the work must take longer than this.
SMALLEST_SHARE_NS = 12_000
# Threads that sleep between jobs, as SciPy's and the portable pool's do, take this long to repay waking.
SMALLEST_SLEEPING_SHARE_NS = 100_000

THREADS = min(thread_count(), pools.MOST_THREADS)


def share_count(nanoseconds: float) -> int:
    """Into how many parts to cut a job of about this single-threaded duration. Few counts, so few forks to compile."""
    if THREADS == 1 or nanoseconds < 2 * SMALLEST_SHARE_NS:
        return 1
    parts = int(nanoseconds // (SMALLEST_SLEEPING_SHARE_NS if pools.sleeps() else SMALLEST_SHARE_NS))
    return THREADS if parts >= THREADS else min(max(parts, 1), 2)


def scipy_workers(nanoseconds: float) -> int:
    """The ``workers`` for a call of SciPy's of about this single-threaded duration."""
    return max(1, min(THREADS, int(nanoseconds // SMALLEST_SLEEPING_SHARE_NS)))


def ranges(count: int, nanoseconds: float) -> tuple[Each, Each]:
    """The starts and stops of the parts of ``range(count)``. They do not depend on timing, so sums are repeatable."""
    return _split(count, max(min(share_count(nanoseconds), count), 1))


def _split(count: int, parts: int) -> tuple[Each, Each]:
    ends = [int(count) * part // parts for part in range(parts + 1)]
    return Each(ends[:-1]), Each(ends[1:])


def spread(kernel: Kernel, count: int, nanoseconds: float, *arguments: Any, wait: bool = True) -> list[Any]:
    """Call ``kernel(start, stop, *arguments)`` over ``range(count)`` in parts, as `run_parts` does."""
    if count < 2 or (parts := share_count(nanoseconds)) == 1:
        return [kernel(0, count, *arguments)] if wait or background.is_ready(kernel, (0, count, *arguments)) else []
    return run_parts(kernel, *_split(count, min(parts, count)), *arguments, wait=wait)


def run_parts(kernel: Kernel, first: Each, *rest: Any, wait: bool = True) -> list[Any]:
    """Call ``kernel`` once for each value of ``first``, side by side if that is possible and in turn if not.

    Returns the results in order, or raises the exception of the first part that failed. With ``wait=False``, a kernel
    that is still being compiled is not called and the list is empty: the caller must then use its NumPy counterpart.
    """
    arguments, threaded = (first, *rest), len(first) > 1
    if background.is_deferred():
        own = tuple([a[0] if type(a) is Each else a for a in arguments])
        fork = tuple([type(a) is Each for a in arguments]), len(first)
        threaded = threaded and background.is_ready(kernel, own, fork)
        if not (threaded or wait or background.is_ready(kernel, own)):
            return []
    if threaded:
        return pools.pool().run(kernel, arguments)
    return [kernel(*own) for own in pools.arguments_by_part(arguments)]
