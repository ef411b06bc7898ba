"""Every CPU operator of pylops goes through plan and solve, and meets a dense solve."""

import numpy as np
import pylops
import pytest
from pylops import avo, basicoperators, medical, signalprocessing, waveeqprocessing
from pylops.utils.wavelets import ricker

import mmops as mm

pytestmark = pytest.mark.filterwarnings("ignore:::pylops", "ignore:::pywt", "ignore:A new implementation")

MODULES = (basicoperators, signalprocessing, avo.avo, avo.poststack, avo.prestack, waveeqprocessing, medical)
CLASSES = {name: getattr(module, name) for module in MODULES for name in module.__all__}
# Solvers and formulas, which are not operators, and a move to a GPU.
OTHERS = {
    *("PoststackInversion", "PrestackInversion", "MDD", "Marchenko", "SeismicInterpolation", "LSM", "Deghosting"),
    *("WavefieldDecomposition", "ToCupy", *(name for name in CLASSES if name.islower())),
}
NEEDS = {"DTCWT": "dtcwt", "UDCT": "curvelets", "AcousticWave2D": "devito", "CT2D": "astra"}
NEEDS |= dict.fromkeys(("DWT", "DWT2D", "DWTND", "SWT", "SWT2D", "SWTND"), "pywt")


def real(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def cplx(*shape):
    return real(*shape) + 1j * np.random.default_rng(1).normal(size=shape)


def matrix(*shape):
    return pylops.MatrixMult(real(*shape))


def given(*arguments, **keywords):
    return arguments, keywords


M, Z = matrix(4, 3), pylops.MatrixMult(cplx(4, 3), dtype=complex)
T, OFFSETS, SLOWNESS = np.arange(8) * 0.1, np.arange(3.0) - 1, np.array([-0.1, 0.05, 0.15])
WAVELET, ANGLES, GRID, CUBE = ricker(np.arange(3) * 0.004, 60)[0], np.array([0.0, 15, 30]), (4, 5), (3, 4, 4)
ENDS = np.array([[0.0, 30], [0, 0]])
WAVES = {"dt": 0.004, "dr": 10.0, "rho": 1e-3, "vel": 1500.0, "ntaper": 2, "nffts": (8, 8)}
SHOTS = {"nt": 6, "nr": 2, "ns": 4, "dt": 0.1}
GROUPS = {"times": np.array([[0, 0.05], [0.12, 0.2]]), "group_size": 2, "n_groups": 2}
SECTION = (np.arange(3) * 10.0, np.arange(4) * 10.0, np.arange(20) * 0.004, ENDS, ENDS, 1500.0, WAVELET, 2)
TABLE = np.abs(real(3, 4, 2)) % 3

# Arguments for each class. Several rows of one class differ after a space.
CASES = {
    "FunctionOperator": given(np.cumsum, lambda y: np.cumsum(y[::-1])[::-1], 5),
    "MemoizeOperator": given(M),
    "Regression": given(T, 2),
    "LinearRegression": given(T),
    "MatrixMult": given(real(4, 3), otherdims=2),
    "MatrixMult complex": given(cplx(4, 3), dtype=complex),
    "Diagonal": given(real(4), dims=GRID, axis=0),
    "Diagonal complex": given(cplx(4), dtype=complex),
    "Zero": given(3, 4),
    "Identity": given(3, 5),
    "Restriction": given(GRID, [4, 0, 4], inplace=False),
    "Flip": given(GRID, 0),
    "Symmetrize": given(GRID),
    "Spread": given((3, 4), (2, 4), table=np.floor(TABLE), dtable=TABLE % 1),
    "Transpose": given(CUBE, (2, 0, 1)),
    "Roll": given(GRID, shift=-2),
    "Pad": given(GRID, ((1, 0), (0, 2))),
    "Sum": given(CUBE, 1),
    "VStack": given([M, matrix(2, 3)]),
    "VStack complex": given([M, Z]),
    "HStack": given([M, Z]),
    "Block": given([[M, M], [M, matrix(4, 3)]]),
    "BlockDiag": given([M, pylops.FirstDerivative(4)]),
    "Kronecker": given(M, pylops.FirstDerivative(4)),
    "Real": given(4),
    "Imag": given(4),
    "Conj": given(4),
    "Smoothing1D": given(3, GRID),
    "Smoothing2D": given((3, 3), GRID),
    "SmoothingND": given((3, 3, 3), CUBE, axes=(0, 1, 2)),
    "CausalIntegration": given(GRID, kind="trapezoidal", removefirst=True),
    "FirstDerivative": given(GRID, edge=True, order=5),
    "SecondDerivative": given(GRID, axis=0, kind="backward", sampling=0.5),
    "Laplacian": given(GRID, weights=(1, -2), edge=True),
    "Gradient": given(CUBE, sampling=(1, 2, 3)),
    "FirstDirectionalDerivative": given(GRID, real(2)),
    "SecondDirectionalDerivative": given(GRID, real(2, *GRID)),
    "FFT": given(5, nfft=8, norm="none", fftshift_after=True),
    "FFT of real signals": given(6, real=True, dtype=float),
    "FFT2D": given(GRID, norm="1/n", ifftshift_before=True),
    "FFT2D of real signals": given(GRID, real=True, dtype=float),
    "FFTND": given(CUBE, nffts=(4, 3, 4)),
    "Shift": given(6, 1.3),
    "Shift of real signals": given(GRID, real(4), real=True, dtype=float),
    "Convolve1D": given(GRID, real(4), offset=1),
    "Convolve1D long": given(3, real(6), offset=1),
    "Convolve1D complex": given(6, cplx(3), offset=1, dtype=complex),
    "Convolve2D": given(GRID, real(2, 3), offset=(1, 0)),
    "ConvolveND": given(CUBE, real(3, 2), offset=(1, 1), axes=(0, 2)),
    "NonStationaryConvolve1D": given(8, real(2, 3), (1, 5)),
    "NonStationaryConvolve2D": given(GRID, real(2, 2, 3, 3), (0, 3), (1, 3)),
    "NonStationaryConvolve3D": given(CUBE, real(2, 2, 2, 3, 3, 3), (0, 2), (1, 3), (1, 3)),
    "NonStationaryFilters1D": given(real(8), 3, (1, 5)),
    "NonStationaryFilters2D": given(real(*GRID), (3, 3), (0, 3), (1, 3)),
    "Interp": given(6, np.array([0.5, 2.2, 4.0])),
    "Interp nearest": given(6, np.array([0.4, 2.2]), kind="nearest"),
    "Interp sinc": given(GRID, np.array([0.5, 2.2]), kind="sinc"),
    "InterpCubicSpline": given(6, np.array([0.5, 2.2, 4.1])),
    "Bilinear": given(np.array([[0.5, 2.2], [1.1, 3.0]]), GRID),
    "Downsample2D": given((6, 6), truncate=1.0),
    "Radon2D": given(T, OFFSETS, SLOWNESS),
    "Radon2D on the fly": given(T, OFFSETS, SLOWNESS, onthefly=True),
    "Radon3D": given(T[:4], OFFSETS, OFFSETS, SLOWNESS[:2], SLOWNESS[:2]),
    "FourierRadon2D": given(T, OFFSETS, SLOWNESS, 8),
    "FourierRadon3D": given(T[:4], OFFSETS, OFFSETS, SLOWNESS[:2], SLOWNESS[:2], 8),
    "ChirpRadon2D": given(T, OFFSETS, 0.3),
    "ChirpRadon3D": given(T[:4], OFFSETS, OFFSETS, (0.3, 0.3)),
    "Sliding1D": given(M, 9, 8, 4, 2),
    "Sliding2D": given(matrix(8, 4), (6, 2), (8, 2), 4, 2),
    "Sliding3D": given(matrix(32, 2), (2, 2, 2), (6, 6, 2), (4, 4), (2, 2), (1, 1, 2)),
    "Patch2D": given(matrix(16, 4), (4, 4), (6, 6), (4, 4), (2, 2), (2, 2)),
    "Patch3D": given(matrix(64, 2), (2, 2, 4), (6, 6, 6), (4, 4, 4), (2, 2, 2), (1, 1, 2)),
    "Fredholm1": given(real(2, 3, 4), nz=2),
    "Fredholm1 complex": given(cplx(2, 3, 4), dtype=complex),
    "DWT": given(7, wavelet="db2"),
    "DWT biorthogonal": given(16, wavelet="bior2.2"),
    "DWT2D": given(GRID, level=2),
    "DWTND": given(CUBE),
    "SWT": given(8, level=2),
    "SWT2D": given((4, 4)),
    "SWTND": given((2, 4, 4)),
    "Seislet": given(0.3 * real(4, 6)),
    "DCT": given(GRID, type=3),
    "DTCWT": given(16, level=2),
    "PWSprayer2D": given(GRID, 0.3 * real(*GRID), radius=2),
    "PWSmoother2D": given(GRID, 0.3 * real(*GRID), radius=2),
    "UDCT": given((16, 16), num_scales=2),
    "AVOLinearModelling": given(ANGLES, nt0=4),
    "PoststackLinearModelling": given(WAVELET, 8, spatdims=2),
    "PoststackLinearModelling explicit": given(WAVELET, 8, explicit=True, sparse=True),
    "PrestackLinearModelling": given(WAVELET, ANGLES, nt0=6),
    "PrestackLinearModelling explicit": given(WAVELET, ANGLES, nt0=6, explicit=True),
    "PrestackWaveletModelling": given(real(8, 3), ANGLES, 3),
    "MDC": given(cplx(3, 2, 2), 7, 1),
    "PressureToVelocity": given(6, 4, **WAVES),
    "UpDownComposition2D": given(4, 4, **WAVES),
    "UpDownComposition3D": given(3, (3, 3), **WAVES | {"dr": (10.0, 10.0), "nffts": (8, 8, 8)}),
    "PhaseShift": given(1500.0, 10.0, 6, np.fft.rfftfreq(6, 0.004), np.fft.fftshift(np.fft.fftfreq(4, 10))),
    "BlendingContinuous": given(**SHOTS, times=np.array([0, 0.25, 0.5, 0.83])),
    "BlendingGroup": given(**SHOTS, **GROUPS),
    "BlendingHalf": given(**SHOTS, **GROUPS),
    "Kirchhoff": given(*SECTION, mode="analytic"),
    "Kirchhoff dynamic": given(*SECTION, mode="analytic", dynamic=True),
    "AcousticWave2D": given((6, 6), (0, 0), (10, 10), np.full((6, 6), 1500.0), *ENDS[:, :1], *ENDS, 0, 20, nbl=2),
    "CT2D": given((4, 4), 1.0, 6, ANGLES / 20, "cpu"),
    "MRI2D": given((4, 4), real(4, 4) > 0),
}
# These go through a transform of real signals, which ignores an imaginary part.
REAL_ONLY = ("Shift of real signals", "MDC", "PhaseShift", "BlendingGroup", "BlendingHalf")
COMPILED = ("Convolve2D", "Gradient", "DWT", "Radon2D", "MRI2D", "PoststackLinearModelling", "Kronecker", "Sliding1D")


def built(case):
    name, (arguments, keywords) = case.split()[0], CASES[case]
    if name not in CLASSES:
        pytest.skip(f"pylops {pylops.__version__} has no {name}")
    if name in NEEDS:
        pytest.importorskip(NEEDS[name])
    operator = CLASSES[name](*arguments, **keywords)
    return operator[0] if name == "Interp" else operator


def dense(operator, dtype, ignores_imaginary):
    """The images of the unknown's real coordinates, from pylops's own forward map."""
    units, label = np.eye(operator.shape[1]), np.dtype(operator.dtype)
    takes_complex = label.kind == "c" and not getattr(operator, "real", False)
    images = np.array([operator.matvec(unit.astype(complex if takes_complex else float)) for unit in units]).T
    if dtype is float:
        return images
    if label.kind != "c" and not ignores_imaginary:
        return np.hstack([images, 1j * images])
    return np.hstack([images, np.array([operator.matvec(1j * unit) for unit in units]).T])


def check(case, dtype, plans):
    operator = built(case)
    A, x = dense(operator, dtype, case in REAL_ONLY), mm.Variable(operator.dims, dtype=dtype)
    size = np.linalg.norm(A, 2) or 1.0
    y = size * (cplx if np.iscomplexobj(A) else real)(A.shape[0])
    weight = 0.05 * size**2
    expected = np.linalg.solve((A.conj().T @ A).real + weight * np.eye(A.shape[1]), (A.conj().T @ y).real)
    expected = expected[: x.size] + 1j * expected[x.size :] if dtype is complex else expected
    problem = mm.Problem(mm.least_squares(operator @ x - y) + weight * mm.least_squares(x))
    single = np.finfo(operator.dtype).bits == 32
    for options in plans:
        result = problem.solve(problem.plan(**options), tol=None if single else 1e-9)
        assert result.converged
        np.testing.assert_allclose(result[x].ravel(), expected, atol=1e-3 if single else 1e-6, err_msg=str(options))


def test_no_operator_is_left_out():
    assert set(CLASSES) - OTHERS <= {case.split()[0] for case in CASES}


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("case", CASES)
def test_operator_meets_a_dense_solve(case, dtype):
    check(case, dtype, [{}, {"scheme": "3mg"}, {"scheme": "vmfb"}])


@pytest.mark.parametrize("case", COMPILED)
def test_operator_meets_a_dense_solve_on_compiled_loops(case):
    check(case, complex if case == "MRI2D" else float, [{"scheme": "3mg", "compiled": True}])
