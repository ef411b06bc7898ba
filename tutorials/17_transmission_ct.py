"""
17. Nonlinear models: CT from photon counts
===========================================

X-rays fade exponentially along their path, and a detector counts the photons that are left. Fitting the counts
themselves weights each ray by its own noise. The counts are simulated from the Shepp-Logan phantom.
"""

import helpers
import pylops

import mmops as mm
from models import transmission_ct
from models.common.pictures import psnr

data = transmission_ct.make_data(size=64)
print(f"the rays keep between {data.counts.min()} and {data.counts.max()} photons")

# %%
# The model
# ---------
# ``mm.exp`` makes the Beer-Lambert law an expression. The attenuation is nonnegative, and so are its line
# integrals. On that range the planner proves the likelihood convex, and bounds its curvature.
# Its warning means only that it could not show growth in every direction. The counts do bound the attenuation.

x = mm.Variable(data.truth.shape, name="attenuation")
mean = data.dose * mm.exp(-(data.projector @ x.ravel()))
edges = mm.hyperbolic(pylops.Gradient(x.shape, kind="forward") @ x, delta=0.01, axis=0)
problem = mm.Problem(mm.poisson(mean, data.counts) + 3 * edges + mm.nonnegative(x))
print(problem.plan())

# %%
# Against logarithms
# ------------------
# The usual linear model fits the logarithms of the counts, and trusts the darkest rays as much as the others.

linear, z = transmission_ct.declare_logarithms(data)
images = {"From logarithms": linear.solve()[z], "From counts": problem.solve()[x]}
helpers.show_images({f"{name}: {psnr(image, data.truth):.1f} dB": image for name, image in images.items()}, high=0.5)
