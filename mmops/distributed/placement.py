"""How a problem is distributed. The base class is the serial case."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from mmops.arrays import Array
from mmops.kernels.communicator import Communicator
from mmops.modelling.expressions import Expression
from mmops.modelling.symbols import Variable
from mmops.modelling.terms import Objective


class Placement:
    def comm(self) -> Communicator:
        """A communicator for one solve or one save."""
        return Communicator()

    def is_scattered(self, variable: Variable) -> bool:
        return False

    def localise(
        self, comm: Communicator, objective: Objective, names: dict[Variable, str]
    ) -> tuple[Objective, dict[Variable, str]]:
        """This process's objective, and the variables in it."""
        return objective, names

    def shares(
        self, comm: Communicator, names: dict[Variable, str], given: Mapping[Variable, Any]
    ) -> Mapping[Variable, Any]:
        """This process's share of each value given."""
        return given

    def held(self, variable: Variable, share: Array) -> Any:
        """Wrap a local flat array from a run in this placement, so that `shares` does not split it again."""
        return share

    def read(self, expression: Expression, evaluate: Callable[[Expression], Array]) -> Any:
        """An expression's value as it is returned to the user. ``evaluate`` computes a local expression."""
        return evaluate(expression)

    def gather_pieces(self, comm: Communicator, variable: Variable, share: Array) -> Iterator[Array]:
        """Yield each process's share in rank order on the first process. Collective: all must exhaust the iterator."""
        yield share
