"""The periodic discrete wavelet transform, with the coarsest coefficients in the array's first corner."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mmops.arrays import Array, Shape, Weights, as_real, is_complex, real_dtype
from mmops.errors import ModelError
from mmops.evidence import Fact
from mmops.kernels.filters import filter_bank
from mmops.kernels.threads import Each, ranges, run_parts
from mmops.operators.base import LinearMap
from mmops.operators.primitives.filtering import TAP_COST
from mmops.operators.primitives.numerics import aligned_empty, rounding, store

# The width of the strips in which an axis other than the last is filtered.
_STRIP = 64


def wavelet(
    shape: Shape, axes: Sequence[int], name: str, level: int, input_dtype: DTypeLike, compiled: bool
) -> "Wavelet":
    """pylops's ``DWT``, ``DWT2D`` and ``DWTND`` after their padding, always with the true adjoint."""
    if any(shape[axis] % 2**level for axis in axes):
        raise ModelError(f"{level} wavelet levels need lengths divisible by {2**level}; pad the shape {shape}.")
    return Wavelet(shape, axes, name, level, input_dtype, compiled)


class Wavelet(LinearMap):
    """Mallat's algorithm: each level filters the previous level's approximation coefficients along each axis.

    Of an odd length, the first entry is not filtered and counts among the approximations. With ``orthogonal``, the
    tabulated filters are corrected to be so to rounding.
    """

    def __init__(
        self,
        shape: Shape,
        axes: Sequence[int],
        name: str,
        level: int,
        input_dtype: DTypeLike,
        compiled: bool,
        orthogonal: bool = False,
    ) -> None:
        import pywt

        super().__init__(math.prod(shape), math.prod(shape), input_dtype, input_dtype)
        self.shape, self.axes = tuple(int(n) for n in shape), tuple(sorted(int(axis) % len(shape) for axis in axes))
        self.name, self.level, self.compiled = name, level, compiled
        self.filters = np.array(pywt.Wavelet(name).filter_bank[:2])
        if orthogonal:
            self.filters = _orthogonalised(self.filters)
        # Band b at i is Σₖ filters[b, k] x[2 (i + shifts[k]) + phases[k]].
        self.shifts, self.phases = np.divmod(self.filters.shape[1] // 2 - np.arange(self.filters.shape[1]), 2)
        self.steps = [
            (corner, axis)
            for depth in range(level)
            for corner in [tuple(-(-n >> depth) if a in self.axes else n for a, n in enumerate(self.shape))]
            for axis in self.axes
            if corner[axis] > 1
        ]

    def _step_cost(self, corner: Shape) -> float:
        size, taps = math.prod(corner) * self.input_dtype.itemsize, self.filters.shape[1]
        return 4000 + size * TAP_COST * (8 + taps) if self.compiled else 20_000 + size * (0.4 + 0.05 * taps)

    def _tables(self, corner: Shape, axis: int, synthesis: bool) -> tuple[Any, ...]:
        channels, last = 2 if is_complex(self.input_dtype) else 1, self.axes[-1]
        strides = [channels * math.prod(self.shape[a + 1 :]) for a in range(len(corner))]
        run = strides[last] * (1 if axis == last else corner[last])
        bases = np.full(1, corner[axis] % 2 * strides[axis], np.intp)
        for other in range(last):
            if other != axis:
                bases = (bases[:, None] + np.arange(corner[other]) * strides[other]).ravel()
        starts = np.arange(0, run, _STRIP)
        strips = np.empty((bases.size, starts.size, 2), np.intp)
        strips[..., 0], strips[..., 1] = bases[:, None] + starts, np.minimum(_STRIP, run - starts)

        half, margin = corner[axis] // 2, int(np.abs(self.shifts).max())
        band, tap = np.nonzero(self.filters)
        target, source = (self.phases[tap], band) if synthesis else (band, self.phases[tap])
        offsets = source * (half + 2 * margin) + margin + (-1 if synthesis else 1) * self.shifts[tap]
        order = np.argsort(target, kind="stable")
        weights = np.concatenate([[1], self.filters[band, tap][order]]).astype(real_dtype(self.input_dtype))
        taps = (np.concatenate([[0], offsets[order]]), weights, 1 + int(np.count_nonzero(target == 0)))
        layout = (synthesis, strips.reshape(-1, 2), half, strides[axis], margin)
        return bases.size * starts.size, self._step_cost(corner), 4 * (half + margin) * min(run, _STRIP), layout + taps

    @cached_property
    def _analysis(self) -> list[tuple[Any, ...]]:
        return [self._tables(corner, axis, False) for corner, axis in self.steps]

    @cached_property
    def _synthesis(self) -> list[tuple[Any, ...]]:
        return [self._tables(corner, axis, True) for corner, axis in reversed(self.steps)]

    def apply(self, x: Array, out: Array, add: bool) -> None:
        if add or not self.steps:
            store(self.forward(x) if self.steps else x, out, add)
            return
        corner, axis = self.steps[0]
        if corner[axis] % 2:
            first = (slice(None),) * axis + (0,)
            out.reshape(self.shape)[first] = x.reshape(self.shape)[first]
        if not (self.compiled and _filter_strips(self._analysis, as_real(x), as_real(out))):
            import pywt

            out[:] = x
            for corner, axis in self.steps:
                block = self._block(out, corner, axis)
                np.concatenate(pywt.dwt(block, self._bank(), "periodization", axis), axis, out=block)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        if add:
            out += self.adjoint(y)
            return
        out[:] = y
        if not (self.compiled and _filter_strips(self._synthesis, as_real(out), as_real(out))):
            import pywt

            for corner, axis in reversed(self.steps):
                block = self._block(out, corner, axis)
                block[...] = pywt.idwt(*np.split(block, 2, axis), self._bank(), "periodization", axis)

    def _block(self, flat: Array, corner: Shape, axis: int) -> Array:
        """The entries that one step filters."""
        return flat.reshape(self.shape)[tuple(slice(n % 2 * (a == axis), n) for a, n in enumerate(corner))]

    def _bank(self) -> Any:
        """The filters, with their transposes for the synthesis."""
        import pywt

        return pywt.Wavelet(filter_bank=[*self.filters.tolist(), *self.filters[:, ::-1].tolist()])

    def describe(self) -> str:
        return f"{self.level}-level {self.name} wavelet transform"

    @property
    def cost(self) -> float:
        return sum((self._step_cost(corner) for corner, _ in self.steps), 0.2 * self.rows)

    def _gains(self, length: int) -> Array:
        """The least and greatest singular values of one level on one axis, from its polyphase matrices."""
        polyphase = np.zeros((length // 2, 2, 2))
        np.add.at(polyphase, (self.shifts % (length // 2), self.phases), self.filters.T)
        response = np.fft.rfft(polyphase, axis=0)
        energies = (response.real**2 + response.imag**2).sum(axis=2)
        overlap = np.abs((response[:, 0] * response[:, 1].conj()).sum(axis=1))
        middle, radius = energies.mean(axis=1), np.hypot((energies[:, 0] - energies[:, 1]) / 2, overlap)
        return np.sqrt([max((middle - radius).min(), 0), (middle + radius).max()])

    @cached_property
    def _bounds(self) -> tuple[float, float] | None:
        """Bounds on the singular values, or ``None`` when they are all 1 to rounding."""
        gains = {length: self._gains(length) for length in {corner[axis] for corner, axis in self.steps}}
        if all(np.abs(pair - 1).max() <= rounding(self.input_dtype) for pair in gains.values()):
            return None
        least = greatest = 1.0
        # A step leaves the earlier detail coefficients unchanged, so 1 is among its singular values.
        for corner, axis in self.steps:
            least *= min(gains[corner[axis]][0], 1) * (1 - rounding(self.input_dtype))
            greatest *= max(gains[corner[axis]][1], 1) * (1 + rounding(self.input_dtype))
        return float(least), float(greatest)

    def norm(self) -> Fact[float] | None:
        return Fact(self._bounds[1], origin="the wavelet's filters") if self._bounds else self.gram_scale()

    def least_gain(self) -> Fact[float] | None:
        if self._bounds is None:
            return self.gram_scale()
        return Fact(self._bounds[0], origin="the wavelet's filters") if self._bounds[0] > 0 else None

    def gram_scale(self) -> Fact[float] | None:
        return None if self._bounds else Fact(1.0, origin="an orthogonal wavelet")

    def cogram_scale(self) -> Fact[float] | None:
        return self.gram_scale()

    def gram_diagonal(self, weights: Weights) -> Weights:
        return float(np.mean(weights))


def _orthogonalised(filters: Array) -> Array:
    """One Gauss-Newton step on Σₖ hₖ hₖ₊₂ₘ = δₘ. The tables of the symlets have only about twelve digits."""
    low, count = filters[0], filters.shape[1]
    shifts = np.array([np.eye(count, k=k) + np.eye(count, k=-k) for k in range(0, count, 2)]) @ low
    low = low - np.linalg.lstsq(shifts, shifts @ low / 2 - np.eye(count // 2)[0], rcond=1e-7)[0]
    high = low[::-1] * (-1.0) ** np.arange(count)
    return np.array([low, high * np.sign(high @ filters[1])])


def _filter_strips(steps: list[tuple[Any, ...]], x: Array, out: Array) -> bool:
    """Take the first step from ``x`` and the others in place. False, with nothing written, if the loop is not ready."""
    for k, (count, cost, size, tables) in enumerate(steps):
        starts, stops = ranges(count, cost)
        scratch = Each(aligned_empty(size, x.dtype) for _ in starts)
        if not run_parts(filter_bank, starts, stops, out if k else x, out, *tables, scratch, wait=k > 0):
            return False
    return True
