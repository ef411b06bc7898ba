"""X-ray tomography from photon counts, by the Beer-Lambert law and the Poisson likelihood.

Taking logarithms first would weigh a ray with three photons like one with three thousand, and fail on a ray with
none. The counts are simulated from the Shepp-Logan phantom.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pylops
import scipy.sparse
import skimage.data
import skimage.transform

import mmops as mm
from models.common import figures
from models.common.command import Command, positive, solve
from models.common.pictures import psnr

DOSE, WEIGHT, WIDTH = 300.0, 3.0, 16.0


@dataclass(frozen=True)
class Data:
    counts: np.ndarray
    projector: scipy.sparse.csr_array
    dose: float
    truth: np.ndarray


def parallel_beams(size: int, angles: int) -> scipy.sparse.csr_array:
    """Line integrals over a square of side `WIDTH`. Each pixel is shared between the two nearest of 1.5 size rays."""
    centres, rays = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2, 3 * size // 2 + 2
    theta = np.linspace(0, np.pi, angles, endpoint=False)[:, None]
    place = centres[0] * np.cos(theta) + centres[1] * np.sin(theta) + (rays - 1) / 2
    first, beyond = (np.floor(place) + rays * np.arange(angles)[:, None]).astype(np.int32).ravel(), place.ravel() % 1
    pixels = np.tile(np.arange(size**2, dtype=np.int32), 2 * angles)
    lengths = WIDTH / size * np.r_[1 - beyond, beyond]
    return scipy.sparse.csr_array((lengths, (np.r_[first, first + 1], pixels)), (angles * rays, size**2))


def make_data(size: int = 128, seed: int = 0, dose: float = DOSE) -> Data:
    truth = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (size, size), anti_aliasing=True)
    projector = parallel_beams(size, size)
    return Data(
        np.random.default_rng(seed).poisson(dose * np.exp(-(projector @ truth.ravel()))), projector, dose, truth
    )


def declare(data: Data, weight: float = WEIGHT) -> tuple[mm.Problem, mm.Variable]:
    x = mm.Variable(data.truth.shape, name="attenuation")
    fit = mm.poisson(data.dose * mm.exp(-(data.projector @ x.ravel())), data.counts)
    return mm.Problem(fit + weight * edges(x) + mm.nonnegative(x)), x


def declare_logarithms(data: Data, weight: float = WEIGHT) -> tuple[mm.Problem, mm.Variable]:
    """The linear model, with the same prior and one weight for all rays."""
    x, counts = mm.Variable(data.truth.shape, name="attenuation"), np.maximum(data.counts, 0.5)
    fit = mm.least_squares(data.projector @ x.ravel() - np.log(data.dose / counts)) / np.mean(1 / counts)
    return mm.Problem(fit + weight * edges(x) + mm.nonnegative(x)), x


def edges(x: mm.Variable) -> mm.Objective:
    return mm.hyperbolic(pylops.Gradient(x.shape, kind="forward") @ x, delta=0.01, axis=0)


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("transmission_ct", __doc__, 128, "side of the image, and number of angles")
    command.option("--dose", positive, DOSE, "photons sent along each ray")
    command.option("--weight", positive, WEIGHT, "weight of the prior")
    with command.running(argv) as args:
        data = make_data(args.size, args.seed, args.dose)
        (problem, x), (linear, z) = declare(data, args.weight), declare_logarithms(data, args.weight)
        result = solve(problem)
        images = {"From logarithms": linear.solve()[z], "From counts": result[x]}
        before, after = (psnr(image, data.truth) for image in images.values())
        print(f"PSNR {before:.2f} dB from logarithms, {after:.2f} dB from counts")
        figures.save_images(args.figure, images, result, high=0.5)


if __name__ == "__main__":
    main()
