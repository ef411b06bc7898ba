"""The work of the process that compiles loops for `background`."""

import contextlib
import faulthandler
import pickle
import sys
from collections.abc import Iterable
from typing import Any, TypeAlias

from mmops.kernels import cache, forking, internals, jit, pools
from mmops.kernels.jit import Kernel

# Which arguments have a value for each part, and how many parts there are.
Fork: TypeAlias = tuple[tuple[bool, ...], int]

# The process ends itself if one loop takes this many seconds.
LONGEST_COMPILATION = 60


def prepare(kernel: Kernel, parameters: tuple[Any, ...], fork: Fork | None) -> None:
    """Load or compile a kernel for these types, and with a ``fork`` all that it needs to run on several threads."""
    result = internals.machine_code(kernel, parameters)[1]
    if fork is not None and pools.SPINS:
        forking.prepare_workers()
        forking.fork_join(parameters, result, *fork)


def request_for(kernel: Kernel, arguments: tuple[Any, ...], fork: Fork | None) -> bytes:
    return pickle.dumps((jit.recipes[kernel], tuple(map(internals.type_of, arguments)), fork))


def serve(requests: Iterable[bytes]) -> None:
    """Compile into the cache. Each answer holds the entries that could not be saved there."""
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    saved = False
    for request in requests:
        if saved and not cache.directory().exists():  # A temporary cache has been cleared away.
            return
        faulthandler.dump_traceback_later(LONGEST_COMPILATION, exit=True)
        # Workers of a pool tend to want the same loops at once. Taking turns, all but one find each in the cache.
        with contextlib.suppress(Exception), cache.exclusive():
            recipe, parameters, fork = pickle.loads(request)
            prepare(jit.rebuilt(recipe), parameters, fork)
        answer = pickle.dumps(cache.unsaved)
        try:
            answers.write(len(answer).to_bytes(8) + answer)
            answers.flush()
        except OSError:
            if cache.unsaved:  # The solve has ended, and nothing can be kept for a later one.
                return
        saved = not cache.unsaved
        cache.unsaved.clear()
