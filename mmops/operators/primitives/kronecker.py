"""A map applied along one axis of an array, which is one factor of a Kronecker product."""

from collections.abc import Callable

import numpy as np

from mmops.arrays import Array, Weights
from mmops.evidence import Fact
from mmops.operators import build
from mmops.operators.base import LinearMap, Spectrum, Wrapper
from mmops.operators.facts import bounds
from mmops.operators.primitives.numerics import store
from mmops.operators.reading.leaves import matrix_leaf


def along(inner: LinearMap, before: int, after: int, compiled: bool) -> LinearMap:
    """I ⊗ A ⊗ I, on an input shaped (before, columns, after)."""
    if before * after == 1:
        return inner
    dtype, size = inner.input_dtype, before * inner.columns * after
    if stored := inner.explicit():
        made = matrix_leaf(stored.matrix, dtype, compiled, before * stored.before, stored.after * after)
    elif chosen := inner.selection():
        positions = np.arange(size).reshape(before, inner.columns, after)
        picked = build.gather(positions if chosen.index is None else positions[:, chosen.index], size, dtype)
        scale = _broadcast(np.asarray(chosen.scale), before, after) if np.ndim(chosen.scale) else chosen.scale
        made = build.compose(build.diagonal(scale, picked.rows, dtype), picked)
    else:
        return Along(inner, before, after)
    return build.compose(build.cast(made.rows, made.output_dtype, inner.output_dtype), made)


def _broadcast(values: Array, before: int, after: int) -> Array:
    return np.broadcast_to(values[:, None], (before, values.size, after)).ravel()


class Along(Wrapper):
    """I ⊗ A ⊗ I, computed by applying A = ``inner`` to each one-dimensional slice along the middle axis."""

    def __init__(self, inner: LinearMap, before: int, after: int) -> None:
        lines = before * after
        super().__init__(inner, lines * inner.rows, lines * inner.columns, inner.input_dtype, inner.output_dtype)
        self.before, self.after = before, after

    def _lines(self, x: Array) -> Array:
        """A view shaped (before, after, length)."""
        return x.reshape(self.before, -1, self.after).swapaxes(1, 2)

    def _run(self, apply: Callable[[Array, Array, bool], None], x: Array, out: Array, add: bool) -> None:
        lines, direct = self.before * self.after, self.after == 1
        sources = np.ascontiguousarray(self._lines(x)).reshape(lines, -1)
        targets = (out if direct else np.empty_like(out)).reshape(lines, -1)
        for source, target in zip(sources, targets, strict=True):
            apply(source, target, add and direct)
        if not direct:
            store(targets.reshape(self.before, self.after, -1), self._lines(out), add)

    def apply(self, x: Array, out: Array, add: bool) -> None:
        self._run(self.inner.apply, x, out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        self._run(self.inner.apply_adjoint, y, out, add)

    def describe(self) -> str:
        return f"{self.inner.describe()} along an axis"

    @property
    def cost(self) -> float:
        return self.before * self.after * (self.inner.cost + 2000) + self.rows + self.columns

    def least_gain(self) -> Fact[float] | None:
        return self.inner.least_gain()

    def gram_scale(self) -> Fact[float] | None:
        return self.inner.gram_scale()

    def cogram_scale(self) -> Fact[float] | None:
        return self.inner.cogram_scale()

    def magnitude(self) -> Fact[LinearMap] | None:
        found = self.inner.magnitude()
        return found and Fact(Along(found.value, self.before, self.after), found.evidence, found.origin)

    def _repeated(self, diagonal: Weights) -> Weights:
        return _broadcast(np.asarray(diagonal), self.before, self.after) if np.ndim(diagonal) else diagonal

    def majorant(self, weights: Weights) -> Fact[Weights] | None:
        varied = np.ndim(weights) > 0
        found = self.inner.majorant(self._lines(np.asarray(weights)).max((0, 1)) if varied else weights)
        shared = found and Fact(self._repeated(found.value), found.evidence, found.origin)
        return bounds.tightest(shared, self.jensen_majorant(weights)) if varied else shared

    def gram_diagonal(self, weights: Weights) -> Weights | None:
        found = self.inner.gram_diagonal(self._lines(np.asarray(weights)).mean((0, 1)) if np.ndim(weights) else weights)
        return None if found is None else self._repeated(found)

    def _on_grid(self, found: Spectrum | None) -> Spectrum | None:
        if found is None:
            return None
        lead, trail = (self.before,) * (self.before > 1), (self.after,) * (self.after > 1)
        values = found.values.reshape((1,) * (len(lead) + len(found.shape) - found.values.ndim) + found.values.shape)
        return Spectrum((*lead, *found.shape, *trail), values[..., None] if trail else values, found.exact)

    def spectrum(self) -> Spectrum | None:
        return self._on_grid(self.inner.spectrum())

    def gram_spectrum(self) -> Spectrum | None:
        return self._on_grid(self.inner.gram_spectrum())
