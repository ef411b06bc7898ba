"""The gap between the value and the minimum: a certificate where there is one, and otherwise an estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mmops import tuning
from mmops.arrays import Array
from mmops.duality.certificate import Bound, complementarity, duality_gap, gap_to_infima
from mmops.duality.decrement import newton_decrement
from mmops.duality.lagrangian import Lagrangian
from mmops.duality.tangents import tangents
from mmops.evidence import Evidence
from mmops.majorants.block import Piece
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Point
from mmops.modelling.model import CompositeTerm
from mmops.operators.stencils import difference_shapes
from mmops.schemes.step import Step
from mmops.solving.sizes import independent_parts


@dataclass(frozen=True)
class Gap:
    """How far the value may lie above the minimum. ``evidence`` is ESTIMATED unless it is a bound."""

    value: float = math.inf
    evidence: Evidence = Evidence.ESTIMATED

    @property
    def certified(self) -> bool:
        return self.evidence == Evidence.PROVEN and self.value < math.inf


@dataclass
class Assessment:
    """What the point itself tells of its gap, added up over the blocks."""

    bound: Bound = field(default_factory=lambda: Bound(0.0))
    estimate: float = 0.0
    # Each block, with the Newton move that was found for it.
    moves: list[tuple[LocalModel, Array]] = field(default_factory=list)


def objective_size(point: Point) -> float:
    """The modulus of the terms' sum. Where they cancel, it is a thousandth of their own moduli."""
    total, moduli = point.totals()
    return max(abs(total), 1e-3 * moduli)


def composite_duals(steps: Sequence[Step]) -> dict[CompositeTerm, Array]:
    duals: dict[CompositeTerm, Array] = {}
    for step in steps:
        step.local.sync()
        duals.update(zip(step.local.composite, step.duals() or (), strict=True))
    return duals


