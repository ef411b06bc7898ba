"""The keys under which a formula's derivation is cached.

A user's formula is run every time, and its key is the expression that it returns, so it does not matter what the
code reads. Only this package's own formulas are recognised without running them, which spares importing SymPy.
"""

import hashlib
from collections.abc import Collection
from pathlib import Path
from types import FunctionType
from typing import Any

from mmops.kernels import cache

_HERE = Path(__file__).parent
# The built-in formulas and the code that derives. It is read on import, since the files may change afterwards.
_FILES = {str(file): hashlib.sha256(file.read_bytes()).digest() for file in sorted(_HERE.rglob("*.py"))}
SOURCE_DIGEST = cache.digest(*_FILES.values())


def built_in_key(penalty: Any, symbolic: Collection[str]) -> str | None:
    """With `SOURCE_DIGEST`, this fixes a built-in formula whose fields are all ``symbolic``. Otherwise None.

    Such a formula must read nothing but its fields and SymPy, and must not branch on a field in Python.
    """
    cls = type(penalty)
    formula = cls.formula
    if not cls.__module__.startswith(f"{__package__}.") or not isinstance(formula, FunctionType):
        return None
    code = formula.__code__
    if code.co_filename not in _FILES or vars(penalty).keys() != set(symbolic):
        return None
    return f"{formula.__module__}.{code.co_qualname}({', '.join(symbolic)})"


def expression_key(formula: Any) -> str | None:
    """The expression in full. None if it holds a user's own kind of function, which is more than its name."""
    import sympy

    own = all(str(type(node).__module__).startswith("sympy.") for node in sympy.preorder_traversal(formula))
    return str(sympy.srepr(formula)) if own else None
