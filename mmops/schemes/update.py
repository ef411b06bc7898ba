"""The contract of a block update."""

from abc import ABC, abstractmethod

from mmops.majorants import diagonal
from mmops.majorants.block import Block


class Update(ABC):
    """Lowers the objective by moving one block, and keeps whatever memory it needs between visits.

    A *residual* is twice the decrease that a step from a point promises, so it is in the objective's
    units and vanishes exactly where the block is stationary. The sweep calls ``block.sync()`` first.
    An update writes ``block.x`` last, so that an exception leaves the last good point in place.
    """

    # One step minimises over the block.
    exact = False

    def __init__(self, block: Block) -> None:
        self.block, self.point = block, block.point

    def enter(self) -> None:  # noqa: B027
        """Before the first step, move the block into any constraints that only this update can reach."""

    @abstractmethod
    def step(self) -> float:
        """Take one step, and return an estimate of the residual where it began."""

    @abstractmethod
    def residual(self) -> float:
        """The residual at the current point, owing nothing to earlier steps. The point stays where it is."""

    def extent(self) -> tuple[float, float]:
        """The sizes of the block and of its data in the residual's units, to judge it against."""
        return diagonal.extent(self.block)
