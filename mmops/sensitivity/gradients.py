"""The gradient of a loss in every parameter, from one adjoint solution.

With a = Σ ∇loss and the duals' changes yₖ, it is −∂/∂θ Σ [⟨uₖ, Lₖ(θ) a⟩ + ⟨yₖ, tₖ(θ)⟩] for a parameter in an argument.
One in a weight or a field changes the penalty's gradient or prox, which is differenced.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mmops.arrays import Array, as_array, current, flat_over, is_complex, positions
from mmops.errors import ModelError
from mmops.linalg.system import typical_size
from mmops.modelling.expressions import Expression
from mmops.modelling.normalising import entry_weights
from mmops.modelling.symbols import Parameter
from mmops.operators.facts.probes import probe
from mmops.penalties.smooth.quadratic_form import Quadratic
from mmops.sensitivity.curvatures import ProxCurvature
from mmops.sensitivity.hessian import Summand
from mmops.sensitivity.lifting import Lifting

# The relative step of a second-order difference in a field.
FIELD_STEP = 1e-6


def moves_kinks(summand: Summand, lifting: Lifting) -> bool:
    """Whether a parameter may move the term's kinks or bounds. A weight does not, so it needs no held row's dual."""
    term = summand.bound.term
    fields = term.penalty._fields().values()
    return lifting.holds_parameters(term.argument) or any(isinstance(field, Expression) for field in fields)


def term_gradients(
    summand: Summand, lifting: Lifting, adjoint: Array, change: Array, scales: Array
) -> Iterator[Mapping[Parameter, Array]]:
    """The term's contributions, to be added up. The parameters must have their values at the answer."""
    term, jacobian, dtype = summand.bound.term, summand.jacobian, summand.bound.form.dtype
    if lifting.holds_parameters(term.argument):
        own = {variable: jacobian.values[variable] for variable in jacobian.form.variables}
        yield lifting.pull_back(term.argument, -change.view(dtype), own)
        step, ends = jacobian.displaced(adjoint, scales)
        if step:
            ahead, behind = (lifting.pull_back(term.argument, summand.curvature.dual.view(dtype), end) for end in ends)
            yield {parameter: (behind[parameter] - ahead[parameter]) / (2 * step) for parameter in ahead}
    fields = {name: e for name, e in term.penalty._fields().items() if isinstance(e, Expression)}
    if not (fields or term.factors or isinstance(term.weights, Expression)):
        return
    penalty = _Penalty(summand, jacobian.forward(adjoint), change)
    if term.factors:
        slope, factors = penalty.in_weight(), [np.asarray(current(factor)).item() for factor in term.factors]
        for k, factor in enumerate(term.factors):
            yield lifting.pull_back(factor, slope * term.scale * math.prod(factors[:k] + factors[k + 1 :]), {})
    if isinstance(term.weights, Expression):
        yield lifting.pull_back(term.weights, penalty.in_weights(), {})
    for name, expression in fields.items():
        yield lifting.pull_back(expression, penalty.in_field(name), {})


