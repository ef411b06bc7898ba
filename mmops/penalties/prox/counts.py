"""Nonconvex constraints on a count: of nonzero entries, of nonzero groups, or of nonzero singular values."""

import math
from typing import Any, Self

from mmops.errors import ModelError
from mmops.penalties.base import Axes, Layout, register
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox.builtin import BuiltIn
from mmops.penalties.prox.sets import EuclideanBall, Sparse, SparseGroups
from mmops.penalties.prox.spectral import LowRank
from mmops.penalties.prox.structure import around_axis, entrywise
from mmops.penalties.prox.table import Table


class Count(BuiltIn):
    """Something that can be counted is at most the field ``k``."""

    convex = False

    def validate(self) -> None:
        self._require_above("k", 0, or_equal=True, single=True)
        if (count := self._field("k").item()) % 1:
            raise ModelError(f"k of {self.registered_name} must be a whole number, but it is {count}.")

    def _admit(self, layout: Layout) -> None:
        self._refuse_options(layout, "weights")

    def _most(self, layout: Layout) -> int:
        """The largest count that an argument can have."""
        raise NotImplementedError

    def _limited(self, count: int, layout: Layout) -> ProxEvaluator:
        raise NotImplementedError

    def _native(self, layout: Layout) -> ProxEvaluator:
        if (count := int(self._field("k").item())) >= self._most(layout):
            return entrywise(Table(), layout)
        if count == 0:
            return EuclideanBall(0.0, math.prod(layout.shape), layout.dtype, layout.compiled)
        return self._limited(count, layout)

    @classmethod
    def _example(cls) -> Self:
        return cls(2)  # type: ignore[call-arg]


@register("at_most_k")
class AtMostK(Count):
    """At most k entries are nonzero, or with an axis at most k groups."""

    k: Any

    def _most(self, layout: Layout) -> int:
        return math.prod(n for axis, n in enumerate(layout.shape) if axis != layout.axis)

    def _limited(self, count: int, layout: Layout) -> ProxEvaluator:
        return (Sparse if layout.axis is None else SparseGroups)(count, around_axis(layout))

    def _latex(self) -> str:
        return r"\iota_{\|\cdot\|_0 \leq k}(t)"


def at_most_k(e: Any, k: Any, axis: Axes = None) -> Any:
    """The constraint that at most k entries have t ≠ 0. It is not convex.

    Parameters
    ----------
    e : expression
        The argument t.
    k : int or Parameter
        At least 0.
    axis : int or tuple of int, optional
        Count the Euclidean norms along this axis, as `l0` does: ``axis=1`` allows k nonzero rows. To allow k nonzeros
        in each row instead, use `at_most_k_each`.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.at_most_k(mm.Variable((10, 4)), 2, axis=1)
    """
    return AtMostK(k)(e, axis=axis)


@register("at_most_k_each")
class AtMostKEach(Count):
    """Each slice along the axis has at most k nonzero entries."""

    k: Any

    def _most(self, layout: Layout) -> int:
        return around_axis(layout)[1]

    def _limited(self, count: int, layout: Layout) -> ProxEvaluator:
        return Sparse(count, around_axis(layout))

    def _latex(self) -> str:
        return r"\sum_j \iota_{\|\cdot\|_0 \leq k}(t_j)"


def at_most_k_each(e: Any, k: Any, axis: Axes) -> Any:
    """The constraint that each slice along ``axis`` has at most k nonzero entries. It is not convex.

    Parameters
    ----------
    e : expression
        The argument t.
    k : int or Parameter
        At least 0.
    axis : int or tuple of int
        The axis along which to count: ``axis=0`` allows k nonzeros in each column, as sparse codes have.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.at_most_k_each(mm.Variable((10, 4)), 2, axis=0)
    """
    return AtMostKEach(k)(e, axis=axis)


@register("at_most_rank")
class AtMostRank(Count):
    """A matrix has rank at most k."""

    k: Any

    def _admit(self, layout: Layout) -> None:
        self._refuse_options(layout, "axis", "weights")
        if len(layout.shape) != 2:
            raise ModelError(f"at_most_rank needs a matrix, but its argument has shape {layout.shape}; use e.reshape.")

    def _most(self, layout: Layout) -> int:
        return min(layout.shape)

    def _limited(self, count: int, layout: Layout) -> ProxEvaluator:
        return LowRank(count, layout.shape)

    @classmethod
    def _example(cls) -> Self:
        return cls(1)

    def _latex(self) -> str:
        return r"\iota_{\operatorname{rank} \leq k}(t)"


def at_most_rank(e: Any, k: Any) -> Any:
    """The constraint that a matrix has rank at most k. It is not convex.

    Each step takes a singular value decomposition. For a large matrix, write it as ``U @ V`` instead.

    Parameters
    ----------
    e : expression
        The argument t, with two axes.
    k : int or Parameter
        At least 0.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.at_most_rank(mm.Variable((5, 4)), 2)
    """
    return AtMostRank(k)(e)
