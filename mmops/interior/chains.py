"""The direct solution of one-dimensional total variation and isotonic regression."""

from typing import NamedTuple

import numpy as np

from mmops.arrays import Array
from mmops.interior.program import Program
from mmops.kernels.background import is_ready
from mmops.kernels.chains import minimise_chain
from mmops.kernels.jit import interpreted
from mmops.linalg.rows import Matrix, is_sparse

# Up to this many unknowns, the interpreted loop ends before a compiler would have started.
LONGEST_INTERPRETED = 20_000


class Chain(NamedTuple):
    """The rows ``span`` are differences of neighbours, as `_links` gives them. The others are squares of entries."""

    span: slice
    links: tuple[Array, Array, Array]
    weights: Array
    curvature: Array


def chain_of(program: Program) -> Chain | None:
    """The program as a positive diagonal quadratic plus intervals on differences of neighbours, if it is that."""
    compiled = program.compiled
    size, kinked = program.size, [k for k, span in enumerate(program.spans) if not program.smoothing[span].all()]
    if program.fixed is not None or program.cones or len(kinked) != 1 or not (compiled or size <= LONGEST_INTERPRETED):
        return None
    span, matrix = program.spans[kinked[0]], program.terms[kinked[0]].matrix
    others = [part for part, rows in program.rows if rows != span]
    squares = np.ones(program.rows.count, bool)
    squares[span] = False
    if (
        (links := _links(matrix)) is None
        or program.offset[span].any()
        or program.smoothing[span].any()
        or not all(is_sparse(part) and np.diff(part.indptr).max() <= 1 for part in others)
        or not (np.isinf(program.lower[squares]) & np.isinf(program.upper[squares])).all()
    ):
        return None
    weights = np.divide(1, program.smoothing, out=np.zeros(len(squares)), where=squares)
    curvature = program.rows.squares.adjoint(weights)
    return Chain(span, links, weights, curvature) if curvature.min() > 1e-12 * curvature.max() else None


def solve_chain(program: Program, chain: Chain) -> tuple[Array, Array]:
    """x and y."""
    size, compiled, (span, links, weights, curvature) = program.size, program.compiled, chain
    rows, places, scales = links
    ends = scales * program.lower[span][rows], scales * program.upper[span][rows]
    lower, upper = np.zeros((2, size))
    lower[places], upper[places] = np.minimum(*ends), np.maximum(*ends)
    target, x = -program.linear - program.rows.adjoint(weights * program.offset), np.empty(size)
    arguments = (curvature, target, lower, upper, x)
    compiled = compiled and (size > LONGEST_INTERPRETED or is_ready(minimise_chain, arguments))
    (minimise_chain if compiled else interpreted(minimise_chain))(*arguments)

    y = weights * program.argument(x)
    y[span][rows] = np.cumsum(curvature * x - target)[places] / scales
    y = program.clipped(y)
    # The squares take up what the sum has rounded away, which costs the gap only its square.
    y -= weights * program.rows.forward((program.linear + program.rows.adjoint(y)) / curvature)
    return x, y


def _links(matrix: Matrix) -> tuple[Array, Array, Array] | None:
    """The rows, places and scales, if each row is empty or scale · (x[place + 1] − x[place]) for its own place."""
    if not is_sparse(matrix):
        return None
    counts = np.diff(matrix.indptr)
    rows = np.flatnonzero(counts)
    if not (counts[rows] == 2).all():
        return None
    places, scales = matrix.indices[::2], matrix.data[1::2]
    neighbours = (matrix.indices[1::2] == places + 1).all() and (matrix.data[::2] == -scales).all() and scales.all()
    return (rows, places, scales) if neighbours and np.bincount(places).max(initial=0) <= 1 else None
