"""Penalties that favour few nonzero entries, groups or singular values."""

from typing import Any, ClassVar, Self

from mmops.errors import ModelError
from mmops.penalties.base import Axes, Layout, register
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox import profiles
from mmops.penalties.prox.builtin import BuiltIn
from mmops.penalties.prox.profiles import Values
from mmops.penalties.prox.spectral import SingularValueSum
from mmops.penalties.prox.structure import entrywise, group_shape, of_moduli
from mmops.penalties.prox.table import Table, every


class ScalarPenalty(BuiltIn):
    """A profile of each modulus or group norm. ``_coefficients`` names the fields that it takes."""

    convex: ClassVar[bool | None] = False
    separable: ClassVar[bool] = True
    constrains = False
    _code: ClassVar[int]
    _coefficients: ClassVar[tuple[str, ...]] = ()
    # With no axis, the profile takes each modulus and not the norm of the whole.
    _by_entry: ClassVar[bool] = True

    def _profile(self, *coefficients: Values) -> int:
        return self._code

    def _admit(self, layout: Layout) -> None:
        """Any argument will do."""

    def _native(self, layout: Layout) -> ProxEvaluator:
        coefficients = [self._column(name, group_shape(layout)) for name in self._coefficients]
        return of_moduli(Table(self._profile(*coefficients), 1.0, 0.0, *coefficients), layout, self._by_entry)


@register("l1")
class L1(ScalarPenalty):
    """Σ |t|."""

    convex = coercive = True
    _code = profiles.L1

    def as_norms(self) -> tuple[float, None]:
        return 1.0, None

    def _latex(self) -> str:
        return r"\sum |t|"


def l1(e: Any, *, axis: Axes = None, weights: Any = None) -> Any:
    """The ℓ1 norm, Σ |t|.

    Parameters
    ----------
    e : expression
        The argument t.
    axis : int or tuple of int, optional
        Take |t| to be the Euclidean norm along this axis.
    weights : array, optional
        A nonnegative factor for each entry, or each group.

    Examples
    --------
    >>> import mmops as mm
    >>> term = 0.1 * mm.l1(mm.Variable(4))
    """
    return L1()(e, axis=axis, weights=weights)


@register("l21")
class L21(ScalarPenalty):
    """The sum of the Euclidean norms along an axis. With no axis, the Euclidean norm of the whole argument."""

    convex = coercive = True
    separable = _by_entry = False
    _code = profiles.L1

    def _admit(self, layout: Layout) -> None:
        if layout.axis is None and layout.weights is not None:
            raise ModelError("l21 takes one weight for each group, so weights= needs an axis.")

    def as_norms(self) -> tuple[float, None]:
        return 1.0, None

    def _latex(self) -> str:
        return r"\sum \|t\|_2"


def l21(e: Any, axis: Axes, *, weights: Any = None) -> Any:
    """The group norm, Σ ‖t‖₂, with each Euclidean norm taken along ``axis``.

    Parameters
    ----------
    e : expression
        The argument t.
    axis : int, tuple of int or None
        The axis along which entries form a group. None makes one group of them all.
    weights : array, optional
        A nonnegative factor for each group.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.l21(mm.Variable((2, 5)), axis=0)
    """
    return L21()(e, axis=axis, weights=weights)


@register("l0")
class L0(ScalarPenalty):
    """The number of nonzero entries."""

    _code = profiles.L0
    _surrogate = "mm.geman_mcclure(e, delta)"

    def _latex(self) -> str:
        return r"\|t\|_0"


def l0(e: Any, *, axis: Axes = None, weights: Any = None) -> Any:
    """The number of entries with t ≠ 0. It is not convex.

    Parameters
    ----------
    e : expression
        The argument t.
    axis : int or tuple of int, optional
        Take |t| to be the Euclidean norm along this axis.
    weights : array, optional
        A nonnegative factor for each entry, or each group.

    Examples
    --------
    >>> import mmops as mm
    >>> term = 0.1 * mm.l0(mm.Variable(4))
    """
    return L0()(e, axis=axis, weights=weights)


@register("power")
class Power(ScalarPenalty):
    """Σ |t|ᵖ."""

    p: Any

    convex = None  # It depends on p.
    coercive = True
    _coefficients = ("p",)
    _surrogate = "mm.smooth_lp(e, p, delta)"

    def validate(self) -> None:
        self._require_above("p", 0)

    def _profile(self, *coefficients: Values) -> int:
        (p,) = coefficients
        return profiles.L1 if every(p == 1) else profiles.POWER if every(p >= 1) else profiles.ROOT

    @classmethod
    def _example(cls) -> Self:
        return cls(0.5)

    def _latex(self) -> str:
        return r"\sum |t|^p"


def power(e: Any, p: Any, *, axis: Axes = None, weights: Any = None) -> Any:
    """A power of the moduli, Σ |t|ᵖ. It is convex for p ≥ 1.

    Parameters
    ----------
    e : expression
        The argument t.
    p : float, array or Parameter
        The exponent, above 0.
    axis : int or tuple of int, optional
        Take |t| to be the Euclidean norm along this axis.
    weights : array, optional
        A nonnegative factor for each entry, or each group.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.power(mm.Variable(4), 0.5)
    """
    return Power(p)(e, axis=axis, weights=weights)


