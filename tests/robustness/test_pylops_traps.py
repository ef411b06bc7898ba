"""The ways in which pylops misleads: each is handled or refused by name, from declaration to answer."""

import numba
import numpy as np
import pylops
import pytest
import scipy.sparse
from pylops import signalprocessing as signal

import mmops as mm
from tests.support import Counted

pytestmark = pytest.mark.filterwarnings("ignore:::pylops", "ignore:::pywt")

RNG = np.random.default_rng(0)
R = RNG.normal(size=(6, 6))
C = R.T + 1j * RNG.normal(size=(6, 6))
EYE = np.eye(6)
F = np.fft.fft(EYE, norm="ortho")
D = pylops.FirstDerivative(6).todense()
COUNTS = RNG.integers(0, 200, (6, 6))
COMPLEX = pylops.MatrixMult(C, dtype=complex)

# An operator, and what it should do to a vector.
HANDLED = {
    "FFT2D's SciPy adjoint": (
        signal.FFT2D((2, 3), engine="scipy", norm="none"),
        lambda x: np.fft.fft2(x.reshape(2, 3)).ravel(),
    ),
    "complex LIL matrix": (pylops.MatrixMult(scipy.sparse.lil_matrix(C), dtype=complex), lambda x: C @ x),
    "1j times a real-linear operator": (1j * pylops.Conj(6), lambda x: 1j * x.conj()),
    "1j times an opaque real-linear operator": (1j * Counted(pylops.Conj(6)), lambda x: 1j * x.conj()),
    "Restriction @ FFT": (pylops.Restriction(6, [4, 1]) @ signal.FFT(6), lambda x: (F @ x)[[4, 1]]),
    "derivative @ FFT": (pylops.FirstDerivative(6) @ signal.FFT(6), lambda x: D @ F @ x),
    "opaque derivative @ FFT": (Counted(pylops.FirstDerivative(6)) @ signal.FFT(6), lambda x: D @ F @ x),
    "real stack": (pylops.VStack([pylops.Identity(6)] * 2), lambda x: np.tile(x, 2)),
    "complex Diagonal labelled real": (pylops.Diagonal(C[0]), lambda x: C[0] * x),
    "conj keeps its matrix": (COMPLEX.conj(), lambda x: C.conj() @ x),
    "transpose": (COMPLEX.T, lambda x: C.T @ x),
    "toreal": (COMPLEX.toreal(adj=False), lambda x: (C @ x).real),
    "stack of integer matrices": (
        pylops.VStack([pylops.MatrixMult(COUNTS.astype(np.uint8), dtype=np.uint8)] * 2),
        lambda x: np.tile(COUNTS @ x, 2),
    ),
    "derivative labelled uint8": (pylops.FirstDerivative(6, dtype=np.uint8), lambda x: D @ x),
    "returns its input": (Counted(pylops.Identity(6)) + Counted(pylops.Identity(6)), lambda x: 2 * x),
    "returns its cache": (pylops.MemoizeOperator(Counted(pylops.MatrixMult(R))), lambda x: R @ x),
    "columns of a product": ((COMPLEX @ COMPLEX).apply_columns([0, 3]), lambda x: (C @ C)[:, [0, 3]] @ x),
    "repeated indices": (pylops.Restriction(6, [2, 2, 5]), lambda x: x[[2, 2, 5]]),
    "truncating FFT": (signal.FFT(6, nfft=4), lambda x: np.fft.fft(x[:4], norm="ortho")),
    "forced flat": (pylops.Sum((2, 3), axis=0, forceflat=True), lambda x: x[:3] + x[3:]),
}


@pytest.mark.parametrize("scheme", [None, "3mg", "vmfb"])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32, np.complex64])
@pytest.mark.parametrize("trap", HANDLED)
def test_trap_is_handled(trap, dtype, scheme):
    operator, meaning = HANDLED[trap]
    x, units = mm.Variable(operator.shape[1], dtype=dtype), np.eye(operator.shape[1])
    units = np.vstack([units, 1j * units]) if x.dtype.kind == "c" else units
    A, y = np.array([meaning(unit) for unit in units]).T, np.resize(C, operator.shape[0])
    weight = 0.1 * np.linalg.norm(A, 2) ** 2
    expected = np.linalg.solve((A.conj().T @ A).real + weight * np.eye(len(units)), (A.conj().T @ y).real) @ units
    result = mm.Problem(mm.least_squares(operator @ x - y) + weight * mm.least_squares(x)).solve(scheme=scheme)
    assert result.converged and result[x].dtype == dtype
    np.testing.assert_allclose(result[x], expected, atol=500 * max(1e-7, np.finfo(dtype).eps) * abs(expected).max())


