"""Every fact about a random tree of pylops operators holds for its dense matrix."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from pylops import signalprocessing as sp

from mmops.arrays import as_real, is_complex
from mmops.operators.reading.checks import checked
from mmops.operators.reading.walker import lower

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
# pylops 2.8 has a wrong adjoint for complex filters, which is refused.
REAL_FILTERS = pylops.__version__.startswith("2.8.")


def real_form(matrix):
    matrix = np.asarray(matrix, complex)
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def numbers(rng, *shape):
    values = rng.standard_normal(shape)
    return [values, np.abs(values), values + 1j * rng.standard_normal(shape)][rng.integers(3)]


def leaf(rng, m, n):
    """A pylops operator and its matrix on complex arrays seen as real ones."""
    A = numbers(rng, m, n)
    S = A * (rng.random((m, n)) < 0.4)
    index = rng.integers(n, size=m) if m > n or rng.random() < 0.3 else rng.permutation(n)[:m]
    index[0] = n - 1 if m == n else index[0]  # So as not to look like a boolean mask.
    choices = [
        lambda: pylops.MatrixMult(A, dtype=A.dtype),
        lambda: pylops.MatrixMult(scipy.sparse.csr_array(S), dtype=A.dtype),
        lambda: pylops.Restriction(n, index),
        lambda: pylops.Identity(m, n),
    ]
    if rng.random() < 0.1:
        choices = [lambda: pylops.Zero(m, n), lambda: pylops.FunctionOperator(A.dot, A.conj().T.dot, m, n)]
    elif m == n:
        fourier = sp.FFT(n, norm=rng.choice(["ortho", "none"]), fftshift_after=bool(rng.integers(2)))
        choices += [
            lambda: pylops.Diagonal(A[0]),
            lambda: pylops.Diagonal(np.exp(1j * A[0].real)),
            lambda: pylops.Roll(n, shift=int(rng.integers(n))),
            lambda: pylops.Flip(n),
            lambda: sp.DCT(n),
            lambda: sp.Convolve1D(n, A[0, :2].real if REAL_FILTERS else A[0, :2], offset=0),
            lambda: fourier,
            lambda: fourier.H @ pylops.Diagonal(A[0]) @ fourier,
        ]
        if rng.random() < 0.15:
            kind = rng.integers(3)
            block = [[[1, 0], [0, 0]], [[0, 1], [0, 0]], [[1, 0], [0, -1]]][kind]
            return [pylops.Real, pylops.Imag, pylops.Conj][kind](n), np.kron(np.eye(n), block)
    operator = choices[rng.integers(len(choices))]()
    return operator, real_form(np.array([operator.matvec(unit) for unit in np.eye(n)]).T)


def tree(rng, m, n, depth):
    """An operator, its matrix, and a bound on its norm that ignores cancellation."""
    kind = rng.choice(["product"] * 4 + ["sum", "scaled", "adjoint", "conj", "v", "h", "diagonal", "kronecker"])
    i, j = int(rng.integers(1, max(m, 2))), int(rng.integers(1, max(n, 2)))

    def pair(*sizes):
        return (*tree(rng, *sizes[:2], depth - 1), *tree(rng, *sizes[2:], depth - 1))

    if depth and kind == "product":
        k = int(rng.choice([m, n, rng.integers(1, 7)]))
        a, A, s, b, B, t = pair(m, k, k, n)
        return a @ b, A @ B, s * t
    if depth and kind == "sum":
        a, A, s, b, B, t = pair(m, n, m, n)
        return pylops.linearoperator._SumLinearOperator(a, b), A + B, s + t
    if depth and kind == "scaled":
        (a, A, s), c = tree(rng, m, n, depth - 1), numbers(rng, 1)[0]
        return c * a, real_form(c * np.eye(m)) @ A, abs(c) * s
    if depth and kind == "adjoint":
        a, A, s = tree(rng, n, m, depth - 1)
        return pylops.LinearOperator(a).H, A.T, s
    if depth and kind == "conj":
        a, A, s = tree(rng, m, n, depth - 1)
        return a.conj(), np.tile([1, -1], m)[:, None] * A * np.tile([1, -1], n), s
    if depth and kind == "v" and m > 1:
        a, A, s, b, B, t = pair(i, n, m - i, n)
        return pylops.LinearOperator(pylops.VStack([a, b]), forceflat=True), np.vstack([A, B]), s + t
    if depth and kind == "h" and n > 1:
        a, A, s, b, B, t = pair(m, j, m, n - j)
        return pylops.HStack([a, b]), np.hstack([A, B]), s + t
    if depth and kind == "diagonal" and min(m, n) > 1:
        a, A, s, b, B, t = pair(i, j, m - i, n - j)
        return pylops.BlockDiag([a, b]), scipy.linalg.block_diag(A, B), s + t
    if depth and kind == "kronecker" and m % 2 == n % 2 == 0:
        a, A, s, b, B, t = pair(m // 2, n // 2, 2, 2)
        outer = np.einsum("iajb,kl->ikajlb", A.reshape(m // 2, 2, n // 2, 2), np.eye(2)).reshape(2 * m, 2 * n)
        return pylops.Kronecker(a, b), outer @ np.kron(np.eye(n // 2), B), s * t
    operator, A = leaf(rng, m, n)
    return operator, A, np.linalg.norm(A, 2)


@pytest.mark.parametrize("dtype", DTYPES)
@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32), rows=st.integers(1, 6), columns=st.integers(1, 6), depth=st.integers(1, 3))
def test_facts_hold_for_the_dense_matrix(oracle, dtype, seed, rows, columns, depth):
    rng = np.random.default_rng(seed)
    rows = columns if seed % 2 else rows
    operator, A, size = tree(rng, rows, columns, depth)
    linear = checked(operator, dtype, False).map
    assert linear.describe() == lower(operator, dtype, False).describe(), "a correct tree was handed back to pylops"
    assert linear.input_dtype == dtype and linear.output_dtype.char.lower() == np.dtype(dtype).char.lower()
    units = np.eye(2 * columns).view(complex) if is_complex(dtype) else np.eye(columns)
    found = np.array([as_real(linear.forward(unit.astype(dtype)).astype(complex)) for unit in units]).T
    tolerance = 100 * np.finfo(dtype).eps * size
    np.testing.assert_allclose(found, A if is_complex(dtype) else A[:, ::2], rtol=0, atol=tolerance)
    oracle.check(linear, rng, size)
