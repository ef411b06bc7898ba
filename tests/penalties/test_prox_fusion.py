"""Vector proxes and fusions, against CVXPY and enumeration."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest

from mmops.errors import ModelError
from mmops.penalties.base import Layout
from mmops.penalties.prox.constraints import Box, L1Ball, L2Ball, Nonnegative, Simplex
from mmops.penalties.prox.counts import AtMostK
from mmops.penalties.prox.fusion import Placed, fuse
from mmops.penalties.prox.losses import Hinge, MaxNorm, Quantile
from mmops.penalties.prox.sparsity import L0, L1, L21, MinimaxConcave, Nuclear, Power

N = 12
ALL, SHUFFLED = np.arange(N), np.random.default_rng(0).permutation(N)
SCALES, SHIFTS = np.linspace(0.5, 2, N) * np.tile([1, -1], N // 2), np.linspace(-0.3, 0.4, N)


def place(penalty, shape=(N,), index=None, scale=1.0, shift=0.0, dtype=float, label="term", **options):
    return Placed(penalty._resolved(), Layout(shape, np.dtype(dtype), **options), index, scale, shift, label)


def fused(pieces, size=N, dtype=float, compiled=False):
    evaluator, left_out = fuse(pieces, size, dtype, compiled)
    assert not left_out
    return evaluator


def prox(evaluator, v, step):
    out, given = np.empty_like(v), v.copy()
    value = evaluator.prox(v, step, out)
    np.testing.assert_array_equal(v, given)
    assert np.isfinite(value)
    assert value == pytest.approx(evaluator.value(out), rel=1e3 * float(np.finfo(v.dtype).eps))
    return out


def in_cvxpy(piece, x):
    """The piece's cost and constraints."""
    penalty, layout = piece.penalty, piece.layout
    flat = cp.multiply(piece.scale, x if piece.index is None else x[piece.index]) + piece.shift
    t = cp.reshape(flat, layout.shape, order="C")
    weights = layout.weight * (1 if layout.weights is None else layout.weights)
    match penalty:
        case L1():
            return cp.sum(cp.multiply(weights, cp.abs(flat))), []
        case Power():
            return weights * cp.sum(cp.power(cp.abs(flat), penalty.p)), []
        case L21():
            return cp.sum(cp.multiply(weights, cp.norm(t, 2, axis=layout.axis if t.ndim > 1 else None))), []
        case Quantile():
            return cp.sum(cp.multiply(weights, cp.maximum(penalty.q * flat, (penalty.q - 1) * flat))), []
        case Hinge():
            return cp.sum(cp.multiply(weights, cp.pos(1 - cp.multiply(penalty.labels, flat)))), []
        case MaxNorm():
            return weights * cp.max(cp.abs(flat)), []
        case Nuclear():
            return weights * cp.normNuc(t), []
        case Box():
            return 0, [flat >= penalty.lower, flat <= penalty.upper]
        case Nonnegative():
            return 0, [flat >= 0]
        case Simplex():
            return 0, [flat >= 0, cp.sum(t, axis=layout.axis) == 1]
    return 0, [cp.norm(flat, 1 if isinstance(penalty, L1Ball) else 2) <= penalty.radius]


