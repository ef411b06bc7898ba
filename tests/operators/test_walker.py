"""Lowered operators against the pylops operators that they replace."""

import warnings

import numpy as np
import pylops
import pytest
import scipy.sparse
from pylops import signalprocessing as sp
from pylops.medical import MRI2D
from scipy.sparse.linalg import aslinearoperator

from mmops.arrays import is_complex
from mmops.errors import ModelError
from mmops.operators.reading.checks import checked
from mmops.operators.reading.walker import lower

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
rng = np.random.default_rng(0)
M, Z = rng.standard_normal((3, 4)), rng.standard_normal((4, 4)) + 1j * rng.standard_normal((4, 4))
TIMES, OFFSETS, SLOPES = np.arange(5.0), np.arange(3.0), np.array([-0.4, 0.7])

# Complex-linear operators, so their action on the real unit vectors defines them.
KNOWN = {
    "identity": lambda: pylops.Identity(4),
    "cropping identity": lambda: pylops.Identity((2, 2), (3, 4)),
    "padding identity": lambda: pylops.Identity(5, 3),
    "zero": lambda: pylops.Zero(3, 4),
    "diagonal along an axis": lambda: pylops.Diagonal(M[:, 0], dims=(3, 2), axis=0),
    "complex 2-d diagonal": lambda: pylops.Diagonal(Z[:2]),
    "matrix with otherdims": lambda: pylops.MatrixMult(M, otherdims=(2, 1)),
    "complex LIL matrix": lambda: pylops.MatrixMult(scipy.sparse.lil_matrix(Z), dtype=complex),
    "restriction": lambda: pylops.Restriction((3, 4), [2, 0, 2], axis=0),
    "pad": lambda: pylops.Pad((2, 3), ((1, 0), (0, 2))),
    "flip": lambda: pylops.Flip((2, 3), axis=0),
    "roll": lambda: pylops.Roll((4, 2), axis=0, shift=-1),
    "transpose": lambda: pylops.Transpose((2, 3, 2), (1, 2, 0)),
    "symmetrize": lambda: pylops.Symmetrize((3, 2), axis=0),
    "sum": lambda: pylops.Sum((2, 3, 2), axis=1),
    "first derivative": lambda: pylops.FirstDerivative((6, 2), axis=0, order=5, edge=True, sampling=0.5),
    "second derivative": lambda: pylops.SecondDerivative(5, edge=True),
    "gradient": lambda: pylops.Gradient((3, 4), kind="forward", sampling=(1, 2)),
    "laplacian": lambda: pylops.Laplacian((3, 4), weights=(2, 1)),
    "directional derivative": lambda: pylops.FirstDirectionalDerivative((3, 4), np.array([0.6, 0.8])),
    "second directional derivative": lambda: pylops.SecondDirectionalDerivative((3, 4), np.array([0.6, 0.8])),
    "convolve 1-d": lambda: sp.Convolve1D((5, 2), Z[0], offset=1, axis=0),
    "convolve 2-d": lambda: sp.Convolve2D((4, 3), M[:2, :3], offset=(1, 0)),
    "convolve n-d": lambda: sp.ConvolveND((3, 2, 3), M[:2, :2], axes=(2, 0)),
    "smoothing 1-d": lambda: pylops.Smoothing1D(3, 6),
    "smoothing 2-d": lambda: pylops.Smoothing2D((3, 3), (3, 4)),
    "fft": lambda: sp.FFT((5, 2), axis=0, norm="none", ifftshift_before=True, fftshift_after=True),
    "padded fft": lambda: sp.FFT(4, nfft=7, norm="1/n"),
    "short fft": lambda: sp.FFT(5, nfft=3, engine="scipy"),
    "scipy fft2d": lambda: sp.FFT2D((2, 3), norm="none", engine="scipy"),
    "fftnd": lambda: sp.FFTND((2, 3, 2), axes=(2, 1), fftshift_after=(False, True)),
    "dct": lambda: sp.DCT((3, 4), type=3, axes=0),
    "dwt": lambda: sp.DWT((6, 2), axis=0, wavelet="db2", level=1),
    "dwt2d": lambda: sp.DWT2D((4, 3), wavelet="haar", level=2),
    "dwt2d on swapped axes": lambda: sp.DWT2D((4, 4), axes=(1, 0), wavelet="bior2.2"),
    "dwtnd": lambda: sp.DWTND((2, 2, 3)),
    "radon": lambda: sp.Radon2D(TIMES, OFFSETS, SLOPES, engine="numpy"),
    "radon by nearest sample": lambda: sp.Radon2D(TIMES, OFFSETS, SLOPES, interp=False, engine="numpy"),
    "bilinear": lambda: sp.Bilinear(np.array([[0.2, 1.5], [0.7, 0.1]]), (3, 2, 2)),
    "mri": lambda: MRI2D((3, 4), np.abs(M)),
    "restricted fft": lambda: pylops.Restriction(6, [0, 1, 4], dtype=complex) @ sp.FFT2D((2, 3), fftshift_after=True),
    "block": lambda: pylops.Block([[pylops.MatrixMult(M), pylops.Zero(3, 2)], [pylops.Flip(4), pylops.Identity(4, 2)]]),
    "kronecker": lambda: pylops.Kronecker(pylops.FirstDerivative(3), pylops.Smoothing1D(3, 4)),
    "power": lambda: pylops.MatrixMult(Z, dtype=complex) ** 3,
    "zeroth power": lambda: pylops.Flip(3) ** 0,
    "transposed": lambda: (pylops.MatrixMult(Z, dtype=complex) @ sp.FFT(4)).T,
    "conjugated": lambda: pylops.MatrixMult(Z, dtype=complex).conj(),
    "columns": lambda: pylops.FirstDerivative(5).apply_columns([3, 0]),
    "wrapper": lambda: pylops.LinearOperator(pylops.MemoizeOperator(pylops.MatrixMult(M))),
    "scipy": lambda: 2 * aslinearoperator(M) @ (aslinearoperator(Z).H + aslinearoperator(Z).T ** 2),
}
OPAQUE = {
    "long filter": lambda: sp.Convolve1D(3, M[0], offset=1),
    "filter per trace": lambda: sp.Convolve1D((3, 5), M[:, :3], offset=1),
    "sliding": lambda: sp.Sliding1D(pylops.MatrixMult(M.T), 9, 8, 4, 2),
    "chirp radon": lambda: sp.ChirpRadon2D(TIMES, OFFSETS, 0.5),
    "integration": lambda: pylops.CausalIntegration(5),
    "patches": lambda: sp.Patch2D(pylops.Identity(4), (4, 4), (3, 3), (2, 2), (1, 1), (2, 2)),
}


