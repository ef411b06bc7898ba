"""Morozov's discrepancy principle as a stopping rule: stop once the residual is no larger than the noise."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmops.errors import ModelError
from mmops.majorants.point import Point
from mmops.modelling.model import Model, SmoothTerm
from mmops.modelling.terms import Objective
from mmops.penalties.smooth.convex import LeastSquares
from mmops.solving.settings import is_positive
from mmops.tuning import NOISE_DEVIATIONS


class Discrepancy:
    """Compares χ² = Σ w |r|² / σ², over the fits' N entries of positive weight w, with its mean N.

    The noise's own χ² strays from N by about √(2N), or √N if it is complex. Iterating until the residual falls below
    a level that the noise exceeds would fit the noise, so the level is a few such deviations above N.
    """

    def __init__(self, point: Point, objective: Objective, noise: Any) -> None:
        self.point, model = point, point.model
        self.factors: dict[SmoothTerm, float] = {}
        count = variance = 0.0
        for term, sigma in _levels(model, objective, noise).items():
            # A sum over the processes is their mean times their number.
            shares, weights = model.comm.size if term in model.scattered else 1, term.layout.weights
            own = (
                shares * term.form.size * (1.0 if weights is None else np.count_nonzero(weights) / max(weights.size, 1))
            )
            count, variance = count + own, variance + own * (1 if term.form.dtype.kind == "c" else 2)
            self.factors[term] = 2 * shares / term.layout.weight / sigma / sigma
        self.count, variance = model.comm.sums(count, variance)
        if not self.count:
            raise ModelError("noise= needs data to compare with, but every entry of the fit has weight zero.")
        self.level = math.sqrt(1 + NOISE_DEVIATIONS * math.sqrt(variance) / self.count)

    def describe(self) -> str:
        labels = ", ".join(term.label for term in list(self.factors)[:4])
        return (
            f"early, once the residual of {labels} is within {self.level:.3g} times the noise (the discrepancy "
            "principle); the steps are plain ones, since an exact solve or a preconditioner would fit the noise at once"
        )

    def ratio(self) -> float:
        """The residual's root mean square, over the noise's."""
        point, total = self.point, 0.0
        for term, factor in self.factors.items():
            pooled = term not in point.states
            total += factor * (
                term.function.value(term.form.read(point.values)) if pooled else point.states[term].value
            )
        return math.sqrt(max(point.model.comm.total(total), 0.0) / self.count)


def _levels(model: Model, objective: Objective, noise: Any) -> dict[SmoothTerm, float]:
    """The standard deviation for each term that fits data."""
    fits = {k: home for k, (_, home, _) in enumerate(model.written) if home and type(home.penalty) is LeastSquares}
    if not isinstance(noise, Mapping):
        sigma, found = _checked(noise), list(dict.fromkeys(fits.values()))
        with_data = [term for term in found if model.comm.any(term.form.offset is not None)]
        if not with_data:
            raise ModelError(
                "noise= needs a term that fits data, such as mm.least_squares(A @ x - y), and the objective has none."
            )
        if len(with_data) > 1:
            raise ModelError(
                f"Several least-squares terms hold data ({', '.join(term.label for term in with_data[:3])}), so say "
                f"which the noise is in: noise={{fit: {sigma:g}}}, with an entry for each term that fits measurements."
            )
        return {with_data[0]: sigma}
    levels, written = {}, list(objective._terms)
    for key, sigma in noise.items():
        if not isinstance(key, Objective):
            raise ModelError(f"A key of noise is a term such as mm.least_squares(A @ x - y), not {key!r}.")
        for wanted in key._terms:
            # A weight in front of a term makes a new term, but keeps these two.
            same = [k for k, t in enumerate(written) if t.argument is wanted.argument and t.penalty is wanted.penalty]
            if not same:
                raise ModelError(
                    f"noise names {wanted.text({})}, which is not a term of this problem. Keep the term in a name, "
                    "and use that in both places."
                )
            if not any(k in fits for k in same):
                raise ModelError(
                    f"noise names {wanted.text({})}, which is not a least-squares term of positive weight."
                )
            levels.update({fits[k]: _checked(sigma) for k in same if k in fits})
    if not levels:
        raise ModelError("noise is an empty mapping; give a standard deviation for at least one term.")
    return levels


def _checked(sigma: Any) -> float:
    sigma = sigma.item() if isinstance(sigma, np.ndarray) and sigma.ndim == 0 else sigma
    if isinstance(sigma, bool) or not is_positive(sigma):
        shown = "an array" if isinstance(sigma, np.ndarray | list) else repr(sigma)
        raise ModelError(
            f"noise is a standard deviation, so it must be a positive number, not {shown}. If it differs between "
            "entries, give the term weights=1 / sigma**2 and pass noise=1."
        )
    return float(sigma)