def assert_matches_cvxpy(pieces, dtype=float, compiled=False):
    rng, is_complex = np.random.default_rng(1), dtype is complex
    evaluator = pickle.loads(pickle.dumps(fused(pieces, N, dtype, compiled)))
    v = 2 * rng.standard_normal(N) + (2j * rng.standard_normal(N) if is_complex else 0)
    for metric in (1.5, 10 ** rng.uniform(-1, 1, N)):
        conformed = evaluator.conform(metric)
        assert np.all(conformed >= metric)
        x = cp.Variable(N, complex=is_complex)
        costs, constraints = zip(*(in_cvxpy(piece, x) for piece in pieces), strict=True)
        distance = cp.sum_squares(cp.multiply(np.sqrt(conformed), x - v)) / 2
        problem = cp.Problem(cp.Minimize(sum(costs) + distance), list(itertools.chain(*constraints)))
        problem.solve(cp.CLARABEL)
        found = prox(evaluator, v, 1 / conformed)
        np.testing.assert_allclose(found, x.value, atol=1e-3)
        x.value = found
        assert problem.objective.value == pytest.approx(problem.solution.opt_val, rel=1e-7)
        assert evaluator.value(found) + distance.value == pytest.approx(problem.objective.value, rel=1e-9)
        assert all(np.max(constraint.violation()) < 1e-12 for constraint in problem.constraints)
        assert is_complex or np.all((evaluator.lower <= found) & (found <= evaluator.upper))
        if (face := evaluator.face(found)) is not None:
            pull = (conformed * (v - found)).view(float)
            np.testing.assert_allclose((face.gradient - pull)[face.free], 0, atol=1e-9)
        projected = v.copy()
        evaluator.project(projected)
        assert np.isfinite(evaluator.value(projected))


CASES = {
    "quantile": [place(Quantile(0.3), weights=np.linspace(0, 2, N), scale=SCALES, shift=SHIFTS)],
    "hinge in a box": [place(Hinge(np.sign(SHIFTS)), weight=0.7), place(Box(-0.5, 1.5))],
    "max norm": [place(MaxNorm(), weight=2.0, scale=SCALES, shift=SHIFTS)],
    "max norm beside a hinge": [place(MaxNorm(), (8,), SHUFFLED[:8]), place(Hinge(), (4,), SHUFFLED[8:])],
    "simplex": [place(Simplex())],
    "simplices of columns": [place(Simplex(), (3, 4), SHUFFLED, axis=0)],
    "simplices in a box": [place(Simplex(), (3, 4), axis=1), place(Box(np.linspace(-0.1, 0.2, N), 0.4))],
    "mapped simplex in a box": [place(Simplex(), scale=SCALES, shift=SHIFTS), place(Box(-0.6, 0.7))],
    "l2 ball": [place(L2Ball(1.5))],
    "roomy balls": [place(L2Ball(50), (6,), ALL[:6]), place(L1Ball(50), (6,), ALL[6:])],
    "mapped l2 ball": [place(L2Ball(1.5), scale=SCALES, shift=SHIFTS)],
    "l2 ball, signs and l1": [place(L2Ball(0.7)), place(Nonnegative()), place(L1(), weight=0.2)],
    "l1 ball": [place(L1Ball(3.0))],
    "l1 ball, signs and l1": [place(L1Ball(1.0)), place(Nonnegative(), scale=SCALES), place(L1(), weight=0.1)],
    "nuclear": [place(Nuclear(), (3, 4), SHUFFLED, weight=2.0)] * 2,
    "mapped nuclear": [place(Nuclear(), (4, 3), scale=SCALES, shift=SHIFTS)],
    "sparse groups": [place(L21(), (3, 4), axis=0), place(L1(), weight=0.3), place(Nonnegative(), (5,), ALL[:5])],
    "repeated groups": [place(L21(), (3, 4), axis=1), place(L21(), (3, 4), axis=1, weights=np.arange(3.0))],
    "shifted sparse groups": [
        place(L21(), (4, 3), None, SCALES, SHIFTS, axis=1),
        place(L1(), (N,), None, SCALES, SHIFTS),
    ],
    "small groups": [
        place(L21(), (len(i),), i, 2.0, 0.1 * i, weight=0.3 * i[0]) for i in np.split(SHUFFLED, [3, 6, 9, 11])
    ],
    "small matrices": [place(L21(), (2, 3), ALL[:6], axis=0), place(L21(), (3, 2), ALL[6:], axis=1, weight=0.2)],
    "boxes": [place(Box(-1, 2)), place(Box(-0.5, 1), (N,), SHUFFLED, SCALES, SHIFTS), place(L1(), shift=SHIFTS)],
    "slices": [
        place(L1(), (3,), ALL[:3], np.array([0.0, -2, 1]), 0.5),
        place(Power(1.5), (2,), ALL[3:5]),
        place(Simplex(), (3,), ALL[7:4:-1]),
        place(L2Ball(0.5), (3,), ALL[8:11]),
        place(Box(-1, 0.8), (8,), ALL[:8]),
    ],
}


