"""The command that removes a known blur from a photograph, whichever prior the model puts on it."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

import mmops as mm
from models.common import blurs, figures
from models.common.command import Command, number, positive, solve
from models.common.image_files import Image, check_format, read_image, write_image
from models.common.pictures import picture, psnr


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


def restoration_command(name: str, description: str | None, size: int, sigma: float, weight: float) -> Command:
    command = Command(name, description, size, "side of the built-in photograph; --input keeps its own size")
    command.image_options("a photograph that is already blurred")
    command.flag("--simulate", "take --input as sharp: blur it and add noise first, so that the PSNR is known")
    blurs.add_blur_options(command, sigma)
    command.option("--noise", number(float, 0), 0.01, "deviation of the simulated noise, with white at 1")
    command.option("--weight", positive, weight, "weight of the prior; raise it for a noisier photograph")
    return command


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
