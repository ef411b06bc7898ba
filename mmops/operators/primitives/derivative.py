"""Finite differences along one axis, and their stack along all axes."""

import math
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from mmops.arrays import Array, Shape, Weights, as_real, is_complex, real_dtype
from mmops.errors import ModelError
from mmops.evidence import Fact
from mmops.kernels.filters import apply_bands
from mmops.kernels.threads import spread
from mmops.operators.base import LinearMap, Spectrum
from mmops.operators.primitives.numerics import rounding

# At this size the middle row and column are unaffected by the boundaries, so they determine any longer matrix.
_TEMPLATE_SIZE = 11
# The entries to which every band is applied before moving on, so that they are read from memory once.
_CHUNK = 1024

_FIRST = {
    ("forward", 3): {0: -1.0, 1: 1.0},
    ("backward", 3): {-1: -1.0, 0: 1.0},
    ("centered", 3): {-1: -0.5, 1: 0.5},
    ("centered", 5): {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12},
}
_SECOND = {
    "forward": {0: 1.0, 1: -2.0, 2: 1.0},
    "centered": {-1: 1.0, 0: -2.0, 1: 1.0},
    "backward": {-2: 1.0, -1: -2.0, 0: 1.0},
}


def derivative(
    shape: Shape,
    axis: int,
    *,
    degree: int,
    kind: str,
    edge: bool,
    order: int = 3,
    sampling: float,
    input_dtype: DTypeLike,
    compiled: bool,
) -> "Differences":
    """pylops's ``FirstDerivative`` or ``SecondDerivative``."""
    axis %= len(shape)
    template = (
        _template(min(shape[axis], _TEMPLATE_SIZE), degree, kind, bool(edge), order) / _spacing(sampling) ** degree
    )
    name = f"{kind} {'first' if degree == 1 else 'second'} difference"
    return Differences(shape, ((axis, template),), name, input_dtype, compiled)


def gradient(
    shape: Shape, *, kind: str, edge: bool, sampling: tuple[float, ...], input_dtype: DTypeLike, compiled: bool
) -> "Gradient":
    """pylops's ``Gradient``."""
    return Gradient(shape, kind, bool(edge), tuple(map(_spacing, sampling)), input_dtype, compiled)


def forward_difference(shape: Shape, axis: int, degree: int, input_dtype: DTypeLike, compiled: bool) -> "Differences":
    """``numpy.diff``, followed by ``degree`` zeros."""
    size = min(shape[axis], 2 * degree + _TEMPLATE_SIZE)
    template = np.pad(np.diff(np.eye(size), degree, axis=0), ((0, degree), (0, 0)))
    return Differences(shape, ((axis, template),), f"forward difference of order {degree}", input_dtype, compiled)


def _spacing(sampling: float) -> float:
    if not np.isfinite(sampling) or sampling == 0:
        raise ModelError(f"A derivative's sampling must be finite and nonzero, not {sampling}.")
    return float(sampling)


@cache
def _template(size: int, degree: int, kind: str, edge: bool, order: int) -> Array:
    """The matrix of a derivative on ``size`` samples. Boundary rows are zero, or one-sided if ``edge``."""
    centered = kind == "centered"
    stencil = _SECOND.get(kind) if degree == 2 else _FIRST.get((kind, order if centered else 3))
    if stencil is None or degree not in (1, 2):
        raise ModelError(f"There is no {kind!r} derivative of degree {degree} and order {order}.")
    rows = dict.fromkeys(range(-min(stencil), size - max(stencil)), stencil)
    if edge and centered:
        if size < (2 if degree == 1 and order == 3 else 3):
            raise ModelError(f"An axis of length {size} is too short for this derivative's edges; use edge=False.")
        ends = (
            (_SECOND["forward"], _SECOND["backward"]) if degree == 2 else (_FIRST["forward", 3], _FIRST["backward", 3])
        )
        rows[0], rows[size - 1] = ends
        if degree == 1 and order == 5:
            rows[1] = rows[size - 2] = _FIRST["centered", 3]
    matrix = np.zeros((size, size))
    for row, taps in rows.items():
        for shift, weight in taps.items():
            matrix[row, row + shift] = weight
    return matrix


class _Run(NamedTuple):
    """Consecutive rows that share their taps, each a (shift, weight)."""

    start: int
    stop: int
    taps: list[tuple[int, float]]


