"""Figures. matplotlib is an extra, so it is imported only here and only when asked for."""

from typing import Any

import numpy as np

from mmops.arrays import Array


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib: run `pip install matplotlib`, or install the [plot] extra."
        ) from error
    return matplotlib.pyplot


def plot_history(values: Array, stationarity: Array, title: str, axes: Any) -> Any:
    if axes is None:
        _, axes = pyplot().subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    left, right = axes
    left.plot(values)
    left.set(xlabel="iteration", ylabel="objective", title=title)
    if values.min() > 0 and values.max() > 20 * values.min():
        left.set_yscale("log")
    right.plot(np.where(stationarity > 0, stationarity, np.nan))
    right.set(xlabel="iteration", ylabel="stationarity", yscale="log" if (stationarity > 0).any() else "linear")
    return left.figure
