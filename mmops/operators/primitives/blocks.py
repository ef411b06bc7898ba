"""Sums, vertical and horizontal stacks, and block diagonals of maps."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from mmops.arrays import Array, Weights, real_dtype
from mmops.evidence import Fact
from mmops.operators.base import Explicit, LinearMap, Selection, Spectrum, epsilon
from mmops.operators.facts import bounds, spectra

_NAMED_PARTS = 3
_NAMES = {(False, False): "sum", (True, False): "stack", (False, True): "row", (True, True): "block diagonal"}


def _spans(sizes: list[int], split: bool) -> list[slice]:
    if not split:
        return [slice(0, sizes[0])] * len(sizes)
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def _euclidean_norm(values: list[float]) -> float:
    return math.hypot(*values)


class Blocks(LinearMap):
    """A block operator.

    With ``own_rows`` alone it is a vertical stack, with ``own_columns`` alone a horizontal one, with both a block
    diagonal, and with neither a sum.
    """

    def __init__(self, parts: Sequence[LinearMap], own_rows: bool, own_columns: bool) -> None:
        self.parts, self.own_rows, self.own_columns = tuple(parts), own_rows, own_columns
        self.row_spans = _spans([part.rows for part in parts], own_rows)
        self.column_spans = _spans([part.columns for part in parts], own_columns)
        self.depth = 1 + max(part.depth for part in parts)
        super().__init__(
            self.row_spans[-1].stop, self.column_spans[-1].stop, parts[0].input_dtype, parts[0].output_dtype
        )

    def apply(self, x: Array, out: Array, add: bool) -> None:
        for part, rows, columns in zip(self.parts, self.row_spans, self.column_spans, strict=True):
            part.apply(x[columns], out[rows], add)
            add = add or not self.own_rows

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        for part, rows, columns in zip(self.parts, self.row_spans, self.column_spans, strict=True):
            part.apply_adjoint(y[rows], out[columns], add)
            add = add or not self.own_columns

    def describe(self) -> str:
        name = _NAMES[self.own_rows, self.own_columns]
        if len(self.parts) > _NAMED_PARTS or self.depth > 2:
            return f"{name} of {len(self.parts)} operators"
        return f"{name} of [{', '.join(part.describe() for part in self.parts)}]"

    @property
    def cost(self) -> float:
        return sum(part.cost + 400 for part in self.parts)

    @property
    def opaque(self) -> bool:
        return any(part.opaque for part in self.parts)

    def norm(self) -> Fact[float] | None:
        rules: list[Any] = [sum, _euclidean_norm, max]
        return bounds.combine((part.norm() for part in self.parts), rules[self.own_rows + self.own_columns])

    def least_gain(self) -> Fact[float] | None:
        if not self.own_rows:
            return None
        gains = [part.least_gain() for part in self.parts]
        if self.own_columns:
            return bounds.combine(gains, min)
        return bounds.combine(filter(None, gains), _euclidean_norm) or super().least_gain()

    def _common_scale(self, scales: list[Fact[float]] | None, block_diagonal: bool) -> Fact[float] | None:
        """The c of a Gram matrix c I, from those of the parts: their sum, or their common value if block diagonal."""
        if scales is None:
            return None
        values = [scale.value for scale in scales]
        if not block_diagonal:
            return bounds.conclude(sum(values), scales)
        alike = max(values) - min(values) <= 8 * epsilon(self.input_dtype) * max(values)
        return bounds.conclude(max(values), scales) if alike else None

    def gram_scale(self) -> Fact[float] | None:
        if not self.own_rows:
            return None
        return self._common_scale(bounds.every(part.gram_scale() for part in self.parts), self.own_columns)

    def cogram_scale(self) -> Fact[float] | None:
        # AAᴴ is also block diagonal for a stack of selections of disjoint entries.
        if not self.own_columns and not (self.own_rows and self.selection()):
            return None
        return self._common_scale(bounds.every(part.cogram_scale() for part in self.parts), self.own_rows)

    def nonnegative(self) -> Fact[bool] | None:
        return bounds.combine((part.nonnegative() for part in self.parts), all)

    def magnitude(self) -> Fact[LinearMap] | None:
        magnitudes = (part.magnitude() for part in self.parts)
        return bounds.combine(magnitudes, lambda parts: Blocks(parts, self.own_rows, self.own_columns))

    def _parts_with_weights(self, weights: Weights) -> list[tuple[LinearMap, Weights]]:
        spans = zip(self.parts, self.row_spans, strict=True)
        return [(part, np.asarray(weights)[rows] if np.ndim(weights) else weights) for part, rows in spans]

    def _assemble(self, diagonals: list[Weights]) -> Weights:
        if all(np.ndim(diagonal) == 0 for diagonal in diagonals):
            values = [float(diagonal) for diagonal in diagonals]
            if not self.own_columns or min(values) == max(values):
                return values[0] if self.own_columns else sum(values)
        total = np.zeros(self.columns, real_dtype(self.input_dtype))
        for diagonal, columns in zip(diagonals, self.column_spans, strict=True):
            total[columns] += diagonal
        return total

    def majorant(self, weights: Weights) -> Fact[Weights] | None:
        found = bounds.every(part.majorant(share) for part, share in self._parts_with_weights(weights))
        if found is None:
            return None
        diagonals = [fact.value for fact in found]
        if self.own_rows:
            return bounds.conclude(self._assemble(diagonals), found)
        # By convexity ‖Σ aₖ‖² ≤ Σ ‖aₖ‖² / θₖ when Σ θₖ = 1, and θₖ in proportion to ‖aₖ‖ is best.
        sizes = [math.sqrt(np.max(diagonal, initial=0)) for diagonal in diagonals]
        total = sum(sizes)
        shared = self._assemble([d * (total / size) if size else d for d, size in zip(diagonals, sizes, strict=True)])
        convex = Fact(shared, min(fact.evidence for fact in found), "Jensen's bound over a sum")
        return bounds.tightest(self.norm_majorant(weights), convex, self.jensen_majorant(weights))

    def diagonal_gram(self, weights: Weights) -> Weights | None:
        if not self.own_rows:
            return None
        found = bounds.every(part.diagonal_gram(share) for part, share in self._parts_with_weights(weights))
        return None if found is None else self._assemble(found)

    def gram_diagonal(self, weights: Weights) -> Weights | None:
        found = bounds.every(part.gram_diagonal(share) for part, share in self._parts_with_weights(weights))
        return None if found is None else self._assemble(found)

    def spectrum(self) -> Spectrum | None:
        if self.own_rows != self.own_columns:
            return None
        if self.own_rows:
            return self._repeat([part.spectrum() for part in self.parts])
        return spectra.merge((part.spectrum() for part in self.parts), np.add)

    def gram_spectrum(self) -> Spectrum | None:
        if not self.own_rows:
            return super().gram_spectrum()
        found = [part.gram_spectrum() for part in self.parts]
        return self._repeat(found) if self.own_columns else spectra.merge(found, np.add)

    def _repeat(self, found: list[Spectrum | None]) -> Spectrum | None:
        """The spectrum of a block diagonal of equal circulants."""
        first = found[0]
        if first is None:
            return None
        for other in found:
            if other is None or other.shape != first.shape or not np.array_equal(other.values, first.values):
                return None
        return Spectrum((len(found), *first.shape), first.values[None], all(other and other.exact for other in found))

    def selection(self) -> Selection | None:
        found = bounds.every(part.selection() for part in self.parts) if self.own_rows else None
        if found is None:
            return None
        pieces = zip(found, self.column_spans, strict=True)
        index = np.concatenate(
            [np.arange(s.start, s.stop) if f.index is None else f.index + s.start for f, s in pieces]
        )
        if np.bincount(index).max(initial=0) > 1:
            return None
        scale = found[0].scale
        if any(np.ndim(other.scale) or other.scale != scale for other in found):
            scale = np.concatenate([np.broadcast_to(f.scale, p.rows) for f, p in zip(found, self.parts, strict=True)])
        return Selection(None if np.array_equal(index, np.arange(self.columns)) else index, scale)

    def explicit(self) -> Explicit | None:
        found = bounds.every(part.explicit() for part in self.parts) if self.own_rows != self.own_columns else None
        if found is None or any(stored.before * stored.after > 1 for stored in found):
            return None
        matrices = [stored.matrix for stored in found]
        sparse = [scipy.sparse.issparse(matrix) for matrix in matrices]
        if any(sparse) != all(sparse):
            return None
        library = scipy.sparse if all(sparse) else np
        return Explicit(library.vstack(matrices) if self.own_rows else library.hstack(matrices))

    def dense_gram(self, weights: Weights) -> Array:
        if not self.own_rows:
            return super().dense_gram(weights)
        grams = (part.dense_gram(share) for part, share in self._parts_with_weights(weights))
        return np.asarray(scipy.linalg.block_diag(*grams) if self.own_columns else sum(grams))

    @property
    def dense_gram_cost(self) -> float:
        return sum(part.dense_gram_cost for part in self.parts) if self.own_rows else super().dense_gram_cost
