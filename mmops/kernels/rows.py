"""Two stages of entrywise formulas on a grid, which run as one compiled pass over its rows, or as plain NumPy.

The second stage reads what the first wrote in nearby rows, and overwrites what the first read there. So it follows
a few rows behind, while those are still in cache. On the *seams* between the threads' ranges, an opening call runs the
first stage beforehand, so that no thread reads what another is writing.
"""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mmops.kernels import background
from mmops.kernels.jit import Kernel, from_source
from mmops.kernels.threads import ranges, run_parts

_NANOSECONDS_PER_BYTE = 0.02
_NAME, _NUMBER = re.compile(r"(?<![\w.])[A-Za-z_]\w*"), re.compile(r"(?<![\w.])\d+(?![\w.])")
_COMPILED_NAMES = {"minimum": "min", "maximum": "max", "sqrt": "np.sqrt"}
# How a loop reads an operand, by whether it varies from row to row and along a row.
_INDEX = {(True, True): "[at + i]", (True, False): "_here", (False, True): "[i]", (False, False): ""}


class RowPass:
    """Each stage is a list of loops, and each loop some lines ``name = formula`` or ``total0 += formula``.

    An operand is a number, or a contiguous array that broadcasts to ``shape``. Other names are local to a loop.
    Formulas may call ``minimum``, ``maximum``, ``sqrt`` and ``abs``. Totals are in double precision.
    The second stage reads the first's results from up to ``reach`` rows before and after its own.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        real: np.dtype[Any],
        stages: tuple[Sequence[str], Sequence[str]],
        reach: tuple[int, int],
        operands: Mapping[str, Any],
    ) -> None:
        self.shape, self.real, self.stages = shape, real, (tuple(stages[0]), tuple(stages[1]))
        self.reach = reach if all(stages) else (0, 0)
        used = set(_NAME.findall(" ".join([*stages[0], *stages[1]])))
        self._places = {name: k for k, name in enumerate(name for name in operands if name in used)}
        self._plain: list[Any] = [None] * len(self._places)
        self._flat, self._kinds = list(self._plain), [(False, False)] * len(self._places)
        self._kernel: Kernel | None = None
        self.bind(operands)
        self.cost = 5000 + _NANOSECONDS_PER_BYTE * sum(np.asarray(operand).nbytes for operand in self._flat)
        self._ranges, self._seams = ranges(shape[0], self.cost), np.zeros(shape[0], bool)
        for start in self._ranges[0][1:]:
            self._seams[max(start - self.reach[0], 0) : start + self.reach[1]] = True

    def bind(self, operands: Mapping[str, Any]) -> None:
        """Replace some operands. Names that the formulas do not use are ignored."""
        for name, operand in operands.items():
            if (k := self._places.get(name)) is None:
                continue
            if isinstance(operand, np.ndarray) and operand.ndim:
                kind = (operand.shape[0] == self.shape[0], operand.shape[1] == self.shape[1])
                self._plain[k], self._flat[k] = operand, operand.reshape(-1)
            else:
                kind = False, False
                typed = operand if isinstance(operand, np.complexfloating) else self.real.type(operand)
                self._plain[k] = self._flat[k] = typed
            if kind != self._kinds[k]:
                self._kinds[k], self._kernel = kind, None

    def __call__(self, compiled: bool) -> tuple[float, ...]:
        arguments = self._seams, self.reach[1], self.shape[1], *self._flat
        if compiled and self._kernel is None:
            kernel = from_source(_source(self.stages, tuple(self._places), tuple(self._kinds), self.real.name))
            self._kernel = kernel if background.is_ready(kernel, (0, self.shape[0], False, *arguments)) else None
        if not compiled or self._kernel is None:
            return tuple(_plain(self.stages, tuple(self._places))(*self._plain))
        if len(self._ranges[0]) == 1:
            return tuple(self._kernel(0, self.shape[0], False, *arguments))
        if any(self.reach):
            self._kernel(0, self.shape[0], True, *arguments)
        return tuple(map(sum, zip(*run_parts(self._kernel, *self._ranges, False, *arguments), strict=True)))


_Stages = tuple[tuple[str, ...], tuple[str, ...]]


def _totals(stages: _Stages) -> list[str]:
    count = max(map(int, re.findall(r"total(\d+) \+=", " ".join(stages[0] + stages[1]))), default=0) + 1
    return [f"total{k}" for k in range(count)]


@functools.cache
def _plain(stages: _Stages, names: tuple[str, ...]) -> Any:
    lines = [f"def run({', '.join(names)}):", f"    {' = '.join(_totals(stages))} = 0.0"]
    for statement in "\n".join(stages[0] + stages[1]).splitlines():
        target, operator, formula = statement.split(" ", 2)
        if operator == "+=":
            lines.append(f"    {target} += float(np.sum({formula}, dtype=float))")
        else:
            lines.append(f"    {target}{'[...]' * (target in names)} = {formula}")
    namespace: dict[str, Any] = {"np": np, "minimum": np.minimum, "maximum": np.maximum, "sqrt": np.sqrt}
    exec("\n".join([*lines, f"    return {', '.join(_totals(stages))},"]), namespace)
    return namespace["run"]


@functools.cache
def _source(stages: _Stages, names: tuple[str, ...], kinds: tuple[tuple[bool, bool], ...], real: str) -> str:
    """Rows are reached by unsigned offsets: slices would count references, and threads would contend for the counts."""
    reads = _COMPILED_NAMES | {name: name + _INDEX[kind] for name, kind in zip(names, kinds, strict=True)}
    lines = [
        f"def loop(start, stop, opening, seams, lag, width, {', '.join(names)}):",
        f"    {' = '.join(_totals(stages))} = 0.0",
        "    for turn in range(start, stop + lag):",
    ]
    conditions = "turn < stop and seams[turn] == opening", "turn - lag >= start and not opening"
    for loops, row, condition in zip(stages, ("turn", "turn - lag"), conditions, strict=True):
        # Without the max, the compiler tests all turns at once for overlap, finds some, and runs scalar code.
        lines += [f"        if {condition}:", f"            at = np.uint64(max({row}, 0) * width)"]
        for loop in loops:
            by_row = [name for name in dict.fromkeys(_NAME.findall(loop)) if reads.get(name) == f"{name}_here"]
            lines += [f"            {name}_here = {name}[np.uint64({row})]" for name in by_row]
            lines.append("            for i in range(np.uint64(width)):")
            body = _NAME.sub(lambda match: reads.get(match[0], match[0]), _NUMBER.sub(rf"np.{real}(\g<0>)", loop))
            lines += [f"                {statement}" for statement in body.splitlines()]
    return "\n".join([*lines, f"    return {', '.join(_totals(stages))},"])
