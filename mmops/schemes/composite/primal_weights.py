"""The primal weight ω of a term in PDHG, which is the ratio of its dual step to the primal one.

Applegate and others, "Practical large-scale linear programming using primal-dual hybrid gradient".
"""

import math
from collections.abc import Sequence

import numpy as np

from mmops.majorants.local import LocalModel
from mmops.tuning import MOST_WEIGHT_CHANGE, MOST_WEIGHT_SPREAD


def first_weight(local: LocalModel, value: float, squares: Sequence[float], curvature: float) -> float:
    """The objective's size ``value`` over a guess at ‖x‖²: from x itself, the given ``squares`` and the misfit."""
    guesses = [local.dot(local.x, local.x), *squares]
    if curvature:
        guesses.append(abs(local.smooth_value()) / curvature)
    elif local.prox and not any(guesses):
        local.prox.prox(local.x, float(np.finfo(local.dtype).max) ** 0.5, far := np.empty_like(local.x))
        guesses.append(local.dot(far, far))
    return value / max(guesses) if value and any(guesses) else 1.0


def updated_weight(weight: float, dual: float, primal: float, bias: float = 1.0) -> float:
    """Halfway, in logarithm, to ``bias`` times the dual's move over the primal's, given the moves' squares."""
    if not dual > 0:
        return weight / 2 if primal > 0 else weight
    change = math.sqrt(bias * math.sqrt(dual / primal) / weight) if primal else math.inf
    return weight * min(max(change, 1 / MOST_WEIGHT_CHANGE), MOST_WEIGHT_CHANGE)


def within_spread(weights: Sequence[float], columns: Sequence[float], curvature: float = 0.0) -> list[float]:
    """Raise each weight whose part of the primal metric, ω times its mean column, is far below the largest part."""
    sizes = [weight * mean for weight, mean in zip(weights, columns, strict=True)]
    least = max(*sizes, curvature) / MOST_WEIGHT_SPREAD
    return [weight * max(least / (size or math.inf), 1.0) for weight, size in zip(weights, sizes, strict=True)]
