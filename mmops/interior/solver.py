"""Solve a `Program`, or show that it has no solution."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from mmops.arrays import Array
from mmops.interior.certificates import Certificate, Dual, Primal, certify
from mmops.interior.chains import chain_of, solve_chain
from mmops.interior.mehrotra import CentralPath
from mmops.interior.polishing import Face, feasible_dual, feasible_primal
from mmops.interior.program import Program
from mmops.interior.rays import falling_direction, separating_dual
from mmops.interior.units import geometric_units
from mmops.linalg.system import typical_size
from mmops.tuning import (
    ACCEPTABLE_GAP,
    FITTING_ATTEMPTS,
    GAP_TOLERANCE,
    MOST_INTERIOR_ITERATIONS,
    PROGRAMMING_ATTEMPTS,
    RESIDUAL_TOLERANCE,
    RUNAWAY,
)

Outcome: TypeAlias = Literal["solved", "unsolved", "interrupted", "infeasible", "unbounded"]
# Why a program has no solution, and the ray that proves it.
Diagnosis: TypeAlias = tuple[Outcome, Array] | None


@dataclass
class Solution:
    """``best`` is the best pair of points that was met. ``ray`` is the y or x that proves there is no solution."""

    outcome: Outcome
    best: Certificate
    iterations: int
    ray: Array | None = None

    @property
    def is_usable(self) -> bool:
        """Whether the value is about as near the minimum as a user needs, though perhaps with no proof."""
        return _merit(self.best) <= ACCEPTABLE_GAP


def _merit(certificate: Certificate) -> float:
    """About the relative error of the value. A residual is no proof of anything, so it counts heavily."""
    excess = sum(max(point.error - RESIDUAL_TOLERANCE, 0.0) for point in (certificate.primal, certificate.dual))
    unproven = 1e-7 * (not certificate.proven) + 1e-5 * (not certificate.primal.error < 5 * RESIDUAL_TOLERANCE)
    return certificate.relative_gap + 1e3 * excess + unproven


def _doubt(certificate: Certificate) -> float:
    """The merit, plus a little of the rounding, which is large where x lies far out along an unbounded face."""
    value = abs(certificate.primal.value)
    return _merit(certificate) + (1e-2 * certificate.noise / value if value > certificate.noise else 0.0)


@np.errstate(all="ignore")
def solve(program: Program, interrupted: Callable[[], bool] = lambda: False) -> Solution:
    """Minimise the program, unless ``interrupted`` says that time is up. Its system must have a method.

    Examples
    --------
    >>> from mmops.interior.program import Interval, Term
    >>> median = Program([Term(Interval(-1.0, 1.0), np.ones((3, 1)), -np.array([1.0, 2, 7]))], 1)
    >>> solution = solve(median)
    >>> solution.outcome, solution.best.primal.x
    ('solved', array([2.]))
    """
    if (chain := chain_of(program)) is not None:
        x, y = solve_chain(program, chain)
        found = certify(program, Primal(program, x), Dual(program, x, y))
        if _merit(found) <= 10 * GAP_TOLERANCE:
            return Solution("solved", found, 0)
    if (milder := _winsorised(program)) is not None:
        solution = solve(milder, interrupted)
        point, dual = solution.best.primal, solution.best.dual
        primal = Primal(program, point.x)
        if np.array_equal(program.slopes(primal.t), milder.slopes(point.t)):
            return dataclasses.replace(solution, best=certify(program, primal, dual))
    return _solve_in_turn(program, interrupted, functools.cache(lambda: _diagnosis(program, interrupted)))


def _solve_in_turn(program: Program, interrupted: Callable[[], bool], diagnose: Callable[[], Diagnosis]) -> Solution:
    """Follow the central path from one start after another, until one succeeds."""
    # Where the objective's own rows hold x, proximal terms would only hide its long valleys.
    first, *others = attempts = FITTING_ATTEMPTS if program.is_fit else PROGRAMMING_ATTEMPTS
    solution = follow_path(program, interrupted, *first, diagnose)
    if solution.outcome == "unsolved" and not solution.is_usable and (found := diagnose()):
        return dataclasses.replace(solution, outcome=found[0], ray=found[1])
    own, geometric = program.system.column_units, functools.cache(lambda: geometric_units(program))
    retries = [(geometric, attempt) for attempt in attempts[:2]] + [(lambda: own, attempt) for attempt in others]
    if solution.best.primal.error > 1e-6:  # It jammed far from the constraints, as too small a start does.
        retries.sort(key=lambda retry: retry[1][0] <= 1)
    for units, attempt in retries:
        if solution.outcome not in ("solved", "unsolved") or _doubt(solution.best) < 90 * GAP_TOLERANCE:
            break
        program.system.restart(units())
        other = follow_path(program, interrupted, *attempt, lambda: None)
        iterations = solution.iterations + other.iterations
        confirms = solution.outcome == other.outcome == "solved" and other.best.noise > solution.best.noise / 10
        solution = dataclasses.replace(other if _beats(other.best, solution.best) else solution, iterations=iterations)
        if other.outcome == "interrupted" or confirms:
            break
    return solution


def _winsorised(program: Program) -> Program | None:
    """The program with gross outliers clipped, if it has any. One of them would dwarf the gap that tells x.

    Its minimiser is the program's own wherever those rows keep their slopes.
    """
    rows = slice(program.capped.start, program.floored.stop)
    sizes = np.abs(program.offset[rows]) / program.system.row_units[rows]
    limit = 1e4 * typical_size(sizes)
    if not (far := sizes > 100 * limit).any():
        return None
    milder = copy.copy(program)
    milder.offset = program.offset.copy()
    milder.offset[rows][far] *= limit / sizes[far]
    return milder


def _beats(new: Certificate, old: Certificate) -> bool:
    """A gap says nothing unless its dual point is feasible, and then only the values can be compared."""
    if new.primal.feasible and old.primal.feasible and min(_merit(new), _merit(old)) > ACCEPTABLE_GAP:
        return new.primal.ceiling < old.primal.ceiling
    if max(_merit(new), _merit(old)) <= 10 * GAP_TOLERANCE:
        return new.gap + new.noise < old.gap + old.noise
    return _doubt(new) < _doubt(old)


def _diagnosis(program: Program, interrupted: Callable[[], bool]) -> Diagnosis:
    def auxiliary(other: Program) -> Certificate | None:
        return _solve_in_turn(other, interrupted, lambda: None).best if other.system.method else None

    ray, feasible = separating_dual(program, auxiliary)
    if ray is not None:
        return "infeasible", ray
    if feasible and program.linear.any() and (ray := falling_direction(program, auxiliary)) is not None:
        return "unbounded", ray
    return None


def follow_path(
    program: Program, interrupted: Callable[[], bool], scale: float, proximal: float, diagnose: Callable[[], Diagnosis]
) -> Solution:
    """Iterate until a polished point has a proven relative gap of the program's tolerance, or nothing improves."""
    path = CentralPath(program, scale, proximal)
    best: Certificate | None = None
    first, polished_at, lowest = path.first_gap, math.inf, math.inf
    improved_at = attempts = 0
    size, first_sizes = 0.0, path.sizes
    outcome: Outcome = "unsolved"
    for iteration in range(MOST_INTERIOR_ITERATIONS + 1):
        path.predict()
        progress = path.infeasibility + (path.gap / first if first else 0.0)
        # With no solution the iterates run off, and each further one needs a dearer factorisation.
        first_sizes = np.maximum(first_sizes, path.sizes) if iteration < 2 else first_sizes
        if not (path.sizes < RUNAWAY * first_sizes).all() and progress > 1e-6 and (proof := diagnose()):
            ends = certify(program, Primal(program, path.x), Dual(program, path.x, path.y))
            return Solution(proof[0], ends, iteration, proof[1])
        if progress < 0.9 * lowest or (path.step > 0.2 and path.infeasibility > 1e-10):
            lowest, improved_at = min(progress, lowest), iteration
        last = iteration == MOST_INTERIOR_ITERATIONS or iteration > improved_at + 15 or not progress < 1e30
        if interrupted():
            outcome, last = "interrupted", True
        if iteration % 4 == 0 or path.gap <= 1e3 * GAP_TOLERANCE * size:
            size = abs(program.value(path.x, path.t))
        close = path.gap <= max(GAP_TOLERANCE * size, 1e-14 * first)
        blocked = path.step < 0.05 and path.gap < 1e-7 * first
        if last or ((close or blocked) and path.gap <= polished_at / 30):
            found = _finish(path)
            attempts, polished_at = attempts + 1, path.gap
            best = found if best is None or _beats(found, best) else best
            if _merit(best) <= 10 * program.tolerance:
                return Solution("solved", best, iteration)
            if last or attempts > 12:
                break
            path.factor(path.weights)
        if not path.correct():
            found = _finish(path)
            best = found if best is None or _beats(found, best) else best
            break
    assert best is not None
    return Solution("solved" if _merit(best) <= 10 * GAP_TOLERANCE else outcome, best, iteration)


