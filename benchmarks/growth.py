"""Time and memory at ten times the unknowns, and in single precision."""

from collections.abc import Callable, Sequence

import numpy as np
import pylops

import mmops as mm
from benchmarks.measuring import duration, heading, iteration_time, judged, peak_bytes, row, times
from mmops.kernels import background
from models import deblur, tv_deblur
from models.common.blurs import extend
from models.common.restoration import Blurred, simulate


def blurred_ball(side: int) -> Blurred:
    """A ball on a ramp in three dimensions, under a Gaussian blur and 1% noise."""
    depth, rows, columns = np.indices((side,) * 3, sparse=True)
    radius = np.sqrt(sum((axis / side - 0.5) ** 2 for axis in (depth, rows, columns)))
    taps = np.exp(-0.5 * np.arange(-3, 4) ** 2)
    kernel = np.einsum("i,j,k", taps, taps, taps) / taps.sum() ** 3
    return simulate(0.6 * (radius < 0.3) + 0.3 * depth / side, kernel, 0.01, 0)


def declare(data: Blurred, exact_variation: bool) -> mm.Problem:
    """The model of `deblur` or of `tv_deblur`, in the precision of the data."""
    start, frame = extend(data.observed, data.kernel.shape)
    x = mm.Variable(start.shape, dtype=start.dtype, init=start)
    fit = mm.least_squares(mm.convolve(data.kernel, x)[frame] - data.observed)
    if exact_variation:
        return mm.Problem(fit + tv_deblur.WEIGHT * mm.total_variation(x) + mm.box(x, *data.bounds))
    return mm.Problem(fit + deblur.WEIGHT * mm.hyperbolic(pylops.Gradient(x.shape, kind="forward") @ x, 0.01, axis=0))


# The title, the data, whether the prior is exact total variation, and the side of the smaller data.
CASES: dict[str, tuple[str, Callable[[int], Blurred], bool, int]] = {
    "deblur": ("Deblurring", deblur.make_data, False, 512),
    "tv": ("Total variation", tv_deblur.make_data, True, 256),
    "volume": ("Deblurring a volume", blurred_ball, False, 64),
}
PARTS = tuple(CASES)


def plain_peak(data: Blurred, exact_variation: bool) -> int:
    """The peak bytes of a solve to the end, which also holds the stopping test's arrays."""
    return peak_bytes(lambda: declare(data, exact_variation).solve())


def measure(data: Blurred, exact_variation: bool, iterations: int) -> tuple[float, int]:
    """The seconds of an iteration, and the most bytes allocated at once from declaration to result."""

    # The tiny sizes of a trial run would be factored, and solved in one iteration.
    options = {"updates": ["prox"]} if exact_variation and data.observed.size < 4096 else {}

    def solve() -> float:
        problem = declare(data, exact_variation)
        result, (x,) = problem.solve(tol=0, max_iter=iterations, **options), problem.variables
        if result[x].dtype != data.observed.dtype:
            raise RuntimeError(f"{data.observed.dtype} data gave a {result[x].dtype} result.")
        return iteration_time(result)

    solve()
    background.wait()
    return min(solve(), solve()), peak_bytes(solve)


def run(parts: Sequence[str], small: bool) -> None:
    heading(
        "Problem", "Unknowns", "An iteration", "Growth (target ≤ 15)", "Peak memory, in images",
        "Growth (target ≤ 11)", "Peak of a plain solve", "Single precision's speed-up (target > 1)",
    )  # fmt: skip
    iterations = 3 if small else 20
    for name in parts:
        title, make_data, exact, side = CASES[name]
        lesser = make_data(4 if small else side)
        shape, margin = declare(lesser, exact).variables[0].shape, len(lesser.kernel) - 1
        # The unknown extends beyond the data by the kernel's reach.
        greater = make_data(8 if small else round(shape[0] * 10 ** (1 / len(shape))) - margin)
        sizes = [(len(data.observed) + margin) ** len(shape) for data in (lesser, greater)]
        seconds, peaks = zip(measure(lesser, exact, iterations), measure(greater, exact, iterations), strict=True)
        singles = [Blurred(np.float32(data.observed), np.float32(data.kernel)) for data in (lesser, greater)]
        gains = [double / measure(data, exact, iterations)[0] for double, data in zip(seconds, singles, strict=True)]
        slower, larger = seconds[1] / seconds[0], peaks[1] / peaks[0]
        row(
            title,
            " → ".join(f"{size:,}" for size in sizes),
            " → ".join(map(duration, seconds)),
            judged(f"{slower:.1f}×", slower <= 15),
            " → ".join(f"{peak / (8 * size):.0f}" for peak, size in zip(peaks, sizes, strict=True)),
            judged(f"{larger:.1f}×", larger <= 11),
            f"{plain_peak(lesser, exact) / (8 * sizes[0]):.0f}",
            " → ".join(judged(times(gain), gain > 1) for gain in gains),
        )
