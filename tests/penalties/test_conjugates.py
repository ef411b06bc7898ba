"""Conjugates and their domains, against the Fenchel–Young equality, brute force and CVXPY."""

import itertools

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse
import sympy

import mmops as mm
from mmops.evidence import Evidence
from mmops.operators.reading.checks import checked
from mmops.penalties.base import Layout
from mmops.penalties.derived import Rotated, Segment, Stacked
from mmops.penalties.prox.constraints import Box, L1Ball, L2Ball, Nonnegative
from mmops.penalties.prox.counts import AtMostK
from mmops.penalties.prox.sparsity import L0, L1, L21, Nuclear, Power
from mmops.penalties.smooth import quadratic_conjugate
from tests.penalties.test_prox_fusion import CASES, SCALES, SHIFTS, N, fused, in_cvxpy, place

BUILT_IN = mm.registered()
WEIGHTS = np.linspace(0, 2, N)
LABELS = np.tile([1.0, -1.0], N // 2)


def noise(rng, dtype, size=N):
    values = rng.standard_normal(size) + (1j * rng.standard_normal(size) if np.dtype(dtype).kind == "c" else 0)
    return values.astype(dtype)


def assert_domain_is_consistent(function, u):
    """The scale is the largest that is feasible, the projection is feasible and idempotent, and the bounds agree."""
    eps, scale = np.finfo(u.dtype).eps, function.dual_scale(u)
    assert 0 <= scale <= 1
    assert scale == 0 or np.isfinite(function.conjugate(scale * u))
    assert scale == 1 or function.conjugate((scale + 1e3 * eps) * u) == np.inf
    nearest = u.copy()
    function.project_dual(nearest)
    assert function.dual_scale(nearest) >= 1 - 100 * eps
    again = nearest.copy()
    function.project_dual(again)
    np.testing.assert_allclose(again, nearest, atol=100 * eps)
    if (bounds := function.dual_bounds()) is not None:
        np.testing.assert_allclose(nearest, np.clip(u, *bounds), rtol=4 * eps)
    return nearest


def assert_prox_conjugate(function, dtype=float, size=N):
    rng, eps = np.random.default_rng(0), float(np.finfo(dtype).eps)
    for spread in (0.1, 1, 5):
        v, x = spread * noise(rng, dtype, size), np.empty(size, dtype)
        metric = function.conform(1.0)
        value = function.prox(v, 1 / metric, x)
        u = metric * (v - x)
        function.project_dual(u)  # The subtraction rounds.
        u *= function.dual_scale(u)
        assert function.conjugate(u) + value == pytest.approx(np.vdot(u, x).real, abs=1e4 * eps * (1 + abs(value)))
        assert_domain_is_consistent(function, v)


PROX_CASES = CASES | {
    "weighted l1": [place(L1(), weight=0.5, weights=WEIGHTS, scale=SCALES, shift=SHIFTS)],
    "l1 and half a box": [place(L1(), shift=SHIFTS), place(Box(0.1, np.inf))],
    "power in a box": [place(Power(3.0), weight=0.3, scale=SCALES, shift=SHIFTS), place(Box(-np.inf, 0.2))],
    "nonnegative": [place(Nonnegative())],
    "groups": [place(L21(), (3, 4), axis=0, weight=0.7)],
}


@pytest.mark.parametrize("name", PROX_CASES)
def test_fused_conjugates_match_cvxpy(name):
    function, x = fused(PROX_CASES[name]), cp.Variable(N)
    assert_prox_conjugate(function)
    assert function.nonnegative.value
    assert function.nonnegative.evidence == function.conjugate_evidence == Evidence.PROVEN
    u = 0.9 * assert_domain_is_consistent(function, noise(np.random.default_rng(1), float))
    costs, constraints = zip(*(in_cvxpy(piece, x) for piece in PROX_CASES[name]), strict=True)
    problem = cp.Problem(cp.Maximize(u @ x - sum(costs)), list(itertools.chain(*constraints)))
    assert function.conjugate(u) == pytest.approx(problem.solve(cp.CLARABEL), abs=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, complex, np.complex64])
@pytest.mark.parametrize("penalty", [L1(), Power(1.5), L21(), L2Ball(2.0), L1Ball(2.0), Nuclear()], ids=repr)
def test_conjugates_in_other_types(penalty, dtype):
    turn = 1j ** np.arange(N) if np.dtype(dtype).kind == "c" else LABELS
    piece = place(penalty, (3, 4), scale=2 * turn, shift=SHIFTS * turn[::-1], dtype=dtype)
    assert_prox_conjugate(fused([piece], dtype=dtype), dtype)


