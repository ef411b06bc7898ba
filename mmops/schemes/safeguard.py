"""The one acceptance test, with its line search, and the one controller of step sizes."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from mmops.kernels.fused import add_scaled, dot
from mmops.majorants.local import LocalModel, Trial
from mmops.majorants.point import Point
from mmops.majorants.terms import TermState
from mmops.tuning import CURVATURE_MARGIN, MOST_GROWTH, SUFFICIENT_DECREASE, ScaleRule


def armijo_excess(before: Any, after: Any, predicted: Any) -> Any:
    """after − (before − c · predicted), for one problem or an array of them. A trial passes unless it is positive."""
    return after - before + SUFFICIENT_DECREASE * predicted


def sufficient_decrease(
    point: Point, before: float, after: float, predicted: float, terms: Iterable[TermState] = ()
) -> bool:
    """Armijo's test, forgiving the rounding of the values of these ``terms``."""
    excess = armijo_excess(before, after, predicted)
    if not 0 < excess < math.inf:
        return excess <= 0
    if excess <= value_rounding(point) * abs(before):
        return True
    return excess <= terms_rounding(point, terms) < math.inf


def terms_rounding(point: Point, terms: Iterable[TermState]) -> float:
    """The error of their values. A formula may cancel, and an entry's then follows its curvature times its square."""
    size = squares = 0.0
    for state in terms:
        size += abs(state.value) + state.function.typical
        if state.has_argument:
            squares += float(np.sum((state.curvature(0.0) * np.abs(state.argument).astype(float) ** 2) ** 2))
    size, squares = point.model.comm.sums(size, squares)
    return max(value_rounding(point) * size, 8 * point.model.eps * math.sqrt(squares))


def value_rounding(point: Point) -> float:
    """The relative error of a value. Its sum is in double precision, whatever its entries are in."""
    return point.model.eps + 32 * 2.0**-52


def unresolved(local: LocalModel, predicted: float, value: float) -> bool:
    """Whether the decrease that the test asks for is lost in the rounding of ``value``."""
    return SUFFICIENT_DECREASE * predicted < value_rounding(local.point) * abs(value)


def accepts(local: LocalModel, trial: Trial, kind: str) -> bool:
    """Judge an evaluated trial, and count it under ``kind``.

    Where values cannot judge it, slopes must show that it ends within twice the distance to the minimum on its
    line: the approximate Wolfe test of Hager and Zhang, "A new conjugate gradient method with guaranteed descent
    and an efficient line search".
    """
    accepted = sufficient_decrease(local.point, trial.before, trial.after, trial.predicted, local.terms)
    if accepted and trial.may_overshoot and unresolved(local, trial.predicted, trial.before):
        accepted = curvature_ratio(local, trial) <= 2
    return local.point.record(kind, accepted)


def curvature_ratio(local: LocalModel, trial: Trial) -> float:
    """The curvature that an evaluated trial from x met, over that for which it would end at its line's minimum."""
    if not trial.predicted > 0 or not math.isfinite(trial.after):
        return math.inf if trial.predicted else 0.0
    if not unresolved(local, trial.predicted, trial.before):
        return 2 + (trial.after - trial.before) / trial.predicted
    pairs = zip(local.terms, trial.move.images, strict=True)
    at_end = sum(dot(state.gradient, image, local.compiled) for state, image in pairs)
    at_end, at_start = local.comm.sums(at_end, dot(local.gradient(), trial.move.vector, local.compiled))
    return (at_end - at_start) / (2 * trial.predicted)


def shortening(ratio: float) -> float:
    """The share of a rejected step to try next, by quadratic interpolation from its `curvature_ratio`."""
    return min(max(1 / max(ratio, 1.0), 0.1), 0.5)


def backtrack(local: LocalModel, trial: Trial, attempts: int) -> bool:
    """Shorten a rejected trial until it is accepted. Otherwise it is discarded."""
    for _ in range(attempts):
        share = shortening(curvature_ratio(local, trial))
        local.discard(trial)
        rescale(local, trial, share)
        if accepts(local, local.trial(trial), "shortened step"):
            return True
    local.discard(trial)
    return False


def rescale(local: LocalModel, trial: Trial, share: float) -> None:
    """Multiply the move of a trial that is not evaluated."""
    for array in (trial.move.vector, *trial.move.images):
        array *= share
    if trial.z is not None:
        add_scaled(trial.z, local.x, 1.0, trial.move.vector, local.compiled)
    trial.predicted, trial.nonsmooth = share * trial.predicted, None


class Scale:
    """A factor that follows the curvature that steps meet: on a metric, a norm, a damping or a majorant."""

    def __init__(self, rule: ScaleRule, value: float = 1.0) -> None:
        self.rule, self.value, self._opening = rule, value, rule.opening

    def measured(self, ratio: float) -> None:
        """A step met ``ratio`` times the curvature that it assumed."""
        self._opening -= 1
        margin, shrink = (2.0, 0.1) if self._opening >= 0 else (CURVATURE_MARGIN, self.rule.shrink)
        self.multiply(min(max(margin * ratio, shrink), MOST_GROWTH))

    def judged(self, accepted: bool) -> None:
        self.multiply(self.rule.shrink if accepted else self.rule.grow)

    def multiply(self, factor: float) -> None:
        self.value = min(max(self.value * factor, self.rule.least), self.rule.most)
