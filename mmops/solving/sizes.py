"""The sizes of a block and of its data, against which a step is judged."""

import math

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from mmops.arrays import Array, Weights
from mmops.kernels.fused import squared_distance
from mmops.majorants.diagonal import unit_diagonal
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Point
from mmops.modelling.composite import with_random_signs
from mmops.schemes.composite.dual_terms import typical_value
from mmops.schemes.step import Step
from mmops.tuning import EXACT_FIT, LEAST_MAJORANT_WEIGHT, MEASURED_SIZE


def independent_parts(steps: list[Step]) -> list[list[Step]]:
    """The steps, grouped so that no term and no variable is in two groups."""
    if len(steps) < 2:
        return [steps]
    numbers: dict[object, int] = {step: k for k, step in enumerate(steps)}
    links = [
        (k, numbers.setdefault(held, len(numbers)))
        for k, step in enumerate(steps)
        for held in (*step.local.terms, *step.local.variables)
    ]
    graph = scipy.sparse.coo_array((np.ones(len(links)), np.transpose(links)), (len(numbers),) * 2)
    parts: dict[int, list[Step]] = {}
    for step, label in zip(steps, connected_components(graph, directed=False)[1], strict=False):
        parts.setdefault(label, []).append(step)
    return list(parts.values())


def magnitudes(part: list[Step]) -> tuple[float, float]:
    """‖x‖² and the data's squared norm, each in the mean curvature, and so in the units of twice the objective."""
    found = []
    for step in part:
        step.local.sync()
        found.append(step.magnitudes() or _in_mean_curvature(step.local))
    # A minimum at zero would leave a function with no known level nothing to be judged by.
    least = sum(MEASURED_SIZE * state.function.typical for step in part for state in step.local.terms)
    return sum(sizes[0] for sizes in found) + least, max((sizes[1] for sizes in found), default=0.0)


def argument_rounding(point: Point) -> float:
    """Four units of rounding of the smooth terms' summands, as a length in their local Hessians."""
    total = 0.0
    for term, state in point.states.items():
        summands = np.abs(with_random_signs(term.form, point.values)) + np.abs(state.argument)
        total += _squares(
            summands + (0 if term.form.offset is None else np.abs(term.form.offset)), state.curvature(0.0)
        )
    return 4 * point.model.eps * math.sqrt(point.model.comm.total(total))


def _in_mean_curvature(local: LocalModel) -> tuple[float, float]:
    unknowns, data, compiled = 0.0, 0.0, local.compiled
    for state, linear in zip(local.terms, local.maps, strict=True):
        mean, diagonal = float(np.mean(state.curvature(LEAST_MAJORANT_WEIGHT))), unit_diagonal(linear)
        unknowns += mean * _squares(local.x, diagonal, compiled)
        # Rounding in an entry reaches the gradient through that entry's own curvature, so not from an outlier.
        hessian, offset = state.curvature(0.0), state.term.form.offset
        data += _squares(state.argument, hessian, compiled)
        data += 0.0 if offset is None else _squares(np.broadcast_to(offset, linear.rows), hessian, compiled)
        if local.prox is not None and not local.prox.entrywise:
            # Such a prox spreads each entry's rounding over all, those that no term holds included.
            data += mean * _squares(local.x, float(np.median(diagonal)))
    unknowns, data = local.comm.sums(unknowns, data)
    if not local.composite:
        return unknowns, data
    # A duality gap is judged against the value. So x counts as no smaller than that, since dual steps never land
    # on zero exactly, and as not too much larger, lest a high constant level in x loosen the test.
    size, typical = local.magnitude(), typical_value(local)
    counted = max(min(unknowns, 2 * size / EXACT_FIT**2), 2 * size, 2 * typical)
    return counted, data + max(unknowns - counted, 0.0)


def _squares(x: Array, weights: Weights, compiled: bool = False) -> float:
    return squared_distance(np.ascontiguousarray(x), None, weights, compiled and np.ndim(weights) > 0)
