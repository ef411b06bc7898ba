"""Recover an image from the moduli of complex combinations of its tomographic projections.

The experiment of Chouzenoux, Pesquet and Repetti, "A block coordinate variable metric forward-backward
algorithm", at its size: 256² pixels, 360 angles, a redundant Haar frame and a known support. The paper gives
neither its image nor its weights, so these are our own. --compare is best run at --size 64.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pylops
import scipy.sparse
from matplotlib.axes import Axes

import mmops as mm
from models.common import comparisons, figures
from models.common.command import Command, positive, solve
from models.common.image_files import Image, check_format, write_image
from models.common.pictures import picture, snr

MEAN, WEIGHT, NOISE_VARIANCE = 0.8, 3.0, 0.1
PIXELS_IN_BLOCK = (16, 64, 256, 1024, 4096)
SLACK = 0.02


@dataclass(frozen=True)
class Data:
    moduli: np.ndarray
    projector: pylops.LinearOperator
    support: np.ndarray
    truth: np.ndarray


def projections(field: np.ndarray, angle: float) -> scipy.sparse.csr_array:
    """Sums of the pixels in ``field`` along parallel lines. Each is shared between the two lines nearest to it."""
    size = len(field)
    rows, columns = np.array(np.nonzero(field)) - (size - 1) / 2
    position = columns * np.cos(angle) + rows * np.sin(angle) + (size - 1) / 2
    lines = np.floor(position).astype(np.int32) + np.array([[0], [1]], np.int32)
    pixels = np.broadcast_to(np.flatnonzero(field).astype(np.int32), lines.shape)
    seen = (lines >= 0) & (lines < size)
    shares = 1 - np.abs(position - lines)
    return scipy.sparse.csr_array((shares[seen], (lines[seen], pixels[seen])), shape=(size, size**2))


def haar_synthesis(size: int) -> pylops.LinearOperator:
    """One undecimated level. The four coefficients of a pixel are adjacent, as in the paper's blocks."""
    here = scipy.sparse.eye_array(size)
    beside = scipy.sparse.eye_array(size, k=-1) + scipy.sparse.eye_array(size, k=size - 1)
    filters = (here + beside) / 2, (here - beside) / 2
    bands = scipy.sparse.hstack([scipy.sparse.kron(down, across) for down in filters for across in filters], "csc")
    return pylops.MatrixMult(bands[:, np.arange(4 * size**2).reshape(4, -1).T.ravel()].tocsr())


def make_data(size: int = 256, seed: int = 0, source: str | Path = "camera") -> Data:
    """A disc cut from a picture, seen from 360 angles at 256 pixels and proportionately at other sizes."""
    radius = np.hypot(*(np.indices((size, size)) - (size - 1) / 2))
    truth = np.where(radius <= 0.4 * size, MEAN + 0.5 * (picture(source, size) - 0.5), 0.0)
    # Neighbouring angles give the real and the imaginary part of each measurement.
    angles = np.linspace(0, np.pi, 2 * round(180 * size / 256), endpoint=False).reshape(-1, 2)
    # The frame spreads a coefficient over one more pixel. Beyond that the image is zero, and needs no entries.
    support = radius <= 0.4 * size + 1.5
    field = radius <= 0.4 * size + 3
    matrix = scipy.sparse.vstack([projections(field, a) + 1j * projections(field, b) for a, b in angles], "csr")
    noise = np.random.default_rng(seed).normal(0, np.sqrt(NOISE_VARIANCE), matrix.shape[0])
    moduli = np.maximum(np.abs(matrix @ truth.ravel()) + noise, 0)
    return Data(moduli, pylops.MatrixMult(matrix, dtype=complex), support, truth)


def declare(data: Data, weight: float = WEIGHT) -> tuple[mm.Problem, mm.Expression]:
    """The problem in the frame's coefficients, and the image that they make."""
    inside = np.repeat(data.support[..., None], 4, axis=2)
    start, bound = inside * [MEAN, 0, 0, 0], np.where(inside, np.inf, 0.0)
    x = mm.Variable(inside.shape, name="coefficients", init=start)
    image = haar_synthesis(len(inside)) @ x
    fit = mm.modulus_fit(data.projector @ image, data.moduli, delta=0.1)
    prior = 2 * mm.least_squares(x[..., 0] - start[..., 0]) + weight * mm.l1(x[..., 1:])
    return mm.Problem(fit + prior + mm.box(x, -bound, bound)), image.reshape(data.support.shape)


def compare(problem: mm.Problem, best: float, args: argparse.Namespace, axes: Sequence[Axes]) -> None:
    """The paper's three metrics on its blocks of 64 pixels, and its curve of time against block size."""
    goal = best * (1 + SLACK)

    def published(pixels: int, metric: str = "variable", order: str = "reshuffled") -> comparisons.Trace:
        options = {"block_size": 4 * pixels, "metric": metric, "order": order, "relaxation": 1.9}
        return comparisons.trace(problem, args.budget, goal, scheme="bc-vmfb", accelerate=False, **options)

    curve = {pixels: published(pixels) for pixels in PIXELS_IN_BLOCK if pixels <= args.size**2}
    methods = {
        "derived plan": comparisons.trace(problem, args.budget, goal),
        "BC-VMFB": curve[64],
        "PALM": published(64, "palm", "cyclic"),
        "BC-FB": published(64, "bc-fb", "cyclic"),
    }
    comparisons.report(methods | {f"BC-VMFB, Q = {pixels}": run for pixels, run in curve.items()}, best, SLACK)
    comparisons.show_traces(axes[0], methods, best, "Metrics, Q = 64")
    comparisons.show_curve(axes[1], curve, goal, "pixels in a block, Q")


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("phase_retrieval", __doc__, 256, "side of the image")
    command.image_options("the object, made grey and square; its measurements are simulated")
    command.option("--weight", positive, WEIGHT, "weight of the detail coefficients")
    command.comparison_options("time BC-VMFB, PALM and BC-FB as published, and several block sizes", 4.0)
    with command.running(argv) as args:
        check_format(args.output)
        data = make_data(args.size, args.seed, args.input or "camera")
        problem, image = declare(data, args.weight)
        result = solve(problem, tol=1e-3)
        estimate = result[image]
        print(f"SNR {snr(MEAN * data.support, data.truth):.2f} dB before, {snr(estimate, data.truth):.2f} dB after")
        if args.output:
            write_image(args.output, Image(estimate))

        figure, axes = figures.panels(5 if args.compare else 3)
        figures.show(axes[0], data.truth, "Object", MEAN - 0.3, MEAN + 0.25)
        figures.show(axes[1], estimate, f"Recovered: {snr(estimate, data.truth):.2f} dB", MEAN - 0.3, MEAN + 0.25)
        figures.show_convergence(axes[2], result)
        if args.compare:
            compare(problem, result.value, args, axes[3:])
        figures.save(figure, args.figure)


if __name__ == "__main__":
    main()
