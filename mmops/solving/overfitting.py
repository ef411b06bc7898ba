"""Notice when a least-squares fit with no prior has grown its answer for little gain.

Conjugate-gradient iterates grow steadily as they fit more of the data. So a few of them show whether a far smaller
answer fits nearly as well, by whichever method the run found its own.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from mmops.arrays import Weights, inner
from mmops.majorants.block import Piece
from mmops.majorants.diagonal import hessian_diagonal
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Point
from mmops.modelling.model import Model
from mmops.penalties.smooth.convex import LeastSquares
from mmops.schemes.sweep import Sweep
from mmops.tuning import FEWEST_OVERFIT_STEPS, FEWEST_OVERFIT_UNKNOWNS, MOST_OVERFIT_STEPS, OVERFIT_GAIN, OVERFIT_GROWTH


def has_no_prior(model: Model) -> bool:
    """Whether the objective is only least-squares fits to data, in enough unknowns to be an inverse problem."""
    if model.separable or model.composite or model.cofactors or not model.smooth:
        return False
    fits = (model.unpooled or model).smooth
    if not all(type(term.penalty) is LeastSquares and model.comm.any(term.form.offset is not None) for term in fits):
        return False
    return _unknowns(model) >= FEWEST_OVERFIT_UNKNOWNS


class Growth:
    """Compares the answer with the conjugate gradient iterates from the point as it is now.

    Sizes are taken in the Hessian's diagonal, so the units of the unknowns do not matter.
    """

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.point, self.start = sweep, sweep.point, sweep.point.snapshot()
        # The value and the squared size of the run's own iterates, for as long as those are the ones wanted.
        self._own: list[tuple[float, float]] = []

    def note(self, iteration: int) -> None:
        if len(self.sweep.steps) != 1 or not len(self._own) + 1 == iteration <= MOST_OVERFIT_STEPS:
            return
        (step,) = self.sweep.steps
        if len(step.conjugate_gains()) == iteration and step.curvature() is None:
            local = step.local
            self._own.append((local.smooth_value(), local.dot(local.x, hessian_diagonal(local, 1.0) * local.x)))

    def factor(self, steps: int, iterations: int, deadline: float) -> float | None:
        """How many times larger the point is than one that fits nearly as well, if ``steps`` find one far smaller."""
        point, model = self.point, self.point.model
        other = Point(model, self.start)
        other.deadline = deadline
        pieces = [Piece(variable) for variable in model.variables if model.terms_of[variable]]
        local = LocalModel(point, pieces)
        metric = hessian_diagonal(local, 1.0)
        size, misfit = local.dot(local.x, metric * local.x), point.totals()[0]
        # Fitting pure noise with n unknowns leaves m − n parts of it, and gains n. With few rows to spare that says
        # little.
        n, m = _unknowns(model), _rows(model)
        allowed = misfit + (2 * misfit * n / (m - n) if m >= 1.5 * n else OVERFIT_GAIN * _data(model))
        known = len(self._own) >= min(steps, iterations)
        iterates = self._own if known else _iterates(LocalModel(other, pieces), metric)
        for count, (value, reached) in enumerate(itertools.islice(iterates, steps), 1):
            if not 0 < OVERFIT_GROWTH**2 * reached <= size:
                return None
            if count >= FEWEST_OVERFIT_STEPS and value <= allowed:
                return math.sqrt(size / reached)
        return None


def _iterates(local: LocalModel, metric: Weights) -> Iterator[tuple[float, float]]:
    """The value and the squared size after each conjugate gradient step."""
    x, gradient, direction, last = local.x.copy(), local.gradient().copy(), local.new_direction(), math.inf
    curvatures, change, value = [state.curvature() for state in local.terms], np.empty_like(x), local.smooth_value()
    while True:
        slope = local.dot(gradient, descent := gradient / metric)
        direction.vector[...] = slope / last * direction.vector - descent
        images = local.forward(direction).images
        duals = [(w * image).astype(image.dtype, copy=False) for w, image in zip(curvatures, images, strict=True)]
        if not (curvature := local.comm.total(sum(map(inner, duals, images)))) > 0:
            return
        x += slope / curvature * direction.vector
        value, last = value - slope**2 / (2 * curvature), slope
        yield value, local.dot(x, metric * x)
        if local.point.out_of_time():
            return
        local.adjoint(duals, change)
        gradient += slope / curvature * change


def _unknowns(model: Model) -> float:
    return model.comm.total(sum(_real_entries(model, v, v.size, v.dtype.kind) for v in model.variables))


def _rows(model: Model) -> float:
    counts = []
    for term in model.smooth:
        weights = term.layout.weights
        used = 1.0 if weights is None else np.count_nonzero(weights) / max(weights.size, 1)
        counts.append(used * _real_entries(model, term, term.form.size, term.form.dtype.kind))
    return model.comm.total(sum(counts))


def _real_entries(model: Model, holder: object, size: int, kind: str) -> int:
    return size * (2 if kind == "c" else 1) * (model.comm.size if holder in model.scattered else 1)


def _data(model: Model) -> float:
    """The objective at zero."""
    offsets = [(term, term.form.offset) for term in model.smooth if term.form.offset is not None]
    values = (term.function.value(np.broadcast_to(b, term.form.size).copy()) for term, b in offsets)
    return model.comm.total(sum(values))
