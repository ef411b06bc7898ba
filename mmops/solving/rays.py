"""Recognise an objective that falls without bound, or without end."""

import numpy as np

from mmops.arrays import Array
from mmops.errors import Breakdown
from mmops.majorants.point import Point
from mmops.modelling.symbols import Variable
from mmops.penalties.smooth.fits import Logistic
from mmops.penalties.smooth.softmax import Multinomial
from mmops.tuning import SEPARATED_SHARE


def separates_classes(point: Point, first_value: float) -> bool:
    """Whether only logistic fits are left to fall, have nearly vanished, and vanish along the ray through the point."""
    model = point.model
    if model.composite or model.separable or model.cofactors or not point.value < SEPARATED_SHARE * first_value:
        return False
    if not model.comm.all(all(type(term.penalty) in (Logistic, Multinomial) for term in model.smooth)):
        return False
    further = Point(model, {variable: 16 * x for variable, x in point.values.items()}).value
    return further <= SEPARATED_SHARE * point.value


class Rays:
    """Watches a run on terms that are not known to be bounded below. It does nothing if there are none."""

    def __init__(self, point: Point) -> None:
        model, self.point = point.model, point
        facts = [([term.label], term.function.traits.nonnegative) for term in model.smooth]
        facts += [([term.label], term.function.nonnegative) for term in model.composite]
        facts += [(model.separable_labels[v], function.nonnegative) for v, function in model.separable.items()]
        self.labels = [label for labels, fact in facts if not (fact and fact.value) for label in labels]
        self.active = model.comm.any(self.labels)
        # The objective's size at the start. A fall of so many times that as to swamp its digits counts as unbounded.
        self.scale = 0.0
        # A linear term gives the first step no length, so within distant bounds the scale may be far too small.
        self._may_rescale = model.comm.any([f for f in model.separable.values() if f.constrains])
        self._last: dict[Variable, Array] = {}
        self._origin: dict[Variable, Array] = {}

    def before_step(self) -> None:
        self._last = self.point.snapshot() if self.active else {}
        self._origin = self._origin or self._last

    def after_step(self, iteration: int) -> None:
        """Raise `Breakdown` if the step fell too far, or if the run's direction since its last half does."""
        if not self.active:
            return
        point = self.point
        # A run that starts at a minimum of zero predicts no decrease, and has no scale but its rounding.
        self.scale = self.scale or (abs(point.value) if np.isfinite(point.value) else 0.0)
        lowest = -self.scale / point.model.eps**0.75
        if self._may_rescale and -np.inf < point.value < lowest:
            self.scale, self._may_rescale = abs(point.value), False
            return
        if not point.value >= lowest:
            point.assign(self._last)
        elif iteration < 8 or iteration & (iteration - 1) or not self._ray_falls_below(lowest):
            return
        raise Breakdown(f"The objective appears to be unbounded below through {', '.join(self.labels[:5])}.")

    def _ray_falls_below(self, lowest: float) -> bool:
        model, here, origin = self.point.model, self.point.snapshot(), self._origin
        self._origin, value, moves = here, self.point.value, {v: x - origin[v] for v, x in here.items()}
        for variable, function in model.separable.items():
            # However far away a bound is, no ray passes it.
            move = moves[variable]
            move[np.where(move.real > 0, np.isfinite(function.upper), np.isfinite(function.lower))] = 0
        for length in np.logspace(2, 30, 15).tolist():
            further = Point(model, {variable: x + length * moves[variable] for variable, x in here.items()}).value
            if not lowest <= further < value:
                return further < lowest
            value = further
        return False
