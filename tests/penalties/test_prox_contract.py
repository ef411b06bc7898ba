"""Users' own proxes, the checker, and refusals."""

import numpy as np
import pytest

from mmops.errors import ModelError
from mmops.evidence import Evidence
from mmops.penalties import base
from mmops.penalties.base import Layout, register
from mmops.penalties.prox import ProxPenalty
from mmops.penalties.prox.builtin import BuiltIn
from mmops.penalties.prox.checking import check_prox
from mmops.penalties.prox.constraints import Box, L1Ball, L2Ball, Nonnegative, Simplex
from mmops.penalties.prox.counts import AtMostK
from mmops.penalties.prox.fusion import Placed, fuse
from mmops.penalties.prox.sparsity import L1, LogSum, MinimaxConcave, Nuclear, Power, Scad
from mmops.plugins import registered

BUILT_IN = [cls for cls in registered().values() if issubclass(cls, BuiltIn)]


@pytest.fixture(autouse=True)
def private_registry(monkeypatch):
    monkeypatch.setattr(base, "_REGISTRY", dict(base._REGISTRY))


def own(value, prox, **claims):
    methods = {"value": lambda self, x: value(x), "prox": lambda self, v, step: prox(v, step)}
    return register("mine")(type("Mine", (ProxPenalty,), methods | claims))()


def bind(penalty, shape=(2, 3), dtype=float, **options):
    return penalty._resolved()._bind(Layout(shape, np.dtype(dtype), **options))


def absolute(x):
    return np.abs(x).sum()


