"""The forward-backward step in the whole curvature Σ LᴴWL, solved by an interior-point method.

Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions". Where every smooth term is
quadratic or has a conic form, one step minimises over the block.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from mmops.arrays import Array, as_real
from mmops.errors import Breakdown, ModelError
from mmops.interior.certificates import Certificate
from mmops.interior.program import Program
from mmops.interior.solver import Solution, solve
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Watch
from mmops.schemes import safeguard
from mmops.schemes.newton.subproblem import Subproblem, is_whole
from mmops.schemes.step import Step
from mmops.tuning import ACCEPTABLE_GAP, GAP_TOLERANCE, MOST_BACKTRACKS, NEWTON_MAJORANT_WEIGHT


class Proposal(NamedTuple):
    """The minimiser z of a program. ``least`` is a lower bound on the program's minimum, to within ``rounding``."""

    program: Program
    solution: Solution
    z: Array
    least: float
    rounding: float


class ProxNewton(Step):
    """``split`` says that other blocks hold entries of its variables."""

    def __init__(self, local: LocalModel, split: bool, subproblem: Subproblem | None = None) -> None:
        super().__init__(local)
        self.exact = self._whole = is_whole(local)
        self.weight = safeguard.Scale(NEWTON_MAJORANT_WEIGHT, 1e-2)
        # The program was not solved, or its answer could not be used. Another kind of step should take over.
        self.failed = False
        self._subproblem = subproblem or Subproblem(local)
        held = {variable for term in local.block.terms for variable in term.form.variables}
        self._others_watch = Watch(self.point, held | local.variables if split else held - local.variables)
        self._others_watch.mark()
        self._x_watch = Watch(self.point, local.variables)
        self._proposal: Proposal | None = None
        self._tolerance = GAP_TOLERANCE
        # The last step had nothing to gain. It was still taken, for its exact zeros.
        self._settled = False

    def start(self) -> None:
        local = self.local
        if not self._is_inside():
            x = local.x.copy()
            local.assign(self._proposed().z)
            if not (self._is_inside() or self.failed):
                # The solve judges a row a little differently. Going further along the path meets both.
                self._tolerance, self._proposal = GAP_TOLERANCE / 1e4, None
                local.assign(self._proposed().z)
            if not self._is_inside():
                self.failed = True
                local.assign(x)

    def _is_inside(self) -> bool:
        return all(math.isfinite(self.point.composite_value(term)) for term in self.local.composite)

    def take(self) -> float:
        """z = argmin R + Σ g + the model of F at x. Then x + α (z − x), for the first α that passes the safeguard."""
        local, proposal, before = self.local, self._proposed(), self._value()
        modelled, predicted, x = self._decrease(proposal), self._promise(proposal), local.x.copy()
        settled, self._settled = self._settled, predicted == 0
        # Once Newton's method predicts no decrease, the stopping test need not wait for the values to level off.
        self.exact = self._whole or (self._settled and not self.failed)
        if (settled and self._settled) or np.array_equal(x, proposal.z):
            return predicted
        for attempt in range(1 if self._whole else MOST_BACKTRACKS // 3):
            share = 0.5**attempt
            z = x + share * (proposal.z - x) if attempt else proposal.z
            if attempt and local.prox is not None:
                local.prox.project(z)
            local.assign(z)
            wanted = 0.0 if self._whole else share * modelled
            if accepted := safeguard.sufficient_decrease(self.point, before, self._value(), wanted, local.terms):
                break
        else:
            local.assign(x)
        if not self._whole:
            majorised = self.weight.value == 1 or not self._subproblem.modelled
            self.weight.judged(self.point.record("proximal Newton step", accepted and not attempt))
            if not (accepted or majorised):
                self.weight.multiply(math.inf)  # The majorant's own step is the last to try.
                return predicted
        # This detects a conic form that disagrees with the objective.
        missed = self._value() - proposal.solution.best.primal.value if self._whole else modelled * (not accepted)
        self.failed = self.failed or not abs(missed) <= self._allowance(proposal) + local.eps**1.5 * abs(before)
        return predicted

    def predicted_decrease(self) -> float:
        if self._proposal is None and self.point.deadline < math.inf and (size := self.local.magnitude()):
            return size  # If time ran out during a solve made here, no step would be left to use its answer.
        return self._promise(self._proposed())

    def duals(self) -> list[Array]:
        proposal = self._proposed()
        return self._subproblem.duals(proposal.program, proposal.solution.best.dual.y)

    def bound(self) -> float | None:
        """The duality gap at the program's dual point, with each modelled term's own conjugate."""
        facts = [state.traits.convex for state in self.local.terms]
        if self.failed or not all(fact and fact.value for fact in facts):
            return None
        proposal = self._proposed()
        best = proposal.solution.best
        excess = self._value() - proposal.least + self._subproblem.conjugate_excess(proposal.program, best.dual.y)
        if not best.dual.feasible or not -self._allowance(proposal) <= excess < math.inf:
            return None
        return max(excess, best.gap)

    def rounding(self) -> float:
        return 0.0 if self.failed else min(self._proposed().rounding, self._proposed().solution.best.noise)

    def _value(self) -> float:
        return self.local.smooth_value() + self.local.nonsmooth_value()

    def _allowance(self, proposal: Proposal) -> float:
        return ACCEPTABLE_GAP * self.local.magnitude() + 10 * proposal.rounding

    def _decrease(self, proposal: Proposal) -> float:
        """What the program gains from x. A solved program's own tolerance and rounding count as nothing."""
        best, value = proposal.solution.best, self._value()
        if self.failed or not proposal.solution.is_usable:
            return max(value - proposal.least, abs(value)) if math.isfinite(proposal.least) else abs(value)
        if np.array_equal(self.local.x, proposal.z):
            return 0.0
        unresolved = best.gap + proposal.rounding + 16 * self.local.eps * self.local.magnitude()
        return max(value - best.primal.value - unresolved, 0.0)

    def _promise(self, proposal: Proposal) -> float:
        """The `_decrease`, and what the powers' conjugates show that too steep a model of them hides."""
        hidden = self._subproblem.power_excess(proposal.program, proposal.solution.best.dual.y)
        size = self.local.magnitude()
        unresolved = (GAP_TOLERANCE + 16 * self.local.eps) * size + proposal.rounding
        return self._decrease(proposal) + (0.0 if hidden <= unresolved else hidden if hidden < size else size)

    def _proposed(self) -> Proposal:
        local = self.local
        if self._others_watch.due():
            self._subproblem, self._proposal = Subproblem(local), None
        if (self._x_watch.due() and not self._whole) or self._proposal is None:
            self._proposal = self._solved()
        return self._proposal

    def _solved(self) -> Proposal:
        local, subproblem = self.local, self._subproblem
        program = subproblem.program(self.weight.value)
        if program.system.method is None:
            raise Breakdown("The block's matrices have filled in, and can no longer be factored in memory.")
        if not (np.isfinite(program.linear).all() and np.isfinite(program.offset).all()):
            raise local.breakdown()
        program.tolerance = min(self._tolerance, self.point.accuracy / 10)
        solution = solve(program, self.point.out_of_time)
        if solution.outcome == "unsolved" and not solution.is_usable and subproblem.modelled and self.weight.value < 1:
            # Far from the minimum a Hessian may all but vanish, which leaves the program no scale.
            self.weight.multiply(math.inf)
            return self._solved()
        if self._rests_on_rounding(program, solution):
            solution = dataclasses.replace(solution, outcome="unsolved", best=solution.best._replace(gap=math.inf))
        if solution.outcome == "infeasible":
            assert solution.ray is not None
            raise ModelError(
                f"No point satisfies {' and '.join(subproblem.labels(program, solution.ray)[:8])}: the feasible set "
                "is empty, as a separating hyperplane proves. Loosen the constraints, or penalise their violation "
                "with mm.distance_to_box or mm.least_squares."
            )
        if solution.outcome == "unbounded" and self._whole:
            falling = [s.term.label for s in local.terms if not (s.traits.nonnegative and s.traits.nonnegative.value)]
            labels = falling or [placed.label for placed in subproblem.placed]
            raise Breakdown(f"The objective is unbounded below: {', '.join(labels[:5])} falls along a feasible ray.")
        best = solution.best
        subproblem.expect(program, best.dual.y)
        # Far out along a ray no step is long enough to count, so the method that takes over must not start there.
        strayed = self._whole and solution.outcome == "unsolved" and 0 < -best.primal.value < 2 * best.gap
        z = self._feasible(program, best) if math.isfinite(best.primal.value) and not strayed else local.x.copy()
        # In single precision, rounded data can open a valley so long that no z at its end could be stored.
        rounding = best.noise * local.eps / float(np.finfo(float).eps)
        lost = rounding > max(1e-2 * abs(best.primal.value), 2 * best.noise, 1e-4 * abs(self._value()))
        if lost:  # That is the worst case, so see what storing z really costs.
            stored = best.primal.x.astype(as_real(z).dtype).astype(float)
            rounding = 10 * abs(program.value(stored, program.argument(stored)) - best.primal.value)
            lost = not rounding <= 1e-3 * abs(best.primal.value)
        self.failed = self.failed or lost or not (solution.is_usable or solution.outcome == "interrupted")
        return Proposal(program, solution, z, best.primal.value - best.gap, 0.0 if lost else rounding)

    def _rests_on_rounding(self, program: Program, solution: Solution) -> bool:
        """Whether a proof that there is no solution would fall with the data's last digits, in single precision."""
        if solution.ray is None:
            return False
        data = program.offset if solution.outcome == "infeasible" else -program.linear
        return bool(data @ solution.ray <= 64 * self.local.eps * (np.abs(data) @ np.abs(solution.ray)))

    def _feasible(self, program: Program, best: Certificate) -> Array:
        """The answer, with as few of its tiny entries set to zero as the constraints behind operators need.

        A row whose entries should all vanish allows them next to no error, and an unpolished answer has some.
        """
        local, x = self.local, best.primal.x
        sizes, candidates = np.abs(x / program.system.column_units), []
        for share in (0.0, 1e-13, 1e-11, 1e-9, 1e-7):
            candidates.append(z := self._subproblem.entries(np.where(sizes < share * sizes.mean(), 0.0, x)))
            if local.prox is not None:
                local.prox.project(z)
            values = {**self.point.values, **local.values_at(z)}
            constraints = (term for term in local.composite if term.function.constrains)
            if not 1e-15 < best.primal.error < 1e-9 or all(term.value_at(values) < math.inf for term in constraints):
                return z
        return candidates[0]
