"""Each factorisation against a dense solve of the same equations."""

import numpy as np
import pylops
import pytest
import scipy.sparse

import mmops as mm
from mmops.arrays import as_real
from mmops.linalg.augmented import Augmented, PivotedLU, SparseLDL
from mmops.linalg.banded import BandedCholesky
from mmops.linalg.fill import column_counts, minimum_degree_order
from mmops.linalg.normal import DenseCholesky, DenseQR, OtherSide
from mmops.linalg.rows import RowWeights, as_csr, as_dense
from mmops.linalg.sparse import SparseCholesky
from mmops.linalg.system import System
from mmops.modelling.lowering import Lowering
from mmops.operators.facts.assembly import assemble, outline

RNG = np.random.default_rng(0)


def identity(n):
    return scipy.sparse.eye_array(n, format="csr")


def differences(n, order=1):
    return as_csr(np.diff(np.eye(n), order, axis=0))


def grid(n):
    d = differences(n)
    return as_csr(scipy.sparse.vstack([scipy.sparse.kron(d, identity(n)), scipy.sparse.kron(identity(n), d)]))


def bordered(n):
    matrix = np.diff(np.eye(n), 2, axis=0)
    matrix[:, 5], matrix[7] = RNG.random(n - 2), RNG.random(n)
    return as_csr(matrix)


MATRICES = {
    "tridiagonal": differences(60),
    "shuffled band": as_csr(differences(150, 3)[:, RNG.permutation(150)]),
    "bordered": bordered(200),
    "grid": grid(9),
    "tall": RNG.standard_normal((50, 7)),
    "wide": RNG.standard_normal((7, 50)),
}
METHODS = {
    "Cholesky": DenseCholesky,
    "QR": DenseQR,
    "banded": BandedCholesky,
    "sparse": SparseCholesky,
    "dense rows": lambda pattern: OtherSide(DenseCholesky(OtherSide.transposed(pattern))),
    "banded rows": lambda pattern: OtherSide(BandedCholesky(OtherSide.transposed(pattern))),
    "LDL": lambda pattern: SparseLDL(Augmented(pattern)),
    "LU": lambda pattern: PivotedLU(Augmented(pattern)),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", MATRICES)
def test_a_method_solves_for_each_new_set_of_weights(name, method):
    size = MATRICES[name].shape[1]
    system = System([MATRICES[name], identity(size)], size)
    system.method = METHODS[method](system._pattern)
    whole = np.vstack([as_dense(MATRICES[name]), np.eye(size)])
    for _ in range(2):
        weights, g, r = 10 ** RNG.uniform(-1, 1, len(whole)), RNG.standard_normal(size), RNG.standard_normal(len(whole))
        system.factor(RowWeights(weights))
        x, y = system.solve(g, r, None)
        expected = np.linalg.solve(whole.T * weights @ whole, g + whole.T @ (weights * r))
        np.testing.assert_allclose(x, expected, atol=1e-7)
        np.testing.assert_allclose(y, weights * (whole @ expected - r), atol=1e-6)


def test_a_wide_matrix_under_a_ball_is_factored_on_the_side_of_its_rows():
    A, direction = RNG.standard_normal((20, 400)), np.r_[np.full(20, 20**-0.5), np.zeros(400)]
    system = System([A, identity(400)], 400, directions=as_csr(direction[None]), stiff=True)
    assert isinstance(system.method, OtherSide)
    diagonal, whole, g = np.r_[np.full(20, 3.0), RNG.random(400) + 0.1], np.r_[A, np.eye(400)], RNG.standard_normal(400)
    system.factor(RowWeights(diagonal, as_csr(direction[None]), np.array([50.0])))
    W = diagonal[:, None] * (np.eye(420) + 49 * np.outer(direction, direction))
    np.testing.assert_allclose(system.solve(g, None, None)[0], np.linalg.solve(whole.T @ W @ whole, g), atol=1e-7)


@pytest.mark.parametrize("order", [1, 2, 5])
def test_the_compiled_band_agrees_with_lapack(order):
    n, D = 5000, identity(5000)
    for _ in range(order):
        D = as_csr(D[1:] - D[:-1])
    weights, g, answers = RNG.random(2 * n - order) + 0.1, RNG.standard_normal(n), []
    for compiled in (False, True):
        system = System([D, identity(n)], n, compiled=compiled)
        assert system.method.compiled == compiled
        system.factor(RowWeights(weights))
        answers.append(system.solve_plainly(g))
    np.testing.assert_allclose(*answers, atol=1e-9)


def test_infinite_weights_are_equalities_even_if_they_repeat():
    A, C = RNG.standard_normal((9, 5)), RNG.standard_normal((2, 5))[[0, 1, 1]]
    system, target = System([A, C], 5, stiff=True), RNG.standard_normal(9)
    system.factor(RowWeights(np.r_[np.ones(9), np.full(3, np.inf)]))
    x, _ = system.solve(np.zeros(5), np.r_[target, 1.0, 2.0, 2.0])
    saddle = np.block([[A.T @ A, C[:2].T], [C[:2], np.zeros((2, 2))]])
    np.testing.assert_allclose(x, np.linalg.solve(saddle, np.r_[A.T @ target, 1, 2])[:5], atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_fill_is_counted_exactly(seed):
    rng = np.random.default_rng(seed)
    links = rng.random((70, 70)) * (rng.random((70, 70)) < 0.03)
    matrix = np.diag(np.full(70, 5.0)) - links - links.T
    order = minimum_degree_order(as_csr(matrix))
    factor = np.linalg.cholesky(matrix[order][:, order])
    np.testing.assert_array_equal(column_counts(as_csr(matrix), order), np.count_nonzero(factor, axis=0))


def test_a_factor_that_would_not_fit_is_not_chosen(monkeypatch):
    monkeypatch.setattr("mmops.linalg.selection.LARGEST_FACTORISATION", 1e4)
    assert System([grid(30), identity(900)], 900).method is None


SHAPE = (6, 5)
EXPRESSIONS = {
    "slices": lambda x: x[1:] - 2 * x[:-1],
    "gradient": lambda x: pylops.Gradient(SHAPE, edge=True, dtype=x.dtype) @ x,
    "second derivative": lambda x: pylops.SecondDerivative(SHAPE, axis=0, dtype=x.dtype) @ x,
    "convolution": lambda x: pylops.signalprocessing.Convolve2D(SHAPE, np.arange(6.0).reshape(3, 2), (1, 0)) @ x.real,
    "both sides": lambda x: np.arange(12.0).reshape(2, 6) @ x @ np.arange(15.0).reshape(5, 3),
    "complex matrix": lambda x: (np.arange(12.0).reshape(2, 6) + 1j) @ x,
    "transpose": lambda x: x.T[::2] * np.arange(6.0),
    "fourier": lambda x: pylops.signalprocessing.FFT(SHAPE, dtype=complex) @ x,
    "conjugate": lambda x: x.conj() + 3 * x,
    "sparse": lambda x: grid(6)[:, :30] @ x.ravel(),
}


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_assembled_matrix_acts_as_its_map_does(name, dtype):
    x = mm.Variable(SHAPE, dtype=dtype)
    form = Lowering(np.dtype(float), False, {}).form(EXPRESSIONS[name](x))
    linear, vector = form.jacobian(frozenset({x}), lambda linear, _: linear, {}), np.empty(30, dtype)
    as_real(vector)[:] = RNG.standard_normal(as_real(vector).size)
    np.testing.assert_allclose(assemble(linear) @ as_real(vector), as_real(linear.forward(vector)), atol=1e-10)
    assert outline(linear).entries > 0
