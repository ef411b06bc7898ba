"""The built-in smooth penalties against their plain formulas."""

import mpmath as mp
import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.special

from mmops.errors import ModelError
from mmops.evidence import Evidence
from mmops.penalties import smooth
from mmops.penalties.base import Layout
from mmops.penalties.smooth.checking import check_smooth
from mmops.plugins import registered

NAMES = [name for name in smooth.__all__ if name != "SmoothPenalty"]
OF_DELTA = {
    "huber": lambda t, d: t**2 / 2 if abs(t) <= d else d * (abs(t) - d / 2),
    "hyperbolic": lambda t, d: mp.sqrt(t**2 + d**2) - d,
    "cauchy": lambda t, d: mp.log(1 + t**2 / d**2),
    "geman_mcclure": lambda t, d: t**2 / (t**2 + 2 * d**2),
    "welsch": lambda t, d: 1 - mp.exp(-(t**2) / (2 * d**2)),
    "tukey": lambda t, d: d**2 / 6 * (1 - (1 - t**2 / d**2) ** 3 if abs(t) <= d else 1),
    "log_cosh": lambda t, d: d**2 * mp.log(mp.cosh(t / d)),
    "fair": lambda t, d: d**2 * (abs(t) / d - mp.log(1 + abs(t) / d)),
    "smooth_lp": lambda t, d: (t**2 + d**2) ** 0.25 - d**0.5,
}


def make(name, *fields, **named):
    return registered()[name](*fields, **named)


def bind(penalty, shape=(3,), dtype=float, **layout):
    return penalty._resolved()._bind(Layout(shape, np.dtype(dtype), **layout))


@pytest.mark.parametrize("name", NAMES)
def test_is_consistent_and_has_a_proven_majorant(name):
    penalty = registered()[name]._example()
    check_smooth(penalty, compiled=name in ("hyperbolic", "log_cosh", "logistic", "poisson", "smooth_lp", "soot"))
    traits = bind(penalty).traits
    assert traits.majorant.evidence == Evidence.PROVEN
    convex = name not in ("cauchy", "geman_mcclure", "welsch", "tukey", "smooth_lp", "modulus_fit", "soot")
    assert traits.convex.value == convex
    assert not convex or traits.convex.evidence == Evidence.PROVEN
    assert traits.coercive.value == (
        name not in ("geman_mcclure", "welsch", "tukey", "logistic", "squared_hinge", "soot", "linear", "multinomial")
    )
    assert traits.nonnegative.value == (name != "linear")
    assert traits.quadratic == (name in ("least_squares", "quadratic", "linear"))
    assert penalty._latex()


@pytest.mark.parametrize("name", OF_DELTA)
@pytest.mark.parametrize(("dtype", "compiled"), [(float, False), (float, True), (np.float32, False)])
def test_value_and_gradient_keep_their_digits_at_every_scale(name, dtype, compiled):
    rtol = 1e-12 if dtype is float else 2e-7
    for delta in (1e-8, 0.7, 1e8):
        evaluator = bind(make(name, delta=delta), (1,), dtype, compiled=compiled)
        for ratio in (0.0, 1e-12, -1e-6, 3e-5, 1e-3, 0.029, 0.031, -0.6, 1.3, 4.0, -1e3, 1e9):
            t, gradient = np.array([ratio * delta], dtype), np.empty(1, dtype)
            with mp.workdps(100):
                point, scale = mp.mpf(float(t[0])), mp.mpf(delta)
                value, h = OF_DELTA[name](point, scale), scale * 1e-30
                slope = (OF_DELTA[name](point + h, scale) - OF_DELTA[name](point - h, scale)) / (2 * h)
            np.testing.assert_allclose(evaluator.gradient(t, gradient), float(value), rtol=1e-12, atol=1e-100)
            np.testing.assert_allclose(gradient, dtype(float(slope)), rtol=rtol, atol=1e-100)


def test_values_of_the_data_fits():
    t, labels, z = np.array([-800.0, 0.3, 900.0]), np.array([1, -1, 1]), np.array([0.0, 2.0, 1.0])
    assert make("logistic", labels).value(t) == pytest.approx(np.logaddexp(0, -labels * t).sum(), rel=1e-14)
    np.testing.assert_allclose(make("logistic", labels).gradient(t), -labels * scipy.special.expit(-labels * t))
    assert make("squared_hinge", labels).value(t) == pytest.approx(801**2 + 1.3**2)
    assert make("distance_to_box", [-np.inf, 1, 0], [0, np.inf, 0]).value(t) == pytest.approx((0.7**2 + 900**2) / 2)
    u = np.array([1 + 2j, 0, -3j])
    expected = ((abs(u) ** 2 + z**2) / 2 - z * np.sqrt(abs(u) ** 2 + 0.01)).sum()
    assert make("modulus_fit", z, 0.1).value(u) == pytest.approx(expected, rel=1e-14)
    ratio = (np.sum(np.hypot(t, 0.1) - 0.1) + 0.2) / np.sqrt(t @ t + 0.09)
    assert make("soot", 0.1, 0.2, 0.3).value(t) == pytest.approx(np.log(ratio), rel=1e-12)


