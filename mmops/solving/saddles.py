"""Tell a saddle from a local minimum, and find a lower point beside it.

At a critical point x, the forward-backward map x ↦ prox(x − D⁻¹∇F(x)) has a Jacobian with an eigenvalue above one
exactly if the objective curves downwards along the face on which x lies. Arnoldi steps look for that eigenvalue,
with each product taken as a difference of gradients over all the variables jointly. Only a lower value of the
objective counts as proof, so a false alarm costs time and nothing else.
"""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from mmops.arrays import Array, Weights, as_real, inner, per_part
from mmops.errors import Breakdown
from mmops.majorants.block import Piece
from mmops.majorants.diagonal import hessian_diagonal, unit_diagonal
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Point
from mmops.modelling.model import CompositeTerm
from mmops.modelling.symbols import Variable
from mmops.operators.reading.opaque import OperatorFailure
from mmops.planning.start import random_entries
from mmops.schemes.nonlinear.gauss_newton import GaussNewton
from mmops.schemes.nonlinear.levenberg_marquardt import LevenbergMarquardt
from mmops.schemes.sweep import Sweep
from mmops.tuning import (
    CHEAP_GRADIENT_NS,
    FEWEST_ARNOLDI_STEPS,
    LARGEST_ARNOLDI_BASIS,
    LEAST_SADDLE_GAIN,
    MOST_ARNOLDI_STEPS,
)

# Each length tried is this many times the last.
_STRIDE = 3.0


def lower_point(sweep: Sweep, iterations: int, seed: int) -> dict[Variable, Array] | None:
    """A point clearly below the sweep's critical one, or None. The sweep and its point are left as they are."""
    for step in sweep.steps if sweep.point.model.is_small else ():
        step.local.sync()
        if isinstance(step, LevenbergMarquardt) and (x := step.off_plateau()) is not None:
            return step.local.values_at(x)
    if iterations > 1 and _leaves_saddles(sweep):
        return None
    duals: dict[CompositeTerm, Array] = {}
    for step in sweep.steps:
        duals.update(zip(step.local.composite, step.duals() or (), strict=False))
    try:
        return _lower_point(_Neighbourhood(sweep.point, duals, seed), iterations)
    except (Breakdown, OperatorFailure):
        # A user's code may refuse points just outside the constraints, where no step of the run goes.
        if sweep.point.model.comm.size > 1:
            raise
        return None


