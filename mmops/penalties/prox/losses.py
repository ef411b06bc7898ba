"""Nonsmooth fits to data: the quantile and hinge losses, and the Euclidean and maximum norms."""

import math
from typing import Any

import numpy as np

from mmops.errors import ModelError
from mmops.penalties.base import Layout, register
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox.builtin import BuiltIn
from mmops.penalties.prox.kinks import LargestModulus, TwoSlopes
from mmops.penalties.prox.profiles import Values
from mmops.penalties.prox.sparsity import L21
from mmops.penalties.prox.structure import entrywise
from mmops.penalties.prox.table import Table, compact
from mmops.penalties.smooth.fields import laid_out, require, require_labels


class Kinked(BuiltIn):
    """A convex function of each real entry that is zero at one kink and linear on either side."""

    convex = separable = True
    constrains = False

    def _shape(self, field: Values) -> tuple[Values, Values, Values]:
        """The slopes on the left and on the right, and the kink."""
        raise NotImplementedError

    def _admit(self, layout: Layout) -> None:
        self._refuse_complex(layout)
        if layout.axis is not None:
            raise ModelError(f"{self.registered_name} acts on single entries and takes no axis=.")

    def _native(self, layout: Layout) -> ProxEvaluator:
        if layout.weight == 0:
            return entrywise(Table(), layout)
        field = next(iter(laid_out(self, layout).values())).astype(float)
        weight = layout.weight * (1.0 if layout.weights is None else layout.weights.astype(float))
        left, right, kink = self._shape(field)
        columns = compact(weight * left), compact(weight * right), compact(kink)
        return TwoSlopes(*columns, math.prod(layout.shape), layout.compiled, self.registered_name)


@register("quantile")
class Quantile(Kinked):
    """Σ max(q t, (q − 1) t)."""

    q: Any = 0.5

    def validate(self) -> None:
        require(self, "q", lambda q: (q >= 0) & (q <= 1), "between 0 and 1")

    def _shape(self, field: Values) -> tuple[Values, Values, Values]:
        return field - 1, field, 0.0

    @classmethod
    def _example(cls) -> "Quantile":
        return cls(0.75)

    def _latex(self) -> str:
        return r"\sum \max(q t, (q - 1) t)"


def quantile(e: Any, q: Any, *, weights: Any = None) -> Any:
    """The quantile, or pinball, loss: Σ max(q t, (q − 1) t).

    With t = data − fit, a share q of the data ends up below the fit. With q = 1 it is Σ max(t, 0).

    Parameters
    ----------
    e : expression
        The argument t, real.
    q : float, array or Parameter
        Between 0 and 1.
    weights : array, optional
        A nonnegative factor for each entry.

    Examples
    --------
    >>> import numpy as np, mmops as mm
    >>> level = mm.Variable(())
    >>> mm.Problem(mm.quantile(np.arange(10.0) - level, 0.75)).solve()[level].round(3)
    np.float64(7.0)
    """
    return Quantile(q)(e, weights=weights)


@register("hinge")
class Hinge(Kinked):
    """Σ max(0, 1 − label · t)."""

    labels: Any = 1.0

    def validate(self) -> None:
        require_labels(self)

    def _shape(self, field: Values) -> tuple[Values, Values, Values]:
        return np.minimum(-field, 0), np.maximum(-field, 0), field

    def _latex(self) -> str:
        return r"\sum \max(0, 1 - \mathrm{labels} \, t)"


def hinge(e: Any, labels: Any = 1.0, *, weights: Any = None) -> Any:
    """The hinge loss of a support vector machine: Σ max(0, 1 − label · t).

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
    >>> term = mm.hinge(mm.Variable(3), labels=[1, -1, 1])
    """
    return Hinge(labels)(e, weights=weights)


@register("l2_norm")
class L2Norm(L21):
    """√(Σ |t|²)."""

    def _latex(self) -> str:
        return r"\|t\|_2"


def l2_norm(e: Any) -> Any:
    """The Euclidean norm of all the entries, √(Σ |t|²), not squared. For a sum of norms, use `l21`.

    Parameters
    ----------
    e : expression
        The argument t.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.l2_norm(mm.Variable(4) - 1)
    """
    return L2Norm()(e)


@register("max_norm")
class MaxNorm(BuiltIn):
    """max |t|."""

    convex = coercive = True
    constrains = False

    def _native(self, layout: Layout) -> ProxEvaluator:
        if layout.weight == 0 or 0 in layout.shape:
            return entrywise(Table(), layout)
        return LargestModulus(float(layout.weight), math.prod(layout.shape), layout.dtype, layout.compiled)

    def _latex(self) -> str:
        return r"\|t\|_\infty"


def max_norm(e: Any) -> Any:
    """The largest modulus, max |t|: the loss of a Chebyshev fit.

    Parameters
    ----------
    e : expression
        The argument t.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.max_norm(mm.Variable(4) - 1)
    """
    return MaxNorm()(e)
