"""The choices that a user may take out of the planner's hands."""

import dataclasses
import difflib
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.errors import ModelError

_NAMES: dict[str, tuple[str, ...]] = {
    "scheme": ("3mg", "b2ms", "vmfb", "bc-vmfb", "nam", "direct"),
    "subspace": ("gradient", "memory", "iterate", "quasi-newton", "full"),
    "preconditioner": ("none", "diagonal", "circulant", "dense", "factored"),
    "metric": ("variable", "palm", "bc-fb"),
    "inner_method": ("ag", "v-ag", "cg"),
}
_LEAST = {"memory": 1, "inner_steps": 1, "inner_iterations": 1, "doubling": 0, "block_size": 1}
UPDATES = ("exact", "subspace", "nested", "prox", "coordinate")


@dataclass(frozen=True, eq=False)
class Options:
    """``None`` leaves a choice to the planner. `Problem.plan` documents each field."""

    scheme: str | None = None
    blocks: Sequence[Any] | None = None
    block_size: int | None = None
    updates: Sequence[str | None] | None = None
    order: str | Sequence[int] | None = None
    repeats: Sequence[int] | None = None
    accelerate: bool = True
    subspace: Any = None
    memory: int | None = None
    inner_steps: int | None = None
    preconditioner: Any = None
    metric: str | None = None
    relaxation: float | None = None
    inner_method: Any = None
    inner_iterations: int | None = None
    doubling: int | None = None
    compiled: bool | None = None
    noise: Any = None

    @classmethod
    def given(cls, keywords: dict[str, Any]) -> "Options":
        known = [field.name for field in dataclasses.fields(cls)]
        for name in keywords.keys() - known:
            close = difflib.get_close_matches(name, [*known, "tol", "max_iter", "max_time", "init", "callback"], 1)
            raise TypeError(
                f"There is no option {name!r}; " + (f"did you mean {close[0]!r}?" if close else f"see {known}.")
            )
        return cls(**keywords)

    def __post_init__(self) -> None:
        for name, allowed in _NAMES.items():
            if (value := getattr(self, name)) is not None and not (isinstance(value, str) and value in allowed):
                raise ModelError(f"{name}={value!r} is not one of {', '.join(map(repr, allowed))}.")
        for name, least in _LEAST.items():
            if (value := getattr(self, name)) is not None and not is_count(value, least):
                raise ModelError(f"{name} must be an integer of at least {least}, not {value!r}.")
        if not all(isinstance(flag, bool | np.bool_) for flag in (self.accelerate, self.compiled or False)):
            raise ModelError("accelerate and compiled must be True or False.")
        if self.subspace == "full" and (self.inner_steps or 1) > 1:
            raise ModelError("In the full space an inner step is a whole iteration; leave inner_steps out.")
        solves = self.scheme == "direct" or self.subspace == "full" or self.preconditioner == "dense"
        if self.noise is not None and solves:
            raise ModelError(
                "noise= stops between iterations, and an exact solve has none; leave the steps to the planner."
            )
        if self.relaxation is not None and not (isinstance(self.relaxation, numbers.Real) and 0 < self.relaxation < 2):
            raise ModelError(f"relaxation must lie between 0 and 2, not {self.relaxation!r}.")
        for name in ("blocks", "updates", "repeats", "order"):
            value = getattr(self, name)
            if value is None or (name == "order" and isinstance(value, str) and value in ("cyclic", "reshuffled")):
                continue
            if not isinstance(value, list | tuple | range | np.ndarray):
                named = '"cyclic", "reshuffled" or ' if name == "order" else ""
                raise ModelError(f"{name} must be {named}a list, not {value!r}.")
            object.__setattr__(self, name, tuple(value))
        if any(update is not None and update not in UPDATES for update in self.updates or ()):
            raise ModelError(f"Each of updates must be None or one of {', '.join(map(repr, UPDATES))}.")
        if not all(is_count(count, 1) for count in self.repeats or ()):
            raise ModelError(f"repeats must be positive integers, not {self.repeats}.")

    @property
    def nests(self) -> bool:
        """An option asks for nested inner iterations."""
        return self.inner_method is not None or self.inner_iterations is not None

    @property
    def may_factor(self) -> bool:
        """No option asks for a particular kind of step, so the planner may put factorisations in its place."""
        tuned = (self.subspace, self.memory, self.inner_steps, self.preconditioner, self.metric, self.relaxation)
        return self.accelerate and self.scheme in (None, "nam") and not (any(tuned) or self.nests or self.block_size)

    @property
    def published_nam(self) -> bool:
        return self.scheme == "nam" and not self.accelerate

    @property
    def metric_name(self) -> str:
        return self.metric or ("palm" if self.published_nam else "variable")

    def for_block(self, smooth: bool) -> "Options":
        """Early stopping relies on plain iterations, which fit the noise last. Any preconditioner hastens that."""
        if self.noise is None:
            return self
        if smooth and not (self.scheme in ("vmfb", "bc-vmfb") or self.metric):
            return dataclasses.replace(self, preconditioner=self.preconditioner or "none")
        return dataclasses.replace(self, metric=self.metric or "palm")

    def per_block(self, name: str, count: int) -> Sequence[Any]:
        values = getattr(self, name)
        if values is not None and len(values) != count:
            raise ModelError(f"{name} has {len(values)} entries, but the plan has {count} blocks.")
        return values or [None] * count


def is_count(value: Any, least: int) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least
