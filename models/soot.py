"""Sparse blind deconvolution of a seismic trace, with the smoothed ratio of the l1 and l2 norms (SOOT).

The experiment of Chouzenoux and Fest, "Convergence analysis of block majorize-minimize subspace approach",
at its size: 784 samples and a kernel of 41. The data are synthetic and the weights are our own.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
from matplotlib.axes import Axes

import mmops as mm
from models.common import comparisons, figures
from models.common.command import Command, UsageError, solve
from models.common.pictures import snr

SIZE, TAPS = 784, 41
SIGNAL_STEPS = (1, 3, 10, 30, 100, 300)
SLACK = 2e-3


@dataclass(frozen=True)
class Data:
    trace: np.ndarray
    spikes: np.ndarray
    wavelet: np.ndarray

    @property
    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """A scaled copy of the trace, and a wavelet whose frequency is a quarter too low."""
        return 0.3 * self.trace, ricker(18)

    @property
    def weights(self) -> tuple[float, ...]:
        """The paper's λ, α, β, η, ρ, ξ and ζ, scaled so that the terms keep their balance at any length."""
        scale = self.trace.size / SIZE
        return 2 * scale, 1e-3, 0.01 * scale, 0.1 * math.sqrt(scale), 10.0, 10 * scale, 0.01 * scale


