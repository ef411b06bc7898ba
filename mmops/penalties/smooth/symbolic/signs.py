"""Prove signs and limits with bounded effort: substitution, and factoring of small polynomials."""

import math

import sympy

from mmops.penalties.smooth.symbolic.functions import Expr, LogCosh, Sigmoid, Softplus
from mmops.penalties.smooth.symbolic.pieces import Path, crossing, pieces

MOST_TERMS = 400
MOST_SYMBOLS = 7
_ENTIRE = (sympy.exp, sympy.cosh, sympy.sinh, sympy.tanh, sympy.sin, sympy.cos, sympy.atan, sympy.asinh, sympy.erf)


def factored(expression: Expr) -> Expr:
    """Factor over a common denominator, which removes most cancellation. Large expressions stay as they are."""
    rational, originals = _as_rational(expression, ranges=False)
    result = _factor(rational)
    return expression if result is None else result.xreplace(originals)


def _as_rational(expression: Expr, ranges: bool) -> tuple[Expr, dict[Expr, Expr]]:
    """Replace whatever is not rational by new symbols. With ``ranges``, their known bounds are built in."""
    symbols: dict[Expr, Expr] = {}

    def symbol_for(atom: Expr, **assumptions: bool) -> Expr:
        if atom not in symbols:
            if not assumptions:
                kind = "positive" if atom.is_positive else "nonnegative" if atom.is_nonnegative else "real"
                assumptions = {kind: True}
            symbols[atom] = sympy.Symbol(f"a{len(symbols)}", **assumptions)
        return symbols[atom]

    def visit(node: Expr) -> Expr:
        if node.is_Symbol or node.is_Rational:
            return node
        if node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer):
            return node.func(*map(visit, node.args))
        if node.is_Pow and (2 * node.exp).is_Integer:
            return symbol_for(sympy.sqrt(node.base)) * visit(node.base) ** (node.exp - sympy.S.Half)
        if ranges and isinstance(node, Sigmoid | sympy.tanh):
            odds = symbol_for(node, positive=True)
            return (odds if isinstance(node, Sigmoid) or node.args[0].is_positive else odds - 1) / (odds + 1)
        return symbol_for(node)

    return visit(expression), {symbol: atom for atom, symbol in symbols.items()}


def _factor(rational: Expr) -> Expr | None:
    if len(rational.free_symbols) > MOST_SYMBOLS or sympy.count_ops(rational) > MOST_TERMS:
        return None
    joined = sympy.together(rational)
    bases = [factor.as_base_exp()[0] for factor in sympy.Mul.make_args(joined)]
    return None if max(map(_expanded_terms, bases)) > MOST_TERMS else sympy.factor(joined)


def _expanded_terms(node: Expr) -> int:
    if node.is_Pow and node.exp.is_Integer:
        power = abs(int(node.exp))
        return MOST_TERMS + 1 if power > 16 else math.comb(_expanded_terms(node.base) + power - 1, power)
    counts = [_expanded_terms(argument) for argument in node.args]
    return sum(counts) if node.is_Add else math.prod(counts)


def _regions(path: Path, x: Expr) -> list[Expr]:
    """Expressions for ``x`` in a positive symbol u, each with a range that contains the interior of the piece."""
    u = sympy.Symbol("u", positive=True)
    regions = [u if x.is_nonnegative else x]
    for gap, positive in path:
        if gap.has(x) and (found := crossing(gap, x)) and (found[1].is_positive or found[1].is_negative):
            root, rate = found
            if bool(rate.is_positive) == positive:
                regions.append(root + u)
            else:
                regions.append(root / (1 + u) if x.is_nonnegative and root.is_positive else root - u)
    return regions


def nonnegative_if(tree: Expr, x: Expr) -> list[Expr] | None:
    """Expressions in the fields whose being nonnegative makes ``tree`` so for all ``x``; None if none are found."""
    conditions: list[Expr] = []
    for piece, path in pieces(tree):
        options = []
        for region in _regions(path, x):
            option = _sufficient(piece.xreplace({x: region}), {x, sympy.Symbol("u", positive=True)})
            if option is not None:
                options.append(option)
                if not option:
                    break
        if not options:
            return None
        fewest = min(options, key=len)
        conditions += fewest
    return conditions


