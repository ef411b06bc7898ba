"""Solve with P + Σ LₖᵀWₖLₖ for fixed matrices and changing weights: analyse once, factor, then solve."""

import itertools
import weakref
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmops.arrays import Array, inner
from mmops.linalg.augmented import PivotedLU
from mmops.linalg.method import Method, Pattern, Scaling, Values
from mmops.linalg.normal import DenseCholesky, DenseQR, Normal
from mmops.linalg.rows import TINY, Matrix, Rows, RowWeights, as_csr, is_sparse, largest, reciprocals, with_entries
from mmops.linalg.selection import Selection
from mmops.tuning import CALL_NS

MOST_REFINEMENTS = 8
# How often a more accurate method may be tried and do no better, before the system is taken to have no solution.
MOST_FUTILE_TRIALS = 2


class Accuracy(NamedTuple):
    """What a solution is refined to.

    Each equation's error is within ``tolerance`` of the largest equilibrated entry of x or of y, or of ``floors``
    for those if larger. If ``point`` is given as (|x|, |y|), the errors weighted by it add up to at most ``energy``.
    """

    tolerance: float = 1e-12
    floors: tuple[float, float] = (0.0, 0.0)
    point: tuple[Array, Array] | None = None
    energy: float = np.inf


FULL_ACCURACY = Accuracy()


