"""The package's import graph, counting imports inside functions and those made only for type checking."""

import graphlib

import grimp
import pytest


def test_no_module_imports_itself_through_others():
    graph = grimp.build_graph("mmops", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "mmops.problem" in imports["mmops"], "imports for type checking must count"
    assert "mmops.operators.reading.checks" in imports["mmops.modelling.operands"], "and those inside functions"
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        pytest.fail("These modules import each other: " + " <- ".join(error.args[1]))
