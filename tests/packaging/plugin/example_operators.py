"""Stands for a library of operators that knows nothing of mmops."""

import numpy as np
import pylops


class Mirror(pylops.LinearOperator):
    """The reflection in the plane that is orthogonal to ``normal``."""

    def __init__(self, normal):
        self.normal = normal / np.linalg.norm(normal)
        super().__init__(shape=(normal.size, normal.size), dtype=float)

    def _matvec(self, x):
        return x - 2 * (self.normal @ x) * self.normal

    _rmatvec = _matvec
