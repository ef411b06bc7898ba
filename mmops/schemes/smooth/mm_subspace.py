"""The MM subspace step: 3MG on one block, and B2MS on several.

3MG: Chouzenoux and Pesquet, "Convergence Rate Analysis of the Majorize-Minimize Subspace Algorithm".
B2MS: Chouzenoux and Fest, "Convergence Analysis of Block Majorize-Minimize Subspace Approach".
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from mmops.arrays import Array, as_real
from mmops.errors import Breakdown
from mmops.evidence import Evidence
from mmops.kernels.fused import Pass
from mmops.linalg.semidefinite import minimise_quadratic
from mmops.majorants.curvature import CURVATURES, Curvature, DiagonalCurvature, Kind
from mmops.majorants.local import Direction, LocalModel, Trial
from mmops.majorants.point import REFRESH, Watch
from mmops.penalties.smooth.folded import UNBOUNDED
from mmops.schemes import safeguard
from mmops.schemes.smooth.null_space import NullSpaceTest
from mmops.schemes.step import Step
from mmops.tuning import CONVEX_MAJORANT_WEIGHT, LEAST_MAJORANT_WEIGHT, MAJORANT_WEIGHT, MOST_BACKTRACKS

Subspace: TypeAlias = Literal["gradient", "memory", "iterate", "quasi-newton", "full"]


@dataclass(frozen=True)
class SubspaceSettings:
    """``newton`` tries the local Hessian before the majorant. The preconditioner lasts ``period`` steps."""

    subspace: Subspace = "memory"
    memory: int = 1
    inner_steps: int = 1
    preconditioner: Kind = "none"
    period: int = 1
    newton: bool = False
    exact: bool = False
    # Other blocks move some of this one's entries.
    overlapping: bool = False


class MMSubspace(Step):
    """Each direction carries its images, so a step costs one forward and one adjoint, whatever the subspace."""

    def __init__(self, local: LocalModel, settings: SubspaceSettings) -> None:
        super().__init__(local)
        self.settings, self.exact = settings, settings.exact
        self.remembers = settings.subspace not in ("gradient", "full")
        # Oldest last. They start at zero, which the pseudo-inverse ignores.
        self.steps = [local.new_direction() for _ in range(settings.memory if self.remembers else 1)]
        self.gradients = [local.new_direction() for _ in range(settings.memory * (settings.subspace == "quasi-newton"))]
        self.iterate = [local.new_direction()] if settings.subspace == "iterate" else []
        convex = not local.cofactors and all(state.traits.convex and state.traits.convex.value for state in local.terms)
        rule = CONVEX_MAJORANT_WEIGHT if convex else MAJORANT_WEIGHT
        self.weight = safeguard.Scale(rule, 0.25 if settings.newton else 1.0)
        self.null_space = NullSpaceTest(local, always=settings.exact or CURVATURES[settings.preconditioner].exact)
        rules = [state.traits.majorant for state in local.terms]
        self._proven = all(rule is not None and rule.evidence == Evidence.PROVEN for rule in rules)
        self._unbounded = any(rule is not None and rule.value == UNBOUNDED for rule in rules)
        self._curvature: Curvature | None = None
        self._age, self._maps_watch, self._point_watch = 0, Watch(self.point, local.cofactors), Watch(self.point)
        # The images of one memory direction carry an estimate of their error. Those of more are renewed with the terms.
        several = len(self.steps + self.gradients + self.iterate) > 1
        self._images_watch = Watch(self.point, [*local.cofactors, *[REFRESH] * several])
        self._images_watch.mark()
        self._iterate_watch = Watch(self.point, [*local.variables, *local.cofactors, REFRESH])
        self._left_at = local.x.copy() if settings.overlapping and self.remembers else None
        # On a quadratic these are conjugate gradient steps. With an opaque operator, each application is worth saving.
        self._sparing = settings.newton and settings.subspace == "memory" and local.quadratic and local.opaque
        self._sparing &= local.comm.size == 1
        self._gains: list[float] = []
        self._first: Direction | None = None
        self._moved_watch = Watch(self.point, self.point.model.variables)

    def take(self) -> float:
        """3MG, equations (26) to (28), and the body of B2MS, Algorithm (4): x⁺ = x + D u, u = −(DᴴAD)⁺Dᴴ∇F(x)."""
        local, directions = self.local, self._subspace()  # D = [P∇F(x), x − x⁻, …]
        u, predicted = np.zeros(len(directions)), 0.0
        for inner in range(1 if local.quadratic else self.settings.inner_steps):
            slope, curvature = local.restricted(directions, u, self.weight.value)  # 3MG's majorant (4).
            if inner and not np.isfinite(curvature).all():
                break  # Outside a penalty's domain. The safeguard will shorten the step.
            change, decrease = self._minimise(slope, curvature, directions[0])
            u, predicted = u + change, predicted or decrease
        if self._moved_watch.stale:
            self._gains = []
        self._gains += [predicted] * self._sparing
        moved = predicted > 0 and self._move(directions, u, predicted, curvature)
        self._moved_watch.mark()
        return predicted if moved else 0.0

    def conjugate_gains(self) -> Sequence[float]:
        return () if self._moved_watch.stale else self._gains

    def predicted_decrease(self) -> float:
        """That of a step along the preconditioned gradient, under the local Hessian."""
        local, plain = self.local, self.settings.preconditioner == "none"
        metric = DiagonalCurvature(local, LEAST_MAJORANT_WEIGHT) if plain else self._preconditioner(0)
        gradient = self._preconditioned_gradient(metric)
        if self._sparing and self.point.clock == 0 and not (plain and np.ndim(metric.diagonal())):
            self._first = Direction(gradient.vector.copy(), [image.copy() for image in gradient.images])
        # The memory direction takes no part, but its presence spares compiling another loop.
        weight = min(self.weight.value, LEAST_MAJORANT_WEIGHT)
        slope, curvature = local.restricted([gradient, self.steps[0]], np.zeros(2), weight)
        u, predicted = self._minimise(slope[:1], curvature[:1, :1], gradient)
        return 0.0 if self.null_space.contains(u[0] * gradient.vector, predicted) else predicted

    def curvature(self) -> Curvature | None:
        return None if self.settings.preconditioner == "none" else self._curvature

    def restart(self, last: Array | None = None) -> None:
        """Forget the past steps, or all but a given ``last`` one."""
        self._gains = []
        for direction in self.steps:
            for array in (direction.vector, *direction.images):
                array.fill(0)
        if last is not None:
            self.steps[0].vector[...] = last
            self.local.forward(self.steps[0])

    def _subspace(self) -> list[Direction]:
        """The columns of D, with the images renewed that a moved cofactor or an overlapping block has made stale."""
        local, stale = self.local, self._images_watch.due()
        if self._left_at is not None and local.comm.any((self._left_at != local.x).any()):
            self.steps[0].vector += local.x - self._left_at  # B2MS, equation (59).
            self._left_at[...], stale = local.x, True
        memory = [*self.gradients, *self.steps] if self.remembers else []
        for direction in memory if stale else ():
            local.forward(direction)
        if self.iterate and self._iterate_watch.due():
            self.iterate[0].vector[...] = local.x
            local.forward(self.iterate[0])
        first, self._first = self._first if self.point.clock == 0 else None, None
        gradient = first or self._preconditioned_gradient(self._preconditioner(self.settings.period))
        return [gradient, *self.iterate, *memory]

    def _preconditioned_gradient(self, curvature: Curvature) -> Direction:
        """P∇F. Its images borrow the terms' gradient buffers."""
        vector = curvature.newton()
        return self.local.forward(Direction(vector, [state.scratch() for state in self.local.terms]))

    def _preconditioner(self, period: int) -> Curvature:
        local, kind = self.local, self.settings.preconditioner
        aged = not local.quadratic and kind != "none" and self._age >= period and self._point_watch.stale
        if self._maps_watch.due() or aged or self._curvature is None:
            weight = self.weight.value if CURVATURES[kind].exact else 1.0
            self._curvature, self._age = CURVATURES[kind](local, weight), 0
            self._point_watch.mark()
        self._age += 1
        return self._curvature

    def _minimise(self, slope: Array, curvature: Array, gradient: Direction) -> tuple[Array, float]:
        """The minimiser of a small quadratic, and its decrease."""
        local = self.local
        if not (np.isfinite(slope).all() and np.isfinite(curvature).all()):
            raise local.breakdown(gradient.images)
        if curvature[0, 0] <= 0 and slope[0] ** 2 > 0:
            if all(state.traits.nonnegative and state.traits.nonnegative.value for state in local.terms):
                return np.zeros_like(slope), 0.0  # Only underflow can flatten a function that is bounded below.
            labels = ", ".join(state.term.label for state in local.terms[:5])
            raise Breakdown(f"The objective is unbounded below: {labels} falls along a line with no curvature.")
        change = minimise_quadratic(slope, curvature, local.eps)
        return change, max(-float(slope @ change) / 2, 0.0)

    def _move(self, directions: list[Direction], u: Array, predicted: float, curvature: Array) -> bool:
        """Put x + D u to the safeguard. Returns False if the step follows only the gradient's rounding errors."""
        local, move, majorises = self.local, self.steps[-1], self.local.quadratic or self.weight.value == 1
        vectors = [as_real(direction.vector) for direction in directions if direction is not move]
        _combination(len(vectors), self.remembers)(local.compiled, as_real(move.vector), *vectors, *u.tolist())
        if self.null_space.is_due(predicted) and self.null_space.contains(move.vector, predicted):
            self.restart()
            return False
        if self.gradients:
            newest = Direction(directions[0].vector.copy(), [image.copy() for image in directions[0].images])
            self.gradients = [newest, *self.gradients[:-1]]
        trial = local.trial(Trial(move, predicted, may_overshoot=not (majorises and self._proven)), directions, u)
        accepted = safeguard.accepts(local, trial, "MM step" if majorises else "Newton trial")
        if self.settings.newton:
            self.weight.judged(accepted)
        if not accepted and majorises and not (self._proven or self._unbounded):
            self._name_doubtful_term(trial)
        if accepted or safeguard.backtrack(local, trial, MOST_BACKTRACKS // 4):
            local.commit(trial)
            self._remember(move, directions, u, curvature)
        else:
            self.restart()
        return True

    def _remember(self, move: Direction, directions: list[Direction], u: Array, curvature: Array) -> None:
        local = self.local
        if self.remembers and len(directions) == 2:
            # An image that has parted from its vector would predict a descent that is not there.
            errors = u**2 * curvature.diagonal() @ [local.eps**2 + direction.error**2 for direction in directions]
            move.error = math.sqrt(max(errors, 0.0) / length) if (length := u @ curvature @ u) > 0 else 1.0
            if move.error > 0.1 * math.sqrt(local.eps):
                local.forward(move).error = 0.0
        self.steps.insert(0, self.steps.pop())
        for iterate in self.iterate:
            iterate.vector[...] = local.x
            for image, change in zip(iterate.images, move.images, strict=True):
                image += change
            self._iterate_watch.mark()
        if self._left_at is not None:
            self._left_at[...] = local.x

    def _name_doubtful_term(self, trial: Trial) -> None:
        """A majorant's step was rejected: record the term that rose furthest above its tangent's own majorant."""
        excesses, back = {}, np.array([-1.0, 0.0])
        for state, image, start in zip(self.local.terms, trial.move.images, trial.starts, strict=True):
            slope, curvature = state.along([image, image], back, 1.0)  # Two images, to reuse the step's loop.
            excesses[state.term.label] = state.value - start - slope[0] - curvature[0, 0] / 2
        if np.isfinite(list(excesses.values())).all() and trial.after > trial.before - trial.predicted:
            self.point.above_majorant.add(max(excesses, key=excesses.__getitem__))


@functools.cache
def _combination(count: int, reuses_move: bool) -> Pass:
    """``move = Σ uᵢ dᵢ``. The old ``move`` may be the last direction."""
    names = [f"d{i}" for i in range(count)]
    terms = [f"u{i} * {name}" for i, name in enumerate(names + ["move"] * reuses_move)]
    return Pass(" ".join(["move", *names, *(f"u{i}" for i in range(len(terms)))]), f"move = {' + '.join(terms)}")
