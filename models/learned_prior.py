"""A prior learned through the solver: a bank of 5×5 filters, each under a Cauchy potential.

This is the field of experts of Roth and Black, trained for the error of its own minimiser as in Chen, Ranftl and Pock,
"Insights into analysis operator learning". Once trained it is an ordinary sum of penalties, which 3MG solves.
By default the stored filters are compared with total variation on photographs that training never saw.
"""

import json
import math
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.optimize

import mmops as mm
from models.common import blurs, figures
from models.common.command import Command, number
from models.common.pictures import picture, psnr
from models.common.restoration import Blurred, simulate

STORED = Path(__file__).with_suffix(".json")
TRAINING = ("astronaut", "coffee", "rocket", "brick", "gravel", "immunohistochemistry", "page")
LEFT_OUT = ("camera", "chelsea", "coins")
SIDE, FILTERS, NOISE = 5, 16, 0.1
# A step of training denoises a mosaic of GRID × GRID patches.
PATCH, GRID, STEPS, RATE = 32, 4, 260, 0.05
# A larger gain makes the potential so far from convex that the solves slow down.
LARGEST_GAIN = 50.0
# Each task's blur and noise, and where the searches for the weights of total variation and of the filters begin.
TASKS = {"Denoising": (np.ones((1, 1)), NOISE, (0.07, 1.0)), "Deblurring": (blurs.gaussian(1.5), 0.01, (6e-4, 0.015))}


def prior(x: mm.Expression, filters: Sequence, weights: Sequence) -> mm.Objective:
    """Σ weight · cauchy(filter ∗ x). The filters and weights are arrays and numbers, or parameters."""
    return sum(w * mm.cauchy(mm.convolve(h, x, "periodic"), 1.0) for h, w in zip(filters, weights, strict=True))


def load(path: Path = STORED) -> tuple[np.ndarray, np.ndarray]:
    stored = json.loads(path.read_text("utf-8"))
    return np.array(stored["filters"]), np.array(stored["weights"])


def mosaic(photographs: Sequence[np.ndarray], random: np.random.Generator, grid: int) -> np.ndarray:
    def patch() -> np.ndarray:
        photograph = photographs[random.integers(len(photographs))]
        top, left = random.integers(np.subtract(photograph.shape, PATCH))
        return np.rot90(photograph[top : top + PATCH, left : left + PATCH], random.integers(4))

    return np.block([[patch() for _ in range(grid)] for _ in range(grid)])


def train(steps: int = STEPS, seed: int = 0, count: int = FILTERS, grid: int = GRID) -> tuple[np.ndarray, np.ndarray]:
    """Adam (Kingma and Ba) on the logarithm of the squared error, with a rate that falls as a cosine."""
    random = np.random.default_rng(seed)
    photographs = [picture(name) for name in TRAINING] + [picture(name, 256) for name in TRAINING[:3]]
    # The cosine basis without its constant, by rising frequency, so that every filter has a zero mean.
    order = np.argsort(np.hypot(*np.indices((SIDE, SIDE))).ravel(), kind="stable")[1:]
    basis = scipy.fft.idctn(np.eye(SIDE**2)[order].reshape(-1, SIDE, SIDE), axes=(1, 2), norm="ortho")

    x, data = mm.Variable((grid * PATCH,) * 2), mm.Parameter(np.zeros((grid * PATCH,) * 2))
    filters, weights = [mm.Parameter(basis[0]) for _ in range(count)], [mm.Parameter(1.0) for _ in range(count)]
    problem = mm.Problem(mm.least_squares(x - data) + prior(x, filters, weights))

    # In each row: a filter's direction in the basis, the logarithm of its gain, and that of its weight.
    theta = np.c_[np.eye(count, len(basis)), np.full(count, math.log(20.0)), np.full(count, math.log(4e-4))]
    theta[:, :-2] += 0.02 * random.standard_normal((count, len(basis)))
    mean, square, gains = np.zeros_like(theta), np.zeros_like(theta), []
    for step in range(steps + 1):
        theta[:, :-2] /= np.linalg.norm(theta[:, :-2], axis=1, keepdims=True)
        theta[:, -2] = np.minimum(theta[:, -2], math.log(LARGEST_GAIN))
        directions, (scales, strengths) = theta[:, :-2], np.exp(theta[:, -2:].T)
        bank = np.tensordot(scales[:, None] * directions, basis, 1)
        if step == steps:
            break
        for parameter, value in zip(filters + weights, [*bank, *strengths], strict=True):
            parameter.value = value
        truth = mosaic(photographs, random, grid)
        data.value = truth + NOISE * random.standard_normal(truth.shape)

        # A rough gradient is enough for a stochastic step, so neither solve is taken far.
        with warnings.catch_warnings(action="ignore", category=mm.ConvergenceWarning):
            result = problem.solve(init={x: data.value}, tol=2e-4, max_iter=50)
            error = result[x] - truth
            try:
                found = problem.sensitivity(result, refine=False).gradient({x: error / np.sum(error**2)})
            except mm.ModelError:
                continue  # The solve ended near a steep saddle, where there is no gradient to be had.

        by_filter = scales[:, None] * np.tensordot([found[h] for h in filters], basis, ((1, 2), (1, 2)))
        by_gain = np.sum(by_filter * directions, axis=1)
        slope = np.c_[by_filter - by_gain[:, None] * directions, by_gain, strengths * [found[w] for w in weights]]
        # Near a change of local minimum the gradient is huge, and says little.
        slope /= max(np.linalg.norm(slope) / 0.3, 1.0)
        mean, square = 0.8 * mean + 0.2 * slope, 0.98 * square + 0.02 * slope**2
        move = mean / (1 - 0.8 ** (step + 1)) / np.sqrt(square / (1 - 0.98 ** (step + 1)) + 1e-20)
        theta -= RATE * (1 + math.cos(math.pi * step / steps)) / 2 * move * np.r_[np.full(len(basis), 0.4), 1, 1]
        gains.append(psnr(result[x], truth) - psnr(data.value, truth))
        if (step + 1) % 20 == 0:
            print(f"step {step + 1}: {np.mean(gains[-20:]):.2f} dB over the noisy patches", flush=True)
    return bank, strengths


