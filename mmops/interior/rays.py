"""Certificates that a program is infeasible or unbounded. Each is the answer to a program that always has one."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from mmops.arrays import Array
from mmops.interior.certificates import Certificate, Primal
from mmops.interior.program import Interval, Norms, Program, Term
from mmops.interior.start import DISTANT, data_scales
from mmops.linalg.rows import TINY, as_csr, widened


def separating_dual(program: Program, solve: Callable[[Program], Certificate | None]) -> tuple[Array | None, bool]:
    """Farkas's y, if the least total distance from the constraints is proven positive; and whether it is zero.

    Distant bounds are left out at first. The distance would be least anywhere between them, where x has no digits.
    """
    distant, scalar = np.zeros(program.rows.count, bool), program.scalar
    far = np.abs(program.offset) > DISTANT * data_scales(program)[0] * program.system.row_units
    distant[scalar] = far[scalar] & program.constraints[scalar] & ~program.forbids(program.offset[scalar], scalar)
    ray, feasible = _least_distance(program, solve, ~distant)
    if ray is None and not feasible and distant.any():
        return _least_distance(program, solve, np.ones_like(distant))
    return ray, feasible


def _least_distance(
    program: Program, solve: Callable[[Program], Certificate | None], kept: Array
) -> tuple[Array | None, bool]:
    units, size = program.system.row_units, program.size
    extra = sum(span.stop - span.start for function, span in program.cones if function.constrains)
    terms, spans, moves, first = [], [], [], size
    for (function, matrix, _), own in zip(program.terms, program.spans, strict=True):
        span = own.start + np.flatnonzero(kept[own])
        if not (count := len(span)):
            continue
        matrix, offset = matrix[kept[own]], program.offset[span]
        if isinstance(function, Norms) and function.constrains:
            # The argument of a ball is free to move, at the price of the move's length.
            move = scipy.sparse.eye_array(count, size + extra, k=first, format="csr")
            terms.append(Term(function, as_csr(widened(matrix, size + extra) - move), offset))
            moves.append(Term(Interval(-1 / units[span], 1 / units[span]), move))
            first += count
        elif isinstance(function, Interval) and not all(function.ends) and not np.any(function.smoothing):
            ends = np.maximum(program.lower[span], -1 / units[span]), np.minimum(program.upper[span], 1 / units[span])
            terms.append(Term(Interval(*ends), widened(matrix, size + extra), offset))
        else:
            continue
        spans.append(span)
    if not terms:
        return None, Primal(program, np.zeros(size)).feasible
    found = solve(elastic := Program([*terms, *moves], size + extra))
    if found is None or not found.proven:
        return None, False
    if not found.primal.value > 10 * found.gap + 100 * found.noise:
        inside = not Primal(program, found.primal.x[:size]).excess[~kept].any()
        return None, inside and found.primal.value <= 100 * found.noise
    y = np.zeros(program.rows.count)
    for span, source in zip(spans, elastic.spans, strict=False):
        y[span] = found.dual.y[source]
    return y, False


def falling_direction(program: Program, solve: Callable[[Program], Certificate | None]) -> Array | None:
    """A d along which the objective falls without end: the minimiser of its recession function over a box."""
    terms = [] if program.fixed is None else [Term(Interval(), program.fixed)]
    for function, matrix, _ in program.terms:
        if isinstance(function, Norms):
            terms.append(Term(Interval() if function.constrains else function, matrix))
        elif not (curved := np.broadcast_to(function.smoothing, matrix.shape[0]) < 0.5 / TINY).all():
            terms += [Term(Interval(function.lower, function.upper), matrix[curved])] if curved.any() else []
        else:
            terms.append(Term(Interval(function.lower, function.upper), matrix))
    identity, columns = scipy.sparse.eye_array(program.size, format="csr"), program.system.column_units
    terms += [Term(Interval(0.0, math.inf), identity, -columns), Term(Interval(-math.inf, 0.0), identity, columns)]
    if (found := solve(Program(terms, program.size, program.linear))) is None:
        return None
    falls = found.primal.value < -1e-9 * (np.abs(program.linear) @ np.abs(found.primal.x)) - 100 * found.noise
    reaches = np.abs(found.primal.x / columns).max() > 0.5
    return found.primal.x if falls and reaches and found.primal.feasible else None
