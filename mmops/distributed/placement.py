"""Where a problem lives. This is the plain case: all of it in one process."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from mmops.arrays import Array
from mmops.kernels.team import Team
from mmops.modelling.expressions import Expression
from mmops.modelling.symbols import Variable
from mmops.modelling.terms import Objective


class Placement:
    def team(self) -> Team:
        """A team for one solve or one save."""
        return Team()

    def is_scattered(self, variable: Variable) -> bool:
        return False

    def localise(
        self, team: Team, objective: Objective, names: dict[Variable, str]
    ) -> tuple[Objective, dict[Variable, str]]:
        """This process's objective, and the variables in it."""
        return objective, names

    def shares(self, team: Team, names: dict[Variable, str], given: Mapping[Variable, Any]) -> Mapping[Variable, Any]:
        """This process's share of each value given."""
        return given

    def held(self, variable: Variable, share: Array) -> Any:
        """A flat array from a run in this placement, as something that `shares` takes."""
        return share

    def read(self, expression: Expression, evaluate: Callable[[Expression], Array]) -> Any:
        """An expression's value as users get it, given how to evaluate a local one."""
        return evaluate(expression)

    def in_turn(self, team: Team, variable: Variable, share: Array) -> Iterator[Array]:
        """On the first process, a variable's entries piece by piece. Every process must run through it."""
        yield share
