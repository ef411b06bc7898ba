"""Where torch and JAX are installed, a program that does not use them does not load them."""

import subprocess
import sys
from pathlib import Path

PROGRAM = """
import importlib.util, sys
import numpy as np, mmops as mm

assert importlib.util.find_spec("torch") and importlib.util.find_spec("jax")
for name in mm.__all__:
    getattr(mm, name)
x = mm.Variable(3)
assert mm.Problem(mm.least_squares(np.eye(3) @ x - [1, 2, 3]) + mm.l1(x)).solve().converged
print(*sorted({"jax", "jaxlib", "torch"} & set(sys.modules)))
"""


def test_importing_and_solving_load_neither_torch_nor_jax():
    run = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert run.returncode == 0, run.stderr
    assert run.stdout.strip() == ""
