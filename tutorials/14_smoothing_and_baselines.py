"""
14. Smoothing and baselines
===========================

Remove fringes and a drifting baseline from infrared spectra measured during a fermentation. Both models are banded,
so mmops factors them. The data are those of tutorial 9, which gives their credits.
"""

import helpers  # noqa: F401
import matplotlib.pyplot as plt
import numpy as np

import mmops as mm
from models import baseline as fermentation

data = fermentation.make_data(size=30)

# %%
# Whittaker's smoother
# --------------------
# A fit plus a penalty on second differences. Slices give the differences along each spectrum, and the planner sees
# that they make a band. One solve smooths all the spectra.

smooth = mm.Variable(data.absorbance.shape, name="smooth")
bends = smooth[:, 2:] - 2 * smooth[:, 1:-1] + smooth[:, :-2]
result = mm.Problem(mm.least_squares(smooth - data.absorbance) + 300 * mm.least_squares(bends)).solve()
print(result.plan.blocks[0].description)
spectra = result[smooth]

# %%
# A baseline under the peaks
# --------------------------
# A much stiffer curve, which pays a hundred times more for lying above a spectrum than below it. This is asymmetric
# least squares. It is convex, so there are no weights to iterate by hand.

baseline = mm.Variable(spectra.shape, name="baseline")
peaks, bends = spectra - baseline, baseline[:, 2:] - 2 * baseline[:, 1:-1] + baseline[:, :-2]
fit = 0.01 * mm.least_squares(peaks) + 0.99 * mm.distance_to_box(peaks, 0, np.inf)
result = mm.Problem(fit + 1e6 * mm.least_squares(bends)).solve()
print(result)

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.plot(data.wavenumbers, data.absorbance[0], color="0.7", label="measured")
left.plot(data.wavenumbers, np.transpose([spectra[0], result[baseline][0]]), label=["smoothed", "baseline"])
left.set(title="The first spectrum", xlabel="wavenumber, cm⁻¹", ylabel="absorbance")
left.legend()
right.plot(data.wavenumbers, result[peaks][::4].T)
right.set(title="Corrected spectra", xlabel="wavenumber, cm⁻¹")
plt.show()

# %%
# Check against the laboratory
# ----------------------------
# The height of glucose's band near 1030 cm⁻¹ follows the chromatography (HPLC) samples more closely once corrected.

for name, values in (("measured", data.absorbance), ("corrected", result[peaks])):
    print(f"{name}: correlation {fermentation.glucose_band(data, values)[1]:.3f}")
