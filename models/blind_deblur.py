"""Remove an unknown, roughly straight motion blur, solving for the image and the kernel together.

Without --input, the photograph is scikit-image's clock, taken with a moving camera. It has no ground truth.
Left free, a kernel shrinks towards a point, which explains any blurred image. So it is tied to the streak
that the photograph's cepstrum shows. Curved shake and defocus are beyond this model.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pylops

import mmops as mm
from models import deblur
from models.common import blurs, figures
from models.common.command import Command, UsageError, number, positive, solve
from models.common.image_files import Image, check_format, read_image, write_image
from models.common.pictures import picture
from models.common.restoration import Blurred

GAMMA, WEIGHT, STIFFNESS = 2.2, 8e-4, 15.0
SHORTEST, SMALLEST_SIDE = 4, 24


@dataclass(frozen=True)
class Data:
    """``observed`` is in linear light, where a blur is a convolution. ``streak`` is the guess at the kernel."""

    observed: np.ndarray
    streak: np.ndarray


def find_streak(image: np.ndarray) -> tuple[float, float]:
    """The length in pixels and the angle in degrees of a straight blur, from the dip that it makes in the cepstrum."""
    window = np.outer(*(np.hanning(side) for side in image.shape))
    spectrum = np.abs(np.fft.fft2((image - image.mean()) * window))
    floor = max(np.median(spectrum), np.finfo(float).tiny)
    dip = -np.fft.fftshift(np.fft.ifft2(np.log(spectrum + floor)).real)
    lags = np.array(np.meshgrid(*(np.arange(side) - side // 2 for side in image.shape), indexing="ij"))
    possible = (np.hypot(*lags) >= SHORTEST) & (np.hypot(*lags) <= min(image.shape) / 3)
    deepest = lags[:, possible][:, dip[possible].argmax()]
    # The centre of the dip places the streak's end to a fraction of a pixel.
    near = np.abs(lags - deepest[:, None, None]).max(axis=0) <= 1
    down, right = np.average(lags[:, near], axis=1, weights=np.maximum(dip[near], np.finfo(float).eps))
    return math.hypot(down, right), (math.degrees(math.atan2(-down, right)) + 90) % 180 - 90


def streak_kernel(length: float, degrees: float) -> np.ndarray:
    """A straight streak, with two pixels of room on each side."""
    kernel = blurs.motion(length, degrees)
    return np.pad(kernel[np.ix_(kernel.any(axis=1), kernel.any(axis=0))], 2)


def make_data(size: int | None = None, seed: int = 0) -> Data:
    """The clock, or its central square resampled to ``size``. The photograph is real, so nothing is random."""
    observed = picture("clock", size) ** GAMMA
    return Data(observed, streak_kernel(*find_streak(observed)))


def declare(data: Data, weight: float = WEIGHT) -> tuple[mm.Problem, mm.Expression, mm.Variable]:
    """The problem, the part of the scene that lies in the frame, and the kernel."""
    start, frame = blurs.extend(data.observed, data.streak.shape)
    x = mm.Variable(start.shape, name="scene", init=start)
    h = mm.Variable(data.streak.shape, name="kernel", init=data.streak)
    gradient = pylops.Gradient(x.shape, kind="forward")
    # The image's prior is what pulls the kernel towards a point, so the tie is scaled to that prior's size.
    tie = STIFFNESS * weight * np.hypot(*np.gradient(data.observed)).sum() / np.sum(data.streak**2)
    objective = (
        mm.least_squares(mm.convolve(h, x)[frame] - data.observed)
        + weight * mm.hyperbolic(gradient @ x, delta=0.005, axis=0)
        + tie * mm.least_squares(h - data.streak)
        + mm.simplex(h)
    )
    return mm.Problem(objective), x[frame], h


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("blind_deblur", __doc__, None, "resample the clock to this side; --input keeps its own size")
    command.image_options("a photograph blurred by motion")
    command.option("--motion", number(float, 1), None, "length of the streak in pixels, in place of the estimate")
    command.option("--angle", number(float, -360), None, "its angle in degrees, in place of the estimate")
    command.option("--gamma", positive, GAMMA, "exponent that turns samples into light; 1 for linear data")
    command.option("--weight", positive, WEIGHT, "weight of the image's prior; raise it for a noisier photograph")
    with command.running(argv) as args:
        image = read_image(args.input) if args.input else Image(picture("clock", args.size))
        check_format(args.output, image)
        light = np.maximum(image.channels, 0) ** args.gamma
        grey = light.mean(axis=0)
        if min(grey.shape) < SMALLEST_SIDE:
            raise UsageError(f"cannot use {args.input or '--size'}: a side must have at least {SMALLEST_SIDE} pixels")
        if (args.motion or 0) > max(grey.shape):
            raise UsageError("--motion is longer than the photograph")
        length, angle = find_streak(grey)
        length, angle = args.motion or length, angle if args.angle is None else args.angle
        print(f"Starting from a streak of {length:.1f} pixels at {angle:.1f}°\n")
        data = Data(grey, streak_kernel(length, angle))
        problem, scene, h = declare(data, args.weight)
        result = solve(problem, tol=1e-4, max_iter=1000)
        kernel, planes = result[h], [result[scene]]
        print(f"The kernel moved {np.linalg.norm(kernel - data.streak) / np.linalg.norm(data.streak):.1%} from it")
        if len(light) > 1:
            known = (deblur.declare(Blurred(plane, kernel), args.weight) for plane in light)
            planes = [solve(colour, explain=False, tol=1e-4)[sharp] for colour, sharp in known]
        restored = np.maximum(planes, 0) ** (1 / args.gamma)
        if args.output:
            write_image(args.output, image.with_channels(restored))

        figure, axes = figures.panels(2, 2, width=6, height=3.7)
        axes[0].get_gridspec().set_height_ratios([2, 1])
        figures.show(axes[0], image.channels, "Photograph", low=image.channels.min())
        figures.show(axes[1], restored, "Restored", low=image.channels.min())
        figures.show(axes[2], kernel, "Kernel, {} × {}".format(*kernel.shape), high=kernel.max())
        figures.show_convergence(axes[3], result)
        figures.save(figure, args.figure)


if __name__ == "__main__":
    main()
