"""Coordinate descent, which is BC-VMFB with blocks of one entry, on a working set of stored columns.

The working set grows as in Bertrand, Klopfenstein, Bannier, Gidel and Massias, "Beyond L1: faster and
better sparse models with skglm".
"""

import numpy as np

from mmops import tuning
from mmops.arrays import Array, Weights, inner
from mmops.errors import NoDescent
from mmops.kernels.coordinates import Scalar
from mmops.majorants.diagonal import note_unit_diagonal
from mmops.majorants.local import Direction, LocalModel, Trial
from mmops.majorants.point import Watch
from mmops.majorants.stored import StoredFit, lifted
from mmops.schemes import safeguard
from mmops.schemes.coordinates.restricted import Restricted
from mmops.schemes.coordinates.working_set import WorkingSet
from mmops.schemes.step import Step


def coordinate_decreases(local: LocalModel, gradient: Array, diagonal: Array) -> tuple[Array, float]:
    """For each entry, half its squared prox step in the metric if it alone moved; and the decrease that all predict."""
    step = (1 / diagonal).clip(max=float(np.finfo(local.dtype).max) ** 0.9).astype(local.dtype, copy=False)
    target = local.x - step * gradient
    before, after = local.prox_value(), local.prox.prox(target, step, target) if local.prox else 0.0
    move = np.subtract(target, local.x, dtype=float)
    squares = diagonal * move * move / 2
    if not np.isfinite(total := float(squares.sum())):
        raise local.breakdown()
    # A step that ends at a kink gains more than its length shows, above all where the curvature is slight.
    decrease = before - after - inner(gradient, move) - total
    return squares, max(total, decrease - 64 * local.eps * (abs(before) + abs(after)))


