"""Scalar penalties, against their formulas and brute force."""

import numpy as np
import pytest

from mmops.arrays import as_real
from mmops.kernels.jit import from_source
from mmops.penalties.base import Layout
from mmops.penalties.derived import Segment, Stacked
from mmops.penalties.prox.constraints import Box
from mmops.penalties.prox.fusion import Placed, fuse
from mmops.penalties.prox.sparsity import L0, L1, LogSum, MinimaxConcave, Power, Scad

FORMULAS = [
    (L1(), lambda r: r),
    (L0(), lambda r: 1.0 * (r > 1e-12)),
    *((Power(p), lambda r, p=p: np.where(r > 1e-12, r, 0) ** p) for p in (0.1, 0.5, 0.95, 1.0, 1.05, 1.5, 2.0, 4.0)),
    (MinimaxConcave(0.8, 2.5), lambda r: np.where(r <= 2, 0.8 * r - r**2 / 5, 0.8)),
    (Scad(1.0, 3.7), lambda r: np.select([r <= 1, r <= 3.7], [r, (7.4 * r - r**2 - 1) / 5.4], 2.35)),
    (LogSum(0.3), lambda r: np.log(1 + r / 0.3)),
]
every_formula = pytest.mark.parametrize(("penalty", "formula"), FORMULAS, ids=[repr(p) for p, _ in FORMULAS])
both_paths = pytest.mark.parametrize("compiled", [False, True])


def place(penalty, shape, dtype=float, index=None, scale=1.0, shift=0.0, **options):
    return Placed(penalty._resolved(), Layout(shape, np.dtype(dtype), **options), index, scale, shift)


def fused(pieces, size, dtype=float, compiled=False):
    evaluator, left_out = fuse(pieces, size, dtype, compiled)
    assert not left_out
    return evaluator


def prox(evaluator, v, step):
    out = np.empty_like(v)
    value = evaluator.prox(v, step, out)
    assert value == pytest.approx(evaluator.value(out), rel=1e3 * float(np.finfo(v.dtype).eps))
    return out


def mixture(dtype, compiled, rng):
    """Every profile on its own scattered entries, scaled, shifted and weighted."""
    size = 20 * len(FORMULAS)
    pieces = [
        place(p, (20,), dtype, index, rng.uniform(0.5, 2, 20), noise(rng, 20, dtype), weights=rng.integers(0, 3, 20))
        for (p, _), index in zip(FORMULAS, rng.permutation(size).reshape(-1, 20), strict=True)
    ]
    if np.dtype(dtype).kind == "f":
        pieces.append(place(Box(-rng.uniform(1, 4, size), 3.0), (size,), dtype))
    return fused(pieces, size, dtype, compiled), size


def noise(rng, size, dtype):
    values = rng.standard_normal(size) + 1j * rng.standard_normal(size)
    return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)


@every_formula
@both_paths
def test_no_point_of_a_grid_beats_the_prox(penalty, formula, compiled):
    rng, n = np.random.default_rng(0), 600
    v, step, weights = 4 * rng.standard_normal(n), 10 ** rng.uniform(-3, 3, n), rng.uniform(0, 2, n)
    step[:20], weights[:20], weights[20:30] = np.tile([2.5, 2.7], 10), 1, 0  # Where MCP and SCAD turn concave.
    scale = rng.choice([1.0, -1.0, 0.0, 0.3, -2.5], n)
    scale[:20], shift = 1, rng.standard_normal(n) * (rng.random(n) < 0.5)
    lower = np.where(rng.random(n) < 0.5, -20, rng.uniform(-4, 2, n))
    upper = np.where(rng.random(n) < 0.5, 20, lower + rng.uniform(0, 5, n))
    pieces = [place(penalty, (n,), scale=scale, shift=shift, weights=weights), place(Box(lower, upper), (n,))]
    evaluator = fused(pieces, n, compiled=compiled)
    x = prox(evaluator, v, step)

    def cost(x):
        return weights * formula(np.abs(scale * x + shift)) + (x - v) ** 2 / (2 * step)

    kink = -shift / np.where(scale, scale, 1)
    grid = np.vstack([np.linspace(lower, upper, 1001), np.linspace(kink, v, 1001), x + 1e-5, x - 1e-5])
    assert np.all((lower <= x) & (x <= upper))
    assert np.all(cost(x) <= cost(np.clip(grid, lower, upper)).min(0) * (1 + 1e-12) + 1e-13)
    assert evaluator.value(x) == pytest.approx(np.sum(weights * formula(np.abs(scale * x + shift))))


@every_formula
@pytest.mark.parametrize("axis", [None, 0, 1, 2])
def test_complex_entries_and_groups_shrink_along_their_own_direction(penalty, formula, axis):
    rng, shape = np.random.default_rng(1), (3, 4, 5)
    evaluator = penalty._bind(Layout(shape, np.dtype(complex), axis, weight=0.7))
    v, step = noise(rng, 60, complex), 1 / evaluator.conform(10 ** rng.uniform(-1, 2, 60))
    x = prox(evaluator, v, step).reshape(shape)
    v, step = v.reshape(shape), step.reshape(shape)

    def norm(z):
        return np.abs(z) if axis is None else np.linalg.norm(z, axis=axis, keepdims=True)

    def cost(z):
        return 0.7 * formula(norm(z)) + norm((z - v) / np.sqrt(2 * step)) ** 2

    assert np.all(cost(x) <= np.min([cost(c * v) for c in np.linspace(0, 1, 201)], 0) + 1e-12)
    assert evaluator.value(v.ravel()) == pytest.approx(0.7 * formula(norm(v)).sum())


