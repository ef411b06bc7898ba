"""
13. Describing your own operator
================================

Any pylops operator works as it is. But mmops cannot see inside one that you wrote, and a fact or two
about it can give a better plan. Here a signal is sparse in a basis of your own: the Hartley transform.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops

import mmops as mm


class Hartley(pylops.LinearOperator):
    """A real relative of the Fourier transform. It is its own adjoint and its own inverse."""

    def __init__(self, size):
        super().__init__(shape=(size, size), dtype=float)

    def _matvec(self, x):
        spectrum = np.fft.fft(x, norm="ortho")
        return spectrum.real - spectrum.imag

    _rmatvec = _matvec


rng = np.random.default_rng(0)
time = np.arange(1024) / 1024
truth = np.sin(2 * np.pi * 9 * time) + 0.6 * np.cos(2 * np.pi * 31 * time + 1)
kept = np.sort(rng.choice(time.size, 120, replace=False))
data = truth[kept] + rng.normal(0, 0.05, kept.size)

x = mm.Variable(time.size, name="x")


def declare(transform):
    return mm.Problem(mm.least_squares(x[kept] - data) + 0.05 * mm.l1(transform @ x))


# %%
# With nothing said
# -----------------
# The operator is opaque. Its ℓ1 term has no exact proximal step, so the plan falls back on an inner loop.

plain = Hartley(time.size)
opaque = declare(plain).solve()
print(opaque.plan)

# %%
# State a fact
# ------------
# `~mmops.assume` attaches facts to one operator. A prox passes straight through a unitary one.

known = Hartley(time.size)
described = declare(mm.assume(known, unitary=True)).solve()
print(described.plan)

# %%
# Both plans reach the same minimum. Their iterations differ in cost, so compare the calls to the
# operator, which pylops counts.

for name, result, operator in [("opaque", opaque, plain), ("unitary", described, known)]:
    calls = operator.matvec_count + operator.rmatvec_count
    print(f"{name}: {result.status} to {result.value:.6f} with {calls} calls")

_, axes = plt.subplots(figsize=(7.5, 3.2), layout="constrained")
axes.plot(time, truth, "k:", label="truth")
axes.plot(time, described[x], label="recovered")
axes.plot(time[kept], data, "o", markersize=4, label="samples")
axes.set(xlabel="time", xlim=(0, 0.4))
axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
plt.show()

# %%
# Describe a whole class
# ----------------------
# `~mmops.register_operator` states the facts once for every instance. `~mmops.OperatorFacts` lists those
# that the planner can use, such as a bound on the norm, or that no entry is negative.


@mm.register_operator(Hartley)
def hartley_facts(operator):
    return mm.OperatorFacts(unitary=True)


print(declare(Hartley(time.size)).plan().blocks[0].description)

# %%
# Facts are probed
# ----------------
# A random probe refutes a claim that is far from true. It cannot prove one, so the facts remain your
# responsibility.

try:
    declare(mm.assume(2 * Hartley(time.size), unitary=True)).plan()
except mm.ModelError as error:
    print(error)
