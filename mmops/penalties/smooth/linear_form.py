"""The linear term of a linear or quadratic program."""

from typing import Any

import numpy as np

from mmops.errors import ModelError
from mmops.penalties.base import Layout, register
from mmops.penalties.evaluators import SmoothEvaluator
from mmops.penalties.smooth.base import SmoothPenalty
from mmops.penalties.smooth.fields import require


@register("linear")
class Linear(SmoothPenalty):
    """c · t."""

    c: Any = 1.0

    def validate(self) -> None:
        require(self, "c", np.isfinite, "finite")

    def formula(self, t: Any) -> Any:
        return self.c * t

    def _derived(self, layout: Layout) -> SmoothEvaluator:
        if layout.dtype.kind == "c":
            raise ModelError("linear needs a real argument. For Re Σ conj(c) t, write mm.linear((c.conj() * e).real).")
        return super()._derived(layout)


def linear(e: Any, c: Any = 1.0, *, weights: Any = None) -> Any:
    """A linear term: Σ c · t. It is not bounded below, so other terms or constraints must hold it.

    Parameters
    ----------
    e : expression
        The argument t, real.
    c : float, array or Parameter
        The coefficients, of either sign. To maximise Σ c · t, pass −c.
    weights : array, optional
        A nonnegative factor for each entry.

    Examples
    --------
    >>> import mmops as mm
    >>> x = mm.Variable(2)
    >>> mm.Problem(mm.linear(x, [1, -1]) + mm.box(x, 0, 3)).solve()[x]
    array([0., 3.])
    """
    return Linear(c)(e, weights=weights)
