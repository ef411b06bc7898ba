"""Remove a known blur with exact isotropic total variation, keeping the pixels between black and white.

Without --input, scikit-image's camera photograph is blurred and restored.
"""

from collections.abc import Sequence

import mmops as mm
from models.common.blurs import extend, gaussian
from models.common.pictures import picture
from models.common.restoration import Blurred, restoration_command, restore, simulate

SIGMA, WEIGHT = 1.5, 6e-4


def make_data(size: int = 256, seed: int = 0) -> Blurred:
    """The camera photograph under a Gaussian blur and 1% noise."""
    return simulate(picture("camera", size), gaussian(SIGMA), 0.01, seed)


def declare(data: Blurred, weight: float = WEIGHT) -> tuple[mm.Problem, mm.Expression]:
    """The problem, and the part of its unknown that lies in the frame."""
    start, frame = extend(data.observed, data.kernel.shape)
    x = mm.Variable(start.shape, name="scene", init=start)
    fit = mm.least_squares(mm.convolve(data.kernel, x)[frame] - data.observed)
    return mm.Problem(fit + weight * mm.total_variation(x) + mm.box(x, *data.bounds)), x[frame]


def main(argv: Sequence[str] | None = None) -> None:
    with restoration_command("tv_deblur", __doc__, 256, SIGMA, WEIGHT).running(argv) as args:
        restore(args, declare, tol=1e-4)


if __name__ == "__main__":
    main()
