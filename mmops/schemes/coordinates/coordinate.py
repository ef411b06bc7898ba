"""BC-VMFB with blocks of one entry, on a working set of stored columns.

The working set grows as in Bertrand, Klopfenstein, Bannier, Gidel and Massias, "Beyond L1: faster and
better sparse models with skglm".
"""

import numpy as np

from mmops.arrays import Array, Weights
from mmops.errors import Breakdown
from mmops.kernels.coordinates import Scalar
from mmops.majorants.diagonal import LOCAL
from mmops.majorants.stored import StoredFit, lifted
from mmops.operators.base import Explicit
from mmops.schemes.coordinates.restricted import Restricted
from mmops.schemes.coordinates.scalar_prox import promise
from mmops.schemes.coordinates.working_set import WorkingSet
from mmops.schemes.update import Update

# A round takes in at least this many of the entries that want to move, and at least this share of all.
FEWEST_NEW, FIRST_SHARE = 100, 0.02
# A round's sweeps end at this share of the residual: that of the entries left out, plus a little of the rest.
SHARE_OUTSIDE, SHARE_INSIDE = 0.03, 1e-3
# A round sweeps for at most this many times the cost of a gradient, in batches of about this many nanoseconds.
LONGEST_ROUND, BATCH_NS = 200, 5e5


