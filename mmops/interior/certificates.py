"""Judge a primal and a dual point from the program's data alone, whatever produced them."""

import math
from typing import NamedTuple

import numpy as np

from mmops.arrays import Array, inner
from mmops.interior.program import Program, grouped, lengths, row_dots
from mmops.linalg.rows import TINY, largest
from mmops.tuning import RESIDUAL_TOLERANCE

EPS = 2.0**-52
# A row or column whose own terms all but vanish is judged against this share of the mean.
LEAST_SIZE = 1e-3


class Primal:
    """A point x. Its ``error`` is the worst excess of a constraint over the size of that row's own terms."""

    def __init__(self, program: Program, x: Array) -> None:
        system, scalar = program.system, program.scalar
        self.x, self.t = x, program.argument(x)
        self.value = program.value(x, self.t)
        self.sizes = program.rows.moduli.forward(np.abs(x)) + np.abs(program.offset)
        # The value plus what errors of the size of the tolerance could hide in its linear part.
        self.ceiling = self.value + RESIDUAL_TOLERANCE * float(inner(np.abs(program.linear), np.abs(x)))
        self.excess = np.zeros(len(self.t))
        if program.has_constraints:
            self.excess[scalar] = np.abs(self.t[scalar]) * program.forbids(self.t[scalar], scalar)
            for function, span in program.cones:
                if function.constrains:
                    share = np.maximum(1 - function.radii / np.maximum(lengths(self.t[span], function), TINY), 0)
                    self.excess[span] = (np.abs(grouped(self.t[span], function)) * share[:, None]).ravel()
        floor = LEAST_SIZE * np.abs(x / system.column_units).mean() * system.row_units
        self.errors = self.excess / (self.sizes + floor + TINY)
        self.error = largest(self.errors) if math.isfinite(self.value) else math.inf
        self.feasible = self.error <= RESIDUAL_TOLERANCE


class Dual:
    """A point y in the conjugates' domains, with the x that stands for P's dual.

    Its ``error`` is the worst entry of the ``residual`` P x + c + Lᵀy over the size of that entry's own terms.
    """

    def __init__(self, program: Program, x: Array, y: Array) -> None:
        self.x, self.y, columns = x, program.clipped(y), program.system.column_units
        self.residual = program.gradient(x) + program.rows.adjoint(self.y)
        self.sizes = program.rows.moduli.adjoint(np.abs(self.y)) + program.linear_sizes
        if program.fixed is not None:
            self.sizes += program.system.fixed_moduli @ np.abs(x)
        floor = LEAST_SIZE * (self.sizes * columns).mean() / columns
        self.error = largest(self.residual / (self.sizes + floor + TINY))
        self.error = self.error if math.isfinite(self.error) else math.inf
        self.feasible = self.error <= RESIDUAL_TOLERANCE


class Certificate(NamedTuple):
    """``gap`` bounds the value's excess over the minimum if both points are feasible. ``noise`` is its rounding."""

    primal: Primal
    dual: Dual
    gap: float
    noise: float

    @property
    def error(self) -> float:
        return max(self.primal.error, self.dual.error)

    @property
    def proven(self) -> bool:
        return self.primal.feasible and self.dual.feasible and math.isfinite(self.gap)

    @property
    def relative_gap(self) -> float:
        excess = self.gap - self.noise
        return 0.0 if excess <= 0 else excess / max(abs(self.primal.value), excess) if excess < math.inf else math.inf


def certify(program: Program, primal: Primal, dual: Dual) -> Certificate:
    """The duality gap as Σ g(t) + g*(y) − y t, whose terms cannot cancel, plus what the dual residual could add."""
    scalar, smoothing, x = program.scalar, program.smoothing, np.abs(primal.x)
    t, y, slopes = primal.t[scalar], dual.y[scalar], program.slopes(primal.t)
    gap = np.abs((slopes - y) * (t - smoothing * (slopes + y) / 2)).sum() + inner(np.abs(dual.residual), x)
    rounding = 4 * EPS * primal.sizes
    noise = inner(np.abs(program.slopes(np.copysign(np.abs(t) + rounding[scalar], t))), rounding[scalar])
    noise += inner(np.abs(dual.y), rounding) + 4 * EPS * inner(dual.sizes, x)
    for function, span in program.cones:
        larger = dual.y if function.constrains else primal.t
        pairs = row_dots(grouped(primal.t[span], function), grouped(dual.y[span], function))
        gap += np.abs(function.radii * lengths(larger[span], function) - pairs).sum()
        noise += 0 if function.constrains else function.radii @ lengths(rounding[span], function)
    if program.fixed is not None:
        difference = primal.x - dual.x
        gap += abs(difference @ (program.fixed @ difference)) / 2
    return Certificate(primal, dual, float(gap) if gap >= 0 else math.inf, float(noise))
