"""The optimality conditions Σ Lₖᵀuₖ = 0, uₖ ∈ ∂fₖ(tₖ), linearised at an answer.

The terms are taken as they were written, since that is where the parameters are, and in double precision.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array, current, length
from mmops.errors import ModelError
from mmops.linalg.system import typical_size
from mmops.modelling.forms import Composition, Form
from mmops.modelling.lowering import Lowering, OperatorCache
from mmops.modelling.normalising import entry_weights, without_missing
from mmops.modelling.simulators import Run
from mmops.modelling.terms import Objective, Term
from mmops.operators.base import epsilon
from mmops.penalties.base import Layout
from mmops.penalties.prox import ProxPenalty
from mmops.penalties.smooth.measured import MeasuredEvaluator
from mmops.sensitivity.curvatures import ProxCurvature, SmoothCurvature, TermCurvature
from mmops.sensitivity.jacobians import Coordinates, Jacobian, width
from mmops.solving.result import Result
from mmops.solving.settings import assigned


def at_settings(result: Result) -> Any:
    """A context in which the parameters have the values that they had in the result's solve."""
    return assigned({key: array if array.ndim else array.item() for key, array in result._settings.items()})


@dataclass(frozen=True, eq=False)
class BoundTerm:
    """A written term at the parameters' present values, with its resolved ``penalty`` bound as ``function``."""

    term: Term
    form: Form
    layout: Layout
    penalty: Any
    function: Any

    @classmethod
    def of(cls, term: Term, lowering: Lowering) -> "BoundTerm":
        shape, weight = term.argument.shape, term.scale * math.prod(np.asarray(current(f)).item() for f in term.factors)
        weights = term.weights
        if weights is not None:
            weights = entry_weights(current(weights), shape, term.axis, lowering.precision)
        form = without_missing(lowering.form(term.argument), shape, term.axis, weights)
        layout, penalty = Layout(shape, form.dtype, term.axis, float(weight), weights), term.penalty._resolved()
        return cls(term, form, layout, penalty, penalty._bind(layout))  # type: ignore[attr-defined]

    @property
    def smooth(self) -> bool:
        return not isinstance(self.penalty, ProxPenalty)


@dataclass(frozen=True, eq=False)
class Summand:
    bound: BoundTerm
    jacobian: Jacobian
    curvature: TermCurvature


