"""An exact solve with iterative refinement, which makes least squares as accurate as a QR factorisation of its own.

Björck, "Stability analysis of the method of seminormal equations for linear least squares problems".
"""

import math

from mmops.evidence import Evidence
from mmops.schemes.smooth.mm_subspace import MMSubspace
from mmops.tuning import MOST_REFINEMENT_STEPS


class RefinedSolve(MMSubspace):
    """The value settles long before the digits of x do, so the driver would stop too early to refine."""

    _refined = False

    def take(self) -> float:
        local, predicted = self.local, super().take()
        if self._refined and not predicted:
            return predicted
        curvature, last, self._refined = self._preconditioner(1), math.inf, True
        for _ in range(MOST_REFINEMENT_STEPS * curvature.loses_digits):
            local.assign(x := local.x.copy())  # The residuals must be fresh.
            before, correction = local.smooth_value(), curvature.newton()
            if not 0 < (size := abs(local.dot(correction, local.gradient()))) < last / 10:
                break
            local.assign(x - correction)
            # The value's own rounding grows with the cancellation in L x, so only a clear rise counts.
            if not local.smooth_value() <= before + 1e-7 * abs(before):
                local.assign(x)
                break
            last = size
        return predicted

    def bound(self) -> float | None:
        """A quadratic lies ½ ∇FᴴA⁻¹∇F above its minimum. Twice that covers the error of a reliable solve."""
        curvature, convex = self._preconditioner(1), (state.traits.convex for state in self.local.terms)
        decrement = self.local.dot(curvature.newton(), self.local.gradient())
        proven = all(fact is not None and fact.value and fact.evidence == Evidence.PROVEN for fact in convex)
        return abs(decrement) if proven and curvature.is_reliable() else None