def _runs(template: Array, length: int) -> list[_Run]:
    """The rows of the full matrix, which is ``template`` with its middle row repeated up to ``length`` rows."""
    runs: list[_Run] = []
    for i, row in enumerate(template.tolist()):
        taps = [(j - i, weight) for j, weight in enumerate(row) if weight]
        stop = i + 1 + (length - len(template) if i >= len(template) // 2 else 0)
        if runs and runs[-1].taps == taps:
            runs[-1] = _Run(runs[-1].start, stop, taps)
        else:
            runs.append(_Run(runs[-1].stop if runs else 0, stop, taps))
    return runs


class Differences(LinearMap):
    """A stack of banded matrices, each acting along one axis.

    Each is stored as a small template: the same matrix on a short axis, whose middle row is the interior stencil.
    """

    def __init__(
        self, shape: Shape, bands: tuple[tuple[int, Array], ...], name: str, input_dtype: DTypeLike, compiled: bool
    ) -> None:
        self.shape, self.bands, self.name, self.compiled = tuple(int(n) for n in shape), bands, name, compiled
        super().__init__(len(bands) * math.prod(shape), math.prod(shape), input_dtype, input_dtype)

    @cached_property
    def _runs(self) -> list[list[list[_Run]]]:
        """The runs of each band, for the map and then for its adjoint."""
        return [[_runs(m.T if adjoint else m, self.shape[axis]) for axis, m in self.bands] for adjoint in (False, True)]

    def diagonals(self, band: int) -> dict[int, Array]:
        """A band's matrix: for each shift, the weight with which row i reads entry i + shift."""
        found: dict[int, Array] = {}
        for start, stop, taps in self._runs[False][band]:
            for shift, weight in taps:
                found.setdefault(shift, np.zeros(self.shape[self.bands[band][0]]))[start:stop] = weight
        return found

    @cached_property
    def _tables(self) -> list[tuple[Any, ...]]:
        tables = []
        for direction in self._runs:
            bands, ends, taps, offsets, weights = [0], [], [0], [], []
            for (axis, _), runs in zip(self.bands, direction, strict=True):
                step = math.prod(self.shape[axis + 1 :]) * (2 if is_complex(self.input_dtype) else 1)
                for run in runs:
                    offsets += [shift * step for shift, _ in run.taps]
                    weights += [weight for _, weight in run.taps]
                    ends.append(run.stop * step)
                    taps.append(len(offsets))
                bands.append(len(ends))
            integers = (np.array(table, np.intp) for table in (bands, ends, taps, offsets))
            tables.append((*integers, np.array(weights, real_dtype(self.input_dtype))))
        return tables

    def _run(self, x: Array, out: Array, add: bool, adjoint: bool) -> None:
        if self.compiled:
            size = self.columns * (2 if is_complex(self.input_dtype) else 1)
            arguments = (as_real(x), as_real(out), add, adjoint, size, _CHUNK, *self._tables[adjoint])
            if spread(apply_bands, -(-size // _CHUNK), self.cost, *arguments, wait=False):
                return
        if not add:
            out.fill(0)
        for band, ((axis, _), runs) in enumerate(zip(self.bands, self._runs[adjoint], strict=True)):
            layout = (-1, math.prod(self.shape[:axis]), self.shape[axis], math.prod(self.shape[axis + 1 :]))
            source, target = x.reshape(layout)[band if adjoint else 0], out.reshape(layout)[0 if adjoint else band]
            for start, stop, taps in runs:
                rows = target[:, start:stop]
                for shift, weight in taps:
                    rows += weight * source[:, start + shift : stop + shift]

    def apply(self, x: Array, out: Array, add: bool) -> None:
        self._run(x, out, add, False)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        self._run(y, out, add, True)

    def describe(self) -> str:
        return self.name

    @property
    def cost(self) -> float:
        if self.compiled:
            lines = sum(math.prod(self.shape[:axis]) for axis, _ in self.bands)
            return 3000 + 0.022 * (self.rows + self.columns) * self.input_dtype.itemsize + 15 * lines
        return 8000 * len(self.bands) + 0.25 * self.rows * self.input_dtype.itemsize

    def _entrywise(self, power: int) -> "Differences":
        bands = tuple((axis, np.abs(template) ** power) for axis, template in self.bands)
        return Differences(self.shape, bands, f"moduli of a {self.name}", real_dtype(self.input_dtype), self.compiled)

    @cached_property
    def _moduli(self) -> "Differences":
        return self._entrywise(1)

    @cached_property
    def _squares(self) -> "Differences":
        return self._entrywise(2)

    @cached_property
    def _norm(self) -> Fact[float]:
        squared = sum(float((np.abs(template).sum(axis=1) @ np.abs(template)).max()) for _, template in self.bands)
        return Fact(math.sqrt(squared * (1 + rounding(self.input_dtype))), origin="the stencil")

    def norm(self) -> Fact[float]:
        return self._norm

    def magnitude(self) -> Fact[LinearMap]:
        return Fact(self._moduli, origin="the stencil's moduli")

    def majorant(self, weights: Weights) -> Fact[Weights] | None:
        if np.ndim(weights) == 0:
            return Fact(float(weights) * self._norm.value**2, origin="the stencil")
        return super().majorant(weights)

    def gram_diagonal(self, weights: Weights) -> Weights:
        if np.ndim(weights) == 0:
            return float(weights) * sum(float(np.square(template).sum(axis=1).max()) for _, template in self.bands)
        return self._squares.adjoint(np.ascontiguousarray(weights, self._squares.output_dtype))

    def _response(self, axis: int, template: Array) -> Array:
        """The frequency response of a band's middle row, shaped to broadcast along its axis."""
        length, middle = self.shape[axis], (len(template) - 1) // 2
        wrapped = np.zeros(length)
        wrapped[(middle - np.arange(len(template))) % length] = template[middle]
        return np.fft.fft(wrapped).reshape([length if a == axis else 1 for a in range(len(self.shape))])

    def spectrum(self) -> Spectrum | None:
        return Spectrum(self.shape, self._response(*self.bands[0]), False) if len(self.bands) == 1 else None

    def gram_spectrum(self) -> Spectrum:
        return Spectrum(self.shape, np.asarray(sum(np.abs(self._response(*band)) ** 2 for band in self.bands)), False)


class Gradient(Differences):
    """First differences along every axis, stacked on a new leading one.

    When ``forward_differences`` is true, band a holds (x[i + 1] − x[i]) / ``sampling[a]`` along axis a of
    ``shape``, and zero in its last place.
    """

    def __init__(
        self, shape: Shape, kind: str, edge: bool, sampling: tuple[float, ...], input_dtype: DTypeLike, compiled: bool
    ) -> None:
        bands = tuple(
            (axis, _template(min(n, _TEMPLATE_SIZE), 1, kind, edge, 3) / step)
            for axis, (n, step) in enumerate(zip(shape, sampling, strict=True))
        )
        super().__init__(shape, bands, f"{kind} gradient", input_dtype, compiled)
        self.forward_differences, self.sampling = kind == "forward", sampling
