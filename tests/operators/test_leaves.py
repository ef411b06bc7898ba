"""Each fast leaf against the operator that it replaces, and each of its facts against the dense matrix."""

import itertools
import pickle

import numpy as np
import pylops
import pytest
import pywt
import scipy.signal
import scipy.sparse
from pylops.signalprocessing import DCT, DWT, DWT2D, DWTND, FFT, FFTND

from mmops.arrays import as_real
from mmops.errors import ModelError
from mmops.kernels import threads
from mmops.operators.primitives import filtering
from mmops.operators.primitives.convolution import convolution
from mmops.operators.primitives.derivative import derivative, gradient
from mmops.operators.primitives.fourier import cosine, fourier
from mmops.operators.primitives.kernel_convolution import kernel_convolution
from mmops.operators.primitives.matrix import matrix
from mmops.operators.primitives.wavelet import wavelet

both_paths = pytest.mark.parametrize("compiled", [False, True])
both_boundaries = pytest.mark.parametrize("boundary", ["zero", "periodic"])
DTYPES = [np.float64, np.complex128, np.float32, np.complex64]
# The dtypes of an input and of the coefficients that act on it.
MIXES = [(float, float), (complex, float), (float, complex), (complex, complex), (np.float32, float)]


def draw(shape, dtype=float, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *np.atleast_1d(shape)))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def tolerance(leaf):
    return 200 * np.finfo(leaf.input_dtype).eps


def assert_close(actual, expected, relative):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=relative * max(np.abs(expected).max(initial=0), 1))


