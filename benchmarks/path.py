"""Time a path over 20 weights against 20 separate cold solves, in processor time."""

import time
from collections.abc import Sequence

import numpy as np
import pylops
import scipy.sparse

import mmops as mm
from benchmarks.measuring import duration, heading, row

COUNT = 20


def blurred_scene(size: int) -> tuple[pylops.LinearOperator, np.ndarray]:
    """Discs on a ramp, under a Gaussian blur and 2% noise."""
    random = np.random.default_rng(0)
    rows, columns = np.mgrid[:size, :size] / size
    scene = 0.3 * rows
    for down, across, radius, level in random.uniform([0, 0, 0.05, -0.3], [1, 1, 0.25, 0.5], (12, 4)):
        scene = scene + level * (np.hypot(rows - down, columns - across) < radius)
    taps = np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2)
    blur = pylops.signalprocessing.Convolve2D(scene.shape, np.outer(taps, taps) / taps.sum() ** 2, offset=(4, 4))
    return blur, blur @ scene + 0.02 * random.standard_normal(scene.shape)


def deblurring(weight: mm.Parameter, small: bool) -> tuple[mm.Objective, np.ndarray]:
    blur, data = blurred_scene(10 if small else 128)
    x = mm.Variable(data.shape, init=data)
    edges = pylops.Gradient(data.shape, kind="forward") @ x
    objective = mm.least_squares(blur @ x - data) + weight * mm.hyperbolic(edges, 0.02, axis=0)
    return objective, np.geomspace(1e-2, 1e-3, COUNT)


def variation(weight: mm.Parameter, small: bool) -> tuple[mm.Objective, np.ndarray]:
    blur, data = blurred_scene(10 if small else 128)
    x = mm.Variable(data.shape, init=data)
    return mm.least_squares(blur @ x - data) + weight * mm.total_variation(x), np.geomspace(1e-2, 1e-3, COUNT)


def tomography(weight: mm.Parameter, small: bool) -> tuple[mm.Objective, np.ndarray]:
    """Tikhonov's problem, with a sparse matrix of straight rays."""
    size, random = 10 if small else 64, np.random.default_rng(0)
    rows, columns = np.mgrid[:size, :size].reshape(2, -1) - size / 2
    angles = np.linspace(0, np.pi, 60, endpoint=False)
    rays = np.rint(np.outer(np.cos(angles), rows) + np.outer(np.sin(angles), columns)).astype(int) + size
    rays += 2 * size * np.arange(angles.size)[:, None]
    matrix = scipy.sparse.csr_array((np.ones(rays.size), (rays.ravel(), np.tile(np.arange(size**2), angles.size))))
    data = matrix @ blurred_scene(size)[1].ravel() + 0.2 * random.standard_normal(matrix.shape[0])
    x = mm.Variable(size**2)
    return mm.least_squares(matrix @ x - data) + weight * mm.least_squares(x), np.geomspace(100, 0.1, COUNT)


def lasso(weight: mm.Parameter, small: bool) -> tuple[mm.Objective, np.ndarray]:
    random = np.random.default_rng(0)
    matrix = random.standard_normal((25, 100) if small else (500, 2000))
    matrix[:, 1:] += 0.6 * matrix[:, :-1]
    samples, features = matrix.shape
    data = matrix[:, ::50] @ random.standard_normal(features // 50) + random.standard_normal(samples)
    x = mm.Variable(features)
    largest = np.abs(matrix.T @ data).max()
    return mm.least_squares(matrix @ x - data) + weight * mm.l1(x), largest * np.geomspace(0.5, 0.005, COUNT)


def ridge(weight: mm.Parameter, small: bool) -> tuple[mm.Objective, np.ndarray]:
    random, (samples, features) = np.random.default_rng(0), (30, 10) if small else (3000, 400)
    matrix = random.standard_normal((samples, features)) * np.geomspace(1, 1e-3, features)
    x = mm.Variable(features)
    fit = mm.least_squares(
        (matrix @ random.standard_normal((features, features))) @ x - random.standard_normal(samples)
    )
    return fit + weight * mm.least_squares(x), np.geomspace(1e4, 1, COUNT)


def gridding(weight: mm.Parameter, small: bool) -> tuple[mm.Objective, np.ndarray]:
    """A smooth surface through scattered points."""
    random, x = np.random.default_rng(0), mm.Variable((10, 10) if small else (80, 80))
    fit = mm.least_squares(
        x - random.standard_normal(x.shape), weights=random.random(x.shape) < (0.3 if small else 0.02)
    )
    return fit + weight * mm.least_squares(pylops.Laplacian(x.shape, edge=True) @ x), np.geomspace(1e4, 1, COUNT)


CASES = {
    "deblur": ("Deblurring 128² pixels with a hyperbolic prior, weights over one decade", deblurring),
    "tomography": ("Tikhonov tomography of 64² pixels, three decades", tomography),
    "lasso": ("Lasso with a dense 500 × 2,000 matrix, two decades", lasso),
    "ridge": ("Ridge regression with a dense 3,000 × 400 matrix, four decades", ridge),
    "gridding": ("A smooth surface of 80² nodes through scattered points, four decades", gridding),
    "variation": ("The deblurring with total variation", variation),
}
PARTS = tuple(CASES)


def compare(name: str, small: bool) -> None:
    weight, (title, declare) = mm.Parameter(1.0, name="weight"), CASES[name]
    objective, values = declare(weight, small)
    problem, values = mm.Problem(objective), values[:3] if small else values

    def cold_solves() -> list[mm.Result]:
        results = []
        for weight.value in values:
            results.append(problem.solve())
        return results

    # Both sides then find the operators analysed and the loops compiled.
    weight.value = values[0]
    problem.solve(compiled=None if small else True)
    seconds, results = [np.inf, np.inf], [None, None]
    for _ in range(1 if small else 3):
        for side, solves in enumerate((cold_solves, lambda: problem.path(weight, values))):
            began = time.process_time()
            results[side] = solves()
            seconds[side] = min(seconds[side], time.process_time() - began)
    if not all(result.converged for side in results for result in side):
        raise RuntimeError(f"{name}: a solve did not converge.")
    if any(warm.value - warm.gap > cold.value * (1 + 1e-6) for cold, warm in zip(*results, strict=True)):
        raise RuntimeError(f"{name}: the path ended above a cold solve, by more than its gap.")
    cold, warm = (sum(result.iterations for result in side) for side in results)
    ratio = f"{seconds[1] / seconds[0]:.2f}"
    row(title, f"{duration(seconds[0])}, {cold:,} iterations", f"{duration(seconds[1])}, {warm:,}", ratio)


def run(parts: Sequence[str], small: bool) -> None:
    heading("Problem", "Cold solves", "Path", "Ratio")
    for name in parts:
        compare(name, small)
