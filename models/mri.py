"""Compressed-sensing MRI: a complex image from a third of its Fourier samples, sparse in a wavelet basis.

The samples are simulated, from the Shepp-Logan phantom unless --input is given.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pylops

import mmops as mm
from models.common import figures
from models.common.command import Command, UsageError, positive, solve
from models.common.image_files import Image, check_format, write_image
from models.common.pictures import picture, psnr

WEIGHT, COARSEST = 3e-3, 16


@dataclass(frozen=True)
class Data:
    samples: np.ndarray
    scanner: pylops.LinearOperator
    mask: np.ndarray
    truth: np.ndarray

    @property
    def zero_filled(self) -> np.ndarray:
        return self.scanner.rmatvec(self.samples).reshape(self.mask.shape)


def make_data(size: int = 256, seed: int = 0, source: str | Path = "shepp_logan_phantom") -> Data:
    """Noisy random samples, denser at low frequencies, of a picture with a smooth phase."""
    rng = np.random.default_rng(seed)
    rows, columns = np.indices((size, size)) / size - 0.5
    truth = picture(source, size) * np.exp(1j * (columns + 2 * rows**2))
    mask = rng.random(truth.shape) < np.fft.ifftshift(0.15 + np.exp(-(rows**2 + columns**2) / 0.25**2))
    fourier = pylops.signalprocessing.FFT2D(truth.shape, norm="ortho")
    scanner = pylops.Restriction(mask.size, np.flatnonzero(mask), dtype=complex) @ fourier
    noise = rng.normal(0, 0.005, (2, mask.sum()))
    return Data(scanner.matvec(truth.ravel()) + noise[0] + 1j * noise[1], scanner, mask, truth)


def declare(data: Data, weight: float = WEIGHT) -> tuple[mm.Problem, mm.Variable]:
    x = mm.Variable(data.mask.shape, name="image", dtype=complex, init=data.zero_filled)
    levels = max((len(data.mask) // COARSEST).bit_length() - 1, 1)
    wavelets = pylops.signalprocessing.DWT2D(x.shape, wavelet="db2", level=levels, dtype=complex)
    return mm.Problem(mm.least_squares(data.scanner @ x - data.samples) + weight * mm.l1(wavelets @ x)), x


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("mri", __doc__, 256, "side of the image: a power of 2")
    command.image_options("the object, made grey and square; its samples are simulated")
    command.option("--weight", positive, WEIGHT, "weight of the wavelet coefficients")
    with command.running(argv) as args:
        if args.size.bit_count() != 1:
            raise UsageError("--size must be a power of 2, or the wavelets are not a basis")
        check_format(args.output)
        data = make_data(args.size, args.seed, args.input or "shepp_logan_phantom")
        problem, x = declare(data, args.weight)
        result = solve(problem, tol=1e-4)
        before, after = psnr(data.zero_filled, data.truth), psnr(result[x], data.truth)
        print(f"PSNR {before:.2f} dB before, {after:.2f} dB after")
        if args.output:
            write_image(args.output, Image(np.abs(result[x])))
        images = {
            f"Samples: {data.mask.mean():.0%}": np.fft.fftshift(data.mask),
            f"Zero-filled: {before:.2f} dB": np.abs(data.zero_filled),
            f"Reconstructed: {after:.2f} dB": np.abs(result[x]),
        }
        figures.save_images(args.figure, images, result)


if __name__ == "__main__":
    main()
