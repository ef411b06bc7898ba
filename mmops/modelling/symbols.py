"""The named leaves of expressions: unknowns, and values that change between solves."""

import itertools
import math
import operator
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mmops.arrays import DTYPES, Array, Setting, as_array, as_finite, fit_shape, is_complex, shape_of
from mmops.errors import ModelError
from mmops.foreign import is_distributed_array
from mmops.modelling.expressions import Expression
from mmops.modelling.graphs import walk
from mmops.modelling.nodes import Names, Node
from mmops.modelling.notation import Text


class Variable(Expression):
    """An unknown array. It is a symbol: solving never writes to it.

    Parameters
    ----------
    shape
        An integer or a tuple of them.
    name
        Used in plans, messages and saved results.
    dtype
        float32, float64, complex64 or complex128. Without it the variable is float64, and a solve warns if the
        data suggest that it should be complex.
    init
        The start. Without it the start is zero moved into the constraints or, for a factor in a
        product of unknowns, a seeded random point. A scattered pylops-mpi ``DistributedArray`` splits
        the variable over the ranks.

    Examples
    --------
    >>> import mmops as mm
    >>> mm.Variable((2, 3), name="image").shape
    (2, 3)
    """

    _created = itertools.count()
    _real_by_default = False

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        name: str | None = None,
        dtype: DTypeLike | None = None,
        init: ArrayLike | None = None,
    ) -> None:
        try:
            lengths = tuple(map(operator.index, shape if np.iterable(shape) else (shape,)))
            self.dtype = np.dtype(dtype).newbyteorder("=")
        except TypeError as error:
            raise ModelError(f"A variable needs an integer shape and a NumPy dtype: {error}") from None
        if any(length < 1 for length in lengths):
            raise ModelError(f"A variable needs at least one entry along each axis, but its shape is {lengths}.")
        if self.dtype not in DTYPES:
            raise ModelError(f"A variable's dtype is float32, float64, complex64 or complex128, not {self.dtype}.")
        super().__init__(lengths)
        self._varies, self._real_by_default = True, dtype is None
        self.name = None if name is None else str(name)
        # The identity survives pickling, so this variable can index a result from another process.
        self._identity, self._order = uuid.uuid4().int, next(self._created)
        self.init: Any = init
        if is_distributed_array(init):
            if math.prod(shape_of(init, "init")) != self.size:
                raise ModelError(f"The init of variable {self!r} has shape {shape_of(init, 'init')}, not {lengths}.")
        elif init is not None:
            self.init = self._flat(init, "init", self.dtype).reshape(lengths)

    def _flat(self, value: Any, role: str, dtype: DTypeLike) -> Array:
        """A flat copy of ``value`` as a value of this variable."""
        what = f"The {role} of variable {self!r}"
        array = as_finite(value, what)
        if is_complex(array.dtype) and not is_complex(self.dtype):
            if array.imag.any():
                raise ModelError(f"{what} is complex, but the variable is real; declare it with dtype=complex.")
            array = array.real
        fitted = array.reshape(fit_shape(array.shape, self.shape, what))
        return np.broadcast_to(fitted, self.shape).astype(dtype, order="C").reshape(-1)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Variable) and other._identity == self._identity

    def _write(self, names: Names, depth: int) -> Text:
        return Text(names.get(self) or self.name or "x")


class Parameter(Expression, Setting):
    """A weight or data array whose ``value`` can be reassigned between solves.

    Examples
    --------
    >>> import mmops as mm
    >>> x, weight = mm.Variable(1), mm.Parameter(1.0, name="weight")
    >>> problem = mm.Problem(mm.least_squares(x - 4) + weight * mm.least_squares(x))
    >>> weight.value = 3.0
    >>> problem.solve()[x].round(6)
    array([1.])
    """

    def __init__(self, value: ArrayLike, *, name: str | None = None) -> None:
        self.name = "parameter" if name is None else str(name)
        super().__init__(shape_of(value, f"The value of {self.name}"))
        self._value, self._identity = value, uuid.uuid4().int

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parameter) and other._identity == self._identity

    @property
    def value(self) -> Any:
        return self._value

    @value.setter
    def value(self, value: ArrayLike) -> None:
        shape = shape_of(value, f"The value of {self.name}")
        if shape != self.shape:
            raise ModelError(f"{self.name} has shape {self.shape}, so it cannot take a value of shape {shape}.")
        self._value = value

    def _evaluate(self, *children: Array) -> Array:
        return as_array(self._value, "The data")

    def _write(self, names: Names, depth: int) -> Text:
        return Text(self.name)


def variables_in(roots: Sequence[Node]) -> list[Variable]:
    """The variables under ``roots``, in the order in which they were declared."""
    found = dict.fromkeys(node for node in walk(roots) if isinstance(node, Variable))
    return sorted(found, key=lambda variable: variable._order)
