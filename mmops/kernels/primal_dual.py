"""Generate the passes of dual and primal-dual methods on r(x) + Σ w ‖L x + b‖, where each L is a stencil.

The first stage of each pass is the primal step, the prox of r at x − step · (Lᴴu + e). The second is the dual step,
a projection of u + sigma · (L z + b) onto balls. The duals are kept in units of each term's weight.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array, Shape, Weights
from mmops.kernels.rows import RowPass
from mmops.kernels.stencils import Layout, Tap, shifted


@dataclass(frozen=True, eq=False)
class Norms:
    """``weight`` · Σ radius · ‖(L x + offset)[group]‖ over the points, and the groups of bands with their ``radii``.

    ``places`` says where the rows of the term as it was written stand in those bands, unless they are the same.
    """

    taps: list[Tap]
    groups: list[list[int]]
    weight: float
    radii: list[Weights]
    offset: Array | None
    places: Array | None = None

    def dual(self, stack: Array) -> Array:
        """The term's dual, from the stack in which `Passes` keeps it."""
        own = stack if self.places is None else stack[self.places]
        return own if self.weight == 1 else self.weight * own

    def store(self, dual: Array, stack: Array) -> None:
        """The inverse of `dual`."""
        stack[slice(None) if self.places is None else self.places] = dual / self.weight

    @property
    def bands(self) -> int:
        return sum(map(len, self.groups))


@dataclass(frozen=True, eq=False)
class Separable:
    """r on one band: ½ curvature |x|² − ⟨target, x⟩ + weight |x − centre| for lower ≤ x ≤ upper."""

    weight: Any = 0.0
    centre: Any = 0.0
    lower: Any = -np.inf
    upper: Any = np.inf
    curvature: Any = 0.0
    target: Any = 0.0


