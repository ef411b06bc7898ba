"""The data of a finished solve. A result reads it, a report summarises it and a file stores it."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from mmops.arrays import Array
from mmops.distributed.placement import Placement
from mmops.modelling.symbols import Variable
from mmops.planning.plan import Plan
from mmops.solving.settings import Settings


class Status(StrEnum):
    """Why a run ended. ``message`` says what to do next.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.Status.MAX_ITER == "max_iter"
    True
    """

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    STOPPED = "stopped"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_RESUME = "go on with solve(init=result)"
_MESSAGES = {
    Status.CONVERGED: "The stopping test is met. For more digits, lower tol or gap.",
    Status.MAX_ITER: f"The iterations ran out before the stopping test was met. Raise max_iter or tol, or {_RESUME}.",
    Status.MAX_TIME: f"The time ran out before the stopping test was met. Raise max_time or tol, or {_RESUME}.",
    Status.STOPPED: f"The callback stopped the run before the stopping test was met; {_RESUME} if you wish.",
    Status.STALLED: (
        "Steps no longer make progress, though the stopping test is not met. Raise tol, use double precision, or run "
        "mm.testing.check_penalty on your own penalties."
    ),
    Status.INTERRUPTED: f"The run was interrupted at its best point so far; {_RESUME}.",
}


@dataclass(frozen=True, eq=False)
class History:
    """Arrays with one entry for the start and one for each iteration.

    Attributes
    ----------
    value
        The objective.
    stationarity
        The measure that ``tol`` bounds: estimated from the step just taken, and computed afresh before a
        run is called converged.
    time
        Seconds since ``solve`` was called.
    """

    value: Array
    stationarity: Array
    time: Array


@dataclass(frozen=True, repr=False)
class SavedPlan:
    """What a file keeps of a `Plan`: its ``scheme``, and the text that it prints as."""

    scheme: str
    _text: str

    def __repr__(self) -> str:
        return self._text


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields of a `Result`, which documents the public ones."""

    value: float
    status: Status
    message: str
    iterations: int
    history: History
    plan: Plan | SavedPlan
    _values: dict[Variable, Array]
    _names: dict[Variable, str]
    # For each kind of checked step, how often it was tried and how often it backed off.
    _checks: dict[str, tuple[int, int]] = field(default_factory=dict)
    # Each term's label and value.
    _terms: tuple[tuple[str, float], ...] = ()
    # By (term label, activity). What belongs to no term has an empty label.
    _seconds: dict[tuple[str, str], float] = field(default_factory=dict)
    _tol: float = 0.0
    _settings: Settings = field(default_factory=dict)
    # With several processes, `_values` holds this one's share.
    _placement: Placement = field(default_factory=Placement)
    gap: float = math.inf
    certified: bool = False
    # A `Duals`, or the reason that there are none.
    _duals: Any = "a file does not keep them; solve(init=result) finds them again"
