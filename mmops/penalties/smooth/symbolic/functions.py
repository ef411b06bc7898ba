"""Functions that keep a formula accurate in floating point, and the rewriting that introduces them."""

from typing import Any, TypeAlias

import sympy

Expr: TypeAlias = Any


class Where(sympy.Function):
    """``above`` where ``gap > 0``, else ``below``. Unlike `sympy.Piecewise`, it never solves an inequality."""

    @classmethod
    def eval(cls, gap: Expr, above: Expr, below: Expr) -> Expr:
        if above == below or gap.is_extended_positive:
            return above
        return below if gap.is_extended_nonpositive else None

    def _eval_derivative(self, x: Expr) -> Expr:
        gap, above, below = self.args
        return Where(gap, above.diff(x), below.diff(x))


class Sigmoid(sympy.Function):
    """1 / (1 + exp(−x))."""

    is_positive = True

    @classmethod
    def eval(cls, x: Expr) -> Expr:
        return 1 / (1 + sympy.exp(-x)) if x.is_number else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return self * (1 - self)


class Softplus(sympy.Function):
    """log(1 + exp(x))."""

    is_positive = True

    @classmethod
    def eval(cls, x: Expr) -> Expr:
        return sympy.log(1 + sympy.exp(x)) if x.is_number else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return Sigmoid(self.args[0])


class LogCosh(sympy.Function):
    """log(cosh(x))."""

    is_nonnegative = True

    @classmethod
    def eval(cls, x: Expr) -> Expr:
        if x.is_number:
            return sympy.log(sympy.cosh(x))
        return cls(-x) if x.could_extract_minus_sign() else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.tanh(self.args[0])


class Log1p(sympy.Function):
    """log(1 + x)."""


class Expm1(sympy.Function):
    """exp(x) − 1."""


class LogShortfall(sympy.Function):
    """x − log(1 + x)."""


def without_overflow(formula: Expr) -> Expr:
    """Name the logarithms of exponentials, so that neither they nor their derivatives overflow."""

    def rewrite(inner: Expr) -> Expr:
        if isinstance(inner, sympy.cosh):
            return LogCosh(inner.args[0])
        if isinstance(inner - 1, sympy.exp):
            return Softplus((inner - 1).args[0])
        if inner.is_Add and [type(term) for term in inner.args] == [sympy.exp, sympy.exp]:
            first, second = (term.args[0] for term in inner.args)
            return (first + second) / 2 + LogCosh((first - second) / 2) + sympy.log(2)
        return sympy.log(inner)

    return formula.replace(sympy.log, rewrite)


def without_cancellation(formula: Expr, x: Expr) -> Expr:
    """Rewrite the differences that vanish with ``x``. The result is for evaluation only."""

    def rewrite_log(inner: Expr) -> Expr:
        return Log1p(inner - 1) if inner.is_Add and sympy.S.One in inner.args else sympy.log(inner)

    return formula.replace(sympy.log, rewrite_log).replace(lambda e: e.is_Add, lambda e: _rewrite_sum(e, x))


def _rewrite_sum(total: Expr, x: Expr) -> Expr:
    for term in total.args:
        scale, core = term.as_independent(x, as_Add=False)
        if pair := _cancelling_pair(core, x):
            cofactor, difference = pair
            if -scale * cofactor in total.args:
                return total - term + scale * cofactor + scale * difference
    return total


def _cancelling_pair(core: Expr, x: Expr) -> tuple[Expr, Expr] | None:
    """What ``core`` is close to for small ``x``, and an accurate form of ``core`` minus that."""
    if isinstance(core, sympy.exp):
        return sympy.S.One, Expm1(core.args[0])
    if isinstance(core, Log1p):
        return core.args[0], -LogShortfall(core.args[0])
    if not core.is_Pow or core.exp.has(x):
        return None
    base, power = core.args
    level, change = base.as_independent(x, as_Add=True)
    if not level.is_positive:
        return None
    if power == sympy.S.Half:
        return level**power, change / (core + level**power)
    if power.is_Integer and 0 < power <= 8:
        return level**power, change * sympy.Add(*(base**i * level ** (power - 1 - i) for i in range(power)))
    if change.is_nonnegative:
        return level**power, level**power * Expm1(power * Log1p(change / level))
    return None
