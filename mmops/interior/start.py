"""A first point near the central path, in the program's own units."""

import math

import numpy as np

from mmops.arrays import Array
from mmops.interior.cones import Cone, Orthant, SecondOrder
from mmops.interior.program import Program, grouped, lengths
from mmops.linalg.rows import RowWeights, largest
from mmops.linalg.system import Accuracy, typical_size

# A constraint whose slack at zero is this many times the typical offset does not move the first point.
DISTANT = 1e4


def starting_point(program: Program, scale: float) -> tuple[Array, Array, Orthant, list[Cone], Array]:
    """x, y, the cones, and the expected sizes of x and y in equilibrated units.

    As in Mehrotra, "On the implementation of a primal-dual interior point method", a least-squares problem gives x
    and y, and the slacks are then moved well inside their cones. A ``scale`` below one shrinks x and the slacks, and
    one above it raises the slacks and the multipliers.
    """
    system, offset, scalar = program.system, program.offset, program.scalar
    units = system.row_units
    side, reach = _sides_and_reaches(program)
    both = slice(program.capped.start, program.floored.stop)
    primal, dual = data_scales(program)
    typical_weight = dual / primal
    distant = side * offset > DISTANT * primal * units
    compliance = units**2 / typical_weight
    # A light term must not be fitted as if it were a constraint.
    bounded = reach > 0
    compliance[bounded] = primal * units[bounded] / reach[bounded]
    compliance[: program.floored.start] = 0
    compliance[scalar] += program.smoothing
    system.factor(RowWeights(1 / compliance), typical_weight)
    system.prefer_accuracy()
    x, y = system.solve(-program.linear, np.where(distant, 0.0, -offset), Accuracy(1e-6))
    t = program.argument(x)

    near = (side != 0) & ~distant
    slacks, multipliers = (side * t / units)[near], (-side * y * units)[near]
    size = max(largest(x / system.column_units), primal)
    slack = max(-1.5 * slacks.min(initial=0.0), _mean(slacks), 1e-6 * size)
    multiplier = max(1.5 * multipliers.max(initial=0.0), _mean(multipliers), 1e-6 * dual)
    if near.any() and (program.is_fit or not program.is_linear):
        # Behind a derivative, the multipliers are far larger than a soft fit shows. Those of equalities are not.
        system.factor(RowWeights(1 / np.where(near, 1e-13 * compliance, compliance)), typical_weight)
        tight, held = system.solve(-program.linear, np.where(distant, 0.0, -offset), None)
        if largest((program.argument(tight) / units)[near]) < 1e-3 * largest(slacks):
            multiplier = max(multiplier, min(largest((held * units)[near]), 1e10 * multiplier))
    mu = max(slack * multiplier * near.any(), _mean(reach[bounded] * t[bounded]), 1e-8 * size * dual)
    # The gap must not start below what the objective could still lose.
    mu = max(mu, program.penalty(t) / max(program.pairs, 1))
    for function, span in program.cones:
        if function.constrains:
            norms = lengths(t[span], function)
            mu = max(mu, _mean(np.minimum(function.radii, norms) * lengths(y[span], function)))
    slack *= math.sqrt(mu / (slack * multiplier)) * min(scale, math.sqrt(scale))
    if scale != 1:
        x, mu = x * min(scale, 1), mu * max(scale, scale**1.5)
        t = program.argument(x)

    # On a bounded interval the central path passes through any t. A half-line needs t moved inside.
    below, above = np.zeros((2, scalar.stop))
    below[:] = above[:] = np.maximum(side * t, 0)[scalar] + slack * units[scalar]
    half = np.maximum(mu / (2 * reach[both]), 1e-3 * np.abs(t[both]))
    middle = half + np.hypot(half, t[both] / 2)
    below[both], above[both] = middle - t[both] / 2, middle + t[both] / 2
    products = np.full(scalar.stop, mu)
    products[both] = 2 * reach[both] * half
    floored, capped = program.floored, program.capped
    s = np.concatenate([below[floored], above[capped]])
    orthant = Orthant(program, s, np.concatenate([products[floored], products[capped]]) / s)
    y[floored] = program.lower[floored] + orthant.z[: orthant.split]
    y[capped] = program.upper[capped] - orthant.z[orthant.split :]
    cones: list[Cone] = [orthant]
    for function, span in program.cones:
        cones.append(SecondOrder(function, span, t[span], mu))
        y[span] = -cones[-1].z[:, 1:].ravel()
    return x, y, orthant, cones, np.array([size * scale, max(multiplier, dual)])


def _sides_and_reaches(program: Program) -> tuple[Array, Array]:
    """The sign of t inside each half-line, and the size of y on each row that bounds it."""
    side, reach = np.zeros((2, program.rows.count))
    side[program.floored.start : program.capped.start], side[program.floored.stop : program.capped.stop] = -1, 1
    both = slice(program.capped.start, program.floored.stop)
    reach[both] = (program.upper[both] - program.lower[both]) / 2
    for function, span in program.cones:
        grouped(reach[span], function)[...] = 0 if function.constrains else function.radii[:, None]
    return side, reach


def data_scales(program: Program) -> tuple[float, float]:
    """Typical sizes of x and y in equilibrated units, from the data alone."""
    system, scalar, (side, reach) = program.system, program.scalar, _sides_and_reaches(program)
    units, columns = system.row_units, system.column_units
    offsets = np.abs(program.offset) / units
    # An offset that zero satisfies may be a huge number that stands for no bound at all.
    idle = side * program.offset > 0
    stiffness = np.divide(units[scalar] ** 2, program.smoothing, out=np.zeros(scalar.stop), where=program.smoothing > 0)
    curvature = typical_size(stiffness)
    if program.fixed is not None:
        curvature = max(curvature, typical_size(program.fixed.diagonal() * columns**2))
    slope = typical_size(np.abs(program.linear) * columns)
    loose = offsets[idle & (offsets < 1e12 * offsets[idle].min(initial=math.inf))]
    radii = [typical_size(f.radii / grouped(units[span], f).max(1)) for f, span in program.cones if f.constrains]
    primal = typical_size(offsets[~idle]) or (slope / curvature if curvature else 0.0)
    primal = primal or min(filter(None, [typical_size(loose), *radii]), default=1.0)
    return primal, max(slope, typical_size(reach * units)) or curvature * primal or 1.0


def _mean(values: Array) -> float:
    return float(np.abs(values).mean()) if len(values) else 0.0