def test_the_dual_projection_of_a_norm_is_the_complement_of_its_prox():
    v, x = 2 * noise(np.random.default_rng(0), float), np.empty(N)
    for name in ("sparse groups", "nuclear", "repeated groups", "nonnegative"):
        function = fused(PROX_CASES[name])
        function.prox(v, 1.0, x)
        np.testing.assert_allclose(assert_domain_is_consistent(function, v), v - x, atol=1e-12)


def test_what_is_not_convex_has_no_conjugate():
    smooth = BUILT_IN["cauchy"]()._bind(Layout((N,), np.dtype(float)))
    for function in (fused([place(L0())]), fused([place(AtMostK(2)), place(L1())]), smooth):
        u = np.full(N, 9.0)
        function.project_dual(u)
        assert (function.conjugate(u), function.dual_scale(u), function.dual_bounds(), u[0]) == (None, 1, None, 9)


@pytest.mark.parametrize("rows", [N, 5])
@pytest.mark.parametrize("penalty", [L1(), Nonnegative(), L2Ball(0.5)], ids=repr)
def test_conjugates_behind_orthogonal_rows(penalty, rows):
    operator = pylops.Restriction(N, np.arange(rows)) @ pylops.signalprocessing.DCT(N) if rows < N else None
    linear = checked(2 * (operator or pylops.signalprocessing.DCT(N)), np.dtype(float), False).map
    inner = fused([place(penalty, (rows,))], rows)
    assert_prox_conjugate(Rotated(inner, linear, SHIFTS[:rows], linear.cogram_scale()))


@pytest.mark.parametrize("dtype", [float, complex])
def test_conjugates_side_by_side(dtype):
    segments = [
        Segment(slice(0, N), fused([place(L1(), shift=SHIFTS, dtype=dtype)], dtype=dtype)),
        Segment(slice(N + 2, 2 * N + 2), fused([place(Box(-1, np.inf))]), real=dtype is complex),
    ]
    assert_prox_conjugate(Stacked(segments, 2 * N + 2), dtype, 2 * N + 2)


@mm.register("conjugated_formula")
class Formula(mm.SmoothPenalty):
    kind: str = "tilted"
    a: float = 1.0

    def formula(self, t):
        a = self.a
        return {
            "tilted": sympy.sqrt(a + t**2) + t / 2,
            "rising": sympy.log(1 + sympy.exp(t)) + a * t,
            "parabola": a * (t - 1) ** 2 + 3,
            "barrier": t - a * sympy.log(t + 1),
            "saturating": sympy.sqrt(a + t**2),
        }[self.kind]


EVEN = [BUILT_IN[name]() for name in ("least_squares", "huber", "hyperbolic", "log_cosh", "fair")]
EVEN += [BUILT_IN["smooth_lp"](1.3, 0.2), BUILT_IN["modulus_fit"](0.1, 0.5), Formula("saturating", 0.3)]
UNEVEN = [
    BUILT_IN["huber"](WEIGHTS + 0.1),
    BUILT_IN["logistic"](LABELS),
    BUILT_IN["squared_hinge"](LABELS),
    BUILT_IN["poisson"](np.arange(N) % 3.0),
    BUILT_IN["distance_to_box"](np.where(LABELS > 0, -np.inf, -0.5), 0.3),
    *(Formula(kind, 0.5 + WEIGHTS) for kind in ("tilted", "rising", "parabola", "barrier")),
]
SMOOTH = [(penalty, Layout((N,), np.dtype(float), None, 0.7, WEIGHTS)) for penalty in EVEN + UNEVEN]
SMOOTH += [(penalty, Layout((3, 4), np.dtype(complex), 0, 1.3, WEIGHTS[:4])) for penalty in EVEN]
SMOOTH += [(penalty, Layout((N,), np.dtype(np.float32), None, 0.3)) for penalty in EVEN[:5] + UNEVEN[:5]]


