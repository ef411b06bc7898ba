"""A first run uses NumPy while another process compiles its loops, and computes the same."""

import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import mmops as mm
from mmops.kernels import background, elementary, jit
from tests.kernels.models import MODELS, normal


def collinear_lasso():
    """Slow sweeps, so that active-set Newton steps are taken."""
    x, matrix = mm.Variable(30), normal(80, 1) + 0.01 * normal(80, 30, seed=1)
    return mm.least_squares(matrix @ x - normal(80, seed=3)) + 0.01 * mm.l1(x), x, {"updates": ["coordinate"]}


def factoring():
    u, v = mm.Variable((150, 3), init=normal(150, 3) ** 2), mm.Variable((3, 70), init=normal(3, 70) ** 2)
    return mm.least_squares(u @ v - normal(150, 70) ** 2) + mm.nonnegative(u) + mm.nonnegative(v), u, {}


@pytest.mark.parametrize("model", [*MODELS.values(), collinear_lasso, factoring])
def test_the_plan_and_the_iterates_do_not_depend_on_which_loops_are_ready(monkeypatch, model):
    def solve(**compiled):
        objective, x, options = model()
        result = mm.Problem(objective).solve(tol=0, max_iter=5, **options, **compiled)
        return str(result.plan), result.history.value, result[x]

    plan, values, answer = solve(compiled=True)
    monkeypatch.setenv("MMOPS_BACKGROUND_COMPILE", "1")
    monkeypatch.setattr("mmops.modelling.normalising.SMALLEST_COMPILED", 0)
    monkeypatch.setattr("mmops.kernels.coordinates.MOST_INTERPRETED", np.inf)
    for pattern in ([False], [True, False, False]):
        turns = itertools.cycle(pattern)
        monkeypatch.setattr(background, "_is_ready", lambda *_, turns=turns: next(turns))
        found = solve()
        assert found[0] == plan
        np.testing.assert_allclose(found[1], values, rtol=1e-9)
        np.testing.assert_allclose(found[2], answer, atol=1e-6)


def test_interpreted_loops_call_interpreted_helpers():
    loop = jit.from_source("def loop(x):\n    return log1p(x) + 7", elementary)
    assert jit.interpreted(loop)(np.float64(0.5)) == pytest.approx(np.log(1.5) + 7, rel=1e-15)
    assert not loop.signatures


SCRIPT = """
import multiprocessing, sys, warnings
import numpy as np
from mmops.kernels import background, jit, threads

background.CPU_SECONDS_BEFORE_WAITING = float("inf")
loop = jit.from_source("def loop(start, stop, x):\\n    return x[start] + x[stop - 1]")

def run(_=None):
    with background.deferred(True):
        found = threads.spread(loop, 10, 1e9, np.arange(10.0), wait=False)
    assert found in ([], [4, 14])
    return "compiled" if loop.stats.cache_misses else "loaded" if found else "numpy"

settle = background.wait

if __name__ == "__main__":
    {}
"""


def outcome(folder, lines, cache="cache"):
    (script := folder / "script.py").write_text(SCRIPT.format(lines))
    settings = {"MMOPS_CACHE_DIR": str(folder / cache), "MMOPS_BACKGROUND_COMPILE": "1", "MMOPS_NUM_THREADS": "2"}
    settings["PYTHONPATH"] = os.pathsep.join(sys.path)
    run = subprocess.run([sys.executable, script], env=os.environ | settings, capture_output=True, text=True)
    assert run.returncode == 0 and not run.stderr, run.stderr
    return run.stdout.split()


@pytest.mark.skipif(sys.platform != "linux", reason="It forks, and reads /proc.")
def test_loops_arrive_after_the_programs_that_wanted_them_have_ended(tmp_path):
    forked = "multiprocessing.get_context('fork').Pool(1).map(run, [0])"
    lines = f"warnings.simplefilter('ignore'); print(run(), *{forked}, background._state.compiler.process.pid)"
    first, child, pid = outcome(tmp_path, lines)
    assert first == child == "numpy"
    for _ in range(1000):
        try:
            if Path(f"/proc/{pid}/stat").read_text().rsplit(")")[-1].split()[0] == "Z":
                break
        except OSError:
            break
        time.sleep(0.1)
    else:
        pytest.fail("The compiling process did not end.")
    assert outcome(tmp_path, "print(run(), background._state.compiler)") == ["loaded", "None"]


def test_loops_arrive_though_the_cache_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert outcome(tmp_path, "print(run(), run()); settle(); print(run())", "file/cache") == ["numpy"] * 2 + ["loaded"]


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("sys.frozen = True; background._state = background._State(); print(run(), run())", "numpy compiled"),
        ("print(run()); background._state.compiler.process.kill(); settle(); run(); print(run())", "numpy compiled"),
        ("background.CPU_SECONDS_BEFORE_WAITING = 0; print(run(), background._state.compiler)", "compiled None"),
    ],
    ids=["frozen", "killed", "long program"],
)
def test_with_no_other_process_a_later_run_compiles_in_place(tmp_path, lines, expected):
    assert outcome(tmp_path, lines) == expected.split()