def columns_of(operator):
    return np.array([operator.matvec(unit) for unit in np.eye(operator.shape[1])]).T


def quietly(make):
    with warnings.catch_warnings(action="ignore"):
        return make()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", [*KNOWN, *OPAQUE])
def test_lowered_form_and_its_facts_match_pylops(oracle, name, dtype):
    operator = quietly({**KNOWN, **OPAQUE}[name])
    expected, linear = columns_of(operator), checked(operator, dtype, False).map
    assert linear.opaque == (name in OPAQUE)
    assert is_complex(linear.output_dtype) == (is_complex(dtype) or bool(np.imag(expected).any()))
    tolerance = 50 * np.finfo(dtype).eps * np.abs(expected).max()
    np.testing.assert_allclose(oracle.dense(linear), oracle.real_form(expected, linear), rtol=0, atol=tolerance)
    oracle.check(linear, np.random.default_rng(1))
    if name != "columns":  # pylops cannot take its adjoint.
        back = lower(operator.H, dtype, False)
        np.testing.assert_allclose(oracle.dense(back), oracle.real_form(expected.conj().T, back), atol=tolerance)


REAL_LINEAR = {
    "real": lambda: pylops.Real(3),
    "imag": lambda: pylops.Imag(3),
    "conj": lambda: pylops.Conj(3),
    "odd real fft": lambda: sp.FFT(5, real=True),
    "even real fft": lambda: sp.FFT(6, real=True, dtype=float),
    "real fft2d": lambda: sp.FFT2D((3, 4), real=True, fftshift_after=(True, False)),
    "fft of real dtype": lambda: sp.FFT(4, dtype=float),
    "toreal": lambda: pylops.MatrixMult(Z, dtype=complex).toreal(),
    "toimag": lambda: pylops.MatrixMult(Z, dtype=complex).toimag(),
    "weighted real fft": lambda: pylops.Diagonal(M[:, 1:]) @ sp.FFT2D((3, 4), real=True),
    "filter by real fft": lambda: (F := sp.FFT(6, real=True)).H @ pylops.Diagonal(Z[0]) @ F,
}


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("name", REAL_LINEAR)
def test_real_linear_operators_match_pylops(oracle, name, adjoint, dtype):
    operator = REAL_LINEAR[name]().H if adjoint else REAL_LINEAR[name]()
    linear = checked(operator, dtype, False).map
    x = np.random.default_rng(2).standard_normal(2 * linear.columns).view(dtype)[: linear.columns]
    assert not linear.opaque
    np.testing.assert_allclose(linear.forward(x), operator.matvec(x), atol=1e-13)
    oracle.check(linear, np.random.default_rng(1))


