r"""
12. Writing a penalty
=====================

A new penalty is one class in your own file. This tutorial writes a smooth one and a nonsmooth one, checks
them, and uses both to recover a signal that takes only whole values, from data with outliers.

A smooth penalty is its formula
-------------------------------
Write :math:`\varphi(t) = \arctan(t^2 / s^2)` for one entry, with SymPy's functions. It levels off, so as a
loss it all but ignores a large residual. Annotated attributes become the penalty's fields.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import sympy

import mmops as mm


@mm.register("arctan")
class Arctan(mm.SmoothPenalty):
    scale: float = 1.0

    def formula(self, t):
        return sympy.atan((t / self.scale) ** 2)


# %%
# The value, the gradient and a curvature are derived from it. The curvature gives a parabola that touches
# the penalty at a point and lies above it elsewhere, which is what the solver minimises.

penalty, t = Arctan(scale=1.0), np.linspace(-3, 3, 201)
_, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
axes.plot(t, [penalty.value(entry) for entry in t], "k", label="arctan")
for point in (0.8, 1.8):
    value, slope, curvature = penalty.value(point), penalty.gradient(point), penalty.curvature(point)
    parabola = value + slope * (t - point) + curvature * (t - point) ** 2 / 2
    (line,) = axes.plot(t, parabola, "--", label=f"majorant at {point}")
    axes.plot(point, value, "o", color=line.get_color())
axes.set(xlabel="t", ylim=(-0.1, 2.2))
axes.legend()
plt.show()

# %%
# A nonsmooth penalty is its value and its prox
# ---------------------------------------------
# This one is the distance to the nearest whole number. ``prox`` returns the ``x`` that minimises
# ``value(x) + |x - v|² / (2 step)``: it moves ``v`` towards that number by at most ``step``. Declaring the
# penalty ``separable``, a sum over entries, allows a step for each entry.


@mm.register("near_integers")
class NearIntegers(mm.ProxPenalty):
    separable = bounded_below = True
    constrains = False

    def value(self, x):
        return np.abs(x - np.round(x)).sum()

    def prox(self, v, step):
        return v - np.clip(v - np.round(v), -step, step)


# %%
# Check them
# ----------
# `~mmops.testing.check_penalty` searches for a point at which a penalty contradicts itself. It is silent
# if it finds none, and otherwise gives the counterexample, as for this prox that moves too far.

mm.testing.check_penalty(Arctan(scale=0.5))
mm.testing.check_penalty(NearIntegers())


@mm.register("overeager")
class Overeager(NearIntegers):
    def prox(self, v, step):
        return np.round(v)


try:
    mm.testing.check_penalty(Overeager())
except AssertionError as error:
    print(str(error).splitlines()[0])

# %%
# Use them
# --------
# Calling an instance on an expression gives a term, like any built-in one. The planner has never met
# these classes, and its plan says what it could establish about them.

rng = np.random.default_rng(0)
truth = np.repeat([0.0, 2, 1, 3, 0, -1, 1, 0], 25)
blur = pylops.Smoothing1D(7, truth.size)
data = blur @ truth + rng.normal(0, 0.1, truth.size)
data[rng.choice(truth.size, 20, replace=False)] += rng.normal(0, 3, 20)

x = mm.Variable(truth.size, name="x")
residual, prior = blur @ x - data, mm.hyperbolic(x[1:] - x[:-1], delta=0.01)
problem = mm.Problem(Arctan(scale=0.3)(residual) + prior + 2 * NearIntegers()(x))
print(problem.plan())

# %%
# Neither penalty is convex, so start from the answer to a convex model.

rough = mm.Problem(10 * mm.huber(residual, delta=0.1) + prior).solve()
result = problem.solve(init=rough)
print(result)
print(f"{np.sum(result[x] == truth)} of {truth.size} samples are exactly right")

_, axes = plt.subplots(figsize=(7.5, 3.6), layout="constrained")
axes.plot(data, ".", color="0.7", label="data")
axes.plot(rough[x], color="C1", label="convex start")
axes.plot(result[x], color="C0", label="with the new penalties")
axes.set(xlabel="sample", ylim=(-2, 4))
axes.legend()
plt.show()

# %%
# :doc:`/extending` covers penalties with no formula, and how a package of yours can add its own.
