"""What the planner asks of each kind of step, and what it decides for one block."""

from dataclasses import dataclass, field

from mmops.majorants.local import LocalModel
from mmops.planning.options import Options
from mmops.schemes.step import Step


@dataclass(frozen=True)
class Request:
    """A block that needs a step. ``kind`` is the one that the user asked for, if any."""

    local: LocalModel
    options: Options
    kind: str | None = None
    # It is the only block; some blocks share entries; other blocks hold entries of its variables.
    only: bool = True
    overlapping: bool = False
    split: bool = False
    # The alternatives that were ruled out so far, each with its reason.
    rejected: list[str] = field(default_factory=list)

    @property
    def alone(self) -> bool:
        """The block's terms hold no entry of any other block."""
        return not self.split and all(term.form.variables <= self.local.variables for term in self.local.block.terms)

    @property
    def nonsmooth(self) -> list[str]:
        """The labels of the block's nonsmooth terms."""
        local, separable = self.local, self.local.point.model.separable_labels
        labels = [label for variable in local.block.places for label in separable.get(variable, [])]
        return labels + [term.label for term in local.composite]


@dataclass(frozen=True)
class Choice:
    """A step, with the words that explain it.

    ``method`` is its name in the literature. ``cost`` is the rough nanoseconds of one step. ``repeatable`` says that
    more steps in a row gain more. ``checked`` lists the run-time checks that stand in for assumptions of the
    published scheme. The table of steps fills in ``kind`` and ``rejected``.
    """

    method: str
    step: Step
    description: str
    cost: float
    repeatable: bool = False
    checked: tuple[str, ...] = ()
    kind: str = ""
    rejected: tuple[str, ...] = ()
