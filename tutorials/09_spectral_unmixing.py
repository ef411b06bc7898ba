"""
9. Spectral unmixing
====================

Split infrared spectra, measured during a fermentation, into a few components and their amounts over time.
This is a nonnegative matrix factorisation.

The data come with the chemotools package, which credits them to Cabaneros Lopez, Udugama, Thomsen,
Roslander, Junicke, Mauricio Iglesias and Gernaey, "Transforming data into information: A parallel hybrid
model for real-time state estimation in lignocellulose ethanol fermentations".
"""

import helpers  # noqa: F401
import matplotlib.pyplot as plt
import numpy as np

import mmops as mm
from models import unmixing

data = unmixing.make_data(size=150)
times, channels = data.absorbance.shape

# %%
# The model
# ---------
# ``amounts @ spectra`` is a product of two variables. Slices give the differences in time, which keep the
# amounts smooth. The product does not change if one factor grows and the other shrinks, so two small
# ridges settle their scales. The spectra start as four of the measured ones.

amounts = mm.Variable((times, 4), name="amounts", init=np.full((times, 4), 0.25))
spectra = mm.Variable((4, channels), name="spectra", init=data.absorbance[[0, 49, 99, 149]])

problem = mm.Problem(
    mm.least_squares(amounts @ spectra - data.absorbance) / channels
    + 2.5 * mm.least_squares(amounts[1:] - amounts[:-1])
    + 1e-3 * mm.least_squares(amounts)
    + 1e-3 * times / channels * mm.least_squares(spectra)
    + mm.nonnegative(amounts)
    + mm.nonnegative(spectra)
)
print(problem.plan())

# %%
# Each factor is a block with the update that suits it. A factorisation is not convex, so another start
# may give other components.

result = problem.solve(tol=1e-4)
print(result)

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.plot(data.wavenumbers, result[spectra].T)
left.set(title="Spectra", xlabel="wavenumber, cm⁻¹")
right.plot(data.hours, result[amounts])
right.set(title="Amounts", xlabel="hours")
plt.show()

# %%
# Check against the laboratory
# ----------------------------
# The glucose component is the one most like the spectrum of separate glucose standards. The same
# fermentation was sampled by chromatography (HPLC), and those samples entered neither the fit nor this
# choice. Unmixing gives no scale or zero, so those two numbers are fitted to them.

glucose = unmixing.glucose_component(data, result[spectra])
profile, correlation, error = unmixing.against_hplc(data, result[amounts][:, glucose])
print(f"correlation {correlation:.3f}, RMS error {error:.2f} g/L")

_, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
axes.plot(data.hours, profile, color=f"C{glucose}", label="unmixed")
axes.plot(data.hplc_hours, data.hplc_glucose, "ko", markersize=4, label="HPLC")
axes.set(xlabel="hours", ylabel="glucose, g/L")
axes.legend()
plt.show()
