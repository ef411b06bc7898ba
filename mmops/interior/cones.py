"""The complementary pairs (s, z) of each kind of term, and their linearisation L dx − W⁻¹ dy = r.

The scaling of the second-order cone is Nesterov and Todd's, as in Vandenberghe, "The CVXOPT linear and quadratic cone
program solvers".
"""

import math
from abc import ABC, abstractmethod
from typing import TypeAlias

import numpy as np

from mmops.arrays import Array, inner
from mmops.interior.program import Norms, Program, grouped, lengths, row_dots

# A change (ds, dz).
Change: TypeAlias = tuple[Array, Array]


class Cone(ABC):
    """Pairs for the rows ``span``. On the central path s ∘ z = μ for each of ``count`` pairs."""

    s: Array
    z: Array
    span: slice
    count: int

    @abstractmethod
    def argument(self, y: Array) -> Array:
        """The t that these pairs and y stand for."""

    @abstractmethod
    def linearise(self) -> tuple[Array, Array | None, Array | None]:
        """The reciprocal of W's diagonal, less any smoothing; and the directions and ratios of its `RowWeights`."""

    @abstractmethod
    def target(self, mu: float, predictor: Change | None) -> Array:
        """Aim at s ∘ z = μ, less the predictor's second-order error. Returns the change of `argument` if dy = 0."""

    @abstractmethod
    def change(self, dy: Array) -> Change:
        """What goes with dy, for the last `target`."""

    @abstractmethod
    def reach(self, change: Change) -> tuple[float, float]:
        """The reciprocals of the steps at which s and z leave the cone; zero or less for never."""

    def gap(self, change: Change | None = None, primal: float = 0.0, dual: float = 0.0) -> float:
        """sᵀz, after steps of these lengths."""
        s, z = (self.s, self.z) if change is None else (self.s + primal * change[0], self.z + dual * change[1])
        # NumPy's own long dot product would wake its BLAS threads, which then fight with SciPy's in the factorisation.
        return inner(s, z)

    def advance(self, change: Change, primal: float, dual: float) -> None:
        self.s, self.z = self.s + primal * change[0], self.z + dual * change[1]


class Orthant(Cone):
    """One pair for each finite end of an interval: z is y's distance from it, and s the part of t on that side."""

    def __init__(self, program: Program, s: Array, z: Array) -> None:
        self.program, self.s, self.z, self.span, self.count = program, s, z, program.scalar, len(s)
        self.split = program.floored.stop - program.floored.start

    def on_rows(self, rows: Array, pairs: Array, lower_sign: float = -1.0) -> Array:
        """Add each row's pairs to ``rows`` in place."""
        floored = rows[self.program.floored]
        (np.subtract if lower_sign < 0 else np.add)(floored, pairs[: self.split], out=floored)
        rows[self.program.capped] += pairs[self.split :]
        return rows

    def argument(self, y: Array) -> Array:
        return self.on_rows(self.program.smoothing * y, self.s)

    def linearise(self) -> tuple[Array, None, None]:
        self.ratio = self.s / self.z
        return self.on_rows(np.zeros(self.span.stop), self.ratio, 1.0), None, None

    def target(self, mu: float, predictor: Change | None) -> Array:
        self._ds = -self.s if predictor is None else (mu - predictor[0] * predictor[1]) / self.z - self.s
        return self.on_rows(np.zeros(self.span.stop), self._ds)

    def recentre(self, change: Change, primal: float, dual: float, mu: float) -> Array:
        """Gondzio's corrector: add to the target what brings the products after these steps within tenfold of μ."""
        products = (self.s + primal * change[0]) * (self.z + dual * change[1])
        self._ds = self._ds + np.maximum(np.clip(products, mu / 10, 10 * mu) - products, -10 * mu) / self.z
        return self.on_rows(np.zeros(self.span.stop), self._ds)

    def change(self, dy: Array) -> Change:
        dz = np.concatenate([dy[self.program.floored], -dy[self.program.capped]])
        return self._ds - self.ratio * dz, dz

    def reach(self, change: Change) -> tuple[float, float]:
        return -float((change[0] / self.s).min(initial=0.0)), -float((change[1] / self.z).min(initial=0.0))