class CoordinateSweeps(Update):
    """One step is one round: choose the entries that most want to move, and minimise over those.

    Terms that are not quadratic are replaced by a quadratic whose curvature starts near the local Hessian,
    and backs off to the majorant's if the objective would rise.
    """

    def __init__(self, fit: StoredFit, stored: Explicit, scalar: tuple[Scalar, tuple[object, ...]]) -> None:
        super().__init__(fit.block)
        self.fit, self.scalar = fit, scalar
        self._matrix, self._matrix_for = stored.matrix, self.block.renewals
        self._columns: WorkingSet | None = None
        self._curvatures: tuple[Weights, Weights, Array] | None = None
        prox = self.block.prox
        convex = prox is None or bool(prox.convex and prox.convex.value)
        # Under a nonconvex prox, a longer step could promise a jump that the objective does not repay.
        self.least_blend = LOCAL if convex and not self.block.quadratic else 1.0
        self.blend = self.least_blend
        # Nanoseconds of sweeping since the last Newton step, and the sweeps that a Gram matrix would have served.
        self._spent, self._sweeps = 0.0, 0
        self._reluctance = 1.0

    def step(self) -> float:
        block = self.block
        for doublings in range(60):
            weights, ridge, diagonal = self._curvature(self.blend)
            if (scale := 2.0 ** max(doublings - 4, 0)) > 1:
                weights, ridge, diagonal = scale * weights, scale * ridge, scale * diagonal
            squares, residual = promise(block, block.gradient(), diagonal)
            if not squares.any():
                return residual
            wanted = self._wanted(squares)
            self.columns.choose(wanted, weights)
            problem = Restricted(block, self.columns, self.scalar, ridge, diagonal)
            self._minimise(problem, SHARE_OUTSIDE * float(squares[~wanted].sum()) + SHARE_INSIDE * residual)
            if self._accepts(problem):
                self.blend = max(self.blend / 3, self.least_blend)
                return residual
            if block.quadratic:  # The model is exact, so rounding has misled a Newton step.
                self._reluctance *= 4
                return residual
            self.blend = min(10 * self.blend, 1.0)
        raise Breakdown(
            f"No step, however short, lowers the objective. Run mm.testing.check_penalty on the penalty in "
            f"{self.fit.state.term.label}: its gradient disagrees with its value."
        )

    def residual(self) -> float:
        return promise(self.block, self.block.gradient(), self._curvature(self.least_blend)[2])[1]

    def extent(self) -> tuple[float, float]:
        if not self.block.quadratic:
            return super().extent()
        weights, _, diagonal = self._curvature(1.0)
        offset = self.fit.state.term.form.offset
        data = 0.0 if offset is None else np.mean(weights * np.square(offset, dtype=float)) * self._matrix.shape[0]
        unknowns = np.einsum("i,i", diagonal, np.square(self.block.x, dtype=float))
        return float(unknowns), float(data) + 2 * abs(self.block.smooth_value())

    @property
    def columns(self) -> WorkingSet:
        if self._matrix_for != self.block.renewals:
            self._matrix, self._matrix_for, self._columns = self.fit.stored().matrix, self.block.renewals, None
        if self._columns is None:
            self._columns, self._curvatures = WorkingSet(self._matrix), None
        return self._columns

    def _curvature(self, blend: float) -> tuple[Weights, Weights, Array]:
        """W, D and the diagonal of AᵀWA + D."""
        columns = self.columns
        if self._curvatures is None or not self.block.quadratic:
            weights, ridge = self.fit.weights(blend), self.fit.ridge(blend)
            self._curvatures = weights, ridge, np.asarray(lifted(columns.energies(weights) + ridge))
        return self._curvatures

    def _wanted(self, squares: Array) -> Array:
        """The entries that are at no kink or bound, and about as many again of those that would leave one."""
        prox = self.block.prox
        face = prox.face(self.block.x) if prox else None
        wanted = np.ones(squares.size, bool) if face is None else face.free.copy()
        waiting = np.flatnonzero((squares > 0) & ~wanted)
        room = max(FEWEST_NEW, int(FIRST_SHARE * wanted.size), int(np.count_nonzero(wanted)))
        wanted[waiting if waiting.size <= room else waiting[np.argpartition(squares[waiting], -room)[-room:]]] = True
        return wanted

    def _minimise(self, problem: Restricted, target: float) -> None:
        """Form the Gram matrix, or take a Newton step, once the sweeps have cost as much as that would."""
        columns, sweeps, budget = problem.columns, 0, LONGEST_ROUND * self.block.step_cost
        saving = columns.sweep_cost - columns.gram_sweep_cost
        target = max(target, self.point.model.eps**2 * float(np.einsum("i,i", problem.diagonal, problem.x**2)))
        while budget > 0 and not (sweeps and self.point.out_of_time()):
            if problem.gram is None and columns.gram_cost < saving * max(sweeps + self._sweeps, 6):
                problem.use_gram()
            done, progress = problem.sweep(2 + int(BATCH_NS / problem.sweep_cost), target)
            sweeps += done
            self._spent += done * problem.sweep_cost
            budget -= done * problem.sweep_cost
            if not progress > target:
                break
            if self._spent > self._reluctance * problem.newton_cost:
                problem.newton()
                self._spent = 0.0
        # A Gram matrix outlives the round only if the weights do.
        self._sweeps = sweeps + self._sweeps * self.block.quadratic

    def _accepts(self, problem: Restricted) -> bool:
        """Move the block to the problem's point, unless the objective would rise."""
        block, x = self.block, self.block.x.copy()
        x[problem.index] = problem.x
        move = x - block.x
        arguments = []
        for k, (state, linear) in enumerate(zip(block.terms, block.maps, strict=True)):
            if k == self.fit.number:
                image = (self.columns.unweighted.T @ move[problem.index]).astype(x.dtype, copy=False)
            else:
                image = linear.forward(move)
            arguments.append(np.add(image, state.argument, out=image))
        values = [state.function.value(t) for state, t in zip(block.terms, arguments, strict=True)]
        before, after = block.prox_value(), block.prox.value(x) if block.prox else 0.0
        rise = (sum(values) - block.smooth_value()) + (after - before)
        if not self.point.record("round of sweeps", rise <= 0 or block.within_rounding(rise, before)):
            return False
        for state, argument, value in zip(block.terms, arguments, values, strict=True):
            state.exchange(argument, value)
        block.x[...] = x
        block.commit(after)
        return True
