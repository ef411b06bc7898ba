"""How far an iteration of deblurring is from the limit that memory bandwidth sets."""

import timeit
from collections.abc import Sequence

import numpy as np

from benchmarks.measuring import duration, heading, iteration_time, rounded, row, times
from mmops.kernels.jit import kernel
from mmops.kernels.threads import spread
from models import deblur

SIDES = {"512": 512, "2048": 2048}
PARTS = tuple(SIDES)
# The count below is of this iteration, so the planner is held to it.
OPTIONS = {"scheme": "3mg", "subspace": "memory", "memory": 1, "preconditioner": "diagonal", "inner_steps": 2}
# Image-sized arrays read and written. The terms' arguments make three: one residual and two differences.
PASSES = {
    "the blur's adjoint": 1 + 1,
    "the differences' adjoint, added to that": 3 + 1,
    "the preconditioner": 2 + 1,
    "the blur of the direction": 1 + 1,
    "the differences of the direction": 1 + 2,
    "two inner steps, each reading the arguments and two directions' images": 2 * 3 * 3,
    "moving the arguments, and storing the step's images and the penalties' gradients": 3 * (3 + 3),
    "moving the unknown and storing the step": 3 + 2,
}
# What those passes touch: x, its gradient, the preconditioner and two directions, and three arrays for each argument.
WORKING_SET = 5 + 3 * 3


@kernel
def _triad(start: int, stop: int, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    out, first, second = a[start:stop], b[start:stop], c[start:stop]
    for i in range(out.size):
        out[i] = first[i] + 0.5 * second[i]


def triad_bandwidth(footprint: int) -> float:
    """The bytes a second of a = b + c / 2 on all threads, over arrays of ``footprint`` bytes in all."""
    arrays = [np.ones(footprint // 24) for _ in range(3)]
    count = arrays[0].size
    return 24 * count / min(timeit.repeat(lambda: spread(_triad, count, count, *arrays), number=1, repeat=20))


def run(parts: Sequence[str], small: bool) -> None:
    heading("Image", "Working set", "Moved in an iteration", "Triad", "Limit", "Measured", "Measured ÷ limit")
    for name in parts:
        side = 16 if small else SIDES[name]
        problem = deblur.declare(deblur.make_data(side))[0]
        image = 8 * problem.variables[0].size
        seconds = min(iteration_time(problem.solve(tol=0, max_iter=20, **OPTIONS)) for _ in range(3))
        moved, speed = sum(PASSES.values()) * image, triad_bandwidth(WORKING_SET * image)
        sizes = f"{rounded(WORKING_SET * image / 1e6)} MB", f"{rounded(moved / 1e6)} MB", f"{rounded(speed / 1e9)} GB/s"
        row(f"{side}²", *sizes, duration(moved / speed), duration(seconds), times(seconds * speed / moved))
