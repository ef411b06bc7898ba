"""What the evaluators that couple entries share, and what fusion needs to know of them."""

from enum import Enum, auto

import numpy as np

from mmops.arrays import Array, Weights
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox.profiles import Values


class Company(Enum):
    """What else may act on the same entries and leave the prox exact."""

    NONE = auto()
    # Sign constraints and ℓ1, whose prox goes first. It holds for whatever only draws entries toward zero.
    SIGNS_AND_L1 = auto()
    BOX = auto()


class Coupled(ProxEvaluator):
    """An evaluator that is not a table of scalar penalties."""

    company = Company.NONE
    entrywise = False
    # R takes no values but zero and infinity.
    indicator = False
    lower: Weights = -np.inf
    upper: Weights = np.inf

    def conform(self, metric: Weights) -> Weights:
        return metric

    def project(self, x: Array) -> None:
        if self.constrains and self.value(x) == np.inf:
            self.prox(x, 1.0, x)

    def within(self, lower: Values, upper: Values) -> "Coupled":
        """An evaluator whose prox, once clipped to the box, is that of R plus the box. Needs `Company.BOX`."""
        return self

    def misses(self, lower: Values, upper: Values) -> bool:
        """Whether the domain is known to have no point in this box."""
        return False
