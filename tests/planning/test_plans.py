import dataclasses

import numpy as np
import pylops
import pytest
from pylops.signalprocessing import Convolve2D

import mmops as mm
from tests.support import Counted

rng = np.random.default_rng(0)
A, Y = rng.standard_normal((30, 20)), rng.standard_normal(30)
x, z = mm.Variable(20, name="x"), mm.Variable(20, name="z")
FIT = mm.least_squares(A @ x - Y)


@pytest.mark.parametrize(
    ("objective", "scheme", "updates"),
    [
        (FIT, "direct", ["exact"]),
        (FIT + mm.huber(x, 1), "3mg", ["subspace"]),
        (mm.least_squares(Counted(pylops.MatrixMult(A)) @ x - Y), "3mg", ["subspace"]),
        (FIT + mm.l1(x), "vmfb", ["prox"]),
        (FIT + mm.total_variation(x), "direct", ["newton"]),
        (FIT + mm.total_variation(x) + mm.power(x, 1.5), "vmfb", ["newton"]),
        (FIT + mm.total_variation(x) + mm.nuclear(x.reshape(4, 5)), "vmfb", ["inexact prox"]),
        (mm.huber(A @ (x + z) - Y, 1), "3mg", ["subspace"]),
        (mm.huber(x - 1, 1) + mm.huber(z, 1), "b2ms", ["subspace"] * 2),
        (mm.huber(x * z - 1, 1), "b2ms", ["subspace"] * 2),
        (mm.huber(x * z - 1, 1) + mm.l1(x) + mm.l1(z), "bc-vmfb", ["prox"] * 2),
        (mm.least_squares(x * z - 1) + mm.l1(x), "nam", ["prox", "exact"]),
    ],
)
def test_the_structure_decides_the_scheme(objective, scheme, updates):
    plan = mm.Problem(objective).plan()
    assert (plan.scheme, [block.update for block in plan.blocks]) == (scheme, updates)


def test_a_strongly_convex_block_beside_an_exact_one_is_nested():
    image, kernel = mm.Variable((40, 40), init=rng.random((40, 40))), mm.Variable((3, 3), init=1 / 9)
    fit = mm.least_squares(mm.convolve(kernel, image) - image.init)
    plan = mm.Problem(fit + mm.least_squares(image)).plan()
    assert [block.update for block in plan.blocks] == ["nested", "exact"]
    assert "strongly convex" in " ".join(mm.Problem(fit).plan().blocks[0].rejected)


def test_a_variable_is_split_only_where_columns_are_cheap():
    big = rng.standard_normal((300, 6000))
    w = mm.Variable(6000)
    for operator, split in ((big, True), (Counted(pylops.MatrixMult(big)), False)):
        plan = mm.Problem(mm.huber(operator @ w - 1, 1) + mm.l1(w)).plan("bc-vmfb", accelerate=False, compiled=False)
        assert (len(plan.blocks) > 1) == split
        assert sum(block.size for block in plan.blocks) == 6000


def test_a_block_step_applies_only_its_own_columns():
    parts = [Counted(pylops.MatrixMult(A[:, :10])), Counted(pylops.MatrixMult(A[:, 10:]))]
    problem = mm.Problem(mm.least_squares(pylops.HStack(parts) @ x - Y) + mm.l1(x))
    counts = []
    problem.solve(
        blocks=[x[:10], x[10:]], repeats=[3, 1], accelerate=False, tol=0, max_iter=10,
        callback=lambda _: counts.append([part.adjoints for part in parts]),
    )  # fmt: skip
    assert (np.diff(counts, axis=0) == [3, 1]).all()


@pytest.mark.parametrize("wrap", [lambda operator: operator, Counted])
def test_the_preconditioner_that_is_picked_saves_iterations(wrap):
    image, taps = mm.Variable((48, 48)), np.hanning(7)
    H = wrap(Convolve2D(image.shape, np.outer(taps, taps) / 9, offset=(3, 3)))
    blurred = mm.least_squares(H @ image - rng.random(image.shape)) + 1e-3 * mm.least_squares(image)
    w = mm.Variable(400)
    uneven = mm.huber((rng.standard_normal((2000, 400)) * np.logspace(0, 2, 400)) @ w - 1, 5)
    for objective, kind in ((blurred, "circulant"), (uneven, "diagonal")):
        picked, plain = (mm.Problem(objective).solve(preconditioner=name) for name in (None, "none"))
        assert f"{kind} preconditioner" in picked.plan.blocks[0].description
        assert picked.iterations < 0.7 * plain.iterations
        assert picked.value == pytest.approx(plain.value, rel=1e-7)


def test_the_plan_claims_no_more_than_is_known():
    convex, other = (mm.Problem(FIT + penalty(x, 1.0)).plan() for penalty in (mm.huber, mm.cauchy))
    assert convex.convex and "global minimum" in str(convex) and "half-quadratic" in str(convex)
    assert not other.convex and "global" not in str(other) and "critical point" in other.guarantee
    assert not convex.warnings
    assert "coercive" in mm.Problem(mm.logistic(A @ x, np.sign(Y))).plan().warnings[0]
    opaque = mm.Problem(mm.least_squares(Counted(pylops.MatrixMult(A)) @ x - Y) + mm.l1(x)).plan()
    assert "(estimated)" in opaque.blocks[0].curvatures[0][1]


