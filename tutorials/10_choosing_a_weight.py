"""
10. Choosing a weight
=====================

Too small a weight on the prior lets the noise through, and too large a one wipes out detail. Make it a
`~mmops.Parameter`, and the problem can choose it from the data.
"""

import matplotlib.pyplot as plt
import numpy as np

import mmops as mm

grid, noise = np.linspace(0, 1, 200), 0.02
truth = np.exp(-(((grid - 0.3) / 0.05) ** 2)) + 0.6 * np.exp(-(((grid - 0.65) / 0.1) ** 2))
blur = np.exp(-(((grid - grid[:, None]) / 0.06) ** 2)) / 21
data = blur @ truth + np.random.default_rng(3).normal(0, noise, grid.size)

x = mm.Variable(grid.size, name="x")
weight = mm.Parameter(1.0, name="weight")
fit = mm.least_squares(blur @ x - data)
problem = mm.Problem(fit + weight * mm.least_squares(x[1:] - x[:-1]))
print(problem.plan())

# %%
# Let the data choose
# -------------------
# `~mmops.Problem.tune` needs no range. With the noise level it minimises Stein's unbiased estimate of the
# error in the predicted data, and without it, it uses generalised cross-validation or, on a picture,
# an estimate of the level.

choices = {"noise known": problem.tune([weight], fit=fit, noise=noise), "unknown": problem.tune([weight], fit=fit)}
print(choices["noise known"].message)

# %%
# A path of solutions
# -------------------
# To see the whole range, `~mmops.Problem.path` solves for each value in turn, starting from the solutions
# before it. A path offers two other rules. `~mmops.Path.discrepancy` finds the weight at which the residual
# is as large as the noise, and `~mmops.Path.corner` takes the sharpest bend of the L-curve. This is a
# simulation, so all can be set beside the best weight on the path.


def error(result):
    return np.linalg.norm(result[x] - truth) / np.linalg.norm(truth)


path = problem.path(weight, np.geomspace(500, 1e-5, 30))
choices |= {"discrepancy": path.discrepancy(noise), "corner": path.corner(), "best": min(path, key=error)}
for name, result in choices.items():
    print(f"{name:12} weight {result[weight]:<6.3g} error {error(result):.1%}")

path.plot(noise=noise)
plt.show()

# %%
# Here is the first choice, between two weights that are far off.

_, panels = plt.subplots(1, 3, figsize=(8, 2.8), sharey=True, layout="constrained")
for axes, result in zip(panels, [path[-3], choices["noise known"], path[1]], strict=True):
    axes.plot(grid, truth, "k:")
    axes.plot(grid, result[x])
    axes.set(title=f"weight {result[weight]:.3g}", ylim=(-0.5, 1.4))
plt.show()

# %%
# :doc:`/weights` covers several weights at once and held-out data, and shows how a path helps a nonconvex
# problem to a better minimum.
