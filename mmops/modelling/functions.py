"""Public functions that build expressions, and the one term that builds its own operator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from mmops.arrays import as_array
from mmops.errors import ModelError
from mmops.modelling.expressions import Applied, Expression, Product, check_operand, wrap
from mmops.modelling.rules import Combination, Convolution
from mmops.modelling.terms import Objective
from mmops.operators.reading.adapting import adapted
from mmops.operators.reading.interop import is_operator, output_shape
from mmops.penalties.prox import l1, l21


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


def total_variation(x: Expression, isotropic: bool = True, *, axes: Sequence[int] | None = None) -> Objective:
    """The total variation of ``x``: `l21` of its forward differences along ``axes``, or their `l1`.

    By default the differences run along every axis. For a colour image, ``axes=(0, 1)`` treats each channel apart.

    Examples
    --------
    >>> import mmops as mm
    >>> x = mm.Variable(3)
    >>> mm.Problem(mm.total_variation(x)).value({x: [0, 2, 1]})
    3.0
    """
    if not isinstance(x, Expression) or x.ndim == 0:
        raise ModelError("total_variation needs an expression with at least one axis.")
    chosen = list(range(x.ndim)) if axes is None else np.atleast_1d(axes).tolist()
    if not chosen or not all(isinstance(axis, int) and -x.ndim <= axis < x.ndim for axis in chosen):
        raise ModelError(f"total_variation: axes={axes!r} are not axes of an expression of shape {x.shape}.")
    chosen = sorted({axis % x.ndim for axis in chosen})
    import pylops

    if len(chosen) == x.ndim:
        differences: Expression = Applied.whole(pylops.Gradient(x.shape, kind="forward"), x)
    else:
        stack = pylops.VStack([pylops.FirstDerivative(x.shape, axis=axis, kind="forward") for axis in chosen])
        differences = Applied.whole(stack, x).reshape(len(chosen), *x.shape)
    term: Objective = l21(differences, axis=0) if isotropic and len(chosen) > 1 else l1(differences)
    return term
