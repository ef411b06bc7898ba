"""Run the ```python blocks of the README and of each docs page, in order. Blocks fenced as ```py are left out."""

import re
import textwrap
from pathlib import Path

import matplotlib
import matplotlib.pyplot
import pytest

from mmops.penalties import base

ROOT = Path(__file__).parents[1]
FENCED = re.compile(r"^(?P<fence> *`{3,})(?P<language>[^`\n]*)\n(?P<code>.*?)^(?P=fence) *$", re.MULTILINE | re.DOTALL)


def examples(text):
    """Each block's code, after enough blank lines that a traceback gives its line in the page."""
    blocks = [block for block in FENCED.finditer(text) if block["language"].strip() == "python"]
    return ["\n" * text.count("\n", 0, block.start("code")) + textwrap.dedent(block["code"]) for block in blocks]


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if examples(page.read_text("utf-8"))]


def test_only_python_blocks_are_found():
    text = "```py\nskipped\n```\n```python\none\n```\n- item\n  ```python\n  two\n  ```\n"
    assert examples(text) == ["\n" * 4 + "one\n", "\n" * 8 + "two\n"]


def test_every_tutorial_is_listed_under_one_field():
    listed = re.findall(r"\.\./tutorials/(\S+)", (ROOT / "tutorials/index.rst").read_text("utf-8"))
    assert sorted(listed) == sorted(script.name for script in ROOT.glob("tutorials/[0-9]*.py"))


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.filterwarnings("error::mmops.ConvergenceWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    # A page starts as a new process would, with none of the names that other pages and tests have registered.
    built_in = {name: cls for name, cls in base._REGISTRY.items() if cls.__module__.startswith("mmops.")}
    monkeypatch.setattr(base, "_REGISTRY", built_in)
    namespace = {"__name__": "__main__"}
    try:
        for code in examples(page.read_text("utf-8")):
            exec(compile(code, str(page), "exec"), namespace)
    finally:
        matplotlib.pyplot.close("all")
