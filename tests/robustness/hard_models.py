"""Random convex models with uncentred, correlated and badly scaled columns, each stated for mmops and for CVXPY.

CVXPY gets the model in whitened unknowns, where it is well conditioned, so its minimum can be trusted.
"""

import functools

import cvxpy as cp
import numpy as np
import pylops

import mmops as mm
from tests.support import Counted

FITS = {
    "least_squares": (mm.least_squares, lambda t: cp.sum_squares(t) / 2),
    "huber": (lambda e: mm.huber(e, 0.5), lambda t: cp.sum(cp.huber(t, 0.5)) / 2),
    "l1": (mm.l1, cp.norm1),
}
PRIORS = (None, "ridge", "l1", "bounds", "idle bounds", "rows", "equalities", "differences")


def hidden(matrix):
    return Counted(pylops.MatrixMult(matrix))


class HardModel:
    """fit(A x + B z − y) plus a prior on x. The second variable is an intercept or a few more columns."""

    def __init__(self, seed, form=np.asarray):
        rng, self.form = np.random.default_rng(seed), form
        rows, self.size, extra = int(rng.integers(20, 60)), int(rng.integers(2, 10)), int(rng.integers(1, 3))
        count, self.condition = self.size + extra, 10 ** rng.uniform(0, 8)
        matrix, kind = rng.standard_normal((rows, count)), rng.integers(3)
        if kind == 0:  # Uncentred.
            matrix += self.condition * rng.random(count)
            matrix[:, -1] = 1
        elif kind == 1:  # Correlated.
            left, _, right = np.linalg.svd(matrix, full_matrices=False)
            matrix = left * np.geomspace(1, 1 / self.condition, count) @ right * rows**0.5
        else:  # In unequal units.
            matrix *= rng.permutation(np.geomspace(1, self.condition, count))
        self.matrix, self.whitening = matrix, np.linalg.inv(np.linalg.qr(matrix, mode="r")) * rows**0.5
        self.truth = self.whitening @ rng.standard_normal(count)
        self.data = matrix @ self.truth + 0.3 * rng.standard_normal(rows)
        self.fit, self.prior = list(FITS)[rng.integers(len(FITS))], PRIORS[rng.integers(len(PRIORS))]
        self.units = np.linalg.norm(self.whitening[: self.size], axis=1)
        self.rows = rng.standard_normal((max(self.size // 2, 1), self.size)) / self.units
        self.row_scales = 10 ** rng.uniform(-4, 4, len(self.rows))
        self.levels = self.rows @ (0.9 * self.truth[: self.size])
        self.weight = 10 ** rng.uniform(-1, 1)

    def declare(self):
        """The problem, its variables, and each term with its matrix in the variables joined."""
        n, form, eye = self.size, self.form, np.eye(self.matrix.shape[1])[: self.size]
        x, z = mm.Variable(n, name="x"), mm.Variable(self.matrix.shape[1] - n, name="z")
        misfit = form(self.matrix[:, :n]) @ x + form(self.matrix[:, n:]) @ z - self.data
        rows, levels = self.row_scales[:, None] * self.rows, self.row_scales * self.levels
        steps, scaled, truth = np.diff(np.diag(1 / self.units), axis=0), x / self.units, self.truth[:n]
        priors = {
            "ridge": lambda: (self.weight * mm.least_squares(scaled), eye / self.units[:, None]),
            "l1": lambda: (self.weight * mm.l1(scaled), eye / self.units[:, None]),
            "bounds": lambda: (mm.box(x, -0.8 * abs(truth), 0.9 * abs(truth)), eye),
            "idle bounds": lambda: (mm.box(x, -1e20, 1e3 * self.units), eye),
            "rows": lambda: (mm.nonnegative(form(rows) @ x - levels), rows @ eye),
            "equalities": lambda: (mm.box(form(rows) @ x - levels, 0, 0), rows @ eye),
            "differences": lambda: (self.weight * mm.l1(form(steps) @ x), steps @ eye),
        }
        terms = [(FITS[self.fit][0](misfit), self.matrix), *([priors[self.prior]()] if self.prior else [])]
        return mm.Problem(sum(term for term, _ in terms)), (x, z), terms

    def violation(self, x):
        """The worst violation of a constraint behind an operator, in the row's own units."""
        excess = self.levels - self.rows @ x
        return {"rows": excess.max(), "equalities": abs(excess).max()}.get(self.prior, 0.0)

    @functools.cached_property
    def minimum(self):
        white, limit = cp.Variable(len(self.truth)), abs(self.truth[: self.size]) / self.units
        scaled = (self.whitening[: self.size] / self.units[:, None]) @ white
        penalties = {"ridge": cp.sum_squares(scaled) / 2, "l1": cp.norm1(scaled), "differences": cp.tv(scaled)}
        rows = (self.rows * self.units) @ scaled - self.levels
        constraints = {
            "bounds": [scaled >= -0.8 * limit, scaled <= 0.9 * limit],
            "rows": [rows >= 0],
            "equalities": [rows == 0],
        }
        total = FITS[self.fit][1]((self.matrix @ self.whitening) @ white - self.data)
        problem = cp.Problem(
            cp.Minimize(total + self.weight * penalties.get(self.prior, 0)), constraints.get(self.prior, [])
        )
        return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
