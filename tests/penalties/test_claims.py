"""What is claimed of a penalty holds for the values of its fields."""

import numpy as np
import pylops
import pytest
import scipy.sparse
import sympy

import mmops as mm
from mmops.evidence import Evidence
from mmops.penalties.base import Layout

FORMULAS = {
    "log cosh": lambda t, a: sympy.sqrt(1 + t**2) - sympy.log(sympy.cosh(a * t)),
    "softplus": lambda t, a: sympy.sqrt(1 + t**2) - sympy.log(1 + sympy.exp(a * t)),
    "tanh": lambda t, a: sympy.sqrt(1 + t**2) * (sympy.S.Half + sympy.tanh(a * sympy.sqrt(1 + t**2))),
    "power": lambda t, a: sympy.log(1 + t**2) - (1 / (1 + t**2)) ** (a / 4),
    "root": lambda t, a: sympy.sqrt(1 + t**2) - sympy.sqrt(1 + (a * t) ** 2),
    "tilt": lambda t, a: sympy.sqrt(1 + t**2) + a * t,
}


@mm.register("claimed_formula")
class Formula(mm.SmoothPenalty):
    kind: str
    a: float

    def formula(self, t):
        return FORMULAS[self.kind](t, self.a)


@pytest.mark.parametrize("kind", FORMULAS)
@pytest.mark.parametrize("a", [-3.0, -0.5, 0.0, 3.0, np.array([0.5, -3.0])], ids=str)
def test_proven_traits_hold_for_either_sign_of_a_field(kind, a):
    traits = Formula(kind, a)._bind(Layout((2,), np.dtype(float))).traits
    t = sympy.Symbol("t", real=True)
    curves = [sympy.lambdify(t, FORMULAS[kind](t, sympy.Float(entry)), "mpmath") for entry in np.ravel(a).tolist()]
    growth = [float(curve(side * 1e8) - curve(side * 1e4)) for curve in curves for side in (1, -1)]
    seconds = [np.diff([float(curve(x)) for x in np.linspace(-8, 8, 81)], 2).min() for curve in curves]
    truths = (
        (traits.coercive, min(growth) > 1),
        (traits.nonnegative, min(growth) > -1),
        (traits.convex, min(seconds) > -1e-12),
    )
    for fact, truth in truths:
        assert fact is None or fact.value == truth or (fact.evidence < Evidence.PROVEN and not fact.value)


def scaled(matrix, *scales):
    return np.array(matrix) * np.outer(scales, scales)


def long_diagonal(least):
    return np.r_[np.geomspace(1, 1e8, 999), least]


INDEFINITE = {
    "diagonal": np.diag([1e8, -1.0]),
    "diagonal beyond rounding": np.diag([1e20, -1.0]),
    "positive diagonal": scaled([[1, 1.1], [1.1, 1]], 1e6, 1e-3),
    "zero on the diagonal": np.array([[1e8, 1], [1, 0.0]]),
    "barely": np.array([[1, 1 + 1e-9], [1 + 1e-9, 1]]),
    "large sparse": scipy.sparse.diags(long_diagonal(-1.0)).tocsr(),
    "large operator": pylops.Diagonal(long_diagonal(-1e-3)),
    "large blocks": scipy.sparse.block_diag([1e9 * np.eye(400), [[1, 2], [2, 1]]]).tocsr(),
}


@pytest.mark.parametrize("name", INDEFINITE)
def test_an_indefinite_quadratic_is_never_called_convex(name):
    matrix = INDEFINITE[name]
    x = mm.Variable(matrix.shape[0])
    problem = mm.Problem(mm.quadratic(x, matrix) + mm.box(x, -10, 10))
    if name in ("diagonal beyond rounding", "positive diagonal", "zero on the diagonal", "barely"):
        assert not problem.plan().convex
    else:
        with pytest.raises(mm.ModelError, match="not positive semidefinite"):
            problem.plan()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [3, 40, 400])
def test_a_singular_gram_matrix_is_convex_at_any_scaling(size, dtype):
    factor = np.random.default_rng(0).standard_normal((size // 2, size)) * np.geomspace(1e-4, 1e4, size)
    penalty = mm.registered()["quadratic"]((factor.T @ factor).astype(dtype))
    traits = penalty._bind(Layout((size,), np.dtype(dtype))).traits
    assert traits.convex.value
    assert traits.coercive is None


@mm.register("claimed_ramp")
class Ramp(mm.ProxPenalty):
    convex = separable = True
    constrains = False

    def value(self, x):
        return -2 * x.sum()

    def prox(self, v, step):
        return v + 2 * step


def test_a_prox_term_is_not_taken_to_be_bounded_below():
    x = mm.Variable(2)

    def coercivity(objective):
        return dict(mm.Problem(objective).plan().assumptions)["the objective is coercive"]

    assert coercivity(mm.huber(x, 1.0) + mm.nonnegative(x)) == "proven"
    assert coercivity(mm.huber(x, 1.0) + Ramp()(x)) == "assumed"
    assert coercivity(mm.huber(x, 1.0) + Ramp()(np.ones((1, 2)) @ x)) == "assumed"
    assert coercivity(mm.least_squares(x) + Ramp()(x)) == "asserted"
    assert coercivity(mm.box(x, 0, 1) + Ramp()(x)) == "asserted"


@pytest.mark.parametrize(
    "cls", [cls for cls in mm.registered().values() if cls.__module__.startswith("mmops.penalties.prox")]
)
def test_built_in_prox_penalties_are_proven_bounded_below(cls):
    fact = cls._example()._bind(Layout((3, 2), np.dtype(float))).nonnegative
    assert (fact.value, fact.evidence) == (True, Evidence.PROVEN)
