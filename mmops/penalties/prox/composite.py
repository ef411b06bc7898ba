"""An entrywise function of a whole array, plus coupled functions of disjoint parts of it."""

import numpy as np

from mmops.arrays import Array, Weights, real_dtype
from mmops.penalties.dual_domains import largest_scale
from mmops.penalties.evaluators import Face, ProxEvaluator, all_hold, common_scale, sum_of_conjugates
from mmops.penalties.prox.coupled import Coupled
from mmops.penalties.prox.entrywise import Entrywise
from mmops.penalties.prox.table import compact, take, varies
from mmops.penalties.scalar_forms import ScalarForm

# Each block adds a branch to a compiled loop.
MOST_COMPILED_BLOCKS = 8


def as_slice(index: Array) -> Array | slice:
    """A slice if the entries are consecutive, so that they need no gathering."""
    if len(index) == 1 or (len(index) and index[-1] - index[0] == len(index) - 1 and (np.diff(index) == 1).all()):
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def combine(base: Entrywise, blocks: list[tuple[Array | slice, Coupled]]) -> ProxEvaluator:
    if not blocks:
        return base
    where, first = blocks[0]
    if base.is_zero and not base.offset and isinstance(where, slice) and where == slice(0, base.size):
        return first
    return Composite(base, blocks)


