"""Names that users supply stay text: in generated source, in the cache's file names, in HTML and in LaTeX."""

import html.parser
import pickle
import re
import subprocess
import sys

import numpy as np
import pylops
import pytest
import sympy

import mmops as mm
from mmops.penalties import base

HOSTILE = [
    'MARK\'); raise SystemExit #\n"""',
    "../../MARK/\\x",
    "</td><script>MARK</script><img src=x onerror=y>&amp;",
    "}$$ \\MARK{ %^^5c _ `",
    "{0} {MARK} %s \x00 é",
]


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(base, "_REGISTRY", dict(base._REGISTRY))


class Tags(html.parser.HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.found = set()
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.found.add(tag)


def assert_inert(plan):
    assert Tags(plan._repr_html_()).found == {"div", "p", "table", "tr", "td", "b"}
    latex = plan._repr_latex_()
    outside = re.sub(r"\\texttt\{[^\\{}$%&#^_<>`\x00-\x1f]*\}", "", latex)
    assert "MARK" not in outside and outside.count("$") == 4 and outside.count("{") == outside.count("}")


def penalty_named(name, formula, **fields):
    namespace = {"formula": formula, "__annotations__": {key: type(value) for key, value in fields.items()}, **fields}
    return mm.register(name)(type(name.replace("\x00", ""), (mm.SmoothPenalty,), namespace))


@pytest.mark.parametrize("name", HOSTILE)
def test_names_stay_text_in_every_display(name):
    x, weight = mm.Variable(3, name=name), mm.Parameter(0.5, name=name)
    penalty = penalty_named(name, lambda self, t: self.scale * t**2, scale=1.0, note=name)
    operator = pylops.CausalIntegration(3, name=name)
    problem = mm.Problem(mm.least_squares(operator @ x - weight) + weight * penalty(scale=weight)(x) + mm.l1(x))
    plan = problem.plan()
    assert plan.formula.count(name) == 8
    assert_inert(plan)
    assert problem.solve(plan).converged
    with pytest.raises(mm.ModelError, match=re.escape(name)):
        x + np.ones(4)


def test_names_reach_neither_generated_source_nor_file_names(tmp_path, monkeypatch):
    monkeypatch.setenv("MMOPS_CACHE_DIR", str(tmp_path / "a" / "b" / "cache"))
    name, sources = "".join(HOSTILE), []
    run = exec

    def recording(source, *arguments, **keywords):
        sources.append(source)
        return run(source, *arguments, **keywords)

    # A formula that no other test has, so that it must be generated here.
    penalty = penalty_named(name, lambda self, t: sympy.sqrt(t**2 + self.MARK**2 + 17), MARK=1.0, note=name)
    x = mm.Variable(3, name=name)
    problem = mm.Problem(penalty(MARK=mm.Parameter(2.0, name=name))(x - [1, 2, 3]))
    monkeypatch.setattr("builtins.exec", recording)
    for compiled in (False, True):
        np.testing.assert_allclose(problem.solve(compiled=compiled)[x], [1, 2, 3], atol=1e-4)
    generated = [source for source in sources if isinstance(source, str) and "17" in source]
    assert generated and not any("MARK" in source for source in generated)
    files = [str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*") if path.is_file()]
    assert files and all(re.fullmatch(r"a.b.cache.[0-9a-f]+", file) for file in files)


@pytest.mark.parametrize("make", [sympy.Symbol, sympy.Dummy, lambda name: sympy.Function(name)(1)])
@pytest.mark.parametrize("name", [*HOSTILE[:4], "t", "p0"])
def test_a_foreign_symbol_in_a_formula_is_refused(name, make):
    penalty = penalty_named("foreign", lambda self, t: self.scale * t**2 + make(name) ** 2, scale=1.0)
    with pytest.raises(mm.ModelError, match="foreign"):
        mm.Problem(penalty()(mm.Variable(2))).plan()


def test_a_field_may_be_named_like_the_generated_code():
    fields = {"t": 2.0, "np": 3.0, "x": 5.0, "p0": 7.0, "λ": 11.0}
    penalty = penalty_named("clash", lambda s, t: s.t * (t - s.np) ** 2 + s.x * (t - s.p0) ** 2 + s.λ, **fields)
    x = mm.Variable(1)
    result = mm.Problem(penalty()(x)).solve()
    np.testing.assert_allclose(result[x], 41 / 7)
    assert_inert(result.plan)


def test_the_notebook_formula_is_mathematics():
    x = mm.Variable((2, 2), name="my_image")
    smooth = mm.poisson(x + 1, np.ones((2, 2)), weights=np.eye(2)) + 1e-5 * mm.hyperbolic(x, delta=0.5, axis=0)
    plan = mm.Problem(smooth + mm.Parameter(1.0, name="mu") * mm.l1(x) + mm.box(x, 0, np.inf)).plan()
    latex = plan._repr_latex_()
    for piece in (
        r"\sum w \, \left(",
        r"1 \cdot 10^{-5} \, \sum \left(",
        r"\sqrt{\delta^{2} + t^{2}}",
        r"t = \|\texttt{my}\_\texttt{image}\|_2 \text{ along axis 0},\; \delta = 0.5",
        r"\texttt{mu} \, \sum |t|",
        r"l = 0,\; u = \infty",
    ):
        assert piece in latex


def test_a_plan_pickles_with_its_formula_but_without_data_or_users_classes():
    x, local = mm.Variable(5000), penalty_named("local", lambda self, t: sympy.log(1 + t**2))
    problem = mm.Problem(mm.logistic(x, np.ones(5000)) + local()(x) + mm.quadratic(x, pylops.Identity(5000)))
    plan = problem.plan()
    stored = pickle.dumps(plan)
    again = pickle.loads(stored)
    assert len(stored) < 10_000
    assert again == plan == problem.plan() and again._repr_latex_() == plan._repr_latex_()


def test_planning_a_known_formula_does_not_import_sympy():
    script = (
        "import pickle, sys, mmops as mm\n"
        "plan = mm.Problem(mm.huber(mm.Variable(2), delta=1)).plan()\n"
        "pickle.dumps(plan), str(plan)\n"
        "sys.exit('sympy' in sys.modules)"
    )
    mm.Problem(mm.huber(mm.Variable(2), delta=1)).plan()
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
