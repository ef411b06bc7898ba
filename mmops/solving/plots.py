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


def plot_path(
    curve: tuple[Array, Array], labels: tuple[str, str], values: Array, name: str, marks: dict[str, int], axes: Any
) -> Any:
    if axes is None:
        _, axes = pyplot().subplots(figsize=(5, 4), layout="constrained")
    order = np.argsort(values)
    axes.plot(curve[0][order], curve[1][order], ".-")
    for (mark, k), marker in zip(marks.items(), "os", strict=False):
        label = _plain(f"{mark}: {name} = {values[k]:.3g}")
        axes.plot(curve[0][k], curve[1][k], marker, fillstyle="none", markersize=11, label=label)
    scales = ["log" if (side > 0).any() and side.min() >= 0 else "linear" for side in curve]
    axes.set(xlabel=_plain(labels[0]), ylabel=labels[1], xscale=scales[0], yscale=scales[1])
    if marks:
        axes.legend()
    return axes.figure


def _plain(text: str) -> str:
    """Keep matplotlib from reading a user's name as a formula."""
    return text.replace("$", r"\$")
