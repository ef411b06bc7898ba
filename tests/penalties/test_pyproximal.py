"""PyProximal's operators as penalties, against CVXPY and against their own values."""

import pickle

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest

import mmops as mm

pytestmark = pytest.mark.filterwarnings("error::mmops.ConvergenceWarning")
adopt = mm.ProxPenalty.from_pyproximal
RNG = np.random.default_rng(0)
A, Y, V, W = RNG.standard_normal((20, 12)), 3 * RNG.standard_normal(20), RNG.standard_normal(12), RNG.random(12)
C, Q, K = (
    RNG.standard_normal((4, 12)),
    np.linalg.qr(RNG.standard_normal((12, 12)))[0],
    np.eye(12) + 0.5 * np.eye(12, k=1),
)
OPAQUE = pylops.FunctionOperator(C.__matmul__, C.T.__matmul__, 4, 12)
BLUR = np.array([np.roll(np.r_[1.0, 0.5, np.zeros(10)], k) for k in range(12)]).T
SLOPES = pylops.Gradient((3, 4), kind="forward").todense()
NormBall = pp.projection.EuclideanBallProj


def grid(z, shape=(3, 4)):
    return cp.reshape(z, shape, order="C")


class Quartic(pp.ProxOperator):
    """Σ x⁴ / 4 by a few warm-started Newton steps. It overwrites its input, and takes only flat arrays."""

    def __init__(self, niter=60):
        super().__init__()
        self.niter, self.last = niter, None

    def __call__(self, x):
        return np.dot(x**2, x**2) / 4

    def prox(self, x, tau):
        assert x.ndim == 1 and isinstance(tau, float)
        z = x.copy() if self.last is None else self.last
        for _ in range(self.niter):
            z = z - (z + tau * z**3 - x) / (1 + 3 * tau * z**2)
        self.last, x[:] = z, z
        return x


class Doubled(pp.L1):
    def __call__(self, x):
        return 2 * super().__call__(x)

    def prox(self, x, tau):
        return super().prox(x, 2 * tau)


