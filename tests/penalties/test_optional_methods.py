"""A user's class reaches the fast paths by its optional methods, and a subclass's overrides are honoured."""

import pickle
from typing import Any

import cvxpy as cp
import numpy as np
import pylops
import pytest
import sympy

import mmops as mm
from mmops.evidence import Evidence
from mmops.penalties.base import Layout
from mmops.penalties.prox.constraints import Box
from mmops.penalties.prox.fusion import fuse
from tests.penalties.test_prox_fusion import SCALES, SHIFTS, N, place

BUILT_IN = mm.registered()
RNG = np.random.default_rng(0)
A, Y = RNG.standard_normal((30, 60)), RNG.standard_normal(30)
PLAIN = Layout((N,), np.dtype(float))


@mm.register("optional_pinball")
class Pinball(mm.ProxPenalty):
    q: Any = 0.3
    convex = separable = coercive = True
    constrains = False

    def value(self, x):
        return np.maximum(self.q * x, (self.q - 1) * x).sum()

    def prox(self, v, step):
        return v - np.clip(v, (self.q - 1) * step, self.q * step)

    def entry_value(self, x):
        return sympy.Max(self.q * x, (self.q - 1) * x)

    def entry_prox(self, v, step):
        low, high = (self.q - 1) * step, self.q * step
        return sympy.Piecewise((v - low, v < low), (v - high, v > high), (0, True))

    def smooth_piece(self, x):
        return np.where(x < 0, -np.inf, 0), np.where(x > 0, np.inf, 0), self.q - (x < 0), 0

    def conjugate(self, u):
        return 0.0 if np.all((u >= self.q - 1) & (u <= self.q)) else np.inf

    def dual_bounds(self):
        return self.q - 1, self.q


@mm.register("optional_barrier")
class Barrier(mm.ProxPenalty):
    convex = separable = True

    def value(self, x):
        return -np.log(x).sum() if (x > 0).all() else np.inf

    def prox(self, v, step):
        root = np.sqrt(v * v + 4 * step)
        return np.where(v > 0, (v + root) / 2, 2 * step / (root + np.abs(v)))

    def entry_value(self, x):
        return -sympy.log(x)

    def entry_prox(self, v, step):
        root = sympy.sqrt(v * v + 4 * step)
        return sympy.Piecewise(((v + root) / 2, v > 0), (2 * step / (root - v), True))

    def smooth_piece(self, x):
        return 0, np.inf, -1 / x, x**-2

    def domain_bounds(self):
        return 0, np.inf

    def conjugate(self, u):
        return np.sum(-1 - np.log(-u))


@mm.register("optional_range")
class Range(mm.ProxPenalty):
    top: Any = 0.2
    convex = separable = True

    def value(self, x):
        return 0.0 if np.all((x >= 0) & (x <= self.top)) else np.inf

    def prox(self, v, step):
        return np.clip(v, 0, self.top)

    def as_box(self):
        return 0, self.top


@mm.register("optional_norms")
class Norms(mm.ProxPenalty):
    convex = True

    def value(self, x):
        return 0.5 * np.linalg.norm(x, axis=0).sum()

    def prox(self, v, step):
        return v * np.maximum(1 - 0.5 * step / np.maximum(np.linalg.norm(v, axis=0), 1e-300), 0)

    def as_norms(self):
        return 0.5, 0


def variant(parent, **members):
    return mm.register(f"optional_variant_{len(mm.registered())}")(type("Variant", (parent,), members))


def pinball(t, q):
    return cp.sum(cp.maximum(cp.multiply(q, t), cp.multiply(q - 1, t)))


@pytest.mark.parametrize(
    "penalty", [Pinball(), Pinball(np.linspace(0.1, 0.9, 5)), Barrier(), Range(), Norms()], ids=repr
)
def test_right_methods_pass_the_check(penalty):
    mm.testing.check_penalty(penalty)