def _finish(path: CentralPath) -> Certificate:
    """The best pair among the path's own points and those of its face. A point of the face is preferred."""
    duals: list[Dual] = [feasible_dual(path)]
    program = path.program
    if not duals[0].feasible and program.fixed is None and not program.linear.any():
        # Where every term can vanish, y tends to zero and never looks feasible beside its own size. Zero itself is.
        duals.append(Dual(program, path.x, np.zeros(program.rows.count)))
    found: list[Certificate] = []
    for primal, dual in Face(path).points():
        duals.append(dual)
        found.append(_paired(path, primal, duals))
        if _merit(found[-1]) <= 10 * GAP_TOLERANCE:
            return found[-1]
    path.factor(path.weights)
    return min([*found, _paired(path, feasible_primal(path), duals)], key=_merit)


def _paired(path: CentralPath, primal: Primal, duals: list[Dual]) -> Certificate:
    best = min((certify(path.program, primal, dual) for dual in duals), key=_merit)
    if not primal.x.any() or primal.value == 0:  # Zero has no rounding of its own to be judged by.
        return best._replace(noise=max(best.noise, 1e-16 * path.first_gap * (primal.value == 0)))
    # Points that have run off to infinity must not excuse any gap by their own rounding.
    cancels = path.program.fixed is not None or path.program.linear.any()
    if cancels and best.noise > max(1e-4 * abs(primal.value), 1e-9 * path.data_size):
        return best._replace(gap=best.gap + best.noise, noise=0.0)
    most = max(1e-3 * abs(primal.value), 1e-11 * path.first_gap if path.count and not cancels else math.inf)
    return best._replace(noise=min(best.noise, most))
