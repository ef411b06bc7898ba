"""Save a run at intervals, without letting a failed save end it."""

import math
import numbers
import time
import warnings
from typing import Any

from mmops.errors import ModelError
from mmops.solving.files import target_of, try_writing
from mmops.solving.result import Result


class Checkpoints:
    """The first is due at once. ``failure`` says why the latest one was not written, or is empty."""

    def __init__(self, path: Any, interval: Any, writes: bool = True) -> None:
        if not (isinstance(interval, numbers.Real) and float(interval) >= 0):
            raise ModelError(f"checkpoint_interval must be a number of seconds that is not negative, not {interval!r}.")
        self.target, self.interval = target_of(path), float(interval)
        try:
            if writes:
                try_writing(self.target)
        except OSError as error:
            raise ModelError(
                f"No checkpoint can be written to {self.target} ({error.strerror}). "
                "Name a file in a folder that exists and can be written to."
            ) from error
        self.failure, self._due = "", -math.inf

    def is_due(self) -> bool:
        return time.perf_counter() >= self._due

    def write(self, result: Result) -> None:
        known, self.failure = self.failure, ""
        try:
            result.save(self.target)
        except (OSError, ModelError, MemoryError) as error:
            self.failure = f"The checkpoint {self.target} could not be written ({error}); any earlier one is intact."
            if not known:
                warnings.warn(self.failure, RuntimeWarning, stacklevel=2)
        self._due = time.perf_counter() + self.interval
