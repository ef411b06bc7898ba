"""FISTA steps that each read one subset of a projector's views.

Plain passes follow Kim, Ramani and Fessler, "Combining ordered subsets and momentum for accelerated X-ray CT image
reconstruction". A subset's own error soon limits those. An anchored pass takes the whole gradient at its start, and
asks a subset only how that changes, as in Johnson and Zhang, "Accelerating stochastic gradient descent using
predictive variance reduction". The change comes from the fit's quadratic model, so a step reads its rows once.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mmops import tuning
from mmops.arrays import Array, Weights
from mmops.kernels.fused import Pass
from mmops.majorants.diagonal import term_majorant
from mmops.majorants.local import LocalModel
from mmops.majorants.terms import accounted
from mmops.modelling.symbols import Variable
from mmops.operators.primitives.compressed import Rows
from mmops.schemes.accelerators import Nesterov
from mmops.schemes.composite.dual_loops import DualLoop

# These also prepare the next step: its distance from the anchor, and the part of its gradient that is known already.
_MOMENTUM = "y = z + momentum * (z - x)\nx = z\noffset = y - anchor\ngradient = known"
_STATE = "x y offset gradient anchor known momentum"
_EXTRAPOLATE = Pass(f"{_STATE} z", _MOMENTUM)
_BOX_STEP = Pass(f"{_STATE} step lower upper", f"z = minimum(maximum(y - step * gradient, lower), upper)\n{_MOMENTUM}")
_FORWARD = Pass("out y gradient step", "out = y - step * gradient", sums=["out"])


class SubsetPasses:
    """Steps from the block's point that leave it as it is. ``fit`` numbers the term whose stored matrix is ``matrix``.

    ``views`` holds each view's rows, in the order of their angles. ``loop`` solves the prox if that is not exact.
    """

    def __init__(
        self,
        local: LocalModel,
        fit: int,
        matrix: Any,
        views: Array,
        metric_at: Callable[[float], Weights],
        loop: DualLoop | None,
    ) -> None:
        self.local, self.matrix, self.views, self.metric_at, self.loop = local, matrix, views, metric_at, loop
        self.fit, self.rng, self.steps = local.terms[fit], np.random.default_rng(0), 0
        self.length, self.majorant_weight = tuning.SUBSET_STEP, tuning.METRIC_MAJORANT_WEIGHT
        self._metric_weight = self.majorant_weight
        pairs = zip(local.terms, local.maps, strict=True)
        self.priors = [(s, linear, s.argument.copy(), s.argument.copy()) for s, linear in pairs if s is not self.fit]
        self.bounds: tuple[Weights, Weights] | None = None
        if loop is None and (local.prox is None or local.prox.is_box):
            self.bounds = (-math.inf, math.inf) if local.prox is None else (local.prox.lower, local.prox.upper)

    def restart(self, count: int) -> None:
        """Deal the views into ``count`` subsets, and start again from the block's point."""
        self.subsets = [Rows(self.matrix, self.views[k::count].ravel(), self.local.compiled) for k in range(count)]
        # By the golden ratio, each subset is far in angle from the last few.
        self.order = np.argsort(np.argsort(np.arange(count) * (math.sqrt(5) - 1) / 2 % 1))
        self.x, self.y, self.offset, self.gradient = (self.local.x.copy() for _ in range(4))
        self.nesterov, self.passes, self.friction = Nesterov(), 0, tuning.SUBSET_FRICTION

    def take(self, plain: bool, far: bool) -> Array | None:
        """The point after one pass, or None if a gradient is not finite. If the last went ``far``, renew the metric."""
        self.passes += 1
        aged = far or self.passes in tuning.SUBSET_METRIC_PASSES or self._metric_weight > 3 * self.majorant_weight
        if self.passes == 1 or (aged and not self.local.quadratic):
            self._renew_step()
        return self._plain() if plain else self._anchored()

    def succeeded(self, slowly: bool) -> None:
        self.majorant_weight = max(self.majorant_weight / 2, tuning.METRIC_MAJORANT_WEIGHT)
        if slowly:  # The slowest components want more momentum.
            self.friction = max(0.7 * self.friction, tuning.LEAST_SUBSET_FRICTION)

    def failed(self) -> None:
        """Take shorter steps, and trust the local curvature less."""
        self.length, self.majorant_weight = (
            tuning.SUBSET_STEP_CUT * self.length,
            min(tuning.SUBSET_WEIGHT_RISE * self.majorant_weight, 1.0),
        )

    def _plain(self) -> Array | None:
        """The point after a step with each subset's own estimate of the fit's gradient. None if one is not finite."""
        self.gradient.fill(0)
        for done, k in enumerate(self.order):
            self._add_estimate(self.subsets[k])
            if done % self.period == 0:
                self._add_priors(min(self.period, self.order.size - done))
            if not self._step(0.0):
                return None
        return self.x

    def _anchored(self) -> Array | None:
        """The point after a few steps with each subset, anchored at the block's point."""
        local, count, period = self.local, len(self.subsets), self.period
        curvature = np.broadcast_to(self.fit.curvature(self.majorant_weight), self.matrix.shape[0])
        weights = [(curvature[s.rows] * (curvature.size / s.rows.size)).astype(local.dtype) for s in self.subsets]
        # The priors' change is added at every few steps only, that many times over.
        whole, before_priors = local.gradient(), local.gradient().copy()
        for state, linear, _, _ in self.priors:
            linear.apply_adjoint(-period * state.gradient, before_priors, True)
        # An order that repeats exactly would resonate with the momentum.
        turns = (self.order * self.rng.choice((-1, 1)) + self.rng.integers(count) for _ in range(tuning.SUBSET_ROUNDS))
        order = np.concatenate(list(turns)) % count
        self.offset[...], self.gradient[...] = self.y - local.x, before_priors
        for done, k in enumerate(order):
            self._timed(self.subsets[k].add_normal_product, weights[k], self.offset, self.gradient)
            if done % period == 0:
                self._add_priors(period)
            if not self._step(whole if (done + 1) % period else before_priors):
                return None
        return self.x

    def _renew_step(self) -> None:
        local, self._metric_weight = self.local, self.majorant_weight
        self.step = self.length / local.conformed(self.metric_at(self.majorant_weight))
        if self.loop is not None:
            self.loop.prepare(self.step)
        # Under momentum, a prior makes x swing by an angle in each step that is the root of its share of the metric.
        peaks = (term_majorant(linear, float(np.max(state.curvature())), 3).value for state, linear, *_ in self.priors)
        share = float(np.max(self.step * sum(peaks, 0.0)))
        self.period = (
            int(np.clip(tuning.PRIOR_SWING / math.sqrt(share), 1, tuning.LONGEST_PRIOR_PERIOD)) if share > 0 else 1
        )

    def _step(self, known: Weights) -> bool:
        """A forward-backward step from y, and the momentum. ``known`` is what the next gradient starts as."""
        local, loop, self.steps = self.local, self.loop, self.steps + 1
        momentum = min(self.nesterov.momentum(), 1 - self.friction / len(self.subsets))
        state = (self.x, self.y, self.offset, self.gradient, local.x, known, momentum)
        if self.bounds is not None:
            _BOX_STEP(local.compiled, *state, self.step, *self.bounds)
            return True
        z = np.empty_like(self.x) if loop is None else loop.v
        if not math.isfinite(_FORWARD(local.compiled, z, self.y, self.gradient, self.step)[0]):
            return False
        if loop is not None:
            loop.run(1.0, tuning.SUBSET_DUAL_STEPS)
        elif local.prox is not None:
            local.prox.prox(z, self.step, z)
        _EXTRAPOLATE(local.compiled, *state, z if loop is None else loop.z)
        return True

    def _add_priors(self, times: int) -> None:
        values: dict[Variable, Array] = dict.fromkeys(self.local.variables, self.y)
        for state, linear, t, dual in self.priors:
            state.function.gradient(state.term.form.evaluate(values, t), dual)
            if times > 1:
                dual *= times
            linear.apply_adjoint(dual, self.gradient, True)

    def _add_estimate(self, subset: Rows) -> None:
        local, state, y, rows = self.local, self.fit, self.y, subset.rows
        t, offset, floor = state.argument.copy(), state.term.form.offset, state.traits.domain_floor
        if floor > -math.inf and local.prox is not None:
            local.prox.project(y := y.copy())
        image = np.zeros(rows.size, t.dtype) if offset is None else np.broadcast_to(offset, t.size)[rows]
        self._timed(subset.add_product, y, image, False)
        t[rows] = image if floor == -math.inf else np.maximum(image, floor + 0.1 * (t[rows] - floor))
        state.function.gradient(t, dual := np.empty_like(t))
        self._timed(subset.add_product, dual[rows] * (t.size / rows.size), self.gradient, True)

    def _timed(self, call: Callable[..., Any], *arguments: Any) -> None:
        accounted(self.local.point.seconds, self.fit.term.label, "operator", call, *arguments)
