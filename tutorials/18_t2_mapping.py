"""
18. T2 maps from undersampled k-space
=====================================

Ten echoes of an MRI scan share two maps: a complex density, and a rate at which it decays. Each echo has only a
quarter of its samples. The samples are simulated from the Shepp-Logan phantom.
"""

import helpers
import numpy as np
import pylops

import mmops as mm
from models import t2_mapping

data, echoes = t2_mapping.make_data(size=48), t2_mapping.ECHOES
shape, stack = data.rate.shape, data.zero_filled.shape

# %%
# Pixel by pixel
# --------------
# The usual way makes an image of each echo and fits a curve to each pixel. The planner sees that the pixels are
# separate problems, and gives each its own trust region. The images are aliased, so the map is too.

amplitude, rate = mm.Variable(shape, name="amplitude"), mm.Variable(shape, name="rate", init=1.0)
decay = mm.exp(-echoes * rate.broadcast_to(stack))
separate = mm.Problem(mm.least_squares(amplitude * decay - np.abs(data.zero_filled)) + mm.box(rate, 0.1, 10)).solve()
print(separate.plan.blocks[0].description)

# %%
# Straight from k-space
# ---------------------
# The same decay goes under the sampling operator, with a prior on each map. The model is not convex, and the plan
# promises only a critical point.

density = mm.Variable(shape, name="density", dtype=complex, init=data.zero_filled[0])
gradient = pylops.Gradient(shape, kind="forward")
prior = sum(mm.hyperbolic(gradient @ image, delta=0.02, axis=0) for image in (density, rate))
joint = mm.Problem(mm.least_squares(data.sampling @ (density * decay) - data.samples) + 2e-3 * prior).solve()
print(joint.plan)

rates = {"Pixel by pixel": separate[rate], "From k-space": joint[rate]}
tissue = np.abs(data.density) > 0.3
maps = {f"{name}: {data.error(r):.0%} off": tissue / r for name, r in rates.items()}
helpers.show_images({"True T2": tissue / data.rate, **maps}, high=1.2)
