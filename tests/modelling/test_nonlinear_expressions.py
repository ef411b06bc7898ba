"""Nonlinear expressions against NumPy, and their Jacobians against finite differences."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import sympy

import mmops as mm
from mmops.arrays import inner
from mmops.modelling.lowering import Lowering


def softened(u, v):
    return sympy.exp(-(sympy.Abs(u) ** 2)) * v + sympy.conjugate(u)


class Pair:
    """An expression, and the same computation in NumPy."""

    def __init__(self, rng, dtype):
        self.rng, self.shapes = rng, [(3, 3), (3,), ()]
        self.variables = [
            mm.Variable(shape, dtype=kind) for shape, kind in zip(self.shapes, (dtype, float, dtype), strict=True)
        ]

    def draw(self, variable):
        real, imaginary = 0.5 * self.rng.standard_normal((2, *variable.shape))
        return np.asarray(real + 1j * imaginary if variable.dtype.kind == "c" else real)

    def tree(self, depth):
        rng = self.rng
        if depth == 0:
            k = rng.integers(3)
            return lambda values: values[k]
        f, g, A = self.tree(depth - 1), self.tree(rng.integers(depth)), rng.standard_normal((3, 3)) / 2

        def abs2(e):
            return mm.abs2(e) if isinstance(e, mm.Expression) else np.abs(e) ** 2

        def custom(u, v):
            return mm.entrywise(softened, u, v) if isinstance(u, mm.Expression) else np.exp(-abs2(u)) * v + np.conj(u)

        choices = [
            lambda x: np.exp(f(x) / 2),
            lambda x: np.log(1 + abs2(f(x))),
            lambda x: np.sqrt(0.5 + abs2(f(x))) * g(x),
            lambda x: np.sin(f(x)) - np.cos(g(x)),
            lambda x: np.tanh(f(x).real) * np.arctan(g(x).real),
            lambda x: f(x) / (1 + abs2(g(x))),
            lambda x: (1 + abs2(f(x))) ** np.sin(g(x)),
            lambda x: 1.5 ** f(x) + g(x) ** 2,
            lambda x: f(x) * g(x),
            lambda x: (A * f(x)) @ (A + g(x)).T,
            lambda x: (A @ (A + f(x)))[1],
            lambda x: custom(f(x), g(x)),
        ]
        return choices[rng.integers(len(choices))]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("seed", range(40))
def test_random_trees_match_numpy_and_finite_differences(seed, dtype):
    pair = Pair(np.random.default_rng(seed), dtype)
    tree, point = pair.tree(3), [pair.draw(variable) for variable in pair.variables]
    form = Lowering(float, False, {}).form(tree(pair.variables))
    values = {variable: x.ravel() for variable, x in zip(pair.variables, point, strict=True)}
    np.testing.assert_allclose(form.evaluate(values), np.ravel(tree(point)), rtol=1e-12, atol=1e-13)
    for k, variable in enumerate(pair.variables):
        if variable in form.variables:
            jacobian, v = form.jacobian(frozenset([variable]), lambda linear, _: linear, values), pair.draw(variable)
            ahead, behind = (tree([x + h * v if j == k else x for j, x in enumerate(point)]) for h in (1e-6, -1e-6))
            image = jacobian.forward(v.ravel())
            np.testing.assert_allclose(image, np.ravel(ahead - behind) / 2e-6, rtol=1e-6, atol=1e-8)
            assert inner(image, image) == pytest.approx(inner(v.ravel(), jacobian.adjoint(image)), abs=1e-12)


def value_of(expression, point):
    variables = list(point)
    objective = sum(mm.least_squares(variable) for variable in variables)
    return mm.Problem(objective).solve(init=point, max_iter=0)[expression]


UFUNCS = "exp log sqrt sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arctanh expm1 log1p log2 log10"


@pytest.mark.parametrize("name", [*UFUNCS.split(), "exp2", "square", "reciprocal", "negative"])
def test_ufuncs(name):
    x, at = mm.Variable(2), np.array([0.2, 0.7])
    np.testing.assert_allclose(value_of(getattr(np, name)(x), {x: at}), getattr(np, name)(at))


def test_either_operand_grows_but_not_both():
    x, b, maps = mm.Variable((2, 3)), mm.Variable(2), np.arange(24.0).reshape(4, 2, 3)
    point = {x: maps[1], b: np.array([2.0, 3.0])}
    np.testing.assert_allclose(value_of(maps * x - b[0], point), maps * maps[1] - 2)
    np.testing.assert_allclose(value_of(maps / b[:, None] + x ** b[1], point), maps / [[2], [3]] + maps[1] ** 3)
    with pytest.raises(mm.ModelError, match="enlarge both"):
        b[:, None] * np.ones((1, 3))


def test_a_masked_array_on_the_left_defers():
    x, data = mm.Variable(3), np.ma.array([1.0, 2, 3], mask=[0, 1, 0])
    assert all(isinstance(e, mm.Expression) for e in (data - x, data * x, data / x, data**x))
    np.testing.assert_allclose(mm.Problem(mm.least_squares(data - x, weights=[1, 0, 1])).solve()[x], [1, 0, 3])


def test_text_latex_and_pickling():
    x, z = mm.Variable(3, name="x"), mm.Variable((), name="z")
    e = z * mm.exp(-x) / (1 + x**2) + mm.entrywise(lambda u, c: sympy.erf(c * u), x, [1, 2, 3]) ** z
    assert repr(e) == "z * exp(-x) / (x ** 2 + 1) + entrywise(x, data) ** z"
    problem, point = mm.Problem(mm.least_squares(e)), {x: [1, 2, 3], z: 2}
    assert pickle.loads(pickle.dumps(problem)).value(point) == problem.value(point)
    assert "exp" in problem.plan()._repr_latex_()


def test_functions_of_parameters_follow_their_values():
    x, p = mm.Variable(1), mm.Parameter(0.0)
    problem = mm.Problem(mm.least_squares(x - mm.exp(p)) + 10**p * mm.huber(x, delta=100 + p**2))
    p.value = 1.0
    assert problem.solve()[x] == pytest.approx(np.e / 11)


def test_outside_the_domain_the_value_is_infinite():
    x = mm.Variable(1)
    for penalty in (mm.least_squares, mm.l1, lambda e: mm.tukey(e, 1.0)):
        assert mm.Problem(penalty(mm.log(x) - 1)).value({x: -1}) == np.inf


X = mm.Variable(3, name="x", init=1.0)


def simulated(value=np.exp, jacobian=lambda x: np.diag(np.exp(x)), shape=3):
    def forward(x):
        return value(x), jacobian(x)

    return mm.Problem(mm.least_squares(mm.Nonlinear(forward, shape)(X) - 2))


def lopsided(x):
    J = np.diag(np.exp(x))
    return scipy.sparse.linalg.LinearOperator((3, 3), J.__matmul__, lambda w: 1.1 * J @ w)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: mm.entrywise(lambda u: np.exp(u), X), "SymPy symbol"),
        (lambda: mm.entrywise(lambda u: u * sympy.Symbol("k"), X), "unknown symbol 'k'"),
        (lambda: mm.Problem(mm.l1(mm.entrywise(sympy.Function("f"), X))).plan(), "cannot be evaluated"),
        (lambda: mm.Problem(mm.least_squares(mm.exp(X + np.nan))).plan(), "inside exp"),
        (lambda: mm.Problem(mm.least_squares(mm.log(-X))).solve(), "not finite at the start"),
        (lambda: mm.Problem(mm.box(mm.exp(X), 0, 1)).plan(), "constrains a nonlinear"),
        (lambda: mm.Stream(X, prior=mm.least_squares(mm.exp(X))), "nonlinear"),
        (lambda: mm.rates(mm.Problem(mm.least_squares(mm.sin(X)))), "nonlinear"),
        (lambda: simulated(jacobian=lambda x: np.diag(1.05 * np.exp(x))).plan(), "Jacobian of forward is wrong"),
        (lambda: simulated(jacobian=lopsided).plan(), "adjoint of the Jacobian of forward"),
        (lambda: simulated(jacobian=lambda x: np.eye(2)).plan(), r"shape \(2, 2\)"),
        (lambda: simulated(shape=4).plan(), "4 numbers"),
        (lambda: simulated(value=lambda x: {}["mesh"]).plan(), "forward raised KeyError"),
    ],
)
def test_refusals(action, message):
    with pytest.raises(mm.ModelError, match=message):
        action()


def test_a_jacobian_that_is_right_only_at_the_start_is_named():
    with pytest.raises(mm.SolveError, match="Jacobian of forward is wrong"):
        simulated(jacobian=lambda x: np.e * np.eye(3)).solve()