class _Penalty:
    """The loss's gradient in what one penalty is bound with."""

    def __init__(self, summand: Summand, image: Array, change: Array) -> None:
        self.bound, self.curvature, self.layout = summand.bound, summand.curvature, summand.bound.layout
        self.cotangent, self.base = (
            self.curvature.cotangent(image, change),
            self.curvature.response(self.bound.function),
        )
        # The sizes that stand in for a field and for a weight that are zero.
        self.reach = typical_size(np.abs(self.curvature.argument)) or 1.0
        self.unit_weight = 1.0
        if isinstance(self.curvature, ProxCurvature):
            self.unit_weight = self.reach / typical_size(self.curvature.step)

    def in_weight(self) -> Array:
        weight = self.layout.weight
        if weight and self.bound.smooth:
            return np.array(self.cotangent @ self.base / weight)
        return self._gradient(np.array(weight), self.unit_weight, lambda new: self._bind({}, weight=float(new)))

    def in_weights(self) -> Array:
        def bind(weights: Array) -> Any:
            return self._bind({}, weights=entry_weights(weights, self.layout.shape, self.layout.axis, np.dtype(float)))

        return self._gradient(as_array(current(self.bound.term.weights), "weights"), 1.0, bind)

    def in_field(self, name: str) -> Array:
        if type(self.bound.penalty) is Quadratic and name == "R":
            # The penalty sees only the Hermitian part of R.
            left, right = (part.view(self.layout.dtype) for part in (self.cotangent, self.curvature.argument))
            outer = self.layout.weight * np.outer(left, right.conj())
            return np.asarray((outer + outer.conj().T) / 2)
        value = as_array(getattr(self.bound.penalty, name), name)
        return self._gradient(value, self.reach, lambda new: self._bind({name: new if new.ndim else new.item()}))

    def _bind(self, fields: dict[str, Any], **layout: Any) -> Any:
        penalty = dataclasses.replace(self.bound.penalty, **fields)
        # A formula has a derivative even in a field, such as a label, that may take only some values.
        if not self.bound.smooth:
            penalty.validate()
        return penalty._bind(dataclasses.replace(self.layout, **layout))

    def _gradient(self, value: Array, fallback: float, bind: Callable[[Array], Any]) -> Array:
        value = value.astype(np.result_type(value, float))
        sizes = np.where(np.isfinite(value), np.abs(value), 0.0)
        typical = typical_size(sizes.ravel()) or fallback
        steps = FIELD_STEP * np.where(sizes > 0, np.maximum(sizes, 1e-3 * typical), typical)

        def along(direction: Array) -> Array:
            """Each real row's share of the loss's derivative along ``direction``, from whichever side is allowed."""
            for sign in (1, -1):
                with contextlib.suppress(ModelError, TypeError):
                    near, far = (
                        self.curvature.response(bind(np.asarray(value + k * sign * direction))) for k in (1, 2)
                    )
                    return np.asarray(self.cotangent * sign * (2 * (near - self.base) - (far - self.base) / 2))
            return np.full(self.base.size, np.nan)

        units = (1, 1j) if is_complex(value.dtype) else (1,)
        return np.asarray(sum(unit * self._by_entry(along, unit * steps) / steps for unit in units))

    def _by_entry(self, along: Callable[[Array], Array], steps: Array) -> Array:
        """The derivative along each entry's step. If entries act only where they lie, one difference gives all."""
        if steps.size == 1:
            return np.full(steps.shape, along(steps).sum())
        rows, mixed = along(steps), 1 + probe(steps.size, float).reshape(steps.shape) ** 2
        check = along(mixed / mixed.max() * steps) * mixed.max()
        for owners in self._owners(steps.shape):
            owners = owners.repeat(rows.size // owners.size)
            # A few entries may cross a kink with one step and not with the other.
            if np.abs(check - mixed.ravel()[owners] * rows).sum() <= 1e-3 * np.abs(rows).sum():
                return np.bincount(owners, rows, steps.size).reshape(steps.shape)
        found = np.empty(steps.shape)
        for index in np.ndindex(steps.shape):
            one = np.zeros_like(steps)
            one[index] = steps[index]
            found[index] = along(one).sum()
        return found

    def _owners(self, field: tuple[int, ...]) -> Iterator[Array]:
        """For each way in which the field may be spread over the argument, its entry for each of the argument's."""
        shape, axis = self.layout.shape, self.layout.axis
        kept = shape if axis is None else (*shape[:axis], 1, *shape[axis + 1 :])
        ways = [] if axis is None else [(shape[:axis] + shape[axis + 1 :], kept), (kept, kept)]
        for target, placed in [*ways, (shape, shape)]:
            with contextlib.suppress(ModelError):
                yield np.broadcast_to(flat_over(positions(field), target, "").reshape(placed), shape).ravel()
