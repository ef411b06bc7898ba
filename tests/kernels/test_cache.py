"""Whatever state the kernel cache is in, it costs only time."""

import os
import subprocess
import sys

SCRIPT = """
import numpy as np
from mmops.kernels.jit import from_source
loop = from_source("def loop(x):\\n    return x[0] + x[1]")
assert loop(np.array([1.0, 2.0])) == 3 and loop(np.array([2, 3])) == 5
print(sum(loop.stats.cache_hits.values()))
"""


def start(folder):
    environment = os.environ | {"MMOPS_CACHE_DIR": str(folder)}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, stdout=subprocess.PIPE, text=True)


def hits(process):
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 0
    return int(output)


def test_two_processes_fill_it_and_damage_is_mended(tmp_path):
    for process in [start(tmp_path), start(tmp_path)]:
        hits(process)
    assert hits(start(tmp_path)) == 2
    first, second = sorted(tmp_path.iterdir())
    # One entry under the other's name, and one cut short.
    second.write_bytes(first.read_bytes())
    first.write_bytes(first.read_bytes()[:-100])
    assert hits(start(tmp_path)) == 0
    assert hits(start(tmp_path)) == 2


def test_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert hits(start(tmp_path / "file" / "cache")) == 0
