"""A start for phase retrieval: the x whose image is largest where the measured moduli are.

It is the leading eigenvector of a weighted Gram matrix, found by the locally optimal conjugate gradient method
(LOBPCG). Under a sparse prior it is also sought on a few small supports, chosen by that matrix's diagonal.
"""

import itertools
import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from mmops.arrays import Array, as_real, inner
from mmops.majorants.block import Piece
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Point
from mmops.modelling.model import SmoothTerm
from mmops.modelling.symbols import Variable
from mmops.operators.base import LinearMap
from mmops.penalties.smooth.fits import ModulusFit
from mmops.penalties.smooth.separable import SeparableEvaluator
from mmops.planning.start import random_entries
from mmops.tuning import AMPLE_MODULI, ROW_PROBES, SPECTRAL_FLOOR, SPECTRAL_STEPS, SPECTRAL_SUPPORTS, SPECTRAL_TOLERANCE


def fits_moduli(term: SmoothTerm) -> bool:
    return isinstance(term.penalty, ModulusFit) and isinstance(term.function, SeparableEvaluator)


def spectral_starts(point: Point, seed: int) -> Iterator[dict[Variable, Array]]:
    """Candidates: the leading eigenvector at a few phases and sizes, since only the other terms can choose those.

    ``point`` is about zero. A term that is not linear in the variables, as with a reference wave, takes no part.
    """
    model, comm = point.model, point.model.comm
    zeros = {variable: np.zeros_like(value) for variable, value in point.values.items()}
    terms = [term for term in model.smooth if fits_moduli(term) and not any(term.form.products())]
    terms = [term for term in terms if not comm.any(term.form.evaluate(zeros).any())]
    if not terms:
        return
    held = frozenset[Variable]().union(*(term.form.variables for term in terms))
    local = LocalModel(point, [Piece(variable) for variable in model.variables if variable in held])
    pencil, start = _Pencil(local, terms, seed), random_entries(local, seed)
    alone = len(terms) == len(model.terms) and not model.separable
    phases = [1] if alone else [1, -1] if local.dtype.kind == "f" else np.exp(2j * np.pi * np.arange(8) / 8).tolist()
    for support in pencil.supports():
        x = pencil.leading(start, support)
        for size, phase in itertools.product((1.0,) if alone else (1.0, 0.25), phases):
            values = local.values_at(size * phase * x)
            for variable in values.keys() & model.separable.keys():
                model.separable[variable].project(values[variable])
            yield values
        if point.out_of_time():
            return


