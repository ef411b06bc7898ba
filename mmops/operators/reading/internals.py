"""Everything that mmops knows of the private classes of pylops and SciPy.

Classes are matched exactly, since a subclass may override anything. Whatever is not matched is opaque.
"""

import copy
import functools
import inspect
import math
from collections.abc import Callable
from types import MethodType
from typing import Any, NamedTuple

import numpy as np

from mmops.errors import ModelError

NODE_LIMIT = 100_000

_METHODS = frozenset({"matvec", "rmatvec", "_matvec", "_rmatvec"})
_ALIASES = {
    "_SumLinearOperator": "sum",
    "_ProductLinearOperator": "product",
    "_ScaledLinearOperator": "scaled",
    "_PowerLinearOperator": "power",
    "_AdjointLinearOperator": "adjoint",
    "_TransposedLinearOperator": "transposed",
    "_ConjLinearOperator": "conjugated",
    "_RealImagLinearOperator": "part",
    "_ColumnLinearOperator": "columns",
    "_AdjointMatrixOperator": "MatrixLinearOperator",
    "_Convolve1Dshort": "ShortConvolve1D",
    **{f"_FFT{d}_{engine}": f"FFT{d}" for d in ("", "2D", "ND") for engine in ("numpy", "scipy", "fftw", "mklfft")},
}
# In these classes ``Op`` is the whole operator. In others, such as the sliding windows, it is only a piece.
_WRAPPERS = frozenset(
    {
        "Block",
        "Convolve1D",
        "FirstDirectionalDerivative",
        "Laplacian",
        "LinearOperator",
        "MRI2D",
        "MemoizeOperator",
        "SecondDirectionalDerivative",
        "Smoothing1D",
    }
)
CONVOLUTIONS = ("ConvolveND", "Convolve2D", "Smoothing2D", "SmoothingND", "ShortConvolve1D")
# Endings of the attributes that change as an operator is applied: counters and caches.
VOLATILE = ("_count", "_shape", "__adj")
_STENCILS = ("forward", "backward", "centered", "centered3", "centered5")
_FFT_NORMS = {"ORTHO": "ortho", "NONE": "none", "ONE_OVER_N": "1/n"}


class Child(NamedTuple):
    """An operator, or its adjoint if ``flipped``."""

    operator: Any
    flipped: bool


class Step(NamedTuple):
    """A factor that is no operator of the user's: "scale", "conjugate", "real", "imag", "gather" or "scatter"."""

    name: str
    argument: Any = None


class Node(NamedTuple):
    """A "product" (outermost first), "sum", "vstack", "hstack", "block_diagonal" or "kronecker"."""

    kind: str
    items: list[Any]


def kind_of(operator: Any) -> str | None:
    """The name of a class of pylops or SciPy, if the operator is exactly that and has its methods."""
    cls = type(operator)
    if not cls.__module__.startswith(("pylops.", "scipy.sparse.linalg.")) or is_overridden(operator):
        return None
    return _ALIASES.get(cls.__name__, cls.__name__)


def is_overridden(operator: Any) -> bool:
    return not _METHODS.isdisjoint(getattr(operator, "__dict__", ()))


def has_race(operator: Any) -> bool:
    """Whether the operator's forward loop adds into shared entries from several of numba's threads."""
    if getattr(operator, "engine", None) != "numba":
        return False
    return any(cls.__name__ in ("NonStationaryConvolve2D", "NonStationaryConvolve3D") for cls in type(operator).__mro__)


def fft_norm(operator: Any) -> str:
    return _FFT_NORMS[operator.norm.name]


def difference_settings(operator: Any) -> dict[str, Any]:
    """The stencil of a first or second derivative, of pylops or pylops-mpi.

    The kind and the order come from the method that was chosen at construction, since that is what runs.
    """
    stencil = operator._hmatvec.__name__.removeprefix("_matvec_")
    if stencil not in _STENCILS or operator._hmatvec.__self__ is not operator:
        raise AttributeError("the derivative has a stencil of the user's own")
    return {
        "degree": 1 if type(operator).__name__.endswith("FirstDerivative") else 2,
        "kind": stencil.rstrip("35"),
        "order": 5 if stencil.endswith("5") else 3,
        "edge": bool(operator.edge),
        "sampling": float(operator.sampling),
    }


def with_parts(operator: Any, replace: Callable[[Any], Any], dtype: np.dtype[Any]) -> Any:
    """A copy of a composite with each attribute passed through ``replace``, and pylops's known faults avoided."""
    import pylops

    kind, state = kind_of(operator), {name: replace(held) for name, held in vars(operator).items()}
    if kind == "MemoizeOperator":
        return state["Op"]
    if kind == "scaled" and np.iscomplexobj(operator.args[1]):
        # pylops's adjoint applies the factor last, which is wrong for an operator that is only real-linear.
        inner, factor = state["args"]
        scaling = pylops.Diagonal(np.full(operator.shape[0], factor), dtype=dtype)
        return scaling @ pylops.LinearOperator(inner, dims=(inner.shape[1],), dimsd=(inner.shape[0],))
    if kind == "Kronecker":
        # The stored adjoints are separate trees, with the same fault.
        state |= {f"{name}H": pylops.LinearOperator(state[name]).H for name in ("Op1", "Op2")}
    made = object.__new__(type(operator))
    # Stacks store their results in the labelled dtype, and may hand their parts to other processes.
    vars(made).update(state, _nproc=1, pool=None)
    made.dtype = dtype
    if kind == "columns" and kind_of(operator.Op) != "MatrixMult":
        made.explicit = False  # The stored matrix survives conj() and toreal() unchanged.
    for name, held in state.items():
        if isinstance(held, MethodType) and held.__self__ is operator:
            setattr(made, name, MethodType(held.__func__, made))
    return made


