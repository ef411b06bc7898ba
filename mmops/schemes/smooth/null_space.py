"""Tell a step that follows the gradient from one that follows only its rounding errors.

Where the operators have a null space, those errors meet no curvature. A step along them is enormous, and
seems to lower the objective until the arguments are computed afresh.
"""

import numpy as np

from mmops.arrays import Array, Weights, inner
from mmops.errors import Breakdown
from mmops.evidence import Evidence
from mmops.majorants.diagonal import bare_diagonal, positive
from mmops.majorants.local import LocalModel
from mmops.majorants.point import REFRESH, Watch
from mmops.penalties.smooth.folded import UNBOUNDED
from mmops.tuning import GRADIENT_ERROR, LEAST_MAJORANT_WEIGHT, NOISE_TEST_PERIOD


class NullSpaceTest:
    def __init__(self, local: LocalModel, always: bool) -> None:
        self.local, self.always, self.error, self._steps = local, always, (GRADIENT_ERROR * local.eps) ** 2, 0
        # Along a line on which a true majorant has no curvature, only a quadratic term's linear part can fall.
        majorants = [state.traits.majorant for state in local.terms if state.traits.domain_floor == -np.inf]
        proven = [fact for fact in majorants if fact and fact.evidence == Evidence.PROVEN and fact.value != UNBOUNDED]
        known = local.quadratic or (len(proven) == len(local.terms) and not local.nonlinear)
        bounded = {state.term.label: state.traits.nonnegative for state in local.terms if state.traits.quadratic}
        self._unbounded = [label for label, fact in bounded.items() if known and not (fact and fact.value)]
        self._diagonal: Weights = 0.0
        self._watch = Watch(local.point, [*local.cofactors, *[REFRESH] * (not local.quadratic)])

    def is_due(self, predicted: float) -> bool:
        """Steps are tested now and then, and always once one has come within tenfold of the gradient's error."""
        self._steps += 1
        self.always = self.always or predicted <= 100 * self.error * abs(self.local.smooth_value())
        return self.always or bool(self._unbounded) or self._steps % NOISE_TEST_PERIOD == 0

    def contains(self, move: Array, predicted: float) -> bool:
        """Whether the gradient's error alone could give the decrease predicted for ``move``, its line's minimiser.

        Raises `Breakdown` if the slope is real, and the curvature that stopped the step is not.
        """
        local, slope = self.local, 2 * predicted
        if self._watch.due():
            # A column that is tiny beside the others must be judged by its own size.
            bare = local.block.averaged(bare_diagonal(local, LEAST_MAJORANT_WEIGHT))
            self._diagonal = np.where(np.greater(bare, 0), bare, positive(bare, local))
        length = np.sum(self._diagonal * np.abs(move).astype(float) ** 2)
        length, size = local.comm.sums(length, sum(abs(state.value) for state in local.terms))
        if slope**2 <= self.error * 2 * size * length and slope**2 <= self.error * self._dual_size() * length:
            return True
        if self._unbounded and (slope <= 8 * local.eps * length or self._has_slope_without_curvature()):
            raise Breakdown(f"The objective appears to be unbounded below through {', '.join(self._unbounded[:5])}.")
        return False

    def _has_slope_without_curvature(self) -> bool:
        local, flat = self.local, np.ones(self.local.size, bool)
        for state, linear in zip(local.terms, local.maps, strict=True):
            diagonal = linear.gram_diagonal(state.curvature())
            flat &= diagonal is not None and np.asarray(diagonal) == 0
        return local.comm.any(not local.block.distributed and local.gradient()[flat].any())

    def _dual_size(self) -> float:
        """Σ ‖∇Φ‖² / mean W over the terms. Unlike their value, it gains little from an outlier under a robust fit."""
        total = 0.0
        for state in self.local.terms:
            state.function.gradient(state.argument, dual := np.empty_like(state.argument))
            total += inner(dual, dual) / curvature if (curvature := float(np.mean(state.curvature()))) > 0 else 0.0
        return self.local.comm.total(total)
