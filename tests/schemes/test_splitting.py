"""Generated passes and splitting with an exact primal step, against dense matrices and CVXPY."""

import functools

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse

import mmops as mm
from mmops import tuning
from mmops.kernels import threads
from mmops.penalties.prox.spectral import LowRank, SingularValueSum
from mmops.planning import table
from mmops.schemes.composite.feasibility import Restoration
from mmops.schemes.composite.relaxed_pdhg import RelaxedPdhg
from tests.support import assert_descends

SHAPE, SIZE = (12, 10), 120


@pytest.fixture
def first_order(monkeypatch):
    """Small models take the steps of large ones."""
    monkeypatch.setattr(tuning, "SMALLEST_SPLITTING", 0)
    monkeypatch.setattr(table, "TABLE", [row for row in table.TABLE if row.kind != "newton"])
    monkeypatch.setattr(table.factored_blocks, "with_successor", lambda request, choice: choice)


def squares(e):
    return cp.sum_squares(e) / 2


def lengths(e, count):
    return cp.norm(cp.reshape(e, (count, -1), order="C"), 2, axis=0)


@functools.cache
def catalogue():
    """For each name: the method, an objective, and CVXPY's objective and constraints."""
    random = np.random.default_rng(0)
    y = np.kron(random.random((3, 2)), np.ones((4, 5))) + 0.1 * random.standard_normal(SHAPE)
    seen, radii, flat = 1.0 * (random.random(SHAPE) < 0.5), random.random(SHAPE), y.ravel()
    radii[3] = 0
    x, v, c, d = mm.Variable(SHAPE), mm.Variable((2, *SHAPE)), cp.Variable(SIZE), cp.Variable(2 * SIZE)
    G, back = pylops.Gradient(SHAPE, kind="forward"), pylops.Gradient(SHAPE, kind="backward", sampling=(1, 0.5))
    fit, misfit, tv = mm.least_squares(x - y), squares(c - flat), cp.sum(lengths(G.todense() @ c, 2))
    D0, D1 = (pylops.FirstDerivative(SHAPE, axis=k, kind="forward") for k in (0, 1))
    E = pylops.Block([[D0, pylops.Zero(SIZE)], [pylops.Zero(SIZE), D1], [0.7 * D1, 0.7 * D0]])
    hessian = pylops.VStack([D0.H @ D0, D0 @ D1, pylops.SecondDerivative(SHAPE, axis=1, edge=True)])
    scaled = pylops.Diagonal(random.uniform(0.1, 3, 2 * SIZE)) @ G
    kernel = np.outer([1, 2, 1], [1, 3, 2]) / 24
    H = pylops.signalprocessing.Convolve2D(SHAPE, kernel, offset=(1, 1))
    C = sum(
        w * np.roll(np.eye(SIZE).reshape(*SHAPE, -1), (i - 1, j - 1), (0, 1)) for (i, j), w in np.ndenumerate(kernel)
    )
    colour, rgb, Y = mm.Variable((3, *SHAPE)), cp.Variable(3 * SIZE), y + 0.2 * random.random((3, *SHAPE))
    channels = pylops.VStack([pylops.FirstDerivative(colour.shape, axis=k, kind="forward") for k in (1, 2)])
    z, w = mm.Variable(SHAPE, dtype=complex), cp.Variable(SIZE, complex=True)
    F = pylops.Restriction(SIZE, np.flatnonzero(seen), dtype=complex) @ pylops.signalprocessing.FFT2D(
        SHAPE, norm="ortho"
    )
    W, spectrum = (
        pylops.signalprocessing.DWT2D(SHAPE, wavelet="db2", level=1),
        F.matvec(flat * np.exp(1j * radii.ravel())),
    )
    full = pylops.signalprocessing.FFT2D(SHAPE, norm="ortho")
    A, split = random.standard_normal((60, SIZE)), G.todense() @ w
    last, mixing, faint = (
        mm.Variable((*SHAPE, 3)),
        np.eye(3) + np.tri(3) / 4,
        A * np.repeat([1e-14, 1], [3, 57])[:, None],
    )
    pdhg = {
        "inpainting": (
            mm.least_squares(x - y, weights=seen) + 0.05 * mm.total_variation(x),
            squares(cp.multiply(seen.ravel(), c - flat)) + 0.05 * tv,
        ),
        "l1 fit": (mm.l1(x - y) + 0.6 * mm.total_variation(x), cp.norm1(c - flat) + 0.6 * tv),
        "weighted, sparse and boxed": (
            fit + 0.1 * mm.l21(back @ x, axis=0, weights=radii) + 0.05 * mm.l1(x) + mm.box(x, 0.1, 0.6 + radii),
            misfit + 0.1 * radii.ravel() @ lengths(back.todense() @ c, 2) + 0.05 * cp.norm1(c),
            c >= 0.1,
            c <= 0.6 + radii.ravel(),
        ),
        "generalised variation": (
            fit + 0.1 * mm.l21(G @ x - v, axis=0) + 0.2 * mm.l21((E @ v).reshape(3, -1), axis=0),
            misfit + 0.1 * cp.sum(lengths(G.todense() @ c - d, 2)) + 0.2 * cp.sum(lengths(E.todense() @ d, 3)),
        ),
        "products and offsets": (
            fit + 0.03 * mm.l21((hessian @ x).reshape(3, -1), axis=0) + 0.02 * mm.l1(scaled @ x - 0.1),
            misfit + 0.03 * cp.sum(lengths(hessian.todense() @ c, 3)) + 0.02 * cp.norm1(scaled.todense() @ c - 0.1),
        ),
        "colour": (
            mm.least_squares(colour - Y) + 0.2 * mm.l21((channels @ colour).reshape(6, -1), axis=0),
            squares(rgb - Y.ravel()) + 0.2 * cp.sum(lengths(channels.todense() @ rgb, 6)),
        ),
        "channels last": (
            mm.least_squares(last - Y.transpose(1, 2, 0))
            + 0.2 * mm.total_variation(last, channel_axis=-1, weights=radii)
            + mm.box(last, 0.1, 0.5 + Y.transpose(1, 2, 0) / 4),
            squares(rgb - Y.ravel()) + 0.2 * radii.ravel() @ lengths(channels.todense() @ rgb, 6),
            rgb >= 0.1,
            rgb <= 0.5 + Y.ravel() / 4,
        ),
        "channels last, mixed and anisotropic": (
            mm.least_squares(last @ mixing - Y.transpose(1, 2, 0))
            + 0.1 * mm.total_variation(last, channel_axis=-1, isotropic=False),
            squares(np.kron(mixing.T, np.eye(SIZE)) @ rgb - Y.ravel())
            + 0.1 * sum(cp.sum(lengths(half @ rgb, 3)) for half in np.split(channels.todense(), 2)),
        ),
        "nearly empty rows": (
            mm.l1(faint @ x.ravel() - flat[:60]) + 0.3 * mm.total_variation(x) + mm.nonnegative(x),
            cp.norm1(faint @ c - flat[:60]) + 0.3 * tv,
            c >= 0,
        ),
        "complex": (
            mm.least_squares(z - y * 1j**radii) + 0.1 * mm.total_variation(z) + 0.1 * mm.l1(z - 0.5j),
            squares(w - (y * 1j**radii).ravel())
            + 0.1 * cp.sum(lengths(cp.hstack([cp.real(split), cp.imag(split)]), 4))
            + 0.1 * cp.norm1(w - 0.5j),
        ),
        "noise level": (mm.total_variation(x) + mm.l2_ball(x - y, 1.0), tv, cp.norm(c - flat) <= 1),
        "noise level behind a blur": (
            mm.total_variation(x) + mm.l2_ball(H @ x - H @ y, 0.3),
            tv,
            cp.norm(H.todense() @ (c - flat)) <= 0.3,
        ),
        "l1 fit behind a matrix": (
            mm.l1(A @ x.ravel() - A @ flat) + 3 * mm.total_variation(x) + mm.nonnegative(x),
            cp.norm1(A @ (c - flat)) + 3 * tv,
            c >= 0,
        ),
        "weighted fit behind a blur": (
            mm.least_squares(H @ x - y, weights=seen * radii) + 0.02 * mm.total_variation(x) + mm.box(x, 0.1, 0.6),
            squares(cp.multiply(np.sqrt(seen * radii).ravel(), H.todense() @ c - flat)) + 0.02 * tv,
            c >= 0.1,
            c <= 0.6,
        ),
        "two fits, one on the entries": (
            fit
            + 0.3 * mm.least_squares(G @ x - v)
            + mm.linear(0.01 * x)
            + 0.1 * mm.l21((E @ v).reshape(3, -1), axis=0),
            misfit + 0.3 * squares(G.todense() @ c - d) + cp.sum(c) / 100 + 0.1 * cp.sum(lengths(E.todense() @ d, 3)),
        ),
        "complex fit beside a prox": (
            mm.least_squares(F @ z - spectrum) + 0.05 * mm.l1(G @ z) + 0.02 * mm.l1(z),
            squares(F.todense() @ w - spectrum) + 0.05 * cp.norm1(split) + 0.02 * cp.norm1(w),
        ),
        "robust PCA": (
            mm.nuclear(x) + 0.3 * mm.l1(y - x),
            cp.normNuc(cp.reshape(c, SHAPE, order="C")) + 0.3 * cp.norm1(flat - c),
        ),
    }
    admm = {
        "periodic blur": (
            mm.least_squares(mm.convolve(kernel, x, boundary="periodic") - y) + 0.02 * mm.total_variation(x),
            squares(C.reshape(SIZE, SIZE) @ c - flat) + 0.02 * tv,
        ),
        "weighted frequencies": (
            mm.least_squares(full @ (x - y), weights=seen * radii) + 0.02 * mm.total_variation(x),
            squares(((seen * radii).reshape(-1, 1) ** 0.5 * full.todense()) @ (c - flat)) + 0.02 * tv,
        ),
        "padded wavelets": (
            mm.least_squares(F @ z - spectrum) + 0.05 * mm.l1(W @ z),
            squares(F.todense() @ w - spectrum) + 0.05 * cp.norm1(W.todense() @ w),
        ),
    }
    opaque = pylops.FunctionOperator(H.matvec, H.rmatvec, SIZE)
    nested = {
        "opaque blur and several stencils": (
            mm.least_squares(opaque @ x.ravel() - flat)
            + 0.02 * mm.l21(back @ x, axis=0)
            + 0.01 * (mm.l1(scaled @ x) + mm.l1(x)),
            squares(H.todense() @ c - flat)
            + 0.02 * cp.sum(lengths(back.todense() @ c, 2))
            + 0.01 * (cp.norm1(scaled.todense() @ c) + cp.norm1(c)),
        )
    }
    groups = {"relaxed PDHG": pdhg, "ADMM": admm, "warm-started dual steps in one pass": nested}
    return {name: (method, *model) for method, models in groups.items() for name, model in models.items()}


