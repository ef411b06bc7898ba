"""Entrywise functions, given by SymPy formulas and differentiated by SymPy."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mmops.arrays import Array, Shape, complex_dtype, flat_over, is_complex
from mmops.errors import ModelError
from mmops.modelling import notation
from mmops.modelling.mappings import BoundMapping, Dtype, Evaluation, Mapping, Operand
from mmops.modelling.notation import Binding, Text
from mmops.operators import build
from mmops.operators.base import LinearMap, epsilon

# Each takes the sympy module and its arguments.
BUILT_IN: dict[str, Callable[..., Any]] = {
    **{
        name: lambda sympy, x, name=name: getattr(sympy, name.replace("arc", "a"))(x)
        for name in "exp log sqrt sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh".split()  # noqa: SIM905
    },
    "abs2": lambda sympy, x: sympy.re(x) ** 2 + sympy.im(x) ** 2,
    "reciprocal": lambda sympy, x: 1 / x,
    "power": lambda sympy, x, p: x**p,
    "arctan2": lambda sympy, y, x: sympy.atan2(y, x),
    "hypot": lambda sympy, x, y: sympy.sqrt(x**2 + y**2),
    "expm1": lambda sympy, x: sympy.codegen.cfunctions.expm1(x),
    "log1p": lambda sympy, x: sympy.codegen.cfunctions.log1p(x),
    "log2": lambda sympy, x: sympy.log(x, 2),
    "log10": lambda sympy, x: sympy.log(x, 10),
}
_NOT_HOLOMORPHIC = "Abs re im conjugate arg sign Max Min Piecewise Heaviside atan2 floor ceiling".split()  # noqa: SIM905


def symbols(count: int) -> list[Any]:
    import sympy

    return [sympy.Symbol(f"x{k}") for k in range(count)]


@dataclass(frozen=True)
class Formula(Mapping):
    """``expression`` is in the `symbols`. ``exponent`` is set for a power whose exponent is a literal number."""

    name: str
    expression: Any
    exponent: float | None = None

    def text(self, arguments: Sequence[Text]) -> Text:
        if self.name == "reciprocal":
            return notation.product(Text("1"), "/", arguments[0], associates=False)
        if self.name != "power":
            return super().text(arguments)
        base, exponent = arguments if self.exponent is None else (arguments[0], notation.number(self.exponent))
        return Text(f"{base.within(Binding.ATOM)} ** {exponent.within(Binding.ATOM)}", Binding.CHAIN)

    def bound(
        self, shape: Shape, shapes: Sequence[Shape], operands: Sequence[Operand], precision: Dtype
    ) -> BoundMapping:
        flat = [o if isinstance(o, np.dtype) else flat_over(o, shape, f"An argument of {self.name}") for o in operands]
        return BoundFormula(self, int(np.prod(shape)), flat, precision)


@functools.lru_cache(maxsize=1024)
def built_in(name: str, count: int = 1, exponent: float | None = None) -> Formula:
    import sympy
    import sympy.codegen.cfunctions

    literal = [] if exponent is None else [sympy.Rational(repr(exponent)) if 2 * exponent % 1 == 0 else exponent]
    return Formula(name, BUILT_IN[name](sympy, *symbols(count), *literal), exponent)


def traced(formula: Callable[..., Any], count: int) -> Formula:
    """A user's function of SymPy symbols. Only its result is kept, so that an expression pickles."""
    import sympy

    try:
        expression = sympy.sympify(formula(*symbols(count)), strict=True)
    except Exception as error:
        raise ModelError(
            f"The formula given to mm.entrywise raised {type(error).__name__}: {error}. It takes one SymPy symbol for "
            f"each of the {count} arguments, and returns a SymPy expression; use sympy.Piecewise for branches."
        ) from error
    if not isinstance(expression, sympy.Expr) or expression.is_Matrix:
        raise ModelError("The formula given to mm.entrywise must return one SymPy expression.")
    if stray := expression.free_symbols - set(symbols(count)):
        name = str(min(stray, key=str))
        raise ModelError(f"The formula given to mm.entrywise has the unknown symbol {name!r}; make it an argument.")
    name = getattr(formula, "__name__", "")
    return Formula(name if name.isidentifier() and name not in ("power", "reciprocal") else "entrywise", expression)


class _Derived(NamedTuple):
    """NumPy functions of the arguments. Those that are ``split`` are passed as their real and imaginary parts."""

    value: Callable[..., Any]
    # By argument, the partial derivative in each of its parts. They take the value as a last argument.
    partials: dict[int, list[Callable[..., Any]]]
    split: tuple[bool, ...]
    linear: tuple[int, ...]


