"""Stored and banded models: time against CVXPY with Clarabel, and memory at 10⁵ and 10⁶ unknowns."""

import functools
import time
import warnings
from collections.abc import Sequence

import numpy as np
import scipy.sparse

import mmops as mm
from benchmarks.measuring import duration, heading, peak_bytes, row, times

PARTS = ("time", "memory")


def series(n):
    rng = np.random.default_rng(0)
    corners = np.linspace(0, n, n // 700 + 3)
    return np.interp(np.arange(n), corners, rng.standard_normal(len(corners))) + 0.2 * rng.standard_normal(n)


def differences(n, order):
    D = scipy.sparse.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


# Each gives the number of unknowns, then the objective for mmops, and the objective and constraints for CVXPY.
def smoother(n):
    y, D = series(n), differences(n, 2)
    return (
        n,
        lambda x: mm.least_squares(x - y) + 1e6 * mm.least_squares(D @ x),
        lambda cp, z: (cp.sum_squares(z - y) / 2 + 5e5 * cp.sum_squares(D @ z), []),
    )


def trend(n, order=2, weight=2000):
    y, D = series(n), differences(n, order)
    return (
        n,
        lambda x: mm.least_squares(x - y) + weight * mm.l1(D @ x),
        lambda cp, z: (cp.sum_squares(z - y) / 2 + weight * cp.norm1(D @ z), []),
    )


def isotonic(n):
    y, D = series(n) + np.linspace(0, 20, n), differences(n, 1)
    return (
        n,
        lambda x: mm.least_squares(x - y) + mm.nonnegative(D @ x),
        lambda cp, z: (cp.sum_squares(z - y) / 2, [D @ z >= 0]),
    )


def median(rows):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, 30))
    A, y = np.c_[np.ones(rows), (X + 10) * np.geomspace(1e-2, 1e3, 30)], X.sum(1) + rng.standard_t(2, rows)
    return 31, lambda x: mm.l1(A @ x - y), lambda cp, z: (cp.norm1(A @ z - y), [])


def pursuit(n):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n // 3, n))
    y = A[:, : n // 20].sum(1) + 0.05 * rng.standard_normal(len(A))
    radius = 0.05 * len(A) ** 0.5
    return (
        n,
        lambda x: mm.l1(x) + mm.l2_ball(A @ x - y, radius),
        lambda cp, z: (cp.norm1(z), [cp.norm(A @ z - y) <= radius]),
    )


def transport(side):
    rng, ones, eye = np.random.default_rng(0), np.ones((1, side)), scipy.sparse.eye_array(side)
    A, n = scipy.sparse.vstack([scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)], "csr"), side * side
    costs, b = rng.random(n), rng.dirichlet(np.ones(side), 2).ravel()
    return (
        n,
        lambda x: mm.l1(x, weights=costs) + mm.nonnegative(x) + mm.box(A @ x - b, 0, 0),
        lambda cp, z: (costs @ z, [z >= 0, A @ z == b]),
    )


BANDED = {
    "Whittaker smoother": smoother,
    "Total variation": lambda n: trend(n, 1, 2),
    "Isotonic regression": isotonic,
    "Trend filter": trend,
}
OTHERS = {
    "Median regression, 10,000 × 31": (median, 10_000),
    "Basis pursuit in a ball, 200 × 600": (pursuit, 600),
    "Optimal transport, 100 × 100": (transport, 100),
}


def solved(size, objective):
    result = mm.Problem(objective(mm.Variable(size))).solve()
    assert result.converged
    return result


def timed(action):
    """The shorter of two runs, since the first may compile."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        value = action()
        seconds.append(time.perf_counter() - began)
    return min(seconds), value


def against_cvxpy(title, size, objective, model):
    import cvxpy

    def peer():
        value, constraints = model(cvxpy, cvxpy.Variable(size))
        with warnings.catch_warnings(action="ignore"):
            return cvxpy.Problem(cvxpy.Minimize(value), constraints).solve(solver="CLARABEL")

    (ours, result), (theirs, value) = timed(lambda: solved(size, objective)), timed(peer)
    row(title, duration(theirs), duration(ours), times(theirs / ours), f"{result.value / value - 1:+.0e}")


def run(parts: Sequence[str], small: bool) -> None:
    if "time" in parts:
        heading("Model", "CVXPY with Clarabel", "mmops", "Speed-up", "Value over CVXPY's")
        for title, make in BANDED.items():
            against_cvxpy(f"{title}, 20,000 samples", *make(200 if small else 20_000))
        for title, (make, size) in OTHERS.items():
            against_cvxpy(title, *make(max(size // 50, 20) * 3 if small else size))
    if "memory" in parts:
        sizes = (100, 1000) if small else (10**5, 10**6)
        heading("Model", *(f"{what} at {size:,}" for what in ("Bytes for each unknown", "Time") for size in sizes))
        for title, make in BANDED.items():
            peaks, seconds = [], []
            solved(*make(sizes[0])[:2])
            for size in sizes:
                solve = functools.partial(solved, *make(size)[:2])
                began = time.perf_counter()
                peaks.append(f"{peak_bytes(solve) / size:,.0f}")
                seconds.append(duration(time.perf_counter() - began))
            row(title, *peaks, *seconds)
