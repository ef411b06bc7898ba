"""The seam through which every global reduction passes.

Each process holds an objective of its own, and the true objective is their mean: a term that is split over
P processes is weighted by P on each, and one that they all hold counts once. Inner products are means
too. So the schemes sum what they hold, pass it through here, and need not know who holds what.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np

from mmops.arrays import Array

T = TypeVar("T")


class Communicator:
    """The processes that share a solve. This one is alone, so its own sums are the totals."""

    size, rank = 1, 0
    # Once set, no reduction leaves this process any more.
    broken = False

    def sum(self, partials: Array) -> Array:
        """The totals of a few sums."""
        return partials

    def sums(self, *partials: float) -> list[float]:
        totals: list[float] = self.sum(np.array(partials, float)).tolist()
        return totals

    def total(self, partial: float) -> float:
        return partial

    def max(self, partial: float) -> float:
        return partial

    def any(self, flag: Any) -> bool:
        return self.max(float(bool(flag))) > 0

    def all(self, flag: Any) -> bool:
        return not self.any(not flag)

    def average(self, vector: Array) -> None:
        """Replace a long vector that every process holds by its mean."""

    def from_first(self, value: T) -> T:
        """The first process's value."""
        return value

    def stop_reductions(self) -> None:
        """This process is about to raise, and must not meet the others in any reduction before it has."""

    def agree_on(self, error: BaseException) -> BaseException:
        """Tell the others of an error, and return the one that all are to raise."""
        return error

    @contextlib.contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """An error on any process inside this block is raised on all."""
        yield
