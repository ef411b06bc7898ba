"""Figures, drawn without a display."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import mmops as mm


def panels(columns: int, rows: int = 1, width: float = 4.0, height: float = 4.0) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def show(axes: Axes, image: np.ndarray, title: str, low: float = 0.0, high: float = 1.0, colours: str = "gray") -> None:
    """Draw one plane, or a stack of one or three."""
    if image.ndim == 3:
        image = image[0] if len(image) == 1 else np.moveaxis(image, 0, 2)
    axes.imshow(np.clip((image - low) / ((high - low) or 1.0), 0, 1), cmap=colours, vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])


def show_convergence(axes: Axes, *results: mm.Result) -> None:
    """Draw how far each run's objective was above its last value."""
    for result in results:
        gap = result.history.value - result.value
        if (gap > 0).any():
            axes.semilogy(np.where(gap > 0, gap, np.nan))
    axes.set(title=f"Convergence ({results[0].plan.scheme})", xlabel="iteration", ylabel="objective − its last value")
    axes.grid(alpha=0.3)


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=120)
    print(f"Saved {path}")


def save_images(path: Path, images: Mapping[str, np.ndarray], *results: mm.Result, high: float = 1.0) -> None:
    """Save a row of titled images, followed by the convergence."""
    figure, axes = panels(len(images) + 1)
    for panel, (title, image) in zip(axes, images.items(), strict=False):
        show(panel, image, title, high=high)
    show_convergence(axes[-1], *results)
    save(figure, path)