# Each operator, and the function or the constraints that it stands for.
CONVEX = {
    "L1": (pp.L1(3.0), lambda z: 3 * cp.norm1(z)),
    "weighted L1": (pp.L1(5 * W, V), lambda z: 5 * W @ cp.abs(z - V)),
    "L2": (pp.L2(b=V, sigma=3.0), lambda z: 1.5 * cp.sum_squares(z - V)),
    "iterative L2": (
        pp.L2(OPAQUE, V[:4], W, 3.0, 2.0, niter=1),
        lambda z: 1.5 * cp.sum_squares(C @ z - V[:4]) + 2 * W @ z,
    ),
    "L2Convolve": (pp.L2Convolve(BLUR[:, 0], V, 12, 4.0), lambda z: 2 * cp.sum_squares(BLUR @ z - V)),
    "Quadratic": (pp.Quadratic(OPAQUE.H @ OPAQUE, V, 7.0), lambda z: cp.sum_squares(C @ z) / 2 + V @ z + 7),
    "L21": (pp.L21(3, 4.0), lambda z: 4 * cp.sum(cp.norm(grid(z), axis=0))),
    "L21_plus_L1": (pp.L21_plus_L1(4.0, 0.25), lambda z: cp.norm1(z) + 3 * cp.norm(z)),
    "Euclidean": (pp.Euclidean(5.0), lambda z: 5 * cp.norm(z)),
    "Huber": (pp.Huber(0.3), lambda z: cp.sum(cp.huber(z, 0.3)) / 0.6),
    "HuberCircular": (pp.HuberCircular(0.3), lambda z: cp.huber(cp.norm(z), 0.3) / 0.6),
    "TV": (pp.TV((12,), 2.0), lambda z: 2 * cp.tv(z)),
    "TV of an image": (pp.TV((3, 4), 2.0), lambda z: 2 * cp.sum(cp.norm(grid(SLOPES @ z, (2, 12)), axis=0))),
    "Nuclear": (pp.Nuclear((3, 4), 6.0), lambda z: 6 * cp.normNuc(grid(z))),
    "singular values": (pp.SingularValuePenalty((4, 3), pp.L1(12.0)), lambda z: 12 * cp.normNuc(grid(z, (4, 3)))),
    "Orthogonal": (pp.Orthogonal(pp.L1(3.0), pylops.MatrixMult(Q), b=V), lambda z: 3 * cp.norm1(Q @ z + V)),
    "Box": (pp.Box(-W, 0.2), lambda z: [z >= -W, z <= 0.2]),
    "rotated Box": (pp.Orthogonal(pp.Box(-0.1, 0.2), pylops.MatrixMult(Q)), lambda z: [Q @ z >= -0.1, Q @ z <= 0.2]),
    "EuclideanBall": (pp.EuclideanBall(V, 0.7), lambda z: [cp.norm(z - V) <= 0.7]),
    "L1Ball": (pp.L1Ball(12, 2.0), lambda z: [cp.norm1(z) <= 2]),
    "NuclearBall": (pp.NuclearBall((3, 4), 1.5), lambda z: [cp.normNuc(grid(z)) <= 1.5]),
    "Simplex": (pp.Simplex(12, 2.0, call=False), lambda z: [z >= 0, cp.sum(z) == 2]),
    "simplices": (pp.Simplex(12, 1.0, (3, 4), 0), lambda z: [z >= 0, cp.sum(grid(z), axis=0) == 1]),
    "HalfSpace": (pp.HalfSpace(W, -3.0), lambda z: [W @ z <= -3]),
    "AffineSet": (pp.AffineSet(pylops.MatrixMult(C), V[:4], 1), lambda z: [C @ z == V[:4]]),
    "Hankel": (pp.Hankel((3, 4)), lambda z: [grid(z)[1:, :-1] == grid(z)[:-1, 1:]]),
    "intersection": (
        pp.GenericIntersectionProx([pp.projection.BoxProj(0, 1), NormBall(0, 1.0)]),
        lambda z: [z >= 0, z <= 1, cp.norm(z) <= 1],
    ),
    "labels": (
        pp.Intersection(3, 4, 0.2),
        lambda z: [cp.abs(grid(z)[[0, 0, 1]] - grid(z)[[1, 2, 2]]) <= 0.2],
    ),
    "scaled set": (2.0 * pp.HalfSpace(W, -3.0), lambda z: [W @ z <= -3]),
    "shifted": (pp.L1(2.0).precomposition(-1.5, V), lambda z: 2 * cp.norm1(V - 1.5 * z)),
    "tilted set": (pp.Box(-0.3, 0.3) + V, lambda z: [V @ z, cp.abs(z) <= 0.3]),
    "Sum": (pp.Sum([pp.L1(2.0), pp.Box(0, 1)]), lambda z: [2 * cp.norm1(z), z >= 0, z <= 1]),
    "VStack": (
        pp.VStack([pp.Box(0, 1), pp.HuberCircular(1e-9)], [5, 7]),
        lambda z: [z[:5] >= 0, z[:5] <= 1, cp.norm(z[5:])],
    ),
    "own class": (Quartic(), lambda z: cp.sum(z**4) / 4),
    "subclass": (Doubled(2.0), lambda z: 4 * cp.norm1(z)),
}


def oracle(written, inner):
    z = cp.Variable(12)
    parts = written(inner @ z)
    parts = parts if isinstance(parts, list) else [parts]
    total = cp.sum_squares(A @ z - Y) / 2 + sum(1.5 * p for p in parts if not isinstance(p, cp.Constraint))
    problem = cp.Problem(cp.Minimize(total), [p for p in parts if isinstance(p, cp.Constraint)])
    return problem.solve(solver="CLARABEL"), z.value


@pytest.mark.parametrize("place", ["direct", "single", "behind an operator"])
@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_operator_gives_the_minimum(name, place):
    (operator, written), behind = CONVEX[name], place == "behind an operator"
    x = mm.Variable(12, dtype=np.float32 if place == "single" else float)
    term = adopt(operator, convex=True)(K @ x if behind else x)
    result = mm.Problem(mm.least_squares(A @ x - Y) + 1.5 * term).solve()
    least, best = oracle(written, K if behind else np.eye(12))
    assert result.converged and result.plan.convex
    assert result.value == pytest.approx(least, rel=1e-4)
    np.testing.assert_allclose(result[x], best, atol=0.02)


NONCONVEX = {
    "SCAD": pp.SCAD(2.0),
    "Log": pp.Log(3.0),
    "ETP": pp.ETP(3.0),
    "Geman": pp.Geman(6.0),
    "L0": pp.L0(),
    "L0Ball": pp.L0Ball(4),
    "L10Ball": pp.L10Ball(3, 2),
    "envelope": pp.QuadraticEnvelopeCard(2.0),
    "log of singular values": pp.SingularValuePenalty((4, 3), pp.Log(6.0)),
}


