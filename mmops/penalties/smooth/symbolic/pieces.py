"""Cut a formula into smooth pieces, and find what must hold for them to join smoothly."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import sympy

from mmops.errors import ModelError
from mmops.penalties.smooth.symbolic.functions import Expr, Where

# The branches that lead to a piece: each gap, and whether it is positive there.
Path: TypeAlias = tuple[tuple[Expr, bool], ...]

MOST_NESTED_BRANCHES = 8
_SWITCHES = (sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Max, sympy.Min, sympy.Rel)


def split(formula: Expr, x: Expr, path: Path = ()) -> Expr:
    """Rewrite ``formula`` as nested `Where` with no branch inside a piece."""
    switch = next((node for node in sympy.postorder_traversal(formula) if _is_switch(node, x)), None)
    if switch is None:
        return formula
    if len(path) >= MOST_NESTED_BRANCHES:
        raise ModelError("the formula has too many branches; override value, gradient and curvature instead.")
    gap, above, below = _cases(switch)
    for known, positive in path:
        if gap == known or (gap == -known and gap.has(x)):
            return split(formula.xreplace({switch: above if positive == (gap == known) else below}), x, path)
    return Where(
        gap,
        split(formula.xreplace({switch: above}), x, (*path, (gap, True))),
        split(formula.xreplace({switch: below}), x, (*path, (gap, False))),
    )


def _is_switch(node: Expr, x: Expr) -> bool:
    return isinstance(node, _SWITCHES) and (node.has(x) or not isinstance(node, sympy.Abs | sympy.Max | sympy.Min))


def _cases(switch: Expr) -> tuple[Expr, Expr, Expr]:
    first, *others = switch.args
    if isinstance(switch, sympy.Abs):
        return first, first, -first
    if isinstance(switch, sympy.sign | sympy.Heaviside):
        return first, sympy.S.One, sympy.Integer(-1 if isinstance(switch, sympy.sign) else 0)
    if isinstance(switch, sympy.Max | sympy.Min):
        gap, rest = first - others[0], others[1:]
        larger_first = switch.func(first, *rest), switch.func(*others)
        return (gap, *(larger_first if isinstance(switch, sympy.Max) else larger_first[::-1]))
    difference = first - others[0]
    gap = {">": difference, "<=": difference, "<": -difference, ">=": -difference}.get(switch.rel_op, abs(difference))
    return (gap, sympy.true, sympy.false) if switch.rel_op in (">", "<", "!=") else (gap, sympy.false, sympy.true)


def pieces(tree: Expr, path: Path = ()) -> Iterator[tuple[Expr, Path]]:
    if isinstance(tree, Where):
        gap, above, below = tree.args
        yield from pieces(above, (*path, (gap, True)))
        yield from pieces(below, (*path, (gap, False)))
    else:
        yield tree, path


def each_piece(function: Callable[[Expr], Expr], tree: Expr) -> Expr:
    if isinstance(tree, Where):
        gap, above, below = tree.args
        return Where(gap, each_piece(function, above), each_piece(function, below))
    return function(tree)


def crossing(gap: Expr, x: Expr) -> tuple[Expr, Expr] | None:
    """The only point where ``gap`` changes sign, and a factor with the sign that it has beyond; None if unknown."""
    level, change = gap.as_independent(x, as_Add=True)
    rate, core = sympy.factor_terms(change).as_independent(x, as_Add=False)
    if core == x:
        return -level / rate, rate
    if core == x**2 and x.is_nonnegative and (-level / rate).is_positive:
        return sympy.sqrt(-level / rate), rate
    return None


def continuity_conditions(tree: Expr, x: Expr, path: Path = ()) -> list[Expr] | None:
    """Expressions in the fields that are all nonnegative when value and slope are continuous; None if unknown."""
    if not isinstance(tree, Where):
        return []
    gap, above, below = tree.args
    upper, lower = (
        continuity_conditions(above, x, (*path, (gap, True))),
        continuity_conditions(below, x, (*path, (gap, False))),
    )
    if upper is None or lower is None:
        return None
    if not gap.has(x):
        return upper + lower
    if (found := crossing(gap, x)) is None:
        return None
    at_breakpoint, conditions = {x: found[0]}, upper + lower
    for left, right in ((above, below), (above.diff(x), below.diff(x))):
        if (jump := (left - right).xreplace(at_breakpoint)) != 0:
            rounding = (each_piece(_term_sizes, left) + each_piece(_term_sizes, right)).xreplace(at_breakpoint) / 10**12
            condition = rounding - sympy.Abs(jump, evaluate=False)
            # A breakpoint does not count where an outer branch hides it, or at a negative modulus.
            for outer, positive in (*path, (x, True)) if x.is_nonnegative else path:
                condition = Where((-outer if positive else outer).xreplace(at_breakpoint), 0, condition)
            conditions.append(condition)
    return conditions


def _term_sizes(piece: Expr) -> Expr:
    return sympy.Add(*map(abs, sympy.Add.make_args(sympy.expand_mul(piece, deep=False))))
