"""Baseline correction and smoothing of infrared spectra measured during a fermentation, checked against HPLC.

The baseline is Eilers and Boelens's asymmetric least squares, written as the convex model that their reweighting
solves. The data are those of `models.unmixing`, which gives their credits. The HPLC samples enter no fit, though the
range of wavenumbers and the use of a background were chosen after a look at them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from chemotools.datasets import load_fermentation_test

import mmops as mm
from models.common import figures
from models.common.command import Command, UsageError, positive, solve
from models.unmixing import HOURS_APART, SETTLING_HOURS

BAND, GLUCOSE_BAND = (950, 1550), (1025, 1040)
STIFFNESS, SMOOTHING, ASYMMETRY = 1e6, 300.0, 0.01


@dataclass(frozen=True)
class Data:
    """``absorbance`` has a row for each of ``hours``."""

    absorbance: np.ndarray
    hours: np.ndarray
    wavenumbers: np.ndarray
    hplc_hours: np.ndarray
    hplc_glucose: np.ndarray


def make_data(size: int = 100, seed: int = 0) -> Data:
    """``size`` spectra, evenly spaced in time, against the broth of the last two hours. Nothing is random."""
    run, hplc = load_fermentation_test()
    band = (run.columns > BAND[0]) & (run.columns < BAND[1])
    transmittance, hours = run.to_numpy()[:, band], HOURS_APART * np.arange(len(run))
    usable = np.flatnonzero((hours >= SETTLING_HOURS) & (np.ptp(transmittance, axis=1) > 0))
    if size > usable.size:
        raise UsageError(f"--size must be at most {usable.size}, the number of usable spectra")
    rows, hplc = usable[np.linspace(0, usable.size - 1, size).astype(int)], hplc[hplc["time"] >= SETTLING_HOURS]
    wavenumbers = run.columns.to_numpy()[band]
    # By then the glucose is used up. What is left is the probe's own spectrum and the products'.
    background = transmittance[usable[hours[usable] > hours[usable[-1]] - 2]].mean(axis=0)
    absorbance = -np.log10(transmittance[rows] / background)
    return Data(absorbance, hours[rows], wavenumbers, *hplc[["time", "glucose"]].to_numpy().T)


def bends(spectra: mm.Expression) -> mm.Expression:
    """Second differences along each row."""
    return mm.diff(spectra, 2)


def declare_smoother(absorbance: np.ndarray, smoothing: float = SMOOTHING) -> tuple[mm.Problem, mm.Variable]:
    """Whittaker's smoother, which removes the interference fringes."""
    smooth = mm.Variable(absorbance.shape, name="smooth")
    return mm.Problem(mm.least_squares(smooth - absorbance) + smoothing * mm.least_squares(bends(smooth))), smooth


def declare(absorbance: np.ndarray, stiffness: float = STIFFNESS) -> tuple[mm.Problem, mm.Variable]:
    """A stiff curve that pays a hundred times more for lying above a spectrum than below it."""
    baseline = mm.Variable(absorbance.shape, name="baseline")
    peaks = absorbance - baseline
    fit = ASYMMETRY * mm.least_squares(peaks) + (1 - ASYMMETRY) * mm.distance_to_box(peaks, 0, np.inf)
    return mm.Problem(fit + stiffness * mm.least_squares(bends(baseline))), baseline


def glucose_band(data: Data, spectra: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean height of glucose's strongest band in each spectrum, and its correlation with the HPLC samples."""
    height = spectra[:, (data.wavenumbers >= GLUCOSE_BAND[0]) & (data.wavenumbers <= GLUCOSE_BAND[1])].mean(axis=1)
    return height, np.corrcoef(np.interp(data.hplc_hours, data.hours, height), data.hplc_glucose)[0, 1]


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("baseline", __doc__, 100, "number of spectra")
    command.option("--stiffness", positive, STIFFNESS, "weight of the baseline's second differences")
    with command.running(argv) as args:
        data = make_data(args.size, args.seed)
        problem, variable = declare_smoother(data.absorbance)
        smooth = solve(problem)[variable]
        problem, variable = declare(smooth, args.stiffness)
        baseline = solve(problem)[variable]
        (_, before), (height, after) = glucose_band(data, data.absorbance), glucose_band(data, smooth - baseline)
        print(f"Correlation of the glucose band with HPLC: {before:.3f} as measured, {after:.3f} corrected")

        figure, axes = figures.panels(3, width=5, height=3.6)
        axes[0].plot(data.wavenumbers, data.absorbance[0], color="0.7", label="measured")
        axes[0].plot(data.wavenumbers, np.transpose([smooth[0], baseline[0]]), label=["smoothed", "baseline"])
        axes[0].set(title="The first spectrum", xlabel="wavenumber, cm⁻¹", ylabel="absorbance")
        axes[0].legend()
        axes[1].plot(data.wavenumbers, (smooth - baseline)[:: max(args.size // 8, 1)].T)
        axes[1].set(title="Corrected spectra", xlabel="wavenumber, cm⁻¹")
        axes[2].plot(data.hplc_glucose, np.interp(data.hplc_hours, data.hours, height), "ko")
        axes[2].set(title=f"Correlation {after:.3f}", xlabel="glucose by HPLC, g/L", ylabel="height of its band")
        figures.save(figure, args.figure)


if __name__ == "__main__":
    main()
