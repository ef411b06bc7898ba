"""Public functions that build nonlinear expressions."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mmops.arrays import Array, Shape, real_dtype
from mmops.autodiff import Differentiable, JaxFunction, TorchFunction
from mmops.errors import ModelError
from mmops.modelling.expressions import Expression, Mapped, wrap
from mmops.modelling.formulas import built_in, traced
from mmops.modelling.lowering import Lowering
from mmops.modelling.simulators import Simulator, learning_dtypes
from mmops.modelling.symbols import variables_in


def exp(e: Any) -> Expression:
    """The exponential of each entry.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.exp(2 * mm.Variable(3, name="x"))
    exp(2 * x)
    """
    return Mapped.entrywise(built_in("exp"), e)


def log(e: Any) -> Expression:
    """The natural logarithm of each entry. A run keeps a real argument positive.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.log(2 * mm.Variable(3, name="x"))
    log(2 * x)
    """
    return Mapped.entrywise(built_in("log"), e)


def sqrt(e: Any) -> Expression:
    """The square root of each entry. A run keeps a real argument nonnegative.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.sqrt(2 * mm.Variable(3, name="x"))
    sqrt(2 * x)
    """
    return Mapped.entrywise(built_in("sqrt"), e)


def sin(e: Any) -> Expression:
    """The sine of each entry.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.sin(2 * mm.Variable(3, name="x"))
    sin(2 * x)
    """
    return Mapped.entrywise(built_in("sin"), e)


def cos(e: Any) -> Expression:
    """The cosine of each entry.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.cos(2 * mm.Variable(3, name="x"))
    cos(2 * x)
    """
    return Mapped.entrywise(built_in("cos"), e)


def tanh(e: Any) -> Expression:
    """The hyperbolic tangent of each entry.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.tanh(2 * mm.Variable(3, name="x"))
    tanh(2 * x)
    """
    return Mapped.entrywise(built_in("tanh"), e)


def arctan(e: Any) -> Expression:
    """The inverse tangent of each entry.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.arctan(2 * mm.Variable(3, name="x"))
    arctan(2 * x)
    """
    return Mapped.entrywise(built_in("arctan"), e)


def abs2(e: Any) -> Expression:
    """The squared modulus of each entry, which is real.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.abs2(2 * mm.Variable(3, name="x"))
    abs2(2 * x)
    """
    return Mapped.entrywise(built_in("abs2"), e)


def entrywise(formula: Callable[..., Any], *arguments: Any) -> Expression:
    """Any SymPy formula, entry by entry. SymPy derives its derivatives.

    Parameters
    ----------
    formula
        Takes one SymPy symbol for each argument, and returns a SymPy expression. It is called once, here.
    *arguments
        Expressions, arrays or numbers. They broadcast.

    Examples
    --------
    >>> import numpy as np, sympy, mmops as mm
    >>> t, width = np.linspace(0, 3, 20), mm.Variable((), init=1.0)
    >>> curve = mm.entrywise(lambda t, w: sympy.erf(t / w), t, width)
    >>> data = [float(sympy.erf(time / 2)) for time in t]
    >>> mm.Problem(mm.least_squares(curve - data)).solve()[width].round(6).item()
    2.0
    """
    if not callable(formula) or isinstance(formula, Expression) or not arguments:
        raise ModelError("entrywise takes a function of SymPy symbols, and then at least one expression or array.")
    return Mapped.entrywise(traced(formula, len(arguments)), *arguments)


class Nonlinear:
    """A forward model of your own. Call it on an expression to get an expression.

    Its Jacobian is checked against finite differences and against its own adjoint, at the start and at the answer.
    Where it raises an exception or returns NaN, the step is shortened.

    Parameters
    ----------
    linearise
        Takes an array in the shape of the argument. Returns the value there, real or complex, and the Jacobian: a
        dense or sparse matrix, or a pylops or SciPy operator on flat arrays. Later calls must leave an operator valid.
    shape
        The shape of the value.

    Examples
    --------
    >>> import numpy as np, mmops as mm
    >>> def distances(p):
    ...     offsets = p - np.array([[0, 0], [4, 0], [0, 4]])
    ...     lengths = np.hypot(*offsets.T)
    ...     return lengths, offsets / lengths[:, None]
    >>> p, F = mm.Variable(2, init=[1, 1]), mm.Nonlinear(distances, shape=3)
    >>> mm.Problem(mm.least_squares(F(p) - [5, 3, np.sqrt(17)])).solve()[p].round(6)
    array([4., 3.])
    """

    def __init__(self, linearise: Callable[[Any], Any], shape: int | Sequence[int]) -> None:
        if not callable(linearise):
            raise ModelError(f"Nonlinear takes a function that returns a value and a Jacobian, not {linearise!r}.")
        try:
            self._shape = tuple(map(operator.index, shape if np.iterable(shape) else (shape,)))
        except TypeError as error:
            raise ModelError(f"Nonlinear needs the shape of its value, in integers: {error}") from None
        if any(length < 1 for length in self._shape):
            raise ModelError(f"Nonlinear needs at least one entry along each axis, but its shape is {self._shape}.")
        name = getattr(linearise, "__name__", "")
        self._simulator = Simulator(linearise, name if name.isidentifier() else "Nonlinear")

    @staticmethod
    def from_torch(f: Callable[[Any], Any], shape: int | Sequence[int] | None = None) -> "Nonlinear":
        """A forward model written in torch. One call gives its value and the products with its Jacobian there.

        Parameters
        ----------
        f
            A function or module from one tensor, in the shape of the argument, to one tensor. Either may be complex.
        shape
            The shape of the value. By default ``f`` is called once to find it, at the variables' ``init`` or at ones.

        Examples
        --------
        >>> import torch, mmops as mm
        >>> F, x = mm.Nonlinear.from_torch(lambda t: torch.cumprod(t, 0)), mm.Variable(3, init=1.0)
        >>> mm.Problem(mm.least_squares(F(x) - [2, 6, 24])).solve()[x].round(6)
        array([2., 3., 4.])
        """
        return _Differentiated(TorchFunction(f)) if shape is None else Nonlinear(TorchFunction(f), shape)

    @staticmethod
    def from_jax(f: Callable[[Any], Any], shape: int | Sequence[int] | None = None) -> "Nonlinear":
        """The same as `from_torch`, for a function written in JAX. Wrap it in ``jax.jit`` for speed.

        Examples
        --------
        >>> import jax, mmops as mm
        >>> F, x = mm.Nonlinear.from_jax(jax.numpy.cumprod), mm.Variable(3, init=1.0)
        >>> mm.Problem(mm.least_squares(F(x) - [2, 6, 24])).solve()[x].round(6)
        array([2., 3., 4.])
        """
        return _Differentiated(JaxFunction(f)) if shape is None else Nonlinear(JaxFunction(f), shape)

    def __call__(self, e: Any) -> Expression:
        return Mapped(self._simulator, self._shape, (wrap(e),))

    def __repr__(self) -> str:
        return f"Nonlinear({self._simulator.name}, shape={self._shape})"


class _Differentiated(Nonlinear):
    """A function in torch or JAX, whose value takes its shape from each argument."""

    def __init__(self, function: Differentiable) -> None:
        self._function = function
        self._shapes: dict[Shape, Shape] = {}

    def __call__(self, e: Any) -> Expression:
        e = wrap(e)
        if e.shape not in self._shapes:
            sample = _sample(e)
            try:
                self._shapes[e.shape] = self._function.at(sample).value.shape
            except ModelError:
                raise
            except Exception as error:
                raise ModelError(
                    f"{self._function!r} raised {type(error).__name__}: {error}. It was called to find the shape of "
                    "its value, at the variables' init or at ones. If that is outside its domain, pass shape=."
                ) from error
        return Nonlinear(self._function, self._shapes[e.shape])(e)

    def __repr__(self) -> str:
        return f"Nonlinear.from_{self._function.library}({self._function!r})"


@learning_dtypes
def _sample(e: Expression) -> Array:
    variables = variables_in([e])
    lowering = Lowering(np.result_type(*[real_dtype(v.dtype) for v in variables] or [np.dtype(float)]), False, {})
    values = {v: v._flat(1.0 if v.init is None else v.init, "init", lowering.dtype(v.dtype)) for v in variables}
    with np.errstate(all="ignore"):
        return lowering.form(e).evaluate(values).reshape(e.shape)
