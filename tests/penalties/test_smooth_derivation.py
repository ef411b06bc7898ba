"""What is derived from users' own formulas and classes, and what `check_penalty` catches."""

import functools
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.special
import sympy as sp

from mmops.errors import ModelError
from mmops.evidence import Evidence
from mmops.kernels import cache
from mmops.penalties import base
from mmops.penalties.base import Layout, register
from mmops.penalties.smooth import SmoothPenalty, loops
from mmops.penalties.smooth.checking import check_smooth
from mmops.testing import check_penalty

PROVEN, ESTIMATED = Evidence.PROVEN, Evidence.ESTIMATED
HEIGHT = 1
SETTINGS = {"height": 1}


@pytest.fixture(autouse=True)
def private_registry(monkeypatch):
    monkeypatch.setattr(base, "_REGISTRY", {})


def define(fields=None, **members):
    fields = fields or {}
    namespace = {"__annotations__": dict.fromkeys(fields, float), **fields, **members}
    return register("custom")(type("Custom", (SmoothPenalty,), namespace))


def of(formula, **fields):
    return define(fields, formula=formula)()


def hampel(penalty, t):
    a, b, c, r = penalty.a, 1.3, 3.1, abs(t)
    top = a * (b + c - a) / 2
    falling = top - a * (c - r) ** 2 / (2 * (c - b))
    return sp.Piecewise((t**2 / 2, r < a), (a * r - a**2 / 2, r < b), (falling, r < c), (top, True))


def bind(penalty, compiled=False):
    return penalty._bind(Layout((3,), np.dtype(float), compiled=compiled))


@pytest.mark.parametrize(
    ("formula", "rule", "evidence", "convex"),
    [
        (lambda p, t: sp.atan((t / p.a) ** 2), "half-quadratic", PROVEN, False),
        (lambda p, t: 0.5 * (t - p.a) ** 2 + t, "exact", PROVEN, True),
        (lambda p, t: sp.Max(abs(t) - p.a, 0) ** 2, "descent lemma", PROVEN, True),
        (lambda p, t: sp.Piecewise((p.a * t**2, t > 0), (t**2, True)), "descent lemma", PROVEN, True),
        (lambda p, t: t**2 + sp.exp(-(t**2)) - sp.sqrt(t**2 + p.a), "descent lemma", ESTIMATED, False),
        (lambda p, t: sp.sqrt((t - 1) ** 2 + p.a**2), "descent lemma", ESTIMATED, True),
        (lambda p, t: t - p.a * sp.log(t + 2), "bounded domain", PROVEN, True),
        (lambda p, t: t + p.a / t, "bounded domain", PROVEN, True),
        (lambda p, t: t * sp.atan(t / p.a), "half-quadratic", None, True),
        (lambda p, t: 1 - sp.cos(t), "descent lemma", ESTIMATED, False),
        (lambda p, t: 1 - sp.besselj(0, t), "descent lemma", ESTIMATED, False),
        (lambda p, t: sp.log(sp.exp(t) + sp.exp(-t)), "half-quadratic", PROVEN, True),
        (lambda p, t: sp.log(1 + sp.log(1 + t**2)), "half-quadratic", None, False),
        (lambda p, t: sp.tanh(t**2 / p.a), "half-quadratic", None, False),
        (lambda p, t: (0.012 + t**2) ** (1 / 3), "half-quadratic", None, False),
        (hampel, "half-quadratic", None, False),
        (lambda p, t: sp.Max(0, t - p.a, -t - 1) ** 2, "descent lemma", None, True),
        (lambda p, t: -(t**2), None, PROVEN, False),
    ],
)
def test_derived_rules_hold(formula, rule, evidence, convex):
    penalty = of(formula, a=0.5)
    traits = bind(penalty).traits
    check_smooth(penalty, compiled=False)
    assert rule in (None, traits.majorant.value)
    assert evidence in (None, traits.majorant.evidence)
    assert traits.convex.value == convex


