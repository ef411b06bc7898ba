"""The contract for nonsmooth penalties."""

import importlib
from collections.abc import Callable
from typing import Any, ClassVar, Self

from mmops.arrays import Array, Weights
from mmops.errors import ModelError
from mmops.penalties.base import Layout, Penalty, is_current, optional_method, owner_of
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox.agreement import require_matching_prox, require_same_prox, spread_probe
from mmops.penalties.prox.structure import box_evaluator, norms_evaluator
from mmops.penalties.prox.user import UserProx

# The optional methods that describe a penalty completely, and what builds its evaluator from each.
_STRUCTURES: dict[str, Callable[[Any, Layout], ProxEvaluator]] = {"as_box": box_evaluator, "as_norms": norms_evaluator}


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

    Notes
    -----
    These optional methods open the fast paths of the built-in penalties. `mm.testing.check_penalty` checks them.

    ``as_box() -> (lower, upper)``
        The penalty is the constraint lower ≤ x ≤ upper.
    ``as_norms() -> (weights, axis)``
        The penalty is a weighted sum of Euclidean norms along ``axis``. With None for it, these are the moduli of
        the entries if the class is ``separable``, and otherwise the one norm of the whole argument.
    ``entry_value(x)`` and ``entry_prox(v, step)``
        A separable penalty on one real entry, as SymPy expressions, which are compiled.
    ``smooth_piece(x) -> (lower, upper, gradient, curvature)``
        For each entry of a separable penalty, an interval around it with no kink inside, and the first two
        derivatives at it. An entry at a kink or a bound must be an end of its interval.
    ``domain_bounds() -> (lower, upper)``
        The value is infinite outside these bounds.
    ``conjugate(u)``
        For a convex penalty, sup Re⟨u, x⟩ − value(x). A duality gap needs it.
    ``dual_bounds() -> (lower, upper)``
        For a separable penalty, the bounds within which the conjugate is finite.

    A subclass that overrides `value` or `prox` inherits none of these, and of the attributes only ``convex``.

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
    # For a nonconvex penalty: the smooth term that tends to it as ``delta`` falls, up to a factor.
    _surrogate: ClassVar[str | None] = None

    def value(self, x: Array) -> float:
        """The total at ``x``, infinite outside the domain. It must be finite at whatever `prox` returns."""
        raise NotImplementedError

    def prox(self, v: Array, step: Weights) -> Array:
        """A global minimiser of ``value(x) + Σ |x − v|² / (2 step)``; ``step`` is a number or shaped like ``v``."""
        raise NotImplementedError

    @staticmethod
    def from_pyproximal(operator: Any, convex: bool | None = None) -> "ProxPenalty":
        """A PyProximal operator as a penalty. Call the result on an expression to get a term.

        An operator that mmops has under another name, such as ``L1`` or ``TV``, becomes the built-in term. Any other
        runs its own prox, once probes have found that prox to agree with its value.

        Parameters
        ----------
        operator : pyproximal.ProxOperator
            It is copied, and acts on the flattened argument.
        convex : bool, optional
            Pass True if it is, for longer steps and to use it behind an operator.

        Examples
        --------
        >>> import numpy as np, pyproximal, mmops as mm
        >>> below = mm.ProxPenalty.from_pyproximal(pyproximal.HalfSpace(np.ones(2), 1.0), convex=True)
        >>> x = mm.Variable(2)
        >>> mm.Problem(mm.least_squares(x - [2, 1]) + below(x)).solve()[x].round(6) + 0
        array([1., 0.])
        """
        # By name, since that module builds on this one and on the built-in penalties.
        adapter = importlib.import_module("mmops.penalties.prox.pyproximal_penalty")
        penalty: ProxPenalty = adapter.from_pyproximal(operator, convex)
        return penalty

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
        structure = self._structure()
        if structure == "as_box":
            self._refuse_complex(layout)
        self._refuse_options(layout, *{"as_norms": (), "as_box": ("axis",), None: ("axis", "weights")}[structure])

    def _refuse_complex(self, layout: Layout) -> None:
        if layout.dtype.kind == "c":
            raise ModelError(
                f"{self.registered_name} makes no sense for complex values, which have no order. "
                "Declare the variable real, or apply it to e.real or e.imag."
            )

    def _refuse_options(self, layout: Layout, *options: str) -> None:
        for option in options:
            if getattr(layout, option) is not None:
                raise ModelError(
                    f"{self.registered_name} acts on its argument as a whole and takes no {option}=. "
                    "Apply it to slices of the expression, or scale the expression."
                )

    def _stated(self, attribute: str) -> Any:
        """A class attribute, or its default if it was stated for a function that has since been overridden."""
        return getattr(self if is_current(self, attribute) else ProxPenalty, attribute, None)

    def _structure(self) -> str | None:
        return next((method for method in _STRUCTURES if optional_method(self, method)), None)

    def _bind(self, layout: Layout) -> ProxEvaluator:
        """The evaluator of this resolved penalty on one argument."""
        self._admit(layout)
        # Complex entries have no bounds, so a class that admits them has an evaluator of its own for them.
        if (method := self._structure()) is None or (method == "as_box" and layout.dtype.kind == "c"):
            return self._unstructured(layout)
        evaluator = _STRUCTURES[method](self, layout)
        if not getattr(self, method).__module__.startswith("mmops."):
            plain = Layout(layout.shape, layout.dtype)
            fast, own = _STRUCTURES[method](self, plain), UserProx(self, plain)
            require_same_prox(fast.prox, own.prox, spread_probe(own.size, plain.dtype), own.name, method)
        return evaluator

    def _unstructured(self, layout: Layout) -> ProxEvaluator:
        ProxPenalty._admit(self, layout)
        if owner_of(self, "value") is not owner_of(self, "prox"):
            own = UserProx(self, Layout(layout.shape, layout.dtype))
            require_matching_prox(own, spread_probe(own.size, layout.dtype), own.name)
        return UserProx(self, layout)