def test_an_asserted_fact_is_never_shown_as_proven():
    rotation = mm.assume(Counted(pylops.MatrixMult(np.linalg.qr(A[:20])[0])), unitary=True)
    standings = dict(mm.Problem(mm.least_squares(x[:5] - 1) + mm.l1(rotation @ x)).plan().assumptions)
    assert (
        standings["the operator in l1(Counted @ x) is unitary"] == standings["the objective is coercive"] == "asserted"
    )


def test_coercivity_is_seen_across_terms():
    image = mm.Variable((30, 30))
    edges, mask = mm.hyperbolic(pylops.Gradient((30, 30), kind="forward") @ image, 0.1), rng.random((30, 30)) < 0.1
    for objective, coercive in [
        (mm.least_squares(A[:3] @ x) + mm.least_squares(x[1:] - x[:-1]), True),
        (mm.least_squares(A[:3] @ x) + mm.least_squares(x[:10]), False),
        (mm.least_squares(x[:10]) + mm.l1(x[10:]), True),
        (edges + mm.least_squares(image - 1, weights=mask), True),
        (edges + mm.welsch(image - 1, 1.0, weights=mask), False),
        (edges, False),
    ]:
        assert (not mm.Problem(objective).plan().warnings) == coercive


def test_an_override_with_no_effect_is_reported():
    assert "subspace had no effect" in mm.Problem(FIT + mm.l1(x)).plan(subspace="gradient").warnings[0]


def test_total_variation_along_some_axes():
    data = rng.random((9, 8, 3))
    colour, grey = mm.Variable(data.shape), mm.Variable(data.shape[:2])
    objective = mm.least_squares(colour - data) + 0.1 * mm.total_variation(colour, axes=(0, -2))
    found = mm.Problem(objective).solve(tol=1e-9)[colour]
    for k in range(3):
        alone = mm.Problem(mm.least_squares(grey - data[..., k]) + 0.1 * mm.total_variation(grey)).solve(tol=1e-9)
        np.testing.assert_allclose(found[..., k], alone[grey], atol=1e-4)


def test_planning_is_repeatable_and_cheap():
    operator = Counted(pylops.MatrixMult(A))
    problem = mm.Problem(mm.huber(operator @ x - Y, 1) + mm.l1(x))
    plan = problem.plan()
    assert operator.forwards + operator.adjoints <= 12
    assert problem.plan() == plan
    assert problem.solve(plan).plan is plan
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.scheme = "3mg"


@pytest.mark.parametrize(
    ("objective", "options", "cause"),
    [
        (FIT + mm.l1(x), {"scheme": "3mg"}, r"l1\(x\) is not.*hyperbolic"),
        (FIT + mm.huber(x, 1), {"scheme": "direct"}, "not quadratic"),
        (mm.least_squares(x * z - 1), {"scheme": "3mg"}, "multiply each other"),
        (FIT, {"scheme": "newton"}, "not one of"),
        (FIT, {"blocks": [x[:5]]}, "leave out 15 entries of x"),
        (FIT, {"blocks": [z]}, "variable of this problem"),
        (FIT, {"blocks": [x[:5], x[5:]], "order": [0, 0]}, "every block"),
        (FIT, {"repeats": [1, 2]}, "1 blocks"),
        (FIT, {"preconditioner": "circulant"}, "circulant"),
        (FIT + mm.simplex(x), {"block_size": 5}, "simplex"),
        (FIT + mm.total_variation(x), {"blocks": [x[:5], x[5:]]}, "one block"),
        (FIT + mm.total_variation(x), {"block_size": 5}, "one block"),
        (FIT + mm.l0(x), {"relaxation": 1.5, "accelerate": False}, "convex"),
        (mm.poisson(A @ x, np.ones(30)) + mm.nonnegative(x), {}, "poisson.*cannot be shown"),
        (mm.poisson(np.zeros((3, 20)) @ x, np.ones(3)) + mm.nonnegative(x), {}, "poisson.*infinite"),
        (mm.huber(mm.Variable(5000), 1), {"subspace": "full"}, "4096"),
        (FIT + mm.box(x, 0, 1) + mm.box(x, 2, 3), {}, "box"),
    ],
)
def test_refusals_name_their_cause(objective, options, cause):
    with pytest.raises(mm.ModelError, match=cause):
        mm.Problem(objective).plan(**options)


def test_a_misspelt_option_and_a_foreign_plan():
    with pytest.raises(TypeError, match="max_iter"):
        mm.Problem(FIT).solve(maxiter=3)
    with pytest.raises(mm.ModelError, match="this problem"):
        mm.Problem(FIT).solve(mm.Problem(FIT).plan())
