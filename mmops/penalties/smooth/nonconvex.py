"""Penalties of |t| that grow more slowly than a convex one can."""

from typing import Any

from mmops.penalties.base import Axes, register
from mmops.penalties.smooth.base import SmoothPenalty
from mmops.penalties.smooth.fields import require, require_positive


@register("cauchy")
class Cauchy(SmoothPenalty):
    """log(1 + |t|²/δ²)."""

    delta: Any = 1.0

    def validate(self) -> None:
        require_positive(self, "delta")

    def formula(self, t: Any) -> Any:
        import sympy

        return sympy.log(1 + t**2 / self.delta**2)


def cauchy(e: Any, delta: Any, *, axis: Axes = None, weights: Any = None) -> Any:
    """The Cauchy loss: Σ log(1 + |t|²/δ²).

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
    >>> term = mm.cauchy(mm.Variable(4), delta=0.1)
    """
    return Cauchy(delta)(e, axis=axis, weights=weights)


@register("geman_mcclure")
class GemanMcClure(SmoothPenalty):
    """|t|² / (|t|² + 2δ²)."""

    delta: Any = 1.0

    def validate(self) -> None:
        require_positive(self, "delta")

    def formula(self, t: Any) -> Any:
        return t**2 / (t**2 + 2 * self.delta**2)


def geman_mcclure(e: Any, delta: Any, *, axis: Axes = None, weights: Any = None) -> Any:
    """Geman and McClure's bounded loss: Σ |t|² / (|t|² + 2δ²).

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
    >>> term = mm.geman_mcclure(mm.Variable(4), delta=0.1)
    """
    return GemanMcClure(delta)(e, axis=axis, weights=weights)


@register("welsch")
class Welsch(SmoothPenalty):
    """1 − exp(−|t|²/(2δ²))."""

    delta: Any = 1.0

    def validate(self) -> None:
        require_positive(self, "delta")

    def formula(self, t: Any) -> Any:
        import sympy

        return 1 - sympy.exp(-(t**2) / (2 * self.delta**2))


def welsch(e: Any, delta: Any, *, axis: Axes = None, weights: Any = None) -> Any:
    """Welsch's bounded loss: Σ 1 − exp(−|t|²/(2δ²)).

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
    >>> term = mm.welsch(mm.Variable(4), delta=0.1)
    """
    return Welsch(delta)(e, axis=axis, weights=weights)


@register("tukey")
class Tukey(SmoothPenalty):
    """δ²/6 · (1 − (1 − |t|²/δ²)³) up to |t| = δ, then δ²/6."""

    delta: Any = 1.0

    def validate(self) -> None:
        require_positive(self, "delta")

    def formula(self, t: Any) -> Any:
        import sympy

        inside = 1 - (1 - t**2 / self.delta**2) ** 3
        return self.delta**2 / 6 * sympy.Piecewise((inside, abs(t) <= self.delta), (1, True))


def tukey(e: Any, delta: Any, *, axis: Axes = None, weights: Any = None) -> Any:
    """Tukey's biweight: Σ δ²/6 · (1 − (1 − |t|²/δ²)³) up to |t| = δ, then δ²/6.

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
    >>> term = mm.tukey(mm.Variable(4), delta=0.1)
    """
    return Tukey(delta)(e, axis=axis, weights=weights)


@register("smooth_lp")
class SmoothLp(SmoothPenalty):
    """(|t|² + δ²)^(p/2) − δᵖ."""

    p: Any = 0.5
    delta: Any = 1.0

    def validate(self) -> None:
        require(self, "p", lambda p: (p > 0) & (p <= 2), "above 0 and at most 2 (mm.power takes larger ones)")
        require_positive(self, "delta")

    def formula(self, t: Any) -> Any:
        return (t**2 + self.delta**2) ** (self.p / 2) - self.delta**self.p


def smooth_lp(e: Any, p: Any, delta: Any, *, axis: Axes = None, weights: Any = None) -> Any:
    """A smoothed power: Σ (|t|² + δ²)^(p/2) − δᵖ.

    Parameters
    ----------
    e : expression
        The argument t, real or complex.
    p : float or array
        The exponent, in (0, 2]. The penalty is convex from p = 1.
    delta : float or array
        The positive scale δ at which the penalty stops being quadratic.
    axis : int or tuple of int, optional
        Take |t| as the Euclidean norm along this axis.
    weights : array, optional
        A nonnegative factor for each entry or group.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.smooth_lp(mm.Variable(4), p=0.5, delta=0.1)
    """
    return SmoothLp(p, delta)(e, axis=axis, weights=weights)
