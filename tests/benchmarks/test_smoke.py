"""Each benchmark runs at a tiny size, and measures what it says. No time is asserted."""

import math
import sys

import pytest

from benchmarks.__main__ import main
from benchmarks.rivals import standings
from benchmarks.solves import CASES

ROWS = {
    "solves.denoise": 1,
    "peers": 8,
    "opaque": 4,
    "startup": 6,
    "growth": 3,
    "bandwidth.512": 1,
    "path": 6,
    "steps": 2,
    "mpi": 6,
    "stored": 11,
    "scaling": 1,
    "sensitivity": 3,
    "weights.denoising": 2,
}


@pytest.mark.parametrize("name", ROWS)
def test_a_benchmark_prints_its_tables(name, capsys, monkeypatch):
    # These belong to the bench extra alone, and skglm takes long to compile.
    for package in ("skglm", "pyproximal", "jax", "sigpy"):
        monkeypatch.setitem(sys.modules, package, None)
    main(["--small", name])
    tables = [text.splitlines() for text in capsys.readouterr().out.split("\n\n") if text.startswith("|")]
    assert sum(len(table) - 2 for table in tables) == ROWS[name]
    assert all(len({line.count("|") for line in table}) == 1 for table in tables)


@pytest.mark.parametrize("name", CASES)
def test_the_judge_and_mmops_have_the_same_objective(name):
    if name == "radial-mri":
        pytest.importorskip("sigpy")
    case = CASES[name](True)
    problem = case.declare()
    result = problem.solve(max_iter=3, compiled=False)
    assert case.objective(*(result[variable] for variable in problem.variables)) == pytest.approx(result.value, 1e-9)


def test_a_peer_pays_neither_for_its_setup_nor_for_being_judged():
    spent = []

    def objective(point):
        spent.append(100)
        return point

    def rival(values, trace):
        spent.append(50)
        trace.start()
        for value in values:
            spent.append(1)
            trace.judge(value)

    rivals = {"quick": lambda trace: rival([9, 2.1, 2], trace), "slow": lambda trace: rival([9, 8, 7], trace)}
    assert standings(rivals, objective, 0.1, lambda: sum(spent)) == (2.2, {"quick": 2, "slow": math.inf})


def test_an_unknown_part_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["path.nothing"])
    assert "choose from deblur, tomography, lasso" in capsys.readouterr().err
