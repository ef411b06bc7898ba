"""The evaluators of penalties that are boxes or sums of norms, by their methods ``as_box`` and ``as_norms``."""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np

from mmops.errors import ModelError
from mmops.penalties.base import Layout, pair_of, real_entries
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox.entrywise import Entrywise
from mmops.penalties.prox.groups import Groups
from mmops.penalties.prox.profiles import L1, Values
from mmops.penalties.prox.rounding import inward
from mmops.penalties.prox.table import Table, compact, some


def entrywise(table: Table, layout: Layout) -> Entrywise:
    return Entrywise(table, math.prod(layout.shape), layout.dtype, layout.compiled)


def around_axis(layout: Layout) -> tuple[int, int, int]:
    """The sizes before, along and after the layout's axis. With no axis, all entries form one group."""
    shape, axis = layout.shape, layout.axis
    if axis is None:
        return 1, math.prod(shape), 1
    return math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])


def group_shape(layout: Layout) -> tuple[int, ...]:
    return tuple(size for axis, size in enumerate(layout.shape) if axis != layout.axis)


def of_moduli(table: Table, layout: Layout, separable: bool) -> ProxEvaluator:
    """The table's function, times the layout's weights, of each modulus or of each group's norm."""
    weight: Values = float(layout.weight) * table.weight
    if layout.weights is not None:
        weight = weight * np.asarray(layout.weights, float)
    table = dataclasses.replace(table, weight=weight).compacted()
    if (layout.axis is None and separable) or not table.codes or around_axis(layout)[1] <= 1:
        return entrywise(table, layout)
    return Groups(table, around_axis(layout), layout.compiled)


def box_bounds(penalty: Any, layout: Layout) -> tuple[Values, Values]:
    """The bounds of ``as_box`` in double precision. An entry of weight zero has none."""
    name = penalty.registered_name
    lower, upper = map(compact, pair_of(penalty.as_box(), layout.shape, f"{name}.as_box"))
    if layout.weights is not None:
        lower, upper = np.where(layout.weights > 0, lower, -np.inf), np.where(layout.weights > 0, upper, np.inf)
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if some(empty):
        first = int(np.argmax(empty))
        low, high = (np.broadcast_to(bound, np.shape(empty)).flat[first] for bound in (lower, upper))
        place = f" at index {tuple(map(int, np.unravel_index(first, layout.shape)))}" if np.ndim(empty) else ""
        raise ModelError(f"{name} is empty: no number lies between lower = {low} and upper = {high}{place}.")
    return lower, upper


def box_evaluator(penalty: Any, layout: Layout) -> ProxEvaluator:
    lower, upper = inward(*box_bounds(penalty, layout), 1.0, 0.0, layout.dtype)
    return entrywise(Table(lower=compact(lower), upper=compact(upper)), layout)


def norms_evaluator(penalty: Any, layout: Layout) -> ProxEvaluator:
    what, answer, ndim = f"{penalty.registered_name}.as_norms", penalty.as_norms(), len(layout.shape)
    if not (isinstance(answer, tuple | list) and len(answer) == 2):
        raise ModelError(f"{what} must return the pair (weights, axis).")
    if (axis := answer[1]) is not None:
        if not (isinstance(axis, numbers.Integral) and -ndim <= int(axis) < ndim):
            raise ModelError(f"{what} returned the axis {axis!r}, but the argument has shape {layout.shape}.")
        if layout.axis is not None or layout.weights is not None:
            raise ModelError(f"{penalty.registered_name} has an axis of its own, and takes neither axis= nor weights=.")
        layout = dataclasses.replace(layout, axis=int(axis) % ndim)
    whole = layout.axis is None and not penalty._stated("separable")
    if whole and layout.weights is not None:
        raise ModelError(f"{penalty.registered_name} takes one weight for each group, so weights= needs an axis.")
    weights = real_entries(answer[0], () if whole else group_shape(layout), what)
    if not np.all((weights >= 0) & (weights < np.inf)):
        raise ModelError(f"{what} returned a weight that is negative or infinite.")
    return of_moduli(Table(L1, weights), layout, not whole)