def remaining_decrease(values: Sequence[float], measures: Sequence[float]) -> tuple[float, float]:
    """The decrease over the last third of a run, and the sum of the decreases to come if they keep shrinking so.

    A power law and a linear rate both shrink the decrease from one such stretch to the next. On a plateau the value
    hardly falls, but nor does the stationarity measure, which gives a second ratio.
    """
    last = len(values) - 1
    middle = min(int(last / tuning.HISTORY_WINDOW), last - 1)
    first, half = min(int(middle / tuning.HISTORY_WINDOW), middle - 1), last // 2
    if first < 0:
        return math.inf, math.inf
    earlier, recent = values[first] - values[middle], max(values[middle] - values[last], 0.0)
    by_values = recent * _geometric_tail(recent, earlier) * tuning.TAIL_MARGIN
    then, now = min(measures[half // 2 : half + 1]), min(measures[half:])
    return recent, max(by_values, (values[half] - values[last]) * _geometric_tail(now, then))


def remaining_newton_decrease(values: Sequence[float]) -> float:
    """The decrease to come, if the gains have shrunk as fast as Newton steps make them for half the run."""
    gains = -np.diff(values[-max(len(values) // 2, 3) :])
    fast = gains[-1] <= gains[-2] / 4 and gains[-1] <= gains[0] / 4.0 ** min(len(gains) - 1, 100)
    return max(float(gains[-1]), 0.0) / 4 if fast else math.inf


def _geometric_tail(now: float, before: float) -> float:
    """r + r² + … for r = now / before, up to ten."""
    return now / (before - now) if before > 1.1 * now else 10.0


class Assessor:
    """Blocks that share terms are assessed jointly, unless they are factors of a product."""

    def __init__(self, point: Point, steps: Sequence[Step]) -> None:
        self.point, self.steps = point, steps
        self._blocks: list[tuple[LocalModel, Step | None]] = []

    def __call__(self, count: int, memory: int = 1, enough: float = math.inf, tight: float = 0.0) -> Assessment:
        """With up to ``count`` steps of `newton_decrement`, which a bound within ``tight`` makes needless."""
        total, duals, size = Assessment(), composite_duals(self.steps), objective_size(self.point)
        for local, step in self.blocks:
            local.sync()
            convex = local.variables.isdisjoint(self.point.model.cofactors)
            own = step.bound() if step is not None and convex else None
            bound, estimate = Bound() if own is None else Bound(own, _convexity(local)), math.inf
            if (
                local.nonlinear
                and step is not None
                and (expected := step.expected_decrease() if count else None) is not None
            ):
                estimate = tuning.PROBE_MARGIN * expected
            elif own is None or (own > tight and count and step is not None and not step.exact):
                lagrangian = Lagrangian(local, [duals[term] for term in local.composite], size)
                bound = duality_gap(lagrangian) if own is None else bound
                if (recent := _recent_gain(lagrangian, step, count)) <= tight:
                    estimate = recent
                elif bound.gap > tight and count:
                    solved, estimate, move = _probed(lagrangian, step, count, memory, enough)
                    bound = min(bound, solved)
                    total.moves += [] if move is None or local.cofactors else [(local, move)]
            total.bound = Bound(total.bound.gap + bound.gap, min(total.bound.evidence, bound.evidence))
            total.estimate += min(estimate, bound.gap)
        return total

    @property
    def blocks(self) -> list[tuple[LocalModel, Step | None]]:
        """Each with its step, if it has just one."""
        model = self.point.model
        for part in [] if self._blocks or not self.steps else independent_parts(list(self.steps)):
            variables = dict.fromkeys(variable for step in part for variable in step.local.block.places)
            if len(part) == 1 or not model.cofactors.keys().isdisjoint(variables):
                self._blocks += [(step.local, step) for step in part]
            else:
                self._blocks.append((LocalModel(self.point, [Piece(variable) for variable in variables]), None))
        return self._blocks

    def gap_to_infima(self) -> Bound:
        """The sum over the blocks of `gap_to_infima`."""
        duals, size = composite_duals(self.steps), objective_size(self.point)
        blocks = (Lagrangian(local, [duals[term] for term in local.composite], size) for local, _ in self.blocks)
        bounds = [gap_to_infima(lagrangian) for lagrangian in blocks]
        return Bound(sum(bound.gap for bound in bounds), min(bound.evidence for bound in bounds))

    def exact_fit_value(self, share: float) -> float:
        """The objective if each term's argument missed by this share of its spread about the mean."""
        point, total = self.point, 0.0
        for term in point.model.terms:
            image = term.form.evaluate(point.values) if isinstance(term, CompositeTerm) else point.states[term].argument
            image = image - (0 if term.form.offset is None else term.form.offset)
            miss = (share * (image - image.mean())).astype(image.dtype)
            if not isinstance(term, CompositeTerm):
                # One entry near the edge of a domain can have a curvature beyond all the others together.
                curvature = np.atleast_1d(point.states[term].curvature(0.0))
                typical = np.median(curvature[curvature > 0]) if curvature.any() else 0.0
                total += float(np.sum(np.minimum(curvature, typical) * np.abs(miss).astype(float) ** 2)) / 2
            elif not term.function.constrains:
                total += abs(term.function.value(miss) - term.function.value(0 * miss))
        for variable, function in point.model.separable.items():
            if not function.constrains and function.convex and function.convex.value:
                x = point.values[variable]
                miss = (share * (x - x.mean())).astype(x.dtype)
                total += function.value(x + miss) + function.value(x - miss) - 2 * function.value(x)
        return point.model.comm.total(total)


def _convexity(local: LocalModel) -> Evidence:
    """The weakest evidence that a smooth term of the block is convex."""
    facts = (state.traits.convex for state in local.terms)
    return min((fact.evidence if fact else Evidence.ESTIMATED for fact in facts), default=Evidence.PROVEN)


def _recent_gain(lagrangian: Lagrangian, step: Step | None, count: int) -> float:
    """The estimate from the run's own last steps, if they were conjugate gradient steps; otherwise infinity.

    A short probe would only start those steps again, without their memory. It sees more only by scaling the columns.
    """
    gains, diagonal = step.conjugate_gains() if step is not None else (), lagrangian.diagonal
    if not 0 < count <= min(len(gains), tuning.MOST_PROBE_STEPS):
        return math.inf
    alike = np.max(diagonal) <= tuning.DIAGONAL_SPREAD * np.min(diagonal)
    last, before = sum(gains[-count:]), sum(gains[-2 * count : -count])
    # The next steps would gain as much as the last, or less by the ratio at which the gains are falling.
    return tuning.PROBE_MARGIN * last * (last / before if before > last else 1.0) if alike else math.inf


def _probed(
    lagrangian: Lagrangian, step: Step | None, count: int, memory: int, enough: float
) -> tuple[Bound, float, Array | None]:
    """The bound that the Newton move's duals give, an estimate of the gap, and the move."""
    local = lagrangian.local
    own = step.expected_decrease() if step is not None and not local.nonlinear else None
    if (directions := tangents(lagrangian)) is None:
        # The step's own account is all that there is to go by.
        return Bound(), 0.0 if own is None or local.composite else own, None
    curvature = step.curvature() if step is not None and local.prox is None and not local.composite else None
    newton = newton_decrement(lagrangian, directions, count, memory, enough, curvature.solve if curvature else None)
    estimate = tuning.PROBE_MARGIN * newton.decrease
    estimate += tuning.PROBE_MARGIN * complementarity(lagrangian) if own is None else own
    if local.composite and not local.terms:
        # With only kinks, the gap is of the first order in the residual, and the decrement of the second.
        grids = (shape for summand in lagrangian.summands for shape in difference_shapes(summand.linear))
        image = own is not None and any(math.prod(shape) >= tuning.SMALLEST_SPLITTING for shape in grids)
        margin = tuning.IMAGE_KINK_MARGIN if image else tuning.KINK_MARGIN
        estimate = max(estimate, margin * math.sqrt(newton.decrease * lagrangian.size))
    worthwhile = newton.solved or (memory > 2 and newton.decrease <= enough)
    return duality_gap(lagrangian, newton) if worthwhile else Bound(), estimate, newton.move