def test_a_ratio_that_does_not_majorise_is_not_used():
    penalty = of(lambda p, t: t**4 / (1 + t**2))
    t = np.array([1e-3])
    assert penalty.value(t + 1) > penalty.value(t) + penalty.gradient(t) * (1 + 0.5 / t)
    assert bind(penalty).traits.majorant.value != "half-quadratic"
    check_smooth(penalty, compiled=False)


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        (lambda p, t: abs(t), "kink.*mm.l1"),
        (lambda p, t: sp.Max(0, 1 - t), "kink"),
        (lambda p, t: sp.Min(t**2, 1), "kink"),
        (lambda p, t: sp.Piecewise((t**2, abs(t) < 1), (t**2 + 1, True)), "jump"),
        (lambda p, t: abs(sp.tanh(t) - 0.5), "kink"),
        (lambda p, t: t**4, "not bounded above"),
        (lambda p, t: t**2 * sp.log(1 + t**2), "not bounded above"),
        (lambda p, t: sp.exp(t), "not bounded above"),
        (lambda p, t: abs(t) ** 1.5, "smooth_lp"),
    ],
)
def test_a_formula_with_no_majorant_has_a_value_and_a_refusal(formula, reason):
    penalty = of(formula)
    assert bind(penalty).traits.majorant is None
    assert penalty.value([2.0]) == pytest.approx(float(formula(None, sp.Integer(2))))
    with pytest.raises(ModelError, match=reason):
        penalty.curvature([1.0])


def test_proofs_and_seams_are_settled_at_the_present_values():
    power = define({"p": 1.0}, formula=lambda self, t: (1 + t**2) ** (self.p / 2))
    assert bind(power(1.5)).traits.majorant.evidence == PROVEN
    assert bind(power(3.0)).traits.majorant is None
    joined = define({"a": 1.0}, formula=lambda self, t: sp.Piecewise((t**2, abs(t) < self.a), (2 * abs(t) - 1, True)))
    assert bind(joined(1.0)).traits.majorant is not None
    assert "kink" in bind(joined(2.0)).traits.refusal


def test_new_values_reuse_the_derivation():
    scaled = define({"a": 1.0}, formula=lambda self, t: sp.log(self.a + t**2))
    assert bind(scaled(2.0)).derivation is bind(scaled([3, 4, 5])).derivation


@pytest.mark.parametrize(
    "formula",
    [
        lambda p, t: t**2 if p.a == 2 else p.a * t**2,
        lambda p, t: t**2 if 1 < p.a < 2.5 else p.a * t**2,
        lambda p, t: {2: 1}.get(p.a, p.a) * t**2,
        lambda p, t: sp.Piecewise((t**2, sp.Eq(p.a - 2, 0)), (p.a * t**2, True)),
        lambda p, t: (1 if isinstance(p.a, float) and p.a == 2 else float(p.a)) * t**2,
    ],
)
def test_a_formula_may_branch_on_a_field(formula):
    branching = define({"a": 1.0}, formula=formula)
    assert [branching(a).value([1.0]) for a in (3.0, 2.0, 4.0, 2.0)] == [3, 1, 4, 1]


def test_a_formula_may_read_globals_and_class_attributes(monkeypatch):
    reading = [lambda p, t: HEIGHT * t**2, lambda p, t: SETTINGS["height"] * t**2, lambda p, t: p.height * t**2]
    penalties = [define(formula=formula, height=1)() for formula in reading]
    assert [penalty.value([1.0]) for penalty in penalties] == [1, 1, 1]
    monkeypatch.setitem(globals(), "HEIGHT", 5)
    monkeypatch.setitem(SETTINGS, "height", 6)
    type(penalties[2]).height = 7
    assert [penalty.value([1.0]) for penalty in penalties] == [5, 6, 7]


def test_a_function_that_numba_lacks_runs_in_scipy():
    evaluator = bind(of(lambda p, t: 1 - sp.besselj(0, t)), compiled=True)
    assert not evaluator.traits.compiled
    assert evaluator.value(np.ones(3)) == pytest.approx(3 - 3 * scipy.special.j0(1))


