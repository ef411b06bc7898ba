import re

import numpy as np
import pylops
import pytest

import mmops as mm
from tests.support import Counted

rng = np.random.default_rng(0)
ls = mm.least_squares
A, P, Y = rng.standard_normal((30, 20)), rng.random((30, 20)), rng.standard_normal((20, 15))
x, z = mm.Variable(20, name="x", init=1.0), mm.Variable(20, name="z", init=1.0)
U, V = mm.Variable((20, 2), name="U"), mm.Variable((2, 15), name="V")
FIT = ls(A @ x - 1)
SMOOTH, SPARSE, PRODUCT = FIT + mm.huber(x, 1.0), FIT + mm.l1(x), ls(x * z - 1)
NESTED = PRODUCT + ls(x) + ls(z) + mm.huber(x, 1.0)
PLAIN, HALVES, OVERLAPPING = {"accelerate": False}, [x[:10], x[10:]], [x[:12], x[8:]]
NAM = PLAIN | {"scheme": "nam"}
AUTHORS = {"B2MS": "Chouzenoux and Fest", "BC-VMFB": "Chouzenoux, Pesquet and Repetti", "NAM": "Gur, Sabach"}


def cited(plan):
    return [name for name, authors in AUTHORS.items() if authors in plan.guarantee]


@pytest.mark.parametrize(
    ("objective", "options", "paper"),
    [
        (SMOOTH, PLAIN, "B2MS"),
        (SMOOTH, PLAIN | {"blocks": OVERLAPPING, "order": "reshuffled"}, "B2MS"),
        (FIT, {"scheme": "3mg"}, "B2MS"),
        (ls(U @ V - Y) + ls(U) + ls(V), PLAIN, "B2MS"),
        (SPARSE, PLAIN, "BC-VMFB"),
        (SPARSE, PLAIN | {"blocks": HALVES}, "BC-VMFB"),
        (FIT + mm.at_most_k(x, 3), PLAIN, "BC-VMFB"),
        (mm.poisson(P @ x + 1, np.ones(30)) + mm.nonnegative(x), PLAIN, "BC-VMFB"),
        (PRODUCT + mm.l1(x) + ls(z), PLAIN, "BC-VMFB"),
        (NESTED, NAM, "NAM"),
        (PRODUCT + ls(x) + mm.huber(x, 1.0) + mm.l0(z) + mm.box(z, -2, 2), NAM, "NAM"),
    ],
)
def test_a_theorem_is_cited_where_its_hypotheses_hold(objective, options, paper):
    plan = mm.Problem(objective).plan(**options)
    assert cited(plan) == [paper]
    assert "the iterates converge" in plan.guarantee and "the iterates converge" in plan.summary[1]


@pytest.mark.parametrize(
    ("objective", "options", "reason"),
    [
        (SMOOTH, {}, "local Hessian"),
        (mm.huber(x - 1, 1.0) + mm.huber(z, 1.0), {}, "local Hessian"),
        (SMOOTH, PLAIN | {"inner_steps": 2}, "several MM steps"),
        (SMOOTH, {"blocks": HALVES}, "extrapolated"),
        (mm.huber(A[:5] @ x - 1, 1.0), PLAIN, "coercive"),
        (FIT + mm.l0(x), PLAIN, "l0 is not continuous"),
        (SPARSE, PLAIN | {"blocks": OVERLAPPING}, "overlap"),
        (SPARSE, {}, "L-BFGS|FISTA"),
        (SPARSE, PLAIN | {"updates": ["coordinate"]}, "coordinate descent"),
        (ls(Counted(pylops.MatrixMult(A)) @ x - 1) + mm.l1(x), PLAIN, "estimated from below"),
        (mm.poisson(P @ x, np.ones(30)) + mm.nonnegative(x), PLAIN, "edge"),
        (PRODUCT + mm.l1(x) + mm.huber(z, 1.0), PLAIN, "mixed"),
        (ls(U @ V - Y), PLAIN, "strongly convex"),
        (PRODUCT + mm.l1(x), NAM, "strongly convex"),
        (NESTED, NAM | {"doubling": 0}, "summable"),
        (NESTED, NAM | {"order": "reshuffled"}, "fixed order"),
        (PRODUCT + ls(x) + mm.huber(x, 1.0) + mm.l1(z), NAM | {"relaxation": 1.5}, "one constant"),
        (FIT + mm.total_variation(x), PLAIN, "No published theorem"),
    ],
)
def test_otherwise_the_plan_says_which_hypothesis_fails(objective, options, reason):
    plan = mm.Problem(objective).plan(**options)
    assert not cited(plan) and "the iterates converge" not in plan.guarantee + plan.summary[1]
    assert re.search(reason, plan.guarantee)


