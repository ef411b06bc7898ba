"""Two single-threaded ranks against one, what they send, and a projection to more."""

import math
import time
from collections.abc import Sequence
from typing import Any

from benchmarks.measuring import answer_in, duration, heading, iteration_time, judged, rounded, row, script_for, times
from benchmarks.ranks import launch
from mmops.distributed.ranks import WIDTH, traffic

# The title, the side of the data, and the number of views or inlines, which the ranks split.
CASES = {"tomography": ("Tomography, {0}², {1} views", 256, 192), "poststack": ("Post-stack, {1} × {0} × {0}", 96, 128)}
PARTS = tuple(CASES)
ITERATIONS, MANY = 30, 64
# Latency in seconds and bandwidth in bytes a second.
NETWORKS = {"2 µs, 10 GB/s": (2e-6, 10e9), "50 µs, 1 GB/s": (50e-6, 1e9)}


def on_rank(jobs: list[tuple[str, int, int]]) -> list[dict[str, float]]:
    """For each model and size, the largest figures of any rank. Only this function starts MPI."""
    from models import poststack_mpi, tomography_mpi
    from models.common.over_mpi import WORLD

    found = []
    for name, side, count in jobs:
        model: Any = tomography_mpi if name == "tomography" else poststack_mpi
        data, runs = model.make_data(side, 0, count), []
        arrays = [data.matrix.data, data.matrix.indices, data.matrix.indptr] if name == "tomography" else [data.truth]
        for _ in range(3):
            sent: list[Any] = []
            WORLD.Barrier()
            began = time.perf_counter()
            problem = model.declare(data)[0]
            result = problem.solve(tol=0, max_iter=ITERATIONS, callback=lambda _, log=sent: log.append(traffic.copy()))
            runs.append((time.perf_counter() - began, iteration_time(result)))
        own = {
            kind: (sent[-1][kind] - sent[0][kind]) / (len(sent) - 1) for kind in ("collectives", "messages", "bytes")
        }
        own |= {"solve": min(runs)[0], "iteration": min(runs)[1], "memory": sum(array.nbytes for array in arrays)}
        everyone = WORLD.allgather(own)
        found.append({kind: max(figures[kind] for figures in everyone) for kind in own})
    return found


def communication(sent: dict[str, float], ranks: int, latency: float, bandwidth: float) -> float:
    """The modelled seconds that an iteration spends communicating, from what one of two ranks sends.

    A vector's reduction moves it twice, and a rank in the middle has two neighbours where one of two has one.
    """
    collective = 2 * math.ceil(math.log2(ranks)) * latency + 8 * WIDTH * ranks / bandwidth
    return sent["collectives"] * collective + 2 * sent["messages"] * latency + 2 * sent["bytes"] / bandwidth


def run(parts: Sequence[str], small: bool) -> None:
    jobs = [(name, 12, 5) if small else (name, *CASES[name][1:]) for name in parts]
    shares = [(name, side, max(count // MANY, 2)) for name, side, count in jobs]
    titles = [CASES[name][0].format(side, count) for name, side, count in jobs]
    single = answer_in(launch(1, "-c", script_for(on_rank, jobs + shares), timeout=600))
    double = answer_in(launch(2, "-c", script_for(on_rank, jobs), timeout=600))

    heading("Model", "An iteration, 1 → 2 ranks", "Speed-up", "With planning", "Largest share, 1 → 2 ranks")
    for name, title, one, two in zip(parts, titles, single, double, strict=False):
        gain, held = one["solve"] / two["solve"], "operator" if name == "tomography" else "volume"
        row(
            title,
            f"{duration(one['iteration'])} → {duration(two['iteration'])}",
            times(one["iteration"] / two["iteration"]),
            judged(times(gain), gain >= 1.6 or name != "tomography"),
            f"{rounded(one['memory'] / 1e6)} → {rounded(two['memory'] / 1e6)} MB of the {held}",
        )
    heading("Model", "Collectives", "Messages to a neighbour", "Bytes")
    for title, two in zip(titles, double, strict=True):
        row(title, f"{two['collectives']:.1f}", f"{two['messages']:.1f}", f"{two['bytes']:,.0f}")
    heading("Model", f"Computing a share of 1/{MANY} (measured)", *(f"Projected at {network}" for network in NETWORKS))
    for title, one, share, two in zip(titles, single, single[len(jobs) :], double, strict=False):
        totals = [share["iteration"] + communication(two, MANY, *network) for network in NETWORKS.values()]
        cells = [f"{duration(total)}, {times(one['iteration'] / total)} one rank's speed" for total in totals]
        row(title, duration(share["iteration"]), *cells)