@pytest.mark.parametrize(
    ("parent", "members", "message"),
    [
        (Pinball, {"entry_prox": lambda self, v, step: v / (1 + step)}, "entry_prox"),
        (Pinball, {"entry_value": lambda self, x: abs(x)}, "entry_value"),
        (Pinball, {"entry_prox": lambda self, v, step: np.clip(v, 0, step)}, "SymPy symbols"),
        (Pinball, {"smooth_piece": lambda self, x: (-np.inf, np.inf, self.q - (x < 0), 0)}, "smooth_piece"),
        (Pinball, {"conjugate": lambda self, u: 1.0}, "for a subgradient"),
        (Pinball, {"dual_bounds": lambda self: (-0.1, 0.1)}, "dual_bounds"),
        (Pinball, {"dual_bounds": None, "conjugate": lambda self, u: 0.0}, "infinite where"),
        (Pinball, {"separable": False}, "ignored"),
        (
            Barrier,
            {"domain_bounds": lambda self: (1, np.inf), "entry_prox": None, "entry_value": None},
            "domain_bounds",
        ),
        (Barrier, {"smooth_piece": lambda self, x: (-np.inf, np.inf, -1 / x, 0)}, "outside the domain"),
        (Barrier, {"bounded_below": True}, "keeps falling"),
        (Range, {"as_box": lambda self: (0, 1)}, "as_box"),
        (Norms, {"as_norms": lambda self: (1.0, 0)}, "as_norms"),
    ],
)
def test_wrong_methods_fail_the_check(parent, members, message):
    with pytest.raises(AssertionError, match=message):
        mm.testing.check_penalty(variant(parent, **members)())


def test_a_solve_refuses_methods_that_disagree():
    x = mm.Variable(60)
    for wrong in (variant(Range, as_box=lambda self: (0, 1)), variant(Pinball, entry_value=lambda self, x: abs(x))):
        with pytest.raises(mm.ModelError, match="disagree"):
            mm.Problem(mm.least_squares(A @ x - Y) + wrong()(x)).solve(compiled=True)


