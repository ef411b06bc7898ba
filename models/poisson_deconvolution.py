"""Deconvolve a photon-limited image, with the Poisson likelihood and nonnegative intensities.

Without --input, the counts are simulated from scikit-image's Hubble deep field (NASA).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pylops

import mmops as mm
from models.common import blurs, figures
from models.common.command import Command, UsageError, number, positive, solve
from models.common.image_files import Image, check_format, read_image, write_image
from models.common.pictures import picture, psnr

SIGMA, PEAK, BACKGROUND, WEIGHT = 1.5, 200.0, 1.0, 0.015


@dataclass(frozen=True)
class Data:
    counts: np.ndarray
    kernel: np.ndarray
    background: float
    truth: np.ndarray | None = None


def simulate(truth: np.ndarray, kernel: np.ndarray, background: float, seed: int) -> Data:
    mean = np.maximum(blurs.blur(truth, kernel), 0) + background
    return Data(np.random.default_rng(seed).poisson(mean), kernel, background, truth)


def make_data(size: int = 384, seed: int = 0) -> Data:
    return simulate(PEAK * picture("hubble_deep_field", size), blurs.gaussian(SIGMA), BACKGROUND, seed)


def declare(data: Data, weight: float = WEIGHT) -> tuple[mm.Problem, mm.Expression]:
    """The problem, and the part of its unknown that lies in the frame."""
    extended, frame = blurs.extend(data.counts, data.kernel.shape)
    x = mm.Variable(extended.shape, name="sky", init=np.full(extended.shape, data.counts.mean()))
    gradient = pylops.Gradient(x.shape, kind="forward")
    fit = mm.poisson(mm.convolve(data.kernel, x)[frame] + data.background, data.counts)
    return mm.Problem(fit + weight * mm.hyperbolic(gradient @ x, delta=1.0, axis=0) + mm.nonnegative(x)), x[frame]


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("poisson_deconvolution", __doc__, 384, "side of the built-in image; --input keeps its own size")
    command.image_options("a blurred image whose samples are photon counts")
    command.flag("--simulate", "take --input as sharp: blur it and draw counts first, so that the PSNR is known")
    blurs.add_blur_options(command, SIGMA)
    command.option("--peak", positive, PEAK, "simulated photons in a white pixel")
    command.option("--background", number(float, 0), BACKGROUND, "known background, in photons a pixel")
    command.option("--weight", positive, WEIGHT, "weight of the prior")
    with command.running(argv) as args:
        image = read_image(args.input) if args.input else Image(picture("hubble_deep_field", args.size))
        check_format(args.output, image)
        if image.channels.min() < 0:
            raise UsageError(f"cannot use {args.input}: photon counts cannot be negative")
        simulated, kernel = args.simulate or args.input is None, blurs.chosen_kernel(args)
        white = args.peak if simulated else image.white
        planes = [
            simulate(plane, kernel, args.background, args.seed + index)
            if simulated
            else Data(plane, kernel, args.background)
            for index, plane in enumerate(white * image.channels)
        ]
        results, restored = [], np.empty_like(image.channels)
        for index, plane in enumerate(planes):
            problem, sky = declare(plane, args.weight)
            results.append(solve(problem, explain=index == 0, tol=1e-4))
            restored[index] = results[-1][sky] / white

        observed = np.array([plane.counts - args.background for plane in planes]) / white
        titles = ["Counts", "Restored"]
        if simulated:
            before, after = psnr(observed, image.channels), psnr(restored, image.channels)
            print(f"PSNR {before:.2f} dB before, {after:.2f} dB after")
            titles = [f"Counts: {before:.2f} dB", f"Restored: {after:.2f} dB"]
        if args.output:
            write_image(args.output, image.with_channels(restored))
        figures.save_images(args.figure, dict(zip(titles, (observed, restored), strict=True)), *results, high=0.7)


if __name__ == "__main__":
    main()
