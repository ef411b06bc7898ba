"""
19. Your own simulator: waveform inversion
==========================================

Waves cross from one well to another, and their records reveal the velocity between. The forward model is a
Helmholtz solver in SciPy, in ``models/waveform_inversion.py``. The records are simulated.
"""

import helpers
import numpy as np
import pylops

import mmops as mm
from models import waveform_inversion

data, calls = waveform_inversion.make_data(size=32), []

# %%
# The forward model
# -----------------
# One call returns the records and their Jacobian, so both can share a factorisation. The Jacobian is an operator
# and is never stored. mmops checks it against a finite difference and against its adjoint.


def record(velocity: np.ndarray) -> tuple[np.ndarray, pylops.LinearOperator]:
    calls.append(velocity)
    return data.survey.record(velocity)


velocity = mm.Variable(data.truth.shape, name="velocity", init=1.0)
predicted = mm.Nonlinear(record, data.records.shape)(velocity)

# %%
# The inversion
# -------------
# ``predicted`` is an expression like any other. Each Gauss-Newton step takes one call, and many applications of the
# Jacobian. A start far from the truth could end at another critical point.

prior = mm.hyperbolic(pylops.Gradient(velocity.shape, kind="forward") @ velocity, delta=0.01, axis=0)
result = mm.Problem(mm.least_squares(predicted - data.records) + 1e-3 * prior + mm.box(velocity, 0.7, 1.5)).solve()
print(f"{result.status} after {result.iterations} steps and {len(calls)} calls")
print(f"error in velocity {data.error(1.0):.1%} before, {data.error(result[velocity]):.1%} after")

helpers.show_images({"True velocity": data.truth, "Inverted": result[velocity]}, 0.85, 1.2, "viridis")
