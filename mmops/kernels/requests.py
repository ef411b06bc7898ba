"""The compiling process's input. This module imports nothing slow, so that the solve never blocks on a full pipe."""

import contextlib
import os
import pickle
import queue
import threading
from collections.abc import Iterator
from typing import BinaryIO

# The solve comes first, but on a busy machine the process must still come to an end.
NICENESS = 10


def read_ahead(pipe: BinaryIO) -> Iterator[bytes]:
    """Lower this process's priority, and collect requests until the pipe is closed."""
    if hasattr(os, "nice"):
        os.nice(NICENESS)
    waiting = queue.SimpleQueue[bytes]()

    def read() -> None:
        with contextlib.suppress(Exception):
            while True:
                waiting.put(pickle.load(pipe))
        waiting.put(b"")

    threading.Thread(target=read, daemon=True).start()
    return iter(waiting.get, b"")
