"""Minimise a costly and slightly noisy function of a few logarithms, with no range given."""

import math
from collections.abc import Callable

import scipy.optimize

from mmops.arrays import Array

# The first step, the growth of later ones, and the furthest that a search goes: a factor of 10¹⁰.
FIRST_STEP, GROWTH, REACH = 0.7, 1.6, 23.0
# Near the best weight, the error changes by under 0.01 dB over this distance.
RESOLUTION = 0.06
GRID = RESOLUTION / 2
MOST_REFINEMENTS = 6
# Evaluations for each weight, when there are several.
EVALUATIONS = 5


def line_search(function: Callable[[float], float], flat: float) -> tuple[float, bool]:
    """A local minimiser from zero, and whether the function rises on both sides of it.

    Steps grow until they bracket it, and parabolas then close in. A relative change below ``flat`` counts as none.
    """
    known = {s: function(s) for s in (0.0, -FIRST_STEP)}

    def rises(s: float, least: float) -> bool:
        return known[s] > least + flat * abs(least)

    while True:
        places, best = sorted(known), min(known, key=known.__getitem__)
        open_ends = [(end, sign) for end, sign in ((places[0], -1), (places[-1], 1)) if not rises(end, known[best])]
        # Beyond a plateau that the search came down to, nothing more is to be found.
        descended = any(rises(s, known[best]) for s in places)
        settled = [descended and not rises(places[1 if sign < 0 else -2], known[best]) for _, sign in open_ends]
        going = [pair for pair, done in zip(open_ends, settled, strict=True) if not done and abs(pair[0]) < REACH]
        if not going:
            break
        end, sign = min(going, key=lambda pair: abs(pair[0]))
        step = max(FIRST_STEP, (GROWTH - 1) * (places[-1] - places[0]))
        known[end + sign * step] = function(end + sign * step)
    if open_ends:
        return best, False
    for count in range(MOST_REFINEMENTS):
        places, best = sorted(known), min(known, key=known.__getitem__)
        low, high = places[places.index(best) - 1], places[places.index(best) + 1]
        below, above = (known[low] - known[best]) / (best - low), (known[high] - known[best]) / (high - best)
        wide = low if best - low > high - best else high
        vertex = best + (below * (high - best) - above * (best - low)) / (2 * (below + above) or math.inf)
        if not abs(vertex - best) >= RESOLUTION:
            # One parabola through a lopsided function may agree by chance.
            if (narrow := abs(wide - best) <= 1.1 * FIRST_STEP) and count:
                break
            vertex = best + 0.4 * ((min(low, high, key=known.__getitem__) if narrow else wide) - best)
        # On a grid, so that the solves' own errors seldom change the weight that is chosen.
        vertex = round(vertex / GRID) * GRID
        known[vertex] = function(vertex)
    return min(known, key=known.__getitem__), True


def search(function: Callable[[Array], float], start: Array, flat: float) -> bool:
    """Scale all the weights together, then each apart by COBYQA's quadratic models (Ragonneau and Zhang).

    The caller keeps the best point, and answers a repeated one from memory. False if the function has no minimum.
    """
    shift, bracketed = line_search(lambda s: function(start + s), flat)
    if start.size == 1:
        return bracketed
    options = {"initial_tr_radius": 1.0, "final_tr_radius": 4 * RESOLUTION, "maxfev": EVALUATIONS * start.size + 1}
    bounds = scipy.optimize.Bounds(start - 2 * REACH, start + 2 * REACH)
    scipy.optimize.minimize(function, start + shift, method="COBYQA", bounds=bounds, options=options)
    return True
