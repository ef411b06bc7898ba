"""Every threaded kernel, cut into three parts on any machine, against one part and against NumPy."""

import ast
import collections
import importlib
import inspect
import pkgutil
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import mmops as mm
from mmops import kernels
from mmops.kernels import pools, prox_loops, threads
from mmops.penalties.smooth import loops
from tests.kernels.models import MODELS

PACKAGE = Path(mm.__file__).parent


def on_own_threads(kernel, arguments):
    """Start all parts together. A pool's caller finishes jobs this small before any worker has woken."""
    parts = pools.arguments_by_part(arguments)
    barrier = threading.Barrier(len(parts))

    def run(own):
        barrier.wait()
        return kernel(*own)

    with ThreadPoolExecutor(len(parts)) as executor:
        return list(executor.map(run, parts))


def last_part_first(kernel, arguments):
    return [kernel(*own) for own in reversed(pools.arguments_by_part(arguments))][::-1]


class ComparingPool:
    """Compares each job on the real pool with the same job as one part. A kernel's first jobs run in two more ways."""

    sleeps = False

    def __init__(self, pool):
        self.pool, self.jobs, self.callers = pool, collections.Counter(), set()

    def run(self, kernel, arguments):
        caller = next(frame for frame, _ in traceback.walk_stack(None) if frame.f_globals is not vars(threads))
        self.jobs[kernel] += 1
        self.callers.add((caller.f_code.co_filename, caller.f_lineno))
        parts = pools.arguments_by_part(arguments)
        whole = [parts[0][0], parts[-1][1], *parts[0][2:]]
        arrays = [a for a in whole if isinstance(a, np.ndarray) and a.flags.writeable]
        # Arrays of which each part has its own are scratch or partial sums. The comparison with NumPy covers those.
        shared = [a for a in arrays if any(a is b for b in parts[-1])]
        before = [(a, a.copy()) for own in parts for a in own if isinstance(a, np.ndarray) and a.flags.writeable]
        expected, written = kernel(*whole), [a.copy() for a in shared]
        for run in [on_own_threads, last_part_first] * (self.jobs[kernel] <= 5) + [self.pool.run]:
            for array, values in before:
                array[...] = values
            results = run(kernel, arguments)
            for array, values in zip(shared, written, strict=True):
                np.testing.assert_allclose(array, values, rtol=1e-12, atol=1e-12)
            if expected is not None:
                np.testing.assert_allclose(np.sum(results, axis=0), expected, rtol=1e-10, atol=1e-10)
        return results


def threaded_calls():
    """The file and line of every call of `spread` or `run_parts`."""
    for file in set(PACKAGE.rglob("*.py")) - {Path(threads.__file__)}:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).removeprefix("threads.") in (
                "spread",
                "run_parts",
            ):
                yield str(file), node.lineno


def kernels_over_ranges():
    for module in pkgutil.iter_modules(kernels.__path__, "mmops.kernels."):
        for value in vars(importlib.import_module(module.name)).values():
            if hasattr(value, "py_func") and [*inspect.signature(value.py_func).parameters][:2] == ["start", "stop"]:
                yield value


def watch_generators(monkeypatch):
    """For each function that generates kernels, a set that will collect them. Several share one call of `spread`."""
    made = {}

    def watched(generator):
        made[generator.__name__] = own = set()
        return lambda *key: own.add(kernel := generator(*key)) or kernel

    for module in (prox_loops, loops):
        for name, value in vars(module).items():
            if hasattr(value, "cache_info") and value.__module__ == module.__name__:
                monkeypatch.setattr(module, name, watched(value))
    return made


def test_every_threaded_kernel_runs_in_parts_and_agrees_with_one_part_and_with_numpy(monkeypatch):
    comparing, generated = ComparingPool(pools.pool()), watch_generators(monkeypatch)
    monkeypatch.setattr(pools, "_chosen", comparing)
    monkeypatch.setattr(threads, "share_count", lambda nanoseconds: 3)
    for name, model in MODELS.items():
        objective, x, options = model()
        found = mm.Problem(objective).solve(compiled=True, tol=1e-8, **options)
        expected = mm.Problem(objective).solve(compiled=False, tol=1e-8)
        np.testing.assert_allclose(found[x], expected[x], atol=1e-5, err_msg=name)
    missed = (set(threaded_calls()) - comparing.callers) | (set(kernels_over_ranges()) - comparing.jobs.keys())
    missed |= {name for name, made in generated.items() if not made & comparing.jobs.keys()}
    assert not missed, "These never ran in several parts. Add a model that reaches them to tests/kernels/models.py."
    assert all(getattr(comparing.pool, "forks", {}).values()), "A kernel could not be forked, and ran on one thread."
