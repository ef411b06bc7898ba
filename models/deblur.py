"""Remove a known blur from a photograph, with an edge-preserving prior.

Without --input, scikit-image's camera photograph is blurred and restored. With it, the weight of the prior is chosen
from the data unless --weight is given.
"""

from collections.abc import Sequence

import pylops

import mmops as mm
from models.common.blurs import extend, gaussian
from models.common.pictures import picture
from models.common.restoration import Blurred, restoration_command, restore, simulate

SIGMA, WEIGHT = 2.0, 6e-4


def make_data(size: int = 512, seed: int = 0) -> Blurred:
    """The camera photograph under a Gaussian blur and 1% noise."""
    return simulate(picture("camera", size), gaussian(SIGMA), 0.01, seed)


def declare(data: Blurred, weight: float | mm.Expression = WEIGHT) -> tuple[mm.Problem, mm.Expression]:
    """The problem, and the part of its unknown that lies in the frame."""
    # Light from outside the frame was blurred into it. Solving for that margin too keeps the edges from ringing.
    start, frame = extend(data.observed, data.kernel.shape)
    x = mm.Variable(start.shape, name="scene", init=start)
    gradient = pylops.Gradient(x.shape, kind="forward")
    fit = mm.least_squares(mm.convolve(data.kernel, x)[frame] - data.observed)
    return mm.Problem(fit + weight * mm.hyperbolic(gradient @ x, delta=0.01, axis=0)), x[frame]


def main(argv: Sequence[str] | None = None) -> None:
    with restoration_command("deblur", __doc__, 512, SIGMA, None).running(argv) as args:
        if args.input is None:
            args.weight = args.weight or WEIGHT
        restore(args, declare, tol=1e-4)


if __name__ == "__main__":
    main()
