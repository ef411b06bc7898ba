"""How far below the best weight's PSNR `tune` lands on photographs, and in how many solves."""

import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pylops
import scipy.ndimage
import scipy.optimize

import mmops as mm
from benchmarks.measuring import heading, row
from models.common.blurs import gaussian, motion
from models.common.pictures import picture, psnr

PARTS = ("denoising", "deblurring", "several", "counts")
PHOTOGRAPHS = ("camera", "astronaut", "chelsea", "coins", "moon", "brick", "text", "rocket")
# A case's problem, its weights, the truth, and the keywords of `tune` for each criterion.
Case = tuple[mm.Problem, list[mm.Parameter], np.ndarray, dict[str, dict]]


def edges(x: mm.Variable) -> mm.Expression:
    return pylops.Gradient(x.shape, kind="forward") @ x


PRIORS: dict[str, Sequence[Callable[[mm.Variable], mm.Objective]]] = {
    "total variation": [mm.total_variation],
    "hyperbolic": [lambda x: mm.hyperbolic(edges(x), 0.01, axis=0)],
    "quadratic": [lambda x: mm.least_squares(edges(x))],
    "wavelets": [lambda x: mm.l1(mm.wavelet(x, "db2", 3))],
}
PAIRS = {
    "two orders": [*PRIORS["hyperbolic"], lambda x: mm.huber(pylops.Laplacian(x.shape) @ x, 0.01)],
    "two axes": [lambda x, axis=axis: mm.huber(mm.diff(x, axis=axis), 0.01) for axis in (0, 1)],
}


def gaussian_case(truth: np.ndarray, kernel: np.ndarray | None, noise: float, priors: Sequence, seed: int) -> Case:
    clean = truth if kernel is None else scipy.ndimage.convolve(truth, kernel, mode="wrap")
    x, data = mm.Variable(truth.shape), clean + np.random.default_rng(seed).normal(0, noise, truth.shape)
    fit = mm.least_squares((x if kernel is None else mm.convolve(kernel, x, "periodic")) - data)
    weights = [mm.Parameter(1.0) for _ in priors]
    problem = mm.Problem(fit + sum(weight * prior(x) for weight, prior in zip(weights, priors, strict=True)))
    return problem, weights, truth, {"Known": {"noise": noise}, "Unknown": {}}


def poisson_case(truth: np.ndarray, kernel: np.ndarray | None, peak: float, priors: Sequence, seed: int) -> Case:
    clean = truth if kernel is None else scipy.ndimage.convolve(truth, kernel, mode="wrap")
    x, counts = mm.Variable(truth.shape), np.random.default_rng(seed).poisson(peak * clean + 0.1)
    fit = mm.poisson(peak * (x if kernel is None else mm.convolve(kernel, x, "periodic")) + 0.1, counts)
    weight = mm.Parameter(1.0)
    return mm.Problem(fit + mm.nonnegative(x) + weight * priors[0](x)), [weight], truth, {"Poisson": {}}


def cases(part: str, small: bool) -> Iterable[tuple[str, Case]]:
    """Each photograph meets each prior and each setting, though not in every combination."""
    bell, streak = gaussian(1.5), motion(7, 30)
    declare, priors, settings = {
        "denoising": (gaussian_case, PRIORS, [(None, 0.02), (None, 0.05), (None, 0.1)]),
        "deblurring": (gaussian_case, PRIORS, [(bell, 0.005), (streak, 0.01), (gaussian(1.0), 0.03)]),
        "several": (gaussian_case, PAIRS, [(None, 0.05), (bell, 0.01)]),
        "counts": (poisson_case, {"hyperbolic": PRIORS["hyperbolic"]}, [(None, 10), (None, 200), (bell, 100)]),
    }[part]
    for (i, name), (j, prior) in itertools.product(enumerate(PHOTOGRAPHS), enumerate(priors)):
        for kernel, level in settings if len(priors) == 1 else [settings[(i + j) % len(settings)]]:
            case = declare(picture(name, 16 if small else 128), kernel, level, priors[prior], 10 * i + j)
            yield f"{name}, {prior}, {level}", case


def best_psnr(problem: mm.Problem, weights: list[mm.Parameter], truth: np.ndarray, start: mm.Result) -> float:
    """By a search that sees the truth."""
    x, centre = problem.variables[0], np.log([start[weight] for weight in weights])

    def loss(shift: np.ndarray) -> float:
        for weight, logarithm in zip(weights, centre + shift, strict=True):
            weight.value = math.exp(logarithm)
        return -psnr(problem.solve(init=start)[x], truth)

    if len(weights) == 1:
        return -scipy.optimize.minimize_scalar(loss, bounds=(-3, 3), options={"xatol": 0.05}).fun
    options = {"final_tr_radius": 0.05, "maxfev": 40}
    return -scipy.optimize.minimize(loss, 0 * centre, method="COBYQA", options=options).fun


def measure(case: Case) -> dict[str, tuple[float, int]]:
    """For each criterion, the decibels lost and the solves taken."""
    problem, weights, truth, criteria = case
    with warnings.catch_warnings(action="ignore"):
        results = {name: problem.tune(weights, **keywords) for name, keywords in criteria.items()}
        reached = {name: psnr(result[problem.variables[0]], truth) for name, result in results.items()}
        best = max(best_psnr(problem, weights, truth, results[max(reached, key=reached.get)]), *reached.values())
    return {name: (best - reached[name], int(re.search(r"(\d+) solves", results[name].message)[1])) for name in results}


def run(parts: Sequence[str], small: bool) -> None:
    heading("Task", "Noise", "Cases", "Median loss", "Worst loss", "Worst case", "Solves")
    for part in parts:
        found = {title: measure(case) for title, case in itertools.islice(cases(part, small), 1 if small else None)}
        for criterion in next(iter(found.values())):
            losses, solves = zip(*(own[criterion] for own in found.values()), strict=True)
            figures = f"{np.median(losses):.2f} dB", f"{max(losses):.2f} dB", list(found)[np.argmax(losses)]
            row(part.capitalize(), criterion, len(found), *figures, f"{min(solves)} to {max(solves)}")
