"""What a gradient through a solve costs and how accurate it is, and how often error bars cover the truth."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pylops
import scipy.ndimage

import mmops as mm
from benchmarks.measuring import duration, heading, row
from models.common.blurs import gaussian
from models.common.pictures import picture

PARTS = ("gradient", "coverage")
# A model's objective, its unknown, and the truth that the loss ½ ‖x − truth‖² compares that with.
Declared = tuple[mm.Objective, mm.Variable, np.ndarray]


def restoring(blurred: bool, prior: Callable[[mm.Variable], mm.Objective], bounded: bool = False) -> Any:
    def declare(weight: mm.Parameter, small: bool) -> Declared:
        truth, kernel = picture("camera", 16 if small else 128), gaussian(1.5)
        noise = np.random.default_rng(0).normal(0, 0.01 if blurred else 0.1, truth.shape)
        data = (scipy.ndimage.convolve(truth, kernel, mode="wrap") if blurred else truth) + noise
        x, weight.value = mm.Variable(truth.shape), 1e-3 if blurred else 0.07
        fit = mm.least_squares((mm.convolve(kernel, x, "periodic") if blurred else x) - mm.Parameter(data))
        objective = fit + weight * prior(x)
        return objective + mm.box(x, 0.1, 0.8) if bounded else objective, x, truth

    return declare


def hyperbolic(x: mm.Variable) -> mm.Objective:
    return mm.hyperbolic(pylops.Gradient(x.shape, kind="forward") @ x, 0.02, axis=0)


def anisotropic(x: mm.Variable) -> mm.Objective:
    return mm.l1(pylops.Gradient(x.shape, kind="forward") @ x)


def wavelets(x: mm.Variable) -> mm.Objective:
    return mm.l1(mm.wavelet(x, "db2", 2))


def lasso(weight: mm.Parameter, small: bool) -> Declared:
    random = np.random.default_rng(0)
    matrix = random.standard_normal((25, 100) if small else (500, 5000))
    truth = random.standard_normal(matrix.shape[1]) * (np.arange(matrix.shape[1]) % 100 == 0)
    data, x = matrix @ truth + random.standard_normal(len(matrix)), mm.Variable(truth.size)
    weight.value = 0.05 * np.abs(matrix.T @ data).max()
    return mm.least_squares(matrix @ x - mm.Parameter(data)) + weight * mm.l1(x), x, truth


MODELS = {
    "Denoising, hyperbolic prior": restoring(False, hyperbolic),
    "Deblurring, hyperbolic prior": restoring(True, hyperbolic),
    "The same within bounds": restoring(True, hyperbolic, True),
    "Denoising, total variation": restoring(False, mm.total_variation),
    "Deblurring, total variation": restoring(True, mm.total_variation),
    "Denoising, anisotropic total variation": restoring(False, anisotropic),
    "Deblurring, wavelets": restoring(True, wavelets),
    "Lasso, 500 × 5,000": lasso,
}


def timed(call: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    least = np.inf
    for _ in range(repeats):
        began, value = time.process_time(), call()
        least = min(least, time.process_time() - began)
    return least, value


def gradient(title: str, small: bool) -> None:
    weight, repeats = mm.Parameter(1.0), 1 if small else 3
    objective, x, truth = MODELS[title](weight, small)
    problem = mm.Problem(objective)
    problem.solve(compiled=None if small else True)
    seconds, result = timed(problem.solve, repeats)

    def loss(value: float) -> float:
        weight.value = value
        return float(np.sum((problem.solve(init=result, tol=1e-8, max_iter=3000)[x] - truth) ** 2) / 2)

    def slope(refine: bool) -> float:
        local = problem.sensitivity(result, refine=refine)
        return float(local.gradient({x: local.result[x] - truth})[weight])

    with warnings.catch_warnings(action="ignore"):
        found = [timed(lambda refine=refine: slope(refine), repeats) for refine in (False, True)]
        wanted = (loss(1.01 * result[weight]) - loss(0.99 * result[weight])) / (0.02 * result[weight])
    cells = [cell for cost, value in found for cell in (f"{cost / seconds:.1f}", f"{abs(value / wanted - 1):.1%}")]
    row(title, duration(seconds), *cells)


def coverage(small: bool) -> None:
    """Truths are drawn from the prior, a Gaussian field, and are seen at a third of their pixels."""
    heading("Unknowns", "Deviations", "Time", "Within 1", "Within 1.96")
    for side, probes in [(8, None)] if small else [(32, None), (256, None), (256, 200)]:
        random, x, data = np.random.default_rng(0), mm.Variable((side, side)), mm.Parameter(np.zeros((side, side)))
        differences = sum(mm.least_squares(x - x[(slice(None),) * k + (np.arange(side) - 1,)]) for k in (0, 1))
        fit = mm.least_squares(x - data, weights=(random.random(x.shape) < 1 / 3) / 0.3**2)
        problem = mm.Problem(fit + differences + 0.01 * mm.least_squares(x))
        gains = 4 * np.sin(np.pi * np.arange(side) / side) ** 2
        local, scores = problem.sensitivity(problem.solve()), []
        seconds, deviations = timed(lambda local=local, x=x, probes=probes: local.std(x, probes=probes), 1)
        for _ in range(2 if small else max(200_000 // x.size, 4)):
            white = np.fft.fft2(random.standard_normal(x.shape))
            truth = np.fft.ifft2(white / np.sqrt(gains + gains[:, None] + 0.01)).real
            data.value = truth + random.normal(0, 0.3, x.shape)
            scores.append(np.abs(problem.solve()[x] - truth) / deviations)
        kind = f"sampled, ±{local.sampling_error:.0%}" if local.sampling_error else "exact"
        row(f"{side}²", kind, duration(seconds), *(f"{np.mean(np.less(scores, bound)):.1%}" for bound in (1, 1.96)))


def run(parts: Sequence[str], small: bool) -> None:
    if "gradient" in parts:
        heading("Model", "Solve", "Cost with `refine=False`", "Error", "Cost by default", "Error")
        for title in list(MODELS)[:: 7 if small else 1]:
            gradient(title, small)
    if "coverage" in parts:
        coverage(small)
