"""The keywords of one solve, their checks, and the limits that follow from them."""

import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mmops.errors import ModelError
from mmops.planning.options import is_count
from mmops.planning.plan import Plan
from mmops.solving.result import State
from mmops.solving.stopping import Limits

DEFAULT_TOL, DEFAULT_SINGLE_TOL = 1e-6, 1e-5
DEFAULT_MAX_ITER = 10_000


@dataclass(frozen=True)
class Controls:
    """The arguments of `Problem.solve` other than ``init``. Its signature holds their defaults."""

    plan: Plan | None
    tol: float | None
    max_iter: int | None
    max_time: float | None
    callback: Callable[[State], Any] | None
    progress: bool | None
    seed: int
    checkpoint: str | os.PathLike[str] | None
    checkpoint_interval: float
    options: dict[str, Any]
    gap: float | None = None

    def check(self) -> None:
        for name in ("tol", "gap", "max_time", "max_iter"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, numbers.Real) and float(value) >= 0):
                raise ModelError(f"{name} must be a number that is not negative, not {value!r}.")
        if self.max_iter is not None and not float(self.max_iter).is_integer():
            raise ModelError(f"max_iter must be a whole number, not {self.max_iter!r}.")
        if self.callback is not None and not callable(self.callback):
            raise ModelError(f"callback must be a function of one argument, not {self.callback!r}.")
        if not is_count(self.seed, 0):
            raise ModelError(f"seed must be an integer that is not negative, not {self.seed!r}.")

    def limits(self, eps: float) -> Limits:
        """The limits of a run whose relative rounding error is ``eps``."""
        default_tol = DEFAULT_TOL if eps < 1e-10 else DEFAULT_SINGLE_TOL
        default_max_iter = DEFAULT_MAX_ITER if self.max_time is None else 2**62
        return Limits(
            tol=default_tol if self.tol is None else float(self.tol),
            max_iter=default_max_iter if self.max_iter is None else int(self.max_iter),
            max_time=math.inf if self.max_time is None else float(self.max_time),
            tol_given=self.tol is not None,
            gap=None if self.gap is None else float(self.gap),
        )
