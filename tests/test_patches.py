"""The documented list of wrapped methods is the whole of what mmops changes in other libraries."""

import re
import subprocess
import sys
from pathlib import Path

from mmops.operators.reading.patches import PATCHES

SIGNS = {"@": "matmul", "*": "mul", "+": "add", "-": "sub", "/": "truediv", "**": "pow"}
METHODS = {sign: f"__{name}__" for sign, name in SIGNS.items()} | {f"{s}=": f"__i{n}__" for s, n in SIGNS.items()}
# Prints each attribute of the libraries' modules and classes that importing and using mmops replaces or adds.
CHANGES = """
import pkgutil, sys, types
import pandas, pylops, pylops_mpi, scipy.sparse.linalg, xarray
def attributes():
    roots = ("numpy", "pandas", "pylops", "pylops_mpi", "scipy", "xarray")
    modules = [m for name, m in list(sys.modules.items()) if name.partition(".")[0] in roots]
    classes = {id(c): c for m in modules for c in list(vars(m).values()) if isinstance(c, type)}
    return {id(owner): (owner, dict(vars(owner))) for owner in [*modules, *classes.values()]}
before = attributes()
import mmops as mm
mm.Problem(mm.least_squares(pylops.Identity(2) @ mm.Variable(2) - 1))
listed = {pkgutil.resolve_name(":".join(name.rsplit(".", 1))): name for name in sys.argv[1:]}
for owner, held in before.values():
    for name, value in vars(owner).items():
        if isinstance(value, types.FunctionType | property) and value is not held.get(name):
            print(listed.get(owner, owner.__name__), name)
"""


def documented():
    text = (Path(__file__).parents[1] / "docs/libraries.md").read_text("utf-8")
    rows = re.findall(r"^\| (`.*?) \| (.*) \|$", text.partition("## What importing mmops changes")[2], re.MULTILINE)
    cells = [[re.findall("`(.*?)`", cell) for cell in row] for row in rows]
    return {(owner, METHODS.get(name, name)) for owners, names in cells for owner in owners for name in names}


def test_the_docs_list_the_table_of_patches():
    table = {(f"{m}.{c}", name) for m, classes in PATCHES.items() for c, names in classes.items() for name in names}
    assert documented() == table


def test_nothing_else_changes():
    light = {pair for pair in documented() if pair[0].startswith(("pandas", "pylops", "scipy", "xarray"))}
    command = [sys.executable, "-c", CHANGES, *{owner for owner, _ in light}]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert {tuple(line.split()) for line in printed.splitlines()} == light