class _Pencil:
    """The quotient Σ w T |A x|² / Σ w |A x|², with T = (y − 1) / (y + c) for intensities y of mean one.

    Dividing by the image's own size, and not that of x, frees the answer from the conditioning of A. The
    intensities and the weights w are those of A with its rows scaled to one length.
    """

    def __init__(self, local: LocalModel, terms: list[SmoothTerm], seed: int) -> None:
        self.local, self.comm = local, local.comm
        maps = {state.term: linear for state, linear in zip(local.terms, local.maps, strict=True)}
        self.maps = [maps[term] for term in terms]
        self.fits: list[tuple[SeparableEvaluator, Array, Array]] = []
        self.weights, self.gains, self.intensities = [], [], []
        for term, linear in zip(terms, self.maps, strict=True):
            function = term.function
            assert isinstance(function, SeparableEvaluator)
            w = (
                np.broadcast_to(1.0 if function.weights is None else function.weights, function.groups)
                * function.weight
            )
            z = np.where(w > 0, function.fields[0], 0.0).astype(float)
            self.fits.append((function, w, z))
            lengths = self._squared_rows(function, linear, seed)
            w, y = w * (lengths > 0), z**2 / np.where(lengths > 0, lengths, 1.0)
            energy, total = self.comm.sums(np.sum(w * y), np.sum(w))
            w, y = w / np.where(lengths > 0, lengths, 1.0), y * (total / energy if energy > 0 else 0.0)
            self.weights.append(function._over_entries(w))
            self.intensities.append(function._over_entries(w * y))
            self.gains.append(function._over_entries(w * (y - 1) / (y + SPECTRAL_FLOOR)))

    def supports(self) -> Iterator[Any]:
        """The entries that no bounds fix; then, if a prior may make up for few moduli, those that weigh most."""
        local, prox = self.local, self.local.prox
        yield (free := True if prox is None else ~np.equal(prox.lower, prox.upper))
        if prox is None or prox.is_box or self.comm.size > 1:
            return
        count = sum(np.count_nonzero(w) for _, w, _ in self.fits)
        top, bottom = (
            [linear.gram_diagonal(w) for linear, w in zip(self.maps, weights, strict=True)]
            for weights in (self.intensities, self.weights)
        )
        if count >= AMPLE_MODULI * local.size or not all(isinstance(d, np.ndarray) and d.ndim for d in top + bottom):
            return
        scores = np.nan_to_num(free * np.sum(np.array(top), 0) / np.sum(np.array(bottom), 0))
        ranks = np.argsort(np.argsort(-scores))
        for size in dict.fromkeys(math.ceil(share * count) for share in SPECTRAL_SUPPORTS):
            yield (ranks < size) & free

    def leading(self, x: Array, support: Any) -> Array:
        """The maximiser on the support, from the start ``x``, sized to fit the moduli."""
        # Each direction is a vector followed by its images. One pass through AᴴA clears the null space.
        basis = [self._with_images(support * self._adjoint(self._with_images(x)[1:], self.weights))]
        quotient, _ = self._best(basis)
        for _ in range(SPECTRAL_STEPS):
            shifted = [gain - quotient * weight for gain, weight in zip(self.gains, self.weights, strict=True)]
            basis.insert(1, self._with_images(support * self._adjoint(basis[0][1:], shifted)))
            previous, (quotient, shares) = quotient, self._best(basis)
            move = _combination(shares[1:], basis[1:])
            basis = [_combination([shares[0], 1.0], [basis[0], move]), move]
            if quotient - previous <= SPECTRAL_TOLERANCE or self.local.point.out_of_time():
                break
        (vector, *images), sums = basis[0], np.zeros(2)
        for (function, w, z), image in zip(self.fits, images, strict=True):
            moduli = np.abs(function._argument(image))
            sums += inner(w * z, moduli), inner(w * moduli, moduli)
        match, size = self.comm.sums(*sums)
        return vector * (match / size if size > 0 else 0.0)

    def _squared_rows(self, function: SeparableEvaluator, linear: LinearMap, seed: int) -> Array:
        """The rows' squared lengths from random probes; or ones, if they differ by no more than the probes err."""
        halves = np.zeros((2, function.groups))
        for k in range(2 * ROW_PROBES):
            halves[k % 2] += function._argument(linear.forward(random_entries(self.local, seed, k + 1))) ** 2
        logs = np.log(halves[:, (halves > 0).all(axis=0)])
        count, total, squares, error = self.comm.sums(
            logs.shape[1], logs.sum() / 2, np.sum(logs.mean(axis=0) ** 2), np.sum((logs[0] - logs[1]) ** 2) / 4
        )
        if not count or squares - total**2 / count <= 2 * error:
            return np.ones(function.groups)
        return np.asarray(halves.mean(axis=0) / math.exp(total / count))

    def _with_images(self, x: Array) -> list[Array]:
        length = math.sqrt(self.local.dot(x, x))
        x = x / length if length > 0 else x
        return [x, *(linear.forward(x) for linear in self.maps)]

    def _adjoint(self, images: list[Array], weights: list[Array]) -> Array:
        total = np.zeros_like(self.local.x)
        for linear, image, weight in zip(self.maps, images, weights, strict=True):
            linear.apply_adjoint((weight * image).astype(image.dtype, copy=False), total, True)
        self.local.block.average(total)
        return total

    def _best(self, basis: list[list[Array]]) -> tuple[float, list[float]]:
        """The greatest quotient on the span, and a combination that has it with Σ w |A x|² = 1."""
        grams = np.zeros((2, len(basis), len(basis)))
        for k, pair in enumerate(zip(self.gains, self.weights, strict=True), 1):
            images = np.array([direction[k] for direction in basis])
            grams += [_rows(images * weight) @ _rows(images).T for weight in pair]
        top, bottom = self.comm.sum(grams.ravel()).reshape(grams.shape)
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