class Hessian:
    """K = Σ LₖᵀMₖLₖ + Σ ∇²⟨uₖ, tₖ⟩, in which a direction that is held has a large but finite weight.

    Attributes
    ----------
    units
        A positive diagonal D that is like K's without those weights. Lengths are measured in it.
    scales
        For each unknown, a distance over which the Jacobians may change much: its own size, within limits set by D.
    residual
        How far the conditions are from holding, relative to the root of twice the objective's size.
    resolution
        Curvatures below this multiple of D cannot be told from zero.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        objective: Objective,
        result: Result,
        operators: OperatorCache,
        compiled: bool,
        point: tuple[Array, list[Array]] | None = None,
    ) -> None:
        """``point`` stands in for the result's x and its nonsmooth terms' duals, in real coordinates."""
        self.coordinates = coordinates = Coordinates(result._names)
        self.x, self.size = point[0] if point else coordinates.joined(result._values), coordinates.size
        self.values = {variable: coordinates.part(self.x, variable) for variable in result._names}
        with at_settings(result):
            lowering = Lowering(float, compiled, operators)
            terms = [(k, BoundTerm.of(t, lowering)) for k, t in enumerate(objective._terms) if t.argument._varies]
        if lowering.unmatched:
            raise ModelError(
                f"The Hessian needs the true adjoint of {lowering.unmatched[0].name}, which is only approximate. To "
                "choose a weight, use tune(held_out=0.2) or path."
            )
        self.rounding, self.summands = lowering.rounding, list[Summand]()
        self.units, size, nonsmooth = np.zeros(self.size), 0.0, list[tuple[BoundTerm, Jacobian, Array, Array]]()
        for k, bound in terms:
            jacobian, t = Jacobian(bound.form, coordinates, self.values), bound.form.evaluate(self.values)
            size += abs(value) if math.isfinite(value := bound.function.value(t)) else 0.0
            if bound.smooth:
                self.summands.append(
                    Summand(bound, jacobian, curvature := SmoothCurvature(bound.function, bound.layout, t))
                )
                jacobian.add_gram_diagonal(curvature.diagonal(), self.units)
            else:
                dual = point[1][len(nonsmooth)].view(t.dtype) if point else result._duals.written(k)
                nonsmooth.append((bound, jacobian, t, dual.astype(t.dtype)))
        if not np.isfinite(self.units).all():
            raise ModelError(
                "A smooth term has no finite curvature at the answer, which lies on the edge of its domain."
            )
        # An exact fit has no size of its own.
        size = max(size, 1e-8 * float(self.units @ self.x**2)) or 1.0
        for bound, jacobian, _, u in nonsmooth:
            # Changing a dual by a share δ of itself counts as δ² / 2 of the objective's size.
            squares = np.abs(u) ** 2
            if not bound.function.constrains:
                # A dual of a norm that is zero to rounding must not give its unknown a vanishing unit.
                squares = np.where(squares > 0, np.maximum(squares, 1e-8 * squares.max()), 0)
            weights = squares * np.count_nonzero(u) if bound.function.entrywise else float(squares.sum())
            jacobian.add_gram_diagonal(weights / size, self.units)
        self.units = np.where(self.units > 1e-200, self.units, typical_size(self.units) or 1.0)
        reach = np.sqrt(size / self.units)
        self.scales, kinked = np.clip(np.abs(self.x), 1e-2 * reach, reach), []
        for _, bound in terms:
            runs = (source.at(self.values) for source in bound.form.sources() if isinstance(source, Composition))
            self.rounding = max([self.rounding, *(run.eps for run in runs if isinstance(run, Run))])
            if isinstance(bound.function, MeasuredEvaluator) and bound.function.eps > self.rounding:
                self.rounding = bound.function.eps ** (2 / 3)  # The error of a difference of its gradients.
        # The best step of a central difference goes as the cube root of the rounding.
        self.scales *= (self.rounding / epsilon(float)) ** (1 / 3)
        for bound, jacobian, t, u in nonsmooth:
            own = (jacobian.lengths(self.units**-0.5) ** 2).reshape(-1, wide := width(t.dtype)).mean(1).repeat(wide)
            own = np.where(own > 0, own, typical_size(own) or 1.0)
            kinked.append(ProxCurvature(bound.function, bound.layout, t, u, own, size / self.size))
            self.summands.append(Summand(bound, jacobian, kinked[-1]))
        self.nonaffine = [summand for summand in self.summands if not summand.bound.form.affine]
        misses = [self.pulled_back([summand.curvature.dual for summand in self.summands]) / np.sqrt(self.units)]
        misses += [(part.nearest - part.argument) / np.sqrt(part.step) for part in kinked]
        self.residual = math.hypot(*map(length, misses)) / math.sqrt(2 * size)
        for part in kinked:
            part.count_undecided(min(max(3 * self.residual, 1e-5), 0.03))
        coarsest = max(epsilon(variable.dtype) for variable in self.values)
        differenced = any(summand.curvature.differenced for summand in self.summands)
        self.resolution = max(1e-14, (30 * coarsest) ** 2, 10 * self.rounding, 1e-9 * differenced)
        if self.nonaffine:
            # A symmetry of a product gives a null vector only where the gradient vanishes.
            self.resolution = max(self.resolution, 1e-11, min(10 * self.residual, 1e-4))

    @functools.cached_property
    def cost(self) -> float:
        """Roughly the nanoseconds of one `apply`."""
        return sum(2 * s.jacobian.cost for s in self.summands) + sum(30 * s.jacobian.cost for s in self.nonaffine)

    def changes(self, vector: Array) -> list[Array]:
        """Mₖ Lₖ ``vector`` for each term."""
        return [summand.curvature.apply(summand.jacobian.forward(vector)) for summand in self.summands]

    def pulled_back(self, duals: Sequence[Array], vector: Array | None = None) -> Array:
        """Σ Lₖᵀ dualₖ, plus the `second_order` part at ``vector``."""
        out = np.zeros(self.size) if vector is None else self.second_order(vector)
        for summand, dual in zip(self.summands, duals, strict=True):
            summand.jacobian.add_adjoint(dual, out)
        return out

    def second_order(self, vector: Array) -> Array:
        """Σ ∇²⟨uₖ, tₖ⟩ ``vector``."""
        out = np.zeros(self.size)
        for summand in self.nonaffine:
            summand.jacobian.add_second_order(summand.curvature.dual, vector, self.scales, out)
        return out

    def apply(self, vector: Array, summands: Sequence[Summand]) -> Array:
        """K ``vector``, with only these terms in its first sum."""
        out = self.second_order(vector)
        for summand in summands:
            summand.jacobian.add_adjoint(summand.curvature.apply(summand.jacobian.forward(vector)), out)
        return out
