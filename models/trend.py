"""Piecewise-linear trends in a share's daily closing price, from 2004 to 2008.

Kim, Koh, Boyd and Gorinevsky, "l1 trend filtering". The series is the sample `goog.npz` that Matplotlib ships.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib.cbook
import numpy as np

import mmops as mm
from models.common import figures
from models.common.command import Command, UsageError, positive, solve

WEIGHT = 20.0


@dataclass(frozen=True)
class Data:
    dates: np.ndarray
    log_price: np.ndarray


def make_data(size: int | None = None, seed: int = 0) -> Data:
    """The first ``size`` trading days, or all. Nothing is random."""
    days = matplotlib.cbook.get_sample_data("goog.npz")["price_data"]
    if size is not None and size > len(days):
        raise UsageError(f"--size must be at most {len(days)}, the number of trading days")
    return Data(days["date"][:size], np.log(days["adj_close"][:size]))


def declare(data: Data, weight: float = WEIGHT, robust: bool = False) -> tuple[mm.Problem, mm.Variable]:
    """With ``robust`` the trend follows the median. Its fit is scaled to match a square at a misfit of 10%."""
    trend = mm.Variable(len(data.log_price), name="trend")
    fit = 0.05 * mm.l1(trend - data.log_price) if robust else mm.least_squares(trend - data.log_price)
    return mm.Problem(fit + weight * mm.l1(mm.diff(trend, 2))), trend


def knots(trend: np.ndarray) -> np.ndarray:
    """The days on which the slope changes by more than rounding."""
    return 1 + np.flatnonzero(np.abs(np.diff(trend, 2)) > 1e-10)


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("trend", __doc__, None, "number of trading days")
    command.option("--weight", positive, WEIGHT, "weight of the changes of slope")
    command.flag("--robust", "fit the median in place of the mean")
    with command.running(argv) as args:
        data = make_data(args.size, args.seed)
        problem, variable = declare(data, args.weight, args.robust)
        result = solve(problem)
        trend = result[variable]
        misfit, bends = np.sqrt(np.mean((trend - data.log_price) ** 2)), knots(trend)
        print(f"{len(bends)} changes of slope in {len(trend)} days; RMS misfit {misfit:.1%}; gap {result.gap:.0e}")

        figure, (axes,) = figures.panels(1, width=9, height=4)
        axes.plot(data.dates, np.exp(data.log_price), color="0.7", label="closing price")
        axes.plot(data.dates, np.exp(trend), label="trend")
        axes.plot(data.dates[bends], np.exp(trend[bends]), "ko", markersize=4, label="change of slope")
        axes.set(yscale="log", ylabel="dollars")
        axes.legend()
        figures.save(figure, args.figure)


if __name__ == "__main__":
    main()
