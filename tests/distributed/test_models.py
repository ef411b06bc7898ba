"""The MPI models and the examples in the docs, on two ranks against one. The ranks run this file."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.ranks import ROOT, launch


def on_rank(folder):
    from models import poststack_mpi, tomography_mpi
    from models.common.over_mpi import WORLD

    # Odd numbers of views and inlines make the shares uneven.
    views, volume = tomography_mpi.make_data(12, views=15), poststack_mpi.make_data(12, inlines=5)
    (scan, x), (survey, m) = tomography_mpi.declare(views), poststack_mpi.declare(volume)
    scanned, surveyed = scan.solve(tol=1e-12), survey.solve(tol=1e-11)
    assert scanned.converged and surveyed.converged
    estimate = poststack_mpi.own_inlines(surveyed[m], volume)
    found = {
        "image": scanned[x],
        "phantom": views.truth,
        "rows": WORLD.allgather(views.matrix.shape[0]),
        "volume": surveyed[m].asarray(),
        "inlines": WORLD.allgather(len(estimate)),
        "errors": [poststack_mpi.error(model, volume) for model in (volume.background, estimate)],
    }
    if WORLD.rank == 0:
        np.savez(folder / "found.npz", **found)
    if WORLD.size == 1:
        return
    tomography_mpi.main(["--size", "12", "--views", "15", "--figure", str(folder / "views.png")])
    poststack_mpi.main(["--size", "12", "--inlines", "5", "--figure", str(folder / "volume.png")])
    for mistake in (["--views", "1", "--figure", folder / "a.png"], ["--figure", folder / "absent" / "a.png"]):
        with pytest.raises(SystemExit, match="2"):
            tomography_mpi.main(list(map(str, mistake)))
    example = {}
    exec("".join(re.findall(r"```py\n(.*?)```", (ROOT / "docs/mpi.md").read_text("utf-8"), re.DOTALL)), example)
    assert example["result"].converged and example["mine"].size == 4 * 16 * 16


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The folder and the output, by number of ranks."""
    folders = {ranks: tmp_path_factory.mktemp("ranks") for ranks in (1, 2)}
    return {n: (f, launch(n, "-m", "tests.distributed.test_models", str(f), timeout=200)) for n, f in folders.items()}


def test_two_ranks_with_uneven_shares_match_one(runs):
    one, two = (dict(np.load(runs[ranks][0] / "found.npz")) for ranks in (1, 2))
    assert (two["rows"].tolist(), two["inlines"].tolist()) == ([8 * 12, 7 * 12], [3, 2])
    for name in ("image", "volume", "errors"):
        np.testing.assert_allclose(two[name], one[name], rtol=0, atol=1e-8)
    assert np.linalg.norm(two["image"] - two["phantom"]) < 0.7 * np.linalg.norm(two["phantom"])
    assert two["errors"][1] < two["errors"][0]


def test_the_commands_speak_once_and_save_their_figures(runs):
    folder, output = runs[2]
    assert output.count("converged after") == output.count("Saved") == 2
    assert output.count("2 ranks cannot share 1 views") == output.count("cannot write") == 1
    assert sorted(path.name for path in folder.glob("*.png")) == ["views.png", "volume.png"]


if __name__ == "__main__":
    on_rank(Path(sys.argv[1]))
