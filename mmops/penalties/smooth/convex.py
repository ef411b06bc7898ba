"""Convex penalties of |t|."""

from typing import Any

from mmops.errors import ModelError
from mmops.penalties.base import Axes, register
from mmops.penalties.dual_domains import Intervals
from mmops.penalties.smooth import conjugates
from mmops.penalties.smooth.base import SmoothPenalty
from mmops.penalties.smooth.conjugates import ClosedForm
from mmops.penalties.smooth.covariance import is_full, precision, reciprocal_variances
from mmops.penalties.smooth.fields import require_positive
from mmops.penalties.smooth.quadratic_form import Quadratic


@register("least_squares")
class LeastSquares(SmoothPenalty):
    """½ |t|²."""

    def formula(self, t: Any) -> Any:
        return t**2 / 2


def least_squares(e: Any, *, axis: Axes = None, weights: Any = None, covariance: Any = None) -> Any:
    """Least squares: Σ ½ |t|², or ½ tᴴC⁻¹t with a covariance.

    Parameters
    ----------
    e : expression
        The argument t, real or complex.
    axis : int or tuple of int, optional
        Take |t| as the Euclidean norm along this axis.
    weights : array, optional
        A nonnegative factor for each entry or group.
    covariance : number, array, matrix or operator, optional
        The positive definite C, for t flattened; or variances that broadcast to t, which may be parameters. A matrix or
        an operator is read once, here.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.least_squares(mm.Variable(4) - 1)
    >>> correlated = mm.least_squares(mm.Variable(2) - 1, covariance=[[2.0, 1.0], [1.0, 2.0]])
    """
    if covariance is not None and hasattr(e, "_penalise"):
        if axis is not None or weights is not None:
            raise ModelError("least_squares takes covariance= in place of weights= and axis=, not with them.")
        if is_full(covariance, e.size):
            return Quadratic(precision(covariance, e.size))(e)
        weights = reciprocal_variances(covariance)
    return LeastSquares()(e, axis=axis, weights=weights)


@register("huber")
class Huber(SmoothPenalty):
    """½ |t|² up to |t| = δ, then δ (|t| − δ/2)."""

    delta: Any = 1.0

    def validate(self) -> None:
        require_positive(self, "delta")

    def formula(self, t: Any) -> Any:
        import sympy

        return sympy.Piecewise((t**2 / 2, abs(t) <= self.delta), (self.delta * (abs(t) - self.delta / 2), True))

    def _conjugate(self, fields: list[Any]) -> ClosedForm:
        delta = fields[0]
        return ClosedForm(Intervals(-delta, delta), conjugates.of_huber)


def huber(e: Any, delta: Any, *, axis: Axes = None, weights: Any = None) -> Any:
    """Huber's loss: Σ ½ |t|² up to |t| = δ, then δ (|t| − δ/2).

    Parameters
    ----------
    e : expression
        The argument t, real or complex.
    delta : float or array
        The positive scale δ at which the penalty stops being quadratic.
    axis : int or tuple of int, optional
        Take |t| as the Euclidean norm along this axis.
    weights : array, optional
        A nonnegative factor for each entry or group.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.huber(mm.Variable(4), delta=0.1)
    """
    return Huber(delta)(e, axis=axis, weights=weights)


@register("hyperbolic")
class Hyperbolic(SmoothPenalty):
    """√(|t|² + δ²) − δ."""

    delta: Any = 1.0

    def validate(self) -> None:
        require_positive(self, "delta")

    def formula(self, t: Any) -> Any:
        import sympy

        return sympy.sqrt(t**2 + self.delta**2) - self.delta

    def _conjugate(self, fields: list[Any]) -> ClosedForm:
        return ClosedForm(Intervals(-1.0, 1.0), conjugates.of_hyperbolic, (fields[0],))


def hyperbolic(e: Any, delta: Any, *, axis: Axes = None, weights: Any = None) -> Any:
    """A smoothed absolute value: Σ √(|t|² + δ²) − δ.

    Parameters
    ----------
    e : expression
        The argument t, real or complex.
    delta : float or array
        The positive scale δ at which the penalty stops being quadratic.
    axis : int or tuple of int, optional
        Take |t| as the Euclidean norm along this axis.
    weights : array, optional
        A nonnegative factor for each entry or group.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.hyperbolic(mm.Variable(4), delta=0.1)
    """
    return Hyperbolic(delta)(e, axis=axis, weights=weights)


@register("log_cosh")
class LogCosh(SmoothPenalty):
    """δ² log cosh(|t|/δ)."""

    delta: Any = 1.0

    def validate(self) -> None:
        require_positive(self, "delta")

    def formula(self, t: Any) -> Any:
        import sympy

        return self.delta**2 * sympy.log(sympy.cosh(t / self.delta))

    def _conjugate(self, fields: list[Any]) -> ClosedForm:
        delta = fields[0]
        return ClosedForm(Intervals(-delta, delta), conjugates.of_log_cosh, (delta,))


def log_cosh(e: Any, delta: Any = 1.0, *, axis: Axes = None, weights: Any = None) -> Any:
    """The log-cosh loss: Σ δ² log cosh(|t|/δ).

    Parameters
    ----------
    e : expression
        The argument t, real or complex.
    delta : float or array
        The positive scale δ at which the penalty stops being quadratic.
    axis : int or tuple of int, optional
        Take |t| as the Euclidean norm along this axis.
    weights : array, optional
        A nonnegative factor for each entry or group.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.log_cosh(mm.Variable(4), delta=0.1)
    """
    return LogCosh(delta)(e, axis=axis, weights=weights)


@register("fair")
class Fair(SmoothPenalty):
    """δ² (|t|/δ − log(1 + |t|/δ))."""

    delta: Any = 1.0

    def validate(self) -> None:
        require_positive(self, "delta")

    def formula(self, t: Any) -> Any:
        import sympy

        return self.delta**2 * (abs(t) / self.delta - sympy.log(1 + abs(t) / self.delta))

    def _conjugate(self, fields: list[Any]) -> ClosedForm:
        delta = fields[0]
        return ClosedForm(Intervals(-delta, delta, is_open=True), conjugates.of_fair, (delta,))


def fair(e: Any, delta: Any, *, axis: Axes = None, weights: Any = None) -> Any:
    """Fair's loss: Σ δ² (|t|/δ − log(1 + |t|/δ)).

    Parameters
    ----------
    e : expression
        The argument t, real or complex.
    delta : float or array
        The positive scale δ at which the penalty stops being quadratic.
    axis : int or tuple of int, optional
        Take |t| as the Euclidean norm along this axis.
    weights : array, optional
        A nonnegative factor for each entry or group.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.fair(mm.Variable(4), delta=0.1)
    """
    return Fair(delta)(e, axis=axis, weights=weights)