REFUSED = {
    "NonStationaryConvolve1D fails the dot test": signal.NonStationaryConvolve1D(6, C[:2, :3], (1, 4), dtype=complex),
    "NonStationaryConvolve2D fails the dot test": signal.NonStationaryConvolve2D(
        (4, 4), C.reshape(2, 2, 3, 3), (0, 3), (0, 3), dtype=complex
    ),
    "boolean mask": pylops.Restriction(6, R[0] > 0),
    "NonStationaryFilters1D.matvec raised.*int64": signal.NonStationaryFilters1D(R[0], 3, (1, 4), dtype=int),
}


@pytest.mark.parametrize("message", REFUSED)
def test_trap_is_refused_by_name(message):
    operator = REFUSED[message]
    x = mm.Variable(operator.shape[1], dtype=complex)
    with pytest.raises(mm.ModelError, match=message):
        mm.Problem(mm.least_squares(operator @ x - 1)).plan()


@pytest.mark.parametrize(("wavelet", "length"), [("haar", 12), ("bior2.2", 16), ("dmey", 128), ("sym4", 16)])
def test_a_wavelet_that_is_not_quite_unitary_is_not_taken_for_it(wavelet, length):
    cvxpy = pytest.importorskip("cvxpy")
    W, y = signal.DWT(length, wavelet=wavelet), np.random.default_rng(1).normal(size=length)
    x, z = mm.Variable(length), cvxpy.Variable(length)
    result = mm.Problem(mm.least_squares(x - y) + 0.3 * mm.l1(W @ x)).solve(tol=1e-9)
    best = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(z - y) / 2 + 0.3 * cvxpy.norm1(W.todense() @ z))).solve()
    assert result.value == pytest.approx(best, rel=1e-6)


def test_a_convolution_is_not_taken_for_a_circulant():
    H, x = signal.Convolve1D(600, np.array([1.0, 3, 1]), offset=1), mm.Variable(600)
    np.testing.assert_allclose(mm.Problem(mm.least_squares(H @ x - H @ np.ones(600))).solve(tol=1e-10)[x], 1, 1e-7)


@pytest.mark.parametrize("scheme", [None, "3mg", "vmfb"])
@pytest.mark.parametrize("hidden", [False, True])
def test_a_single_precision_operator_under_a_double_variable_converges(hidden, scheme):
    rng = np.random.default_rng(2)
    A, y = rng.normal(size=(300, 200)).astype(np.float32), rng.normal(size=300)
    operator, x = pylops.MatrixMult(A, dtype=np.float32), mm.Variable(200)
    result = mm.Problem(mm.least_squares((Counted(operator) if hidden else operator) @ x - y)).solve(scheme=scheme)
    assert result.converged and result[x].dtype == np.float64
    np.testing.assert_allclose(result[x], np.linalg.lstsq(A.astype(float), y)[0], atol=1e-4)


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_loop_with_a_data_race_runs_on_one_thread(wrapped):
    if numba.get_num_threads() < 2:
        pytest.skip("one thread cannot race")
    arguments = (4, 4), R.reshape(2, 2, 3, 3), (0, 3), (0, 3)
    operator, threads = signal.NonStationaryConvolve2D(*arguments, engine="numba"), set()

    def loop(*values, rmatvec):
        if not rmatvec:
            threads.add(numba.get_num_threads())
        return operator._matvec_rmatvec(*values, rmatvec)

    # The same loop, spared its long compilation.
    operator._mvrmv = loop
    outer = Counted(operator) if wrapped else operator
    x = mm.Variable(16)
    assert mm.Problem(mm.least_squares(outer @ x - 1) + mm.least_squares(x)).solve().converged
    assert threads == {1} and numba.get_num_threads() > 1
