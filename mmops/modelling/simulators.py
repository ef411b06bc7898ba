"""A user's own forward model, which returns its value and its Jacobian from one call."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import scipy.sparse

from mmops.arrays import Array, Shape, as_real, complex_dtype, inner, is_complex, length
from mmops.autodiff import Jacobian
from mmops.errors import ModelError
from mmops.modelling.mappings import BoundMapping, Dtype, Evaluation, Mapping, Operand
from mmops.operators import build
from mmops.operators.base import LinearMap, epsilon
from mmops.operators.facts.probes import probe
from mmops.operators.primitives.matrix import matrix
from mmops.operators.primitives.numerics import store
from mmops.operators.reading.adapting import adapted
from mmops.operators.reading.opaque import call

P = ParamSpec("P")
T = TypeVar("T")
# The relative errors that are forgiven in a dot test, and between the Jacobian and the best difference quotient.
ADJOINT_MISMATCH, SLOPE_MISMATCH = 1e-4, 2e-3
# The relative lengths of the differences that are tried in turn. A noisy simulator needs a long one.
DIFFERENCE_STEPS = (1e-4, 1e-2, 1e-6, 1e-8)


class TurnedComplex(Exception):
    """A simulator has returned its first complex values, so what holds it must be lowered again."""


def learning_dtypes(action: Callable[P, T]) -> Callable[P, T]:
    """Repeat ``action``, which lowers and evaluates expressions, until each simulator's dtype is known."""

    @functools.wraps(action)
    def repeated(*arguments: P.args, **keywords: P.kwargs) -> T:
        while True:
            try:
                return action(*arguments, **keywords)
            except TurnedComplex:
                continue

    return repeated


class Simulator(Mapping):
    def __init__(self, linearise: Callable[[Array], Any], name: str) -> None:
        self.linearise, self.name, self.is_complex = linearise, name, False

    def bound(
        self, shape: Shape, shapes: Sequence[Shape], operands: Sequence[Operand], precision: Dtype
    ) -> BoundMapping:
        return BoundSimulator(self, math.prod(shape), shapes[0], precision)

    def constant(self, shape: Shape, arguments: Sequence[Array], precision: Dtype) -> Array:
        run = learning_dtypes(lambda: self.bound(shape, [arguments[0].shape], (), precision).at(arguments))()
        if run.failure is not None:
            raise ModelError(f"{self.name} raised {type(run.failure).__name__}: {run.failure}") from run.failure
        return run.value


class BoundSimulator(BoundMapping):
    def __init__(self, simulator: Simulator, size: int, input_shape: Shape, precision: Dtype) -> None:
        self.simulator, self.name, self.size, self.input_shape = simulator, simulator.name, size, input_shape
        self.dtype = complex_dtype(precision) if simulator.is_complex else precision

    def at(self, arguments: Sequence[Array]) -> "Run":
        return Run(self, arguments[0])

    def fault(self, run: "Run") -> str | None:
        """What is wrong with the Jacobian of this run, if anything. It takes one more call if nothing is."""
        x, jacobian, eps = run.x, run.derivative(0), max(epsilon(self.dtype), run.eps)
        v, w = _direction(x, 0), probe(self.size, self.dtype, 1)
        image, back = jacobian.forward(v), jacobian.adjoint(w)
        if not (np.isfinite(image).all() and np.isfinite(back).all()):
            return f"the Jacobian of {self.name} gives NaN or infinity"
        scale = length(image) * length(w) / math.sqrt(w.size) + length(v * back) or 1.0
        if (error := abs(inner(image, w) - inner(v, back)) / scale) > max(ADJOINT_MISMATCH, 1e3 * eps):
            return f"the adjoint of the Jacobian of {self.name} is wrong: it fails a dot test by {error:.1e}"
        mismatch = self._mismatch(run, v, image, eps)
        if length(jacobian.forward(v) - image) > max(1e-6, 1e3 * eps) * length(image):
            return f"a later call of {self.name} changed the Jacobian that an earlier one returned"
        # Ray paths tie in a uniform medium. Such a kink is gone at a point nearby, and a wrong formula is not.
        if mismatch and np.isfinite((nearby := self.at([x + 1e-2 * _direction(x, 2)])).value).all():
            mismatch = min(mismatch, self._mismatch(nearby, v, nearby.derivative(0).forward(v), eps))
        wrong = f"the Jacobian of {self.name} is wrong: it differs from finite differences by {mismatch:.1e}"
        return wrong if mismatch else None

    def _mismatch(self, run: "Run", v: Array, image: Array, eps: float) -> float:
        """The least relative error of J v = ``image``. Zero if that is forgiven, or if no difference can tell."""
        # A point on the edge of the domain may allow steps of one sign only.
        for direction in (v, np.abs(v).astype(v.dtype), -np.abs(v).astype(v.dtype)):
            slope, errors = image if direction is v else run.derivative(0).forward(direction), []
            for step in DIFFERENCE_STEPS:
                if not np.isfinite((other := self.at([run.x + step * direction])).value).all():
                    continue
                # The trapezoidal rule, whose error is of the third order.
                change, expected = other.value - run.value, step * (slope + other.derivative(0).forward(direction)) / 2
                size, noise = max(length(change), length(expected)), 8 * eps * length(run.value)
                if noise < 0.1 * size:
                    errors.append(length(change - expected) / size)
                    if errors[-1] <= SLOPE_MISMATCH + noise / size:
                        return 0.0
            if errors:
                return min(errors)
        return 0.0


