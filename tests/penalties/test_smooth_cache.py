"""However a formula comes to change, no earlier derivation is used for it, from memory or from disk."""

import dataclasses
import functools
import inspect
import math
import sys
import types

import numpy as np
import pytest
import sympy as sp

import mmops as mm
from mmops.penalties import base
from mmops.penalties.smooth import convex, derivation
from mmops.penalties.smooth.fingerprint import built_in_key

HEIGHT = 1


@pytest.fixture(autouse=True)
def private_caches(monkeypatch, tmp_path):
    monkeypatch.setenv("MMOPS_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(derivation, "_known", {})
    monkeypatch.setattr(base, "_REGISTRY", {})


def define(formula=None, parent=mm.SmoothPenalty, **members):
    members |= {"formula": formula} if formula else {}
    return mm.register("custom")(type("Custom", (parent,), {"__annotations__": {"a": float}, "a": 1.0, **members}))


def helper(t):
    return HEIGHT * t**2


def edited(height, patch):
    return define(eval(f"lambda p, t: {height} * t**2"))


def closure(height, patch):
    return define(lambda p, t: height * t**2)


def default(height, patch):
    return define(lambda p, t, *, factor=height: factor * t**2)


def global_of_a_helper(height, patch):
    patch.setitem(globals(), "HEIGHT", height)
    return define(lambda p, t: helper(t))


def replaced_helper(height, patch):
    patch.setitem(globals(), "helper", lambda t: height * t**2)
    return define(lambda p, t: helper(t))


def attribute_of_a_function(height, patch):
    patch.setattr(helper, "height", height, raising=False)
    return define(lambda p, t: helper.height * t**2)


def attribute_of_a_module(height, patch):
    patch.setattr(math, "height", height, raising=False)
    return define(lambda p, t: math.height * t**2)


def imported_module(height, patch):
    patch.setitem(sys.modules, "heights", types.SimpleNamespace(height=height))
    return define(lambda p, t: __import__("heights").height * t**2)


def base_class(height, patch):
    class Derived(closure(height, patch)):
        def formula(self, t):
            return super().formula(t)

    return define(parent=Derived)


def attribute_read_by_a_helper(height, patch):
    return define(lambda p, t: p.__class__.height * t**2, type("Base", (mm.SmoothPenalty,), {"height": height}))


def subclass_of_a_built_in(height, patch):
    return define(lambda p, t: 2 * height * convex.LeastSquares.formula(p, t), convex.LeastSquares)


def patched_built_in(height, patch):
    patch.setattr(
        convex.LeastSquares, "formula", functools.wraps(convex.LeastSquares.formula)(lambda p, t: height * t**2)
    )
    return convex.LeastSquares


def own_function(height, patch):
    class Height(sp.Function):
        @classmethod
        def eval(cls, t):
            return height * t**2

    return define(lambda p, t: Height(t))


@pytest.mark.parametrize(
    "change",
    [
        edited,
        closure,
        default,
        global_of_a_helper,
        replaced_helper,
        attribute_of_a_function,
        attribute_of_a_module,
        imported_module,
        base_class,
        attribute_read_by_a_helper,
        subclass_of_a_built_in,
        patched_built_in,
        own_function,
    ],
)
def test_a_changed_formula_is_derived_again(change, monkeypatch):
    for height in (2, 3):
        assert change(height, monkeypatch)().value([1.0]) == height
    derivation._known.clear()
    monkeypatch.setattr(derivation, "_derive", None)
    assert change(2, monkeypatch)().value([1.0]) == 2


def test_a_function_of_the_users_own_has_no_key():
    t = sp.Symbol("t")
    assert derivation.expression_key(1 + type("log", (sp.Function,), {"__module__": __name__})(t)) is None
    assert derivation.expression_key(t * 0.1) != derivation.expression_key(t * math.nextafter(0.1, 1))


@pytest.mark.parametrize(
    "formula",
    [
        lambda p, t: p.a * (t + 1) * t,
        lambda p, t: t**2 / (p.a * (1 + t**2)),
        lambda p, t: sp.sqrt(((t - 1) / p.a) ** 2 + 1),
        lambda p, t: sp.log(1 + sp.exp(p.a * (t - 2))) / p.a,
        lambda p, t: abs(p.a * (t - 2)) ** 3,
    ],
)
def test_a_field_stays_a_symbol_although_numbers_would_simplify(formula):
    cls = define(formula)
    traced = {derivation.faithful_trace(cls(a), {"a": np.float64(a)}, ("positive",)) for a in (0.3, 1.0, 7.0)}
    assert len(traced) == 1


def built_in_formulas(cls=mm.SmoothPenalty):
    for child in cls.__subclasses__():
        if child.__module__.startswith("mmops.") and "formula" in vars(child):
            yield child
        yield from built_in_formulas(child)


@pytest.mark.parametrize("cls", list(built_in_formulas()))
def test_a_built_in_formula_is_fixed_by_its_source(cls):
    read = inspect.getclosurevars(cls.formula)
    assert not read.nonlocals and not read.globals
    penalty, names = object.__new__(cls), [field.name for field in dataclasses.fields(cls)]
    signs = ("positive",) * len(names)
    symbolic = derivation.trace(penalty, dict(zip(names, derivation._symbols(signs), strict=True)))
    for value in (0.5, 1.0, 2.0):
        vars(penalty).update({name: value + k for k, name in enumerate(names)})
        fields = {name: np.float64(number) for name, number in vars(penalty).items()}
        assert derivation.faithful_trace(penalty, fields, signs) == symbolic
    assert built_in_key(penalty, names) is not None
