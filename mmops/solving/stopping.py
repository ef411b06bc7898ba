"""The dimensionless measure of stationarity that ``tol`` bounds."""

import math

import numpy as np

from mmops.planning.guarantees import bounded_below
from mmops.schemes.sweep import Sweep

# A fit that can be exact leaves no misfit to judge a step against. It is done once the misfit itself is within
# tol of this share of the size of x.
EXACT_FIT = 1e-4
# Residuals within this many units of rounding of the data count as zero.
ROUNDING = 4.0


class Gauge:
    """Divides the length of the next step by the smaller of two lengths: that of x, and that of the misfit.

    All three are measured in the objective's own curvature, so the ratio has no units. It owes nothing to
    where the run began, which lets a start at the answer stop at once.
    """

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.point = sweep, sweep.point
        self._never_negative = bounded_below(self.point.model)
        self.unknowns = self.data = self.peak = 0.0
        self._misfit_then, self._due = math.inf, 0

    def renew(self, iteration: int) -> None:
        self.unknowns, self.data = self.sweep.extent()
        self.peak = max(self.peak, self.unknowns)
        self._misfit_then, self._due = self.misfit(), min(4 * iteration + 1, iteration + 100)

    def is_stale(self, iteration: int) -> bool:
        return iteration >= self._due or self.misfit() < 1e-4 * self._misfit_then

    def misfit(self) -> float:
        return 2 * self.point.totals()[1]

    def measure(self, residual: float) -> float:
        misfit = self.misfit()
        noise = ROUNDING * self.point.model.eps * math.sqrt(self.unknowns + self.data)
        step = math.sqrt(residual) - noise
        if step <= 0:
            return 0.0
        least = EXACT_FIT**2 * self.unknowns
        # The gaps of nonsmooth terms behind operators shrink no faster than the value, so they need the floor itself.
        scale = math.sqrt(max(min(misfit, self.unknowns), least if self.point.model.composite else 0.0))
        left = max(misfit, 2 * abs(self.point.totals()[0]))
        return min(step / max(scale, step), math.sqrt(left / least) if least and self._never_negative else 1.0)

    def try_origin(self) -> bool:
        """Jump to zero if the run is closing in on it and it is no worse: no step is small beside a vanishing x."""
        point = self.point
        if not 0 < self.unknowns < point.model.eps * self.peak:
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
