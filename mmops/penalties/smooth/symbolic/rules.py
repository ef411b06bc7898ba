"""From a formula to its derivatives, its majorant curvatures and what can be proven of them."""

from collections.abc import Iterator
from typing import Any

import sympy

from mmops.errors import ModelError
from mmops.penalties.smooth.symbolic.functions import Expr, Where, without_cancellation, without_overflow
from mmops.penalties.smooth.symbolic.pieces import continuity_conditions, each_piece, pieces, split
from mmops.penalties.smooth.symbolic.signs import (
    factored,
    is_regular,
    nonnegative_if,
    singular_parts,
    tail_limits,
    value_at,
)
from mmops.penalties.smooth.symbolic.translation import Translator

LARGEST_FORMULA = 500
# Derivatives, and the time that SymPy spends on them, grow steeply with the depth of functions and powers.
DEEPEST_NESTING = 12
# Beyond this many operations, proofs are not attempted and the facts are estimated.
LARGEST_PROVABLE = 100

# Expressions in the fields that must all be nonnegative, or None where there is no proof.
Conditions = list[Expr] | None


def derive(formula: Expr, t: Expr, fields: list[Expr]) -> dict[str, Any]:
    """Return the contents of a `Derivation`."""
    if sympy.count_ops(formula) > LARGEST_FORMULA or _nesting(formula) > DEEPEST_NESTING:
        raise ModelError("the formula is too large to differentiate; override value, gradient and curvature instead.")
    curve = _Curve(without_overflow(_with_fractions(formula)), t)
    x, floor = curve.x, sympy.Symbol("floor", real=True)
    inputs = {x: "x", floor: "floor"} | {field: f"p{i}" for i, field in enumerate(fields)}
    translate = Translator(x, inputs, absorbing=curve.edge is not None)

    value = without_cancellation(curve.value, x)
    expressions = {"value": value, "second": curve.second, "slope": without_cancellation(curve.slope, x)}
    if curve.even:
        expressions["ratio"] = _safe_ratio(curve.slope, x)
    if curve.edge is not None:
        expressions["value"] = Where(curve.edge - x, sympy.oo, value)
        expressions |= {"edge": curve.edge, "secant": curve.secant(floor)}
    outputs = {name: translate(expression) for name, expression in expressions.items()}

    def output(expression: Expr) -> str:
        outputs[name := f"extra{len(outputs)}"] = translate(expression)
        return name

    joins, majorants, claims = curve.joins(), [], []
    if joins is not None and curve.regular and sympy.count_ops(curve.value) <= LARGEST_PROVABLE:
        for rule, curvature, conditions in curve.majorants():
            if conditions is not None:
                name = curvature if isinstance(curvature, str) else output(curvature)
                shown = {"ratio": "φ′(t)/t", "secant": "2[φ(t₀) − φ(t) − φ′(t)(t₀ − t)]/(t − t₀)²"}.get(name)
                majorants.append([rule, name, shown or curve.show(curvature), [output(c) for c in conditions]])
                if not conditions:
                    break
        claims = [
            [fact, verdict, [output(c) for c in found]] for fact, verdict, found in curve.claims() if found is not None
        ]
    return {
        "even": curve.even,
        "regular": curve.regular and joins is not None,
        "joins": [output(join) for join in joins or []],
        "majorants": majorants,
        "claims": claims,
        "steps": list(translate.steps),
        "outputs": outputs,
    }


def _nesting(node: Expr) -> int:
    return max(map(_nesting, node.args), default=0) + bool(node.is_Function or node.is_Pow)


def _with_fractions(formula: Expr) -> Expr:
    """Make floats exact, so that terms cancel. Long ones stay in exponents, where SymPy would take enormous roots."""
    exponents = set().union(*(power.exp.atoms(sympy.Float) for power in formula.atoms(sympy.Pow)))
    exact = {number: sympy.Rational(repr(float(number))) for number in formula.atoms(sympy.Float)}
    return formula.xreplace({old: new for old, new in exact.items() if old not in exponents or new.q <= 100})


