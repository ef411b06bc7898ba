"""Blur kernels, and the margin of unseen scene that a blur mixes into a photograph."""

import argparse
import math
from pathlib import Path

import numpy as np
import scipy.signal

from models.common.command import Command, UsageError, number, positive
from models.common.image_files import read_image

WIDEST = 1001


def gaussian(sigma: float, radius: int | None = None) -> np.ndarray:
    """A Gaussian kernel that sums to 1, cut off at 3.5 deviations unless a radius is given."""
    radius = math.ceil(3.5 * sigma) if radius is None else radius
    profile = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 0.01)) ** 2)
    return np.outer(profile, profile) / profile.sum() ** 2


def motion(length: float, degrees: float = 0.0) -> np.ndarray:
    """A straight streak of ``length`` pixels, turned anticlockwise from the horizontal."""
    radius, angle = math.ceil(length / 2), math.radians(degrees)
    rows, columns = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    along = columns * math.cos(angle) - rows * math.sin(angle)
    across = columns * math.sin(angle) + rows * math.cos(angle)
    kernel = np.clip((length + 1) / 2 - np.abs(along), 0, 1) * np.clip(1 - np.abs(across), 0, 1)
    return kernel / kernel.sum()


def add_blur_options(command: Command, sigma: float) -> None:
    choice = command.add_mutually_exclusive_group()
    choice.add_argument(
        "--sigma", type=positive, default=sigma, help="Gaussian blur: deviation in pixels (%(default)s)"
    )
    choice.add_argument("--motion", type=positive, help="straight motion blur: length in pixels")
    choice.add_argument("--kernel", type=Path, help="any blur: an image or .npy file, centred at its shape // 2")
    command.option("--angle", number(float, -360), None, "direction of --motion, in degrees from the horizontal")


def chosen_kernel(args: argparse.Namespace) -> np.ndarray:
    """The kernel that the options describe, scaled to sum to 1."""
    if args.angle is not None and args.motion is None:
        raise UsageError("--angle needs --motion")
    if args.kernel is not None:
        kernel = read_image(args.kernel).channels.mean(axis=0)
        if kernel.sum() <= 1e-6 * np.abs(kernel).sum():
            raise UsageError(f"cannot use {args.kernel}: a blur's entries must have a positive sum")
        return kernel / kernel.sum()
    if (args.motion or 7 * args.sigma) > WIDEST:
        raise UsageError(f"{'--motion' if args.motion else '--sigma'} gives a blur over {WIDEST} pixels wide")
    return motion(args.motion, args.angle or 0.0) if args.motion else gaussian(args.sigma)


def extend(image: np.ndarray, kernel_shape: tuple[int, ...]) -> tuple[np.ndarray, tuple[slice, ...]]:
    """The image mirrored out to all the scene that its pixels saw, and the slices that crop it back."""
    margins = [((taps - 1) // 2, taps // 2) for taps in kernel_shape]
    frame = tuple(slice(before, before + length) for (before, _), length in zip(margins, image.shape, strict=True))
    return np.pad(image, margins, mode="symmetric"), frame


def blur(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Blur a picture as if the scene went on beyond its edges."""
    return scipy.signal.convolve(extend(image, kernel.shape)[0], kernel, mode="valid")
