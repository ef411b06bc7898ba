"""Build the source distribution, build the wheel from that, and use the wheel outside the checkout."""

import re
import shutil
import tarfile
import zipfile
from pathlib import Path

import pytest

import mmops as mm

ROOT = Path(__file__).parents[2]
# None in sys.modules makes a module look absent.
WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "skimage", "PIL", "pywt", "pandas", "cvxpy", "mpi4py", "pylops_mpi"]))
"""


def files_in(folder, pattern):
    return {path.relative_to(folder).as_posix() for path in folder.glob(pattern)}


@pytest.fixture(scope="module")
def unpacked(python, tmp_path_factory):
    """The folders of the source distribution and of the wheel."""
    work = tmp_path_factory.mktemp("distributions")

    def build(kind, source):
        python(code=f"from setuptools import build_meta; build_meta.build_{kind}({str(work)!r})", cwd=source)

    # A build writes into its source folder, and would pick up what an earlier one left there.
    leftovers = shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", "build", "dist", "output", "venv")
    build("sdist", shutil.copytree(ROOT, work / "checkout", ignore=leftovers))
    with tarfile.open(work / f"mmops-{mm.__version__}.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(work)
    sdist = work / f"mmops-{mm.__version__}"
    build("wheel", sdist)
    with zipfile.ZipFile(work / f"mmops-{mm.__version__}-py3-none-any.whl") as archive:
        archive.extractall(work / "wheel")
    return sdist, work / "wheel"


def test_the_distributions_hold_what_they_should(unpacked):
    sdist, wheel = unpacked
    assert files_in(wheel, "*") == {"mmops", f"mmops-{mm.__version__}.dist-info"}
    assert files_in(wheel, "mmops/**/*.*") == files_in(ROOT, "mmops/**/*.py") | {"mmops/py.typed"}
    assert files_in(wheel, "*.dist-info/licenses/LICENSE")
    for needed in ("Makefile", "models/**/*.py", "tests/**/*.py", "tests/fixtures/*", "docs/*.md", "docs/images/*"):
        assert files_in(sdist, needed) == files_in(ROOT, needed) != set()


def test_the_readme_example_runs_from_the_wheel_without_extras(python, unpacked):
    example = re.search(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.M | re.S)[1]
    printed = python(code=f"{WITHOUT_EXTRAS}{example}print(mm.__file__)", path=[unpacked[1]])
    *plan, outcome, origin = printed.splitlines()
    assert Path(origin).is_relative_to(unpacked[1])
    assert any(line.startswith("Guarantee") for line in plan)
    status, error_before, error_after = outcome.split()
    assert status == "converged" and float(error_after) < float(error_before) / 4


def test_a_missing_extra_says_what_to_install(python):
    code = """
import mmops as mm

result = mm.Problem(mm.least_squares(mm.Variable(2) - 1)).solve()
try:
    result.plot()
except ImportError as error:
    print(error)
"""
    printed = python(code=WITHOUT_EXTRAS + code, path=[ROOT])
    assert "pip install matplotlib" in printed and "[plot]" in printed
