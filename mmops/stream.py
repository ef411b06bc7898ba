"""The online MM subspace algorithm.

After Chouzenoux and Pesquet, "Convergence Rate Analysis of the Majorize-Minimize Subspace Algorithm".
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Array, as_finite, as_real, inner, is_complex
from mmops.convergence.contraction import StepRate, step_rate
from mmops.errors import Breakdown, ModelError
from mmops.evidence import Fact
from mmops.majorants.block import Piece
from mmops.majorants.local import LocalModel
from mmops.majorants.point import Point
from mmops.modelling.lowering import OperatorCache
from mmops.modelling.normalising import name_variables, normalise
from mmops.modelling.symbols import Variable
from mmops.modelling.terms import Objective
from mmops.operators.reading.adapting import adapted
from mmops.operators.reading.interop import is_operator
from mmops.penalties.evaluators import SmoothEvaluator, SmoothTraits
from mmops.penalties.smooth.convex import least_squares
from mmops.penalties.smooth.quadratic_form import quadratic
from mmops.planning.admission import admit
from mmops.problem import Problem
from mmops.schemes.smooth.mm_subspace import MMSubspace, SubspaceSettings
from mmops.solving.settings import is_positive, parameters_in, snapshot


class Stream:
    """Estimate ``x`` from rows that arrive in batches, in memory that does not grow with their number.

    Each `update` takes one MM step on ‖Ax − y‖² / (2n) + prior over all n rows so far, in the subspace of the
    gradient, the estimate and the last step. With N unknowns it keeps N² numbers, and a row costs O(N²).

    Parameters
    ----------
    x
        The variable, real or complex. The estimate starts at its ``init``, or at zero.
    prior
        A sum of smooth terms in ``x``, or None. Parameters in it may be reassigned between updates.
    forgetting
        In (0, 1]. Each new row multiplies the weight of every earlier one by this, and n is the weights' sum.
        The stream then remembers about 1 / (1 − forgetting) rows, however they are batched.

    Examples
    --------
    >>> import numpy as np, mmops as mm
    >>> x = mm.Variable(2)
    >>> stream = mm.Stream(x, 1e-6 * mm.hyperbolic(x, delta=0.1))
    >>> for rows in np.random.default_rng(0).standard_normal((50, 4, 2)):
    ...     estimate = stream.update(rows, rows @ [1.0, -2.0])
    >>> estimate.round(3), stream.rows
    (array([ 1., -2.]), 200)
    """

    def __init__(self, x: Variable, prior: Objective | None, forgetting: float = 1.0) -> None:
        if not isinstance(x, Variable):
            raise ModelError(f"A stream estimates one mm.Variable, not {x!r}.")
        if not (is_positive(forgetting) and forgetting <= 1):
            raise ModelError(f"forgetting must be above 0 and at most 1, not {forgetting!r}.")
        self._variable = x
        self._forgetting = float(forgetting)
        self._objective = _RunningObjective(prior, x)
        self._estimate = np.zeros(x.size, x.dtype) if x.init is None else x._flat(x.init, "init", x.dtype)
        self._step = np.zeros_like(self._estimate)
        # The running means stay in double precision: in single they would stop moving after a million rows.
        wide = np.result_type(x.dtype, float)
        self._gram, self._correlation = np.zeros((x.size, x.size), wide), np.zeros(x.size, wide)
        self._weight, self._rows = 0.0, 0

    @property
    def estimate(self) -> Array:
        """A copy of the present estimate, in the variable's shape."""
        return self._estimate.reshape(self._variable.shape).copy()

    @property
    def rows(self) -> int:
        """The number of rows taken in so far."""
        return self._rows

    def update(self, A: Any, y: Any) -> Array:
        """Take in a batch, take one step, and return the new `estimate`.

        ``A`` is one row or a matrix of them (dense, sparse or an operator), with a column for each entry of ``x``,
        and ``y`` has an entry for each row. After the first batch, an empty one takes a step on the rows so far.

        Raises
        ------
        ModelError
            The batch is refused, and the stream is as it was.
        """
        rows, data = self._admitted(A, y)
        with np.errstate(all="ignore"):
            gram, correlation, weight = self._means(rows, data)
            try:
                step = self._objective.step(gram, correlation, self._estimate, self._step)
            except Breakdown as failure:
                raise ModelError(f"The batch is refused, since the step fails at the estimate. {failure}") from failure
            estimate = _finite(self._estimate + step)
        # One call, which no interrupt can split.
        vars(self).update(
            _gram=gram, _correlation=correlation, _weight=weight,
            _rows=self._rows + data.size, _estimate=estimate, _step=step,
        )  # fmt: skip
        return self.estimate

    def rate(self) -> StepRate:
        """How far the last step contracted the gap of the objective Fₙ over the rows so far, and the theory's figures.

        Once the running means have settled, Fₙ(xₙ₊₁) − inf Fₙ ≤ θₙ (Fₙ(xₙ) − inf Fₙ), where θₙ is the ``factor``.
        The call minimises Fₙ, so it costs far more than an update. It leaves the stream as it was.

        Raises
        ------
        ModelError
            The prior is not convex, the rows so far leave a direction flat, or the variable is in single precision.

        Examples
        --------
        >>> import numpy as np, mmops as mm
        >>> stream = mm.Stream(mm.Variable(2), None)
        >>> estimate = stream.update(np.diag([1.0, 3.0]), [3.0, 1.0])
        >>> rate = stream.rate()
        >>> print(round(rate.factor, 6), round(rate.observed, 6))
        0.64 0.64
        """
        if not self._rows or self._objective.reassigned():
            raise ModelError("There is no step on the present objective to measure. Call update first.")
        x, prior = self._variable, self._objective.prior
        fit = quadratic(x.reshape(x.size), self._gram, self._correlation)
        return step_rate(Problem(fit if prior is None else fit + prior), x, self._estimate - self._step, self._step)

    def __repr__(self) -> str:
        return f"<Stream of {self._variable!r} after {self._rows:,} rows>"

    def _admitted(self, matrix: Any, y: Any) -> tuple[Array, Array]:
        size, matrix = self._variable.size, adapted(matrix)
        if is_operator(matrix) and matrix.shape[1] == size:
            matrix = np.array([np.ravel(matrix.matvec(unit)) for unit in np.eye(size)]).T
        elif is_operator(matrix):
            raise ModelError(f"The batch's A has shape {matrix.shape}, but it needs {size} columns.")
        rows = as_finite(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, "The batch's A")
        data = as_finite(y, "The batch's y")
        if rows.ndim not in (1, 2) or rows.shape[-1] != size:
            raise ModelError(f"The batch's A has shape {rows.shape}, but it needs shape (rows, {size}) or ({size},).")
        rows = rows.reshape(-1, size)
        if data.size != len(rows):
            raise ModelError(f"The batch's A has {len(rows)} rows, but its y has shape {data.shape}.")
        if not data.size and not self._rows:
            raise ModelError("The first batch needs at least one row.")
        return rows, data.ravel()

    def _means(self, rows: Array, data: Array) -> tuple[Array, Array, float]:
        """The weighted means of AᴴA and Aᴴy with these rows taken in, and the new sum of weights."""
        if not data.size:
            return self._gram, self._correlation, self._weight
        weights = self._forgetting ** np.arange(data.size - 1.0, -1, -1)
        earlier = self._weight * self._forgetting**data.size
        total = earlier + float(weights.sum())
        roots = np.sqrt(weights / total)
        rows, data = rows * roots[:, None], data * roots
        adjoint = rows.conj().T if is_complex(rows.dtype) else rows.T
        gram, correlation = adjoint @ rows, adjoint @ data
        if not is_complex(self._variable.dtype):
            gram, correlation = gram.real, correlation.real
        kept = earlier / total
        return _finite(kept * self._gram + gram), _finite(kept * self._correlation + correlation), total


