"""The level of white noise in a picture, from the high frequencies of its smoothest patches."""

import math

import numpy as np
import scipy.fft

from mmops.arrays import Array, is_complex

SIDE = 8
FEWEST_PATCHES, MOST_PATCHES = 500, 60_000
SMOOTHEST_SHARE = 0.1
# In order of rising frequency: the coefficients that choose the patches, and the two bands that measure them.
# The noise in one is independent of that in another, so the choice does not bias the measure.
CHOOSING, MIDDLE, TOP = slice(1, 28), slice(28, 46), slice(46, None)
# Texture has about twice the power in the middle band that it has in the top one, and white noise has the same.
TEXTURE_IN_TOP = 0.8
# Noise below this share of the top band is lost in the error of that rule.
LEAST_NOISE = 0.2


def noise_level(data: Array) -> float | None:
    """The deviation of one entry, from patches in the two longest axes. None if they are too few, or show none."""
    planes = np.stack([data.real, data.imag]) if is_complex(data.dtype) else data[None]
    if data.ndim < 2 or sorted(data.shape)[-2] < SIDE:
        return None
    planes = np.moveaxis(planes, 1 + np.argsort(data.shape, kind="stable")[-2:], (-2, -1))
    windows = np.lib.stride_tricks.sliding_window_view(planes, (SIDE, SIDE), (-2, -1))
    count = math.prod(grid := windows.shape[:-2])
    chosen = np.random.default_rng(0).choice(count, min(count, MOST_PATCHES), replace=False)
    patches = windows[np.unravel_index(chosen, grid)].astype(float)
    # Where a sensor saturates, or the picture is padded, the noise is missing.
    lows, highs = patches.min((1, 2)), patches.max((1, 2))
    patches = patches[(planes.min() < lows) & (lows < highs) & (highs < planes.max())]
    if len(patches) < 2 * FEWEST_PATCHES:
        return None
    order = np.argsort(np.hypot(*np.indices((SIDE, SIDE))).ravel(), kind="stable")
    powers = scipy.fft.dctn(patches, axes=(1, 2), norm="ortho").reshape(-1, SIDE**2)[:, order] ** 2
    kept = np.argsort(powers[:, CHOOSING].sum(1))[: max(int(SMOOTHEST_SHARE * len(powers)), FEWEST_PATCHES)]
    middle, top = powers[kept, MIDDLE].mean(), powers[kept, TOP].mean()
    variance = top - TEXTURE_IN_TOP * max(middle - top, 0.0)
    return math.sqrt(variance * (1 + is_complex(data.dtype))) if variance > LEAST_NOISE * top else None
