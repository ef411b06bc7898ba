"""What `Problem.sensitivity` returns."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmops import tuning
from mmops.arrays import Array, as_finite, as_real, flat_over, is_complex, real_dtype
from mmops.errors import ConvergenceWarning, ModelError
from mmops.modelling.expressions import Expression
from mmops.modelling.lowering import Lowering
from mmops.modelling.symbols import Parameter, variables_in
from mmops.planning.options import is_count
from mmops.planning.plan import Plan
from mmops.sensitivity import laplace
from mmops.sensitivity.answers import Solvable, admitted
from mmops.sensitivity.gradients import moves_kinks, term_gradients
from mmops.sensitivity.hessian import Hessian, at_settings
from mmops.sensitivity.inverse import Inverse
from mmops.sensitivity.jacobians import Jacobian, width
from mmops.sensitivity.lifting import Lifting
from mmops.solving.result import Result

# A solve with the Hessian, or the answer's own optimality conditions, may miss by these shares without a warning.
LARGEST_ERROR, LARGEST_RESIDUAL = 1e-3, 3e-2
# The share of one term's entries that may lie at a change of face without a warning.
MOST_UNDECIDED = 0.01


class Sensitivity:
    """The objective to second order at an answer, on the face where its nonsmooth terms are smooth.

    Attributes
    ----------
    result
        The answer that is used: the one given, or its refinement.
    residual
        How far that is from optimal, relative to the objective's size. Expect errors of about this order.
    held
        The number of directions that kinks and constraints hold, counted in the terms' arguments. In a term that
        couples over a thousand entries, such as a large nuclear norm, only single entries that are held count.
    undecided
        The number of entries or groups that lie too near a change of face to tell on which side they are.
    sampling_error
        The relative standard error of each number from the last `std`. It is zero if they were exact.

    Examples
    --------
    >>> import mmops as mm
    >>> x, weight = mm.Variable(2), mm.Parameter(1.0)
    >>> problem = mm.Problem(4 * mm.least_squares(x - [3.0, 0.1]) + weight * mm.l1(x))
    >>> local = problem.sensitivity(problem.solve())
    >>> local.gradient({x: [1, 1]})[weight].round(6), local.std(x).round(6)
    (np.float64(-0.25), array([0.5, 0. ]))
    """

    def __init__(self, problem: Solvable, result: Result, refine: bool) -> None:
        self.result, self._operators = admitted(problem, result, refine), problem._operators
        self._compiled = isinstance(self.result.plan, Plan) and self.result.plan.compiled
        self._hessian = Hessian(problem._objective, self.result, self._operators, self._compiled)
        self._inverse: Inverse | None = None
        self.residual, self.sampling_error = self._hessian.residual, 0.0
        self.held = sum(summand.curvature.held for summand in self._hessian.summands)
        self.undecided = sum(summand.curvature.undecided for summand in self._hessian.summands)
        if result.converged and not self.residual <= LARGEST_RESIDUAL:
            message = (
                f"The optimality conditions miss by {self.residual:.0e} at this result, so sensitivities may be as far "
                "off. Go on with solve(init=result, gap=1e-8)."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def __repr__(self) -> str:
        face = f"{self.held:,} directions held, {self.undecided:,} undecided"
        return f"<Sensitivity in {self._hessian.size:,} real unknowns: {face}, residual {self.residual:.0e}>"

    def gradient(self, loss: Mapping[Expression, Any]) -> dict[Parameter, Array]:
        """The gradient of a loss in every parameter of the problem, by one solve with the Hessian.

        Parameters
        ----------
        loss
            For each variable or expression that the loss depends on, the loss's gradient in it. A complex gradient
            is ∂/∂Re + i ∂/∂Im, here and in what is returned.

        Returns
        -------
        dict
            For each `Parameter`, an array of its shape.
        """
        if not isinstance(loss, Mapping) or not loss:
            raise ModelError("gradient takes a dict such as {x: array}, with the loss's gradient in each variable.")
        hessian, settings = self._hessian, self.result._settings
        side, lifting = np.zeros(hessian.size), Lifting(settings, self._compiled, self._operators)
        totals = {parameter: np.zeros_like(lifting.values[symbol]) for parameter, symbol in lifting.symbols.items()}
        parts = []
        for expression, given in loss.items():
            jacobian = self._jacobian(expression)
            cotangent = _cotangent(given, expression, jacobian.form.dtype)
            jacobian.add_adjoint(as_real(cotangent), side)
            parts.append(lifting.pull_back(expression, cotangent, hessian.values))
        with np.errstate(all="ignore"), at_settings(self.result):
            solution = (inverse := self._inverted(tuning.GRADIENT_BUDGET)).robust_solve(side)
            if any(moves_kinks(summand, lifting) for summand in inverse.face.eliminated):
                solution = inverse.with_multipliers(side, solution)
            for summand, change in zip(hessian.summands, solution.changes, strict=True):
                parts += term_gradients(summand, lifting, solution.vector, change, hessian.scales)
        for part in parts:
            for parameter, value in part.items():
                totals[parameter] += value
        if solution.damping:
            message = (
                f"The objective curves slightly downward at this result, so {solution.damping:g} of the Hessian's "
                "diagonal was added to it, and the gradient is approximate. Go on with solve(init=result, tol=1e-10)."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        elif not solution.error <= max(LARGEST_ERROR, 10 * hessian.resolution):
            message = (
                f"The solve with the Hessian misses by {solution.error:.0e}, so this gradient is unreliable. The loss "
                "changes along a direction that the objective does not determine, or hardly: the answer is not unique. "
                "Add a prior or a constraint that fixes it."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        if names := [parameter.name for parameter, total in totals.items() if not np.isfinite(total).all()]:
            warnings.warn(f"The answer has no derivative in {', '.join(names)}, so that gradient is NaN.", stacklevel=2)
        self._check_face()
        return {p: total.astype(settings[p].dtype).reshape(p.shape)[()] for p, total in totals.items()}

    def std(self, e: Expression, *, probes: int | None = None, seed: int = 0) -> Array:
        """The standard deviation of each entry of ``e``, reading the objective as a negative log posterior.

        This is the Laplace approximation, with ``e`` linearised. What a kink or a bound holds has zero, which is
        conditional on its being held. What the objective does not determine has infinity, with a warning. For a
        complex entry it is the root of the mean squared modulus.

        Parameters
        ----------
        probes, seed
            Estimate from this many random samples. By default the numbers are exact if the Hessian can be factored
            or ``e`` is small, and otherwise from 200 samples. See ``sampling_error``.
        """
        _require_counts(seed, probes=1 if probes is None else probes)
        jacobian, inverse = self._jacobian(e), self._inverted(tuning.LAPLACE_BUDGET)
        with np.errstate(all="ignore"):
            variances, self.sampling_error = laplace.exact_variances(inverse, jacobian) if probes is None else None, 0.0
            if variances is None:
                count = tuning.LAPLACE_PROBES if probes is None else probes
                variances = laplace.sampled_variances(inverse, jacobian, count, seed)
                self.sampling_error = (2 * count) ** -0.5
        variances[self._undetermined(inverse, jacobian, e, "have an infinite deviation")] = np.inf
        deviations = np.sqrt(variances.reshape(-1, width(jacobian.form.dtype)).sum(1))
        return deviations.astype(self._precision).reshape(e.shape)

    def samples(self, e: Expression, count: int, seed: int = 0) -> Array:
        """``count`` draws of ``e`` from the Gaussian that `std` describes, in an array of shape ``(count, *e.shape)``.

        They keep what is held, and may cross a bound that is not active. What is not determined is NaN, with a warning.
        """
        _require_counts(seed, count=count)
        jacobian, inverse = self._jacobian(e), self._inverted(tuning.LAPLACE_BUDGET)
        random, form = np.random.default_rng(seed), jacobian.form
        draws = np.empty((count, jacobian.rows), self._precision)
        centre = as_real(form.evaluate(self._hessian.values))
        with np.errstate(all="ignore"):
            for draw in draws:
                draw[...] = centre + jacobian.forward(inverse.sample(random))
        draws[:, self._undetermined(inverse, jacobian, e, "are NaN")] = np.nan
        dtype = np.result_type(self._precision, np.complex64) if is_complex(form.dtype) else self._precision
        return draws.view(dtype).reshape(count, *e.shape)

    @property
    def _precision(self) -> np.dtype[Any]:
        return np.result_type(*{real_dtype(variable.dtype) for variable in self._hessian.values})

    def _inverted(self, budget: float) -> Inverse:
        with np.errstate(all="ignore"):
            self._inverse = self._inverse or Inverse(self._hessian, budget)
            self._inverse.afford(budget)
        return self._inverse

    def _jacobian(self, e: Any) -> Jacobian:
        if not isinstance(e, Expression):
            raise ModelError(f"A variable or an expression is needed here, not {e!r}.")
        for variable in variables_in([e]):
            if variable not in self._hessian.values:
                raise ModelError(f"The variable {variable!r} is not part of the problem that was solved.")
        with at_settings(self.result):
            form = Lowering(float, self._compiled, self._operators).form(e)
        return Jacobian(form, self._hessian.coordinates, self._hessian.values)

    def _undetermined(self, inverse: Inverse, jacobian: Jacobian, e: Expression, outcome: str) -> Array:
        """The real rows that the objective leaves open. It warns of them, and of whatever else is in doubt."""
        rows = laplace.undetermined(inverse, jacobian)
        if count := int(rows.reshape(e.size, -1).any(1).sum()):
            message = (
                f"The objective does not determine {count:,} of the {e.size:,} entries of "
                f"{e._text(self.result._names)}, since it is flat along a direction that changes them. They {outcome}. "
                "Add data or a prior."
            )
            warnings.warn(message, stacklevel=3)
        if inverse.unfinished:
            message = (
                "Conjugate gradients did not converge: the objective hardly determines some directions, and the true "
                "deviations are larger than these, perhaps infinite. Add data or a prior."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        self._check_face(4)
        return rows

    def _check_face(self, stacklevel: int = 3) -> None:
        for summand in self._hessian.summands:
            if (count := summand.curvature.undecided) > MOST_UNDECIDED * summand.bound.form.size:
                message = (
                    f"The face is uncertain: in {summand.bound.term.text(self.result._names)}, {count:,} entries or "
                    "groups are about to reach or leave a kink or a bound. The answer may have only one-sided "
                    "derivatives there. If it is not accurate, a smaller gap= may settle this."
                )
                warnings.warn(message, stacklevel=stacklevel)
                return


def _cotangent(given: Any, e: Expression, dtype: np.dtype[Any]) -> Array:
    array = as_finite(given, what := f"The loss's gradient in {e!r}")
    if is_complex(array.dtype) and not is_complex(dtype):
        if array.imag.any():
            raise ModelError(f"{what} is complex, but the expression is real.")
        array = array.real
    return np.full(e.size, flat_over(array, e.shape, what), dtype)


def _require_counts(seed: Any, **counts: Any) -> None:
    for name, value, least in [("seed", seed, 0), *((name, value, 1) for name, value in counts.items())]:
        if not is_count(value, least):
            raise ModelError(f"{name} must be an integer of at least {least}, not {value!r}.")
