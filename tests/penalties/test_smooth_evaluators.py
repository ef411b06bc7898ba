"""Both evaluators against finite differences of a plainly written value, over every kind of layout."""

import pickle

import numpy as np
import pytest

from mmops.arrays import as_real
from mmops.kernels import threads
from mmops.penalties.base import Layout
from mmops.penalties.smooth.convex import Hyperbolic, LeastSquares
from mmops.penalties.smooth.fits import Poisson
from mmops.penalties.smooth.nonconvex import Cauchy
from mmops.penalties.smooth.norm_ratio import Soot

LAYOUTS = [
    ((37,), float, None),
    ((37,), np.float32, None),
    ((19,), complex, None),
    ((2, 21), float, 0),
    ((11, 3), float, 1),
    ((3, 2, 7), complex, 1),
    ((12, 5), float, 0),
]


@pytest.fixture(autouse=True)
def share_all_work(monkeypatch):
    monkeypatch.setattr(threads, "share_count", lambda nanoseconds: 2)


def random(rng, count, shape, dtype):
    arrays = np.empty((count, np.prod(shape)), dtype)
    as_real(arrays)[:] = rng.standard_normal(as_real(arrays).shape)
    return arrays


def differences(function, u, h=1e-4):
    units = h * np.eye(u.size)
    slope = np.array([function(u + a) - function(u - a) for a in units]) / (2 * h)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    bend = [[sum(i * j * function(u + i * a + j * b) for i, j in signs) for a in units] for b in units]
    return slope, np.array(bend) / (4 * h * h)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("shape", "dtype", "axis"), LAYOUTS)
def test_weighted_groups_with_a_field_for_each(shape, dtype, axis, compiled):
    rng, rtol = np.random.default_rng(0), 1e-5
    reduced = shape if axis is None else shape[:axis] + shape[axis + 1 :]
    delta, weights = rng.uniform(0.5, 2, reduced), rng.uniform(0, 2, reduced).astype(as_real(np.zeros(1, dtype)).dtype)
    weights.flat[1] = 0
    missing = np.where(weights > 0, delta, np.nan)
    evaluator = Hyperbolic(missing)._bind(Layout(shape, np.dtype(dtype), axis, 1.5, weights.ravel(), compiled))
    evaluator = pickle.loads(pickle.dumps(evaluator))
    t, *images = random(rng, 3, shape, dtype)
    steps, rows = np.array([0.3, -0.2]), np.array(images)

    def roots(point):
        squares = np.abs(point.reshape(shape) * np.ones(1)) ** 2
        return np.sqrt((squares if axis is None else squares.sum(axis)) + delta**2)

    def value(u):
        return 1.5 * np.sum(weights * (roots(t + u @ rows) - delta))

    moved = t + steps @ rows
    ratio = 1.5 * weights / roots(moved)
    ratio = np.broadcast_to(ratio if axis is None else np.expand_dims(ratio, axis), shape).ravel()
    slope, hessian = differences(value, steps)
    for majorant_weight in (0.0, 0.25, 1.0):
        found = evaluator.along(t, images, steps, majorant_weight)
        np.testing.assert_allclose(found[0], slope, rtol)
        np.testing.assert_allclose(
            found[1],
            majorant_weight * (rows * ratio @ rows.conj().T).real + (1 - majorant_weight) * hessian,
            rtol,
            1e-5,
        )
    expected_value, move = value(steps), steps @ rows
    assert evaluator.advance(t, images, steps, images[1], images[0]) == pytest.approx(expected_value, rel=1e-6)
    for found, expected in ((t, moved), (images[1], move), (images[0], ratio * moved)):
        np.testing.assert_allclose(found, expected, rtol, 1e-6)
    curvature = evaluator.curvature(t)
    np.testing.assert_allclose(curvature, ratio, rtol)
    assert curvature.dtype == weights.dtype


@pytest.mark.parametrize("compiled", [False, True])
def test_the_local_hessian_of_a_group_drops_its_negative_part(compiled):
    evaluator = Cauchy(1.0)._bind(Layout((2,), np.dtype(complex), compiled=compiled))
    images = [np.array([1, 0j]), np.array([1j, 0]), np.array([0, 1j])]
    _, gram = evaluator.along(np.array([3, 0j]), images, np.zeros(3), 0.0)
    np.testing.assert_allclose(gram, np.diag([0, 0.2, 2]), atol=1e-15)


@pytest.mark.parametrize("compiled", [False, True])
def test_an_entry_of_weight_zero_adds_nothing(compiled):
    layout = Layout((3,), np.dtype(float), weights=np.array([1.0, 0, 2]), compiled=compiled)
    t, gradient = np.array([1.0, np.nan, 2.0]), np.empty(3)
    evaluator = LeastSquares()._bind(layout)
    assert evaluator.gradient(t, gradient) == 4.5
    assert gradient.tolist() == [1, 0, 4]
    assert [part.item() for part in evaluator.along(t, [np.ones(3)], np.zeros(1), 0.5)] == [5, 3]
    assert evaluator.hessian()[0].tolist() == [1, 0, 2]
    assert Poisson([1, np.nan, 2])._bind(layout).value(np.array([1.0, -5.0, 2.0])) == 0


@pytest.mark.parametrize("penalty", [Hyperbolic(0.3), Soot()])
@pytest.mark.parametrize("count", [1, 8])
def test_any_number_of_separate_images(penalty, count):
    t, *images = random(np.random.default_rng(1), count + 1, (50,), float)
    steps = np.linspace(0.1, 0.4, count)
    evaluator = penalty._bind(Layout((50,), np.dtype(float), compiled=True))
    moved, move, gradient = t + steps @ images, np.empty(50), np.empty(50)
    np.testing.assert_allclose(evaluator.along(t, images, steps, 1.0)[0], images @ penalty.gradient(moved))
    assert evaluator.advance(t, images, steps, move, gradient) == pytest.approx(penalty.value(moved))
    np.testing.assert_allclose(move, steps @ images)
    np.testing.assert_allclose(gradient, penalty.gradient(moved))


@pytest.mark.parametrize("compiled", [False, True])
def test_soot_curvatures_in_a_subspace(compiled):
    penalty, (t, *images) = Soot(2.0, 0.1, 30.0), random(np.random.default_rng(2), 3, (40,), float)
    evaluator, steps = (
        penalty._bind(Layout((40,), np.dtype(float), weight=2.0, compiled=compiled)),
        np.array([0.1, 0.2]),
    )
    _, hessian = differences(lambda u: 2 * penalty.value(t + u @ images), steps)
    assert np.linalg.eigvalsh(hessian)[0] > 0
    np.testing.assert_allclose(evaluator.along(t, images, steps, 0.0)[1], hessian, 1e-5)
    diagonal = evaluator.curvature(t + steps @ images)
    np.testing.assert_allclose(evaluator.along(t, images, steps, 1.0)[1], (images * diagonal) @ np.array(images).T)
    # Along t itself the logarithm is concave.
    assert evaluator.along(5 * t, [t], np.zeros(1), 0.0)[1] == 0
    assert evaluator.value(t) == pytest.approx(2 * penalty.value(t))
