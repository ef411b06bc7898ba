"""Deblurring when the blur itself is known only roughly: regularised structured total least squares.

The experiment of Gur, Sabach and Shtern, "Convergent nested alternating minimization algorithms for
non-convex optimization problems". The minimiser of the paper's model is a poor image, and its good images come
from stopping early. So the default is a well-posed variant that penalises the image's gradient.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.ndimage
from matplotlib.axes import Axes

import mmops as mm
from models.common import figures
from models.common.blurs import gaussian
from models.common.command import Command, number, solve
from models.common.image_files import Image, check_format, write_image
from models.common.pictures import picture, psnr

IMAGE_NOISE, KERNEL_NOISE = 1e-4, 1e-3
INNER_ITERATIONS, DOUBLING = (1, 10, 50, 100, 200), 10
STEP = np.array([[1.0], [-1.0]])


@dataclass(frozen=True)
class Data:
    """``rings`` has a column for each set of the kernel's entries that are equally far from its centre."""

    observed: np.ndarray
    kernel: np.ndarray
    rings: np.ndarray
    truth: np.ndarray


def make_data(size: int = 256, seed: int = 0, source: str | Path = "camera") -> Data:
    """A picture under a periodic 5 × 5 Gaussian blur, and that blur with a small relative error on each ring."""
    rng = np.random.default_rng(seed)
    truth, kernel = picture(source, size), gaussian(2.0, radius=2)
    distance = ((np.indices(kernel.shape) - 2) ** 2).sum(axis=0).reshape(-1, 1)
    rings = (distance == np.unique(distance)).astype(float)
    error = (rings @ rng.uniform(0, KERNEL_NOISE, rings.shape[1])).reshape(kernel.shape)
    observed = scipy.ndimage.convolve(truth, kernel, mode="wrap") + rng.normal(0, IMAGE_NOISE, truth.shape)
    return Data(observed, kernel * (1 + error), rings, truth)


def declare(data: Data) -> tuple[mm.Problem, mm.Variable, mm.Variable]:
    """The well-posed problem, the image and the corrections to the kernel."""
    # A blur keeps the mean brightness. Without that, the prior would trade a dimmer image for a larger kernel.
    modes = data.rings @ scipy.linalg.null_space(data.rings.sum(axis=0, keepdims=True))
    z = mm.Variable(data.observed.shape, name="image", init=data.observed)
    u = mm.Variable(modes.shape[1], name="correction", init=np.zeros(modes.shape[1]))
    kernel = (modes @ u).reshape(data.kernel.shape) + data.kernel / data.kernel.sum()
    fit = mm.least_squares(mm.convolve(kernel, z, boundary="periodic") - data.observed)
    down, across = (mm.least_squares(mm.convolve(step, z, boundary="periodic")) for step in (STEP, STEP.T))
    # The kernel's error is relative, so it is as small as the entries times their noise.
    trust = (KERNEL_NOISE * data.kernel.mean()) ** -2 * mm.least_squares(u)
    return mm.Problem(IMAGE_NOISE**-2 * fit + 100 * (down + across) + trust), z, u


def declare_published(data: Data) -> tuple[mm.Problem, mm.Variable, mm.Variable]:
    """The paper's problem with the paper's weights, the image and the corrections to the rings."""
    z = mm.Variable(data.observed.shape, name="image", init=data.observed)
    u = mm.Variable(data.rings.shape[1], name="correction", init=np.zeros(data.rings.shape[1]))
    kernel = (data.rings @ u).reshape(data.kernel.shape) + data.kernel
    fit = mm.least_squares(mm.convolve(kernel, z, boundary="periodic") - data.observed)
    prior = 0.02 * mm.least_squares(z) + KERNEL_NOISE**-2 * mm.least_squares(u)
    return mm.Problem(2 * (IMAGE_NOISE**-2 * fit + prior)), z, u


def compare(data: Data, args: argparse.Namespace, axes: Axes) -> None:
    """SPA against NAM-AG with the paper's weights, each for as many whole sweeps as fit in the inner steps."""
    problem, z, _ = declare_published(data)
    methods = {"SPA": (1, 0)} | {f"NAM-AG, s = {first}": (first, DOUBLING) for first in INNER_ITERATIONS}
    print(f"\nWith the paper's weights, after at most {args.steps} inner steps:")
    for label, (first, doubling) in methods.items():
        steps = [0]
        while (total := steps[-1] + first + (2 ** ((len(steps) - 1) // doubling) - 1 if doubling else 0)) <= args.steps:
            steps.append(total)
        options = {"inner_method": "ag", "inner_iterations": first, "doubling": doubling, "accelerate": False}
        result = problem.solve(scheme="nam", tol=0, max_iter=len(steps) - 1, **options)
        quality, seconds = psnr(result[z], data.truth), result.history.time[-1]
        print(f"  {label:16} objective {result.value:10.1f}, {quality:.2f} dB, {steps[-1]} steps, {seconds:.1f} s")
        axes.semilogy(steps[: result.iterations + 1], result.history.value, label=label)
    result = problem.solve(max_time=args.budget)
    quality, seconds = psnr(result[z], data.truth), result.history.time[-1]
    print(f"  {'derived plan':16} objective {result.value:10.1f}, {quality:.2f} dB, {result.status}, {seconds:.1f} s")
    axes.axhline(result.value, color="black", linestyle=":", label="derived plan")
    axes.set(title="The paper's weights", xlabel="inner steps", ylabel="objective")
    axes.legend(fontsize="small")


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("total_least_squares", __doc__, 256, "side of the image")
    command.image_options("a sharp picture, made grey and square; its blur is simulated")
    command.comparison_options("run SPA, NAM-AG and the derived plan on the paper's own model", 5.0)
    command.option("--steps", number(int, max(INNER_ITERATIONS)), 2000, "inner steps for SPA and each NAM-AG")
    with command.running(argv) as args:
        check_format(args.output)
        data = make_data(args.size, args.seed, args.input or "camera")
        problem, z, _ = declare(data)
        result = solve(problem)
        before, after = psnr(data.observed, data.truth), psnr(result[z], data.truth)
        print(f"PSNR {before:.2f} dB before, {after:.2f} dB after")
        if args.output:
            write_image(args.output, Image(result[z]))

        figure, axes = figures.panels(4 if args.compare else 3)
        figures.show(axes[0], data.observed, f"Blurred: {before:.2f} dB")
        figures.show(axes[1], result[z], f"Restored: {after:.2f} dB")
        figures.show_convergence(axes[2], result)
        if args.compare:
            compare(data, args, axes[3])
        figures.save(figure, args.figure)


if __name__ == "__main__":
    main()
