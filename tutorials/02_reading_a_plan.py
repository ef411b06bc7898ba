"""
2. Reading and overriding a plan
================================

A plan records each choice that mmops made, and why. You never have to change one, but you can, to
reproduce a published method or to try a hunch. The problem here is a robust fit with a smoothness prior.
"""

import matplotlib.pyplot as plt
import numpy as np

import mmops as mm

rng = np.random.default_rng(0)
grid = np.linspace(0, 1, 400)
matrix = rng.standard_normal((300, grid.size)) / 20
data = matrix @ np.sin(9 * grid**2) + 0.02 * rng.standard_t(2, 300)

x = mm.Variable(grid.size, name="x")
problem = mm.Problem(mm.huber(matrix @ x - data, delta=0.01) + 2 * mm.least_squares(x[1:] - x[:-1]))
plan = problem.plan()
print(plan)

# %%
# Row by row
# ----------
# ``Runs``, ``Promises``, ``Watch for``
#    The whole plan in brief. The rest is detail.
# ``Minimise``, ``Over``
#    The problem as mmops read it. Check that it is the one you meant.
# ``Scheme``
#    The :doc:`method's name </schemes>`. Small problems run on NumPy, and large ones on compiled loops.
# ``Block``
#    Unknowns that move together, and how they move.
# ``curvature``
#    For each smooth term, the parabola that lies above it. This takes the place of a step size.
# ``rejected``
#    What else was considered, and the reason against it.
# ``Guarantee``, ``given``
#    What the run converges to, and the standing of each assumption behind that. A theorem is cited
#    only where its hypotheses hold.
# ``Warning``
#    What may make the answer less useful than it looks. An objective is *coercive* if it grows in every
#    direction, so that a minimiser exists, and the plan warns if it cannot show that. Here it can: the
#    prior holds down all but the constant signals, and the fit holds those.
#
# The same facts are there for a program to read.

print(plan.scheme, plan.convex, [block.update for block in plan.blocks])

# %%
# Override a choice
# -----------------
# Each keyword of `~mmops.Problem.plan` fixes one choice, and the rest are derived around it.
# `~mmops.Problem.solve` takes a plan, or those keywords directly. ``accelerate=False`` gives the
# iteration as it was published.

halves = problem.plan(scheme="b2ms", blocks=[x[:200], x[200:]])
runs = {
    "derived": problem.solve(plan),
    "published 3MG": problem.solve(accelerate=False),
    "no memory": problem.solve(subspace="gradient", preconditioner="none"),
    "two blocks": problem.solve(halves),
}

lowest = min(result.value for result in runs.values())
_, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
for name, result in runs.items():
    print(f"{name:14} {result.value:.7f} {result.iterations:5} iterations")
    axes.semilogy(result.history.value - lowest, label=name)
axes.set(xlabel="iteration", ylabel="objective − its minimum", xlim=(0, 150), ylim=(1e-9, None))
axes.legend()
plt.show()

# %%
# All reach the same minimum, though without the memory of the last step it takes far longer. Iterations
# differ in cost, so compare ``result.history.time`` too before you prefer one.
#
# When it says no
# ---------------
# An override that does not suit the problem is refused before any iteration.

try:
    problem.plan(scheme="direct")
except mm.ModelError as error:
    print(error)
