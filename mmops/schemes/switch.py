"""A method switch: one kind of step for as long as it does well, and another from then on."""

from collections.abc import Callable, Sequence

from mmops.arrays import Array
from mmops.majorants.curvature import Curvature
from mmops.schemes.step import Step


class Switch(Step):
    """Between steps ``successor`` is given the last predicted decrease. It may return a started step instead."""

    def __init__(self, first: Step, successor: Callable[[float], Step | None]) -> None:
        super().__init__(first.local)
        self.current, self.exact = first, first.exact
        self._successor: Callable[[float], Step | None] | None = successor
        self._predicted: float | None = None

    def start(self) -> None:
        self.current.start()

    def take(self) -> float:
        # Asked first, so that a failure in it leaves the point at its recorded value.
        if self._successor and self._predicted is not None and (second := self._successor(self._predicted)):
            self.switch_to(second)
        step, work = self.current, self.current.work
        self._predicted = step.take()
        self.work, self.exact = self.work + step.work - work, step.exact
        return self._predicted

    def switch_to(self, second: Step) -> None:
        self.current, self.exact, self._successor = second, second.exact, None

    def predicted_decrease(self) -> float:
        return self.current.predicted_decrease()

    def expected_decrease(self) -> float | None:
        return self.current.expected_decrease()

    def conjugate_gains(self) -> Sequence[float]:
        return self.current.conjugate_gains()

    def duals(self) -> list[Array] | None:
        return self.current.duals()

    def bound(self) -> float | None:
        return self.current.bound()

    def rounding(self) -> float:
        return self.current.rounding()

    def curvature(self) -> Curvature | None:
        return self.current.curvature()

    def magnitudes(self) -> tuple[float, float] | None:
        return self.current.magnitudes()