@pytest.mark.parametrize("compiled", [False, True])
def test_poisson_at_the_edge_of_its_domain(compiled):
    evaluator, gradient = bind(make("poisson", [0, 2]), (2,), compiled=compiled), np.empty(2)
    assert evaluator.traits.domain_floor == 0
    assert evaluator.gradient(np.array([1.0, 2.0]), gradient) == 1
    assert evaluator.gradient(np.array([0.0, 2.0]), gradient) == 0
    assert gradient.tolist() == [1, 0]
    assert evaluator.curvature(np.array([0.0, 2.0]))[0] == 0
    for outside in ([-1e-9, 2.0], [1.0, 0.0], [1.0, -1.0]):
        assert evaluator.gradient(np.array(outside), gradient) == np.inf


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("floor", [None, 0.0, 0.5, "each"])
def test_poisson_curvature_is_the_least_that_holds_down_to_the_floor(compiled, floor):
    t = 0.5 * (1 + np.array([0, 1e-14, 1e-8, 9e-4, 2e-3, 1.0, 1e6]))
    evaluator = bind(make("poisson", np.full(t.size, 3)), t.shape, compiled=compiled)
    evaluator.floor = np.full(t.size, 0.5) if floor == "each" else floor
    with mp.workdps(80):
        points = [(mp.mpf(x) + 1e-25, mp.mpf(0.5 if floor else x / 2)) for x in t]
        least = np.array([float(6 * (mp.log(x / low) + low / x - 1) / (x - low) ** 2) for x, low in points])
    excess = evaluator.curvature(t) / least - 1
    assert excess.min() > -1e-9
    assert excess.max() < 2e-3
    np.testing.assert_allclose(evaluator.curvature(t, 0.0), 3 / t**2)


def test_convexity_follows_the_exponent():
    assert bind(make("smooth_lp", 1.5)).traits.convex.evidence == Evidence.PROVEN
    assert bind(make("smooth_lp", 1.5)).traits.convex.value
    assert not bind(make("smooth_lp", [1.5, 0.9, 2])).traits.convex.value


def test_a_half_open_box_or_a_zero_weight_is_not_coercive():
    assert not bind(make("distance_to_box", 0, np.inf)).traits.coercive.value
    assert not bind(make("least_squares"), weights=np.array([1.0, 0, 1])).traits.coercive.value


def test_soot_bounds():
    t = np.array([0.0, 1.0, -2.0])
    tight, paper = (make("soot", 0.1, 0.2, 0.5, bound).curvature(t) for bound in ("tight", "paper"))
    np.testing.assert_allclose(tight, 1 / np.hypot(t, 0.1) / (np.hypot(t, 0.1).sum() - 0.1) + 0.5)
    np.testing.assert_allclose(paper - tight, 4)


def opaque(R):
    return scipy.sparse.linalg.LinearOperator(R.shape, lambda x: R @ x, lambda x: R.T @ x, dtype=float)


def second_differences(n):
    return scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), format="csr")


@pytest.mark.parametrize("size", [5, 400])
@pytest.mark.parametrize("form", [lambda R: R, lambda R: R.toarray(), pylops.MatrixMult, opaque])
def test_quadratic_matches_the_dense_form(form, size):
    R, (t, r, *images) = second_differences(size), np.random.default_rng(0).standard_normal((4, size))
    evaluator, gradient = bind(make("quadratic", form(R), r), (size,), weight=3.0), np.empty(size)
    assert evaluator.gradient(t, gradient) == pytest.approx(3 * (t @ R @ t / 2 - r @ t))
    np.testing.assert_allclose(gradient, 3 * (R @ t - r), atol=1e-12)
    steps, rows = np.array([0.5, -1.0]), np.array(images)
    slopes, gram = evaluator.along(t, images, steps, 1.0)
    np.testing.assert_allclose(slopes, 3 * rows @ (R @ (t + steps @ rows) - r))
    np.testing.assert_allclose(gram, 3 * rows @ R @ rows.T)
    assert np.linalg.eigvalsh(np.eye(size) * evaluator.curvature(t) - 3 * R.toarray())[0] > -1e-9
    assert evaluator.traits.convex.evidence == (Evidence.PROVEN if size == 5 else Evidence.ASSERTED)


@pytest.mark.parametrize("size", [5, 400])
def test_quadratic_refuses_a_wrong_operator(size):
    R = second_differences(size)
    with pytest.raises(ModelError, match="not symmetric"):
        bind(make("quadratic", scipy.sparse.triu(R, format="csr")), (size,))
    with pytest.raises(ModelError, match="not positive semidefinite"):
        bind(make("quadratic", R - 0.5 * scipy.sparse.eye(size)), (size,))


@pytest.mark.parametrize(
    ("penalty", "layout", "message"),
    [
        (make("huber", 0), {}, "delta of huber must be positive"),
        (make("huber", np.nan), {}, "must be positive"),
        (make("huber", [1, np.inf, 1]), {}, "finite"),
        (make("huber", "wide"), {}, "must hold numbers"),
        (make("huber", [1, 2]), {}, "does not fit"),
        (make("huber", 1j), {}, "complex"),
        (make("smooth_lp", 3), {}, "at most 2"),
        (make("logistic", [0, 1, 1]), {}, "2 \\* labels - 1"),
        (make("logistic"), {"dtype": complex}, "not even"),
        (make("poisson"), {"axis": 0}, "not even"),
        (make("poisson", [1, -1, 1]), {}, "nonnegative"),
        (make("poisson", [1, np.nan, 1]), {}, "weight of zero"),
        (make("distance_to_box", [0, 2, 0], 1), {}, "empty"),
        (make("soot"), {"weights": np.ones(3)}, "neither axis"),
        (make("soot", bound="loose"), {}, "tight"),
        (make("quadratic", np.eye(2)), {}, "needs \\(3, 3\\)"),
    ],
)
def test_bad_fields_are_refused(penalty, layout, message):
    with pytest.raises(ModelError, match=message):
        bind(penalty, **layout)


@pytest.mark.parametrize("counts", [[1, 0, 4], (1, 0, 4), np.array([1, 0, 4], ">i2"), np.array([[4.0, 0, 1]])[:, ::-1]])
def test_fields_may_be_any_array(counts):
    assert make("poisson", counts).value([1, 1, 2]) == pytest.approx(4 * np.log(2) - 1)