def _sufficient(expression: Expr, variables: set[Expr]) -> list[Expr] | None:
    if expression.is_nonnegative:
        return []
    if not expression.has(*variables):
        return None if expression.is_negative else [expression]
    rational, originals = _as_rational(expression, ranges=True)
    if (product := _factor(rational)) is None:
        return None
    moving = variables | {symbol for symbol, atom in originals.items() if atom.has(*variables)}
    lead, coefficients = sympy.S.One, None
    for factor in sympy.Mul.make_args(product):
        if factor.is_nonnegative or (factor.is_Pow and factor.exp.is_even):
            continue
        unknowns = sorted(factor.free_symbols & moving, key=str)
        if not unknowns:
            lead *= factor
        elif factor.is_nonpositive:
            lead = -lead
        elif coefficients is None and factor.is_Add and all(symbol.is_nonnegative for symbol in unknowns):
            coefficients = sympy.Poly(factor, *unknowns).coeffs()
        else:
            return None
    conditions = [lead * coefficient for coefficient in coefficients or [1]]
    conditions = [condition for condition in conditions if not condition.is_nonnegative]
    if any(
        c.is_negative or any(isinstance(originals.get(s), Sigmoid | sympy.tanh) for s in c.free_symbols)
        for c in conditions
    ):
        return None
    return [condition.xreplace(originals) for condition in conditions]


def singular_parts(piece: Expr, x: Expr) -> list[Expr]:
    """What must be positive for ``piece`` to be smooth. NaN stands for a function of which nothing is known."""
    parts = []
    for node in sympy.preorder_traversal(piece):
        if not node.has(x):
            continue
        if isinstance(node, sympy.log) or (node.is_Pow and not (node.exp.is_Integer and node.exp > 0)):
            parts.append(node.args[0])
        elif node.is_Function and not isinstance(node, (*_ENTIRE, Sigmoid, Softplus, LogCosh)):
            parts.append(sympy.nan)
    return parts


def is_regular(tree: Expr, x: Expr) -> bool:
    """Whether every piece is proven free of poles and branch points, its ends included."""
    closed = {sympy.Symbol("u", positive=True): sympy.Symbol("u", nonnegative=True)}
    for piece, path in pieces(tree):
        half_lines = [region.xreplace(closed) for region in _regions(path, x) if region.is_Add]
        for part in singular_parts(piece, x):
            if not any(part.xreplace({x: region}).is_positive for region in [x, *half_lines]):
                return False
    return True


def value_at(expression: Expr, x: Expr, point: Expr) -> Expr | None:
    """Substitute ``point``, which may be infinite. None unless the result is finite or a signed infinity."""
    result = _limit_by_parts(expression, x, point) if point.is_infinite else expression.xreplace({x: point})
    if result in (sympy.oo, -sympy.oo):
        return result
    return None if result.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.AccumBounds) else result


def _limit_by_parts(node: Expr, x: Expr, point: Expr) -> Expr:
    """Substitute an infinite ``point`` from the leaves up. NaN if the limit of a part depends on a field's sign.

    SymPy would take such a part, say log cosh(a ∞), for a finite number and absorb it in an infinite neighbour.
    """
    if node == x or not node.has(x):
        return node.xreplace({x: point})
    parts = [_limit_by_parts(part, x, point) for part in node.args]
    if sympy.nan in parts:
        return sympy.nan
    result = node.func(*parts)
    undecided = result.has(sympy.oo, -sympy.oo, sympy.zoo) or (result.is_Pow and result.base.is_zero)
    return sympy.nan if undecided and result not in (sympy.oo, -sympy.oo) else result


def tail_limits(tree: Expr, x: Expr, side: int) -> list[Expr | None]:
    """The limit as ``side * x`` grows, of each piece that may reach that far."""
    limits = []
    for piece, path in pieces(tree):
        ends = [(value_at(gap, x, side * sympy.oo), positive) for gap, positive in path]
        if not any(end == (-sympy.oo if positive else sympy.oo) for end, positive in ends):
            limit = value_at(piece, x, side * sympy.oo)
            limits.append(_rational_limit(piece, x, side) if limit is None else limit)
    return limits


def _rational_limit(piece: Expr, x: Expr, side: int) -> Expr | None:
    if not piece.is_rational_function(x):
        return None
    fraction = sympy.fraction(sympy.together(piece))
    if max(map(_expanded_terms, fraction)) > MOST_TERMS:
        return None
    top, bottom = (sympy.Poly(part, x) for part in fraction)
    if not bottom.LC().is_nonzero:
        return None
    return value_at(top.LC() / bottom.LC() * x ** (top.degree() - bottom.degree()), x, side * sympy.oo)
