"""Straight-line arithmetic that prints as NumPy code or as the body of a compiled loop.

A step is an operation and its operands: numbers, earlier steps ``v0, v1, …`` and the inputs ``x``, ``square``
(x²), ``floor`` and the fields ``p0, p1, …``. No text of a user's can reach it.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

# Each operation's spelling for arrays, and for scalars in a loop.
OPERATIONS = {
    "add": ("{} + {}", "{} + {}"),
    "subtract": ("{} - {}", "{} - {}"),
    "multiply": ("{} * {}", "{} * {}"),
    "divide": ("{} / {}", "{} / {}"),
    "power": ("np.power({}, {})", "math.pow({}, {})"),
    "where": ("np.where({} > 0.0, {}, {})", "{1} if {0} > 0.0 else {2}"),
    "max": ("np.maximum({}, {})", "{1} if {0} < {1} else {0}"),
    "min": ("np.minimum({}, {})", "{1} if {0} > {1} else {0}"),
    "abs": ("abs({})", "abs({})"),
    "atan": ("np.arctan({})", "math.atan({})"),
    "asinh": ("np.arcsinh({})", "math.asinh({})"),
    **{name: (f"np.{name}({{}})", f"{name}({{}})") for name in ("exp", "expm1", "log", "log1p")},
    **{name: (f"np.{name}({{}})", f"math.{name}({{}})") for name in ("sqrt", "sin", "cos", "tan", "sinh", "cosh")},
    **{name: (f"scipy.special.{name}({{}})", f"math.{name}({{}})") for name in ("erf", "erfc")},
}
# Nanoseconds an entry in a compiled loop. What is not listed calls the scalar library.
_COSTS = dict.fromkeys(("add", "subtract", "multiply", "where", "max", "min", "abs"), 0.02)
_COSTS |= {"divide": 0.2, "sqrt": 0.3, "exp": 0.8, "expm1": 0.8, "log": 0.8, "log1p": 1.0}


@dataclass(frozen=True, eq=False)
class Program:
    steps: list[list[str]]
    outputs: dict[str, str]
    field_count: int

    @functools.cached_property
    def compiles(self) -> bool:
        return all(step[0] in OPERATIONS for step in self.steps)

    @functools.cached_property
    def cost(self) -> float:
        needed = self._needed(("value", "ratio" if "ratio" in self.outputs else "slope"))
        return 0.3 + sum(_COSTS.get(self.steps[i][0], 8.0) for i in needed)

    @functools.cached_property
    def constant_outputs(self) -> set[str]:
        return {name for name in self.outputs if not self.inputs((name,)) & {"x", "square"}}

    def _needed(self, names: tuple[str, ...]) -> list[int]:
        wanted = {self.outputs[name] for name in names}
        for i in reversed(range(len(self.steps))):
            if f"v{i}" in wanted:
                wanted.update(self.steps[i][1:])
        return [i for i in range(len(self.steps)) if f"v{i}" in wanted]

    def inputs(self, names: tuple[str, ...]) -> set[str]:
        """The operands, inputs among them, on which these outputs depend."""
        return {self.outputs[name] for name in names}.union(*(self.steps[i][1:] for i in self._needed(names)))

    def lines(self, names: tuple[str, ...], scalar: bool) -> tuple[list[str], list[str]]:
        """The assignments that these outputs need, and the operand that then holds each."""
        needed = self._needed(names)
        renamed = {f"v{old}": f"v{new}" for new, old in enumerate(needed)}
        lines = []
        for new, old in enumerate(needed):
            operation, *operands = self.steps[old]
            operands = [renamed.get(operand, operand) for operand in operands]
            template = OPERATIONS[operation][scalar] if operation in OPERATIONS else None
            text = template.format(*operands) if template else f"{operation}({', '.join(operands)})"
            lines.append(f"v{new} = {text}")
        return lines, [renamed.get(self.outputs[name], self.outputs[name]) for name in names]


@functools.lru_cache(maxsize=4096)
def array_function(program: Program, names: tuple[str, ...], even: bool) -> Callable[..., tuple[Any, ...]]:
    """``function(t, floor, *fields)``, giving these outputs in NumPy. An even formula is taken at |t|."""
    import scipy.special

    lines, results = program.lines(names, scalar=False)
    used = program.inputs(names)
    if "square" in used:
        lines.insert(0, "square = t * t")
    if "x" in used:
        lines.insert(0, "x = abs(t)" if even else "x = t")
    fields = "".join(f", p{i}" for i in range(program.field_count))
    body = "".join(f"    {line}\n" for line in [*lines, f"return ({', '.join(results)},)"])
    namespace: dict[str, Any] = {"np": np, "numpy": np, "scipy": scipy}
    exec(f"def function(t, floor{fields}):\n{body}", namespace)
    function: Callable[..., tuple[Any, ...]] = namespace["function"]
    return function
