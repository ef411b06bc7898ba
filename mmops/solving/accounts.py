"""What a run notes for its report: each term's value, and where the time went."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from mmops.majorants.point import Point


class Accounts:
    """Seconds by (term label, activity). Whatever nothing else claims is the solver's own."""

    def __init__(self, point: Point, began: float) -> None:
        self.point, self.began = point, began
        self._spent = defaultdict(float, planning=time.perf_counter() - began)
        self._in_planning = dict(point.seconds)

    @contextlib.contextmanager
    def timing(self, activity: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self._spent[activity] += time.perf_counter() - start

    def seconds(self) -> dict[tuple[str, str], float]:
        found = {key: spent - self._in_planning.get(key, 0.0) for key, spent in self.point.seconds.items()}
        found |= {("", activity): spent for activity, spent in self._spent.items()}
        found["", "solver"] = max(time.perf_counter() - self.began - sum(found.values()), 0.0)
        return found


def term_values(point: Point) -> tuple[tuple[str, float], ...]:
    """Each term's label and value, or nothing if the run has broken down. Terms fused into one prox count as one."""
    model = point.model
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        found = [(term.label, state.value) for term, state in point.states.items()]
        found += [(term.label, point.composite_value(term)) for term in model.composite]
        known = len(model.separable) == 1 and not model.composite
        for variable, function in model.separable.items():
            value = point.nonsmooth_value if known else function.value(point.values[variable])
            labels = model.separable_labels[variable]
            found.append((" + ".join(labels[:5] + ["…"] * (len(labels) > 5)), value))
        found += [("constant", model.constant)] * (model.constant != 0)
        totals = model.comm.sum(np.array([value for _, value in found], float)).tolist()
        return () if model.comm.broken else tuple(zip((label for label, _ in found), totals, strict=True))
    return ()
