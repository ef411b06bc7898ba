"""The class from which every smooth penalty derives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from mmops.arrays import Array, Weights, as_array
from mmops.autodiff import Differentiable, JaxFunction, TorchFunction
from mmops.errors import ModelError
from mmops.evidence import Evidence, Fact
from mmops.penalties.base import Layout, Penalty, is_current, owner_of
from mmops.penalties.evaluators import SmoothEvaluator, SmoothTraits
from mmops.penalties.smooth.compiled import CompiledEvaluator, can_compile
from mmops.penalties.smooth.conjugates import ScalarConjugate
from mmops.penalties.smooth.derivation import derivation_of, faithful_trace
from mmops.penalties.smooth.fields import laid_out, name_of, numeric_fields, over_groups, sign_of
from mmops.penalties.smooth.handwritten import HandwrittenEvaluator
from mmops.penalties.smooth.measured import MeasuredEvaluator
from mmops.penalties.smooth.separable import SeparableEvaluator
from mmops.penalties.smooth.traits import FACTS, formula_facts
from mmops.penalties.supplied_conjugate import supplied_conjugate

_METHODS = ("value", "gradient", "curvature")
_GREEK = frozenset("alpha beta gamma delta epsilon eta theta kappa mu nu rho sigma tau".split())  # noqa: SIM905


class SmoothPenalty(Penalty):
    """A differentiable penalty. Subclass it, give a `formula`, and `register` the class.

    The gradient, a majorant curvature, convexity and a compiled loop all follow from the formula. Numeric
    fields may be numbers, arrays or parameters; tuples and fields declared ``int``, ``bool`` or ``str`` are constants
    of the formula. An even formula also serves complex arguments and ``axis=``, where t is the modulus or the norm.

    A penalty with no formula, or one that couples its entries, overrides `value`, `gradient` and `curvature`
    instead. It may add ``local_curvature(t)``, a tighter diagonal that need not majorise, and the class
    attributes ``convex``, ``coercive`` and ``bounded_below``. The plan marks all of these as asserted.

    The conjugate of a convex formula, on which a duality gap rests, is derived. A convex class may give its own as
    ``conjugate(u)``, the total sup ⟨u, t⟩ − value(t), and ``dual_bounds()``, the pair of bounds on each entry of
    ``u`` beyond which that is infinite.

    Examples
    --------
    >>> import sympy, mmops as mm
    >>> @mm.register("lorentzian")
    ... class Lorentzian(mm.SmoothPenalty):
    ...     width: float = 1.0
    ...
    ...     def formula(self, t):
    ...         return sympy.log(1 + (t / self.width) ** 2)
    >>> Lorentzian(width=2.0).gradient([0.0, 2.0])
    array([0. , 0.5])
    """

    _definitions: ClassVar[tuple[str, ...]] = ("formula", "value", "gradient")

    @staticmethod
    def from_torch(f: Callable[[Any], Any], *, convex: bool | None = None) -> "SmoothPenalty":
        """A differentiable scalar function of the whole array, written in torch, as a penalty.

        No curvature is asked for: it is measured from gradients, and each trial is tested and calls ``f`` once. Where
        ``f`` raises an exception or returns NaN, the step is shortened.

        Parameters
        ----------
        f
            Takes a tensor in the shape of the argument, and returns a real tensor with one entry.
        convex
            True if you know that it is. The plan marks this as asserted.

        Examples
        --------
        >>> import torch, mmops as mm
        >>> soft_maximum, x = mm.SmoothPenalty.from_torch(lambda t: torch.logsumexp(t, 0)), mm.Variable(2)
        >>> mm.Problem(soft_maximum(x) + mm.least_squares(x - 1)).solve()[x].round(4)
        array([0.5, 0.5])
        """
        return Differentiated(TorchFunction(f), convex)

    @staticmethod
    def from_jax(f: Callable[[Any], Any], *, convex: bool | None = None) -> "SmoothPenalty":
        """The same as `from_torch`, for a function written in JAX. Wrap it in ``jax.jit`` for speed.

        Examples
        --------
        >>> import jax, mmops as mm
        >>> soft_maximum, x = mm.SmoothPenalty.from_jax(jax.nn.logsumexp), mm.Variable(2)
        >>> mm.Problem(soft_maximum(x) + mm.least_squares(x - 1)).solve()[x].round(4)
        array([0.5, 0.5])
        """
        return Differentiated(JaxFunction(f), convex)

    def formula(self, t: Any) -> Any:
        """Return the penalty on one entry as a SymPy expression in the real symbol ``t``."""
        raise NotImplementedError

    def value(self, t: Any) -> float:
        """Return the total over the array ``t``."""
        evaluator, array = self._bind_to(t)
        return evaluator.value(array.ravel())

    def gradient(self, t: Any) -> Array:
        """Return the gradient, shaped like ``t``."""
        evaluator, array = self._bind_to(t)
        out = np.empty(array.shape, array.dtype)
        evaluator.gradient(array.ravel(), out.reshape(-1))
        return out

    def curvature(self, t: Any) -> Weights:
        """Return w, a number or shaped like ``t``, with value(t + d) ≤ value(t) + ⟨gradient(t), d⟩ + ½ Σ w |d|².

        If the formula is finite only above some edge, this holds for steps that go at most halfway there.
        """
        evaluator, array = self._bind_to(t)
        if evaluator.traits.refusal:
            raise ModelError(evaluator.traits.refusal)
        curvature = evaluator.curvature(array.ravel())
        return curvature.reshape(array.shape) if isinstance(curvature, np.ndarray) else curvature

    @classmethod
    def _example(cls) -> Self:
        """An instance for checks and documentation."""
        return cls()

    def _bind_to(self, t: Any) -> tuple[SmoothEvaluator, Array]:
        array = as_array(t, f"The argument of {name_of(self)}")
        return self._resolved()._from_definition(Layout(array.shape, array.dtype)), array

    def _admit(self, layout: Layout) -> None:
        if _overridden(self):
            self._refuse_structure(layout)
            return
        for name, value in numeric_fields(self).items():
            if value.ndim:
                over_groups(value, layout, f"{name} of {name_of(self)}")

    def _refuse_structure(self, layout: Layout) -> None:
        if layout.axis is not None or layout.weights is not None:
            raise ModelError(
                f"{name_of(self)} is not given by a formula for one entry, so it takes neither axis= nor weights=. "
                "Scale its argument or the whole term instead."
            )

    def _bind(self, layout: Layout) -> SmoothEvaluator:
        evaluator = self._handwritten(layout) if _overridden(self) else self._from_definition(layout)
        evaluator._supply(supplied_conjugate(self, layout), evaluator.traits.convex)
        return evaluator

    def _handwritten(self, layout: Layout) -> SmoothEvaluator:
        self._refuse_structure(layout)
        if type(self).formula is SmoothPenalty.formula and len(_overridden(self)) < len(_METHODS):
            raise self._incomplete()
        convex, bounded, coercive = (
            None if verdict is None else Fact(verdict, Evidence.ASSERTED, "declared by the class")
            for verdict in self._declared(inherited=("convex",))
        )
        majorant = Fact("given by the class", Evidence.ASSERTED, f"{type(self).__name__}.curvature")
        traits = SmoothTraits(majorant, False, convex, bounded, coercive, False)
        if owner_of(self, "value") is not owner_of(self, "gradient"):
            HandwrittenEvaluator(self, Layout(layout.shape, np.result_type(layout.dtype, float)), traits).probe()
        return HandwrittenEvaluator(self, layout, traits)

    def _incomplete(self) -> ModelError:
        missing = " and ".join(name for name in _METHODS if name not in _overridden(self))
        return ModelError(f"{name_of(self)} needs either formula(self, t), or else its own {missing}.")

    def _declared(self, inherited: tuple[str, ...] = ()) -> tuple[bool | None, ...]:
        """The class's flags. One stated for a function that has since been overridden counts only if ``inherited``."""
        names = ("convex", "bounded_below", "coercive")
        verdicts = (
            getattr(self, name, None) if name in inherited or is_current(self, name) else None for name in names
        )
        return tuple(bool(verdict) if isinstance(verdict, bool | np.bool_) else None for verdict in verdicts)

    def _from_definition(self, layout: Layout) -> SmoothEvaluator:
        """A subclass's formula takes the place of an evaluator that its parent built without one."""
        special = owner_of(self, "_derived")
        if getattr(special, "formula", None) is SmoothPenalty.formula is not type(self).formula:
            return SmoothPenalty._derived(self, layout)
        return self._derived(layout)

    def _derived(self, layout: Layout) -> SmoothEvaluator:
        """The evaluator that the methods of this base class use: by default, that of the formula."""
        if type(self).formula is SmoothPenalty.formula:
            raise self._incomplete()
        fields = laid_out(self, layout)
        try:
            derivation = derivation_of(self, fields)
        except ModelError as error:
            raise ModelError(f"In {name_of(self)}, {error}") from error.__cause__
        if not derivation.even and (layout.axis is not None or layout.dtype.kind == "c"):
            asked = "axis=" if layout.axis is not None else "a complex argument"
            raise ModelError(
                f"{name_of(self)} cannot take {asked}, because its formula is not even in t. Apply it to real "
                "entries (e.real, with no axis), or write the formula in terms of t**2 or abs(t)."
            )
        found = formula_facts(derivation, fields, self._declared())
        convex, bounded, coercive = (found.facts[fact] for fact in FACTS)
        if coercive and coercive.value and not (layout.weight and (layout.weights is None or layout.weights.all())):
            coercive = Fact(False, Evidence.PROVEN, "a weight is zero")
        compiled = layout.compiled and can_compile(derivation, layout)
        quadratic = found.majorant is not None and found.majorant.value == "exact"
        refusal = found.refusal and f"{name_of(self)} has no majorant curvature: {found.refusal}"
        traits = SmoothTraits(found.majorant, quadratic, convex, bounded, coercive, compiled, found.edge, refusal)
        kind = CompiledEvaluator if compiled else SeparableEvaluator
        evaluator = kind(derivation, list(fields.values()), layout, traits, found.curvature)
        # A subclass may have other fields or another formula, so its conjugate is derived.
        if "_conjugate" in vars(type(self)):
            evaluator.closed_form = self._conjugate
        return evaluator

    def _conjugate(self, fields: list[Any]) -> ScalarConjugate | None:
        """The formula's conjugate in closed form. ``fields`` holds the numeric fields in order, flattened."""
        return None

    def _latex(self) -> str | None:
        """The formula for one entry. A field shows under its name if that is a plain word, else by position."""
        if type(self).formula is SmoothPenalty.formula:
            return None
        import sympy

        try:
            resolved = self._resolved()
            fields = numeric_fields(resolved)
            formula = faithful_trace(resolved, fields, tuple(map(sign_of, fields.values())))
        except ModelError:
            return None
        names = {f"p{i}": tex_name(name, i) for i, name in enumerate(fields)} | {"t": "t"}
        return str(sympy.latex(formula, symbol_names={symbol: names[symbol.name] for symbol in formula.free_symbols}))


