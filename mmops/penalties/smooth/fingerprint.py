"""Recognise a formula from its code, without running it, so that a known formula needs no SymPy."""

import builtins
import dis
import functools
from collections.abc import Collection
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from mmops.kernels import cache

_PURE_MODULES = ("sympy", "math")
_PURE_BUILTINS = frozenset({"abs", "pow", "sum", "min", "max", "float", "int", "range"})
_CONSTANTS = (bool, int, float, str, type(None))
_BRANCHES = ("JUMP", "IS_OP", "CONTAINS_OP", "UNARY_NOT", "TO_BOOL", "SUBSCR", "FOR_ITER", "_MAP", "_SET")
_COMPARISONS = ("==", "!=", "count", "index")
_DEEPEST_CALL = 6


class _Unknown(Exception):
    """The formula reads something that could change unseen."""


class _Reading(NamedTuple):
    digest: str
    global_names: tuple[str, ...]
    attributes: tuple[str, ...]
    branches: bool
    pure_imports: bool


def fingerprint(penalty: Any, symbolic: Collection[str]) -> tuple[Any, bool]:
    """Return a key that fixes the formula up to the ``symbolic`` fields, or None; and whether it may branch on them."""
    readings: list[_Reading] = []
    cls = type(penalty)

    def describe(value: Any, depth: int) -> Any:
        if type(value) in _CONSTANTS:
            return repr(value)
        if type(value) is tuple:
            return tuple(describe(item, depth) for item in value)
        if isinstance(value, ModuleType) and value.__name__ in _PURE_MODULES:
            return value.__name__
        module = getattr(value, "__module__", None) or ""
        if isinstance(value, type | FunctionType) and module.startswith(("sympy.functions.", "sympy.core.")):
            return module, value.__qualname__
        if not isinstance(value, FunctionType) or depth > _DEEPEST_CALL or value.__kwdefaults__:
            raise _Unknown
        readings.append(reading := _read(value.__code__))
        if not reading.pure_imports:
            raise _Unknown
        seen = [value.__defaults__, *(cell.cell_contents for cell in value.__closure__ or ())]
        for name in reading.global_names:
            if name in value.__globals__:
                seen.append(value.__globals__[name])
            elif name not in _PURE_BUILTINS or not hasattr(builtins, name):
                raise _Unknown
        for name in reading.attributes:
            if name not in symbolic and hasattr(cls, name) and name not in vars(penalty):
                seen.append(getattr(cls, name))
        return reading.digest, *(describe(item, depth + 1) for item in seen)

    try:
        others = tuple((name, describe(value, 0)) for name, value in vars(penalty).items() if name not in symbolic)
        key = describe(cls.formula, 0), tuple(symbolic), others
    except (_Unknown, ValueError):
        return None, True
    return key, any(reading.branches for reading in readings)


@functools.lru_cache(maxsize=1024)
def _read(code: CodeType) -> _Reading:
    instructions = list(dis.get_instructions(code))
    inner = [_read(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    constants = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
    global_names = {i.argval for i in instructions if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    attributes = {i.argval for i in instructions if i.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    tests = any(any(word in i.opname for word in _BRANCHES) or i.argval in _COMPARISONS for i in instructions)
    imports = [i.argval for i in instructions if i.opname == "IMPORT_NAME"]
    return _Reading(
        cache.digest(code.co_code, constants, code.co_names, [reading.digest for reading in inner]),
        tuple(sorted(global_names.union(*(reading.global_names for reading in inner)))),
        tuple(sorted(attributes.union(*(reading.attributes for reading in inner)))),
        tests or bool(code.co_exceptiontable) or any(reading.branches for reading in inner),
        all(name in _PURE_MODULES for name in imports) and all(reading.pure_imports for reading in inner),
    )
