"""Translate SymPy expressions into a `Program`, sharing every repeated step."""

import functools
import re
from typing import Any

import sympy
from sympy.printing.numpy import SciPyPrinter

from mmops.errors import ModelError
from mmops.penalties.smooth.program import OPERATIONS
from mmops.penalties.smooth.symbolic import functions
from mmops.penalties.smooth.symbolic.functions import Expr

_NAMED = {
    sympy.exp: "exp",
    sympy.log: "log",
    sympy.Abs: "abs",
    functions.Log1p: "log1p",
    functions.Expm1: "expm1",
    **{getattr(sympy, name): name for name in ("sin", "cos", "tan", "atan", "sinh", "cosh", "asinh", "erf", "erfc")},
}


class Translator:
    """Collects steps. Operands are numbers, earlier steps and the names in ``inputs``.

    With ``absorbing``, a product vanishes with any field in it, so that 0 log 0 = 0.
    """

    def __init__(self, x: Expr, inputs: dict[Expr, str], absorbing: bool) -> None:
        self.x, self.inputs, self.absorbing = x, inputs, absorbing
        self.steps: dict[tuple[str, ...], str] = {}

    def step(self, *operation: str) -> str:
        return self.steps.setdefault(operation, f"v{len(self.steps)}")

    def __call__(self, node: Expr) -> str:
        if node in self.inputs:
            return self.inputs[node]
        if node.is_number and isinstance(node, sympy.Expr):
            return _literal(node)
        if node.is_Add:
            return self._sum(node)
        if node.is_Mul:
            return self._product(node)
        if node.is_Pow:
            return self._power(*node.args)
        if not isinstance(node, sympy.Function | sympy.Max | sympy.Min):
            raise ModelError("SymPy cannot differentiate the formula; override value, gradient and curvature instead.")
        operands = [self(argument) for argument in node.args]
        if isinstance(node, functions.Where):
            return self.step("where", *operands)
        if isinstance(node, sympy.Max | sympy.Min):
            return functools.reduce(functools.partial(self.step, node.func.__name__.lower()), operands)
        if node.func in _NAMED:
            return self.step(_NAMED[node.func], *operands)
        return self._composite(node.func, operands[0]) or self.step(_library_name(node), *operands)

    def _sum(self, node: Expr) -> str:
        terms = sorted(node.args, key=lambda term: (term.has(self.x), term.could_extract_minus_sign()))
        total = self(terms[0])
        for term in terms[1:]:
            negative = term.could_extract_minus_sign()
            total = self.step("subtract" if negative else "add", total, self(-term if negative else term))
        return total

    def _product(self, node: Expr) -> str:
        # Constant factors go first, so that they leave the loop together.
        factors = sorted(node.args, key=lambda factor: factor.has(self.x))
        product = functools.reduce(functools.partial(self.step, "multiply"), map(self, factors))
        if self.absorbing and node.has(self.x):
            for factor in factors:
                if self.inputs.get(factor, "").startswith("p"):
                    product = self.step("where", self.step("abs", self(factor)), product, "0.0")
        return product

    def _power(self, base: Expr, exponent: Expr) -> str:
        if not ((2 * exponent).is_Integer and abs(exponent) <= 32):
            if base.is_positive:
                return self.step("exp", self.step("multiply", self(exponent), self.step("log", self(base))))
            return self.step("power", self(base), self(exponent))
        if base == self.x and exponent.is_even:
            factor, count = "square", int(exponent / 2)
        elif exponent.is_Integer:
            factor, count = self(base), int(exponent)
        else:
            factor, count = self.step("sqrt", self(base)), int(2 * exponent)
        if count < 0:
            factor = self.step("divide", "1.0", factor)
        return functools.reduce(functools.partial(self.step, "multiply"), [factor] * abs(count))

    def _composite(self, function: Any, x: str) -> str | None:
        step = self.step
        if function is functions.LogShortfall:
            series = repr(-1 / 11)
            for k in range(10, 1, -1):
                series = step("add", repr((-1) ** k / k), step("multiply", x, series))
            series = step("multiply", step("multiply", x, x), series)
            return step(
                "where", step("subtract", step("abs", x), "0.03"), step("subtract", x, step("log1p", x)), series
            )
        size = step("abs", x)
        falling = step("multiply", "-1.0", size)
        if function is functions.Softplus:
            return step("add", step("max", x, "0.0"), step("log1p", step("exp", falling)))
        if function is functions.Sigmoid:
            small = step("exp", falling)
            return step("divide", step("where", x, "1.0", small), step("add", "1.0", small))
        once = step("expm1", falling)
        twice = step("multiply", once, step("add", "2.0", once))  # exp(−2|x|) − 1
        if function is sympy.tanh:
            return step("multiply", step("where", x, "-1.0", "1.0"), step("divide", twice, step("add", "2.0", twice)))
        if function is functions.LogCosh:
            far = step("subtract", size, "1.0")
            near = step("divide", step("multiply", once, once), step("add", "1.0", once))  # 2 (cosh x − 1)
            inner = step("multiply", "0.5", step("where", far, twice, near))
            return step("add", step("where", far, size, "0.0"), step("log1p", inner))
        return None


def _literal(number: Expr) -> str:
    try:
        text = repr(float(number))
    except TypeError:
        text = "nan"
    return text.replace("inf", "np.inf").replace("nan", "np.nan")


def _library_name(node: Expr) -> str:
    """The NumPy or SciPy function for one of SymPy's own. A name that a user chose never passes."""
    if (type(node).__module__ or "").startswith("sympy.functions."):
        arguments = sympy.symbols(f"a:{len(node.args)}")
        text = SciPyPrinter({"strict": False}).doprint(node.func(*arguments, evaluate=False))
        call = re.escape(", ".join(map(str, arguments)))
        if (found := re.fullmatch(rf"((?:numpy|scipy\.special)\.\w+)\({call}\)", text)) and found[1] not in OPERATIONS:
            return found[1]
    raise ModelError(
        f"the formula or its derivative uses {type(node).__name__}, which NumPy and SciPy cannot evaluate; "
        "override value, gradient and curvature instead."
    )
