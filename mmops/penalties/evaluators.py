"""What the schemes ask of a penalty once it is bound to a `Layout`.

Arguments are flat, contiguous and of the layout's dtype. Every answer includes the layout's weights,
and sums are accumulated in double precision.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mmops.arrays import Array, Weights
from mmops.evidence import Evidence, Fact
from mmops.penalties.dual_domains import DualDomain
from mmops.penalties.scalar_forms import ScalarForm
from mmops.penalties.supplied_conjugate import SuppliedConjugate


@dataclass(frozen=True)
class SmoothTraits:
    """What is known of a smooth penalty at its present field values.

    Attributes
    ----------
    majorant
        The rule that gives the curvature: "exact", "half-quadratic", "concave part", "bounded domain",
        "descent lemma" or "given by the class". Its origin shows the curvature's formula.
        None if there is no majorant; ``refusal`` then gives the reason and a remedy.
    quadratic
        The Hessian is constant and equals the curvature.
    convex, nonnegative, coercive
        A true or false fact, or None if undecided. ``nonnegative`` stands for bounded below.
    domain_floor
        The penalty is finite only above this. If it is finite, the curvature holds only above the
        ``floor`` that the planner sets.
    measured
        The curvature is only an estimate that the steps keep, and ``majorant`` says that there is none.
    """

    majorant: Fact[str] | None
    quadratic: bool
    convex: Fact[bool] | None
    nonnegative: Fact[bool] | None
    coercive: Fact[bool] | None
    compiled: bool
    domain_floor: float = -np.inf
    refusal: str | None = None
    measured: bool = False


class Conjugable:
    """The convex conjugate f*(u) = sup Re⟨u, t⟩ − f(t) of a bound function f, and its domain.

    ``u`` is like an argument of f, and only `project_dual` writes to it. Nothing is prepared until it is asked for.
    Since f*(∇f(t)) = Re⟨∇f(t), t⟩ − f(t), a caller that holds an unmodified gradient needs no call at all.

    Nothing here communicates. Under MPI an evaluator sees one rank's share, so for a scattered term the caller
    sums `conjugate` over the ranks, as it does the values, and takes the least `dual_scale`. The ranks' fields
    differ, so one rank may answer None while another does not.
    """

    # PROVEN for a built-in or derived conjugate, unless it rests on a weaker fact; ASSERTED for a user's own.
    conjugate_evidence: Evidence = Evidence.PROVEN
    supplied: SuppliedConjugate | None = None

    @property
    def dual_domain(self) -> DualDomain:
        """Where f* is finite, for the three methods below. An evaluator made from others overrides those instead."""
        return self.supplied or DualDomain()

    def conjugate(self, u: Array) -> float | None:
        """f*(u), infinite outside its domain by more than rounding. None if it is unknown, or f may not be convex.

        It is never below f* at every point within a few roundings of ``u``. Where it is found numerically, or
        as an infimal convolution, it is an upper bound.
        """
        return None if self.supplied is None else self.supplied(u)

    def _supply(self, supplied: SuppliedConjugate | None, convex: Fact[bool] | None) -> None:
        """Use the conjugate that a user's class gives, if the function is convex."""
        if supplied is not None and convex and convex.value:
            self.supplied, self.conjugate_evidence = supplied, min(Evidence.ASSERTED, convex.evidence)

    def dual_scale(self, u: Array) -> float:
        """The largest s in [0, 1] for which f*(s u) is finite, or 0 if there is none. 1 if f* is unknown.

        Where the domain is open, s u lies a few units of rounding inside it.
        """
        return self.dual_domain.scale(u)

    def project_dual(self, u: Array) -> None:
        """Move ``u`` in place to a nearest point of the closed domain of f*, if that is known."""
        self.dual_domain.project(u)

    def dual_bounds(self) -> tuple[Weights, Weights] | None:
        """For a real entrywise f with a known conjugate, the closed domain of f* as bounds on each entry."""
        return self.dual_domain.bounds()


class SmoothEvaluator(Conjugable, ABC):
    """A smooth penalty Φ bound to one argument.

    A ``majorant_weight`` θ in [0, 1] chooses a curvature: θ times the majorant's plus 1 − θ times the local Hessian
    with its negative part dropped. Only θ = 1 majorises. Outside the domain the value is infinite or NaN; nothing
    raises or warns.
    """

    traits: SmoothTraits
    # A proven lower bound on the argument, for a penalty with a bounded domain; None if there is none.
    floor: Weights | None = None
    # Roughly how many nanoseconds `gradient` takes on one core.
    cost: float
    # For a function whose value may be a difference of large parts, or fall to zero: about the size of those parts.
    typical = 0.0
    # If there is a `coupled_curvature`, the flat positions of the argument's entries, with a column for each group.
    coupled_entries: Array | None = None

    @abstractmethod
    def value(self, t: Array) -> float:
        """Φ(t)."""

    @abstractmethod
    def gradient(self, t: Array, out: Array) -> float:
        """Store ∇Φ(t) in ``out`` and return Φ(t)."""

    @abstractmethod
    def curvature(self, t: Array, majorant_weight: float = 1.0) -> Weights:
        """A real diagonal curvature at ``t``, one per entry of ``t``; a float when it is the same for all."""

    @abstractmethod
    def along(self, t: Array, images: Sequence[Array], steps: Array, majorant_weight: float) -> tuple[Array, Array]:
        """The gradient and curvature matrix of ``u -> Φ(t + Σ uᵢ imagesᵢ)`` at ``u = steps``, in one pass."""

    @abstractmethod
    def advance(self, t: Array, images: Sequence[Array], steps: Array, move: Array, gradient: Array) -> float:
        """In one pass: ``move = Σ stepsᵢ imagesᵢ``, ``t += move``, ``gradient = ∇Φ(t)``; return Φ(t).

        ``move`` and ``gradient`` are distinct, and each may be one of the images.
        """

    def coupled_curvature(self, t: Array, majorant_weight: float) -> tuple[Array, Array]:
        """d and v, shaped like ``coupled_entries``: on each group the curvature is Diag(d) − v vᵀ."""
        raise NotImplementedError

    def hessian(self) -> tuple[Weights, object] | None:
        """For a quadratic penalty: (weights, None) if the Hessian is diagonal, else (weight, its LinearMap)."""
        return None