def _direction(x: Array, seed: int) -> Array:
    """Random signs, with each entry about as large as that of x."""
    sizes, signs = np.abs(x), probe(x.size, x.dtype, seed)
    as_real(signs)[:] += np.sign(as_real(signs))
    return np.asarray(signs * np.where(x == 0, sizes.mean() or 1.0, np.maximum(sizes, 1e-6 * sizes.mean())), x.dtype)


class Run(Evaluation):
    def __init__(self, function: BoundSimulator, x: Array) -> None:
        self.function, self.x, self.eps, self._jacobian = function, x, 0.0, None
        self.value, name = np.full(function.size, np.nan, function.dtype), function.name
        if not np.isfinite(x).all():
            return
        try:
            returned = function.simulator.linearise(x.reshape(function.input_shape).copy())
        except Exception as error:
            self.failure = error
            return
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise ModelError(f"{name} must return a pair, the value and the Jacobian, not a {type(returned).__name__}.")
        value = np.asarray(returned[0])
        if value.size != function.size or value.dtype.kind not in "biufc":
            raise ModelError(
                f"{name} returned {value.dtype} of shape {value.shape}, where {function.size} numbers are needed."
            )
        if is_complex(value.dtype) and not is_complex(function.dtype):
            function.simulator.is_complex = True
            raise TurnedComplex(f"{name} returned real values at first, and complex values later.")
        self.value[...], self.eps = value.ravel(), epsilon(value.dtype)
        if isinstance(returned[1], Jacobian):
            self.eps = returned[1].eps
        if np.isfinite(self.value).all():
            self._jacobian = self._lowered(returned[1])

    def derivative(self, number: int) -> LinearMap:
        return self._jacobian or build.zero(self.value.size, self.x.size, self.x.dtype, self.value.dtype)

    def _lowered(self, jacobian: Any) -> LinearMap:
        name, rows, columns, dtype = self.function.name, self.value.size, self.x.size, self.value.dtype
        operator = hasattr(jacobian := adapted(jacobian), "matvec")
        if not (operator or scipy.sparse.issparse(jacobian)):
            jacobian = np.asarray(jacobian)
            if jacobian.dtype.kind not in "biufc":
                raise ModelError(f"The Jacobian of {name} must be a matrix, or an operator with matvec and rmatvec.")
            if jacobian.size == rows * columns and (jacobian.ndim != 2 or 1 in (rows, columns)):
                jacobian = jacobian.reshape(rows, columns)
        if (shape := tuple(map(int, jacobian.shape))) != (rows, columns):
            raise ModelError(f"The Jacobian of {name} has shape {shape}, where {(rows, columns)} is needed.")
        if operator:
            return _Operator(jacobian, name, self.x.dtype, dtype)
        # A copy, since the user's code may fill the same array again.
        stored = jacobian.astype(complex if is_complex(jacobian.dtype) else float)
        linear = matrix(
            scipy.sparse.csr_array(stored) if scipy.sparse.issparse(stored) else stored, self.x.dtype, False
        )
        return build.compose(build.cast(rows, linear.output_dtype, dtype), linear)


class _Operator(LinearMap):
    """A Jacobian that is given as an operator. It is applied as it is, since reading it anew would not pay."""

    def __init__(self, operator: Any, name: str, input_dtype: Dtype, output_dtype: Dtype) -> None:
        super().__init__(operator.shape[0], operator.shape[1], input_dtype, output_dtype)
        self.operator, self.name = operator, name

    def _run(self, adjoint: bool, x: Array, out: Array, add: bool) -> None:
        result = call(self.operator, adjoint, x.copy())
        store(result if is_complex(out.dtype) else result.real, out, add)

    def apply(self, x: Array, out: Array, add: bool) -> None:
        self._run(False, x, out, add)

    def apply_adjoint(self, y: Array, out: Array, add: bool) -> None:
        self._run(True, y, out, add)

    def describe(self) -> str:
        return f"the Jacobian of {self.name}"

    @property
    def cost(self) -> float:
        # A simulator's Jacobian usually solves equations, so it is taken to cost far more than a stencil.
        return 1e5 + 100.0 * (self.rows + self.columns)

    @property
    def opaque(self) -> bool:
        return True
