import multiprocessing
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mmops.kernels import forking, internals, pools, threads
from mmops.kernels.fused import Pass
from mmops.kernels.jit import from_source

SOURCE = """
def loop(start, stop, x, factor):
    total = np.zeros(1)
    for i in range(start, stop):
        x[i] *= factor
        total[0] += x[i]
    return total
"""


FAILING = """
def loop(start, stop, x, first_bad):
    x[start:stop] = 1
    if start >= first_bad:
        {statement}
    return 0
"""
posix_only = pytest.mark.skipif(os.name != "posix", reason="the spinning pool needs sched_yield")


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(threads, "THREADS", 3)


@pytest.fixture(params=[pytest.param("posix", marks=posix_only), "nt"])
def pool(request, monkeypatch):
    chosen = pools.pool() if request.param == "posix" else pools.choose(request.param)
    assert type(chosen) is (pools.SpinningPool if request.param == "posix" else pools.PortablePool)
    monkeypatch.setattr(pools, "_chosen", chosen)
    return chosen


def doubled_sums(size):
    x = np.arange(size, dtype=float)
    parts = threads.spread(from_source(SOURCE), size, 1e9, x, 2.0)
    np.testing.assert_array_equal(x, 2 * np.arange(size))
    return [part[0] for part in parts]


def test_parts_cover_the_range_once_and_come_back_in_order(pool):
    assert doubled_sums(9) == [6, 24, 42]


def test_parts_run_at_the_same_time(pool):
    # The first part waits for a value that only the second can give it.
    tries = (
        threads.run_parts(forking.handshake, threads.Each([0, 5]), np.zeros(1, np.int64), 2000) for _ in range(1000)
    )
    assert [5, -5] in tries


@pytest.mark.parametrize("first_bad", [0, 3, 6])
@pytest.mark.parametrize(
    ("statement", "kind", "message"),
    [
        ("raise KeyError('a fixed message')", KeyError, "a fixed message"),
        ("raise IndexError(start)", IndexError, "^{first_bad}$"),
        ("return np.empty(-stop).size", ValueError, "negative dimensions"),
    ],
)
def test_the_first_failed_part_raises_its_own_error_once_all_have_ended(pool, statement, kind, message, first_bad):
    x, loop = np.zeros(9), from_source(FAILING.format(statement=statement))
    with pytest.raises(kind, match=message.format(first_bad=first_bad)):
        threads.spread(loop, 9, 1e9, x, first_bad)
    assert x.all()
    assert threads.spread(loop, 9, 1e9, x, 9) == [0, 0, 0]


def refuse(*arguments):
    raise RuntimeError("can't start new thread")


@posix_only
@pytest.mark.parametrize(
    ("owner", "name", "fault"),
    [
        (internals, "type_key", refuse),
        (internals, "machine_code", refuse),
        (forking, "fork_join", lambda *signature: lambda *arguments: (7, 7)),
        (forking, "fork_join", lambda *signature: lambda *arguments: (7, -7)),
        (forking, "serve", lambda *arguments: None),
        (threading.Thread, "start", refuse),
    ],
    ids=["no types", "no address", "wrong results", "lost errors", "dead workers", "no threads"],
)
def test_a_pool_that_fails_its_self_test_gives_way_to_the_portable_one(monkeypatch, owner, name, fault):
    monkeypatch.setattr(owner, name, fault)
    monkeypatch.setattr(pools, "SELF_TEST_SECONDS", 0.05)
    monkeypatch.setattr(pools, "_chosen", None)
    assert doubled_sums(9) == [6, 24, 42]
    assert type(pools.pool()) is pools.PortablePool


def test_sleeping_threads_get_only_long_jobs(pool):
    assert threads.share_count(50_000) == (1 if pool.sleeps else 3)
    assert threads.share_count(500_000) == 3


def test_callers_on_several_threads_do_not_disturb_each_other(pool):
    sizes = list(range(3000, 3400))
    with ThreadPoolExecutor(4) as callers:
        assert [sum(parts) for parts in callers.map(doubled_sums, sizes)] == [n * (n - 1) for n in sizes]


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_gets_workers_of_its_own(pool):
    expected = doubled_sums(900)
    child = multiprocessing.get_context("fork").Process(target=lambda: sys.exit(doubled_sums(900) != expected))
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.parametrize("compiled", [False, True])
def test_a_pass_computes_its_formula(compiled):
    formula = Pass("out a b c", "d = a - b\nout = where(d > 0, minimum(d, c), out)", sums=["d * d", "abs(out)"])
    out, a, b = np.random.default_rng(0).standard_normal((3, 100_000))
    expected = np.where(a > b, np.minimum(a - b, 0.5), out)
    assert formula(compiled, out, a, b, 0.5) == pytest.approx((np.sum((a - b) ** 2), abs(expected).sum()))
    np.testing.assert_array_equal(out, expected)