@pytest.mark.parametrize("name", CASES)
def test_convex_fusions_match_cvxpy(name):
    assert_matches_cvxpy(CASES[name])


@pytest.mark.parametrize("name", ["simplex", "simplices in a box", "l2 ball", "l1 ball", "small matrices"])
def test_compiled_fusions_match_cvxpy(name):
    assert_matches_cvxpy(CASES[name], compiled=True)


@pytest.mark.parametrize("penalty", [L1(), L21(), L2Ball(2.0), L1Ball(2.0), Nuclear()], ids=repr)
def test_complex_arguments_match_cvxpy(penalty):
    axis = 0 if isinstance(penalty, L21) else None
    piece = place(penalty, (3, 4), SHUFFLED, SCALES * np.exp(1j * ALL), SHIFTS + 0.5j, complex, axis=axis)
    assert_matches_cvxpy([piece], complex)


@pytest.mark.parametrize("seed", range(10))
def test_at_most_k_with_signs_and_l1_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    v, step = rng.standard_normal(6) + 0.5, 10 ** rng.uniform(-1, 1, 6)
    pieces = [place(AtMostK(2), (6,)), place(Nonnegative(), (6,)), place(L1(), (6,), weight=0.1)]
    supports = itertools.combinations(range(6), 2)
    rivals = [np.isin(np.arange(6), support) * np.maximum(v - 0.1 * step, 0) for support in supports]
    best = min(rivals, key=lambda x: 0.1 * x.sum() + np.sum((x - v) ** 2 / step) / 2)
    np.testing.assert_allclose(prox(fused(pieces, 6), v, step), best)


@pytest.mark.parametrize("seed", range(20))
def test_shifted_at_most_k_with_a_box_and_l1_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    v, step, centre = 2 * rng.standard_normal(6), 10 ** rng.uniform(-1, 1, 6), rng.standard_normal(6)
    lower, upper = centre - rng.random(6), centre + rng.random(6)
    lower[0], upper[0] = centre[0] + 0.1, centre[0] + 1  # This entry cannot vanish.
    pieces = [place(penalty, (6,), None, -2.0, 2 * centre, weight=0.1) for penalty in (AtMostK(3), L1())]
    best = np.clip(v - np.clip(v - centre, -0.2 * step, 0.2 * step), lower, upper)
    rivals = [np.where(np.isin(range(6), (0, *pair)), best, centre) for pair in itertools.combinations(range(1, 6), 2)]
    expected = min(rivals, key=lambda x: np.sum(0.2 * np.abs(x - centre) + (x - v) ** 2 / (2 * step)))
    np.testing.assert_allclose(prox(fused([*pieces, place(Box(lower, upper), (6,))], 6), v, step), expected)


def test_a_nonconvex_group_penalty_with_signs_and_l1_matches_a_grid():
    penalty, rng = MinimaxConcave(1.0, 1.5), np.random.default_rng(2)
    evaluator = fused([place(penalty, (2,), axis=0), place(L1(), (2,), weight=0.2), place(Nonnegative(), (2,))], 2)
    grid = np.stack(np.meshgrid(*2 * [np.linspace(0, 6, 151)]), -1).reshape(-1, 2)
    for v, step in zip(2 * rng.standard_normal((40, 2)), 10 ** rng.uniform(-1, 1, 40), strict=True):
        points = np.vstack([prox(evaluator, v, step), grid])
        r = np.minimum(np.hypot(*points.T), 1.5)
        costs = r - r**2 / 3 + 0.2 * points.sum(1) + np.sum((points - v) ** 2, 1) / (2 * step)
        assert costs[0] <= costs.min() + 1e-12


