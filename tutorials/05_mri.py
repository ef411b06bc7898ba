r"""
5. Compressed-sensing MRI
=========================

A scanner measures some of the Fourier coefficients of a complex image. The rest can be filled in if the
image is sparse in a wavelet basis :math:`W`:

.. math:: \min_x \; \tfrac12 \|SFx - y\|^2 + \lambda \|Wx\|_1 .
"""

import numpy as np
import pylops
from helpers import show_images

import mmops as mm
from models import mri
from models.common.pictures import psnr

data = mri.make_data(size=128)

# %%
# The model
# ---------
# ``data.scanner`` is a pylops ``Restriction`` times an ``FFT2D``, and the samples are simulated. The
# variable is declared complex, and `~mmops.l1` then sums moduli.

x = mm.Variable(data.mask.shape, name="image", dtype=complex, init=data.zero_filled)
wavelets = pylops.signalprocessing.DWT2D(x.shape, wavelet="db2", level=3, dtype=complex)
fit = mm.least_squares(data.scanner @ x - data.samples)
problem = mm.Problem(fit + 3e-3 * mm.l1(wavelets @ x))
print(problem.plan())

# %%
# The planner looked inside both operators. It saw that the wavelets are orthogonal, so that the ℓ1 term
# has an exact proximal step, and it took the curvature of the fit from the FFT's own properties.

result = problem.solve(tol=1e-4)
print(result)
print(f"{np.mean(np.abs(result[wavelets @ x]) > 1e-9):.0%} of the wavelet coefficients are nonzero")

show_images(
    {
        f"Samples: {data.mask.mean():.0%}": np.fft.fftshift(data.mask),
        f"Zero-filled: {psnr(data.zero_filled, data.truth):.2f} dB": np.abs(data.zero_filled),
        f"Wavelets: {psnr(result[x], data.truth):.2f} dB": np.abs(result[x]),
    }
)

# %%
# Another prior
# -------------
# This phantom is nearly piecewise constant, which a prior on the gradient describes better.

gradient = pylops.Gradient(x.shape, kind="forward", dtype=complex) @ x
edges = mm.Problem(fit + 2e-3 * mm.hyperbolic(gradient, delta=0.002, axis=0)).solve(tol=1e-4)

estimates = {"Wavelets": result[x], "Gradient": edges[x]}
errors = {f"{name}: {psnr(z, data.truth):.2f} dB": np.abs(z - data.truth) for name, z in estimates.items()}
show_images(errors, high=0.15, colours="magma")

# %%
# These two images show the size of the error, from 0 in black to 0.15 in white.
