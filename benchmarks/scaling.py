"""Random convex models in bad units, judged by CVXPY.

Each model is drawn in good units z, where CVXPY is reliable. mmops gets the same model in x = z / units, with its
columns moved off centre, its constraints' rows rescaled and its objective multiplied by a large or small number.
"""

import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import mmops as mm
from benchmarks.measuring import heading, row

PARTS = ("models",)
FITS = ("least_squares", "least_squares", "l1", "huber", "logistic", "poisson", "hyperbolic", "squared_hinge")
PRIORS = ("ridge", "l1", "variation", "trend", "groups", "smoothness")
CONSTRAINTS = ("nonnegative", "box", "inequalities", "equalities", "ball", "l1 ball", "simplex", "monotone")


class Case(NamedTuple):
    """``judge`` takes mmops's variable's value to CVXPY's objective and its worst constraint violation."""

    name: str
    objective: Any
    x: Any
    minimum: float | None
    judge: Any


def draw(seed: int) -> Case:
    import cvxpy as cp

    rng = np.random.default_rng(seed)
    n, fit = int(rng.choice([3, 8, 20, 60])), rng.choice(FITS)
    m = int(n * rng.choice([0.5, 2, 6])) + 2
    A = rng.standard_normal((m, n)) + rng.choice([0, 3]) * rng.standard_normal((m, 1))
    A *= rng.random((m, n)) < rng.choice([0.3, 1, 1])
    if rng.random() < 0.25:
        A[:, -1] = A[:, 0]
    truth = np.sort(rng.random(n) * (rng.random(n) < 0.7) + 1e-3 * (np.arange(n) == 0))
    truth /= truth.sum()
    units = 10 ** rng.uniform(*[(0, 0), (-3, 3), (-6, 12)][rng.integers(3)], n)
    weight, centre = 10 ** rng.uniform(-6, 6), rng.random(n) * rng.choice([0, 0, 1e2, 1e5]) * (fit != "poisson")
    z, b, x = cp.Variable(n), cp.Variable(), mm.Variable(n + 1)
    own = units * x[:n]

    def mapped(matrix: Any) -> Any:
        return (scipy.sparse.csr_array if rng.random() < 0.5 else np.asarray)(matrix * units) @ x[:n]

    A = np.abs(A) if fit == "poisson" else A
    design = np.c_[(A + centre) * units, np.ones(m)]
    t, u = (scipy.sparse.csr_array(design) if rng.random() < 0.3 else design) @ x, A @ z + b
    y, delta = A @ truth + 0.1 * rng.standard_t(3, m), 10 ** rng.uniform(-4, 0)
    labels, counts = np.where(np.arange(m) < 2, [1, -1] * (m // 2) + [1] * (m % 2), np.sign(y - np.median(y) + 1e-9)), 0
    constraints, names = [], [fit]
    if fit == "poisson":
        counts, constraints = rng.poisson(20 * A @ truth + 1), [z >= 0, b >= 0]
        ours = weight * mm.poisson(t + 0.1, counts) + mm.nonnegative(x)
        theirs = cp.sum(cp.kl_div(counts, u + 0.1))
    else:
        ours, theirs = {
            "least_squares": lambda: (mm.least_squares(t - y), cp.sum_squares(u - y) / 2),
            "l1": lambda: (mm.l1(t - y), cp.norm1(u - y)),
            "huber": lambda: (mm.huber(t - y, delta), cp.sum(cp.huber(u - y, delta)) / 2),
            "hyperbolic": lambda: (
                mm.hyperbolic(t - y, delta),
                cp.sum(cp.norm(cp.vstack([u - y, np.full(m, delta)]), axis=0) - delta),
            ),
            "logistic": lambda: (mm.logistic(t, labels), cp.sum(cp.logistic(cp.multiply(-labels, u)))),
            "squared_hinge": lambda: (
                mm.squared_hinge(t, labels),
                cp.sum_squares(cp.pos(1 - cp.multiply(labels, u))),
            ),
        }[fit]()
        ours = weight * ours

    # Without a prior these would fit exactly, or have no minimiser.
    priors = [*rng.choice(PRIORS, rng.integers(3), replace=False)]
    priors += ["ridge"] * ((m < 2 * n or fit in ("logistic", "squared_hinge")) and "ridge" not in priors)
    for prior in priors:
        size, D = 10 ** rng.uniform(-3, 1), np.diff(np.eye(n), 1 if prior == "variation" else 2, axis=0)
        pairs = n // 2 * 2
        mine, other = {
            "ridge": lambda: (mm.least_squares(own), cp.sum_squares(z) / 2),
            "l1": lambda: (mm.l1(x[:n], weights=units), cp.norm1(z)),
            "smoothness": lambda D=D: (1e4 * mm.least_squares(mapped(D)), 1e4 * cp.sum_squares(D @ z) / 2),
            "groups": lambda pairs=pairs: (
                mm.l21(own[:pairs].reshape(2, -1), axis=0),
                cp.sum(cp.norm(cp.reshape(z[:pairs], (2, pairs // 2), order="C"), axis=0)),
            ),
        }.get(prior, lambda D=D: (mm.l1(mapped(D)), cp.norm1(D @ z)))()
        ours, theirs = ours + weight * size * mine, theirs + size * other
    for kind in (kinds := rng.choice(CONSTRAINTS, rng.integers(3), replace=False)):
        mine, others = _constraint(kind, rng, cp, (z, x[:n], units, truth), mapped)
        ours, constraints = ours + mine, constraints + others

    reference = cp.Problem(cp.Minimize(theirs), constraints)
    with warnings.catch_warnings(action="ignore"):
        try:
            reference.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-9)
        except cp.SolverError:
            reference.solve(solver="SCS", eps=1e-9)

    def judge(answer: Any) -> tuple[float, float]:
        z.value = units * answer[:n]
        b.value = answer[n] + centre @ z.value
        return float(theirs.value), max((float(np.max(c.violation())) for c in constraints), default=0.0)

    minimum = reference.value if reference.status.startswith("optimal") else None
    return Case(f"{' + '.join([*names, *priors, *kinds])}, {m}×{n}", ours, x, minimum, judge)


def _constraint(kind: str, rng: Any, cp: Any, unknown: tuple[Any, ...], mapped: Any) -> tuple[Any, list[Any]]:
    """Every set holds ``truth``."""
    z, x, units, truth = unknown
    n = len(truth)
    if kind == "nonnegative":
        return mm.nonnegative(x), [z >= 0]
    if kind == "box":
        upper = np.where(rng.random(n) < 0.5, truth + 0.1 * rng.random(n), np.inf)
        return mm.box(x, -0.05 / units, np.minimum(upper, 1e20) / units), [z >= -0.05, z <= np.minimum(upper, 1e3)]
    if kind == "ball":
        return mm.l2_ball(units * x, 1.02 * np.linalg.norm(truth)), [cp.norm(z) <= 1.02 * np.linalg.norm(truth)]
    if kind == "l1 ball":
        return mm.l1_ball(units * x, 1.1), [cp.norm1(z) <= 1.1]
    if kind == "simplex":
        return mm.simplex(units * x), [z >= 0, cp.sum(z) == 1]
    C = -np.diff(np.eye(n), axis=0) if kind == "monotone" else rng.standard_normal((max(n // 3, 2), n))
    scales = 10 ** rng.uniform(-6, 6, len(C))
    if kind == "equalities":
        C[-1] = C[0]
        return mm.box(mapped(scales[:, None] * C) - scales * (C @ truth), 0, 0), [C[:-1] @ z == C[:-1] @ truth]
    d = np.zeros(len(C)) if kind == "monotone" else C @ truth + 0.1 * rng.random(len(C)) * (rng.random(len(C)) < 0.7)
    kept = len(C) - (kind == "inequalities")
    bounds = np.where(np.arange(len(C)) < kept, scales * d, 1e20)
    return mm.box(mapped(scales[:, None] * C) - bounds, None, 0), [C[:kept] @ z <= d[:kept]]


def outcome(case: Case) -> str:
    """ "right", "wrong" for a false claim of any kind, "unfinished", or "no reference"."""
    if case.minimum is None:
        return "no reference"
    try:
        with warnings.catch_warnings(action="ignore"):
            result = mm.Problem(case.objective).solve(max_time=20)
    except (mm.ModelError, mm.SolveError) as error:
        return "wrong" if "is empty" in str(error) or "unbounded" in str(error) else "unfinished"
    value, violation = case.judge(result[case.x])
    if not result.converged:
        return "unfinished"
    return "right" if value <= case.minimum + 1e-4 * abs(case.minimum) + 1e-10 and violation < 1e-7 else "wrong"


def run(parts: list[str], small: bool) -> None:
    counts = Counter(outcome(draw(seed)) for seed in range(4 if small else 400))
    heading("Models", "Converged within 1e-4", "Unfinished", "Wrong", "CVXPY failed")
    row(counts.total(), *(counts[name] for name in ("right", "unfinished", "wrong", "no reference")))
