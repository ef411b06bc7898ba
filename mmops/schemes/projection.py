"""Variable projection: quasi-Newton steps on one factor of a product, with the other solved exactly at each trial.

Golub and Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares problems whose variables
separate". The gradient of φ(u) = min_z F(z, u) is that of F in u at the minimiser z.
"""

import math
from collections.abc import Callable

import numpy as np

from mmops.arrays import Array, as_real
from mmops.linalg.semidefinite import unit_scales
from mmops.majorants.dense import dense_curvature
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Watch
from mmops.schemes.accelerators import Lbfgs, Values
from mmops.schemes.joint import Extrapolation
from mmops.schemes.safeguard import sufficient_decrease, value_rounding
from mmops.schemes.step import Step
from mmops.tuning import LINE_SEARCH_TRIALS, PROJECTION_MEMORY, WOLFE_SHARE


class VariableProjection(Extrapolation):
    """``exact`` minimises over z, and ``outer`` holds u. Where the line search fails, a plain sweep is taken."""

    def __init__(self, exact: Step, outer: LocalModel) -> None:
        super().__init__(outer.point)
        self.exact, self.outer = exact, outer
        self.lbfgs = Lbfgs(PROJECTION_MEMORY, outer.comm, False)
        # u = basis · v, for coordinates v in which the curvature of F in u is the identity.
        self.basis, self.step = np.zeros((0, 0)), 1.0
        self._watch = Watch(self.point, outer.variables | exact.local.variables)

    def sweep(self, start: Values, alternate: Callable[[], float]) -> float:
        if not self._watch.stale and (predicted := self._quasi_newton()) is not None:
            self._watch.mark()
            return predicted
        predicted = alternate()
        self._solve()
        curvature = dense_curvature(self.outer, 1.0)
        scales = unit_scales(curvature)
        values, vectors = np.linalg.eigh(curvature * scales * scales[:, None])
        self.basis = scales[:, None] * vectors / np.sqrt(np.maximum(values, self.outer.eps**0.75))
        self.lbfgs.clear()
        self.step = 1.0
        self._watch.mark()
        return predicted

    def _solve(self) -> None:
        self.exact.local.sync()
        self.exact.take()
        self.outer.sync()

    def _gradient(self) -> Array:
        self.outer.sync()
        return np.asarray(as_real(self.outer.gradient()) @ self.basis)

    def _quasi_newton(self) -> float | None:
        """An L-BFGS step whose length meets the Wolfe conditions. Returns its predicted decrease."""
        point, outer, gradient = self.point, self.outer, self._gradient()
        self.lbfgs.apply(direction := -gradient, self.step)
        slope, before, u = float(gradient @ direction), point.value, outer.x.copy()
        if not -slope > value_rounding(point) * abs(before):
            return None
        move = (self.basis @ direction).astype(as_real(u).dtype).view(u.dtype)
        best, found, share, short, long = point.snapshot(), None, 1.0, 0.0, math.inf
        for _ in range(LINE_SEARCH_TRIALS):
            outer.assign(u + share * move)
            if math.isfinite(point.value):
                self._solve()
            lowest = before if found is None else found[0]
            if point.value <= lowest and sufficient_decrease(point, before, point.value, -share * slope):
                found, best, short = (point.value, share, self._gradient()), point.snapshot(), share
                if (here := float(found[2] @ direction)) >= WOLFE_SHARE * slope:
                    break
                # The curvature of φ may be far below that of F, so the secant's minimiser may be far ahead.
                share = min(share * slope / min(slope - here, slope / 30), (share + long) / 2)
            else:
                rise, long = point.value - before - share * slope, share
                guess = -slope * share**2 / (2 * rise) if 0 < rise < math.inf else 0.0
                share = min(max(guess, short + 0.1 * (long - short)), (short + long) / 2)
            if point.out_of_time():
                break
        if not all(np.array_equal(value, point.values[variable]) for variable, value in best.items()):
            point.assign(best)
        if not point.record("variable projection step", found is not None) or found is None:
            return None
        self.lbfgs.begin_pair(found[1] * direction, gradient)
        if curvature := self.lbfgs.end_pair(found[2], np.ones_like(gradient), 0.0, 1.0):
            self.step = max(self.step, 1 / curvature)
        return max(-slope / 2, before - found[0])
