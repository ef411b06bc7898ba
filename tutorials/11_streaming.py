"""
11. Streaming
=============

When data arrive in batches and cannot all be kept, a `~mmops.Stream` updates its estimate with each batch.
Here it follows a sparse filter from its input and its noisy output, and the filter changes midway.
"""

import helpers  # noqa: F401
import matplotlib.pyplot as plt
import numpy as np

import mmops as mm
from models import system_identification

data = system_identification.make_data(size=60)

# %%
# Feed the streams
# ----------------
# A stream takes a variable and a smooth prior. The least-squares fit to the rows so far is implied. With
# ``forgetting`` below 1, about ``1 / (1 - forgetting)`` rows are remembered.

taps = mm.Variable(60, name="taps")
prior = 4e-4 * mm.cauchy(taps, delta=0.01)
streams = {
    "forgets, sparse prior": mm.Stream(taps, prior, forgetting=0.995),
    "forgets, no prior": mm.Stream(taps, None, forgetting=0.995),
    "remembers all, sparse prior": mm.Stream(taps, prior),
}

starts = np.arange(0, len(data.output), 10)
_, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
for name, stream in streams.items():
    errors = []
    for start in starts:
        batch = slice(start, start + 10)
        estimate = stream.update(data.rows[batch], data.output[batch])
        errors.append(np.linalg.norm(estimate - data.filter_at(start)))
    axes.semilogy(starts + 10, errors, label=name)
axes.set(xlabel="samples", ylabel="error")
axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
plt.show()

# %%
# The stream that remembers everything is the most accurate until the change, and then is held back by
# rows that are out of date. Of those that forget, the one with the prior has the lower error.
#
# The same problem, all at once
# -----------------------------
# A stream takes one step a batch, and has no plan to choose. The objective that it follows is a weighted
# mean over the rows, plus the prior. With all the rows at hand, that is an ordinary problem.

memory = 0.995 ** np.arange(len(data.output))[::-1]
fit = mm.least_squares(data.rows @ taps - data.output, weights=memory / memory.sum())
problem = mm.Problem(fit + prior)
print(problem.plan())

# %%
# Solving it from the stream's estimate shows how far that was from a minimum.

streamed = streams["forgets, sparse prior"].estimate
solved = problem.solve(init={taps: streamed})[taps]
print(f"the taps move by at most {np.abs(solved - streamed).max():.1e}")

_, axes = plt.subplots(figsize=(7, 2.8), layout="constrained")
axes.vlines(range(60), 0, data.filters[1], color="0.6", label="true filter")
axes.plot(streamed, ".", label="streamed")
axes.plot(solved, "o", fillstyle="none", label="solved")
axes.set(xlabel="tap")
axes.legend()
plt.show()

# %%
# A stream of N unknowns keeps N² numbers, however many rows it has seen. :doc:`/streams` says what is
# guaranteed.
