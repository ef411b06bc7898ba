"""A penalty of an entrywise function, φ(t) = ψ(f(t)), as one formula in t with its own fused loops."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mmops.arrays import Array, Weights
from mmops.errors import ModelError
from mmops.evidence import Evidence, Fact
from mmops.penalties.base import Layout
from mmops.penalties.evaluators import SmoothTraits
from mmops.penalties.smooth.compiled import CompiledEvaluator, can_compile
from mmops.penalties.smooth.derivation import Derivation, _symbols, faithful_trace
from mmops.penalties.smooth.fields import numeric_fields, sign_of
from mmops.penalties.smooth.intervals import Interval, bounds
from mmops.penalties.smooth.program import Program
from mmops.penalties.smooth.separable import SeparableEvaluator

UNBOUNDED = "local Hessian"
# A bound on a curvature above this comes from a range that is not bounded.
LARGEST_BOUND = 1e30
MOST_OPERATIONS = 60


class Stage(NamedTuple):
    """``scale`` · formula(…) + ``offset``. The formula's ``symbols`` take the ``operands``; None is the last stage."""

    formula: Any
    symbols: tuple[Any, ...]
    operands: Sequence[Array | None]
    scale: Array
    offset: Array | None


class _LocalCurvature(SeparableEvaluator):
    """A bound over a wide range can exceed the local curvature by any factor, so the two are never averaged."""

    def curvature(self, t: Array, majorant_weight: float = 1.0) -> Weights:
        return super().curvature(t, float(majorant_weight >= 1))

    def along(self, t: Array, images: Sequence[Array], steps: Array, majorant_weight: float) -> tuple[Array, Array]:
        return super().along(t, images, steps, float(majorant_weight >= 1))

    # Convexity may hold on the range only, so no conjugate is derived.
    _scalar_conjugate = None


class _CompiledLocalCurvature(_LocalCurvature, CompiledEvaluator):
    pass


def folded(
    penalty: Any,
    outer: SeparableEvaluator,
    layout: Layout,
    stages: Sequence[Stage],
    span: Fact[Interval],
    convex_only: bool,
) -> SeparableEvaluator | None:
    """φ for t within ``span``, where ``stages`` make up f, innermost first.

    None unless interval arithmetic shows that φ is smooth there, and is convex or has a bounded second derivative.
    """
    fields = list(outer.fields)
    signs = tuple(map(sign_of, fields))
    formula, shapes = faithful_trace(penalty, numeric_fields(penalty), signs), []
    for stage in stages:
        held = [*stage.operands, stage.scale, stage.offset]
        fields += [np.float64(array) if array.ndim == 0 else array for array in held if array is not None]
        shapes.append((stage.formula, stage.symbols, tuple(array is not None for array in held)))
    programs = _programs(formula, len(signs), tuple(shapes), tuple(map(sign_of, fields)))
    if programs is None or not (outer.traits.convex and outer.traits.convex.value):
        return None
    steps, whole, newton, gauss_newton = programs
    image: Interval = span.value
    for step in steps:
        if (found := bounds(step, image, fields, ("value", "slope"))) is None:
            return None
        image = found[0]
    if not np.all((image[0] > outer.traits.domain_floor) | (outer.traits.domain_floor == -np.inf)):
        return None
    if (found := bounds(whole, span.value, fields, ("second",))) is None:
        return None
    (low, high), evidence = found[0], span.evidence
    convex, bounded = bool(np.all(low >= 0)), bool(np.all(high < LARGEST_BOUND))
    if not convex and (convex_only or not bounded):
        return None
    rule = Fact("descent lemma", evidence, "the greatest φ″ over the argument's range")
    derivation, high = newton if convex else gauss_newton, np.maximum(high, 0.0)
    traits = SmoothTraits(
        rule if bounded else Fact(UNBOUNDED, Evidence.ESTIMATED, "φ″(t), which has no bound over the argument's range"),
        False,
        Fact(True, evidence, "φ″ ≥ 0 over the argument's range") if convex else None,
        outer.traits.nonnegative,
        None,
        layout.compiled and can_compile(derivation, layout),
    )
    fields.append(np.asarray(high, layout.dtype) if np.ndim(high) else np.float64(high))
    kind = _CompiledLocalCurvature if traits.compiled else _LocalCurvature
    return kind(derivation, fields, layout, traits, "greatest" if bounded else "second")


@functools.lru_cache(maxsize=256)
def _programs(
    outer: Any, count: int, stages: tuple[tuple[Any, tuple[Any, ...], tuple[bool, ...]], ...], signs: tuple[str, ...]
) -> tuple[list[Program], Program, Derivation, Derivation] | None:
    """Each stage and φ″, for bounds; and φ with φ″, or else with the Gauss-Newton curvature ψ″ f′²."""
    import sympy

    from mmops.penalties.smooth.symbolic.translation import Translator

    t, fields = sympy.Symbol("t", real=True), _symbols((*signs, "real"))
    inputs, unused = {t: "x"} | {field: f"p{k}" for k, field in enumerate(fields)}, iter(fields[count:])

    def program(absorbing: bool = False, **outputs: Any) -> Program:
        translate = Translator(t, inputs, absorbing)
        named = {name: translate(output) for name, output in outputs.items()}
        return Program([list(step) for step in translate.steps], named, len(fields))

    inner, steps = t, []
    try:
        for formula, symbols, (*held, _, shifted) in stages:
            stage = formula.xreplace({s: next(unused) if own else t for s, own in zip(symbols, held, strict=True)})
            stage = next(unused) * stage + (next(unused) if shifted else 0)
            steps.append(program(value=stage, slope=stage.diff(t)))
            inner = stage.xreplace({t: inner})
        value = outer.xreplace({t: inner})
        if value.has(sympy.Piecewise, sympy.Max, sympy.Min, sympy.Abs) or sympy.count_ops(value) > MOST_OPERATIONS:
            return None
        slope = value.diff(t)
        seconds = sympy.factor_terms(slope.diff(t)), outer.diff(t, 2).xreplace({t: inner}) * inner.diff(t) ** 2
        newton, gauss_newton = (
            Derivation(program(True, value=value, slope=slope, second=s, greatest=fields[-1]), False, True, [], [], [])
            for s in seconds
        )
        return steps, program(second=seconds[0]), newton, gauss_newton
    except ModelError:
        return None
