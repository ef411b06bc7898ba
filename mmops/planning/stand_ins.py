"""The convex stand-in of a redescending penalty: one whose slope rises from zero and then falls again."""

import dataclasses

import numpy as np

from mmops.arrays import Array
from mmops.modelling.model import SmoothTerm
from mmops.penalties.smooth.convex import Huber
from mmops.penalties.smooth.separable import SeparableEvaluator

# The scale of a penalty is sought between 2 to the minus and plus this, and bisected to about one per cent.
_OCTAVES, _BISECTIONS = 120.0, 14


def is_redescending(term: SmoothTerm) -> bool:
    return _shape(term) is not None


def stand_in(term: SmoothTerm) -> SmoothTerm:
    """Huber's loss with the same weight φ′(t)/t at zero, and at the t where that has halved."""
    shape, layout = _shape(term), term.layout
    assert shape is not None
    peak, half = shape
    if peak.size == 1:
        penalty, layout = Huber(half.item() / 2), dataclasses.replace(layout, weight=layout.weight * peak.item())
    else:
        penalty = Huber(half.reshape([n for axis, n in enumerate(layout.shape) if axis != layout.axis]) / 2)
        weights = peak * (1.0 if layout.weights is None else layout.weights)
        layout = dataclasses.replace(layout, weights=weights.astype(np.finfo(layout.dtype).dtype))
    return dataclasses.replace(term, function=penalty._bind(layout), penalty=penalty, layout=layout)


def _shape(term: SmoothTerm) -> tuple[Array, Array] | None:
    """φ″(0) and the t at which φ′(t)/t is half that, for all groups or for each. None if φ does not redescend."""
    function, convex = term.function, term.function.traits.convex
    if (convex and convex.value) or not (isinstance(function, SeparableEvaluator) and function.derivation.even):
        return None
    size = function.groups if any(field.ndim for field in function.fields) else 1

    def weight(t: Array) -> Array:
        return np.broadcast_to(function._evaluate(("ratio",), t)[0], size)

    peak = weight(np.zeros(size))
    # Entries of weight zero may hold any field.
    unused = function.weights == 0 if size > 1 and function.weights is not None else np.False_
    if not (((peak > 0) & np.isfinite(peak)) | unused).all():
        return None
    half = np.ones(size)
    for step in _OCTAVES / 2 ** np.arange(1, _BISECTIONS + 1):
        half *= np.where(weight(half) > peak / 2, 2**step, 2**-step)
    near, far = 2 * weight(2 * half), 64 * weight(64 * half)
    if not (((near >= 0) & (far >= 0) & (far < 0.9 * np.maximum(near, peak / 2))) | unused).all():
        return None
    return np.where(unused, 1.0, peak), np.where(unused, 1.0, half)
