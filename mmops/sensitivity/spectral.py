"""A preconditioner that the FFT or the DCT inverts, for a Hessian made of filters on one grid."""

import math

import numpy as np
import scipy.fft

from mmops.arrays import Array, as_real, is_complex
from mmops.linalg.rows import Matrix
from mmops.majorants.circulant import reflected_spectrum, transform_cost
from mmops.operators.base import Spectrum
from mmops.operators.facts import spectra
from mmops.operators.facts.probing import probed_spectrum
from mmops.sensitivity.cholesky import Factor
from mmops.sensitivity.hessian import Hessian
from mmops.tuning import CIRCULANT_FLOOR, COSINE_FLOOR, SMALLEST_PROBED_GRID


class Circulant(Factor):
    """S F⁻¹ Diag(``values``) F S, where F is the DCT if it ``reflects``, and S has the diagonal ``scales``."""

    def __init__(
        self, spectrum: Spectrum, values: Array, dtype: type, reflects: bool, scales: Array | float = 1.0
    ) -> None:
        self.exact, self.cost = spectrum.exact, transform_cost(math.prod(spectrum.shape)) * (1 + (dtype is complex))
        self._shape, self._dtype, self._reflects, self._scales = spectrum.shape, dtype, reflects, scales
        self._axes = [axis for axis, length in enumerate(values.shape) if length > 1] or [values.ndim - 1]
        self._variance = float(np.mean(1 / values))
        if dtype is float and not reflects:
            values = values.take(range(values.shape[self._axes[-1]] // 2 + 1), self._axes[-1])
        self._gains = 1 / values

    def solve(self, side: Array) -> Array:
        if side.ndim > 1:
            return np.array([self.solve(column) for column in side.T]).T
        return np.asarray(self._filtered(side / self._scales, self._gains) / self._scales)

    def root(self, vector: Array) -> Array:
        return np.asarray(self._scales * self._filtered(vector, self._gains**-0.5))

    def variances(self, rows: Matrix) -> Array | None:
        if not self.exact or np.diff(rows.indptr).max() > 1:
            return None
        return np.asarray(rows.sum(1) ** 2 * self._variance)

    def _filtered(self, vector: Array, gains: Array) -> Array:
        fft, lengths = scipy.fft, [self._shape[axis] for axis in self._axes]
        forward, inverse = (fft.fftn, fft.ifftn) if self._dtype is complex else (fft.rfftn, fft.irfftn)
        forward, inverse = (fft.dctn, fft.idctn) if self._reflects else (forward, inverse)
        frequencies = forward(vector.view(self._dtype).reshape(self._shape), axes=self._axes)
        frequencies *= gains
        return as_real(inverse(frequencies, s=lengths, axes=self._axes, overwrite_x=True).ravel())


def circulant(hessian: Hessian, diagonal: Array) -> Circulant | None:
    """K with each term's curvature replaced by its mean, if that exists and beats K's ``diagonal``."""
    (variable, *others), parts, constant = hessian.values, list[Spectrum](), True
    if others or hessian.nonaffine or variable.size < SMALLEST_PROBED_GRID or diagonal.max() > 100 * diagonal.min():
        return None
    for summand in hessian.summands:
        if (linear := summand.jacobian.maps.get(variable)) is None or not np.any(own := summand.curvature.diagonal()):
            continue
        found = spectra.weighted_gram(linear, own)
        if found is None and (probed := probed_spectrum(linear, variable.shape)) is not None:
            found = Spectrum(probed.shape, probed.values * np.mean(own), False)
        if found is None:
            return None
        weights = summand.bound.function.hessian() if summand.bound.smooth else None
        constant = constant and weights is not None
        parts.append(Spectrum(found.shape, found.values, found.exact and weights is not None and weights[1] is None))
    if (total := spectra.merge(parts, np.add)) is None or total.values.size == 1:
        return None
    dtype = complex if is_complex(variable.dtype) else float
    total = total if dtype is complex else total.real_part()
    values = np.array(np.maximum(total.values.real, 0), ndmin=len(total.shape))
    if total.exact:
        return Circulant(total, values + hessian.resolution * hessian.units.mean(), dtype, False)
    condition = values.max() / (values.min() + CIRCULANT_FLOOR * values.max())
    # As in the planner: a mean describes a varying curvature poorly, which leaves half of the gain in the exponent.
    if not condition ** (0.4 if constant else 0.2) > 1 + 2 * transform_cost(variable.size) / hessian.cost:
        return None
    periodic = any(part.exact and np.ptp(part.values) for part in parts)
    cosines = reflected_spectrum(values) if constant and not periodic else None
    values = values + CIRCULANT_FLOOR * values.max() if cosines is None else cosines + COSINE_FLOOR * cosines.max()
    return Circulant(total, values, dtype, cosines is not None, np.sqrt(diagonal / diagonal.mean()))
