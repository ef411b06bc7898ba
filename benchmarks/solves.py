"""A plain ``problem.solve()``, which must stop by itself, against tuned peers that are stopped with hindsight."""

import math
import statistics
import tempfile
import time
import warnings
from collections.abc import Sequence

from benchmarks import imaging, problems
from benchmarks.measuring import answer_in, duration, heading, python, row, script_for, times
from benchmarks.rivals import reaches, standings
from mmops.kernels import background

CASES = problems.CASES | imaging.CASES
PARTS = tuple(CASES)
# What `converged` promises by default.
SLACK = 1e-4


def timed_solves(name: str, small: bool, line: float, limit: float) -> list[float]:
    """The seconds from declaration to result of a first run and three more; infinite unless it converged in time."""
    seconds = []
    for allowance in (30, 30, 0, 0, 0):
        case = CASES[name](small)  # New arrays and operators, so that no analysis carries over.
        began = time.perf_counter()
        problem = case.declare()
        with warnings.catch_warnings(action="ignore"):
            result = problem.solve(max_time=limit + allowance)
        point = [result[variable] for variable in problem.variables]
        seconds.append(time.perf_counter() - began)
        if not (result.converged and reaches(case.objective(*point), line)):
            return [seconds[0] if len(seconds) > 1 else math.inf, math.inf]
        background.wait()
    # The second run loads the loops that the first had compiled.
    return [seconds[0], *seconds[2:]]


def run(parts: Sequence[str], small: bool) -> None:
    heading("Problem", "Best peer", "Other libraries", "mmops", "Speed-up", "mmops, empty cache")
    ratios = []
    for name in parts:
        try:
            case = CASES[name](small)
        except ModuleNotFoundError as missing:
            row(name, f"{missing.name} is not installed", *[""] * 4)
            continue
        line, costs = standings(case.rivals, case.objective, SLACK)
        if not costs:
            row(case.title, "none is installed", *[""] * 4)
            continue
        # Of one peer's settings, only the best is shown.
        peers: dict[str, float] = {}
        for peer in sorted(costs, key=costs.__getitem__):
            peers.setdefault(peer.partition(",")[0], costs[peer])
        fastest = min(peers.values())
        arguments = name, small, float(line), 1 if small else 5 + 5 * fastest
        with tempfile.TemporaryDirectory() as cache:
            cold, *later = (
                timed_solves(*arguments) if small else answer_in(python(script_for(timed_solves, *arguments), cache))
            )
        warm, (best, *others) = statistics.median(later), (f"{peer}: {duration(cost)}" for peer, cost in peers.items())
        ratios.append(fastest / warm)
        ratio = times(ratios[-1]) if warm <= fastest else f"**{times(ratios[-1])}, a loss**"
        row(case.title, best, "; ".join(others), duration(warm), ratio, duration(cold))
    if finished := [ratio for ratio in ratios if ratio > 0]:
        mean = times(statistics.geometric_mean(finished))
        print(f"\n{len(finished)} of {len(ratios)} finish, at a geometric mean of {mean}.")