@functools.cache
def minimum(name):
    _, _, objective, *constraints = catalogue()[name]
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize("name", catalogue())
def test_the_minimum_is_cvxpys(first_order, name):
    method, objective, *_ = catalogue()[name]
    result = mm.Problem(objective).solve(compiled=False, gap=1e-5)
    assert method in " ".join(str(result.plan).split())
    assert result.converged
    assert_descends(result)
    assert result.value == pytest.approx(minimum(name), rel=1.01e-5)
    assert not result.certified or result.value - result.gap <= minimum(name) * (1 + 1e-7)


@pytest.mark.parametrize("options", [{}, {"isotropic": False}, {"order": 2}])
def test_channels_last_are_fused_and_give_what_channels_first_give(options):
    y, found = np.random.default_rng(8).random((3, 72, 64)).cumsum(1) % 4, []
    for axis in (0, 2):
        x = mm.Variable((data := np.moveaxis(y, 0, axis)).shape)
        prior = 0.3 * mm.total_variation(x, channel_axis=axis, **options)
        result = mm.Problem(mm.least_squares(x - data) + prior).solve(compiled=False)
        assert result.converged and "in one pass" in " ".join(str(result.plan).split())
        found.append(np.moveaxis(result[x], axis, 0))
    np.testing.assert_allclose(*found, atol=0.02)


