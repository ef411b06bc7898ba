"""The first iterations of a tomographic reconstruction, by passes over ordered subsets of its views.

Nothing proves that they converge, so the run's own point follows only while the objective falls.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mmops import tuning
from mmops.arrays import Array
from mmops.majorants.local import LocalModel
from mmops.operators.facts.views import view_length, view_order
from mmops.penalties.smooth.separable import SeparableEvaluator
from mmops.planning.composite_blocks import dual_loop, floored_majorant
from mmops.planning.options import Options
from mmops.planning.planner import Design
from mmops.schemes.prox.subset_passes import SubsetPasses
from mmops.schemes.sweep import Sweep


@dataclass
class OrderedSubsets:
    """``fit`` numbers the smooth term that holds the projector, whose views have ``length`` rows.

    ``to_come`` is the decrease that further passes would bring, if they ended because that was within the share
    ``gap`` of the value. ``steps`` counts the steps of all passes.
    """

    sweep: Sweep
    fit: int
    length: int
    gap: float
    to_come: float = math.inf
    steps: int = 0

    @property
    def local(self) -> LocalModel:
        return self.sweep.steps[0].local

    @property
    def views(self) -> int:
        return self.local.maps[self.fit].rows // self.length

    @property
    def count(self) -> int:
        """More subsets make cheaper steps, but each has a larger error."""
        return _even_count(self.views, tuning.SUBSETS_PER_ROOT * math.sqrt(self.views))

    def describe(self) -> str:
        return f"the first iterations take ordered subsets of the {self.views} views, {self.count} at first"

    def iterations(self) -> Iterator[bool]:
        """Each item is one iteration, and says whether more follow."""
        point, passes, count = self.local.point, self._passes(), self.count
        gains, since, failures, far = list[float](), 0, 0, False
        final = not self.local.composite
        passes.restart(count)
        for done in range(tuning.MOST_SUBSET_PASSES):
            before, plain = point.value, len(gains) + failures < tuning.PLAIN_SUBSET_PASSES
            # Near the edge of a domain, a first pass can do harm even though it lowers the objective.
            moved = (done > 0 or passes.fit.traits.domain_floor == -math.inf) and self._moved_to(
                passes.take(plain, far)
            )
            self.steps = passes.steps
            if moved:
                gains.append(before - point.value)
                size = abs(point.totals()[0])
                far = gains[-1] > tuning.FAR_SUBSET_GAIN * size
                # Each failure has shortened the steps, which makes the gains seem to die away.
                to_come = (1 + failures) * _to_come(gains, final) if len(gains) > since + 2 else math.inf
                if to_come <= self.gap * size:
                    # Careful passes with an inexact prox can level off above the minimum.
                    self.to_come = to_come if final or not failures else math.inf
                    break
                passes.succeeded(slowly=len(gains) > max(since + 2, 3) and gains[-1] > gains[-2] / 2)
            elif done == 0 and not self.local.quadratic:
                # The curvature at a start of the wrong size says little, and safeguarded steps soon mend that.
                for _ in range(tuning.SWEEPS_BEFORE_SUBSETS):
                    self.sweep.take()
                    yield True
                passes.restart(count)
                continue
            elif (failures := failures + 1) > tuning.MOST_FAILED_PASSES:
                break
            else:
                since, count = len(gains), _even_count(self.views, max(0.75 * count, tuning.FEWEST_SUBSETS))
                passes.failed()
                passes.restart(count)
            yield True
        yield False

    def _passes(self) -> SubsetPasses:
        local = self.local
        stored = local.maps[self.fit].explicit()
        assert stored is not None
        matrix = stored.matrix.tocsr()
        views = np.arange(matrix.shape[0]).reshape(-1, self.length)[view_order(matrix, self.length)]
        metric = functools.partial(floored_majorant, local, steps=3)
        return SubsetPasses(local, self.fit, matrix, views, metric, dual_loop(local, True) if local.composite else None)

    def _moved_to(self, x: Array | None) -> bool:
        """Take ``x`` if it does not raise the objective."""
        local, point = self.local, self.local.point
        before, start, lower = point.value, local.x.copy(), False
        if x is not None and np.isfinite(x).all():
            try:
                local.assign(x)
                if point.value == math.inf:  # A subset can empty a ray that another has counts on.
                    local.assign(x + 0.02 * (start - x))
                lower = point.value <= before
            finally:
                if not lower:
                    local.assign(start)
        return point.record("pass over ordered subsets", lower)


def _to_come(gains: list[float], final: bool) -> float:
    """The sum of the gains to come, with a wider margin if it is ``final``, so that no sweep need follow."""
    first, second, last = gains[-3:]
    if 0 < 16 * last <= 4 * second <= first:
        # Slow components show as a rising ratio, so that is taken to rise as much again, and to a third at least.
        ratio = (last / second) ** 2 / (second / first)
        return last * max(0.5, 2 * ratio / (1 - ratio)) if ratio < 1 else math.inf
    count = max(len(gains) // (3 if final else 4), 2)
    recent, earlier = sum(gains[-count:]), sum(gains[-2 * count : -count])
    tail = tuning.TAIL_MARGIN * recent / (earlier - recent) if recent < earlier else math.inf
    return recent * max(tail, 1.0 if final else 0.5) if recent else 0.0


def _even_count(views: int, wanted: float) -> int:
    """A count near the wanted one that divides the views if any does, since their angles are then evenly spaced."""
    divisors = [count for count in range(math.ceil(0.8 * wanted), int(1.15 * wanted) + 1) if views % count == 0]
    return min(divisors, key=lambda count: abs(count - wanted), default=round(0.9 * wanted))


def ordered_subsets(design: Design, options: Options, convex: bool) -> OrderedSubsets | None:
    """For a model of one variable, with first-order steps whose cost is mostly that of a projector.

    It must be ``convex`` but for a fit that holds a folded function, as that of transmitted counts with a background.
    """
    if len(design.choices) != 1 or not options.may_factor or options.updates or options.noise is not None:
        return None
    local, kind = design.choices[0].step.local, design.choices[0].kind
    # Conjugate gradients need no help, and without a prior they find the least answer.
    if kind not in ("prox", "inexact prox") and (kind != "subspace" or local.quadratic):
        return None
    if not (local.terms and local.block.is_whole) or local.comm.size > 1 or local.dtype.kind == "c":
        return None
    fit = int(np.argmax([linear.cost for linear in local.maps]))
    if local.terms[fit].term.layout.axis is not None or not isinstance(local.terms[fit].function, SeparableEvaluator):
        return None
    if any(term.function.constrains for term in local.composite) or design.choices[0].cost > 20 * local.step_cost:
        return None
    model, priors = local.point.model, [s.traits.convex for k, s in enumerate(local.terms) if k != fit]
    priors += [function.convex for function in (local.prox, *(t.function for t in local.composite)) if function]
    folded = local.terms[fit].term in model.folded and not model.cofactors
    if not (convex or (folded and all(fact and fact.value for fact in priors))):
        return None
    length, gap = view_length(local.maps[fit]), tuning.DEFAULT_GAP if convex else tuning.DEFAULT_NONCONVEX_GAP
    return OrderedSubsets(design.sweep, fit, length, gap) if length else None
