"""Time a path over 20 weights against 20 separate cold solves. Run with `python -m benchmarks.path`."""

import argparse
import time

import numpy as np
import pylops
import scipy.sparse

import mmops as mm

COUNT = 20


def blurred_scene(size):
    """Discs on a ramp, under a Gaussian blur and 2% noise."""
    random = np.random.default_rng(0)
    rows, columns = np.mgrid[:size, :size] / size
    scene = 0.3 * rows
    for row, column, radius, level in random.uniform([0, 0, 0.05, -0.3], [1, 1, 0.25, 0.5], (12, 4)):
        scene = scene + level * (np.hypot(rows - row, columns - column) < radius)
    taps = np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2)
    blur = pylops.signalprocessing.Convolve2D(scene.shape, np.outer(taps, taps) / taps.sum() ** 2, offset=(4, 4))
    return blur, blur @ scene + 0.02 * random.standard_normal(scene.shape)


def deblurring(weight):
    blur, data = blurred_scene(128)
    x = mm.Variable(data.shape, init=data)
    edges = pylops.Gradient(data.shape, kind="forward") @ x
    return mm.least_squares(blur @ x - data) + weight * mm.hyperbolic(edges, 0.02, axis=0), np.geomspace(
        1e-2, 1e-3, COUNT
    )


def tomography(weight):
    """Tikhonov's problem, with a sparse matrix of straight rays."""
    size, random = 64, np.random.default_rng(0)
    rows, columns = np.mgrid[:size, :size].reshape(2, -1) - size / 2
    angles = np.linspace(0, np.pi, 60, endpoint=False)
    rays = np.rint(np.outer(np.cos(angles), rows) + np.outer(np.sin(angles), columns)).astype(int) + size
    rays += 2 * size * np.arange(angles.size)[:, None]
    matrix = scipy.sparse.csr_array((np.ones(rays.size), (rays.ravel(), np.tile(np.arange(size**2), angles.size))))
    data = matrix @ blurred_scene(size)[1].ravel() + 0.2 * random.standard_normal(matrix.shape[0])
    x = mm.Variable(size**2)
    return mm.least_squares(matrix @ x - data) + weight * mm.least_squares(x), np.geomspace(100, 0.1, COUNT)


def lasso(weight):
    random = np.random.default_rng(0)
    matrix = random.standard_normal((500, 2000))
    matrix[:, 1:] += 0.6 * matrix[:, :-1]
    data = matrix[:, ::50] @ random.standard_normal(40) + random.standard_normal(500)
    x = mm.Variable(2000)
    largest = np.abs(matrix.T @ data).max()
    return mm.least_squares(matrix @ x - data) + weight * mm.l1(x), largest * np.geomspace(0.5, 0.005, COUNT)


PROBLEMS = {declare.__name__: declare for declare in (deblurring, tomography, lasso)}


def compare(name, repeats):
    weight = mm.Parameter(1.0, name="weight")
    objective, values = PROBLEMS[name](weight)
    problem = mm.Problem(objective)

    def cold_solves():
        results = []
        for weight.value in values:
            results.append(problem.solve())
        return results

    # Both sides then find the operators analysed and the loops compiled.
    weight.value = values[0]
    problem.solve()
    seconds, results = [np.inf, np.inf], [None, None]
    for _ in range(repeats):
        for side, run in enumerate((cold_solves, lambda: problem.path(weight, values))):
            began = time.perf_counter()
            results[side] = run()
            seconds[side] = min(seconds[side], time.perf_counter() - began)
    if not all(result.converged for side in results for result in side):
        raise SystemExit(f"{name}: a solve did not converge")
    excess = max(warm.value / cold.value - 1 for cold, warm in zip(*results, strict=True))
    cold, warm = (sum(result.iterations for result in side) for side in results)
    print(
        f"{name:<12}cold {seconds[0]:.3f} s, {cold} iterations; path {seconds[1]:.3f} s, {warm} iterations; "
        f"ratio {seconds[1] / seconds[0]:.2f}; the path's values are at most {excess:.0e} above"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PROBLEMS)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else PROBLEMS:
        compare(name, arguments.repeats)


if __name__ == "__main__":
    main()
