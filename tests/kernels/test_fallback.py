"""Without a working numba, everything still runs, in NumPy, and one warning says so."""

import ast
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import mmops as mm
from mmops.kernels import jit

SCRIPT = """
import sys, warnings
{fault}
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import numpy as np, mmops as mm
    from tests.kernels.models import MODELS, normal

    x = mm.Variable(3)
    mm.Problem(mm.least_squares(x - 1) + mm.l1(x)).solve()
    assert not caught, "A small problem never wants numba."

    for name in {names}:
        objective, x, _ = MODELS[name]()
        problem = mm.Problem(objective)
        assert not problem.plan(compiled=True).compiled
        assert np.array_equal(*(problem.solve(compiled=flag, max_iter=5)[x] for flag in (True, False)))

    # By default the first would be compiled for its size, and the second would get compiled sweeps for its matrix's.
    x, y = mm.Variable(5000), normal(5000)
    result = mm.Problem(mm.least_squares(x - y) + mm.l1(x)).solve()
    assert np.allclose(result[x], y - y.clip(-1, 1))
    x, A = mm.Variable(2000), normal(600, 2000)
    lasso = mm.Problem(mm.least_squares(A @ x - A[:, 0]) + 300 * mm.l1(x))
    assert lasso.plan().blocks[0].update != "coordinate"
    assert np.allclose(lasso.solve()[x], np.eye(1, 2000) * (1 - 300 / (A[:, 0] @ A[:, 0])), atol=1e-4)
    mm.testing.check_penalty(mm.registered()["huber"](delta=1.0))
for warning in caught:
    print(warning.category.__name__, warning.message)
"""
FEW = ["total variation", "sparse lasso"]


@pytest.mark.parametrize(
    ("fault", "cause", "names"),
    [
        ("sys.modules['numba'] = sys.modules['llvmlite'] = None", "ModuleNotFoundError", "MODELS"),
        ("import pylops, numba.core.cgutils as c; del c.for_range", "for_range", FEW),
        ("import pylops, numba.core.cgutils as c; c.for_range = lambda: 0", "Error", FEW),
        ("import os; os.environ['NUMBA_DISABLE_JIT'] = '1'", "Error", FEW),
    ],
    ids=["no numba", "an internal is missing", "an internal has changed", "compilation is off"],
)
def test_every_solve_falls_back_to_numpy_with_one_warning(tmp_path, fault, cause, names):
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT.format(fault=fault, names=names)],
        env=os.environ | {"MMOPS_CACHE_DIR": str(tmp_path)},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    (warning,) = run.stdout.splitlines()
    assert warning.startswith("RuntimeWarning") and "uses NumPy" in warning and cause in warning


def test_a_compiler_that_gives_wrong_answers_is_not_used(monkeypatch):
    assert jit.available()
    monkeypatch.setattr(jit, "_available", None)
    monkeypatch.setattr(jit, "_probe", lambda x, offsets, weights, out: np.copyto(out, x[1:]))
    with warnings.catch_warnings(action="error"):
        with pytest.raises(RuntimeWarning, match="wrong result"):
            jit.available()
        assert not jit.available()


def test_one_module_imports_numba():
    def imports(file):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                yield from (getattr(node, "module", alias.name).split(".")[0] for alias in node.names)

    package = Path(mm.__file__).parent
    users = [file for file in package.rglob("*.py") if {"numba", "llvmlite"} & set(imports(file))]
    assert users == [package / "kernels" / "internals.py"]
