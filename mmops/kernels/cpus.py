"""How many threads the process should use."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def thread_count(root: Path = Path("/")) -> int:
    """MMOPS_NUM_THREADS if it is set. Otherwise the usable CPUs, or fewer if numba's or OpenMP's setting says so."""
    if chosen := _setting("MMOPS_NUM_THREADS"):
        return chosen
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cpus, cpu_quota(root), _setting("NUMBA_NUM_THREADS") or _setting("OMP_NUM_THREADS") or cpus))


def _setting(name: str) -> int | None:
    text = os.environ.get(name, "")
    return max(int(text), 1) if text.isdecimal() else None


def cpu_quota(root: Path = Path("/")) -> float:
    """The CPUs' worth of time that Linux's control groups allow: the least over this process's group and its parents.

    It is infinite where there is no limit, or none that can be read.
    """
    try:
        return min(map(_quota_of, _control_groups(root)), default=math.inf)
    except (OSError, ValueError, IndexError):
        return math.inf


def _control_groups(root: Path) -> Iterator[Path]:
    """The folders of the groups that may limit this process's CPU time; see cgroups(7) and proc_pid_mountinfo(5)."""
    groups = {}
    for line in (root / "proc/self/cgroup").read_text(errors="replace").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
        mount, system = (half.split(" ") for half in line.split(" - ", 1))
        if system[0] not in groups or (system[0] == "cgroup" and "cpu" not in system[2].split(",")):
            continue
        # A container often has only its own group mounted, under the name of the whole hierarchy.
        group, (mounted, place) = groups[system[0]], map(_unescaped, mount[3:5])
        below = group.relative_to(mounted) if group.is_relative_to(mounted) else PurePosixPath()
        yield from (root / place.lstrip("/") / folder for folder in (below, *below.parents))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _quota_of(group: Path) -> float:
    """No limit is written "max" in version 2, and -1 in version 1."""
    names = ["cpu.max"] if (group / "cpu.max").exists() else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
    try:
        quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
    except (OSError, ValueError):
        return math.inf
    return quota / period if quota > 0 and period > 0 else math.inf
