"""mmops as it comes, against tuned peers' time to the same objective value."""

import math
import statistics
import time
from collections.abc import Sequence

from benchmarks.measuring import duration, heading, row, times
from benchmarks.problems import CASES
from benchmarks.rivals import reaches, solve_to, standings
from mmops.kernels import background

# The peers of total least squares stay so far above its minimum that one iteration passes them.
PARTS = tuple(name for name in CASES if name != "tls")
# Compilation counts towards a solve's time limit.
COMPILING_SECONDS = 60


def seconds_to(name: str, small: bool, line: float, limit: float) -> float:
    """The median seconds from declaration to result of three runs after two; infinite if one is short of the line."""
    seconds = []
    for allowance in (COMPILING_SECONDS, COMPILING_SECONDS, 0, 0, 0):
        case = CASES[name](small)  # New arrays and operators, so that no analysis carries over.
        began = time.perf_counter()
        problem = case.declare()
        result = solve_to(problem, line, limit + allowance)
        point = [result[variable] for variable in problem.variables]
        seconds.append(time.perf_counter() - began)
        background.wait()
        if not reaches(case.objective(*point), line):
            return math.inf
    return statistics.median(seconds[2:])


def run(parts: Sequence[str], small: bool) -> None:
    heading("Problem", "Best peer", "Other peers", "mmops", "Speed-up")
    for name in parts:
        case = CASES[name](small)
        line, costs = standings(case.rivals, case.objective, case.slack)
        if not costs:
            row(case.title, "none is installed", *[""] * 3)
            continue
        fastest = min(costs.values())
        ours = seconds_to(name, small, line, 3 + 3 * fastest)
        best, *others = (f"{peer}: {duration(costs[peer])}" for peer in sorted(costs, key=costs.__getitem__))
        others += [f"{peer}: not installed" for peer in case.rivals if peer not in costs]
        ratio = times(fastest / ours) if ours <= fastest else f"**{times(fastest / ours)}, a loss**"
        row(case.title, best, "; ".join(others), duration(ours), ratio)
