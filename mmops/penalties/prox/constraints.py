"""Constraints: indicators, which are zero on a set and infinite elsewhere, whatever their weight."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from mmops.arrays import fit_shape
from mmops.errors import ModelError
from mmops.penalties.base import Axes, Layout, register
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox.builtin import BuiltIn
from mmops.penalties.prox.profiles import Values
from mmops.penalties.prox.sets import Ball, CrossPolytope, EuclideanBall, Simplices
from mmops.penalties.prox.structure import around_axis, box_bounds, box_evaluator
from mmops.penalties.prox.table import some


class Bounds(BuiltIn):
    """A lower and an upper bound on each entry."""

    convex = separable = True

    def _admit(self, layout: Layout) -> None:
        self._refuse_complex(layout)
        if layout.axis is not None:
            raise ModelError(f"{self.registered_name} bounds single entries and takes no axis=.")

    def _native(self, layout: Layout) -> ProxEvaluator:
        return box_evaluator(self, layout)


@register("box")
class Box(Bounds):
    """lower ≤ t ≤ upper."""

    lower: Any = -np.inf
    upper: Any = np.inf

    def validate(self) -> None:
        lower, upper = self._field("lower"), self._field("upper")
        for name, bound in (("lower", lower), ("upper", upper)):
            if some(np.isnan(bound)):
                raise ModelError(f"{name} of box has a NaN or masked entry; use an infinite bound for none.")
        if lower.shape == upper.shape or not (lower.ndim and upper.ndim):
            box_bounds(self, Layout(lower.shape or upper.shape, lower.dtype))

    def _admit(self, layout: Layout) -> None:
        super()._admit(layout)
        for name in ("lower", "upper"):
            if shape := np.shape(getattr(self, name)):
                fit_shape(shape, layout.shape, f"{name} of box")

    def as_box(self) -> tuple[Values, Values]:
        return self._field("lower"), self._field("upper")

    @classmethod
    def _example(cls) -> Self:
        return cls(-0.5, 1.0)

    def _latex(self) -> str:
        return r"\iota_{[l, u]}(t)"


def box(e: Any, lower: Any = -np.inf, upper: Any = np.inf) -> Any:
    """The constraint lower ≤ t ≤ upper on each entry of a real expression.

    Parameters
    ----------
    e : expression
        The argument t.
    lower, upper : float, array, Parameter or None
        The bounds. They may be equal; an infinite one, or None, is no bound.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.box(mm.Variable(4), 0, 1)
    """
    return Box(-np.inf if lower is None else lower, np.inf if upper is None else upper)(e)


@register("nonnegative")
class Nonnegative(Bounds):
    """t ≥ 0."""

    def as_box(self) -> tuple[Values, Values]:
        return 0.0, np.inf

    def _latex(self) -> str:
        return r"\iota_{\geq 0}(t)"


def nonnegative(e: Any) -> Any:
    """The constraint t ≥ 0 on each entry of a real expression.

    Parameters
    ----------
    e : expression
        The argument t.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.nonnegative(mm.Variable(4))
    """
    return Nonnegative()(e)


@register("equal")
class Equal(Bounds):
    """t = 0."""

    coercive = True

    def _admit(self, layout: Layout) -> None:
        if layout.dtype.kind == "c":
            self._refuse_options(layout, "axis", "weights")
        else:
            super()._admit(layout)

    def as_box(self) -> tuple[Values, Values]:
        return 0.0, 0.0

    def _native(self, layout: Layout) -> ProxEvaluator:
        if layout.dtype.kind == "c":
            return EuclideanBall(0.0, math.prod(layout.shape), layout.dtype, layout.compiled)
        return super()._native(layout)

    def _latex(self) -> str:
        return r"\iota_{\{0\}}(t)"


def equal(e: Any, b: Any = 0) -> Any:
    """The constraint t = b, on a real or complex expression.

    Parameters
    ----------
    e : expression
        The argument t.
    b : float, array, Parameter or expression
        It broadcasts as in ``e - b``.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.equal(mm.Variable(4).sum(), 1)
    """
    return Equal()(e if type(b) in (int, float) and b == 0 else e - b)


@register("simplex")
class Simplex(BuiltIn):
    """t ≥ 0 and Σ t = 1."""

    convex = coercive = True

    def _admit(self, layout: Layout) -> None:
        self._refuse_complex(layout)
        self._refuse_options(layout, "weights")
        if 0 in layout.shape:
            raise ModelError("simplex is empty: its argument has no entries to sum to 1.")

    def _native(self, layout: Layout) -> ProxEvaluator:
        return Simplices(around_axis(layout), layout.dtype, layout.compiled)

    def _latex(self) -> str:
        return r"\iota_{\Delta}(t)"


def simplex(e: Any, axis: Axes = None) -> Any:
    """The constraint t ≥ 0 and Σ t = 1 on a real expression.

    Parameters
    ----------
    e : expression
        The argument t.
    axis : int or tuple of int, optional
        Make each sum along this axis 1, instead of the sum of all entries.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.simplex(mm.Variable((3, 5)), axis=0)
    """
    return Simplex()(e, axis=axis)


class NormBall(BuiltIn):
    """A norm of the whole argument is at most the field ``radius``."""

    convex = coercive = True
    _evaluator: ClassVar[type[Ball]]

    def validate(self) -> None:
        self._require_above("radius", 0, or_equal=True, single=True)

    def _native(self, layout: Layout) -> ProxEvaluator:
        return self._evaluator(self._field("radius").item(), math.prod(layout.shape), layout.dtype, layout.compiled)


@register("l2_ball")
class L2Ball(NormBall):
    """√(Σ |t|²) ≤ radius."""

    radius: Any = 1.0

    _evaluator = EuclideanBall

    def _latex(self) -> str:
        return r"\iota_{\|\cdot\|_2 \leq r}(t)"


def l2_ball(e: Any, radius: Any = 1.0) -> Any:
    """The constraint √(Σ |t|²) ≤ radius.

    Parameters
    ----------
    e : expression
        The argument t.
    radius : float or Parameter
        At least 0.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.l2_ball(mm.Variable(4), radius=2.0)
    """
    return L2Ball(radius)(e)


@register("l1_ball")
class L1Ball(NormBall):
    """Σ |t| ≤ radius."""

    radius: Any = 1.0

    _evaluator = CrossPolytope

    def _latex(self) -> str:
        return r"\iota_{\|\cdot\|_1 \leq r}(t)"


def l1_ball(e: Any, radius: Any = 1.0) -> Any:
    """The constraint Σ |t| ≤ radius.

    Parameters
    ----------
    e : expression
        The argument t.
    radius : float or Parameter
        At least 0.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.l1_ball(mm.Variable(4), radius=2.0)
    """
    return L1Ball(radius)(e)
