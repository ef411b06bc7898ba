"""
20. Plug-and-play: a pretrained denoiser as the prior
=====================================================

A trained denoiser makes a good prior for images, but it has no value that could be added to an objective.
`~mmops.plug_and_play` alternates it with solves of the fit. **That carries no guarantee**: nothing is minimised, and
the iterates need not converge.

The denoiser here is DnCNN, from Zhang, Zuo, Chen, Meng and Zhang, "Beyond a Gaussian denoiser: residual learning of
deep CNN for image denoising". Its trained weights come with SCICO, and are loaded from that package, so run
``pip install "scico>=0.0.7"`` first.
"""

import numpy as np
import scipy.ndimage
from helpers import show_images
from scico.denoiser import DnCNN

import mmops as mm
from models import learned_prior
from models.common import blurs
from models.common.pictures import picture, psnr

rng, noise = np.random.default_rng(0), 0.02
truth, x = picture("camera", 128), mm.Variable((128, 128), name="image")
blurred = mm.convolve(blurs.gaussian(1.5), x, boundary="periodic")
data = scipy.ndimage.convolve(truth, blurs.gaussian(1.5), mode="wrap") + rng.normal(0, noise, truth.shape)
fit = mm.least_squares(blurred - data)

# %%
# Two priors with an objective
# ----------------------------
# Total variation, and a bank of filters that ``models/learned_prior.py`` trained through the solver. Each gets the
# best of three weights, judged against the truth.

images = {"Data": data}
priors = {
    "Total variation": (mm.total_variation(x), [1e-3, 2e-3, 4e-3]),
    "Learned filters": (learned_prior.prior(x, *learned_prior.load()), [0.01, 0.02, 0.04]),
}
for name, (prior, weights) in priors.items():
    answers = [mm.Problem(fit + weight * prior).solve(init={x: data}, tol=1e-4)[x] for weight in weights]
    images[name] = max(answers, key=lambda image: psnr(image, truth))

# %%
# The denoiser
# ------------
# A strength is the standard deviation of the noise to remove. Let the strengths fall from a fifth of the image's range
# to the data's noise level. The weight that ties each solve to the denoised image follows from them.

network = DnCNN("17N")


def denoiser(image: np.ndarray, strength: float) -> np.ndarray:
    return network(image.astype(np.float32), strength)


images["DnCNN"] = mm.plug_and_play(fit, x, denoiser, np.geomspace(0.2, noise, 12))

for name, image in images.items():
    print(f"{name}: {psnr(image, truth):.2f} dB")
show_images({f"{name}: {psnr(image, truth):.2f} dB": image for name, image in images.items()})

# %%
# The first two answers come with a status, a gap and, through `~mmops.Problem.sensitivity`, error bars. The last is
# only an array. If your network gives a number rather than an image, `~mmops.SmoothPenalty.from_torch` makes it a term
# of the objective, and keeps all of those.
