"""Sparse system identification: follow an unknown filter from its input and its noisy output, as they arrive.

Few of the filter's taps are nonzero, and it changes midway. A stream that forgets follows the change, and a
sparsity prior lowers its error. The signals are simulated.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import mmops as mm
from models.common import figures
from models.common.command import Command, UsageError, positive

WEIGHT, DELTA, NOISE = 4e-4, 0.01, 0.2
BATCH, SAMPLES_PER_TAP, REMEMBERED_PER_TAP = 10, 60, 3


@dataclass(frozen=True)
class Data:
    """Row n of ``rows`` holds the input's latest samples at time n. The second filter takes over at ``change``."""

    rows: np.ndarray
    output: np.ndarray
    filters: np.ndarray
    change: int

    def filter_at(self, time: int) -> np.ndarray:
        return self.filters[int(time >= self.change)]


def make_data(size: int = 100, seed: int = 0) -> Data:
    """White noise through two filters of ``size`` taps in turn, of which about one in twelve is nonzero."""
    rng = np.random.default_rng(seed)
    count, active = SAMPLES_PER_TAP * size, size // 12 + 1
    filters = np.zeros((2, size))
    for taps in filters:
        taps[rng.choice(size, active, replace=False)] = rng.choice([-1, 1], active) * rng.uniform(0.2, 1, active)
    rows = np.lib.stride_tricks.sliding_window_view(rng.standard_normal(count + size - 1), size)[:, ::-1]
    change = count // 2
    output = np.concatenate([rows[:change] @ filters[0], rows[change:] @ filters[1]])
    return Data(rows, output + rng.normal(0, NOISE, count), filters, change)


def declare(size: int, forgetting: float, weight: float = WEIGHT) -> mm.Stream:
    taps = mm.Variable(size, name="taps")
    return mm.Stream(taps, weight * mm.cauchy(taps, delta=DELTA) if weight else None, forgetting)


def follow(stream: mm.Stream, data: Data) -> np.ndarray:
    """Feed the stream all the data. Returns the estimate's relative error after each batch, in dB."""
    errors = []
    for start in range(0, len(data.output), BATCH):
        estimate = stream.update(data.rows[start : start + BATCH], data.output[start : start + BATCH])
        truth = data.filter_at(start + BATCH - 1)
        errors.append(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))
    return 20 * np.log10(errors)


def main(argv: Sequence[str] | None = None) -> None:
    command = Command("system_identification", __doc__, 100, "number of taps")
    command.option("--weight", positive, WEIGHT, "weight of the sparsity prior")
    command.option("--forgetting", positive, None, f"at most 1; by default 1 - 1 / ({REMEMBERED_PER_TAP} * size)")
    with command.running(argv) as args:
        forgetting = args.forgetting or 1 - 1 / (REMEMBERED_PER_TAP * args.size)
        if forgetting > 1:
            raise UsageError("--forgetting must be at most 1")
        data = make_data(args.size, args.seed)
        streams = {
            "forgetting, sparse prior": declare(args.size, forgetting, args.weight),
            "forgetting, no prior": declare(args.size, forgetting, 0.0),
            "no forgetting, sparse prior": declare(args.size, 1.0, args.weight),
        }
        figure, (history, taps) = figures.panels(2, width=6.0)
        for name, stream in streams.items():
            errors = follow(stream, data)
            before = errors[data.change // BATCH - 1]
            print(f"{name:<28} error {before:6.1f} dB before the change, {errors[-1]:6.1f} dB at the end")
            history.plot(BATCH * np.arange(1, errors.size + 1), errors, label=name)
        history.axvline(data.change, color="0.6", linestyle=":")
        history.set(title="The filter changes midway", xlabel="samples", ylabel="relative error (dB)")
        history.legend()
        taps.vlines(range(args.size), 0, data.filters[1], color="0.6", label="true filter")
        taps.plot(streams["forgetting, sparse prior"].estimate, ".", label="forgetting, sparse prior")
        taps.set(title="The last estimate", xlabel="tap")
        taps.legend()
        figures.save(figure, args.figure)


if __name__ == "__main__":
    main()