def test_splitting_takes_over_a_nested_prox_with_its_duals(first_order, monkeypatch):
    name = "opaque blur and several stencils"
    monkeypatch.setattr(tuning, "LONG_PROX", 0)
    monkeypatch.setattr(tuning, "MOST_DUAL_STEPS", 5)
    handed, start_from = [], RelaxedPdhg.start_from

    def watched(step, duals):
        start_from(step, duals)
        handed.extend(zip(duals, [dual.copy() for dual in step.duals()], strict=True))

    monkeypatch.setattr(RelaxedPdhg, "start_from", watched)
    result = mm.Problem(catalogue()[name][1]).solve(compiled=False, gap=1e-5)
    assert result.converged and result.value == pytest.approx(minimum(name), rel=1.01e-5)
    assert len(handed) == 2
    for given, held in handed:
        assert given.any()
        np.testing.assert_allclose(held, given)


@pytest.mark.parametrize("name", ["generalised variation", "products and offsets", "complex"])
def test_threaded_passes_take_the_steps_of_numpy(first_order, monkeypatch, name):
    monkeypatch.setattr(threads, "share_count", lambda nanoseconds: 2)
    monkeypatch.setattr(tuning, "FEWEST_BATCH", tuning.MOST_BATCH)
    fused, plain = (mm.Problem(catalogue()[name][1]).solve(compiled=c, tol=0, max_iter=4) for c in (True, False))
    np.testing.assert_allclose(fused.history.value, plain.history.value, rtol=1e-9)


