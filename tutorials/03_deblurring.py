"""
3. Edge-preserving deblurring
=============================

Remove a known blur from a photograph, and see what the prior on its gradient does to the edges.
"""

import pylops
from helpers import show_images

import mmops as mm
from models import deblur
from models.common.blurs import extend
from models.common.pictures import psnr

data = deblur.make_data(size=192)

# %%
# The model
# ---------
# Light from outside the frame was blurred into it. So the unknown is a little larger than the
# photograph, and a slice crops its blurred version to the frame. This keeps the borders from ringing.
#
# The gradient has shape ``(2, rows, columns)``. With ``axis=0`` the penalty acts on its length at each
# pixel, and favours no direction.

start, frame = extend(data.observed, data.kernel.shape)
x = mm.Variable(start.shape, name="scene", init=start)
gradient = pylops.Gradient(x.shape, kind="forward") @ x
fit = mm.least_squares(mm.convolve(data.kernel, x)[frame] - data.observed)

problem = mm.Problem(fit + 6e-4 * mm.hyperbolic(gradient, delta=0.01, axis=0))
print(problem.plan())

# %%
# The plan shows that the kernel was found to be separable, which makes it cheaper to apply. For a
# picture, ``tol=1e-4`` is plenty.

convex = problem.solve(tol=1e-4)
quadratic = mm.Problem(fit + 5e-3 * mm.least_squares(gradient)).solve(tol=1e-4)

# %%
# A nonconvex prior
# -----------------
# The hyperbolic penalty still charges an edge by its height. Cauchy's grows only as a logarithm, so it
# leaves edges steeper and flattens texture more. It is not convex, and the answer depends on the start:
# the convex solution is a good one.

sharper = mm.Problem(fit + 4e-5 * mm.cauchy(gradient, delta=0.03, axis=0))
nonconvex = sharper.solve(init=convex, tol=1e-4)
print(nonconvex.plan.guarantee)

# %%
# The titles give the peak signal-to-noise ratio. A sharper look need not mean a smaller error.


def titled(images):
    return {f"{name}: {psnr(image, data.truth):.2f} dB": image for name, image in images.items()}


show_images(titled({"Blurred": data.observed, "Quadratic": quadratic[x[frame]]}))
show_images(titled({"Hyperbolic": convex[x[frame]], "Cauchy": nonconvex[x[frame]]}))

# %%
# ``python -m models.deblur --input photo.png`` runs the hyperbolic model on a photograph of your own.

# sphinx_gallery_thumbnail_number = 2
