"""The thread count under CPU affinity, and under control groups as Docker, Kubernetes and systemd lay them out."""

import math
import os

import pytest

from mmops.kernels.cpus import cpu_quota, thread_count

OTHER = "22 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n30 22 0:29 / /set rw - cgroup cgroup rw,cpuset\n"


def version_2(group="/", mounted="/", place="/cg"):
    return {
        "proc/self/cgroup": f"0::{group}\n",
        "proc/self/mountinfo": f"{OTHER}31 22 0:30 {mounted} {place} rw shared:9 - cgroup2 cgroup2 rw,nsdelegate\n",
    }


def version_1(quota, folder="cg", group="/", mounted="/"):
    return {
        "proc/self/cgroup": f"5:cpuset:/other\n4:cpu,cpuacct:{group}\n0::/\n",
        "proc/self/mountinfo": f"{OTHER}31 22 0:30 {mounted} /cg rw - cgroup cgroup rw,cpu,cpuacct\n"
        "32 22 0:31 / /unified rw - cgroup2 cgroup2 rw\n",
        f"{folder}/cpu.cfs_quota_us": f"{quota}\n",
        f"{folder}/cpu.cfs_period_us": "50000\n",
    }


def written(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({}, math.inf),
        (version_2(), math.inf),
        (version_2() | {"cg/cpu.max": "max 100000\n"}, math.inf),
        (version_2() | {"cg/cpu.max": "250000 100000\n"}, 2.5),
        (version_2("/a/b") | {"cg/a/b/cpu.max": "400000 100000\n", "cg/a/cpu.max": "200000 100000\n"}, 2),
        (version_2("/a/b") | {"cg/a/b/cpu.max": "50000 100000\n", "cg/a/cpu.max": "max 100000\n"}, 0.5),
        (version_2("/a") | {"cg/b/cpu.max": "100000 100000\n"}, math.inf),
        (version_2("/pod/c:1", "/pod") | {"cg/c:1/cpu.max": "300000 100000\n"}, 3),
        (version_2(place=r"/c\040g") | {"c g/cpu.max": "300000 100000\n"}, 3),
        (version_2() | {"cg/cpu.max": "100000 0\n"}, math.inf),
        (version_2() | {"cg/cpu.max": ""}, math.inf),
        (version_2() | {"proc/self/mountinfo": "nonsense\n"}, math.inf),
        (version_1(-1), math.inf),
        (version_1(100000), 2),
        (version_1(150000, group="/docker/f00", mounted="/docker/f00"), 3),
        (version_1(150000, group="/", mounted="/docker/f00"), 3),
        (version_1(75000, "cg/slice", group="/slice/unit"), 1.5),
    ],
)
def test_the_quota_is_the_least_over_a_group_and_its_parents(tmp_path, files, quota):
    assert cpu_quota(written(tmp_path, files)) == quota


@pytest.mark.parametrize(
    ("affinity", "quota", "settings", "threads"),
    [
        (6, "max", {}, 6),
        (6, 250, {}, 3),
        (6, 10, {}, 1),
        (2, 400, {}, 2),
        (6, 400, {"OMP": "1"}, 1),
        (6, 400, {"OMP": "64"}, 4),
        (6, 400, {"OMP": "1", "NUMBA": "3"}, 3),
        (1, 100, {"OMP": "1", "MMOPS": "2"}, 2),
        (6, "max", {"MMOPS": "0"}, 1),
        (6, "max", {"MMOPS": "many", "OMP": "4,2"}, 6),
    ],
)
def test_the_thread_count(monkeypatch, tmp_path, affinity, quota, settings, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(affinity)), raising=False)
    for name in ("MMOPS", "NUMBA", "OMP"):
        monkeypatch.setenv(f"{name}_NUM_THREADS", settings.get(name, ""))
    assert thread_count(written(tmp_path, version_2() | {"cg/cpu.max": f"{quota} 100\n"})) == threads