def written_by_hand(name, x):
    """A prior on ``x`` whose stencil shows only in its entries, as the operand of the norm and the weights."""
    rows, columns = (scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n)) for n in SHAPE)
    stacked = scipy.sparse.vstack([scipy.sparse.kron(rows, np.eye(10)), scipy.sparse.kron(np.eye(12), columns)])
    return {
        "slices": lambda: (x[1:] - x[:-1], 1.0),
        "diagonal slices with weights": lambda: (x[1:, :-1] - x[:-1, 1:] - 0.1, np.linspace(0, 2, 99).reshape(11, 9)),
        "second differences": lambda: (x[:, 2:] - 2 * x[:, 1:-1] + x[:, :-2], 1.0),
        "rolls": lambda: (np.roll(x, 1, axis=1) - x, 1.0),
        "Kronecker products": lambda: (stacked.tocsr() @ x.ravel(), 1.0),
        "grouped slices": lambda: (np.stack([x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]]), 1.0),
    }[name]()


@pytest.mark.parametrize(
    "name, dtype",
    [
        *((name, float) for name in ("slices", "diagonal slices with weights", "second differences", "rolls")),
        ("Kronecker products", float),
        ("grouped slices", float),
        ("grouped slices", complex),
    ],
)
def test_a_stencil_written_by_hand_is_fused_and_its_dual_proves_the_minimum(first_order, name, dtype):
    random = np.random.default_rng(5)
    y = random.random(SHAPE) * (np.exp(1j * random.random(SHAPE)) if dtype is complex else 1)
    x, grouped = mm.Variable(SHAPE, dtype=dtype), name.startswith("grouped")
    operand, weights = written_by_hand(name, x)
    prior = 0.2 * (mm.l21(operand, axis=0) if grouped else mm.l1(operand, weights=weights))
    result = mm.Problem(mm.least_squares(x - y) + prior).solve(compiled=False, gap=1e-6)
    assert result.converged and "in one pass" in " ".join(str(result.plan).split())

    offset = written_by_hand(name, np.zeros(SHAPE))[0]
    L = np.array([np.ravel(written_by_hand(name, e.reshape(SHAPE))[0] - offset) for e in np.eye(SIZE)]).T
    dual = result.dual(prior)
    assert np.all((np.linalg.norm(dual, axis=0) if grouped else abs(dual)) <= 0.2 * weights * (1 + 1e-9))
    lower = (np.linalg.norm(y) ** 2 - np.linalg.norm(y.ravel() - L.T @ dual.ravel()) ** 2) / 2 + np.vdot(
        dual, offset
    ).real
    assert result.value == pytest.approx(lower, rel=2e-6)


@pytest.mark.parametrize("scale, dtype", [(1e-8, float), (1e8, float), (1.0, np.float32)])
def test_a_plain_solve_is_certified_in_any_units_and_resumes_at_once(scale, dtype):
    y = np.kron(np.eye(2), np.ones((32, 32))) + 0.2 * np.random.default_rng(1).standard_normal((64, 64))
    x, G = mm.Variable(y.shape, dtype=dtype), pylops.Gradient(y.shape, kind="forward")
    prior = 0.2 * scale * mm.l21(G @ x, axis=0)
    problem = mm.Problem(mm.least_squares(x - scale * y) + prior)
    result = problem.solve()
    dual = result.dual(prior).astype(float) / scale
    dual /= np.maximum(np.hypot(*dual) / 0.2, 1)
    lower = (np.sum(y**2) - np.sum((y - G.H @ dual) ** 2)) / 2 * scale**2
    assert result.converged and result.certified and result.iterations < 40
    assert 0 <= result.value - lower <= 1.01 * result.gap <= 1.02e-4 * result.value
    assert problem.solve(init=result).iterations == 0


