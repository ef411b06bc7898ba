"""Choose the cheapest factorisation of a pattern, and the more accurate ones to fall back on."""

from collections.abc import Iterator
from functools import cached_property

from mmops.linalg.augmented import Augmented, PivotedLU, SparseLDL
from mmops.linalg.banded import BandedCholesky
from mmops.linalg.method import Method, Pattern
from mmops.linalg.normal import DenseCholesky, DenseQR, OtherSide, dense_cost
from mmops.linalg.rows import is_sparse
from mmops.linalg.sparse import SparseCholesky, product_count
from mmops.tuning import LARGEST_DENSE, LARGEST_FACTORISATION

# A method that costs less than this many nanoseconds is taken without analysing any other.
NEGLIGIBLE_NS = 2e5


def _price(method: Method) -> float:
    return method.cost + 4 * method.solve_cost if method.memory <= LARGEST_FACTORISATION else float("inf")


class Selection:
    """Each analysis is made only if its method could be cheaper than the best so far.

    ``by_rows`` says that H is diagonal and mostly positive, so that x may be eliminated in place of y.
    ``stiff`` says that weights will grow without bound, which the side of the rows stands better.
    """

    def __init__(self, pattern: Pattern, by_rows: bool, stiff: bool) -> None:
        self.pattern, rows = pattern, pattern.rows
        self._found: list[Method] = [DenseCholesky(pattern)] if 16.0 * rows.size**2 <= LARGEST_FACTORISATION else []
        stored = rows.entries + (0 if pattern.fixed is None else pattern.fixed.size)
        sparse = any(map(is_sparse, [*rows.parts, pattern.fixed] if pattern.fixed is not None else rows.parts))
        if not rows.parts or (sparse and self._best > NEGLIGIBLE_NS + 50.0 * stored):
            self._found.append(BandedCholesky(pattern))
        few_rows = by_rows and 0 < rows.count <= 1.5 * rows.size
        if pattern.directions is not None:
            few_rows = few_rows and dense_cost(0, rows.count) < self._best and rows.count <= LARGEST_DENSE
        if few_rows and self._best > NEGLIGIBLE_NS and (stiff or self._best > 100.0 * stored + 500.0 * rows.size):
            other = OtherSide.transposed(pattern)
            if dense_cost(0, rows.count) < self._best:
                self._found.append(OtherSide(DenseCholesky(other)))
            if is_sparse(other.rows.parts[0]) and other.fixed is None:
                self._found.append(OtherSide(BandedCholesky(other)))
        if (sparse or rows.count < rows.size) and self._best > NEGLIGIBLE_NS + 4 * SparseLDL.least_cost(pattern):
            # With moderate weights the normal equations are the more accurate too, as they need no regularisation.
            short = sparse and pattern.directions is None and product_count(rows.csr) <= 30 * rows.entries
            self._found.append(SparseCholesky(pattern) if short and not stiff else SparseLDL(self._augmented))
        self._found.sort(key=lambda method: _price(method) / (1.5 if stiff and isinstance(method, OtherSide) else 1))
        self.first = self._found[0] if self._best < float("inf") else None

    @property
    def _best(self) -> float:
        return min(map(_price, self._found), default=float("inf"))

    @cached_property
    def _augmented(self) -> Augmented:
        return Augmented(self.pattern)

    def fallbacks(self) -> Iterator[Method]:
        """The other methods that are worth trying, in order, if the first loses too many digits."""
        first, qr = self._found[0], DenseQR(self.pattern)
        limit = 100 * _price(first) + 1e9
        if isinstance(first, DenseCholesky) and _price(qr) < min(limit, 10 * _price(first) + 5 * NEGLIGIBLE_NS):
            yield qr
            if (
                60.0 * self.pattern.rows.entries < LARGEST_FACTORISATION
                and _price(lu := PivotedLU(self._augmented)) < limit
            ):
                yield lu
            return
        if isinstance(first, SparseLDL):
            yield SparseLDL(self._augmented, level=3e-9)
        lu = PivotedLU(self._augmented)
        methods: list[Method] = [method for method in (qr, lu) if _price(method) < limit]
        if lu.kind != "banded" and not isinstance(first, SparseLDL | SparseCholesky):
            ldl = SparseLDL(self._augmented)
            methods += [ldl] if _price(ldl) < min([limit, *map(_price, methods)]) / 2 else []
        yield from sorted(methods, key=_price)
