"""Maps of the spin density and the T2 decay, straight from undersampled k-space.

Each echo has too few samples for an image of its own, but all echoes share the two maps. The samples are simulated
from the Shepp-Logan phantom.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pylops
import skimage.data
import skimage.transform

import mmops as mm
from models.common import figures
from models.common.command import Command, positive, solve

# The echo times, in units of 100 ms.
ECHOES = np.linspace(0.15, 1.5, 10)[:, None, None]
NOISE, SAMPLED, WEIGHT = 0.01, 0.25, 2e-3


@dataclass(frozen=True)
class Data:
    samples: np.ndarray
    sampling: pylops.LinearOperator
    density: np.ndarray
    rate: np.ndarray

    @property
    def zero_filled(self) -> np.ndarray:
        return (self.sampling.H @ self.samples).reshape(len(ECHOES), *self.rate.shape)

    def error(self, rate: np.ndarray) -> float:
        """The median relative error of T2 in the tissue."""
        return float(np.median(np.abs(self.rate / rate - 1)[np.abs(self.density) > 0.3]))


def make_data(size: int = 96, seed: int = 0) -> Data:
    rng = np.random.default_rng(seed)
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (size, size), order=0, anti_aliasing=False)
    density = np.minimum(3 * phantom, 1) * np.exp(1j * np.linspace(-0.5, 0.5, size))
    rate = 0.6 + 2 * np.minimum(phantom, 0.6)
    # Each echo has its own random lines of k-space, and the central ones.
    lines = (rng.random((len(ECHOES), size)) < SAMPLED) | (np.abs(np.fft.fftfreq(size)) < 0.02)
    transform = pylops.signalprocessing.FFT2D((len(ECHOES), size, size), axes=(1, 2), norm="ortho")
    kept = np.flatnonzero(lines.repeat(size))
    sampling = pylops.Restriction(transform.shape[0], kept, dtype=complex) @ transform
    noise = NOISE * rng.standard_normal((kept.size, 2)) @ [1, 1j]
    return Data(sampling @ (density * np.exp(-ECHOES * rate)).ravel() + noise, sampling, density, rate)


def declare(data: Data, weight: float = WEIGHT) -> tuple[mm.Problem, mm.Variable, mm.Variable]:
    """The problem, the complex density, and the decay rate 1 / T2."""
    shape = data.rate.shape
    density = mm.Variable(shape, name="density", dtype=complex, init=data.zero_filled[0])
    rate = mm.Variable(shape, name="rate", init=1.0)
    signal = density * mm.exp(-ECHOES * rate.broadcast_to((len(ECHOES), *shape)))
    gradient = pylops.Gradient(shape, kind="forward")
    prior = sum(mm.hyperbolic(gradient @ image, delta=0.02, axis=0) for image in (density, rate))
    return mm.Problem(mm.least_squares(data.sampling @ signal - data.samples) + weight * prior), density, rate


def fit_pixels(images: np.ndarray) -> np.ndarray:
    """The decay rate of each pixel's moduli, fitted on its own."""
    amplitude, rate = mm.Variable(images.shape[1:]), mm.Variable(images.shape[1:], init=1.0)
    signal = amplitude * mm.exp(-ECHOES * rate.broadcast_to(images.shape))
    return mm.Problem(mm.least_squares(signal - np.abs(images)) + mm.box(rate, 0.1, 10)).solve()[rate]


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("t2_mapping", __doc__, 96, "side of the maps")
    command.option("--weight", positive, WEIGHT, "weight of the prior")
    with command.running(argv) as args:
        data = make_data(args.size, args.seed)
        problem, _, rate = declare(data, args.weight)
        result = solve(problem)
        rates = {"True T2": data.rate, "Pixel by pixel": fit_pixels(data.zero_filled), "From k-space": result[rate]}
        _, before, after = map(data.error, rates.values())
        print(f"Error in T2 {before:.1%} pixel by pixel, {after:.1%} from k-space")
        tissue = np.abs(data.density) > 0.3
        figures.save_images(args.figure, {title: tissue / found for title, found in rates.items()}, result, high=1.2)


if __name__ == "__main__":
    main()