class System:
    """The equations P x + Lᵀy = g and y = W (L x − r), where L is ``parts`` one below another.

    They minimise ½ xᵀP x − gᵀx + ½ ‖L x − r‖²_W. P is ``fixed``, positive semidefinite or absent. ``directions`` has
    the pattern of the `RowWeights`' directions. Set ``stiff`` if weights will be infinite or grow without bound.
    ``constraints`` marks the parts whose rows have arbitrary scales.

    Making a system analyses it and factors nothing. `method` is None if no factorisation would fit in memory.
    Each solution is refined against the equations themselves. If that stalls, a more accurate method takes over.
    A singular system that has solutions gets one of them.

    Examples
    --------
    >>> system = System([np.array([[1.0, 0], [1, 1], [1, 2]])], 2)
    >>> system.factor(RowWeights(np.ones(3)))
    >>> system.solve(np.zeros(2), np.array([1.0, 3, 5]))[0].round(12)
    array([1., 2.])
    """

    def __init__(
        self,
        parts: Sequence[Matrix],
        size: int,
        fixed: Matrix | None = None,
        directions: Matrix | None = None,
        stiff: bool = False,
        constraints: Sequence[bool] | None = None,
        compiled: bool = False,
    ) -> None:
        self.rows, self.fixed, self.size = Rows(parts, size), fixed, size
        grouped = np.zeros(self.rows.count, bool)
        if directions is not None:
            grouped[directions.indices] = True
        # Rows with one entry only add to the diagonal, so the methods never see them.
        single, coupled = [], []
        self._separate = []
        for k, (part, span) in enumerate(self.rows):
            alone = is_sparse(part) and np.diff(part.indptr).max(initial=0) <= 1 and not grouped[span].any()
            if alone or not part.shape[0]:
                single.append((part, span))
            else:
                coupled.append((part, span))
                self._separate.append(constraints is not None and constraints[k])
        self._single, self._coupled = (_index([span for _, span in side]) for side in (single, coupled))
        self._singles = Rows([Rows([part for part, _ in single], size).csr], size)
        self._diagonal = np.zeros(size)
        if fixed is not None and (fixed.count_nonzero() if is_sparse(fixed) else np.count_nonzero(fixed)) == (
            np.count_nonzero(fixed.diagonal())
        ):
            self._diagonal, fixed = np.array(fixed.diagonal()), None
        if directions is not None:
            directions = as_csr(directions[:, self._coupled])
        self._pattern = Pattern(Rows([part for part, _ in coupled], size), fixed, directions, compiled)
        curved = self._diagonal > 0
        curved[self._singles.parts[0].indices.astype(np.intp)] = True
        by_rows = fixed is None and size - curved.sum() <= min(size // 10, 50)
        selection = Selection(self._pattern, by_rows, stiff)
        self.method, self._fallbacks = selection.first, selection.fallbacks()
        self._untried: list[Method] = []
        self._futile = 0
        self._plain: bool | None = None
        # The error of the last solution, in units of the tolerance that was asked for.
        self.error = 0.0
        # The last solution that was checked needed no refinement.
        self.accurate = False

    @property
    def cost(self) -> float:
        """Predicted nanoseconds for `factor`."""
        return self.method.cost + 10 * CALL_NS + 5.0 * self.rows.count if self.method else np.inf

    @property
    def solve_cost(self) -> float:
        """Predicted nanoseconds for `solve`, with no refinement."""
        return self.method.solve_cost + 6 * CALL_NS + 5.0 * self.rows.count if self.method else np.inf

    @cached_property
    def column_units(self) -> Array:
        """c such that the columns of L Diag(c) are alike in size, once its rows are."""
        squares = self._pattern.rows.equilibrate(self._separate)
        if self.fixed is not None:
            curvature = np.maximum(self.fixed.diagonal(), 0)
            total = curvature / (typical_size(curvature * squares) or 1.0) + reciprocals(squares)
            squares = reciprocals(total)
        return np.sqrt(squares if squares.all() else np.where(squares > 0, squares, typical_size(squares) or 1.0))

    @cached_property
    def row_units(self) -> Array:
        """The lengths of the rows of L Diag(c); one for an empty row."""
        squares = np.empty(self.rows.count)
        for rows, index in ((self._singles, self._single), (self._pattern.rows, self._coupled)):
            squares[index] = rows.squares.forward(self.column_units**2)
        return np.sqrt(np.where(squares > 0, squares, 1.0))

    @cached_property
    def _squared_units(self) -> tuple[Array, Array]:
        return self.column_units**2, self.row_units[self._coupled] ** -2.0

    @np.errstate(all="ignore")
    def factor(self, weights: RowWeights, typical_weight: float | None = None, damping: float = 0.0) -> None:
        """``typical_weight`` is a typical ratio of y to x in the equilibrated units; by default a typical weight.

        ``damping`` times the identity in those units is added to P.
        """
        assert self.method is not None
        self.weights, self._typical_weight, self._plain = weights, typical_weight, None
        single, coupled = weights.diagonal[self._single], weights.diagonal[self._coupled]
        if (equal := single == np.inf).any():
            others = self._pattern.rows.squares.adjoint(np.where(coupled < np.inf, coupled, 0.0))
            others += 0 if self.fixed is None else self.fixed.diagonal()
            lengths = self.row_units[self._single]
            competing = self._singles.squares.forward(others * self.column_units**4) / lengths**2
            single = np.where(equal, 1e11 * (self.typical_weight + competing) / lengths**2, single)
        self._single_weights = single
        directions, ratios = self._pattern.directions, weights.ratios
        if directions is not None and weights.directions is not None:
            directions = with_entries(directions, weights.directions.data)
        elif directions is not None:
            directions, ratios = with_entries(directions, np.zeros(directions.nnz)), np.ones(directions.shape[0])
        self._damping = damping / self._squared_units[0] if damping else None
        diagonal = self._singles.squares.adjoint(single)
        diagonal += self._diagonal if self._damping is None else self._diagonal + self._damping
        # A strong reference would be a cycle, which keeps the factors in memory until the next collection.
        own = weakref.proxy(self)

        def scaling() -> Scaling:
            return Scaling(own._squared_units[0], own._squared_units[1], own.typical_weight)

        self._values = Values(diagonal, RowWeights(coupled, directions, ratios), scaling)
        self.method.factor(self._values)

    @np.errstate(all="ignore")
    def prefer_accuracy(self) -> None:
        """Change to QR if the normal equations just factored have lost most digits, which no residual need show."""
        if isinstance(self.method, DenseCholesky) and self.method.least_eigenvalue() < 1e-10:
            for method in itertools.islice(self._fallbacks, 1):
                if isinstance(method, DenseQR):
                    method.factor(self._values)
                    self.method, self._plain = method, None
                else:
                    self._untried.append(method)

    def restart(self, column_units: Array) -> None:
        """Take these units from now on, and let other methods be tried again though they have been of no use."""
        self.column_units, self._futile = column_units, 0
        for name in ("row_units", "_squared_units"):
            vars(self).pop(name, None)

    @property
    def typical_weight(self) -> float:
        if self._typical_weight is None:
            step = max(self.rows.count // 1000, 1)
            weights = self.weights.diagonal[::step]
            self._typical_weight = typical_size(weights * (weights > TINY) * self.row_units[::step] ** 2)
            if not self._typical_weight and self.fixed is not None:
                self._typical_weight = typical_size(self.fixed.diagonal() * self.column_units**2)
        return self._typical_weight or 1.0

    def solve_plainly(self, g: Array) -> Array | None:
        """x for r = 0 with no refinement, if the normal equations are known to keep about four digits or more."""
        if not isinstance(self.method, Normal):
            return None
        if self._plain is None:
            self._plain = self.method.least_eigenvalue() > 1e-12
        return self.method.solve_matrix(g) if self._plain else None

    @np.errstate(all="ignore")
    def solve(self, g: Array, r: Array | None = None, accuracy: Accuracy | None = FULL_ACCURACY) -> tuple[Array, Array]:
        """x and y, refined to this ``accuracy``. With None they are neither refined nor checked."""
        assert self.method is not None
        r = np.zeros(self.rows.count) if r is None else r
        if accuracy is None:
            return self._solve_once(self.method, g, r)
        best = self._refined(self.method, g, r, accuracy)
        if best[0] > 30 and self._futile < MOST_FUTILE_TRIALS and np.isfinite(g).all() and np.isfinite(r).all():
            waiting, self._untried = self._untried, []
            for method in (methods := itertools.chain(waiting, self._fallbacks)):
                method.factor(self._values)
                found = self._refined(method, g, r, accuracy)
                if found[0] < best[0] / 10:
                    self._untried += [self.method] * isinstance(self.method, PivotedLU)
                    best, self.method = found, method
                else:
                    self._untried.append(method)
                if best[0] <= 30:
                    self._fallbacks = methods
                    break
            else:
                self._futile += 1
        self.error, x, y = best
        return x, y

    def _solve_once(self, method: Method, g: Array, r: Array) -> tuple[Array, Array]:
        if not self._singles.count:
            return method.solve(g, r)
        y, single = np.empty(self.rows.count), r[self._single]
        x, y[self._coupled] = method.solve(g + self._singles.adjoint(self._single_weights * single), r[self._coupled])
        y[self._single] = self._single_weights * (self._singles.forward(x) - single)
        return x, y

    def _refined(self, method: Method, g: Array, r: Array, accuracy: Accuracy) -> tuple[float, Array, Array]:
        x, y = self._solve_once(method, g, r)
        best = np.inf, x, y
        for step in range(MOST_REFINEMENTS + 1):
            error, first, second = self._residuals(g, r, x, y, accuracy)
            previous = best[0]
            self.accurate = error <= 1 and not step
            if error < previous:
                best = error, x, y
            # The first correction may trade an error in y for a larger one in x, which the next removes.
            if error <= 1 or step == MOST_REFINEMENTS or not error < previous * (1e3 if step == 1 else 0.3):
                break
            dx, dy = self._solve_once(method, first, second)
            x, y = x + dx, y + dy
        return best

    def _residuals(self, g: Array, r: Array, x: Array, y: Array, accuracy: Accuracy) -> tuple[float, Array, Array]:
        weights, columns, rows = self.weights, self.column_units, self.row_units
        floors = accuracy.floors
        primal = max(largest(x / columns), floors[0], TINY)
        dual = max(largest(y * rows), largest(g * columns), floors[1], TINY)
        first = g - self.rows.adjoint(y)
        if self._damping is not None:
            first -= self._damping * x
        if self.fixed is not None:
            first -= self.fixed @ x
            dual = max(dual, 1e-3 * largest(self.fixed_moduli @ np.abs(x) * columns))
        slack = weights.inverse * weights.stretched(y, -1.0)
        second = r + slack - self.rows.forward(x)
        sizes = primal * rows + np.abs(r)
        if weights.directions is not None and weights.ratios is not None:
            # The product with W⁻¹ rounds in proportion to its largest eigenvalue, and the one with W likewise.
            moduli = with_entries(weights.directions, np.abs(weights.directions.data))
            rounding = moduli @ (weights.inverse * np.abs(y)) * np.maximum(weights.ratios, 1 / weights.ratios)
            sizes += 1e-2 * (rounding @ moduli)
        # Where x fits exactly, y is nothing but the rounding of W (L x − r).
        dual = max(dual, 1e-14 * primal * self.typical_weight)
        errors = [largest(first * columns) / dual / accuracy.tolerance, largest(second / sizes) / accuracy.tolerance]
        if accuracy.point is not None:
            energy = inner(accuracy.point[0], np.abs(first)) + inner(accuracy.point[1], np.abs(second))
            errors.append(np.float64(energy) / accuracy.energy)
        return max(errors) if np.isfinite(sum(errors)) else np.inf, first, second

    @cached_property
    def fixed_moduli(self) -> Matrix:
        assert self.fixed is not None
        return abs(self.fixed)


def typical_size(values: Array) -> float:
    """The median of the positive finite values; zero if there are none."""
    values = values[(values > 0) & (values < np.inf)]
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else 0.0


def _index(spans: list[slice]) -> slice | Array:
    if all(first.stop == second.start for first, second in itertools.pairwise(spans)):
        return slice(spans[0].start, spans[-1].stop) if spans else slice(0, 0)
    return np.concatenate([np.arange(span.start, span.stop) for span in spans])