def test_real_operators_keep_the_imaginary_part():
    x, D = Z[0], columns_of(pylops.FirstDerivative(4))
    found = lower(pylops.FirstDerivative(4) @ sp.FFT(4), complex, False).forward(x)
    np.testing.assert_allclose(found, D @ np.fft.fft(x, norm="ortho"))
    stack = pylops.VStack([pylops.Identity(4), pylops.CausalIntegration(4)])
    np.testing.assert_allclose(lower(stack, complex, False).forward(x), np.concatenate([x, x.cumsum()]))


def test_imaginary_multiple_of_a_real_linear_operator_has_its_true_adjoint(oracle):
    linear = checked(1j * sp.FFT(5, real=True), float, False).map
    np.testing.assert_allclose(linear.adjoint(linear.forward(TIMES)), TIMES, atol=1e-14)


def test_integer_operators_do_not_truncate():
    stack = pylops.VStack([np.array([[1, 2, 0]]), pylops.FirstDerivative(3, dtype=int)], dtype=int)
    np.testing.assert_allclose(checked(stack, float, False).map.forward(np.array([0.25, 0, 1])), [0.25, 0, 0.375, 0])


def test_nonnegative_opaque_leaf_gets_jensens_bound():
    operator = sp.Radon2D(TIMES, OFFSETS, SLOPES, onthefly=True, engine="numpy")
    A, linear = columns_of(operator), checked(operator, float, False).map
    assert linear.opaque and linear.nonnegative()
    np.testing.assert_allclose(linear.majorant(2.0).value, 2 * A.T @ A.sum(axis=1))


def test_boolean_mask_is_refused():
    with pytest.raises(ModelError, match="flatnonzero"):
        lower(pylops.Restriction(8, np.arange(8) > 3), float, False)


def test_subclasses_and_overridden_instances_are_opaque():
    class Doubled(pylops.Identity):
        def _matvec(self, x):
            return 2 * x

        _rmatvec = _matvec

    patched = pylops.Identity(5)
    patched._matvec = patched._rmatvec = lambda x: 2 * x
    for operator in (Doubled(5), patched):
        np.testing.assert_array_equal(lower(operator, float, False).forward(TIMES), 2 * TIMES)


def test_leaf_with_a_missing_attribute_is_opaque():
    operator = pylops.FirstDerivative(5, kind="forward")
    del operator.edge
    assert lower(operator, float, False).opaque


@pytest.mark.parametrize(
    ("grow", "expected"),
    [
        (lambda A, k: A + pylops.Diagonal(TIMES), 2000 * TIMES + 1),
        (lambda A, k: 0.5 * (A + pylops.Flip(5)), np.ones(5)),
        (lambda A, k: pylops.Roll(5) @ A @ pylops.Flip(5), np.ones(5)),
        (lambda A, k: pylops.LinearOperator(A).H.T, np.ones(5)),
        (lambda A, k: pylops.VStack([A, pylops.Identity(1, 5)]), np.ones(2005)),
    ],
)
def test_chains_two_thousand_deep(grow, expected):
    operator = pylops.Identity(5)
    for k in range(2000):
        operator = grow(operator, k)
    linear = checked(operator, float, False).map
    np.testing.assert_allclose(linear.forward(np.ones(5)), expected)
    assert linear.depth <= 3 and linear.majorant(1.0)


def test_oversized_operators_are_refused():
    shared = nested = pylops.FirstDerivative(4)
    for _ in range(200):
        shared, nested = shared + shared, pylops.Flip(4) @ nested + pylops.Identity(4)
    cyclic = pylops.VStack([pylops.Identity(4)])
    cyclic.ops[0] = cyclic
    for operator in (shared, pylops.Flip(4) ** 10**9, (pylops.Flip(4) ** 1000) ** 1000, cyclic):
        with pytest.raises(ModelError, match="100,000"):
            lower(operator, float, False)
    with pytest.raises(ModelError, match="deep"):
        lower(nested, float, False)
