"""The contract for nonsmooth penalties, and the evaluator that runs a user's own."""

from typing import Any, ClassVar, Self

import numpy as np

from mmops.arrays import Array, Weights, as_array, describe_bad
from mmops.errors import ModelError
from mmops.evidence import Evidence, Fact
from mmops.penalties.base import Layout, Penalty
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox.coupled import Company, Coupled
from mmops.penalties.prox.rounding import within_rounding
from mmops.penalties.prox.table import varies
from mmops.penalties.supplied_conjugate import supplied_conjugate

# As the step goes to zero, a prox tends to the projection onto the domain.
_VANISHING_STEP = 1e-20
# A power of two, so that scaling by it is exact.
_HUGE_STEP = 2.0**100


class ProxPenalty(Penalty):
    """A nonsmooth penalty or a constraint, given by its value and its proximal operator.

    Subclass it, define `value` and `prox`, and `register` the class. Both methods get copies, in the
    shape of the expression. The term's weight is folded into the step.

    Attributes
    ----------
    convex : bool or None
        Unknown by default. Set it to True for longer steps, and to use the penalty behind an operator.
    separable : bool
        Set it to True if the penalty is a sum over entries. Only then is `prox` given a step for each entry.
    constrains : bool
        Set it to False if the value is never infinite.
    coercive : bool
        Set it to True if the value grows without bound in every direction.
    bounded_below : bool or None
        Set it to True if the value has a finite lower bound.

    Examples
    --------
    >>> import numpy as np, mmops as mm
    >>> @mm.register("integers")
    ... class Integers(mm.ProxPenalty):
    ...     separable = True
    ...
    ...     def value(self, x):
    ...         return 0.0 if np.all(x == np.round(x)) else np.inf
    ...
    ...     def prox(self, v, step):
    ...         return np.round(v)
    >>> term = Integers()(mm.Variable(3))
    """

    convex: ClassVar[bool | None] = None
    separable: ClassVar[bool] = False
    constrains: ClassVar[bool] = True
    coercive: ClassVar[bool] = False
    _definitions: ClassVar[tuple[str, ...]] = ("value", "prox")
    # The smooth term to suggest when this one cannot sit behind an operator.
    _surrogate: ClassVar[str] = "a smooth penalty such as mm.hyperbolic(e, delta) or mm.geman_mcclure(e, delta)"

    def value(self, x: Array) -> float:
        """The total at ``x``, infinite outside the domain. It must be finite at whatever `prox` returns."""
        raise NotImplementedError

    def prox(self, v: Array, step: Weights) -> Array:
        """A global minimiser of ``value(x) + Σ |x − v|² / (2 step)``; ``step`` is a number or shaped like ``v``."""
        raise NotImplementedError

    @classmethod
    def _example(cls) -> Self:
        """An instance with typical fields, for checks and documentation."""
        return cls()

    def _latex(self) -> str | None:
        """The formula, in the argument t."""
        return None

    def _admit(self, layout: Layout) -> None:
        for method in ("value", "prox"):
            if getattr(type(self), method) is getattr(ProxPenalty, method):
                raise ModelError(f"{self.registered_name} must define value(self, x) and prox(self, v, step).")
        self._refuse_options(layout, "axis", "weights")

    def _refuse_options(self, layout: Layout, *options: str) -> None:
        for option in options:
            if getattr(layout, option) is not None:
                raise ModelError(
                    f"{self.registered_name} acts on its argument as a whole and takes no {option}=. "
                    "Apply it to slices of the expression, or scale the expression."
                )

    def _bind(self, layout: Layout) -> ProxEvaluator:
        """The evaluator of this resolved penalty on one argument."""
        self._admit(layout)
        return UserProx(self, layout)


