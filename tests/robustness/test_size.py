"""Very many terms and very deep trees: linear work, no overflow of the stack, and refusal past the limits."""

import cProfile
import functools
import operator
import pickle
import pstats

import numpy as np
import pylops
import pytest

import mmops as mm
from benchmarks.measuring import peak_bytes
from mmops.modelling.normalising import MAX_TERMS

Y = np.random.default_rng(0).normal(size=10_000)
TURNS = np.linalg.qr(np.random.default_rng(1).normal(size=(2000, 3, 3)))[0]


def shrunk(values, threshold):
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


# Each gives an objective of n terms or levels, some expressions, and their values at the minimum.
def slices(n):
    x = mm.Variable(n)
    return sum((1 + k % 3) * mm.huber(x[k] - Y[k], delta=1 + k % 2) for k in range(n)), [x], Y[:n]


def separate(n):
    xs = [mm.Variable(1) for _ in range(n // 2)]
    return (
        sum(mm.least_squares(x - y) + 0.3 * mm.l1(x) for x, y in zip(xs, Y, strict=False)),
        xs,
        shrunk(Y[: n // 2], 0.3),
    )


def repeated(n):
    x = mm.Variable(1)
    return sum(mm.least_squares(x - y - 1) + 0.1 * mm.l1(x) for y in Y[: n // 2]), [x], [Y[: n // 2].mean() + 0.9]


def sparse_slices(n):
    x = mm.Variable(n)
    return mm.least_squares(x - Y[:n]) + sum(0.3 * mm.l1(x[k]) for k in range(n)), [x], shrunk(Y[:n], 0.3)


def differences(n):
    x, y = mm.Variable((n, 2)), np.stack([Y[:n] + 1, 1 - Y[:n]], axis=1)
    gaps = shrunk(Y[:n], 0.3)
    objective = mm.least_squares(x - y) + sum(0.3 * mm.l1(x[k, 0] - x[k, 1]) for k in range(n))
    return objective, [x], np.stack([1 + gaps, 1 - gaps], axis=1).ravel()


def fitted(image, x, matrix):
    return mm.least_squares(image - 1), [x], np.linalg.solve(matrix, np.ones(3))


def operator_sum(n):
    x = mm.Variable(3)
    return fitted(functools.reduce(operator.add, map(pylops.MatrixMult, TURNS[:n])) @ x, x, TURNS[:n].sum(0))


def operator_product(n):
    x, whole = mm.Variable(3), functools.reduce(operator.matmul, map(pylops.MatrixMult, TURNS[:n]))
    return fitted(whole @ x, x, functools.reduce(np.matmul, TURNS[:n]))


def operator_in_a_penalty(n):
    x, whole = mm.Variable(3), functools.reduce(operator.add, [pylops.Identity(3) for _ in range(n)])
    return mm.quadratic(x, whole, np.ones(3)), [x], np.full(3, 1 / n)


def expression_sum(n):
    x = mm.Variable(3)
    return fitted(sum(turn @ x for turn in TURNS[:n]), x, TURNS[:n].sum(0))


def expression_sum_from_the_right(n):
    x = mm.Variable(3)
    return fitted(functools.reduce(lambda e, turn: turn @ x + e, TURNS[:n], 0), x, TURNS[:n].sum(0))


def expression_chain(n):
    x = mm.Variable(3)
    image, shift = (functools.reduce(lambda e, turn: turn @ e - 0.01, TURNS[:n], e) for e in (x, np.zeros(3)))
    return fitted(image - shift, x, functools.reduce(np.matmul, TURNS[:n][::-1]))


WIDE = [slices, separate, repeated, sparse_slices, differences]
DEEP = [operator_sum, operator_product, operator_in_a_penalty, expression_sum, expression_sum_from_the_right]
DEEP.append(expression_chain)


def calls(function):
    profile = cProfile.Profile()
    profile.runcall(function)
    return pstats.Stats(profile).total_calls


def assert_solves(problem, expressions, expected):
    result = problem.solve(tol=1e-8)
    assert result.converged
    np.testing.assert_allclose(np.concatenate([result[e].ravel() for e in expressions]), expected, atol=1e-5)
    return result


@pytest.mark.parametrize("make", WIDE + DEEP)
def test_planning_makes_calls_in_proportion_to_size(make):
    mm.Problem(make(40)[0]).plan()
    small, large = (calls(lambda n=n: mm.Problem(make(n)[0]).plan()) for n in (200, 600))
    assert large < 3.3 * small


@pytest.mark.parametrize(("make", "scheme"), [(slices, None), (differences, "vmfb")])
def test_an_iteration_makes_no_call_for_each_term(make, scheme):
    def per_iteration(n):
        problem = mm.Problem(make(n)[0])
        problem.plan()
        first, second = (calls(lambda k=k: problem.solve(tol=0, max_iter=k, scheme=scheme)) for k in (0, 1))
        return second - first

    assert per_iteration(400) < 2 * per_iteration(40)


@pytest.mark.parametrize(("make", "n"), [(slices, 10_000), *((m, 1000) for m in WIDE[1:]), *((m, 2000) for m in DEEP)])
def test_a_large_model_pickles_solves_and_prints(make, n):
    objective, expressions, expected = make(n)
    problem, expressions = pickle.loads(pickle.dumps((mm.Problem(objective), expressions)))
    result = assert_solves(problem, expressions, expected)
    assert len(repr(problem)) + len(str(result.plan)) + len(result.plan._repr_html_()) < 20_000
    assert pickle.loads(pickle.dumps(result)).plan == result.plan


def test_a_term_on_a_slice_does_not_pay_for_the_whole_variable():
    flat, image = mm.Variable(10**7), mm.Variable((3000, 3000))
    parts = []
    peak = peak_bytes(lambda: parts.extend([flat[5], flat[[3, -1]], flat[7:9], image[2, 3:5], image[[1, 2], [4, 5]]]))
    assert [part.size for part in parts] == [1, 2, 2, 2, 2] and peak < 10**6


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_pooled_terms_keep_their_own_weights_fields_and_operators(dtype):
    rng = np.random.default_rng(2)
    x, z = mm.Variable(6, dtype=dtype), mm.Variable(2, dtype=dtype)
    terms = []
    for k in range(40):
        e = rng.normal(size=(2, 6)) @ x - k * z[::-1] + rng.normal(size=2) if k % 2 else 2 * x[[k % 6, 0]] - 1
        terms += [
            k * mm.huber(e, delta=0.1 + k, weights=rng.random(2) if k % 3 else None),
            mm.logistic(e.real, rng.choice([-1, 1], 2)),
            mm.l1(e, weights=[k, 1]) / 7,
            k * mm.box(e.real, -500 - k, [500, np.inf]),
        ]
    problem, point = mm.Problem(sum(terms)), {x: rng.normal(size=6), z: rng.normal(size=2)}
    apart = [mm.Problem(term) for term in terms]
    expected = sum(one.value({v: point[v] for v in one.variables}) for one in apart)
    assert problem.value(point) == pytest.approx(expected, rel=1e-5 if dtype is np.float32 else 1e-12)
    assert problem.value({x: np.full(6, 1e3), z: [0, 0]}) == np.inf
    assert "like terms" in str(problem.plan())


def test_a_fault_among_many_terms_names_its_own():
    x, data = mm.Variable(100, name="x"), np.where(np.arange(100) == 57, np.nan, 1)
    with pytest.raises(mm.ModelError, match=r"^least_squares\(x\[57\] - nan\)"):
        mm.Problem(sum(mm.least_squares(x[k] - data[k]) for k in range(100))).plan()


def grown(start, step, times):
    return functools.reduce(lambda value, _: step(value), range(times), start)


X, D = mm.Variable(3), pylops.FirstDerivative(3)
TOO_LARGE = {
    f"at most {MAX_TERMS:,} terms": lambda: grown(mm.l1(X), lambda f: f + f, 18),
    "at most 1,000,000 parts": lambda: grown(X, lambda e: D @ e + e, 40),
    "more than 100,000 operators": lambda: mm.l1(grown(D, lambda A: A @ A, 40) @ X),
    "more than 64 deep": lambda: mm.l1(grown(D, lambda A: D @ A + D, 2000) @ X),
    "nest in one another more than 100 deep": lambda: mm.l1(grown(X, lambda e: D @ e + X, 2000)),
    "Sums and products nest": lambda: mm.l1(grown(X, lambda e: D @ (e + mm.Variable(3)), 2000)),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_a_model_past_a_limit_is_refused(message):
    with pytest.raises(mm.ModelError, match=message):
        mm.Problem(TOO_LARGE[message]()).plan()
