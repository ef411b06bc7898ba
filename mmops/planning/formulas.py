"""The objective as LaTeX. A formula that needs SymPy is written only when it is displayed."""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mmops.arrays import current
from mmops.errors import ModelError
from mmops.foreign import is_distributed_array
from mmops.modelling.nodes import Names
from mmops.modelling.notation import Binding
from mmops.modelling.terms import Term
from mmops.penalties.base import Layout, is_current
from mmops.penalties.smooth.base import SmoothPenalty, tex_name
from mmops.penalties.smooth.fields import numeric_fields

_SHOWN = 12
# The letters that the nonsmooth penalties use for these fields.
_LETTERS = {"lam": r"\lambda", "lower": "l", "upper": "u", "radius": "r"}


@dataclass(frozen=True)
class Summand:
    """One term, in pieces of LaTeX. While ``pending`` holds the penalty, ``function`` is only its name."""

    weight: str
    function: str
    argument: str
    axis: int | None
    weighted: bool
    settings: tuple[str, ...]
    pending: Any = field(default=None, compare=False)
    written: str | None = field(default=None, compare=False)

    def row(self) -> str:
        return self.written or _row(self)

    def __reduce__(self) -> tuple[Any, ...]:
        # A plan must load where the user's own class cannot be imported.
        own = self.pending is None or type(self.pending).__module__.startswith("mmops.")
        state = vars(self) if own else {**vars(self), "pending": None, "written": self.row()}
        return Summand, tuple(state.values())


@dataclass(frozen=True)
class Formula:
    """``str`` gives one row for each term: its function of t, and what t stands for."""

    summands: tuple[Summand, ...]
    cut_short: bool

    def __str__(self) -> str:
        rows = [summand.row() for summand in self.summands] + [r"\dots"] * self.cut_short
        return r"\begin{aligned} \text{minimise} \quad & " + r" \\ {}+{} & ".join(rows) + r" \end{aligned}"


def formula_of(terms: Sequence[Term], names: Names) -> Formula:
    return Formula(tuple(_summand(term, names) for term in itertools.islice(terms, _SHOWN)), len(terms) > _SHOWN)


def latex_text(text: str) -> str:
    """Users' words as LaTeX text. Characters that could end the text, or start a command or a tag, are left out."""
    pieces = re.sub(r"[\\{}$%&#^~<>`\s\x00-\x1f]", " ", text).split("_")
    return r"\_".join(f"\\texttt{{{piece}}}" for piece in pieces)


def _summand(term: Term, names: Names) -> Summand:
    split = {n: v.local_array for n, held in term.penalty._fields().items() if is_distributed_array(v := current(held))}
    penalty: Any = term.penalty
    penalty = (dataclasses.replace(penalty, **split) if split else penalty)._resolved()
    by_formula = isinstance(penalty, SmoothPenalty) and type(penalty)._latex is SmoothPenalty._latex
    try:
        fields = numeric_fields(penalty)
    except ModelError:
        fields = {}  # Complex data, or a list that is not of numbers: nothing to print.
    settings = tuple(
        f"{(not by_formula and _LETTERS.get(name)) or tex_name(name, position)} = {_number(value)}"
        for position, (name, value) in enumerate(fields.items())
        if value.ndim == 0
    )
    pending = None
    if by_formula and type(penalty).formula is not SmoothPenalty.formula:
        # One entry stands for an array, so that the plan does not hold the data.
        pending = dataclasses.replace(penalty, **{name: _least(v) for name, v in fields.items() if v.ndim})
    factors = [latex_text(factor._written(names, 3).within(Binding.PRODUCT)) for factor in term.factors]
    weight = "".join(f"{factor} \\, " for factor in [_number(term.scale)] * (term.scale != 1) + factors)
    function = (
        not by_formula and is_current(penalty, "_latex") and penalty._latex()
    ) or f"{latex_text(penalty.registered_name)}(t)"
    argument = latex_text(term.argument._text(names))
    axis = getattr(term.argument, "axes", term.axis)
    return Summand(weight, function, argument, axis, term.weights is not None, settings, pending)


def _row(summand: Summand) -> str:
    function, argument = summand.function, summand.argument
    if entry := summand.pending and summand.pending._latex():
        function = f"\\sum \\left( {entry} \\right)"
        if _is_even(summand.pending):
            argument = f"|{argument}|" if summand.axis is None else f"\\|{argument}\\|_2"
    notes = [f"t = {argument}" + f" \\text{{ along axis {summand.axis}}}" * (summand.axis is not None)]
    if summand.weighted and function.startswith(r"\sum "):
        function = r"\sum w \, " + function.removeprefix(r"\sum ")
    elif summand.weighted:
        notes.append(r"\text{with weights } w")
    return f"{summand.weight}{function} && " + r",\; ".join([*notes, *summand.settings])


def _is_even(penalty: SmoothPenalty) -> bool:
    """Only an even formula takes a complex argument."""
    try:
        penalty._derived(Layout((1,), np.dtype(complex)))
    except ModelError:
        return False
    return True


def _least(values: Any) -> float:
    return float(np.nan_to_num(np.fmin.reduce(values, axis=None), nan=1.0))


def _number(value: float) -> str:
    mantissa, _, exponent = f"{value:g}".replace("inf", r"\infty").partition("e")
    return f"{mantissa} \\cdot 10^{{{int(exponent)}}}" if exponent else mantissa
