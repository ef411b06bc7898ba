"""Bounds on the iterations and operator applications of each kind of step. Other tests judge what they reach."""

import numpy as np
import pytest

import mmops as mm
from benchmarks.steps import CASES, Counter, work

# The lowest value of a long run, and the most iterations and applications to come within 1e-5 of it. The bounds are a
# quarter above the counts that `python -m benchmarks steps` gives.
BOUNDS = {
    "conjugate gradients": (0.3341771409, 42, 94),
    "3MG": (0.3376702738, 43, 97),
    "3MG, robust fit": (0.2595650653, 147, 303),
    "3MG, published": (0.3376702738, 68, 144),
    "B2MS": (2.137745338, 33, 0),
    "NAM": (2.642131091, 20, 0),
    "VMFB, published": (2.362595554, 1467, 3035),
    "FISTA": (0.8381672738, 107, 232),
    "FISTA, in blocks": (2.195379002, 49, 0),
    "L-BFGS, bounds": (1.582425244, 34, 82),
    "L-BFGS, counts": (1370.637788, 72, 157),
    "L-BFGS, lasso": (0.5187851365, 145, 310),
    "L-BFGS, groups": (0.9478866086, 264, 547),
    "coordinate sweeps": (0.5187851365, 8, 0),
    "coordinate sweeps, robust": (0.2647262378, 14, 0),
    "HALS": (3.236174905, 87, 0),
    "alternating least squares": (7.249651345, 27, 0),
    "inexact prox": (0.3502210833, 103, 222),
    "inexact prox, fused": (0.3502210833, 104, 224),
    "inexact prox, counts": (1379.711322, 157, 328),
    "PDHG": (372.0219093, 32, 2503),
    "PDHG, ball": (114.7765043, 25, 2542),
    "PDHG, smooth terms": (8.037703138, 15, 1382),
    "prox-linear": (111.3709035, 17, 0),
}


@pytest.mark.parametrize("name", BOUNDS)
def test_a_step_keeps_to_its_work(name):
    lowest, most_iterations, most_applications = BOUNDS[name]
    iterations, applications, value = work(name, lowest=lowest, most=most_iterations)
    assert value <= lowest * (1 + 1e-5)
    assert iterations <= most_iterations and applications <= most_applications


def test_published_nam_keeps_to_its_inner_iterations():
    rng, counter = np.random.default_rng(0), Counter()
    A, x, gain = rng.standard_normal((30, 20)), mm.Variable(20, init=1.0), mm.Variable(30, init=1.0)
    objective = mm.least_squares(gain * (counter(A) @ x) - 1) + mm.least_squares(x) + mm.least_squares(gain - 1)
    counts = []
    mm.Problem(objective).solve(
        scheme="nam", accelerate=False, inner_iterations=5, doubling=0, tol=0, max_iter=6,
        callback=lambda _: counts.append(counter.count),
    )  # fmt: skip
    # Five gradients; and a Lipschitz constant by thirty Lanczos steps, since the other factor has moved.
    assert 2 * 5 <= np.diff(counts).min() <= np.diff(counts).max() <= 2 * (5 + 30) + 10


def test_every_case_is_bounded():
    assert set(CASES) - set(BOUNDS) == {"NAM-AG, published"}
