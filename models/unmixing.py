"""Nonnegative unmixing of infrared spectra measured during a fermentation, checked against HPLC.

The data come with the chemotools package, which credits them to Cabaneros Lopez Pau, Udugama Isuru A.,
Thomsen Sune Tjalfe, Roslander Christian, Junicke Helena, Mauricio Iglesias Miguel and Gernaey Krist V.,
"Transforming data into information: A parallel hybrid model for real-time state estimation in lignocellulose
ethanol fermentations". The HPLC samples enter neither the fit nor the choice of the glucose component.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
from chemotools.datasets import load_fermentation_test, load_fermentation_train

import mmops as mm
from models.common import figures
from models.common.command import Command, UsageError, number, solve

# The spectra carry no times. This spacing is the one used by fermentools, which distributes the same data.
HOURS_APART = 1.28 / 60
# The signal drifts steeply in the first hour.
SETTLING_HOURS = 1.0
BAND = (950, 1550)
COMPONENTS, SMOOTHING_HOURS = 4, 0.5


@dataclass(frozen=True)
class Data:
    """``absorbance`` has a row for each of ``hours``. ``signature`` is glucose's spectrum, from separate standards."""

    absorbance: np.ndarray
    hours: np.ndarray
    wavenumbers: np.ndarray
    signature: np.ndarray
    hplc_hours: np.ndarray
    hplc_glucose: np.ndarray


def without_baseline(spectra: np.ndarray) -> np.ndarray:
    """Subtract from each row its best cubic, which takes up the drifts and jumps of the whole spectrum."""
    cubics = np.linalg.qr(np.vander(np.linspace(-1, 1, spectra.shape[-1]), 4))[0]
    return spectra - spectra @ cubics @ cubics.T


def absorbance_of(transmittance: np.ndarray) -> np.ndarray:
    # The smoothing removes interference fringes, which are narrower than the sugars' bands.
    return without_baseline(scipy.ndimage.gaussian_filter1d(-np.log10(transmittance), 4, mode="nearest"))


def make_data(size: int = 400, seed: int = 0) -> Data:
    """The measured spectra, averaged into ``size`` intervals of time. Nothing is random."""
    (run, hplc), (standards, known) = load_fermentation_test(), load_fermentation_train()
    band = (run.columns > BAND[0]) & (run.columns < BAND[1])
    transmittance, hours = run.to_numpy()[:, band], HOURS_APART * np.arange(len(run))
    # The last rows are blank.
    usable = np.flatnonzero((hours >= SETTLING_HOURS) & (np.ptp(transmittance, axis=1) > 0))
    if size > usable.size:
        raise UsageError(f"--size must be at most {usable.size}, the number of usable spectra")
    intervals, spectra = np.array_split(usable, size), absorbance_of(transmittance)
    absorbance = np.array([spectra[rows].mean(axis=0) for rows in intervals])
    absorbance -= absorbance.min(axis=0)
    signature = np.polyfit(known["glucose"], absorbance_of(standards.to_numpy()[:, band]), 1)[0]
    hplc = hplc[hplc["time"] >= SETTLING_HOURS]
    return Data(
        absorbance / np.sqrt(np.mean(absorbance**2)),
        np.array([hours[rows].mean() for rows in intervals]),
        run.columns.to_numpy()[band],
        signature,
        hplc["time"].to_numpy(),
        hplc["glucose"].to_numpy(),
    )


def declare(data: Data, components: int = COMPONENTS) -> tuple[mm.Problem, mm.Variable, mm.Variable]:
    """The problem, the amounts against time, and the components' spectra."""
    times, channels = data.absorbance.shape
    amounts = mm.Variable((times, components), name="amounts", init=np.full((times, components), 1 / components))
    spread = np.linspace(0, times - 1, components).astype(int)
    spectra = mm.Variable((components, channels), name="spectra", init=data.absorbance[spread])
    smoothing = 0.5 * (SMOOTHING_HOURS / np.diff(data.hours).mean()) ** 2
    # The two ridges fix each component's scale, which the product leaves free.
    objective = (
        (1 / channels) * mm.least_squares(amounts @ spectra - data.absorbance)
        + smoothing * mm.least_squares(mm.diff(amounts, axis=0))
        + 1e-3 * (mm.least_squares(amounts) + (times / channels) * mm.least_squares(spectra))
        + mm.nonnegative(amounts)
        + mm.nonnegative(spectra)
    )
    return mm.Problem(objective), amounts, spectra


def glucose_component(data: Data, spectra: np.ndarray) -> int:
    """The component whose spectrum is most like the standards'."""
    shapes = without_baseline(spectra)
    return int(np.argmax(shapes @ data.signature / np.maximum(np.linalg.norm(shapes, axis=1), np.finfo(float).tiny)))


def against_hplc(data: Data, amount: np.ndarray) -> tuple[np.ndarray, float, float]:
    """A profile in g/L, with its correlation and RMS error. Unmixing gives no scale or zero, so HPLC sets both."""
    sampled = np.interp(data.hplc_hours, data.hours, amount)
    line = np.polyfit(sampled, data.hplc_glucose, 1)
    error = np.sqrt(np.mean((np.polyval(line, sampled) - data.hplc_glucose) ** 2))
    return np.polyval(line, amount), np.corrcoef(sampled, data.hplc_glucose)[0, 1], error


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("unmixing", __doc__, 400, "number of intervals of time")
    command.option("--components", number(int, 2), COMPONENTS, "number of components")
    with command.running(argv) as args:
        data = make_data(args.size, args.seed)
        problem, amounts, spectra = declare(data, args.components)
        result = solve(problem, tol=1e-4)
        glucose = glucose_component(data, result[spectra])
        profile, correlation, error = against_hplc(data, result[amounts][:, glucose])
        print(f"Glucose against {data.hplc_hours.size} HPLC samples: correlation {correlation:.3f}")
        print(f"RMS error {error:.2f} g/L, once a scale and an offset are fitted to them")

        figure, axes = figures.panels(2, 2, width=6, height=3.6)
        labels = ["glucose" if index == glucose else f"component {index}" for index in range(args.components)]
        axes[0].plot(data.wavenumbers, result[spectra].T, label=labels)
        axes[0].set(title="Spectra", xlabel="wavenumber, cm⁻¹")
        axes[0].legend()
        axes[1].plot(data.hours, result[amounts])
        axes[1].set(title="Amounts", xlabel="hours")
        axes[2].plot(data.hours, profile, color=f"C{glucose}", label="unmixed, scaled to HPLC")
        axes[2].plot(data.hplc_hours, data.hplc_glucose, "ko", label="HPLC")
        axes[2].set(title=f"Glucose: correlation {correlation:.3f}", xlabel="hours", ylabel="g/L")
        axes[2].legend()
        figures.show_convergence(axes[3], result)
        figures.save(figure, args.figure)


if __name__ == "__main__":
    main()
