"""Public functions that build expressions."""

from collections.abc import Sequence
from typing import Any

import scipy.sparse

from mmops.arrays import as_array
from mmops.errors import ModelError
from mmops.modelling.expressions import Expression, Product, wrap
from mmops.modelling.operands import check_operand
from mmops.modelling.rules import Combination, Convolution
from mmops.operators.reading.adapting import adapted
from mmops.operators.reading.interop import is_operator, output_shape


def apply(operator: Any, e: Expression) -> Expression:
    """Apply a matrix, or an operator of pylops, SciPy, SigPy, SCICO or ASTRA. The same as ``operator @ e``.

    Examples
    --------
    >>> import numpy as np, scipy.sparse.linalg, mmops as mm
    >>> mm.apply(scipy.sparse.linalg.aslinearoperator(np.ones((2, 3))), mm.Variable(3)).shape
    (2,)
    """
    return wrap(e).__rmatmul__(operator)


def convolve(h: Any, z: Any, boundary: str = "zero") -> Expression:
    """Convolve ``z`` with the kernel ``h``, centred at ``h.shape // 2``. Either or both may be unknown.

    The result is shaped like ``z``. ``boundary`` is ``"zero"`` or ``"periodic"``.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.convolve(mm.Variable((3, 3)), mm.Variable((8, 9)), boundary="periodic").shape
    (8, 9)
    """
    kernel, signal = wrap(h), wrap(z)
    return Product(Convolution(kernel.shape, signal.shape, boundary), kernel, signal)


class Combined:
    """The operator Σ uᵢ Aᵢ, not yet applied to an argument."""

    __array_ufunc__ = None

    def __init__(self, coefficients: Expression, operators: list[Any]) -> None:
        self._coefficients, self._operators = coefficients, operators

    def __matmul__(self, z: Any) -> Expression:
        argument, first = wrap(z), self._operators[0]
        check_operand(first, argument)
        shape = output_shape(first) if is_operator(first) else first.shape[:1]
        return Product(Combination(self._operators, shape), self._coefficients, argument)

    __mul__ = __matmul__


def combine(u: Any, operators: Sequence[Any]) -> Combined:
    """The operator Σ uᵢ Aᵢ with unknown coefficients ``u``. Apply it with ``@``.

    Examples
    --------
    >>> import numpy as np, pylops, mmops as mm
    >>> u, z = mm.Variable(2), mm.Variable(5)
    >>> (mm.combine(u, [pylops.Identity(5), pylops.FirstDerivative(5)]) @ z).shape
    (5,)
    """
    coefficients = wrap(u)
    parts = [_held(adapted(part)) for part in operators]
    if len(parts) != coefficients.size:
        raise ModelError(
            f"combine has {coefficients.size} coefficients in {coefficients!r} but {len(parts)} operators."
        )
    shapes = {tuple(map(int, part.shape)) for part in parts}
    if len(shapes) != 1 or len(parts[0].shape) != 2:
        raise ModelError(f"combine needs operators or matrices of one shape, but has shapes {sorted(shapes)}.")
    return Combined(coefficients, parts)


def _held(part: Any) -> Any:
    """An operator or a matrix by reference, so that it is read afresh at each solve."""
    if is_operator(part) or scipy.sparse.issparse(part):
        return part
    array = as_array(part, "A matrix given to combine")
    return part if hasattr(part, "__array__") else array