@dataclass(frozen=True)
class Differentiated(SmoothPenalty):
    """A function in torch or JAX. It goes by the function's name, and is not in the registry."""

    function: Differentiable
    convex: bool | None

    def __post_init__(self) -> None:
        if self.convex not in (None, True, False):
            raise ModelError(f"convex must be True, False or None, not {self.convex!r}.")

    @property
    def registered_name(self) -> str:  # type: ignore[override]
        return repr(self.function)

    def _admit(self, layout: Layout) -> None:
        self._refuse_structure(layout)

    def _derived(self, layout: Layout) -> SmoothEvaluator:
        self._refuse_structure(layout)
        return MeasuredEvaluator(self.function, layout, self.convex)

    def _bind_to(self, t: Any) -> tuple[SmoothEvaluator, Array]:
        evaluator, array = super()._bind_to(t)
        assert isinstance(evaluator, MeasuredEvaluator)
        if math.isinf(evaluator.value(array.ravel())) and evaluator.failure is not None:
            raise evaluator.failure
        return evaluator, array


def _overridden(penalty: SmoothPenalty) -> tuple[str, ...]:
    cls = type(penalty)
    fields = getattr(cls, "__dataclass_fields__", {})
    return tuple(
        name for name in _METHODS if name not in fields and getattr(cls, name) is not vars(SmoothPenalty)[name]
    )


def tex_name(name: str, position: int) -> str:
    if name in _GREEK:
        return f"\\{name}"
    if not (name.isascii() and name.replace("_", "").isalnum()) or name == "t":
        return f"p_{{{position}}}"
    return name if len(name) == 1 else "\\mathrm{" + name.replace("_", "\\_") + "}"
