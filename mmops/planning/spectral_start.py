"""A start for phase retrieval: the x whose image is largest where the measured moduli are.

The weights follow Luo, Alghamdi and Lu, "Optimal spectral initialization for signal recovery with applications to
phase retrieval". The eigenvector is found by Knyazev's locally optimal conjugate gradient method.
"""

import math
import operator
from collections.abc import Iterator

import numpy as np

from mmops.arrays import Array, as_real, inner
from mmops.majorants.block import Piece
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Point
from mmops.modelling.model import SmoothTerm
from mmops.modelling.symbols import Variable
from mmops.penalties.smooth.fits import ModulusFit
from mmops.penalties.smooth.separable import SeparableEvaluator
from mmops.planning.start import random_entries
from mmops.tuning import SPECTRAL_FLOOR, SPECTRAL_STEPS, SPECTRAL_TOLERANCE


def fits_moduli(term: SmoothTerm) -> bool:
    return isinstance(term.penalty, ModulusFit) and isinstance(term.function, SeparableEvaluator)


def spectral_starts(point: Point, seed: int) -> Iterator[dict[Variable, Array]]:
    """Candidates: the leading eigenvector at a few phases and sizes, since only the other terms can choose those.

    ``point`` is about zero. A term that is not linear in the variables, as with a reference wave, takes no part.
    """
    model, team = point.model, point.model.team
    zeros = {variable: np.zeros_like(value) for variable, value in point.values.items()}
    terms = [term for term in model.smooth if fits_moduli(term) and not any(term.form.products())]
    terms = [term for term in terms if not team.any(term.form.evaluate(zeros).any())]
    if not terms:
        return
    held = frozenset[Variable]().union(*(term.form.variables for term in terms))
    local = LocalModel(point, [Piece(variable) for variable in model.variables if variable in held])
    pencil = _Pencil(local, terms)
    x = pencil.leading(random_entries(local, seed))
    alone = len(terms) == len(model.terms) and not model.separable
    phases = [1] if alone else [1, -1] if local.dtype.kind == "f" else np.exp(2j * np.pi * np.arange(8) / 8).tolist()
    for size in (1.0,) if alone else (1.0, 0.25):
        for phase in phases:
            values = local.values_at(size * phase * x)
            for variable in values.keys() & model.separable.keys():
                model.separable[variable].project(values[variable])
            yield values


class _Pencil:
    """The quotient Σ w T |A x|² / Σ w |A x|², with T = (y − 1) / (y + c) for intensities y of mean one.

    Dividing by the image's own size, and not that of x, frees the answer from the conditioning of A.
    """

    def __init__(self, local: LocalModel, terms: list[SmoothTerm]) -> None:
        self.local, self.team = local, local.team
        maps = {state.term: linear for state, linear in zip(local.terms, local.maps, strict=True)}
        self.maps = [maps[term] for term in terms]
        self.functions, self.moduli, self.weights, self.gains = [], [], [], []
        for term in terms:
            function = term.function
            assert isinstance(function, SeparableEvaluator)
            w = function.weight * np.broadcast_to(
                1.0 if function.weights is None else function.weights, function.groups
            )
            z = np.where(w > 0, function.fields[0], 0.0).astype(float)
            energy, total = self.team.sums(np.sum(w * z**2), np.sum(w))
            y = z**2 * (total / energy if energy > 0 else 0.0)
            self.functions.append(function)
            self.moduli.append(w * z)
            self.weights.append(function._over_entries(w))
            self.gains.append(function._over_entries(w * (y - 1) / (y + SPECTRAL_FLOOR)))
        # Entries that the bounds fix, as outside a known support, stay out of it.
        self.free = True if local.prox is None else ~np.equal(local.prox.lower, local.prox.upper)

    def leading(self, x: Array) -> Array:
        """The maximiser from the start ``x``, sized to fit the moduli."""
        # Each direction is a vector followed by its images. One pass through AᴴA clears the null space.
        basis = [self._with_images(self._adjoint(self._with_images(x)[1:], self.weights))]
        quotient, _ = self._best(basis)
        for _ in range(SPECTRAL_STEPS):
            shifted = [gain - quotient * weight for gain, weight in zip(self.gains, self.weights, strict=True)]
            basis.insert(1, self._with_images(self._adjoint(basis[0][1:], shifted)))
            previous, (quotient, shares) = quotient, self._best(basis)
            move = _combination(shares[1:], basis[1:])
            basis = [_combination([shares[0], 1.0], [basis[0], move]), move]
            if quotient - previous <= SPECTRAL_TOLERANCE or self.local.point.out_of_time():
                break
        vector, *images = basis[0]
        match = sum(
            inner(z, np.abs(f._argument(t))) for z, f, t in zip(self.moduli, self.functions, images, strict=True)
        )
        return vector * self.team.total(match)

    def _with_images(self, x: Array) -> list[Array]:
        length = math.sqrt(self.local.dot(x, x))
        x = x / length if length > 0 else x
        return [x, *(linear.forward(x) for linear in self.maps)]

    def _adjoint(self, images: list[Array], weights: list[Array]) -> Array:
        total = np.zeros_like(self.local.x)
        for linear, image, weight in zip(self.maps, images, weights, strict=True):
            linear.apply_adjoint((weight * image).astype(image.dtype, copy=False), total, True)
        self.local.block.average(total)
        total *= self.free
        return total

    def _best(self, basis: list[list[Array]]) -> tuple[float, list[float]]:
        """The greatest quotient on the span, and a combination that has it with Σ w |A x|² = 1."""
        grams = np.zeros((2, len(basis), len(basis)))
        for k, pair in enumerate(zip(self.gains, self.weights, strict=True), 1):
            images = np.array([direction[k] for direction in basis])
            grams += [_rows(images * weight) @ _rows(images).T for weight in pair]
        top, bottom = self.team.sum(grams.ravel()).reshape(grams.shape)
        if not (np.isfinite(top).all() and bottom[0, 0] > 0):
            return -1.0, [0.0] * len(basis)
        scale = np.where(bottom.diagonal() > 0, bottom.diagonal(), np.inf) ** -0.5
        sizes, axes = np.linalg.eigh(scale[:, None] * bottom * scale)
        kept = sizes > math.sqrt(self.local.eps)
        frame = scale[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
        quotients, shares = np.linalg.eigh(frame.T @ top @ frame)
        return float(quotients[-1]), (frame @ shares[:, -1]).tolist()


def _rows(images: Array) -> Array:
    return as_real(images.ravel()).reshape(len(images), -1)


def _combination(shares: list[float], directions: list[list[Array]]) -> list[Array]:
    return [np.asarray(sum(map(operator.mul, shares, arrays))) for arrays in zip(*directions, strict=True)]
