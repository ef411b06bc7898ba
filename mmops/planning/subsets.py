"""The first iterations of a tomographic reconstruction, by ordered subsets of its views with momentum.

Kim, Ramani and Fessler, "Combining ordered subsets and momentum for accelerated X-ray CT image reconstruction".
Such steps do not converge, so the run's own point follows only while the objective falls, and then its sweeps go on.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops import tuning
from mmops.arrays import Array, Weights
from mmops.kernels.fused import Pass
from mmops.majorants.local import LocalModel
from mmops.majorants.terms import accounted
from mmops.operators.base import LinearMap
from mmops.operators.facts.views import view_length
from mmops.operators.primitives.matrix import matrix
from mmops.penalties.smooth.separable import SeparableEvaluator
from mmops.planning.composite_blocks import dual_loop, floored_majorant
from mmops.planning.options import Options
from mmops.planning.planner import Design
from mmops.schemes.accelerators import Nesterov
from mmops.schemes.prox.vmfb import FORWARD
from mmops.schemes.sweep import Sweep

_EXTRAPOLATE = Pass("y x z momentum", "y = z + momentum * (z - x)\nx = z")


@dataclass(frozen=True)
class OrderedSubsets:
    """``fit`` numbers the smooth term that holds the projector, whose views have ``length`` rows."""

    sweep: Sweep
    fit: int
    length: int

    @property
    def local(self) -> LocalModel:
        return self.sweep.steps[0].local

    @property
    def count(self) -> int:
        """More subsets make longer passes, but leave more of each subset's own error."""
        return round(tuning.SUBSETS_PER_ROOT * math.sqrt(self.local.maps[self.fit].rows // self.length))

    def describe(self) -> str:
        views = self.local.maps[self.fit].rows // self.length
        return f"the first iterations take ordered subsets of the {views} views, {self.count} at first"

    def iterations(self) -> Iterator[bool]:
        """Each item is one pass over the views, and says whether more follow. A pass that fails halves the subsets."""
        local, point, count = self.local, self.local.point, self.count
        steps, gain = _Steps(self, count), 0.0
        for done in range(1, tuning.MOST_SUBSET_PASSES + 1):
            before, start = point.value, local.x.copy()
            lower = False
            try:
                if (x := steps.one_pass()) is not None:
                    local.assign(x)
                    if point.value == math.inf:  # A subset can empty a ray that another has counts on.
                        local.assign(x + 0.02 * (start - x))
                    lower = point.value <= before
            finally:
                if not lower:
                    local.assign(start)
            if point.record("pass over ordered subsets", lower):
                gain = (before - point.value) / (abs(point.totals()[0]) or math.inf)
                more = gain > tuning.LEAST_SUBSET_GAIN
            elif done == 1 and not local.quadratic:
                # The curvature at a start of the wrong size says little, and safeguarded steps soon mend that.
                for _ in range(tuning.SWEEPS_BEFORE_SUBSETS):
                    self.sweep.take()
                    yield True
                steps.restart()
                continue
            elif more := gain > tuning.GAIN_WORTH_HALVING and (count := count // 2) >= tuning.FEWEST_SUBSETS:
                del steps
                steps = _Steps(self, count)
            yield more and done < tuning.MOST_SUBSET_PASSES


class _Steps:
    """FISTA from the block's point, each step with one subset's estimate of the fit's gradient."""

    def __init__(self, start: OrderedSubsets, count: int) -> None:
        local = self.local = start.local
        self.state, stored = local.terms[start.fit], local.maps[start.fit].explicit()
        assert stored is not None
        self.others = [(s, linear) for s, linear in zip(local.terms, local.maps, strict=True) if s is not self.state]
        views, by_rows = np.arange(stored.matrix.shape[0]).reshape(-1, start.length), stored.matrix.tocsr()
        # By the golden ratio, each subset is far in angle from the last few.
        order = np.argsort(np.argsort(np.arange(count) * (math.sqrt(5) - 1) / 2 % 1))
        self.subsets: list[tuple[Array, LinearMap]] = [
            (rows := views[k::count].ravel(), matrix(by_rows[rows], local.dtype, local.compiled)) for k in order
        ]
        self.loop = dual_loop(local, True) if local.composite else None
        self.restart()

    def restart(self) -> None:
        x = self.local.x
        self.x, self.y, self.gradient, self.nesterov = x.copy(), x.copy(), x.copy(), Nesterov()
        self.step: Weights | None = None

    def one_pass(self) -> Array | None:
        """None if a gradient is not finite."""
        local, loop = self.local, self.loop
        if self.step is None or not local.quadratic:
            self.step = 1 / local.conformed(floored_majorant(local, tuning.METRIC_MAJORANT_WEIGHT, 3))
            if loop is not None:
                loop.prepare(self.step)
        for rows, linear in self.subsets:
            if not np.isfinite(gradient := self._gradient(rows, linear)).all():
                return None
            FORWARD(local.compiled, z := gradient if loop is None else loop.v, self.y, gradient, self.step)
            if loop is not None:
                loop.run(1.0, tuning.SUBSET_DUAL_STEPS)
                z = loop.z
            elif local.prox is not None:
                local.prox.prox(z, self.step, z)
            _EXTRAPOLATE(local.compiled, self.y, self.x, z, self.nesterov.momentum())
        return self.x

    def _gradient(self, rows: Array, linear: LinearMap) -> Array:
        local, state, y = self.local, self.state, self.y
        t, offset, floor = state.argument.copy(), state.term.form.offset, state.traits.domain_floor
        if floor > -math.inf and local.prox is not None:
            local.prox.project(y := y.copy())
        image = self._timed(linear.forward, y) + (0 if offset is None else np.broadcast_to(offset, t.size)[rows])
        t[rows] = image if floor == -math.inf else np.maximum(image, floor + 0.1 * (t[rows] - floor))
        state.function.gradient(t, dual := np.empty_like(t))
        self._timed(linear.apply_adjoint, dual[rows] * (t.size / rows.size), self.gradient, False)
        for other, jacobian in self.others:
            t = other.term.form.evaluate(dict.fromkeys(local.variables, y))
            other.function.gradient(t, dual := np.empty_like(t))
            jacobian.apply_adjoint(dual, self.gradient, True)
        return self.gradient

    def _timed(self, call: Callable[..., Any], *arguments: Any) -> Any:
        return accounted(self.local.point.seconds, self.state.term.label, "operator", call, *arguments)


def ordered_subsets(design: Design, options: Options) -> OrderedSubsets | None:
    """For a convex model of one variable, with first-order steps whose cost is mostly that of a projector."""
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
    length = view_length(local.maps[fit])
    return OrderedSubsets(design.sweep, fit, length) if length else None