@functools.lru_cache(maxsize=1024)
def _derived(expression: Any, complexes: tuple[bool, ...], varying: tuple[int, ...]) -> _Derived:
    import sympy

    holomorphic = not expression.has(*(getattr(sympy, name) for name in _NOT_HOLOMORPHIC))
    split = tuple(is_so and not holomorphic for is_so in complexes)
    parts = [
        [sympy.Symbol(f"{letter}{k}", real=None if is_so and not apart else True) for letter in "uv"[: 1 + apart]]
        for k, (is_so, apart) in enumerate(zip(complexes, split, strict=True))
    ]
    whole = [own[0] + sympy.I * own[1] if len(own) == 2 else own[0] for own in parts]
    value = expression.xreplace(dict(zip(symbols(len(parts)), whole, strict=True)))
    inputs, known = [part for own in parts for part in own], sympy.Symbol("value")

    def function(formula: Any, *more: Any) -> Callable[..., Any]:
        formula = formula.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)
        made: Callable[..., Any] = sympy.lambdify([*inputs, *more], formula, ["scipy", "numpy"], cse=True)
        return made

    def tidy(slope: Any) -> Any:
        # SymPy writes p xᵖ / x, which is not defined at zero.
        slope = sympy.powsimp(slope, combine="exp")
        return slope if value.is_Atom else slope.xreplace({value: known})

    slopes = {k: [value.diff(part) for part in parts[k]] for k in varying}
    linear: list[int] = []
    for k in varying:
        own = [part for j in (*linear, k) for part in parts[j]]
        linear += [k] * (not any(slope.has(*own) for j in (*linear, k) for slope in slopes[j]))
    partials = {k: [function(tidy(slope), known) for slope in own] for k, own in slopes.items()}
    return _Derived(function(value), partials, split, tuple(linear))


class BoundFormula(BoundMapping):
    entrywise = True

    def __init__(self, formula: Formula, size: int, operands: Sequence[Operand], precision: Dtype) -> None:
        self.formula, self.size, self.operands = formula, size, operands
        self.varying = tuple(k for k, operand in enumerate(operands) if isinstance(operand, np.dtype))
        self.dtypes = [operand if isinstance(operand, np.dtype) else operand.dtype for operand in operands]
        try:
            self.derived = _derived(formula.expression, tuple(map(is_complex, self.dtypes)), self.varying)
            inputs = self.inputs([np.full(2, 0.5, dtype) for dtype in self.dtypes])
            with np.errstate(all="ignore"):
                sample = np.asarray(self.derived.value(*inputs))
                for partial in (partial for own in self.derived.partials.values() for partial in own):
                    np.asarray(partial(*inputs, sample)).astype(complex)
        except Exception as error:
            what = "complex arguments" if any(map(is_complex, self.dtypes)) else "arrays"
            raise ModelError(
                f"{formula.name} cannot be evaluated and differentiated on {what} ({type(error).__name__}: "
                f"{str(error).splitlines()[0]}). Write it with other functions, or as an mm.Nonlinear."
            ) from error
        self.dtype = complex_dtype(precision) if is_complex(sample.dtype) else precision
        self.linear = frozenset(map(self.varying.index, self.derived.linear))

    def inputs(self, operands: Sequence[Any]) -> list[Array]:
        pairs = zip(operands, self.derived.split, strict=True)
        return [part for operand, split in pairs for part in ((operand.real, operand.imag) if split else (operand,))]

    def at(self, arguments: Sequence[Array]) -> Evaluation:
        given = iter(arguments)
        return _Entries(self, [next(given) if isinstance(o, np.dtype) else o for o in self.operands])

    @np.errstate(all="ignore")
    def value(self, operands: Sequence[Array]) -> Array:
        return self.flat(self.derived.value(*self.inputs(operands)), self.dtype)

    def flat(self, entries: Any, dtype: Dtype) -> Array:
        entries = np.asarray(entries)
        if is_complex(entries.dtype) and not is_complex(dtype):
            entries = entries.real
        return np.ascontiguousarray(entries if entries.ndim else np.full(self.size, entries), dtype)


class _Entries(Evaluation):
    def __init__(self, function: BoundFormula, operands: list[Array]) -> None:
        self.function, self.operands, self.value = function, operands, function.value(operands)

    @np.errstate(all="ignore")
    def derivative(self, number: int) -> LinearMap:
        function, k = self.function, self.function.varying[number]
        size, dtype, inputs = function.size, function.dtypes[k], function.inputs(self.operands)
        slopes = [
            self._finite(function.flat(partial(*inputs, self.value), function.dtype), k, unit)
            for partial, unit in zip(function.derived.partials[k], (1, 1j), strict=False)
        ]
        if len(slopes) == 1:
            linear = build.diagonal(slopes[0], size, dtype)
            return build.compose(build.cast(size, linear.output_dtype, function.dtype), linear)
        parts = zip(slopes, (build.real_part(size, dtype), build.imag_part(size, dtype)), strict=True)
        return build.add([build.compose(build.diagonal(s, size, part.output_dtype), part) for s, part in parts])

    def _finite(self, slope: Array, k: int, unit: complex) -> Array:
        """Where the formula gives no slope, as for √x or xᵖ at x = 0, a one-sided difference stands in."""
        for sign in (1, -1):
            if (good := np.isfinite(slope)).all():
                return slope
            x, moved = self.operands[k], list(self.operands)
            typical = float(np.max(np.abs(x), initial=0, where=np.isfinite(x))) or 1.0
            step = sign * epsilon(x.dtype) ** 0.5 * np.where(x == 0, typical, np.abs(x))
            moved[k] = (x + unit * step).astype(x.dtype)
            slope = np.where(good, slope, (self.function.value(moved) - self.value) / step).astype(slope.dtype)
        return np.where(np.isfinite(slope), slope, 0)