def ricker(hertz: float) -> np.ndarray:
    phase = np.pi * hertz * 0.004 * (np.arange(TAPS) - TAPS // 2)
    return (1 - 2 * phase**2) * np.exp(-(phase**2))


def make_data(size: int = SIZE, seed: int = 0) -> Data:
    rng = np.random.default_rng(seed)
    spikes, where = np.zeros(size), rng.choice(size, size // 26, replace=False)
    spikes[where] = rng.uniform(0.2, 1, where.size) * rng.choice([-1, 1], where.size)
    return Data(np.convolve(spikes, ricker(24), "same") + rng.normal(0, 0.03, size), spikes, ricker(24))


def declare(data: Data) -> tuple[mm.Problem, mm.Variable, mm.Variable]:
    """The problem, the signal and the kernel. As in the paper, the ranges of the true ones are known."""
    lam, alpha, beta, eta, rho, xi, zeta = data.weights
    z = mm.Variable(data.trace.size, name="signal", init=data.start[0])
    h = mm.Variable(TAPS, name="kernel", init=data.start[1])
    objective = (
        mm.least_squares(mm.convolve(h, z) - data.trace)
        + lam * mm.soot(z, alpha=alpha, beta=beta, eta=eta)
        + rho * mm.distance_to_box(z, data.spikes.min(), data.spikes.max())
        + xi * mm.distance_to_box(h, data.wavelet.min(), data.wavelet.max())
        + zeta * mm.least_squares(h)
    )
    return mm.Problem(objective), z, h


def value_and_gradient(point: np.ndarray, data: Data) -> tuple[float, np.ndarray]:
    """The same objective in NumPy, for SciPy's methods."""
    lam, alpha, beta, eta, rho, xi, zeta = data.weights
    z, h = point[:-TAPS], point[-TAPS:]
    residual = np.convolve(z, h, "same") - data.trace
    smoothed = np.sqrt(z**2 + alpha**2)
    l1, squared_l2 = smoothed.sum() - alpha * z.size + beta, z @ z + eta**2
    z_excess = z - z.clip(data.spikes.min(), data.spikes.max())
    h_excess = h - h.clip(data.wavelet.min(), data.wavelet.max())
    squares = residual @ residual + rho * z_excess @ z_excess + xi * h_excess @ h_excess + zeta * h @ h
    by_z = np.correlate(residual, h, "same") + lam * z * (1 / (smoothed * l1) - 1 / squared_l2) + rho * z_excess
    by_h = np.correlate(np.pad(residual, TAPS // 2), z) + xi * h_excess + zeta * h
    return squares / 2 + lam * math.log(l1 / math.sqrt(squared_l2)), np.concatenate([by_z, by_h])


def scipy_trace(data: Data, method: str, budget: float, goal: float) -> comparisons.Trace:
    start = np.concatenate(data.start)
    times, values = [time.perf_counter()], [value_and_gradient(start, data)[0]]

    def record(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        times.append(time.perf_counter())
        values.append(intermediate_result.fun)
        if values[-1] <= goal or times[-1] > times[0] + budget:
            raise StopIteration

    scipy.optimize.minimize(value_and_gradient, start, (data,), method, jac=True, tol=0, callback=record)
    return comparisons.Trace(np.array(times) - times[0], np.array(values))


def compare(data: Data, problem: mm.Problem, best: float, budget: float, axes: Sequence[Axes]) -> None:
    """The paper's ablation, its curve of time against K, and SciPy's methods."""
    goal = best + SLACK * abs(best)

    def published(steps: int = 10, **options: Any) -> comparisons.Trace:
        return comparisons.trace(problem, budget, goal, accelerate=False, repeats=[steps, 1], **options)

    curve = {steps: published(steps, scheme="b2ms") for steps in SIGNAL_STEPS}
    methods = {
        "derived plan": comparisons.trace(problem, budget, goal),
        "B2MS": curve[10],
        "no subspace": published(scheme="b2ms", subspace="gradient"),
        # The paper's preconditioner is the majorant's curvature. A scalar bound in its place gives PALM's step.
        "no subspace, no preconditioner": published(scheme="bc-vmfb", metric="palm", relaxation=1.0),
        "preconditioned gradient too": published(scheme="b2ms", preconditioner="diagonal"),
        "SciPy L-BFGS-B": scipy_trace(data, "L-BFGS-B", budget, goal),
        "SciPy CG": scipy_trace(data, "CG", budget, goal),
    }
    comparisons.report(methods | {f"B2MS, K = {steps}": run for steps, run in curve.items()}, best, SLACK)
    comparisons.show_traces(axes[0], methods, best, "Ablation at K = 10, and SciPy")
    comparisons.show_curve(axes[1], curve, goal, "signal steps for each kernel step, K")


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("soot", __doc__, SIZE, "length of the trace")
    command.comparison_options("time B2MS as published, its ablations, several K, and SciPy's L-BFGS-B and CG", 2.0)
    with command.running(argv) as args:
        if args.size < TAPS:
            raise UsageError(f"--size must be at least the kernel's length, {TAPS}")
        data = make_data(args.size, args.seed)
        problem, z, h = declare(data)
        result = solve(problem)
        for name, variable, start, truth in zip(
            ("signal", "kernel"), (z, h), data.start, (data.spikes, data.wavelet), strict=True
        ):
            print(f"SNR of the {name} {snr(start, truth):.2f} dB before, {snr(result[variable], truth):.2f} dB after")

        figure, axes = figures.panels(2, 3 if args.compare else 2, width=6.5, height=3.2)
        axes[0].plot(data.trace[:SIZE], linewidth=0.8)
        axes[0].set(title="Observed trace")
        shown = np.flatnonzero(data.spikes[:SIZE])
        axes[1].plot(shown, data.spikes[shown], "ko", fillstyle="none", label="true")
        axes[1].plot(result[z][:SIZE], linewidth=0.8, label="estimated")
        axes[1].set(title="Signal")
        axes[2].plot(data.wavelet, "ko", fillstyle="none", label="true")
        axes[2].plot(result[h], label="estimated")
        axes[2].plot(data.start[1], ":", label="start")
        axes[2].set(title="Kernel")
        axes[2].legend()
        figures.show_convergence(axes[3], result)
        if args.compare:
            compare(data, problem, result.value, args.budget, axes[4:])
        figures.save(figure, args.figure)


if __name__ == "__main__":
    main()
