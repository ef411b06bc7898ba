"""Array utilities for the primitives."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mmops.arrays import Array, complex_dtype, is_complex, real_dtype


def product_dtype(input_dtype: DTypeLike, coefficients: DTypeLike) -> np.dtype[Any]:
    """The dtype of an input times coefficients: the input's precision, complex if either is."""
    return complex_dtype(input_dtype) if is_complex(coefficients) else np.dtype(input_dtype)


def coefficient_dtype(input_dtype: DTypeLike, coefficients: DTypeLike) -> np.dtype[Any]:
    """The dtype in which to keep coefficients: the input's precision, complex only if they are."""
    return product_dtype(real_dtype(input_dtype), coefficients)


def rounding(dtype: DTypeLike) -> float:
    """The relative error that still counts as rounding in this precision."""
    return 16 * float(np.finfo(real_dtype(dtype)).eps)


def store(values: Array, out: Array, add: bool) -> None:
    """Put ``values`` in the flat ``out``, or add them to it. A real ``out`` takes their real part."""
    target = out.reshape(values.shape)
    if out.dtype.kind != "c":
        values = values.real
    if add:
        target += values
    else:
        target[...] = values


def real_gram(gram: Array, input_dtype: DTypeLike) -> Array:
    """Write a Hermitian matrix as the symmetric one that acts on an input's `as_real` coordinates."""
    gram = (gram + gram.conj().T) / 2
    if not is_complex(input_dtype):
        return np.ascontiguousarray(gram.real)
    return np.kron(gram.real, np.eye(2)) + np.kron(gram.imag, [[0, -1], [1, 0]])


def aligned_empty(size: int, dtype: DTypeLike) -> Array:
    """Scratch space that starts on a cache line, so that vector loads from it straddle none."""
    raw = np.empty(size + 16, dtype)
    skip = -raw.__array_interface__["data"][0] % 64 // raw.itemsize
    return raw[skip : skip + size]
