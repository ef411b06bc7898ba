"""The online algorithm against batch solutions and the paper's formula."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.sparse

import mmops as mm


def draw(rows, columns, complex_=False):
    random = np.random.default_rng(0)
    both = random.standard_normal((rows, columns + 1)) + (
        1j * random.standard_normal((rows, columns + 1)) if complex_ else 0
    )
    return both[:, :-1], both[:, :-1] @ (np.arange(columns) % 3 - 1.0) + 0.1 * both[:, -1]


def settle(stream, columns, steps=150):
    for _ in range(steps):
        stream.update(np.empty((0, columns)), [])
    return stream.estimate


def test_the_stream_reaches_the_batch_minimiser():
    (matrix, data), x = draw(4000, 12), mm.Variable(12)

    def objective(h):
        residual, root = matrix @ h - data, np.hypot(h, 0.1)
        return residual @ residual / 8000 + 0.05 * root.sum(), matrix.T @ residual / 4000 + 0.05 * h / root

    exact = scipy.optimize.minimize(objective, np.zeros(12), jac=True, method="BFGS", tol=1e-12).x
    stream = mm.Stream(x, 0.05 * mm.hyperbolic(x, 0.1))
    for start in range(0, 4000, 10):
        estimate = stream.update(matrix[start : start + 10], data[start : start + 10])
    np.testing.assert_allclose(estimate, exact, atol=2e-4)
    np.testing.assert_allclose(settle(stream, 12), exact, atol=1e-7)


def test_each_step_is_the_papers():
    (matrix, data), difference = draw(40, 8), np.diff(np.eye(8), axis=0)
    x = mm.Variable(8)
    stream = mm.Stream(x, 0.2 * mm.cauchy(difference @ x, 0.5))
    h = before = np.zeros(8)
    for n in range(5, 41, 5):
        gram, correlation = matrix[:n].T @ matrix[:n] / n, matrix[:n].T @ data[:n] / n
        majorant = gram + difference.T * (0.4 / (0.25 + (difference @ h) ** 2)) @ difference
        directions = np.column_stack([correlation - majorant @ h, h, h - before])
        inverse = np.linalg.pinv(directions.T @ majorant @ directions, rcond=1e-12)
        before, h = h, directions @ inverse @ directions.T @ correlation
        np.testing.assert_allclose(stream.update(matrix[n - 5 : n], data[n - 5 : n]), h, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("complex_rows", [False, True])
@pytest.mark.parametrize("ridge", [0, 0.3])
def test_forgetting_goes_by_row_in_every_dtype(dtype, complex_rows, ridge):
    (matrix, data), x = draw(60, 6, complex_rows), mm.Variable((2, 3), dtype=dtype)
    stream = mm.Stream(x, ridge * mm.least_squares(x) if ridge else None, forgetting=0.95)
    for rows in np.split(np.arange(60), [1, 8, 30]):
        stream.update(matrix[rows], data[rows])
    weights = 0.95 ** np.arange(59, -1, -1)
    adjoint = matrix.conj().T * weights / weights.sum()
    part = np.asarray if np.dtype(dtype).kind == "c" else np.real
    exact = np.linalg.solve(part(adjoint @ matrix) + ridge * np.eye(6), part(adjoint @ data))
    estimate = settle(stream, 6, 60)
    assert (estimate.dtype, estimate.shape) == (dtype, (2, 3))
    np.testing.assert_allclose(estimate.ravel(), exact, atol=1000 * np.finfo(dtype).eps)


def test_too_few_rows_leave_the_free_directions_alone():
    matrix, data = draw(3, 10)
    stream = mm.Stream(mm.Variable(10), None)
    stream.update(matrix, data)
    np.testing.assert_allclose(settle(stream, 10), np.linalg.pinv(matrix) @ data, atol=1e-8)


def test_every_kind_of_batch_agrees():
    matrix, data = draw(5, 4)
    kinds = (np.asarray, np.ndarray.tolist, scipy.sparse.csr_array, pylops.MatrixMult)
    found = [mm.Stream(mm.Variable(4), None).update(kind(matrix), data) for kind in kinds]
    np.testing.assert_allclose(found, [found[0]] * 4)
    np.testing.assert_allclose(mm.Stream(mm.Variable(2), None).update([3, 4], 25), [3, 4])


def test_a_reassigned_parameter_counts_from_the_next_update():
    x, weight = mm.Variable(1), mm.Parameter(1.0)
    stream = mm.Stream(x, weight * mm.least_squares(x))
    np.testing.assert_allclose(stream.update([1], 4), 2)
    weight.value = 3.0
    np.testing.assert_allclose(stream.update([1], 4), 1)


@pytest.mark.parametrize(
    "batch",
    [
        (np.ones((2, 5)), np.ones(2)),
        (np.ones((2, 4)), np.ones(3)),
        (np.ones((2, 2, 4)), np.ones(4)),
        (np.ones((2, 4)), [1, np.nan]),
        (np.full((2, 4), np.inf), np.ones(2)),
        (np.full((2, 4), 1e200), np.ones(2)),
        (np.ones((1, 4)), np.ma.masked_all(1)),
        ("rows", None),
    ],
)
def test_a_bad_batch_changes_nothing(batch):
    (matrix, data), x = draw(12, 4), mm.Variable(4)
    stream = mm.Stream(x, 0.1 * mm.huber(x, 0.1), 0.9)
    stream.update(matrix[:6], data[:6])[:] = 0
    twin = pickle.loads(pickle.dumps(stream))
    with pytest.raises(mm.ModelError):
        stream.update(*batch)
    assert stream.rows == 6
    assert stream.estimate.any()
    np.testing.assert_array_equal(stream.update(matrix[6:], data[6:]), twin.update(matrix[6:], data[6:]))


def test_the_state_does_not_grow():
    (matrix, data), x = draw(500, 4), mm.Variable(4)
    stream, sizes = mm.Stream(x, mm.huber(x, 1.0)), []
    for _ in range(20):
        stream.update(matrix, data)
        sizes.append(len(pickle.dumps(stream)))
    assert sizes[-1] == sizes[0]


def test_refusals():
    x = mm.Variable(3)
    for arguments, message in [
        ((x, mm.l1(x)), "smooth"),
        ((x, mm.poisson(x, [1, 2, 3])), "smooth"),
        ((x, mm.least_squares(x - mm.Variable(3, name="z"))), "also holds z"),
        ((x, 0.1), "sum of terms"),
        ((2 * x, None), "one mm.Variable"),
        *(((x, None, forgetting), "forgetting") for forgetting in (0, 1.1, np.nan, "1")),
    ]:
        with pytest.raises(mm.ModelError, match=message):
            mm.Stream(*arguments)