class Passes:
    """Owns the stacks ``x``, ``z`` and the ``duals``. With ``external``, the stack ``e`` is added to Lᴴu."""

    def __init__(
        self, grid: Shape, dtype: np.dtype[Any], terms: Sequence[Norms], parts: Sequence[Separable], external: bool
    ) -> None:
        self.terms, self.bands, self.is_complex = terms, len(parts), dtype.kind == "c"
        self.layout = layout = Layout(grid, dtype, [tap for term in terms for tap in term.taps])
        self.x, self.z = layout.new("x", self.bands), layout.new("z", self.bands)
        self.e = layout.new("e", self.bands * external)
        self.duals = [layout.new(f"u{k}_", term.bands) for k, term in enumerate(terms)]
        self._passes: list[RowPass] = []
        operands = layout.operands
        operands |= {"tiny": np.finfo(dtype).tiny, "keep": 0.0, "relax": 1.0, "momentum": 0.0}
        operands |= layout.banded("step", 1.0, self.bands) | layout.banded("sigma", 1.0, len(terms))
        for band, part in enumerate(parts):
            for field in dataclasses.fields(part):
                if np.any((values := getattr(part, field.name)) != field.default):
                    operands[f"{field.name}{band}"] = layout.compact(values)
        for k, term in enumerate(terms):
            operands |= {f"radius{k}_{g}": layout.compact(radius) for g, radius in enumerate(term.radii)}
            for band, own in enumerate(() if term.offset is None else term.offset.reshape(term.bands, -1)):
                operands |= {f"offset{k}_{band}": layout.compact(own)} if own.any() else {}

    def set_steps(self, steps: Weights, sigmas: Sequence[Weights]) -> None:
        """The primal steps as a flat stack, and for each term the dual steps on one band."""
        parts = np.reshape(steps, (self.bands, -1)) if isinstance(steps, np.ndarray) else [steps] * self.bands
        values = {f"step{band}": own for band, own in enumerate(parts)}
        values |= {f"sigma{k}": sigma / self.terms[k].weight for k, sigma in enumerate(sigmas)}
        self.bind({name: self.layout.compact(value) for name, value in values.items()})

    def bind(self, operands: Mapping[str, Any]) -> None:
        self.layout.operands |= operands
        for own in self._passes:
            own.bind(operands)

    def pdhg(self, primal: bool = True) -> RowPass:
        """z = 2 x̃ − x, and then (x, u) = keep · (x, u) + relax · (x̃, ũ). Without ``primal``, z is given."""
        first = [
            f"{self._primal(b, 'u')}\nz{b} = v + (v - x{b})\nx{b} = keep * x{b} + relax * v" for b in range(self.bands)
        ]
        return self._pass(first if primal else [], self._dual("u", "u{0} = keep * u{0} + relax * {1}"))

    def fista(self) -> tuple[RowPass, list[Array]]:
        """z = x̃ for the duals w, u = ũ, and w = ũ + momentum · (ũ − u). Returns the pass and the stacks w.

        The pass gives each term's ⟨w − ũ, ũ − u⟩, which is positive when the momentum should restart.
        """
        ahead = [self.layout.new(f"w{k}_", term.bands) for k, term in enumerate(self.terms)]
        update = "q = {1}\nmove = q - u{0}\nback = w{0} - q\nu{0} = q\nw{0} = q + momentum * move\n"
        return self._pass(
            self._proxes("w"), self._dual("w", f"{update}total{{2}} += {self._inner('back', 'move')}")
        ), ahead

    def primal(self) -> RowPass:
        """z = x̃."""
        return self._pass(self._proxes("u"), [])

    def evaluation(self, primal: bool = True) -> RowPass:
        """z = x̃. Gives each term's value at z and ⟨u, L z + b⟩ in turn, in units of its weight."""
        loops = []
        for k, term in enumerate(self.terms):
            for g, group in enumerate(term.groups):
                lines = [f"p{band} = {self._image(k, band)}" for band in group]
                pairing = " + ".join(self._inner(f"u{k}_{band}", f"p{band}") for band in group)
                lines += [f"total{2 * k} += radius{k}_{g} * {self._norm(group)}", f"total{2 * k + 1} += {pairing}"]
                loops.append("\n".join(lines))
        return self._pass(self._proxes("u") if primal else [], loops)

    def values_and_gap(self, totals: Sequence[float]) -> tuple[list[float], float]:
        """From the totals of an `evaluation`: each term's value, and the sum of their Fenchel–Young gaps."""
        values = [term.weight * totals[2 * k] for k, term in enumerate(self.terms)]
        return values, sum(term.weight * (totals[2 * k] - totals[2 * k + 1]) for k, term in enumerate(self.terms))

    def _pass(self, first: list[str], second: list[str]) -> RowPass:
        layout = self.layout
        self._passes.append(RowPass(layout.shape, layout.real, (first, second), layout.reach, layout.operands))
        return self._passes[-1]

    def _proxes(self, dual: str) -> list[str]:
        return [f"{self._primal(band, dual)}\nz{band} = v" for band in range(self.bands)]

    def _primal(self, b: int, dual: str) -> str:
        """Lines that leave x̃ in v."""
        sums, has = [f"e{b}"] * bool(self.e.size), self.layout.operands.__contains__
        for k, term in enumerate(self.terms):
            taps = [tap.transposed() for tap in term.taps if tap.column == b]
            taps = [tap._replace(coefficient=term.weight * tap.coefficient) for tap in taps]
            sums += [self.layout.formula(taps, f"{dual}{k}_")] if taps else []
        lines = [
            f"v = x{b} - step{b} * ({' + '.join(sums) or '0'}{f' - target{b}' * has(f'target{b}')})",
            f"t = step{b}",
        ]
        if has(f"curvature{b}"):
            lines += [f"share = 1 / (1 + t * curvature{b})", "v = v * share", "t = t * share"]
        if has(f"weight{b}"):
            lines += [f"v = v - centre{b}"] * has(f"centre{b}") + [f"t = t * weight{b}"]
            shrunk = f"v * maximum(1 - t / maximum(sqrt({self._inner('v', 'v')}), tiny), 0)"
            lines.append(f"v = {shrunk if self.is_complex else 'v - minimum(maximum(v, -t), t)'}")
            lines += [f"v = v + centre{b}"] * has(f"centre{b}")
        lines += [f"v = maximum(v, lower{b})"] * has(f"lower{b}") + [f"v = minimum(v, upper{b})"] * has(f"upper{b}")
        return "\n".join(lines)

    def _dual(self, dual: str, update: str) -> list[str]:
        """A loop for each group. The slots of ``update`` take a band's suffix, its ũ, and the term's number."""
        loops = []
        for k, term in enumerate(self.terms):
            for g, group in enumerate(term.groups):
                lines = [f"p{band} = {dual}{k}_{band} + sigma{k} * ({self._image(k, band)})" for band in group]
                radius = f"radius{k}_{g}"
                if len(group) == 1 and not self.is_complex:
                    projected = f"minimum(maximum(p{{}}, -{radius}), {radius})"
                else:
                    lines.append(f"shrink = {radius} / maximum({self._norm(group)}, maximum({radius}, tiny))")
                    projected = "(p{} * shrink)"
                loops.append("\n".join(lines + [update.format(f"{k}_{b}", projected.format(b), k) for b in group]))
        return loops

    def _image(self, k: int, band: int) -> str:
        image = self.layout.formula([tap for tap in self.terms[k].taps if tap.row == band], "z")
        return image + f" + offset{k}_{band}" * (f"offset{k}_{band}" in self.layout.operands)

    def _inner(self, a: str, b: str) -> str:
        return f"{a}.real * {b}.real + {a}.imag * {b}.imag" if self.is_complex else f"{a} * {b}"

    def _norm(self, group: list[int]) -> str:
        if len(group) == 1 and not self.is_complex:
            return f"abs(p{group[0]})"
        return f"sqrt({' + '.join(self._inner(f'p{band}', f'p{band}') for band in group)})"


