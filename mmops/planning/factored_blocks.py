"""The steps that factor a block's matrices, and when they take over from those that do not.

A first-order run's length is unknown beforehand. So it runs until it has cost as much as the factorisations would,
which is never more than twice the better choice.
"""

import dataclasses
import math
import sys
from collections.abc import Callable
from functools import cached_property

from mmops import tuning
from mmops.errors import Breakdown, ModelError, Obstacle
from mmops.interior.chains import chain_of
from mmops.interior.program import Program
from mmops.majorants.coupled import has_coupled_term
from mmops.majorants.dense import dense_cost
from mmops.majorants.factored import Estimate, estimate, factoring_cost, inherited
from mmops.majorants.local import LocalModel
from mmops.penalties.conic import has_conic_form, inner_maps
from mmops.planning.choice import Choice, Request
from mmops.schemes.newton.prox_newton import ProxNewton
from mmops.schemes.newton.subproblem import Subproblem, is_modelled, is_whole
from mmops.schemes.smooth.mm_subspace import MMSubspace, SubspaceSettings
from mmops.schemes.smooth.refinement import RefinedSolve
from mmops.schemes.step import Step
from mmops.schemes.switch import Switch


class InteriorPoint:
    """What an interior-point solve of a block would cost. Raises `Obstacle` if there can be none."""

    def __init__(self, request: Request) -> None:
        self.request, self.local = request, (local := request.local)
        if not local.affine:
            raise Obstacle("a nonsmooth term holds a product of unknowns")
        functions = [(term.function, term.form.dtype) for term in local.composite]
        functions += [(local.prox, local.dtype)] if local.prox else []
        for function, dtype in functions:
            if not has_conic_form(function, dtype):
                raise Obstacle(f"{function.describe()} is not made of bounds, norms and balls")
        maps = [local.jacobian(term.form) for term in local.composite]
        self.opaque = local.opaque or any(linear.opaque for linear in maps)
        rough = estimate(local, [*maps, *(inner_maps(local.prox) if local.prox else [])])
        if rough is None:
            raise Obstacle("the operators are split over processes, or too large to store")
        self.rough: Estimate = rough._replace(rows=rough.rows + 2 * local.size * bool(local.prox))
        self.solves = 1 if is_whole(local) else tuning.NEWTON_STEPS

    @cached_property
    def subproblem(self) -> Subproblem:
        return Subproblem(self.local)

    @cached_property
    def program(self) -> Program:
        return self.subproblem.program(1.0)

    def _passes(self, solve: float) -> float:
        """The nanoseconds of an iteration apart from its factorisation."""
        return 4 * solve + 60 * tuning.CALL_NS + 80.0 * self.rough.rows

    @property
    def rough_cost(self) -> float:
        iteration = self.rough.factor + self._passes(self.rough.solve)
        return self.rough.analysis + self.solves * tuning.INTERIOR_ITERATIONS * iteration

    @property
    def has_little_fill(self) -> bool:
        """Whether an iteration costs only a few passes over the operators, as a first-order one does."""
        # On a dense matrix the factorisation runs near the processor's peak, and first-order steps do their worst.
        return self.rough.factor <= (5.0 if self.rough.dense else 0.4) * self._passes(self.rough.solve)

    @cached_property
    def cost(self) -> float:
        """From the analysed system; infinite if it would not fit."""
        system = self.program.system
        return self.solves * tuning.INTERIOR_ITERATIONS * (system.cost + self._passes(system.solve_cost))

    def within(self, budget: float) -> bool:
        """The analysis is made only if the estimate leaves it a chance."""
        return max(self.rough_cost / 2, 3 * self.rough.analysis) <= budget and self.cost <= budget

    def step(self) -> ProxNewton:
        # An analysis that was made earlier holds only if nothing else shares the block's terms.
        return ProxNewton(self.local, self.request.split, self.subproblem if self.request.alone else None)


