"""A convex program: minimise ½ xᵀP x + cᵀx + Σ gₖ(Lₖ x + bₖ), where each gₖ is of one of three kinds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights, inner
from mmops.linalg.rows import Matrix, Rows
from mmops.linalg.system import System
from mmops.tuning import GAP_TOLERANCE


@dataclass(frozen=True)
class Interval:
    """g(t) = max {y t − ½ smoothing y² : lower ≤ y ≤ upper}, on each row.

    These are the piecewise linear-quadratic functions of Rockafellar and Wets: [−w, w] gives w |t|, [0, ∞) the
    constraint t ≤ 0, and the whole line an equality or, with a smoothing, a square. An end is infinite on all rows
    or on none, the finite end of a half-line is zero, and lower < upper.
    """

    lower: Weights = -math.inf
    upper: Weights = math.inf
    smoothing: Weights = 0.0

    @property
    def ends(self) -> tuple[bool, bool]:
        """Whether each end is finite."""
        return bool(np.max(self.lower) > -math.inf), bool(np.min(self.upper) < math.inf)


@dataclass(frozen=True)
class Norms:
    """Σ radiusₖ ‖tₖ‖ over equal groups of consecutive rows, or the constraints ‖tₖ‖ ≤ radiusₖ. Radii are positive."""

    radii: Array
    constrains: bool = False


class Term(NamedTuple):
    function: Interval | Norms
    matrix: Matrix
    offset: Weights = 0.0


def _rank(function: Interval | Norms) -> int:
    """An order in which the rows with a lower end are consecutive, and so are those with an upper end."""
    order = [(False, False), (True, False), (True, True), (False, True)]
    return order.index(function.ends) if isinstance(function, Interval) else len(order)


class Program:
    """The terms' rows one below another, sorted by kind. ``spans`` has each term's rows, in the order given.

    ``system`` may be that of an earlier program with the same matrices and kinds, whose analysis is then reused.
    """

    # The relative gap to aim for. A solve that cannot reach a smaller one than this still counts as solved.
    tolerance = GAP_TOLERANCE

    def __init__(
        self,
        terms: Sequence[Term],
        size: int,
        linear: Array | None = None,
        fixed: Matrix | None = None,
        constant: float = 0.0,
        system: System | None = None,
        compiled: bool = False,
    ) -> None:
        self.terms, self.size, self.fixed, self.constant = list(terms), size, fixed, constant
        self.linear = np.zeros(size) if linear is None else linear
        # The sum of the moduli of c's summands, if it is a sum. Its rounding follows them.
        self.linear_sizes = np.abs(self.linear)
        ranks = [_rank(term.function) for term in terms]
        order = sorted(range(len(terms)), key=ranks.__getitem__)
        self.rows = system.rows if system else Rows([terms[k].matrix for k in order], size)
        self.spans = [self.rows.spans[order.index(k)] for k in range(len(terms))]
        counts = np.bincount(ranks, [term.matrix.shape[0] for term in terms], 5)
        ends = counts.cumsum().astype(int).tolist()
        # The rows whose y has a lower end, an upper end, and any interval.
        self.floored, self.capped, self.scalar = slice(ends[0], ends[2]), slice(ends[1], ends[3]), slice(0, ends[3])
        self.offset = np.empty(ends[4])
        self.lower, self.upper, self.smoothing = np.empty((3, ends[3]))
        self.cones: list[tuple[Norms, slice]] = []
        for k in order:
            function, span = terms[k].function, self.spans[k]
            self.offset[span] = terms[k].offset
            if isinstance(function, Norms):
                self.cones.append((function, span))
            else:
                self.lower[span], self.upper[span] = function.lower, function.upper
                self.smoothing[span] = function.smoothing
        self.pairs = ends[2] - ends[0] + ends[3] - ends[1] + sum(len(function.radii) for function, _ in self.cones)
        self._system, self.compiled = system, compiled

    @cached_property
    def system(self) -> System:
        free = [self.constraints[span][0] for span in self.rows.spans]
        return self._system or System(
            self.rows.parts, self.size, self.fixed, self.directions, True, free, self.compiled
        )

    @cached_property
    def directions(self) -> Matrix | None:
        """The pattern with one row for each group of a `Norms`."""
        if not self.cones:
            return None
        lengths = [np.full(len(f.radii), (span.stop - span.start) // len(f.radii)) for f, span in self.cones]
        columns, pointers = np.arange(self.scalar.stop, self.rows.count), np.r_[0, np.concatenate(lengths).cumsum()]
        return scipy.sparse.csr_array((np.ones(len(columns)), columns, pointers), (len(pointers) - 1, self.rows.count))

    @cached_property
    def is_linear(self) -> bool:
        return self.fixed is None and not self.cones and not self.smoothing.any()

    @cached_property
    def constraints(self) -> Array:
        """Which rows are equalities or inequalities."""
        found = np.zeros(self.rows.count, bool)
        found[self.scalar] = (self.upper - self.lower == math.inf) & (self.smoothing == 0)
        return found

    @cached_property
    def is_fit(self) -> bool:
        """Whether the objective's own rows are enough in number to hold x."""
        return self.rows.count - np.count_nonzero(self.constraints) >= self.size

    @cached_property
    def has_constraints(self) -> bool:
        return bool(self.constraints.any()) or any(function.constrains for function, _ in self.cones)

    def argument(self, x: Array) -> Array:
        return self.rows.forward(x) + self.offset

    def gradient(self, x: Array) -> Array:
        """P x + c."""
        return self.linear if self.fixed is None else self.linear + self.fixed @ x

    def slopes(self, t: Array) -> Array:
        """For the intervals, the y at which g(t) is attained. It is zero on a constraint, broken or not."""
        t, soft = t[self.scalar], self.smoothing > 0
        with np.errstate(all="ignore"):
            y = np.clip(np.where(soft, t / self.smoothing, np.copysign(math.inf, t)), self.lower, self.upper)
        return np.where(np.isfinite(y), y, 0.0)

    def forbids(self, t: Array, rows: Array | slice) -> Array:
        """Which of these intervals' rows are constraints that t breaks."""
        steepest = np.where(t > 0, self.upper[rows], -self.lower[rows])
        return np.asarray((steepest == math.inf) & (self.smoothing[rows] == 0) & (t != 0))

    def value(self, x: Array, t: Array) -> float:
        """The objective without its constraints."""
        return float(self.constant + inner(self.gradient(x) + self.linear, x) / 2) + self.penalty(t)

    def penalty(self, t: Array) -> float:
        """Σ g(t) without the constraints."""
        y = self.slopes(t)
        total = inner(y, t[self.scalar] - self.smoothing * y / 2)
        return float(total + sum(f.radii @ lengths(t[span], f) for f, span in self.cones if not f.constrains))

    def clipped(self, y: Array) -> Array:
        """The nearest point of the conjugates' domains."""
        y = y.copy()
        np.clip(y[self.scalar], self.lower, self.upper, out=y[self.scalar])
        for function, span in self.cones:
            if not function.constrains:
                grouped(y[span], function)[...] /= np.maximum(lengths(y[span], function) / function.radii, 1)[:, None]
        return y


def grouped(values: Array, function: Norms) -> Array:
    return values.reshape(len(function.radii), -1)


def row_dots(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", a, b))


def lengths(values: Array, function: Norms) -> Array:
    return np.sqrt(row_dots(grouped(values, function), grouped(values, function)))