def dual_metrics(terms: Sequence[Norms], grid: Shape, bands: int, steps: Weights) -> list[Weights]:
    """For each term a diagonal on one band, which together lie above L Diag(steps) Lᴴ for the stack L of all.

    By Cauchy and Schwarz, |Σ aₜ uₜ|² ≤ Σ (aₜ / w)² Σ |w uₜ|² over the taps t that meet at an entry, for weights w.
    """
    own = list(np.reshape(steps, (bands, *grid))) if np.ndim(steps) else [steps] * bands
    sizes = [max(float(np.abs(tap.coefficient).max()) for tap in term.taps) for term in terms]
    squares: list[Any] = [0.0] * bands
    for term, size in zip(terms, sizes, strict=True):
        for tap in term.taps:
            squares[tap.column] = squares[tap.column] + moduli(tap.transposed(), grid) ** 2 / size
    loads, metrics = [square * step for square, step in zip(squares, own, strict=True)], []
    for term, size in zip(terms, sizes, strict=True):
        rows: list[Any] = [0.0] * term.bands
        for row, column, shift, coefficient in term.taps:
            load = loads[column]
            if np.ndim(load) and any(shift):
                load = np.maximum(load, shifted(load, shift) * (coefficient != 0))
            rows[row] = rows[row] + load
        metrics.append(size * largest(rows))
    return metrics


def stencil_steps(term: Norms, grid: Shape, bands: int) -> tuple[Weights, Weights]:
    """Diagonals ``rows`` on one band and ``columns`` on the stack, for which Lᴴ Diag(1 / rows) L ⪯ Diag(columns).

    They are the sums of |L|, as in Pock and Chambolle, "Diagonal preconditioning for first order primal-dual
    algorithms in convex optimization".
    """
    rows: list[Any] = [0.0] * term.bands
    columns: list[Any] = [0.0] * bands
    for tap in term.taps:
        rows[tap.row] = rows[tap.row] + moduli(tap, grid)
        columns[tap.column] = columns[tap.column] + moduli(tap.transposed(), grid)
    if not any(map(np.ndim, columns)) and len(set(columns)) == 1:
        return largest(rows), columns[0]
    return largest(rows), np.ravel([np.broadcast_to(own, grid) for own in columns])


def moduli(tap: Tap, grid: Shape) -> Any:
    """Those of a coefficient that has an entry for each point. One that only marks the edges gives its largest."""
    values = np.abs(tap.coefficient)
    return values if values.shape == grid and np.ptp(values[values > 0]) else float(values.max())


def largest(bands: Sequence[Weights]) -> Weights:
    """The entrywise maximum, with zeros raised to the largest entry."""
    found: Any = np.max(np.broadcast_arrays(*bands), axis=0)
    return np.where(found > 0, found, found.max()).ravel() if found.ndim else float(found)