class _RunningFit(SmoothEvaluator):
    """½ ⟨t, R t⟩ − Re⟨r, t⟩, for the running means R (``gram``) and r (``correlation``)."""

    traits = SmoothTraits(Fact("exact"), True, Fact(True), Fact(True), None, compiled=False)
    cost = 0.0
    gram: Array
    correlation: Array

    def value(self, t: Array) -> float:
        return inner(t, self.gram @ t / 2 - self.correlation)

    def gradient(self, t: Array, out: Array) -> float:
        out[...] = gradient = self.gram @ t - self.correlation
        return inner(t, gradient - self.correlation) / 2

    def curvature(self, t: Array, majorant_weight: float = 1.0) -> Array:
        return np.diagonal(self.gram).real

    def along(self, t: Array, images: Sequence[Array], steps: Array, majorant_weight: float) -> tuple[Array, Array]:
        rows = np.array(images, self.gram.dtype)
        gradient = self.gram @ (t + steps @ rows) - self.correlation
        return as_real(rows) @ as_real(gradient), as_real(rows) @ as_real(np.ascontiguousarray(rows @ self.gram.T)).T

    def advance(self, t: Array, images: Sequence[Array], steps: Array, move: Array, gradient: Array) -> float:
        move[...] = steps @ np.array(images)
        t += move
        return self.gradient(t, gradient)


