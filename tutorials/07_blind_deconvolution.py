"""
7. Blind deconvolution
======================

Solve for a scene and its blur together. The photograph is scikit-image's clock, which was taken with a
moving camera, so there is no ground truth.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
from helpers import show_images

import mmops as mm
from models import blind_deblur
from models.common.blurs import extend

data = blind_deblur.make_data(size=160)

# %%
# Two unknowns in one term
# ------------------------
# Either side of `~mmops.convolve` may be a variable. A blur is nonnegative and sums to one, which
# `~mmops.simplex` says.
#
# That is not enough. A kernel that is a single point explains any photograph, and the prior on the scene
# prefers that explanation. So the kernel is also tied to ``data.streak``, a straight streak whose length
# and angle were read from the photograph's cepstrum.

start, frame = extend(data.observed, data.streak.shape)
x = mm.Variable(start.shape, name="scene", init=start)
h = mm.Variable(data.streak.shape, name="kernel", init=data.streak)
gradient = pylops.Gradient(x.shape, kind="forward") @ x

problem = mm.Problem(
    mm.least_squares(mm.convolve(h, x)[frame] - data.observed)
    + 8e-4 * mm.hyperbolic(gradient, delta=0.005, axis=0)
    + 30 * mm.least_squares(h - data.streak)
    + mm.simplex(h)
)
print(problem.plan())

# %%
# The two variables multiply each other, so the planner put them in separate blocks, each with its own kind
# of step. The problem is convex in either one, but not in both, and the guarantee is a critical point.

result = problem.solve(tol=1e-4)
print(result)

# %%
# A blur is a convolution in linear light, which is what ``data`` holds. For display, the camera's gamma
# is put back.

images = {"Photograph": data.observed, "Restored": np.maximum(result[x[frame]], 0)}
show_images({name: light ** (1 / blind_deblur.GAMMA) for name, light in images.items()}, low=0.35)

_, axes = plt.subplots(figsize=(6.5, 2.8), layout="constrained")
axes.plot(data.streak.sum(axis=0), "k:", label="the streak")
axes.plot(result[h].sum(axis=0), label="the estimate")
axes.set(title="The kernel, summed down its columns", xlabel="pixel")
axes.legend()
plt.show()

# %%
# ``python -m models.blind_deblur --input photo.png`` does this for a photograph of your own, and scales the
# tie to it. Curved shake and defocus are beyond this model.