class UserProx(Coupled):
    """Calls a penalty's own `value` and `prox`, and checks what they return."""

    compiled = False
    degree = None

    def __init__(self, penalty: ProxPenalty, layout: Layout) -> None:
        self.penalty, self.layout, self.name = penalty, layout, penalty.registered_name
        claim = penalty.convex
        self.convex = None if claim is None else Fact(bool(claim), Evidence.ASSERTED, f"stated by {self.name}")
        self.entrywise, self.constrains = bool(penalty.separable), bool(penalty.constrains)
        self.coercive = bool(penalty.coercive) and layout.weight > 0
        bounded = True if penalty.coercive is True else getattr(penalty, "bounded_below", None)
        if isinstance(bounded, bool | np.bool_):
            self.nonnegative = Fact(bool(bounded), Evidence.ASSERTED, f"stated by {self.name}")
        self._supply(supplied_conjugate(penalty, layout), self.convex)
        self.company = Company.BOX if claim and self.entrywise else Company.NONE
        self.cost = 2e4 + 20.0 * float(np.prod(layout.shape))

    def value(self, x: Array) -> float:
        value = self._value(x)
        if value == np.inf and np.isfinite(x).all():
            # Storing the prox's answer may have rounded it out of the domain.
            near = self._prox(x.astype(np.result_type(x, float)), _VANISHING_STEP)
            if within_rounding(near, x, x, self.layout.dtype):
                return self._value(near)
        return value

    def prox(self, v: Array, step: Weights, out: Array) -> float:
        if not np.isfinite(v).all():
            out[:] = np.nan
            return np.nan
        if self.layout.weight == 0:
            out[:] = v
            self.project(out)
            return 0.0
        many = self.entrywise and varies(step)
        steps = np.reshape(step, self.layout.shape) if many else float(np.ravel(step)[0])
        out[:] = self._prox(v, self.layout.weight * steps)
        value = self.value(out)
        if not np.isfinite(value):
            raise ModelError(
                f"The value of {self.name} is {value} at a point that its prox returned. Make value allow for "
                "rounding, say with np.isclose, and try the class with mm.testing.check_penalty."
            )
        return value

    def conform(self, metric: Weights) -> Weights:
        return float(np.max(metric)) if varies(metric) and not self.entrywise else metric

    def project(self, x: Array) -> None:
        if self.value(x) == np.inf:
            x[:] = self._prox(x, _VANISHING_STEP)

    def project_dual(self, u: Array) -> None:
        if self.supplied is None or self.supplied.box is not None:
            super().project_dual(u)
            return
        # Moreau's identity gives the prox of the conjugate, which for a vanishing step is the projection.
        # A second pass removes the rounding left by a point far outside.
        for _ in range(2):
            if np.isfinite(u).all() and self.supplied(u) == np.inf:
                far = _HUGE_STEP * u.astype(np.result_type(u, float))
                u -= self._prox(far, _HUGE_STEP * self.layout.weight) / _HUGE_STEP

    def describe(self) -> str:
        return self.name

    def _value(self, x: Array) -> float:
        returned: Any = self.penalty.value(x.reshape(self.layout.shape).copy())
        total = as_array(returned, f"The value of {self.name}")
        if total.size != 1 or total.dtype.kind == "c":
            raise ModelError(
                f"The value of {self.name} must be one real number, the total over all entries, "
                f"but it has shape {total.shape} and dtype {total.dtype}."
            )
        value = float(total.item())
        return value if value == np.inf else self.layout.weight * value

    def _prox(self, v: Array, step: Weights) -> Array:
        what, shape = f"The prox of {self.name}", self.layout.shape
        result = as_array(self.penalty.prox(v.reshape(shape).copy(), step), what)
        if result.shape not in (shape, v.shape):
            raise ModelError(f"{what} returned shape {result.shape}; it must return the shape of v, {shape}.")
        if result.dtype.kind == "c" and v.dtype.kind != "c":
            raise ModelError(f"{what} returned complex values for a real argument; return their real part.")
        if not np.isfinite(result).all():
            raise ModelError(f"{what} {describe_bad(~np.isfinite(result))}. Check it for a division by zero.")
        return result.ravel()
