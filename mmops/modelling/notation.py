"""Write expressions as text, with brackets only where precedence requires them."""

import enum
from typing import Any, NamedTuple

import numpy as np


class Binding(enum.IntEnum):
    """Operator precedence. A chain is a product of matrices or operators, which is associative."""

    SUM = 0
    PRODUCT = 1
    CHAIN = 2
    ATOM = 3


class Text(NamedTuple):
    words: str
    binding: Binding = Binding.ATOM

    def within(self, binding: Binding) -> str:
        return self.words if self.binding >= binding else f"({self.words})"


def number(value: complex) -> Text:
    if isinstance(value, complex) and value.real:
        return Text(f"{value:g}", Binding.SUM)
    return Text(f"{value.imag:g}j" if isinstance(value, complex) else f"{value:g}")


def signed_sum(parts: list[tuple[int, Text]], more: bool) -> Text:
    words = parts[0][1].words
    for sign, part in parts[1:]:
        words += f" + {part.words}" if sign > 0 else f" - {part.within(Binding.PRODUCT)}"
    return Text(words + " + …" * more, Binding.SUM)


def product(left: Text, symbol: str, right: Text, associates: bool) -> Text:
    """``left symbol right``. If it ``associates``, a chain on the right needs no brackets."""
    words = f"{left.within(Binding.PRODUCT)} {symbol} {right.within(Binding.CHAIN if associates else Binding.ATOM)}"
    chained = associates and symbol == "@" and left.binding >= Binding.CHAIN
    return Text(words, Binding.CHAIN if chained else Binding.PRODUCT)


def operator_text(name: str) -> Text:
    if " + " in name:
        return Text(name, Binding.SUM)
    return Text(name, Binding.PRODUCT if " * " in name else Binding.CHAIN)


def key_text(key: Any) -> str:
    if isinstance(key, tuple):
        return ",".join(map(key_text, key))
    if isinstance(key, slice):
        ends = ":".join("" if end is None else str(end) for end in (key.start, key.stop))
        return ends if key.step is None else f"{ends}:{key.step}"
    return str(key) if key is None or isinstance(key, int | np.integer) else "…"


def axis_text(axis: Any) -> str:
    return "" if axis is None else f", axis={axis}"
