"""
16. Error bars on a seismic inversion
=====================================

A seismic trace is a band-limited derivative of the impedance, so it says much about layers and little about
the trend. Error bars show this, once the objective is written as a negative log posterior.
"""

import matplotlib.pyplot as plt
import numpy as np
from pylops.avo.poststack import PoststackLinearModelling
from pylops.utils.wavelets import ricker

import mmops as mm

rng, samples, noise = np.random.default_rng(1), 200, 0.01
times = 0.004 * np.arange(samples)
background = np.log(4000 + 3000 * times)
# Log impedance strays from the background by 8%, and stays alike over about 40 ms.
prior = 0.08**2 * np.exp(-np.abs(times - times[:, None]) / 0.04)
truth = rng.multivariate_normal(background, prior)
modelling = PoststackLinearModelling(ricker(times[:21], f0=20)[0] / 2, nt0=samples)
trace = modelling @ truth + rng.normal(0, noise, samples)

# %%
# The posterior
# -------------
# Each term gets its covariance: one variance for the noise, and a matrix for the prior. The scale of the
# objective does not move the answer, but it sets the error bars.

m = mm.Variable(samples, name="log_impedance")
seismic = mm.least_squares(modelling @ m - trace, covariance=noise**2)
seismic += mm.least_squares(m - background, covariance=prior)


def invert(objective):
    problem = mm.Problem(objective)
    result = problem.solve()
    return result[m], problem.sensitivity(result)


estimate, local = invert(seismic)
print(f"{np.mean(np.abs(estimate - truth) < 2 * local.std(m)):.0%} of the truth lies within two deviations")

# %%
# Any expression has its own error bar. The contrast across a thin layer is known far better than either
# side of it, since their errors go together.

print(f"Deviation of one sample {local.std(m[100]):.3f}, and of a contrast {local.std(m[103] - m[100]):.3f}")

# %%
# What a well adds
# ----------------
# A log of the middle of the trace pins the impedance there, and narrows the band for some way on each side.

well = mm.least_squares(m[90:110] - truth[90:110] - rng.normal(0, 0.01, 20), covariance=0.01**2)
inversions = {"Seismic alone": (estimate, local), "With a well": invert(seismic + well)}

_, panels = plt.subplots(2, 1, figsize=(8, 5), sharex=True, sharey=True, layout="constrained")
for axes, (title, (estimate, local)) in zip(panels, inversions.items(), strict=True):
    margin = 2 * local.std(m)
    axes.fill_between(times, np.exp(estimate - margin), np.exp(estimate + margin), alpha=0.3, label="95% band")
    axes.plot(times, np.exp(local.samples(m, 3)).T, "C0", linewidth=0.4)
    axes.plot(times, np.exp(truth), "k", linewidth=1, label="truth")
    axes.set(title=f"{title}, and three samples", ylabel="impedance")
axes.set_xlabel("time (s)")
axes.legend()
plt.show()

# %%
# This model is linear and Gaussian, so the band is exact. :doc:`/sensitivity` says what it means with other
# penalties, at a kink or a bound, and on models that are too large to factor.
