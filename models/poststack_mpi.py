"""Post-stack seismic inversion of a 3-D volume over MPI, with the inlines split between the ranks.

Run as `mpiexec -n 2 python -m models.poststack_mpi`, or without mpiexec as one rank. No rank ever holds the whole
volume. The earth is synthetic: a dome of layers cut by a fault.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pylops
import scipy.ndimage
from pylops.avo.poststack import PoststackLinearModelling
from pylops.utils.wavelets import ricker
from pylops_mpi import DistributedArray, MPIBlockDiag, MPIGradient

import mmops as mm
from models.common import figures
from models.common.command import number, positive, solve
from models.common.over_mpi import WORLD, RankedCommand, joined, own_share

NOISE, WEIGHT = 0.01, 2e-3


@dataclass(frozen=True)
class Data:
    """``shape`` counts all inlines, crosslines and samples. The rest is this rank's inlines, in log impedance."""

    shape: tuple[int, int, int]
    traces: np.ndarray
    modelling: pylops.LinearOperator
    background: np.ndarray
    truth: np.ndarray


def make_data(size: int = 96, seed: int = 0, inlines: int | None = None) -> Data:
    inlines = inlines or size
    own, rng = own_share(inlines, "inlines"), np.random.default_rng(seed)
    north, east, depth = np.ix_(own / inlines, np.arange(size) / size, np.arange(size) / size)
    dome = 0.15 * np.exp(-8 * ((north - 0.45) ** 2 + (east - 0.5) ** 2))
    age = depth + dome * (0.3 + depth) - 0.06 * (north + 0.3 * east > 0.6 + 0.3 * depth)
    tops = np.sort(rng.random(max(size // 10, 4)))
    impedances = np.linspace(3500, 8000, tops.size + 1) * rng.lognormal(0, 0.12, tops.size + 1)
    truth = np.log(impedances)[np.searchsorted(tops, age)]

    wavelet = ricker(0.004 * np.arange(min(21, 2 * (size // 4) - 1)), f0=20)[0]
    # pylops wants time on the first axis, and the ranks must split the first axis.
    time_first = pylops.Transpose(truth.shape, (2, 0, 1))
    modelling = time_first.H @ PoststackLinearModelling(wavelet / 2, nt0=size, spatdims=(own.size, size)) @ time_first
    # A generator for each inline makes the data the same on any number of ranks.
    noise = np.array([np.random.default_rng([seed, 1, inline]).normal(0, NOISE, (size, size)) for inline in own])
    background = scipy.ndimage.gaussian_filter1d(truth, size / 12, axis=2)
    return Data((inlines, size, size), modelling @ truth + noise, modelling, background, truth)


def declare(data: Data, weight: float = WEIGHT) -> tuple[mm.Problem, mm.Variable]:
    background = joined(data.background)
    m = mm.Variable(data.shape, name="log_impedance", init=background)
    fit = mm.least_squares(MPIBlockDiag([data.modelling]) @ m - joined(data.traces))
    prior = weight * mm.hyperbolic(MPIGradient(data.shape, kind="forward") @ m, delta=1e-3, axis=0)
    return mm.Problem(fit + 1e-3 * mm.least_squares(m - background) + prior), m


def own_inlines(volume: DistributedArray, data: Data) -> np.ndarray:
    return volume.local_array.reshape(data.truth.shape)


def error(estimate: np.ndarray, data: Data) -> float:
    """The root mean square of the relative error in impedance, over all ranks."""
    return float(np.sqrt(WORLD.allreduce(np.sum(np.expm1(estimate - data.truth) ** 2)) / np.prod(data.shape)))


def main(argv: Sequence[str] | None = None) -> None:
    command = RankedCommand("poststack_mpi", __doc__, 96, "number of crosslines, and of samples in a trace")
    command.option("--inlines", number(int, 2), None, "number of inlines; --size by default")
    command.option("--weight", positive, WEIGHT, "weight of the prior that favours blocky layers")
    with command.running(argv) as args:
        data = make_data(args.size, args.seed, args.inlines)
        problem, m = declare(data, args.weight)
        result = solve(problem, tol=1e-3)
        estimate = own_inlines(result[m], data)
        print(f"Error in impedance {error(data.background, data):.2%} before, {error(estimate, data):.2%} after")

        # One crossline cuts through every rank's inlines.
        volumes = data.traces, data.truth, data.background, estimate
        shares = WORLD.gather(np.array([volume[:, args.size // 2].T for volume in volumes]))
        if WORLD.rank == 0:
            traces, *models = np.concatenate(shares, axis=2)
            figure, axes = figures.panels(5)
            amplitude = np.abs(traces).max()
            figures.show(axes[0], traces, "A crossline; a line parts two ranks", -amplitude, amplitude)
            for edge in np.cumsum([share.shape[2] for share in shares[:-1]]):
                axes[0].axvline(edge - 0.5, color="C1")
            for panel, title, model in zip(
                axes[1:4], ("True impedance", "Background", "Inverted"), models, strict=True
            ):
                figures.show(panel, model, title, models[0].min(), models[0].max(), "viridis")
            figures.show_convergence(axes[4], result)
            figures.save(figure, args.figure)


if __name__ == "__main__":
    main()
