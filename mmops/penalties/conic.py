"""Write a bound penalty as the terms of an interior-point `Program`.

A nonsmooth penalty is read from its evaluator, by exact type. A subclass that computes another function has another
evaluator, and so has no description.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Weights, as_real, flat_over, is_complex
from mmops.interior.program import Interval, Norms, Term
from mmops.linalg.rows import Matrix, as_csr, scaled_rows, widened
from mmops.operators.base import LinearMap
from mmops.operators.facts.assembly import assemble
from mmops.penalties.base import Layout, Penalty
from mmops.penalties.derived import Rotated, Stacked
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox.composite import Composite
from mmops.penalties.prox.entrywise import Entrywise
from mmops.penalties.prox.groups import Groups
from mmops.penalties.prox.kinks import LargestModulus, TwoSlopes
from mmops.penalties.prox.profiles import L1, POWER
from mmops.penalties.prox.sets import CrossPolytope, EuclideanBall, Simplices
from mmops.penalties.prox.table import Table, every, take
from mmops.penalties.prox.wrappers import Clipped, Mapped
from mmops.penalties.smooth.convex import Huber, Hyperbolic
from mmops.penalties.smooth.fits import DistanceToBox, SquaredHinge

AT_MOST_ZERO, AT_LEAST_ZERO, ZERO = Interval(0.0, math.inf), Interval(-math.inf, 0.0), Interval()


class Argument:
    """S t + b on real coordinates, ``width`` of them for each entry."""

    def __init__(self, matrix: Matrix, offset: Array, width: int) -> None:
        self.matrix, self.offset, self.width, self.size = matrix, offset, width, len(offset) // width

    def __getitem__(self, entries: Array | slice) -> "Argument":
        index = np.arange(self.size)[entries].ravel()
        if len(index) == self.size and (np.diff(index) == 1).all():
            return self
        rows = (self.width * index[:, None] + np.arange(self.width)).ravel()
        return Argument(self.matrix[rows], self.offset[rows], self.width)

    def real(self) -> "Argument":
        return Argument(self.matrix[:: self.width], self.offset[:: self.width], 1)

    def minus(self, centre: Any) -> "Argument":
        centre = np.full(self.size, centre, complex if self.width == 2 else float)
        return Argument(self.matrix, self.offset - as_real(centre), self.width)

    def times(self, scale: Any) -> "Argument":
        if not np.iscomplexobj(scale):
            scales = np.full(self.size, scale, float).repeat(self.width)
            return Argument(scaled_rows(scales, self.matrix), scales * self.offset, self.width)
        scales = np.full(self.size, scale)
        blocks = np.array([[scales.real, -scales.imag], [scales.imag, scales.real]], float).transpose(2, 0, 1)
        return self.mapped(scipy.sparse.bsr_array((blocks, np.arange(self.size), np.arange(self.size + 1))), 2)

    def mapped(self, matrix: Matrix, width: int) -> "Argument":
        matrix = as_csr(matrix)
        return Argument(as_csr(matrix @ self.matrix), matrix @ self.offset, width)


class Conic:
    """min over u of ``constant`` + Σ g(S [t; u] + b), for t in real coordinates and ``extra`` unknowns u.

    ``powers`` has the sums Σ w |S t + b|ᵖ that no `Program` can hold, each with its weights and exponents.
    """

    def __init__(self, size: int, dtype: np.dtype[Any]) -> None:
        width = 2 if is_complex(dtype) else 1
        self.size, self.extra, self.constant = size * width, 0, 0.0
        self.whole = Argument(scipy.sparse.eye_array(self.size, format="csr"), np.zeros(self.size), width)
        self.terms: list[Term] = []
        self.powers: list[tuple[Argument, Array, Array]] = []

    def add(self, function: Interval | Norms, t: Argument) -> None:
        if t.size:
            self.terms.append(Term(function, t.matrix, t.offset))

    def unknowns(self, count: int) -> Matrix:
        """The matrix that picks ``count`` new extra unknowns."""
        self.extra += count
        columns = self.size + self.extra
        return scipy.sparse.eye_array(count, columns, k=columns - count, format="csr")

    def bounds(self, t: Argument, lower: Weights, upper: Weights) -> None:
        lower, upper = np.full(t.size, lower, float), np.full(t.size, upper, float)
        for function, ends, wanted in (
            (ZERO, lower, lower == upper),
            (AT_LEAST_ZERO, lower, (lower < upper) & (lower > -math.inf)),
            (AT_MOST_ZERO, upper, (lower < upper) & (upper < math.inf)),
        ):
            if wanted.any():
                self.add(function, t[wanted].minus(ends[wanted]))

    def norms(self, t: Argument, groups: Array, table: Table) -> None:
        """The table's function of the norm of each row of ``groups``, which holds entries of t."""
        weight = np.full(len(groups), table.weight, float)
        squared = (np.asarray(table.kind) == POWER) & (np.asarray(table.a) == 2) & (weight > 0)
        members = groups.shape[1] * t.width
        if squared.any():
            self.add(Interval(smoothing=(0.5 / weight[squared]).repeat(members)), t[groups[squared]])
        if (curved := _is_other_power(table) & (weight > 0)).any():
            self.powers.append((t[groups[curved]], weight[curved], np.full(len(groups), table.a, float)[curved]))
        if (plain := (weight > 0) & ~squared & ~curved).any():
            radii = weight[plain]
            self.add(Norms(radii) if members > 1 else Interval(-radii, radii), t[groups[plain]])


