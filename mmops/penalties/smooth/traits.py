"""A formula's majorant, convexity, lower bound and coercivity at its field values: proven, or estimated on a grid."""

import functools
import re
from typing import Any, NamedTuple

import numpy as np

from mmops.evidence import Evidence, Fact
from mmops.penalties.smooth.derivation import Derivation
from mmops.penalties.smooth.grid_check import GridCheck

FACTS = ("convex", "nonnegative", "coercive")

_KINKED = (
    "its formula has a kink or a jump, so it is not smooth. Use a nonsmooth term such as mm.l1, mm.power or a "
    "mm.ProxPenalty of your own, or a smooth surrogate such as mm.hyperbolic or mm.huber for |t|."
)
_UNDEFINED = (
    "its formula or its slope is not finite for every argument. Smooth it as mm.smooth_lp smooths |t|ᵖ, "
    "or state it as a mm.ProxPenalty."
)
_UNBOUNDED = (
    "its second derivative is not bounded above, so no quadratic lies above it. Let it grow at most quadratically and "
    "round it off near zero, as mm.huber and mm.smooth_lp do, or use mm.power or a mm.ProxPenalty of your own."
)


class FormulaFacts(NamedTuple):
    """``curvature`` names the program's output that majorises, or is an estimated constant."""

    majorant: Fact[str] | None
    curvature: str | float
    refusal: str | None
    facts: dict[str, Fact[bool] | None]
    edge: float


def formula_facts(derivation: Derivation, fields: dict[str, Any], asserted: tuple[bool | None, ...]) -> FormulaFacts:
    if any(value.ndim for value in fields.values()):
        return _find(derivation, tuple(fields), tuple(fields.values()), asserted)
    return _find_for_scalars(derivation, tuple(fields), tuple(fields.values()), asserted)


def _find(
    derivation: Derivation, names: tuple[str, ...], values: tuple[Any, ...], asserted: tuple[bool | None, ...]
) -> FormulaFacts:
    def holds(conditions: list[str], everywhere: bool = True) -> bool:
        if not conditions:
            return True
        met = functools.reduce(np.logical_and, [c >= 0 for c in derivation.evaluate(tuple(conditions), None, values)])
        return bool(np.all(met) if everywhere else np.any(met))

    grid = GridCheck(derivation, values)
    edge = -np.inf
    if "edge" in derivation.program.outputs:
        edge = float(np.max(derivation.evaluate(("edge",), None, values)[0]))
    joined = holds(derivation.joins)
    if not joined or not derivation.regular:
        refusal = _UNDEFINED if not grid.finite else _KINKED if not joined or not grid.smooth else None
        if not joined and grid.finite_value:
            refusal = _KINKED
        if refusal:
            return FormulaFacts(None, np.nan, refusal, dict.fromkeys(FACTS), edge)

    facts: dict[str, Fact[bool] | None] = {}
    # The limits were taken with finite fields.
    finite = all(np.isfinite(value).all() if value.ndim else abs(value) < np.inf for value in values)
    for fact, verdict, conditions in derivation.claims:
        if fact not in facts and (finite or fact != "coercive") and holds(conditions, everywhere=verdict):
            facts[fact] = Fact(verdict, Evidence.PROVEN, "from the formula")
    for fact, declared in zip(FACTS, asserted, strict=True):
        if fact not in facts and declared is not None:
            facts[fact] = Fact(declared, Evidence.ASSERTED, "declared by the class")
        elif fact not in facts:
            seen = getattr(grid, fact)
            facts[fact] = None if seen is None else Fact(seen, Evidence.ESTIMATED, "on a grid of arguments")

    for rule, output, shown, conditions in derivation.majorants:
        if holds(conditions):
            origin = re.sub(r"\bp(\d+)\b", lambda match: names[int(match[1])], shown)
            return FormulaFacts(Fact(rule, Evidence.PROVEN, origin), output, None, facts, edge)
    if estimate := grid.majorant():
        rule, curvature, shown = estimate
        return FormulaFacts(Fact(rule, Evidence.ESTIMATED, f"{shown}, checked on a grid"), curvature, None, facts, edge)
    return FormulaFacts(None, np.nan, _UNBOUNDED, facts, edge)


_find_for_scalars = functools.lru_cache(maxsize=1024)(_find)
