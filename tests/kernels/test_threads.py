import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mmops.kernels import threads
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


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(threads, "THREADS", 3)


def doubled_sums(size):
    x = np.arange(size, dtype=float)
    parts = threads.spread(from_source(SOURCE), size, 1e9, x, 2.0)
    np.testing.assert_array_equal(x, 2 * np.arange(size))
    return [part[0] for part in parts]


def test_parts_cover_the_range_once_and_come_back_in_order():
    assert doubled_sums(9) == [6, 24, 42]
    forks = [fork for key, fork in threads._forks.items() if key[0] is from_source(SOURCE)]
    assert sys.platform == "win32" or (forks and all(forks))


def test_callers_on_several_threads_do_not_disturb_each_other():
    sizes = list(range(3000, 3400))
    with ThreadPoolExecutor(4) as pool:
        assert [sum(parts) for parts in pool.map(doubled_sums, sizes)] == [n * (n - 1) for n in sizes]


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_gets_workers_of_its_own():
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