@pytest.mark.parametrize("name", NONCONVEX)
def test_a_nonconvex_operator_ends_at_a_local_minimum_of_its_own_value(name):
    operator, x = NONCONVEX[name], mm.Variable((3, 4))

    def value(z):
        own = operator(z)
        return np.sum((A @ z - Y) ** 2) / 2 + ((0 if own else np.inf) if isinstance(own, bool) else own)

    result = mm.Problem(mm.least_squares(A @ x.ravel() - Y) + adopt(operator, convex=False)(x)).solve()
    z = result[x].ravel()
    assert result.converged and not result.plan.convex and result.value == pytest.approx(value(z))
    assert min(value(z + move) for move in 1e-3 * np.r_[np.eye(12), -np.eye(12)]) > result.value - 1e-6
    assert result.value < 0.9 * value(np.zeros(12))


def test_l0_has_the_weight_that_its_value_leaves_out():
    x = mm.Variable(3)
    result = mm.Problem(mm.least_squares(x - [1.9, 2.1, 0]) + adopt(pp.L0(2.0))(x)).solve()
    np.testing.assert_allclose(result[x], [0, 2.1, 0])


@pytest.mark.parametrize(
    "operator", [pp.L1(0.5), pp.HuberCircular(1e-9), pp.Orthogonal(pp.L1(0.5), pylops.Identity(4))]
)
def test_complex_arguments(operator):
    x, data = mm.Variable((2, 2), dtype=complex), np.array([3 + 4j, 0.1j, -1, 0])
    result = mm.Problem(mm.least_squares(x - data) + adopt(operator, True)(x)).solve()
    np.testing.assert_allclose(result[x].ravel(), operator.prox(data, 1.0), atol=1e-6)


def test_an_inexact_projection_serves_data_of_any_scale():
    x, data = mm.Variable((3, 4)), 1e-7 * V.reshape(3, 4)
    found = mm.Problem(mm.least_squares(x - data) + adopt(pp.NuclearBall((3, 4), 1e-7), True)(x)).solve()[x]
    assert np.linalg.norm(found, "nuc") == pytest.approx(1e-7, rel=1e-5)


def test_the_operator_is_left_as_it_was_and_the_problem_pickles():
    operator, x = pp.Orthogonal(pp.L1(2.0), pylops.MatrixMult(Q)), mm.Variable(12)
    weight = mm.Parameter(1.0)
    problem = mm.Problem(mm.least_squares(x - 3 * V) + weight * adopt(operator, True)(x))
    found = [result[x] for result in problem.path(weight, [2.0, 0.5])] + [
        pickle.loads(pickle.dumps(problem)).solve()[x]
    ]
    assert operator.f.count == 0 and "pyproximal.Orthogonal(x)" in repr(problem)
    np.testing.assert_allclose(found, [operator.prox(3 * V, step) for step in (2.0, 0.5, 1.0)], atol=1e-6)
    assert not any("proximal" in name for name in mm.registered())


@pytest.mark.parametrize("operator", [pp.L1(0.3), pp.HalfSpace(W, 1.0), pp.EuclideanBall(V, 0.5), pp.Log(1.0)])
def test_the_penalty_passes_its_checks(operator):
    mm.testing.check_penalty(adopt(operator, convex=not isinstance(operator, pp.Log)), shape=(12,))


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (pp.L1, "an instance"),
        (np.ones(3), "an instance"),
        (pp.L1(lambda count: 0.9**count), "schedule"),
        (2.0 * pp.L0Ball(lambda count: count), "schedule"),
        (pp.L1().H, "does not minimise"),
        (pp.Log1(2.0, 0.1), "does not minimise"),
        (pp.RelaxedMumfordShah(), "does not minimise"),
        (pp.Orthogonal(pp.Huber(0.3), pylops.MatrixMult(Q)), "does not minimise"),
        (Quartic(niter=1), "niter"),
        (pp.Hankel((5, 5)), "ValueError on a flat float64 array of 12"),
        (pp.Nuclear((5, 5)), "reshape"),
    ],
)
def test_what_cannot_be_right_is_refused(operator, message):
    x = mm.Variable(12)
    with pytest.raises(mm.ModelError, match=message):
        mm.Problem(mm.least_squares(A @ x - Y) + adopt(operator)(x)).solve()


def test_unknown_convexity_is_refused_behind_an_operator():
    x = mm.Variable(12)
    with pytest.raises(mm.ModelError, match="convex"):
        mm.Problem(mm.least_squares(A @ x - Y) + adopt(pp.HuberCircular(1.0))(K @ x)).solve()