@dataclass(frozen=True)
class Face:
    """The smooth piece of a nonsmooth function R on which a point lies. Arrays are in `as_real` coordinates.

    An entry that is not ``free`` sits at a kink or a bound. The free ones may move within
    ``[lower, upper]``, where R has this ``gradient`` at the point and about this diagonal ``curvature`` (≥ 0).
    """

    free: Array
    lower: Weights
    upper: Weights
    gradient: Weights
    curvature: Weights


@dataclass(frozen=True)
class NormSum:
    """``weight`` times the sum of the Euclidean norms along the middle axis of ``shape``. For ℓ1 its length is 1."""

    weight: float
    shape: tuple[int, int, int]


class ProxEvaluator(Conjugable, ABC):
    """A nonsmooth function R of one flat array, with an exact prox: one penalty, or several fused."""

    convex: Fact[bool] | None
    coercive: bool
    # R is bounded below, as in `SmoothTraits`.
    nonnegative: Fact[bool] | None = None
    # That of any fact about an operator on which `prox` and ``coercive`` rest.
    evidence: Evidence = Evidence.PROVEN
    # R is a sum of functions of one (real or complex) entry each.
    entrywise: bool
    # R is infinite somewhere.
    constrains: bool
    # R is the indicator of the bounds ``lower`` and ``upper``, and nothing else.
    is_box: bool = False
    # Set if R is a sum of norms with one weight for all.
    norms: NormSum | None = None
    # R(c x) = c ** degree * R(x) for every c > 0; None if there is no such degree. A cone's indicator has 0.
    degree: float | None
    # Bounds that hold on the whole domain of R, one per entry or one for all. Infinite for complex arrays.
    lower: Weights
    upper: Weights
    compiled: bool
    # Roughly how many nanoseconds `prox` takes on one core.
    cost: float

    @abstractmethod
    def value(self, x: Array) -> float:
        """R(x), infinite outside the domain. Whatever `prox` returns counts as inside, despite rounding."""

    @abstractmethod
    def prox(self, v: Array, step: Weights, out: Array) -> float:
        """Store a global minimiser of R(x) + Σ |xᵢ − vᵢ|² / (2 stepᵢ) in ``out``, and return R there.

        ``step`` is positive and real, and its reciprocal has passed through `conform`. ``out`` may be ``v``.
        """

    @abstractmethod
    def conform(self, metric: Weights) -> Weights:
        """The least diagonal metric ≥ ``metric`` in which `prox` is exact: for group norms, each group's maximum."""

    @abstractmethod
    def project(self, x: Array) -> None:
        """Move ``x`` in place to a nearest point of the domain. A point inside stays as it is."""

    def face(self, x: Array) -> Face | None:
        """The smooth piece around a point of the domain, or None if R offers none."""
        return None

    def coercive_entries(self) -> Array | bool:
        """The entries that are bounded on each sublevel set of R, as a mask or one answer for all."""
        return self.coercive

    def restrict(self, index: Array) -> "ProxEvaluator | None":
        """The part of R on the sorted entries ``index``, or None if R couples them to the others."""
        return None

    def scalar_form(self) -> ScalarForm | None:
        """R's prox and value at one entry as source text, or None unless R is real, entrywise and has formulas."""
        return None

    def describe(self) -> str:
        """A few words for the printed plan."""
        return "a nonsmooth function"


def all_hold(facts: Iterable[Fact[bool] | None]) -> Fact[bool] | None:
    """The conjunction of facts: a false one if there is any, else None if one is undecided, else the weakest."""
    facts = list(facts)
    known = [fact for fact in facts if fact is not None]
    for fact in known:
        if not fact.value:
            return fact
    return min(known, key=lambda fact: fact.evidence, default=Fact(True)) if len(known) == len(facts) else None


def sum_of_conjugates(parts: Iterable[tuple[Conjugable, Array]]) -> float | None:
    values = [function.conjugate(u) for function, u in parts]
    return None if None in values else sum(value for value in values if value is not None)


def common_scale(parts: Sequence[tuple[ProxEvaluator, Array]]) -> float:
    """`dual_scale` for a sum of functions of separate arguments."""
    scale = min((function.dual_scale(u) for function, u in parts), default=1.0)
    # The domain holds 0, and so every smaller multiple, only if the function is bounded below.
    doubtful = [(f, u) for f, u in parts if not (f.nonnegative and f.nonnegative.value)] if 0 < scale < 1 else []
    return 0.0 if any(function.conjugate(scale * u) == np.inf for function, u in doubtful) else scale
