"""Levenberg-Marquardt steps on a small block, or on each of the small problems that a block splits into.

Entries that enter linearly are eliminated, as in Kaufman, "A variable projection method for solving separable
nonlinear least squares problems". Bounds are kept by an active set.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops import tuning
from mmops.arrays import Array, as_real, is_complex
from mmops.majorants.components import Components, members
from mmops.majorants.factored import row_weights
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Watch
from mmops.schemes import safeguard
from mmops.schemes.nonlinear.trust_region import Spectral, decrease, norms
from mmops.schemes.step import Step


@dataclass
class _Model:
    """For each problem: √W J, the gradient, and the rounding errors of the value and of each entry of the gradient."""

    matrices: Array
    gradient: Array
    noise: Array
    gradient_noise: Array


class LevenbergMarquardt(Step):
    """Each problem has its own trust region, and is accepted or rejected alone. Arrays have a row for each."""

    def __init__(self, local: LocalModel, groups: Components, linear: Array, bounds: tuple[Array, Array]) -> None:
        super().__init__(local)
        self.groups, self.weight = groups, safeguard.Scale(tuning.MAJORANT_WEIGHT)
        pairs = zip(local.terms, groups.labels, strict=True)
        labels = [own.repeat(2) if is_complex(state.term.form.dtype) else own for state, own in pairs]
        self.rows = members(np.concatenate(labels), groups.count)
        self.lower, self.upper = map(groups.gathered, bounds)
        self.eliminable = groups.gathered(linear.repeat(2) if is_complex(local.dtype) else linear) > 0
        self.eliminable &= (self.lower == -np.inf) & (self.upper == np.inf)
        self.linear, self._steps, self._rescues = np.zeros_like(self.eliminable), 0, 0
        # Lengths are measured in the greatest norms that the columns have had.
        self.scales, self.radius = np.zeros(groups.columns.shape), np.zeros(groups.count)
        self._first_sizes = np.zeros(groups.count)
        self._near_bound = np.zeros(groups.columns.shape, bool)
        self._hesitations = np.zeros(groups.columns.shape, int)
        self._live = np.arange(groups.count)
        self._watch = Watch(self.point, {v for state in local.terms for v in state.term.form.variables})

    def take(self) -> float:
        """x⁺ = x + d, where d minimises the Gauss-Newton model within the radius. That shrinks until x⁺ is accepted."""
        local, groups = self.local, self.groups
        if self._watch.stale or not self._live.size:
            self._live = np.arange(groups.count)
        self._steps += 1
        if self._steps == tuning.JOINT_STEPS + 1 and self.eliminable.any():
            start, self.linear = local.smooth_value(), self.eliminable
            self._project(self._live)
            if (fall := start - local.smooth_value()) > tuning.SUFFICIENT_DECREASE * abs(start):
                return fall
        live, x, before = self._live, groups.gathered(local.x), self._values()
        model, first = self._reduced(live), None
        for _ in range(tuning.MOST_BACKTRACKS // 2):
            z, (z_live, predicted, length, damped) = x.copy(), self._proposal(model, live, x[live], self.radius[live])
            first = np.maximum(predicted - 4 * model.noise, 0.0) if first is None else first
            z[live] = z_live
            if np.array_equal(x, z) and not damped.any():
                break
            local.assign(groups.scattered(z))
            if self.linear.any():
                self._project(live)
            gain = (before - self._values())[live]
            accepted = safeguard.armijo_excess(gain, 0.0, np.maximum(predicted, 0.0)) <= 0
            unresolved = (np.abs(predicted) <= model.noise) & (gain >= -4 * model.noise)
            ratio = np.where(predicted > 0, gain / predicted, -1.0)
            shrunk = np.where(ratio >= 0.25, self.radius[live], np.minimum(self.radius[live], length) / 4)
            radius = np.where((ratio > 0.75) | unresolved, np.maximum(self.radius[live], 2 * length), shrunk)
            self.radius[live] = np.maximum(radius, 1e-200)
            self.weight.judged(self.point.record("Levenberg-Marquardt step", bool(accepted.mean() > 0.5)))
            if not accepted.all():
                z = groups.gathered(local.x)
                z[live[~accepted]] = x[live[~accepted]]
                local.assign(groups.scattered(z))
            if (accepted & ~unresolved).any() or unresolved.all() or self.point.out_of_time():
                # A problem whose undamped step is lost in rounding is solved.
                self._live = live[damped | ~unresolved]
                break
        self._watch.mark()
        return 0.0 if first is None else float(first.sum())

    def predicted_decrease(self) -> float:
        """That of the next step, with a damping no greater than the curvature that the columns have had."""
        every = np.arange(self.groups.count)
        model, total = self._reduced(every), np.zeros(every.size)
        if self.linear.any():
            whole = self._model(every)
            total = decrease(whole.matrices, whole.gradient, self._linear_move(whole, every))
        x = self.groups.gathered(self.local.x)
        predicted = self._proposal(model, every, x, self.radius, most_damping=1.0)[1]
        return float(np.maximum(np.maximum(predicted, 0.0) + total - 4 * model.noise, 0.0).sum())

    def expected_decrease(self) -> float:
        return self.predicted_decrease()

    def off_plateau(self) -> Array | None:
        """Clearly lower entries, found by rescaling one that the model has stopped depending on. The block is kept.

        A decay that is far too fast, or a peak beyond the data, has no slope to bring it back.
        """
        local, groups, every = self.local, self.groups, np.arange(self.groups.count)
        start, x, before = local.x.copy(), groups.gathered(local.x), self._values()
        effects = np.linalg.norm(self._model(every).matrices, axis=1) * np.abs(x)
        idle = (effects <= tuning.PLATEAU_EFFECT * np.sqrt(2 * np.abs(before))[:, None]) & (x != 0) & ~self.eliminable
        if not idle.any() or self._rescues >= groups.width:
            return None
        best, least, linear = x.copy(), before - tuning.PLATEAU_GAIN * np.abs(before), self.linear
        try:
            self.linear = self.eliminable
            for column, factor in itertools.product(np.flatnonzero(idle.any(0)), tuning.PLATEAU_FACTORS):
                z = x.copy()
                z[idle[:, column], column] *= factor
                local.assign(groups.scattered(np.clip(z, self.lower, self.upper)))
                if self.linear.any():
                    self._project(every)
                lower = (values := self._values()) < least
                best[lower], least[lower] = groups.gathered(local.x)[lower], values[lower]
                if self.point.out_of_time():
                    break
        finally:
            self.linear = linear
            local.assign(start)
        if not (moved := (best != x).any(1)).any():
            return None
        self.radius[moved], self._rescues = 0.0, self._rescues + 1
        return groups.scattered(best)

    def _values(self) -> Array:
        """Each problem's share of the objective. It is infinite outside the domain."""
        local, count = self.local, self.groups.count
        if count == 1:
            total = np.array([local.smooth_value()])
        else:
            total = np.zeros(count)
            for state, labels in zip(local.terms, self.groups.labels, strict=True):
                function: Any = state.function
                entries = np.where(np.isfinite(state.argument), function.entries(state.argument), np.inf)
                total += np.bincount(labels + 1, entries, count + 1)[1:]
        return np.where(np.isfinite(total), total, np.inf)

    def _stacked(self, parts: list[Array], live: Array) -> Array:
        return np.concatenate([*map(as_real, parts), [0.0]])[self.rows[live]]

    def _model(self, live: Array, wanted: Array | None = None) -> _Model:
        """Only the ``wanted`` columns are formed."""
        local, groups = self.local, self.groups
        matrices = np.zeros((*self.rows[live].shape, groups.width))
        for number in range(groups.width) if wanted is None else np.flatnonzero(wanted):
            direction = local.new_direction()
            direction.vector = groups.unit(int(number))
            matrices[:, :, number] = self._stacked(local.forward(direction).images, live)
        slopes = self._stacked([state.gradient for state in local.terms], live)
        roots = np.sqrt(self._stacked([row_weights(state, self.weight.value) for state in local.terms], live))
        offsets = [
            np.zeros_like(s.argument) + (0 if s.term.form.offset is None else s.term.form.offset) for s in local.terms
        ]
        sizes = np.abs(self._stacked(offsets, live)) + np.abs(self._stacked([s.argument for s in local.terms], live))
        moduli = np.abs(matrices)
        sizes += np.einsum("nij,nj->ni", moduli, np.abs(groups.gathered(local.x)[live]))
        noise = local.eps * (
            norms(slopes * sizes) + local.eps * norms(roots * sizes) ** 2 + 4 * np.abs(self._values()[live])
        )
        gradient_noise = 8 * local.eps * np.einsum("nij,ni->nj", moduli, np.abs(slopes))
        gradient = np.einsum("nij,ni->nj", matrices, slopes)
        return _Model(matrices * roots[:, :, None], gradient, noise, gradient_noise)

    def _reduced(self, live: Array) -> _Model:
        """The model in the other entries once the linear ones have followed them, in the units of the trust region."""
        model, linear = self._model(live), self.linear[live]
        if not (np.isfinite(model.matrices).all() and np.isfinite(model.gradient).all()):
            raise self.local.breakdown()
        lengths = np.sqrt(np.einsum("nij,nij->nj", model.matrices, model.matrices))
        if linear.any():
            units = np.where(linear & (lengths > 0), 1 / lengths, 0.0)
            basis = model.matrices * units[:, None, :]
            shares = Spectral(basis, model.noise).solve(basis.mT @ model.matrices)
            model.gradient = model.gradient - np.einsum("nij,ni->nj", shares, model.gradient * units)
            model.matrices = model.matrices - basis @ shares
        x, size = np.abs(self.groups.gathered(self.local.x)[live]), np.sqrt(2 * np.abs(self._values()[live]))
        # Lengths that were met at a far greater misfit say nothing of these.
        fresh = (self.radius[live] == 0) | (size < tuning.RESCALING_FALL * self._first_sizes[live])
        self.scales[live[fresh]], self._first_sizes[live[fresh]] = 0.0, size[fresh]
        # A column may be short only for now, so at first no entry is to change by many times its own size.
        typical = np.maximum(norms(lengths * x * ~linear), 1e-3 * size)[:, None]
        own = np.where(
            fresh[:, None] & (x > 0), np.minimum(tuning.LEAST_COLUMN_SHARE * typical / x, 1e6 * lengths), 0.0
        )
        scales = self.scales[live] = np.maximum(self.scales[live], np.maximum(lengths, own))
        first = tuning.FIRST_RADIUS * norms(scales * x * ~linear)
        self.radius[live] = np.where(fresh, np.where(first > 1e-6 * size, first, size + 1e-200), self.radius[live])
        units = np.where(linear | (scales == 0), 0.0, 1 / scales)
        return _Model(
            model.matrices * units[:, None, :], model.gradient * units, model.noise, model.gradient_noise * units
        )

    def _proposal(
        self, model: _Model, live: Array, x: Array, radius: Array, most_damping: float = np.inf
    ) -> tuple[Array, Array, Array, Array]:
        """The end of each step, its predicted decrease, its length, and whether the radius cut it short."""
        lower, upper, scales = self.lower[live], self.upper[live], self.scales[live]
        free = ~self.linear[live] & (scales > 0)
        free &= ~((x <= lower) & (model.gradient > 0)) & ~((x >= upper) & (model.gradient < 0))
        for _ in range(self.groups.width):
            spectral = Spectral(model.matrices * free[:, None, :], norms(model.gradient_noise))
            slopes = spectral.slopes(model.gradient * free)
            damping = np.minimum(spectral.damping(slopes, radius), most_damping)
            move = spectral.move(slopes, damping) * free
            if not (blocked := ((x <= lower) & (move < 0)) | ((x >= upper) & (move > 0))).any():
                break
            free &= ~blocked
        wanted = x + np.where(free, move / scales, 0.0)
        if most_damping == np.inf:
            # Poles and other branches often lie across zero, so at first a step stops short of a change of sign.
            reach = np.where(self._hesitations[live] < tuning.HESITATIONS, 0.75 * x / (x - wanted), 1.0)
            reach = np.where((reach > 0) & (reach < 1), reach, 1.0)
            self._hesitations[live] += reach < 1
            share = reach.min(1, keepdims=True)
            wanted, damping = x + share * (wanted - x), np.where(share[:, 0] < 1, np.inf, damping)
            move = share * move
        z = np.clip(wanted, lower, upper)
        if most_damping < np.inf:
            # Clipping can spoil a step, whereas its part up to the first bound descends.
            reach = np.min(np.where(z != wanted, (z - x) / (wanted - x), 1.0), axis=1, keepdims=True)
            moves = (z - x) * scales, reach * move
            return (
                z,
                np.maximum(*(decrease(model.matrices, model.gradient, d) for d in moves)),
                norms(move),
                damping > 0,
            )
        # On a bound, as at an amplitude of zero, other columns may vanish. So a step lands there only at a second try.
        clipped, near = z != wanted, self._near_bound[live]
        z, self._near_bound[live] = np.where(clipped & ~near, x + 0.9 * (z - x), z), clipped
        return (
            z,
            decrease(model.matrices, model.gradient, (z - x) * scales),
            norms(move),
            (damping > 0) | clipped.any(1),
        )

    def _linear_move(self, model: _Model, live: Array) -> Array:
        lengths = np.sqrt(np.einsum("nij,nij->nj", model.matrices, model.matrices))
        usable = (np.isfinite(lengths) & np.isfinite(model.gradient)).all(1, keepdims=True)
        units = np.where(self.linear[live] & usable & (lengths > 0), 1 / lengths, 0.0)
        spectral = Spectral(np.nan_to_num(model.matrices * units[:, None, :]), model.noise)
        return np.asarray(-units * spectral.solve(np.nan_to_num(model.gradient * units)[:, :, None])[:, :, 0])

    def _project(self, live: Array) -> None:
        """Minimise over the linear entries, in each problem where that lowers the value."""
        local, groups, before = self.local, self.groups, self._values()
        if not np.isfinite(before[live]).any():
            return
        x = groups.gathered(local.x)
        z = x.copy()
        z[live] += self._linear_move(self._model(live, np.asarray(self.linear.any(0))), live)
        local.assign(groups.scattered(z))
        if (worse := ~(self._values() <= before)).any():
            z[worse] = x[worse]
            local.assign(groups.scattered(z))
