"""What the tutorials share. Importing this also puts the checkout's ``models`` package on the path."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))


def show_images(images: dict[str, np.ndarray], low: float = 0.0, high: float = 1.0, colours: str = "gray") -> None:
    """Draw titled images side by side, on one scale."""
    _, panels = plt.subplots(1, len(images), figsize=(2.7 * len(images), 3), layout="constrained")
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        axes.imshow(image, cmap=colours, vmin=low, vmax=high)
        axes.set(title=title, xticks=[], yticks=[])
    plt.show()