def soft(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


@pytest.mark.parametrize("cls", BUILT_IN)
def test_every_built_in_passes_the_checker(cls):
    check_prox(cls._example())
    assert cls._example()._latex()


def scad_by_the_textbook(v, step):
    """Right only while the step is below a − 1."""
    middle = (2.7 * v - np.sign(v) * 3.7 * step) / (2.7 - step)
    return np.select([np.abs(v) <= 1 + step, np.abs(v) <= 3.7], [soft(v, step), middle], v)


@pytest.mark.parametrize(
    ("value", "prox", "claims", "message"),
    [
        (absolute, lambda v, step: soft(v, 1.05 * step), {}, "not a minimiser"),
        (absolute, lambda v, step: soft(v, 1.0), {}, "not a minimiser"),
        (absolute, lambda v, step: soft(v, np.mean(step)), {"separable": True}, "not a minimiser"),
        (np.count_nonzero, lambda v, step: v * (np.abs(v) > np.sqrt(step)), {}, "not a minimiser"),
        (Scad(1.0).value, scad_by_the_textbook, {}, "not a minimiser"),
        (Simplex().value, lambda v, step: np.abs(v) / absolute(v), {}, "not a minimiser"),
        (Nonnegative().value, lambda v, step: v, {}, "infinite at what prox returns"),
        (Nonnegative().value, Nonnegative().prox, {"constrains": False}, "constrains = False"),
        (Scad(1.0).value, Scad(1.0).prox, {"convex": True}, "convex = True"),
        (AtMostK(2).value, AtMostK(2).prox, {"convex": True}, "convex = True"),
        (L2Ball().value, L2Ball().prox, {"separable": True}, "separable = True"),
        (np.abs, soft, {}, "one number"),
        (absolute, lambda v, step: v[1:], {}, "shape of v"),
    ],
)
def test_the_checker_catches(value, prox, claims, message):
    with pytest.raises(AssertionError, match=message):
        check_prox(own(value, prox, **claims))


def test_a_users_prox_gets_copies_in_shape_and_the_weighted_step():
    def careless(v, step):
        assert v.shape == step.shape == (2, 3)
        v[...] = soft(v, step)
        return v

    evaluator = bind(own(absolute, careless, separable=True, convex=True), weight=2.0)
    v, step, out = np.arange(6.0), np.linspace(0.1, 1, 6), np.empty(6)
    assert evaluator.prox(v, step, out) == pytest.approx(2 * absolute(out))
    np.testing.assert_allclose(out, soft(np.arange(6.0), 2 * step))
    assert v.tolist() == list(range(6))
    assert evaluator.conform(step) is step
    assert evaluator.convex.evidence is Evidence.ASSERTED


def test_by_default_nothing_is_assumed():
    evaluator = bind(own(absolute, soft))
    assert evaluator.convex is None
    assert evaluator.conform(np.arange(1.0, 7)) == 6


@pytest.mark.parametrize("weight", [0.0, 3.0])
def test_a_users_constraint_holds_at_any_weight_and_precision(weight):
    penalty = own(lambda x: absolute(x) if float(x.min()) >= 0.7 else np.inf, lambda v, s: np.maximum(v - s, 0.7))
    evaluator, x = bind(penalty, (2,), np.float32, weight=weight), np.float32([-1, 9])
    assert evaluator.value(x) == np.inf
    evaluator.project(x)
    np.testing.assert_array_equal(x, np.float32([0.7, 9]))
    evaluator.prox(x, 1.0, x)
    np.testing.assert_array_equal(x, np.float32([0.7, 9 - weight]))


@pytest.mark.parametrize("claims", [{"convex": True, "separable": True}, {"convex": True}, {"separable": True}])
def test_a_users_prox_is_clipped_only_if_convex_and_separable(claims):
    layout, v, out = Layout((4,), np.dtype(float)), np.array([-3, -0.2, 1, 4]), np.empty(4)
    pieces = [Placed(own(absolute, soft, **claims), layout, None, -2.0, 1.0), Placed(Box(-1, 2), layout)]
    evaluator, left_out = fuse(pieces, 4, float, False)
    assert len(left_out) == 2 - len(claims)
    if not left_out:
        assert evaluator.prox(v, 0.25, out) == pytest.approx(6.4)
        np.testing.assert_allclose(out, [-1, 0.3, 0.5, 2])


@pytest.mark.parametrize(
    ("value", "prox", "message"),
    [
        (absolute, lambda v, step: v.T, r"returned shape \(3, 2\)"),
        (absolute, lambda v, step: v * np.nan, "NaN"),
        (absolute, lambda v, step: v * 1j, "complex"),
        (absolute, lambda v, step: None, "must hold numbers"),
        (np.abs, soft, "one real number"),
        (lambda x: np.inf, soft, "at a point that its prox returned"),
    ],
)
def test_bad_returns_are_refused(value, prox, message):
    with pytest.raises(ModelError, match=message):
        bind(own(value, prox)).prox(np.ones(6), 1.0, np.empty(6))


@pytest.mark.parametrize(
    ("penalty", "options", "message"),
    [
        *((p, {"dtype": complex}, "no sense for complex") for p in (Box(0, 1), Nonnegative(), Simplex())),
        (Box(1, 0), {}, "box is empty"),
        (Box(np.inf, np.inf), {}, "box is empty"),
        (Box(np.array([[0], [2]]), np.array([3, 1, 3])), {}, r"box is empty.*\(1, 1\)"),
        (Box(np.nan, 1), {}, "lower of box has a NaN"),
        (Box(np.zeros(4), 1), {}, "lower of box has shape"),
        (Box(1j, 2), {}, "must be real"),
        (L2Ball(-1), {}, "radius of l2_ball"),
        (L1Ball(np.ones(6)), {}, "one number"),
        (L2Ball(), {"axis": 0}, "takes no axis"),
        (AtMostK(1.5), {}, "whole number"),
        (Power(0), {}, "p of power"),
        (Scad(1, 1), {}, "a of scad"),
        (MinimaxConcave(-1), {}, "lam of mcp"),
        (MinimaxConcave(np.ones(5)), {}, "lam of mcp has shape"),
        (LogSum(np.nan), {}, "epsilon of log_sum"),
        (Nuclear(), {"shape": (6,)}, "needs a matrix"),
    ],
)
def test_refusals(penalty, options, message):
    with pytest.raises(ModelError, match=message):
        bind(penalty, **options)


def test_other_refusals():
    with pytest.raises(ModelError, match="must define value"):
        bind(register("bare")(type("Bare", (ProxPenalty,), {}))())
    with pytest.raises(ModelError, match="takes no weights"):
        bind(own(absolute, soft), weights=np.ones(6))
    with pytest.raises(ModelError, match="one step"):
        Nuclear().prox(np.eye(2), np.array([1.0, 2.0]))
    with pytest.raises(ModelError, match="positive"):
        L1().prox(np.ones(2), 0.0)