@pytest.mark.parametrize(("penalty", "layout"), SMOOTH, ids=lambda v: getattr(v, "registered_name", None))
def test_smooth_conjugates_meet_fenchel_young(penalty, layout):
    function, rng = penalty._resolved()._bind(layout), np.random.default_rng(0)
    assert function.conjugate_evidence == function.traits.convex.evidence
    eps, edge = np.finfo(layout.dtype).eps, function.traits.domain_floor
    for spread in (1e-4, 0.3, 3, 30):
        t, u = spread * noise(rng, layout.dtype), np.empty(N, layout.dtype)
        t = edge + np.abs(t) if np.isfinite(edge) else t
        value = function.gradient(t, u)
        size = np.abs(u * t).sum() + abs(value) + (spread > 1e-3 or np.isfinite(edge))
        assert (
            -100 * eps * size <= function.conjugate(u) + value - np.vdot(u, t).real <= 1e-11 * size + 100 * eps * size
        )
        assert_domain_is_consistent(function, spread * noise(rng, layout.dtype))


@pytest.mark.parametrize("penalty", EVEN + UNEVEN, ids=lambda penalty: penalty.registered_name)
@np.errstate(all="ignore")
def test_smooth_conjugates_at_the_ends_of_their_domains_are_not_below_brute_force(penalty):
    function = penalty._resolved()._bind(Layout((N,), np.dtype(float)))
    grid = np.concatenate([-np.geomspace(1e-6, 1e6, 200), [0], np.geomspace(1e-6, 1e6, 200)])
    values = np.array(
        [function._evaluate(("value",), np.full(N, t))[0] for t in grid[grid > function.traits.domain_floor]]
    )
    grid = grid[grid > function.traits.domain_floor]
    for far in (-50.0, 50.0):
        u = np.full(N, far)
        function.project_dual(u)
        brute = np.nanmax(grid[:, None] * u - values, axis=0).sum()
        found = function.conjugate(u * function.dual_scale(u))
        assert brute - 1e-7 <= found < np.inf
        assert (
            penalty.registered_name in ("fair", "poisson")
            or "barrier" in repr(penalty)
            or (found == pytest.approx(brute, rel=0.02, abs=1e-3))
        )


MANY = 20_000
LARGE = [EVEN[5], EVEN[7], Formula("tilted"), Formula("barrier"), Formula("rising", np.linspace(-1, 1, MANY))]


@pytest.mark.parametrize(
    "penalty", [*LARGE, BUILT_IN["poisson"](np.arange(MANY) % 3.0)], ids=lambda p: p.registered_name
)
def test_conjugates_of_large_arrays_meet_fenchel_young(penalty):
    rng = np.random.default_rng(0)
    weights = rng.integers(3, size=MANY).astype(float)
    function = penalty._resolved()._bind(Layout((MANY,), np.dtype(float), None, 0.7, weights))
    t, u = rng.standard_normal(MANY) * 10 ** rng.uniform(-3, 1, MANY), np.empty(MANY)
    t[::7] = 0
    t = np.abs(t) + 1e-3 + edge if np.isfinite(edge := function.traits.domain_floor) else t
    value = function.gradient(t, u)
    assert -1e-14 <= (function.conjugate(u) + value - u @ t) / (np.abs(u * t).sum() + abs(value)) <= 1e-11


def gram(rank, size, dtype=float):
    factor = noise(np.random.default_rng(3), dtype, rank * size).reshape(rank, size)
    return factor.conj().T @ factor


QUADRATICS = {
    "definite": (gram(2 * N, N), float),
    "singular": (gram(5, N), float),
    "complex": (gram(5, N, complex), complex),
    "badly scaled": (gram(2 * N, N) * np.outer(*[np.geomspace(1e-5, 1e5, N)] * 2), float),
    "large diagonal": (pylops.Diagonal(np.arange(2000) % 3.0), float),
    "large sparse": (scipy.sparse.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (400, 400)).tocsr(), float),
}


@pytest.mark.parametrize("name", QUADRATICS)
def test_quadratic_conjugates_meet_fenchel_young(name):
    (matrix, dtype), rng = QUADRATICS[name], np.random.default_rng(0)
    size = matrix.shape[0]
    function = BUILT_IN["quadratic"](matrix, noise(rng, dtype, size))._bind(Layout((size,), np.dtype(dtype), None, 0.7))
    t, u = noise(rng, dtype, size), np.empty(size, dtype)
    value = function.gradient(t, u)
    assert function.conjugate(u) == pytest.approx(np.vdot(u, t).real - value, rel=1e-9)
    outside = noise(rng, dtype, size)
    assert (function.conjugate(outside) == np.inf) == (name in ("singular", "complex", "large diagonal"))
    assert np.isfinite(function.conjugate(assert_domain_is_consistent(function, outside)))


