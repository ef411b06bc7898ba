"""Markdown tables, fresh processes, peak memory and the time of an iteration."""

import json
import math
import os
import subprocess
import sys
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

import mmops as mm
from benchmarks.ranks import ROOT

_MARK = "measured: "


def heading(*columns: str) -> None:
    print()
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def rounded(number: float) -> str:
    """Two significant digits, or all those before the point."""
    return f"{number:,.{max(1 - math.floor(math.log10(abs(number) or 1)), 0)}f}"


def duration(seconds: float) -> str:
    if math.isinf(seconds):
        return "not reached"
    return f"{rounded(seconds)} s" if abs(seconds) >= 0.9995 else f"{rounded(1000 * seconds)} ms"


def times(ratio: float) -> str:
    return f"{ratio:.2f}×" if ratio < 3 else f"{rounded(ratio)}×"


def judged(figure: str, met: bool) -> str:
    return figure if met else f"**{figure}, missed**"


def script_for(function: Callable[..., Any], *arguments: Any) -> str:
    """Python source that prints what a module's function returns, for `answer_in` to find."""
    call = f"{function.__module__}.{function.__name__}(*{arguments!r})"
    return f"import json, sys, {function.__module__}; sys.stdout.write({_MARK!r} + json.dumps([{call}]) + '\\n')"


def answer_in(output: str) -> Any:
    return json.loads(next(line for line in output.splitlines() if line.startswith(_MARK)).removeprefix(_MARK))[0]


def python(script: str, cache: str | None = None) -> str:
    """What a script prints in a new process, whose kernel cache is the folder ``cache``."""
    environment = os.environ | ({"MMOPS_CACHE_DIR": cache} if cache else {})
    command = [sys.executable, "-c", script]
    return subprocess.run(command, cwd=ROOT, env=environment, text=True, stdout=subprocess.PIPE, check=True).stdout


def peak_bytes(call: Callable[[], object]) -> int:
    """The most bytes allocated at once during a call."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def iteration_time(result: mm.Result) -> float:
    """The mean seconds of an iteration, leaving out the first, which touches new memory, and the last."""
    return float(np.diff(result.history.time)[1:-1].mean())