@register("mcp")
class MinimaxConcave(ScalarPenalty):
    """Σ λ|t| − t²/(2γ) up to |t| = γλ, and γλ²/2 beyond."""

    lam: Any
    gamma: Any = 3.0

    _code = profiles.MCP
    _coefficients = ("lam", "gamma")

    def validate(self) -> None:
        self._require_above("lam", 0, or_equal=True)
        self._require_above("gamma", 0)

    @classmethod
    def _example(cls) -> Self:
        return cls(1.0)

    def _latex(self) -> str:
        return r"\sum \int_0^{|t|} (\lambda - s/\gamma)_+ \, ds"


def mcp(e: Any, lam: Any, gamma: Any = 3.0, *, axis: Axes = None, weights: Any = None) -> Any:
    """The minimax concave penalty: Σ λ|t| − |t|²/(2γ) up to |t| = γλ, and γλ²/2 beyond.

    From Zhang, "Nearly unbiased variable selection under minimax concave penalty". It is not convex.

    Parameters
    ----------
    e : expression
        The argument t.
    lam : float, array or Parameter
        The slope λ at zero, at least 0.
    gamma : float, array or Parameter
        γ, above 0. The larger it is, the closer the penalty comes to λ|t|.
    axis : int or tuple of int, optional
        Take |t| to be the Euclidean norm along this axis.
    weights : array, optional
        A nonnegative factor for each entry, or each group.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.mcp(mm.Variable(4), lam=0.5, gamma=3.0)
    """
    return MinimaxConcave(lam, gamma)(e, axis=axis, weights=weights)


@register("scad")
class Scad(ScalarPenalty):
    """Σ λ|t| up to λ, then (2aλ|t| − t² − λ²)/(2(a − 1)) up to aλ, and (a + 1)λ²/2 beyond."""

    lam: Any
    a: Any = 3.7

    _code = profiles.SCAD
    _coefficients = ("lam", "a")

    def validate(self) -> None:
        self._require_above("lam", 0, or_equal=True)
        self._require_above("a", 1)

    @classmethod
    def _example(cls) -> Self:
        return cls(1.0)

    def _latex(self) -> str:
        return r"\sum \int_0^{|t|} \min\left(\lambda, \frac{(a\lambda - s)_+}{a - 1}\right) ds"


def scad(e: Any, lam: Any, a: Any = 3.7, *, axis: Axes = None, weights: Any = None) -> Any:
    """The smoothly clipped absolute deviation. It is not convex.

    Each entry adds λ|t| up to |t| = λ, then (2aλ|t| − |t|² − λ²)/(2(a − 1)) up to aλ, and (a + 1)λ²/2 beyond.
    From Fan and Li, "Variable selection via nonconcave penalized likelihood and its oracle properties".

    Parameters
    ----------
    e : expression
        The argument t.
    lam : float, array or Parameter
        The slope λ at zero, at least 0.
    a : float, array or Parameter
        Where the penalty levels off, in units of λ; above 1.
    axis : int or tuple of int, optional
        Take |t| to be the Euclidean norm along this axis.
    weights : array, optional
        A nonnegative factor for each entry, or each group.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.scad(mm.Variable(4), lam=0.5, a=3.7)
    """
    return Scad(lam, a)(e, axis=axis, weights=weights)


@register("log_sum")
class LogSum(ScalarPenalty):
    """Σ log(1 + |t|/ε)."""

    epsilon: Any

    coercive = True
    _code = profiles.LOG_SUM
    _coefficients = ("epsilon",)

    def validate(self) -> None:
        self._require_above("epsilon", 0)

    @classmethod
    def _example(cls) -> Self:
        return cls(0.5)

    def _latex(self) -> str:
        return r"\sum \log(1 + |t|/\epsilon)"


def log_sum(e: Any, epsilon: Any, *, axis: Axes = None, weights: Any = None) -> Any:
    """The log-sum penalty, Σ log(1 + |t|/ε). It is not convex.

    Parameters
    ----------
    e : expression
        The argument t.
    epsilon : float, array or Parameter
        ε, above 0.
    axis : int or tuple of int, optional
        Take |t| to be the Euclidean norm along this axis.
    weights : array, optional
        A nonnegative factor for each entry, or each group.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.log_sum(mm.Variable(4), epsilon=0.1)
    """
    return LogSum(epsilon)(e, axis=axis, weights=weights)


@register("nuclear")
class Nuclear(BuiltIn):
    """The sum of a matrix's singular values."""

    convex = coercive = True
    constrains = False

    def _admit(self, layout: Layout) -> None:
        self._refuse_options(layout, "axis", "weights")
        if len(layout.shape) != 2:
            raise ModelError(f"nuclear needs a matrix, but its argument has shape {layout.shape}; use e.reshape.")

    def _native(self, layout: Layout) -> ProxEvaluator:
        if layout.weight == 0 or 0 in layout.shape:
            return entrywise(Table(), layout)
        return SingularValueSum(layout.shape, float(layout.weight))

    def _latex(self) -> str:
        return r"\|t\|_*"


def nuclear(e: Any) -> Any:
    """The nuclear norm of a matrix, Σ σᵢ(t): the sum of its singular values.

    Parameters
    ----------
    e : expression
        The argument t.

    Examples
    --------
    >>> import mmops as mm
    >>> term = mm.nuclear(mm.Variable((4, 3)))
    """
    return Nuclear()(e)