class Composite(ProxEvaluator):
    """base(x) + Σ block(x[where]). On a block's entries ``base`` is `Compatible` with it, so the proxes compose."""

    def __init__(self, base: Entrywise, blocks: list[tuple[Array | slice, Coupled]]) -> None:
        self.base, self.blocks = base, blocks
        parts: list[ProxEvaluator] = [base, *(block for _, block in blocks)]
        self.convex, self.nonnegative = all_hold(p.convex for p in parts), all_hold(p.nonnegative for p in parts)
        self.conjugate_evidence = min(part.conjugate_evidence for part in parts)
        self.entrywise, self.constrains = all(p.entrywise for p in parts), any(p.constrains for p in parts)
        self.compiled, self.cost = any(p.compiled for p in parts), sum(p.cost for p in parts) + 2e3 * len(blocks)

        lower, upper = np.full(base.size, base.lower, float), np.full(base.size, base.upper, float)
        coercive = np.full(base.size, base.table.coercive_entries())
        for where, block in blocks:
            lower[where], upper[where] = np.maximum(lower[where], block.lower), np.minimum(upper[where], block.upper)
            coercive[where] |= block.coercive
        self.lower, self.upper, self.coercive = compact(lower), compact(upper), bool(coercive.all())
        self._coercive_entries = coercive

        # The indicator of a cone suits any degree.
        degrees = {block.degree for _, block in blocks if not (block.indicator and block.degree == 0)}
        if base.table.codes or base.degree is None:
            degrees.add(base.degree)
        self.degree = None if len(degrees) > 1 else next(iter(degrees), 0.0)

    def value(self, x: Array) -> float:
        return self.base.value(x) + sum(block.value(x[where]) for where, block in self.blocks)

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        self.base.prox(v, step, out)
        total = 0.0
        for where, block in self.blocks:
            part = out[where]
            total += block.prox(part, take(step, where), part)
            if not isinstance(where, slice):
                out[where] = part
        return total + (self.base.value(out) if self.base.table.codes else self.base.offset)

    def conform(self, metric: Weights) -> Weights:
        result = metric
        for where, block in self.blocks:
            part = take(metric, where)
            raised = block.conform(part)
            if raised is not part:
                if result is metric:
                    result = np.array(metric) if varies(metric) else np.full(self.base.size, metric, self._real)
                np.asarray(result)[where] = raised
        return result

    def project(self, x: Array) -> None:
        self.base.project(x)
        for where, block in self.blocks:
            if block.constrains:
                part = x[where]
                block.project(part)
                x[where] = part

    def face(self, x: Array) -> Face | None:
        faces = [(where, block.face(x[where])) for where, block in self.blocks]
        base = self.base.face(x)
        gradient, curvature = (np.full(len(base.free), part, self._real) for part in (base.gradient, base.curvature))
        lower, upper = base.lower, base.upper
        if any(block.entrywise for _, block in self.blocks):
            lower, upper = (np.full(len(base.free), end, self._real) for end in (lower, upper))
        for where, face in faces:
            if face is None:
                return None
            # One row for each entry, with its real and imaginary parts side by side.
            width = len(base.free) // len(x)
            base.free.reshape(-1, width)[where] &= face.free.reshape(-1, width)
            gradient.reshape(-1, width)[where] += np.reshape(face.gradient, (-1, width))
            curvature.reshape(-1, width)[where] += np.reshape(face.curvature, (-1, width))
            if varies(face.lower) and isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray):
                lower[where], upper[where] = np.maximum(lower[where], face.lower), np.minimum(upper[where], face.upper)
        return Face(base.free, lower, upper, gradient, curvature)

    def scalar_form(self) -> ScalarForm | None:
        """An entrywise block includes any box on its entries and allows no other term, so the base is zero there."""
        whole = self.base.scalar_form() if self.entrywise and len(self.blocks) <= MOST_COMPILED_BLOCKS else None
        for where, block in self.blocks:
            if whole is None or (form := block.scalar_form()) is None:
                return None
            whole = form.on_entries(where, self.base.size, whole)
        return whole

    def coercive_entries(self) -> Array | bool:
        return self._coercive_entries

    def restrict(self, index: Array) -> ProxEvaluator | None:
        place = np.full(self.base.size, -1)
        place[index] = np.arange(len(index))
        blocks = []
        for where, block in self.blocks:
            places = place[where]
            kept = np.flatnonzero(places >= 0)
            if len(kept):
                part = block if len(kept) == len(places) else block.restrict(kept)
                if not isinstance(part, Coupled):
                    return None
                blocks.append((as_slice(places[kept]), part))
        return combine(self.base.restrict(index), blocks)

    def conjugate(self, u: Array) -> float | None:
        return sum_of_conjugates(self._split_dual(u))

    def dual_scale(self, u: Array) -> float:
        if not (self.convex and self.convex.value):
            return 1.0
        parts = self._split_dual(u)
        scale = common_scale(parts)
        if scale == 1 or not any(parts[0][1][where].any() for where, _ in self.blocks):
            return scale
        # The split is not linear in u where the base and a block share entries.
        return largest_scale(lambda point: common_scale(self._split_dual(point)) == 1, u, scale)

    def project_dual(self, u: Array) -> None:
        if not (self.convex and self.convex.value):
            return
        parts = self._split_dual(u)
        self.base.project_dual(u)
        for (where, block), (_, rest) in zip(self.blocks, parts[1:], strict=True):
            block.project_dual(rest)
            u[where] += rest

    def dual_bounds(self) -> tuple[Weights, Weights] | None:
        if not self.entrywise or (bounds := self.base.dual_bounds()) is None:
            return None
        lower, upper = (np.full(self.base.size, bound) for bound in bounds)
        for where, block in self.blocks:
            if (bounds := block.dual_bounds()) is None:
                return None
            lower[where] += bounds[0]
            upper[where] += bounds[1]
        return compact(lower), compact(upper)

    def _split_dual(self, u: Array) -> list[tuple[ProxEvaluator, Array]]:
        """u = p + q for the infimal convolution base*(p) + block*(q), with p the projection of u on dom base*."""
        nearest, own = u.copy(), u.copy()
        self.base.project_dual(nearest)
        for where, _ in self.blocks:
            own[where] = nearest[where]
        return [(self.base, own), *((block, u[where] - nearest[where]) for where, block in self.blocks)]

    def describe(self) -> str:
        names = [block.describe() for _, block in self.blocks] + ([] if self.base.is_zero else [self.base.describe()])
        return " + ".join(dict.fromkeys(names))

    @property
    def _real(self) -> np.dtype[np.floating]:
        return real_dtype(self.base.dtype)