class SecondOrder(Cone):
    """s = (s₀, t) and z = (z₀, −y) for each group. A norm fixes z₀ at its radius, and a ball fixes s₀."""

    def __init__(self, function: Norms, span: slice, t: Array, mu: float) -> None:
        """Start on the central path, as near to ``t`` as a ball allows."""
        self.function, self.span, self.count = function, span, len(function.radii)
        radii, norms, t = function.radii, lengths(t, function), grouped(t, function)
        if function.constrains:
            self.s = np.c_[radii, t / np.maximum(2 * norms / radii, 1)[:, None]]
            self.z = _reflected(self.s) * (mu / _determinant(self.s))[:, None]
        else:
            half = np.maximum(mu / (2 * radii), 1e-3 * norms)
            self.s = np.c_[half + np.hypot(half, norms), t]
            self.z = _reflected(self.s) * (radii / self.s[:, 0])[:, None]

    def argument(self, y: Array) -> Array:
        return self.s[:, 1:].ravel()

    def linearise(self) -> tuple[Array, Array, Array]:
        self._sizes = np.sqrt(_determinant(self.s)), np.sqrt(_determinant(self.z))
        self._units = s, z = self.s / self._sizes[0][:, None], self.z / self._sizes[1][:, None]
        self.w = (s + _reflected(z)) / np.sqrt(2 + 2 * row_dots(s, z))[:, None]
        self.eta = np.sqrt(self._sizes[0] / self._sizes[1])
        tail = self.w[:, 1:]
        squares = row_dots(tail, tail)
        self._stretch = 1 + 2 * squares
        directions = tail / np.sqrt(np.where(squares > 0, squares, 1.0))[:, None]
        ratios = self._stretch if self.function.constrains else 1 / self._stretch
        return (self.eta**2).repeat(tail.shape[1]), directions.ravel(), ratios

    def target(self, mu: float, predictor: Change | None) -> Array:
        self._d, w, eta = -self.s, self.w, self.eta[:, None]
        if predictor is not None:
            wanted = -_product(_boost(_reflected(w), predictor[0]), _boost(w, predictor[1]))
            wanted[:, 0] += mu
            scaled = eta * _boost(w, self.z)
            self._d = self._d + eta * _boost(w, _quotient(wanted, scaled, self._sizes[0] * self._sizes[1]))
        if not self.function.constrains:
            return self._d[:, 1:].ravel()
        return (self._d[:, 1:] - w[:, 1:] * (2 * w[:, 0] * self._d[:, 0] / self._stretch)[:, None]).ravel()

    def change(self, dy: Array) -> Change:
        """ds + η² (2 w wᵀ − J) dz = d, with one of ds₀ and dz₀ zero."""
        d, w, square = self._d, self.w, self.eta**2
        ds, dz = np.zeros_like(d), np.zeros_like(d)
        dz[:, 1:] = -grouped(dy, self.function)
        along = row_dots(w, dz)
        if self.function.constrains:
            dz[:, 0] = (d[:, 0] / square - 2 * w[:, 0] * along) / self._stretch
            along = (w[:, 0] * d[:, 0] / square - along) / self._stretch
        else:
            ds[:, 0] = d[:, 0] - 2 * square * w[:, 0] * along
        ds[:, 1:] = d[:, 1:] - square[:, None] * (dz[:, 1:] + 2 * along[:, None] * w[:, 1:])
        return ds, dz

    def reach(self, change: Change) -> tuple[float, float]:
        found = []
        for unit, size, step in zip(self._units, self._sizes, change, strict=True):
            seen = _boost(_reflected(unit), step)
            found.append(float(((np.sqrt(row_dots(seen[:, 1:], seen[:, 1:])) - seen[:, 0]) / size).max()))
        return (math.nan, math.nan) if math.isnan(sum(found)) else (found[0], found[1])


def _reflected(u: Array) -> Array:
    """J u."""
    result = -u
    result[:, 0] = u[:, 0]
    return result


def _determinant(u: Array) -> Array:
    """uᵀJ u, kept above its own rounding."""
    norms = np.sqrt(row_dots(u[:, 1:], u[:, 1:]))
    return np.asarray(np.maximum(u[:, 0] - norms, 2e-16 * norms) * (u[:, 0] + norms))


def _boost(w: Array, u: Array) -> Array:
    """The hyperbolic rotation that takes (1, 0) to w, applied to u."""
    along = row_dots(w[:, 1:], u[:, 1:])
    result = u + w * (u[:, 0] + along / (1 + w[:, 0]))[:, None]
    result[:, 0] = w[:, 0] * u[:, 0] + along
    return result


def _product(u: Array, v: Array) -> Array:
    """The Jordan product u ∘ v."""
    result = u[:, :1] * v + v[:, :1] * u
    result[:, 0] = row_dots(u, v)
    return np.asarray(result)


def _quotient(v: Array, u: Array, determinant: Array) -> Array:
    """The q with u ∘ q = v."""
    head = row_dots(_reflected(u), v) / determinant
    result = (v - head[:, None] * u) / u[:, :1]
    result[:, 0] = head
    return np.asarray(result)
