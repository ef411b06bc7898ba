"""SigPy's and SCICO's operators as pylops operators: flat NumPy arrays in and out, with dims and dimsd."""

import math
import sys
from typing import Any

import numpy as np
import pylops

from mmops.arrays import Array, Shape, is_complex
from mmops.errors import ModelError
from mmops.foreign import loaded_classes
from mmops.operators.facts.probes import probe


class Adapter(pylops.LinearOperator):
    """Acts as ``source`` does. Its ``dtype`` is that in which the source takes its input."""

    # The source computes in the precision of whatever it is given.
    any_precision = False

    def __init__(self, source: Any, dtype: Any, dims: Any, dimsd: Any, name: str) -> None:
        self.source = source
        super().__init__(dtype=np.dtype(dtype), dims=tuple(map(int, dims)), dimsd=tuple(map(int, dimsd)), name=name)

    def check_input(self, shape: Shape, what: str) -> None:
        """Refuse an argument of the right size whose axes would be scrambled."""
        own, given = ([length for length in lengths if length > 1] for lengths in (self.dims, shape))
        if min(len(own), len(given)) > 1 and own != given:
            raise ModelError(
                f"{self.name} takes shape {self.dims}, but {what} has shape {shape}. Transpose or reshape it."
            )


class SigPyAdapter(Adapter):
    any_precision = True

    def __init__(self, source: Any) -> None:
        name = source.repr_str if len(source.repr_str) <= 40 else f"SigPy {type(source).__name__}"
        super().__init__(source, complex if _gives_complex(source) else float, source.ishape, source.oshape, name)

    def _matvec(self, x: Array) -> Array:
        return _run_sigpy(self.source, x)

    def _rmatvec(self, y: Array) -> Array:
        return _run_sigpy(self.source.H, y)


def _run_sigpy(linop: Any, x: Array) -> Array:
    return np.ravel(sys.modules["sigpy"].to_device(linop.apply(x.reshape(linop.ishape))))


def _gives_complex(linop: Any) -> bool:
    """A Linop has no dtype. A complex one needs complex input: on real input SigPy's FFT falls to single precision."""
    try:
        return bool(_run_sigpy(linop, probe(math.prod(linop.ishape), float).astype(complex)).imag.any())
    except RuntimeError:
        return False  # It takes only real input, or the checks will report its failure.


class ScicoAdapter(Adapter):
    """A block array is the stack of its blocks if they have one shape, and otherwise their entries end to end."""

    def __init__(self, source: Any) -> None:
        dtype = sys.modules["jax"].dtypes.canonicalize_dtype(source.input_dtype)
        super().__init__(
            source, dtype, _joined(source.input_shape), _joined(source.output_shape), type(source).__name__
        )

    def _matvec(self, x: Array) -> Array:
        return _from_scico(self.source(_to_scico(x, self.source.input_shape, self.source.input_dtype)))

    def _rmatvec(self, y: Array) -> Array:
        try:
            return _from_scico(self.source.adj(_to_scico(y, self.source.output_shape, self.source.output_dtype)))
        except ValueError as error:
            if self.dtype == self.source.input_dtype:
                raise
            raise ValueError(f"{error} Give it a single-precision input_dtype, or set jax_enable_x64") from error


def _is_nested(shape: Any) -> bool:
    return any(isinstance(item, tuple | list) for item in shape)


def _joined(shape: Any) -> Shape:
    if not _is_nested(shape):
        return tuple(shape) or (1,)
    return (len(shape), *shape[0]) if len(set(map(tuple, shape))) == 1 else (sum(map(math.prod, shape)),)


def _to_scico(x: Array, shape: Any, dtype: Any) -> Any:
    if _is_nested(shape):
        blocks = np.split(x, np.cumsum([math.prod(block) for block in shape])[:-1])
        parts = [_to_scico(block, own, dtype) for block, own in zip(blocks, shape, strict=True)]
        return sys.modules["scico.numpy"].blockarray(parts)
    if is_complex(x.dtype) and not is_complex(dtype):
        if x.imag.any():
            raise TypeError(f"it takes {np.dtype(dtype)} values. For complex ones, make it with a complex input_dtype")
        x = x.real
    array = x.reshape(shape).astype(dtype, copy=False)
    converted = sys.modules["jax"].numpy.asarray(array)
    # Outside its 64-bit mode JAX rounds doubles, and SCICO would then refuse the dtype.
    return converted if converted.dtype == array.dtype else array


def _from_scico(result: Any) -> Array:
    blocks: Any = result if isinstance(result, loaded_classes("scico.numpy", "BlockArray")) else [result]
    return np.concatenate([np.asarray(block).ravel() for block in blocks])
