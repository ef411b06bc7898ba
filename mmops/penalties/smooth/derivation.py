"""Find a formula's derivation: in memory, on disk, or at last with SymPy."""

import copy
import functools
import importlib.metadata
import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mmops.errors import ModelError
from mmops.kernels import cache
from mmops.penalties.smooth.fields import sign_of
from mmops.penalties.smooth.fingerprint import fingerprint
from mmops.penalties.smooth.program import Program, array_function

MOST_REMEMBERED = 4096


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
    identity, branches = fingerprint(penalty, fields)
    if identity is None:
        return _from_expression(faithful_trace(penalty, fields, signs), signs)
    if branches:
        values = tuple(float(value) if value.ndim == 0 else None for value in fields.values())
        key = (identity, signs, values)
        return _known.get(key) or _remember(key, _from_expression(faithful_trace(penalty, fields, signs), signs))
    if found := _known.get((identity, signs)):
        return found
    try:
        return _stored((identity, signs), lambda: trace(penalty, dict(zip(fields, _symbols(signs), strict=True))))
    except _NeedsValues:
        return _from_expression(faithful_trace(penalty, fields, signs), signs)


class _NeedsValues(ModelError):
    """The formula raised when it was given symbols for its fields."""


def trace(penalty: Any, symbols: dict[str, Any]) -> Any:
    """Call the formula with these fields replaced."""
    import sympy

    stand_in, t = copy.copy(penalty), sympy.Symbol("t", real=True)
    for name, symbol in symbols.items():
        object.__setattr__(stand_in, name, symbol)
    try:
        formula = sympy.sympify(stand_in.formula(t), strict=True)
    except Exception as error:
        raise _NeedsValues(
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
        if _same(general.xreplace({symbols[name]: sympy.sympify(number) for name, number in numbers.items()}), literal):
            return general
    return literal


def _same(first: Any, second: Any) -> bool:
    """Whether two expressions have one structure, and numbers that agree to rounding."""
    if first.is_Number and second.is_Number:
        return bool(first == second or abs(float(first) - float(second)) <= 1e-14 * abs(float(first)))
    if first.is_Atom or first.func != second.func or len(first.args) != len(second.args):
        return bool(first == second)
    return all(map(_same, first.args, second.args))


def _from_expression(formula: Any, signs: tuple[str, ...]) -> Derivation:
    import sympy

    if found := _known.get((formula, signs)):
        return found
    return _remember((formula, signs), _stored((sympy.srepr(formula), signs), lambda: formula))


def _stored(key: tuple[Any, tuple[str, ...]], traced: Callable[[], Any]) -> Derivation:
    signs, name = key[1], cache.digest(key, _deriving_code())
    if (payload := cache.read(name)) is None:
        import sympy

        from mmops.penalties.smooth.symbolic.rules import derive

        payload = json.dumps(derive(traced(), sympy.Symbol("t", real=True), _symbols(signs))).encode()
        cache.write(name, payload)
    return _remember(key, _parsed(payload, len(signs)))


@functools.lru_cache(maxsize=MOST_REMEMBERED)
def _parsed(payload: bytes, field_count: int) -> Derivation:
    contents = json.loads(payload)
    return Derivation(Program(contents.pop("steps"), contents.pop("outputs"), field_count), **contents)


def _remember(key: Any, derivation: Derivation) -> Derivation:
    if len(_known) >= MOST_REMEMBERED:
        _known.clear()
    _known[key] = derivation
    return derivation


@functools.cache
def _deriving_code() -> str:
    here = Path(__file__).parent
    files = [here / "derivation.py", here / "program.py", *sorted((here / "symbolic").glob("*.py"))]
    return cache.digest([file.read_bytes() for file in files], importlib.metadata.version("sympy"), sys.version)
