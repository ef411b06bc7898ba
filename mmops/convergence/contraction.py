"""The contraction factor of each MM subspace step, its bounds, and the worst-case rate of a run.

Proposition 2 and equations (13) and (17) of Chouzenoux and Pesquet, "Convergence Rate Analysis of the
Majorize-Minimize Subspace Algorithm", in the limit ε = 0.
"""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.arrays import Array, as_real
from mmops.convergence.landscape import Landscape
from mmops.convergence.matrices import Extremes, Singular, Symmetric
from mmops.errors import Breakdown, ConvergenceWarning, ModelError
from mmops.linalg.semidefinite import minimise_quadratic
from mmops.majorants.point import Point
from mmops.modelling.model import Model
from mmops.modelling.normalising import normalise
from mmops.modelling.symbols import Variable
from mmops.planning.admission import admit
from mmops.planning.options import is_count
from mmops.planning.smooth_blocks import strong_convexity
from mmops.planning.start import starting_point
from mmops.problem import Problem
from mmops.solving.plots import pyplot
from mmops.solving.result import Result

SUBSPACES = ("gradient", "memory", "iterate", "full")
# A run ends at this gap, relative to the terms and to the first gap, below which its ratios would be rounding.
SMALLEST_GAP, DEEPEST_FALL = 1e-11, 1e-16

_RIDGE = "Add a small multiple of mm.least_squares on each variable."


@dataclass(frozen=True, eq=False)
class Contraction:
    """One subspace's run. Entry n of each array is for the step that leaves iterate n.

    Attributes
    ----------
    factor
        The paper's θₙ. Near the minimiser it bounds ``observed`` from above.
    lower, upper
        The bounds on θₙ that hold at that iterate for every subspace with the gradient in it.
    observed
        The gap to the minimum after the step, divided by that before it.
    gap
        The gap at each iterate, the last included.
    distance
        The bound √(2 gap / η) on each iterate's distance to the minimiser, with η the least eigenvalue of the
        quadratic terms' Hessian.
    worst_case
        The paper's ϑ, one number that bounds every ``upper``. Near the minimiser the gap falls at least as ϑⁿ,
        and the distance as its root. NaN if the run took no step.
    """

    factor: Array
    lower: Array
    upper: Array
    observed: Array
    gap: Array
    distance: Array
    worst_case: float


@dataclass(frozen=True)
class StepRate:
    """What `Stream.rate` returns: one step's contraction of the objective that it was taken on.

    Attributes
    ----------
    factor, lower, upper
        The paper's θₙ and its bounds, as in `Contraction`.
    observed
        The gap after the step, divided by that before it. NaN if the latter is lost in rounding.
    gap
        The objective's excess over its own minimum, after the step.
    """

    factor: float
    lower: float
    upper: float
    observed: float
    gap: float


class Rates(Mapping[str, Contraction]):
    """What `rates` returns: a `Contraction` for each subspace, by name.

    Examples
    --------
    >>> import mmops as mm
    >>> x = mm.Variable(2)
    >>> list(mm.rates(mm.Problem(mm.least_squares([1, 3] * x - 1))))
    ['gradient', 'memory', 'full']
    """

    def __init__(self, runs: Mapping[str, Contraction]) -> None:
        self._runs = dict(runs)

    def __getitem__(self, subspace: str) -> Contraction:
        return self._runs[subspace]

    def __iter__(self) -> Iterator[str]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def __repr__(self) -> str:
        lines = [
            f"{'last step':<10}{'number':>8}{'lower':>10}{'factor':>10}{'upper':>10}{'observed':>10}{'worst case':>12}"
        ]
        for name, run in self.items():
            figures = [f"{a[-1]:10.4f}" for a in (run.lower, run.factor, run.upper, run.observed) if a.size]
            lines.append(f"{name:<10}{run.factor.size:8}{''.join(figures)}" + f"{run.worst_case:12.6f}" * bool(figures))
        return "\n".join(lines)

    def plot(self, axes: Any = None) -> Any:
        """Draw each subspace's factor, bounds and observed decrease, and then all the gaps. Returns the figure.

        ``axes`` is an optional row of matplotlib axes, one more than there are subspaces.
        """
        if axes is None:
            _, axes = pyplot().subplots(1, len(self) + 1, figsize=(3.2 * (len(self) + 1), 3.4), layout="constrained")
        *panels, last = axes
        for panel, (name, run) in zip(panels, self.items(), strict=True):
            (line,) = last.plot(run.gap, label=name)
            panel.fill_between(range(run.factor.size), run.lower, run.upper, color="0.88", label="bounds")
            panel.plot(run.factor, color=line.get_color(), label="contraction factor")
            panel.plot(run.observed, "k.", markersize=4, label="observed")
            panel.axhline(run.worst_case, color="0.4", linestyle=":", label="worst case")
            panel.set(title=f"{name} subspace", xlabel="iteration", ylim=(-0.03, 1.03))
        panels[0].set_ylabel("share of the gap left by a step")
        panels[0].legend()
        last.set(title="gap to the minimum", xlabel="iteration")
        if any(run.factor.size for run in self.values()):
            last.set_yscale("log", nonpositive="mask")
        last.legend()
        return last.figure


