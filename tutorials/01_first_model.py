r"""
1. A first model
================

Recover a piecewise constant signal from blurred, noisy samples, by minimising

.. math:: \tfrac12 \|Hx - y\|^2 + \lambda \sum_i \sqrt{(Dx)_i^2 + \delta^2}.

The first term fits the data. The second acts on the differences :math:`Dx` much as an absolute value
does, so it flattens small wiggles and lets a few large jumps stand.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops

import mmops as mm

truth = np.repeat([0.0, 1.0, 0.3, 0.8, 0.0], [30, 50, 40, 30, 50])
blur = pylops.Smoothing1D(21, truth.size)
data = blur @ truth + np.random.default_rng(0).normal(0, 0.03, truth.size)

# %%
# Declare the problem
# -------------------
# A `~mmops.Variable` stands for the unknown. Operators act on it with ``@``, as they do on an array,
# and give an expression. A penalty turns an expression into a term, and terms add up.

x = mm.Variable(truth.size, name="signal")
jumps = pylops.FirstDerivative(truth.size, kind="forward") @ x
fit = mm.least_squares(blur @ x - data)
problem = mm.Problem(fit + 0.03 * mm.hyperbolic(jumps, delta=0.001))
print(problem.plan())

# %%
# Nothing has been solved yet. The plan says how it will be, and what that guarantees: this objective
# is convex, so the run heads for a global minimum. The next tutorial goes through a plan row by row.
#
# Solve it
# --------
# The variable is only a symbol, and never holds a value. Index the result with it, or with any
# expression.

result = problem.solve()
print(result)
print(f"residual {result[blur @ x - data].std():.3f}, against noise of 0.030")

# %%
# Change your mind
# ----------------
# Another prior is another line. A quadratic one, as in Tikhonov regularisation, rounds off the jumps.

tikhonov = mm.Problem(fit + 0.5 * mm.least_squares(jumps)).solve()

_, axes = plt.subplots(figsize=(7.5, 3.6), layout="constrained")
axes.plot(data, ".", color="0.7", label="data")
axes.plot(truth, "k:", label="truth")
axes.plot(tikhonov[x], color="C1", label="quadratic prior")
axes.plot(result[x], color="C0", label="hyperbolic prior")
axes.set(xlabel="sample")
axes.legend()
plt.show()

# %%
# See how it went
# ---------------
# The objective never rises. A convex run :doc:`stops </stopping>` within 1e-4 of the minimum, or nearer if that is
# cheap. Always check ``result.converged``, or read ``result.message``.

print(result.message)
result.plot()
plt.show()
