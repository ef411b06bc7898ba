"""The online MM subspace algorithm.

After Chouzenoux and Pesquet, "Convergence Rate Analysis of the Majorize-Minimize Subspace Algorithm".
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import Array, as_finite, as_real, is_complex
from mmops.errors import Breakdown, ModelError
from mmops.linalg.semidefinite import minimise_quadratic
from mmops.majorants.block import Block, Piece
from mmops.majorants.point import Point
from mmops.modelling.lowering import OperatorCache
from mmops.modelling.normalising import name_variables, normalise
from mmops.modelling.symbols import Variable
from mmops.modelling.terms import Objective
from mmops.operators.reading.interop import is_operator
from mmops.planning.admission import admit
from mmops.solving.settings import is_positive, parameters_in, snapshot

# A step that raises the objective, as only a wrong majorant allows, is halved at most this often.
MOST_HALVINGS = 40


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
        self._prior = None if prior is None else _Prior(prior, x)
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
                step = self._minimise(gram, correlation)
            except Breakdown as failure:
                raise ModelError(f"The prior fails at the estimate, so the batch is refused. {failure}") from failure
            estimate = _finite(self._estimate + step)
        # One call, which no interrupt can split.
        vars(self).update(
            _gram=gram, _correlation=correlation, _weight=weight,
            _rows=self._rows + data.size, _estimate=estimate, _step=step,
        )  # fmt: skip
        return self.estimate

    def __repr__(self) -> str:
        return f"<Stream of {self._variable!r} after {self._rows:,} rows>"

    def _admitted(self, matrix: Any, y: Any) -> tuple[Array, Array]:
        size = self._variable.size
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

    def _minimise(self, gram: Array, correlation: Array) -> Array:
        """The step −D (DᴴAD)⁺ Dᴴ∇F, with D = [−∇F, x, x − x⁻] and A = R + B(x)."""
        x, prior = self._estimate, self._prior
        fit_gradient = gram @ x - correlation
        gradient = fit_gradient if prior is None else fit_gradient + prior.gradient(x)
        # A gradient that is only rounding would be divided by no curvature where the rows leave x free.
        eps, norms = float(np.finfo(x.dtype).eps), np.sqrt(np.diagonal(gram).real)
        if (np.abs(_finite(gradient)) <= eps * (norms * (norms @ np.abs(x)) + np.abs(correlation))).all():
            return np.zeros_like(x)
        directions = np.array([-gradient / np.abs(gradient).max(), x, self._step], x.dtype)
        real = as_real(directions).astype(float)
        fit_curvature = real @ as_real(np.ascontiguousarray(directions @ gram.T)).T
        curvature = fit_curvature if prior is None else fit_curvature + prior.curvature(directions)
        coefficients = minimise_quadratic(_finite(real @ as_real(gradient)), _finite(curvature), eps)
        for _ in range(MOST_HALVINGS):
            step: Array = (coefficients @ directions).astype(x.dtype)
            fit_change = coefficients @ (real @ as_real(fit_gradient) + fit_curvature @ coefficients / 2)
            if prior is None or prior.allows(x + step, float(fit_change)):
                return step
            coefficients = coefficients / 2
        return np.zeros_like(x)


class _Prior:
    """The prior's evaluators, bound again only when one of its parameters changes."""

    def __init__(self, objective: Objective, x: Variable) -> None:
        if not isinstance(objective, Objective):
            raise ModelError(f"The prior is a sum of terms, such as mm.hyperbolic(x, 0.1), or None, not {objective!r}.")
        self.objective, self.x, self.names = objective, x, name_variables(objective)
        if others := [name for variable, name in self.names.items() if variable != x]:
            raise ModelError(f"The prior may hold only the stream's variable, but it also holds {', '.join(others)}.")
        self.parameters = parameters_in(objective._terms)
        self.operators: OperatorCache = {}
        self._bind()

    def gradient(self, x: Array) -> Array:
        """Move to ``x``, where `curvature` and `allows` then start from."""
        present = snapshot(self.parameters)
        if not all(np.array_equal(value, self.settings[key], equal_nan=True) for key, value in present.items()):
            self._bind()
        self._move(x)
        return self.block.gradient()

    def curvature(self, directions: Array) -> Array:
        """DᴴB(x)D, for the majorant's curvature B."""
        for direction, images in zip(directions, self.images, strict=True):
            self.block.push_forward(direction, images)
        count = len(directions)
        total = np.zeros((count, count))
        for k, state in enumerate(self.block.terms):
            total += state.function.along(state.argument, [each[k] for each in self.images], np.zeros(count), 1.0)[1]
        self.before = self.block.smooth_value()
        return total

    def allows(self, trial: Array, fit_change: float) -> bool:
        """Whether the whole objective is no higher at ``trial``."""
        self._move(trial)
        rise = self.block.smooth_value() - self.before + fit_change
        return rise <= 0 or self.block.within_rounding(rise, fit_change)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Prior, (self.objective, self.x)

    def _move(self, x: Array) -> None:
        if not np.array_equal(self.block.x, x):
            self.block.point.assign({self.x: x})

    def _bind(self) -> None:
        model = normalise(self.objective, self.names, self.operators, compiled=False)
        rough = [*model.separable_labels.get(self.x, []), *(term.label for term in model.composite)]
        rough += [term.label for term in model.smooth if math.isfinite(term.function.traits.domain_floor)]
        if rough:
            raise ModelError(
                f"A stream's prior must be smooth everywhere, and {rough[0]} is not. Use a smooth stand-in, such as "
                "mm.hyperbolic for a norm or mm.distance_to_box for a bound."
            )
        admit(model)
        self.block = Block(Point(model, {self.x: np.zeros(self.x.size, self.x.dtype)}), [Piece(self.x)])
        self.images = [self.block.new_images() for _ in range(3)]
        self.settings, self.before = snapshot(self.parameters), 0.0


def _finite(array: Array) -> Array:
    if not np.isfinite(array).all():
        raise ModelError("The batch is refused, since the update overflows or the prior gives NaN. Rescale the data.")
    return array
