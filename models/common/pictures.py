"""Test pictures, and the measure of a restoration."""

import math
from pathlib import Path

import numpy as np
import skimage.data
import skimage.transform

from models.common.image_files import Image, read_image


def picture(source: str | Path, size: int | None = None) -> np.ndarray:
    """A grey picture with white at 1: a file, or the name of one that ships with scikit-image.

    With ``size``, its central square is resampled to that many pixels a side.
    """
    image = read_image(source) if isinstance(source, Path) else Image(getattr(skimage.data, source)())
    grey = image.channels.mean(axis=0)
    if size is None:
        return grey
    side = min(grey.shape)
    top, left = ((length - side) // 2 for length in grey.shape)
    return skimage.transform.resize(grey[top : top + side, left : left + side], (size, size))


def psnr(estimate: np.ndarray, truth: np.ndarray, peak: float = 1.0) -> float:
    """The peak signal-to-noise ratio in decibels."""
    error = float(np.mean(np.abs(estimate - truth) ** 2))
    return 10 * math.log10(peak**2 / error) if error else math.inf


def snr(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The ratio of the truth's norm to the error's, in decibels."""
    return psnr(estimate, truth, peak=math.sqrt(np.mean(np.abs(truth) ** 2)) or 1.0)