def test_known_answers():
    np.testing.assert_allclose(Scad(1.0, 3.7).prox(np.array([4.2, 4.5]), 4.0), [0.2, 4.5])
    assert L0()._bind(Layout((3,), np.dtype(float), weight=2.0)).value(np.array([0.5, 0, 3])) == 4
    assert L0().prox(np.array([1.2, 1.5]), 1.0).tolist() == [0, 1.5]
    for pieces in ([place(L1(), (1,), weight=2.0)], [place(L1(), (1,))] * 2):
        assert prox(fused(pieces, 1), np.array([3.0]), 1.0) == 1


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_compiled_agrees_with_numpy(dtype):
    (fast, size), (plain, _) = (mixture(dtype, compiled, np.random.default_rng(2)) for compiled in (True, False))
    rng, tolerance = np.random.default_rng(3), 200 * np.finfo(dtype).eps
    v, step = 2 * noise(rng, size, dtype), (10 ** rng.uniform(-2, 1, size)).astype(np.finfo(dtype).dtype)
    x = prox(plain, v, step)
    np.testing.assert_allclose(prox(fast, v, step), x, atol=tolerance)
    one, other = fast.face(x), plain.face(x)
    assert one.gradient.dtype == other.gradient.dtype == as_real(x).dtype
    for part in ("free", "lower", "upper", "gradient", "curvature"):
        np.testing.assert_allclose(getattr(one, part), getattr(other, part), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    ("axis", "dtype"), [(1, np.float64), (1, np.complex64), (2, np.complex64), (None, np.complex64)]
)
def test_large_threaded_passes_agree_with_numpy(axis, dtype):
    rng, shape = np.random.default_rng(4), (3, 3, 40_001)
    weights = rng.integers(0, 3, np.prod(shape) // (shape[axis] if axis else 1)) * (100.0 if axis == 2 else 1.0)
    fast, plain = (L1()._bind(Layout(shape, np.dtype(dtype), axis, 0.5, weights, path)) for path in (True, False))
    v = noise(rng, np.prod(shape), dtype)
    step, tolerance = 1 / plain.conform(rng.uniform(0.5, 2, v.size)), 50 * float(np.finfo(dtype).eps)
    expected = prox(plain, v, step)
    assert fast.prox(v, step, v) == pytest.approx(fast.value(expected), rel=tolerance)
    np.testing.assert_allclose(v, expected, atol=tolerance)
    one, other = fast.face(v), plain.face(v)
    for part in ("free", "gradient", "curvature"):
        np.testing.assert_allclose(getattr(one, part), getattr(other, part), rtol=tolerance)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_face_is_stationary_at_the_prox(dtype):
    rng = np.random.default_rng(5)
    evaluator, size = mixture(dtype, False, rng)
    v = 2 * noise(rng, size, dtype)
    x = prox(evaluator, v, 0.4)
    face = evaluator.face(x)
    assert face.free.any() and not face.free.all()
    # Close to the kink of a power, rounding x changes the gradient by the curvature times an ulp.
    error = np.abs(face.gradient - as_real((v - x) / 0.4))
    assert np.all((error <= 1e-11 + 1e-15 * face.curvature)[face.free])
    assert np.all((face.lower <= as_real(x)) & (as_real(x) <= face.upper) & (face.curvature >= 0))


@both_paths
def test_the_face_of_l1_is_the_orthant_within_the_box(compiled):
    evaluator = fused([place(L1(), (5,), weight=2.0), place(Box(-1, 3), (5,))], 5, compiled=compiled)
    face = evaluator.face(np.array([-1, -0.5, 0, 1, 3]))
    assert face.free.tolist() == [False, True, False, True, False]
    assert [part[face.free].tolist() for part in (face.lower, face.upper, face.gradient)] == [[-1, 0], [0, 3], [-2, 2]]
    face = fused([place(Box(-1, 3), (3,))], 3, compiled=compiled).face(np.array([-1.0, 0, 3]))
    assert (face.free.tolist(), face.lower, face.upper, face.gradient) == ([False, True, False], -1, 3, 0)


@pytest.mark.parametrize("stacked", [False, True])
def test_the_scalar_form_runs_in_another_loop(stacked):
    rng = np.random.default_rng(6)
    evaluator, size = mixture(float, False, rng)
    if stacked:
        box = Segment(slice(1, 4), fused([place(Box(-0.1, 0.2), (3,))], 3))
        assert Stacked([box], 9).is_box
        evaluator, size = Stacked([box, Segment(slice(5, 5 + size), evaluator)], size + 7), size + 7
        assert not evaluator.is_box
    form = evaluator.scalar_form()
    source = f"""
def loop(v, step, out, {", ".join(form.names)}):
    total = 0.0
    for i in range(len(v)):
        target = v[i]
        out[i] = new = {form.prox.format(v="target", step="step", j="i")}
        total += {form.value.format(x="new", j="i")}
    return total
"""
    v, out = 2 * rng.standard_normal(size), np.empty(size)
    total = from_source(source, *form.helpers)(v, 0.3, out, *form.arguments)
    np.testing.assert_allclose(out, prox(evaluator, v, 0.3), atol=1e-12)
    assert total == pytest.approx(evaluator.value(out))
    assert mixture(complex, False, rng)[0].scalar_form() is None


@every_formula
def test_nan_passes_through_and_a_zero_weight_hides_it(penalty, formula):
    evaluator = fused([place(penalty, (2,), shift=np.array([np.nan, 1.0]), weights=np.array([0.0, 1.0]))], 2)
    assert evaluator.value(np.array([5.0, 1.0])) == pytest.approx(formula(np.array(2.0)))
    assert prox(evaluator, np.array([5.0, 1.0]), 1.0)[0] == 5
    assert np.isnan(penalty.prox(np.array([np.nan]), 1.0)).all()
