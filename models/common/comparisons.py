"""Several ways of solving one problem, timed to the same objective."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import mmops as mm


@dataclass(frozen=True)
class Trace:
    """The objective at the start and after each iteration, against seconds."""

    time: np.ndarray
    value: np.ndarray

    def reaches(self, goal: float) -> tuple[float, float]:
        """The seconds and iterations taken to get down to ``goal``; infinite if the run never did."""
        below = np.flatnonzero(self.value <= goal)
        return (float(self.time[below[0]]), int(below[0])) if below.size else (math.inf, math.inf)


def trace(problem: mm.Problem, budget: float, goal: float = -math.inf, **options: Any) -> Trace:
    """Run until the objective is down to ``goal`` or the seconds run out. Planning is timed; compiling is not."""
    problem.solve(max_iter=2, **options)
    result = problem.solve(tol=0, max_time=budget, callback=lambda state: state.value <= goal, **options)
    if result.status is mm.Status.INTERRUPTED:
        raise KeyboardInterrupt
    return Trace(result.history.time, result.history.value)


def report(traces: Mapping[str, Trace], reference: float, slack: float) -> None:
    """Print when each run came within ``slack`` of the reference, or how far above it the run ended."""
    print(f"\nTo come within {slack:.2%} of {reference:.6g}:")
    width = max(map(len, traces))
    for label, run in traces.items():
        seconds, iterations = run.reaches(reference + slack * abs(reference))
        if math.isfinite(seconds):
            print(f"  {label:{width}}  {seconds:.3f} s, {iterations} iterations")
        else:
            excess = (run.value[-1] - reference) / abs(reference)
            print(f"  {label:{width}}  {excess:.2%} above after {run.time[-1]:.1f} s, {run.value.size - 1} iterations")


def show_traces(axes: Axes, traces: Mapping[str, Trace], reference: float, title: str) -> None:
    for label, run in traces.items():
        gap = (run.value - reference) / abs(reference)
        axes.loglog(run.time, np.where(gap > 0, gap, np.nan), label=label)
    axes.set(title=title, xlabel="seconds", ylabel="relative excess of the objective")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


def show_curve(axes: Axes, traces: Mapping[int, Trace], goal: float, setting: str) -> None:
    """Draw the time to the goal against a setting. A cross marks a run that ended short of it."""
    seconds = {key: run.reaches(goal)[0] for key, run in traces.items()}
    reached = [key for key in traces if math.isfinite(seconds[key])]
    missed = [key for key in traces if key not in reached]
    axes.plot(reached, [seconds[key] for key in reached], "o-")
    if missed:
        axes.plot(missed, [traces[key].time[-1] for key in missed], "x", label="not reached")
        axes.legend(fontsize="small")
    axes.set(title=f"Time against {setting}", xlabel=setting, ylabel="seconds", xscale="log", ylim=(0, None))
    axes.grid(alpha=0.3)