def rates(
    problem: Problem,
    *,
    subspaces: Sequence[str] = ("gradient", "memory", "full"),
    iterations: int = 30,
    init: Mapping[Variable, Any] | Result | None = None,
) -> Rates:
    """Run the plain MM subspace iteration, and compare each step with what the theory of its rate predicts.

    Up to 300 real unknowns the eigenvalues are exact. Above that no matrix is formed and they are estimates, which
    can only make the bounds narrower than the true ones.

    Parameters
    ----------
    problem
        Smooth, convex and in double precision, with quadratic terms that alone make it strongly convex.
    subspaces
        Among ``"gradient"``, ``"memory"``, ``"iterate"`` and ``"full"`` (half-quadratic). The paper's 3MG is
        ``"iterate"``: the gradient, x itself and the last step. ``"memory"``, the solver's default, leaves out x,
        and ``"gradient"`` the last step too, so neither meets the paper's Assumption 2(i).
    iterations
        The steps to take. A run ends sooner if its gap comes down to rounding.
    init
        The start of every run, as for `Problem.solve`.

    Examples
    --------
    >>> import mmops as mm
    >>> x = mm.Variable(2)
    >>> run = mm.rates(mm.Problem(mm.least_squares([1, 3] * x - [3, 1])))["gradient"]
    >>> print(run.factor[0].round(6), run.observed[0].round(6), run.upper[0].round(6))
    0.64 0.64 0.64
    """
    if not isinstance(problem, Problem):
        raise ModelError(f"rates takes an mm.Problem, not {problem!r}.")
    names = [subspaces] if isinstance(subspaces, str) or not np.iterable(subspaces) else list(subspaces)
    if not names or any(name not in SUBSPACES for name in names):
        raise ModelError(f"subspaces must be among {SUBSPACES}, not {subspaces!r}.")
    if not is_count(iterations, 1):
        raise ModelError(f"iterations must be a positive integer, not {iterations!r}.")
    with _analysed(problem, {} if init is None else problem._values_in(init)) as (landscape, minimum):
        start = landscape.position()
        return Rates({name: _follow(landscape, start, name, iterations, minimum) for name in names})


def step_rate(problem: Problem, variable: Variable, before: Array, step: Array) -> StepRate:
    """Equations (7) to (10) for an MM subspace step that was taken on ``problem`` from ``before``."""
    with _analysed(problem, {variable: before}) as (landscape, minimum):
        gap, move = landscape.value() - minimum, as_real(step)
        resolved = gap > SMALLEST_GAP * landscape.magnitude()
        factor, lower, upper, _ = _Bounds()(landscape.gradient(), move, landscape.majorant(), landscape.hessian())
        landscape.move(as_real(before) + move)
        left = max(landscape.value() - minimum, 0.0)
    return StepRate(factor, lower, upper, left / gap if resolved else math.nan, left)


@contextlib.contextmanager
def _analysed(problem: Problem, start: Mapping[Variable, Any]) -> Iterator[tuple[Landscape, float]]:
    """The problem at ``start`` and its least value, if it meets the paper's assumptions."""
    model = normalise(problem.objective, problem._names, problem._operators)
    _admit(model)
    try:
        with np.errstate(all="ignore"):
            landscape = Landscape(starting_point(model, start, 0))
            _admit_quadratic_part(landscape)
            yield landscape, _minimum(problem, model)
    except Singular:
        raise ModelError(f"The Hessian is too ill-conditioned for its rates to be computed. {_RIDGE}") from None
    except Breakdown as failure:
        raise ModelError(f"The objective fails along the run. {failure}") from failure


class _Bounds:
    """Equations (8) to (10): θₙ, its lower and upper bounds, and the greatest eigenvalue κ of AH⁻¹."""

    def __init__(self) -> None:
        self.of_hessian, self.of_pair = Extremes(), Extremes()

    def __call__(self, gradient: Array, step: Array, majorant: Symmetric, hessian: Symmetric) -> tuple[float, ...]:
        sigma_min, sigma_max = self.of_hessian(hessian)
        kappa_min, kappa_max = self.of_pair(majorant, hessian)
        factor = math.nan
        if step.any():
            factor = 1 + (gradient @ step) / (gradient @ hessian.solve(gradient))  # The step is −D(DᵀAD)⁺Dᵀg.
            # The step's own Rayleigh quotient improves an estimate that a cluster of eigenvalues has slowed.
            kappa_min = min(kappa_min, (step @ majorant.product(step)) / (step @ hessian.product(step)))
        figures = factor, 1 - 1 / kappa_min, _slowest(kappa_max, sigma_min, sigma_max), kappa_max
        return tuple(np.maximum(figures, 0.0).tolist())  # Rounding can take any of these just below zero.