def standings(plan, words):
    return [standing for claim, standing in plan.assumptions if words in claim]


def test_a_floor_is_as_sure_as_the_signs_that_it_rests_on():
    stated = mm.assume(Counted(pylops.MatrixMult(P)), nonnegative=True)
    for operator, expected in ((P, "proven"), (stated, "asserted")):
        for mean in (operator @ x, operator @ (x + z), operator @ (x * z), mm.combine(z[:1], [operator]) @ x):
            plan = mm.Problem(mm.poisson(mean + 0.1, np.ones(30)) + mm.box(x, 0, 2) + mm.box(z, 0, 2)).plan()
            assert standings(plan, "stays above") == [expected]
            assert standings(plan, "below its majorant")[0].startswith(expected)
            assert f"({expected}); through" in plan.blocks[0].curvatures[0][1]


def test_stated_norms_and_gains_are_shown_as_asserted():
    stated = mm.assume(Counted(pylops.MatrixMult(A)), norm=12.0, least_gain=0.1)
    plan = mm.Problem(ls(stated @ x - 1) + mm.nonnegative(x)).plan(accelerate=False)
    assert standings(plan, "coercive") == ["asserted"]
    assert standings(plan, "norms")[0].startswith("asserted")
    assert "stated, not proven" in plan.summary[2]


def test_an_opaque_operator_is_listed_wherever_it_sits():
    square = Counted(pylops.MatrixMult(np.linalg.qr(A[:20])[0]))
    for operator in (square, mm.assume(square, unitary=True)):
        assert standings(mm.Problem(ls(x - 1) + mm.l1(operator @ x)).plan(), "opaque")
    assert not standings(mm.Problem(SPARSE).plan(), "opaque")


@mm.register("declared_convex")
class Handwritten(mm.SmoothPenalty):
    convex = bounded_below = True

    def value(self, t):
        return np.sum(np.sqrt(1 + t**2))

    def gradient(self, t):
        return t / np.sqrt(1 + t**2)

    def curvature(self, t):
        return 1 / np.sqrt(1 + t**2)


def test_strong_convexity_is_as_sure_as_the_other_terms_convexity():
    for term, expected in ((mm.huber(x, 1.0), "proven"), (Handwritten()(x), "asserted")):
        plan = mm.Problem(PRODUCT + ls(x) + ls(z) + term).plan(**NAM)
        assert plan.blocks[0].description.endswith(f"({expected})")
        assert standings(plan, "strongly convex") == [expected]


@pytest.mark.parametrize("count", [2, 3, 40])
def test_like_assumptions_share_a_row_and_none_is_dropped(count):
    def plan(count):
        parts = [mm.Variable(3, init=1.0) for _ in range(count)]
        terms = [mm.poisson(part + 1, [1, 2, 3]) + mm.nonnegative(part) for part in parts]
        last = mm.poisson(x, np.ones(20)) + mm.nonnegative(x)
        return mm.Problem(sum(terms, last)).plan(accelerate=False)

    one, many = plan(1), plan(count)
    assert [standing for _, standing in many.assumptions] == [standing for _, standing in one.assumptions]
    assert sorted(standings(many, "stays above")) == ["checked at run time", "proven"]
    assert ("38 like terms" in str(many.assumptions)) == (count == 40) and "Kurdyka" in str(many)


@pytest.mark.parametrize(
    ("objective", "words"),
    [
        (FIT, ("Exact solve on x", "global minimum", "Nothing in particular")),
        (FIT + mm.cauchy(x, 1.0), ("3MG on x", "critical point", "another start")),
        (mm.huber(A[:5] @ x, 1.0), ("3MG on x", "never rises", "may not be coercive")),
        (ls(U @ V - Y), ("on U and V, alternating over 2 blocks", "critical point", "scale ambiguity.*2 warnings")),
    ],
)
def test_a_plan_opens_with_three_plain_lines(objective, words):
    plan = mm.Problem(objective).plan()
    lines, page = str(plan).splitlines(), plan._repr_html_()
    assert [line[:12].strip() for line in lines[:5]] == ["Runs", "Promises", "Watch for", "", "Minimise"]
    assert all(re.search(pattern, line) for pattern, line in zip(words, lines, strict=False))
    assert all(0 < page.find(line) < page.find("Minimise") for line in plan.summary)


def test_a_3mg_plan_names_the_subspace_of_the_rate_analysis():
    assert 'subspace="iterate"' in str(mm.Problem(SMOOTH).plan())
    assert 'subspace="iterate"' not in str(mm.Problem(SPARSE).plan())