def real_matrix(function, leaf):
    """The matrix of ``function`` on real coordinates, in double precision."""
    dtype, image = np.result_type(leaf.input_dtype, float), np.result_type(leaf.output_dtype, float)
    units = np.eye(leaf.columns * dtype.itemsize // 8).view(dtype)
    return np.array([as_real(np.ravel(function(unit)).astype(image)) for unit in units]).T


def check_products(leaf, function):
    x, y = draw(leaf.columns, leaf.input_dtype, 1), draw(leaf.rows, leaf.output_dtype, 2)
    kept = x.copy(), y.copy()
    image, back = np.full_like(y, np.nan), np.full_like(x, np.nan)
    leaf.apply(x, image, False)
    leaf.apply_adjoint(y, back, False)
    assert_close(image, np.ravel(function(x.astype(np.result_type(x, float)))), tolerance(leaf))
    scale = max(np.linalg.norm(image) * np.linalg.norm(y), 1)
    assert abs(np.vdot(image, y).real - np.vdot(x, back).real) <= tolerance(leaf) * scale
    for method, source, start, added in (leaf.apply, x, y, image), (leaf.apply_adjoint, y, x, back):
        total = start.copy()
        method(source, total, True)
        assert_close(total, start + added, tolerance(leaf))
    assert np.array_equal(x, kept[0]) and np.array_equal(y, kept[1])


def check(leaf, function):
    check_products(leaf, function)
    A, tol = real_matrix(function, leaf), tolerance(leaf)
    row_parts, column_parts = len(A) // leaf.rows, A.shape[1] // leaf.columns
    x, y = draw(leaf.columns, leaf.input_dtype, 3), draw(leaf.rows, leaf.output_dtype, 4)
    assert_close(as_real(leaf.adjoint(y)), A.T @ as_real(y), tol)
    gram = A.T @ A
    eigenvalues = np.linalg.eigvalsh(gram)
    slack = tol * max(eigenvalues[-1], 1)
    assert leaf.norm().value ** 2 >= eigenvalues[-1] - slack
    if gain := leaf.least_gain():
        assert 0 < gain.value**2 <= eigenvalues[0] + slack
    for scale, product in (leaf.gram_scale(), gram), (leaf.cogram_scale(), A @ A.T):
        if scale:
            assert_close(product, scale.value * np.eye(len(product)), tol)
    if leaf.nonnegative():
        assert row_parts == 1 and A.min() >= -tol
    if magnitude := leaf.magnitude():
        bound = real_matrix(lambda unit: magnitude.value.forward(unit.astype(abs(x).dtype)), magnitude.value)
        moduli = np.linalg.norm(A[:, ::column_parts].reshape(leaf.rows, row_parts, -1), axis=1)
        assert (bound >= moduli - slack).all()
    for weights in 0.7, np.abs(y) ** 2:
        weighted = A.T @ (np.repeat(np.broadcast_to(weights, leaf.rows), row_parts)[:, None] * A)
        assert_close(leaf.dense_gram(weights), weighted, tol)
        diagonal = np.repeat(np.broadcast_to(leaf.majorant(weights).value, leaf.columns), column_parts)
        assert np.linalg.eigvalsh(np.diag(diagonal) - weighted)[0] >= -slack * np.max(weights)
        estimate = leaf.gram_diagonal(weights)
        if np.ndim(estimate):
            assert_close(estimate, np.diag(weighted)[::column_parts], tol)
    for spectrum, image in (leaf.spectrum(), leaf.forward(x)), (leaf.gram_spectrum(), leaf.adjoint(leaf.forward(x))):
        if spectrum and spectrum.exact:
            assert_close(circulant(spectrum, x), image, tol)
    assert leaf.cost > 0 and leaf.dense_gram_cost > 0 and leaf.describe()
    assert np.array_equal(pickle.loads(pickle.dumps(leaf)).forward(x), leaf.forward(x))


def circulant(spectrum, x):
    return np.fft.ifftn(spectrum.values * np.fft.fftn(x.reshape(spectrum.shape))).ravel()


def convolve(signal, kernel, boundary):
    margins = [(k - 1 - k // 2, k // 2) for k in kernel.shape]
    padded = np.pad(signal, margins, "wrap" if boundary == "periodic" else "constant")
    return scipy.signal.convolve(padded, kernel, "valid", "direct")


@pytest.fixture
def threaded(monkeypatch):
    monkeypatch.setattr(threads, "THREADS", 3)
    monkeypatch.setattr(threads, "SMALLEST_SHARE_NS", 1)


SIZES = [
    ((13,), (4,)),
    ((3,), (10,)),
    ((1,), (3,)),
    ((5,), (1,)),
    ((5, 6), (3, 2)),
    ((3, 4), (3, 4)),
    ((2, 3), (6, 5)),
    ((5, 3), (3, 1)),
    ((3, 7), (1, 4)),
    ((3, 2, 4), (2, 1, 3)),
    ((3, 3, 2), (3, 2, 2)),
]


@both_paths
@both_boundaries
@pytest.mark.parametrize(("shape", "kernel_shape"), SIZES)
def test_convolution(shape, kernel_shape, boundary, compiled):
    for dtype, coefficients in MIXES:
        kernel = draw(kernel_shape, coefficients)
        leaf = convolution(shape, kernel, boundary, dtype, compiled)
        check(leaf, lambda x, kernel=kernel: convolve(x.reshape(shape), kernel, boundary))


@both_paths
@both_boundaries
@pytest.mark.parametrize("taps", [[0, 0, 0], [0, 0, 0, 0, 2], [1, 3, 0, 0, 0, 0, 0], [0, 2, 0], [1, 0, 0, 0, -1, 0, 0]])
@pytest.mark.parametrize("length", [2, 3, 9])
def test_convolution_trims_zeros(length, taps, boundary, compiled):
    for shape, kernel in ((length,), np.array(taps)), ((length, 4), np.outer(taps, taps[::-1])):
        leaf = convolution(shape, kernel, boundary, float, compiled)
        check(leaf, lambda x, shape=shape, kernel=kernel: convolve(x.reshape(shape), kernel, boundary))


def separable(*lengths, seed=0):
    return np.prod(np.broadcast_arrays(*np.ix_(*(draw(n, seed=seed + n) for n in lengths))), axis=0)


@both_boundaries
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("algorithm", "shape", "kernel"),
    [
        ("direct", (2500,), draw(41)),
        ("direct", (3, 1100), draw((2, 5))),
        ("direct", (40, 45), draw((7, 1))),
        ("direct", (2, 50, 150), draw((1, 5, 13)) * (draw((1, 5, 13), seed=1) > -1)),
        ("direct", (40, 200), np.eye(6)[[0, 1, 3]].T * 2),
        ("direct", (4, 9, 70), draw((2, 3, 4))),
        ("direct", (20, 70, 3), draw((3, 4, 1))),
        ("direct", (20, 128), draw((3, 2), complex)),
        ("separable", (30, 177), separable(7, 9)),
        ("separable", (9, 12, 64), separable(7, 6, 5)),
        ("rank-2", (30, 80), separable(11, 12) + separable(11, 12, seed=5)),
        ("FFT", (40, 45), draw((35, 38))),
    ],
)
def test_every_algorithm_on_threads(algorithm, shape, kernel, dtype, boundary, threaded):
    leaf = convolution(shape, kernel, boundary, dtype, True)
    assert leaf.algorithm.name == algorithm
    check_products(leaf, lambda x: convolve(x.reshape(shape), kernel, boundary))


@both_boundaries
@pytest.mark.parametrize("algorithm", [filtering.RowFilter, filtering.NumPyFilter, filtering.FFTFilter])
def test_algorithms_agree_where_they_would_not_be_chosen(algorithm, boundary):
    for shape, kernel_shape in SIZES[:2] + SIZES[4:]:
        kernel = draw(kernel_shape)
        leaf = convolution(shape, kernel, boundary, float, True)
        leaf.algorithm, leaf.adjoint_algorithm = algorithm(leaf.filter), algorithm(leaf.filter.adjoint())
        check_products(leaf, lambda x, shape=shape, kernel=kernel: convolve(x.reshape(shape), kernel, boundary))


def test_a_nearly_separable_kernel_is_not_rounded_off():
    kernel = separable(9, 9) + 1e-11 * draw((9, 9))
    leaf = convolution((20, 64), kernel, "zero", float, True)
    check_products(leaf, lambda x: convolve(x.reshape(20, 64), kernel, "zero"))


@pytest.mark.parametrize("seed", range(5))
def test_the_norm_from_a_coarse_grid_is_a_tight_bound(seed):
    kernel = draw(6, complex if seed % 2 else float, seed)
    peak = np.abs(np.fft.fft(kernel, 100_000)).max()
    assert peak <= convolution((100_000,), kernel, "periodic", complex, False).norm().value <= 1.01 * peak


@both_paths
@both_boundaries
@pytest.mark.parametrize(("shape", "kernel_shape"), [*SIZES, ((9, 11), (4, 3)), ((7, 6, 8), (2, 3, 2))])
def test_kernel_convolution(shape, kernel_shape, boundary, compiled):
    for dtype, coefficients in MIXES:
        signal = draw(shape, coefficients)
        leaf = kernel_convolution(signal, kernel_shape, boundary, dtype, compiled)
        check(leaf, lambda h, signal=signal: convolve(signal, h.reshape(kernel_shape), boundary))


@both_boundaries
@pytest.mark.parametrize(("shape", "kernel_shape"), [((20_000,), (9,)), ((3, 9000), (2, 5))])
def test_kernel_convolution_of_a_long_signal_on_threads(shape, kernel_shape, boundary, threaded):
    signal = draw(shape)
    leaf = kernel_convolution(signal, kernel_shape, boundary, float, True)
    assert leaf.direct

    def function(h):
        return convolve(signal, h.reshape(kernel_shape), boundary)

    check_products(leaf, function)
    A, weights = real_matrix(function, leaf), draw(leaf.rows) ** 2
    assert_close(leaf.dense_gram(2.0), 2 * A.T @ A, 1e-13)
    assert_close(leaf.dense_gram(weights), A.T @ (weights[:, None] * A), 1e-13)


@both_paths
@pytest.mark.parametrize("edge", [False, True])
@pytest.mark.parametrize("kind", ["forward", "centered", "backward"])
@pytest.mark.parametrize(("degree", "order"), [(1, 3), (1, 5), (2, 3)])
def test_derivative(degree, order, kind, edge, compiled):
    cases = [((n,), 0) for n in (1, 2, 3, 4, 5, 10, 11, 12, 17)] + [((2, 13, 2), 1), ((3, 5), -1)]
    for (shape, axis), dtype in zip(cases, itertools.cycle(DTYPES)):
        options = {"kind": kind, "edge": edge, "sampling": 0.7}
        wide = np.result_type(dtype, float)
        if degree == 1:
            operator = pylops.FirstDerivative(shape, axis, order=order, dtype=wide, **options)
        else:
            operator = pylops.SecondDerivative(shape, axis, dtype=wide, **options)
        options |= {"degree": degree, "order": order, "input_dtype": dtype, "compiled": compiled}
        try:
            operator.matvec(np.zeros(operator.shape[1]))
        except IndexError:
            with pytest.raises(ModelError, match="too short"):
                derivative(shape, axis, **options)
        else:
            check(derivative(shape, axis, **options), operator.matvec)


@both_paths
@pytest.mark.parametrize(("kind", "edge"), [("forward", False), ("backward", False), ("centered", True)])
def test_gradient(kind, edge, compiled, threaded):
    for shape, dtype in zip([(4, 5), (2, 3, 4), (14,), (3, 12), (45, 77), (7, 30, 13)], itertools.cycle(DTYPES)):
        options = {"kind": kind, "edge": edge, "sampling": (0.5, 1.0, 3.0)[: len(shape)]}
        leaf = gradient(shape, input_dtype=dtype, compiled=compiled, **options)
        operator = pylops.Gradient(shape, dtype=np.result_type(dtype, float), **options)
        (check if leaf.columns < 100 else check_products)(leaf, operator.matvec)
        assert leaf.forward_differences == (kind == "forward")


def test_inexact_spectra_hold_away_from_the_edges():
    shape, x = (14, 15), np.pad(draw((4, 5)), 5).ravel()
    options = {"edge": True, "input_dtype": float, "compiled": False}
    for leaf in (
        convolution(shape, draw((3, 4)), "zero", float, False),
        derivative(shape, 1, degree=1, kind="centered", order=5, sampling=2.0, **options),
        derivative(shape, 0, degree=2, kind="forward", order=3, sampling=2.0, **options),
        gradient(shape, kind="forward", sampling=(1.0, 2.0), **options),
    ):
        assert not leaf.gram_spectrum().exact
        assert_close(circulant(leaf.gram_spectrum(), x), leaf.adjoint(leaf.forward(x)), 1e-13)
        if leaf.rows == leaf.columns:
            assert_close(circulant(leaf.spectrum(), x), leaf.forward(x), 1e-13)


def middle_product(A, before=1, after=1):
    return lambda x: A @ x.reshape(before, -1, after)


@pytest.mark.parametrize(("before", "after"), [(1, 1), (3, 1), (1, 2), (2, 3), (2, 16)])
@pytest.mark.parametrize(("dtype", "coefficients"), MIXES)
def test_dense_matrix(dtype, coefficients, before, after):
    A = draw((4, 6), coefficients)
    for view in A, A.T, A[::2, ::2], np.linalg.qr(A.T)[0], 2 * np.linalg.qr(A.T)[0].T:
        if view.size * before * after < 500:
            check(matrix(view, dtype, True, before, after), middle_product(view, before, after))


def test_facts_of_an_orthogonal_matrix_are_found_without_a_copy():
    Q = 3 * np.linalg.qr(draw((7, 4)))[0]
    tall, wide = matrix(Q, float, True), matrix(Q.T, complex, True)
    assert np.shares_memory(wide.explicit().matrix, Q)
    found = tall.gram_scale(), wide.cogram_scale(), tall.norm(), tall.least_gain()
    assert [fact.value for fact in found] == pytest.approx([9, 9, 3, 3])


def sparse_entries(shape, dtype):
    A = draw(shape, dtype) * (draw(shape, seed=1) > 0.3)
    A[2] = A[-1] = A[:, 1] = 0
    return A


@both_paths
@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize(
    ("dtype", "coefficients", "before", "after"),
    [(*mix, 1, 1) for mix in MIXES] + [(float, float, 2, 3), (float, float, 1, 2)],
)
def test_sparse_matrix(dtype, coefficients, before, after, layout, compiled, threaded):
    A = sparse_entries((7, 13), coefficients)
    leaf = matrix(scipy.sparse.coo_array(A).asformat(layout), dtype, compiled, before, after)
    check(leaf, middle_product(A, before, after))
    if before == after == 1:
        index = np.array([0, 1, 5])
        check(leaf.take_columns(index), middle_product(A[:, index]))
        assert not leaf.take_columns(index[:0]).forward(np.zeros(0, dtype)).any()
    else:
        assert leaf.take_columns(np.arange(2)) is None


@pytest.mark.parametrize("layout", ["coo", "lil", "dok", "dia", "bsr", "csr"])
def test_sparse_formats_and_integer_entries(layout):
    for A in (100 * sparse_entries((6, 4), float)).astype(np.int16), np.zeros((3, 2), bool):
        check(matrix(scipy.sparse.coo_matrix(A).asformat(layout), float, True), middle_product(A))


@both_paths
@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.csc_array])
def test_an_untidy_sparse_matrix_is_left_as_it_was(kind, dtype, compiled):
    arrays = np.array([1.0, -2, 3, 4, 5]), np.array([2, 0, 2, 1, 0], np.int32), np.array([0, 3, 3, 5], np.int32)
    A = kind(tuple(array.copy() for array in arrays), (3, 3))
    dense, leaf = A.toarray(), matrix(A, dtype, compiled)
    check_products(leaf, middle_product(dense))
    check_products(leaf.take_columns(np.array([0, 2])), middle_product(dense[:, ::2]))
    assert_close(leaf.dense_gram(np.ones(3)), dense.T @ dense, 1e-14)
    assert np.linalg.eigvalsh(np.diag(leaf.majorant(1.0).value * np.ones(3)) - dense.T @ dense)[0] >= -1e-5
    assert (leaf.magnitude().value.forward(np.ones(3, dtype)) >= abs(dense).sum(axis=1)).all()
    assert all(map(np.array_equal, arrays, (A.data, A.indices, A.indptr)))