def _leaves_saddles(sweep: Sweep) -> bool:
    """Uneven damping breaks every symmetry but that about zero. Then a costly model's gradients are spared."""
    point = sweep.point
    if not all(isinstance(step, GaussNewton) for step in sweep.steps):
        return False
    costly = not point.model.is_small or any(term.form.opaque for term in point.model.terms)
    return costly and all(np.count_nonzero(point.values[v]) > v.size // 2 for v in point.model.nonlinear)


def _lower_point(near: "_Neighbourhood", iterations: int) -> dict[Variable, Array] | None:
    if not near.blocks:
        return None
    comm = near.comm
    cheap = sum(local.step_cost for local in near.blocks) < CHEAP_GRADIENT_NS
    steps = MOST_ARNOLDI_STEPS if cheap or iterations == 0 else min(iterations // 8, MOST_ARNOLDI_STEPS)
    steps = max(min(steps, int(LARGEST_ARNOLDI_BASIS / comm.max(near.x.size))), FEWEST_ARNOLDI_STEPS)
    found = near.leave(*near.most_unstable(steps))
    return near.leave_zero() if found is None else found


class _Neighbourhood:
    """The objective around x, on a point of its own. Vectors hold all the blocks' real coordinates, end to end.

    Directions are scaled by the root of the diagonal metric D, so their squared lengths have the objective's units.
    """

    def __init__(self, point: Point, duals: Mapping[CompositeTerm, Array], seed: int) -> None:
        model = point.model
        self.model, self.comm, self.eps, self.seed = model, model.comm, model.eps, seed
        # The relative error of a difference of gradients. Single precision needs central ones.
        self.central = self.eps > 1e-10
        self.error = self.eps ** (2 / 3 if self.central else 1 / 2)
        self.point = Point(model, point.snapshot())
        self.point.deadline, self.value, magnitude = point.deadline, point.value, point.totals()[1]
        active = [variable for variable in model.variables if model.terms_of[variable] or variable in model.separable]
        groups = [[v] for v in active if v in model.cofactors] + [[v for v in active if v not in model.cofactors]]
        self.blocks = [LocalModel(self.point, [Piece(variable) for variable in group]) for group in groups if group]
        if not self.blocks:
            return
        self.x = self._joined(local.x for local in self.blocks)
        self.zero_product = any(
            not self.comm.any(product.left.read(point.values).any() or product.right.read(point.values).any())
            for term in model.terms
            for product in term.form.products()
        )
        metrics = [hessian_diagonal(local, 1.0) if local.terms else 0.0 for local in self.blocks]
        self.smoothing = {term: self._smoothing(term, duals.get(term), metrics) for term in model.composite}
        self._set_metrics([self._with_composite(*pair) for pair in zip(self.blocks, metrics, strict=True)])
        self.first_root = self.root
        self.size = magnitude + self._dot(self.root * self.x, self.root * self.x) or 1.0
        self.rounding = 10 * self.eps * (magnitude + math.sqrt(magnitude * self.size) + 1e3 * self.eps * self.size)
        self.least_gain = max(LEAST_SADDLE_GAIN * magnitude, self.rounding)
        self.gradient = self._gradient(self.x)
        self.random = self._joined(random_entries(local, seed, k) for k, local in enumerate(self.blocks))
        self.random /= self._length(self.random)

    def most_unstable(self, steps: int) -> tuple[float, Array]:
        """The greatest Ritz value less one, and its vector."""
        # Where factors are zero the metric knows nothing of the curvature, so it takes the size of what it meets.
        if 0 < (met := self._length(self._hessian(self.random))) < math.inf:
            self._set_metrics([met * metric for metric in self.metrics])
        self.forward = self.x - self.gradient / self.root**2
        self.backward = self._prox(self.forward)
        if not self.model.composite:
            # A run that was stopped early can gain this much with no saddle near.
            self.least_gain = max(self.least_gain, 10 * self._length(self.root * (self.backward - self.x)) ** 2)
        through_prox = self._prox_derivative()
        basis, hessenberg = np.empty((steps, self.x.size), self.x.dtype), np.zeros((steps + 1, steps))
        vector, count = through_prox(self.random), 0
        length = self._length(vector)
        while count < steps and 10 * self.error < length < math.inf and not self.point.out_of_time():
            basis[count] = vector / length
            vector = through_prox(basis[count] - self._hessian(basis[count]))
            for _ in range(2):
                shares = self.comm.sum((basis[: count + 1] @ vector).astype(float))
                vector -= shares.astype(vector.dtype) @ basis[: count + 1]
                hessenberg[: count + 1, count] += shares
            hessenberg[count + 1, count] = length = self._length(vector)
            count += math.isfinite(length)
        if not count:
            return 0.0, self.random
        values, vectors = np.linalg.eig(hessenberg[:count, :count])
        best = int(np.argmax(values.real))
        return float(values[best].real) - 1, vectors[:, best].real.astype(basis.dtype) @ basis[:count]

    def leave(self, excess: float, direction: Array) -> dict[Variable, Array] | None:
        """Search from the length at which a curvature of −``excess`` would first show in the value."""
        if not excess > self.error:
            return None
        # Moving the prox's argument keeps the path on a face that is curved.
        move = (direction - self._hessian(direction)) / (self.root * (1 + excess))
        first = math.sqrt(8 * self.least_gain / excess)
        # The direction crosses kinks behind operators a little, and only a longer step outweighs that.
        last = math.sqrt(8 * self.size / excess) if self.model.composite else first
        return self._search([move, -move], first, last)

    def leave_zero(self) -> dict[Variable, Array] | None:
        """Three factors at zero have no curvature either. A random move falls, once one factor's sign is right."""
        if not self.zero_product:
            return None
        move = self.random / self.first_root
        moves = [move, -move]
        for k, local in enumerate(self.blocks[:3]):
            flipped = self._parts(move.copy())
            flipped[k] *= -1 if local.variables <= self.model.cofactors.keys() else 1
            moves.append(self._joined(flipped))
        reach = math.sqrt(self.size)
        return self._search(moves, reach * self.eps**0.5, reach / self.eps**0.5)

    def _search(self, moves: list[Array], length: float, last: float) -> dict[Variable, Array] | None:
        """Lengthen the moves until one gains, giving up past ``last``; then that one for as long as it gains more."""
        lowest, best = self.value - self.least_gain, None
        while not self.point.out_of_time():
            gained = None
            for move in moves:
                if -math.inf < (value := self._value_after(length * move)) < lowest:
                    lowest, best, gained = value, length * move, move
            if length >= last if best is None else gained is None or lowest < self.value - 1e3 * self.size:
                break
            moves, length = moves if gained is None else [gained], _STRIDE * length
        if best is None:
            return None
        # One eigenvector leaves the other symmetries broken only by rounding, and so the factors all but singular.
        noise = self.random * (self._length(self.root * best) / self.root)
        for share in (0.3, 0.03, 0.003, 0.0):
            if self._value_after(best + share * noise) <= (lowest + self.value) / 2:
                break
        return self.point.values

    def _value_after(self, move: Array) -> float:
        self._assign(self.x + (self._prox(self.forward + move) - self.backward), inside=True)
        return self.point.value

    def _hessian(self, direction: Array) -> Array:
        step = self.eps / self.error * math.sqrt(self.size)
        move = step * direction / self.root
        if self.central:
            return (self._gradient(self.x + move) - self._gradient(self.x - move)) / (2 * step * self.root)
        return (self._gradient(self.x + move) - self.gradient) / (step * self.root)

    def _prox_derivative(self) -> Callable[[Array], Array]:
        """That of the prox at the forward point. An entry that nothing presses against its bound counts as free."""
        if not self.model.separable:
            return np.copy
        step = math.sqrt(self.eps * self.size)
        shake = np.sign(self.random) / self.root
        shake *= self.eps**0.25 * math.sqrt(self.size / self.comm.total(self.x.size))
        inward = self._prox(self.forward + shake) + self._prox(self.forward - shake) - 2 * self.backward
        base = self.forward + inward
        at_base = self._prox(base)
        return lambda direction: (self._prox(base + step * direction / self.root) - at_base) * (self.root / step)

    def _gradient(self, x: Array) -> Array:
        """∇F, with each nonsmooth term behind an operator replaced by its augmented Lagrangian."""
        self._assign(x)
        slopes = {}
        for term, (step, shift) in self.smoothing.items():
            t = term.form.evaluate(self.point.values) + shift
            term.function.prox(t, step, nearest := np.empty_like(t))
            slopes[term] = (t - nearest) / step
        gradients = []
        for local in self.blocks:
            local.sync()
            gradients.append(local.gradient())
            if local.composite:
                own = np.asarray(sum(local.jacobian(term.form).adjoint(slopes[term]) for term in local.composite))
                local.block.average(own)
                gradients[-1] = gradients[-1] + own
        return self._joined(gradients)

    def _smoothing(
        self, term: CompositeTerm, dual: Array | None, metrics: list[Weights]
    ) -> tuple[float, Array | float]:
        """The prox step μ that makes the term's kinks a few times stiffer than the smooth terms, and μ · dual."""
        pairs = [(local, metric) for local, metric in zip(self.blocks, metrics, strict=True) if term in local.composite]
        own = sum(float(np.mean(unit_diagonal(local.jacobian(term.form)))) for local, _ in pairs)
        t = term.form.evaluate(self.point.values)
        others = sum(float(np.mean(metric)) for _, metric in pairs)
        own, others, squares, value = self.comm.sums(own, others, inner(t, t), abs(self.point.composite_value(term)))
        step = own / (4 * others) if own * others > 0 else squares / (4 * value) if squares * value > 0 else 1.0
        return step, 0.0 if dual is None else step * dual

    def _with_composite(self, local: LocalModel, metric: Weights) -> Weights:
        for term in local.composite:
            own = self.comm.total(float(np.mean(unit_diagonal(local.jacobian(term.form)))))
            metric = metric + own / self.smoothing[term][0]
        return local.conformed(metric if self.comm.any(np.any(metric)) else 1.0)

    def _set_metrics(self, metrics: list[Weights]) -> None:
        self.metrics = metrics
        pairs = zip(metrics, self.blocks, strict=True)
        each = [np.broadcast_to(per_part(metric, local.x), as_real(local.x).shape) for metric, local in pairs]
        self.root = np.sqrt(np.concatenate(each)).astype(self.x.dtype)

    def _prox(self, v: Array) -> Array:
        parts = self._parts(v.copy())
        for local, metric, part in zip(self.blocks, self.metrics, parts, strict=True):
            if local.prox is not None:
                local.prox.prox(part, 1 / metric, part)
        return self._joined(parts)

    def _assign(self, x: Array, inside: bool = False) -> None:
        for local, part in zip(self.blocks, self._parts(x), strict=True):
            if inside and local.prox is not None:
                local.prox.project(part)
            local.block.scatter(part, self.point.values)
        self.point.assign(self.point.values)

    def _parts(self, x: Array) -> list[Array]:
        ends = np.cumsum([as_real(local.x).size for local in self.blocks])
        return [part.view(local.dtype) for local, part in zip(self.blocks, np.split(x, ends), strict=False)]

    def _joined(self, parts: Iterable[Array]) -> Array:
        return np.concatenate([as_real(part) for part in parts])

    def _dot(self, a: Array, b: Array) -> float:
        return self.comm.total(inner(a, b))

    def _length(self, a: Array) -> float:
        return math.sqrt(self._dot(a, a))
