"""The dimensionless measure of stationarity that ``tol`` bounds."""

import math
from dataclasses import dataclass

import numpy as np

from mmops.errors import ModelError
from mmops.planning.guarantees import bounded_below
from mmops.schemes.step import Step
from mmops.schemes.sweep import Sweep
from mmops.solving.sizes import independent_parts, magnitudes
from mmops.tuning import EXACT_FIT

# Residuals within this many units of rounding of the data count as zero.
ROUNDING = 4.0


@dataclass(frozen=True)
class Sizes:
    """Squared lengths in the objective's own curvature, and so in the units of twice its value."""

    unknowns: float
    data: float
    misfit: float
    whole: float


class Stationarity:
    """Divides the length of the next step by the smaller of two lengths: that of x, and that of the misfit.

    The ratio has no units. It owes nothing to where the run began, which lets a start at the answer stop at once.
    """

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.point, self.eps = sweep, sweep.point, sweep.point.model.eps
        self.bounded_below = bounded_below(self.point.model)
        self.unknowns = self.data = self.peak = 0.0
        self._misfit_then, self._due = math.inf, 0
        self._parts = independent_parts(list(sweep.steps))
        self._magnitudes, self._peaks = [(0.0, 0.0)] * len(self._parts), [0.0] * len(self._parts)

    def renew(self, iteration: int) -> None:
        self._magnitudes = [magnitudes(part) for part in self._parts]
        self._peaks = [max(peak, sizes[0]) for peak, sizes in zip(self._peaks, self._magnitudes, strict=True)]
        self.unknowns, self.data = (sum(sizes[k] for sizes in self._magnitudes) for k in range(2))
        self.peak = max(self.peak, self.unknowns)
        self._misfit_then, self._due = self._sizes().misfit, min(4 * iteration + 1, iteration + 100)

    def check_range(self) -> None:
        """Refuse a model so faint that the squares of its steps would underflow, and be taken for zero."""
        size, precision = self.unknowns + self.data + self._sizes().whole, self.point.model.precision
        if 0 < size < float(np.finfo(precision).tiny) / float(np.finfo(precision).eps):
            raise ModelError(
                f"The objective is about {size / 2:.0e} in size, which is too near the underflow of {precision}. "
                "Rescale the data towards 1, or use double precision."
            )

    def is_stale(self, iteration: int) -> bool:
        return iteration >= self._due or self._sizes().misfit < 1e-4 * self._misfit_then

    def measure(self, predicted: float) -> float:
        """For a sweep's own estimate of the predicted decrease."""
        return self._ratio(predicted, self._sizes())

    def afresh(self) -> float:
        """The measure from scratch. Each independent part is judged alone, lest a large one hide a small one."""
        if len(self._parts) == 1:
            return self.measure(_predicted_decrease(self._parts[0]))
        worst = 0.0
        for part, (unknowns, data), peak in zip(self._parts, self._magnitudes, self._peaks, strict=True):
            # A part that has all but reached zero has only the size that it started with to be judged by.
            data += peak * (unknowns <= self.eps**1.5 * peak) / self.eps
            worst = max(worst, self._ratio(_predicted_decrease(part), Sizes(unknowns, data, *self._misfits(part))))
        return worst

    def descent(self, earlier: float) -> float:
        """How fast the value is still falling, on the scale of `measure`, given what it was a fifth of the run ago.

        On an ill-conditioned problem a step can be too short to see while many of them still add up.
        """
        value, sizes = self.point.value, self._sizes()
        fitted = sizes.whole <= max(EXACT_FIT**2, 100 * self.eps) ** 2 * sizes.unknowns
        if sizes.whole == 0 or (self.bounded_below and fitted):
            return 0.0
        fall = earlier - value - ROUNDING * self.eps * (sizes.whole + abs(value)) - self._noise(sizes) ** 2
        return min(max(fall, 0.0) / (10 * sizes.whole), 1.0)

    def try_origin(self) -> bool:
        """Jump to zero if the run is closing in on it and it is no worse: no step is small beside a vanishing x."""
        point = self.point
        if not 0 < self.unknowns < self.eps * self.peak:
            return False
        self.peak = self.unknowns
        before, kept = point.value, {variable: value.copy() for variable, value in point.values.items()}
        try:
            point.assign({variable: np.zeros_like(value) for variable, value in kept.items()})
            if point.value <= before:
                kept = {}
        finally:
            point.assign(kept)
        return not kept

    def _ratio(self, predicted: float, sizes: Sizes) -> float:
        step = math.sqrt(2 * predicted) - self._noise(sizes)
        if step <= 0:
            return 0.0
        least = EXACT_FIT**2 * sizes.unknowns
        # The gaps of nonsmooth terms behind operators shrink no faster than the value, so they need the floor itself.
        scale = math.sqrt(max(min(sizes.misfit, sizes.unknowns), least if self.point.model.composite else 0.0))
        return min(step / max(scale, step), math.sqrt(sizes.whole / least) if least and self.bounded_below else 1.0)

    @property
    def noise(self) -> float:
        """The length of a step that is only the rounding of x and the data."""
        return self._noise(self._sizes())

    def _noise(self, sizes: Sizes) -> float:
        return ROUNDING * self.eps * math.sqrt(sizes.unknowns + sizes.data)

    def _sizes(self) -> Sizes:
        total, misfit = self.point.totals()
        return Sizes(self.unknowns, self.data, 2 * misfit, 2 * max(misfit, abs(total)))

    def _misfits(self, part: list[Step]) -> tuple[float, float]:
        point = self.point
        smooth = sum(abs(state.value) for state in dict.fromkeys(s for step in part for s in step.local.terms))
        others = sum(abs(step.local.prox_value()) for step in part)
        others += sum(abs(point.composite_value(term)) for step in part for term in step.local.composite)
        smooth, others = point.model.comm.sum(np.array([smooth, others], float)).tolist()
        return 2 * (smooth if any(step.local.terms for step in part) else others), 2 * (smooth + others)


def _predicted_decrease(part: list[Step]) -> float:
    total = 0.0
    for step in part:
        step.local.sync()
        total += step.predicted_decrease()
    return total
