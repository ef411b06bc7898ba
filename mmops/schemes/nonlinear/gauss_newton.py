"""The damped Gauss-Newton step: any other step, repeated on the linearised block, and then judged on the true one.

The inner iterations end by the rule of Nash and Sofer, "Assessing a search direction within a truncated-Newton
method".
"""

import math
from collections.abc import Callable

import numpy as np

from mmops import tuning
from mmops.arrays import Array, inner
from mmops.kernels.fused import squared_distance
from mmops.majorants.diagonal import unit_diagonal
from mmops.majorants.linearisation import Linearisation
from mmops.majorants.local import Direction, Trial
from mmops.majorants.point import Watch
from mmops.schemes import safeguard
from mmops.schemes.step import Step
from mmops.schemes.switch import Switch


class Damping:
    """μ D, where D follows the diagonal of JᴴWJ upwards at once, and downwards slowly."""

    def __init__(self, model: Linearisation) -> None:
        self.model, self.scale = model, safeguard.Scale(tuning.GAUSS_NEWTON_DAMPING, tuning.FIRST_DAMPING)
        self.diagonal = self.greatest = np.zeros(model.outer.size)
        self._size = 0.0
        # Equal steps would keep alike entries alike, and so on a saddle, as two decays that start at one rate are.
        self._spread = np.random.default_rng(0).uniform(0.9, 1.1, model.outer.size)
        self.renew()
        model.damp(self.weights())

    def renew(self) -> None:
        outer, inner = self.model.outer, self.model.inner
        found, maps = np.zeros(outer.size), dict(zip(inner.terms, inner.maps, strict=True))
        for own, state in zip(self.model.states, outer.terms, strict=True):
            if own.term is not state.term:
                found += float(np.mean(state.curvature(1.0))) * unit_diagonal(maps[own])
        for tangent, term in zip(inner.composite, outer.composite, strict=True):
            if tangent is not term:
                # The curvature of the square that has the term's value at its argument.
                t = term.form.evaluate(outer.point.values)
                weight = abs(outer.point.composite_value(term)) / (outer.dot(t, t) or math.inf)
                found += weight * unit_diagonal(inner.jacobian(tangent.form))
        if not np.isfinite(found).all():
            raise inner.breakdown()
        for _, entries in outer.block.places.values():
            # An entry that the data hardly see, such as the decay of a dark pixel, must not run free.
            sample = found[entries][:: (entries.stop - entries.start) // 500 + 1]
            found[entries] += tuning.LEAST_DAMPING_SHARE * float(np.median(sample))
        found[found == 0] = found.mean() or 1.0
        found *= self._spread
        # Curvatures are in the objective's units, so those met at a far higher value say nothing of these.
        before, self._size = self._size, outer.magnitude()
        self.greatest = np.maximum(found, self.greatest * (self._size / before if self._size < before else 1.0))
        self.diagonal = np.clip(self.diagonal / 2, found, tuning.STALEST_CURVATURE * self.greatest)

    def weights(self, capped: bool = False) -> Array:
        """``capped`` bounds it by the curvatures met so far, lest a short step at a domain's edge seem to converge."""
        weights = self.scale.value * self.diagonal
        return np.minimum(weights, self.greatest) if capped else weights

    def reject(self, move: Array, predicted: float) -> None:
        """Grow at least enough to shorten this step."""
        self.scale.judged(False)
        felt = predicted / (float(self.diagonal @ np.abs(move) ** 2) or math.inf)
        self.scale.value = min(max(self.scale.value, felt), self.scale.rule.most)


class Renewed(Switch):
    """A step that holds the operators of nonsmooth terms, and so is made anew whenever the anchor moves."""

    def __init__(self, first: Step, another: Callable[[], Step], model: Linearisation) -> None:
        super().__init__(first, lambda _: None)
        self.another, self._watch = another, Watch(model.point, model.anchors.values())
        self._watch.mark()

    def take(self) -> float:
        self._renew()
        return super().take()

    def predicted_decrease(self) -> float:
        self._renew()
        return super().predicted_decrease()

    def _renew(self) -> None:
        if self._watch.due():
            self.switch_to(self.another())
            self.start()


class GaussNewton(Step):
    """``inner`` is a step on the linearisation, and takes at most ``most`` iterations for each step here."""

    # A share that ends the inner iterations in place of the usual ones, and their first limit; and whether the model
    # is good enough for the gains to fall as those of Newton steps do.
    truncation, first_limit, newton = 0.0, tuning.FIRST_INNER_STEPS, True

    def __init__(self, damping: Damping, inner: Step, most: int) -> None:
        super().__init__(damping.model.outer)
        self.model, self.damping, self.inner, self.most = damping.model, damping, inner, most
        self._limit = min(self.first_limit, most)
        # The damping of the inner model; and its gain so far, with the first inner step's predicted decrease.
        self._weights = damping.weights()
        self._gain: tuple[float, float] | None = None
        # The gains of the latest steps in a row that went as their undamped models predicted, and where they ended.
        self._sure: list[float] = []
        self._watch = Watch(self.point, self.model.variables)

    def start(self) -> None:
        self._pose()
        self.inner.start()
        if not np.array_equal(self.model.inner.x, self.local.x):
            self.local.assign(self.model.inner.x)

    def take(self) -> float:
        """x⁺ = x + α (z − x), where z about minimises the damped model, for the first α that passes the safeguard."""
        local, damping, first = self.local, self.damping, None
        for _ in range(tuning.MOST_BACKTRACKS // 4):
            gain, predicted = self._proposal(capped=False)
            first = self._resolved(max(gain, predicted)) if first is None else first
            x, z = local.x.copy(), self.model.inner.x.copy()
            if not gain > 0 or np.array_equal(x, z):
                self._weights = np.zeros(0)  # An inner loop that needs longer gets another try.
                break
            for share in tuning.GAUSS_NEWTON_SHARES if local.convex_prox else (1.0,):
                end = z if share == 1 else x + share * (z - x)
                if share < 1 and local.prox is not None:
                    local.prox.project(end)
                trial = local.trial(Trial(Direction(np.empty_like(x), []), share * gain, end))
                if safeguard.accepts(local, trial, "Gauss-Newton step" if share == 1 else "shortened step"):
                    self._adapt((trial.before - trial.after) / gain, z - x, gain)
                    self._watch.mark()
                    return first
                local.discard(trial)
            damping.reject(z - x, gain)
            if self.point.out_of_time() or damping.scale.value >= damping.scale.rule.most:
                break
        return first or 0.0

    def predicted_decrease(self) -> float:
        self._pose(capped=True, afresh=True)
        return self._resolved(self.inner.predicted_decrease())

    def expected_decrease(self) -> float:
        """From the last steps' gains if they shrink fast. Otherwise the next step's, which is kept for that step."""
        sure = self._sure
        if len(sure) > 1 and 0 < sure[-1] <= sure[-2] / 4 and not self._watch.stale:
            return sure[-1] * max(sure[-1] / sure[-2], 1 / 12)
        return self._resolved(max(self._proposal(capped=True)))

    def magnitudes(self) -> tuple[float, float] | None:
        local = self.local
        if local.composite:
            return None
        data = 0.0
        for state in local.terms:
            offset, weights = state.term.form.offset, state.curvature(0.0)
            arrays = [state.argument] + ([] if offset is None else [np.full_like(state.argument, offset)])
            data += sum(squared_distance(array, None, weights, False) for array in arrays)
        return inner(self.damping.diagonal, np.abs(local.x) ** 2), data

    def duals(self) -> list[Array] | None:
        return self.inner.duals()

    def _resolved(self, decrease: float) -> float:
        """A decrease less the rounding of the value, which follows the size of the data and not that of the misfit."""
        local, squares = self.local, 0.0
        for state in local.terms if decrease < math.sqrt(local.eps) * local.magnitude() else ():
            offset = state.term.form.offset
            sizes = np.abs(state.argument) + (0 if offset is None else np.abs(offset))
            squares += float(np.sum(np.square(np.abs(state.gradient) * sizes, dtype=float)))
        return max(decrease - 4 * local.eps * math.sqrt(squares), 0.0)

    def _adapt(self, ratio: float, move: Array, gain: float) -> None:
        """``ratio`` is the share of the model's gain that the objective made."""
        damped = inner(self._weights, np.abs(move) ** 2) > gain / 2
        self._sure = [*self._sure[-1:], ratio * gain] if 0.5 < ratio < 1.5 and not damped else []
        if ratio < 0.25 and not safeguard.unresolved(
            self.local, gain / tuning.SUFFICIENT_DECREASE / 100, self.point.value
        ):
            self.damping.reject(move, gain / 4)
            self._limit = max(self._limit // 2, min(self.first_limit, self.most))
        elif ratio > 0.6:
            self.damping.scale.judged(True)
            self._limit = min(2 * self._limit, self.most)

    def _pose(self, capped: bool = False, afresh: bool = False) -> None:
        """Bring the inner model up to date. Unless ``afresh``, a proposal that still holds is kept."""
        if moved := not self.model.is_current():
            self.model.move_anchor()
            self.damping.renew()
        weights = self.damping.weights(capped)
        if moved or (afresh and self._gain is not None) or not np.array_equal(weights, self._weights):
            self.model.damp(weights)
            self._weights, self._gain = weights, None

    def _proposal(self, capped: bool) -> tuple[float, float]:
        self._pose(capped)
        if self._gain is None:
            self._gain = self._minimise()
        return self._gain

    def _minimise(self) -> tuple[float, float]:
        inner, local = self.inner, self.model.inner
        start = value = local.smooth_value() + local.nonsmooth_value()
        first, gains = 0.0, [0.0]
        truncation = self.truncation or (tuning.SIMULATOR_TRUNCATION if local.opaque else tuning.TRUNCATION)
        for count in range(1, self._limit + 1):
            local.sync()
            first = max(inner.take() * (count == 1), first)
            before, value = value, local.smooth_value() + local.nonsmooth_value()
            gains.append(before - value)
            # Gains come unevenly, so the last few are averaged.
            recent = float(np.mean(gains[-1 - count // 4 :]))
            if inner.exact or count * recent <= truncation * (start - value) or self.point.out_of_time():
                break
        return start - value, first