class _Curve:
    """A formula as a function of x, which is |t| if the formula is even and t otherwise."""

    def __init__(self, formula: Expr, t: Expr) -> None:
        positive = sympy.Symbol("u", positive=True)
        self.even = bool(formula.xreplace({t: positive}) == formula.xreplace({t: -positive}))
        self.x = x = sympy.Symbol("x", nonnegative=True) if self.even else t
        self.value = split(formula.xreplace({t: x}), x)
        self.slope = self.value.diff(x)
        self.second = each_piece(factored, self.slope.diff(x))
        self.regular = is_regular(self.value, x)
        self.edge = None if self.regular or self.even else self._edge()
        self.regular |= self.edge is not None

    def show(self, expression: Expr) -> str:
        return str(expression.xreplace({self.x: sympy.Symbol("|t|" if self.even else "t")}))

    def _edge(self) -> Expr | None:
        """The point above which the formula is smooth, if it is singular there."""
        x, u = self.x, sympy.Symbol("u", positive=True)
        if isinstance(self.value, Where):
            return None
        parts = singular_parts(self.value, x)
        for part in parts:
            if part.diff(x).is_positive and not part.diff(x).has(x):
                edge = -part.xreplace({x: 0}) / part.diff(x)
                inside = [factored(other.xreplace({x: edge + u})) for other in parts]
                # A field that is zero may zero a part, as in y log(y/t), if it takes the term with it.
                if all(e.is_positive or (e.is_nonnegative and self._absorbed(e, u)) for e in inside):
                    return edge
        return None

    def _absorbed(self, part: Expr, u: Expr) -> bool:
        field, rest = part.as_independent(u, as_Add=False)
        singular = [term for term in sympy.Add.make_args(self.value) if singular_parts(term, self.x)]
        return bool(rest.is_positive and all(field in sympy.Mul.make_args(term) for term in singular))

    def nonnegative_if(self, expression: Expr) -> Conditions:
        if self.edge is None:
            return nonnegative_if(expression, self.x)
        height = sympy.Symbol("height", positive=True)
        return nonnegative_if(expression.xreplace({self.x: self.edge + height}), height)

    def joins(self) -> Conditions:
        found = continuity_conditions(self.value, self.x)
        if self.even and found is not None:
            start = value_at(self.slope, self.x, sympy.S.Zero)
            if start is not None and factored(start) != 0:
                found.append(-abs(start))
        return found

    def secant(self, floor: Expr) -> Expr:
        """The bounded-domain curvature. Close to the floor the quotient is noise, and φ″ there bounds it."""
        x = self.x
        terms = sympy.Add.make_args(sympy.expand_mul(sympy.expand_log(self.value, force=True)))
        curved = sympy.Add(*(term for term in terms if term.diff(x, 2) != 0))
        low = Where(floor - self.edge, floor, (x + self.edge) / 2)
        rise = sympy.factor_terms(curved.xreplace({x: floor}) - curved - curved.diff(x) * (floor - x))
        far = x - floor - (floor - self.edge) / 1000
        return Where(far, 2 * rise / (x - floor) ** 2, self.second.xreplace({x: sympy.Min(x, floor)})).xreplace(
            {floor: low}
        )

    def majorants(self) -> Iterator[tuple[str, Expr, Conditions]]:
        """The rules in order of preference, each with its curvature or the name of that output."""
        x, second = self.x, self.second
        if self.edge is not None:
            yield "bounded domain", "secant", self.nonnegative_if(-second.diff(x))
            return
        if not second.has(x):
            yield "exact", second, self.nonnegative_if(second)
        if self.even:
            yield "half-quadratic", "ratio", self._half_quadratic(self.value)
        if not isinstance(self.value, Where):
            terms = sympy.Add.make_args(sympy.expand_mul(self.value, deep=False))
            rest = sympy.Add(*(term for term in terms if not self._is_concave(term)))
            if factored(rest.diff(x, 2)) != second:
                if self.even:
                    yield "concave part", _safe_ratio(rest.diff(x), x), self._half_quadratic(rest)
                for bound, conditions in self._upper_bounds(factored(rest.diff(x, 2))):
                    yield "concave part", bound, conditions
        for bound, conditions in self._upper_bounds(second):
            yield "descent lemma", bound, conditions

    def _half_quadratic(self, value: Expr) -> Conditions:
        """φ(√·) is concave when φ′/x falls, that is when φ′ ≥ x φ″. A concave φ′ implies it."""
        x = self.x
        direct = self.nonnegative_if(each_piece(lambda piece: piece.diff(x) - x * piece.diff(x, 2), value))
        if direct is None and not isinstance(value, Where):
            return self.nonnegative_if(-value.diff(x, 3))
        return direct

    def _is_concave(self, term: Expr) -> bool:
        if self.even and value_at(term.diff(self.x), self.x, sympy.S.Zero) != 0:
            return False
        return self.nonnegative_if(-term.diff(self.x, 2)) == []

    def _upper_bounds(self, second: Expr) -> Iterator[tuple[Expr, Conditions]]:
        """Try the values that φ″ takes on its constant pieces, at zero and at infinity."""
        x = self.x
        guesses = [value_at(piece, x, sympy.S.Zero) for piece, _ in pieces(second)] + tail_limits(second, x, 1)
        for guess in dict.fromkeys(guesses):
            if guess is not None and not guess.is_infinite:
                yield guess, self.nonnegative_if(each_piece(guess.__sub__, second))

    def claims(self) -> Iterator[tuple[str, bool, Conditions]]:
        """A true verdict needs its conditions at every entry, and a false one at some entry."""
        x = self.x
        convex = self.nonnegative_if(self.second)
        yield "convex", True, convex
        sides = [1] if self.even or self.edge is not None else [1, -1]
        values = {side: tail_limits(self.value, x, side) for side in sides}
        slopes = {side: tail_limits(self.slope, x, side) for side in sides}
        levels = [all(limit is not None and not limit.is_infinite for limit in values[side]) for side in sides]
        ratio = each_piece(lambda piece: sympy.expand_mul(piece / x, deep=False), self.slope)
        if self.edge is None and (at_zero := value_at(self.second, x, sympy.S.Zero)) is not None:
            yield "convex", False, [Where(-at_zero, 1, -1)]
            if self.even and (levels[0] or all(limit == 0 for limit in slopes[1])):
                yield "convex", False, [Where(at_zero, 1, -1)]
        rises = [
            all(limit == sympy.oo for limit in values[side])
            or all(limit is not None and (side * limit).is_extended_positive for limit in slopes[side])
            or all(limit is not None and limit.is_extended_positive for limit in tail_limits(ratio, x, side))
            for side in sides
        ]
        # Towards the edge of its domain, only convexity keeps a formula from falling without end.
        at_edge = [] if self.edge is None else convex
        if all(rises):
            yield "coercive", True, at_edge
        if any(levels):
            yield "coercive", False, []
        if all(rise or level for rise, level in zip(rises, levels, strict=True)):
            yield "nonnegative", True, at_edge
        elif any(all(limit == -sympy.oo for limit in values[side]) for side in sides):
            yield from (("nonnegative", False, []), ("coercive", False, []))
        else:
            yield "nonnegative", True, self.nonnegative_if(self.value)


def _safe_ratio(slope: Expr, x: Expr) -> Expr:
    """φ′(x)/x. Where x does not cancel, a Taylor polynomial takes over near zero."""
    ratio = each_piece(lambda piece: factored(piece / x), slope)
    start = value_at(ratio, x, sympy.S.Zero)
    if start is not None:
        return ratio
    derivatives: list[Expr] = []
    for _ in range(3):
        slope = slope.diff(x)
        derivatives.append(value_at(slope, x, sympy.S.Zero))
        if sympy.count_ops(slope) > LARGEST_FORMULA:
            break
    if derivatives[0] is None:
        return ratio.xreplace({x: sympy.Max(x, sympy.Rational(1, 10**100))})
    if len(derivatives) < 3 or None in derivatives or isinstance(ratio, Where):
        return Where(x, ratio, derivatives[0])
    second, third, fourth = derivatives
    rate = 10 * abs(third / second) + sympy.sqrt(abs(fourth / second)) if second != 0 else sympy.S.Zero
    radius = Where(rate, 1 / (10**4 * rate), 0)
    return Where(x - radius, ratio, second + third * x / 2 + fourth * x**2 / 6)
