"""Saved results, and checkpoints."""

import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import mmops as mm

FIXTURE = Path(__file__).parents[1] / "fixtures" / "result-v1.npz"
SLOW = """
import sys, numpy as np, mmops as mm
x = mm.Variable(400, name="x")
problem = mm.Problem(mm.huber(np.geomspace(0.01, 1, 400) * x - 1, delta=0.5))
options = dict(subspace="gradient", preconditioner="none", tol=0)
"""


def declare(names=("image", "gain"), shape=(2, 3)):
    image, gain = mm.Variable(shape, name=names[0]), mm.Variable(2, name=names[1], dtype=complex)
    data = np.arange(6.0).reshape(shape)
    objective = mm.least_squares(image - data) + mm.l1(image) + mm.least_squares(gain - [1j, 2])
    return mm.Problem(objective), image, gain


def slow():
    scope = {}
    exec(SLOW, scope)
    return scope["problem"], scope["options"]


def rewritten(path, header=None, **members):
    with np.load(FIXTURE) as archive:
        members = {**archive, **members}
    text = json.dumps({**json.loads(members["header"].tobytes()), **(header or {})})
    members["header"] = np.frombuffer(text.encode(), np.uint8)
    np.savez(path, **{name: array for name, array in members.items() if array is not None})
    return path


def test_round_trip_to_exactly_the_path_given(tmp_path):
    problem, image, gain = declare()
    result = problem.solve()
    result.save(tmp_path / "run")
    assert os.listdir(tmp_path) == ["run"]
    loaded = mm.load(tmp_path / "run")
    for key in ("image", "gain", image, 2 * gain[0]):
        np.testing.assert_array_equal(loaded[key], result[key], strict=True)
    np.testing.assert_array_equal(loaded[mm.Variable((2, 3), name="image").T], result[image].T)
    for name in ("value", "status", "message", "iterations"):
        assert getattr(loaded, name) == getattr(result, name)
    for name in ("value", "stationarity", "time"):
        np.testing.assert_array_equal(getattr(loaded.history, name), getattr(result.history, name))
    assert (loaded.plan.scheme, str(loaded.plan)) == (result.plan.scheme, str(result.plan))
    assert loaded.report() == result.report()
    loaded.save(tmp_path / "again")
    assert mm.load(tmp_path / "again").report() == result.report()


def test_the_version_1_fixture_opens_and_resumes():
    """This file must never be written again: it stands for the files that users hold."""
    loaded = mm.load(FIXTURE)
    np.testing.assert_allclose(loaded["image"], [[0, 0, 1], [2, 3, 4]], atol=1e-6)
    np.testing.assert_allclose(loaded["gain"], [1j, 2], atol=1e-6)
    assert loaded.converged
    assert loaded.value == pytest.approx(12.5)
    assert "l1(image)" in str(loaded.plan)
    assert loaded.report().values["l1(image)"] == pytest.approx(10)
    assert declare()[0].solve(init=loaded).iterations == 0


@pytest.mark.parametrize("names", [("../../up", "header"), ("a\0\n\udc80", "é" * 999), ("x", "x"), (None, None)])
def test_names_are_only_text(tmp_path, names):
    problem, image, gain = declare(names)
    result = problem.solve()
    result.save(tmp_path / "run.npz")
    with zipfile.ZipFile(tmp_path / "run.npz") as ours, zipfile.ZipFile(FIXTURE) as plain:
        assert ours.namelist() == plain.namelist()
    loaded = mm.load(tmp_path / "run.npz")
    np.testing.assert_array_equal(loaded[gain], result[gain])
    assert declare(names)[0].value(loaded) == pytest.approx(result.value)
    if names[0] == names[1]:
        np.testing.assert_array_equal(loaded["x2"], result[gain])
        with pytest.raises(mm.ModelError, match="could be any"):
            loaded[mm.Variable(image.shape, name=names[0])]


def test_mismatches_are_named():
    loaded = mm.load(FIXTURE)
    with pytest.raises(mm.ModelError, match=r"\['gain', 'image'\].*\['gain', 'picture'\]"):
        declare(("picture", "gain"))[0].solve(init=loaded)
    with pytest.raises(mm.ModelError, match=r"'image' was saved with shape \(2, 3\).*\(6,\)"):
        declare(shape=(6,))[0].solve(init=loaded)
    with pytest.raises(mm.ModelError, match="no variable named 'other'"):
        loaded["other"]
    with pytest.raises(mm.ModelError, match="complex"):
        loaded[mm.Variable(2, name="gain")]


def test_truncated_and_corrupted_files(tmp_path):
    whole, path = FIXTURE.read_bytes(), tmp_path / "bad.npz"
    position = whole.index(mm.load(FIXTURE)["image"].tobytes()) + 20
    flipped = whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :]
    for damaged in [*(whole[:length] for length in range(0, len(whole), 97)), flipped]:
        path.write_bytes(damaged)
        with pytest.raises(mm.ModelError, match="truncated or damaged"):
            mm.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": {"version": 2}, "variable_0": None}, "upgrade mmops"),
        ({"header": {"format": "other"}}, "not an mmops result"),
        ({"header": {"status": "pleased"}}, "damaged"),
        ({"variable_1": None}, "damaged"),
        ({"variable_0": np.array([{}], object)}, "damaged"),
        ({"history_time": np.zeros(99)}, "damaged"),
    ],
)
def test_files_that_break_the_format(tmp_path, changes, message):
    with pytest.raises(mm.ModelError, match=message):
        mm.load(rewritten(tmp_path / "bad.npz", **changes))


