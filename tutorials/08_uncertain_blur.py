r"""
8. An uncertain blur
====================

Often a blur is known, but only roughly. Structured total least squares solves for the image :math:`z`
together with a few corrections :math:`u` to the nominal kernel :math:`k`:

.. math:: \min_{z, u} \; \frac{\|(k + Mu) * z - y\|^2}{2\sigma^2} + \frac{\|u\|^2}{2\tau^2} + R(z).

The experiment follows Gur, Sabach and Shtern, "Convergent nested alternating minimization algorithms for
non-convex optimization problems", with a prior on the image's gradient in place of theirs.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
from helpers import show_images

import mmops as mm
from models import total_least_squares
from models.common.pictures import psnr

data = total_least_squares.make_data(size=128)
nominal = data.kernel / data.kernel.sum()

# %%
# The model
# ---------
# The kernel is 5 × 5, with an error on each ring of entries around its centre. The columns of ``modes``
# span such errors, less those that would change the brightness. The kernel is then an expression.

modes = data.rings @ scipy.linalg.null_space(data.rings.sum(axis=0, keepdims=True))
z = mm.Variable(data.observed.shape, name="image", init=data.observed)
u = mm.Variable(modes.shape[1], name="correction", init=np.zeros(modes.shape[1]))
kernel = (modes @ u).reshape(nominal.shape) + nominal
sigma, tau = 1e-4, 4e-5


def filtered(taps):
    return mm.convolve(taps, z, boundary="periodic")


def fit(taps):
    return mm.least_squares(filtered(taps) - data.observed) / sigma**2


step = np.array([[1.0], [-1.0]])
prior = 100 * (mm.least_squares(filtered(step)) + mm.least_squares(filtered(step.T)))
problem = mm.Problem(fit(kernel) + mm.least_squares(u) / tau**2 + prior)
print(problem.plan())

# %%
# With either variable held, the objective is quadratic in the other, and both blocks are solved exactly:
# the image by FFT, since every convolution is periodic, and the corrections as a small dense system.
#
# The plan also finds that a minimiser exists: the prior holds down everything but the mean brightness,
# and the fit holds that.

result = problem.solve()
print(result)
show_images(
    {
        f"Blurred: {psnr(data.observed, data.truth):.2f} dB": data.observed,
        f"Restored: {psnr(result[z], data.truth):.2f} dB": result[z],
    }
)

# %%
# Was it worth it?
# ----------------
# Trusting the nominal kernel leaves one quadratic block, which is solved directly. Compare the two as
# the kernel's error grows, with ``tau`` growing to match.

errors, scores = [0.001, 0.01, 0.03, 0.1], {"kernel corrected": [], "kernel trusted": []}
for error in errors:
    wrong = nominal + error * nominal.mean() * (modes @ [1, -1, 1, -1, 1]).reshape(nominal.shape)
    corrected = (modes @ u).reshape(nominal.shape) + wrong
    trust = mm.least_squares(u) / (error * nominal.mean()) ** 2
    objectives = {
        "kernel corrected": fit(corrected) + trust + prior,
        "kernel trusted": fit(wrong) + prior,
    }
    for name, objective in objectives.items():
        scores[name].append(psnr(mm.Problem(objective).solve()[z], data.truth))

_, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
for name, values in scores.items():
    axes.semilogx(errors, values, "o-", label=name)
axes.set(xlabel="relative error of the kernel", ylabel="PSNR, dB")
axes.legend()
plt.show()

# %%
# While the kernel's error is small, correcting it gains nothing. At a few percent it begins to pay.
