"""Turn a class's SymPy methods ``entry_value`` and ``entry_prox`` into source text for compiled loops."""

import copy
import re
from collections.abc import Sequence
from typing import Any

from mmops.errors import ModelError
from mmops.penalties.smooth.program import OPERATIONS

LONGEST_SOURCE = 100_000
# As calls, these two do not repeat the text of their operands.
_TEMPLATES = {name: scalar for name, (_, scalar) in OPERATIONS.items()} | {"max": "max({}, {})", "min": "min({}, {})"}
_TEMPLATES |= {f"numpy.{name}": f"np.{name}({{}})" for name in ("floor", "ceil", "arccos", "arcsin", "arctanh")}


def entry_sources(penalty: Any, fields: Sequence[str]) -> tuple[str, str]:
    """The prox and the value with the slots of a `ScalarForm`, and ``$p0, $p1, …`` for the ``fields``."""
    import sympy

    stand_in, inputs = copy.copy(penalty), {}
    for i, name in enumerate(fields):
        inputs[symbol := sympy.Symbol(f"p{i}", real=True)] = f"$p{i}"
        object.__setattr__(stand_in, name, symbol)
    v, step, x = sympy.Symbol("v", real=True), sympy.Symbol("step", positive=True), sympy.Symbol("x", real=True)
    prox = _source(stand_in, "entry_prox", {v: "{v}", step: "{step}"}, inputs)
    return prox, _source(stand_in, "entry_value", {x: "{x}"}, inputs)


def _source(penalty: Any, method: str, arguments: dict[Any, str], fields: dict[Any, str]) -> str:
    import sympy

    from mmops.penalties.smooth.symbolic.pieces import split
    from mmops.penalties.smooth.symbolic.translation import Translator

    what = f"{penalty.registered_name}.{method}"
    try:
        formula = sympy.sympify(getattr(penalty, method)(*arguments), strict=True)
    except Exception as error:
        raise ModelError(
            f"{what} raised {type(error).__name__}: {error}. Its arguments and the numeric fields are SymPy symbols, "
            "and it must return a SymPy expression; use sympy.Piecewise for branches."
        ) from error
    if not isinstance(formula, sympy.Expr) or formula.has(sympy.I) or formula.free_symbols - {*arguments, *fields}:
        raise ModelError(f"{what} must return one real SymPy expression in its arguments and the class's fields.")
    refusal = f"{what} is too large or uses a function that cannot be compiled. Simplify it, or remove the method."
    # With no variable to differentiate by, Abs, Max and Min stay whole.
    translate = Translator(unused := sympy.Dummy(), arguments | fields, absorbing=False)
    try:
        result = translate(split(formula, unused))
    except ModelError as error:
        raise ModelError(refusal) from error
    texts: dict[str, str] = {}
    for (operation, *operands), name in translate.steps.items():
        if operation not in _TEMPLATES or sum(len(texts.get(operand, "")) for operand in operands) > LONGEST_SOURCE:
            raise ModelError(refusal)
        texts[name] = f"({_TEMPLATES[operation].format(*(texts.get(operand, operand) for operand in operands))})"
    return texts.get(result, result)


def fields_used(sources: Sequence[str]) -> list[int]:
    return sorted({int(number) for source in sources for number in re.findall(r"\$p(\d+)", source)})
