"""
6. Phase retrieval
==================

Recover an image from the moduli of complex measurements, whose phases are lost. This is a small version of
the experiment in Chouzenoux, Pesquet and Repetti, "A block coordinate variable metric forward-backward
algorithm", in which the measurements combine tomographic projections.
"""

import matplotlib.pyplot as plt
import numpy as np
from helpers import show_images

import mmops as mm
from models import phase_retrieval
from models.common.pictures import snr

data = phase_retrieval.make_data(size=64)

# %%
# The model
# ---------
# The unknowns are the coefficients of a redundant Haar frame, four to a pixel: a local mean and three
# details. The image is an expression in them. Each slice gets its own prior, and a box with equal
# bounds fixes the coefficients outside the object's known support.

inside = np.repeat(data.support[..., None], 4, axis=2)
start, bound = inside * [0.8, 0, 0, 0], np.where(inside, np.inf, 0.0)
x = mm.Variable(inside.shape, name="coefficients", init=start)
image = (phase_retrieval.haar_synthesis(64) @ x).reshape(64, 64)

problem = mm.Problem(
    mm.modulus_fit(data.projector @ image, data.moduli, delta=0.1)
    + 20 * mm.least_squares(x[..., 0] - start[..., 0])
    + 3 * mm.l1(x[..., 1:])
    + mm.box(x, -bound, bound)
)
print(problem.plan())

# %%
# The block has fewer entries than the variable, because the fixed ones were dropped.
#
# `~mmops.modulus_fit` is not convex, so the guarantee is a critical point, and the start matters. Here
# it is a flat disc of about the right brightness.

result = problem.solve(tol=1e-3)
print(result)

flat = 0.8 * data.support
images = {
    "Object": data.truth,
    f"Start: {snr(flat, data.truth):.1f} dB": flat,
    f"Recovered: {snr(result[image], data.truth):.1f} dB": result[image],
}
show_images(images, low=0.5, high=1.05)

# %%
# The paper's comparison
# ----------------------
# The paper's method, BC-VMFB, and its rival PALM are overrides of the plan. Both visit blocks of pixels.
# The first gives each entry its own step size, and the second uses one for the whole block.

published = {"scheme": "bc-vmfb", "block_size": 1024, "accelerate": False, "max_iter": 100}
runs = {
    "derived plan": result,
    "BC-VMFB": problem.solve(metric="variable", relaxation=1.9, **published),
    "PALM": problem.solve(metric="palm", relaxation=1.9, **published),
}
_, axes = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
for name, run in runs.items():
    axes.semilogy(run.history.value, label=name)
axes.set(xlabel="sweep over all the unknowns", ylabel="objective")
axes.legend()
plt.show()
