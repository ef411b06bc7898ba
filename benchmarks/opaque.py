"""Operator applications to the same objective value, when mmops can see nothing of any operator's structure."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pylops

import mmops as mm
from benchmarks import plain
from benchmarks.measuring import heading, judged, row, times
from benchmarks.plain import squared
from benchmarks.problems import Case, comet
from benchmarks.rivals import Trace, reaches, scipy_method, soft_threshold, solve_to, standings
from models import deblur, mri, seismic_inversion, sparse_regression
from models.common import blurs
from models.common.pictures import picture
from models.common.restoration import simulate


class Hidden(pylops.LinearOperator):
    """Hides an operator, and counts each forward or adjoint application in ``tally``."""

    def __init__(self, operator: pylops.LinearOperator, tally: Counter[str]) -> None:
        super().__init__(dtype=operator.dtype, shape=operator.shape)
        self._hidden, self._tally = operator, tally

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self._tally["forward"] += 1
        return self._hidden.matvec(x)

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        self._tally["adjoint"] += 1
        return self._hidden.rmatvec(y)


def smooth(title: str, tally: Counter[str], model: Any, data: Any, start: Any, weight: float, delta: float) -> Case:
    """Least squares with an edge-preserving prior, against L-BFGS-B."""
    model, gradient = Hidden(model, tally), Hidden(plain.differences(start.shape), tally)

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual, (prior, slope) = model.matvec(x) - data.ravel(), plain.edge_prior(gradient, x, weight, delta)
        return squared(residual) / 2 + prior, model.rmatvec(residual) + slope

    def declare() -> mm.Problem:
        x = mm.Variable(start.size, init=start.ravel())
        prior = mm.hyperbolic((gradient @ x).reshape((2, start.size)), delta, axis=0)
        return mm.Problem(mm.least_squares(model @ x - data.ravel()) + weight * prior)

    return Case(title, declare, lambda x: both(x)[0], {"L-BFGS-B": scipy_method("L-BFGS-B", both, start, 600)}, 1e-5)


def sparse(title: str, tally: Counter[str], model: Any, data: Any, start: Any, weight: float, norm: float) -> Case:
    """Least squares with an l1 term, against FISTA, which is told the operator's norm."""
    model = Hidden(model, tally)

    def fista(trace: Trace) -> None:
        x, ahead, t = start, start, 1.0
        for _ in range(600):
            moved = ahead - model.rmatvec(model.matvec(ahead) - data) / norm**2
            previous, x, earlier, t = x, soft_threshold(moved, weight / norm**2), t, 0.5 + math.sqrt(0.25 + t * t)
            ahead = x + (earlier - 1) / t * (x - previous)
            trace.judge(x)

    def declare() -> mm.Problem:
        x = mm.Variable(start.size, dtype=start.dtype, init=start)
        return mm.Problem(mm.least_squares(model @ x - data) + weight * mm.l1(x))

    def objective(x: np.ndarray) -> float:
        return squared(model.matvec(x) - data) / 2 + weight * np.abs(x).sum()

    return Case(title, declare, objective, {"FISTA": fista}, 1e-5)


def deblurring(size: int, tally: Counter[str]) -> Case:
    data = simulate(picture("camera", size), comet(5), 0.01, 0)
    start = blurs.extend(data.observed, data.kernel.shape)[0]
    blur = plain.blur(data.kernel, start.shape)
    return smooth(f"Deblurring {size}², asymmetric blur", tally, blur, data.observed, start, deblur.WEIGHT, 0.01)


def seismic(size: int, tally: Counter[str]) -> Case:
    data, weight = seismic_inversion.make_data(size), seismic_inversion.WEIGHT
    return smooth(f"Post-stack inversion {size}²", tally, data.modelling, data.section, data.background, weight, 0.01)


def compressed_sensing(size: int, tally: Counter[str]) -> Case:
    data = mri.make_data(size)
    model = data.scanner @ pylops.signalprocessing.DWT2D((size, size), wavelet="db2", level=2, dtype=complex).H
    return sparse(f"MRI {size}²", tally, model, data.samples, model.rmatvec(data.samples), mri.WEIGHT, 1.0)


def lasso(size: int, tally: Counter[str]) -> Case:
    data = sparse_regression.make_data(2 * size)
    weight, norm = 0.02 * np.abs(data.design.T @ data.response).max(), float(np.linalg.norm(data.design, 2))
    title = "Lasso, {:,} × {:,}".format(*data.design.shape)
    return sparse(title, tally, pylops.MatrixMult(data.design), data.response, np.zeros_like(data.truth), weight, norm)


CASES: dict[str, Callable[[int, Counter[str]], Case]] = {
    "deblur": deblurring,
    "seismic": seismic,
    "mri": compressed_sensing,
    "lasso": lasso,
}
PARTS = tuple(CASES)


def run(parts: Sequence[str], small: bool) -> None:
    heading("Problem", "Peer", "Its applications", "mmops's", "Of which planning", "mmops ÷ peer (target ≤ 1)")
    for name in parts:
        tally: Counter[str] = Counter()
        case = CASES[name](16 if small else 128, tally)
        line, costs = standings(case.rivals, case.objective, case.slack, tally.total)
        ((peer, theirs),) = costs.items()
        tally.clear()
        case.declare().plan()
        planning = tally.total()
        tally.clear()
        problem = case.declare()
        result = solve_to(problem, line, 60)
        ours = tally.total()
        if reaches(case.objective(result[problem.variables[0]]), line):
            row(case.title, peer, f"{theirs:,}", f"{ours:,}", planning, judged(times(ours / theirs), ours <= theirs))
        else:
            row(case.title, peer, f"{theirs:,}", "not reached", planning, "**missed**")
