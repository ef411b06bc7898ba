"""What the evaluators that couple entries share, and what fusion needs to know of them."""

import functools
from enum import Flag, auto

import numpy as np

from mmops.arrays import Array, Weights
from mmops.penalties.evaluators import ProxEvaluator
from mmops.penalties.prox.profiles import Values
from mmops.penalties.scalar_forms import ScalarForm


class Compatible(Flag):
    """The functions G on the same entries for which R + G still has an exact prox."""

    NONE = 0
    # Sign constraints and ℓ1: prox(R + G) = prox(R) ∘ prox(G) if prox(R) keeps each entry's sign and its zeros.
    SIGNS = auto()
    L1 = auto()
    # Any box, by `Coupled.within`.
    BOX = auto()


class Coupled(ProxEvaluator):
    """An evaluator that is not a `Table` of scalar penalties: a set, a norm of groups, or a user's class."""

    compatible = Compatible.NONE
    entrywise = False
    # R takes no values but zero and infinity.
    indicator = False
    lower: Weights = -np.inf
    upper: Weights = np.inf

    @functools.cached_property
    def loop_form(self) -> ScalarForm | None:
        """The scalar form, if the prox is to run as a loop compiled from it."""
        return self.scalar_form() if self.compiled else None

    def _loop_prox(self, v: Array, step: Weights, out: Array) -> float | None:
        """The prox by its compiled loop, if there is one and it is ready."""
        return None if self.loop_form is None else self.loop_form.run_prox(v, step, out, self.cost)

    def __getstate__(self) -> dict[str, object]:
        # A scalar form holds modules, which cannot be pickled.
        return {name: value for name, value in vars(self).items() if name != "loop_form"}

    def conform(self, metric: Weights) -> Weights:
        return metric

    def project(self, x: Array) -> None:
        if self.constrains and self.value(x) == np.inf:
            self.prox(x, 1.0, x)

    def within(self, lower: Values, upper: Values) -> "Coupled":
        """An evaluator whose prox, once clipped to the box, is that of R plus the box. Needs `Compatible.BOX`."""
        return self

    def misses(self, lower: Values, upper: Values) -> bool:
        """Whether the domain is known to have no point in this box."""
        return False
