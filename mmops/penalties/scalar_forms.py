"""The prox and value of one entry as source text, and the compiled loops that are built from it."""

import functools
import math
import re
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from mmops.arrays import Array, Weights
from mmops.kernels.jit import Kernel, from_source
from mmops.kernels.threads import spread


@dataclass(frozen=True)
class ScalarForm:
    """A real entrywise function as source text, for use inside a `from_source` loop. Do not keep it in a plan.

    ``prox`` is an expression with the `str.format` slots ``v``, ``step`` and ``j``, and ``value`` one with
    ``x`` and ``j``; fill them with names or bracketed expressions. ``value`` is for points of the domain, and a
    `Table` leaves its constants out. The loop must take ``arguments`` under ``names``, which all begin with ``r_``,
    and see the ``helpers``.
    """

    prox: str
    value: str
    names: tuple[str, ...]
    arguments: tuple[object, ...]
    helpers: tuple[ModuleType, ...]

    def wrapped(
        self, prox: str, value: str, slots: dict[str, str] | None = None, **coefficients: Weights | int
    ) -> "ScalarForm":
        """A form made from this one, whose slots are first filled from ``slots``.

        In ``prox`` and ``value``, ``$prox`` and ``$value`` stand for this form's texts. There and in ``slots``,
        ``$name`` stands for the coefficient of that name at the entry.
        """
        count = len(self.names)
        names = {name: f"r_{name}_{count}" for name in coefficients}
        texts = {name: names[name] + ("[{j}]" if np.ndim(given) else "") for name, given in coefficients.items()}

        def filled(template: str) -> str:
            return re.sub(r"\$(\w+)", lambda match: texts[match[1]], template)

        inner = {name: filled((slots or {}).get(name, f"{{{name}}}")) for name in ("v", "step", "x", "j")}
        texts |= {"prox": f"({self.prox.format(**inner)})", "value": f"({self.value.format(**inner)})"}
        arguments = (*self.arguments, *coefficients.values())
        return ScalarForm(filled(prox), filled(value), (*self.names, *names.values()), arguments, self.helpers)

    def on_entries(self, where: Array | slice, size: int, elsewhere: "ScalarForm") -> "ScalarForm":
        """This function on the entries ``where`` of an array of ``size``, and ``elsewhere`` on the others."""
        prefix = f"r_{len(elsewhere.names)}_"
        prox, value, *names = (re.sub(r"\br_", prefix, text) for text in (self.prox, self.value, *self.names))
        if isinstance(where, slice):
            own: dict[str, object] = {f"{prefix}first": where.start, f"{prefix}last": where.stop}
            inside, place = f"{prefix}first <= {{j}} < {prefix}last", f"(np.int64({{j}}) - {prefix}first)"
        else:
            places = np.full(size, -1)
            places[where] = np.arange(len(where))
            own, place = {f"{prefix}place": places}, f"{prefix}place[{{j}}]"
            inside = f"{place} >= 0"
        slots = {"v": "{v}", "step": "{step}", "x": "{x}", "j": place}
        flat = value == elsewhere.value == ZERO_FORM.value
        return ScalarForm(
            f"({prox.format(**slots)} if {inside} else {elsewhere.prox})",
            value if flat else f"({value.format(**slots)} if {inside} else {elsewhere.value})",
            (*elsewhere.names, *names, *own),
            (*elsewhere.arguments, *self.arguments, *own.values()),
            tuple(dict.fromkeys(elsewhere.helpers + self.helpers)),
        )

    def run_prox(self, v: Array, step: Weights, out: Array, cost: float) -> float | None:
        """Store the prox of ``v`` in ``out`` and return the value there, in one pass of ``cost`` nanoseconds.

        Like `run_value`, it does nothing and returns None while its loop is being compiled.
        """
        many = bool(np.ndim(step))
        loop = _prox_loop(self.prox, self.value, self.names, self.helpers, many, out is v)
        parts = spread(loop, v.size, cost, v, step if many else float(step), out, *self.arguments, wait=False)
        return float(sum(parts)) if parts else None

    @np.errstate(all="ignore")
    def interpret_prox(self, v: Array, step: Weights, out: Array) -> float:
        """`run_prox` with no compiler, for checks on a few entries. The texts may call no helpers but exp and log."""
        scope = {"np": np, "math": math, "exp": np.exp, "expm1": np.expm1, "log": np.log, "log1p": np.log1p}
        for name, argument in zip(self.names, self.arguments, strict=True):
            scope[name] = np.asarray(argument)[()]
        prox = eval(f"lambda v, step, j: {self.prox.format(v='v', step='step', j='j')}", scope)
        value = eval(f"lambda x, j: {self.value.format(x='x', j='j')}", scope)
        total, steps = 0.0, np.full(v.size, step, float)
        for j, here in enumerate(v.astype(float)):
            try:
                out[j] = new = np.float64(prox(here, steps[j], j))
                total += value(new, j)
            except (ValueError, ArithmeticError):  # Where a compiled loop gives NaN.
                out[j] = total = np.nan
        return total

    def run_value(self, x: Array, cost: float) -> float | None:
        parts = spread(_value_loop(self.value, self.names, self.helpers), x.size, cost, x, *self.arguments, wait=False)
        return float(sum(parts)) if parts else None


ZERO_FORM = ScalarForm("{v}", "0.0", (), (), ())


@functools.cache
def _prox_loop(
    prox: str, value: str, names: tuple[str, ...], helpers: tuple[ModuleType, ...], many_steps: bool, in_place: bool
) -> Kernel:
    # A loop over two arrays that turn out to overlap falls back to scalar code, hence ``in_place``.
    body = [
        f"here = np.float64({'out' if in_place else 'v'}[j])",
        f"length = np.float64({'step[j]' if many_steps else 'step'})",
        f"new = {prox.format(v='here', step='length', j='j')}",
        "out[j] = new",
        f"total += {value.format(x='new', j='j')}",
    ]
    return _summing_loop(("v", "step", "out", *names), body, helpers)


@functools.cache
def _value_loop(value: str, names: tuple[str, ...], helpers: tuple[ModuleType, ...]) -> Kernel:
    body = ["here = np.float64(x[j])", f"total += {value.format(x='here', j='j')}"]
    return _summing_loop(("x", *names), body, helpers)


def _summing_loop(parameters: tuple[str, ...], body: list[str], helpers: tuple[ModuleType, ...]) -> Kernel:
    lines = [
        f"def loop(start, stop, {', '.join(parameters)}):",
        "    total = 0.0",
        "    for j in range(np.uint64(start), np.uint64(stop)):",
        *(f"        {line}" for line in body),
        "    return total\n",
    ]
    return from_source("\n".join(lines), *helpers)
