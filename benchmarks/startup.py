"""What importing, compiling, loading compiled loops and planning cost."""

import statistics
import tempfile
import time
import timeit
from collections.abc import Sequence

import numpy as np

import mmops as mm
from benchmarks.measuring import answer_in, duration, heading, judged, python, row, script_for
from mmops.kernels import background
from models import deblur

PARTS = ("import", "demo", "tiny")
_IMPORT = "import time, pylops; began = time.perf_counter(); import mmops; print(time.perf_counter() - began)"


def demo_solves(size: int, count: int, compiled: bool | None = None) -> list[float]:
    """The seconds that each of several runs of the demo takes to declare and solve its problem."""
    data = deblur.make_data(size)
    return timeit.repeat(lambda: deblur.declare(data)[0].solve(tol=1e-4, compiled=compiled), number=1, repeat=count)


def first_solve(size: int) -> tuple[float, float]:
    """The seconds of a first solve, and those for which its loops go on compiling afterwards."""
    (seconds,), ended = demo_solves(size, 1), time.perf_counter()
    background.wait()
    return seconds, time.perf_counter() - ended


def tiny_solve(sparse: bool) -> float:
    rng = np.random.default_rng(0)
    matrix, data = rng.standard_normal((100, 50)), rng.standard_normal(100)
    began = time.perf_counter()
    x = mm.Variable(50)
    misfit = matrix @ x - data
    objective = mm.least_squares(misfit) + 3 * mm.l1(x) if sparse else mm.huber(misfit, 1) + mm.hyperbolic(x, 0.1)
    if not mm.Problem(objective).solve().converged:
        raise RuntimeError("The problem of 50 unknowns did not converge.")
    return time.perf_counter() - began


def run(parts: Sequence[str], small: bool) -> None:
    def report(what: str, seconds: float, target: float) -> None:
        row(what, judged(duration(seconds), seconds <= target), duration(target))

    heading("Cost", "Measured", "Target")
    if "import" in parts:
        added = statistics.median(float(python(_IMPORT)) for _ in range(1 if small else 5))
        report("`import mmops`, after `import pylops`", added, 0.3)
    if "demo" in parts:
        size = 16 if small else 512
        with tempfile.TemporaryDirectory() as cache:
            cold, compiling = first_solve(size) if small else answer_in(python(script_for(first_solve, size), cache))
            first, *later = answer_in(python(script_for(demo_solves, size, 4), cache))
            in_numpy = script_for(demo_solves, size, 1, False)
            (plain,) = demo_solves(size, 1, False) if small else answer_in(python(in_numpy, cache))
        repeat = statistics.median(later)
        report(f"The demo's first solve, on an empty cache; in NumPy it takes {duration(plain)}", cold, 1.5 * plain + 1)
        report("How much longer its loops take to compile in the background", compiling, 15)
        report(
            f"What a new process with a warm cache adds to a repeat solve of {duration(repeat)}", first - repeat, 1.5
        )
    if "tiny" in parts:
        for sparse, title in enumerate(("a smooth robust regression", "a lasso")):
            seconds = statistics.median(tiny_solve(bool(sparse)) for _ in range(3 if small else 21))
            report(f"Declaring, planning and solving {title} with 50 unknowns", seconds, 0.02)