def _slowest(kappa: float, least: float, greatest: float) -> float:
    """The form that equations (10) and (13) share, from Kantorovich's inequality."""
    return 1 - 4 * least * greatest / (least + greatest) ** 2 / kappa


def _follow(landscape: Landscape, x: Array, subspace: str, iterations: int, minimum: float) -> Contraction:
    landscape.move(x)
    gaps, step = [landscape.value() - minimum], np.zeros_like(x)
    rows: list[tuple[float, ...]] = []
    bounds, peaks = _Bounds(), landscape.curvatures()
    while len(rows) < iterations and gaps[-1] > max(SMALLEST_GAP * landscape.magnitude(), DEEPEST_FALL * gaps[0]):
        gradient, majorant, hessian = landscape.gradient(), landscape.majorant(), landscape.hessian()
        if not gradient.any():
            break
        if subspace == "full":
            step = -majorant.solve(gradient)
        else:
            directions = np.array([-gradient, step, x][: 1 + SUBSPACES.index(subspace)])
            curvature = directions @ np.array([majorant.product(direction) for direction in directions]).T
            step = minimise_quadratic(directions @ gradient, curvature, landscape.point.model.eps) @ directions
        rows.append(bounds(gradient, step, majorant, hessian))
        peaks = list(map(np.maximum, peaks, landscape.curvatures()))
        landscape.move(x := x + step)
        gaps.append(landscape.value() - minimum)
    gap, (factor, lower, upper, kappa) = np.maximum(gaps, 0.0), np.reshape(rows, (-1, 4)).T
    # Equation (13). With each weight at its peak over the run, the majorant is R + V for a V above every B(xₙ).
    least, greatest = Extremes()(landscape.quadratic_part())[0], Extremes()(landscape.majorant(peaks))[1]
    worst_case = _slowest(float(kappa.max()), least, greatest) if rows else math.nan
    return Contraction(factor, lower, upper, gap[1:] / gap[:-1], gap, np.sqrt(2 * gap / least), worst_case)


def _minimum(problem: Problem, model: Model) -> float:
    """The least value without the constant, from a tight solve less what a Newton step would still gain."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = problem.solve(tol=1e-9, progress=False)
    landscape = Landscape(Point(model, {variable: value.copy() for variable, value in result._values.items()}))
    if not result.history.stationarity[-1] <= 1e-6:
        raise ModelError(f"The minimum could not be found closely enough to measure gaps. {result.message} {_RIDGE}")
    gradient = landscape.gradient()
    return landscape.value() - float(gradient @ landscape.hessian().solve(gradient)) / 2


def _admit(model: Model) -> None:
    if curved := [term.label for term in model.terms if term.form.nonlinear or term in model.folded]:
        raise ModelError(
            f"The rates hold for linear expressions, and {curved[0]} holds a nonlinear one. Read the observed rate "
            "from result.report() instead."
        )
    rough = [label for labels in model.separable_labels.values() for label in labels]
    if rough := rough + [term.label for term in model.composite]:
        raise ModelError(
            f"The rates hold for smooth problems, and {rough[0]} is not smooth. Use a smooth stand-in such as "
            "mm.hyperbolic, or read the observed rate from result.report()."
        )
    if model.measured:
        raise ModelError(f"The rates rest on a majorant, and {model.measured[0].label} has none.")
    bent = [t.label for t in model.smooth if not ((fact := t.function.traits.convex) and fact.value)]
    if bent or model.cofactors:
        raise ModelError(
            f"The rates hold for strongly convex problems, and {bent[0] if bent else 'a product of unknowns'} is not "
            "known to be convex. Read the observed rate from result.report() instead."
        )
    if model.precision != np.float64:
        raise ModelError("Single precision cannot resolve the gaps; declare the variables in double precision.")
    admit(model)


def _admit_quadratic_part(landscape: Landscape) -> None:
    if strong_convexity(landscape.local) > 0:
        return
    try:
        # A random vector has a part in any null space, and a solve for it then fails.
        landscape.quadratic_part().solve(np.random.default_rng(0).standard_normal(landscape.size))
    except Singular:
        raise ModelError(
            f"The rates hold for strongly convex problems, and the quadratic terms leave a direction flat. {_RIDGE}"
        ) from None