class CoordinateDescent(Step):
    """One step is one round: choose the entries that would gain most, and minimise over those.

    Terms that are not quadratic are replaced by a quadratic whose curvature starts near the local Hessian,
    and backs off to the majorant's, then beyond it, if the objective would rise.
    """

    def __init__(self, fit: StoredFit, matrix: object, scalar: tuple[Scalar, tuple[object, ...]]) -> None:
        super().__init__(fit.local)
        self.fit, self.scalar, self.columns, local = fit, scalar, WorkingSet(matrix), fit.local
        self._maps_watch = Watch(self.point, local.cofactors)
        self._maps_watch.mark()
        self._curvatures: tuple[Weights, Weights, Array] | None = None
        # Under a nonconvex prox, a longer step could predict a jump that the objective does not repay.
        least = tuning.LEAST_MAJORANT_WEIGHT if local.convex_prox and not local.quadratic else 1.0
        self.weight = safeguard.Scale(tuning.SWEEP_MAJORANT_WEIGHT._replace(least=least), least)
        # Nanoseconds of sweeping since the last Newton step, and the sweeps that a Gram matrix would have served.
        self._spent, self._sweeps, self._newton_delay = 0.0, 0, safeguard.Scale(tuning.NORM_SCALE)

    def take(self) -> float:
        local = self.local
        for _ in range(tuning.MOST_BACKTRACKS // 4):
            weights, ridge, diagonal = self._curvature(self.weight.value)
            squares, predicted = coordinate_decreases(local, local.gradient(), diagonal)
            if not squares.any():
                return predicted
            self.columns.choose(wanted := self._wanted(squares), weights)
            problem = Restricted(local, self.columns, self.scalar, ridge, diagonal)
            self._minimise(
                problem, tuning.SHARE_OUTSIDE * float(squares[~wanted].sum()) + tuning.SHARE_INSIDE * predicted
            )
            accepted = safeguard.accepts(local, trial := local.trial(self._trial(problem)), "coordinate sweeps")
            (local.commit if accepted else local.discard)(trial)
            # A quadratic's model is exact, so only rounding can have misled a Newton step.
            (self._newton_delay if local.quadratic else self.weight).judged(accepted)
            if accepted or local.quadratic:
                return predicted
        raise NoDescent(
            f"No step, however short, lowers the objective. Run mm.testing.check_penalty on the penalty in "
            f"{self.fit.state.term.label}: its gradient disagrees with its value."
        )

    def predicted_decrease(self) -> float:
        return coordinate_decreases(self.local, self.local.gradient(), self._curvature(self.weight.rule.least)[2])[1]

    def magnitudes(self) -> tuple[float, float] | None:
        if not self.local.quadratic:
            return None
        (weights, _, diagonal), form = self._curvature(1.0), self.fit.state.term.form
        data = 0.0 if form.offset is None else np.mean(weights * np.square(form.offset, dtype=float)) * form.size
        return inner(diagonal, np.square(self.local.x, dtype=float)), float(data) + 2 * abs(self.local.smooth_value())

    def _curvature(self, majorant_weight: float) -> tuple[Weights, Weights, Array]:
        """W, D and the diagonal of AᵀWA + D. A weight above one multiplies the majorant."""
        if self._maps_watch.due():
            self.columns, self._curvatures = WorkingSet(self.fit.stored().matrix), None
        if self._curvatures is None or not self.local.quadratic:
            weight, factor = min(majorant_weight, 1.0), max(majorant_weight, 1.0)
            weights, ridge = factor * self.fit.weights(weight), factor * self.fit.ridge(weight)
            energies = self.columns.energies(weights)
            self._curvatures = weights, ridge, np.asarray(lifted(energies + ridge))
            if not np.ndim(weights) and weights > 0:
                note_unit_diagonal(self.local.maps[self.fit.number], energies / weights)
        return self._curvatures

    def _wanted(self, squares: Array) -> Array:
        """The entries that are at no kink or bound, and about as many again of those that would leave one."""
        face = self.local.prox.face(self.local.x) if self.local.prox else None
        wanted = np.ones(squares.size, bool) if face is None else face.free.copy()
        waiting = np.flatnonzero((squares > 0) & ~wanted)
        room = max(tuning.FEWEST_NEW_COLUMNS, int(tuning.NEW_COLUMN_SHARE * wanted.size), int(np.count_nonzero(wanted)))
        wanted[waiting if waiting.size <= room else waiting[np.argpartition(squares[waiting], -room)[-room:]]] = True
        return wanted

    def _minimise(self, problem: Restricted, target: float) -> None:
        """Form the Gram matrix, or take a Newton step, once the sweeps have cost as much as that would."""
        columns, sweeps, budget = problem.columns, 0, tuning.LONGEST_ROUND * self.local.step_cost
        saving = columns.sweep_cost - columns.gram_sweep_cost
        target = max(2 * target, self.local.eps**2 * inner(problem.diagonal, problem.x**2))
        while budget > 0 and not (sweeps and self.point.out_of_time()):
            if problem.gram is None and columns.gram_cost < saving * max(sweeps + self._sweeps, 6):
                problem.use_gram()
            done, progress = problem.sweep(2 + int(tuning.SWEEP_BATCH_NS / problem.sweep_cost), target)
            sweeps += done
            self._spent += done * problem.sweep_cost
            budget -= done * problem.sweep_cost
            if not progress > target:
                break
            if self._spent > self._newton_delay.value * problem.newton_cost:
                problem.newton()
                self._spent = 0.0
        # A Gram matrix outlives the round only if the weights do.
        self._sweeps = sweeps + self._sweeps * self.local.quadratic

    def _trial(self, problem: Restricted) -> Trial:
        """The fit's image needs only the working set's columns."""
        z = self.local.x.copy()
        z[problem.index] = problem.x
        move = z - self.local.x
        own = (self.columns.unweighted.T @ move[problem.index]).astype(z.dtype, copy=False)
        images = [own if k == self.fit.number else linear.forward(move) for k, linear in enumerate(self.local.maps)]
        return Trial(Direction(move, images), 0.0, z)