def exact_nonsmooth(request: Request) -> Choice:
    """The block's minimiser, at any cost: NAM's exact block."""
    if not request.nonsmooth:
        raise Obstacle(request.rejected[-1].partition(": ")[2] if request.rejected else "the block is smooth")
    plan = InteriorPoint(request)
    if plan.solves > 1:
        raise Obstacle("the block's smooth terms or powers are not piecewise quadratic")
    if not plan.within(tuning.LONGEST_FORCED_SOLVE):
        raise Obstacle("its matrices are too large to factor")
    return _choice(plan, None)


def interior_point(request: Request, first_order: Callable[[], Choice]) -> Choice:
    """For terms behind operators, on which first-order steps take thousands of iterations."""
    local = request.local
    plan = InteriorPoint(request)
    constrained = any(term.function.constrains for term in local.composite)
    if not (request.alone or constrained or request.options.scheme == "nam"):
        raise Obstacle("other blocks would undo an exact solve")
    budget = tuning.SMALL_SOLVE_NS
    if plan.has_little_fill and request.alone:
        # The analysis may find far more fill than the estimate did.
        budget = max(budget, min(tuning.SPARSE_SOLVE_NS, 10 * plan.rough_cost))
    # First-order steps can take longer to meet rows of constraints than any such solve takes in all.
    rows = any(term.function.constrains and term.function.entrywise for term in local.composite)
    if plan.opaque and not (rows and local.size <= tuning.LARGEST_ASSEMBLED_PROGRAM):
        raise Obstacle("an operator is opaque, and would have to be applied once for each unknown")
    program = rows and request.alone and plan.rough.analysis <= tuning.PROGRAM_SOLVE_NS / 50
    if not (plan.cost <= tuning.PROGRAM_SOLVE_NS if program else plan.within(budget * (1 + 4 * constrained))):
        raise Obstacle("its factorisations are predicted to cost more than a first-order run")
    return _choice(plan, lambda: first_order().step)


def _choice(plan: InteriorPoint, fallback: Callable[[], Step] | None) -> Choice:
    step, program = plan.step(), plan.program
    assert program.system.method is not None
    method = "interior point" if step.exact else "proximal Newton"
    how = f"primal-dual interior-point iterations, each with a {program.system.method.name}"
    if chain_of(program) is not None:
        method, how = "direct solve" if step.exact else method, "dynamic programming along the chain of differences"
    description = f"{method}: {how}" if step.exact else f"{method}: each quadratic model is minimised by {how}"
    checked = ["the duality gap is computed afresh from a primal and a dual point that are feasible to rounding"]
    checked += ["a step under the local Hessian gives sufficient decrease, or is shortened"] * (not step.exact)
    return Choice(method, Guarded(step, fallback), description, plan.cost / plan.solves, False, tuple(checked))


class Guarded(Switch):
    """A second-order step, and the first-order one that takes over if it fails."""

    def __init__(self, newton: ProxNewton, fallback: Callable[[], Step] | None) -> None:
        super().__init__(newton, lambda _: self._rescue())
        self.newton, self.fallback = newton, fallback

    def start(self) -> None:
        self.newton.start()
        if (second := self._rescue()) is not None:
            self.switch_to(second)

    def predicted_decrease(self) -> float:
        predicted = self.current.predicted_decrease()
        if self.current is self.newton and (second := self._rescue()) is not None:
            self.switch_to(second)
            return max(predicted, second.predicted_decrease())
        return predicted

    def _rescue(self) -> Step | None:
        if not self.newton.failed or self.fallback is None:
            return None
        self.point.record("interior-point solve", False)
        second = self.fallback()
        second.start()
        return second


