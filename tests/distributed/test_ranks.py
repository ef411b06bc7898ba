"""Real MPI ranks on the loopback interface. The cases are in on_ranks.py."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.ranks import launch

CASES = re.findall(r"@case\ndef (\w+)", Path(__file__).with_name("on_ranks.py").read_text(encoding="utf-8"))


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_match_one_process_and_fail_together(ranks, tmp_path):
    output = launch(ranks, "-m", "tests.distributed.on_ranks", str(tmp_path), timeout=400)
    assert re.findall(r"^passed (\w+)", output, re.MULTILINE) == CASES


def test_importing_and_solving_never_import_mpi():
    script = (
        "import sys, mmops as mm; mm.Problem(mm.least_squares(mm.Variable(2) - 1)).solve();"
        "sys.exit(any(name.startswith(('mpi4py', 'pylops_mpi')) for name in sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0
