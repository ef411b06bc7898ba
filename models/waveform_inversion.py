"""Full-waveform inversion between two wells, in the frequency domain.

The forward model is a Helmholtz solver written in SciPy, which mmops calls through mm.Nonlinear. The data are
simulated from a fast lens and a slow layer.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pylops
import scipy.sparse
import scipy.sparse.linalg

import mmops as mm
from models.common import figures
from models.common.command import Command, positive, solve

# In cells, where the velocity is one; and the cells of the absorbing border.
WAVELENGTHS, BORDER = (16.0, 8.0), 8
SOURCES, NOISE, WEIGHT = 8, 1e-3, 1e-3


class Survey:
    """Sources down the left side of a square, and receivers on its other three sides."""

    def __init__(self, size: int) -> None:
        side = size + 2 * BORDER
        cells = np.arange(side**2).reshape(side, side)[BORDER:-BORDER, BORDER:-BORDER]
        second = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
        depth = np.maximum(np.abs(np.arange(side) - (side - 1) / 2) - size / 2, 0) / BORDER
        self.laplacian, self.absorption = scipy.sparse.kronsum(second, second), np.add.outer(depth**2, depth**2).ravel()
        self.inside, self.receivers = cells.ravel(), np.r_[cells[0, 2::2], cells[1:-1:2, -1], cells[-1, 2::2]]
        self.sources = np.zeros((side**2, SOURCES), complex)
        self.sources[cells[np.linspace(1, size - 2, SOURCES).astype(int), 0], np.arange(SOURCES)] = 1
        self.shape = (len(WAVELENGTHS), self.receivers.size, SOURCES)

    def record(self, velocity: np.ndarray) -> tuple[np.ndarray, pylops.LinearOperator]:
        """The wavefields at the receivers, and their Jacobian in the velocity."""
        records, jacobians = zip(*(self._record(velocity.ravel(), length) for length in WAVELENGTHS), strict=True)
        return np.array(records), pylops.VStack(jacobians)

    def _record(self, velocity: np.ndarray, wavelength: float) -> tuple[np.ndarray, pylops.LinearOperator]:
        """Solves (−Δ − k²) u = s. The Jacobian is Born's approximation, and shares the factorisation."""
        squares = (2 * np.pi / wavelength) ** 2 * (1 + 2j * self.absorption)
        squares[self.inside] /= velocity**2
        factors = scipy.sparse.linalg.splu(
            (self.laplacian - scipy.sparse.diags_array(squares)).tocsc(), "MMD_AT_PLUS_A"
        )
        fields = factors.solve(self.sources)
        scatterers = (-2 * squares[self.inside] / velocity)[:, None] * fields[self.inside]

        def forward(change: np.ndarray) -> np.ndarray:
            secondary = np.zeros_like(fields)
            secondary[self.inside] = scatterers * change[:, None]
            return factors.solve(secondary)[self.receivers].ravel()

        def adjoint(residual: np.ndarray) -> np.ndarray:
            # The matrix is symmetric, so its adjoint is its conjugate.
            injected = np.zeros_like(fields)
            injected[self.receivers] = residual.reshape(-1, SOURCES).conj()
            return np.sum(scatterers * factors.solve(injected)[self.inside], axis=1).conj()

        rows = self.receivers.size * SOURCES
        return fields[self.receivers], pylops.FunctionOperator(forward, adjoint, rows, velocity.size, dtype=complex)


@dataclass(frozen=True)
class Data:
    records: np.ndarray
    survey: Survey
    truth: np.ndarray

    def error(self, velocity: np.ndarray | float) -> float:
        return float(np.sqrt(np.mean((velocity / self.truth - 1) ** 2)))


def make_data(size: int = 40, seed: int = 0) -> Data:
    down, across = np.indices((size, size)) / size
    truth = 1 + 0.15 * (np.hypot(down - 0.35, across - 0.5) < 0.17) - 0.1 * (np.abs(down - 0.7 - 0.1 * across) < 0.07)
    survey = Survey(size)
    noise = NOISE * np.random.default_rng(seed).standard_normal((*survey.shape, 2)) @ [1, 1j]
    return Data(survey.record(truth)[0] + noise, survey, truth)


def declare(data: Data, weight: float = WEIGHT) -> tuple[mm.Problem, mm.Variable]:
    velocity = mm.Variable(data.truth.shape, name="velocity", init=1.0)
    record = mm.Nonlinear(data.survey.record, data.survey.shape)
    prior = mm.hyperbolic(pylops.Gradient(velocity.shape, kind="forward") @ velocity, delta=0.01, axis=0)
    fit = mm.least_squares(record(velocity) - data.records)
    return mm.Problem(fit + weight * prior + mm.box(velocity, 0.7, 1.5)), velocity


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("waveform_inversion", __doc__, 40, "cells between the wells")
    command.option("--weight", positive, WEIGHT, "weight of the prior")
    with command.running(argv) as args:
        data = make_data(args.size, args.seed)
        problem, velocity = declare(data, args.weight)
        result = solve(problem)
        print(f"Error in velocity {data.error(1.0):.1%} before, {data.error(result[velocity]):.1%} after")
        images = {"True velocity": data.truth - 0.85, "Inverted": result[velocity] - 0.85}
        figures.save_images(args.figure, images, result, high=0.35)


if __name__ == "__main__":
    main()
