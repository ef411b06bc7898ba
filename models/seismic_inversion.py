"""Post-stack seismic inversion: acoustic impedance from a band-limited section, with pylops's own operator.

The earth is synthetic: folded layers cut by a fault. The data lack the low frequencies, so a smooth
background model supplies them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pylops
import scipy.ndimage
from pylops.avo.poststack import PoststackLinearModelling
from pylops.utils.wavelets import ricker

import mmops as mm
from models.common import figures
from models.common.command import Command, positive, solve

WEIGHT = 3e-3


@dataclass(frozen=True)
class Data:
    """``background`` and ``truth`` are logarithms of impedance, with time down the rows."""

    section: np.ndarray
    modelling: pylops.LinearOperator
    background: np.ndarray
    truth: np.ndarray


def make_data(size: int = 256, seed: int = 0) -> Data:
    rng = np.random.default_rng(seed)
    depth, offset = np.indices((size, size)) / size
    age = depth + 0.06 * (0.3 + depth) * np.sin(7 * offset) - 0.05 * (offset > 0.45 + 0.3 * depth)
    tops = np.sort(rng.random(max(size // 12, 4)))
    impedances = np.linspace(3500, 8000, tops.size + 1) * rng.lognormal(0, 0.12, tops.size + 1)
    truth = np.log(impedances)[np.searchsorted(tops, age)]
    wavelet = ricker(0.004 * np.arange(min(21, 2 * (size // 4) - 1)), f0=20)[0]
    modelling = PoststackLinearModelling(wavelet / 2, nt0=size, spatdims=size)
    clean = modelling @ truth
    section = clean + rng.normal(0, 0.2 * clean.std(), clean.shape)
    return Data(section, modelling, scipy.ndimage.gaussian_filter(truth, size / 20), truth)


def declare(data: Data, weight: float = WEIGHT) -> tuple[mm.Problem, mm.Variable]:
    m = mm.Variable(data.background.shape, name="log_impedance", init=data.background)
    gradient = pylops.Gradient(m.shape, kind="forward")
    fit = mm.least_squares(data.modelling @ m - data.section) + 1e-3 * mm.least_squares(m - data.background)
    return mm.Problem(fit + weight * mm.hyperbolic(gradient @ m, delta=1e-3, axis=0)), m


def error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The root mean square of the relative error in impedance."""
    return float(np.sqrt(np.mean(np.expm1(estimate - truth) ** 2)))


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("seismic_inversion", __doc__, 256, "number of traces, and of samples in each")
    command.option("--weight", positive, WEIGHT, "weight of the prior that favours blocky layers")
    with command.running(argv) as args:
        data = make_data(args.size, args.seed)
        problem, m = declare(data, args.weight)
        result = solve(problem, tol=1e-4)
        before, after = error(data.background, data.truth), error(result[m], data.truth)
        print(f"Error in impedance {before:.2%} before, {after:.2%} after")

        figure, axes = figures.panels(3, 2)
        amplitude, trace = np.abs(data.section).max(), args.size // 3
        figures.show(axes[0], data.section, "Seismic section", -amplitude, amplitude)
        models = {"True impedance": data.truth, "Background": data.background, "Inverted": result[m]}
        for panel, (title, model) in zip(axes[1:4], models.items(), strict=True):
            figures.show(panel, model, title, data.truth.min(), data.truth.max(), "viridis")
            axes[4].plot(np.exp(model[:, trace]), label=title)
        axes[4].set(title=f"Trace {trace}", xlabel="sample", ylabel="impedance")
        axes[4].legend()
        figures.show_convergence(axes[5], result)
        figures.save(figure, args.figure)


if __name__ == "__main__":
    main()
