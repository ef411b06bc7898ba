"""Estimate from a history how a run was converging.

Under the Kurdyka–Łojasiewicz property with exponent θ, a descent method ends in finitely many steps for θ = 0,
converges linearly for θ up to ½, and otherwise has a gap that falls as k to the power −1 / (2θ − 1).
"""

import math
from dataclasses import dataclass

import numpy as np

from mmops.arrays import Array
from mmops.solving.record import History

FEWEST_POINTS = 4
# Over a short run any curve looks like a power law, and over any run a slow linear one nearly does.
FEWEST_FOR_POWER = 12
POWER_MARGIN = 0.5
# Stationarity that is only rounding, and a level from which one step to there is no gradual approach.
ROUNDING, ABRUPT = 1e-12, 1e-7
BINS = 12


@dataclass(frozen=True)
class Regime:
    """``rate`` is the gap's factor for each iteration if ``kind`` is "linear", and its power if it is "power law"."""

    kind: str
    rate: float | None = None


def regime_of(history: History, solved_directly: bool) -> Regime:
    above = history.stationarity[history.stationarity > ROUNDING]
    if solved_directly or (history.stationarity[-1] <= ROUNDING and (not above.size or above[-1] > ABRUPT)):
        return Regime("finite")
    # The minimum is unknown, but the decreases fall as the gap does: by its factor, or by its power plus one.
    decreases = -np.diff(history.value)
    if not (decreases.size and np.isfinite(decreases).all()):
        return Regime("undetermined")
    noise = np.maximum(64 * np.finfo(float).eps * np.abs(history.value[1:]), -4 * decreases.min())
    steps = np.flatnonzero(decreases > noise)
    steps = steps[steps >= steps[-1] // 4] if steps.size else steps
    if steps.size < FEWEST_POINTS:
        return Regime("undetermined")
    counts, logs = steps + 0.5, np.log(decreases[steps])
    (slope, linear_error), (power, power_error) = _line(counts, logs), _line(np.log(counts), logs)
    if steps.size >= FEWEST_FOR_POWER and power < -1 and power_error < POWER_MARGIN * linear_error:
        return Regime("power law", -power - 1)
    return Regime("linear", math.exp(slope)) if slope < 0 else Regime("undetermined")


def iterations_to(tol: float, history: History, regime: Regime) -> int | None:
    """The further iterations after which the trend of the stationarity measure meets ``tol``, if it has one."""
    measures, done = history.stationarity, history.stationarity.size - 1
    if measures[-1] <= tol:
        return 0
    steps = np.flatnonzero(measures > 0)
    steps = steps[steps > done // 4]
    if regime.rate is None or steps.size < FEWEST_POINTS:
        return None
    by_power = regime.kind == "power law"
    slope, _ = _line(np.log(steps) if by_power else steps.astype(float), np.log(measures[steps]))
    if not slope < 0:
        return None
    distance = math.log(tol / measures[-1]) / slope
    needed = done * math.expm1(min(distance, 100.0)) if by_power else distance
    return math.ceil(needed) if needed < 1e15 else None


def _line(x: Array, y: Array) -> tuple[float, float]:
    """The slope and error of a line through the means of stretches of points, in which oscillations cancel."""
    x, y = (np.array([part.mean() for part in np.array_split(z, min(BINS, z.size))]) for z in (x, y))
    x, y = x - x.mean(), y - y.mean()
    slope = float(x @ y / (x @ x))
    return slope, float(np.linalg.norm(y - slope * x))