def _is_other_power(table: Table) -> Array:
    """Which entries are convex powers other than the first and the second."""
    a = np.asarray(table.a)
    return np.asarray((np.asarray(table.kind) == POWER) & (a != 1) & (a != 2) & (np.asarray(table.weight) > 0))


def _entrywise(conic: Conic, function: Entrywise, t: Argument) -> None:
    conic.constant += function.offset
    if function.table.codes:
        conic.norms(t.minus(function.table.centre), np.arange(t.size)[:, None], function.table)
    if function.table.bounded:
        conic.bounds(t, function.table.lower, function.table.upper)


def _groups(conic: Conic, function: Groups, t: Argument) -> None:
    conic.norms(t, _members(function.shape), function.table)


def _members(shape: tuple[int, int, int]) -> Array:
    """The entries of each group that runs along the middle axis, as a row."""
    return np.arange(math.prod(shape)).reshape(shape).transpose(0, 2, 1).reshape(-1, shape[1])


def _simplices(conic: Conic, function: Simplices, t: Argument) -> None:
    members = _members(function.shape)
    pointers = np.arange(len(members) + 1) * members.shape[1]
    conic.add(ZERO, t.mapped(scipy.sparse.csr_array((np.ones(t.size), members.ravel(), pointers)), 1).minus(1.0))
    conic.bounds(t, function.lower, np.where(np.less(function.upper, 1), function.upper, math.inf))


def _ball(conic: Conic, function: EuclideanBall, t: Argument) -> None:
    conic.add(Norms(np.array([function.radius], float), constrains=True) if function.radius > 0 else ZERO, t)


def _cross_polytope(conic: Conic, function: CrossPolytope, t: Argument) -> None:
    """t = p − q, with p, q ≥ 0 and Σ p + q ≤ radius. Only q is new, so that a zero of t is a pair of bounds."""
    negative = conic.unknowns(t.size)
    positive = Argument(as_csr(widened(t.matrix, negative.shape[1]) + negative), t.offset, 1)
    both = Argument(as_csr(positive.matrix + negative), t.offset, 1)
    conic.add(AT_LEAST_ZERO, positive)
    conic.add(AT_LEAST_ZERO, Argument(negative, np.zeros(t.size), 1))
    conic.add(AT_MOST_ZERO, both.mapped(np.ones((1, t.size)), 1).minus(function.radius))


def _two_slopes(conic: Conic, function: TwoSlopes, t: Argument) -> None:
    left, right = np.full(t.size, function.left, float), np.full(t.size, function.right, float)
    conic.add(Interval(left[left < right], right[left < right]), t.minus(function.kink)[left < right])


def _largest(conic: Conic, function: LargestModulus, t: Argument) -> None:
    """weight |s|, for a new s with −s ≤ t ≤ s."""
    level = conic.unknowns(1)
    entries, levels = widened(t.matrix, level.shape[1]), level[np.zeros(t.size, int)]
    conic.add(Interval(-function.weight, function.weight), Argument(level, np.zeros(1), 1))
    conic.add(AT_MOST_ZERO, Argument(as_csr(entries - levels), t.offset, 1))
    conic.add(AT_LEAST_ZERO, Argument(as_csr(entries + levels), t.offset, 1))


def _mapped(conic: Conic, function: Mapped, t: Argument) -> None:
    _add(conic, function.inner, t.minus(function.centre).times(function.scale))


def _clipped(conic: Conic, function: Clipped, t: Argument) -> None:
    _add(conic, function.inner, t)
    inner = function.inner
    # A simplex has taken the box in already.
    if type(inner) is not Simplices:
        conic.bounds(t, *function.box)


def _composite(conic: Conic, function: Composite, t: Argument) -> None:
    _add(conic, function.base, t)
    for where, block in function.blocks:
        _add(conic, block, t[where])


def _stacked(conic: Conic, function: Stacked, t: Argument) -> None:
    for segment in function.segments:
        _add(conic, segment.function, t[segment.entries].real() if segment.real else t[segment.entries])


def _rotated(conic: Conic, function: Rotated, t: Argument) -> None:
    image = t.mapped(assemble(function.linear), 2 if is_complex(function.linear.output_dtype) else 1)
    _add(conic, function.inner, image if function.offset is None else image.minus(-function.offset))


