"""Find a formula's derivation: in memory, on disk, or at last with SymPy."""

import copy
import functools
import importlib.metadata
import json
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmops.errors import ModelError
from mmops.kernels import cache
from mmops.penalties.smooth.fields import sign_of
from mmops.penalties.smooth.fingerprint import SOURCE_DIGEST, built_in_key, expression_key
from mmops.penalties.smooth.program import Program, array_function

MOST_REMEMBERED = 4096
# A formula with more operations than this, or a higher degree, could take long to multiply out.
MOST_EXPANDED = 100


@dataclass(frozen=True, eq=False)
class Derivation:
    """What SymPy found. A condition names an output of the program that must be nonnegative at the fields' values.

    Attributes
    ----------
    regular
        Every piece is proven smooth, and ``joins`` holds the conditions under which they meet smoothly.
    majorants
        Proven rules in order of preference: (rule, curvature's output, its formula, conditions).
    claims
        Proven facts: (fact, verdict, conditions).
    """

    program: Program
    even: bool
    regular: bool
    joins: list[str]
    majorants: list[tuple[str, str, str, list[str]]]
    claims: list[tuple[str, bool, list[str]]]

    def evaluate(self, names: tuple[str, ...], t: Any, fields: Any, floor: Any = -np.inf) -> tuple[Any, ...]:
        with np.errstate(all="ignore"):
            return array_function(self.program, names, self.even)(t, floor, *fields)


_known: dict[Any, Derivation] = {}


def derivation_of(penalty: Any, fields: dict[str, Any]) -> Derivation:
    """The derivation of ``penalty.formula``, whose program takes ``fields`` in their order."""
    signs = tuple(map(sign_of, fields.values()))
    if (key := built_in_key(penalty, fields)) is not None:
        return _derivation(key, signs, lambda: trace(penalty, dict(zip(fields, _symbols(signs), strict=True))))
    formula = faithful_trace(penalty, fields, signs)
    return _derivation(expression_key(formula), signs, lambda: formula)


def trace(penalty: Any, symbols: dict[str, Any]) -> Any:
    """Call the formula with these fields replaced."""
    import sympy

    stand_in, t = copy.copy(penalty), sympy.Symbol("t", real=True)
    for name, symbol in symbols.items():
        object.__setattr__(stand_in, name, symbol)
    try:
        formula = sympy.sympify(stand_in.formula(t), strict=True)
    except Exception as error:
        raise ModelError(
            f"formula(t) raised {type(error).__name__}: {error}. It is given a SymPy symbol and must return a SymPy "
            "expression; use sympy.Piecewise for branches, or override value, gradient and curvature instead."
        ) from error
    if not isinstance(formula, sympy.Expr) or formula.has(sympy.I):
        raise ModelError("formula(t) must return one real SymPy expression.")
    if stray := formula.free_symbols - {t, *(s for s in symbols.values() if isinstance(s, sympy.Symbol))}:
        raise ModelError(
            f"the formula has the unknown symbol {str(min(stray, key=str))!r}; make it a field of the class."
        )
    return formula


def _symbols(signs: tuple[str, ...]) -> list[Any]:
    import sympy

    return [sympy.Symbol(f"p{i}", **{sign: True}) for i, sign in enumerate(signs)]


def faithful_trace(penalty: Any, fields: dict[str, Any], signs: tuple[str, ...]) -> Any:
    """Trace with as many symbols as leave the formula what it is with numbers.

    Python takes ``symbol == 2`` for false without complaint, so a trace that succeeds may still be wrong.
    """
    import sympy

    symbols = dict(zip(fields, _symbols(signs), strict=True))
    numbers = {
        name: given if type(given := getattr(penalty, name)) is int else float(value)
        for name, value in fields.items()
        if value.ndim == 0
    }
    literal = trace(penalty, symbols | numbers)
    for kept in [{}, *({name: number} for name, number in numbers.items())]:
        try:
            general = trace(penalty, symbols | kept)
        except ModelError:
            continue
        if _equal(
            general.xreplace({symbols[name]: sympy.sympify(number) for name, number in numbers.items()}), literal
        ):
            return general
    return literal


def _equal(first: Any, second: Any) -> bool:
    """Whether two expressions are shown equal. SymPy multiplies some products out only if a factor is a number."""
    if _same(first, second):
        return True
    import sympy

    powers = (abs(power.exp) for power in first.atoms(sympy.Pow) if power.exp.is_Number)
    small = sympy.count_ops(first) <= MOST_EXPANDED and math.prod(max(power, 1) for power in powers) <= MOST_EXPANDED
    return bool(small) and _same(_multiplied_out(first), _multiplied_out(second))


def _multiplied_out(formula: Any) -> Any:
    """The formula expanded, with each sum under a power or a modulus scaled to a largest coefficient of ±1."""
    import sympy

    def scaled(node: Any) -> Any:
        inner, *exponent = node.args
        largest = max(abs(term.as_coeff_Mul()[0]) for term in inner.args) * 1.0
        return node.func(largest, *exponent) * node.func(inner / largest, *exponent)

    return sympy.expand(formula).replace(lambda n: isinstance(n, sympy.Pow | sympy.Abs) and n.args[0].is_Add, scaled)


def _same(first: Any, second: Any) -> bool:
    """Whether two expressions have one structure, and numbers that agree to rounding."""
    if first.is_Number and second.is_Number:
        return bool(first == second or abs(float(first) - float(second)) <= 1e-14 * abs(float(first)))
    if first.is_Atom or first.func != second.func or len(first.args) != len(second.args):
        return bool(first == second)
    return all(map(_same, first.args, second.args))


def _derivation(key: str | None, signs: tuple[str, ...], traced: Callable[[], Any]) -> Derivation:
    """Derive the formula ``traced()``, unless that is stored under ``key``. With no key, nothing is stored."""
    if key is None:
        return _parsed(_derive(traced(), signs), len(signs))
    if found := _known.get((key, signs)):
        return found
    name = cache.digest(key, signs, SOURCE_DIGEST, _sympy_version(), sys.version)
    if (payload := cache.read(name)) is None:
        cache.write(name, payload := _derive(traced(), signs))
    if len(_known) >= MOST_REMEMBERED:
        _known.clear()
    _known[key, signs] = found = _parsed(payload, len(signs))
    return found


def _derive(formula: Any, signs: tuple[str, ...]) -> bytes:
    import sympy

    from mmops.penalties.smooth.symbolic.rules import derive

    return json.dumps(derive(formula, sympy.Symbol("t", real=True), _symbols(signs))).encode()


@functools.lru_cache(maxsize=MOST_REMEMBERED)
def _parsed(payload: bytes, field_count: int) -> Derivation:
    contents = json.loads(payload)
    return Derivation(Program(contents.pop("steps"), contents.pop("outputs"), field_count), **contents)


@functools.cache
def _sympy_version() -> str:
    return importlib.metadata.version("sympy")