@pytest.mark.parametrize(
    ("pieces", "left_out"),
    [
        ([place(L1()), place(L0())], [0]),
        ([place(L0()), place(MinimaxConcave(1.0))], [1]),
        ([place(L1()), place(L1(), shift=1.0)], [1]),
        ([place(L21(), (3, 4), axis=0), place(Box(0, 1))], [0]),
        ([place(L21(), (3, 4), axis=0), place(L21(), (3, 4), axis=1)], [1]),
        ([place(L21(), (3, 4), axis=0), place(L1(), shift=1.0)], [1]),
        ([place(L2Ball(), shift=0.1), place(Nonnegative())], [0]),
        ([place(Nuclear(), (3, 4)), place(Nonnegative())], [0]),
        ([place(L2Ball()), place(AtMostK(3))], [0]),
        ([place(Simplex()), place(L0())], [0]),
        ([place(L2Ball(), scale=1.0 * ALL)], [0]),
    ],
)
def test_what_cannot_be_fused_exactly_is_handed_back(pieces, left_out):
    assert fuse(pieces, N, float, False)[1] == [pieces[i] for i in left_out]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Box(0, 1), Box(2, 3)),
        (Nonnegative(), Box(-2, -1e-30)),
        (Simplex(), Box(0, 0.05)),
        (Simplex(), Box(0.1, 1)),
        (L2Ball(1.0), Box(0.5, 1)),
        (L1Ball(1.0), Box(-1, -0.1)),
        (AtMostK(3), Box(1, 2)),
        (Simplex(), L2Ball(0.01)),
    ],
)
def test_an_empty_intersection_names_both_terms(first, second):
    with pytest.raises(ModelError, match=r"(first and second|second and first) have no point in common"):
        fuse([place(first, label="first"), place(second, label="second")], N, float, False)


def test_a_constant_entry_out_of_bounds_is_refused():
    with pytest.raises(ModelError, match="limit can never hold"):
        fuse([place(Box(0, 1), scale=1.0 * ALL, shift=2.0, label="limit")], N, float, False)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_mapped_bounds_hold_after_rounding(dtype):
    rng, n = np.random.default_rng(3), 5000
    scale = (rng.choice([-1, 1], n) * 10 ** rng.uniform(-3, 3, n)).astype(dtype)
    shift = (rng.standard_normal(n) * 10 ** rng.uniform(-3, 3, n)).astype(dtype)
    lower = np.where(rng.random(n) < 0.2, shift, rng.standard_normal(n))
    evaluator = fused([place(Box(lower, lower + 0.7), (n,), None, scale, shift, dtype)], n, dtype)
    for far in (-1e12, 1e12):
        x = prox(evaluator, np.full(n, far, dtype), 1.0)
        for image in (scale * x + shift, scale * x.astype(float) + shift):
            assert np.all((lower <= image) & (image <= lower + 0.7))
            gap = np.minimum(image - lower, lower + 0.7 - image)
            assert np.all(gap <= 8 * np.finfo(dtype).eps * (np.abs(shift) + np.abs(lower) + 0.7))


def test_single_precision_bounds_round_inward_or_to_the_nearest():
    x = Box(0.7, 1.1).prox(np.float32([0, 2]), 1.0)
    assert x.dtype == np.float32
    assert 0.7 <= float(x[0]) < 0.7 + 1e-7 and 1.1 - 2e-7 < float(x[1]) <= 1.1
    assert Box(0.1, 0.1).prox(np.float32([5]), 1.0) == np.float32(0.1)
    touching = [place(box, (1,), dtype=np.float32) for box in (Box(0, 0.1), Box(0.1, 1))]
    assert prox(fused(touching, 1, np.float32), np.float32([5]), 1.0) == pytest.approx(0.1, rel=2e-7)