class _RunningObjective:
    """The fit to the rows so far plus the prior, which is bound again only when one of its parameters changes."""

    def __init__(self, prior: Objective | None, x: Variable) -> None:
        if not isinstance(prior, Objective | None):
            raise ModelError(f"The prior is a sum of terms, such as mm.hyperbolic(x, 0.1), or None, not {prior!r}.")
        self.prior, self.x, self.fit = prior, x, _RunningFit()
        self.names = name_variables(least_squares(x) if prior is None else prior)
        if others := [name for variable, name in self.names.items() if variable != x]:
            raise ModelError(f"The prior may hold only the stream's variable, but it also holds {', '.join(others)}.")
        self.parameters = [] if prior is None else parameters_in(prior._terms)
        self.operators: OperatorCache = {}
        self._bind()

    def step(self, gram: Array, correlation: Array, x: Array, last: Array) -> Array:
        """The 3MG step from ``x``, with D = [∇F, x, ``last``] and A = R + B(x)."""
        if self.reassigned():
            self._bind()
        local, self.fit.gram, self.fit.correlation = self.local, gram, correlation
        local.assign(x)
        # A gradient that is only rounding would be divided by no curvature where the rows leave x free.
        norms = np.sqrt(np.diagonal(gram).real)
        if (abs(_finite(local.gradient())) <= local.eps * (norms * (norms @ np.abs(x)) + np.abs(correlation))).all():
            return np.zeros_like(x)
        step = MMSubspace(local, SubspaceSettings("iterate"))
        step.restart(last)
        step.take()
        return np.asarray(local.x - x)

    def reassigned(self) -> bool:
        """Whether a parameter of the prior has changed since it was bound."""
        present = snapshot(self.parameters)
        return not all(np.array_equal(value, self.settings[key], equal_nan=True) for key, value in present.items())

    def __reduce__(self) -> tuple[Any, ...]:
        return _RunningObjective, (self.prior, self.x)

    def _bind(self) -> None:
        model = normalise(least_squares(self.x), self.names, {}, compiled=False)
        fit = dataclasses.replace(model.smooth[0], label="the fit to the rows", function=self.fit)
        if self.prior is not None:
            model = normalise(self.prior, self.names, self.operators, compiled=False)
        if curved := [term.label for term in model.terms if term.form.nonlinear or term in model.folded]:
            raise ModelError(f"A stream's prior takes only linear expressions, and {curved[0]} holds a nonlinear one.")
        if model.measured:
            raise ModelError(f"A stream's prior needs a majorant, and {model.measured[0].label} has none.")
        rough = [*model.separable_labels.get(self.x, []), *(term.label for term in model.composite)]
        rough += [term.label for term in model.smooth if math.isfinite(term.function.traits.domain_floor)]
        if rough:
            raise ModelError(
                f"A stream's prior must be smooth everywhere, and {rough[0]} is not. Use a smooth stand-in, such as "
                "mm.hyperbolic for a norm or mm.distance_to_box for a bound."
            )
        admit(model)
        model = dataclasses.replace(model, smooth=[fit] if self.prior is None else [fit, *model.smooth])
        self.local = LocalModel(Point(model, {self.x: np.zeros(self.x.size, self.x.dtype)}), [Piece(self.x)])
        self.settings = snapshot(self.parameters)


def _finite(array: Array) -> Array:
    if not np.isfinite(array).all():
        raise ModelError("The batch is refused, since the update overflows or the prior gives NaN. Rescale the data.")
    return array
