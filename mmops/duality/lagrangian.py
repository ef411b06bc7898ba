"""A block's objective Σ fₖ(Lₖ x + bₖ) + R(x), with a dual point for each term and a model of its curvature."""

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mmops.arrays import Array, Weights, real_dtype
from mmops.evidence import Evidence, Fact
from mmops.kernels.fused import squared_distance
from mmops.majorants.diagonal import positive, unit_diagonal
from mmops.majorants.local import LocalModel
from mmops.majorants.terms import TermState, accounted
from mmops.modelling.composite import CompositeTerm
from mmops.operators.base import LinearMap
from mmops.operators.facts.estimates import probed_gram_diagonal
from mmops.penalties.evaluators import Conjugable
from mmops.tuning import LEAST_MAJORANT_WEIGHT

_squared_columns: weakref.WeakKeyDictionary[LinearMap, Weights] = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Summand:
    """f(t) at t = L x + b. ``dual`` is ∇f(t) if f is smooth, and otherwise about a subgradient there.

    The curvature W is ``weights``, times the matrix ``middle`` if there is one. ``argument`` gives t when asked.
    """

    label: str
    linear: LinearMap
    function: Conjugable
    convex: Fact[bool] | None
    smooth: bool
    argument: Callable[[], Array]
    value: float
    dual: Array
    weights: Weights
    middle: LinearMap | None = None

    def weighted(self, image: Array) -> Array:
        """W ``image``."""
        product = self.weights * (image if self.middle is None else self.middle.forward(image))
        return np.asarray(product, image.dtype)


class Lagrangian:
    """``duals`` holds one array for each nonsmooth term behind an operator. ``size`` is the objective's."""

    def __init__(self, local: LocalModel, duals: Sequence[Array], size: float) -> None:
        self.local, self.size = local, size
        self.summands = [_smooth(state, linear) for state, linear in zip(local.terms, local.maps, strict=True)]
        self.summands += [self._nonsmooth(term, dual) for term, dual in zip(local.composite, duals, strict=True)]
        smooth, rest = local.gradient(), self.summands[len(local.terms) :]
        # Σ Lᴴ dual, which a subgradient of R cancels at a minimum.
        self.gradient = smooth + self.adjoint(rest, duals) if rest else smooth
        own = local.block.averaged(sum((_gram_diagonal(summand) for summand in self.summands), 0.0))
        self.diagonal = positive(own, local)
        if np.ndim(self.diagonal) and local.eps < 1e-10:
            # Columns may be in any units, so only a curvature of zero is replaced.
            self.diagonal = np.where(np.greater(own, 1e-200), own, self.diagonal)
        # The length of the gradient's rounding error, in the metric 1 / diagonal.
        parts = (squared_distance(part, None, 1 / self.diagonal, local.compiled) for part in (smooth, self.gradient))
        self.noise = local.eps * math.sqrt(local.comm.total(sum(parts)) + 2 * size * len(self.summands))

    @property
    def convexity(self) -> Evidence | None:
        """The evidence that the objective is convex in the block, and that the block is not one factor of a product."""
        local = self.local
        facts = [summand.convex for summand in self.summands] + ([local.prox.convex] if local.prox else [])
        if not local.variables.isdisjoint(local.point.model.cofactors) or not all(
            fact and fact.value for fact in facts
        ):
            return None
        return min((fact.evidence for fact in facts if fact), default=Evidence.PROVEN)

    def image(self, summand: Summand, vector: Array) -> Array:
        return accounted(self.local.point.seconds, summand.label, "operator", summand.linear.forward, vector)

    def adjoint(self, summands: Sequence[Summand], duals: Sequence[Array]) -> Array:
        """Σ Lᴴ dual."""
        out, seconds = np.zeros_like(self.local.x), self.local.point.seconds
        for k, (summand, dual) in enumerate(zip(summands, duals, strict=True)):
            accounted(seconds, summand.label, "operator", summand.linear.apply_adjoint, dual, out, k > 0)
        self.local.block.average(out)
        return out

    def prox_step(self, gradient: Array, metric: Weights) -> tuple[Array, Array, float]:
        """z = prox(x − gradient / metric), the subgradient w of R at z that this finds, and R(z).

        The metric must be one in which the prox is exact.
        """
        local, step = self.local, 1 / metric
        if local.prox is None:
            return local.x, np.zeros_like(local.x), 0.0
        start = (local.x - step * gradient).astype(local.dtype, copy=False)
        value = local.prox.prox(start, step, z := np.empty_like(start))
        # Where the prox moves nothing the subgradient is exactly zero, which x − z would miss by its rounding.
        return z, (metric * (start - z)).astype(local.dtype, copy=False), value

    def _nonsmooth(self, term: CompositeTerm, dual: Array) -> Summand:
        """W is such that changing the dual by a share δ of itself counts as δ² / 2 of the objective's size."""
        local, function = self.local, term.function
        weights: Weights
        if function.constrains and function.entrywise:
            # A row that is not active has no dual, and resists no move.
            squares = np.abs(dual).astype(float) ** 2
            weights = squares * (local.comm.total(int(np.count_nonzero(squares))) / (self.size or math.inf))
            weights = weights.astype(real_dtype(local.dtype))
        else:
            weights = local.dot(dual, dual) / (self.size or math.inf)
        point = local.point
        argument = functools.partial(accounted, point.seconds, term.label, "operator", term.form.evaluate, point.values)
        value, linear = local.point.composite_value(term), local.jacobian(term.form)
        return Summand(term.label, linear, function, function.convex, False, argument, value, dual, weights)


def _smooth(state: TermState, linear: LinearMap) -> Summand:
    weights, middle = state.function.hessian() or (state.curvature(LEAST_MAJORANT_WEIGHT), None)
    assert middle is None or isinstance(middle, LinearMap)
    label, convex, gradient = state.term.label, state.traits.convex, state.gradient
    return Summand(
        label, linear, state.function, convex, True, lambda: state.argument, state.value, gradient, weights, middle
    )


def _gram_diagonal(summand: Summand) -> Weights:
    """About the diagonal of LᴴWL."""
    weights = summand.weights
    if summand.middle is not None:
        weights = weights * unit_diagonal(summand.middle) ** 0.5
    linear = summand.linear
    if (known := linear.gram_diagonal(weights) if np.ndim(weights) else None) is not None:
        return known
    if (unit := _squared_columns.get(linear)) is None:
        unit = _squared_columns[linear] = _probed_columns(linear) if linear.opaque else unit_diagonal(linear)
    return float(np.mean(weights)) * unit


def _probed_columns(linear: LinearMap) -> Weights:
    """The columns' squared lengths by two probes, or their mean if they differ no more than by chance."""
    squares, dtype = probed_gram_diagonal(linear, 1.0, 2) / 2, real_dtype(linear.input_dtype)
    # A column that is only the operator's rounding must not pass for a short one.
    seen = squares > (500 * np.finfo(dtype).eps) ** 2 * squares.max()
    if not seen.any() or squares[seen].min() > 1e-3 / squares.size * squares.mean():
        return float(squares.mean())
    return np.where(seen | (squares == 0), squares, squares.max()).astype(dtype)