_NONSMOOTH: dict[type, Callable[[Conic, Any, Argument], None]] = {
    Entrywise: _entrywise,
    Groups: _groups,
    Simplices: _simplices,
    EuclideanBall: _ball,
    CrossPolytope: _cross_polytope,
    TwoSlopes: _two_slopes,
    LargestModulus: _largest,
    Mapped: _mapped,
    Clipped: _clipped,
    Composite: _composite,
    Stacked: _stacked,
    Rotated: _rotated,
}


def _add(conic: Conic, function: ProxEvaluator, t: Argument) -> None:
    _NONSMOOTH[type(function)](conic, function, t)


def _parts(function: Any, complex_entries: bool) -> Iterator[tuple[Any, bool]]:
    """The evaluator and all those that it is made of, each with whether its entries are complex."""
    yield function, complex_entries
    if type(function) is Rotated:
        yield from _parts(function.inner, is_complex(function.linear.output_dtype))
    elif type(function) in (Mapped, Clipped):
        yield from _parts(function.inner, complex_entries)
    elif type(function) is Composite:
        for part in (function.base, *(block for _, block in function.blocks)):
            yield from _parts(part, complex_entries)
    elif type(function) is Stacked:
        for segment in function.segments:
            yield from _parts(segment.function, complex_entries and not segment.real)


def has_conic_form(function: ProxEvaluator, dtype: np.dtype[Any]) -> bool:
    for part, complex_entries in _parts(function, is_complex(dtype)):
        if type(part) not in _NONSMOOTH or (type(part) in (CrossPolytope, LargestModulus) and complex_entries):
            return False
        if type(part) in (Entrywise, Groups) and part.table.codes:
            kind = np.asarray(part.table.kind)
            if not every((part.table.weight == 0) | (kind == L1) | (kind == POWER)):
                return False
            if (complex_entries or type(part) is Groups) and _is_other_power(part.table).any():
                return False
    return True


def has_powers(function: ProxEvaluator) -> bool:
    """Whether its `conic_form` has any ``powers``."""
    return any(type(part) is Entrywise and _is_other_power(part.table).any() for part, _ in _parts(function, False))


def inner_maps(function: ProxEvaluator) -> list[LinearMap]:
    """The operators that `conic_form` has to assemble."""
    return [part.linear for part, _ in _parts(function, False) if type(part) is Rotated]


def conic_form(function: ProxEvaluator, size: int, dtype: np.dtype[Any]) -> Conic:
    """For a function that `has_conic_form`."""
    conic = Conic(size, dtype)
    _add(conic, function, conic.whole)
    return conic


def has_smooth_conic_form(penalty: Penalty, layout: Layout) -> bool:
    """Whether the penalty is one whose near kinks an interior-point method passes faster than Newton steps do."""
    radial = is_complex(layout.dtype) or layout.axis is not None
    return type(penalty) is Hyperbolic or (type(penalty) in (Huber, SquaredHinge, DistanceToBox) and not radial)


def smooth_conic_form(penalty: Any, layout: Layout) -> Conic:
    """For a penalty that `has_smooth_conic_form`."""
    shape, axis, size = layout.shape, layout.axis, math.prod(layout.shape)
    conic = Conic(size, layout.dtype)
    grid = (1, 1, size) if axis is None else (math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
    weight = np.full(size // grid[1], layout.weight * (1.0 if layout.weights is None else layout.weights), float)
    live = np.flatnonzero(weight > 0)
    t, weight = conic.whole[_members(grid)[live]], weight[live]

    def field(name: str) -> Array:
        groups = shape if axis is None else shape[:axis] + shape[axis + 1 :]
        values = np.asarray(getattr(penalty, name), float)
        kept = axis is not None and values.ndim == len(shape)
        return np.full(len(live), take(flat_over(values.squeeze(axis) if kept else values, groups, name), live))

    if not len(live):
        return conic
    if type(penalty) is Huber:
        conic.add(Interval(-weight * field("delta"), weight * field("delta"), 1 / weight), t)
    elif type(penalty) is SquaredHinge:
        conic.add(Interval(0.0, math.inf, 0.5 / weight), t.times(-field("labels")).minus(-1.0))
    elif type(penalty) is DistanceToBox:
        for ends, function in ((field("lower"), AT_LEAST_ZERO), (field("upper"), AT_MOST_ZERO)):
            finite = np.isfinite(ends)
            conic.add(Interval(function.lower, function.upper, 1 / weight[finite]), t[finite].minus(ends[finite]))
    else:
        # √(|t|² + δ²) is the norm of a group with one more member, which is constant.
        members = grid[1] * t.width + 1
        places = np.arange(len(live) * members).reshape(-1, members)
        spread = scipy.sparse.eye_array(places.size, format="csr")[places[:, 1:].ravel()].T
        t = t.mapped(spread, 1)
        t.offset[places[:, 0]] = field("delta")
        conic.add(Norms(weight), t)
        conic.constant = -float(weight @ field("delta"))
    return conic
