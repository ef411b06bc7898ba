"""Multi-view tomography over MPI, with the views split between the ranks and the image held by all.

Run as `mpiexec -n 2 python -m models.tomography_mpi`, or without mpiexec as one rank. The projections are simulated
from the Shepp-Logan phantom, and one reading in a hundred is an outlier.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pylops
import scipy.sparse
from pylops_mpi import DistributedArray, MPIVStack

import mmops as mm
from models.common import figures
from models.common.command import number, positive, solve
from models.common.over_mpi import WORLD, RankedCommand, joined, own_share
from models.common.pictures import picture, psnr
from models.phase_retrieval import projections

VIEWS, NOISE, OUTLIERS, WEIGHT = 192, 0.5, 0.01, 4.0


@dataclass(frozen=True)
class Data:
    """``matrix`` has the rows of this rank's views alone, and ``sinogram`` is split in the same way."""

    sinogram: DistributedArray
    matrix: scipy.sparse.csr_array
    truth: np.ndarray


def make_data(size: int = 256, seed: int = 0, views: int = VIEWS) -> Data:
    truth, own = picture("shepp_logan_phantom", size), own_share(views, "views")
    field = np.ones(truth.shape, bool)
    matrix = scipy.sparse.vstack([projections(field, np.pi * view / views) for view in own], "csr")
    readings = (matrix @ truth.ravel()).reshape(own.size, size)
    for view, reading in zip(own, readings, strict=True):
        # A generator for each view makes the data the same on any number of ranks.
        rng = np.random.default_rng([seed, view])
        reading += rng.normal(0, np.where(rng.random(size) < OUTLIERS, 40 * NOISE, NOISE))
    return Data(joined(readings), matrix, truth)


def declare(data: Data, weight: float = WEIGHT) -> tuple[mm.Problem, mm.Variable]:
    x = mm.Variable(data.truth.shape, name="image")
    projector = MPIVStack([pylops.MatrixMult(data.matrix)])
    gradient = pylops.Gradient(x.shape, kind="forward")
    fit = mm.huber(projector @ x - data.sinogram, delta=2 * NOISE)
    return mm.Problem(fit + weight * mm.hyperbolic(gradient @ x, delta=0.01, axis=0)), x


def main(argv: Sequence[str] | None = None) -> None:
    command = RankedCommand("tomography_mpi", __doc__, 256, "side of the image")
    command.option("--views", number(int, 1), VIEWS, "number of angles")
    command.option("--weight", positive, WEIGHT, "weight of the prior")
    with command.running(argv) as args:
        data = make_data(args.size, args.seed, args.views)
        problem, x = declare(data, args.weight)
        result = solve(problem, tol=1e-4)
        quality, shares = psnr(result[x], data.truth), WORLD.gather(data.sinogram.local_array.reshape(-1, args.size))
        if WORLD.rank == 0:
            print(f"PSNR {quality:.2f} dB; views on each rank: {', '.join(str(len(share)) for share in shares)}")
            figure, axes = figures.panels(4)
            sinogram = np.concatenate(shares)
            figures.show(axes[0], data.truth, "Object")
            figures.show(axes[1], sinogram, "Views; a line parts two ranks", 0, np.quantile(sinogram, 0.995))
            for edge in np.cumsum([len(share) for share in shares[:-1]]):
                axes[1].axhline(edge - 0.5, color="C1")
            figures.show(axes[2], result[x], f"Reconstructed: {quality:.2f} dB")
            figures.show_convergence(axes[3], result)
            figures.save(figure, args.figure)


if __name__ == "__main__":
    main()