@pytest.mark.parametrize("shape, dtype", [((30, 70), float), ((70, 30), complex), ((40, 40), np.float32)])
@pytest.mark.parametrize("threshold", [1e-9, 0.5, 1e3])
def test_singular_value_thresholding_agrees_with_the_svd(shape, dtype, threshold):
    random = np.random.default_rng(2)
    matrix = random.standard_normal(shape) * np.geomspace(1e-8, 10, shape[1])
    matrix = (matrix * np.exp(1j * random.random(shape)) if dtype is complex else matrix).astype(dtype)
    left, values, right = np.linalg.svd(matrix.astype(np.result_type(dtype, float)), full_matrices=False)
    values, out, tolerance = np.maximum(values - threshold, 0), np.empty(matrix.size, dtype), np.finfo(dtype).eps * 1e4
    assert SingularValueSum(shape, 2.0).prox(matrix.ravel(), threshold / 2, out) == pytest.approx(2 * values.sum())
    np.testing.assert_allclose(out.reshape(shape), left * values @ right, atol=tolerance)


@pytest.mark.parametrize("shape, dtype", [((200, 260), float), ((230, 200), complex)])
def test_partial_decompositions_follow_a_moving_matrix_and_miss_no_new_component(monkeypatch, shape, dtype):
    random, whole, eigh = np.random.default_rng(7), [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: (whole.append(len(matrix) == 200), eigh(matrix))[1])

    def draw(*lengths):
        return random.standard_normal(lengths) * (np.exp(6j * random.random(lengths)) if dtype is complex else 1)

    matrix, out = draw(shape[0], 3) @ draw(3, shape[1]), np.empty(shape[0] * shape[1], dtype)
    nuclear, low_rank = SingularValueSum(shape, 1.0), LowRank(3, shape)
    for step in range(8):
        matrix += 0.01 * draw(*shape)
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        if step == 4:  # The last singular pair is orthogonal to every vector that the iteration holds.
            values[-1] = 500
            matrix = left * values @ right
        shrunk = np.maximum(values - 5, 0)
        assert nuclear.prox(matrix.ravel(), 5.0, out) == nuclear.value(out) == pytest.approx(shrunk.sum(), rel=1e-12)
        np.testing.assert_allclose(out.reshape(shape), left * shrunk @ right, atol=1e-10)
        low_rank.prox(matrix.ravel(), 1.0, out)
        kept = values * (values >= np.sort(values)[-3])
        np.testing.assert_allclose(out.reshape(shape), left * kept @ right, atol=1e-10)
    assert 2 <= sum(whole) <= 8


def test_a_weight_that_flattens_the_image_is_reached_by_restarts_from_the_mean():
    y, x = np.random.default_rng(3).random((64, 64)) + np.linspace(0, 1, 64), mm.Variable((64, 64))
    result = mm.Problem(mm.least_squares(x - y) + 100 * mm.total_variation(x)).solve(max_iter=200)
    assert result.converged and "relaxed PDHG" in str(result.plan)
    assert result.value == pytest.approx(y.var() * y.size / 2, rel=1e-4)


def test_a_point_just_outside_a_ball_behind_a_blur_is_restored_in_a_few_steps(monkeypatch):
    x, random = mm.Variable((64, 64)), np.random.default_rng(6)
    H = pylops.signalprocessing.Convolve2D(x.shape, np.ones((5, 5)) / 25, offset=(2, 2))
    y = H @ np.kron(random.random((4, 4)) - 0.3, np.ones((16, 16))).clip(0) + 0.02 * random.standard_normal(x.shape)
    steps, search = [], Restoration.search
    monkeypatch.setattr(Restoration, "search", lambda self, *a: (search(self, *a), steps.append(self.spent))[0])
    result = mm.Problem(mm.total_variation(x) + mm.l2_ball(H @ x - y, 0.02 * 64) + mm.nonnegative(x)).solve()
    assert result.converged and result[x].min() >= 0
    assert 0.999 * 0.02 * 64 <= np.linalg.norm(H @ result[x] - y) <= 0.02 * 64 * (1 + 1e-9)
    assert max(steps[len(steps) // 2 :]) <= 4


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_dct_preconditions_a_quadratic_in_differences(dtype):
    shape = (31, 24)
    x, y, G = (
        mm.Variable(shape, dtype=dtype),
        np.random.default_rng(4).random(shape),
        pylops.Gradient(shape, kind="forward"),
    )
    objective = mm.least_squares(x - y) + 100 * mm.least_squares(G @ x)
    result = mm.Problem(objective).solve(preconditioner="circulant", tol=0, max_iter=4)
    expected = np.linalg.solve(np.eye(y.size) + 100 * G.todense().T @ G.todense(), y.ravel())
    np.testing.assert_allclose(result[x].ravel(), expected, atol=1e-7)
