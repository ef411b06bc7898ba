"""The constructors simplify, and composites keep the facts that the planner needs."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from pylops import signalprocessing as sp

from mmops.operators import build
from mmops.operators.facts.estimates import estimate_norm
from mmops.operators.primitives.convolution import convolution
from mmops.operators.primitives.matrix import matrix
from mmops.operators.reading.walker import lower

rng = np.random.default_rng(0)


def test_products_and_sums_simplify():
    d, flip = np.arange(1.0, 5), build.gather([3, 2, 1, 0], 4, float)
    D = build.diagonal(d, 4, float)
    assert build.compose(flip, flip).describe() == "identity"
    assert build.gather([1, 2], 4, float).describe() == "slice"
    assert build.add([flip, build.scaled(flip, -1)]).describe() == "zero"
    merged = build.add([build.scaled(build.compose(D, D), 2), build.identity(4, float)])
    np.testing.assert_array_equal(merged.values, 2 * d**2 + 1)
    assert build.compose(build.real_part(4, complex), build.to_complex(4, float)).describe() == "identity"


def test_single_precision_stays_single():
    scaled = build.scaled(build.diagonal(np.arange(3.0), 3, np.float32), np.complex128(2j))
    assert scaled.output_dtype == scaled.forward(np.ones(3, np.float32)).dtype == np.complex64


def test_mismatched_dtypes_are_a_programming_error():
    with pytest.raises(ValueError, match="cannot follow"):
        build.compose(build.identity(3, float), build.identity(3, complex))


def test_selection_sees_through_moves_and_diagonals():
    operator = pylops.Restriction(6, [4, 1]) @ pylops.Diagonal(np.arange(1.0, 7)) @ pylops.Roll(6) @ pylops.Flip(6)
    operator = operator @ pylops.Transpose((2, 3), (1, 0)).H
    chosen, x = lower(operator, float, False).selection(), rng.random(6)
    np.testing.assert_allclose(chosen.scale * x[chosen.index], operator.matvec(x))
    assert build.gather([1, 1], 3, float).selection() is None


def test_only_a_unitary_operator_has_both_scales():
    assert lower(3 * sp.FFT(4) @ pylops.Flip(4), complex, False).cogram_scale().value == pytest.approx(9)
    assert lower(sp.FFT(4), float, False).cogram_scale() is None
    padded = lower(sp.DWT(6), float, False)
    assert padded.gram_scale().value == pytest.approx(1) and padded.cogram_scale() is None
    assert build.diagonal([1, 1 + 1e-9], 2, float).gram_scale() is None


@pytest.mark.parametrize("dtype", [float, complex])
def test_spectra_of_composites(oracle, dtype):
    F, blur = sp.FFT2D((3, 4), fftshift_after=True), convolution((3, 4), rng.random((3, 2)), "periodic", dtype, False)
    differences = [pylops.Roll((3, 4), axis=axis) - pylops.Identity(12) for axis in (0, 1)]
    sampled = lower(pylops.Restriction(12, [0, 5, 7]) @ F, dtype, False)
    circulants = [
        build.add([build.compose(blur, build.adjoint(blur)), build.scaled(blur, 2)]),
        lower(F.H @ pylops.Diagonal(rng.random((3, 4))) @ F, dtype, False),
    ]
    assert all(linear.spectrum().exact for linear in circulants)
    for linear in (*circulants, sampled, build.compose(sampled, blur), lower(pylops.VStack(differences), dtype, False)):
        assert linear.gram_spectrum().exact and linear.gram_spectrum().shape == (3, 4)
        oracle.check(linear, rng)
    masked = build.compose(build.gather([0, 3, 4], 12, dtype), blur).gram_spectrum()
    assert not masked.exact
    np.testing.assert_allclose(masked.values, blur.gram_spectrum().values / 4)


def test_dropping_columns_drops_idle_rows_and_the_next_factors_columns(oracle):
    H, W = rng.random((5, 8)), scipy.sparse.csr_array(np.kron(np.eye(4), rng.random((2, 3))))
    whole = build.compose(matrix(scipy.sparse.csr_array(H), float, False), matrix(W, float, False))
    kept = build.take_columns(whole, np.array([0, 2, 10]))
    assert [(factor.rows, factor.columns) for factor in kept.factors] == [(5, 4), (4, 3)]
    np.testing.assert_allclose(oracle.dense(kept), (H @ W)[:, [0, 2, 10]])


def test_block_majorant_uses_the_blocks_indicator(oracle):
    blur, index = convolution((30,), np.full(7, 1 / 7), "periodic", float, False), np.array([0, 1, 15])
    columns = oracle.dense(blur)[:, index]
    np.testing.assert_allclose(build.on_columns(blur, index).majorant(1.0).value, columns.T @ columns.sum(axis=1))


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_real_unknown_splits_a_complex_matrix(storage):
    gains = np.logspace(0, 3, 4)
    linear = build.hstack([matrix(storage(np.diag(unit * gains)), float, False) for unit in (1 + 0j, 1j)])
    np.testing.assert_allclose(linear.majorant(1.0).value, np.tile(gains**2, 2))


def test_norm_bound_wins_for_a_transform():
    linear = lower(pylops.Restriction(16, [1, 2, 9]) @ sp.FFT(16) @ sp.DWT(16, level=2).H, complex, False)
    assert linear.majorant(2.0).value == pytest.approx(2)


def test_explicit_survives_scalings_diagonals_and_gathers():
    A, d = rng.random((4, 3)), rng.random(3)
    operator = 2 * pylops.Restriction(4, [3, 0, 1]) @ pylops.MatrixMult(A) @ pylops.Diagonal(d) @ pylops.Flip(3)
    np.testing.assert_allclose(lower(operator, float, False).explicit().matrix, (2 * A[[3, 0, 1]] * d)[:, ::-1])


def test_dense_gram_of_a_product_uses_the_outer_factors_own(monkeypatch):
    A, B = rng.random((20_000, 6)), rng.random((6, 30))
    outer = matrix(A, float, False)
    monkeypatch.setattr(outer, "apply", None)
    gram = build.scaled(build.compose(outer, matrix(B, float, False)), 3).dense_gram(2.0)
    np.testing.assert_allclose(gram, 18 * (A @ B).T @ (A @ B))


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_norm_estimate_comes_close_from_below(dtype, scale):
    A, weights = scale * np.random.default_rng(1).standard_normal((40, 30)), np.linspace(0, 1, 40, dtype=np.float32)
    exact = np.linalg.norm(np.sqrt(weights)[:, None] * A, 2)
    assert 0.9 * exact < estimate_norm(matrix(A, dtype, False), weights) < (1 + 1e-5) * exact
    assert estimate_norm(build.zero(2, 3, dtype, dtype)) == 0