def test_foreign_files(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.ones(3))
    np.save(tmp_path / "b.npy", np.ones(3))
    (tmp_path / "c.txt").write_text("hello")
    for path in tmp_path.iterdir():
        with pytest.raises(mm.ModelError, match="not an mmops result"):
            mm.load(path)
    with pytest.raises(FileNotFoundError):
        mm.load(tmp_path / "absent.npz")


def fill_the_disk(monkeypatch):
    def write_header(member, layout):
        member.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array_header_1_0", write_header)


def test_a_failed_save_or_checkpoint_loses_nothing(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    path.write_bytes(FIXTURE.read_bytes())
    fill_the_disk(monkeypatch)
    problem, options = slow()
    with pytest.warns(RuntimeWarning, match="No space") as caught:
        result = problem.solve(checkpoint=path, checkpoint_interval=0, max_iter=5, **options)
    assert len(caught) == 1
    assert result.iterations == 5
    assert "could not be written" in result.message
    with pytest.raises(OSError, match="No space"):
        result.save(path)
    assert path.read_bytes() == FIXTURE.read_bytes()
    assert os.listdir(tmp_path) == ["run.npz"]


@pytest.mark.skipif(os.name != "posix", reason="links and permission bits")
def test_saving_keeps_a_link_and_the_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    mm.load(FIXTURE).save(link)
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o600
    assert mm.load(target).converged


def test_a_bad_checkpoint_is_refused_before_any_iteration(tmp_path):
    bad = [{"checkpoint": path} for path in (tmp_path, tmp_path / "absent" / "run.npz", tmp_path / ("n" * 999), "", 3)]
    for keywords in [*bad, {"checkpoint": tmp_path / "run.npz", "checkpoint_interval": -1}]:
        with pytest.raises(mm.ModelError):
            declare()[0].solve(callback=lambda state: pytest.fail("it iterated"), **keywords)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(("interval", "expected"), [(1e6, [1, 1, 1, 1]), (0, [1, 2, 3, 3])])
def test_checkpoints_come_early_at_intervals_and_at_the_end(tmp_path, interval, expected):
    (problem, options), path, seen = slow(), tmp_path / "run.npz", []
    result = problem.solve(
        checkpoint=path, checkpoint_interval=interval, max_iter=4,
        callback=lambda state: seen.append(mm.load(path).iterations), **options,
    )  # fmt: skip
    assert seen == expected
    assert mm.load(path).status == "max_iter"
    np.testing.assert_array_equal(mm.load(path)["x"], result["x"])


def test_a_killed_run_resumes_in_another_process(tmp_path):
    path = tmp_path / "run.npz"
    script = SLOW + (
        "problem.solve(checkpoint=sys.argv[1], checkpoint_interval=0, max_time=60, **options,"
        " callback=lambda state: print(flush=True) if state.iteration == 20 else None)"
    )
    with subprocess.Popen([sys.executable, "-c", script, path], stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline()
            # The child spends nearly all its time saving, so these reads and the kill land inside a save.
            for _ in range(50):
                mm.load(path)
        finally:
            child.kill()
    assert child.returncode != 0
    loaded, (problem, options) = mm.load(path), slow()
    assert loaded.status == "interrupted"
    assert loaded.iterations >= 20
    resumed = problem.solve(init=loaded, max_iter=5, **options)
    assert resumed.history.value[0] == pytest.approx(loaded.value, rel=1e-10)
    assert resumed.value < loaded.value


@pytest.mark.parametrize("size", [5, 50_000])
@pytest.mark.parametrize("fate", ["overwritten", "emptied", "removed", "overwritten, with no temporary folder"])
def test_a_loaded_result_outlives_its_file_under_mpi(tmp_path, monkeypatch, size, fate):
    monkeypatch.setattr("mmops.solving.saving.mpi_is_loaded", lambda: True)
    x, path, other = mm.Variable(size, name="x"), tmp_path / "run.npz", tmp_path / "other.npz"
    data = np.arange(float(size))
    problem = mm.Problem(mm.least_squares(x - data))
    problem.solve(compiled=False).save(path)
    mm.Problem(mm.least_squares(x + 1)).solve(compiled=False).save(other)
    if "temporary" in fate:
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    loaded = mm.load(path)
    if fate == "removed":
        path.unlink()
    else:
        path.write_bytes(b"" if fate == "emptied" else other.read_bytes())
    for array in (loaded["x"], loaded[x], loaded[x[1:]]):
        while isinstance(array, np.ndarray):
            assert not isinstance(array, np.memmap)
            array = array.base
    loaded.save(path)
    for result in (loaded, mm.load(path), pickle.loads(pickle.dumps(loaded))):
        np.testing.assert_allclose(result["x"], data, atol=1e-8)
    assert problem.solve(init=loaded, compiled=False).history.value[0] < 1e-10


def test_a_damaged_large_variable_is_refused_under_mpi(tmp_path, monkeypatch):
    monkeypatch.setattr("mmops.solving.saving.mpi_is_loaded", lambda: True)
    path = tmp_path / "run.npz"
    mm.Problem(mm.least_squares(mm.Variable(50_000) - 1)).solve(compiled=False).save(path)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(mm.ModelError, match="damaged"):
        mm.load(path)