def test_names_never_reach_generated_source_or_files(monkeypatch, tmp_path):
    monkeypatch.setenv("MMOPS_CACHE_DIR", str(tmp_path))
    sources, from_source = [], loops.from_source
    monkeypatch.setattr(loops, "from_source", lambda text, *rest: sources.append(text) or from_source(text, *rest))
    fields = {"np": 2.0, "t": 3.0, "p0": 5.0, "start": 7.0, "δ_odd": 11.0}
    penalty = of(lambda p, t: (p.np + p.t * p.p0 + p.start * p.δ_odd) * t**2, **fields)
    assert bind(penalty, compiled=True).value(np.array([1.0, 0, 0])) == 94
    assert len(sources) == 1
    assert "odd" not in sources[0] + penalty._latex()
    assert {len(file.name) for file in tmp_path.iterdir()} == {len(cache.digest())}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda p, t: sp.Symbol("1/0") * t**2, "unknown symbol"),
        (lambda p, t: sp.Function("print")(t), "override value"),
        (lambda p, t: "t**2", "SymPy expression"),
        (lambda p, t: np.sqrt(t), "SymPy expression"),
        (lambda p, t: t**2 if t > 0 else 0, "Piecewise"),
        (lambda p, t: functools.reduce(lambda e, _: sp.log(1 + e**2), range(12), t), "too large"),
        (lambda p, t: sp.I * t, "real"),
    ],
)
def test_what_is_not_a_formula_is_refused(formula, message):
    with pytest.raises(ModelError, match=message):
        bind(of(formula))


def test_a_second_process_needs_no_sympy(tmp_path):
    script = (
        "import sys; from mmops.penalties.smooth.convex import Huber;"
        "print(Huber(1.0).value([3.0]), 'sympy' in sys.modules)"
    )
    environment = os.environ | {"MMOPS_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) for _ in range(2)]
    assert [run.split() for run in runs] == [["2.5", "True"], ["2.5", "False"]]


def smoothed_norm(slope=1.0, bend=1.0, **members):
    return define(
        value=lambda self, t: np.sqrt(1 + np.sum(t * t)),
        gradient=lambda self, t: slope * t / self.value(t),
        curvature=lambda self, t: bend / self.value(t),
        **members,
    )()


def test_a_class_may_give_its_own_calculus():
    penalty = smoothed_norm(convex=True, local_curvature=lambda self, t: np.full(t.shape, 0.1))
    check_penalty(penalty)
    evaluator = penalty._bind(Layout((1, 3), np.dtype(float), weight=2.0))
    assert evaluator.traits.majorant.evidence == evaluator.traits.convex.evidence == Evidence.ASSERTED
    np.testing.assert_allclose(evaluator.curvature(np.ones(3), 0.5), 0.6)
    slopes, gram = evaluator.along(np.zeros(3), [np.ones(3)], np.ones(1), 1.0)
    assert (slopes.item(), gram.item()) == (3, 3)
    with pytest.raises(ModelError, match="neither axis"):
        penalty._bind(Layout((3,), np.dtype(float), weights=np.ones(3)))
    with pytest.raises(ModelError, match="gradient and curvature"):
        bind(define(value=lambda self, t: 0.0)())


def test_check_penalty_catches_false_claims():
    with pytest.raises(AssertionError, match=r"(?s)gradient gives.*t = "):
        check_penalty(smoothed_norm(slope=1.01))
    with pytest.raises(AssertionError, match=r"(?s)majorant.*d = "):
        check_penalty(smoothed_norm(bend=0.95))
    waves = {"value": lambda p, t: np.cos(t), "gradient": lambda p, t: -np.sin(t), "curvature": lambda p, t: 1}
    check_penalty(define(**waves)())
    with pytest.raises(AssertionError, match="convex"):
        check_penalty(define(**waves, convex=True)())
