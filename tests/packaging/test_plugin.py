"""A separate package extends mmops through its entry point. No script here imports that module."""

import shutil
from pathlib import Path

import pytest

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


@pytest.fixture(scope="module")
def site(python, tmp_path_factory):
    work = tmp_path_factory.mktemp("plugin")
    # A build writes into its source folder.
    source = shutil.copytree(HERE / "plugin", work / "source")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check"]
    python("-m", "pip", "install", *offline, "--target", work / "site", source)
    return work / "site"


def test_its_penalties_work_and_the_smooth_one_runs_compiled(python, site):
    code = """
        import numpy as np, scipy.optimize, mmops as mm
        from mmops.penalties.smooth.compiled import CompiledEvaluator

        Root, Grid = mm.registered()["example_root"], mm.registered()["example_grid"]
        x, y = mm.Variable(40), np.random.default_rng(0).standard_normal(40)

        # A plan may be compiled while one of its penalties falls back on NumPy, so watch the evaluator itself.
        calls, gradient = [], CompiledEvaluator.gradient
        CompiledEvaluator.gradient = lambda self, *args: calls.append(self) or gradient(self, *args)
        assert mm.Problem(Root(scale=0.5)(x - y)).solve(compiled=True, max_iter=1).plan.compiled and calls

        found = mm.Problem(mm.least_squares(x - y) + Root(scale=0.5)(x)).solve(compiled=True, tol=1e-9)
        slope = lambda t, b: t - b + 2 * t * (1 + 4 * t**2) ** -0.75
        np.testing.assert_allclose(found[x], [scipy.optimize.brentq(slope, -9, 9, args=(b,)) for b in y], atol=1e-7)

        mm.testing.check_penalty(Grid(spacing=0.25))
        found = mm.Problem(mm.least_squares(x - y) + Grid(spacing=0.25)(x)).solve(init={x: y + 1})
        np.testing.assert_allclose(found[x], np.round(4 * y) / 4)
    """
    python(code=code, path=[site, ROOT])


def test_its_operator_rule_lets_a_prox_through(python, site):
    code = """
        import numpy as np, mmops as mm
        from example_operators import Mirror

        normal, y = np.random.default_rng(0).standard_normal((2, 40))
        x, mirror = mm.Variable(40), Mirror(normal)
        found = mm.Problem(mm.least_squares(x - y) + 0.5 * mm.l1(mirror @ x)).solve()
        assert found.plan.blocks[0].update == "prox", found.plan
        reflected = mirror @ y
        np.testing.assert_allclose(mirror @ found[x], reflected - np.clip(reflected, -0.5, 0.5), atol=1e-6)

        class Unruled(Mirror):
            pass

        plan = mm.Problem(mm.least_squares(x - y) + mm.l1(Unruled(normal) @ x)).plan()
        assert plan.blocks[0].update == "inexact prox", plan
    """
    python(code=code, path=[site, ROOT])


def test_a_broken_plugin_warns_and_the_others_load(python, tmp_path):
    record = tmp_path / "two_plugins-1.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: two-plugins\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[mmops]\nbroken = broken_plugin\nsound = sound_plugin:setup\n")
    (tmp_path / "broken_plugin.py").write_text("raise OSError('no licence')")
    (tmp_path / "sound_plugin.py").write_text("def setup():\n    print('set up')")
    code = """
        import warnings, mmops as mm

        with warnings.catch_warnings(record=True) as caught:
            mm.registered(), mm.registered()
        print(*(warning.message for warning in caught), sep="\\n")
    """
    printed = python(code=code, path=[tmp_path, ROOT]).splitlines()
    assert printed == ["set up", "The mmops plugin 'broken' failed to load: OSError('no licence')"]
