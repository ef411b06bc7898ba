"""Penalties that compare their argument with labels, counts, moduli or bounds."""

from typing import Any

import numpy as np

from mmops.errors import ModelError
from mmops.penalties.base import Axes, Layout, register
from mmops.penalties.dual_domains import Intervals
from mmops.penalties.evaluators import SmoothEvaluator
from mmops.penalties.smooth import conjugates
from mmops.penalties.smooth.base import SmoothPenalty
from mmops.penalties.smooth.conjugates import ClosedForm
from mmops.penalties.smooth.fields import laid_out, require, require_labels, require_nonnegative, require_positive


@register("squared_hinge")
class SquaredHinge(SmoothPenalty):
    """max(0, 1 − label · t)²."""

    labels: Any = 1.0
    coercive = False

    def validate(self) -> None:
        require_labels(self)

    def formula(self, t: Any) -> Any:
        import sympy

        return sympy.Max(0, 1 - self.labels * t) ** 2

    def _conjugate(self, fields: list[Any]) -> ClosedForm:
        labels = fields[0]
        domain = Intervals(np.where(labels > 0, -np.inf, 0.0), np.where(labels > 0, 0.0, np.inf))
        return ClosedForm(domain, conjugates.of_squared_hinge, (labels,))


def squared_hinge(e: Any, labels: Any = 1.0, *, weights: Any = None) -> Any:
    """The squared hinge loss: Σ max(0, 1 − label · t)².

    Parameters
    ----------
    e : expression
        The argument t, real.
    labels : array
        The classes, each −1 or +1.
    weights : array, optional
        A nonnegative factor for each entry.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.squared_hinge(mm.Variable(3), labels=[1, -1, 1])
    """
    return SquaredHinge(labels)(e, weights=weights)


@register("logistic")
class Logistic(SmoothPenalty):
    """log(1 + exp(−label · t))."""

    labels: Any = 1.0
    coercive = False

    def validate(self) -> None:
        require_labels(self)

    def formula(self, t: Any) -> Any:
        import sympy

        return sympy.log(1 + sympy.exp(-self.labels * t))

    def _conjugate(self, fields: list[Any]) -> ClosedForm:
        labels = fields[0]
        return ClosedForm(Intervals(np.minimum(-labels, 0), np.maximum(-labels, 0)), conjugates.of_logistic, (labels,))


def logistic(e: Any, labels: Any, *, weights: Any = None) -> Any:
    """The logistic loss: Σ log(1 + exp(−label · t)).

    Parameters
    ----------
    e : expression
        The argument t, real.
    labels : array
        The classes, each −1 or +1.
    weights : array, optional
        A nonnegative factor for each entry.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.logistic(mm.Variable(3), labels=[1, -1, 1])
    """
    return Logistic(labels)(e, weights=weights)


@register("poisson")
class Poisson(SmoothPenalty):
    """t − y + y log(y/t) for counts y, with 0 log 0 = 0."""

    counts: Any = 1.0

    def validate(self) -> None:
        require_nonnegative(self, "counts")

    def formula(self, t: Any) -> Any:
        import sympy

        return t - self.counts + self.counts * sympy.log(self.counts / t)

    def _conjugate(self, fields: list[Any]) -> ClosedForm:
        counts = fields[0]
        return ClosedForm(Intervals(-np.inf, 1.0, is_open=counts > 0), conjugates.of_poisson, (counts,))


def poisson(e: Any, counts: Any, *, weights: Any = None) -> Any:
    """The Poisson negative log-likelihood: Σ t − y + y log(y/t), with 0 log 0 = 0.

    Parameters
    ----------
    e : expression
        The argument t, real.
    counts : array
        The nonnegative observations y. The value is infinite where t < 0, and where t = 0 < y.
    weights : array, optional
        A nonnegative factor for each entry.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.poisson(mm.Variable(3) + 0.1, counts=[0, 2, 5])
    """
    return Poisson(counts)(e, weights=weights)


@register("modulus_fit")
class ModulusFit(SmoothPenalty):
    """½ (|t|² + z²) − z √(|t|² + δ²) for moduli z."""

    moduli: Any = 1.0
    delta: Any = 0.1

    def validate(self) -> None:
        require_nonnegative(self, "moduli")
        require_positive(self, "delta")

    def formula(self, t: Any) -> Any:
        import sympy

        return (t**2 + self.moduli**2) / 2 - self.moduli * sympy.sqrt(t**2 + self.delta**2)


def modulus_fit(e: Any, moduli: Any, delta: Any, *, axis: Axes = None, weights: Any = None) -> Any:
    """A smoothed fit to measured moduli: Σ ½ (|t|² + z²) − z √(|t|² + δ²).

    Parameters
    ----------
    e : expression
        The argument t, real or complex.
    moduli : array
        The nonnegative measurements z of |t|.
    delta : float or array
        The positive smoothing δ.
    axis : int or tuple of int, optional
        Take |t| as the Euclidean norm along this axis.
    weights : array, optional
        A nonnegative factor for each entry or group.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.modulus_fit(mm.Variable(2, dtype=complex), moduli=[1.0, 2.0], delta=0.1)
    """
    return ModulusFit(moduli, delta)(e, axis=axis, weights=weights)


@register("distance_to_box")
class DistanceToBox(SmoothPenalty):
    """½ dist(t, [lower, upper])²."""

    lower: Any = 0.0
    upper: Any = 1.0

    def validate(self) -> None:
        require(self, "lower", lambda lower: lower < np.inf, "a number or −inf")
        require(self, "upper", lambda upper: upper > -np.inf, "a number or +inf")

    def _derived(self, layout: Layout) -> SmoothEvaluator:
        # Only once they are laid out do the two bounds have shapes that compare.
        lower, upper, *_ = laid_out(self, layout).values()
        if (lower > upper).any():
            raise ModelError("lower of distance_to_box exceeds upper, so the box is empty; swap the bounds.")
        return super()._derived(layout)

    def formula(self, t: Any) -> Any:
        import sympy

        below, above = (self.lower - t) ** 2 / 2, (t - self.upper) ** 2 / 2
        return sympy.Piecewise((below, t < self.lower), (above, t > self.upper), (0, True))

    def _conjugate(self, fields: list[Any]) -> ClosedForm:
        lower, upper = fields[:2]
        domain = Intervals(np.where(lower > -np.inf, -np.inf, 0.0), np.where(upper < np.inf, np.inf, 0.0))
        return ClosedForm(domain, conjugates.of_distance_to_box, (lower, upper))


def distance_to_box(e: Any, lower: Any, upper: Any, *, weights: Any = None) -> Any:
    """A soft range constraint: Σ ½ dist(t, [lower, upper])².

    Parameters
    ----------
    e : expression
        The argument t, real.
    lower, upper : float or array
        The bounds, which may be infinite.
    weights : array, optional
        A nonnegative factor for each entry.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.distance_to_box(mm.Variable(4), 0.0, 1.0)
    """
    return DistanceToBox(lower, upper)(e, weights=weights)
