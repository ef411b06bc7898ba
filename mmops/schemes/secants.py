"""The curvature of the penalties that have no majorant, from the change of their gradients over each step."""

import math

import numpy as np

from mmops import tuning
from mmops.arrays import inner
from mmops.majorants.local import LocalModel
from mmops.majorants.terms import TermState
from mmops.penalties.smooth.measured import MeasuredEvaluator, Sample
from mmops.schemes.safeguard import Scale


class Secant:
    """Keeps one penalty's ``estimate`` near ⟨y, y⟩ / ⟨s, y⟩ for the latest step s and change of gradient y."""

    def __init__(self, state: TermState, function: MeasuredEvaluator) -> None:
        self.state, self.function = state, function
        self.first = self.last = function.sample(state.argument)
        self.scale = Scale(tuning.MEASURED_CURVATURE, self._first_estimate())
        function.estimate = self.scale.value

    def _first_estimate(self) -> float:
        """From one short step, since a guess would depend on the units of f and of its argument."""
        t, _, gradient = self.first
        down = -gradient if gradient.any() else np.ones_like(t)
        reach = math.sqrt(inner(t, t)) or 1.0
        for share in np.array([1.0, -1.0]) * self.function.eps ** (1 / 3) * reach / math.sqrt(inner(down, down)):
            if 0 < (met := _curvature(self.first, self.function.sample((t + share * down).astype(t.dtype)))) < math.inf:
                # Where f is nearly straight, its first step must not be far longer than its argument.
                return max(met, math.sqrt(inner(gradient, gradient)) / (tuning.LONGEST_FIRST_STEP * reach))
        return math.sqrt(inner(gradient, gradient)) / reach or 1.0

    def update(self) -> None:
        function, old = self.function, self.last
        new = function.sample(self.state.argument)
        if np.linalg.norm(new.t - old.t) > 8 * function.eps * np.linalg.norm(new.t):
            self.scale.measured(_curvature(old, new) / self.scale.value)
            self.last, function.estimate = new, self.scale.value
        sizes = abs(self.first.value - new.value), function.estimate * inner(new.t, new.t)
        function.least_size = tuning.MEASURED_SIZE * min(sizes)


def secants(local: LocalModel) -> list[Secant]:
    """Those of the block's terms. Blocks that share a term share its secant."""
    known = local.point.shared.setdefault("secants", {})
    for state in local.terms:
        if isinstance(state.function, MeasuredEvaluator) and state not in known:
            known[state] = Secant(state, state.function)
    return [known[state] for state in local.terms if state in known]


def _curvature(old: Sample, new: Sample) -> float:
    """Where f curves little or downwards along s, ‖y‖ / ‖s‖ is the safer figure."""
    s, y = new.t - old.t, new.gradient - old.gradient
    squares, product, moved = inner(y, y), inner(s, y), inner(s, s)
    mean = math.sqrt(squares / moved) if moved else 0.0
    return squares / product if product > 0.01 * mean * moved else mean
