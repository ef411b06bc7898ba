"""
4. Total variation and constraints
==================================

Nonsmooth terms and constraints are written like any others. Here a phantom is blurred, and most of its
pixels are lost.
"""

import numpy as np
import pylops
from helpers import show_images

import mmops as mm
from models.common.pictures import picture, psnr

rng = np.random.default_rng(0)
truth = picture("shepp_logan_phantom", 96)
blur = pylops.Smoothing2D((3, 3), truth.shape)
seen = rng.random(truth.shape) < 0.4
data = seen * (blur @ truth + rng.normal(0, 0.02, truth.shape))

# %%
# Exact total variation
# ---------------------
# ``weights=`` gives each entry a factor, and a weight of zero leaves the entry out of the fit.
# `~mmops.total_variation` sums the gradient's lengths with no smoothing, so it makes regions flat.

x = mm.Variable(truth.shape, name="image")
objective = mm.least_squares(blur @ x - data, weights=seen) + 0.002 * mm.total_variation(x)
free = mm.Problem(objective).solve(tol=1e-4)

# %%
# Add what you know
# -----------------
# A constraint is a term that is zero where it holds and infinite elsewhere. Bounds may be arrays, so
# one box can say both that the pixels lie between 0 and 1, and that those outside an ellipse are 0.

rows, columns = np.indices(truth.shape) / 47.5 - 1
inside = np.hypot(rows / 0.96, columns / 0.73) <= 1
problem = mm.Problem(objective + mm.box(x, 0, np.where(inside, 1.0, 0.0)))
print(problem.plan())

# %%
# Total variation has no proximal operator in closed form, so the plan computes it by an inner loop,
# whose accuracy is checked as the run goes. The box holds exactly.

bounded = problem.solve(tol=1e-4)
images = {"Data": data}
for name, result in {"TV": free, "TV and box": bounded}.items():
    image = result[x]
    print(f"{name}: {result.status}, pixels from {image.min():.3f} to {image.max():.3f}")
    images[f"{name}: {psnr(image, truth):.2f} dB"] = image
show_images(images)

# %%
# What is refused
# ---------------
# Behind a general operator, a nonsmooth term must be convex. The error names a model that would work.

try:
    mm.Problem(mm.least_squares(x - data) + mm.l0(x[1:] - x[:-1])).plan()
except mm.ModelError as error:
    print(error)