def miniature(operator: Any) -> Any:
    """A copy of a stencil on a grid just large enough to show both its edges and its middle, or ``None``."""
    kind = kind_of(operator)
    if kind not in (*CONVOLUTIONS, "FirstDerivative", "SecondDerivative", "Gradient"):
        return None
    widths = operator.h.shape if kind in CONVOLUTIONS else (5,) * len(operator.dims)
    small = copy.copy(operator)
    for name, value in vars(operator).items():
        if isinstance(value, MethodType) and value.__self__ is operator:
            setattr(small, name, MethodType(value.__func__, small))
    small._dims = small._dimsd = tuple(min(n, width + 4) for n, width in zip(operator.dims, widths, strict=True))
    if kind == "Gradient":
        small.Op = type(operator.Op)([miniature(part) for part in operator.Op.ops], dtype=operator.Op.dtype)
        small._dimsd = (len(small.dims), *small.dims)
    small._shape = (math.prod(small.dimsd), math.prod(small.dims))
    return small


def too_large() -> ModelError:
    return ModelError(
        f"The operator expands to more than {NODE_LIMIT:,} operators, counting each use of a shared part and each "
        "factor of a power. Combine its parts into one matrix or one operator class."
    )


def structure(operator: Any, flipped: bool) -> Node | None:
    """How the operator, or its adjoint, is made of others; ``None`` for a leaf."""
    kind = kind_of(operator)
    try:
        return _structure(kind, operator, flipped) if kind else None
    except AttributeError:
        return None


def _structure(kind: str, operator: Any, flipped: bool) -> Node | None:
    def chain(*items: Child | Step) -> Node:
        return Node("product", list(reversed(items) if flipped else items))

    def children(operators: Any) -> list[Child]:
        return [Child(part, flipped) for part in operators]

    conjugate = Step("conjugate")
    match kind:
        case "sum":
            return Node("sum", children(operator.args))
        case "product":
            return chain(*children(operator.args))
        case "scaled":
            inner, factor = operator.args
            return chain(Step("scale", np.conj(factor) if flipped else factor), Child(inner, flipped))
        case "power":
            inner, power = operator.args
            if power > NODE_LIMIT:
                raise too_large()
            return Node("product", children([inner]) * int(power))
        case "adjoint":
            return chain(Child(operator.A, not flipped))
        case "transposed":
            return chain(conjugate, Child(operator.A, not flipped), conjugate)
        case "conjugated":
            return chain(conjugate, Child(operator.Op, flipped), conjugate)
        case "part":
            # Each direction takes its own part of its result, so the two need not be adjoint.
            steps = [Step("real")] if operator.real else [Step("scale", -1 if flipped else 1), Step("imag")]
            taken = operator.adj if flipped else operator.forw
            return Node("product", [*(steps if taken else []), Child(operator.Op, flipped)])
        case "columns":
            columns = np.arange(operator.Op.shape[1])[operator.cols]
            if columns.size != operator.shape[1]:
                return None
            step = Step("gather", columns) if flipped else Step("scatter", (columns, int(operator.Op.shape[1])))
            return chain(Child(operator.Op, flipped), step)
        case "VStack" | "HStack":
            return Node("vstack" if (kind == "VStack") != flipped else "hstack", children(operator.ops))
        case "BlockDiag":
            return Node("block_diagonal", children(operator.ops))
        case "Kronecker":
            return Node("kronecker", children([operator.Op1, operator.Op2]))
    return chain(Child(operator.Op, flipped)) if kind in _WRAPPERS else None


@functools.cache
def _default_name(constructor: Any) -> Any:
    parameter = inspect.signature(constructor).parameters.get("name")
    return parameter and parameter.default


def _given_name(operator: Any) -> str | None:
    """The ``name=`` that the user chose. pylops gives every operator a letter of its own accord."""
    name = getattr(operator, "name", None)
    if not isinstance(name, str) or name == (default := _default_name(type(operator).__init__)):
        return None
    # Factory functions pass their own letter to these classes.
    lettered = not default or type(operator).__name__ in ("Spread", "MatrixMult", "Restriction")
    return None if len(name) == 1 and lettered and name in "FRIP" else name


def short_name(operator: Any, levels: int = 2) -> str:
    """Spell out the top ``levels`` of sums, products and adjoints."""
    if name := _given_name(operator):
        return name
    cls = type(operator).__name__
    kind, args = _ALIASES.get(cls, cls), getattr(operator, "args", None)
    if kind in ("LinearOperator", "Assumed") and levels and hasattr(operator, "Op"):
        return short_name(operator.Op, levels - 1)
    if kind not in ("sum", "product", "scaled", "power", "adjoint", "transposed") or not args:
        return {"_CustomLinearOperator": "LinearOperator", "ShortConvolve1D": "Convolve1D"}.get(kind, kind.strip("_"))
    if not levels:
        return "…"
    names = [short_name(part, levels - 1) for part in args[: 2 if kind in ("sum", "product") else 1]]
    if kind == "sum":
        return " + ".join(names)
    names = [f"({name})" if " + " in name or (" " in name and kind != "product") else name for name in names]
    if kind in ("scaled", "power"):
        return f"{args[1]:.3g} * {names[0]}" if kind == "scaled" else f"{names[0]} ** {args[1]}"
    return " @ ".join(names) + {"product": "", "adjoint": ".H", "transposed": ".T"}[kind]
