"""A scalar penalty on the Euclidean norms of groups."""

import numpy as np

from mmops.arrays import Array, Weights
from mmops.evidence import Fact
from mmops.kernels import prox_loops
from mmops.kernels.threads import spread
from mmops.penalties.dual_domains import Balls, DualDomain, squares
from mmops.penalties.evaluators import Face, NormSum
from mmops.penalties.prox.coupled import Compatible, Coupled
from mmops.penalties.prox.entrywise import NUMPY_SLOWDOWN, radial_face
from mmops.penalties.prox.table import Table, every, varies


def whole_groups(index: Array, shape: tuple[int, int, int]) -> Array | None:
    """The groups that the sorted ``index`` covers, or None if it cuts one or picks them unevenly.

    Groups run along the middle axis of ``shape``. The answer has one row for each slab that is met.
    """
    mask = np.zeros(shape, bool)
    mask.ravel()[index] = True
    chosen = mask[:, 0]
    counts = chosen.sum(1)
    if not len(index) or (mask != chosen[:, None]).any() or np.ptp(counts[counts > 0]):
        return None
    return np.flatnonzero(chosen).reshape(-1, counts.max())


class Groups(Coupled):
    """The table's function of the norms along the middle axis of ``shape``."""

    compatible = Compatible.SIGNS | Compatible.L1
    constrains = False
    nonnegative = Fact(True)

    def __init__(self, table: Table, shape: tuple[int, int, int], compiled: bool) -> None:
        self.table, self.shape, self.compiled = table, shape, compiled
        self.count = shape[0] * shape[2]
        self.convex, self.coercive, self.degree = Fact(table.convex), every(table.coercive_entries()), table.degree()
        if table.sums_distances and not varies(table.weight):
            self.norms = NormSum(table.weight, shape)
        self.cost = self.count * (table.cost + 1 + 0.6 * shape[1]) * (1 if compiled else NUMPY_SLOWDOWN)

    def value(self, x: Array) -> float:
        parts = self._run(None, x, 1.0, x)
        return float(sum(parts)) if parts else self.table.total(self._norms(x))

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        if parts := self._run("many", v, step, out) if varies(step) else self._run("shared", v, float(step), out):
            return float(sum(parts))
        steps = np.reshape(step, self.shape)[:, 0].ravel() if varies(step) else step
        factor, total = self.table.shrink(self._norms(v), steps)
        out[:] = (v.reshape(self.shape) * factor.reshape(-1, 1, self.shape[2])).ravel()
        return total

    def conform(self, metric: Weights) -> Weights:
        if not varies(metric):
            return metric
        return np.repeat(np.reshape(metric, self.shape).max(1), self.shape[1], axis=0).ravel()

    def face(self, x: Array) -> Face:
        return radial_face(self.table, x, self.shape[1], self.shape[2], self.compiled)

    def restrict(self, index: Array) -> "Groups | None":
        chosen = whole_groups(index, self.shape)
        if chosen is None:
            return None
        return Groups(self.table.take(chosen.ravel()), (len(chosen), self.shape[1], chosen.shape[1]), self.compiled)

    @property
    def dual_domain(self) -> DualDomain:
        return Balls(self.table.dual_intervals, self.shape) if self.table.convex else DualDomain()

    def conjugate(self, u: Array) -> float | None:
        if not isinstance(balls := self.dual_domain, Balls):
            return None
        norms = balls.inside(u)
        return np.inf if norms is None else self.table.conjugate(norms, 0.0)

    def describe(self) -> str:
        return f"{' + '.join(self.table.names()) or 'zero'} of group norms"

    def _norms(self, x: Array) -> Array:
        return np.asarray(np.sqrt(squares(x).reshape(self.shape).sum(1)).ravel())

    def _run(self, mode: str | None, v: Array, step: Weights, out: Array) -> list[float]:
        if not self.compiled:
            return []
        loop = prox_loops.group_pass(self.table.pattern, self.shape[2] == 1, mode)
        return spread(loop, self.count, self.cost, v, step, out, *self.shape[1:], *self.table.arguments, wait=False)