def test_conjugate_gradients_bound_a_quadratic_conjugate_from_above(monkeypatch):
    matrix, u = gram(2 * N, N), noise(np.random.default_rng(0), float)
    linear = checked(matrix, np.dtype(float), False).map
    function = quadratic_conjugate.Iterated(linear, 0.5, SHIFTS, np.linalg.eigvalsh(matrix)[0])
    exact = (u + SHIFTS) @ np.linalg.solve(matrix, u + SHIFTS)
    assert function(u) == pytest.approx(exact, rel=1e-12)
    monkeypatch.setattr(quadratic_conjugate, "MOST_CG_STEPS", 3)
    assert exact < function(u) < np.inf


@mm.register("conjugated_pinball")
class Pinball(mm.ProxPenalty):
    convex = separable = bounded_below = True
    constrains = False

    def value(self, x):
        return np.maximum(0.3 * x, -0.7 * x).sum()

    def prox(self, v, step):
        return v - np.clip(v, -0.7 * step, 0.3 * step)

    def conjugate(self, u):
        return 0.0 if np.all((u >= -0.7) & (u <= 0.3)) else np.inf


@mm.register("conjugated_pinball_with_bounds")
class BoundedPinball(Pinball):
    def dual_bounds(self):
        return -0.7, 0.3


@pytest.mark.parametrize("penalty", [Pinball(), BoundedPinball()], ids=repr)
@pytest.mark.parametrize("box", [[], [place(Box(-0.2, 0.4))], [place(Box(0.1, np.inf))]], ids=["free", "box", "half"])
def test_a_supplied_conjugate_matches_cvxpy(penalty, box):
    function = fused([place(penalty, weight=0.6, scale=SCALES, shift=SHIFTS), *box])
    assert function.conjugate_evidence == Evidence.ASSERTED
    v, x = noise(np.random.default_rng(1), float), cp.Variable(N)
    function.project_dual(v)
    u = 0.9 * function.dual_scale(v) * v
    assert np.abs(u).max() > 0.1
    t = cp.multiply(SCALES, x) + SHIFTS
    constraints = [c for piece in box for c in in_cvxpy(piece, x)[1]]
    problem = cp.Problem(cp.Maximize(u @ x - 0.6 * cp.sum(cp.maximum(0.3 * t, -0.7 * t))), constraints)
    assert function.conjugate(u) == pytest.approx(problem.solve(cp.CLARABEL), abs=1e-6)


def test_a_handwritten_smooth_penalty_may_supply_its_conjugate():
    @mm.register("conjugated_by_hand")
    class Norm(mm.SmoothPenalty):
        convex = True

        def value(self, t):
            return np.sqrt(1 + t @ t)

        def gradient(self, t):
            return t / self.value(t)

        def curvature(self, t):
            return 1 / self.value(t)

        def conjugate(self, u):
            return -np.sqrt(1 - u @ u)

    function, t, u = Norm()._bind(Layout((N,), np.dtype(float), None, 3.0)), SHIFTS.copy(), np.empty(N)
    value = function.gradient(t, u)
    assert function.conjugate(u) == pytest.approx(u @ t - value)
    assert function.dual_scale(np.ones(N)) == pytest.approx(3 / N**0.5)
    assert function.conjugate_evidence == Evidence.ASSERTED
    mm.testing.check_penalty(Norm())

    @mm.register("conjugated_wrongly")
    class Wrong(Norm):
        def conjugate(self, u):
            return super().conjugate(u) - 0.01

    with pytest.raises(AssertionError, match="conjugate"):
        mm.testing.check_penalty(Wrong())


def test_the_multinomial_conjugate_meets_fenchel_young_and_matches_cvxpy():
    labels, weights = np.array([0, 2, 1, 1]), np.array([0.5, 0, 2, 1])
    function = BUILT_IN["multinomial"](labels)._bind(Layout((4, 3), np.dtype(float), 1, 0.7, weights))
    t, u = noise(np.random.default_rng(0), float), np.empty(N)
    assert function.gradient(t, u) + function.conjugate(u) == pytest.approx(u @ t)
    z = cp.Variable((4, 3))
    loss = 0.7 * weights @ (cp.log_sum_exp(z, 1) - z[np.arange(4), labels])
    most = cp.Problem(cp.Maximize(0.6 * u @ cp.vec(z, "C") - loss)).solve(cp.CLARABEL)
    assert function.conjugate(0.6 * u) == pytest.approx(most, abs=1e-6)
    assert function.conjugate(u + 0.01) == np.inf and 0 < function.dual_scale(50 * u) < 1
    assert_domain_is_consistent(function, t)
