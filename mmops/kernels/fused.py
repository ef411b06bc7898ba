"""Entrywise formulas that run as one compiled pass, or as plain NumPy."""

import ast
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array, Weights, as_real, inner, per_part
from mmops.kernels.jit import from_source
from mmops.kernels.threads import spread

_NANOSECONDS_PER_OPERAND = 0.2
# A longer product wakes BLAS's threads, which then spin for a tenth of a second and halve the speed of our own.
_LONGEST_BLAS_DOT = 10_000


class Pass:
    """A few statements over flat real arrays of one length and dtype, with some sums taken on the way.

    An operand that the statements assign to is written in place. Any other may be an array or a number.
    The statements may call ``minimum``, ``maximum``, ``where`` and ``abs``. Sums are in double precision.
    """

    def __init__(self, operands: str, statements: str = "", sums: Sequence[str] = ()) -> None:
        self.operands, self.statements, self.sums = operands.split(), statements, tuple(sums)

    def __call__(self, compiled: bool, *operands: Any) -> tuple[float, ...]:
        if not compiled:
            return self._plain(*operands)
        arrays = tuple(isinstance(operand, np.ndarray) and operand.ndim == 1 for operand in operands)
        sample = operands[arrays.index(True)]
        typed = [
            operand if array else sample.dtype.type(operand) for operand, array in zip(operands, arrays, strict=True)
        ]
        duration = _NANOSECONDS_PER_OPERAND * sample.size * sum(arrays)
        parts = spread(from_source(_loop_source(self, arrays)), sample.size, duration, *typed, wait=False)
        if not parts:
            return self._plain(*operands)
        return parts[0] if len(parts) == 1 else tuple(map(sum, zip(*parts, strict=True)))

    @functools.cached_property
    def _plain(self) -> Callable[..., tuple[float, ...]]:
        lines = [f"def run({', '.join(self.operands)}):"]
        for statement in self.statements.splitlines():
            target, value = (part.strip() for part in statement.split("=", 1))
            lines.append(f"    {target}{'[...]' if target in self.operands else ''} = {value}")
        lines.append(f"    return ({''.join(f'float(total({term}, dtype=float)), ' for term in self.sums)})")
        namespace: dict[str, Any] = {"minimum": np.minimum, "maximum": np.maximum, "where": np.where}
        namespace["total"] = np.add.reduce
        exec("\n".join(lines), namespace)
        run: Callable[..., tuple[float, ...]] = namespace["run"]
        return run


class _PerEntry(ast.NodeTransformer):
    def __init__(self, arrays: set[str]) -> None:
        self.arrays = arrays

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.arrays:
            return ast.Subscript(ast.Name(node.id), ast.Name("i"))
        return ast.Name({"minimum": "min", "maximum": "max"}.get(node.id, node.id))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if getattr(node.func, "id", "") == "where":
            return ast.IfExp(node.args[0], node.args[1], node.args[2])
        return node


@functools.cache
def _loop_source(formula: Pass, is_array: tuple[bool, ...]) -> str:
    arrays = [name for name, array in zip(formula.operands, is_array, strict=True) if array]
    body = [line.strip() for line in formula.statements.splitlines()]
    body += [f"sum{k} += {term}" for k, term in enumerate(formula.sums)]
    rewrite = _PerEntry(set(arrays))
    lines = [f"def loop(start, stop, {', '.join(formula.operands)}):"]
    lines += [f"    {name} = {name}[start:stop]" for name in arrays]
    lines += [f"    sum{k} = 0.0" for k in range(len(formula.sums))]
    lines.append("    for i in range(stop - start):")
    lines += [f"        {ast.unparse(ast.fix_missing_locations(rewrite.visit(ast.parse(line))))}" for line in body]
    lines.append(f"    return ({''.join(f'sum{k}, ' for k in range(len(formula.sums)))})")
    return "\n".join(lines)


_DOT = Pass("a b", sums=["a * b"])
_ADD_SCALED = Pass("out a c b", "out = a + c * b")
_ACCUMULATE = Pass("out c b", "out = out + c * b")
_TOWARDS = Pass("mean new share", "mean = mean + share * (new - mean)")
_SQUARED_DISTANCE = Pass("a b weights", "d = a - b", sums=["d * (d * weights)"])


def dot(a: Array, b: Array, compiled: bool) -> float:
    """Re⟨a, b⟩ over the entries that this process holds."""
    if not compiled and a.dtype == np.float64:
        return float(a @ b) if a.size <= _LONGEST_BLAS_DOT else inner(a, b)
    return _DOT(compiled, as_real(a), as_real(b))[0]


def add_scaled(out: Array, a: Array, c: Weights, b: Array, compiled: bool) -> None:
    """``out = a + c * b`` for a real ``c``, which may have a number for each entry."""
    if out is a:  # A loop whose arrays overlap would not be vectorised.
        _ACCUMULATE(compiled, as_real(out), per_part(c, out), as_real(b))
    else:
        _ADD_SCALED(compiled, as_real(out), as_real(a), per_part(c, out), as_real(b))


def move_towards(mean: Array, new: Array, share: float, compiled: bool) -> None:
    """``mean += share * (new − mean)``."""
    _TOWARDS(compiled, as_real(mean), as_real(new), share)


def squared_distance(a: Array, b: Array | None, weights: Weights, compiled: bool) -> float:
    """Σ weights |a − b|² over the entries that this process holds. None stands for zero."""
    if b is None and not isinstance(weights, np.ndarray):
        return weights * dot(a, a, compiled)
    return _SQUARED_DISTANCE(compiled, as_real(a), 0.0 if b is None else as_real(b), per_part(weights, a))[0]
