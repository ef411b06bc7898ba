"""The contract of a step on one block."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from mmops.arrays import Array
from mmops.majorants.curvature import Curvature
from mmops.majorants.local import LocalModel


class Step(ABC):
    """Lowers the objective by moving one block, and keeps whatever memory it needs between visits.

    A *predicted decrease* is what the step's own model gains from a point. It is in the objective's units, and
    vanishes exactly where the block is stationary. The caller has called ``local.sync()``.
    """

    # One step minimises over the block.
    exact = False
    # Roughly the nanoseconds that its steps have taken so far, if their number does not tell.
    work = 0.0

    def __init__(self, local: LocalModel) -> None:
        self.local, self.point = local, local.point

    def start(self) -> None:  # noqa: B027
        """Before the first step, move the block into any constraints that only this step can reach."""

    def start_from(self, duals: list[Array] | None) -> None:
        """`start`, with the `duals` that another step has reached at this point."""
        self.start()

    @abstractmethod
    def take(self) -> float:
        """Take one step, and return an estimate of the predicted decrease where it began."""

    @abstractmethod
    def predicted_decrease(self) -> float:
        """That of a step from the current point, owing nothing to earlier steps. The point stays where it is."""

    def expected_decrease(self) -> float | None:
        """The step's own estimate of the gap. On a nonlinear block it stands in for the Newton decrement."""
        return None

    def conjugate_gains(self) -> Sequence[float]:
        """The decreases of the unbroken conjugate gradient steps that led to this point, if the step records them."""
        return ()

    def duals(self) -> list[Array] | None:
        """For each of ``local.composite``, about a subgradient at its argument."""
        return None

    def bound(self) -> float | None:
        """If the step has one, a bound on the value's excess over the block's minimum. It rests on convexity alone."""
        return None

    def rounding(self) -> float:
        """The part of that bound which may be nothing but rounding."""
        return 0.0

    def curvature(self) -> Curvature | None:
        """The step's preconditioner, if it has one."""
        return None

    def magnitudes(self) -> tuple[float, float] | None:
        """‖x‖² and the data's squared norm in the block's curvature, if the step knows them at no cost."""
        return None
