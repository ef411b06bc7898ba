"""
15. Trend filtering
===================

Fit a trend made of straight pieces to a share's daily closing price, which Matplotlib ships as a sample. The places
where the slope changes are not given: an ``l1`` penalty on second differences finds them.
"""

import helpers  # noqa: F401
import matplotlib.pyplot as plt
import numpy as np

import mmops as mm
from models import trend as prices

data = prices.make_data()


def price_axes() -> plt.Axes:
    _, axes = plt.subplots(figsize=(8, 3.4), layout="constrained")
    axes.plot(data.dates, np.exp(data.log_price), color="0.8")
    axes.set(yscale="log", ylabel="dollars")
    axes.yaxis.set_major_formatter("{x:.0f}")
    axes.yaxis.set_minor_formatter("{x:.0f}")
    return axes


# %%
# The model
# ---------
# First-order steps need many thousands of iterations here, so the planner takes an interior-point method with banded
# factorisations. The whole solve is one iteration, and its gap is proven.

trend, weight = mm.Variable(len(data.dates), name="trend"), mm.Parameter(20.0)
bends = trend[2:] - 2 * trend[1:-1] + trend[:-2]
problem = mm.Problem(mm.least_squares(trend - data.log_price) + weight * mm.l1(bends))
result = problem.solve()
print(result.plan.blocks[0].description)
print(f"gap {result.gap:.0e}, certified: {result.certified}")

# %%
# The weight sets the number of pieces
# ------------------------------------
# Between the knots the second differences are zero to rounding, so the knots can be counted.

axes = price_axes()
for weight.value in (20.0, 1000.0):
    found = problem.solve()[trend]
    axes.plot(data.dates, np.exp(found), label=f"weight {weight.value:g}: {len(prices.knots(found))} knots")
axes.legend()
plt.show()

# %%
# Other shapes
# ------------
# The same method takes an ``l1`` fit and constraints. This is the median curve that never falls and only bends down.

shape = mm.nonnegative(trend[1:] - trend[:-1]) + mm.nonnegative(-bends)
result = mm.Problem(mm.l1(trend - data.log_price) + shape).solve()
print(result)

price_axes().plot(data.dates, np.exp(result[trend]))
plt.show()