EVEN_ENTRIES = np.arange(0, N, 2)
PLACEMENTS = {
    "plain": [place(Pinball(np.linspace(0.1, 0.9, N)), weight=0.7)],
    "mapped in a box": [place(Pinball(), scale=SCALES, shift=SHIFTS), place(Box(-0.4, 0.6))],
    "beside l1": [
        place(Barrier(), (N // 2,), index=EVEN_ENTRIES, scale=-2.0, shift=0.3),
        place(BUILT_IN["l1"](), (N // 2,), index=EVEN_ENTRIES + 1),
    ],
}


@pytest.mark.parametrize("name", PLACEMENTS)
def test_compiled_loops_and_smooth_pieces_agree_with_the_numpy_prox(name):
    plain, fast = (fuse(PLACEMENTS[name], N, float, compiled)[0] for compiled in (False, True))
    v, steps, x = np.linspace(-2, 2, N), np.linspace(0.3, 1.5, N), np.empty(N)
    value = plain.prox(v, steps, x)
    for prox in (fast.prox, lambda *arguments: plain.scalar_form().run_prox(*arguments, 1.0)):
        found = v.copy()
        assert prox(found, steps, found) == pytest.approx(value)
        np.testing.assert_allclose(found, x, atol=1e-14)
    assert pickle.loads(pickle.dumps(fast)).value(x) == pytest.approx(value)
    face = plain.face(x)
    assert 0 < face.free.sum() < N
    assert ((face.lower <= x) & (x <= face.upper)).all()
    np.testing.assert_allclose(face.gradient[face.free], ((v - x) / steps)[face.free])
    index, part = np.array([0, 3, 4, 10]), np.empty(4)
    plain.restrict(index).prox(v[index], steps[index], part)
    np.testing.assert_allclose(part, x[index])
    v[0] = np.nan
    fast.prox(v, steps, x)
    assert np.isnan(x[0])


def updates(objective, **options):
    """The first-order steps. Only the built-in penalties have the conic form that an interior-point method needs."""
    texts = (
        block.description.split("; an interior-point")[0] for block in mm.Problem(objective).plan(**options).blocks
    )
    return [text.replace("optional_pinball", "l1") for text in texts]


@pytest.mark.parametrize(
    "matrix", [A, pylops.FunctionOperator(A.__matmul__, A.T.__matmul__, 30, 60)], ids=["stored", "opaque"]
)
def test_formulas_and_pieces_get_the_steps_of_l1(matrix):
    x, z, q = mm.Variable(60), cp.Variable(60), np.linspace(0.2, 0.8, 60)
    fit = mm.least_squares(matrix @ x - Y) + mm.box(x, -0.1, 0.3)
    assert updates(fit + Pinball(q)(x), compiled=True) == updates(fit + mm.l1(x), compiled=True)
    result = mm.Problem(fit + Pinball(q)(x)).solve(compiled=True, tol=1e-10)
    oracle = cp.Problem(cp.Minimize(cp.sum_squares(A @ z - Y) / 2 + pinball(z, q)), [z >= -0.1, z <= 0.3])
    assert result.value == pytest.approx(oracle.solve(cp.CLARABEL), rel=1e-7)


def test_boxes_and_norms_run_exactly_as_the_built_in_ones():
    image, x = RNG.random((8, 9)), mm.Variable((8, 9))
    gradient = (pylops.Gradient((8, 9), kind="forward") @ x).reshape((2, 8, 9))
    own = mm.least_squares(x - image) + 0.2 * Norms()(gradient) + Range(0.6)(x)
    built_in = mm.least_squares(x - image) + 0.1 * mm.l21(gradient, 0) + mm.box(x, 0, 0.6)
    assert updates(own, compiled=True) == updates(built_in, compiled=True)
    first, second = (mm.Problem(objective).solve(compiled=True) for objective in (own, built_in))
    np.testing.assert_array_equal(first[x], second[x])


def one_sided(parent):
    return variant(
        parent, value=lambda self, x: np.maximum(x, 0).sum(), prox=lambda self, v, step: v - np.clip(v, 0, step)
    )


@pytest.mark.parametrize(
    "parent", [BUILT_IN[name] for name in ("l1", "l21", "l0", "box", "simplex")] + [Pinball, Range]
)
def test_overrides_are_honoured_and_inherited_claims_dropped(parent):
    x, penalty = mm.Variable(3), one_sided(parent)()
    result = mm.Problem(mm.least_squares(x - [3, 0.5, -2]) + penalty(x)).solve()
    np.testing.assert_allclose(result[x], [2, 0, -2], atol=1e-6)
    function = penalty._bind(PLAIN)
    assert function.convex is None if parent is BUILT_IN["l0"] else function.convex.evidence == Evidence.ASSERTED
    assert not (function.coercive or function.entrywise or function.is_box or function.nonnegative)
    assert function.conjugate(SHIFTS) is function.scalar_form() is function.face(SHIFTS) is None


def test_an_override_may_call_its_parent_and_add_fields():
    @mm.register("optional_shifted_l1")
    class Shifted(BUILT_IN["l1"]):
        centre: float = 1.0

        def value(self, x):
            return super().value(x - self.centre)

        def prox(self, v, step):
            return self.centre + super().prox(v - self.centre, step)

    x = mm.Variable(3)
    np.testing.assert_allclose(mm.Problem(mm.least_squares(x - [3, 0.5, -2]) + Shifted()(x)).solve()[x], [2, 1, -1])
    with pytest.raises(mm.ModelError, match="weights"):
        mm.Problem(mm.least_squares(x) + Shifted()(x, weights=[1, 2, 3])).solve()


def test_half_an_override_is_refused_only_if_it_contradicts_the_other_half():
    x, l1, huber = mm.Variable(3), BUILT_IN["l1"], BUILT_IN["huber"]
    for parent in (l1, huber):
        with pytest.raises(mm.ModelError, match="only one of"):
            mm.Problem(mm.least_squares(x - 3) + variant(parent, value=lambda self, x: np.sum(x * x))()(x)).solve()
        raised = variant(parent, value=lambda self, x, parent=parent: parent.value(self, x) + 1)
        assert mm.Problem(mm.least_squares(x) + raised()(x)).solve().value == pytest.approx(1)


def test_an_abstract_parent_speaks_for_its_subclasses():
    class Separable(mm.ProxPenalty):
        convex = separable = bounded_below = True

    function = one_sided(Separable)()._bind(PLAIN)
    assert function.entrywise
    assert function.nonnegative.evidence == Evidence.ASSERTED


@pytest.mark.parametrize("parent", ["huber", "soot"])
def test_a_new_formula_replaces_a_smooth_parent(parent):
    function = variant(BUILT_IN[parent], formula=lambda self, t: 2 * t**2)()._resolved()._bind(PLAIN)
    assert function.value(SHIFTS) == pytest.approx(2 * SHIFTS @ SHIFTS)
    assert function.conjugate(9 * SHIFTS) == pytest.approx(81 * SHIFTS @ SHIFTS / 8)


def test_a_smooth_override_drops_what_its_parent_stated():
    methods = {"value": lambda self, t: t @ t / 2, "gradient": lambda self, t: t, "curvature": lambda self, t: 1.0}
    stated = {"conjugate": lambda self, u: u @ u / 2, "local_curvature": lambda self, t: 0.5}
    parent = variant(mm.SmoothPenalty, convex=True, coercive=True, bounded_below=True, **methods, **stated)
    function = variant(parent, value=lambda self, t: t.sum(), gradient=lambda self, t: 1 + 0 * t)()._bind(PLAIN)
    assert function.traits.convex.evidence == Evidence.ASSERTED
    assert function.traits.coercive is function.traits.nonnegative is function.conjugate(SHIFTS) is None
    assert function.curvature(SHIFTS, 0.0) == 1
