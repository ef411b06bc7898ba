"""A progress bar for long runs that someone is watching."""

import sys
import time
import warnings
from typing import Any

# Unless it was asked for, the bar appears only after this many seconds.
DELAY = 2.0


class Progress:
    def __init__(self, wanted: bool | None, scheme: str, tol: float) -> None:
        self.scheme, self.tol = scheme, tol
        self.shown = _is_watched() if wanted is None else wanted
        self.due = time.perf_counter() + (0.0 if wanted else DELAY)
        self.bar: Any = None

    def update(self, iteration: int, value: float, stationarity: float) -> None:
        if not self.shown or time.perf_counter() < self.due:
            return
        if self.bar is None:
            with warnings.catch_warnings(action="ignore"):  # tqdm warns of a notebook with no widgets.
                from tqdm.auto import tqdm
            self.bar = tqdm(desc=self.scheme, initial=iteration)
        self.bar.set_postfix_str(f"value {value:.8g}, stationarity {stationarity:.1e} (tol {self.tol:.0e})", False)
        self.bar.update(iteration - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
