"""What the planner decides for one block."""

from dataclasses import dataclass

from mmops.schemes.update import Update


@dataclass(frozen=True)
class Choice:
    """An update, with the words that explain it.

    ``kind`` is "exact", "subspace", "nested", "prox", "inexact prox" or "coordinate". ``cost`` is the rough
    nanoseconds of one step. ``repeatable`` says that more steps in a row gain more. ``checked`` lists the
    run-time checks that stand in for assumptions of the published scheme.
    """

    kind: str
    update: Update
    description: str
    cost: float
    repeatable: bool = False
    rejected: tuple[str, ...] = ()
    checked: tuple[str, ...] = ()
