"""The command that removes a known blur from a photograph, whichever prior the model puts on it."""

import argparse
import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import mmops as mm
from models.common import blurs, figures
from models.common.command import Command, number, positive, solve
from models.common.image_files import Image, check_format, read_image, write_image
from models.common.pictures import picture, psnr

# A weight is chosen on a window of this side, by solves of at most this many iterations.
WINDOW, MOST_ITERATIONS = 256, 500
# The least weight suits noise of about half a grey level in 255. Lossy compression correlates the noise, which
# cross-validation then takes for detail, so such a file gets at least the weight for 1% noise.
LEAST_WEIGHT, LEAST_LOSSY_WEIGHT, LARGEST_WEIGHT = 5e-5, 6e-4, 1.0


@dataclass(frozen=True)
class Blurred:
    """One plane of a blurred photograph. ``bounds`` is the range in which its pixels can lie."""

    observed: np.ndarray
    kernel: np.ndarray
    truth: np.ndarray | None = None
    bounds: tuple[float, float] = (0.0, 1.0)


def simulate(truth: np.ndarray, kernel: np.ndarray, noise: float, seed: int) -> Blurred:
    observed = blurs.blur(truth, kernel) + noise * np.random.default_rng(seed).standard_normal(truth.shape)
    return Blurred(observed, kernel, truth)


def restoration_command(name: str, description: str | None, size: int, sigma: float, weight: float | None) -> Command:
    """With no default ``weight``, `restore` is to choose one."""
    command = Command(name, description, size, "side of the built-in photograph; --input keeps its own size")
    command.image_options("a photograph that is already blurred")
    command.flag("--simulate", "take --input as sharp: blur it and add noise first, so that the PSNR is known")
    blurs.add_blur_options(command, sigma)
    command.option("--noise", number(float, 0), 0.01, "deviation of the simulated noise, with white at 1")
    chosen = "" if weight else "; with --input it is chosen from the data by default"
    command.option("--weight", positive, weight, f"weight of the prior; raise it for a noisier photograph{chosen}")
    return command


def busiest_part(plane: Blurred) -> Blurred:
    """Of a few windows, the one that varies most. A small plane is returned whole."""
    observed, side = plane.observed, max(WINDOW, 4 * max(plane.kernel.shape))
    starts = (np.unique(np.linspace(0, max(length - side, 0), 5).astype(int)) for length in observed.shape)
    windows = (observed[top : top + side, left : left + side] for top, left in itertools.product(*starts))
    return Blurred(max(windows, key=np.var), plane.kernel, None, plane.bounds)


def is_lossy(path: Path) -> bool:
    """Whether the file is a JPEG or a WebP, by its content."""
    with path.open("rb") as file:
        head = file.read(12)
    return head.startswith(b"\xff\xd8") or head[8:] == b"WEBP"


def chosen_weight(plane: Blurred, declare: Callable[..., tuple[mm.Problem, mm.Expression]], least: float) -> float:
    """By `Problem.tune`, which needs no noise level."""
    excess = mm.Parameter(1.0, name="weight")
    problem = declare(busiest_part(plane), least + excess)[0]
    try:
        with warnings.catch_warnings(action="ignore"):
            result = problem.tune(excess, max_iter=MOST_ITERATIONS)
    except mm.ModelError:
        return least  # A flat or tiny picture has nothing to cross-validate.
    if result.status is mm.Status.INTERRUPTED:
        raise KeyboardInterrupt
    return min(least + float(result[excess]), LARGEST_WEIGHT)


def restore(
    args: argparse.Namespace, declare: Callable[..., tuple[mm.Problem, mm.Expression]], **settings: float
) -> None:
    """Restore each colour plane with ``declare``'s model, then report and save."""
    image = read_image(args.input) if args.input else Image(picture("camera", args.size))
    check_format(args.output, image)
    kernel, channels = blurs.chosen_kernel(args), image.channels
    if args.simulate or args.input is None:
        planes = [simulate(plane, kernel, args.noise, args.seed + index) for index, plane in enumerate(channels)]
    else:
        planes = [Blurred(plane, kernel) for plane in channels]
    bounds = (min(channels.min(), 0.0), max(channels.max(), 1.0))

    if args.weight is None:
        least = LEAST_LOSSY_WEIGHT if planes[0].truth is None and is_lossy(args.input) else LEAST_WEIGHT
        args.weight = chosen_weight(replace(planes[len(planes) // 2], bounds=bounds), declare, least)
        print(f"Weight {args.weight:.2g}, chosen from the data", end="\n\n", flush=True)

    results, restored = [], np.empty_like(channels)
    for index, plane in enumerate(planes):
        problem, sharp = declare(replace(plane, bounds=bounds), args.weight)
        results.append(solve(problem, explain=index == 0, **settings))
        restored[index] = results[-1][sharp]

    observed = np.array([plane.observed for plane in planes])
    titles = ["Blurred", "Restored"]
    if planes[0].truth is not None:
        before, after = psnr(observed, channels), psnr(restored, channels)
        print(f"PSNR {before:.2f} dB before, {after:.2f} dB after")
        titles = [f"Blurred: {before:.2f} dB", f"Restored: {after:.2f} dB"]
    if args.output:
        write_image(args.output, image.with_channels(restored))
    figures.save_images(args.figure, dict(zip(titles, (observed, restored), strict=True)), *results)