@both_paths
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_bounds_of_a_matrix_too_large_for_its_singular_values(kind, compiled):
    A = sparse_entries((270, 260), float) * np.where(draw((270, 260), seed=5) > 0, 1, 1j)
    leaf, weights = matrix(kind(A), float, compiled), draw(270) ** 2
    check_products(leaf, middle_product(A))
    gram = (A.conj().T @ (weights[:, None] * A)).real
    assert leaf.norm().value >= np.linalg.norm(np.vstack([A.real, A.imag]), 2)
    assert np.linalg.eigvalsh(np.diag(leaf.majorant(weights).value) - gram)[0] >= -1e-10


@pytest.mark.parametrize("norm", ["ortho", "none", "1/n"])
@pytest.mark.parametrize(("real", "dtype"), [(False, complex), (False, float), (True, float), (True, np.float32)])
@pytest.mark.parametrize(
    ("shape", "axes", "lengths", "before", "after"),
    [
        ((6,), (0,), (6,), (False,), (False,)),
        ((5, 2), (0,), (8,), (True,), (True,)),
        ((2, 7), (-1,), (5,), (True,), (False,)),
        ((3, 2, 4), (2, 0), (3, 5), (False, True), (True, False)),
        ((2, 64), (0, 1), (2, 64), (False, False), (False, False)),
        ((3, 4), (0, 1), (3, 4), (True, True), (True, True)),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fourier(shape, axes, lengths, before, after, real, dtype, norm):
    options = {"norm": norm, "real": real, "dtype": np.result_type(dtype, float)}
    if len(axes) == 1:
        operator = FFT(shape, axes[0], lengths[0], ifftshift_before=before[0], fftshift_after=after[0], **options)
    else:
        operator = FFTND(shape, axes, lengths, ifftshift_before=before, fftshift_after=after, **options)
    shifts = {"ifftshift_before": before, "fftshift_after": after}
    check(fourier(shape, axes, lengths, norm=norm, real=real, input_dtype=dtype, **shifts), operator.matvec)


@pytest.mark.parametrize(("kind", "dtype"), list(enumerate(DTYPES, 1)))
@pytest.mark.parametrize("axes", [None, (-1,), (2, 0)])
def test_cosine(axes, kind, dtype):
    check(cosine((3, 2, 4), axes, kind, dtype), DCT((3, 2, 4), kind, axes).matvec)


def pylops_wavelet(shape, axes, name, level):
    kind = {1: DWT, 2: DWT2D, 3: DWTND}[len(axes)]
    return kind(shape, axes[0] if len(axes) == 1 else axes, wavelet=name, level=level, dtype=complex).matvec


@both_paths
@pytest.mark.parametrize("name", ["haar", "db4", "sym5", "bior2.2", "rbio3.1", "dmey"])
@pytest.mark.filterwarnings("ignore:Level value")
def test_wavelet(name, compiled, threaded):
    cases = [
        ((16,), (0,), 4),
        ((8, 4), (0, 1), 2),
        ((8, 3), (0,), 2),
        ((4, 3, 4), (2, 0), 1),
        ((2, 4, 4), (0, 1, 2), 1),
        ((3, 8), (-1,), 0),
        ((32, 2), (0, 1), 1),
        ((16, 128), (0, 1), 3),
        ((8, 16, 5), (0, 1), 2),
        ((16, 70), (0,), 2),
    ]
    for (shape, axes, level), dtype in zip(cases, itertools.cycle(DTYPES)):
        leaf, transform = wavelet(shape, axes, name, level, dtype, compiled), pylops_wavelet(shape, axes, name, level)
        function = transform if np.dtype(dtype).kind == "c" else lambda x, transform=transform: transform(x).real
        (check if leaf.columns < 100 else check_products)(leaf, function)


@pytest.mark.filterwarnings("ignore:Level value")
def test_every_discrete_wavelet():
    for name in pywt.wavelist(kind="discrete"):
        leaf = wavelet((32,), (0,), name, 2, complex, True)
        check_products(leaf, pylops_wavelet((32,), (0,), name, 2))
        if name.startswith(("haar", "db")):
            assert leaf.gram_scale().value == leaf.cogram_scale().value == 1
        elif name in ("sym5", "dmey"):
            assert leaf.gram_scale() is None and 1 < leaf.norm().value < 1.02


def test_refusals():
    with pytest.raises(ModelError, match="boundary"):
        convolution((4,), np.ones(3), "mirror", float, False)
    with pytest.raises(ModelError, match="same number of axes"):
        kernel_convolution(np.ones((4, 4)), (3,), "zero", float, False)
    with pytest.raises(ModelError, match="sampling"):
        gradient((4,), kind="forward", edge=False, sampling=(0.0,), input_dtype=float, compiled=False)
    with pytest.raises(ModelError, match="divisible"):
        wavelet((6,), (0,), "haar", 2, float, False)
