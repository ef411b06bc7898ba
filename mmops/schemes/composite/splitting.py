"""Over-relaxed PDHG iterations with an exact primal step on F + R.

Chambolle and Pock, "On the ergodic convergence rates of a first-order primal-dual algorithm". Where the primal metric
equals Σ σ LᴴL, as it does for tight frames and periodic filters, the iterations are those of ADMM.
"""

import math
from collections.abc import Sequence

import numpy as np

from mmops import tuning
from mmops.arrays import Array
from mmops.kernels.fused import move_towards, squared_distance
from mmops.schemes.composite.dual_steps import Dual, OperatorDual
from mmops.schemes.composite.primal_weights import updated_weight, within_spread
from mmops.schemes.composite.resolvents import Resolvent


class Splitting:
    """``stencils`` are the duals of the resolvent's passes, in their order."""

    def __init__(self, resolvent: Resolvent, stencils: Sequence[Dual], others: Sequence[OperatorDual]) -> None:
        self.resolvent, self.passes, self.local = resolvent, resolvent.passes, resolvent.local
        self.stencils, self.others, self.duals = stencils, others, [*stencils, *others]
        self._pass, self._evaluation = self.passes.pdhg(resolvent.fused), self.passes.evaluation(resolvent.fused)
        # Roughly the nanoseconds of an iteration.
        self.cost = self._pass.cost + resolvent.cost + sum(dual.cost for dual in others)
        # x̃ and the other terms' images at the last evaluation.
        self._last: list[Array] = []
        # x and the duals at the last restart.
        self._start: list[Array] = []
        # The length of x's move between the last two restarts.
        self._earlier = 0.0
        self._mean: list[Array] = []
        self._averaged = 0

    def restart(self) -> None:
        """Take the weights as they stand, and measure later moves from here."""
        self._set_steps()
        self._start = _copied(self._state(), self._start)

    def place_duals(self, given: dict[int, Array]) -> None:
        """Take these terms' duals, by their places in ``duals``. Those of the smooth terms are their gradients."""
        gradients = {id(state.term.form): state.gradient for state in self.local.terms}
        for k, dual in enumerate(self.duals):
            if k < len(self.stencils):
                self.passes.terms[k].store(given[k], dual.u)
            else:
                form = self.others[k - len(self.stencils)].term.term.form
                dual.u[...] = given[k] if k in given else gradients[id(form)]
        self._place(self._state())

    def average(self) -> None:
        """Add the iterate to a mean, and now and then go on from that if it is much nearer to a fixed point.

        Where little curves, the iterates circle a saddle point, and their mean does not.
        """
        self._averaged += 1
        self._mean = self._mean or _copied(self._state())
        for mean, array in zip(self._mean, self._state(), strict=True):
            move_towards(mean, array, 1 / self._averaged, self.local.compiled)
        if self._averaged % tuning.MEAN_PERIOD:
            return
        own = self._residual(kept := _copied(self._state()))
        _copied(self._state(), kept)
        self._place(self._mean)
        if self.local.point.record("restart from the mean", self._residual(self._mean) < tuning.MEAN_GAIN**2 * own):
            self._averaged = 0
        else:
            self._place(kept)

    def run(self, count: int) -> None:
        """The last iteration is not relaxed, so that each dual ends in the domain of its conjugate."""
        for relax, repeats in ((tuning.OVER_RELAXATION, count - 1), (1.0, 1)):
            self._pass.bind({"keep": 1 - relax, "relax": relax})
            for _ in range(repeats):
                self._iterate(relax)

    def evaluate(self) -> tuple[list[float], float]:
        """Put x̃ for the present duals in z. Returns R and each g there, and the sum of the Fenchel–Young gaps."""
        resolvent, compiled = self.resolvent, self.local.compiled
        if resolvent.fused:
            totals, value = self._evaluation(compiled), resolvent.solve()
        else:
            value, totals = resolvent.solve(), self._evaluation(compiled)
        values, gap = self.passes.values_and_gap(totals)
        others = [dual.evaluate(self.passes.z) for dual in self.others]
        return [value, *values, *(own for own, _ in others)], gap + sum(own for _, own in others)

    def adapt(self, bias: float | None) -> None:
        """After `evaluate`: raise the estimated norms that have been exceeded. With a ``bias``, update the weights."""
        exceeded = bool(self.others) and self._check_norms()
        if bias is not None:
            self._update_weights(bias)
            self._averaged *= self._averaged < tuning.MEAN_PERIOD
            before = self._start[0].copy()
            self.restart()
            self._earlier = self._distance(self.resolvent.x, before)
        elif exceeded:
            self._set_steps()

    def drift(self) -> float:
        """The slope's length times that of the move since the restart before the last, a third of the run ago."""
        x, end = self.resolvent.x, self.resolvent.end
        return self._distance(x, end) * (self._distance(end, self._start[0]) + self._earlier)

    def dual_squares(self) -> float:
        """The duals' squared length in their metric."""
        return sum(self._squares(dual, None) / dual.weight for dual in self.duals)

    def _distance(self, a: Array, b: Array) -> float:
        return math.sqrt(self.resolvent.squares(a, b, self.resolvent.metric))

    def _state(self) -> list[Array]:
        return [self.resolvent.x, *(dual.u for dual in self.duals)]

    def _place(self, state: Sequence[Array]) -> None:
        _copied(state, self._state())
        for k, dual in enumerate(self.others):
            dual.term.call(dual.term.linear.apply_adjoint, dual.u, self.passes.e, k > 0)

    def _residual(self, state: Sequence[Array]) -> float:
        """Take one plain iteration, and return its squared length. ``state`` is a copy of the present one."""
        x, *starts = state
        self.run(1)
        moves = (self._squares(dual, start) / dual.weight for dual, start in zip(self.duals, starts, strict=True))
        return self._distance(self.resolvent.x, x) ** 2 + sum(moves)

    def _iterate(self, relax: float) -> None:
        passes = self.passes
        if not self.resolvent.fused:
            self.resolvent.reflect(relax)
        if self.resolvent.fused or self.stencils:
            self._pass(self.local.compiled)
        for k, dual in enumerate(self.others):
            dual.step(passes.z, relax)
            dual.term.call(dual.term.linear.apply_adjoint, dual.u, passes.e, k > 0)

    def _set_steps(self) -> None:
        metric = sum(dual.weight * dual.norm_scale.value * dual.columns for dual in self.duals)
        self.passes.set_steps(self.resolvent.set_metric(metric), [dual.weight / dual.rows for dual in self.stencils])
        for dual in self.others:
            dual.set_step()

    def _update_weights(self, bias: float) -> None:
        """From the moves since the last restart."""
        (x, *starts), duals = self._start, self.duals
        weights = [
            updated_weight(
                dual.weight, self._squares(dual, start), self.resolvent.squares(self.resolvent.x, x, dual.columns), bias
            )
            for dual, start in zip(duals, starts, strict=True)
        ]
        means = [float(np.mean(dual.columns)) for dual in duals]
        for dual, weight in zip(duals, within_spread(weights, means), strict=True):
            dual.weight = weight

    def _squares(self, dual: Dual, start: Array | None) -> float:
        rows = np.resize(dual.rows, dual.u.size) if 1 < np.size(dual.rows) < dual.u.size else dual.rows
        return dual.unit**2 * squared_distance(dual.u, start, rows, self.local.compiled)

    def _check_norms(self) -> bool:
        """Whether the move between the last two evaluations exceeded a term's ``columns``."""
        resolvent, compiled, found = self.resolvent, self.local.compiled, False
        for dual, old in zip(self.others, self._last[1:], strict=False):
            rows, columns = 1 / dual.rows, dual.norm_scale.value * dual.columns
            met = squared_distance(dual.image, old, rows, compiled)
            assumed = resolvent.squares(resolvent.end, self._last[0], columns)
            exceeded = met > 1.001 * assumed and assumed > (100 * self.local.eps) ** 2 * (
                squared_distance(dual.image, None, rows, compiled) + resolvent.squares(resolvent.end, None, columns)
            )
            if not self.local.point.record("dual step", not exceeded):
                dual.norm_scale.measured(met / assumed)
                found = True
        self._last = _copied([resolvent.end, *(dual.image for dual in self.others)], self._last)
        return found


def _copied(arrays: Sequence[Array], into: list[Array] | None = None) -> list[Array]:
    """Copies of the arrays. They overwrite any earlier ones, so that the two sets are never held at once."""
    into = into or [np.empty_like(array) for array in arrays]
    for copy, array in zip(into, arrays, strict=True):
        copy[...] = array
    return into