class Overtaken(Switch):
    """A first-order step, until its work has reached the cost of a second-order one.

    ``second`` is given a budget in nanoseconds, and returns a step if it can keep to it. When a slow run is about
    to stop, it may spend ``check`` nanoseconds however little work has been done. So may any run on an opaque operator,
    whose columns' sizes the steps cannot see.
    """

    def __init__(self, first: Step, cost: float, second: Callable[[float], Step | None], check: float = 0.0) -> None:
        super().__init__(first, self._after_step)
        self.first, self.cost, self.second, self.check = first, cost, second, check
        self._steps = 0

    def start(self) -> None:
        try:
            self.first.start()
        except (ModelError, Breakdown):
            # The search for a feasible point gave up, which proves nothing.
            if self.point.out_of_time() or (second := self._second(3 * tuning.PROGRAM_SOLVE_NS)) is None:
                raise
            self.switch_to(second)

    def predicted_decrease(self) -> float:
        """A short first-order step does not show that the minimum is near, so a cheap solve is made to tell."""
        predicted = self.current.predicted_decrease()
        about_to_stop = self.current is self.first and predicted <= 1e-6 * self.local.magnitude()
        slow = self._steps > tuning.QUICK_RUN or bool(self._steps and self.check and self.local.opaque)
        if about_to_stop and slow and (second := self._second(max(self.check, self.work))) is not None:
            self.switch_to(second)
            return second.predicted_decrease()
        return predicted

    def _after_step(self, predicted: float) -> Step | None:
        self._steps += 1
        self.work = max(self.work, self._steps * (self.cost + tuning.ITERATION_OVERHEAD_NS))
        # A run that is about to use up its iterations has nothing to lose.
        return self._second(self.work * (1 if self._steps < tuning.LONG_RUN else 10))

    def _second(self, budget: float) -> Step | None:
        if (second := self.second(budget)) is not None:
            self.point.record("first-order steps", False)
            second.start()
        return second


def with_successor(request: Request, choice: Choice) -> Choice:
    """The same choice, to be overtaken by factorisations if the block allows them."""
    local = request.local
    if not request.alone or choice.step.exact:
        return choice
    step, names = choice.step, []
    if not request.nonsmooth and not _factors(step) and (rough := estimate(local)) is not None:
        check = _check(local, True) if local.opaque else 0.0
        step = Overtaken(step, choice.cost, lambda budget: _factored_subspace(local, rough, budget), check)
        names.append("a factored preconditioner")
    # Newton steps pass the near kinks of a smooth term one by one, where the central path passes them all at once.
    if request.nonsmooth or (not local.quadratic and not any(map(is_modelled, local.terms))):
        try:
            plan = InteriorPoint(request)
        except Obstacle:
            pass
        else:
            inner = step

            def newton(budget: float) -> Step | None:
                return Guarded(plan.step(), lambda: inner) if plan.within(budget) else None

            step = Overtaken(step, choice.cost, newton, _check(local, plan.opaque) if request.nonsmooth else 0.0)
            names.append("an interior-point method")
    if not names:
        return choice
    later = f"; {', then '.join(names)} takes over if that proves cheaper"
    return dataclasses.replace(choice, step=step, description=choice.description + later)


def _check(local: LocalModel, opaque: bool) -> float:
    """The nanoseconds that a factored solve may take, to tell whether a run that is about to stop is right to."""
    return 0.0 if opaque and local.size > tuning.LARGEST_ASSEMBLED else tuning.SMALL_SOLVE_NS


def _factors(step: Step) -> bool:
    return isinstance(step, MMSubspace) and step.settings.preconditioner in ("dense", "factored")


def _factored_subspace(local: LocalModel, rough: Estimate, budget: float) -> Step | None:
    count = 1 if local.quadratic else 3 * tuning.NEWTON_STEPS
    if has_coupled_term(local):
        settings = SubspaceSettings(preconditioner="dense", newton=True)
        return MMSubspace(local, settings) if rough.analysis + count * dense_cost(local) / 2 <= budget else None
    if local.quadratic and (earlier := inherited(local)) is not None and earlier.was_used:
        budget = sys.float_info.max  # The last solve of this path found that one factorisation pays.
    if 2 * rough.analysis + count * rough.factor / 2 > budget or factoring_cost(local, budget, count) == math.inf:
        return None
    kind = RefinedSolve if local.quadratic and local.eps < 1e-10 else MMSubspace
    return kind(local, SubspaceSettings(preconditioner="factored", newton=True, exact=local.quadratic))
