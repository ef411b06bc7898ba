"""Total variation, of the first and second order."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmops.arrays import Shape, real_dtype
from mmops.errors import ModelError
from mmops.modelling.arranging import Spelled, stack
from mmops.modelling.expressions import Applied, Expression
from mmops.modelling.shapes import axis_of
from mmops.modelling.symbols import Variable, variables_in
from mmops.modelling.terms import Objective
from mmops.modelling.transforms import derivative
from mmops.penalties.prox import l1, l21


def total_variation(
    x: Expression,
    isotropic: bool = True,
    *,
    axes: Sequence[int] | None = None,
    weights: Any = None,
    channel_axis: int | None = None,
    order: int = 1,
    ratio: Any = 2.0,
) -> Objective:
    """The total variation of ``x``: the sum over the pixels of the norm of its forward differences ∇x.

    Parameters
    ----------
    x : expression
        Real or complex.
    isotropic : bool
        Take the Euclidean norm over the directions. Otherwise add them up.
    axes : sequence of int, optional
        The axes along which to difference; by default all but ``channel_axis``. Slices along the others stay apart.
    weights : array or Parameter, optional
        A nonnegative factor for each pixel. It has no channel axis.
    channel_axis : int, optional
        An axis of colours, which share one Euclidean norm and so their edges.
    order : 1 or 2
        With 2, the total generalised variation, min over w of ‖∇x − w‖ + ratio ‖(∇w + ∇wᵀ) / 2‖, which is zero on a
        ramp (Bredies, Kunisch and Pock, "Total generalized variation"). The result is two terms in ``x`` and a new
        variable w, named ``slope``.
    ratio : float or Parameter
        With ``order=2``, the weight of a change of slope against that of a jump.

    Examples
    --------
    >>> import mmops as mm
    >>> x = mm.Variable(3)
    >>> mm.Problem(mm.total_variation(x)).value({x: [0, 2, 1]})
    3.0
    >>> term = mm.total_variation(mm.Variable((8, 8, 3)), channel_axis=-1, order=2)
    """
    if not isinstance(x, Expression) or x.ndim == 0:
        raise ModelError("total_variation needs an expression with at least one axis.")
    if order not in (1, 2):
        raise ModelError(f"total_variation has order=1 or order=2, not {order!r}. For more, use mm.l1(mm.diff(x, n)).")
    channel = None if channel_axis is None else axis_of(channel_axis, x, "channel_axis of total_variation")
    chosen = [axis for axis in range(x.ndim) if axis != channel] if axes is None else np.atleast_1d(axes).tolist()
    if not chosen or not all(isinstance(axis, int) and -x.ndim <= axis < x.ndim for axis in chosen):
        raise ModelError(f"total_variation: axes={axes!r} are not axes of an expression of shape {x.shape}.")
    along = tuple(sorted({axis % x.ndim for axis in chosen}))
    if channel in along:
        raise ModelError(f"total_variation: axes={axes!r} hold the channel axis; leave it out of them.")

    def norms(bands: Expression) -> Objective:
        grouped = (0,) * (isotropic and bands.shape[0] > 1) + (() if channel is None else (channel + 1,))
        own = weights if weights is None or 0 in grouped else _over_bands(weights, x.shape, channel)
        term: Objective
        if grouped:
            term = l21(bands, axis=grouped if len(grouped) > 1 else grouped[0], weights=own)
        else:
            term = l1(bands, weights=own)
        return term

    if order == 1:
        return norms(_gradient(x, along))
    slope = Variable((len(along), *x.shape), name="slope", dtype=_dtype(x))
    # There is no difference in the last place, so no slope is subtracted there.
    inside = np.stack([np.indices(x.shape, sparse=True)[k] + np.ones(x.shape) < x.shape[k] for k in along])
    second = Spelled(_strain(slope, along, math.sqrt(0.5) if isotropic else 1.0), "symmetric_gradient", slope)
    return norms(_gradient(x, along) - inside * slope) + norms(second) * ratio


def _gradient(x: Expression, axes: Shape) -> Expression:
    import pylops

    if len(axes) == x.ndim:
        return Applied.whole(pylops.Gradient(x.shape, kind="forward"), x)
    parts = pylops.VStack([pylops.FirstDerivative(x.shape, axis=axis, kind="forward") for axis in axes])
    return Applied.whole(parts, x).reshape(len(axes), *x.shape)


def _strain(slope: Expression, axes: Shape, mixed: float) -> Expression:
    """The distinct entries of (∇w + ∇wᵀ) / 2 by backward differences. ``mixed`` makes one stand for its mirror too."""

    def partial(i: int, j: int) -> Expression:
        return derivative(slope[i], axes[j], kind="backward")

    pairs = itertools.combinations(range(len(axes)), 2)
    return stack(
        [partial(i, i) for i in range(len(axes))] + [mixed * (partial(i, j) + partial(j, i)) for i, j in pairs]
    )


def _over_bands(weights: Any, shape: Shape, channel: int | None) -> Any:
    """Flat weights in the pixels' shape, from which they broadcast over the directions."""
    pixels = tuple(n for axis, n in enumerate(shape) if axis != channel)
    return np.reshape(weights, pixels) if np.shape(weights) == (math.prod(pixels),) != pixels else weights


def _dtype(x: Expression) -> np.dtype[Any]:
    from mmops.modelling.lowering import Lowering

    precision = np.result_type(np.float32, *(real_dtype(variable.dtype) for variable in variables_in([x])))
    return Lowering(precision, False, {}).form(x).dtype
