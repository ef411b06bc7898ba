"""Move an interior point onto the face that it is approaching, where zeros and active constraints are exact.

The projection is in the metric of the Newton system, as in Mehrotra and Ye, "Finding an interior point in the optimal
face of linear programs", so it suits faces that are not single points.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from mmops.arrays import Array
from mmops.interior.certificates import EPS, Dual, Primal
from mmops.interior.mehrotra import CentralPath
from mmops.interior.program import grouped, lengths
from mmops.linalg.rows import TINY, is_sparse, largest

# Each row's weight is raised or lowered until one solve leaves about this share of its distance from the face.
CONTRACTION = 1e-5
MOST_PROJECTIONS, MOST_FACES = 6, 4


def feasible_dual(path: CentralPath) -> Dual:
    """The path's y, less its residual."""
    best = Dual(path.program, path.x, path.y)
    for _ in range(3):
        if best.error <= 8 * EPS:
            break
        dx, dy = path.solve(-best.residual, np.zeros(len(best.y)))
        found, error = Dual(path.program, best.x + dx, best.y + dy), best.error
        best = found if found.error < error else best
        if not found.error < error / 4 or found.feasible:
            break
    return best


def feasible_primal(path: CentralPath) -> Primal:
    """The path's x, less what it breaks the constraints by."""
    best = Primal(path.program, path.x)
    for _ in range(3):
        if best.error <= 8 * EPS:
            break
        dx, _ = path.solve(np.zeros(len(best.x)), -np.copysign(best.excess, best.t))
        if not (found := Primal(path.program, best.x + dx)).error < best.error:
            break
        best = found
    return best


class Face:
    """On a ``held`` row t = smoothing · y. On any other interval y lies at an end.

    A pair's s is taken to vanish if the predictor would remove more than half of it: Tapia's indicator, which has no
    units. Groups are held at zero or on their sphere, and are otherwise left to the Newton system.
    """

    def __init__(self, path: CentralPath) -> None:
        program, orthant = path.program, path.orthant
        self.path, self.program = path, program
        kept = np.nan_to_num(1 + path.predictor.changes[0][0] / orthant.s)
        below, above = np.zeros((2, program.scalar.stop))
        below[program.floored], above[program.capped] = kept[: orthant.split], kept[orthant.split :]
        most = np.maximum(below, above)
        self.held = most < 0.5
        # Of two slacks that are both kept, the larger says which side t is on.
        rising = orthant.on_rows(np.zeros(len(most)), orthant.s) > 0
        self.ends = np.where(self.held, 0.0, np.where(rising, program.upper, program.lower))
        self.ends[~np.isfinite(self.ends)] = 0
        push = np.clip(np.abs(np.where(self.held, most, 1 - most)) / CONTRACTION, 1, 1 / CONTRACTION)
        self.weights = path.weights.diagonal.copy()
        self._slack = orthant.on_rows(np.zeros(len(most)), orthant.ratio, 1.0)
        self._push = np.where(self.held, push, 1 / push)
        self.groups: list[Array] = []
        for cone, (ds, dz) in zip(path.cones[1:], path.predictor.changes[1:], strict=True):
            function, span = program.cones[len(self.groups)]
            left = 1 + (dz[:, 0] / cone.z[:, 0] if function.constrains else ds[:, 0] / cone.s[:, 0])
            self.groups.append(left > 0.5 if function.constrains else left < 0.6)
            if not function.constrains:
                push = np.clip(np.abs(left) / CONTRACTION, 1, 1 / CONTRACTION)
                grouped(self.weights[span], function)[...] *= np.where(self.groups[-1], push, 1.0)[:, None]

    def points(self) -> Iterator[tuple[Primal, Dual]]:
        """Points of the face, and then of its neighbours, for as long as some row lies on the wrong side."""
        path, program, scalar = self.path, self.program, self.program.scalar
        x, y = path.x, path.y
        for _ in range(MOST_FACES):
            self.weights[scalar] = 1 / (path.smoothing + self._slack / self._push)
            path.factor(dataclasses.replace(path.weights, diagonal=self.weights))
            x, y = self._project(x, y)
            primal = Primal(program, self._snapped(x))
            yield primal, Dual(program, x, y)
            t = primal.t[scalar] - program.smoothing * self.ends
            rounding = 4 * EPS * primal.sizes[scalar]
            crossed = ~self.held & (np.where(self.ends == program.upper, -t, t) > rounding)
            clipped = np.clip(y[scalar], program.lower, program.upper)
            released = self.held & (np.abs(clipped - y[scalar]) * path.system.row_units[scalar] > EPS * path.sizes[1])
            if not (crossed.any() or released.any()):
                return
            self.held ^= crossed | released
            self.ends[released] = clipped[released]
            self._push[crossed], self._push[released] = CONTRACTION**-1.5, CONTRACTION**1.5

    def _project(self, x: Array, y: Array) -> tuple[Array, Array]:
        path, program, scalar, last = self.path, self.program, self.program.scalar, math.inf
        y = y.copy()
        for _ in range(MOST_PROJECTIONS):
            t, distance = program.argument(x), np.zeros(len(y))
            np.copyto(y[scalar], self.ends, where=~self.held)
            distance[scalar] = np.where(self.held, program.smoothing * y[scalar] - t[scalar], 0.0)
            for (function, span), held in zip(program.cones, self.groups, strict=True):
                share = 1 - function.radii / np.maximum(lengths(t[span], function), TINY) if function.constrains else 1
                distance[span] = (grouped(t[span], function) * -(held * share)[:, None]).ravel()
            residual = program.gradient(x) + program.rows.adjoint(y)
            error = max(
                largest(distance / path.system.row_units) / max(path.sizes[0], TINY),
                largest(residual * path.system.column_units) / max(path.sizes[1], TINY),
            )
            if not 4 * EPS < error < last / 2:
                break
            dx, dy = path.solve(-residual, distance, checked=not path.system.accurate)
            x, y, last = x + dx, y + dy, error
        np.copyto(y[scalar], self.ends, where=~self.held)
        return x, y

    def _snapped(self, x: Array) -> Array:
        """x with each row of one entry solved exactly, if it is held or broken."""
        program, x = self.program, x.copy()
        exact = np.zeros(program.rows.count, bool)
        exact[program.scalar] = self.held & (program.smoothing == 0)
        for (function, span), held in zip(program.cones, self.groups, strict=True):
            grouped(exact[span], function)[...] = held[:, None] & (not function.constrains)
        # Where the answer is zero, no error is small beside it.
        sizes = np.abs(x / self.path.system.column_units)
        x[sizes < (EPS * sizes.mean() if sizes.max() >= 1e-9 * self.path.sizes[0] else math.inf)] = 0
        for part, span in program.rows:
            if is_sparse(part) and len(rows := np.flatnonzero(np.diff(part.indptr) == 1)):
                columns, entries = part.indices[part.indptr[rows]], part.data[part.indptr[rows]]
                rows, offsets = rows + span.start, program.offset[span][rows]
                chosen = exact[rows]
                if span.stop <= program.scalar.stop:
                    chosen |= program.forbids(entries * x[columns] + offsets, rows)
                x[columns[chosen]] = 0.0 - offsets[chosen] / entries[chosen]
        return x
