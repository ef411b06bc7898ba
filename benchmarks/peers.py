"""mmops as it comes, against tuned peers' time to the same objective value."""

import math
import statistics
import tempfile
import time
from collections.abc import Sequence

from benchmarks.measuring import answer_in, duration, heading, python, row, script_for, times
from benchmarks.problems import CASES
from benchmarks.rivals import reaches, solve_to, standings
from mmops.kernels import background

# The peers of total least squares stay so far above its minimum that one iteration passes them.
PARTS = tuple(name for name in CASES if name != "tls")
# Compilation counts towards a solve's time limit.
COMPILING_SECONDS = 60


def timed_runs(name: str, small: bool, line: float, limit: float) -> list[float]:
    """The seconds from declaration to result of a first run and three more; infinite for one short of the line."""
    seconds = []
    for allowance in (COMPILING_SECONDS, 0, 0, 0):
        case = CASES[name](small)  # New arrays and operators, so that no analysis carries over.
        began = time.perf_counter()
        problem = case.declare()
        result = solve_to(problem, line, limit + allowance)
        point = [result[variable] for variable in problem.variables]
        seconds.append(time.perf_counter() - began)
        background.wait()
        if not reaches(case.objective(*point), line):
            return [*seconds[:-1], math.inf, math.inf]
    return seconds


def run(parts: Sequence[str], small: bool) -> None:
    heading("Problem", "Best peer", "Other peers", "mmops", "Speed-up", "mmops, empty cache", "Speed-up, empty cache")
    for name in parts:
        case = CASES[name](small)
        line, costs = standings(case.rivals, case.objective, case.slack)
        if not costs:
            row(case.title, "none is installed", *[""] * 5)
            continue
        fastest = min(costs.values())
        arguments = name, small, float(line), 3 + 3 * fastest
        with tempfile.TemporaryDirectory() as cache:
            cold, *later = (
                timed_runs(*arguments) if small else answer_in(python(script_for(timed_runs, *arguments), cache))
            )
        warm = statistics.median(later)
        best, *others = (f"{peer}: {duration(costs[peer])}" for peer in sorted(costs, key=costs.__getitem__))
        others += [f"{peer}: not installed" for peer in case.rivals if peer not in costs]
        ratio = times(fastest / warm) if warm <= fastest else f"**{times(fastest / warm)}, a loss**"
        row(case.title, best, "; ".join(others), duration(warm), ratio, duration(cold), times(fastest / cold))