def declare(data: Blurred, penalty: Callable[[mm.Variable], mm.Objective]) -> tuple[mm.Problem, mm.Expression]:
    """The problem, and the part of its unknown that lies in the frame. The margin keeps opposite edges apart."""
    start, frame = blurs.extend(data.observed, tuple(max(taps, SIDE + 2) for taps in data.kernel.shape))
    x = mm.Variable(start.shape, name="scene", init=start)
    seen = x if data.kernel.size == 1 else mm.convolve(data.kernel, x)
    return mm.Problem(mm.least_squares(seen[frame] - data.observed) + penalty(x)), x[frame]


def at_best_weight(data: Blurred, penalty: Callable[[mm.Variable], mm.Objective], guess: float) -> np.ndarray:
    """The restoration that is nearest to the truth, over a factor on the penalty."""
    weight, images = mm.Parameter(guess), []
    problem, image = declare(data, lambda x: weight * penalty(x))

    def loss(logarithm: float) -> float:
        weight.value = guess * math.exp(logarithm)
        images.append(problem.solve(tol=1e-4)[image])
        return -psnr(images[-1], data.truth)

    scipy.optimize.minimize_scalar(loss, bounds=(-1.5, 1.5), options={"xatol": 0.1})
    return max(images, key=lambda estimate: psnr(estimate, data.truth))


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("learned_prior", __doc__, 256, "side of the photographs in the comparison")
    command.option("--train", Path, None, "train anew, save the filters in this JSON file, and compare those")
    command.option("--steps", number(int, 1), STEPS, "steps of training")
    with command.running(argv) as args:
        if args.train:
            with args.train.open("a", encoding="utf-8") as file:
                began, (bank, strengths) = time.process_time(), train(args.steps, args.seed)
                file.truncate(0)
                rows = ",\n".join(map(json.dumps, bank.round(4).tolist()))
                file.write(f'{{"weights": {strengths.round(7).tolist()},\n"filters": [\n{rows}\n]}}\n')
            print(f"Trained in {time.process_time() - began:.0f} s of processor time", flush=True)
        bank, strengths = load(args.train or STORED)
        penalties, shown = (mm.total_variation, lambda x: prior(x, bank, strengths)), {}
        for task, (kernel, noise, guesses) in TASKS.items():
            for name in LEFT_OUT:
                data = simulate(picture(name, args.size), kernel, noise, args.seed)
                images = [at_best_weight(data, *pair) for pair in zip(penalties, guesses, strict=True)]
                plain, learned = (psnr(image, data.truth) for image in images)
                print(f"{task} {name}: total variation {plain:.2f} dB, learned {learned:.2f} dB", flush=True)
                if name == LEFT_OUT[0]:
                    shown |= {f"{task}: the data": data.observed, f"Total variation: {plain:.2f} dB": images[0]}
                    shown[f"Learned: {learned:.2f} dB"] = images[1]
        figure, axes = figures.panels(3, 2)
        for panel, (title, image) in zip(axes, shown.items(), strict=False):
            figures.show(panel, image, title, 0, 1)
        figures.save(figure, args.figure)


if __name__ == "__main__":
    main()