@pytest.mark.parametrize("penalty", [Simplex(), L1Ball(0.3), L2Ball(0.3), AtMostK(3)], ids=repr)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("compiled", [False, True])
def test_sets_accept_their_own_output_and_little_else(penalty, dtype, compiled):
    rng = np.random.default_rng(4)
    for size, magnitude, offset in itertools.product((4, 3000), (1.0, 1e6, 1e18), (0.0, 50.0)):
        shift = (offset * rng.standard_normal(size)).astype(dtype)
        evaluator = fused([place(penalty, (size,), None, 3.0, shift, dtype)], size, dtype, compiled)
        v = (magnitude * (3 + rng.standard_normal(size))).astype(dtype)
        for step in (1.0, (10 ** rng.uniform(-6, 6, size)).astype(dtype)):
            x = prox(evaluator, v, step)
            assert evaluator.value(x + dtype(0.1)) == np.inf
            kept = x.copy()
            evaluator.project(kept)
            np.testing.assert_array_equal(kept, x)


def test_restrictions_add_up_to_the_whole():
    rng = np.random.default_rng(5)
    for name, part in [("slices", ALL < 4), ("sparse groups", ALL % 4 == 1), ("simplices in a box", ALL < 4)]:
        evaluator = fused(CASES[name])
        v, step = 2 * rng.standard_normal(N), 1 / evaluator.conform(rng.uniform(0.5, 2, N))
        x, total = prox(evaluator, v, step), 0.0
        for index in (ALL[part], ALL[~part]):
            restricted = evaluator.restrict(index)
            np.testing.assert_allclose(prox(restricted, v[index], step[index]), x[index], atol=1e-14)
            total += restricted.value(x[index])
        assert total == pytest.approx(evaluator.value(x))
        assert evaluator.restrict(ALL[:6]) is None


def test_many_small_pieces_become_one_pass():
    n = 500
    centres = np.linspace(-1, 1, n)
    evaluator = fused([place(L1(), (), np.array([i]), shift=-centres[i]) for i in range(n)], n)
    assert evaluator.scalar_form() is not None
    np.testing.assert_allclose(prox(evaluator, np.zeros(n), 0.5), np.clip(centres, -0.5, 0.5))
    groups = fused([place(L21(), (5,), index, axis=0) for index in np.arange(n).reshape(-1, 5)], n)
    assert groups.shape == (100, 5, 1)


@pytest.mark.parametrize(
    ("pieces", "convex", "coercive", "constrains", "degree", "description"),
    [
        ([], True, False, False, 0, "zero"),
        ([place(L0(), weight=0.0)], True, False, False, 0, "zero"),
        ([place(Box(0, 1), weight=0.0)], True, True, True, None, "box"),
        ([place(L1()), place(Nonnegative())], True, True, True, 1, "l1 + nonnegative"),
        ([place(L1(), (3,), ALL[:3])], True, False, False, 1, "l1"),
        ([place(L1(), shift=1.0)], True, True, False, None, "l1"),
        ([place(Power(0.5), scale=2.0)], False, True, False, 0.5, "power"),
        ([place(AtMostK(2)), place(L1())], False, True, True, 1, "at most 2 nonzeros + l1"),
        ([place(L2Ball(), (3,), ALL[:3])], True, False, True, None, "l2 ball"),
    ],
)
def test_traits(pieces, convex, coercive, constrains, degree, description):
    found = fused(pieces)
    assert (found.convex.value, found.coercive, found.constrains) == (convex, coercive, constrains)
    assert (found.degree, found.describe()) == (degree, description)


@pytest.mark.parametrize("penalty", [Simplex(), Nuclear()], ids=repr)
def test_an_overflow_is_not_hidden(penalty):
    assert np.isnan(penalty.prox(np.array([[np.inf, 1.0], [2.0, 3.0]]), 1.0)).all()
